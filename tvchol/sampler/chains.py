"""Any number of chains of one regression. The caller owns the loop over blocks of draws."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from tvchol.compiled.jit import Array, entry_point, kernel
from tvchol.compiled.lanes import LANES
from tvchol.errors import TvcholError
from tvchol.model import Model
from tvchol.sampler.monitor import Monitor
from tvchol.sampler.record import Draws, Sums, Units, Wanted, accumulate, new_draws, new_sums, record
from tvchol.sampler.reference.gerlach import gerlach_sweep
from tvchol.sampler.start import Regression, start
from tvchol.sampler.state import Data, Prior, State, Workspace, new_workspace, prior_of
from tvchol.sampler.sweep import sweep

_SLICE = 2_000_000  # coefficient-dates in one compiled call: about a tenth of a second
_ROW_OVERHEAD = 5  # a row's volatility and tails cost about as much as this many paths
# A coefficient that may switch off at once explains half of a swing by its level, and never finds the other half.
_HELD_SWEEPS = 30


@kernel
def advance(
    prior: Prior, data: Data, state: State, work: Workspace, sums: Sums, done: int, count: int, tuning: bool
) -> None:
    """Run `count` sweeps after `done` earlier ones. Steps adapt while tuning; sums grow after it."""
    for number in range(done, done + count):
        rate = 1 / math.sqrt(4.0 + number) if tuning else 0.0
        sweep(prior, data, state, work, rate, tuning and number < _HELD_SWEEPS, number)
        if not tuning:
            accumulate(state, prior.coefficient.spike_loading, sums)


def sweep_cost(terms: Any, moving: Any) -> Any:
    """Of one date, in paths."""
    return _ROW_OVERHEAD + moving + terms**2 / 200


def _arrays(nested: tuple) -> list[Array]:
    return [array for part in nested for array in (_arrays(part) if isinstance(part, tuple) else [part])]


class Chains:
    """The chains run LANES at a time. Chain c's sweeps depend on the seed and on c, and on no other chain."""

    def __init__(
        self,
        regression: Regression,
        model: Model,
        chains: int,
        seed: np.random.SeedSequence,
        *,
        gerlach: bool = False,
        on_sweeps: Callable[[int], None] = lambda count: None,
    ) -> None:
        """`on_sweeps` may raise to stop the run."""
        self.chains, self.gerlach, self.on_sweeps = chains, gerlach, on_sweeps
        self.prior = prior_of(model, regression.date_weight)
        seeds = seed.spawn(-(-chains // LANES) * LANES)
        self.groups: dict[int, tuple[State, Sums]] = {}
        for first in range(0, chains, LANES):
            self.data, state = start(regression, model, seeds[first : first + LANES])
            self.groups[first] = state, new_sums(state)
        self.work = new_workspace(self.data, self.prior)
        count, dates = regression.regressors.shape
        self.slice = 1 if gerlach else max(1, int(_SLICE // (sweep_cost(count, regression.moving) * dates)))
        self.discarded = self.kept = 0  # sweeps

    @property
    def states(self) -> list[State]:
        return [state for state, _ in self.groups.values()]

    def monitor(self, draws: int) -> Monitor:
        return Monitor(self.data, self.chains, draws)

    def bookmark(self) -> Callable[[], None]:
        """Right after tuning: a function that takes the chains back to this point."""
        saved = [(array, array.copy()) for state in self.states for array in _arrays(state)]

        def rewind() -> None:
            self.kept = 0
            for array, copy in saved:
                array[:] = copy

        return rewind

    def tune(self, sweeps: int) -> None:
        """Adapt for some sweeps, and discard them with all that went before."""
        self.discarded, self.kept = self.discarded + self.kept, 0
        self._run(sweeps, tuning=True)

    def sample(self, sweeps: int) -> None:
        for state, sums in () if self.kept else self.groups.values():
            for total in (*sums, state.coefficients.accepted, state.joint.accepted, state.tails.accepted):
                total[:] = 0
        self._run(sweeps, tuning=False)

    def draw(self, count: int, thin: int, wanted: Wanted, monitor: Monitor) -> Draws:
        """One draw every `thin` sweeps."""
        dates, matrix, variance = wanted
        out = new_draws(self.chains, count, len(dates), matrix.shape[1], len(matrix), len(self.data.drivers))
        units, loading = Units.of(matrix, variance), self.prior.coefficient.spike_loading
        write = entry_point(record, self.states[0], loading, dates, units, out, 0, 0)
        for draw in range(count):
            self.sample(thin)
            monitor.add(self.states)
            for first, (state, _) in self.groups.items():
                write(state, loading, dates, units, out, first, draw)
        out.driver_weight[:] += self.data.driver_mean
        return out

    def means(self, matrix: Array, variance: float) -> dict[str, Array]:
        """Means over all sweeps since tuning, as (chain, T, column) or (chain, T).

        A column made of several terms has their chances of the slab, each weighted by the term's size in it.
        """
        paths, level = self._average(lambda _, sums: sums.beta), self.mean_levels()
        moving = paths.shape[2]
        size = np.hstack([np.sqrt(np.mean(paths**2, axis=1)), np.abs(level[:, moving:])]) + 1e-100
        share = size[:, :, None] * np.abs(matrix)
        share /= share.sum(axis=1, keepdims=True).clip(1e-300)
        slab = self._average(lambda _, sums: sums.slab) @ share[:, :moving] + share[:, None, moving:].sum(axis=2)
        return {
            "beta": paths @ matrix[:moving] + level[:, None, moving:] @ matrix[moving:],
            "inclusion": slab.clip(0, 1),
            "variance": self._average(lambda _, sums: sums.variance) * variance,
        }

    def mean_levels(self) -> Array:
        return self._average(lambda _, sums: sums.level)

    def acceptance(self) -> dict[str, Array]:
        """Metropolis acceptance rates since tuning, as (chain, q) or (chain,)."""
        return {
            "scale_acceptance": self._average(lambda state, _: state.coefficients.accepted),
            "volatility_acceptance": self._average(lambda state, _: state.joint.accepted),
            "dof_acceptance": self._average(
                lambda state, _: (state.joint if self.prior.stochastic else state.tails).accepted
            ),
        }

    @cached_property
    def _advance(self) -> Callable[..., None]:
        state, sums = self.groups[0]
        return entry_point(advance, self.prior, self.data, state, self.work, sums, 0, 0, True)

    def _average(self, total: Callable[[State, Sums], Array]) -> Array:
        return np.concatenate([total(*group).T for group in self.groups.values()])[: self.chains] / self.kept

    def _run(self, sweeps: int, tuning: bool) -> None:
        for begun in range(0, sweeps, self.slice):
            count = min(self.slice, sweeps - begun)
            for first, (state, sums) in self.groups.items():
                lanes = min(LANES, self.chains - first)
                if not self.gerlach:
                    self._advance(
                        self.prior, self.data, state, self.work, sums, self.discarded + self.kept, count, tuning
                    )
                else:
                    gerlach_sweep(self.prior, self.data, state, self.work, lanes)
                    if not tuning:
                        accumulate(state, self.prior.coefficient.spike_loading, sums)
                if not np.isfinite(state.residual[-1, :lanes] + state.log_variance.level[0, :lanes]).all():
                    raise TvcholError("The sampler overflowed. Check for extreme values, or set standardize=True.")
            self.discarded, self.kept = self.discarded + count * tuning, self.kept + count * (not tuning)
            self.on_sweeps(count)
