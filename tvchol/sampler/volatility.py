"""The error variance of a row: constant, or stochastic through a normal mixture for log chi-squared."""

import math
from typing import Any

import numpy as np

from tvchol.compiled.jit import helper
from tvchol.compiled.lanes import LANES, WIDE_DATES, load, sqrt, store, where
from tvchol.compiled.streams import gamma
from tvchol.compiled.vector_math import clamp
from tvchol.compiled.wide import load_shared, load_wide, store_wide, wide_exp, wide_log, zeros
from tvchol.compiled.wide_streams import draw_uniforms
from tvchol.sampler.dates import refresh_variance, sum_blocks
from tvchol.sampler.drivers import update_drivers
from tvchol.sampler.paths import update_path
from tvchol.sampler.state import Data, Prior, State
from tvchol.sampler.workspace import Workspace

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
_PRECISIONS = 1 / MIXTURE[:, 2]
_LOG_HEIGHTS = np.log(MIXTURE[:, 0] * np.sqrt(_PRECISIONS))


@helper
def _draw_components(data: Data, state: State, work: Workspace) -> None:
    """Pick each date's mixture component. `work.by_date` <- its information on the log variance, and its score."""
    information, score, cumulative = work.by_date[0], work.by_date[1], work.cumulative
    draw_uniforms(state.streams, score)
    for i in range(len(score) // WIDE_DATES):
        square = load_wide(work.squares, i) * load_wide(state.inverse_variance, i)
        surprise, total = wide_log(clamp(square * load_wide(state.tails.precision, i), 1e-19, 1e37)), zeros()
        for k in range(len(_MEANS)):
            distance = surprise - _MEANS[k]
            total += wide_exp(_LOG_HEIGHTS[k] - 0.5 * _PRECISIONS[k] * distance * distance)
            store_wide(cumulative, k, total)
        # So far out, the exponentials are all at their floor, and only the widest component is possible.
        threshold = where(total < 1e-30, 1.0, total * load_wide(score, i))
        mean, precision = zeros() + _MEANS[0], zeros() + _PRECISIONS[0]
        for k in range(1, len(_MEANS)):
            beyond = load_wide(cumulative, k - 1) < threshold
            mean, precision = where(beyond, _MEANS[k], mean), where(beyond, _PRECISIONS[k], precision)
        precision *= load_shared(data.seen, i)
        store_wide(information, i, precision)
        store_wide(score, i, precision * (surprise - mean))


@helper
def update_constant_variance(prior: Prior, data: Data, state: State, lane: int) -> None:
    """The conjugate inverse-gamma draw."""
    squares, before = 0.0, math.exp(state.log_variance.level[0, lane] - data.log_unit)
    for t in range(len(data.inverse_scale)):
        precision = float(state.inverse_variance[t, lane]) * state.tails.precision[t, lane]
        squares += (state.residual[t, lane] * data.inverse_scale[t]) ** 2 * precision
    shape, rate = prior.variance[0] + data.used / 2, prior.variance[1] + before * squares / 2
    state.log_variance.level[0, lane] = math.log(rate / gamma(state.streams, lane, shape))


@helper
def _update_log_variance(prior: Prior, state: State, work: Workspace, adapt: float) -> None:
    paths = state.log_variance
    sum_blocks(work.by_date[0], paths.knots, work.loading)
    sum_blocks(work.by_date[1], paths.knots, work.target)
    for k in range(len(paths.knots.gap_of)):
        loading, moving = sqrt(load(work.loading, k)), load(paths.slab_scale, 0) * load(paths.deviation, k)
        store(work.loading, k, loading)
        store(work.target, k, where(loading > 0.0, load(work.target, k) / loading, 0.0) + loading * moving)
    only: Any = np.intp(0)  # a literal 0 would compile `update_path` a second time
    update_path(prior.log_variance, paths, only, work, state.streams, adapt)


@helper
def update_variance(prior: Prior, data: Data, state: State, work: Workspace, adapt: float) -> None:
    """Reads `work.squares` and the t precisions; writes the log variance and its drivers."""
    learns = prior.learns_drivers and len(data.drivers) > 0
    if prior.stochastic or learns:
        _draw_components(data, state, work)
    if learns:
        update_drivers(prior, data, state, work)
    if prior.stochastic:
        _update_log_variance(prior, state, work, adapt)
    else:
        refresh_variance(data, state, work)
        for lane in range(LANES):
            update_constant_variance(prior, data, state, lane)
    refresh_variance(data, state, work)
