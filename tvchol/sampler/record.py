"""Copy what is kept out of the lanes: thinned draws, and running sums over every sweep."""

import math
from typing import NamedTuple

import numpy as np

from tvchol.compiled.jit import Array, kernel
from tvchol.compiled.lanes import load, store
from tvchol.compiled.vector_math import exp
from tvchol.sampler.state import State, lane_array, value_at

PER_COEFFICIENT = (
    "level",
    "spike_scale",
    "slab_scale",
    "persistence",
    "stay_spike",
    "stay_slab",
    "last_deviation",
    "last_slab",
)
PER_ROW = ("log_variance_level", "log_variance_scale", "log_variance_persistence", "dof", "last_log_variance")


class Sums(NamedTuple):
    beta: Array  # (q, T, L)
    slab: Array  # (q, T, L)
    variance: Array  # (T, L)


class Units(NamedTuple):
    """Factors from the sampler's units to the caller's."""

    beta: Array  # (q,)
    variance: float
    common_variance: Array  # (T,) the known part of the variance


class Draws(NamedTuple):
    """In the caller's units."""

    beta: Array  # (chain, draw, date, slot); slots beyond q stay zero
    variance: Array  # (chain, draw, date)
    per_coefficient: Array  # (PER_COEFFICIENT, chain, draw, slot)
    per_row: Array  # (PER_ROW, chain, draw)


def named_draws(draws: Draws) -> dict[str, Array]:
    named = {"beta": draws.beta, "variance": draws.variance}
    return named | dict(zip(PER_COEFFICIENT + PER_ROW, [*draws.per_coefficient, *draws.per_row], strict=True))


def new_sums(count: int, dates: int) -> Sums:
    return Sums(lane_array(count, dates), lane_array(count, dates), lane_array(dates))


def new_draws(chains: int, draws: int, dates: int, slots: int) -> Draws:
    return Draws(
        beta=np.zeros((chains, draws, dates, slots), np.float32),
        variance=np.zeros((chains, draws, dates), np.float32),
        per_coefficient=np.zeros((len(PER_COEFFICIENT), chains, draws, slots)),
        per_row=np.zeros((len(PER_ROW), chains, draws)),
    )


@kernel
def accumulate(state: State, spike_ratio: float, sums: Sums) -> None:
    paths, spike_root = state.coefficients, math.sqrt(spike_ratio)
    for j in range(len(paths.level)):
        beta, slab, regime = sums.beta[j], sums.slab[j], paths.slab[j]
        for t in range(len(beta)):
            store(beta, t, load(beta, t) + value_at(paths, j, t, spike_root))
            store(slab, t, load(slab, t) + load(regime, t))
    for t in range(len(sums.variance)):
        store(sums.variance, t, load(sums.variance, t) + exp(value_at(state.log_variance, 0, t, 1.0)))


@kernel
def record(
    state: State, spike_ratio: float, dates: Array, units: Units, out: Draws, first_chain: int, draw: int
) -> None:
    """Write the lanes as chains `first_chain` and up, as many as `out` has room for."""
    paths, volatility, spike_root = state.coefficients, state.log_variance, math.sqrt(spike_ratio)
    lanes, count = min(len(state.global_variance), len(out.beta) - first_chain), len(paths.level)
    values = np.empty((count + 1, len(state.global_variance)))
    for at, t in enumerate(dates):
        for j in range(count):
            store(values, j, value_at(paths, j, t, spike_root) * units.beta[j])
        store(values, count, exp(value_at(volatility, 0, t, 1.0)) * (units.variance * units.common_variance[t]))
        for lane in range(lanes):
            out.variance[first_chain + lane, draw, at] = values[count, lane]
            for j in range(count):
                out.beta[first_chain + lane, draw, at, j] = values[j, lane]
    store(values, count, value_at(volatility, 0, len(state.residual) - 1, 1.0))
    for lane in range(lanes):
        for j in range(count):
            per_coefficient = (
                paths.level[j, lane] * units.beta[j],
                paths.spike_scale[j, lane] * units.beta[j],
                paths.slab_scale[j, lane] * units.beta[j],
                paths.persistence[j, lane],
                state.stay_spike[j, lane],
                state.stay_slab[j, lane],
                paths.deviation[j, -1, lane],
                paths.slab[j, -1, lane],
            )
            for k, value in enumerate(per_coefficient):
                out.per_coefficient[k, first_chain + lane, draw, j] = value
        per_row = (
            volatility.level[0, lane] + math.log(units.variance),
            volatility.slab_scale[0, lane],
            volatility.persistence[0, lane],
            state.tails.dof[lane],
            values[count, lane] + math.log(units.variance),
        )
        for k, value in enumerate(per_row):
            out.per_row[k, first_chain + lane, draw] = value
