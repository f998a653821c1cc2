"""A coefficient's transition probabilities and its Q, which they tie together through f(w)."""

import math

from tvchol.compiled.jit import helper
from tvchol.compiled.streams import beta, gamma, generalized_inverse_gaussian, uniform
from tvchol.sampler.state import LAPLACE_T, NMIG, NORMAL_GAMMA, SSVS, PathPrior, Prior, State
from tvchol.sampler.workspace import Transitions


@helper
def mixing_rate(prior: PathPrior, scale_rate: float, stay_spike: float, stay_slab: float) -> float:
    """C0 / f, with f = c1 (1 - w) r + c2 w at the stationary slab probability w, which is 1 under shared priors."""
    spike = slab = 1.0
    if prior.family == NORMAL_GAMMA:
        spike = slab = 2 * prior.gamma_shape
    elif prior.family == NMIG:
        spike = slab = 1 / (prior.inverse_gamma_shape - 1)
    elif prior.family == LAPLACE_T:
        spike, slab = 2.0, 1 / (prior.inverse_gamma_shape - 1)
    share = 1.0 if prior.shared else (1 - stay_spike) / (2 - stay_spike - stay_slab)
    return scale_rate / (spike * (1 - share) * prior.spike_ratio + slab * share)


@helper
def update_transitions(prior: Prior, state: State, j: int, lane: int, counts: Transitions) -> None:
    """Propose each staying probability from its Beta, and correct for Q's dependence on it.

    Reads the counts and Q; writes both staying probabilities.
    """
    paths, term_prior, streams = state.coefficients, prior.coefficient, state.streams
    mixing = paths.slab_scale[j, lane] ** 2 if term_prior.family == SSVS else paths.mixing_scale[j, lane]
    for regime in range(2):
        spike, slab = state.stay_spike[j, lane], state.stay_slab[j, lane]
        before = mixing_rate(term_prior, state.scale_rate[lane], spike, slab)
        if regime == 0:
            spike = beta(
                streams,
                lane,
                prior.stay_spike[0] + counts.stays_in_spike[lane],
                prior.stay_spike[1] + counts.enters_slab[lane],
            )
        else:
            slab = beta(
                streams,
                lane,
                prior.stay_slab[0] + counts.stays_in_slab[lane],
                prior.stay_slab[1] + counts.leaves_slab[lane],
            )
        after = mixing_rate(term_prior, state.scale_rate[lane], spike, slab)
        if (
            math.log(uniform(streams, lane))
            < term_prior.scale[0] * math.log(after / before) - (after - before) / mixing
        ):
            state.stay_spike[j, lane], state.stay_slab[j, lane] = spike, slab


@helper
def update_mixing_scale(prior: PathPrior, state: State, j: int, lane: int) -> None:
    """Draw Q. Under SSVS, Q is the slab variance itself, and its prior's scale is kept instead.

    Reads the scales and the staying probabilities; writes `mixing_scale`.
    """
    paths = state.coefficients
    rate = mixing_rate(prior, state.scale_rate[lane], state.stay_spike[j, lane], state.stay_slab[j, lane])
    slab = paths.slab_scale[j, lane] ** 2
    if prior.family == SSVS:
        mixing = rate
    elif prior.family == NORMAL_GAMMA:
        mixing = (rate + slab / 2) / gamma(state.streams, lane, prior.scale[0] + prior.gamma_shape)
    else:
        power, inverse_term = prior.inverse_gamma_shape - prior.scale[0], 2 * rate
        if prior.family == LAPLACE_T:
            power -= 1
            inverse_term += paths.spike_scale[j, lane] ** 2 / prior.spike_ratio
        mixing = generalized_inverse_gaussian(state.streams, lane, power, 2 / slab, inverse_term)
    paths.mixing_scale[j, lane] = mixing
