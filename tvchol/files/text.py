"""From a file's bytes to rows of cells: compression, encoding and delimiter."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
import zipfile
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from charset_normalizer import from_bytes

from tvchol.base.limits import MOST_CELLS, MOST_DATES, MOST_FILE_BYTES, check_bytes, check_cells
from tvchol.errors import InputError, listing
from tvchol.files.cells import is_missing, is_number, tidy
from tvchol.files.dates import is_date
from tvchol.files.options import Options
from tvchol.files.words import CLOSE_WORDS, DATE_WORDS

_PACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh[1-9]1AY": bz2, b"\xfd7zXZ": lzma}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = {  # and the older one that holds its common characters
    **{page: page for page in ("cp1252", "cp1251", "cp1250", "cp1253", "cp1254")},
    **{"cp932": "shift_jis", "gb18030": "gb2312", "cp949": "euc_kr", "cp950": "big5"},
}
_TELLING_WORDS = (*(word for word in CLOSE_WORDS + DATE_WORDS if not word.isascii()), "zamknię", "kapanış")
_DELIMITERS = "\t;|, "  # a tie goes to the earlier, as commas and spaces also occur inside cells
_SAMPLE_LINES = 60
_LINE = re.compile(r"[^\r\n]+")
_UNKNOWN = "It is not text, JSON, Excel, Parquet, Feather, NetCDF, Zarr, .npy, Stata, MATLAB or R. Export it as CSV."


class Grid(NamedTuple):
    rows: list[list[Any]]  # tidied cells
    lines: list[int]  # where each row stands in the file
    delimiter: str | None
    dated: int | None = None  # the column of dates


def unpacked(path: Path, notes: list[str]) -> bytes:
    """The file's content, out of any archive. Reading stops at the size limit, whatever the archive claims."""
    check_bytes(path.stat().st_size)
    with path.open("rb") as file:
        start = file.read(8)
    for magic, packer in _PACKERS.items():
        if re.match(magic, start):
            with packer.open(path) as file:
                content = file.read(MOST_FILE_BYTES + 1)
            check_bytes(len(content))
            return content
    if start.startswith(b"PK"):
        with zipfile.ZipFile(path) as archive:
            check_bytes(sum(member.file_size for member in archive.infolist()))
            names = [name for name in archive.namelist() if not re.search(r"(^|/)(\.|__MACOSX)|/$", name)]
            if not {"[Content_Types].xml", "mimetype"} & set(names):  # a workbook is a zip too
                tables = [
                    name for name in names if re.search(r"\.([ct]sv|xlsx?|parquet)$", name, re.IGNORECASE)
                ] or names
                if len(tables) != 1:
                    raise InputError(
                        f"The archive holds {len(tables)} files ({listing(tables)}). Unpack the one you want."
                    )
                notes.append(f"read {tables[0]} from the archive")
                return archive.read(tables[0])
    return path.read_bytes()


def _is_mostly(text: str, core: str) -> bool:
    wide = [character for character in text if not character.isascii()]
    # Python's EUC-KR spells a rare syllable in eight bytes, and Shift JIS has half-width kana in one.
    common = sum(len(character.encode(core, "ignore")) == (1 if core.startswith("cp") else 2) for character in wide)
    return common > 0.8 * len(wide)


def _guess_encoding(content: bytes) -> str:
    """For text that is not UTF-8. Only names depend on it, and the guess is reported."""
    lines = b"\n".join([line for line in content.splitlines() if not line.isascii()][:200])
    lenient = lines.decode("utf-8", "replace")
    if 0 < 4 * lenient.count("\ufffd") < sum(character > "\x7f" for character in lenient):
        line = content.decode("utf-8", "replace").partition("\ufffd")[0].count("\n") + 1
        raise InputError(f"It is UTF-8, but for a stray byte on line {line}. Mend that line, or set --encoding.")
    for page in _CODE_PAGES:
        words = re.findall(r"\w+", lines.decode(page, "replace").lower())
        if any(word.startswith(_TELLING_WORDS) for word in words):
            return page
    # Western words have the odd accent; other scripts have whole words outside ASCII.
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", lines):
        return "cp1252"
    # Nearly any bytes are rare characters of the East Asian pages, so the common ones must be the most.
    pages = [page for page, core in _CODE_PAGES.items() if _is_mostly(lines.decode(page, "replace"), core)]
    best = from_bytes(lines, cp_isolation=pages).best() if pages else None
    return best.encoding if best else "latin-1"


def decoded(content: bytes, encoding: str | None, notes: list[str]) -> str:
    declared = encoding = encoding or next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    even, odd = content[0:400:2].count(0), content[1:400:2].count(0)
    if encoding is None and max(even, odd) > len(content[:400]) / 4:
        encoding = "utf-16-le" if odd > even else "utf-16-be"
    try:
        try:
            text = content.decode(encoding or "utf-8")
        except UnicodeDecodeError:
            if encoding:
                raise
            encoding = _guess_encoding(content)
            notes.append(f"took the encoding to be {encoding} (--encoding, if names look wrong)")
            text = content.removeprefix(codecs.BOM_UTF8).decode(encoding)
    except (UnicodeError, LookupError) as error:
        if not declared and b"\x00" in content[:400]:
            raise InputError(_UNKNOWN) from None
        raise InputError(f"It is not text in the encoding {encoding}: {error}. Set --encoding.") from None
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if "\x00" in text or len(re.findall("[\x01-\x08\x0e-\x19]", text[:400])) > 4:
        raise InputError(_UNKNOWN)
    return text


def _reader(lines: Any, delimiter: str) -> Any:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _has_date_and_number(row: list[str]) -> bool:
    """As a long table's line has, among any number of words."""
    cells = list(map(tidy, row))
    return sum(is_number(cell) or is_date(cell) for cell in cells) > 1 and any(map(is_date, cells))


def _delimiter(lines: list[str]) -> tuple[str, int]:
    """The delimiter under which most lines become rows of the same width, made of numbers and dates; and that width."""
    sample = [line.strip(" ") for line in lines]
    best, choice = 0.0, (",", 1)
    for delimiter in _DELIMITERS:
        rows: list[list[str]] = [next(_reader([line], delimiter), []) for line in sample]
        widths: Counter[int] = Counter()
        for row in rows:
            cells = [cell for cell in map(tidy, row[:12]) if cell]
            mostly = 3 * sum(is_number(cell) or is_date(cell) for cell in cells) >= len(cells) > 0
            if len(row) > 1 and (mostly or (delimiter != " " and _has_date_and_number(row[:80]))):
                widths[len(row)] += 1
        for width, count in widths.most_common(1):
            if (
                delimiter in ", "
                and width == 2
                and all(is_number(line) for line in sample[1:])
                and delimiter not in sample[0]
            ):
                continue  # one column of numbers such as 1,5 under a one-word header
            score = count * (0.5 if delimiter == " " else 0.8 if delimiter == "," else 1)
            if score > best:
                best, choice = score, (delimiter, width)
    return choice if best else ("\t", 1)


def _repeats_dates(lines: list[str], delimiter: str) -> bool:
    """Whether a long table's first cells, a date or a code, come again."""
    starts = [row[:2] for row in _reader(lines, delimiter) if len(row) > 2]
    return bool(starts) and any(
        2 * len(set(cells)) < len(cells) and any(map(is_date, start))
        for cells, start in zip(zip(*starts, strict=True), starts[:1] * 2, strict=True)
    )


def _lines(text: str, start: int = 0) -> Iterator[str]:
    """Those that are not blank, one at a time: a list of them all may be far beyond the limits."""
    return (line[0] for line in _LINE.finditer(text, start) if not line[0].isspace())


def _checked_delimiter(text: str, options: Options) -> str:
    """From a sample of the lines, which also shows whether there are too many."""
    check_cells(max(map(text.count, "\n\r\t;|,")) // 2)
    head = list(islice(_lines(text), _SAMPLE_LINES))
    middle = list(islice(_lines(text, len(text) // 2), 1, _SAMPLE_LINES + 1)) or head[-1:]
    check_cells(max((line.count(" ") for line in head + middle), default=0))
    delimiter, width = _delimiter(head + middle)
    # In long format a date has many lines, and its lines have text in them.
    cells = [cell for cell in map(tidy, next(_reader(middle, delimiter), [])) if not is_missing(cell)]
    is_wide = sum(not is_number(cell) for cell in cells) <= 1 and width != 3 and not _repeats_dates(middle, delimiter)
    most = MOST_DATES + _SAMPLE_LINES if is_wide and not options.span else MOST_CELLS // max(width - 2, 1)
    count = sum(1 for _ in islice(_lines(text), most + 1))
    count = max(count, text.count("\n")) if count > most else count
    if is_wide:
        options.check_shape(count - _SAMPLE_LINES, width - 2, is_least=True)
    check_cells(count * max(width - 2, 1))
    return delimiter


def text_grid(text: str, options: Options | None = None) -> Grid:
    delimiter = _checked_delimiter(text, options or Options())
    source: Any = io.StringIO(text, newline="")
    reader = _reader((line.strip() for line in source) if delimiter == " " else source, delimiter)
    rows, numbers = [], list[int]()
    for row in reader:
        if any(cell.count("\n") > 3 for cell in row) and reader.line_num - (numbers[-1] if numbers else 0) > 20:
            raise InputError(f"A quotation mark on line {numbers[-1] + 1 if numbers else 1} is never closed.")
        rows.append([tidy(cell) for cell in row])
        numbers.append(reader.line_num)
    return Grid(rows, numbers, delimiter)
