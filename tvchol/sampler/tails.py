"""Student-t errors: the degrees of freedom, and the latent precision of each date."""

import math

from tvchol.compiled.jit import Array, helper
from tvchol.compiled.lanes import LANES, Lanes, load, splat, store, where
from tvchol.compiled.streams import fill_gamma, fill_normal, fill_uniform
from tvchol.compiled.vector_math import exp, log
from tvchol.sampler.paths import adapted
from tvchol.sampler.state import Data, Prior, State, Workspace

LEAST_DOF = 2 + 1e-6


@helper
def log_kernel(squares: Array, factor: Lanes) -> Lanes:
    """The sum over dates of log(1 + factor * squares), with one log for every four dates."""
    total, product = splat(0.0), splat(1.0)
    for t in range(len(squares)):
        product *= 1.0 + factor * load(squares, t)
        if t & 3 == 3:
            total, product = total + log(product), splat(1.0)
    return total + log(product)


@helper
def matched_level(dof: Lanes) -> Lanes:
    """The log variance, up to a constant, at which a t with these degrees of freedom fits best."""
    return log(dof * dof * dof / ((dof + 1.0) * (dof + 1.0) * (dof - 2.0)))


@helper
def dof_density(prior: Prior, data: Data, dof: Lanes, spare: Array) -> Lanes:
    """The log prior of log(dof - 2), and the t density's normalising constants."""
    store(spare, 0, dof)
    for lane in range(LANES):
        spare[lane] = math.lgamma((spare[lane] + 1) / 2) - math.lgamma(spare[lane] / 2)
    shape, used = prior.excess_dof_shape, prior.date_weight * data.used
    return used * load(spare, 0) + (shape - used / 2) * log(dof - 2.0) - shape * dof / prior.excess_dof_mean


@helper
def _log_density(prior: Prior, data: Data, dof: Lanes, level: Lanes, shift: Lanes, work: Workspace) -> Lanes:
    """Log posterior of (log(dof - 2), level + shift), with the precisions integrated out."""
    level += shift
    total = dof_density(prior, data, dof, work.by_lane) - 0.5 * prior.date_weight * data.used * level
    total -= 0.5 * prior.date_weight * (dof + 1.0) * log_kernel(work.squares, 1.0 / ((dof - 2.0) * exp(shift)))
    if prior.stochastic:
        distance = (level - prior.log_variance.level_mean) / prior.log_variance_sd
        return total - 0.5 * distance * distance
    return total - prior.variance[0] * level - prior.variance[1] / exp(level)


@helper
def update_dof(prior: Prior, data: Data, state: State, work: Workspace, adapt: float) -> None:
    """Metropolis on the degrees of freedom. `work.squares` holds the squared residuals over their variances.

    The variance moves with them, along the ridge of the likelihood; near 2 neither could move alone.
    """
    tails, normals, uniforms = state.tails, work.normals[:2], work.uniform
    fill_normal(state.streams, normals)
    fill_uniform(state.streams, uniforms)
    dof, level, step = load(tails.dof, 0), load(state.log_variance.level, 0), load(tails.step, 0)
    proposed = 2.0 + (dof - 2.0) * exp(step * load(normals, 0))
    shift = matched_level(proposed) - matched_level(dof)
    gain = _log_density(prior, data, proposed, level, shift, work) - _log_density(
        prior, data, dof, level, splat(0.0), work
    )
    accept = (log(load(uniforms, 0)) < gain) & (proposed > LEAST_DOF)
    store(tails.dof, 0, where(accept, proposed, dof))
    store(tails.accepted, 0, load(tails.accepted, 0) + where(accept, 1.0, 0.0))
    store(tails.step, 0, adapted(step, accept, adapt))
    store(state.log_variance.level, 0, where(accept, level + shift, level))
    correction = where(accept, 1.0 / exp(shift), 1.0)
    for t in range(len(work.squares)):
        store(work.squares, t, load(work.squares, t) * correction)


@helper
def update_precisions(weight: float, data: Data, state: State, squares: Array, work: Workspace) -> None:
    """precision[t] ~ Gamma(w (dof + 1) / 2, rate w (dof - 2 + squares[t]) / 2), for a date's `weight` w.

    A skipped date gets a draw from the prior.
    """
    precision, dof = state.tails.precision, load(state.tails.dof, 0)
    for t in range(len(precision)):
        store(work.candidate, t, 0.5 * weight * (dof + (1.0 if data.inverse_scale[t] > 0 else 0.0)))
    fill_gamma(state.streams, work.candidate, precision, work.noise, work.target, work.loading)
    for t in range(len(precision)):
        store(precision, t, 2.0 / weight * load(precision, t) / (dof - 2.0 + load(squares, t)))
