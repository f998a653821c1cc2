"""What a calendar tells: whether some dates follow each other without a skip, and how many make a year."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tvchol.base.labels import is_model_calendar

_HOLIDAYS, HOLIDAY_WEEKDAYS = 2, 7  # weekdays in a row: always allowed for, and at most if the past had as many
_YEAR = 365.25  # days
_CONVENTIONS = (365, 252, 52, 26, 12, 4, 2, 1)  # each stands for the counts within 5% of it


def elapsed_days(times: pd.Index) -> NDArray:
    """Since the first, in pandas' calendar or one of cftime's."""
    return np.asarray(pd.to_timedelta(times - times[0]) / pd.Timedelta(days=1))


def steps_between(times: pd.Index, calendar: pd.Index) -> tuple[NDArray, float] | None:
    """The steps between the times, and the longest that skips nothing, going by the calendar's."""
    if is_model_calendar(times) and is_model_calendar(calendar):
        times, calendar = pd.Index(elapsed_days(times)), pd.Index(elapsed_days(calendar))
    if isinstance(times, pd.PeriodIndex):
        daily = times.freqstr in ("D", "B")
        times, calendar = (each.to_timestamp() if daily else pd.Index(each.asi8) for each in (times, calendar))
    if isinstance(times, pd.DatetimeIndex):
        days, known_days = (each.tz_localize(None).to_numpy("datetime64[D]") for each in (times, calendar))
        known = np.diff(known_days).astype(int)
        if known.min() == 1 and np.median(known) == 1:
            week = [int((calendar.day_of_week == day).mean() > 0.02) for day in range(7)]
            steps, known = (np.busday_count(each[:-1], each[1:], weekmask=week) for each in (days, known_days))
            return steps, np.clip(known.max(), 1 + _HOLIDAYS * (not all(week)), 1 + HOLIDAY_WEEKDAYS)
        steps, known = (np.diff((each - calendar[0]) / pd.Timedelta(days=1)) for each in (times, calendar))
        if np.median(known) < 1 < np.max(known):  # intraday, with weekends
            return steps, max(known.max(), 3 + _HOLIDAYS)
    elif times.dtype.kind in "iuf":
        steps, known = np.diff(times), np.diff(calendar)
    else:
        return None
    return steps, 1.5 * np.quantile(known, 0.99)


def _usual_count(days: NDArray, length: int) -> float:
    """Of the dates in a window of so many days; 0 if they span none."""
    starts = np.flatnonzero(days + length <= days[-1] + 1)
    return float(np.median(np.searchsorted(days, days[starts] + length) - starts)) if len(starts) else 0.0


def dates_in_a_year(times: pd.Index) -> float | None:
    """None for what is no calendar, and for times within a day, which say too little of a year."""
    stamps = times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times
    if not (isinstance(stamps, pd.DatetimeIndex) or is_model_calendar(stamps)):
        return None
    days = elapsed_days(stamps)
    if (step := np.median(np.diff(days))) < 0.9:
        return None
    if is_model_calendar(stamps) and stamps[0].calendar == "360_day":
        return 360 / step
    count = _YEAR / step
    if step < 6:
        days, is_daily = days.round(), step < 1.5
        weeks = 1 if is_daily else max(int(days[-1] // 14), 1)  # a step of a few days need not divide a week
        by_week, by_year = _usual_count(days, 7 * weeks) * _YEAR / (7 * weeks), _usual_count(days, 365)
        # Holidays take a few dates from a year. If many are gone, it is a season that is left out.
        count = by_year if by_year > 0.75 * by_week else by_week
    return next((usual for usual in _CONVENTIONS if abs(count / usual - 1) < 0.05), count)
