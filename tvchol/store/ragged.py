"""Lists of arrays of any shapes, by name, as the variables of a saved tracker."""

import math
from collections import defaultdict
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
    """One flat variable for each type of number, as a file for each list would take longer than a day's filter.

    Its attribute `lists` names them in turn, each with the line of `shapes` where its own begin, their count,
    and whether they are to be widened to double precision.
    """
    flats, lists, shapes = defaultdict(list), defaultdict(list), list[list[int]]()
    for name, arrays in named.items():
        flat = np.concatenate([array.ravel() for array in arrays])
        single = _in_single_precision(flat) if flat.dtype == float else None
        flat = flat if single is None else single
        flats[flat.dtype.name].append(flat)
        lists[flat.dtype.name].append([name, len(shapes), len(arrays), single is not None])
        shapes += [[*array.shape, *[-1] * (_MOST_AXES - array.ndim)] for array in arrays]
    found = {kind: xr.Variable(f"{kind}.entry", np.concatenate(flats[kind]), {"lists": lists[kind]}) for kind in flats}
    return found | {"shapes": xr.Variable(("array", "axis"), np.array(shapes))}


def cut_up(flat: NDArray, shapes: NDArray, widened: bool = False) -> Iterator[NDArray]:
    start = 0
    for padded in shapes.tolist():
        shape = [size for size in padded if size >= 0]
        yield flat[start : (start := start + math.prod(shape))].reshape(shape).astype(float if widened else flat.dtype)


def from_variables(dataset: xr.Dataset) -> dict[str, list[NDArray]]:
    shapes, named = dataset["shapes"].values, {}
    for array in dataset.data_vars.values():
        rest = array.values
        for name, first, count, widened in array.attrs.get("lists", ()):
            named[name] = list(cut_up(rest, shapes[first : first + count], widened))
            rest = rest[sum(each.size for each in named[name]) :]
    return named
