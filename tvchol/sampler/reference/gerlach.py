"""The paper's own sampler, one chain at a time: the reference that the fast one is checked against.

It serves the paper's model only: no level, constant variance, normal errors, and a knot at every date.

Both samplers depart from the printed text where that would not give the posterior:

- The states are drawn after K, not before: K's draw integrates them out, so the old ones do not belong with the new K.
- phi's conditional gains the factor (1 - phi^2)^(-(T-1)/2), as the innovations' variance depends on phi.
- The first date's term for phi and tau is beta[1]^2 / (K[1] tau^2), as the first state has the stationary variance.
- f uses the stationary w = (1 - w00) / (2 - w00 - w11), as Q does not change with t.
- The Beta draws of w00 and w11 are Metropolis proposals, as Q's prior depends on them through f.
- Lemmas 1 to 3 are derived afresh. The first two have slips in indices and brackets, and the third lacks R^(-1/2).
- K[t] is drawn one coefficient at a time, not from its 2^q values. One leave-one-out mean and covariance serve all q
  flips of a date.
- The examples' c0 and C0 are read as the prior of Q, which the model's section names c_psi and C_psi.
- Laplace-t has no conditional there. Its two scales meet at every switch, so each gets a Metropolis step.
"""

import math

import numpy as np

from tvchol.compiled.jit import Array, helper, kernel
from tvchol.compiled.streams import beta, gamma, generalized_inverse_gaussian, normal, uniform
from tvchol.sampler.dates import refresh_precision, refresh_variance
from tvchol.sampler.reference.joint_states import (
    draw_states,
    future_information,
    leave_one_out,
    log_predictive,
    observe,
    predict,
)
from tvchol.sampler.regimes import count_transitions
from tvchol.sampler.scales import update_mixing_scale, update_transitions
from tvchol.sampler.state import LAPLACE_T, NMIG, NORMAL_GAMMA, Data, PathPrior, Prior, State
from tvchol.sampler.volatility import update_constant_variance
from tvchol.sampler.workspace import Workspace


@helper
def _prior_log_odds(state: State, j: int, t: int, lane: int) -> float:
    """Log odds of the slab at date t, given the regimes on either side."""
    slab, spike_stays, slab_stays = (state.coefficients.slab[j], state.stay_spike[j, lane], state.stay_slab[j, lane])
    odds = 1.0
    if t > 0:
        odds *= slab_stays / (1 - slab_stays) if slab[t - 1, lane] else (1 - spike_stays) / spike_stays
    if t + 1 < len(slab):
        odds *= slab_stays / (1 - spike_stays) if slab[t + 1, lane] else (1 - slab_stays) / spike_stays
    return math.log(odds)


@kernel
def update_regimes_and_states(data: Data, state: State, lane: int) -> None:
    """K by Gerlach, Carter and Kohn with the states integrated out, and then the states given K."""
    paths, (count, dates) = state.coefficients, data.regressors.shape
    phi, precision = paths.persistence[:, lane].copy(), state.root_precision[:, lane] ** 2
    y, z = state.residual[:, lane].copy(), np.empty((dates, count))
    for t in range(dates):
        for j in range(count):
            scale = paths.slab_scale[j, lane] if paths.slab[j, t, lane] else paths.spike_scale[j, lane]
            z[t, j] = data.regressors[j, t] * scale
            y[t] += z[t, j] * paths.deviation[j, t, lane]

    omega, mu = future_information(y, z, precision, phi)
    mean, covariance = np.zeros(count), np.eye(count)
    means = []
    covariances = []
    for t in range(dates):
        others_mean, others_covariance = leave_one_out(mean, covariance, omega[t], mu[t])
        for j in range(count):
            log_odds = _prior_log_odds(state, j, t, lane)
            z[t, j] = data.regressors[j, t] * paths.slab_scale[j, lane]
            log_odds += log_predictive(y[t], z[t], precision[t], others_mean, others_covariance)
            z[t, j] = data.regressors[j, t] * paths.spike_scale[j, lane]
            log_odds -= log_predictive(y[t], z[t], precision[t], others_mean, others_covariance)
            paths.slab[j, t, lane] = uniform(state.streams, lane) * (1 + math.exp(-log_odds)) < 1
            if paths.slab[j, t, lane]:
                z[t, j] = data.regressors[j, t] * paths.slab_scale[j, lane]
        mean, covariance = observe(y[t], z[t], precision[t], mean, covariance)
        means.append(mean)
        covariances.append(covariance)
        mean, covariance = predict(phi, mean, covariance)

    states = draw_states(means, covariances, phi, state.streams, lane)
    for t in range(dates):
        state.residual[t, lane] = y[t] - z[t] @ states[t]
        for j in range(count):
            paths.deviation[j, t, lane] = states[t, j]


@helper
def _squares(path: Array, phi: float) -> float:
    """b[1]^2 + sum (b[t] - phi b[t-1])^2 / (1 - phi^2)"""
    total = 0.0
    for t in range(1, len(path)):
        total += (path[t] - phi * path[t - 1]) ** 2
    return path[0] ** 2 + total / (1 - phi * phi)


@helper
def _rescale(path: Array, slab: Array, spike_factor: float, slab_factor: float) -> None:
    """Change the scaled states so that beta stays as it is when the scales grow by these factors."""
    for t in range(len(path)):
        path[t] /= slab_factor if slab[t] else spike_factor


@helper
def _update_scale(prior: PathPrior, state: State, j: int, lane: int) -> None:
    """tau^2 given beta: inverse gamma, or generalised inverse Gaussian."""
    paths, streams = state.coefficients, state.streams
    path, mixing, before = paths.deviation[j, :, lane], paths.mixing_scale[j, lane], paths.slab_scale[j, lane]
    squares, half = before**2 * _squares(path, paths.persistence[j, lane]), len(path) / 2
    if prior.family == NORMAL_GAMMA:
        variance = generalized_inverse_gaussian(streams, lane, prior.gamma_shape - half, 1 / mixing, squares)
    else:
        shape = prior.inverse_gamma_shape if prior.family == NMIG else prior.scale[0]
        variance = (mixing + squares / 2) / gamma(streams, lane, shape + half)
    factor = math.sqrt(variance) / before
    _rescale(path, paths.slab[j, :, lane], factor, factor)
    paths.slab_scale[j, lane] *= factor
    paths.spike_scale[j, lane] *= factor


@helper
def _update_two_scales(prior: PathPrior, state: State, j: int, lane: int) -> None:
    """Laplace-t: the scales meet at every switch, so neither is conjugate. Metropolis on each log."""
    paths, streams = state.coefficients, state.streams
    path, slab = paths.deviation[j, :, lane], paths.slab[j, :, lane]
    phi, mixing = paths.persistence[j, lane], paths.mixing_scale[j, lane]
    for regime in range(2):
        scales, visits = (paths.slab_scale if regime else paths.spike_scale), 0
        for t in range(len(slab)):
            visits += slab[t] == regime
        log_factor = 1.7 * normal(streams, lane) / math.sqrt(visits + 4)
        factor, variance = math.exp(log_factor), scales[j, lane] ** 2
        if regime:
            gain = -2 * prior.inverse_gamma_shape * log_factor - mixing / variance * (1 / factor**2 - 1)
        else:
            gain = 2 * log_factor - variance * (factor**2 - 1) / (2 * prior.spike_ratio * mixing)
        spike_factor, slab_factor = (1.0, factor) if regime else (factor, 1.0)
        gain += _squares(path, phi) / 2 - visits * log_factor
        _rescale(path, slab, spike_factor, slab_factor)
        if math.log(uniform(streams, lane)) < gain - _squares(path, phi) / 2:
            scales[j, lane] *= factor
        else:
            _rescale(path, slab, 1 / spike_factor, 1 / slab_factor)


@helper
def _persistence_score(prior: Prior, path: Array, phi: float, origin: float) -> float:
    """log p(phi | b) - log q(phi | origin), up to a constant; q is Beta(alpha, .) with mean `origin`."""
    (a, b), alpha = prior.coefficient.persistence, prior.proposal_concentration
    second = alpha * (1 - origin) / origin
    normaliser = math.lgamma(alpha + second) - math.lgamma(second)
    likelihood = -(len(path) - 1) / 2 * math.log(1 - phi * phi) - _squares(path, phi) / 2
    return likelihood + (a - alpha) * math.log(phi) + (b - second) * math.log(1 - phi) - normaliser


@helper
def _update_persistence(prior: Prior, state: State, j: int, lane: int) -> None:
    paths, alpha = state.coefficients, prior.proposal_concentration
    path, now = paths.deviation[j, :, lane], paths.persistence[j, lane]
    new = beta(state.streams, lane, alpha, alpha * (1 - now) / now)
    gain = _persistence_score(prior, path, new, now) - _persistence_score(prior, path, now, new)
    if math.log(uniform(state.streams, lane)) < gain:
        paths.persistence[j, lane] = new
        paths.accepted[j, lane] += 1


@kernel
def gerlach_sweep(prior: Prior, data: Data, state: State, work: Workspace, lanes: int) -> None:
    """The paper's seven steps, for each of the first `lanes` chains."""
    for lane in range(lanes):
        update_regimes_and_states(data, state, lane)
        update_constant_variance(prior, data, state, lane)
    refresh_variance(data, state, work)
    refresh_precision(1.0, data, state, work)
    for j in range(len(data.regressors)):
        count_transitions(state.coefficients.knots, state.coefficients.slab[j], work.transitions, 0.0)
        for lane in range(lanes):
            if prior.coefficient.family == LAPLACE_T:
                _update_two_scales(prior.coefficient, state, j, lane)
            else:
                _update_scale(prior.coefficient, state, j, lane)
            _update_persistence(prior, state, j, lane)
            update_transitions(prior, state, j, lane, work.transitions)
            update_mixing_scale(prior.coefficient, state, j, lane)
