"""Arrays: NetCDF, Zarr and .npy."""

from functools import partial
from typing import Any

import numpy as np

from tvchol.base.limits import check_cells
from tvchol.errors import InputError, ignoring, listing
from tvchol.files.conventions import without_invalid
from tvchol.files.dates import time_dimension
from tvchol.files.options import Options


def npy_frame(path: Any) -> Any:
    try:
        return np.load(path.open("rb")) if hasattr(path, "fs") else np.load(path, mmap_mode="r", allow_pickle=False)
    except ValueError:
        raise InputError("It is truncated, or holds Python objects, which are not loaded.") from None


def dataset_array(path: Any, magic: bytes, options: Options) -> Any:
    """A NetCDF file or Zarr folder, lazily: its one table or grid, or its series side by side."""
    import xarray as xr

    field, is_remote = options.field, hasattr(path, "fs")
    how: dict[str, Any] = {"engine": "scipy" if magic.startswith(b"CDF") else "h5netcdf"}
    if not magic:
        metadata = (meta for name in (".zarray", ".zmetadata", "zarr.json") for meta in path.rglob(name))
        if any(b"pickle" in meta.read_bytes() for meta in metadata):
            raise InputError("It holds pickled Python objects, which are not loaded.")
        how = {
            "engine": "zarr",
            "consolidated": False,
            "storage_options": dict(getattr(path, "storage_options", {})) or None,
        }
    opened: Any = partial(xr.open_dataset, **how)
    with opened(
        path.open("rb") if is_remote and magic else str(path), create_default_indexes=False, decode_cf=False
    ) as raw:
        check_cells(max(raw.sizes.values(), default=0))
    with ignoring("Variable.* not in variables"):  # bounds are no data
        dataset = opened(path.open("rb") if is_remote and magic else str(path), decode_coords="all", chunks=None)
    if not is_remote:  # which could not be opened again
        options.opened.callback(dataset.close)
    if "time" in dataset.coords and not dataset["time"].ndim:
        dataset = dataset.expand_dims("time")
    every = {str(name): array for name, array in dataset.data_vars.items() if array.ndim > 1}
    every = {name: array for name, array in every.items() if time_dimension(array) or name == field} or every
    ranks = {name: sum(size > 1 for size in array.shape) for name, array in every.items()}
    tables = [name for name in every if ranks[name] == 2] or [name for name in every if ranks[name] > 2]
    if not tables and (field or len(every) == 1):
        tables = list(every)
    elif not tables:
        dataset = (dataset[list(every)] if every else dataset).squeeze(drop=True)
    if (field is not None and field not in every) or (field is None and len(tables) > 1):
        raise InputError(f"It has the tables {listing(every)}. Choose one of them with field= (--field).")
    if tables:
        table = dataset[field or tables[0]]
        options.notes.append(f"read the variable {table.name}")
        table = without_invalid(
            table.chunk(dict.fromkeys(table.dims, -1) | {time_dimension(table) or table.dims[0]: "auto"})
        )
    else:
        series = [name for name, variable in dataset.data_vars.items() if variable.ndim == 1]
        if not series or len({dataset[name].dims for name in series}) > 1:
            raise InputError("It holds neither a table of dates by series, nor series along one dimension.")
        options.check_shape(dataset[series[0]].size, len(series))
        table = dataset[series].map(without_invalid).to_dataarray("series").transpose()
    table = table.transpose(time_dimension(table) or table.dims[0], ...)
    return table.squeeze([dim for dim in table.dims[1:] if table.sizes[dim] == 1][: table.ndim - 2], drop=True)
