"""From a file to a panel. docs/inputs.md lists the rules."""

from __future__ import annotations

import os
import re
import sys
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tvchol.base.labels import series_positions, span_text, time_positions
from tvchol.base.limits import MOST_SERIES, check_cells, check_shape
from tvchol.base.types import Name, Names
from tvchol.errors import InputError, listing, one_of, printable, warn, whole_number
from tvchol.files.cells import as_text
from tvchol.files.fields import is_crsp_price
from tvchol.files.joining import joined, several_files, stem
from tvchol.files.options import Findings, Options
from tvchol.files.table import MISSING_CODE, file_frame
from tvchol.panel.changes import changes, last_levels, trading_dates
from tvchol.panel.frame import as_panel
from tvchol.panel.geometry import ATTRIBUTE, stacked
from tvchol.panel.memory import Reading

ARE_RETURNS = "are_returns"  # marks values that were asked for as prices, from a file that gave its own returns


def read_table(
    path: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    *,
    columns: Names | None = None,
    start: Name | None = None,
    end: Name | None = None,
    prices: bool = False,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    missing: Names = (),
    encoding: str | None = None,
    sheet: str | None = None,
    table: int = 1,
    field: str | None = None,
    quiet: bool = False,
    differences: bool = False,
    common_dates: bool = False,
    date_column: str | int | None = None,
    date_format: str | None = None,
    timezone: str | None = None,
) -> pd.DataFrame:
    """Read a file into a frame of floats with ascending dates, and say on standard error what was read.

    Args:
        path: Text with tabs, semicolons, bars, commas or spaces (also in gzip, bzip2, xz or zip), JSON, ARFF, Excel,
            Parquet, Feather, NetCDF, Zarr, .npy, Stata, MATLAB or R.
            A folder, a pattern or a list stands for several files, each one series, joined on their dates.
        columns: The series to keep, in this order.
        start: The first date to keep. With `prices`, that of the first return.
        end: The last date to keep.
        prices: The file holds prices; give their log returns.
        dayfirst: Whether 01/02/2024 is in February. Needed only if the column does not settle it.
        decimal: "." or ",". Needed only if no cell settles it.
        missing: Further spellings or codes of a missing value.
        encoding: The text encoding, if the guess is wrong.
        sheet: The sheet of a workbook; by default the first with dated series.
        table: Which table, counting from 1, if there are several one below the other.
        field: Which field or variable, if each series has several.
        quiet: Say nothing, but for warnings.
        differences: Give the changes of the values, as for yields and spreads.
        common_dates: Keep only the dates on which every series trades, so that no move falls into a gap.
        date_column: The name of the column of dates, or its position from 0, if it is not found.
        date_format: How the dates are written, such as "%d.%m.%Y", if they are not understood.
        timezone: The zone of a local clock, such as "Europe/Berlin", so that the change of clocks can be read.

    Returns:
        A frame of dates by series. It remembers how it was read, so that a fit reads later files alike.

    Examples:
        >>> import tvchol
        >>> tvchol.read_table("prices.csv", prices=True, columns=["USD", "JPY"], quiet=True).shape
        (1025, 2)
    """
    one_of("decimal", decimal, (None, ".", ","))
    if prices and differences:
        raise InputError("Choose prices or differences, not both.")
    options = Options(
        columns,
        field,
        dayfirst,
        decimal,
        _spellings(missing),
        [],
        prices,
        encoding,
        sheet,
        whole_number("table", table, 1),
        date_column,
        date_format,
        timezone,
        frozenset(),
        None if start is None and end is None else slice(start, end),
        int(prices or differences),
    )
    name, frame = _read_levels(path, options)
    changed = bool(prices or differences) and not options.found.are_returns
    with _about(name):
        frame = _selected(frame, options, slice(start, end), changed, common_dates)
        reading = Reading(
            bool(prices),
            bool(differences),
            bool(common_dates),
            field,
            options=_given(options),
            took_all=columns is None,
        )
        if (changed or common_dates) and not options.found.are_returns:
            reading = replace(reading, **last_levels(frame, frame.index[-1], bool(common_dates)))
        if changed:
            frame = changes(frame, prices)
            options.notes.append("took log returns" if prices else "took differences")
    warn_of_codes(frame)
    reading.attach(frame)
    if (array := options.found.array) is not None:
        geometry = stacked(array.drop_attrs(deep=False) if prices else array, array.dims[0], frame.columns)[1]
        frame.attrs[ATTRIBUTE] = geometry.as_json()
    if not quiet:
        print(printable(what_was_read(name, frame, options.notes)), file=sys.stderr)
    return frame


def what_was_read(name: str, frame: pd.DataFrame, notes: list[str]) -> str:
    gaps, span = int(frame.isna().to_numpy().sum()), f" ({span_text(frame.index)})" if len(frame) else ""
    return "; ".join([f"Read {name}: {len(frame)} dates{span}, {frame.shape[1]} series, {gaps} missing", *notes]) + "."


def _given(options: Options) -> dict[str, Any]:
    """Those for reading cells that are not at their defaults, as plain data."""
    given = {
        name: getattr(options, name)
        for name in ("decimal", "encoding", "sheet", "date_column", "date_format", "timezone")
    }
    given |= {"dayfirst": None if options.dayfirst is None else bool(options.dayfirst)}
    given |= {"missing": sorted(options.missing) or None, "table": options.table if options.table > 1 else None}
    return {name: value for name, value in given.items() if value is not None}


def _spellings(missing: Any) -> frozenset[str]:
    return frozenset(map(as_text, [missing] if np.isscalar(missing) else missing))


def read_values(
    path: Any, columns: list[Any] | None, given: dict[str, Any], remembered: dict[str, Any], kept: Iterable[Any]
) -> tuple[str, pd.DataFrame, list[str]]:
    """What to call a file, its values as they stand, and notes. Both mappings hold options for reading cells.

    A remembered option gives way where the file shows that it was made in another way. The `kept` columns are
    series, whatever they look like.
    """

    def read(hints: dict[str, Any]) -> tuple[str, pd.DataFrame, Options]:
        chosen: dict[str, Any] = {"field": None, "dayfirst": None, "decimal": None} | hints | given
        chosen["missing"] = _spellings(chosen.get("missing", ()))
        options = Options(columns, notes=[], remembered=frozenset(hints), kept=frozenset(map(str, kept)), **chosen)
        return *_read_levels(path, options), options

    hints = {name: value for name, value in remembered.items() if name not in given}
    try:
        name, frame, options = read(hints)
    except InputError as error:
        fewer = {name: value for name, value in hints.items() if name in ("missing", "sheet", "table", "prices")}
        if fewer == hints:
            raise
        try:
            name, frame, options = read(fewer)
        except InputError:
            raise error from None
        if "field" in hints and options.found.field not in (None, hints["field"]):
            raise
        options.notes.append(f"it cannot be read with the fit's {listing(sorted(hints.keys() - fewer.keys()))}")
    warn_of_codes(frame)
    frame.attrs[ARE_RETURNS] = options.found.are_returns
    return name, frame, options.notes


@contextmanager
def _about(name: str, file: Path | None = None) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except Warning:  # one that the caller has made an error
        raise
    except Exception as error:  # each format's library has errors of its own
        raise InputError(f"Cannot read {file or name}: {getattr(error, 'strerror', None) or error}") from error


def _cells(source: Any, options: Options) -> Any:
    if not hasattr(source, "dims"):
        return source
    frame, geometry = stacked(source, source.dims[0], () if options.columns is None else np.ravel(options.columns))
    if masked := int((geometry.cells < 0).sum()):
        options.notes.append(f"left out {masked} cells that are always missing")
    return frame.rename_axis("time")


def _panel_in(file: Path, options: Options, one_series: bool = False) -> pd.DataFrame:
    with _about(file.name, file):
        try:
            frame = as_panel(_cells(file_frame(file, options, one_series), options), options.check_shape)
        except InputError as fault:
            if options.span is None:
                raise
            options.notes[:], options.found.field = [f"passed over a fault outside the dates ({fault})"], None
            frame = as_panel(file_frame(file, replace(options, narrowed=True), one_series), options.check_shape)
            if frame.index.equals(pd.RangeIndex(len(frame))):
                raise
    signed = [name for name in frame.columns if is_crsp_price(options.found.field or name)]
    if options.prices and not options.found.are_returns and (frame[signed] <= 0).any(axis=None):
        options.notes.append("read CRSP's negative prices as the means of bid and ask that they are, and 0 as a gap")
        frame[signed] = frame[signed].abs().replace(0, np.nan)
    return frame


def _read_levels(path: Any, options: Options) -> tuple[str, pd.DataFrame]:
    """What to call the source, and the chosen series as they stand in it."""
    if not all(isinstance(entry, str | os.PathLike) for entry in (path if isinstance(path, list | tuple) else [path])):
        raise InputError(f"read_table takes a path or a list of paths, not {type(path).__name__}.")
    files = several_files(path)
    if files is None:
        name, frame = Path(path).name, _panel_in(Path(path).expanduser(), options)
    else:
        name, frame = f"{len(files)} files", _from_files(files, options)
    with _about(name):
        return name, frame if options.columns is None else frame.iloc[
            :, series_positions(frame.columns, options.columns)
        ]


def _from_files(files: list[Path], options: Options) -> pd.DataFrame:
    """A file with one series, or with one asset's fields, gives that series its own name."""
    wanted = set(map(str, [] if options.columns is None else np.atleast_1d(options.columns)))
    if wanted and wanted <= set(map(stem, files)):  # so that a fault in another file does not matter
        files = [file for file in files if stem(file) in wanted]
    if len(files) > MOST_SERIES:
        raise InputError(f"There are {len(files):,} files, and the limit is {MOST_SERIES:,}. Choose with --columns.")
    frames, cells, each = [], 0, [replace(options, columns=None, notes=[], found=Findings()) for _ in files]
    for file, file_options in zip(files, each, strict=True):
        frame = _panel_in(file, file_options, one_series=True)
        check_cells(cells := cells + frame.size)
        frames.append(frame.set_axis([stem(file)], axis=1) if frame.shape[1] == 1 else frame)
    options.found.are_returns = all(file_options.found.are_returns for file_options in each)
    if not options.found.are_returns:  # beside prices, returns become an index
        frames = [
            np.exp(one.cumsum()) if file_options.found.are_returns else one
            for one, file_options in zip(frames, each, strict=True)
        ]
    notes = Counter(note for file_options in each for note in file_options.notes)
    options.notes.extend(f"{note} in {count} of them" for note, count in notes.most_common(5))
    return as_panel(joined(frames, [file.name for file in files]), options.check_shape)


def _selected(frame: pd.DataFrame, options: Options, span: slice, changed: bool, common_dates: bool) -> pd.DataFrame:
    """If changes are to be taken, the date before the span stays."""
    if changed or common_dates:
        frame = trading_dates(frame, common_dates, options.notes)
    dates = time_positions(frame.index, span)
    frame = frame.iloc[max(dates[0] - changed, 0) : dates[-1] + 1]
    empty = frame.isna().all()
    if empty.all():
        raise InputError("It holds no numbers on these dates.")
    if empty.any() and options.columns is None:
        options.notes.append(f"skipped {empty.sum()} empty columns ({listing(frame.columns[empty], 4)})")
        frame = frame.loc[:, ~empty]
    check_shape(len(frame) - changed, frame.shape[1])
    return frame


def warn_of_codes(frame: pd.DataFrame) -> None:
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
