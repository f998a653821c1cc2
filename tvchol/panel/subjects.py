"""Many subjects' data, cut into a panel for each."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tvchol.errors import InputError, listing
from tvchol.panel.frame import as_panel
from tvchol.panel.geometry import described


def _split(data: Any, over: str | None) -> dict[Any, Any] | None:
    """None if the data do not have that dimension, index level or column."""
    if isinstance(data, xr.DataArray | xr.Dataset) and over in data.dims:
        return {name: data.isel({over: at}, drop=True) for at, name in enumerate(data[over].values.tolist())}
    if isinstance(data, pd.DataFrame | pd.Series) and over is not None and over in data.index.names:
        return {name: subject.droplevel(over) for name, subject in data.groupby(level=over, sort=False, observed=True)}
    if isinstance(data, pd.DataFrame) and over in data.columns:
        return {name: subject.drop(columns=over) for name, subject in data.groupby(over, sort=False, observed=True)}
    return None


def by_subject(data: Any, over: str | None) -> dict[Any, Any]:
    found = dict(data) if isinstance(data, Mapping) and not isinstance(data, xr.Dataset) else _split(data, over)
    if not found:
        has = getattr(data, "dims", None) or getattr(data, "columns", ())
        raise InputError(
            "fit_each takes a mapping from names to panels, or data with the dimension or column that `over` names. "
            + (f"These have {listing(has)}, and over is {over!r}." if len(has) else "")
        )
    count = data.sizes[over] if isinstance(data, xr.DataArray | xr.Dataset) else len(found)
    if len({str(name).casefold() for name in found}) < count:
        raise InputError("Two subjects have the same name, but for capitals at most. Each needs a folder of its own.")
    return found


def own_parts(value: Any, names: list[Any], over: str | None) -> dict[Any, Any]:
    """Of an argument that may be the same for all, or differ by subject as the data do."""
    is_by_name = (
        isinstance(value, Mapping) and not isinstance(value, xr.Dataset) and any(each in value for each in names)
    )
    parts = value if is_by_name else _split(value, over)
    return {name: value if parts is None else parts.get(name) for name in names}


def without_padding(data: Any, time_dim: str | None) -> Any:
    """xarray fills up the shorter subjects with empty dates."""
    if not isinstance(data, xr.DataArray | xr.Dataset):
        return data
    table, geometry = described(data := data.compute(), time_dim)
    dim = geometry.time_dim or next(iter(data.dims))
    filled = np.flatnonzero(as_panel(table).notna().any(axis=1))
    is_sorted = dim not in data.indexes or data.indexes[dim].is_monotonic_increasing
    return data.isel({dim: slice(filled[0], filled[-1] + 1)}) if len(filled) and is_sorted else data
