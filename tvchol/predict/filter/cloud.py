"""The records of a row's filter. Shapes use k terms with a path, I inputs, and G groups of L particles."""

from typing import NamedTuple

import numpy as np

from tvchol.compiled.jit import Array, helper
from tvchol.compiled.lanes import LANES
from tvchol.compiled.streams import uniform


class TermParameters(NamedTuple):
    """As (draws, k) for the posterior, and (G, k, L) for the particles."""

    spike_scale: Array
    slab_scale: Array
    persistence: Array
    stay_spike: Array
    stay_slab: Array


class ErrorParameters(NamedTuple):
    """The same, with 1 in place of k, or the number of drivers."""

    level: Array
    scale: Array
    persistence: Array
    dof: Array
    log_gamma_ratio: Array  # log Gamma((dof + 1) / 2) - log Gamma(dof / 2)
    driver_weight: Array


class Latents(NamedTuple):
    mean: Array  # (G, 2k, L) of k levels and then k deviations, which a Kalman filter integrates out
    covariance: Array  # (G, k (2k + 1), L) its lower triangle, by rows
    slab: Array  # (G, k, L)
    deviation: Array  # (G, 1, L) of the log variance from its level
    drift: Array  # (G, 1, L) of that level


class Cloud(NamedTuple):
    """What changes from date to date."""

    terms: TermParameters
    errors: ErrorParameters
    latents: Latents
    weight: Array  # (G, L) summing to 1
    shared_mean: Array  # (I,) what the terms without a path add to the inputs' coefficients, for all particles alike
    shared_covariance: Array  # (I, I)
    streams: Array


class Rules(NamedTuple):
    """What does not."""

    terms: TermParameters
    errors: ErrorParameters
    weights: Array  # (k, I) from inputs to terms
    level_drift: Array  # (k,) variance of a level's step
    shared_drift: Array  # (I, I)
    log_variance_drift: float  # standard deviation of the mean log variance's step
    leap: float  # the factor on its rare large steps, without which a sudden crisis takes months to follow
    spike_loading: float
    renewal: float  # chance on each date that a term's parameters, or the errors', are drawn afresh
    student: bool
    is_rounded: bool = False  # see `round_latents`


@helper
def renew(rules: Rules, cloud: Cloud) -> None:
    """Without this, resampling would soon leave all particles with the parameters of one draw."""
    parts, draws = len(rules.weights) + 1, len(rules.errors.level)
    for _ in range(int(rules.renewal * parts * cloud.weight.size + uniform(cloud.streams, 0))):
        particle, part = divmod(int(uniform(cloud.streams, 0) * parts * cloud.weight.size), parts)
        (group, lane), draw = divmod(particle, LANES), int(uniform(cloud.streams, 0) * draws)
        if part < parts - 1:
            for field in range(len(rules.terms)):
                cloud.terms[field][group, part, lane] = rules.terms[field][draw, part]
        else:
            for field in range(len(rules.errors)):
                for at in range(rules.errors[field].shape[1]):
                    cloud.errors[field][group, at, lane] = rules.errors[field][draw, at]


@helper
def _copy(arrays: tuple, source: int, target: int) -> None:
    for field in range(len(arrays)):
        given, taken = arrays[field][source // LANES], arrays[field][target // LANES]
        for at in range(len(given)):
            taken[at, target % LANES] = given[at, source % LANES]


@helper
def resample(cloud: Cloud, copies: Array) -> None:
    """Systematically and in place: only the particles that die are overwritten."""
    size, offset, reached, given = len(copies), uniform(cloud.streams, 0), 0.0, 0
    for p in range(size):
        reached += cloud.weight[p // LANES, p % LANES]
        copies[p] = (min(int(reached * size + offset), size) if p + 1 < size else size) - given
        given += copies[p]
    source = 0
    for p in range(size):
        if copies[p] == 0:
            while copies[source] < 2:
                source += 1
            copies[source] -= 1
            _copy(cloud.terms, source, p)
            _copy(cloud.errors, source, p)
            _copy(cloud.latents, source, p)
    cloud.weight[:] = 1 / size


@helper
def round_latents(latents: Latents) -> None:
    """To single precision, on every date. A state is then saved in half the room, and still goes on exactly."""
    for field in range(len(latents)):
        values = latents[field]
        for at in range(values.size):
            values.flat[at] = np.float32(values.flat[at])
