"""Whatever holds a panel, as a DataFrame of floats with unique labels and ascending dates."""

import hashlib
import os
from collections.abc import Callable
from datetime import date
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tvchol.base.labels import cell_name, is_model_calendar, label_text, pieces, zone_name
from tvchol.base.limits import check_shape
from tvchol.errors import InputError, listing
from tvchol.files.dates import holds_dates, is_date, parse_dates, time_dimension
from tvchol.panel.geometry import described

_HASHED_VALUES = 100_000  # at a time, which spares copies of a wide panel


def as_panel(data: Any, check: Callable[[int, int], None] = check_shape) -> pd.DataFrame:
    """Accepts a pandas or polars frame or series, a DataArray or an array, with time first. `check` gets its shape."""
    frame = _as_frame(data, check)
    if 0 in frame.shape:
        raise InputError(f"The data is empty: it has {len(frame)} dates and {frame.shape[1]} series.")
    frame = frame.set_axis(_plain_names(frame.columns), axis=1).set_axis(_plain_times(frame.index), axis=0)
    for labels, what in ((frame.columns, "series name"), (frame.index, "date")):
        if labels.hasnans:
            raise InputError(f"The {what} at position {labels.isna().argmax() + 1} is missing.")
        if labels.has_duplicates:
            repeated = labels[labels.duplicated()][0]
            places = listing(np.flatnonzero(labels == repeated) + 1)
            raise InputError(f"The {what} {label_text(repeated)} is a duplicate: it is at positions {places}.")
    if not pd.api.types.is_string_dtype(frame.index):
        frame = frame.sort_index()
    if set(frame.dtypes) == {np.dtype(float)} and not np.isinf(values := np.array(frame, order="C")).any():
        return pd.DataFrame(values, frame.index, frame.columns)
    return pd.DataFrame(np.column_stack([_floats(column) for _, column in frame.items()]), frame.index, frame.columns)


def _as_frame(data: Any, check: Callable[[int, int], None]) -> pd.DataFrame:
    if isinstance(data, str | os.PathLike):
        raise InputError("The data is a path. Read it first, with tvchol.read_table(path).")
    if isinstance(data, xr.Dataset) or (isinstance(data, xr.DataArray | np.ma.MaskedArray) and data.ndim > 2):
        data = described(data)[0]
    if isinstance(data, np.ma.MaskedArray):
        data = np.ma.filled(data.astype(float), np.nan)
    if not hasattr(data, "shape"):
        try:
            data = pd.DataFrame(data) if isinstance(data, dict) else np.asarray(data)
        except ValueError as error:
            raise InputError(f"The data is not a table: {error}") from None
    if len(data.shape) not in (1, 2):
        raise InputError(
            f"The data must be a frame or an array of dates by series, not {len(data.shape)}-dimensional "
            f"({type(data).__name__})."
        )
    if hasattr(data, "dims"):
        data = data.transpose(time_dimension(data) or data.dims[0], ...)
    elif isinstance(data, pd.DataFrame) and _has_named_series_down_the_rows(data):
        data = data.T
    check(data.shape[0], data.shape[1] if len(data.shape) == 2 else 1)
    frame = pd.DataFrame(data.to_pandas() if hasattr(data, "to_pandas") else data)
    if isinstance(frame.index, pd.MultiIndex):
        raise InputError("The index has several levels. Unstack it, so that each row is one date.")
    if frame.index.name is None and frame.index.dtype.kind in "iu":
        return _with_date_column_as_index(frame)
    return frame


def _has_named_series_down_the_rows(frame: pd.DataFrame) -> bool:
    is_named = frame.index.inferred_type == "string" and not holds_dates(frame.index)
    return is_named and isinstance(frame.columns, pd.DatetimeIndex | pd.PeriodIndex)


def _with_date_column_as_index(frame: pd.DataFrame) -> pd.DataFrame:
    """Polars has no index, and pandas frames often keep their dates in a column."""
    for position, (name, column) in enumerate(frame.items()):
        is_dated = column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype)
        is_dated = is_dated or (len(column) > 0 and isinstance(column.iloc[0], date))
        is_named = str(name).lower() in ("date", "time") and column.dtype.kind != "f"
        if is_dated or is_named:
            return frame.iloc[:, np.arange(frame.shape[1]) != position].set_axis(pd.Index(column), axis=0)
    return frame


def _plain_names(names: pd.Index) -> pd.Index:
    """Integers or text: the two kinds of name that a store holds."""
    if all(isinstance(name, int | np.integer) for name in names):
        return pd.Index([int(name) for name in names])
    return pd.Index([cell_name(name) if isinstance(name, tuple) else str(name) for name in names])


def _plain_times(times: pd.Index) -> pd.Index:
    if is_model_calendar(times):
        return xr.CFTimeIndex(times).rename(None)
    if not isinstance(times, pd.DatetimeIndex | pd.PeriodIndex):
        times = pd.Index(times.tolist())  # sheds nullable, categorical and Arrow types
    if times.inferred_type in ("date", "datetime"):
        times = pd.to_datetime(times, utc=getattr(times[0], "tzinfo", None) is not None)
    elif times.dtype.kind not in "iufM" and not isinstance(times, pd.PeriodIndex) and not times.hasnans:
        texts = [str(label) for label in times]
        is_dated = 2 * sum(map(is_date, texts[:20])) > len(texts[:20])
        times = parse_dates(texts, [f"position {i + 1}" for i in range(len(texts))]) if is_dated else pd.Index(texts)
    if getattr(times, "tz", None) and times.tz.utcoffset(None) is None and zone_name(times) is None:
        times = times.tz_convert("UTC")  # a store could not name the zone
    return times.rename(None)


def calendar_dates(data: Any) -> pd.Index | None:
    """A frame's dates in its own order, or None if its index is no calendar."""
    if not isinstance(data, pd.DataFrame) or isinstance(data.index, pd.MultiIndex):
        return None
    times = _plain_times(data.index)
    return times if isinstance(times, pd.DatetimeIndex | pd.PeriodIndex) else None


def _floats(column: pd.Series) -> np.ndarray:
    if column.dtype.kind in "iuf":
        values = column.to_numpy(float, na_value=np.nan)
    else:
        cells = column.astype(object)
        if column.dtype.kind in "bcmM":
            values = np.full(len(column), np.nan)
        else:
            values = pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan)
        stray = np.isnan(values) & column.notna().to_numpy()
        if stray.any():
            raise InputError(
                f"Column {column.name} holds {cells.iloc[stray.argmax()]!r} on "
                f"{label_text(column.index[stray.argmax()])}, which is not a number. Drop the column or mend the cell."
            )
    if np.isinf(values).any():
        when = label_text(column.index[np.isinf(values).argmax()])
        raise InputError(f"Column {column.name} is infinite on {when}. Mark a value that is unknown as missing (NaN).")
    return values


def fingerprint(panel: pd.DataFrame) -> str:
    values, digest = panel.to_numpy(), hashlib.sha256()
    for some in (values[part] for part in pieces(len(values), _HASHED_VALUES / max(values.shape[1], 1))):
        digest.update(np.where(np.isnan(some), np.inf, some + 0.0).astype("<f8").tobytes())
    digest.update("\n".join(map(str, [*panel.columns, "", *panel.index])).encode())
    return digest.hexdigest()
