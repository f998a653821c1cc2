"""Doubts about new data that would give a plausible wrong answer. Each is a sentence, or None."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tvchol.base.labels import label_text
from tvchol.errors import listing, warn
from tvchol.panel.calendar import HOLIDAY_WEEKDAYS, steps_between

# Times a series' usual size. Percent for fractions makes it about 100, and the crash of 1987 about 30.
_TOO_LARGE, _BEYOND_A_CRASH, _BEYOND_A_JUMP = 20.0, 50.0, 300.0  # for most series; even in step; for one value
_NOT_USUAL = 4.0  # for the others, so that one jump does not speak for a pair of series
_TOO_SMALL, _TOO_QUIET = 0.05, 0.03  # over many dates, and on one: markets can all but stand still before a holiday
_FEW_VALUES, _FEW_DATES, _RECENT_DATES = 3, 10, 20
ARE_REVISED = "old values were revised"
_MATERIAL = 0.1  # of a series' usual size: a difference that no rounding explains


def _usual_days(times: pd.Index) -> float:
    return float(np.median(np.diff(times) / pd.Timedelta(days=1))) if isinstance(times, pd.DatetimeIndex) else 0.0


def calendar_doubt(seen: pd.Index, new: pd.Index, starts: NDArray) -> str | None:
    times = seen[-1:].append(new)
    if not len(new) or (found := steps_between(times, seen)) is None:
        return None
    steps, longest = found
    if longest > 1 + HOLIDAY_WEEKDAYS and len(steps) > 1 and np.median(steps) < _usual_days(seen) / 3:
        return "The new dates are far closer together than those seen so far. The filter takes each row as one period."
    if not (skips := (steps > longest) & ~starts[: len(new)]).any():
        return None
    at = int((steps * skips).argmax())
    return (
        f"Dates were skipped between {label_text(times[at])} and {label_text(times[at + 1])}. The filter takes "
        "each row as the next period, so it would miss what happened between them. Pass every date in turn."
    )


def _usual_sizes(sizes: NDArray) -> NDArray:
    """(2, T, N): the calmer and the wilder of all earlier dates and the recent ones."""
    sums, counts = (np.pad(values.cumsum(axis=0), ((1, 0), (0, 0))) for values in (np.nan_to_num(sizes), sizes > 0))
    ends = np.arange(len(sizes))
    with np.errstate(invalid="ignore"):
        spans = [
            (sums[ends] - sums[at]) / (counts[ends] - counts[at]) for at in (0 * ends, (ends - _RECENT_DATES).clip(0))
        ]
    return np.where(counts[ends] >= _FEW_DATES, [np.fmin(*spans), np.fmax(*spans)], np.nan)


def _is_one_shock(values: NDArray, usual: NDArray) -> bool:
    """Whether the last date is no longer huge without the series' common move.

    Other units magnify every direction alike. A crash moves the series together: in their usual way, or all as one.
    """
    there = ~np.isnan(values[-1] + usual)
    scaled = np.nan_to_num(values[:, there] / usual[there])
    for way in (np.linalg.svd(scaled[:-1], full_matrices=False)[2][0], np.ones(there.sum()), 1 / usual[there]):
        left = np.abs(scaled - np.outer(scaled @ way, way) / (way @ way))
        if np.median(left[-1] / (left[:-1].mean(axis=0) + 1e-9)) < _TOO_LARGE:
            return True
    return False


def _odd_date(seen: pd.DataFrame, new: pd.DataFrame) -> tuple[str, float] | None:
    """The first date that seems to be in other units, and its size over the usual."""
    values, first = np.vstack([seen.to_numpy(), new.to_numpy()]), len(seen)
    sizes = np.abs(np.where(values == 0, np.nan, values))
    calmer, wilder = _usual_sizes(sizes)
    over, under = pd.DataFrame(sizes / wilder), pd.DataFrame(sizes / calmer).mean(axis=1)
    count, most, largest = over.count(axis=1), over.median(axis=1), over.max(axis=1)
    quorum = np.maximum(count, np.sum(~np.isnan(values), axis=1).clip(max=2))  # a zero beside a jump has a vote
    is_large = (most > _TOO_LARGE) & (2 * (over > _NOT_USUAL).sum(axis=1) > quorum)
    # Two values are both small by chance more often than three. Some panels have such dates on every holiday.
    is_quiet = (count > 1) & (under < _TOO_QUIET * (count / _FEW_VALUES).clip(upper=1))
    is_quiet &= is_quiet[:first].sum() < 2
    for at in first + np.flatnonzero((is_large | is_quiet | (largest > _BEYOND_A_JUMP))[first:]):
        date = label_text(new.index[at - first])
        if is_quiet[at]:
            return f"The data of {date} are", under[at]
        if is_large[at] and (most[at] > _BEYOND_A_CRASH or not _is_one_shock(values[: at + 1][-250:], wilder[at])):
            return f"The data of {date} are", most[at]
        if largest[at] > _BEYOND_A_JUMP:
            return f"The value of {new.columns[over.iloc[at].argmax()]} on {date} is", largest[at]
    return None


def _odd_span(seen: pd.DataFrame, new: pd.DataFrame) -> tuple[str, float] | None:
    """Over several dates a smaller ratio tells, as no crash lasts that long."""
    past, sizes = seen.abs().where(seen != 0), new.abs().where(new != 0)
    spans = pd.concat([past.mean(), past.iloc[-_RECENT_DATES:].mean()], axis=1)
    over, under = sizes / spans.max(axis=1), sizes / spans.min(axis=1)
    if over.notna().any(axis=1).sum() < _FEW_VALUES:
        return None
    if (ratio := np.nanmedian(over)) > _TOO_LARGE:
        return "The new data is", ratio
    enough = sizes.count() >= _FEW_DATES
    if (ratio := np.nanmean(under)) < (_TOO_SMALL if enough.any() else _TOO_QUIET):
        return "The new data is", ratio
    for odd, ratios in ((over.median() > _TOO_LARGE, over.median()), (under.mean() < _TOO_SMALL / 2, under.mean())):
        if (odd := odd & enough).any():
            return f"The new values of {listing(new.columns[odd])} are", ratios[odd].median()
    return None


def units_doubt(seen: pd.DataFrame, new: pd.DataFrame) -> str | None:
    """By the size of the values that are not zero."""
    if new.empty or (found := _odd_span(seen, new) or _odd_date(seen, new)) is None:
        return None
    what, ratio = found
    size = f"{ratio:.0f} times as large as" if ratio > 1 else f"{1 / ratio:.0f} times smaller than"
    cause = "prices for returns, or percent for fractions" if ratio > 1 else "fractions for percent"
    return f"{what} {size} the data seen so far. That suggests other units, such as {cause}."


def source_doubt(seen: pd.DataFrame, old: pd.DataFrame) -> str | None:
    """`old` are rows that were passed again. A correction changes a few values, and another table most of them."""
    gaps = (old - seen.reindex_like(old)).abs() / seen.diff().abs().mean()
    dates, compared, unlike = gaps.notna().any(axis=1), gaps.count(), (gaps > _MATERIAL).sum()
    if dates.sum() < _FEW_VALUES or 2 * unlike.sum() <= compared.sum():
        return None
    return (
        f"{unlike.sum()} of the {compared.sum()} values for dates that the tracker has seen are not those that it saw. "
        "That suggests another sheet, file or unit."
    )


def differing(seen: pd.DataFrame, old: pd.DataFrame) -> pd.DataFrame:
    """Where rows that were passed again have another value."""
    before, least = seen.reindex(old.index).to_numpy(), 1e-6 * seen.abs().mean().fillna(0).to_numpy()
    return old.notna() & ~np.isclose(old.to_numpy(), before, rtol=1e-6, atol=least)


def warn_of_revisions(seen: pd.DataFrame, old: pd.DataFrame, revisable: pd.Index) -> None:
    """Rows from before what is remembered cannot be checked."""
    old = old[old.index.isin(seen.index)] if isinstance(seen.index[0], str) else old[old.index >= seen.index[0]]
    dates, series = np.nonzero(differing(seen, old).to_numpy())
    if len(dates):
        date, name = old.index[dates[0]], old.columns[series[0]]
        way = (
            "pass revise=True (--revise)"
            if date in revisable
            else "refit (--refit) on the corrected data, as revise does not reach that date"
        )
        warn(
            f"{len(dates)} {ARE_REVISED}, first {name} on {label_text(date)}, from "
            f"{seen[name].get(date, np.nan):.6g} to {old.at[date, name]:.6g}. The state keeps what it saw first. "
            f"To take them in, {way}."
        )
