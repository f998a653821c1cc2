"""Student-t errors: the degrees of freedom, and the latent precision of each date."""

import math

from tvchol.compiled.jit import Array, helper
from tvchol.compiled.lanes import LANES, WIDE_DATES, Lanes, load, splat, store, where
from tvchol.compiled.streams import fill_normal, fill_uniform
from tvchol.compiled.vector_math import exp, log
from tvchol.compiled.wide import load_wide, log_of, multiplied, new_product, store_wide, widen
from tvchol.compiled.wide_streams import draw_gammas
from tvchol.sampler.dates import refresh_variance
from tvchol.sampler.paths import adapted
from tvchol.sampler.state import Data, Prior, State
from tvchol.sampler.workspace import Workspace

LEAST_DOF = 2 + 1e-6


@helper
def _log_kernel(squares: Array, inverse_variance: Array, factor: Lanes) -> Lanes:
    """The sum over dates of log(1 + factor * squares / variance)."""
    product, slope = new_product(), widen(factor)
    for i in range(len(squares) // WIDE_DATES):
        product = multiplied(product, 1.0 + slope * load_wide(squares, i) * load_wide(inverse_variance, i))
    return log_of(product)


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
def _log_density(prior: Prior, data: Data, state: State, dof: Lanes, shift: Lanes, work: Workspace) -> Lanes:
    """Log posterior of (log(dof - 2), level + shift), with the precisions integrated out."""
    level = load(state.log_variance.level, 0) + shift
    total = dof_density(prior, data, dof, work.by_lane) - 0.5 * prior.date_weight * data.used * level
    kernel = _log_kernel(work.squares, state.inverse_variance, 1.0 / ((dof - 2.0) * exp(shift)))
    total -= 0.5 * prior.date_weight * (dof + 1.0) * kernel
    if prior.stochastic:
        distance = (level - prior.log_variance.level_mean) / prior.log_variance_sd
        return total - 0.5 * distance * distance
    return total - prior.variance[0] * level - prior.variance[1] / exp(level)


@helper
def update_dof(prior: Prior, data: Data, state: State, work: Workspace, adapt: float) -> None:
    """Metropolis on the degrees of freedom. Reads `work.squares`.

    The variance moves with them, along the ridge of the likelihood; near 2 neither could move alone.
    """
    tails, normals, uniforms = state.tails, work.normals[:2], work.uniform
    fill_normal(state.streams, normals)
    fill_uniform(state.streams, uniforms)
    dof, level, step = load(tails.dof, 0), load(state.log_variance.level, 0), load(tails.step, 0)
    proposed = 2.0 + (dof - 2.0) * exp(step * load(normals, 0))
    shift = matched_level(proposed) - matched_level(dof)
    gain = _log_density(prior, data, state, proposed, shift, work) - _log_density(
        prior, data, state, dof, splat(0.0), work
    )
    accept = (log(load(uniforms, 0)) < gain) & (proposed > LEAST_DOF)
    store(tails.dof, 0, where(accept, proposed, dof))
    store(tails.accepted, 0, load(tails.accepted, 0) + where(accept, 1.0, 0.0))
    store(tails.step, 0, adapted(step, accept, adapt))
    store(state.log_variance.level, 0, where(accept, level + shift, level))
    refresh_variance(data, state, work)


@helper
def update_precisions(weight: float, state: State, work: Workspace) -> None:
    """precision[t] ~ Gamma(w (dof + 1) / 2, rate w (dof - 2 + squares[t] / variance[t]) / 2), for a date's `weight` w.

    Nothing reads that of a skipped date.
    """
    precision, dof = state.tails.precision, load(state.tails.dof, 0)
    draw_gammas(state.streams, 0.5 * weight * (dof + 1.0), weight < 1, precision, work.by_date[0], work.by_lane)
    excess = widen(dof - 2.0)
    for i in range(len(precision) // WIDE_DATES):
        rate = excess + load_wide(work.squares, i) * load_wide(state.inverse_variance, i)
        store_wide(precision, i, 2.0 / weight * load_wide(precision, i) / rate)
