"""Summaries as long tables, written a few dates at a time."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.parquet
import xarray as xr

from tvchol.base.labels import is_model_calendar, label_text, pieces
from tvchol.errors import InputError

_BATCH_LINES, _MOST_LINES = 1_000_000, 64_000_000  # written at a time, and held at a time
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def check_output(path: Path, overwrite: bool, suffixes: tuple[str, ...] = (".csv", ".parquet")) -> None:
    if path.suffix.lower() not in suffixes:
        raise InputError(f"The name {path.name} must end in {' or '.join(suffixes)}.")
    if not path.parent.is_dir():
        raise InputError(f"The folder {path.parent} does not exist.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} already exists. Choose another name, or pass --overwrite.")


def _take_over_access(draft: Path, path: Path, old: os.stat_result) -> None:
    for owner in (-1, old.st_uid) if hasattr(os, "chown") else ():
        with suppress(OSError):
            os.chown(draft, owner, old.st_gid)
    shutil.copystat(path, draft)  # with any access control list
    os.utime(draft)
    if draft.stat().st_gid != old.st_gid:  # the group's rights were meant for another group
        draft.chmod(old.st_mode & 0o707)


@contextmanager
def written_whole(path: Path) -> Iterator[Path]:
    """A draft that takes the path's place only once it is complete. Whoever could not read that cannot read this."""
    path = path.resolve()  # a link goes on pointing at it
    draft, old = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial"), path.stat() if path.exists() else None
    try:
        draft.touch(0o600 if old else 0o666, exist_ok=False)
        yield draft
        if old:
            _take_over_access(draft, path, old)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def inert(label: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from running a name as a formula."""
    return f"'{label}" if isinstance(label, str) and label.lstrip(" ").startswith(_FORMULA_STARTS) else label


def _table(batch: xr.Dataset, dims: tuple[str, ...], for_csv: bool) -> pd.DataFrame:
    labels = [batch.indexes[dim] for dim in dims]
    labels = [index.map(label_text) if is_model_calendar(index) else index for index in labels]
    if for_csv:  # dates become text once, not on every line
        labels = [index.astype(str) if index.dtype.kind == "M" else index.map(inert) for index in labels]
    table = pd.MultiIndex.from_product(labels, names=dims).to_frame(index=False)
    for name, variable in batch.data_vars.items():
        variable = variable.expand_dims({dim: batch.sizes[dim] for dim in dims if dim not in variable.dims})
        if "quantile" not in variable.dims:
            table[name] = variable.transpose(*dims).values.ravel()
            continue
        for level in variable["quantile"].values:
            table[f"{str(name).removesuffix('quantiles')}q{100 * level:02g}"] = (
                variable.sel(quantile=level).transpose(*dims).values.ravel()
            )
    return table


def _batches(dataset: xr.Dataset, dims: tuple[str, ...], workers: int) -> Iterator[xr.Dataset]:
    """Whole chunks along the first dimension, so that nothing is computed twice, and one or more for each worker."""
    lines, size = int(np.prod([dataset.sizes[dim] for dim in dims[1:]])), dataset.sizes[dims[0]]
    start = stop = chunks = 0
    for length in dataset.chunksizes.get(dims[0], (1,) * size):
        stop, chunks = stop + length, chunks + 1
        held = (stop - start) * lines
        if (held >= _BATCH_LINES and (chunks >= workers or held >= _MOST_LINES)) or stop == size:
            batch, step = dataset.isel({dims[0]: slice(start, stop)}).compute(), max(_BATCH_LINES // lines, 1)
            for part in (batch.isel({dims[0]: part}) for part in pieces(stop - start, step)):
                if lines <= _BATCH_LINES:
                    yield part
                else:  # one wide matrix
                    rows = dataset.sizes[dims[1]]
                    yield from (part.isel({dims[1]: band}) for band in pieces(rows, _BATCH_LINES * rows / lines))
            start, chunks = stop, 0


def write_table(dataset: xr.Dataset, path: Path, workers: int = 1) -> None:
    """One line for each combination of labels, and one column for each variable and quantile."""
    plain: list[tuple] = [variable.dims for variable in dataset.data_vars.values() if "quantile" not in variable.dims]
    dims = tuple(str(dim) for dim in max(plain, key=len))
    is_csv, writer = path.suffix.lower() == ".csv", None
    with written_whole(path) as draft, draft.open("wb") as file:
        for number, batch in enumerate(_batches(dataset, dims, workers)):
            table = _table(batch, dims, is_csv)
            if is_csv:
                table.to_csv(file, index=False, header=number == 0, chunksize=100_000)
            else:
                arrow = pyarrow.Table.from_pandas(table, preserve_index=False)
                writer = writer or pyarrow.parquet.ParquetWriter(file, arrow.schema)
                writer.write_table(arrow)
        if writer:
            writer.close()
