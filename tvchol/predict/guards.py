"""Warnings about new data that would give a plausible wrong answer."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tvchol.base.labels import label_text
from tvchol.errors import listing, warn
from tvchol.panel.calendar import HOLIDAY_WEEKDAYS, steps_between

_TOO_LARGE, _TOO_SMALL = 20.0, 0.05  # times the usual size; a crash is about ten
_TOO_QUIET = 0.03  # for a few dates alone: markets can all but stand still on the eve of a holiday
_FEW_VALUES, _FEW_DATES = 3, 10


def _usual_days(times: pd.Index) -> float:
    return float(np.median(np.diff(times) / pd.Timedelta(days=1))) if isinstance(times, pd.DatetimeIndex) else 0.0


def warn_of_skipped_dates(seen: pd.Index, new: pd.Index, starts: NDArray) -> None:
    times = seen[-1:].append(new)
    if not len(new) or (found := steps_between(times, seen)) is None:
        return
    steps, longest = found
    if longest > 1 + HOLIDAY_WEEKDAYS and len(steps) > 1 and np.median(steps) < _usual_days(seen) / 3:
        warn("The new dates are far closer together than those seen so far. The filter takes each row as one period.")
    if (skips := (steps > longest) & ~starts[: len(new)]).any():
        at = int((steps * skips).argmax())
        warn(
            f"Dates were skipped between {label_text(times[at])} and {label_text(times[at + 1])}. The filter takes "
            "each row as the next period, so it has missed what happened between them. Pass every date in turn."
        )


def warn_of_units(seen: pd.DataFrame, new: pd.DataFrame) -> None:
    """By the size of the values that are not zero, against the calmer and the wilder of two spans of the past."""
    if new.empty:
        return
    past, sizes = seen.abs().where(seen != 0), new.abs().where(new != 0)
    spans = pd.concat([past.mean(), past.iloc[-20:].mean()], axis=1)
    over, under = sizes / spans.max(axis=1), sizes / spans.min(axis=1)
    enough = sizes.count() >= _FEW_DATES
    odd = enough & ((over.median() > _TOO_LARGE) | (under.mean() < _TOO_SMALL / 2))
    count = int(over.count().sum())
    if count and np.nanmedian(over) > _TOO_LARGE:
        what, cause = (
            f"The new data is {np.nanmedian(over):.0f} times as large as",
            "prices for returns, or percent for fractions",
        )
    elif count >= _FEW_VALUES and np.nanmean(under) < (_TOO_SMALL if enough.any() else _TOO_QUIET):
        what, cause = f"The new data is {1 / np.nanmean(under):.0f} times smaller than", "fractions for percent"
    elif odd.any():
        what, cause = f"The new values of {listing(new.columns[odd])} are far in size from", "prices for returns"
    else:
        return
    warn(f"{what} the data seen so far. It may be in other units, such as {cause}.")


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
            f"{len(dates)} old values were revised, first {name} on {label_text(date)}, from "
            f"{seen[name].get(date, np.nan):.6g} to {old.at[date, name]:.6g}. The state keeps what it saw first. "
            f"To take them in, {way}."
        )
