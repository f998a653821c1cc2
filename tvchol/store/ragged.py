"""Lists of arrays of any shapes, by name, as the variables of a saved tracker."""

import math
from collections.abc import Iterator, Mapping

import numpy as np
import xarray as xr
from numpy.typing import NDArray

_MOST_AXES = 4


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


def cut_up(flat: NDArray, shapes: NDArray, widened: bool = False) -> Iterator[NDArray]:
    start = 0
    for padded in shapes.tolist():
        shape = [size for size in padded if size >= 0]
        yield flat[start : (start := start + math.prod(shape))].reshape(shape).astype(float if widened else flat.dtype)


def from_variables(dataset: xr.Dataset) -> dict[str, list[NDArray]]:
    shapes = dataset["shapes"].values
    return {
        str(name): list(
            cut_up(array.values, shapes[array.attrs["first"] :][: array.attrs["count"]], "widened" in array.attrs)
        )
        for name, array in dataset.data_vars.items()
        if "first" in array.attrs
    }
