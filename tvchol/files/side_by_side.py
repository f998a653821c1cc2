"""Tables that stand side by side, each with dates of its own, as Bloomberg's add-in writes them."""

import re
from itertools import pairwise
from typing import Any, NamedTuple

from tvchol.files.cells import as_text, is_missing, is_number
from tvchol.files.dates import is_date
from tvchol.files.text import Grid
from tvchol.files.words import is_time_name

_TOP_ROWS = 60


class _Dates(NamedTuple):
    column: int
    first_row: int
    label: str


def _cell(row: list[Any], at: int) -> Any:
    return row[at] if at < len(row) else ""


def _is_stamp(cell: Any, label: str) -> bool:
    if is_number(cell):  # such as 20240115, or Excel's day number
        return bool(re.fullmatch(r"\d{5}|\d{8}", as_text(cell))) and "date" in label.lower()
    return is_date(cell)


def _dates_in(rows: list[list[Any]], at: int) -> _Dates | None:
    """If the column ends in distinct dates, with numbers to their right."""
    cells = [(number, _cell(row, at)) for number, row in enumerate(rows) if not is_missing(_cell(row, at))]
    label = next((as_text(cell) for _, cell in reversed(cells) if is_time_name(cell)), "")
    if not any(_is_stamp(cell, label) for _, cell in cells[len(cells) // 2 :][:2]):
        return None
    dated = [(number, cell) for number, cell in cells if _is_stamp(cell, label)]
    beside = sum(any(is_number(_cell(rows[number], at + step)) for step in (1, 2)) for number, _ in dated)
    if len({cell for _, cell in dated}) < len(dated) or not beside:
        return None
    return _Dates(at, dated[0][0], as_text(_cell(rows[dated[0][0] - 1], at)) if dated[0][0] else "")


def _stem(dates: _Dates, rows: list[list[Any]]) -> str:
    """What a column of dates calls itself, less its series' name and any number that keeps it apart."""
    neighbour = as_text(_cell(rows[dates.first_row - 1], dates.column + 1)).lower() if dates.first_row else ""
    words = set(re.findall(r"[^\W\d_]+", dates.label.lower())) - set(re.findall(r"[^\W\d_]+", neighbour))
    return " ".join(sorted(words)).removesuffix("s") if is_time_name(dates.label) else ""


def side_by_side(grid: Grid) -> list[tuple[list[str], Grid]]:
    """Each table, with the texts above it that may name it, the nearest first. Empty for an ordinary grid."""
    rows = grid.rows[:_TOP_ROWS]
    found = [dates for at in range(max(map(len, rows), default=0)) if (dates := _dates_in(rows, at))]
    apart = all(right.column - left.column > 1 for left, right in pairwise(found))
    # Under another heading, such as an ex-dividend date, dates describe the line and do not start a table.
    if len(found) < 2 or not apart or len({_stem(dates, rows) for dates in found} - {""}) > 1:
        return []
    tables = []
    for dates, stop in zip(found, [*(dates.column for dates in found[1:]), None], strict=True):
        cells = [row[dates.column : stop] for row in grid.rows]
        above = [as_text(cell) for row in reversed(cells[: dates.first_row]) for cell in row if cell != ""]
        header = max(dates.first_row - 1, 0)
        body = [
            row if number <= header or not is_missing(_cell(row, 0)) or any(map(is_number, row)) else []
            for number, row in enumerate(cells)
        ]
        tables.append((above, Grid(body[header:], grid.lines[header:], grid.delimiter)))
    return tables
