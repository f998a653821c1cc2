"""What a row's paths share: the staying probabilities, and C0, which sets how far they move.

A row whose coefficients all stand still learns so from all of them, and one whose coefficients wander does too.
"""

from tvchol.compiled.jit import helper
from tvchol.compiled.lanes import LANES, load, splat, store, where
from tvchol.compiled.streams import beta, fill_normal, fill_uniform, gamma
from tvchol.compiled.vector_math import exp, log
from tvchol.sampler.regimes import count_transitions
from tvchol.sampler.scales import mixing_rate, update_mixing_scale
from tvchol.sampler.state import SSVS, Data, Prior, State, Workspace

RATE_SHAPE = 0.4  # of the gamma prior on C0, whose mean is the model's
_STRETCHES = 3


@helper
def _update_staying(prior: Prior, state: State, work: Workspace) -> None:
    counts, moving = work.transitions, len(state.coefficients.slab)
    for j in range(moving):
        count_transitions(state.coefficients.slab[j], counts, 1.0 if j else 0.0)
    for lane in range(LANES):
        stays, leaves = counts.stays_in_spike[lane], counts.enters_slab[lane]
        spike = beta(state.streams, lane, prior.stay_spike[0] + stays, prior.stay_spike[1] + leaves)
        stays, leaves = counts.stays_in_slab[lane], counts.leaves_slab[lane]
        slab = beta(state.streams, lane, prior.stay_slab[0] + stays, prior.stay_slab[1] + leaves)
        for j in range(moving):
            state.stay_spike[j, lane], state.stay_slab[j, lane] = spike, slab


@helper
def _update_rate(prior: Prior, state: State, lane: int) -> None:
    """C0 given every Q, and then every Q."""
    own, paths = prior.coefficient, state.coefficients
    moving, rate = len(paths.slab), RATE_SHAPE / own.scale[1]
    for j in range(moving):
        mixing = paths.slab_scale[j, lane] ** 2 if own.family == SSVS else paths.mixing_scale[j, lane]
        rate += mixing_rate(own, 1.0, 0.0, 1.0) / mixing
    state.scale_rate[lane] = gamma(state.streams, lane, RATE_SHAPE + moving * own.scale[0]) / rate
    for j in range(moving):
        update_mixing_scale(own, state, j, lane)


@helper
def _stretch(prior: Prior, data: Data, state: State, work: Workspace) -> None:
    """Metropolis on one factor for all scales, with C0 and every Q carried along. One by one they would creep."""
    paths, moved = state.coefficients, work.candidate
    held, moving = splat(0.0), len(paths.slab)
    for t in range(len(moved)):
        store(moved, t, splat(0.0))
    for j in range(moving):
        spike_scale, slab_scale = load(paths.spike_scale, j), load(paths.slab_scale, j)
        regressor, slab, deviation = data.regressors[j], paths.slab[j], paths.deviation[j]
        held += load(paths.bound, j) * slab_scale * slab_scale
        for t in range(len(moved)):
            scale = where(load(slab, t) > 0.5, slab_scale, spike_scale)
            store(moved, t, load(moved, t) + regressor[t] * scale * load(deviation, t))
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
