"""Named columns of cells, as numbers."""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from tvchol.base.labels import label_text
from tvchol.errors import InputError, listing
from tvchol.files.blocks import Line
from tvchol.files.cells import decimal_mark, is_missing, is_number, is_value, parse_numbers
from tvchol.files.dates import in_zone, is_date
from tvchol.files.options import Options

_MARK = re.compile(r"[^\W\d]{1,3}|[A-Z]{4,7}|[^\w\s]{1,12}")


@dataclass(eq=False)
class Column:
    name: str
    cells: list[Any] = field(repr=False)
    is_early: bool = False  # whether it stands before the time

    @property
    def is_text(self) -> bool:
        present = [cell for cell in self.cells[:: len(self.cells) // 500 + 1] if not is_missing(cell)]
        return 2 * sum(map(is_number, present)) < len(present)

    @property
    def holds_dates(self) -> bool:
        present = [cell for cell in self.cells[:: len(self.cells) // 20 + 1] if not is_missing(cell)]
        return bool(present) and all(is_date(cell) and not is_number(cell) for cell in present)


def _gap_mark(columns: list[Column], options: Options) -> set[str]:
    """The one short mark that recurs among numbers, if there is just one."""
    texts = [texts for texts in (set(column.cells) for column in columns) if any(map(is_number, texts))]
    odd = {cell for distinct in texts for cell in distinct if not is_value(cell)} - options.missing
    is_one = len({re.sub(r"(.)\1+", r"\1", str(cell)) for cell in odd}) == 1 and all(
        _MARK.fullmatch(str(cell)) for cell in odd
    )
    if not is_one or sum(column.cells.count(cell) for column in columns for cell in odd) < 2:
        return set()
    options.notes.append(f"read {listing(sorted(odd))} as a gap")
    return odd


def numbers(
    columns: list[Column],
    others: list[Column],
    body: list[Line],
    times: pd.Index | None,
    delimiter: str | None,
    options: Options,
) -> np.ndarray:
    """The `others` are not read, but may show which mark is the decimal one."""
    marked = any(isinstance(cell, str) and ("," in cell or "." in cell) for column in columns for cell in column.cells)
    mark = options.decimal or decimal_mark(
        (cell for column in columns + others * marked for cell in column.cells), delimiter
    )
    missing = options.missing | _gap_mark(columns + others, options)
    values = np.empty((len(body), len(columns)))
    for position, column in enumerate(columns):

        def place(at: int, name: str = column.name) -> str:
            return f"Column {name} on line {body[at].number}" + ("" if times is None else f" ({label_text(times[at])})")

        values[:, position] = parse_numbers(column.cells, mark, missing, place)
    if percents := [
        column.name for column in columns if any(isinstance(cell, str) and "%" in cell for cell in column.cells)
    ]:
        options.notes.append(f"read 1% as 0.01 in {listing(percents, 3)}")
    return values


def unique_times(times: pd.Index, names: list[str] | None, body: list[Line], options: Options) -> pd.Index:
    """In their zone, if one was given. In long format each line has the name of its series."""
    for _ in range(2):
        keys = times if names is None else pd.MultiIndex.from_arrays([times, names])
        times = in_zone(times, keys, options.timezone)
    if times.hasnans:
        raise InputError(f"The time on line {body[times.isna().argmax()].number} does not exist in {options.timezone}.")
    if keys.has_duplicates:
        key = keys[keys.duplicated()][0]
        lines = listing(line.number for line, other in zip(body, keys, strict=True) if other == key)
        what = f"{label_text(key[0])} of {key[1]}" if isinstance(key, tuple) else label_text(key)
        many = not isinstance(key, tuple) and 2 * keys.nunique() <= len(keys)
        hint = " Most dates repeat, as in long format, but no column names the series." if many else ""
        raise InputError(f"The date {what} is a duplicate: it is on lines {lines}.{hint}")
    return times
