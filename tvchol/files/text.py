"""From a file's bytes to rows of cells: compression, encoding and delimiter."""

import bz2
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

import chardet

from tvchol.base.limits import MOST_CELLS, MOST_DATES, MOST_FILE_BYTES, check_bytes, check_cells
from tvchol.errors import InputError, listing
from tvchol.files.cells import is_missing, is_number, tidy
from tvchol.files.dates import is_date
from tvchol.files.options import Options

_PACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh[1-9]1AY": bz2, b"\xfd7zXZ": lzma}
_ENCODINGS = (  # that spreadsheets save. All but UTF-16 and UTF-32 spell digits and delimiters as ASCII does
    *("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"),
    *("cp1252", "cp1251", "cp1250", "cp1253", "cp1254", "cp932", "gb18030", "cp949", "big5"),
)
_TELLING = re.compile(rb"[\x00\x80-\xff]")
_CELL = re.compile(rb"[^,;\t]*[,;\t]?")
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
    file = io.BytesIO(content := path.read_bytes())
    for magic, packer in _PACKERS.items():
        if re.match(magic, content):
            check_bytes(len(content := packer.open(file).read(MOST_FILE_BYTES + 1)))
            return content
    if content.startswith(b"PK"):
        archive = zipfile.ZipFile(file)
        check_bytes(sum(member.file_size for member in archive.infolist()))
        names = [name for name in archive.namelist() if not re.search(r"(^|/)(\.|__MACOSX)|/$", name)]
        if not {"[Content_Types].xml", "mimetype"} & set(names):  # a workbook is a zip too
            tables = [name for name in names if re.search(r"(?i)\.([ct]sv|xlsx?|parquet)$", name)] or names
            if len(tables) != 1:
                raise InputError(f"The archive holds {len(tables)} files ({listing(tables)}). Unpack the one you want.")
            notes.append(f"read {tables[0]} from the archive")
            return archive.read(tables[0])
    return content


def decoded(content: bytes, encoding: str | None, notes: list[str]) -> str:
    if encoding is None:
        cells = (cell for line in filter(_TELLING.search, io.BytesIO(content)) for cell in _CELL.findall(line))
        words = b"".join(dict.fromkeys(filter(_TELLING.search, cells)))  # numbers and repeats would drown them
        encoding = chardet.detect(words, include_encodings=_ENCODINGS, prefer_superset=True)["encoding"]
        if encoding is None:
            raise InputError(_UNKNOWN)
        notes += [f"took the encoding to be {encoding} (--encoding, if names look wrong)"] * bool(words)
    try:
        text = content.decode(encoding).lstrip("\ufeff").rstrip("\x1a\x00")
    except (UnicodeError, LookupError) as error:
        raise InputError(f"It is not text in the encoding {encoding}: {error}. Set --encoding.") from None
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
    """The delimiter under which most lines become rows of the same width, made of numbers and dates; and that width.

    csv.Sniffer knows no numbers, so titles and decimal commas mislead it.
    """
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
