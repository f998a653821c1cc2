"""A workbook's sheet as a grid of cells."""

import io
from collections.abc import Callable
from typing import Any

from tvchol.base.limits import check_cells
from tvchol.errors import InputError, ignoring, listing, warn
from tvchol.files.cells import is_number, tidy
from tvchol.files.dates import is_date
from tvchol.files.expansion import check_sheet
from tvchol.files.options import Options
from tvchol.files.text import Grid

_SAMPLE, _ENOUGH = 200, 10  # lines


def _grid(rows: list[list[Any]]) -> Grid:
    return Grid([[tidy(cell) for cell in row] for row in rows], list(range(1, len(rows) + 1)), None)


def _worth(grid: Grid, is_dated: Callable[[Grid], bool]) -> tuple[bool, int]:
    """Whether it has dated series, and how many numbers up to enough."""
    rows = [row for row in grid.rows if any(map(is_number, row))]
    written = sum(any(is_date(cell) and not is_number(cell) for cell in row[:_ENOUGH]) for row in rows)
    length = max([len(rows), *(sum(map(is_number, row)) for row in rows)])
    return written > max(2, len(rows) / 2) or (length > 2 and is_dated(grid)), min(length, _ENOUGH)


@ignoring("The default load_merged_cells")  # either default gives the same cells
def workbook_grid(content: bytes, options: Options, is_dated: Callable[[Grid], bool]) -> Grid:
    """The named sheet, or else the first with dated series, or else the first with a fair number of numbers."""
    from python_calamine import CalamineWorkbook

    book, sheet = CalamineWorkbook.from_filelike(io.BytesIO(content)), options.sheet
    if sheet is not None and sheet not in book.sheet_names:
        if "sheet" not in options.remembered:
            raise InputError(f"It has no sheet named {sheet}. It has {listing(book.sheet_names)}.")
        if len(book.sheet_names) > 1:
            warn(f"The fit read the sheet {sheet}, and this workbook has none. Choose the right one with --sheet.")
        sheet = None
    found: dict[str, tuple[bool, int]] = {}
    for name in [sheet] if sheet else book.sheet_names:
        try:
            check_sheet(content, name)
            cells = book.get_sheet_by_name(name)
            check_cells(cells.total_height * cells.total_width)
        except InputError:
            if (True, _ENOUGH) in found.values():  # so this sheet would not be chosen
                continue
            raise
        rows = cells.to_python(skip_empty_area=False, nrows=_SAMPLE)
        found[name] = _worth(_grid(rows), is_dated)
    name = max(found, key=found.__getitem__)
    if len(book.sheet_names) > 1:
        others = [other for other in book.sheet_names if other != name]
        rivals = [other for other in others if found.get(other, (False,))[0]]
        also = f", of which {listing(rivals)} can be read too" if rivals else ""
        options.notes.append(f"read the sheet {name} and skipped {listing(others)}{also} (--sheet)")
    return _grid(book.get_sheet_by_name(name).to_python(skip_empty_area=False))
