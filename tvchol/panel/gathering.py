"""The values of a file or of several, as they stand there."""

import os
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import dask
import numpy as np
import pandas as pd
import xarray as xr

from tvchol.base.labels import series_positions
from tvchol.base.limits import MOST_EAGER, MOST_SERIES, check_cells, check_memory
from tvchol.errors import InputError, without_credentials
from tvchol.files.dates import in_zone
from tvchol.files.fields import is_crsp_price, with_one_field
from tvchol.files.joining import joined, joined_grids
from tvchol.files.options import Findings, Options
from tvchol.files.parts import as_path, is_numbered_part, series_names, several_files, stem
from tvchol.files.table import file_frame, magic_of
from tvchol.panel.frame import as_panel
from tvchol.panel.geometry import stacked_parts
from tvchol.panel.markets import on_days

_LEAST_FILLED = 0.1  # of a grid, by the series of a long table; stations fill far less


@contextmanager
def about(name: str, file: Any = None, storage_options: Any = None) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}" if name else error) from None
    except Warning:  # one that the caller has made an error
        raise
    except Exception as error:  # each format's library has errors of its own
        if "://" in str(file):
            raise InputError(
                f"Cannot read {file}: {without_credentials(repr(error), str(file), storage_options)}"
            ) from None
        raise InputError(f"Cannot read {file or name}: {getattr(error, 'strerror', None) or error}") from error


def _chosen(array: xr.DataArray, options: Options) -> xr.DataArray:
    """Its wanted dates, and a table's wanted series. Beyond the limits, only its first date is read."""
    if options.span and array.dims[0] in array.indexes:
        array = array[options.wanted(array.indexes[array.dims[0]])]
    if array.ndim == 2 and options.columns is not None:
        array = array[:, series_positions(array.get_index(array.dims[1]), options.columns)]
    options.check_shape(len(array), 1)
    options.check_shape(len(array), int(array[:1].count()), is_least=True)  # as empty cells are left out
    return array


def _table(array: xr.DataArray, options: Options, one_series: bool) -> pd.DataFrame:
    if array.ndim == 2 or options.columns is None or array.size <= MOST_EAGER:
        check_memory(24 * array.size, "Choose a part, or open it with xarray and pass that to fit.")
        array = array.compute()
    options.found.array = array
    if array.ndim == 2:
        return with_one_field(array.to_pandas(), options, one_series)
    kept = options.kept if options.columns is None else np.ravel(options.columns)
    (values,), times, names, geometry = stacked_parts(array, array.dims[0], kept)
    if masked := int((geometry.cells < 0).sum()):
        options.notes.append(f"left out {masked} cells that are always missing")
    chosen = slice(None) if options.columns is None else series_positions(names, options.columns)
    return pd.DataFrame(np.asarray(values[:, chosen]), times.rename("time"), names[chosen])


def _on_its_grid(frame: pd.DataFrame, places: pd.DataFrame | None) -> Any:
    """Of a long table whose series have places, if those make a grid."""
    if places is None or len(places) < _LEAST_FILLED * places.nunique().prod():
        return frame
    cells = xr.Coordinates.from_pandas_multiindex(pd.MultiIndex.from_frame(places.loc[frame.columns]), "cell")
    return (
        xr.DataArray(frame.to_numpy(), {"time": frame.index.rename("time")}, ("time", "cell"))
        .assign_coords(cells)
        .unstack()
    )


def _panel(source: Any, options: Options, one_series: bool = False) -> pd.DataFrame:
    if isinstance(source := _on_its_grid(source, options.found.places), xr.DataArray):
        source = _table(_chosen(source, options), options, one_series)
    if options.transpose:
        if not pd.DataFrame(source).index.equals(pd.RangeIndex(len(source))):
            raise InputError("It has dates, so it cannot be turned. Leave transpose= (--transpose) out.")
        source = np.asarray(source).T
    if options.timezone and isinstance(source, pd.DataFrame):
        source = source.set_axis(in_zone(source.index, source.index, options.timezone))
    frame = on_days(as_panel(source, options.check_shape), options.notes)
    signed = [name for name in frame.columns if is_crsp_price(options.found.field or name)]
    if options.prices and not options.found.are_returns and (frame[signed] <= 0).any(axis=None):
        options.notes.append("read CRSP's negative prices as the means of bid and ask that they are, and 0 as a gap")
        frame[signed] = frame[signed].abs().replace(0, np.nan)
    return frame


def _read(file: Any, options: Options, one_series: bool = False) -> Any:
    """A panel, or a lazy array."""
    first = file[0] if isinstance(file, list) else file
    with about(f"{len(file)} files" if isinstance(file, list) else file.name, first, options.storage_options):
        try:
            source = file_frame(file, options, one_series)
            is_lazy = isinstance(source, xr.DataArray) and source[:1].size > 1
            return source if is_lazy else _panel(source, options, one_series)
        except InputError as fault:
            if options.span is None:
                raise
            options.notes[:], options.found.field = [f"passed over a fault outside the dates ({fault})"], None
            frame = _panel(file_frame(file, replace(options, narrowed=True), one_series), options)
            if frame.index.equals(pd.RangeIndex(len(frame))):
                raise
            return frame


def _from_files(files: list[Path], options: Options) -> Any:
    """A file with one series, or with one asset's fields, gives that series its own name."""
    wanted = set(map(str, [] if options.columns is None else np.atleast_1d(options.columns)))
    if wanted and wanted <= set(map(stem, files)):  # so that a fault in another file does not matter
        files = [file for file in files if stem(file) in wanted]
    if len(files) > MOST_SERIES:
        raise InputError(f"There are {len(files):,} files, and the limit is {MOST_SERIES:,}. Choose with --columns.")
    is_keyed = all("=" in file.parent.name for file in files)
    if all(map(is_numbered_part, files)) and (is_keyed or len({file.parent for file in files}) == 1):
        with about(files[0].name, files[0], options.storage_options):
            is_parquet = magic_of(files[0]).startswith(b"PAR1")
        if is_parquet:
            return _read(files, options)
    each = [replace(options, columns=None, span=None, notes=[], found=Findings()) for _ in files]
    parts, cells, sources = list[Any](), 0, [file.name for file in files]
    sources = sources if len(set(sources)) == len(files) else ["/".join(file.parts[-2:]) for file in files]
    for file, its in zip(files, each, strict=True):
        parts.append(part := _read(file, replace(its, span=options.span), one_series=True))
        check_cells(cells := cells + part.size * isinstance(part, pd.DataFrame))
    options.notes.extend(
        f"{note} in {count} of them"
        for note, count in Counter(note for its in each for note in its.notes).most_common(5)
    )
    if not cells and (whole := joined_grids(parts, sources, options.notes)) is not None:
        options.found.field = options.field
        return whole
    check_cells(sum(part.size for part in parts))
    frames = [
        part if isinstance(part, pd.DataFrame) else _panel(part, its, True)
        for part, its in zip(parts, each, strict=True)
    ]
    single = [at for at, frame in enumerate(frames) if frame.shape[1] == 1]
    for at, name in zip(single, series_names([files[at] for at in single], [frames[at] for at in single]), strict=True):
        frames[at] = frames[at].set_axis([name], axis=1)
    options.found.are_returns = all(its.found.are_returns for its in each)
    if not options.found.are_returns:  # beside prices, returns become an index
        frames = [np.exp(one.cumsum()) if its.found.are_returns else one for one, its in zip(frames, each, strict=True)]
    return on_days(as_panel(joined(frames, sources, options.notes), options.check_shape), options.notes)


def gathered(path: Any, options: Options, may_be_lazy: bool = False) -> tuple[str, Any]:
    """What to call the source, and the chosen series as a frame. Many values may stay a lazy DataArray."""
    paths = path if isinstance(path, list | tuple) else [path]
    if not all(isinstance(entry, str | os.PathLike) for entry in paths):
        raise InputError(f"read_table takes a path or a list of paths, not {type(path).__name__}.")
    with options.opened, dask.config.set(scheduler="threads"):  # a cluster may not see these files
        with about("", paths[0] if paths else None, options.storage_options):
            files = several_files(path, options.storage_options)
        name = f"{len(files)} files" if files else as_path(path, options.storage_options).name
        found = _from_files(files, options) if files else _read(as_path(path, options.storage_options), options)
        with about(name, paths[0], options.storage_options):
            if isinstance(found, xr.DataArray):
                found = _chosen(found, options)
                if may_be_lazy and options.columns is None and len(found) * int(found[:1].count()) > MOST_EAGER:
                    return name, found
                found = _panel(found, options)
            if options.missing and len(codes := gap_numbers(options)):
                found = found.mask(np.isin(found.to_numpy(np.float32), codes))
            return name, found if options.columns is None else found.iloc[
                :, series_positions(found.columns, options.columns)
            ]


def gap_numbers(options: Options) -> np.ndarray:
    """In single precision, in which a binary file may hold them."""
    return pd.to_numeric(pd.Series(sorted(options.missing)), errors="coerce").dropna().to_numpy(np.float32)
