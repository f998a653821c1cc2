"""One value for each series, drawn where the series lie: on their grid, at their stations, or as bars."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle
from numpy.typing import ArrayLike, NDArray

from tvchol.errors import InputError, listing
from tvchol.panel.geometry import Geometry
from tvchol.plots.style import COLOURS, DIVERGING, axis_label, plain

Positions: TypeAlias = Mapping | pd.DataFrame | Sequence[str] | ArrayLike

_EASTWARD, _NORTHWARD = ("lon", "longitude", "x"), ("lat", "latitude", "y")
_MOST_NAMED = 34


def map_axes(geometry: Geometry) -> tuple[str, str] | None:
    """The coordinates for x and y, if they tell all the series apart."""
    numeric = [name for name, coordinate in geometry.coordinates.items() if coordinate.dtype.kind in "iuf"]
    named = [
        next((name for name in numeric if name.lower() in spellings), None) for spellings in (_EASTWARD, _NORTHWARD)
    ]
    both = named if all(named) else [str(dim) for dim in geometry.cells.dims[::-1] if dim in numeric]
    if (
        len(both) != 2
        or pd.MultiIndex.from_arrays([geometry.coordinates[str(name)].values for name in both]).has_duplicates
    ):
        return None
    return str(both[0]), str(both[1])


def _label_axes(ax: Axes, geometry: Geometry, names: Sequence[str]) -> None:
    x, y = (axis_label(geometry.cells[name]) for name in names)
    ax.set(xlabel=x, ylabel=y)


def on_positions(ax: Axes, geometry: Geometry, names: pd.Index, positions: Any) -> NDArray:
    """Draw the series there, and return their places as complex numbers."""
    if isinstance(positions, list | tuple) and all(isinstance(each, str) for each in positions):
        table = pd.DataFrame({axis: geometry.coordinate(axis, names) for axis in positions})
        _label_axes(ax, geometry, positions[:1] + positions[-1:])  # type: ignore[operator]
    elif isinstance(positions, Mapping | pd.DataFrame):
        table = pd.DataFrame(positions).T if isinstance(positions, Mapping) else positions
        table = table.rename(index=str).reindex(names.astype(str))
    else:
        table = pd.DataFrame(np.asarray(positions))
    if table.shape != (len(names), 2):
        raise InputError(
            f"positions must have an x and a y for each of the {len(names)} series, not the shape {table.shape}."
        )
    if (lacking := table.isna().any(axis=1).to_numpy()).any():
        raise InputError(f"positions lacks {listing(names[lacking])}.")
    x, y = table.to_numpy(float).T
    ax.scatter(x, y, 30 if len(names) <= _MOST_NAMED else 8, color="dimgrey", zorder=3)
    for name, *place in zip(names, x, y, strict=True) if len(names) <= _MOST_NAMED else ():
        ax.annotate(plain(name), (place[0], place[1]), (4, 4), textcoords="offset points", fontsize="small")
    return x + 1j * y


def draw_field(
    ax: Axes, geometry: Geometry, mean: xr.DataArray, band: NDArray, limit: float, dotted: NDArray | None = None
) -> None:
    """`mean` is (row), and `band` (2, row). By default a map's dots mark the series whose band holds zero."""
    names, both = mean.indexes["row"], map_axes(geometry)
    if both is None:
        places = np.arange(len(names))
        ax.bar(places, mean, color=[COLOURS[int(value > 0)] for value in mean.values])
        ax.vlines(places, *band, color="black", linewidth=0.8 if len(names) <= _MOST_NAMED else 0.2)
        if dotted is not None:
            ax.scatter(places[dotted], mean.values[dotted], 20, color="black", zorder=3)
        ticks = places[:: -(-len(names) // _MOST_NAMED)]
        ax.set_xticks(ticks, [plain(name) for name in names[ticks]], rotation=90 * (len(names) > 8), fontsize="small")
        ax.set_ylabel(axis_label(mean))
        ax.spines[["top", "right"]].set_visible(False)
        return
    x, y = (geometry.coordinate(name, names) for name in both)
    colours: dict[str, Any] = {"cmap": DIVERGING, "vmin": -limit, "vmax": limit}
    grid = geometry.unstacked(mean, "row").squeeze()
    if grid.ndim == 2:
        edges = (geometry.cells[name].broadcast_like(geometry.cells).squeeze().transpose(*grid.dims) for name in both)
        drawn: Any = ax.pcolormesh(*edges, grid, shading="nearest", rasterized=True, **colours)
        ax.set_facecolor("lightgrey")
    else:
        drawn = ax.scatter(x, y, 120, mean.values, edgecolors="grey", linewidths=0.5, **colours)
    dotted = (band[0] < 0) & (band[1] > 0) if dotted is None else dotted
    ax.scatter(x[dotted], y[dotted], np.clip(1500 / len(names), 1, 12), color="black", linewidths=0)
    _label_axes(ax, geometry, both)
    ax.figure.colorbar(drawn, ax=ax, label=axis_label(mean), pad=0.02)


def mark_benchmark(ax: Axes, geometry: Geometry, names: pd.Index) -> None:
    """On a map: a star for one series, and a box around a region."""
    if not (both := map_axes(geometry)) or len(names) == len(geometry.names):
        return
    x, y = (geometry.coordinate(name, names) for name in both)
    if len(names) == 1:
        ax.plot(x, y, "*", color="gold", markeredgecolor="black", markersize=12)
        return
    steps = (np.diff(np.unique(geometry.cells[name])) for name in both)
    across, up = (step.min() if len(step) else 0 for step in steps)
    corner = x.min() - across / 2, y.min() - up / 2
    ax.add_patch(Rectangle(corner, np.ptp(x) + across, np.ptp(y) + up, fill=False, edgecolor="black", linewidth=1.2))
