"""One file as a frame, whatever saved it."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tvchol.base.labels import series_positions
from tvchol.base.limits import check_cells
from tvchol.errors import InputError, collecting, listing
from tvchol.files import arrange, binary
from tvchol.files.axis import with_time_axis
from tvchol.files.blocks import Line, TextBlock, find_blocks
from tvchol.files.cells import as_text
from tvchol.files.columns import block_frame
from tvchol.files.fields import pick_field, with_one_field
from tvchol.files.headers import header_names
from tvchol.files.joining import joined
from tvchol.files.long import pivoted
from tvchol.files.options import Findings, Options
from tvchol.files.packages import package_frame
from tvchol.files.parquet import parquet_source
from tvchol.files.parts import is_zarr
from tvchol.files.records import record_grid
from tvchol.files.side_by_side import side_by_side
from tvchol.files.text import Grid, decoded, text_grid, unpacked
from tvchol.files.words import time_part
from tvchol.files.workbook import workbook_grid

_MANY_LINES = 50_000
_MISSING_CODE = r"-9{2,}(?:\.9+|\.0+)?"  # -99, -99.99, -999 and the like


def file_frame(file: Path | list[Path], options: Options, one_series: bool = False) -> Any:
    """A frame or an array, of a file or of Parquet's parts. `one_series` narrows an asset's fields to one."""
    source = _typed_source(parquet_source(file, options), options) if isinstance(file, list) else _source(file, options)
    if isinstance(source, Grid):
        source = _from_grid(source, options)
    elif options.states_dates:
        raise InputError("It has no column of dates to choose. Leave date_column= and date_format= out.")
    elif options.columns is not None and options.field is None and isinstance(source, pd.DataFrame):
        source = _without_others(source, options.columns)
    if isinstance(source, pd.DataFrame):
        source = source[options.wanted(source.index)] if options.narrowed else source
        return with_one_field(source, options, one_series)
    if options.field is not None and options.found.field is None:
        raise InputError("It is one array, with no fields. Leave field= (--field) out.")
    return source


def magic_of(file: Path) -> bytes:
    """The content decides the format, as names often lie. A folder has none."""
    if file.is_dir() and is_zarr(file):
        return b""
    with file.open("rb") as opened:
        return opened.read(8) or b" "


def _source(file: Path, options: Options) -> Any:
    """A grid of cells, or a frame or array."""
    if not (magic := magic_of(file)) or magic.startswith((b"\x89HDF", b"CDF\x01", b"CDF\x02")):
        options.found.field = options.field
        return binary.dataset_array(file, magic, options)
    if magic.startswith(b"\x93NUMPY"):
        return binary.npy_frame(file)
    if magic.startswith(b"PAR1"):
        return _typed_source(parquet_source([file], options), options)
    if (content := unpacked(file, options.notes)).startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return workbook_grid(content, options, partial(_is_dated, options=options))
    if (frame := package_frame(content, options)) is not None:
        return _typed_source(frame, options)
    text = decoded(content, options.encoding, options.notes)
    return record_grid(text) or text_grid(text, options)


def _is_dated(grid: Grid, options: Options) -> bool:
    try:
        with collecting():
            frame = _from_grid(grid, replace(options, columns=None, narrowed=False, notes=[], found=Findings()))
    except InputError:
        return False
    return isinstance(frame.index, pd.DatetimeIndex) and len(frame) > 2


def _typed_source(frame: Any, options: Options) -> Any:
    """A frame of numbers as it is. One with text, as in long format, goes the way of a sheet."""
    if not isinstance(frame, pd.DataFrame):
        return frame
    if isinstance(frame.columns, pd.MultiIndex):
        levels = [list(map(str, frame.columns.get_level_values(level))) for level in range(frame.columns.nlevels)]
        names = pd.Index(header_names(levels, options))
        frame = frame.set_axis(names, axis=1).loc[:, names.notna()]
    is_counted = frame.index.dtype.kind in "iu" and frame.index.name is None
    if (
        is_counted and not isinstance(frame.index, pd.RangeIndex) and frame.index.has_duplicates
    ):  # each part's own count
        frame = frame.reset_index(drop=True)
    has_year = is_counted and any(time_part(str(name)) == "year" for name in frame.columns[:10])
    is_plain = frame.index.nlevels == 1 and frame.index.is_unique and not (options.states_dates or has_year)
    if is_plain and all(dtype.kind in "iufM" for dtype in frame.dtypes):
        dated = [at for at, dtype in enumerate(frame.dtypes) if dtype.kind == "M"]
        if not (dated and is_counted):
            return frame
        if len(dated) == 1 and frame.iloc[:, dated[0]].is_unique:
            return frame.set_index(frame.columns[dated[0]])
    flat = frame if isinstance(frame.index, pd.RangeIndex) else frame.reset_index()
    if len(flat) > _MANY_LINES and (wide := pivoted(flat, options)) is not None:
        return wide
    check_cells(flat.size - len(flat))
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
        for code in re.findall(_MISSING_CODE, text)
    }


def _joined_tables(tables: list[tuple[list[str], Grid]], options: Options) -> pd.DataFrame:
    """Where their columns have the same names, those are fields, and a text above each table names it."""
    each = [replace(options, columns=None, notes=[], found=Findings()) for _ in tables]
    frames = [_table(grid, table_options) for (_, grid), table_options in zip(tables, each, strict=True)]
    if len({name for frame in frames for name in frame.columns}) < sum(frame.shape[1] for frame in frames):
        counts = Counter(text for above, _ in tables for text in set(above))
        titles = [next((text for text in above if counts[text] == 1), None) for above, _ in tables]
        if None in titles:
            raise InputError("It has several columns of dates, but nothing above them names their series.")
        named = zip(frames, titles, each, strict=True)
        frames = [
            frame[[pick_field(list(frame.columns), table_options)]].set_axis([title], axis=1)
            for frame, title, table_options in named
        ]
        options.found.field = each[0].found.field
    options.notes.append(f"joined {len(tables)} tables that stand side by side on their dates")
    options.notes.extend(dict.fromkeys(note for table_options in each for note in table_options.notes))
    return joined(frames, [f"table {number + 1}" for number in range(len(frames))], options.notes)


def _from_grid(grid: Grid, options: Options) -> pd.DataFrame:
    turned = None if options.date_column is not None else arrange.turned(grid, options.date_format, options.notes)
    if turned is None:
        grid = arrange.with_corner(arrange.without_comment_mark(grid))
        tables = [] if options.date_column is not None else side_by_side(grid)
        return _joined_tables(tables, options) if tables else _table(grid, options)
    options.notes.append("the dates run along a line, with a series on each line below it")
    try:
        return _table(turned, replace(options, date_format=None))
    except InputError as error:
        raise InputError(
            f"{error} (Its dates run along a line, so read column for line and line for column.)"
        ) from None


def _table(grid: Grid, options: Options) -> pd.DataFrame:
    (blocks, lines), number = find_blocks(with_time_axis(grid, options)), options.table
    tables: list[TextBlock] = [block for block in blocks if block.is_table] or blocks
    if len(tables) == 1 and "table" in options.remembered:
        number = 1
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
