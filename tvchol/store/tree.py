"""A fit's results under the model's own names, as xarray objects that are read on demand."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from xarray.backends import BackendArray
from xarray.core import indexing

from tvchol.model import unused_outputs
from tvchol.sampler.record import PER_ROW, PER_TERM
from tvchol.store.draws import PATHS
from tvchol.store.header import nodes_of
from tvchol.store.variables import CONSTANTS, STATISTICS
from tvchol.terms.drivers import driver_names

if TYPE_CHECKING:
    from tvchol.store.read import Stored

GROUPS = "posterior", "posterior_mean", "last_state", "sample_stats", "constant_data", "observed_data"
_OF_A_ROW = {"beta": " slot", "alpha": " predictor", "loading": " factor", "variance": ""}
_DIMS = {
    **{f"posterior/{name}": f"chain draw time row{dim}" for name, dim in _OF_A_ROW.items()},
    **{f"posterior_mean/{name}": f"chain time row{dim}" for name, dim in _OF_A_ROW.items()},
    **{f"{entry.group}/{name}": "chain draw row slot" for name, entry in PER_TERM.items()},
    **{f"{entry.group}/{name}": "chain draw row" for name, entry in PER_ROW.items()},
    "posterior/driver_weight": "chain draw row driver",
    "last_state/term_state": "chain draw row term parameter",
    "posterior_mean/inclusion": "chain time row slot",
    "sample_stats/scale_acceptance": "chain row slot",
    "sample_stats/volatility_acceptance": "chain row",
    "sample_stats/dof_acceptance": "chain row",
    **dict.fromkeys(STATISTICS, "task_ordering row"),
}


def _sizes(stored: Stored, group: str) -> dict[str, int]:
    settings, sizes = stored.settings, dict.fromkeys(("predictor", "factor", "feature"), 0) | stored.sizes
    return sizes | {
        "chain": settings.chains * settings.orderings,
        "task_ordering": settings.orderings,
        "draw": settings.draws,
        "time": len(stored.kept_times if group == "posterior" else stored.times),
        "term": sizes["term"] - sizes["slot"],
        "parameter": len(PER_TERM),
        "driver": len(driver_names(sizes["feature"])),
    }


def readable(stored: Stored, group: str) -> dict[str, tuple[str, ...]]:
    """The dimensions of each result of a group that this model has, by the path that `Stored.read` takes."""
    sizes, unused = _sizes(stored, group), unused_outputs(stored.model)
    found = {path: tuple(dims.split()) for path, dims in _DIMS.items() if path.startswith(f"{group}/")}
    return {
        path: dims for path, dims in found.items() if path.split("/")[1] not in unused and all(map(sizes.get, dims))
    }


class OnDemand(BackendArray):
    """An array that poses as one in a file. `read` takes a slice or a position for each axis."""

    def __init__(self, read: Callable[[tuple[Any, ...]], Any], shape: tuple[int, ...], dtype: Any) -> None:
        self.read, self.shape, self.dtype = read, shape, np.dtype(dtype)

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self.read)

    def variable(self, dims: Any, attributes: dict[Any, Any]) -> xr.Variable:
        return xr.Variable(dims, indexing.MemoryCachedArray(indexing.LazilyIndexedArray(self)), attributes)


def _read(stored: Stored, path: str, sizes: dict[str, int], key: tuple[Any, ...]) -> NDArray:
    """The span that holds the wanted positions is read, and then cut down."""
    where, within = dict[str, Any](), list[Any]()
    for (dim, size), wanted in zip(sizes.items(), key, strict=True):
        span = range(size)[wanted if isinstance(wanted, slice) else slice(wanted, wanted + 1)]
        if path in CONSTANTS or dim in ("row", "chain", "draw", "time"):
            is_listed = path in CONSTANTS or dim == "row"
            where[dim] = np.array(span, int) if is_listed else slice(span.start, span[-1] + 1 if span else span.start)
            wanted = slice(None, None, 1 if is_listed else span.step) if isinstance(wanted, slice) else 0
        within.append(wanted)
    found = stored.constant(path, **where) if path in CONSTANTS else stored.read(path, where.pop("row"), **where)
    return np.asarray(found[tuple(within)])


def dataset(stored: Stored, group: str) -> xr.Dataset:
    store, sizes, variables = stored.store, _sizes(stored, group), {}
    for path, dims in readable(stored, group).items():
        name, along = path.split("/")[1], {dim: sizes[dim] for dim in dims}
        dtype = "f4" if name in (*PATHS, "inclusion") else STATISTICS[path].dtype if path in STATISTICS else float
        variables[name] = OnDemand(partial(_read, stored, path, along), tuple(along.values()), dtype).variable(dims, {})
    for path in (path for path in CONSTANTS if path.startswith(f"{group}/") and stored.has(path)):
        cut, about = store.cuts[stored.prefix + path], nodes_of(store.root)[stored.prefix + path]["attributes"]
        read = partial(_read, stored, path, dict(zip(cut.dims, cut.shape, strict=True)))
        variables[path.split("/")[1]] = OnDemand(read, cut.shape, cut.little).variable(cut.dims, about)
    labels = stored.labels() | {"driver": xr.Variable("driver", driver_names(sizes["feature"]))}
    labels |= {"outside": xr.Variable("outside", stored.exog.columns.to_numpy())} if "exog" in variables else {}
    labels |= {"time": labels["time"][stored.kept_places]} if group == "posterior" else {}
    dims = {dim for variable in variables.values() for dim in variable.dims}  # type: ignore[assignment]
    return xr.Dataset(variables, {name: each for name, each in labels.items() if each.dims[0] in dims})
