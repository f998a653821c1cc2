"""What a particle samples rather than integrates out, and how that moves from one date to the next."""

import math
from typing import NamedTuple

from tvchol.compiled.jit import Array, helper, kernel
from tvchol.compiled.streams import gamma, normal, uniform


class Parameters(NamedTuple):
    """A row's D posterior draws of its static parameters, in standardised units, and how they drift."""

    spike_scale: Array  # (D, q)
    slab_scale: Array
    persistence: Array
    stay_spike: Array
    stay_slab: Array
    log_variance_level: Array  # (D,)
    log_variance_scale: Array
    log_variance_persistence: Array
    dof: Array
    spike_root: float
    level_drift: Array  # (q,) variance of a level's step
    log_variance_drift: float  # standard deviation of the mean log variance's step
    renewal: float  # chance on each date that a parameter is drawn afresh from the posterior


class Latents(NamedTuple):
    slab: Array  # (P, q)
    source: Array  # (P, q + 1) the posterior draw behind each coefficient's parameters, and last the errors'
    deviation: Array  # (P,) of the log variance from its level
    drift: Array  # (P,) of that level


class Simulated(NamedTuple):
    """One date, as (P,), before the common scale."""

    fitted: Array
    variance: Array
    error: Array


@helper
def log_variance(parameters: Parameters, latents: Latents, p: int) -> float:
    level = parameters.log_variance_level[latents.source[p, -1]]
    return level + latents.deviation[p] + latents.drift[p]


@helper
def next_variance_mean(parameters: Parameters, latents: Latents, p: int) -> float:
    """E exp(h) on the next date."""
    draw = latents.source[p, -1]
    phi = parameters.log_variance_persistence[draw]
    spread = parameters.log_variance_scale[draw] ** 2 * (1 - phi * phi) + parameters.log_variance_drift**2
    return math.exp(log_variance(parameters, latents, p) - (1 - phi) * latents.deviation[p] + spread / 2)


@helper
def next_slab_chance(parameters: Parameters, latents: Latents, p: int, j: int) -> float:
    draw = latents.source[p, j]
    return parameters.stay_slab[draw, j] if latents.slab[p, j] else 1 - parameters.stay_spike[draw, j]


@helper
def renew(parameters: Parameters, latents: Latents, p: int, streams: Array) -> None:
    """Without this, resampling would soon leave all particles with the parameters of one draw."""
    count = latents.source.shape[1]
    chance = uniform(streams, 0) / parameters.renewal
    if chance < count:
        latents.source[p, int(chance)] = int(uniform(streams, 0) * len(parameters.dof))


@helper
def advance_latents(parameters: Parameters, latents: Latents, p: int, streams: Array) -> None:
    for j in range(latents.slab.shape[1]):
        latents.slab[p, j] = uniform(streams, 0) < next_slab_chance(parameters, latents, p, j)
    draw = latents.source[p, -1]
    phi = parameters.log_variance_persistence[draw]
    shock = parameters.log_variance_scale[draw] * math.sqrt(1 - phi * phi) * normal(streams, 0)
    latents.deviation[p] = phi * latents.deviation[p] + shock
    latents.drift[p] += parameters.log_variance_drift * normal(streams, 0)


@helper
def loadings(parameters: Parameters, latents: Latents, p: int, j: int) -> tuple[float, float]:
    """beta = first * level + second * deviation"""
    draw = latents.source[p, j]
    if latents.slab[p, j]:
        return 1.0, parameters.slab_scale[draw, j]
    return parameters.spike_root, parameters.spike_scale[draw, j]


@kernel
def simulate_date(
    parameters: Parameters, latents: Latents, states: Array, regressors: Array, streams: Array, out: Simulated
) -> None:
    """Move each particle's (levels, deviations) on by a date."""
    count = latents.slab.shape[1]
    for p in range(len(states)):
        renew(parameters, latents, p, streams)
        advance_latents(parameters, latents, p, streams)
        out.fitted[p] = 0.0
        for j in range(count):
            phi = parameters.persistence[latents.source[p, j], j]
            states[p, j] += math.sqrt(parameters.level_drift[j]) * normal(streams, 0)
            states[p, count + j] = phi * states[p, count + j] + math.sqrt(1 - phi * phi) * normal(streams, 0)
            of_level, of_deviation = loadings(parameters, latents, p, j)
            out.fitted[p] += regressors[p, j] * (of_level * states[p, j] + of_deviation * states[p, count + j])
        dof = parameters.dof[latents.source[p, -1]]
        precision = 2 * gamma(streams, 0, dof / 2) / (dof - 2) if dof < math.inf else 1.0
        out.variance[p] = math.exp(log_variance(parameters, latents, p))
        out.error[p] = math.sqrt(out.variance[p] / precision) * normal(streams, 0)
