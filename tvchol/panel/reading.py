"""From a file to a panel. docs/inputs.md lists the rules."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tvchol.base.labels import span_text, time_positions
from tvchol.base.limits import check_shape
from tvchol.base.types import Name, Names
from tvchol.errors import InputError, listing, one_of, printable, warn, whole_number
from tvchol.files.cells import as_text
from tvchol.files.options import Options
from tvchol.panel.changes import LONGEST_HOLIDAY, changes, last_levels, trading_dates
from tvchol.panel.codes import without_codes
from tvchol.panel.gathering import about, gap_numbers, gathered
from tvchol.panel.geometry import ATTRIBUTE, stacked_parts
from tvchol.panel.markets import closed_days, without_carried
from tvchol.panel.memory import Reading

_FEW_SERIES = 20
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
    transpose: bool | None = None,
    storage_options: Mapping[str, object] | None = None,
) -> pd.DataFrame | xr.DataArray:
    """Read a file into a frame of floats with ascending dates, and say on standard error what was read.

    Args:
        path: Text with tabs, semicolons, bars, commas or spaces (also in gzip, bzip2, xz or zip), JSON, ARFF, Excel,
            Parquet, Feather, NetCDF, Zarr, .npy, Stata, MATLAB or R.
            A folder, a pattern or a list stands for several files: series, or periods, or both. Any may be a URL.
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
        transpose: Whether time runs along the columns of an array that has no dates.
        storage_options: For a URL, as fsspec takes them.

    Returns:
        A frame of dates by series. It remembers how it was read, so that a fit reads later files alike.
        Over 20 million values of NetCDF, Zarr or a wide Parquet table come as a lazy DataArray, which `fit` takes too.

    Examples:
        >>> import tvchol
        >>> tvchol.read_table("prices.csv", prices=True, columns=["USD", "JPY"], quiet=True).shape
        (1025, 2)
    """
    one_of("decimal", decimal, (None, ".", ","))
    if prices and differences:
        raise InputError("Choose prices or differences, not both.")
    options = Options(
        columns=columns,
        field=field,
        dayfirst=dayfirst,
        decimal=decimal,
        missing=_spellings(missing),
        prices=prices,
        encoding=encoding,
        sheet=sheet,
        table=whole_number("table", table, 1),
        date_column=date_column,
        date_format=date_format,
        timezone=timezone,
        transpose=transpose,
        storage_options=storage_options,
        span=None if start is None and end is None else slice(start, end),
        earlier=int(prices or differences),
    )
    name, found = gathered(path, options, may_be_lazy=not (prices or differences or common_dates))
    reading = Reading(
        bool(prices), bool(differences), bool(common_dates), field, options=_given(options), took_all=columns is None
    )
    if isinstance(found, pd.DataFrame):
        with about(name):
            found = _in_its_terms(found, options, reading)
        said = what_was_read(name, found, options.notes)
    else:
        found = (
            found.where(~found.astype(np.float32).isin(gap_numbers(options))).assign_attrs(found.attrs)
            if options.missing
            else found
        )
        reading.attach_lazily(found)
        said = "; ".join([f"Opened {name} lazily: {len(found)} dates, {found[:1].size} cells", *options.notes]) + "."
    if not quiet:
        print(printable(said), file=sys.stderr)
    return found


def _check_direction(frame: pd.DataFrame, options: Options) -> None:
    is_bare = frame.index.equals(pd.RangeIndex(len(frame))) and list(map(str, frame.columns)) == list(
        map(str, range(frame.shape[1]))
    )
    if is_bare and options.transpose is None and frame.shape[1] > max(2 * len(frame), _FEW_SERIES):
        raise InputError(
            f"It has {len(frame)} rows, {frame.shape[1]} columns and no labels. Say whether time runs along its "
            "columns: transpose=True or False (--transpose, --no-transpose)."
        )


def _without_codes(frame: pd.DataFrame) -> pd.DataFrame:
    found = without_codes(frame, notes := list[str]())
    for note in notes:
        warn(f"tvchol {note}. Naming it in missing= (--missing) does the same without this warning.")
    return found


def _in_its_terms(levels: pd.DataFrame, options: Options, reading: Reading) -> pd.DataFrame:
    """The chosen dates, as changes if those are asked for, and with the memory of how."""
    _check_direction(levels, options)
    changed = (reading.prices or reading.differences) and not options.found.are_returns
    levels = _without_codes(levels)
    if changed:
        reading = replace(reading, closed=closed_days(levels))
        levels = without_carried(levels, reading.closed or {}, options.notes)
    frame, earlier = _selected(levels, options, changed, reading.common_dates)
    if (changed or reading.common_dates) and not options.found.are_returns:
        reading = replace(reading, **last_levels(frame, frame.index[-1], reading.common_dates))
    if changed:
        frame = changes(frame, reading.prices, options.notes, not reading.common_dates).iloc[max(earlier - 1, 0) :]
        options.notes.append("took log returns" if reading.prices else "took differences")
    reading.attach(frame)
    if (array := options.found.array) is not None:
        array = array.drop_attrs(deep=False) if reading.prices else array
        frame.attrs[ATTRIBUTE] = stacked_parts(array, array.dims[0], frame.columns)[3].as_json()
    return frame


def what_was_read(name: str, frame: pd.DataFrame, notes: list[str]) -> str:
    gaps, span = int(frame.isna().to_numpy().sum()), f" ({span_text(frame.index)})" if len(frame) else ""
    return "; ".join([f"Read {name}: {len(frame)} dates{span}, {frame.shape[1]} series, {gaps} missing", *notes]) + "."


def _given(options: Options) -> dict[str, Any]:
    """Those for reading cells that are not at their defaults, as plain data."""
    given = {
        name: getattr(options, name)
        for name in ("decimal", "encoding", "sheet", "date_column", "date_format", "timezone", "transpose")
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
        return *gathered(path, options), options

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
    frame = frame if "*" in options.kept else _without_codes(frame)
    frame.attrs[ARE_RETURNS] = options.found.are_returns
    return name, frame, options.notes


def _selected(frame: pd.DataFrame, options: Options, changed: bool, common_dates: bool) -> tuple[pd.DataFrame, int]:
    """If changes are to be taken, some dates before the span stay. Returns how many, too."""
    if changed or common_dates:
        frame = trading_dates(frame, common_dates, options.notes)
    dates = time_positions(frame.index, options.span or slice(None))
    is_whole = common_dates or not frame.iloc[max(dates[0] - 1, 0)].isna().any()
    earlier = min(dates[0], changed * (1 if is_whole else LONGEST_HOLIDAY + 1))
    frame = frame.iloc[dates[0] - earlier : dates[-1] + 1]
    empty = frame.iloc[max(earlier - 1, 0) :].isna().all()
    if empty.all():
        raise InputError("It holds no numbers on these dates.")
    if empty.any() and options.columns is None:
        options.notes.append(f"skipped {empty.sum()} empty columns ({listing(frame.columns[empty], 4)})")
        frame = frame.loc[:, ~empty]
    check_shape(len(frame) - earlier, frame.shape[1])
    return frame, earlier
