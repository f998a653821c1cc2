"""What a row's paths share: the staying probabilities, and C0, which sets how far they move.

A row whose coefficients all stand still learns so from all of them, and one whose coefficients wander does too.
"""

import math

from tvchol.compiled.jit import helper
from tvchol.compiled.lanes import LANES, load, splat, store, where
from tvchol.compiled.streams import beta, fill_normal, fill_uniform, gamma, uniform
from tvchol.compiled.vector_math import exp, log
from tvchol.sampler.dates import subtract_path
from tvchol.sampler.regimes import count_transitions
from tvchol.sampler.scales import mixing_rate, update_mixing_scale
from tvchol.sampler.state import SSVS, Data, Prior, State
from tvchol.sampler.workspace import Workspace

RATE_SHAPE = 0.4  # of the gamma prior on C0, whose mean is the model's
_STRETCHES, _STAYING_STEPS = 3, 3


@helper
def log_start(spike: float, slab: float, in_slab: float, in_spike: float) -> float:
    """The log probability of the first date's regimes, which have the stationary odds."""
    return (
        in_slab * math.log(1 - spike)
        + in_spike * math.log(1 - slab)
        - (in_slab + in_spike) * math.log(2 - spike - slab)
    )


@helper
def _update_staying(prior: Prior, state: State, work: Workspace) -> None:
    """Propose each from its Beta given the transitions, and correct for the first date.

    With even odds there, a brief spell in the spike would cost far less at the start than anywhere else.
    """
    counts, regimes, streams = work.transitions, state.coefficients.slab, state.streams
    for j in range(len(regimes)):
        count_transitions(state.coefficients.knots, regimes[j], counts, 1.0 if j else 0.0)
    for lane in range(LANES):
        spike, slab, in_slab = state.stay_spike[0, lane], state.stay_slab[0, lane], regimes[:, 0, lane].sum()
        density = log_start(spike, slab, in_slab, len(regimes) - in_slab)
        for attempt in range(_STAYING_STEPS):
            new_spike, new_slab = spike, slab
            if attempt % 3 != 1:
                stays, leaves = counts.stays_in_spike[lane], counts.enters_slab[lane]
                new_spike = beta(streams, lane, prior.stay_spike[0] + stays, prior.stay_spike[1] + leaves)
            if attempt % 3 != 0:
                stays, leaves = counts.stays_in_slab[lane], counts.leaves_slab[lane]
                new_slab = beta(streams, lane, prior.stay_slab[0] + stays, prior.stay_slab[1] + leaves)
            new_density = log_start(new_spike, new_slab, in_slab, len(regimes) - in_slab)
            if math.log(uniform(streams, lane)) < new_density - density:
                spike, slab, density = new_spike, new_slab, new_density
        for j in range(len(regimes)):
            state.stay_spike[j, lane], state.stay_slab[j, lane] = spike, slab


@helper
def _update_rate(prior: Prior, state: State, lane: int) -> None:
    """C0 given every Q, and then every Q."""
    term_prior, paths = prior.coefficient, state.coefficients
    moving, rate = len(paths.slab), RATE_SHAPE / term_prior.scale[1]
    for j in range(moving):
        mixing = paths.slab_scale[j, lane] ** 2 if term_prior.family == SSVS else paths.mixing_scale[j, lane]
        rate += mixing_rate(term_prior, 1.0, 0.0, 1.0) / mixing
    state.scale_rate[lane] = gamma(state.streams, lane, RATE_SHAPE + moving * term_prior.scale[0]) / rate
    for j in range(moving):
        update_mixing_scale(term_prior, state, j, lane)


@helper
def _stretch(prior: Prior, data: Data, state: State, work: Workspace) -> None:
    """Metropolis on one factor for all scales, with C0 and every Q carried along. One by one they would creep."""
    paths, moved = state.coefficients, work.moved
    held, moving = splat(0.0), len(paths.slab)
    for t in range(len(moved)):
        store(moved, t, splat(0.0))
    for j in range(moving):
        spike_scale, slab_scale = load(paths.spike_scale, j), load(paths.slab_scale, j)
        regressor, slab, deviation = data.regressors[j], paths.slab[j], paths.deviation[j]
        held += load(paths.bound, j) * slab_scale * slab_scale
        for k in range(len(slab)):
            store(work.change, k, -1.0 * where(load(slab, k) > 0.5, slab_scale, spike_scale) * load(deviation, k))
        subtract_path(regressor, work.change, paths.knots, moved)
    score = information = splat(0.0)
    for t in range(len(moved)):
        part = load(moved, t) * load(state.root_precision, t)
        score += part * load(state.residual, t) * load(state.root_precision, t)
        information += part * part

    held += 2 * RATE_SHAPE / prior.coefficient.scale[1] * load(state.scale_rate, 0)
    factor, density = splat(1.0), -0.5 * held
    for _ in range(_STRETCHES):
        fill_normal(state.streams, work.normals[:2])
        fill_uniform(state.streams, work.uniform)
        new = factor * exp(0.5 * exp(0.7 * load(work.normals, 0)) * load(work.normals, 1))
        change = new - 1.0
        new_density = change * (score - 0.5 * change * information) + 2 * RATE_SHAPE * log(new) - 0.5 * held * new * new
        accept = (log(load(work.uniform, 0)) < new_density - density) & (new * new * load(state.scale_rate, 0) > 1e-40)
        factor, density = where(accept, new, factor), where(accept, new_density, density)

    store(state.scale_rate, 0, load(state.scale_rate, 0) * factor * factor)
    for j in range(moving):
        store(paths.spike_scale, j, load(paths.spike_scale, j) * factor)
        store(paths.slab_scale, j, load(paths.slab_scale, j) * factor)
        store(paths.mixing_scale, j, load(paths.mixing_scale, j) * factor * factor)
    for t in range(len(moved)):
        store(state.residual, t, load(state.residual, t) - (factor - 1.0) * load(moved, t))


@helper
def update_shared(prior: Prior, data: Data, state: State, work: Workspace) -> None:
    """Reads the regimes and deviations; writes the staying probabilities, C0, Q, the scales and the residual."""
    _update_staying(prior, state, work)
    for lane in range(LANES):
        _update_rate(prior, state, lane)
    _stretch(prior, data, state, work)
