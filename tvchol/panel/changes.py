"""From levels to their changes."""

from typing import Any

import numpy as np
import pandas as pd

from tvchol.base.labels import label_text
from tvchol.errors import InputError, listing, warn

LONGEST_HOLIDAY = 10  # dates on which others trade; a series that is away for longer has ended
_HOLIDAY_DAYS = 16


def last_levels(levels: pd.DataFrame, time: Any, with_later: bool) -> dict[str, Any]:
    """The fields of a Reading after the date `time`. Nearby are later dates, and earlier ones up to a gap's start."""
    at = levels.index.get_loc(time)
    first = max(at - LONGEST_HOLIDAY - 1, 0) if levels.iloc[at].isna().any() else at
    kept = levels.iloc[first : None if with_later else at + 1]
    by_date = {str(date): values.dropna().rename(str).to_dict() for date, values in kept.iterrows()}
    return {"last_date": str(time), "last_levels": by_date.pop(str(time)), "nearby": by_date}


def _holes(levels: pd.DataFrame) -> pd.DataFrame:
    """Gaps between a series' first and last value."""
    return levels.isna() & levels.ffill().notna() & levels.bfill().notna()


def trading_dates(levels: pd.DataFrame, common: bool, notes: list[str]) -> pd.DataFrame:
    """Without dates on which nothing has a value; if `common`, without those on which any running series has none."""
    blank = levels.isna().all(axis=1)
    if blank.any() and not blank.all():
        notes.append(f"dropped {blank.sum()} dates on which nothing traded")
        levels = levels[~blank]
    if common and (partial := _holes(levels).any(axis=1)).any():
        notes.append(f"dropped {partial.sum()} dates on which some series did not trade")
        levels = levels[~partial]
    return levels


def _before(levels: pd.DataFrame, spans_holidays: bool) -> pd.DataFrame:
    """The values from which the changes are taken."""
    if not (spans_holidays and isinstance(levels.index, pd.DatetimeIndex) and levels.isna().any(axis=None)):
        return levels.shift()
    days = np.asarray((levels.index - levels.index[0]) / pd.Timedelta(days=1))[:, None] + 0 * levels
    is_recent = days - days.ffill(limit=LONGEST_HOLIDAY).shift() <= _HOLIDAY_DAYS
    return levels.shift().fillna(levels.ffill().shift().where(is_recent))


def changes(levels: pd.DataFrame, prices: bool, notes: list[str] | None, spans_holidays: bool = True) -> pd.DataFrame:
    """log(p[t] / p[t-1]), or the plain difference. After a holiday it is taken from the last value before.

    Without `notes` it says nothing.
    """
    if len(levels) < 2:
        raise InputError(
            f"A {'return needs two prices' if prices else 'difference needs two values'}, and there is one date."
        )
    dates, series = np.nonzero(levels.to_numpy() <= 0)
    if prices and len(dates):
        raise InputError(
            f"The price of {levels.columns[series[0]]} on {label_text(levels.index[dates[0]])} is "
            f"{levels.iat[dates[0], series[0]]:g}, but prices must be positive. Blank the cell if it is unknown. "
            "For yields or spreads use --differences in place of --prices, and for returns neither."
        )
    levels = np.log(levels) if prices else levels
    found, resumes = levels - _before(levels, spans_holidays), _holes(levels).shift(fill_value=False) & levels.notna()
    if notes is not None and (kept := (resumes & found.notna()).sum()).any():
        notes.append(
            f"put {kept.sum()} moves across a holiday on the next date of trade (--common-dates drops those dates)"
        )
    if notes is not None and (lost := (resumes & found.isna()).sum()).any():
        warn(
            f"The series are not all on one calendar, so {lost.sum()} moves across a gap are lost, in "
            f"{listing(f'{name} ({count})' for name, count in lost[lost > 0].items())}. To keep them, take all changes "
            "over the dates that the series share, with common_dates=True (--common-dates)."
        )
    return found.iloc[1:]
