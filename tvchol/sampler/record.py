"""Copy what is kept out of the lanes: thinned draws, and running sums over every sweep."""

import math
from typing import NamedTuple

import numpy as np

from tvchol.compiled.jit import Array, kernel
from tvchol.compiled.lanes import LANES, load, splat, store
from tvchol.compiled.vector_math import exp
from tvchol.sampler.state import State, lane_array, value_at


class Parameter(NamedTuple):
    group: str  # of the store
    in_units: bool = False  # whether it has its coefficient's


# In the order in which `record` writes them.
PER_TERM = {
    "level": Parameter("posterior", in_units=True),
    "spike_scale": Parameter("posterior", in_units=True),
    "slab_scale": Parameter("posterior", in_units=True),
    **dict.fromkeys(("persistence", "stay_spike", "stay_slab"), Parameter("posterior")),
    **dict.fromkeys(("last_deviation", "last_slab"), Parameter("last_state")),
}
PER_ROW = {
    **dict.fromkeys(("log_variance_level", "log_variance_scale", "log_variance_persistence"), Parameter("posterior")),
    "dof": Parameter("posterior"),
    "last_log_variance": Parameter("last_state"),
}


class Sums(NamedTuple):
    beta: Array  # (n, T, L)
    slab: Array  # (n, T, L)
    level: Array  # (q, L)
    variance: Array  # (T, L)


class Units(NamedTuple):
    """From the sampler's terms to the caller's coefficients: entry e adds factor[e] term[e] to column[e]."""

    term: Array  # ascending
    column: Array
    factor: Array
    variance: float

    @classmethod
    def of(cls, matrix: Array, variance: float) -> "Units":
        """`matrix` is (terms, columns)."""
        term, column = np.nonzero(matrix)
        return cls(term.copy(), column.copy(), matrix[term, column], float(variance))


class Wanted(NamedTuple):
    """What a draw holds: the paths at `dates`, in the units that `Units.of` makes of the other two."""

    dates: Array
    matrix: Array
    variance: float


class Draws(NamedTuple):
    """In the caller's units, but for `per_term`."""

    beta: Array  # (chain, draw, date, column)
    variance: Array  # (chain, draw, date)
    per_term: Array  # (chain, draw, PER_TERM, q)
    per_row: Array  # (chain, draw, PER_ROW)
    driver_weight: Array  # (chain, draw, D)

    def term_parameters(self, units: Array) -> dict[str, Array]:
        """(chain, draw, q) by name. `units` multiply the coefficients."""
        parameters = enumerate(PER_TERM.items())
        return {name: self.per_term[:, :, at] * (units if entry.in_units else 1) for at, (name, entry) in parameters}

    def row_parameters(self) -> dict[str, Array]:
        return {name: self.per_row[:, :, at] for at, name in enumerate(PER_ROW)}


def extended(earlier: Draws, later: Draws) -> Draws:
    """Every second of the earlier draws, and then all the later ones."""
    return Draws(*(np.concatenate([old[:, 1::2], new], axis=1) for old, new in zip(earlier, later, strict=True)))


def new_sums(state: State) -> Sums:
    (moving, dates, _), count = state.coefficients.slab.shape, len(state.coefficients.level)
    return Sums(lane_array(moving, dates), lane_array(moving, dates), lane_array(count), lane_array(dates))


def new_draws(chains: int, draws: int, dates: int, columns: int, terms: int, drivers: int) -> Draws:
    return Draws(
        beta=np.zeros((chains, draws, dates, columns), np.float32),
        variance=np.zeros((chains, draws, dates), np.float32),
        per_term=np.zeros((chains, draws, len(PER_TERM), terms)),
        per_row=np.zeros((chains, draws, len(PER_ROW))),
        driver_weight=np.zeros((chains, draws, drivers)),
    )


@kernel
def accumulate(state: State, spike_loading: float, sums: Sums) -> None:
    paths = state.coefficients
    for j in range(len(paths.slab)):
        beta, slab, regime = sums.beta[j], sums.slab[j], paths.slab[j]
        for t in range(len(beta)):
            store(beta, t, load(beta, t) + value_at(paths, j, t, spike_loading))
            store(slab, t, load(slab, t) + load(regime, t))
    for j in range(len(paths.level)):
        store(sums.level, j, load(sums.level, j) + load(paths.level, j))
    for t in range(len(sums.variance)):
        variance = exp(value_at(state.log_variance, 0, t, 1.0) + load(state.drivers.effect, t))
        store(sums.variance, t, load(sums.variance, t) + variance)


@kernel
def record(
    state: State, spike_loading: float, dates: Array, units: Units, out: Draws, first_chain: int, draw: int
) -> None:
    """Write the lanes as chains `first_chain` and up, as many as `out` has room for."""
    paths, volatility, moving = state.coefficients, state.log_variance, len(state.coefficients.slab)
    lanes, columns = min(LANES, len(out.beta) - first_chain), out.beta.shape[3]
    fixed, values, variance = np.zeros((columns, LANES)), np.empty((columns, LANES)), np.empty(LANES)
    moving_entries = 0
    for term, column, factor in zip(units.term, units.column, units.factor):  # noqa: B905
        moving_entries += term < moving
        store(fixed, column, load(fixed, column) + (splat(0.0) if term < moving else factor * load(paths.level, term)))
    for at, t in enumerate(dates):
        for column in range(columns):
            store(values, column, load(fixed, column))
        for entry in range(moving_entries):
            column, value = units.column[entry], value_at(paths, units.term[entry], t, spike_loading)
            store(values, column, load(values, column) + units.factor[entry] * value)
        store(variance, 0, exp(value_at(volatility, 0, t, 1.0) + load(state.drivers.effect, t)) * units.variance)
        for lane in range(lanes):
            out.variance[first_chain + lane, draw, at] = variance[lane]
            for column in range(columns):
                out.beta[first_chain + lane, draw, at, column] = values[column, lane]
    for lane in range(lanes):
        chain = first_chain + lane
        for j in range(len(paths.level)):
            per_term = (
                paths.level[j, lane],
                paths.spike_scale[j, lane],
                paths.slab_scale[j, lane],
                paths.persistence[j, lane],
                state.stay_spike[j, lane],
                state.stay_slab[j, lane],
                paths.deviation[j, -1, lane] if j < moving else 0.0,
                paths.slab[j, -1, lane] if j < moving else 1.0,
            )
            for k, value in enumerate(per_term):
                out.per_term[chain, draw, k, j] = value
        level, scale = volatility.level[0, lane] + math.log(units.variance), volatility.slab_scale[0, lane]
        last = level + scale * volatility.deviation[0, -1, lane]
        for k, value in enumerate((level, scale, volatility.persistence[0, lane], state.tails.dof[lane], last)):
            out.per_row[chain, draw, k] = value
        for k in range(len(state.drivers.weight)):
            out.driver_weight[chain, draw, k] = state.drivers.weight[k, lane]
