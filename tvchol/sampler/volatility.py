"""The error variance of a row: constant, or stochastic through a normal mixture for log chi-squared."""

import math
from typing import Any

import numpy as np

from tvchol.compiled.jit import helper
from tvchol.compiled.lanes import LANES, load, splat, sqrt, store, where
from tvchol.compiled.streams import fill_uniform, gamma
from tvchol.compiled.vector_math import exp, log
from tvchol.sampler.drivers import update_drivers
from tvchol.sampler.paths import update_path
from tvchol.sampler.state import Data, Prior, State, Workspace, square_at, value_at
from tvchol.sampler.tails import update_dof, update_precisions

# Omori, Chib, Shephard and Nakajima (2007), Table 1: probability, mean, variance.
MIXTURE = np.array(
    [
        (0.00609, 1.92677, 0.11265),
        (0.04775, 1.34744, 0.17788),
        (0.13057, 0.73504, 0.26768),
        (0.20674, 0.02266, 0.40611),
        (0.22715, -0.85173, 0.62699),
        (0.18842, -1.97278, 0.98583),
        (0.12047, -3.46788, 1.57469),
        (0.05591, -5.55246, 2.54498),
        (0.01575, -8.68384, 4.16591),
        (0.00115, -14.65000, 7.33342),
    ]
)
_MEANS = MIXTURE[:, 1].copy()
_ROOT_PRECISIONS = MIXTURE[:, 2] ** -0.5
_LOG_HEIGHTS = np.log(MIXTURE[:, 0] * _ROOT_PRECISIONS)


@helper
def _draw_components(data: Data, state: State, work: Workspace) -> None:
    """Pick each date's mixture component, and set up the whitened regression of log squares on h."""
    paths, cumulative = state.log_variance, work.cumulative
    fill_uniform(state.streams, work.noise)
    for t in range(len(data.inverse_scale)):
        store(work.target, t, log(square_at(data, state, t) * load(state.tails.precision, t) + 1e-300))
    for t in range(len(data.inverse_scale)):
        observed = load(work.target, t)
        surprise, total = observed - value_at(paths, 0, t, 1.0), splat(0.0)
        for k in range(len(_MEANS)):
            distance = (surprise - _MEANS[k]) * _ROOT_PRECISIONS[k]
            total += exp(_LOG_HEIGHTS[k] - 0.5 * distance * distance)
            store(cumulative, k, total)
        threshold = total * load(work.noise, t)
        mean, root_precision = splat(_MEANS[0]), splat(_ROOT_PRECISIONS[0])
        for k in range(1, len(_MEANS)):
            beyond = load(cumulative, k - 1) < threshold
            mean, root_precision = (where(beyond, _MEANS[k], mean), where(beyond, _ROOT_PRECISIONS[k], root_precision))
        loading = root_precision * (1.0 if data.inverse_scale[t] > 0 else 0.0)
        store(work.loading, t, loading)
        store(work.target, t, loading * (observed - mean - load(paths.level, 0)))


@helper
def update_constant_variance(prior: Prior, data: Data, state: State, lane: int) -> None:
    """The conjugate inverse-gamma draw."""
    shape, rate = prior.variance
    for t in range(len(data.inverse_scale)):
        if data.inverse_scale[t] > 0:
            shape += 0.5
            rate += (
                (state.residual[t, lane] * state.drivers.inverse_scale[t, lane]) ** 2
                * state.tails.precision[t, lane]
                / 2
            )
    state.log_variance.level[0, lane] = math.log(rate / gamma(state.streams, lane, shape))


@helper
def refresh_precision(weight: float, data: Data, state: State) -> None:
    for t in range(len(data.inverse_scale)):
        precision = load(state.tails.precision, t) * exp(-1.0 * value_at(state.log_variance, 0, t, 1.0))
        store(state.root_precision, t, load(state.drivers.inverse_scale, t) * sqrt(weight * precision))


@helper
def update_tails(prior: Prior, data: Data, state: State, work: Workspace, adapt: float, with_dof: bool) -> None:
    """Reads the residual and the log variance; writes the tails, and shifts the log variance's level with the dof."""
    squares = work.squares
    for t in range(len(data.inverse_scale)):
        store(squares, t, square_at(data, state, t) * exp(-1.0 * value_at(state.log_variance, 0, t, 1.0)))
    if with_dof:
        update_dof(prior, data, state, work, adapt)
    update_precisions(prior.date_weight, data, state, squares, work)


@helper
def update_variance(prior: Prior, data: Data, state: State, work: Workspace, adapt: float) -> None:
    """Reads the residual and the t precisions; writes the log variance and its drivers."""
    learns = prior.learns_drivers and len(data.drivers) > 0
    if prior.stochastic or learns:
        _draw_components(data, state, work)
    if learns:
        update_drivers(prior, data, state, work)
    if prior.stochastic:
        only: Any = np.intp(0)  # a literal 0 would compile `update_path` a second time
        update_path(prior.log_variance, state.log_variance, only, work, state.streams, adapt)
    else:
        for lane in range(LANES):
            update_constant_variance(prior, data, state, lane)
