"""From a block of cells to a frame: names, dates and numbers, in wide or long format."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tvchol.base.labels import series_positions
from tvchol.errors import InputError, listing, warn
from tvchol.files.blocks import TextBlock
from tvchol.files.cells import as_text, filled, is_missing, is_number
from tvchol.files.dates import are_day_numbers, in_zone, looks_like_date, months_spanned, parse_dates, rough_days
from tvchol.files.headers import header_names
from tvchol.files.long import long_frame, series_key
from tvchol.files.marks import mark_notes, unmarked
from tvchol.files.options import Options
from tvchol.files.values import Column, numbers, unique_times
from tvchol.files.words import is_time_name, time_part

_LEAST_COUNTED = 10  # lines


def _counted(name: str, cells: list[Any]) -> pd.Index | None:
    """A first column that numbers the lines, or gives their times in its own units."""
    values = pd.to_numeric(pd.Index(cells, object), errors="coerce")
    is_whole, is_clock = (values % 1 == 0).all(), bool(re.search("(?i)dat[eu]|time|period|year", name))
    is_ordered = values.is_monotonic_increasing or values.is_monotonic_decreasing
    is_axis = (not name or is_time_name(name)) and sum([is_ordered, is_whole, is_clock]) > 1 and not values.hasnans
    return (values.astype(int) if is_whole else values) if is_axis else None


def _is_no_series(column: Column, times: pd.Index) -> bool:
    """A counter, a part or another form of the time, a place, or a code that stands before the time."""
    cells = column.cells[:: (every := len(times) // 2000 + 1)]
    values = pd.to_numeric(pd.Index(cells, object), errors="coerce").to_numpy(float)
    if not np.isfinite(values).all() or len(values) < 3:
        return False
    is_constant, is_whole, steps = not np.ptp(values), not (values % 1).any(), np.diff(values)
    is_place = re.match(r"(?i)(lat|lon|elev|alti?)(g?itude|tude|ation)?\b", column.name)
    if is_constant and ((column.is_early and is_whole) or (is_place and (column.is_early or len(is_place[0]) > 4))):
        return True
    is_sure = len(values) >= _LEAST_COUNTED and not is_constant
    if (
        is_sure
        and is_whole
        and abs(steps[0]) == every
        and np.mean(steps == steps[0]) > (0.9 if times.is_unique else 0.999)
    ):
        return True
    if not isinstance(sampled := times[::every], pd.DatetimeIndex):
        return False
    if values.min() > 1e7 and len(days := rough_days(cells)) == len(cells):
        return bool(np.ptp(days - sampled.as_unit("s").asi8 / 86_400) < 4)
    parts = [
        sampled.year,
        sampled.quarter,
        sampled.month,
        sampled.day,
        sampled.day_of_year,
        sampled.hour,
        sampled.minute,
        sampled.isocalendar().week,
    ]
    parts += [
        sampled.day_of_week,
        sampled.day_of_week + 1,
        (sampled.day_of_week + 1) % 7,
        (sampled - pd.Timedelta("1s")).day_of_year,
    ]
    parts += [sampled.as_unit("s").asi8, sampled.as_unit("ms").asi8]
    is_year = (np.abs(values - sampled.year.to_numpy() - sampled.day_of_year.to_numpy() / 366) < 0.1).all()
    is_part = is_year or any(np.array_equal(values, np.asarray(part, float)) for part in parts)
    return bool(is_part and (is_sure or is_time_name(column.name) or time_part(column.name)))


def _times(block: TextBlock, options: Options, as_written: bool = False) -> pd.DatetimeIndex:
    cells = [line.cells[block.time_column or 0] for line in block.body]
    return parse_dates(cells, [f"line {line.number}" for line in block.body], options.dayfirst, as_written)


def _without_repeats(block: TextBlock, options: Options) -> TextBlock:
    """Identical lines count once. On a local clock they may be the two hours of an autumn night."""
    if block.time_column is None or (options.timezone and ":" in as_text(block.body[0].cells[block.time_column])):
        return block
    first = dict[tuple, Any]()
    body = [line for line in block.body if first.setdefault(tuple(line.cells), line) is line]
    options.notes.extend(
        [f"counted {len(block.body) - len(body)} identical lines once"] * (len(body) < len(block.body))
    )
    return block._replace(body=body)


def _named_columns(block: TextBlock, options: Options) -> tuple[list[Column], pd.Index | None]:
    """The columns of values and the dates, if there are any."""
    cells = [list(column) for column in zip(*(line.cells for line in block.body), strict=True)]
    top = [[as_text(cell) for cell in line.cells] for line in block.header]
    times: pd.Index | None = None
    places = [
        at for at, cell in enumerate(cells) if at != block.time_column and filled([*cell, *(row[at] for row in top)])
    ]
    if block.time_column is not None:
        times = _times(block, options)
    if top and len(places) > 1 and (top[-1][places[0]] == "" or times is None):
        counted = _counted(top[-1][places[0]], cells[places[0]])
        if times is None and counted is not None and not top[-1][places[0]] and are_day_numbers(counted.to_numpy()):
            warn("The first column may hold a spreadsheet's day numbers. If so, pass date_column=0 (--date-column 0).")
        times, places = (times, places) if counted is None else (counted if times is None else times, places[1:])
    labels = [] if block.time_column is None else [row[block.time_column] for row in top]
    names = (
        header_names([[row[at] for at in places] for row in top], options, labels)
        if top
        else list(map(str, range(len(places))))
    )
    for name, at in zip(names, places, strict=True):
        if name == "" and any(map(is_number, cells[at])):
            line = next(line for line in block.body if is_number(line.cells[at]))
            raise InputError(
                f"Column {at + 1} has no name, but line {line.number} has {line.cells[at]!r} in it. "
                "Name the column, or look for a stray delimiter."
            )
    marks: dict[str, list[str]] = {}
    columns = [
        Column(name or f"column {at + 1}", unmarked(name, cells[at], marks), at < (block.time_column or 0))
        for name, at in zip(names, places, strict=True)
        if name or (name == "" and not all(map(is_missing, cells[at])))
    ]
    options.notes.extend(mark_notes(marks))
    return columns, times


def _without_text(columns: list[Column], options: Options) -> list[Column]:
    """A column with words and no number is skipped. One with both has a fault, which is reported later."""
    text = [
        column for column in columns if not any(map(is_number, column.cells)) and not all(map(is_missing, column.cells))
    ]
    if text and len(text) == len(columns):
        raise InputError(f"Its columns ({listing(column.name for column in text)}) hold text, and none holds numbers.")
    if text:
        options.notes.append(f"skipped the text in {listing((column.name for column in text), 4)}")
    return [column for column in columns if column not in text]


def _finest_periods(block: TextBlock, notes: list[str]) -> TextBlock:
    """Where years, quarters and months share a column."""
    if block.time_column is None:
        return block
    spans = [months_spanned(line.cells[block.time_column]) for line in block.body]
    finest = min(spans)
    if len(set(spans)) == 1 or spans.count(finest) < 3:
        return block
    notes.append(f"skipped {len(spans) - spans.count(finest)} lines of longer periods, such as years")
    return block._replace(body=[line for line, span in zip(block.body, spans, strict=True) if span == finest])


def _check_no_dates(columns: list[Column]) -> None:
    for column in columns:
        sample = column.cells[:: len(column.cells) // 50 + 1]
        alike = [cell for cell in sample if not is_number(cell) and looks_like_date(cell, is_time_name(column.name))]
        if 2 * len(alike) > len(sample) and len(set(alike)) > 1:
            raise InputError(
                f"Column {column.name} looks like dates, such as {as_text(alike[0])!r}, but they cannot be read. Say "
                "where and how they stand: date_column= and date_format= (--date-column, --date-format)."
            )


def _has_other_dates(column: Column, times: pd.Index) -> bool:
    """Unlike an interval's end, the same time in another zone, or one date for the whole file."""
    if not (column.holds_dates and isinstance(times, pd.DatetimeIndex)):
        return False
    days, axis_days = rough_days(column.cells[:200]), times[:200].as_unit("s").asi8 / 86_400
    return len(set(days)) > 1 and (
        len(days) != len(axis_days) or (np.ptp(days - axis_days) > 0.1 and any(days != axis_days // 1))
    )


def _without_copies(columns: list[Column], notes: list[str]) -> list[Column]:
    first: dict[str, Column] = {}
    copies = [each for each in columns if first.setdefault(each.name, each) is not each]
    copies = [each for each in copies if each.cells == first[each.name].cells]
    if copies:
        notes.append(f"skipped a second copy of {listing((each.name for each in copies), 4)}")
    return [each for each in columns if each not in copies]


def block_frame(block: TextBlock, delimiter: str | None, options: Options) -> pd.DataFrame:
    block = _without_repeats(_finest_periods(block, options.notes), options)
    every, times = _named_columns(block, options)
    if times is None:
        _check_no_dates(every)
    elif options.narrowed or options.timezone:  # a vendor may keep blank lines for the hour that spring skips
        is_blank = [not any(is_number(column.cells[at]) for column in every) for at in range(len(times))]
        is_real = in_zone(times, times, options.timezone).notna() | ~np.array(is_blank) if options.timezone else True
        kept = np.flatnonzero(is_real & (options.wanted(times) if options.narrowed else True))
        block, times = block._replace(body=[block.body[at] for at in kept]), times[kept]
        every = [replace(column, cells=[column.cells[at] for at in kept]) for column in every]
    every, clocks = _without_copies(every, options.notes), [] if times is None else [times]
    if getattr(times, "tz", None):
        clocks.append(_times(block, options, as_written=True))
    others = [
        each
        for each in every
        if not options.asks_for(each.name) and any(_is_no_series(each, clock) for clock in clocks)
    ]
    if others and any(candidate not in others and not candidate.is_text for candidate in every):
        options.notes.append(
            f"left out {listing(column.name for column in others)}, as codes, counters or parts of the time (--columns)"
        )
        every = [candidate for candidate in every if candidate not in others]
    if times is not None and (key := series_key(every, times, options.notes)):
        return long_frame(key, every, block, times, delimiter, options)
    if times is not None:
        times = unique_times(times, None, block.body, options)
    if dated := [column.name for column in every[:-1] if times is not None and _has_other_dates(column, times)]:
        warn(
            f"{listing(dated)} holds dates too, but every column was put on the first dates. Check that this is right."
        )
    names = pd.Index([column.name for column in every])
    if options.columns is None or (options.field and options.found.field is None):
        columns = _without_text(every, options)
    else:
        # Chosen now, so that a fault in another column does not matter. Duplicates stay, to be reported.
        wanted = set(names[series_positions(names, options.columns)])
        columns = [column for column in every if column.name in wanted]
    values = numbers(
        columns, [column for column in every if column not in columns], block.body, times, delimiter, options
    )
    return pd.DataFrame(values, times, [column.name for column in columns])
