"""Between a row's results by name, and the few arrays in which a store holds them.

    coefficients[t] = coefficient + movement[t] @ path_weight        variance[t] = coefficient[-1] * exp(movement[t, 0])

A movement is of the order of 1, so half precision holds it to a two-thousandth of its size.
"""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from tvchol.compiled.half import LARGEST_HALF
from tvchol.compiled.jit import Array, kernel
from tvchol.sampler.record import PER_ROW, PER_TERM

_SPAN = 256  # draws and dates at a time, so that a row's stay in the cache
PATHS = "beta", "alpha", "loading", "variance"
OF_ERRORS = (*PER_ROW, "driver_weight")
_RATES = "volatility_acceptance", "dof_acceptance"


def _paths(group: str, named: Mapping[str, NDArray], projection: NDArray, dates: int) -> dict[str, NDArray]:
    """The last date is the one that the others are measured from. It is kept only if it is among the first `dates`."""
    coefficients, variance = (named[name].astype(np.float32, copy=False) for name in ("coefficients", "variance"))
    last = np.concatenate([coefficients[..., -1, :], variance[..., -1:]], axis=-1)
    movement = np.empty((1 + projection.shape[1], *variance.shape[:-1], dates), np.float32)
    movement[0] = np.log(variance[..., :dates] / variance[..., -1:])
    for chain, values in enumerate(coefficients if projection.size else ()):
        moved = (values[..., :dates, :] - values[..., -1:, :]).reshape(-1, len(projection))
        movement[1:, chain] = (projection.T @ moved.T).reshape(movement[1:, chain].shape)
    np.clip(movement, -LARGEST_HALF, LARGEST_HALF, out=movement)
    return {f"{group}/coefficient": last, f"{group}/movement": np.moveaxis(movement, 0, -1)}


def projection_on(weights: NDArray, units: NDArray) -> NDArray:
    """(columns, paths), for a row's `path_weights` that are orthonormal over these units."""
    return (weights / np.square(units)).T.astype(np.float32)


def stored_draws(named: Mapping[str, NDArray], projection: NDArray, dates: int, places: NDArray) -> dict[str, NDArray]:
    """`named` is as `Row.named` gives it, and `places` are those of the row's terms."""
    terms = np.concatenate([np.stack([named[name] for name in PER_TERM], axis=-1), named["term_state"]], axis=2)
    is_used = np.isin(np.arange(terms.shape[2]), [0, *places])
    errors = np.concatenate([*(named[name][..., None] for name in PER_ROW), named["driver_weight"]], axis=-1)
    return _paths("posterior", named, projection, dates) | {
        "posterior/term_parameter": np.where(is_used[:, None], terms, np.nan),
        "posterior/error_parameter": errors,
    }


def stored_means(named: Mapping[str, NDArray], projection: NDArray) -> dict[str, NDArray]:
    """`named` is as `Row.means` gives it."""
    inclusion = named["inclusion"]
    return _paths("posterior_mean", named, projection, named["variance"].shape[1]) | {
        "posterior_mean/inclusion": inclusion if inclusion.size else np.zeros((*inclusion.shape[:2], 1)),
        "sample_stats/acceptance": np.column_stack([*(named[name] for name in _RATES), named["scale_acceptance"]]),
    }


def named_terms(values: NDArray, slots: int) -> dict[str, NDArray]:
    """From `term_parameter`."""
    values = np.where(np.isnan(values), 0.0, values.astype(float))
    return {name: values[..., :slots, at] for at, name in enumerate(PER_TERM)} | {"term_state": values[..., slots:, :]}


def named_errors(values: NDArray) -> dict[str, NDArray]:
    """From `error_parameter`."""
    values = values.astype(float)
    return {name: values[..., at] for at, name in enumerate(PER_ROW)} | {"driver_weight": values[..., len(PER_ROW) :]}


def named_rates(values: NDArray) -> dict[str, NDArray]:
    """From `acceptance`."""
    values = values.astype(float)
    return {name: values[..., at] for at, name in enumerate(_RATES)} | {"scale_acceptance": values[..., len(_RATES) :]}


@kernel
def expand(last: Array, movement: Array, weight: Array, ordering: Array, spans: Array, out: Array) -> None:
    """out (C, D T, values) from last (C, D, N, K), movement (N, P, C, D T) and weight (O, N, P, K).

    spans (2, C, N) tell where a row begins among the values, and how many of its columns go there.
    Unlike a product by BLAS, it rounds a date alike whatever others are read with it.
    """
    (rows, paths, chains, count), moved = movement.shape, np.empty((last.shape[3], _SPAN), np.float32)
    dates = count // last.shape[1]
    for chain in range(chains):
        for first in range(0, count, _SPAN):
            size = min(_SPAN, count - first)
            for row in range(rows):
                begin, columns = spans[0, chain, row], spans[1, chain, row]
                for column in range(columns):
                    total = moved[column]
                    for at in range(size):
                        total[at] = 0
                    for path in range(paths):
                        factor = weight[ordering[chain], row, path, column]
                        if factor != 0:
                            values = movement[row, path, chain, first : first + size]
                            for at in range(size):
                                total[at] += factor * values[at]
                for at in range(size):
                    given, taken = last[chain, (first + at) // dates, row], out[chain, first + at, begin:]
                    for column in range(columns):
                        taken[column] = given[column] + moved[column, at]
