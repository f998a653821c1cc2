"""Dates as people write them. The order of day and month is settled for a whole column, never guessed."""

import calendar
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import date, datetime, timedelta
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from tvchol.errors import InputError
from tvchol.files.cells import as_text, is_number
from tvchol.files.words import MONTH_NAMES, is_time_name

_ISO = re.compile(r"(1[7-9]|2[01])\d\d-\d\d-\d\d([T ]\d\d:\d\d(:[\d.]+)?(Z|[-+]\d\d:\d\d)?)?")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
_CLOCK = re.compile(
    r"(?:,?\s+|t)(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?"
    r"\s*(?P<half>[ap]m)?\s*(?P<zone>z|utc|gmt|(?:utc|gmt)?[-+]\d\d(?::?\d\d)?)?( ?\(?[a-z/]{3,9}\)?)?$"
)
_OTHER_CLOCK = re.compile(
    r"^(\d+[-/.]\d+[-/.]\d+[ t_]+|(?:1[89]|20)\d{6}[ t_:]?)(\d\d?)[.h:]?(\d\d)?[.:]?(\d\d)?(?= ?z?$)"
)
_INTERVAL_END = re.compile(r"(?<=\d{2})( [-–] | to |/(?=\d{4}-))\d.{4,}$")
_QUARTER = re.compile(r"(\d{4})[-:/. ]?q([1-4])|q([1-4])[-:/. ]?(\d{4})|([1-4])q[- ]?(\d{4})")
_WEEK = re.compile(r"(\d{4})-?([wd])(\d{1,3})")  # or the day of the year
_SEPARATOR = re.compile(r"[-/.,\s年月日년월일]+")
_ERAS = {
    "令和": 2018,
    "r": 2018,
    "平成": 1988,
    "h": 1988,
    "昭和": 1925,
    "s": 1925,
    "民國": 1911,
    "民国": 1911,
    "": 1911,
}
_ERA = re.compile(r"(令和|平成|昭和|民[國国]|[rhs](?=.*[./].*[./])|(?=1\d\d/\d\d/\d\d$)) ?(\d{1,3}|元)(?=[./年])")
_BUDDHIST_YEARS, _BUDDHIST_LEAD = range(2443, 2643), 543
_YEARS = range(1700, 2200)
_LAST_SHORT_YEAR = 68  # two-digit years run from 1969 to 2068, as in POSIX
_EXCEL_DAYS, _SHORTEST_DAY = (20_000, 80_000), 23 * 3600  # from 1954 to 2119, and in seconds
_ZONES = "Europe/Berlin", "Europe/London", "Europe/Helsinki", "America/New_York", "Australia/Sydney"

Day = tuple[int, int, int]


def _month(word: str) -> int | None:
    found = {n for n, names in enumerate(MONTH_NAMES, 1) for name in names.split() if name.startswith(word)}
    return found.pop() if len(word) >= 3 and len(found) == 1 else None


def _year(digits: str) -> int:
    if int(digits) in _BUDDHIST_YEARS:
        return int(digits) - _BUDDHIST_LEAD
    return int(digits) if len(digits) != 2 else int(digits) + (2000 if int(digits) <= _LAST_SHORT_YEAR else 1900)


@lru_cache(4096)  # the times of one day share it
def _candidates(text: str) -> dict[str, Day]:
    """What the text could mean, by "day first", "month first" or "plain". A month or quarter is its first day."""
    if match := _ERA.match(text):
        text = f"{_ERAS[match[1]] + int(match[2].replace('元', '1'))}{text[match.end() :]}"
    if match := _QUARTER.fullmatch(text):
        year, quarter = sorted(map(int, filter(None, match.groups())), reverse=True)
        return {"plain": (year, 3 * quarter - 2, 1)}
    if (
        (match := _WEEK.fullmatch(text))
        and int(match[1]) in _YEARS
        and 1 <= int(match[3]) <= (53 if match[2] == "w" else 366)
    ):
        start = date.fromisocalendar(int(match[1]), 1, 1) if match[2] == "w" else date(int(match[1]), 1, 1)
        return {"plain": (start + timedelta((int(match[3]) - 1) * (7 if match[2] == "w" else 1))).timetuple()[:3]}
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b|\bde\b|г\.?$", "", re.sub(r"^(\d{4})[- ]?m(?=\d)", r"\1-", text))
    parts = [part for part in _SEPARATOR.split(re.sub(r"(?<=\d)(?=[a-z])|(?<=[a-z])(?=\d)", " ", text)) if part]
    numbers = [part for part in parts if part.isascii() and part.isdigit()]
    if len(parts) == len(numbers) + 1 and (month := _month(next(part for part in parts if part not in numbers))):
        if len(numbers) == 1 and len(numbers[0]) in (2, 4):
            return {"plain": (_year(numbers[0]), month, 1)}
        if len(numbers) == 2:
            year_text, day = numbers if len(numbers[0]) == 4 else numbers[::-1]
            return {"plain": (_year(year_text), month, int(day))}
    if len(parts) != len(numbers) or not text[:1].isdigit():
        return {}
    lengths = [len(number) for number in numbers]
    if lengths in ([8], [6], [4]):
        return {"plain": (int(text[:4]), int(numbers[0][4:6] or 1), int(numbers[0][6:] or 1))}
    if len(numbers) == 2 and 4 in lengths and min(lengths) <= 2 and not re.search("[.,]", text):
        year, month = sorted(map(int, numbers), reverse=True)
        return {"plain": (year, month, 1)}
    if len(numbers) == 3 and lengths[0] == 4 and max(lengths[1:]) <= 2:
        return {"plain": (_year(numbers[0]), int(numbers[1]), int(numbers[2]))}
    if len(numbers) == 3 and lengths[2] in (2, 4) and max(lengths[:2]) <= 2:
        first, second, year = int(numbers[0]), int(numbers[1]), _year(numbers[2])
        return {"day first": (year, second, first), "month first": (year, first, second)}
    return {}


@lru_cache(4096)
def _readings(cell: Any) -> tuple[dict[str, datetime], int | None]:
    """The cell's valid meanings in local time, and its offset from UTC in minutes. An interval counts by its start."""
    if _ISO.fullmatch(text := cell.isoformat() if isinstance(cell, date) else as_text(cell)):
        with suppress(ValueError):
            shift = (stamp := datetime.fromisoformat(text)).utcoffset()
            return {"plain": stamp.replace(tzinfo=None)}, None if shift is None else shift // timedelta(minutes=1)
    text = text.lower()
    if len(text) > 80 or not re.search(r"\d\d|\d.*\d", text):
        return {}, None
    text, clock, offset = _WEEKDAY.sub("", re.sub(r"(?<=\d)z/", "z - ", text)), timedelta(), None
    text = _INTERVAL_END.sub("", text.replace("z - ", " - ")) + "z" * ("z - " in text) if len(text) > 16 else text
    text = _OTHER_CLOCK.sub(lambda m: f"{m[1].strip(' t_:')} {m[2]}:{m[3] or '00'}:{m[4] or '00'}", text)
    if match := _CLOCK.search(text):
        hour = int(match["hour"]) % 12 + 12 * (match["half"] == "pm") if match["half"] else int(match["hour"])
        if hour > 24 or int(match["minute"]) > 59 or int(match["second"] or 0) > 59:
            return {}, None
        clock = timedelta(
            0, float(f"{match['second'] or 0}.{match['fraction'] or 0}"), 0, 0, int(match["minute"]), hour
        )
        if match["zone"]:
            digits = re.sub(r"\D", "", match["zone"]).ljust(4, "0")
            offset = (60 * int(digits[:2]) + int(digits[2:])) * (-1 if "-" in match["zone"] else 1)
        text = text[: match.start()]
    return {
        order: datetime(year, month, day) + clock
        for order, (year, month, day) in (_candidates(text) if len(text) < 40 else {}).items()
        if year in _YEARS and 1 <= month <= 12 and 1 <= day <= calendar.monthrange(year, month)[1]
    }, offset


def is_date(cell: Any) -> bool:
    return bool(_readings(cell)[0])


def rough_days(cells: list[Any]) -> np.ndarray:
    """Of those that are dates, as days. Day or month first is settled by the smaller steps."""
    readings = [found for cell in cells if (found := _readings(cell)[0])]
    both = (
        [reading.get(order) or next(iter(reading.values())) for reading in readings]
        for order in ("day first", "month first")
    )
    days = (np.array([(stamp - datetime(1970, 1, 1)) / timedelta(1) for stamp in reading]) for reading in both)
    return min(days, key=lambda values: np.abs(np.diff(values)).sum())


def as_clock(cell: Any) -> float | None:
    """A time of day alone, in minutes."""
    text = re.sub(r" ?[-–] ?\d\d?[:.]\d\d.*", "", as_text(cell))
    text = re.sub(r"(?i)^(\d\d)(\d\d) ?(z|utc)$", r"\1:\2", text)
    found = not is_number(text) and re.match(r"\d\d?[:.h]", text) and _readings(f"2000-01-01 {text}")[0]
    return (found["plain"] - datetime(2000, 1, 1)) / timedelta(minutes=1) if found and "plain" in found else None


def with_format(cell: Any, form: Any) -> str | None:
    try:
        return cell.isoformat() if hasattr(cell, "isoformat") else datetime.strptime(as_text(cell), form).isoformat()
    except ValueError:
        return None


def year_dot_period(cells: list[Any]) -> Callable[[Any], str] | None:
    """2020.1 may be October, January or the first quarter. Only a reading with no jump in it counts."""
    parts = [re.fullmatch(r"(1[6-9]\d\d|2[01]\d\d)\.(\d\d?)", as_text(cell)) for cell in cells]
    for fill, step in (("0", 1), ("", 1), ("", 3)) if all(parts) and len(cells) > 1 else ():

        def stamp(cell: Any, fill: str = fill, step: int = step) -> str:
            year, _, digits = as_text(cell).partition(".")
            return f"{year}-{step * (int((digits + fill)[:2]) - 1) + 1}" if digits.isdecimal() else cell

        months = np.diff(rough_days(stamps := list(map(stamp, cells)))) / 30.4
        if all(map(is_date, stamps)) and set(months.round()) in ({step}, {-step}):
            return stamp
    return None


def are_day_numbers(values: np.ndarray) -> bool:
    """Whether they lie in the range of a spreadsheet's."""
    return bool(values.min() > _EXCEL_DAYS[0] and values.max() < _EXCEL_DAYS[1])


def _follows_a_calendar(days: np.ndarray) -> bool:
    """As no mere count does: it skips just the weekends, or takes steps of weeks or months."""
    steps = np.abs(np.diff(days))
    return len(steps) > 8 and bool(
        (steps.min() == 1 < steps.max() and (days % 7 > 1).all())
        or (steps == 7).all()
        or (abs(steps % 30.4 - 15.2) > 12.5).all() & (steps.min() > 27)
    )


def counted_dates(name: str, cells: list[Any], is_first: bool) -> Callable[[list[Any]], list[Any]] | None:
    """How to read numbers that are Unix times, Excel's days or periods. Without a name, only whole minutes in order."""
    is_named = bool(re.search("dat|time|period", name, re.IGNORECASE)) and name.lower() != "data" and is_time_name(name)
    values = pd.to_numeric(pd.Series(cells), errors="coerce").to_numpy(float)
    if not np.isfinite(values).all() or not (is_named or (is_first and not name)):
        return None
    if is_named and (stamp := year_dot_period(cells)):
        return lambda values: list(map(stamp, values))
    steps = np.diff(values)[np.diff(values) != 0]
    step, origin = np.median(np.abs(steps)) if len(steps) else 0, "unix"
    # Near 1970 the values are small in any unit, but the steps are not.
    power = int(np.clip(max(np.log10(np.abs(values).max() + 1) - 8, np.log10(max(step, 1) / _SHORTEST_DAY)) // 3, 0, 3))
    unit, seconds = ("s", "ms", "us", "ns")[power], values / 1000**power
    is_plain = (
        seconds.min() > 6e8 and seconds.max() < 4e9 and not (seconds.round() % 60).any() and len(set(steps > 0)) == 1
    )
    if are_day_numbers(values) and ("dat" in name.lower() or _follows_a_calendar(values)):
        unit, origin = "D", "1899-12-30"
    elif not (is_plain or (is_named and (values.min() > 1e8 or (step >= _SHORTEST_DAY and not (values % 1).any())))):
        return None

    def read(labels: list[Any]) -> list[Any]:
        times = pd.to_datetime(
            pd.to_numeric(pd.Series(labels), errors="coerce"), errors="coerce", unit=unit, origin=origin
        )
        return [
            cell if pd.isna(at) else at.isoformat()
            for cell, at in zip(labels, times.dt.round("s" if unit == "D" else "us"), strict=True)
        ]

    return read


def months_spanned(cell: Any) -> int:
    """12 for a year, 3 for a quarter, and 1 for anything shorter."""
    text = as_text(cell).lower()
    return 12 if re.fullmatch(r"\d{4}年?", text) else 3 if _QUARTER.fullmatch(text) else 1


def looks_like_date(cell: Any, is_named: bool) -> bool:
    """Whether it has the parts of one, readable or not."""
    text = _CLOCK.sub("", " " + as_text(cell).lower())
    groups = re.findall(r"\d+", text)
    has_year = any(len(group) == 4 and int(group) in _YEARS for group in groups) and not text.strip().isalnum()
    return len(text) < 40 and (
        len(groups) >= 3 - is_named or has_year or (is_named and any(len(g) > 3 for g in groups))
    )


def _is_regular(days: list[datetime]) -> bool:
    """Evenly spaced in months, or in days but for weekends and holidays."""
    ordered = sorted(set(days))
    pairs = list(pairwise(ordered))
    months = {12 * (b.year - a.year) + b.month - a.month if a.day == b.day else 0 for a, b in pairs}
    steps = {(b - a).days for a, b in pairs}
    return (len(months) == 1 and 0 not in months) or len(steps) == 1 or max(steps, default=0) <= 5


def _settle_order(readings: list[dict[str, datetime]], cells: Sequence[Any], places: Sequence[str]) -> str:
    proofs = {next(iter(found)): at for at, found in reversed(list(enumerate(readings))) if len(found) == 1}
    proofs.pop("plain", None)
    if len(proofs) == 2:
        shown = " but ".join(f"{cells[at]} ({places[at]}) is {order}" for order, at in proofs.items())
        raise InputError(f"The dates mix two orders: {shown}.")
    doubtful = [at for at, found in enumerate(readings) if len(set(found.values())) == 2]
    if proofs or not doubtful:
        return next(iter(proofs), "day first")
    regular = [
        order
        for order in ("day first", "month first")
        if _is_regular([found.get(order) or found["plain"] for found in readings if found])
    ]
    if len(regular) == 1:
        return regular[0]
    raise InputError(
        f"The date {cells[doubtful[0]]} ({places[doubtful[0]]}) could be day first or month first, and the other dates "
        "do not settle it. Say which: dayfirst=True or False (--dayfirst, --no-dayfirst)."
    )


def parse_dates(
    cells: Sequence[Any], places: Sequence[str], dayfirst: bool | None = None, as_written: bool = False
) -> pd.DatetimeIndex:
    """A column of dates; `places` name its cells in errors.

    Times with offsets become UTC. Midnights stay the calendar dates that they were written as, since
    a daily file would otherwise slip by a day.
    """
    known = {cell: _readings(cell) for cell in set(cells)}
    readings, offsets = [known[cell][0] for cell in cells], [known[cell][1] for cell in cells]
    order = _settle_order(readings, cells, places) if dayfirst is None else "day first" if dayfirst else "month first"
    stamps = [found.get("plain") or found.get(order) for found in readings]
    if None in stamps:
        at = stamps.index(None)
        fault = f"is not a date when read {order}" if readings[at] else "is not a date"
        raise InputError(f"{as_text(cells[at])!r} ({places[at]}) {fault}.")
    index = pd.DatetimeIndex(stamps)
    if as_written or all(offset is None for offset in offsets) or (index == index.normalize()).all():
        return index
    if None in offsets:
        at = offsets.index(None)
        raise InputError(f"{cells[at]} ({places[at]}) has no time zone, but other dates have one.")
    return (index - pd.to_timedelta(offsets, "min")).tz_localize("UTC")


def in_zone(times: pd.Index, keys: pd.Index, zone: str | None) -> pd.Index:
    """Local times, of which the repeated hour's first pass is summer time. `keys` are the lines' times or pairs."""
    if not isinstance(times, pd.DatetimeIndex) or times.tz is not None:
        return times
    if zone is not None:
        is_summer = ~keys.duplicated("first" if times[0] <= times[-1] else "last")
        return times.tz_localize(zone, ambiguous=is_summer, nonexistent="NaT")
    repeated = times[keys.duplicated()]
    for guess in _ZONES if len(repeated) else ():
        if repeated.tz_localize(guess, ambiguous="NaT", nonexistent="shift_forward").isna().all():
            raise InputError(
                f"The time {repeated[0]} comes twice, as at the change of clocks in autumn. Name the zone of the "
                f"file's clock, such as timezone={guess!r} (--timezone {guess})."
            )
    return times


def holds_dates(labels: pd.Index) -> bool:
    if isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex):
        return True
    first = labels[:20]  # as objects: Python's, cftime's or text
    return 2 * sum(is_date(each) if isinstance(each, str) else hasattr(each, "year") for each in first) > len(first)


def time_dimension(array: Any) -> Any:
    """Of a DataArray: the one named time, or else the one whose coordinate is most clearly time. None if none is."""

    def evidence(dim: Any) -> tuple[bool, ...]:
        along = [coordinate for coordinate in array.coords.values() if coordinate.dims == (dim,)]
        index = array.indexes.get(dim, pd.Index([]))
        return (
            dim == "time",
            holds_dates(index),
            any(
                coordinate.attrs.get("axis") == "T" or coordinate.attrs.get("standard_name") == "time"
                for coordinate in along
            ),
            index.dtype.kind == "m" or bool(re.search(r"(?i)(^|_)(time|date)s?($|_)", str(dim))),
            any(
                coordinate.dtype.kind == "M" and (coordinate.values[1:] > coordinate.values[:-1]).all()
                for coordinate in along
            ),
        )

    best = max(array.dims, key=evidence)
    return best if any(evidence(best)) else None
