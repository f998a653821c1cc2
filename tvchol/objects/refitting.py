"""A tracker's new fit, with what must outlive the old one."""

from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.optimize import linear_sum_assignment

from tvchol.base.labels import label_text
from tvchol.base.limits import LEAST_DATES
from tvchol.errors import InputError, collecting, listing
from tvchol.objects import fitting
from tvchol.objects.journal import Journal
from tvchol.objects.tracker import Tracker
from tvchol.objects.tracker_core import Core
from tvchol.panel.frame import as_panel
from tvchol.panel.geometry import ATTRIBUTE
from tvchol.panel.schedule import Given
from tvchol.predict.filter.panel import BlockState
from tvchol.predict.forecast import coming

_LEVEL = 0.01


def _panel(old: Tracker, data: Any) -> pd.DataFrame:
    if data is None:
        return old._seen[old._names]
    known = {str(name): name for name in old._names}
    table = as_panel(old._geometry.table(data, ())).rename(columns=lambda name: known.get(str(name), name))
    if len(lacking := old._names.difference(table.columns, sort=False)):
        raise InputError(f"The data lack {listing(lacking)}. Give every series, or drop those first.")
    if old.time not in table.index and table.index[-1] not in old._seen.index:
        raise InputError(f"The data must reach the dates that the tracker has seen, up to {label_text(old.time)}.")
    gone = set(map(str, [*old._origin.dropped, *old._origin.freed]))
    return table[[*old._names, *(name for name in table.columns if str(name) not in {*gone, *known})]]


def _factor_numbers(old: Tracker, new: Tracker) -> tuple[list[int], xr.DataArray]:
    """Each new factor takes the number and sign of the old one that it is most like."""
    both, found = old._names.intersection(new._names, sort=False), []
    for own in (old, new):
        design, rows = own._state.design, own._seen.columns.get_indexer(both)
        loadings = (design.factors.pilot_loading / design.scale[:, None])[rows]
        found.append(loadings / (np.linalg.norm(loadings, axis=0) + 1e-300))
    cosine, earlier = (
        found[0].T @ found[1],
        np.array(old._origin.factor_numbers or range(1, found[0].shape[1] + 1), int),
    )
    rows, columns = linear_sum_assignment(-np.abs(cosine))
    numbers = np.zeros(cosine.shape[1], int)
    numbers[columns] = earlier[rows] * np.where(cosine[rows, columns] < 0, -1, 1)
    numbers[numbers == 0] = np.setdiff1d(np.arange(1, len(numbers) + 1), np.abs(numbers))[: np.sum(numbers == 0)]
    return numbers.tolist(), xr.DataArray(np.abs(cosine[rows, columns]), {"factor": np.abs(earlier[rows])}).sortby(
        "factor"
    )


def _carried(old: Tracker, new: Tracker) -> BlockState:
    """What the watched portfolios have shown is no less true of the new fit, and neither is the average's past."""
    was, state = old._state, new._state
    if len(was.indices) != len(state.indices):
        return state
    rows, blank = (
        old._seen.columns.get_indexer(new._seen.columns),
        np.full((*was.memory.watched.shape[:2], len(new._names)), np.nan, np.float32),
    )
    held = [
        own._replace(root=before.of(rows).root, dates=before.dates)
        for own, before in zip(state.held, was.held, strict=True)
    ]
    return replace(state, memory=was.memory._replace(errors=blank, left=blank), held=held)


def _figures(tracker: Tracker, names: pd.Index, given: Given) -> xr.Dataset:
    parts, rows = coming(*tracker._ahead(1, given)), tracker._seen.columns.get_indexer(names)
    variance, texts = np.mean([part.form.variances(rows)[0] for part in parts], axis=0), set(map(str, names))
    books = [{name: own for name, own in record.weights.items() if name in texts} for record in tracker._origin.records]
    risks = [tracker.risk(own, levels=[_LEVEL], exog=given.exog, covariates=given.covariates) for own in books if own]
    return xr.Dataset(
        {
            "volatility": ("row", np.sqrt(variance)),
            "portfolio_volatility": ("portfolio", [float(own["volatility"]) for own in risks]),
            "calibrated_value_at_risk": ("portfolio", [float(own["calibrated_value_at_risk"][0]) for own in risks]),
        },
        {"row": names},
    )


def _order(old: Tracker, names: pd.Index) -> list[Any] | None:
    """The user's, with the series that came later at its end."""
    if old._origin.order is None:
        return None
    place = {name: at for at, name in enumerate(old._origin.order)}
    return sorted(names, key=lambda name: place.get(str(name), len(place)))


def refitted(tracker: Tracker, data: Any, store: Any, options: dict[str, Any]) -> tuple[Core, Journal, xr.Dataset]:
    old, origin, state = copy(tracker), tracker._origin, tracker._state
    table, given = _panel(old, data), Given._make(map(options.get, Given._fields))
    if old.time in table.index[:-1]:  # so that the figures are compared on one date
        with collecting():
            old.update(table.iloc[table.index.get_loc(old.time) + 1 :], **given._asdict(), accept=True)
    old._core.known(given, table.index[:0], 1)  # the comparison needs the next date's, so ask before sampling
    restarts = old._seen.index[old._state.past.position == 0] if len(old._state.past.starts) == len(old._seen) else []
    usual = {
        "model": state.model,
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
    fitted = table.loc[:, is_fitted]
    if fitted.index[-1] == tracker.time:  # so that the new store reads later files as the old one did
        origin.reading.attach(fitted)
    fitted.attrs[ATTRIBUTE], usual["order"] = origin.geometry, _order(old, fitted.columns)
    fit = fitting.fit(fitted, store, **usual | {key: own for key, own in options.items() if own is not None})
    new = fit.track(
        adapt=origin.adapt, particles=origin.particles, client=options.get("client"), holding=int(state.holding)
    )
    with collecting():
        if len(later := old._seen.index[old._seen.index.get_loc(table.index[-1]) + 1 :]):
            new.update(old._seen.reindex(later, columns=new._names), **given._asdict(), accept=True)
        if len(short := [name for name in table.columns[~is_fitted] if name in old._names and old._seen[name].any()]):
            new.add(old._seen[short])
        numbers, similarity = _factor_numbers(old, new)
        kept = {
            name: getattr(origin, name)
            for name in ("reading", "records", "lacking", "changes", "geometry", "with_level")
        }
        ended = [name for name in old._names if name not in new._names]
        new._note(
            **kept,
            freed=[*origin.dropped, *origin.freed, *ended],
            factor_numbers=numbers,
            earlier_stores=[*origin.earlier_stores, origin.store],
            calls=[*origin.calls, *new._origin.calls],
        )
        retired = pd.concat([old._core.retired, old._seen[list(origin.dropped)]], axis=1).reindex(new._seen.index)
        new._core = new._core._replace(
            blocks=[_carried(old, new), *new._blocks[1:]], retired=retired.dropna(axis=1, how="all")
        )
        both = old._names.intersection(new._names, sort=False)
        figures = [_figures(own, both, given) for own in (old, new)]
    moved = xr.concat(figures, pd.Index(["before", "after"], name="when"))
    journal = Journal(new._core, recalled=old._journal.before_refit()[1 - len(new._seen) :])
    return new._core, journal, moved.assign(similarity=similarity).assign_attrs(after=label_text(new.time))
