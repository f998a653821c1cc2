"""What to show when the user does not say, so that a figure stays readable with hundreds of series."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.cluster import hierarchy

from tvchol.base.labels import even_grid, label_text, series_positions, time_positions
from tvchol.errors import InputError, warn
from tvchol.plots.style import DIVERGING, WARM, plain
from tvchol.plots.subject import Subject
from tvchol.results.periods import dates_of_period
from tvchol.results.quantities import are_derived
from tvchol.results.residuals import checked_rows

LINES = 4
MOST_UNCLUSTERED = 12  # series in a heat map
_MOST_SEARCHED = 500  # series, for the pairs that move most
Pair = tuple[Any, Any]


def names(fit: Subject, series: Any) -> list[Any]:
    columns = fit._names
    return list(columns[fit._geometry.positions(columns, series)])


def affordable_dates(series: int) -> int:
    """For a path of modes."""
    return int(np.clip(3000 / series, 24, 300))


def members(pairs: list[Pair]) -> list[Any]:
    return list(dict.fromkeys(name for pair in pairs for name in pair))


def dates(fit: Subject, most: int, time: Any = None) -> pd.Index:
    """Evenly spread dates among those with draws."""
    kept = fit._stored.kept_times
    kept = kept[np.atleast_1d(time_positions(kept, time, "dates with stored draws"))]
    return kept[even_grid(len(kept), most)]


def path_dates(fit: Subject, time: Any) -> Any:
    """What `time` selects, in a form that keeps the time dimension."""
    return time if time is None or isinstance(time, slice) else dates(fit, len(fit._stored.times), time)


def one_date(fit: Subject, time: Any) -> Any:
    """The last date with draws, or the last that `time` selects."""
    chosen = dates(fit, len(fit._stored.times), time)
    if time is not None and len(chosen) > 1:
        warn(f"This figure shows one date. Of the {len(chosen)} given it takes the last, {label_text(chosen[-1])}.")
    return chosen[-1]


def period(fit: Subject, time: Any) -> tuple[Any, str]:
    """One date or many, by default the last with draws; and their name for a title."""
    time, times = one_date(fit, None) if time is None else time, fit._stored.times
    chosen = dates_of_period(fit._stored, time)
    if chosen.size == 1:
        return time, f"on {plain(label_text(times[chosen.item()]))}"
    span = " to ".join(plain(label_text(times[at])) for at in (chosen.min(), chosen.max()))
    return time, f"from {span}" if np.ptp(chosen) < len(chosen) else f"on {len(chosen):,} dates of {span}"


def benchmark(fit: Subject, on: Any) -> tuple[pd.Index, str]:
    """Its series, and its name for a title."""
    members = fit._stored.names[fit._benchmark(on) != 0]
    if len(members) == 1:
        return members, plain(members[0])
    is_region = fit._geometry.region_weights(fit._stored.names, on) is not None
    return members, "the portfolio" if not is_region else "the field's mean" if len(members) == len(
        fit._stored.names
    ) else "the region's mean"


def _need_two(fit: Subject) -> None:
    if len(fit._names) < 2:
        raise InputError("This plot needs at least two series.")


def pairs(fit: Subject, given: Any) -> list[Pair]:
    """The given pairs, or those whose correlation moves most, with no series more than twice."""
    if given is not None:
        given = [given] if len(given) and not pd.api.types.is_list_like(given[0]) else given
        if not len(given) or any(not pd.api.types.is_list_like(pair) or len(pair) != 2 for pair in given):
            raise InputError(f"pairs must be a list of pairs of names, not {given!r}.")
        return [(names(fit, first)[0], names(fit, second)[0]) for first, second in given]
    _need_two(fit)
    columns = fit._names[even_grid(len(fit._names), _MOST_SEARCHED)]
    mean = fit.summary("correlation", (), dates(fit, 12), columns)["mean"].values
    upper, chosen = np.triu_indices(len(columns), 1), list[Pair]()
    for at in np.argsort(-mean.std(axis=0)[upper], kind="stable"):
        pair = columns[upper[0][at]], columns[upper[1][at]]
        if all(sum(name in other for other in chosen) < 2 for name in pair):
            chosen.append(pair)
        if len(chosen) == LINES:
            break
    return chosen


def spread_by_volatility(fit: Subject) -> list[Any]:
    """From the calmest series to the wildest."""
    rows = checked_rows(fit._stored)
    ranked = pd.DataFrame(fit._stored.panel_of(rows), columns=fit._names[rows]).std().sort_values(ascending=False).index
    return list(ranked[even_grid(len(ranked), LINES)])


def _existing(fit: Subject, row: Any) -> NDArray:
    """(N, N): where there is a coefficient, in one row or in all."""
    columns, slots = fit._names, fit._stored.design.slots.regressor
    chain, rows, slot = np.nonzero(slots >= 0)
    exists = np.zeros((len(columns), len(columns)), bool)
    exists[rows, slots[chain, rows, slot]] = True
    place = fit._stored.order.argsort()
    if are_derived(fit._stored.design, fit._stored.order):
        exists = place[:, None] > place
    if row is not None:
        exists[np.arange(len(columns)) != series_positions(columns, [row])[0]] = False
    return exists


def count(fit: Subject, row: Any) -> int:
    return int(_existing(fit, row).sum())


def coefficients(fit: Subject, most: int, row: Any = None, threshold: float = 0.1) -> list[Pair]:
    """(row, regressor) pairs, in the panel's order: the most relevant, with a bonus for those that come and go."""
    _need_two(fit)
    columns, relevance = fit._names, fit.relevance(threshold, dates(fit, 12)).values
    score, exists = relevance.mean(axis=0) + 2 * relevance.std(axis=0), _existing(fit, row)
    if not exists.any():
        raise InputError(f"{'The model' if row is None else row} has no regressors.")
    best = np.argwhere(exists)[np.sort(np.argsort(-score[exists], kind="stable")[:most])]
    return [(columns[i], columns[j]) for i, j in best]


def clustered(correlation: NDArray) -> NDArray:
    """An order that puts like series side by side. A small panel keeps its own."""
    if len(correlation) <= MOST_UNCLUSTERED:
        return np.arange(len(correlation))
    distance = np.sqrt((1 - correlation[np.triu_indices(len(correlation), 1)]).clip(0))
    return hierarchy.leaves_list(hierarchy.linkage(distance, "average", optimal_ordering=len(correlation) <= 500))


def colour_range(values: NDArray, is_correlation: bool) -> tuple[float, float]:
    """Of the off-diagonal entries. Where nearly all are positive, the scale is not spent on negative ones."""
    others = values[..., ~np.eye(values.shape[-1], dtype=bool)] if is_correlation and values.shape[-1] > 1 else values
    high = float(np.abs(others).max()) or 1.0
    if values.shape[-1] > MOST_UNCLUSTERED and np.mean(others < 0) < 0.02 and others.min() < others.max():
        return float(others.min()), float(others.max())
    return (-1, 1) if is_correlation and values.shape[-1] <= MOST_UNCLUSTERED else (-high, high)


def colour_map(low: float, high: float) -> str:
    return DIVERGING if low == -high else WARM
