"""Where a panel's series lie, and their units: what an xarray input has beside its table, and a result gets back."""

import json
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from tvchol.base.labels import cell_name, series_positions
from tvchol.base.limits import check_shape, is_within_limits
from tvchol.errors import InputError, listing
from tvchol.files.conventions import without_bounds, without_invalid
from tvchol.files.dates import time_dimension

VARIABLE = "variable"  # the dimension along which a Dataset's variables lie
ATTRIBUTE = "tvchol_geometry"  # of a frame that was read from a file
_ROUNDING = 0.02  # of a grid's step
_EAST, _LATITUDE = r"degrees?_?(east|E)", r"(nav_|[a-z]_?)?lat(itude)?s?"


def _coordinate_as_json(coordinate: xr.DataArray) -> dict[str, Any]:
    values = np.asarray(coordinate.values)
    kind = str(values.dtype) if values.dtype.kind in "biufmM" else "object"
    plain = np.vectorize(str, [object])(values) if kind == "object" else values
    plain = plain.astype(int) if values.dtype.kind in "mM" else plain
    attributes = {name: text for name, text in coordinate.attrs.items() if isinstance(text, str) and name != "bounds"}
    return {"dims": list(map(str, coordinate.dims)), "type": kind, "values": plain.tolist(), "attrs": attributes}


@dataclass(frozen=True)
class Geometry:
    """Series are known by their names, so it holds for any selection of them, and beside newcomers."""

    names: list[str] = field(default_factory=list)
    units: list[str | None] = field(default_factory=list)
    cells: xr.DataArray = field(default_factory=lambda: xr.DataArray(-1))  # the input's grid: a place in `names`, or -1
    long_name: str | None = None
    time_dim: str | None = None

    def as_json(self) -> str:
        if not self.names:
            return ""
        grid = {str(name): _coordinate_as_json(coordinate) for name, coordinate in self.cells.coords.items()}
        plain = {name: getattr(self, name) for name in ("names", "units", "long_name", "time_dim")}
        return json.dumps([plain, list(map(str, self.cells.dims)), self.cells.values.tolist(), grid])

    @classmethod
    def from_json(cls, text: str | bytes) -> "Geometry":
        if not text:
            return cls()
        plain, dims, cells, grid = json.loads(text)
        coordinates = {
            name: (coordinate["dims"], np.array(coordinate["values"], coordinate["type"]), coordinate["attrs"])
            for name, coordinate in grid.items()
        }
        return cls(cells=xr.DataArray(cells, coordinates, dims), **plain)

    @cached_property
    def coordinates(self) -> dict[str, xr.Variable]:
        """Each as (row) over `names`. It is missing for a series that spreads along it, as an index beside a field."""
        if not self.names:
            return {}
        flat, found = self.cells.values.ravel(), dict[str, xr.Variable]()
        for name in {**self.cells.coords, **dict.fromkeys(self.cells.dims)}:
            by_cell = pd.Series(self.cells[name].broadcast_like(self.cells).transpose(*self.cells.dims).values.ravel())
            grouped = by_cell[flat >= 0].groupby(flat[flat >= 0])
            values = (
                grouped.first().where(grouped.nunique(dropna=False) == 1)
                if grouped.size().max() > 1 and VARIABLE in self.cells.dims
                else grouped.first()
            )
            found[str(name)] = xr.Variable("row", values.to_numpy(), self.cells[name].attrs)
        return found

    @property
    def is_field(self) -> bool:
        """Whether its series have places or units, and so are measurements."""
        return self.cells.ndim > 1 or any(self.units)

    def points(self, names: pd.Index) -> NDArray | None:
        """(N, d) where the series lie: on a sphere if they have latitudes and longitudes. None if nothing tells."""
        numeric = [name for name, each in self.coordinates.items() if each.dtype.kind in "iuf"]
        latitudes = [name for name in numeric if re.fullmatch(_LATITUDE, name, re.IGNORECASE)]
        angles = latitudes[:1] + list(filter(self._is_longitude, numeric))[:1]
        along = [name for name in numeric if name in (self.cells.dims if self.cells.ndim > 1 else ("x", "y", "z"))]
        if len(angles) == 2:
            along = [name for name in along if not any(name in self.cells[each].dims for each in angles)]
        elif not along:
            return None
        columns = [pd.Series(self.coordinate(name, names), dtype=float) for name in along]
        columns = [each.rank(method="dense") for each in columns] if self.cells.ndim > 1 else columns
        if len(angles) == 2:  # in about the steps between cells, as are the others
            latitude, longitude = (np.radians(self.coordinate(name, names).astype(float)) for name in angles)
            sphere = np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)
            columns += [pd.Series(axis * np.sqrt(len(names) / (4 * np.pi))) for axis in sphere]
        return np.column_stack([each.fillna(each.mean()).fillna(0) for each in columns])

    @cached_property
    def _index(self) -> pd.Index:
        return pd.Index(self.names, object)

    def places(self, names: Any) -> NDArray:
        return self._index.get_indexer(pd.Index(list(map(str, names)), object))

    def coordinate(self, name: str, names: Any) -> NDArray:
        """Missing for a series that came later."""
        if name not in self.coordinates:
            known = f"They have {listing(self.coordinates)}." if self.coordinates else "Only xarray data have any."
            raise InputError(f"The series have no coordinate {name}. {known}")
        return pd.Series(self.coordinates[name].values).reindex(self.places(names)).to_numpy()

    def units_of(self, names: Any) -> list[str | None]:
        return [self.units[at] if at >= 0 else None for at in self.places(names)]

    def on(self, dim: str, names: Any) -> dict[str, xr.Variable]:
        """The coordinates for a result's `row`, or with a prefix for another of its dimensions of series."""
        if not (self.places(names) >= 0).any():
            return {}
        only, prefix = self.cells.dims if self.cells.ndim == 1 else (), f"{dim}_" * (dim != "row")
        wanted = {
            name: coordinate for name, coordinate in self.coordinates.items() if name not in only
        }  # that one is the labels
        found = {
            prefix + name: xr.Variable(dim, self.coordinate(name, names), selection.attrs)
            for name, selection in wanted.items()
        }
        if len(set(units := self.units_of(names))) > 1:
            found[f"{dim}_units"] = xr.Variable(dim, np.array([each or "" for each in units], object))
        return found

    def by_series(self, array: xr.DataArray, names: pd.Index) -> pd.Series:
        """From values on the input's grid, or on a result's `row`."""
        if array.dims == ("row",) and "row" not in self.cells.dims:
            return array.to_series().rename(str).reindex(names.astype(str)).set_axis(names)
        if not set(array.dims) <= set(self.cells.dims):
            raise InputError(
                f"It has the dimensions {array.dims}, and the series lie along {self.cells.dims or 'row'}."
            )
        cells, array = xr.broadcast(*xr.align(self.cells, array, join="left"))
        found = pd.Series(array.transpose(*cells.dims).values.ravel(), cells.values.ravel()).drop(-1, errors="ignore")
        return found[~found.index.duplicated()].reindex(self.places(names)).set_axis(names)

    def _is_longitude(self, name: str) -> bool:
        coordinate = self.cells[name]
        if coordinate.dtype.kind not in "iuf":
            return False
        is_named = re.fullmatch(r"(nav_|[a-z]_?)?lon(g|gitude)?s?", name, re.IGNORECASE)
        is_marked = coordinate.attrs.get("standard_name") == "longitude" or re.fullmatch(
            _EAST, coordinate.attrs.get("units", "")
        )
        return bool(is_named or is_marked)

    def _nearest(self, name: str, wanted: NDArray) -> NDArray:
        """On the grid, though it be masked. A point must lie within the cells."""
        grid = np.unique(self.cells[name].values[np.isfinite(self.cells[name].values)])
        gaps, steps = grid - wanted[:, None].astype(float), np.diff(grid.astype(float))
        if self._is_longitude(name):  # the widest step around the globe lies outside the grid
            gaps, steps = (gaps + 180) % 360 - 180, np.sort(np.append(steps, 360 - steps.sum()))[:-1]
        outside = ~(np.abs(gaps).min(axis=1) <= steps.max(initial=0) / 2 + 1e-5 * np.abs(grid).max())
        if outside.any():
            span = f"from {grid[0]:g} to {grid[-1]:g}"
            raise InputError(f"{name}={wanted[outside][0]:g} lies outside the grid, whose {name} runs {span}.")
        return grid[np.abs(gaps).argmin(axis=1)]

    def _longitudes_within(self, values: pd.Series, start: float, stop: float) -> NDArray:
        """Eastwards from the start. Ends that descend are the other way round if they bound less that way."""
        if stop < start and start - stop <= 180:
            start, stop = stop, start
        return ((values - start) % 360 <= (stop - start if stop >= start else (stop - start) % 360)).to_numpy()

    def _matches(self, name: str, wanted: Any, names: pd.Index) -> NDArray:
        values = pd.Series(self.coordinate(name, names))
        if isinstance(wanted, slice):
            ends = [wanted.start, wanted.stop]
            if self._is_longitude(name):
                if None not in ends:
                    return self._longitudes_within(values, *ends)
                middle = (values.min() + values.max()) / 2
                ends = [None if end is None else middle + (end - middle + 180) % 360 - 180 for end in ends]
            low, high = (values if end is None else end for end in (ends if None in ends else sorted(ends)))
            return ((values >= low) & (values <= high)).to_numpy()
        wanted = np.ravel(wanted)
        if (values.dtype.kind == "f" or self._is_longitude(name)) and wanted.dtype.kind in "iuf":
            wanted = self._nearest(name, wanted)
        return values.isin(wanted).to_numpy()

    def region_weights(self, names: pd.Index, region: Any) -> pd.Series | None:
        """Of a region's mean, by the cells' areas if they have latitudes. None if this names series, and no region."""
        if not (self._is_region(names, region) or (isinstance(region, xr.DataArray) and region.dtype == bool)):
            return None
        chosen = names[self.positions(names, region)]
        return (areas := self.areas(chosen)) / areas.sum()

    def areas(self, names: pd.Index) -> pd.Series:
        """In proportion, on a grid of latitudes. Stations and other series count alike."""
        latitude = next((name for name in self.coordinates if re.fullmatch(_LATITUDE, name, re.IGNORECASE)), None)
        if latitude is None or self.coordinates[latitude].dtype.kind not in "iuf":
            return pd.Series(1.0, names)
        is_grid = self.cells.ndim > 1 + (VARIABLE in self.cells.dims) or latitude in self.cells.dims
        return pd.Series(np.cos(np.radians(self.coordinate(latitude, names).astype(float) * is_grid)), names).fillna(
            1.0
        )

    def _is_region(self, names: pd.Index, series: Any) -> bool:
        return isinstance(series, Mapping) and not set(map(str, series)) & set(map(str, names)) and bool(self.names)

    def positions(self, names: pd.Index, series: Any) -> NDArray:
        """Of names, of a mapping from coordinates to values or slices, or of a mask on the grid."""
        if isinstance(series, xr.DataArray) and series.dtype == bool:
            found = self.by_series(series, names).eq(True).to_numpy()
        elif self._is_region(names, series):
            found = np.all([self._matches(name, wanted, names) for name, wanted in series.items()], axis=0)
        else:
            return series_positions(names, series.values if isinstance(series, xr.DataArray) else series)
        if not np.any(found):
            raise InputError(
                f"No series is at {series if isinstance(series, Mapping) else 'the mask'}. It may be masked."
            )
        return np.flatnonzero(found)

    def unstacked(self, result: Any, dim: str) -> Any:
        if not self.names:
            raise InputError("This fit's data had no grid to go back to: they were no xarray object.")
        if dim not in result.dims:
            raise InputError(f"The result has no dimension {dim} to unstack. It has {listing(result.dims)}.")
        if not ((places := self.places(result[dim].values)) >= 0).any():
            raise InputError(f"The result's {dim} holds none of the series. Groups have no place on the grid.")
        where = np.full(len(self.names) + 1, -1)  # the last serves -1
        where[places[places >= 0]] = np.flatnonzero(places >= 0)
        cells = self.cells.copy(data=where[self.cells.values])
        if (dim != "row" and "row" in result.dims) or set(cells.dims) & (set(result.dims) - {dim}):
            cells = cells.rename({name: f"{dim}_{name}" for name in {*cells.dims, *cells.coords}})
        along = [name for name, each in result.coords.items() if dim in each.dims or name in cells.coords]
        found = result.drop_vars(along).isel({dim: cells.clip(0)})

        def masked(array: xr.DataArray) -> xr.DataArray:
            return array.where(cells >= 0) if set(cells.dims) <= set(array.dims) else array

        found = (
            masked(found) if isinstance(found, xr.DataArray) else found.assign({n: masked(v) for n, v in found.items()})
        )
        is_free = self.time_dim not in found.coords and "time" in found.coords
        return found.rename(time=self.time_dim) if self.time_dim and is_free else found

    def table(self, data: Any, names: Collection[Any]) -> Any:
        """New data as a frame, if they are like the fit's. The cells of these series stay, though they be empty."""
        if not isinstance(data := _labelled(data), xr.DataArray | xr.Dataset):
            return data
        time_dim = self.time_dim if self.time_dim in data.coords or self.time_dim in data.dims else None
        if time_dim and time_dim not in data.dims and data[time_dim].ndim == 0:  # one date
            data = data.expand_dims(time_dim)
        if isinstance(data, xr.DataArray) and data.ndim > 2 and set(data.dims) == {time_dim, *self.cells.dims}:
            data = data.transpose(time_dim, *self.cells.dims)
        frame = stacked(data, time_dim, names)[0]
        return frame.rename_axis(frame.index.name or "time")


def _time_dim(array: xr.DataArray, given: Any) -> Any:
    if given is not None and given not in array.dims:
        raise InputError(f"time_dim is {given!r}, and the data have the dimensions {listing(array.dims)}.")
    if (found := given or time_dimension(array)) is None and array.ndim > 2:
        raise InputError(f"None of the dimensions {listing(array.dims)} looks like time. Name it with time_dim=.")
    return array.dims[0] if found is None else found


def _grid(array: xr.DataArray, time_dim: Any) -> xr.DataArray:
    """Each cell's number, with the coordinates that do not depend on time. A stacked dimension is unstacked."""
    dims = [dim for dim in array.dims if dim != time_dim]
    shape = [array.sizes[dim] for dim in dims]
    others = [name for name, coordinate in array.coords.items() if time_dim in coordinate.dims or not coordinate.dims]
    grid = xr.DataArray(np.arange(np.prod(shape, dtype=int)).reshape(shape), array.drop_vars(others).coords, dims)
    return grid.unstack(fill_value=-1).compute()


def _as_known(index: pd.Index, names: Collection[str], word: int) -> list[Any]:
    """An axis' labels, spelt as that word of the names has them, where they differ only by rounding."""
    if index.dtype.kind != "f" or not names:
        return index.tolist()
    words = pd.Series(list({parts[word] for parts in map(str.split, names) if len(parts) >= -word}), dtype=object)
    known = words.set_axis(pd.to_numeric(words, errors="coerce").astype(float)).sort_index()
    known, values = known[known.index.notna() & ~known.index.duplicated()], index.to_numpy(float)
    room = _ROUNDING * np.diff(np.sort(values)).min() if len(values) > 1 else 1e-6 * np.abs(values).sum()
    nearest = known.index.get_indexer(values, "nearest", tolerance=room) if len(known) else [-1] * len(values)
    return [label if at < 0 else known.iloc[at] for label, at in zip(index.tolist(), nearest, strict=True)]


def _cells(array: xr.DataArray, time_dim: Any, prefix: tuple, kept: set[str]) -> tuple[Any, list[Any], xr.DataArray]:
    """The values and names of those with a value and those `kept`, and each one's place among them on the grid."""
    array = array.transpose(time_dim, ...)
    check_shape(len(array), 1)
    if not (kept or is_within_limits(len(array), array[:1].size)):  # before more than a date is read
        check_shape(len(array), int(array[:1].count()), is_least=True)
    indexes = [array.indexes.get(dim, pd.RangeIndex(array.sizes[dim])) for dim in array.dims]
    places = (
        pd.MultiIndex.from_product([pd.RangeIndex(len(index)) for index in indexes[1:]]) if array.ndim > 1 else [()]
    )
    labels = [_as_known(index, kept, at + 1 - array.ndim) for at, index in enumerate(indexes[1:])]
    parts = ([*prefix, *(axis_labels[at] for axis_labels, at in zip(labels, place, strict=True))] for place in places)
    flat = [
        tuple(each for part in name_parts for each in (part if isinstance(part, tuple) else [part]))
        for name_parts in parts
    ]
    names = [part[0] if len(part) == 1 else cell_name(part) if part else 0 for part in flat]
    is_kept = array.notnull().any(time_dim).values.ravel() | np.array([str(name) in kept for name in names], bool)
    check_shape(array.shape[0], len(kept) or int(is_kept.sum()))
    values = array.data.reshape(array.shape[0], -1) if array.size else np.zeros((len(array), len(names)))
    grid, place = _grid(array, time_dim), np.append(np.where(is_kept, is_kept.cumsum() - 1, -1), -1)
    columns = [name for name, is_present in zip(names, is_kept, strict=True) if is_present]
    return values if is_kept.all() else values[:, is_kept], columns, grid.copy(data=place[grid.values])


def stacked_parts(
    data: xr.DataArray | xr.Dataset, time_dim: Any = None, kept: Collection[Any] = ()
) -> tuple[list[Any], pd.Index, pd.Index, Geometry]:
    """Each variable as dates by cells, lazy if it was; then the dates and the names. Empty cells are left out."""
    arrays: dict[Any, xr.DataArray] = (
        {(): data}
        if isinstance(data, xr.DataArray)
        else {(name,): array for name, array in without_bounds(data).items()}
    )
    if not (arrays := {name: without_invalid(array) for name, array in arrays.items() if array.ndim}):
        raise InputError("The data have no variable with a dimension.")
    time_dim = _time_dim(
        max(arrays.values(), key=lambda array: (time_dim in array.dims, time_dimension(array) is not None)), time_dim
    )
    parts, names, grids, units = list[Any](), list[Any](), dict[Any, xr.DataArray](), list[str | None]()
    for prefix, array in arrays.items():
        if time_dim in array.dims and not (prefix and array.dtype.kind not in "iuf"):
            values, columns, grid = _cells(array, time_dim, prefix, set(map(str, kept)))
            parts, names = [*parts, values], names + columns
            grids[prefix] = grid.where(grid < 0, grid + len(units))
            units += [array.attrs["units"] if isinstance(array.attrs.get("units"), str) else None] * len(columns)
    if not parts:
        raise InputError(f"No variable has numbers along {time_dim}.")
    times, cells = data.indexes.get(time_dim, pd.RangeIndex(data.sizes[time_dim])), grids.get(())
    if cells is None:
        variables = pd.Index([str(name) for (name,) in grids], name=VARIABLE, dtype=object)
        cells = xr.concat(xr.broadcast(*grids.values()), variables, coords="minimal", compat="override", join="outer")
    title = data.attrs.get("long_name") if isinstance(data, xr.DataArray) else None
    geometry = Geometry(list(map(str, names)), units, cells, title and str(title), str(time_dim))
    return parts, times, pd.Index(names, object), geometry


def stacked(
    data: xr.DataArray | xr.Dataset, time_dim: Any = None, kept: Collection[Any] = ()
) -> tuple[pd.DataFrame, Geometry]:
    """The same as one frame."""
    parts, times, names, geometry = stacked_parts(data, time_dim, kept)
    frame = pd.concat([pd.DataFrame(np.asarray(values), times) for values in parts], axis=1)
    return frame.set_axis(names, axis=1), geometry


def _labelled(data: Any) -> Any:
    """A masked array of a higher rank is a grid, with time first."""
    if isinstance(data, np.ma.MaskedArray) and data.ndim > 2:
        return xr.DataArray(data.astype(float), dims=["time", *(f"dim_{axis}" for axis in range(1, data.ndim))])
    return data


def described(data: Any, time_dim: Any = None) -> tuple[Any, Geometry]:
    """Any input as a table, with its geometry."""
    data = _labelled(data)
    if isinstance(data, xr.DataArray | xr.Dataset):
        frame, geometry = stacked(data, time_dim)
        frame.attrs = {name: text for name, text in data.attrs.items() if name == "tvchol"}
        return frame.rename_axis(frame.index.name or "time"), geometry
    if time_dim is not None:
        raise InputError("time_dim is for xarray data. A frame or an array has its dates down the rows.")
    return data, Geometry.from_json(data.attrs.get(ATTRIBUTE, "") if isinstance(data, pd.DataFrame) else "")
