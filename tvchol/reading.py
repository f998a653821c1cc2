"""From a file to a panel. docs/inputs.md lists the rules."""

import os
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tvchol.errors import InputError, listing, one_of, warn, whole_number
from tvchol.files.cells import as_text
from tvchol.files.columns import Options
from tvchol.files.table import MISSING_CODE, file_frame
from tvchol.labels import series_positions, span_text, time_positions
from tvchol.panel.frame import as_panel, log_returns


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[Any] | None = None,
    start: Any = None,
    end: Any = None,
    prices: bool = False,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    missing: Sequence[Any] = (),
    encoding: str | None = None,
    sheet: str | None = None,
    table: int = 1,
    field: str | None = None,
    quiet: bool = False,
) -> pd.DataFrame:
    """Read a file into a frame of floats with ascending dates, and say on standard error what was read.

    Args:
        path: CSV or TSV (also compressed), Excel, Parquet, NetCDF, Zarr or .npy.
        columns: The series to keep, in this order.
        start: The first date to keep. With `prices`, that of the first return.
        end: The last date to keep.
        prices: The file holds prices; give their log returns.
        dayfirst: Whether 01/02/2024 is in February. Needed only if the column does not settle it.
        decimal: "." or ",". Needed only if no cell settles it.
        missing: Further spellings or codes of a missing value.
        encoding: The text encoding, if the guess is wrong.
        sheet: The sheet of a workbook; by default the first with data.
        table: Which table, counting from 1, if there are several one below the other.
        field: Which field or variable, if each series has several.
        quiet: Say nothing.
    """
    one_of("decimal", decimal, (None, ".", ","))
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"read_table takes a path, not {type(path).__name__}.")
    file, spellings = Path(path).expanduser(), [missing] if np.isscalar(missing) else missing
    options = Options(columns, field, dayfirst, decimal, frozenset(map(as_text, spellings)), [])
    try:
        frame = file_frame(file, encoding, sheet, whole_number("table", table, 1), options)
        frame = _selected(as_panel(frame), columns, start, end, prices, options.notes)
    except InputError as error:
        raise InputError(f"{file.name}: {error}") from None
    except Exception as error:  # each format's library has errors of its own
        raise InputError(f"Cannot read {file}: {getattr(error, 'strerror', None) or error}") from error
    _warn_of_codes(frame)
    if not quiet:
        gaps = int(frame.isna().to_numpy().sum())
        read = (
            f"Read {file.name}: {len(frame)} dates ({span_text(frame.index)}), {frame.shape[1]} series, {gaps} missing"
        )
        print("; ".join([read, *options.notes]) + ".", file=sys.stderr)
    return frame


def _selected(frame: pd.DataFrame, columns: Any, start: Any, end: Any, prices: bool, notes: list[str]) -> pd.DataFrame:
    if columns is not None:
        frame = frame.iloc[:, series_positions(frame.columns, columns)]
    dates = time_positions(frame.index, slice(start, end))
    frame = frame.iloc[max(dates[0] - prices, 0) : dates[-1] + 1]
    empty = frame.isna().all()
    if empty.all():
        raise InputError("It holds no numbers on these dates.")
    if empty.any() and columns is None:
        notes.append(f"skipped {empty.sum()} empty columns ({listing(frame.columns[empty], 4)})")
        frame = frame.loc[:, ~empty]
    if prices:
        if len(frame) < 2:
            raise InputError("A return needs two prices, and there is one date.")
        notes.append("took log returns")
    return log_returns(frame) if prices else frame


def _warn_of_codes(frame: pd.DataFrame) -> None:
    """A column whose lowest value is -99 or the like, far below the rest, probably uses it for gaps."""
    lowest = frame.min()
    rest = frame.where(frame > lowest).min()
    suspects = [
        name
        for name in frame
        if re.fullmatch(MISSING_CODE, as_text(float(lowest[name]))) and not rest[name] < 0.6 * lowest[name]
    ]
    if suspects:
        code = as_text(float(lowest[suspects[0]]))
        warn(
            f"{listing(suspects)} hold {code}, which looks like a code for missing. "
            f"If it is, pass missing=[{code}] (--missing={code})."
        )
