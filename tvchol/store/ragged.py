"""Lists of arrays of any shapes, by name, as the variables of a saved tracker."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np
import xarray as xr
from numpy.typing import NDArray

_MOST_AXES = 4

# Version 1 held its arrays without names, in this order.
_DESIGN_1 = """centre scale pilot_covariance position regressor pilot_slopes pilot_weight market_weight composite
    is_netted has_path predictor pilot_alpha pilot_noise predictor_centre predictor_scale"""
_TERMS_1 = "spike_scale slab_scale persistence stay_spike stay_slab"
_ERRORS_1 = "level scale persistence dof log_gamma_ratio driver_weight"
_ROW_1 = (
    ("rules.terms", _TERMS_1),
    ("rules.errors", _ERRORS_1),
    ("rules", "weights level_drift shared_drift log_variance_drift leap spike_loading renewal student"),
    ("cloud.terms", _TERMS_1),
    ("cloud.errors", _ERRORS_1),
    ("cloud.latents", "mean covariance slab deviation drift"),
    ("cloud", "weight shared_mean shared_covariance streams"),
    ("long_run", "variance driven driven_persistence"),
)


def _in_single_precision(values: NDArray) -> NDArray | None:
    """If nothing is lost by that."""
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    return single if np.array_equal(single, values, equal_nan=True) else None


def as_variables(named: Mapping[str, list[NDArray]]) -> dict[str, xr.Variable]:
    """Each list is joined into one flat variable, whose attribute `first` says where in `shapes` its own begin."""
    variables, shapes = {}, list[list[int]]()
    for name, arrays in named.items():
        flat = np.concatenate([array.ravel() for array in arrays])
        place = {"first": len(shapes), "count": len(arrays)}
        if flat.dtype == float and (single := _in_single_precision(flat)) is not None:
            flat, place = single, place | {"widened": 1}
        variables[name] = xr.Variable(f"{name}.entry", flat, place)
        shapes += [[*array.shape, *[-1] * (_MOST_AXES - array.ndim)] for array in arrays]
    return variables | {"shapes": xr.Variable(("array", "axis"), np.array(shapes))}


def _cut(flat: NDArray, shapes: NDArray, widened: bool = False) -> Iterator[NDArray]:
    start = 0
    for padded in shapes.tolist():
        shape = [size for size in padded if size >= 0]
        yield flat[start : (start := start + math.prod(shape))].reshape(shape).astype(float if widened else flat.dtype)


def from_variables(dataset: xr.Dataset) -> dict[str, list[NDArray]]:
    shapes = dataset["shapes"].values
    return {
        str(name): list(_cut(own.values, shapes[own.attrs["first"] :][: own.attrs["count"]], "widened" in own.attrs))
        for name, own in dataset.data_vars.items()
        if "first" in own.attrs
    }


def from_version_1(dataset: xr.Dataset) -> dict[str, list[NDArray]]:
    """It had one flat variable for each kind of number, and in `layout` each array's kind and shape."""
    layout, kinds = dataset["layout"].values, ("float64", "uint64", "int32", "bool")
    by_kind = [_cut(dataset[kind].values, layout[layout[:, 0] == at, 1:]) for at, kind in enumerate(kinds)]
    orderings, series = layout[_DESIGN_1.split().index("position"), 1:3].tolist()
    names = [f"design.{field}" for field in _DESIGN_1.split()]
    names += [f"indices.{field}" for field in ("common", "market", "losses", "own")] * orderings
    names += ["recent.values", "recent.variance", "largest"]
    names += [f"rows.{record}.{field}" for record, fields in _ROW_1 for field in fields.split()] * orderings * series
    named = defaultdict(list)
    for name, kind in zip(names, layout[:, 0], strict=True):
        named[name].append(next(by_kind[kind]))
    return named
