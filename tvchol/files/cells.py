"""Numbers as people write them."""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tvchol.errors import InputError

_MISSING = {
    *("", ".", "..", "...", ":", "-", "--", "---", "–", "—", "…", "?"),
    *("na", "n/a", "n.a.", "n.a", "nan", "-nan", "nat", "<na>", "null", "none", "nil", "missing", "nd", "n.d.", "\\n"),
    *("#n/a", "#na", "#n/a n/a", "#nv", "#null!", "#value!", "#div/0!", "#num!", "#ref!"),
}
_VENDOR_ERRORS = ("#n/a ", "#name?", "#spill!", "#calc!", "#error", "#getting_data", "$$er", "#invalid")
_CURRENCY = "[$€£¥ЂŁЈĄҐ]?"  # with what the same bytes spell in other code pages, so that no number depends on a guess
_WRITTEN = re.compile(
    rf"(?P<open>\()?{_CURRENCY}(?P<sign>[-+]?) ?{_CURRENCY} ?(?P<digits>[\d.,][\d.,' ]*?)(?P<power>[eE][-+]?\d+)?"
    rf" ?(?P<percent>%?){_CURRENCY}(?(open)\)|(?P<trailing>-?))"
)
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|[-+]?inf(inity)?", re.IGNORECASE | re.ASCII)
_FORMS = {
    mark: re.compile(rf"(\d*|[1-9]\d{{0,2}}(?P<group>[{group}' ])(\d{{2,3}}(?P=group))*\d{{3}})([{mark}]\d*)?")
    for mark, group in ((".", ","), (",", "."))
}
_SIGNS = str.maketrans("−–’", "--'")


def tidy(cell: Any) -> Any:
    """Text without padding; None as the empty text."""
    if not isinstance(cell, str):
        return "" if cell is None else cell
    text = cell.strip()
    if text.isascii():
        return text[2:-1] if text.startswith('="') and text.endswith('"') else text  # how Excel is told to keep text
    return unicodedata.normalize("NFC", text.strip("\u200b\ufeff").strip())


def as_text(cell: Any) -> str:
    """A spreadsheet holds the name 7 as 7.0."""
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def is_missing(cell: Any) -> bool:
    if not isinstance(cell, str):
        return bool(cell != cell)
    text = cell.lower()
    return text in _MISSING or text.startswith(_VENDOR_ERRORS)


def _readings(text: str) -> dict[str, float]:
    """The text's value under each decimal mark that gives it one."""
    match = _WRITTEN.fullmatch(unicodedata.normalize("NFKC", text).translate(_SIGNS))
    if match is None or not any(character.isdigit() for character in match["digits"]):
        return dict.fromkeys(_FORMS, float(text)) if _PLAIN.fullmatch(text) else {}
    sign = "-" if match["open"] or match["trailing"] else match["sign"]
    power = int((match["power"] or "e0")[1:]) - 2 * len(match["percent"])
    return {
        mark: float(f"{sign}{re.sub(rf'[^0-9{mark}]', '', match['digits']).replace(',', '.') or 0}e{power}")
        for mark, form in _FORMS.items()
        if form.fullmatch(match["digits"])
    }


def is_number(cell: Any) -> bool:
    if isinstance(cell, str):
        return bool(_PLAIN.fullmatch(cell) or _readings(cell))
    return isinstance(cell, int | float) and not isinstance(cell, bool) and cell == cell


def is_value(cell: Any) -> bool:
    """A number, or a gap where one belongs."""
    return is_number(cell) or is_missing(cell)


def filled(cells: Iterable[Any]) -> list[Any]:
    return [cell for cell in cells if cell != ""]


def decimal_mark(cells: Iterable[Any], delimiter: str | None) -> str:
    """The mark that the first telling cell shows. A cell such as 1,234 tells nothing."""
    doubtful = None
    for cell in cells:
        if isinstance(cell, str) and ("," in cell or "." in cell):
            readings = _readings(cell)
            if len(readings) == 1:
                return next(iter(readings))
            if readings and readings["."] != readings[","] and (doubtful is None or "," in cell):
                doubtful = cell
    # A point is a decimal point unless the file looks continental.
    if doubtful is None or ("," not in doubtful and delimiter != ";"):
        return "."
    raise InputError(
        f"The number {doubtful} could have a decimal mark or a thousands separator, and no other cell settles it. "
        "Say which mark is the decimal one: decimal='.' or ',' (--decimal)."
    )


def parse_numbers(cells: list[Any], mark: str, missing: Collection[str], place: Callable[[int], str]) -> NDArray:
    """One column as floats. `missing` holds further spellings of a gap, and `place` names a cell in an error."""
    values = np.full(len(cells), np.nan)
    for at, cell in enumerate(cells):
        if isinstance(cell, str) and mark == "." and _PLAIN.fullmatch(cell):
            values[at] = float(cell)
        elif is_missing(cell) or cell in missing:
            continue
        elif not isinstance(cell, str) and is_number(cell):
            values[at] = cell
        elif mark in (readings := _readings(str(cell))):
            values[at] = readings[mark]
        elif readings:
            raise InputError(f"{place(at)} holds {cell}, but the decimal mark is {mark!r}. Mend it, or set --decimal.")
        else:
            raise InputError(
                f"{place(at)} holds {str(cell)!r}, which is not a number. Mend the cell, declare it a gap (--missing), "
                "or leave the column out (--columns)."
            )
    codes = [value for code in missing for value in list(_readings(code).values())[:1]]
    values[np.isin(values, codes)] = np.nan
    return values
