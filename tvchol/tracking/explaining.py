"""Where a portfolio's risk comes from, and why it has changed."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from tvchol.base.labels import label_text, time_positions
from tvchol.base.types import Benchmark, DatedWeights, Groups, Means, Name, Names, Table
from tvchol.errors import InputError, listing
from tvchol.panel.activity import warn_of_inactive
from tvchol.panel.schedule import Given
from tvchol.panel.weights import annual_factors, dated_weights, fixed_weights
from tvchol.predict.forecast import total_covariance
from tvchol.predict.risk.calibration import Record, resembles
from tvchol.predict.risk.splits import CAUSES, by_cause, by_factor
from tvchol.results.reductions import group_members
from tvchol.tracking.portfolios import drift_of, kept_record, less_benchmark, named_weights, next_weights, record_of
from tvchol.tracking.track import Track

_UNGROUPED = "other"


def _named_factors(on: Any) -> dict[Any, Any]:
    if isinstance(on, pd.Series) or (isinstance(on, Mapping) and all(isinstance(value, Real) for value in on.values())):
        return {getattr(on, "name", None) or "factor": on}
    if not isinstance(on, Mapping | pd.DataFrame):
        on = {name: name for name in (on if pd.api.types.is_list_like(on) else [on])}
    return {label: factor if pd.api.types.is_list_like(factor) else {factor: 1} for label, factor in on.items()}


def explain(
    track: Track,
    weights: DatedWeights,
    *,
    benchmark: Benchmark,
    groups: Groups | None,
    on: Names | Mapping | None,
    since: Name | None,
    horizon: int,
    annualize: float | bool | None,
    exog: Table | None,
    covariates: Table | None,
    calibrate: bool,
    drift: Means,
) -> xr.Dataset:
    weights, factors = less_benchmark(track, weights, benchmark), {} if on is None else _named_factors(on)
    if since is not None and horizon != 1:
        raise InputError("since compares forecasts of one date, so it cannot go with a horizon.")
    track = track.holding_also(weights, *factors.values())
    earlier = None if since is None else _weights_on(track, since, weights)
    names, held = track.seen.columns, next_weights(track, weights)
    columns = (
        np.array([fixed_weights(named_weights(track, factor), names) for factor in factors.values()])
        .reshape(-1, len(names))
        .T
    )
    rows = np.flatnonzero((held != 0) | columns.any(axis=1) | names.isin([] if earlier is None else earlier.index))
    unit = annual_factors(annualize, track.seen.index)[-1] ** 2 / (horizon if annualize else 1)
    ahead = track.ahead(horizon, Given(exog, covariates))
    record = record_of(track, weights, drift_of(track, drift), ahead) if calibrate else Record()
    covariance = unit * record.multiplier**2 * total_covariance(*ahead, rows)
    warn_of_inactive(held, track.alive(), names)
    volatility, shares = np.sqrt(held[rows] @ covariance @ held[rows]), np.zeros(len(names))
    shares[rows] = held[rows] * (covariance @ held[rows]) / volatility
    attributes = {"after": label_text(track.time), "horizon": horizon}
    found = xr.Dataset(
        {"volatility": volatility, "volatility_contribution": ("row", shares)}, {"row": names}, attributes
    )
    if groups is not None:
        members = _members(track, groups, held != 0)
        found = found.assign(group_contribution=("group", shares @ members.to_numpy(float)), group=list(members))
    if factors:
        exposure, parts = by_factor(covariance, held[rows], columns[rows])
        found = found.assign(exposure=("factor", exposure), factor_contribution=("factor", parts / volatility))
        found = found.assign(specific_contribution=volatility - parts.sum() / volatility, factor=list(factors))
    if earlier is not None:
        now = pd.Series(held[rows], names[rows]), pd.DataFrame(covariance, names[rows], names[rows])
        then = record.multiplier_after(label_text(track.seen.index[_place(track, since)]))
        changes = _changes(track, since, earlier, *now, unit * then**2)
        found = found.assign(change=changes.sum(), change_contribution=("cause", changes), cause=list(CAUSES))
        found = found.assign(previous_volatility=volatility - changes.sum())
        found.attrs["since"] = label_text(track.seen.index[_place(track, since)])
    return track.shown(found, held != 0)


def _members(track: Track, groups: Any, held: NDArray) -> pd.DataFrame:
    """A list of sectors may name more series than the tracker has."""
    names, texts = track.seen.columns, set(map(str, track.seen.columns))
    if isinstance(groups, Mapping | pd.Series) and not any(
        pd.api.types.is_list_like(value) for _, value in groups.items()
    ):
        groups = {name: group for name, group in groups.items() if str(name) in texts} or groups
    members = group_members(groups, track.geometry, names)
    if len(twice := names[members.sum(axis=1) > 1]):
        raise InputError(f"{listing(twice)} is in several groups, so their parts would not add up.")
    if (held & (rest := ~members.any(axis=1).to_numpy())).any():
        members[_UNGROUPED] = members.get(_UNGROUPED, False) | rest
    return members


def _place(track: Track, since: Any) -> int:
    """Among the dates seen."""
    first = len(track.seen) - len(track.journal.times) - len(track.journal.recalled) - 1
    return first + int(np.max(time_positions(track.seen.index[first:], since, "dates that since can name")))


def _weights_on(track: Track, since: Any, weights: Any) -> pd.Series:
    """Those that are not zero."""
    place = _place(track, since)
    if isinstance(weights, pd.DataFrame):
        known = track.seen.columns.append(pd.Index(track.origin.freed))
        found = pd.Series(dated_weights(weights, known, track.seen.index[[place]])[0], known)
        return found[found != 0]
    found = [None, *track.journal.holdings()][place - len(track.seen)]
    if found is None or not resembles(kept_record(track, weights), found):
        found = pd.Series(next_weights(track, weights), track.seen.columns)
    return found[found != 0]


def _changes(
    track: Track, since: Any, earlier: pd.Series, weights: pd.Series, covariance: pd.DataFrame, unit: float
) -> NDArray:
    """A series that the filter had on only one of the two dates has that date's covariances on both."""
    every, later = weights.index.union(earlier.index, sort=False), len(track.seen) - 1 - _place(track, since)
    then = unit * track.journal.outlook(later - 1).covariance(every) if later else covariance
    pairs = (earlier, then.combine_first(covariance)), (weights, covariance.combine_first(then))
    first, second = (
        (
            held.reindex(every, fill_value=0.0).to_numpy(),
            matrix.reindex(index=every, columns=every).fillna(0).to_numpy(),
        )
        for held, matrix in pairs
    )
    return by_cause(first, second)
