"""Finding the table among a sheet's titles, notes and footers."""

import re
from typing import Any, NamedTuple

from tvchol.base.limits import check_cells
from tvchol.errors import InputError
from tvchol.files.cells import as_text, filled, is_missing, is_number, is_value
from tvchol.files.dates import is_date
from tvchol.files.headers import NAME_LABEL, is_about_names
from tvchol.files.text import Grid
from tvchol.files.words import are_units

_SAMPLE, _MOST = 200, 0.6  # lines; and the share of the columns that a header names


class Line(NamedTuple):
    number: int
    cells: list[Any]


class TextBlock(NamedTuple):
    """One table. Its rows all have the same width."""

    header: list[Line]
    body: list[Line]
    time_column: int | None

    @property
    def is_table(self) -> bool:
        """A dated line or two among the metadata is none."""
        return len(self.body) > 2


def _is_flagged(cells: list[Any]) -> bool:
    return any(isinstance(cell, str) and re.fullmatch(r"-?\d[\d.,]* [a-z]{1,3}", cell) for cell in cells)


def _is_data(line: Line, column: int | None, width: int) -> bool:
    if column is not None:
        others = [cell for at, cell in enumerate(line.cells) if at != column]
        return is_date(line.cells[column]) and (
            any(map(is_number, others)) or all(map(is_missing, others)) or _is_flagged(others)
        )
    numbers, words = sum(map(is_number, line.cells)), sum(not is_value(cell) for cell in line.cells)
    is_short_remark = words > 0 and 2 * (numbers + words) <= width
    return numbers >= max(words, 1) and not is_short_remark


def _has_no_names(line: Line) -> bool:
    values = sum(is_number(cell) or is_date(cell) for cell in line.cells)
    return 2 * values >= len(filled(line.cells)) or are_units(line.cells)


def _names_columns(line: Line, used: list[int], share: float = _MOST) -> bool:
    """Whether a line has a name for nearly every column that holds values."""
    named = sum(line.cells[column] != "" for column in used)
    return named >= min(len(used), max(share * len(used), 2)) > 0


def _header(above: list[Line], body: list[Line], column: int | None, is_spaced: bool) -> list[Line]:
    """The lines that name the columns: those nearest the body that span it, with no blank line among them."""
    used = [
        at for at in range(len(body[0].cells)) if at != column and any(line.cells[at] != "" for line in body[:_SAMPLE])
    ]
    header: list[Line] = []
    for count in range(2, min(len(above), 8) + 1):  # stepped lines, in which each column is named once
        texts = [filled(line.cells[at] for line in above[-count:]) for at in range(len(body[0].cells))]
        if all(len(texts[at]) == 1 for at in used) and not any(
            _names_columns(line, used, 1) for line in above[-count:]
        ):
            return [Line(above[-1].number, [text[-1] if text else "" for text in texts])]
    for line in reversed(above):
        if header and len(filled(line.cells)) > len(filled(header[0].cells)) and is_spaced:
            break  # a sentence
        if header and header[0].number - line.number > 1 and not all(map(_has_no_names, header)):
            break
        # A merged cell fills only the first of its columns.
        merged = bool(header) and len(filled(line.cells)) > 1 and line.cells[used[0]] != "" if used else False
        names = [tuple(known.cells[at] for known in header) for at in used]
        tells_apart = bool(header) and len(set(names)) < len(names) and len(filled(line.cells[at] for at in used)) > 1
        if _names_columns(line, used) or merged or tells_apart:
            header.insert(0, line)
        elif header and not all(map(_has_no_names, header)):
            break
    if column is not None and header and not any(is_about_names(as_text(line.cells[column])) for line in header):
        labelled = [line for line in above if NAME_LABEL.fullmatch(as_text(line.cells[column]))]  # among lines of facts
        return [line for line in labelled if _names_columns(line, used, 1)][:1] or header
    return header


def find_blocks(grid: Grid) -> tuple[list[TextBlock], list[Line]]:
    """The tables of a sheet, and all its lines that are not blank."""
    lines = [
        Line(number, row) for number, row in zip(grid.lines, grid.rows, strict=True) if any(cell != "" for cell in row)
    ]
    lines = [line for line in lines if not re.fullmatch(r"sep=.?", as_text(line.cells[0]))]
    if not lines:
        raise InputError("It is empty.")
    width = max(len(line.cells) for line in lines)
    check_cells(len(lines) * width // 4)  # one very long line would widen them all
    for line in lines:
        line.cells.extend([""] * (width - len(line.cells)))
    column = grid.dated
    usual = sorted(len(filled(line.cells)) for line in lines)[len(lines) // 2]
    is_data = [_is_data(line, column, usual) for line in lines]
    if column is None and is_data[0] and (_is_counting(lines[0]) or _is_numeric_header(lines)):
        is_data[0] = False
    if not any(is_data):
        if any(is_number(cell) for line in lines[:_SAMPLE] for cell in line.cells):
            raise InputError("It has numbers, but no column of dates and no line that is mostly numbers.")
        raise InputError("It holds no rows of numbers.")

    blocks: list[TextBlock] = []
    between: list[Line] = []
    for line, data in zip(lines, is_data, strict=True):
        if not data:
            between.append(line)
            continue
        if not blocks or (between and _starts_table(blocks[-1], between, column)):
            blocks.append(TextBlock(between, [], column))
        elif between:
            blocks[-1].body.extend(other for other in between if _belongs(blocks[-1], other))
        blocks[-1].body.append(line)
        between = []
    # A first or last row with a fault in it must be reported, not taken for a header or a footer.
    while between and between[0].number == blocks[-1].body[-1].number + 1 and _is_stray_row(between[0], column):
        blocks[-1].body.append(between.pop(0))
    for block in blocks:
        while len(block.header) > 1 and _is_stray_row(block.header[-1], column):
            block.body.insert(0, block.header.pop())
    return [
        TextBlock(_header(block.header, block.body, column, grid.delimiter == " "), block.body, column)
        for block in blocks
    ], lines


def _is_counting(line: Line) -> bool:
    """The header of a table whose columns were never named: 0, 1, 2, ..."""
    texts = list(map(as_text, filled(line.cells)))
    return len(texts) > 1 and any(texts == [str(first + k) for k in range(len(texts))] for first in (0, 1))


def _is_numeric_header(lines: list[Line]) -> bool:
    """Different whole numbers, above columns of fractions that come nowhere near them: codes that name the series."""
    names = {at: as_text(cell) for at, cell in enumerate(lines[0].cells) if cell != ""}
    if len(lines) < 3 or len(set(names.values())) < max(len(names), 2) or not all(map(str.isdecimal, names.values())):
        return False
    apart = 0
    for at, name in names.items():
        texts = [as_text(line.cells[at]).replace(",", ".") for line in lines[1:_SAMPLE]]
        values = [float(text) for text in texts if re.fullmatch(r"-?\d*\.\d+(e[-+]?\d+)?", text)]
        if 2 * len(values) <= len(texts):
            return False
        apart += abs(int(name) - values[0]) > max(values) - min(values)
    return 2 * apart >= len(names)


def _is_stray_row(line: Line, column: int | None) -> bool:
    """A row with a date and a word for a value, or with values and a mistyped date."""
    if column is None:
        return False
    label, others = line.cells[column], line.cells[:column] + line.cells[column + 1 :]
    return is_date(label) or (bool(re.match(r"\d\w*[-/.]?\d", as_text(label))) and any(map(is_number, others)))


def _is_repeated_header(block: TextBlock, line: Line) -> bool:
    return any(line.cells == known.cells for known in block.header)


def _starts_table(block: TextBlock, between: list[Line], column: int | None) -> bool:
    """A header starts a new table. The same header alone is only a page break, or two files joined."""
    last = between[-1]
    titled = any(not _is_repeated_header(block, line) for line in between)
    names = filled(cell for at, cell in enumerate(last.cells) if at != column)
    spans = len(names) >= min(len(filled(block.body[-1].cells)) - 1, 2)
    has_values = any(map(is_number, last.cells)) or (column is not None and is_date(last.cells[column]))
    stands_apart = len(between) > 1 or last.number - block.body[-1].number > 1
    return spans and not has_values and titled and (stands_apart or not block.is_table)


def _belongs(block: TextBlock, line: Line) -> bool:
    """Whether an odd line inside a table is one of its rows, to be read or reported, and not a remark."""
    if _is_repeated_header(block, line) or (
        as_text(filled(line.cells)[0]).startswith(("#", "//")) and not is_missing(filled(line.cells)[0])
    ):
        return False
    return len(filled(line.cells)) > 1 or len(filled(block.body[-1].cells)) == 1 or all(map(is_missing, line.cells))
