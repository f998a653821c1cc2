"""Market calendars: prices that were carried over closed days, and daily data on several exchanges' clocks."""

import numpy as np
import pandas as pd

from tvchol.errors import listing

_NEARLY_ALWAYS, _LEAST_DAYS = 0.9, 3  # on which a series stands still on a weekday that is closed
_YEAR, _HOLIDAYS = 250, (0.015, 0.12)  # dates; and a market's share of them. A peg has more ties
_BEYOND_CHANCE = 4  # times as many ties as a series' tick would give
_DATE_LINE = pd.Timedelta(hours=13.5)  # from UTC to the furthest zone of an exchange
Closed = dict[str, list[int]]  # of each series, the weekdays on which a repeated value is no trade
TOGETHER = ""  # in that, the weekdays on which it is none if all series repeat


def _is_daily(times: pd.Index) -> bool:
    return (
        isinstance(times, pd.DatetimeIndex)
        and len(times) > 1
        and 0.9 < np.median(np.diff(times) / pd.Timedelta(days=1)) < 1.1
    )


def _steps(levels: pd.DataFrame) -> pd.DataFrame:
    return (levels - levels.ffill().shift()).abs()


def _closed_weekdays(ties: pd.DataFrame) -> pd.DataFrame:
    """(weekday, series), from 1 for a tie, 0 for a move and NaN."""
    by_day = ties.groupby(ties.index.day_of_week)
    is_closed = (by_day.mean() > _NEARLY_ALWAYS) & (by_day.count() >= _LEAST_DAYS)
    return is_closed & (by_day.mean().median() < 0.5)


def closed_days(levels: pd.DataFrame) -> Closed:
    """A repeat is no trade on a weekday that always has one, or if the values are too fine to repeat so often."""
    if not _is_daily(levels.index):
        return {}
    ties = ((steps := _steps(levels)) == 0).where(steps.notna()).astype(float)
    if not ties.any(axis=None):
        return {}
    closed, moves = _closed_weekdays(ties), steps.where(steps > 0)
    ties = ties.mask(closed.reindex(levels.index.day_of_week).to_numpy())
    years = moves.groupby(np.arange(len(moves)) // _YEAR)  # as splits and dividends change an adjusted price's tick
    ticks = (moves < 1.1 * years.transform("min")).sum() - years.min().count()  # the smallest is one in any case
    chance = ((ticks + 0.5) / moves.count()).clip(upper=1)  # of a tie, which is at most that of a move by one tick
    is_fine = (ties.mean() > _BEYOND_CHANCE * chance) & ties.mean().between(*_HOLIDAYS)
    found = {str(name): list(range(7)) if is_fine[name] else closed.index[closed[name]].tolist() for name in levels}
    all_tie = ties.min(axis=1) == 1
    if _BEYOND_CHANCE * chance.prod() < (all_tie & (ties.count(axis=1) > 1)).mean() < _HOLIDAYS[1]:
        found[TOGETHER] = list(range(7))
    return {name: days for name, days in found.items() if days}


def without_carried(levels: pd.DataFrame, closed: Closed, notes: list[str]) -> pd.DataFrame:
    if not (closed and isinstance(levels.index, pd.DatetimeIndex)):
        return levels
    ties, weekdays = (_steps(levels) == 0).to_numpy(), levels.index.day_of_week
    is_closed = np.array([[day in closed.get(str(name), ()) for name in levels] for day in range(7)])[weekdays]
    all_tie = (ties | levels.isna().to_numpy()).all(axis=1) & (ties.sum(axis=1) > 1) & (TOGETHER in closed)
    if (carried := ties & (is_closed | all_tie[:, None])).any():
        names = listing(levels.columns[carried.any(axis=0)], 4)
        notes.append(f"took {carried.sum()} repeated values for days without trade, in {names}")
    return levels.mask(carried)


def without_closed_days(returns: pd.DataFrame, notes: list[str], earlier: pd.DataFrame | None = None) -> pd.DataFrame:
    """Zeros on a weekday that has nothing else. `earlier` returns help to judge a few new ones."""
    both = (
        returns
        if earlier is None
        else pd.concat([earlier[-250:], returns])
        if _is_daily(earlier.index)
        else returns[:0]
    )
    if not (is_zero := returns.to_numpy() == 0).any() or not _is_daily(both.index):
        return returns
    closed = _closed_weekdays((both.fillna(0) == 0).astype(float)) & (
        both.min() < 0
    )  # a count may well be zero on Sundays
    if (carried := is_zero & closed.reindex(returns.index.day_of_week).to_numpy()).any():
        names = listing(returns.columns[carried.any(axis=0)], 4)
        notes.append(
            f"took {carried.sum()} zeros on weekdays that have no other value for days without trade, in {names}"
        )
    return returns.mask(carried)


def on_days(panel: pd.DataFrame, notes: list[str], is_sure: bool = False) -> pd.DataFrame:
    """Daily series that never meet, as each has its own exchange's time of day, are joined on the day.

    `is_sure` says that they are daily, which a few dates cannot show.
    """
    if getattr(panel.index, "tz", None) is None:
        return panel
    times, seen = panel.index.tz_convert("UTC").tz_localize(None), panel.notna().to_numpy()
    hours = np.asarray((times + _DATE_LINE - (times + _DATE_LINE).normalize()) / pd.Timedelta(hours=1))
    if len(np.unique(hours)) > 48 or (seen.all() and not is_sure):
        return panel
    spans = [(hours[each].min(), hours[each].max()) for each in seen.T if each.any()]
    if not spans or any(last - first > 1 for first, last in spans):  # summer time moves it by an hour
        return panel
    if not is_sure and not any(last < first for _, last in spans[:200] for first, _ in spans[:200]):
        return panel
    columns = []
    for _, column in panel.set_axis(times).items():
        stamps = (column := column.dropna()).index  # midnights, unless they would fall on weekends and so are closes
        days = min(
            (stamps + _DATE_LINE).normalize(),
            stamps.normalize(),
            key=lambda days: np.sum(days.day_of_week > 4) // (1 + len(days) // 20),
        )
        if days.has_duplicates:
            return panel
        columns.append(column.set_axis(days))
    notes += ["joined daily series of different time zones on the day"] * (not is_sure)
    return pd.concat(columns, axis=1, sort=True)
