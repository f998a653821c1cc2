"""A row's Rao-Blackwellised particle filter.

Particles sample the regimes, the log variance, the t precision and the static parameters. Given those,
a Kalman filter integrates out the 2q states: q levels, then q deviations.
"""

import math
from typing import NamedTuple

import numpy as np

from tvchol.compiled.jit import Array, helper, kernel
from tvchol.compiled.streams import gamma, uniform
from tvchol.predict.latents import (
    Latents,
    Parameters,
    advance_latents,
    loadings,
    log_variance,
    next_slab_chance,
    next_variance_mean,
    renew,
)

_SPREAD_PARTICLES = 16  # the Kalman covariances differ little, so a few give their mean


class Particles(NamedTuple):
    latents: Latents
    mean: Array  # (P, 2q)
    covariance: Array  # (P, 2q, 2q)
    weight: Array  # (P,) summing to 1


class Predictions(NamedTuple):
    """For each date, from earlier dates only."""

    beta_mean: Array  # (T, q)
    beta_covariance: Array  # (T, q, q)
    variance: Array  # (T,) E exp(h)
    log_density: Array  # (T,) 0 on a skipped date


@helper
def _predict_states(parameters: Parameters, particles: Particles, p: int, decay: Array) -> None:
    count, mean, covariance = len(decay) // 2, particles.mean[p], particles.covariance[p]
    for j in range(count):
        decay[j], decay[count + j] = 1.0, parameters.persistence[particles.latents.source[p, j], j]
    for i in range(2 * count):
        row, own = covariance[i], decay[i]
        mean[i] *= own
        for j in range(2 * count):
            row[j] *= own * decay[j]
        row[i] += parameters.level_drift[i] if i < count else 1 - own * own


@helper
def _add_beta_moments(
    parameters: Parameters, particles: Particles, p: int, spread_weight: float, work: Array, mean: Array, second: Array
) -> None:
    """Add a particle's share of E beta and E beta beta', averaged over the coming date's regimes."""
    count, state, covariance, weight = (len(mean), particles.mean[p], particles.covariance[p], particles.weight[p])
    of_level, of_deviation, beta = work[0], work[1], work[2]
    for j in range(count):
        draw, chance, k = (
            particles.latents.source[p, j],
            next_slab_chance(parameters, particles.latents, p, j),
            count + j,
        )
        level_gap = 1 - parameters.spike_root
        scale_gap = parameters.slab_scale[draw, j] - parameters.spike_scale[draw, j]
        of_level[j] = parameters.spike_root + chance * level_gap
        of_deviation[j] = parameters.spike_scale[draw, j] + chance * scale_gap
        beta[j] = of_level[j] * state[j] + of_deviation[j] * state[k]
        mean[j] += weight * beta[j]
        jump = (level_gap * state[j] + scale_gap * state[k]) ** 2
        jump += level_gap**2 * covariance[j, j] + scale_gap * (
            2 * level_gap * covariance[j, k] + scale_gap * covariance[k, k]
        )
        second[j, j] += weight * chance * (1 - chance) * jump
    for i in range(count):
        row, own = second[i], weight * beta[i]
        for j in range(count):
            row[j] += own * beta[j]
    for i in range(count if spread_weight > 0 else 0):
        for j in range(count):
            with_level = of_level[i] * covariance[i, j] + of_deviation[i] * covariance[count + i, j]
            with_deviation = of_level[i] * covariance[i, count + j] + of_deviation[i] * covariance[count + i, count + j]
            second[i, j] += spread_weight * (with_level * of_level[j] + with_deviation * of_deviation[j])


@helper
def _innovation(
    parameters: Parameters, particles: Particles, p: int, y: float, x: Array, z: Array, reach: Array
) -> tuple[float, float]:
    """The error y - z'm and its variance z'P z from the states alone. Writes z, and reach = P z."""
    count, mean, covariance = len(x), particles.mean[p], particles.covariance[p]
    for j in range(count):
        of_level, of_deviation = loadings(parameters, particles.latents, p, j)
        z[j], z[count + j] = x[j] * of_level, x[j] * of_deviation
    reach[:] = 0.0
    for i in range(2 * count):
        row, own = covariance[i], z[i]
        for j in range(2 * count):
            reach[j] += own * row[j]
    error, spread = y, 0.0
    for i in range(2 * count):
        error -= z[i] * mean[i]
        spread += z[i] * reach[i]
    return error, max(spread, 0.0)


@helper
def _propose_precision(dof: float, square: float, streams: Array) -> tuple[float, float]:
    """The t precision, proposed knowing the squared standardised error, and log(prior / proposal)."""
    rate = (dof - 2 + square) / 2
    precision = gamma(streams, 0, (dof + 1) / 2) / rate
    correction = math.lgamma((dof + 1) / 2) - math.lgamma(dof / 2) + dof / 2 * math.log((dof / 2 - 1) / rate)
    return precision, correction + ((rate - dof / 2 + 1) * precision - math.log(rate * precision) / 2)


@helper
def _correct(mean: Array, covariance: Array, reach: Array, error: float, total: float) -> None:
    """m += reach error / total,    P -= reach reach' / total"""
    for i in range(len(mean)):
        reach[i] /= math.sqrt(total)
    for i in range(len(mean)):
        row, own = covariance[i], reach[i]
        mean[i] += own * error / math.sqrt(total)
        for j in range(len(mean)):
            row[j] -= own * reach[j]


@helper
def _observe(
    parameters: Parameters,
    particles: Particles,
    p: int,
    y: float,
    x: Array,
    inverse_scale: float,
    work: Array,
    streams: Array,
) -> float:
    """The Kalman update. Returns the log of N(y; z'm, z'P z + exp(h) / precision) * prior / proposal."""
    z, reach = work[0], work[1]
    error, spread = _innovation(parameters, particles, p, y, x, z, reach)
    noise, correction = math.exp(log_variance(parameters, particles.latents, p)) / inverse_scale**2, 0.0
    dof = parameters.dof[particles.latents.source[p, -1]]
    if dof < math.inf:
        precision, correction = _propose_precision(dof, error * error / (noise + spread), streams)
        noise /= precision
    total = noise + spread
    _correct(particles.mean[p], particles.covariance[p], reach, error, total)
    return correction - (math.log(2 * math.pi * total) + error * error / total) / 2


@helper
def _systematic(weight: Array, draws: int, offset: float, copies: Array) -> None:
    """How many of `draws` evenly spaced points fall to each particle."""
    reached, given = 0.0, 0
    for p in range(len(weight)):
        reached += weight[p]
        copies[p] = (min(int(reached * draws + offset), draws) if p + 1 < len(weight) else draws) - given
        given += copies[p]


@helper
def _copy(array: Array, source: int, target: int) -> None:
    given, taken = array[source], array[target]
    for i in range(len(given)):
        taken[i] = given[i]


@helper
def _resample(particles: Particles, copies: Array, streams: Array) -> None:
    """In place: only the particles that die are overwritten."""
    _systematic(particles.weight, len(copies), uniform(streams, 0), copies)
    source, latents = 0, particles.latents
    for p in range(len(copies)):
        if copies[p] == 0:
            while copies[source] < 2:
                source += 1
            copies[source] -= 1
            _copy(latents.slab, source, p)
            _copy(latents.source, source, p)
            latents.deviation[p], latents.drift[p] = latents.deviation[source], latents.drift[source]
            _copy(particles.mean, source, p)
            for i in range(particles.mean.shape[1]):
                given, taken = particles.covariance[source, i], particles.covariance[p, i]
                for j in range(len(given)):
                    taken[j] = given[j]
    particles.weight[:] = 1 / len(copies)


@kernel
def filter_dates(
    parameters: Parameters,
    particles: Particles,
    y: Array,
    x: Array,
    inverse_scale: Array,
    streams: Array,
    out: Predictions,
) -> None:
    """Predict and then observe each date. `x` is (T, q); `inverse_scale` is as the sampler's, 0 to skip a date."""
    size, count = particles.latents.slab.shape
    work, second, scores = np.empty((3, 2 * count)), np.empty((count, count)), np.empty(size)
    copies = np.empty(size, np.intp)
    for t in range(len(y)):
        _systematic(particles.weight, _SPREAD_PARTICLES, 0.5, copies)
        second[:], best = 0.0, -math.inf
        for p in range(size):  # apart, so that no prediction uses random numbers that follow an observation's
            renew(parameters, particles.latents, p, streams)
        for p in range(size):
            _predict_states(parameters, particles, p, work[0])
            _add_beta_moments(parameters, particles, p, copies[p] / _SPREAD_PARTICLES, work, out.beta_mean[t], second)
            out.variance[t] += particles.weight[p] * next_variance_mean(parameters, particles.latents, p)
            advance_latents(parameters, particles.latents, p, streams)
            if inverse_scale[t] > 0:
                scores[p] = math.log(particles.weight[p]) + _observe(
                    parameters, particles, p, y[t], x[t], inverse_scale[t], work, streams
                )
                best = max(best, scores[p])
        for i in range(count):
            for j in range(count):
                out.beta_covariance[t, i, j] = second[i, j] - out.beta_mean[t, i] * out.beta_mean[t, j]
        if inverse_scale[t] > 0:
            total = concentration = 0.0
            for p in range(size):
                particles.weight[p] = math.exp(scores[p] - best)
                total += particles.weight[p]
            for p in range(size):
                particles.weight[p] /= total
                concentration += particles.weight[p] ** 2
            out.log_density[t] = best + math.log(total)
            if concentration * size > 2:  # fewer than half the particles count
                _resample(particles, copies, streams)
