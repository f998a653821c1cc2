"""Refuse a panel that has no covariance to estimate, and warn about one that will mislead."""

import re
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tvchol.base.limits import LEAST_DATES
from tvchol.base.spread import Run, by_members, by_series
from tvchol.errors import InputError, listing, warn
from tvchol.files.bars import find_bar
from tvchol.files.dates import holds_dates, time_dimension
from tvchol.files.fields import are_fields, flat_fields

# Residual standard deviation over the series' own. Below the first, float32 draws cannot tell
# the series from a combination of others.
_EXACT, _ALMOST_EXACT = 1e-7, 1e-4
_SCALES = (1e-16, 1e16)  # within which variances and coefficients fit float32
_STALE_RUN, _STALE_SHARE = 20, 1 / 3
_LARGEST_USUAL_STEP = 0.08
_RATE_NAME = re.compile(r"yield|spread|bill|interest|unemp|infl|%|\d ?(y|yr|mo|year|month)\b", re.IGNORECASE)


def run_lengths(flags: NDArray) -> NDArray:
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return edges[1::2] - edges[::2]


def check_panel(panel: pd.DataFrame) -> None:
    if len(panel) < LEAST_DATES:
        raise InputError(f"The data has {len(panel)} dates, and the minimum is {LEAST_DATES}.")
    spread = panel.std()
    for faulty, fault in (
        (panel.count() < LEAST_DATES, f"have fewer than the minimum of {LEAST_DATES} observed dates"),
        (panel.max() - panel.min() <= 1e-14 * panel.abs().max(), "are constant, so they have no variance"),
    ):
        if faulty.any():
            raise InputError(f"These series {fault}: {listing(panel.columns[faulty])}. Leave them out (--columns).")
    if (extreme := ~spread.between(*_SCALES)).any():
        raise InputError(
            f"The standard deviation of {listing(panel.columns[extreme])} is outside "
            f"{_SCALES[0]:g} to {_SCALES[1]:g}. Change the units."
        )


def _is_like_a_price(name: object, values: NDArray) -> bool:
    """A positive random walk in small steps. Rates and signals revert, or have steps that predict the next."""
    if len(values) < LEAST_DATES or _RATE_NAME.search(str(name)):
        return False
    logs = np.log(values)
    steps = np.diff(logs) - np.diff(logs).mean()
    # Half the mean squared step over the variance is 1 less the autocorrelation.
    wanders = np.mean(steps**2) / 2 < min(0.25, 25 / len(logs)) * logs.var()
    unpredictable = abs(steps[1:] @ steps[:-1]) < max(0.25, 2.5 / np.sqrt(len(steps))) * (steps @ steps)
    return bool(wanders and unpredictable and np.median(np.abs(steps)) < _LARGEST_USUAL_STEP)


def prices_doubt(panel: pd.DataFrame) -> str | None:
    columns = zip(panel.columns, panel.to_numpy().T, panel.min() > 0, strict=True)
    priced = np.array(
        [is_positive and _is_like_a_price(name, column[~np.isnan(column)]) for name, column, is_positive in columns]
    )
    if 2 * priced.sum() < len(priced):
        return None
    return (
        f"These series look like price levels, not returns: {listing(panel.columns[priced])}. "
        "If they are, read them with read_table(path, prices=True) (--prices). If you mean the levels themselves, "
        "say so with Model(lags=1) (--lags 1)."
    )


def warn_of_prices(panel: pd.DataFrame) -> bool:
    if doubt := prices_doubt(panel):
        warn(doubt)
    return bool(doubt)


def warn_of_fields(panel: pd.DataFrame) -> None:
    if are_fields(names := panel.columns) or len(flat_fields(names)) > 1 or find_bar(panel):
        warn(
            f"These look like the fields of an asset, not like separate series: {listing(names)}. "
            "Pick one with read_table(path, field=...) or --field."
        )


def warn_if_turned(data: Any, times: pd.Index, series: int) -> None:
    """Where no label says which way time runs."""
    if holds_dates(times) or (hasattr(data, "dims") and time_dimension(data) is not None):
        return
    is_wide = not hasattr(data, "columns") and series > 2 * len(times)
    if is_wide or isinstance(getattr(data, "columns", None), pd.DatetimeIndex | pd.PeriodIndex):
        warn(
            f"The data is taken as {len(times)} dates of {series} series, with time along the first axis. "
            "If time runs along the second, pass data.T. If not, give it an index of dates to avoid this warning."
        )


def are_stale(values: NDArray) -> NDArray:
    stale = np.zeros(values.shape[1], bool)
    for position, column in enumerate(values.T):
        seen = column[~np.isnan(column)]
        longest = run_lengths(seen[1:] == seen[:-1]).max(initial=0) + 1
        stale[position] = longest >= _STALE_RUN or np.sum(seen == 0) > _STALE_SHARE * len(seen)
    return stale


def warn_of_stale(names: pd.Index) -> None:
    if len(names):
        warn(
            f"These series are often zero or stand still for {_STALE_RUN} dates or more: "
            f"{listing(names)}. Their own variances are unreliable. Unless you set an order they "
            "come last, where they affect no other series. If the zeros are gaps, mark them as missing."
        )


def stale_series(panel: pd.DataFrame, run: Run) -> NDArray:
    """Which series are mostly zero or stand still for long. Warns of them."""
    warn_of_stale(panel.columns[stale := by_series(run, are_stale, panel.to_numpy())])
    return stale


def check_left(names: pd.Index, row: int, weights: NDArray, left: float) -> str:
    """Refuses a series of which others, with these weights, leave no share of its standard deviation. Names them."""
    culprits = listing(names[np.abs(weights) > 1e-3 * np.abs(weights).max()])
    if left < _EXACT:
        raise InputError(
            f"{names[row]} is a duplicate or an exact linear combination of {culprits}, "
            "so the covariance is singular. Leave one of them out (--columns)."
        )
    return culprits


def _left_by(values: NDArray) -> tuple[NDArray, float] | None:
    """The weights with which the other series explain the first almost exactly, and what they leave; if they do."""
    shared, used = ~np.isnan(values[:, 0]), list[int]()
    for other in range(1, values.shape[1]):
        narrower = shared & ~np.isnan(values[:, other])
        if narrower.sum() >= 2 * len(used) + 6:  # or the fit would be exact for lack of dates
            shared = narrower
            used.append(other)
    block = values[np.ix_(shared, [0, *used])]
    block -= block.mean(axis=0)
    if not used or block[:, 0].std() < 1e-3:
        return None
    weights = np.zeros(values.shape[1])
    weights[used] = np.linalg.lstsq(block[:, 1:], block[:, 0], rcond=1e-12)[0]
    left = np.std(block[:, 0] - block[:, 1:] @ weights[used]) / block[:, 0].std()
    return (weights, left) if left < _ALMOST_EXACT else None


def check_dependence(values: NDArray, names: pd.Index, candidates: dict[int, NDArray], run: Run) -> None:
    """Look for a series that its candidates, best first, explain exactly on the dates they share."""
    members = [np.append(row, others) for row, others in candidates.items()]
    close = []
    for involved, found in zip(members, by_members(run, _left_by, values, members), strict=True):
        if found:
            weights = np.bincount(involved, found[0], len(names))
            close.append(f"{names[involved[0]]} (of {check_left(names, involved[0], weights, found[1])})")
    if close:
        warn(
            f"These series are almost exact combinations of others: {listing(close)}. "
            "The covariance is nearly singular, so treat its inverse with care."
        )
