"""How large a small file would become. Each check runs before the format's library, which would just allocate."""

import io
import posixpath
import re
import struct
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

from tvchol.base.limits import MOST_CELLS, check_bytes, check_cells
from tvchol.errors import InputError

_CELL = re.compile(rb'<(?:\w+:)?c\s([^>]*?)\br=["\']([A-Z]+)(\d+)["\']([^>]*)(?<!/)>(?:<(?:\w+:)?v>(\d+)<)?')
_SPARSE_CELLS, _SPARSENESS = 1_000_000, 100  # a sheet larger and emptier than this has a stray cell
_ARROW_FRAME = re.compile(rb"(?<=\x00\x00)(\x28\xb5\x2f\xfd|\x04\x22\x4d\x18)")  # of Zstandard or LZ4
_MATLAB_HEADER, _MATLAB_COMPRESSED = 128, 15
Cell = tuple[int, int]  # row and column, from 1


def _sheet_part(archive: zipfile.ZipFile, name: str) -> str:
    sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
    (link,) = (
        value for sheet in sheets if sheet.get("name") == name for key, value in sheet.items() if key.endswith("}id")
    )
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    return posixpath.join("/xl", next(each.attrib["Target"] for each in links if each.get("Id") == link)).lstrip("/")


def _xlsx_cells(archive: zipfile.ZipFile, name: str) -> Iterator[Cell]:
    """It also adds up the shared texts, of which each cell gets a copy."""
    texts = archive.read("xl/sharedStrings.xml") if "xl/sharedStrings.xml" in archive.namelist() else b""
    lengths, total = list(map(len, re.split(rb"<(?:\w+:)?si[\s/>]", texts)[1:])), 0
    for cell in _CELL.finditer(archive.read(_sheet_part(archive, name))):
        if cell[5] and b't="s"' in cell[1] + cell[4] and int(cell[5]) < len(lengths):
            check_bytes(total := total + lengths[int(cell[5])])
        yield int(cell[3]), sum((letter - 64) * 26**place for place, letter in enumerate(reversed(cell[2])))


def _xlsb_cells(content: bytes) -> Iterator[Cell]:
    """A record is its kind and its length, in groups of seven bits, and then its bytes. Kind 0 starts a row."""
    stream, row = io.BytesIO(content), 0

    def number() -> int:
        byte = (stream.read(1) or b"\0")[0]
        return (byte & 127) + (number() << 7 if byte & 128 else 0)

    while stream.tell() < len(content):
        kind, first = number(), int.from_bytes(stream.read(number())[:4], "little") + 1
        row = first if kind == 0 else row
        if 2 <= kind <= 11:
            yield row, first


def _ods_cells(content: bytes, name: str) -> Iterator[Cell]:
    """Rows and cells may be repeated. Only the last of each run is given."""

    def attribute(element: Any, ending: str) -> Any:
        return next((value for key, value in element.items() if key.endswith(ending)), None)

    for table in ElementTree.fromstring(content).iterfind(".//{*}table"):
        row = 0
        for line in table.iterfind(".//{*}table-row") if attribute(table, "}name") == name else ():
            row, column = row + int(attribute(line, "rows-repeated") or 1), 0
            for cell in line:
                column += int(attribute(cell, "columns-repeated") or 1)
                if attribute(cell, "}value-type"):
                    yield row, column


def check_sheet(content: bytes, name: str) -> None:
    """A sheet is loaded as a rectangle up to its farthest cell. The old .xls format is too small to do harm."""
    if not content.startswith(b"PK"):
        return
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        parts = archive.namelist()
        if "xl/workbook.xml" in parts:
            sheets = [_xlsx_cells(archive, name)]
        elif "content.xml" in parts:
            sheets = [_ods_cells(archive.read("content.xml"), name)]
        else:
            sheets = [_xlsb_cells(archive.read(part)) for part in parts if re.match(r"xl/worksheets/\w+\.bin", part)]
        for cells in sheets:
            rows = columns = count = 0
            for row, column in cells:
                rows, columns, count = max(rows, row), max(columns, column), count + 1
            if rows * columns > min(max(_SPARSE_CELLS, _SPARSENESS * count), MOST_CELLS + rows + columns):
                raise InputError(
                    f"The sheet {name} reaches to row {rows:,} and column {columns:,}, with {count:,} cells filled. "
                    f"The limit is {MOST_CELLS:,} cells. Delete any stray cell far from the table."
                )


def check_arrow_buffers(content: bytes) -> None:
    """A compressed buffer starts with its unpacked length."""
    starts = (frame.start() for frame in _ARROW_FRAME.finditer(content) if frame.start() % 8 == 0)
    check_bytes(sum(int.from_bytes(content[start - 8 : start], "little") for start in starts))


def check_arrow_table(table: Any) -> None:
    """With each text of a dictionary counted as often as it is used."""
    import pyarrow.compute

    check_cells(table.num_rows * (table.num_columns - 1))
    coded = (chunk for column in table.columns if pyarrow.types.is_dictionary(column.type) for chunk in column.chunks)
    texts = (chunk for chunk in coded if "string" in str(chunk.type) or "binary" in str(chunk.type))
    lengths = (pyarrow.compute.binary_length(chunk.dictionary).take(chunk.indices) for chunk in texts)
    check_bytes(sum(pyarrow.compute.sum(each).as_py() or 0 for each in lengths))


def check_parquet(file: Any) -> None:
    import pyarrow.parquet

    metadata = pyarrow.parquet.read_metadata(file)
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    parts = [group.column(at) for group in groups for at in range(metadata.num_columns)]
    check_cells(max(sum(part.num_values for part in parts) - metadata.num_rows, metadata.num_rows))
    check_bytes(sum(part.total_uncompressed_size for part in parts))
    texts = (part for part in parts if part.physical_type == "BYTE_ARRAY")
    if coded := sorted({part.path_in_schema for part in texts if "DICTIONARY" in "".join(part.encodings)}):
        check_arrow_table(pyarrow.parquet.ParquetFile(file, read_dictionary=coded).read(coded))


def check_matlab(content: bytes) -> None:
    """Each variable is compressed by itself, whatever is nested in it."""
    at, total, order = _MATLAB_HEADER, 0, "<" if content[126:128] == b"IM" else ">"
    while at + 8 <= len(content):
        kind, size = struct.unpack_from(f"{order}II", content, at)
        at, unpacker = at + 8 + size, zlib.decompressobj()
        for start in range(at - size, min(at, len(content)), 1 << 14) if kind == _MATLAB_COMPRESSED else ():
            check_bytes(total := total + len(unpacker.decompress(content[start : min(start + (1 << 14), at)])))


def bounded_r_sequences(constructors: Any) -> dict[bytes, Any]:
    """rdata's constructors, with a limit on sequences, which R saves as their ends alone."""
    total = 0

    def bounded(expand: Any) -> Any:
        def checked(state: Any) -> Any:
            nonlocal total
            check_cells(total := total + int(state.value[0]))
            return expand(state)

        return checked

    return {name: bounded(expand) if name.startswith(b"compact") else expand for name, expand in constructors.items()}
