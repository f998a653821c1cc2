"""Dispersed starting points, scattered around a static ridge fit."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tvchol.compiled.jit import Array
from tvchol.compiled.streams import new_streams
from tvchol.model import Model
from tvchol.sampler.knots import Knots, first_length
from tvchol.sampler.state import Data, Paths, State, blank_state

_FLOOR = 1e-8  # of the static fit's residual variance
_TIE_FLOOR = 0.2  # of the typical squared residual nearby
_NEARBY = 41  # dates
_FIRST_STAY = 0.995  # at most, so that the first sweeps can find a change of regime


class Regression(NamedTuple):
    """response[t] = beta[t]' regressors[:, t] + error[t]. The fields are as in `Data`."""

    response: Array
    regressors: Array
    inverse_scale: Array
    moving: int  # how many of the regressors, from the first, have a path
    drivers: Array
    driver_mean: Array
    tied: Array  # (T,) where the response repeats or is a recorded zero, and so is no measure of the noise
    limits: Array | None = None  # (q,) soft bounds on the coefficients that have their own; NaN for the others
    date_weight: float = 1.0  # as in `Prior`

    @classmethod
    def plain(cls, response: Array, regressors: Array, inverse_scale: Array) -> "Regression":
        """Every coefficient moves, and nothing drives the variance."""
        none = np.zeros((0, len(response)))
        return cls(
            response, regressors, inverse_scale, len(regressors), none, np.zeros(0), np.zeros(len(response), bool)
        )


def coefficient_paths(paths: Paths, spike_loading: float) -> Array:
    """beta, as (q, T, L)."""
    moving, knots, _ = paths.deviation.shape
    beta, level = np.repeat(paths.level[:, None], knots, axis=1), paths.level[:moving, None]
    in_slab = level + paths.slab_scale[:moving, None] * paths.deviation
    in_spike = spike_loading * level + paths.spike_scale[:moving, None] * paths.deviation
    beta[:moving] = np.where(paths.slab > 0.5, in_slab, in_spike)
    return np.repeat(beta, paths.knots.lengths, axis=1)


def settle_variances(data: Data, state: State) -> None:
    """What follows from the log variance, the drivers' weights and the t precisions."""
    paths, dates = state.log_variance, len(data.inverse_scale)
    state.drivers.effect[:] = data.drivers.T @ (data.driver_mean[:, None] + state.drivers.weight)
    log_variance = (paths.level + paths.slab_scale * paths.deviation[0])[paths.knots.of_date] + state.drivers.effect
    state.inverse_variance[:] = np.exp(data.log_unit - log_variance)
    precision = state.tails.precision[:dates] * np.exp(-log_variance[:dates])
    state.root_precision[:] = data.inverse_scale[:, None] * np.sqrt(precision)


def _first_knots(model: Model, dates: int) -> tuple[Knots, Knots]:
    """The coefficients', and the log variance's."""
    of_paths = first_length(dates, model.persistence_prior, model.stay_spike_prior, model.stay_slab_prior)
    of_variance = first_length(dates, model.volatility_persistence_prior)
    return Knots.spaced(dates, of_paths if model.knots else 1), Knots.spaced(dates, of_variance if model.knots else 1)


def _floor(residual: Array, used: Array, tied: Array, variance: float) -> Array:
    """A tie says that a move went unrecorded, not that the variance vanished."""
    floor, moved = np.full(len(residual), _FLOOR * variance), np.flatnonzero(used & ~tied)
    if tied.any() and len(moved):
        # Not SciPy's median_filter, which corrupts memory in 1.15.2.
        nearby = sliding_window_view(np.pad(residual[moved] ** 2, _NEARBY // 2, mode="reflect"), _NEARBY)
        typical = np.median(nearby, axis=1) / 0.455  # the median of a chi-squared
        floor[tied] += _TIE_FLOOR * np.interp(np.flatnonzero(tied), moved, typical)
    return floor


def _static_fit(response: Array, regressors: Array) -> tuple[Array, Array, float]:
    """Ridge coefficients, each regressor's root mean square, and the residual variance."""
    count, dates = regressors.shape
    size = np.sqrt(np.mean(regressors**2, axis=1))
    size[size == 0] = 1.0
    scaled = regressors / size[:, None]
    # Only a short sample needs real shrinkage, and an almost exact fit must not get any.
    penalty = 1e-11 * dates if dates > 3 * count else float(count)
    values, vectors = np.linalg.eigh(scaled @ scaled.T)
    # A composite is a sum of other terms. Along such a direction, the small penalty would magnify rounding.
    slopes = vectors @ np.where(values > 1e-13 * dates, scaled @ response @ vectors / (values + penalty), 0)
    variance = max(np.mean((response - slopes @ scaled) ** 2), 1e-16 * np.mean(response**2), 1e-100)
    return slopes / size, size, float(variance)


def start(regression: Regression, model: Model, seeds: Sequence[np.random.SeedSequence]) -> tuple[Data, State]:
    """The data and the first state, with one seed for each lane."""
    inverse_scale, moving = np.array(regression.inverse_scale, dtype=float), regression.moving
    used = inverse_scale > 0
    response = np.where(used, regression.response, 0.0)
    regressors = np.ascontiguousarray(np.where(used, regression.regressors, 0.0))
    slopes, size, variance = _static_fit((response * inverse_scale)[used], (regressors * inverse_scale)[:, used])
    floor = _floor(response - slopes @ regressors, used, regression.tied, variance)
    data = Data.of(regressors, inverse_scale, floor, regression.drivers, regression.driver_mean, np.log(variance))
    for_start, for_sweeps = zip(*(seed.spawn(2) for seed in seeds), strict=True)
    state = blank_state(data, moving, model, _first_knots(model, len(used)), new_streams(for_sweeps))
    paths, volatility, count = state.coefficients, state.log_variance, len(slopes)
    unit = np.sqrt(variance) / size  # a change in a coefficient that is as large as the noise
    if model.coefficient_limit is not None:
        spread = max(np.mean((response * inverse_scale)[used] ** 2), variance)
        paths.bound[:] = (size**2 / spread / model.coefficient_limit**2)[:, None]
    if regression.limits is not None and (is_limited := ~np.isnan(regression.limits)).any():
        # Such a term is a small addition to another on the same regressor, so it starts from nothing.
        slopes[~is_limited], *_ = _static_fit(
            (response * inverse_scale)[used], (regressors[~is_limited] * inverse_scale)[:, used]
        )
        paths.bound[is_limited], slopes[is_limited], unit[is_limited] = (
            regression.limits[is_limited, None] ** -2,
            0,
            regression.limits[is_limited] / 2,
        )

    for lane, generator in enumerate(map(np.random.default_rng, for_start)):
        scale = unit * np.exp(generator.normal(-1.5, 0.8, count))
        if model.level:
            paths.level[:, lane] = slopes + 3 * unit / np.sqrt(used.sum()) * generator.normal(size=count)
            paths.level_variance[:, lane] = paths.level[:, lane] ** 2 + scale**2
            state.global_variance[lane] = np.exp(generator.normal(-3.0, 1.0))
        else:
            scale += np.abs(slopes)
            paths.deviation[:, :, lane] = (slopes / scale)[:, None]
        paths.slab_scale[:moving, lane], paths.mixing_scale[:, lane] = scale[:moving], scale**2
        for target, prior in (
            (paths.persistence[:moving], model.persistence_prior),
            (state.stay_spike[:moving], model.stay_spike_prior),
            (state.stay_slab[:moving], model.stay_slab_prior),
            (volatility.persistence, model.volatility_persistence_prior),
        ):
            target[:, lane] = generator.beta(*prior, len(target)).clip(1e-4, _FIRST_STAY)
        state.drivers.weight[:, lane] = generator.normal(0, 0.1, len(data.drivers)) * model.drivers
        volatility.level[0, lane] = np.log(variance) + generator.normal(0.0, 0.7)
        if model.volatility == "stochastic":
            volatility.slab_scale[0, lane] = np.exp(generator.normal(-0.7, 0.5))
        if model.errors == "student":
            state.tails.dof[lane] = 2 + np.exp(generator.normal(1.8, 0.7))

    paths.spike_scale[:] = np.sqrt(model.spike_ratio) * paths.slab_scale
    volatility.spike_scale[:] = volatility.slab_scale
    state.drivers.weight_variance[:] = model.driver_scale**2
    settle_variances(data, state)
    first = paths.level.copy()  # every path starts flat, and in the slab
    first[:moving] += paths.slab_scale[:moving] * paths.deviation[:, 0]
    state.residual[:] = response[:, None] - regressors.T @ first
    return data, state
