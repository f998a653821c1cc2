"""Dispersed starting points, scattered around a static ridge fit."""

from collections.abc import Sequence

import numpy as np

from tvchol.compiled.jit import Array
from tvchol.compiled.streams import new_streams
from tvchol.model import Model
from tvchol.sampler.state import Data, Paths, State, blank_state

_FLOOR = 1e-8  # of the static fit's residual variance


def coefficient_paths(paths: Paths, spike_ratio: float) -> Array:
    """beta, as (q, T, L)."""
    in_slab = paths.level[:, None] + paths.slab_scale[:, None] * paths.deviation
    in_spike = np.sqrt(spike_ratio) * paths.level[:, None] + paths.spike_scale[:, None] * paths.deviation
    return np.where(paths.slab > 0.5, in_slab, in_spike)


def _static_fit(response: Array, regressors: Array) -> tuple[Array, Array, float]:
    """Ridge coefficients, each regressor's root mean square, and the residual variance."""
    count, dates = regressors.shape
    size = np.sqrt(np.mean(regressors**2, axis=1))
    size[size == 0] = 1.0
    scaled = regressors / size[:, None]
    # Only a short sample needs real shrinkage, and an almost exact fit must not get any.
    penalty = 1e-11 * dates if dates > 3 * count else float(count)
    slopes = np.linalg.solve(scaled @ scaled.T + penalty * np.eye(count), scaled @ response)
    variance = max(np.mean((response - slopes @ scaled) ** 2), 1e-16 * np.mean(response**2), 1e-100)
    return slopes / size, size, float(variance)


def start(
    response: Array, regressors: Array, inverse_scale: Array, model: Model, seeds: Sequence[np.random.SeedSequence]
) -> tuple[Data, State]:
    """The data and the first state, with one seed for each lane. `regressors` is (q, T)."""
    used = inverse_scale > 0
    response, regressors = (np.where(used, response, 0.0), np.ascontiguousarray(np.where(used, regressors, 0.0)))
    slopes, size, variance = _static_fit((response * inverse_scale)[used], (regressors * inverse_scale)[:, used])
    data = Data(regressors, np.array(inverse_scale, dtype=float), float(used.sum()), _FLOOR * variance)
    for_start, for_sweeps = zip(*(seed.spawn(2) for seed in seeds), strict=True)
    state = blank_state(data, model, new_streams(for_sweeps))
    paths, volatility, count = state.coefficients, state.log_variance, len(slopes)
    unit = np.sqrt(variance) / size  # a change in a coefficient that is as large as the noise

    for lane, generator in enumerate(map(np.random.default_rng, for_start)):
        scale = unit * np.exp(generator.normal(-2.5, 1.0, count))
        if model.level:
            paths.level[:, lane] = slopes + 3 * unit / np.sqrt(used.sum()) * generator.normal(size=count)
            paths.level_variance[:, lane] = paths.level[:, lane] ** 2 + scale**2
            state.global_variance[lane] = np.exp(generator.normal(-3.0, 1.0))
        else:
            scale += np.abs(slopes)
            paths.deviation[:, :, lane] = (slopes / scale)[:, None]
        paths.slab_scale[:, lane], paths.spike_scale[:, lane] = scale, np.sqrt(model.spike_ratio) * scale
        paths.mixing_scale[:, lane] = scale**2
        for target, prior in (
            (paths.persistence, model.persistence_prior),
            (state.stay_spike, model.stay_spike_prior),
            (state.stay_slab, model.stay_slab_prior),
            (volatility.persistence, model.volatility_persistence_prior),
        ):
            target[:, lane] = generator.beta(*prior, len(target)).clip(1e-4, 1 - 1e-4)
        volatility.level[0, lane] = np.log(variance) + generator.normal(0.0, 0.7)
        if model.volatility == "stochastic":
            volatility.slab_scale[0, lane] = np.exp(generator.normal(-0.7, 0.5))
        if model.errors == "student":
            state.tails.dof[lane] = 2 + np.exp(generator.normal(1.8, 0.7))

    volatility.spike_scale[:] = volatility.slab_scale
    state.anchor[:] = np.log(variance)
    fitted = np.einsum("jt,jtl->tl", regressors, coefficient_paths(paths, model.spike_ratio))
    state.residual[:] = response[:, None] - fitted
    state.root_precision[:] = inverse_scale[:, None] * np.exp(-volatility.level[0] / 2)
    return data, state
