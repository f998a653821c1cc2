"""Formats that carry their own types: Parquet, NetCDF, Zarr and .npy."""

import io
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tvchol.base.limits import check_cells, check_memory
from tvchol.errors import InputError, ignoring, listing
from tvchol.files.dates import time_dimension
from tvchol.files.expansion import check_parquet
from tvchol.files.options import Options


def parquet_frame(content: bytes, options: Options) -> pd.DataFrame:
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(io.BytesIO(content))
    dates, series = file.metadata.num_rows, file.metadata.num_columns - 1
    check_parquet(content)
    if all(pyarrow.types.is_floating(kind) for kind in file.schema_arrow.types[1:-1]):  # so not in long format
        options.check_shape(dates, series)
    return file.read().to_pandas()


def npy_frame(path: Path) -> Any:
    try:
        return np.load(path, mmap_mode="r", allow_pickle=False)
    except ValueError:
        raise InputError("It is truncated, or holds Python objects, which are not loaded.") from None


def dataset_array(path: Path, options: Options) -> Any:
    """A NetCDF file or Zarr folder: its one table or grid, or its series side by side."""
    import xarray as xr

    field, notes = options.field, options.notes
    with path.open("rb") if path.is_file() else io.BytesIO() as file:
        engine = "zarr" if path.is_dir() else "scipy" if file.read(3) == b"CDF" else "h5netcdf"
    if path.is_dir() and any(
        b"pickle" in meta.read_bytes() for name in (".zarray", ".zmetadata", "zarr.json") for meta in path.rglob(name)
    ):
        raise InputError("It holds pickled Python objects, which are not loaded.")
    extra: dict[str, Any] = {"consolidated": False} if engine == "zarr" else {}
    opened = partial(xr.open_dataset, path, engine=engine, chunks=None, **extra)
    with opened(create_default_indexes=False, decode_cf=False) as unloaded:
        check_cells(max(unloaded.sizes.values(), default=0))
    with ignoring("Variable.* not in variables"), opened(decode_coords="all") as dataset:  # bounds are no data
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
            notes.append(f"read the variable {table.name}")
        else:
            series = [name for name, variable in dataset.data_vars.items() if variable.ndim == 1]
            if not series or len({dataset[name].dims for name in series}) > 1:
                raise InputError("It holds neither a table of dates by series, nor series along one dimension.")
            options.check_shape(dataset[series[0]].size, len(series))
            table = dataset[series].to_dataarray("series").transpose()
        table = table.transpose(time_dimension(table) or table.dims[0], ...)
        table = table.squeeze([dim for dim in table.dims[1:] if table.sizes[dim] == 1][: table.ndim - 2], drop=True)
        if options.span and table.dims[0] in table.indexes:
            table = table[options.wanted(table.indexes[table.dims[0]])]
        options.check_shape(len(table), 1)
        options.check_shape(len(table), int(table[:1].count()), is_least=True)  # as empty cells are left out
        check_memory(24 * table.size, "Open it with xarray.open_dataset(path, chunks={}), and pass that to fit.")
        return table.load()
