"""One file as a frame, whatever saved it."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tvchol.errors import InputError, listing
from tvchol.files import arrange, binary
from tvchol.files.blocks import Block, Line, find_blocks
from tvchol.files.cells import as_text
from tvchol.files.columns import Options, block_frame, header_names
from tvchol.files.text import Grid, decoded, text_grid, unpacked
from tvchol.labels import series_positions

MISSING_CODE = r"-9{2,}(?:\.9+|\.0+)?"  # -99, -99.99, -999 and the like


def file_frame(file: Path, encoding: str | None, sheet: str | None, table: int, options: Options) -> Any:
    source = _source(file, encoding, sheet, options)
    if isinstance(source, Grid):
        return _from_grid(source, table, options)
    if options.columns is not None and isinstance(source, pd.DataFrame):
        return _without_others(source, options.columns)
    return source


def _source(file: Path, encoding: str | None, sheet: str | None, options: Options) -> Any:
    """A grid of cells, or a frame or array. The content decides the format, as names often lie."""
    if file.is_dir():
        if not any((file / name).exists() for name in ("zarr.json", ".zgroup")):
            raise InputError("It is a folder, and not a Zarr group.")
        return binary.dataset_frame(file, options.field, options.notes)
    with file.open("rb") as opened:
        magic = opened.read(8)
    if magic.startswith((b"\x89HDF", b"CDF\x01", b"CDF\x02")):
        return binary.dataset_frame(file, options.field, options.notes)
    if magic.startswith(b"\x93NUMPY"):
        return binary.npy_frame(file)
    content = unpacked(file, options.notes)
    if content.startswith(b"PAR1"):
        return _typed_source(binary.parquet_frame(content), options)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return binary.workbook_grid(content, sheet, options.notes)
    return text_grid(decoded(content, encoding, options.notes))


def _typed_source(frame: pd.DataFrame, options: Options) -> pd.DataFrame | Grid:
    """A frame of numbers as it is. One with text, as in long format, goes the way of a sheet."""
    if isinstance(frame.columns, pd.MultiIndex):
        levels = [list(map(str, frame.columns.get_level_values(level))) for level in range(frame.columns.nlevels)]
        names = pd.Index(header_names(levels, options))
        frame = frame.set_axis(names, axis=1).loc[:, names.notna()]
    if frame.index.nlevels == 1 and frame.index.is_unique and all(dtype.kind in "iufM" for dtype in frame.dtypes):
        return frame
    flat = frame if isinstance(frame.index, pd.RangeIndex) else frame.reset_index()
    rows = [list(map(str, flat.columns)), *flat.astype(object).where(flat.notna(), "").to_numpy().tolist()]
    return Grid(rows, list(range(len(rows))), None)


def _without_others(frame: pd.DataFrame, columns: Sequence[Any]) -> pd.DataFrame:
    """Drop the float columns that were not asked for, so that a fault in one does not matter."""
    wanted = frame.columns.isin(frame.columns[series_positions(frame.columns, columns)])
    return frame.loc[:, wanted | np.array([dtype.kind != "f" for dtype in frame.dtypes])]


def _declared_codes(remarks: list[Line]) -> set[str]:
    """Codes that the file's own notes declare, as in "Missing data are shown as -99.99"."""
    texts = (" ".join(map(as_text, line.cells)) for line in remarks)
    return {
        code
        for text in texts
        if re.search("missing|no data|nodata|fill ?value", text, re.IGNORECASE)
        for code in re.findall(MISSING_CODE, text)
    }


def _from_grid(grid: Grid, number: int, options: Options) -> pd.DataFrame:
    turned = arrange.turned(grid)
    if turned is None:
        return _table(arrange.with_whole_dates(arrange.with_corner(grid), options.notes), number, options)
    options.notes.append("the dates run along a line, with a series on each line below it")
    try:
        return _table(turned, number, options)
    except InputError as error:
        raise InputError(
            f"{error} (Its dates run along a line, so read column for line and line for column.)"
        ) from None


def _table(grid: Grid, number: int, options: Options) -> pd.DataFrame:
    blocks, lines = find_blocks(grid)
    # A dated line or two among the metadata is no table.
    tables: list[Block] = [block for block in blocks if len(block.body) > 2] or blocks
    if number > len(tables):
        raise InputError(f"It has {len(tables)} tables, so there is no table {number}.")
    block = tables[number - 1]
    if len(tables) > 1:
        options.notes.append(f"read table {number} of {len(tables)} (--table)")
    used = {line.number for table in tables for line in table.body + table.header}
    remarks = [line for line in lines if line.number not in used]
    if remarks:
        options.notes.append(f"skipped line {listing((line.number for line in remarks), 6)}")
    if codes := _declared_codes(remarks):
        options.notes.append(f"read {listing(sorted(codes))} as missing, as the file says")
    return block_frame(block, grid.delimiter, replace(options, missing=options.missing | codes))
