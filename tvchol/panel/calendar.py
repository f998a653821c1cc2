"""What a calendar tells: skips and holes, how many dates make a year, their seasons, and the dates to come."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tvchol.base.labels import is_model_calendar
from tvchol.errors import InputError

_HOLIDAYS, HOLIDAY_WEEKDAYS = 2, 7  # weekdays in a row: always allowed for, and at most if the past had as many
_YEAR = 365.25  # days
_CONVENTIONS = (365, 252, 52, 26, 12, 4, 2, 1)  # each stands for the counts within 5% of it
_PACE_STEPS, _OTHER_PACE = 13, np.log(1.3)  # that tell how often dates come, and the least change of that
_CYCLE_DAYS = {"day": 1.0, "week": 7.0, "year": _YEAR}
_HOLE, _HOLIDAY_DAYS = 3.5, 14  # usual steps that make a hole; and days, where the dates are daily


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


def _paces(days: NDArray) -> pd.Series:
    """For each step, the log of the days that a date stands for around it; NaN where the dates are not regular."""
    steps = pd.Series(np.diff(days))
    usual = steps.rolling(_PACE_STEPS, center=True).median()
    near = np.lib.stride_tricks.sliding_window_view(np.pad(steps, _PACE_STEPS // 2, "edge"), _PACE_STEPS)
    is_regular = np.mean(np.abs(near / usual.to_numpy()[:, None] - 1) < 0.15, axis=1) > 2 / 3
    # Daily dates with two days' rest within every seven steps are weekdays. With one in 13 steps or none, they are not.
    rests = np.sum((near >= 2.9) & (near < 6), axis=1)
    is_daily = usual.round() == 1
    return np.log(usual * np.where(is_daily & (rests > 1), 7 / 5, 1)).where(is_regular & ~(is_daily & (rests == 1)))


def even_spans(times: pd.Index) -> list[slice]:
    """The dates, cut wherever they turn from one regular step to another, as from weekly to daily."""
    if (stamps := _stamps(times)) is None or len(times) <= 2 * _PACE_STEPS:
        return [slice(0, len(times))]
    days = elapsed_days(stamps)
    paces, cuts = _paces(days).dropna(), [0]
    # A pace counts once it has lasted, so that a few holidays in a row are no change.
    lasting = paces.groupby((paces.diff().abs() > _OTHER_PACE).cumsum()).filter(lambda steps: len(steps) >= _PACE_STEPS)
    for at in np.flatnonzero(np.abs(np.diff(lasting)) > _OTHER_PACE):
        (first, last), both = lasting.index[at : at + 2], lasting.to_numpy()[at : at + 2, None]
        before, after = np.abs(np.log(np.diff(days[first : last + 1])) - both)
        cuts.append(first + 2 + int(np.argmin(np.cumsum(before - after))))
    return list(map(slice, cuts, [*cuts[1:], len(times)]))


def _stamps(times: pd.Index) -> pd.Index | None:
    """On the local clock. None for what is no calendar."""
    if isinstance(times, pd.DatetimeIndex | pd.PeriodIndex):
        return times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times.tz_localize(None)
    return times if is_model_calendar(times) else None


def dates_in_cycles(times: pd.Index) -> dict[str, float]:
    """How many a day, a week and a year have, of those that have any. Empty for what is no calendar."""
    if (stamps := _stamps(times)) is None:
        return {}
    days = elapsed_days(stamps) + (phases(times[:1], "day")[0] + 1e-6)
    return {
        name: len(times) / len(np.unique(days // length)) if length < _YEAR else len(times) * length / days[-1]
        for name, length in _CYCLE_DAYS.items()
    }


def phases(times: pd.Index, cycle: str) -> NDArray:
    """How much of the day, the week or the year has passed."""
    if not len(times):
        return np.zeros(0)
    if (stamps := _stamps(times)) is None:
        raise InputError(
            f"The cycle {cycle!r} needs calendar dates. Give the data such dates, or a period as a number."
        )
    if isinstance(stamps, pd.DatetimeIndex):
        clock, weekday, day = stamps - stamps.normalize(), stamps.day_of_week, stamps.day_of_year
        hours, year = clock / pd.Timedelta(hours=1), 365 + stamps.is_leap_year
    else:
        hours, weekday, day = np.transpose([(at.hour + at.minute / 60, at.dayofwk, at.dayofyr) for at in stamps])
        year = {"360_day": 360, "noleap": 365, "all_leap": 366}.get(stamps[0].calendar, _YEAR)
    return np.asarray(
        {"day": hours / 24, "week": (weekday + hours / 24) / 7, "year": (day - 1 + hours / 24) / year}[cycle]
    )


def _steps(times: pd.Index) -> NDArray:
    """In days, or in a numeric index's own units. All are 1 between labels that have no distance."""
    if times.dtype.kind in "iuf":
        return np.diff(times).astype(float)
    return np.ones(len(times) - 1) if (stamps := _stamps(times)) is None else np.diff(elapsed_days(stamps))


def least_hole(times: pd.Index) -> float | None:
    """The step beyond which a hole is long. None unless most dates are evenly spaced."""
    usual = float(np.median(steps := _steps(times)))
    if np.mean(np.abs(steps - usual) <= 0.15 * usual) <= 0.5:
        return None
    return _HOLIDAY_DAYS if usual == 1 and _stamps(times) is not None else _HOLE * usual


def holes(times: pd.Index, least: float | None) -> NDArray:
    """Whether one lies before each date."""
    return np.zeros(len(times), bool) if least is None else np.append(False, _steps(times) > least)


def skips(times: pd.Index) -> NDArray:
    """Whether dates are missing before each. A weekend that is always left out does not count."""
    found = steps_between(times, times)
    return np.append(False, np.zeros(len(times) - 1, bool) if found is None else found[0] > 1.5 * np.median(found[0]))


def with_following(times: pd.Index, count: int) -> pd.Index:
    """With more dates. Each takes the step that has most often followed its weekday and time, or its month."""
    stamps = _stamps(times)
    assert stamps is not None
    recent = stamps[-2000:]
    steps, is_monthly = recent[1:] - recent[:-1], np.median(_steps(recent)) > 27
    if (
        is_monthly
        and isinstance(recent, pd.DatetimeIndex)
        and (rule := pd.DatetimeIndex(recent[-10:], freq="infer").freq)
    ):
        return stamps.append(pd.date_range(recent[-1], periods=count + 1, freq=rule)[1:])

    def point(at: Any) -> Any:
        return at.month if is_monthly else (getattr(at, "day_of_week", 0), at.hour, at.minute)

    by_point, found = dict[Any, Counter](), [stamps[-1]]
    for at, step in zip(recent, steps, strict=False):
        by_point.setdefault(point(at), Counter())[step] += 1
    for _ in range(count):
        found.append(found[-1] + (by_point.get(point(found[-1])) or Counter(steps)).most_common(1)[0][0])
    return stamps.append(pd.Index(found[1:]))
