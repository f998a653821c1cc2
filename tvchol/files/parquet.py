"""Parquet, as one file or as a data set in parts."""

from typing import Any

import numpy as np
import pandas as pd

from tvchol.base.limits import MOST_EAGER, check_memory
from tvchol.files.expansion import check_parquet
from tvchol.files.joining import one_per_date
from tvchol.files.options import Options
from tvchol.files.words import time_part

_SURELY_WIDE = 10  # columns of floats; fewer may be the places and values of a long table


def _by_date(dataset: Any, time: str, names: list[str], notes: list[str]) -> pd.DataFrame:
    frame = dataset.to_table([time, *names]).to_pandas(ignore_metadata=True, date_as_object=False)
    return one_per_date(frame.set_index(time), notes)


def _values(dataset: Any, time: str, names: list[str]) -> np.ndarray:
    return _by_date(dataset, time, names, []).to_numpy(float)


def parquet_source(files: list[Any], options: Options) -> Any:
    """A frame, with a column for each key of folders such as key=value. A large table of series is a lazy DataArray."""
    import pyarrow as pa
    import pyarrow.dataset

    where = {
        "source": [getattr(file, "path", str(file)) for file in files],
        "filesystem": getattr(files[0], "fs", None),
    }
    shared = next(folder for folder in files[0].parents if all(folder in file.parents for file in files))
    where |= {"partitioning": "hive", "partition_base_dir": getattr(shared, "path", str(shared))}
    dataset = pyarrow.dataset.dataset(**where)
    schemas = [part.physical_schema.remove_metadata() for part in dataset.get_fragments()]
    own = pa.unify_schemas(schemas, promote_options="permissive")
    keys = [field for field in dataset.schema if field.name not in own.names]
    dated = [field.name for field in own if pa.types.is_timestamp(field.type) or pa.types.is_date(field.type)]
    keys = [key for key in keys if not (dated and time_part(key.name))]
    dataset = pyarrow.dataset.dataset(schema=pa.schema([*keys, *own], dataset.schema.metadata), **where)
    names = [field.name for field in own if pa.types.is_floating(field.type)]
    is_wide, rows = not keys and len(dated) == 1 and len(names) == len(own) - 1, dataset.count_rows()
    if is_wide and len(names) >= _SURELY_WIDE:
        options.check_shape(rows // len(files), len(names), is_least=len(files) > 1)
    if not is_wide or len(names) < _SURELY_WIDE or rows * len(names) <= MOST_EAGER:
        check_memory(24 * rows * len(dataset.schema), "Choose fewer files.")
        for file in files:
            with file.open("rb") as opened:
                check_parquet(opened)
        frame = dataset.to_table().to_pandas(date_as_object=False)
        if is_wide and len(files) > 1 and (len(names) >= _SURELY_WIDE or len(set(schemas)) > 1):
            return one_per_date(frame.set_index(dated[0]) if dated[0] in frame else frame, options.notes)
        return frame
    import dask
    import dask.array as da
    import xarray as xr

    times, size = _by_date(dataset, dated[0], [], []).index, max(MOST_EAGER // 10 // rows, 1)
    groups, task = [names[at : at + size] for at in range(0, len(names), size)], dask.delayed(_values)
    parts = [da.from_delayed(task(dataset, dated[0], group), (len(times), len(group)), float) for group in groups]
    return xr.DataArray(da.concatenate(parts, axis=1), {"time": times.rename("time"), "series": names})
