"""Whole spells of one coefficient's regimes, with its path and its level integrated out.

Given the path, a coefficient that dipped cannot be seen as switched off, nor the reverse. Here new regimes are
proposed from a model that has a level and no path, whose evidence is tempered at random so that either answer comes
up. The scale may leap with them. With shared priors the staying probabilities are drawn afresh too, since without a
spell they grow so near 1 that none could be born.
"""

import math

from tvchol.compiled.jit import Array, helper
from tvchol.compiled.lanes import LANES, Lanes, load, splat, store, where
from tvchol.compiled.streams import beta, fill_normal, fill_uniform
from tvchol.compiled.vector_math import clamp, exp, log
from tvchol.compiled.wide import LARGEST_EXPONENT, padded
from tvchol.compiled.wide_streams import draw_normals
from tvchol.sampler.hamiltonian import take
from tvchol.sampler.kalman import Dynamics, draw_path, filter_path, integrate_shift
from tvchol.sampler.knots import Knots
from tvchol.sampler.paths import log_prior, representable
from tvchol.sampler.regimes import count_transitions, draw_regimes
from tvchol.sampler.shared import log_start
from tvchol.sampler.state import Prior, State
from tvchol.sampler.workspace import Transitions, Workspace

_ENTERING, _LEAVING = 5.0, 1.0  # switches that the proposal expects in all the dates, if it stayed in one regime
_COLDEST = 2.5  # the tempering runs from exp(-this) to 1


@helper
def _log_chain(counts: Transitions, stay_spike: Lanes, stay_slab: Lanes) -> Lanes:
    total = load(counts.stays_in_spike, 0) * log(stay_spike) + load(counts.enters_slab, 0) * log(1.0 - stay_spike)
    return total + load(counts.stays_in_slab, 0) * log(stay_slab) + load(counts.leaves_slab, 0) * log(1.0 - stay_slab)


@helper
def _log_proposal(knots: Knots, slab: Array, stay_spike: Lanes, stay_slab: Lanes, work: Workspace) -> Lanes:
    """Up to a constant, and to the gaps' lengths, which the prior has too. `work.by_knot` holds the evidence."""
    count_transitions(knots, slab, work.transitions, 0.0)
    total = _log_chain(work.transitions, stay_spike, stay_slab) + load(slab, 0) * math.log(_ENTERING / _LEAVING)
    for t in range(len(slab)):
        total += load(slab, t) * load(work.by_knot, t)
    return total


@helper
def _propose(state: State, slab: Array, candidate: Array, work: Workspace) -> Lanes:
    """candidate <- regimes that do not depend on the present ones. Returns log q(present) - log q(proposed)."""
    knots, dates, score, information = state.coefficients.knots, len(state.residual), splat(0.0), splat(1e-300)
    for t in range(len(slab)):
        loading = load(work.loading, t)
        score += loading * load(work.response, t)
        information += loading * loading
    fill_uniform(state.streams, work.normals[:2])
    heat, level = exp(-_COLDEST * load(work.normals, 0)), score / information * (1.0 + 0.5 * load(work.normals, 1))
    for t in range(len(slab)):
        fitted = level * load(work.loading, t)
        evidence = fitted * (load(work.response, t) - 0.5 * fitted)
        store(work.by_knot, t, clamp(heat * evidence, -LARGEST_EXPONENT, LARGEST_EXPONENT))
    rests, stays = splat(dates / (dates + _ENTERING)), splat(dates / (dates + _LEAVING))
    draw_regimes(state.streams, knots, rests, stays, splat(_ENTERING / _LEAVING), work, candidate)
    return _log_proposal(knots, slab, rests, stays, work) - _log_proposal(knots, candidate, rests, stays, work)


@helper
def _log_beta(prior: tuple[float, float], stays: float, leaves: float) -> float:
    a, b = prior[0] + stays, prior[1] + leaves
    return math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)


@helper
def _log_shared(prior: Prior, state: State, j: int, slab: Array, work: Workspace, staying: Array, fresh: bool) -> Lanes:
    """The log prior of all the regimes and the staying probabilities, over the density of those given the transitions.

    `staying` (2, L) holds them, and is drawn first if `fresh`. `work.other_transitions` counts the other paths'.
    """
    transitions, others, regimes = work.transitions, work.other_transitions, state.coefficients.slab
    count_transitions(state.coefficients.knots, slab, transitions, 0.0)
    for lane in range(LANES):
        rests, enters = transitions[0][lane] + others[0][lane], transitions[1][lane] + others[1][lane]
        stays, leaves = transitions[2][lane] + others[2][lane], transitions[3][lane] + others[3][lane]
        if fresh:
            staying[0, lane] = beta(state.streams, lane, prior.stay_spike[0] + rests, prior.stay_spike[1] + enters)
            staying[1, lane] = beta(state.streams, lane, prior.stay_slab[0] + stays, prior.stay_slab[1] + leaves)
        in_slab = regimes[:, 0, lane].sum() - regimes[j, 0, lane] + slab[0, lane]
        total = _log_beta(prior.stay_spike, rests, enters) + _log_beta(prior.stay_slab, stays, leaves)
        work.by_lane[lane] = total + log_start(staying[0, lane], staying[1, lane], in_slab, len(regimes) - in_slab)
    return load(work.by_lane, 0)


@helper
def _prior_gain(prior: Prior, state: State, j: int, candidate: Array, work: Workspace) -> Lanes:
    """Of the proposed regimes. Leaves the staying probabilities that go with them in `work.staying`."""
    regimes, stay_spike, stay_slab = state.coefficients.slab, load(state.stay_spike, j), load(state.stay_slab, j)
    knots = state.coefficients.knots
    store(work.staying, 0, stay_spike)
    store(work.staying, 1, stay_slab)
    if not prior.coefficient.shared:
        count_transitions(knots, regimes[j], work.transitions, 0.0)
        before = _log_chain(work.transitions, stay_spike, stay_slab)
        count_transitions(knots, candidate, work.transitions, 0.0)
        return _log_chain(work.transitions, stay_spike, stay_slab) - before
    for kind in range(len(work.other_transitions)):
        store(work.other_transitions[kind], 0, splat(0.0))
    for other in range(len(regimes)):
        if other != j:
            count_transitions(knots, regimes[other], work.other_transitions, 1.0)
    before = _log_shared(prior, state, j, regimes[j], work, work.staying, False)
    return _log_shared(prior, state, j, candidate, work, work.staying, True) - before


@helper
def _fit(
    prior: Prior, state: State, j: int, slab: Array, dynamics: Dynamics, work: Workspace, moments: Array
) -> tuple[Lanes, Lanes, Lanes]:
    """Their log posterior, less the regimes' prior; and the mean and sd of the level's shift."""
    paths, spike_loading = state.coefficients, prior.coefficient.spike_loading
    level, bound, variance = load(paths.level, j), load(paths.bound, j), load(paths.level_variance, j)
    for t in range(len(slab)):
        fitted = load(work.loading, t) * where(load(slab, t) > 0.5, level, spike_loading * level)
        store(work.target, t, load(work.response, t) - fitted)
    evidence = filter_path(work, paths.knots, slab, spike_loading, dynamics, moments)
    fit, mean, sd = integrate_shift(evidence, -1.0 * level, variance / (1.0 + bound * variance))
    fit += log_prior(prior.coefficient, dynamics, load(paths.mixing_scale, j))
    return fit - 0.5 * bound * dynamics.slab_scale * dynamics.slab_scale, mean, sd


@helper
def update_spells(prior: Prior, state: State, j: int, work: Workspace) -> None:
    """Reads `work.loading` and `work.response`.

    Writes its regimes, scales, level and deviations, and with shared priors the staying probabilities.
    """
    paths, normals, slab = state.coefficients, work.normals, state.coefficients.slab[j]
    candidate = work.candidate[: len(slab)]
    gain = _propose(state, slab, candidate, work) + _prior_gain(prior, state, j, candidate, work)
    fill_normal(state.streams, normals)
    fill_uniform(state.streams, work.uniform)
    now = Dynamics(load(paths.spike_scale, j), load(paths.slab_scale, j), load(paths.persistence, j))
    leap = exp(0.5 * load(normals, 0) * exp(0.7 * load(normals, 1)))
    new = Dynamics(now.spike_scale * leap, now.slab_scale * leap, now.persistence)
    now_fit, now_mean, now_sd = _fit(prior, state, j, slab, now, work, work.moments[0])
    new_fit, new_mean, new_sd = _fit(prior, state, j, candidate, new, work, work.moments[1])
    accept = (log(load(work.uniform, 0)) < gain + new_fit - now_fit) & representable(new)

    shift = where(accept, new_mean, now_mean) + where(accept, new_sd, now_sd) * load(normals, 2)
    take(accept, candidate, slab)
    store(paths.spike_scale, j, where(accept, new.spike_scale, now.spike_scale))
    store(paths.slab_scale, j, where(accept, new.slab_scale, now.slab_scale))
    store(paths.level, j, load(paths.level, j) + shift)
    for each in range(len(paths.slab) if prior.coefficient.shared else 0):
        store(state.stay_spike, each, where(accept, load(work.staying, 0), load(state.stay_spike, each)))
        store(state.stay_slab, each, where(accept, load(work.staying, 1), load(state.stay_slab, each)))
    draw_normals(state.streams, work.noise[: padded(len(slab))])
    draw_path(work, paths.knots, accept, now.persistence, shift, paths.deviation[j])
