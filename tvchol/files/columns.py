"""From a block of cells to a frame: names, dates and numbers, in wide or long format."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from tvchol.errors import InputError, listing
from tvchol.files.blocks import Block, Line, is_time_name
from tvchol.files.cells import as_text, decimal_mark, is_missing, is_number, parse_numbers
from tvchol.files.dates import parse_dates
from tvchol.labels import label_text, series_positions
from tvchol.limits import check_shape

# Of several fields for each series, the first of these that is there is read.
_PREFERRED_FIELDS = (
    "adjclose",
    "adjustedclose",
    "close",
    "pxlast",
    "last",
    "obsvalue",
    "value",
    "return",
    "ret",
    "price",
)
_NAME_LABEL = re.compile(r"(\b|_)(id|identifier|name|code|ticker|symbol|mnemonic|title|series)s?\b", re.IGNORECASE)
_EXCEL_EPOCH, _EXCEL_SERIALS = "1899-12-30", (20_000, 80_000)  # 1954 to 2119


@dataclass(frozen=True)
class Options:
    columns: Any
    field: str | None
    dayfirst: bool | None
    decimal: str | None
    missing: frozenset[str]
    notes: list[str]  # what was skipped or assumed, for the user


@dataclass
class Column:
    name: str
    cells: list[Any] = field(repr=False)

    @property
    def is_text(self) -> bool:
        present = [cell for cell in self.cells[:: len(self.cells) // 500 + 1] if not is_missing(cell)]
        return 2 * sum(map(is_number, present)) < len(present)


def _preferred(fields: list[str]) -> str | None:
    plain = {re.sub(r"[\W_]", "", name).lower(): name for name in fields}
    return next((plain[name] for name in _PREFERRED_FIELDS if name in plain), None)


def pick_field(fields: list[str], options: Options) -> str:
    chosen = options.field or (fields[0] if len(fields) == 1 else _preferred(fields))
    if chosen not in fields:
        raise InputError(f"Each series has the fields {listing(fields)}. Choose one of them with field= (--field).")
    if len(fields) > 1:
        options.notes.append(
            f"read the field {chosen} and skipped {listing(name for name in fields if name != chosen)} (--field)"
        )
    return chosen


def _is_about_names(label: str) -> bool:
    return not label or is_time_name(label) or bool(_NAME_LABEL.search(label))


def header_names(levels: list[list[str]], options: Options, labels: Sequence[str] = ()) -> list[str | None]:
    """One name for each column from several header rows; None for a column of another field.

    `labels` are what the rows call themselves above the dates, such as Source or Ticker.
    """
    given, remarks = len(levels), [levels[at] for at, label in enumerate(labels) if not _is_about_names(label)]
    levels = [level for level in levels if not all(is_number(cell) or cell == "" for cell in level)] or levels[:1]
    if len(levels) < given:
        options.notes.append(f"skipped {given - len(levels)} of the {given} header rows, for holding no names")
    if len(levels) == 1:
        return list(levels[0])
    spread = [pd.Series(level).replace("", None).ffill().fillna("").tolist() for level in levels]
    varied = [level for level in spread if len(set(level)) > 1] or spread[:1]
    unique = [level for level in varied if len(set(level)) == len(level)]
    if unique:
        return list(min(unique, key=lambda level: (any(len(name) > 30 for name in level), level in remarks)))
    for level in varied:
        fields = list(dict.fromkeys(level))
        if len(varied) > 1 and (options.field in fields if options.field else _preferred(fields)):
            chosen, others = pick_field(fields, options), [other for other in varied if other is not level]
            return [" ".join(parts) if own == chosen else None for own, *parts in zip(level, *others, strict=True)]
    if len({*zip(*varied, strict=True)}) < len(varied[0]):
        return list(varied[0])  # true duplicates, which are reported by name
    return [" ".join(parts).strip() for parts in zip(*varied, strict=True)]


def _counted_times(column: Column, options: Options) -> pd.Index | None:
    """Times from a first column of numbers that says it holds them: counts, Unix times or Excel's days."""
    if not (column.name == "" or is_time_name(column.name)) or not all(map(is_number, column.cells)):
        return None
    try:
        values = np.array([float(cell) for cell in column.cells])
    except ValueError:
        return None
    whole, steps = (values % 1 == 0).all(), np.diff(values)
    is_clock = bool(re.search("dat|time|period", column.name, re.IGNORECASE)) and column.name.lower() != "data"
    if (not ((steps >= 0).all() or (steps <= 0).all()) and not (whole and is_clock)) or (not whole and not is_clock):
        return None
    if is_clock and values.min() > 1e8:
        unit: Any = ("s", "ms", "us", "ns")[int(np.clip((np.log10(values.max()) - 8) // 3, 0, 3))]
        options.notes.append("read the dates as Unix times")
        return pd.to_datetime(values.astype(np.int64), unit=unit)
    if "dat" in column.name.lower() and _EXCEL_SERIALS[0] < values.min() and values.max() < _EXCEL_SERIALS[1]:
        options.notes.append("read the dates as Excel's day numbers")
        return pd.to_datetime(values, unit="D", origin=_EXCEL_EPOCH).round("s")
    return pd.Index(values.astype(int) if whole else values)


def _named_columns(block: Block, options: Options) -> tuple[list[Column], pd.Index | None]:
    """The columns of values and the dates, if there are any."""
    cells = [list(column) for column in zip(*(line.cells for line in block.body), strict=True)]
    top = [[as_text(cell) for cell in line.cells] for line in block.header]
    times, taken = None, {block.time_column}
    if block.time_column is not None:
        stamps, after = cells[block.time_column], block.time_column + 1
        if after < len(cells) and all(re.fullmatch(r"\d\d?:\d\d(:\d\d)?", str(cell)) for cell in cells[after]):
            stamps = [f"{as_text(day)} {clock}" for day, clock in zip(stamps, cells[after], strict=True)]
            taken.add(after)
        times = parse_dates(stamps, [f"line {line.number}" for line in block.body], options.dayfirst)
    places = [
        at
        for at, column in enumerate(cells)
        if at not in taken and any(cell != "" for cell in [*column, *(row[at] for row in top)])
    ]
    if places and top and (times is None or top[-1][places[0]] == ""):
        counted = _counted_times(Column(top[-1][places[0]], cells[places[0]]), options) if len(places) > 1 else None
        if counted is not None:
            times, places = counted if times is None else times, places[1:]
    labels = [] if block.time_column is None else [row[block.time_column] for row in top]
    names = (
        header_names([[row[at] for at in places] for row in top], options, labels)
        if top
        else list(map(str, range(len(places))))
    )
    for name, at in zip(names, places, strict=True):
        if name == "" and not all(map(is_missing, cells[at])):
            line = next(line for line in block.body if not is_missing(line.cells[at]))
            raise InputError(
                f"Column {at + 1} has no name, but line {line.number} has {line.cells[at]!r} in it. "
                "Name the column, or look for a stray delimiter."
            )
    return [Column(name, cells[at]) for name, at in zip(names, places, strict=True) if name], times


def _numbers(
    columns: list[Column], body: list[Line], times: pd.Index | None, delimiter: str | None, options: Options
) -> np.ndarray:
    mark = options.decimal or decimal_mark((cell for column in columns for cell in column.cells), delimiter)
    values = np.empty((len(body), len(columns)))
    for position, column in enumerate(columns):

        def place(at: int, name: str = column.name) -> str:
            return f"Column {name} on line {body[at].number}" + ("" if times is None else f" ({label_text(times[at])})")

        values[:, position] = parse_numbers(column.cells, mark, options.missing, place)
    if percents := [
        column.name for column in columns if any(isinstance(cell, str) and "%" in cell for cell in column.cells)
    ]:
        options.notes.append(f"read 1% as 0.01 in {listing(percents, 3)}")
    return values


def _check_unique(keys: pd.Index, body: list[Line]) -> None:
    if keys.has_duplicates:
        key = keys[keys.duplicated()][0]
        lines = listing(line.number for line, other in zip(body, keys, strict=True) if other == key)
        what = f"{label_text(key[0])} of {key[1]}" if isinstance(key, tuple) else label_text(key)
        raise InputError(f"The date {what} is a duplicate: it is on lines {lines}.")


def _check_spellings(names: list[str], times: pd.Index, body: list[Line]) -> None:
    """Names that differ only in case or punctuation, and share no date, are one series spelt two ways."""
    seen: dict[str, str] = {}
    for name in dict.fromkeys(names):
        twin = seen.setdefault(re.sub(r"\W", "", unicodedata.normalize("NFKC", name)).casefold(), name)
        if twin != name and times[np.isin(names, [name, twin])].is_unique:
            first, second = (f"{spelling} (line {body[names.index(spelling)].number})" for spelling in (twin, name))
            raise InputError(f"{first} and {second} look like one series. Spell it one way.")


def _long_frame(
    key: list[Column], columns: list[Column], block: Block, times: pd.Index, delimiter: str | None, options: Options
) -> pd.DataFrame:
    names = [" ".join(map(as_text, parts)) for parts in zip(*(column.cells for column in key), strict=True)]
    keys = pd.MultiIndex.from_arrays([times, names])
    _check_unique(keys, block.body)
    check_shape(times.nunique(), len(set(names)))
    _check_spellings(names, times, block.body)
    fields = {
        column.name: column
        for column in columns
        if column not in key and not column.is_text and not all(map(is_missing, column.cells))
    }
    if not fields:
        raise InputError("It is in long format, but has no column of numbers.")
    options.notes.append(f"long format, with the series named by {listing(column.name for column in key)}")
    values = _numbers([fields[pick_field(list(fields), options)]], block.body, times, delimiter, options)
    return pd.Series(values[:, 0], keys).unstack()[list(dict.fromkeys(names))]


def _series_key(columns: list[Column], times: pd.Index) -> list[Column]:
    """The columns that tell apart the lines of one date, if dates repeat as they do in long format."""
    if times.nunique() > 0.9 * len(times):
        return []
    text = [column for column in columns if column.is_text and len(set(column.cells)) > 1]
    codes = [column for column in columns[:1] if len(columns) > 1 and 1 < len(set(column.cells)) <= len(times) / 2]
    for key in [*([column] for column in text), text or codes]:
        if key and len({*zip(times, *(column.cells for column in key), strict=True)}) == len(times):
            return key
    return text[:1]


def block_frame(block: Block, delimiter: str | None, options: Options) -> pd.DataFrame:
    columns, times = _named_columns(block, options)
    if times is not None and (key := _series_key(columns, times)):
        return _long_frame(key, columns, block, times, delimiter, options)
    check_shape(len(block.body), len(columns))
    if times is not None:
        _check_unique(times, block.body)
    if options.columns is not None:
        # Chosen now, so that a fault in another column does not matter. Duplicates stay, to be reported.
        names = pd.Index([column.name for column in columns])
        wanted = set(names[series_positions(names, options.columns)])
        columns = [column for column in columns if column.name in wanted]
    values = _numbers(columns, block.body, times, delimiter, options)
    return pd.DataFrame(values, times, [column.name for column in columns])
