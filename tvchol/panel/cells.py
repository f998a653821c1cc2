"""Cells of a grid, or series of a subject, that cannot be fitted. They are named and left out, and the rest go on."""

from dataclasses import replace
from typing import Any

import dask
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tvchol.base.limits import LEAST_DATES
from tvchol.errors import listing, warn
from tvchol.panel.geometry import Geometry

_SAME = 1e-9  # of two standardised series' projections


def stand_ins(values: Any, names: pd.Index) -> NDArray:
    """For each series of (T, N) values, which may be lazy: its own position, that of its twin, or -1.

    It is -1 for one that has nearly no values or nearly always the same, or that is a multiple of another.
    """
    seen = np.isfinite(values)
    count, low, high = seen.sum(axis=0), np.where(seen, values, np.inf).min(0), np.where(seen, values, -np.inf).max(0)
    varied = count - np.maximum((values == low).sum(axis=0), (values == high).sum(axis=0))
    centre = np.where(seen, values, 0).sum(axis=0) / np.maximum(count, 1)
    centred, probe = np.where(seen, values - centre, 0), np.random.default_rng(0).normal(size=(len(values), 1))
    sums = count, varied, centre, (centred**2).sum(axis=0), (centred * probe).sum(axis=0)
    count, varied, centre, square, mark = dask.compute(*sums)
    is_fit = (count >= LEAST_DATES) & (varied >= np.minimum(LEAST_DATES, count // 4))
    if not is_fit.any():  # the usual checks then say why
        return np.arange(len(names))
    found, order = np.where(is_fit, np.arange(len(names)), -1), np.flatnonzero(is_fit)
    size = np.abs(mark) / np.sqrt(np.where(is_fit, square, 1))
    order = order[np.argsort(size[order], kind="stable")]
    for group in np.split(order, np.flatnonzero(np.diff(size[order]) > _SAME * 1e-3) + 1):
        if len(group) > 1:
            first, others = group.min(), np.sort(group)[1:]
            is_twin = np.isclose(mark[others], mark[first], _SAME, 0) & np.isclose(
                centre[others], centre[first], _SAME, 0
            )
            found[others] = np.where(is_twin, first, -1)
    return found


def warn_of_left_out(found: NDArray, names: pd.Index, has_grid: bool) -> None:
    is_twin = (found >= 0) & (found != np.arange(len(found)))
    parts = {
        "are nearly empty, constant or a multiple of another, and their results are NaN": found < 0,
        f"repeat another exactly, and {'unstack gives them its results' if has_grid else 'are left out'}": is_twin,
    }
    for text, is_so in parts.items():
        if is_so.any():
            warn(f"These series {text}: {listing(names[is_so])}.")


def with_stand_ins(geometry: Geometry, names: pd.Index, found: NDArray) -> Geometry:
    """`names` are those of the panel, which may have fewer series than the geometry."""
    places, target = geometry.places(names), np.append(np.arange(len(geometry.names)), -1)
    target[places[places >= 0]] = np.where(found < 0, -1, places[found])[places >= 0]
    kept = np.flatnonzero(target[:-1] == np.arange(len(target) - 1))
    cells = np.where(target < 0, -1, kept.searchsorted(target))[geometry.cells.values]
    return replace(
        geometry,
        names=[geometry.names[at] for at in kept],
        units=[geometry.units[at] for at in kept],
        cells=geometry.cells.copy(data=cells),
    )
