"""Bring other arrangements to the usual one: a header, and a line for each date."""

from itertools import zip_longest
from typing import Any

from tvchol.errors import listing
from tvchol.files.cells import as_text, filled, is_missing, is_number, is_value
from tvchol.files.dates import is_date, with_format, year_dot_period
from tvchol.files.text import Grid
from tvchol.files.words import are_units, is_time_name

_TOP_ROWS = 200  # where a header is looked for


def _is_word(cell: Any) -> bool:
    return not (is_value(cell) or is_date(cell))


def _is_written_date(cell: Any) -> bool:
    return is_date(cell) and not is_number(cell)


def _is_row_name(cell: Any, at: int) -> bool:
    return _is_written_date(cell) or (as_text(cell).isdecimal() and int(cell) > at)


def without_comment_mark(grid: Grid) -> Grid:
    """A header that is written as a comment, as NumPy does, has a # before its first name."""
    top = next((at for at, row in enumerate(grid.rows[:_TOP_ROWS]) if row and not as_text(row[0]).startswith("#")), 0)
    for header in grid.rows[max(top - 3, 0) : top][::-1] if top and any(map(is_number, grid.rows[top])) else ():
        first = as_text(header[0]).lstrip("# ") if header else ""
        names = [first, *header[1:]] if first or grid.delimiter != " " else header[1:]
        if len(names) == len(grid.rows[top]) and names[0] != "" and not is_missing(header[0]) and not are_units(names):
            return grid._replace(rows=[*([] for _ in range(top - 1)), names, *grid.rows[top:]])
    return grid


def with_corner(grid: Grid) -> Grid:
    """R's write.table gives the row names no header cell, so every name sits one place too far left.

    Not with commas, where an extra cell in every row is more likely half of a decimal number.
    """
    header, body = grid.rows[:1], [row for row in grid.rows[1:_TOP_ROWS] if row]
    if grid.delimiter not in (" ", "\t") or not body or not header[0]:
        return grid
    if is_time_name(header[0][0]) and _is_written_date(body[0][0]):
        return grid
    is_short = all(
        len(row) == len(header[0]) + 1 and _is_row_name(row[0], at) and any(map(is_value, row[1:]))
        for at, row in enumerate(body)
    )
    if is_short and all(map(_is_word, header[0])) and any(row[-1] != "" for row in body):
        return grid._replace(rows=[["", *header[0]], *grid.rows[1:]])
    return grid


def turned(grid: Grid, form: str | None, notes: list[str]) -> Grid | None:
    """The grid with lines and columns swapped, if its header holds the dates and each later line is a named series."""
    counts = [len(filled(row)) for row in grid.rows[:_TOP_ROWS]]
    top = next((at for at, count in enumerate(counts) if count >= max(3, max(counts) / 2)), None)
    if top is None:
        return None
    header = [(form and with_format(cell, form)) or cell for cell in grid.rows[top]]
    for at in range(1, 10):
        if stamp := year_dot_period(filled(header[at:])):
            header = [*header[:at], *map(stamp, header[at:])]
            break
    first = next((at for at, cell in enumerate(header[:10]) if is_date(cell)), 0)
    dates = filled(header[first:])
    if not first or len(dates) < 3 or not all(map(is_date, dates)):
        return None
    body = [row for row in grid.rows[top + 1 :] if filled(row[first:])]
    starts = [row[: first + 1] for row in body[:_TOP_ROWS]]
    if not body or not all(any(map(_is_word, cells)) and not any(map(_is_written_date, cells)) for cells in starts):
        return None
    rows = list(map(list, zip_longest(header, *body, fillvalue="")))
    codes = [row for row in rows[:first] if all(map(is_value, row[1:]))]
    if 0 < len(codes) < first:
        rows = [row for row in rows if row not in codes]
        notes.append(f"skipped the codes in {listing(row[0] for row in codes)}")
    return Grid(rows, list(range(1, len(rows) + 1)), grid.delimiter)
