"""Any number of chains of one regression. The caller owns the loop over blocks of draws."""

import math
from collections.abc import Callable

import numpy as np

from tvchol.compiled.jit import Array, is_cached, kernel
from tvchol.compiled.lanes import LANES
from tvchol.errors import TvcholError
from tvchol.model import Model
from tvchol.sampler.record import Draws, Sums, Units, accumulate, new_draws, new_sums, record
from tvchol.sampler.reference.gerlach import gerlach_sweep
from tvchol.sampler.start import start
from tvchol.sampler.state import Data, Prior, State, Workspace, new_workspace, prior_of
from tvchol.sampler.sweep import sweep

_SLICE = 2_000_000  # coefficient-dates in one compiled call: about a tenth of a second
ROW_OVERHEAD = 3  # a row's volatility and tails cost about as much as this many coefficients
COMPILING = "Compiling the sampler for this CPU. That takes up to a minute, and is cached for later runs."


@kernel
def advance(
    prior: Prior, data: Data, state: State, work: Workspace, sums: Sums, done: int, count: int, tuning: bool
) -> None:
    """Run `count` sweeps after `done` earlier ones. Steps adapt while tuning; sums grow after it."""
    for number in range(done, done + count):
        sweep(prior, data, state, work, 1 / math.sqrt(4.0 + number) if tuning else 0.0)
        if not tuning:
            accumulate(state, prior.coefficient.spike_ratio, sums)


def needs_compiling() -> bool:
    return not is_cached(advance)


def warm_up() -> None:
    """Compile the kernels, or load them from the cache."""
    ones = np.ones(2)
    chains = Chains(ones, np.ones((1, 2)), ones, Model(), 1, np.random.SeedSequence(0))
    chains.draw(1, np.arange(2), Units(np.ones(1), 1.0, ones), new_draws(1, 1, 2, 1))


class Chains:
    """The chains run LANES at a time. Chain c's draws depend on the seed and on c, and on no other chain."""

    def __init__(
        self,
        response: Array,
        regressors: Array,
        inverse_scale: Array,
        model: Model,
        chains: int,
        seed: np.random.SeedSequence,
        *,
        gerlach: bool = False,
        on_sweeps: Callable[[int], None] = lambda count: None,
    ) -> None:
        """`regressors` is (q, T); `inverse_scale` is as in `Data`. `on_sweeps` may raise to stop the run."""
        self.chains, self.prior, self.gerlach, self.on_sweeps = chains, prior_of(model), gerlach, on_sweeps
        seeds = seed.spawn(-(-chains // LANES) * LANES)
        self.groups: dict[int, tuple[State, Sums]] = {}
        for first in range(0, chains, LANES):
            self.data, state = start(response, regressors, inverse_scale, model, seeds[first : first + LANES])
            self.groups[first] = state, new_sums(*regressors.shape)
        self.work = new_workspace(self.data)
        self.slice = 1 if gerlach else max(1, _SLICE // ((len(regressors) + ROW_OVERHEAD) * len(inverse_scale)))
        self.sweeps = 0

    def tune(self, sweeps: int) -> None:
        self._run(sweeps, tuning=True)
        self.sweeps = 0
        for state, _ in self.groups.values():
            for accepted in (state.coefficients.accepted, state.log_variance.accepted, state.tails.accepted):
                accepted[:] = 0

    def sample(self, sweeps: int) -> None:
        self._run(sweeps, tuning=False)

    def draw(self, thin: int, dates: Array, units: Units, out: Draws) -> None:
        """Fill `out` with one draw every `thin` sweeps, keeping the paths at `dates`."""
        for draw in range(out.beta.shape[1]):
            self.sample(thin)
            for first, (state, _) in self.groups.items():
                record(state, self.prior.coefficient.spike_ratio, dates, units, out, first, draw)

    def means(self, units: Units) -> dict[str, Array]:
        """Means over all sweeps since tuning, as (chain, T, q) or (chain, T)."""
        return {
            "beta": self._average(lambda _, sums: sums.beta) * units.beta,
            "inclusion": self._average(lambda _, sums: sums.slab),
            "variance": self._average(lambda _, sums: sums.variance) * units.variance * units.common_variance,
        }

    def acceptance(self) -> dict[str, Array]:
        """Metropolis acceptance rates since tuning, as (chain, q) or (chain,)."""
        return {
            "scale_acceptance": self._average(lambda state, _: state.coefficients.accepted),
            "volatility_acceptance": self._average(lambda state, _: state.log_variance.accepted[0]),
            "dof_acceptance": self._average(lambda state, _: state.tails.accepted),
        }

    def _average(self, total: Callable[[State, Sums], Array]) -> Array:
        return np.concatenate([total(*group).T for group in self.groups.values()])[: self.chains] / self.sweeps

    def _run(self, sweeps: int, tuning: bool) -> None:
        for begun in range(0, sweeps, self.slice):
            count = min(self.slice, sweeps - begun)
            for first, (state, sums) in self.groups.items():
                lanes = min(LANES, self.chains - first)
                if not self.gerlach:
                    advance(self.prior, self.data, state, self.work, sums, self.sweeps, count, tuning)
                else:
                    gerlach_sweep(self.prior, self.data, state, self.work, lanes)
                    if not tuning:
                        accumulate(state, self.prior.coefficient.spike_ratio, sums)
                if not np.isfinite(state.residual[-1, :lanes] + state.log_variance.level[0, :lanes]).all():
                    raise TvcholError("The sampler overflowed. Check for extreme values, or set standardize=True.")
            self.sweeps += count
            self.on_sweeps(count)
