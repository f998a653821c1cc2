"""A tracker's new fit, with what must outlive the old one."""

from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.optimize import linear_sum_assignment

from tvchol.base.labels import label_text
from tvchol.base.limits import LEAST_DATES
from tvchol.base.settings import LEVELS
from tvchol.errors import InputError, collecting, listing
from tvchol.panel.frame import as_panel
from tvchol.panel.geometry import ATTRIBUTE
from tvchol.panel.schedule import Given
from tvchol.predict.filter.panel import BlockState
from tvchol.predict.forecast import coming
from tvchol.stages.request import Options
from tvchol.stages.run import fitted
from tvchol.tracking import advancing, forecasts
from tvchol.tracking.advancing import advance
from tvchol.tracking.journal import Journal
from tvchol.tracking.track import Track

_LEVEL = 0.01


def _panel(old: Track, data: Any) -> pd.DataFrame:
    if data is None:
        return old.seen[old.names]
    known = {str(name): name for name in old.names}
    table = as_panel(old.geometry.table(data, ())).rename(columns=lambda name: known.get(str(name), name))
    if len(lacking := old.names.difference(table.columns, sort=False)):
        raise InputError(f"The data lack {listing(lacking)}. Give every series, or drop those first.")
    if old.time not in table.index and table.index[-1] not in old.seen.index:
        raise InputError(f"The data must reach the dates that the tracker has seen, up to {label_text(old.time)}.")
    gone = set(map(str, [*old.origin.dropped, *old.origin.freed]))
    return table[[*old.names, *(name for name in table.columns if str(name) not in {*gone, *known})]]


def _factor_numbers(old: Track, new: Track) -> tuple[list[int], xr.DataArray]:
    """Each new factor takes the number and sign of the old one that it is most like."""
    both, found = old.names.intersection(new.names, sort=False), []
    for track in (old, new):
        design, rows = track.series.design, track.seen.columns.get_indexer(both)
        loadings = (design.factors.pilot_loading / design.scale[:, None])[rows]
        found.append(loadings / (np.linalg.norm(loadings, axis=0) + 1e-300))
    cosine, earlier = (
        found[0].T @ found[1],
        np.array(old.origin.factor_numbers or range(1, found[0].shape[1] + 1), int),
    )
    rows, columns = linear_sum_assignment(-np.abs(cosine))
    numbers = np.zeros(cosine.shape[1], int)
    numbers[columns] = earlier[rows] * np.where(cosine[rows, columns] < 0, -1, 1)
    numbers[numbers == 0] = np.setdiff1d(np.arange(1, len(numbers) + 1), np.abs(numbers))[: np.sum(numbers == 0)]
    return numbers.tolist(), xr.DataArray(np.abs(cosine[rows, columns]), {"factor": np.abs(earlier[rows])}).sortby(
        "factor"
    )


def _carried(old: Track, new: Track) -> BlockState:
    """What the watched portfolios have shown is no less true of the new fit, and neither is the average's past."""
    was, state = old.series, new.series
    if len(was.indices) != len(state.indices):
        return state
    rows, blank = (
        old.seen.columns.get_indexer(new.seen.columns),
        np.full((*was.memory.watched.shape[:2], len(new.names)), np.nan, np.float32),
    )
    held = [
        average._replace(root=before.of(rows).root, dates=before.dates)
        for average, before in zip(state.held, was.held, strict=True)
    ]
    return replace(state, memory=was.memory._replace(errors=blank, left=blank), held=held)


def _figures(track: Track, names: pd.Index, given: Given) -> xr.Dataset:
    parts, rows = coming(*track.ahead(1, given)), track.seen.columns.get_indexer(names)
    variance, texts = np.mean([part.form.variances(rows)[0] for part in parts], axis=0), set(map(str, names))
    books = [
        {name: weight for name, weight in record.weights.items() if name in texts} for record in track.origin.records
    ]
    ask = partial(
        forecasts.risk, track, calibrate=False, horizon=1, levels=[_LEVEL], exog=given.exog, covariates=given.covariates
    )
    risks = [ask(book) for book in books if book]
    return xr.Dataset(
        {
            "volatility": ("row", np.sqrt(variance)),
            "portfolio_volatility": ("portfolio", [float(risk["volatility"]) for risk in risks]),
            "calibrated_value_at_risk": ("portfolio", [float(risk["calibrated_value_at_risk"][0]) for risk in risks]),
        },
        {"row": names},
    )


def _order(old: Track, names: pd.Index) -> list[Any] | None:
    """The user's, with the series that came later at its end."""
    if old.origin.order is None:
        return None
    place = {name: at for at, name in enumerate(old.origin.order)}
    return sorted(names, key=lambda name: place.get(str(name), len(place)))


def _take(track: Track, rows: pd.DataFrame, given: Given) -> None:
    advance(track, rows, given, None, LEVELS, None, accept=True)


def refit(track: Track, data: Any, store: Any, options: dict[str, Any]) -> xr.Dataset:
    old, origin, state = copy(track), track.origin, track.series
    table, given = _panel(old, data), Given._make(map(options.get, Given._fields))
    if old.time in table.index[:-1]:  # so that the figures are compared on one date
        with collecting():
            _take(old, table.iloc[table.index.get_loc(old.time) + 1 :], given)
    old.core.known(given, table.index[:0], 1)  # the comparison needs the next date's, so ask before sampling
    restarts = old.seen.index[old.series.past.position == 0] if len(old.series.past.starts) == len(old.seen) else []
    usual = {
        "model": replace(state.model, **origin.asked),
        "seed": state.seed,
        "dates": "latest",
        "orderings": len(state.indices),
        **origin.settings,
    }
    usual |= (
        {"breaks": list(restarts)}
        if len(restarts := restarts[restarts > table.index[0]] if len(restarts) else [])
        else {}
    )
    is_fitted = (table.count() >= LEAST_DATES) & (table.nunique() > 1)
    panel = table.loc[:, is_fitted]
    if panel.index[-1] == track.time:  # so that the new store reads later files as the old one did
        origin.reading.attach(panel)
    panel.attrs[ATTRIBUTE], usual["order"] = origin.geometry, _order(old, panel.columns)
    asked = Options(**usual | {name: value for name, value in options.items() if value is not None})
    if asked.dry_run:
        raise InputError("A refit cannot be a dry run.")
    stored = fitted(panel, store, asked)
    assert stored
    new = advancing.started(stored, origin.adapt, None, origin.particles, asked.client, int(state.holding))
    with collecting():
        if len(later := old.seen.index[old.seen.index.get_loc(table.index[-1]) + 1 :]):
            _take(new, old.seen.reindex(later, columns=new.names), given)
        if len(short := [name for name in table.columns[~is_fitted] if name in old.names and old.seen[name].any()]):
            advancing.add(new, old.seen[short])
        numbers, similarity = _factor_numbers(old, new)
        kept = {
            name: getattr(origin, name)
            for name in ("reading", "records", "lacking", "changes", "geometry", "with_level")
        }
        ended = [name for name in old.names if name not in new.names]
        new.note(
            **kept,
            freed=[*origin.dropped, *origin.freed, *ended],
            factor_numbers=numbers,
            earlier_stores=[*origin.earlier_stores, origin.store],
            calls=[*origin.calls, *new.origin.calls],
        )
        retired = pd.concat([old.core.retired, old.seen[list(origin.dropped)]], axis=1).reindex(new.seen.index)
        new.core = new.core._replace(
            blocks=[_carried(old, new), *new.blocks[1:]],
            retired=retired.dropna(axis=1, how="all"),
            forecasts=old.core.forecasts,
        )
        both = old.names.intersection(new.names, sort=False)
        figures = [_figures(version, both, given) for version in (old, new)]
    moved = xr.concat(figures, pd.Index(["before", "after"], name="when"))
    track.core, track.journal = new.core, Journal(new.core, recalled=old.journal.before_refit()[1 - len(new.seen) :])
    return moved.assign(similarity=similarity).assign_attrs(after=label_text(new.time))
