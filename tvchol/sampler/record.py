"""Copy what is kept out of the lanes: thinned draws, and running sums over every sweep."""

from typing import NamedTuple

import numpy as np

from tvchol.compiled.jit import Array, helper
from tvchol.compiled.lanes import LANES, WIDE_DATES, load, store
from tvchol.compiled.wide import date_array, load_wide, store_wide
from tvchol.sampler.state import Data, State, lane_array, value_at

_GOLDEN = 0.6180339887498949  # its multiples spread evenly between 0 and 1, however they are thinned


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
    beta: Array  # (n, K, L)
    slab: Array  # (n, K, L)
    level: Array  # (q, L)
    log_variance: Array  # (its K, L) without the level and the drivers
    variance: Array  # (P, L) in the data's unit


class Draws(NamedTuple):
    """In the sampler's units. All but the first are (chain, draw, ...)."""

    position: Array  # (2, dates) among the knots that are kept, of the coefficients and of the log variance
    beta: Array  # (n, K) the terms that move
    log_variance: Array  # (its K) without the drivers
    phase: Array  # a date takes the knot at its position plus this, rounded down
    per_term: Array  # (PER_TERM, q)
    per_row: Array  # (PER_ROW)
    driver_weight: Array  # (D)
    watched: Array  # (2 grid) see `Monitor`

    def term_parameters(self, units: Array) -> dict[str, Array]:
        """(chain, draw, q) by name. `units` multiply the coefficients."""
        parameters = enumerate(PER_TERM.items())
        return {name: self.per_term[:, :, at] * (units if entry.in_units else 1) for at, (name, entry) in parameters}

    def row_parameters(self, variance_unit: float) -> dict[str, Array]:
        found = {name: self.per_row[:, :, at] for at, name in enumerate(PER_ROW)}
        return found | {
            name: found[name] + np.log(variance_unit) for name in ("log_variance_level", "last_log_variance")
        }

    def _on_dates(self, values: Array, position: Array) -> Array:
        chain, draw = np.indices((*self.phase.shape, 1), sparse=True)[:2]
        return values[chain, draw, (position + self.phase[..., None]).astype(int)]

    def coefficients(self, units: Array) -> Array:
        """(chain, draw, dates, q)"""
        moving = self.beta.shape[2]
        by_knot = np.repeat(self.per_term[:, :, :1].astype(np.float32), self.beta.shape[3], axis=2)
        by_knot[..., :moving] = self.beta.swapaxes(2, 3)
        return self._on_dates(by_knot * units.astype(np.float32), self.position[0])

    def variances(self, drivers: Array) -> Array:
        """(chain, draw, dates), for these (D, dates) drivers."""
        logs = self._on_dates(self.log_variance, self.position[1]) + self.driver_weight @ drivers
        return np.exp(logs, dtype=np.float32)

    def part(self, chains: slice = slice(None), draws: slice = slice(None)) -> "Draws":
        return Draws(self.position, *(values[chains, draws] for values in self[1:]))


class Kept(NamedTuple):
    """The knots from which some dates are read off."""

    position: Array  # as in `Draws`
    of_paths: Array
    of_variance: Array

    @classmethod
    def at(cls, state: State, dates: Array) -> "Kept":
        positions, kept = [], []
        for knots in (state.coefficients.knots, state.log_variance.knots):
            position = knots.position[dates]
            before = position.astype(int)
            kept.append(np.union1d(before, np.ceil(position).astype(int)))
            positions.append(position - before + kept[-1].searchsorted(before))
        return cls(np.array(positions), *kept)


NOTHING = Kept(np.zeros((2, 0)), np.zeros(0, int), np.zeros(0, int))


def extended(earlier: Draws, later: Draws) -> Draws:
    """Every second of the earlier draws, and then all the later ones."""
    pairs = zip(earlier[1:], later[1:], strict=True)
    return Draws(later.position, *(np.concatenate([old[:, 1::2], new], axis=1) for old, new in pairs))


def new_sums(state: State) -> Sums:
    paths, knots = state.coefficients, state.log_variance.slab.shape[1]
    beta, slab = lane_array(2, *paths.slab.shape[:2])
    return Sums(beta, slab, lane_array(len(paths.level)), lane_array(knots), date_array(len(state.residual)))


def new_draws(state: State, chains: int, draws: int, watched: int, kept: Kept) -> Draws:
    paths, shape = state.coefficients, (chains, draws)
    return Draws(
        position=kept.position,
        beta=np.zeros((*shape, len(paths.slab), len(kept.of_paths)), np.float32),
        log_variance=np.zeros((*shape, len(kept.of_variance)), np.float32),
        phase=np.zeros(shape),
        per_term=np.zeros((*shape, len(PER_TERM), len(paths.level))),
        per_row=np.zeros((*shape, len(PER_ROW))),
        driver_weight=np.zeros((*shape, len(state.drivers.weight))),
        watched=np.zeros((*shape, 2 * watched)),
    )


@helper
def accumulate(state: State, spike_loading: float, sums: Sums) -> None:
    paths, volatility = state.coefficients, state.log_variance
    for j in range(len(paths.slab)):
        beta, slab, regime = sums.beta[j], sums.slab[j], paths.slab[j]
        for k in range(len(beta)):
            store(beta, k, load(beta, k) + value_at(paths, j, k, spike_loading))
            store(slab, k, load(slab, k) + load(regime, k))
    for j in range(len(paths.level)):
        store(sums.level, j, load(sums.level, j) + load(paths.level, j))
    for k in range(len(sums.log_variance)):
        moving = load(volatility.slab_scale, 0) * load(volatility.deviation, k)
        store(sums.log_variance, k, load(sums.log_variance, k) + moving)
    for i in range(len(sums.variance) // WIDE_DATES):
        store_wide(sums.variance, i, load_wide(sums.variance, i) + 1.0 / load_wide(state.inverse_variance, i))


class Place(NamedTuple):
    """Where the lanes' draws go."""

    out: Draws
    kept: Kept
    first_chain: int
    grid: Array  # the dates that are watched
    by_lane: Array


@helper
def record(data: Data, state: State, spike_loading: float, place: Place, draw: int, sweep: int) -> None:
    paths, volatility, out, moving = state.coefficients, state.log_variance, place.out, len(state.coefficients.slab)
    for j in range(moving):
        for k in range(out.beta.shape[3]):
            store(place.by_lane, 0, value_at(paths, j, place.kept.of_paths[k], spike_loading))
            for lane in range(LANES):
                out.beta[place.first_chain + lane, draw, j, k] = place.by_lane[lane]
    for lane in range(LANES):
        chain, level, scale = place.first_chain + lane, volatility.level[0, lane], volatility.slab_scale[0, lane]
        for k in range(out.log_variance.shape[2]):
            out.log_variance[chain, draw, k] = level + scale * volatility.deviation[0, place.kept.of_variance[k], lane]
        out.phase[chain, draw] = 0.999999 * ((sweep * _GOLDEN + lane / LANES) % 1)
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
        last = level + scale * volatility.deviation[0, -1, lane]
        for k, value in enumerate((level, scale, volatility.persistence[0, lane], state.tails.dof[lane], last)):
            out.per_row[chain, draw, k] = value
        for k in range(len(state.drivers.weight)):
            out.driver_weight[chain, draw, k] = data.driver_mean[k] + state.drivers.weight[k, lane]
        for k, t in enumerate(place.grid):
            out.watched[chain, draw, k] = 1.0 / state.inverse_variance[t, lane]
            out.watched[chain, draw, len(place.grid) + k] = state.residual[t, lane]
