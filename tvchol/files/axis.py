"""A table's time axis, by its values: of the columns that can be read as times, those that best order the lines."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from tvchol.errors import InputError, listing
from tvchol.files.cells import as_text, filled, is_number
from tvchol.files.dates import as_clock, counted_dates, is_date, rough_days, with_format
from tvchol.files.options import Options
from tvchol.files.text import Grid
from tvchol.files.words import TIME_PARTS, is_time_name, time_part

_SAMPLE, _MOST_COLUMNS, _DAY = 120, 10, 1440  # lines in a run, and as many spread out; columns of parts; minutes
# Parts that may stand side by side, with the longest usual step in days.
_ORDERS = {"year month day": 7, "day month year": 7, "month day year": 7, "year quarter": 92, "year month": 31}
_ORDERS |= {"month year": 31, "year doy": 7}
Rows = list[list[Any]]


class Axis(NamedTuple):
    places: tuple[int, ...]
    read: Callable[[Rows], list[Any]]  # a stamp for each line, which `is_date` accepts if the line has a time


def _cells(rows: Rows, at: int) -> list[Any]:
    return [row[at] if at < len(row) else "" for row in rows]


def _digits(cell: Any) -> str:
    return as_text(cell).removesuffix(".0")


def _of_parts(places: dict[str, int]) -> Axis:
    def stamp(*cells: Any) -> str:
        parts = dict(zip(places, map(_digits, cells), strict=True))
        if "day" in parts and re.fullmatch(r"\d\d", year := parts["year"]):
            parts["year"] = ("20" if year < "69" else "19") + year
        texts = ({"quarter": "Q", "doy": "D"}.get(part, "") + parts[part] for part in TIME_PARTS if part in parts)
        return "-".join(texts).upper().replace("QQ", "Q")

    return Axis(tuple(places.values()), lambda rows: list(map(stamp, *(_cells(rows, at) for at in places.values()))))


def _order(stamps: list[Any], longest: float = np.inf) -> float:
    """The share of the steps that go one way, and no further than that. In long format some stand still."""
    steps = (steps := np.diff(rough_days(stamps)))[steps != 0]
    return float(max(np.mean((signed > 0) & (signed <= longest)) for signed in (steps, -steps))) if len(steps) else 0.0


def _single(rows: Rows, at: int, name: str, options: Options) -> Iterator[Axis]:
    """Numbers could as well be values, so they need a name, or order. Longer ones are seldom all dates by chance."""
    cells, form, name = _cells(rows, at), options.date_format, name if options.date_column is None else "date"
    dates, numbers = list(filter(is_date, cells)), list(filter(is_number, cells))
    if form and any(with_format(cell, form) for cell in cells):
        yield Axis((at,), lambda lines: [with_format(cell, form) or cell for cell in _cells(lines, at)])
    elif dates and len(dates) >= 0.9 * len(numbers) and not form:
        is_long = len(as_text(dates[0])) > 4
        is_sure = len(set(dates)) > 2 and _order(dates[:_SAMPLE], np.inf if is_long else 366) > 0.8
        is_first = at == 0 and (is_long or _order(dates) == 1)
        if 2 * len(numbers) < len(dates) or is_time_name(name) or is_sure or is_first:
            yield Axis((at,), partial(_cells, at=at))
    elif numbers and not form and (read := counted_dates(name, numbers[:_SAMPLE], at == 0)):
        yield Axis((at,), lambda lines: read(_cells(lines, at)))


def _in_parts(rows: Rows, names: list[str]) -> Iterator[Axis]:
    """Told by their names, wherever they stand; or else side by side, by how they count."""
    named = {time_part(name): at for at, name in list(enumerate(names[:_MOST_COLUMNS]))[::-1]}
    for parts in map(str.split, sorted(_ORDERS, key=lambda order: ("day" not in order, "doy" not in order))):
        if set(parts) <= set(named):
            yield _of_parts({part: named[part] for part in parts})
    years = [at for at in range(_MOST_COLUMNS) if re.fullmatch(r"[12]\d{3}", _digits(_cells(rows, at)[-1]))]
    for at, (order, longest) in ((at, positions) for at in years for positions in _ORDERS.items() if len(rows) > 4):
        first = at - order.split().index("year")
        stamps = (axis := _of_parts({part: first + k for k, part in enumerate(order.split())})).read(rows)
        is_steady = _order(stamps[:_SAMPLE], longest) > 0.8 or ("day" in order and len(set(stamps[:_SAMPLE])) == 1)
        if first >= 0 and is_steady and sum(map(is_date, stamps)) > 0.95 * len(stamps):
            yield axis


def _minutes(cells: list[Any], name: str, span: int, is_sure: bool) -> Callable[[Any], Any] | None:
    """How a column counts the minutes within a day or an hour: by its name, or as its values fill that span."""
    if 2 * sum(as_clock(cell) is not None for cell in cells) > len(cells):
        return as_clock
    values = np.unique([int(text) for text in map(_digits, cells) if re.fullmatch(r"[0-9]{1,4}", text)])
    if 2 * sum(_digits(cell).isdecimal() for cell in cells) <= len(cells) or re.search("(?i)(id|code)$", name):
        return None
    slots = min((48, 96, 288), key=lambda count: abs(count - values.max(initial=0)))
    is_slot = values.max(initial=0) > 25 and re.search("(?i)period|interval|slot", name)

    def count(cell: Any) -> float:
        if is_slot:
            return (int(cell) - 1) * _DAY / slots
        return int(cell) // 100 * 60 + int(cell) % 100 if values[-1] >= 100 else int(cell) * (60 if span > 60 else 1)

    minutes = np.array(list(map(count, values)))
    step = np.diff(minutes).min() if len(minutes) > 1 else 0
    is_named = is_sure or is_slot or re.fullmatch(f"(?i)time|{TIME_PARTS['hour' if span > 60 else 'minute']}", name)
    is_within = len(values) and minutes[-1] <= span + 60 * bool(is_slot)
    return count if is_within and (is_named or step * len(values) > 0.9 * span) else None


def _with_clock(axis: Axis, rows: Rows, names: list[str]) -> Axis:
    """With the columns after it that hold the time of day. Bare numbers count only where they tell lines apart."""
    rows = [row for row, time in zip(rows, axis.read(rows), strict=True) if is_date(time)] or rows
    stamps, counts = axis.read(rows), dict[int, Callable[[Any], Any]]()
    for span in (_DAY, 60) if not (rough_days(stamps) % 1).any() else ():
        after = max([*axis.places, *counts]) + 1
        at = next((k for k, name in enumerate(names) if time_part(name) == "hour" and not counts), after)
        name, cells = names[at], _cells(rows, at)
        lines = list(zip(stamps, *(_cells(rows, place) for place in counts), strict=True))
        is_finer = len({*zip(lines, cells, strict=True)}) > len(set(lines)) < 0.9 * len(lines)
        is_part = (len(axis.places) > 1 and time_part(name)) or ":" in as_text(cells[-1])
        if not ((is_part and at == after) or is_finer) or not (
            count := _minutes(cells, name, span, len(set(lines)) == 1)
        ):
            break
        counts[at] = count
        if max(len(_digits(cell)) for cell in cells) > 2:
            break

    def stamp(day: Any, row: list[Any]) -> Any:
        try:
            seconds = round(60 * sum(count(_digits(row[at])) for at, count in counts.items()))
        except (ValueError, IndexError, TypeError):
            return f"{day} ?"
        return f"{as_text(day).removesuffix(' 00:00:00')} {seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}"

    return Axis((*axis.places, *counts), lambda lines: list(map(stamp, axis.read(lines), lines))) if counts else axis


def _worth(stamps: list[Any]) -> float:
    """How many times it tells apart. A column such as that of updates may have more, but at odd steps."""
    if 2 * len(days := rough_days(stamps)) < len(stamps) and len(days) < 10:
        return 0.0
    steps = np.diff(np.unique(days[:_SAMPLE]))
    evenness = np.mean(np.abs(steps / np.median(steps) - 1) < 0.12) if len(steps) > 9 else 1.0
    return len(np.unique(days)) * (1 + _order(stamps)) * (0.1 + evenness)


def _rewritten(grid: Grid, axis: Axis, names: list[str], options: Options) -> Grid:
    """With whole stamps in its first column, and the others blank. A part that is asked for is copied to the end."""
    stamps, (first, *others), rows, width = axis.read(grid.rows), sorted(axis.places), list(grid.rows), len(names)
    is_dated, form = [False, *map(is_date, stamps), False], options.date_format
    top, wanted = is_dated.index(True) - 1, [at for at in axis.places if others and options.asks_for(names[at])]
    for at, (stamp, cell) in enumerate(zip(stamps, _cells(rows, first), strict=True)):
        is_line = is_dated[at + 1] or (any(is_dated[at : at + 3]) and as_text(cell)[:2].strip(" -/.").isdecimal())
        if form and is_dated[at + 1] and not with_format(cell, form) and any(map(is_number, rows[at])):
            raise InputError(f"{as_text(cell)!r} (line {grid.lines[at]}) is not a date of the format {form}.")
        is_short = 0 < at == top - 1 and len(rows[at]) < len(grid.rows[at - 1]) == len(grid.rows[top])
        if others and grid.delimiter == " " and is_short:
            rows[at] = []  # units, which spaces do not put under their columns
        elif is_line or (others and len(filled(rows[at])) > 1 and (at < top or rows[at] in grid.rows[:top])):
            row = [*rows[at], *[""] * (width - len(rows[at]))] if wanted else rows[at]
            rows[at] = ["" if k in others else stamp if is_line and k == first else cell for k, cell in enumerate(row)]
            rows[at] += [row[k] for k in wanted]
    if others:
        options.notes.append(f"joined {listing(names[at] or f'column {at + 1}' for at in axis.places)} into dates")
    return grid._replace(rows=rows, dated=first)


def _header_signs(row: list[str]) -> tuple[int, ...]:
    return (
        sum(bool(is_time_name(cell) or time_part(cell)) for cell in row),
        not any(map(is_number, row)),
        len(filled(row)),
    )


def with_time_axis(grid: Grid, options: Options) -> Grid:
    """The grid as it is, if it has none."""
    stated, width = options.date_column, max(map(len, grid.rows), default=0)
    top = [[as_text(cell) for cell in row[:80]] for row in grid.rows[:_SAMPLE] if len(filled(row)) >= min(width, 2)]
    top = [row for row in top if not all(map(is_number, filled(row)))]
    header = max(top, key=lambda row: (stated in row, *_header_signs(row)), default=[])
    names = [*header, *[""] * (width + 2 - len(header))] if not any(map(is_date, header[:1])) else [""] * (width + 2)
    if stated is not None and stated not in names and not (str(stated).isdecimal() and int(stated) < width):
        raise InputError(f"It has no column {stated} (date_column=, --date-column). Give a name, or a position from 0.")
    places = range(width) if stated is None else [names.index(stated) if stated in names else int(stated)]
    every = [row for row in grid.rows if len(filled(row[:80])) > 1 and any(map(is_number, row[:80]))]
    every = every or list(filter(filled, grid.rows))
    rows = every[:_SAMPLE] + every[_SAMPLE :: len(every) // _SAMPLE + 1]
    found = [axis for at in places if rows for axis in _single(rows, at, names[at], options)]
    if rows and not options.date_format:
        found += [in_parts for in_parts in _in_parts(rows, names) if set(places) & set(in_parts.places)]
    found = [axis for axis in (_with_clock(candidate, rows, names) for candidate in found) if _worth(axis.read(rows))]
    found = [candidate for candidate in found if not any(set(candidate.places) < set(other.places) for other in found)]
    found = [
        candidate
        for candidate in found
        if stated is not None or not options.kept & {names[at] for at in candidate.places} - {""}
    ]
    if not found and (stated is not None or options.date_format):
        where = "No column holds dates" if stated is None else f"Column {stated} holds no dates"
        how = f"the format {options.date_format}" if options.date_format else "any known format"
        raise InputError(f"{where} of {how}. Set date_format= (--date-format), such as %d.%m.%Y.")
    worths = [_worth(candidate.read(rows)) for candidate in found]
    best = [candidate for candidate, worth in zip(found, worths, strict=True) if worth > 0.75 * max(worths)]
    return _rewritten(grid, best[0], names, options) if best else grid
