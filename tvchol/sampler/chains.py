"""Any number of chains of one regression. The caller owns the loop over blocks of draws."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from tvchol.compiled.jit import Array, entry_point, kernel
from tvchol.compiled.lanes import LANES
from tvchol.errors import TvcholError
from tvchol.model import Model
from tvchol.sampler.monitor import Monitor, watched_dates
from tvchol.sampler.record import NOTHING, Draws, Kept, Place, Sums, accumulate, new_draws, new_sums, record
from tvchol.sampler.reference.gerlach import gerlach_sweep
from tvchol.sampler.start import Regression, start
from tvchol.sampler.state import Data, Prior, State, on_knots, prior_of
from tvchol.sampler.sweep import sweep
from tvchol.sampler.workspace import Workspace, new_workspace

_SLICE = 10_000_000  # coefficient-dates in one compiled call: about a tenth of a second
_ROW_OVERHEAD = 5  # a row's volatility and tails cost about as much as this many paths
# A coefficient that may switch off at once explains half of a swing by its level, and never finds the other half.
_HELD_SWEEPS = 30
# After so many sweeps of tuning the knots are refined, by the means since the look before. The first only starts those.
_LOOKS = (15, 30, 45, 60, 105, 200, 400)
_VARIANCE_INFORMATION = 0.25  # of one date on its log variance; half of a normal error's, as tails take the rest
_COMPILED = list[Callable[..., None]]()


class Stretch(NamedTuple):
    """The sweeps of one compiled call."""

    done: int  # earlier ones in all
    begun: int  # of those, since the draws began
    sweeps: int
    thin: int  # 0 records none
    tuning: bool
    is_swept: bool = False  # whether the paper's sampler has made the sweep, which is only to be recorded


@kernel
def advance(prior: Prior, data: Data, state: State, work: Workspace, sums: Sums, place: Place, run: Stretch) -> None:
    for step in range(run.sweeps):
        number, drawn = run.done + step, run.begun + step + 1
        rate = 1 / math.sqrt(4.0 + number) if run.tuning else 0.0
        if not run.is_swept:
            sweep(prior, data, state, work, rate, run.tuning and number < _HELD_SWEEPS, number)
        accumulate(state, prior.coefficient.spike_loading, sums)
        if run.thin and drawn % run.thin == 0:
            record(data, state, prior.coefficient.spike_loading, place, drawn // run.thin - 1, number)


def _advance(*arguments: Any) -> None:
    """Their types never change, and finding them costs more than a short row's sweeps."""
    if not _COMPILED:
        _COMPILED.append(entry_point(advance, *arguments))
    _COMPILED[0](*arguments)


def sweep_cost(terms: Any, moving: Any) -> Any:
    """Of one date, in paths."""
    return _ROW_OVERHEAD + moving + terms**2 / 50


def _arrays(nested: tuple) -> list[Array]:
    return [array for part in nested for array in (_arrays(part) if isinstance(part, tuple) else [part])]


class Chains:
    """The chains run LANES at a time. The first four choose the knots; beyond that, no chain depends on another."""

    def __init__(
        self,
        regression: Regression,
        model: Model,
        chains: int,
        seed: np.random.SeedSequence,
        *,
        dates: Array | None = None,
        gerlach: bool = False,
        on_sweeps: Callable[[int], None] = lambda count: None,
    ) -> None:
        """Draws are for the `dates`, by default all. `on_sweeps` may raise to stop the run."""
        self.chains, self.gerlach, self.on_sweeps = chains, gerlach, on_sweeps
        self.prior, self.states = prior_of(model, regression.date_weight), list[State]()
        seeds = seed.spawn(-(-chains // LANES) * LANES)
        for first in range(0, chains, LANES):
            self.data, state = start(regression, model, seeds[first : first + LANES])
            self.states.append(state)
        self.grid = watched_dates(self.data.inverse_scale)
        count, length = regression.regressors.shape
        self.dates = np.arange(length) if dates is None else dates
        self.slice = 1 if gerlach else max(1, int(_SLICE // (sweep_cost(count, regression.moving) * length)))
        self.discarded = self.kept = self.summed = 0  # sweeps
        self._allocate()

    def _allocate(self) -> None:
        self.sums, self.work = list(map(new_sums, self.states)), new_workspace(self.data, self.prior, self.states[0])

    def _clear_sums(self) -> None:
        self.summed = 0
        for state, sums in zip(self.states, self.sums, strict=True):
            for total in (*sums, state.coefficients.accepted, state.joint.accepted, state.tails.accepted):
                total[:] = 0

    def bookmark(self) -> Callable[[], None]:
        """Right after tuning: a function that takes the chains back to this point."""
        saved = [(array, array.copy()) for state in self.states for array in _arrays(state)]

        def rewind() -> None:
            self.kept = 0
            for array, copy in saved:
                array[:] = copy

        return rewind

    def _refine(self) -> None:
        """Split the blocks in which the first chains' mean paths visibly move."""
        state, sums, data = self.states[0], self.sums[0], self.data
        paths, volatility, share = state.coefficients, state.log_variance, np.full(LANES, 1 / LANES / self.summed)
        finer = {}
        if len(paths.slab) and len(paths.knots.gap_of) < len(data.floor):
            by_date = np.square(data.regressors[: len(paths.slab)]) * (
                np.square(state.root_precision) @ np.full(LANES, 1 / LANES)
            )
            finer["coefficients"] = paths.knots.refined(
                sums.beta @ share, np.add.reduceat(by_date, paths.knots.starts, axis=1)
            )
        if self.prior.stochastic and len(volatility.knots.gap_of) < len(data.floor):
            information = _VARIANCE_INFORMATION * self.prior.date_weight * self.work.white.columns[:, 0]
            finer["log_variance"] = volatility.knots.refined((sums.log_variance @ share)[None], information)
        if changed := {name: knots for name, knots in finer.items() if knots is not None}:
            for at, each in enumerate(self.states):
                moved: dict[str, Any] = {name: on_knots(getattr(each, name), knots) for name, knots in changed.items()}
                self.states[at] = each._replace(**moved)
            self._allocate()

    def tune(self, sweeps: int, stride: int = 0) -> Array:
        """Adapt for some sweeps, and discard them with all that went before.

        Returns what the first LANES chains have for a `Monitor`, at every `stride`-th sweep.
        """
        self.discarded, self.kept, begun = self.discarded + self.kept, 0, 0
        out = self._new_draws(sweeps // stride if stride else 0, NOTHING)
        while begun < sweeps:
            if self.discarded in _LOOKS:
                if self.discarded > _LOOKS[0]:
                    self._refine()
                self._clear_sums()
            count = min([sweeps - begun, *(look - self.discarded for look in _LOOKS if look > self.discarded)])
            self._run(out, NOTHING, begun, count, stride, tuning=True)
            begun += count
        return out.watched[:LANES]

    def sample(self, sweeps: int) -> None:
        """For the running sums alone."""
        self._run(self._new_draws(0, NOTHING), NOTHING, 0, sweeps, 0, tuning=False)

    def draw(self, count: int, thin: int, monitor: Monitor | None = None) -> Draws:
        """One draw every `thin` sweeps."""
        kept = Kept.at(self.states[0], self.dates)
        self._run(out := self._new_draws(count, kept), kept, 0, count * thin, thin, tuning=False)
        if monitor:
            monitor.add(out.watched[: self.chains])
        return out.part(chains=slice(self.chains))

    def draw_bytes(self) -> int:
        """Of one draw of all the chains."""
        return sum(values.nbytes for values in self._new_draws(1, Kept.at(self.states[0], self.dates))[1:])

    def means(self, matrix: Array, variance: float) -> dict[str, Array]:
        """Means over all sweeps since tuning, as (chain, T, column) or (chain, T).

        A column made of several terms has their chances of the slab, each weighted by the term's size in it.
        """
        paths, level = self._average(lambda _, sums: sums.beta), self.mean_levels()
        moving, knots, of_variance = (
            paths.shape[2],
            self.states[0].coefficients.knots,
            self.states[0].log_variance.knots,
        )
        size = np.hstack([np.sqrt(np.average(paths**2, 1, knots.lengths)), np.abs(level[:, moving:])]) + 1e-100
        share = size[:, :, None] * np.abs(matrix)
        share /= share.sum(axis=1, keepdims=True).clip(1e-300)
        slab = self._average(lambda _, sums: sums.slab) @ share[:, :moving] + share[:, None, moving:].sum(axis=2)
        logs = self._average(lambda _, sums: sums.log_variance)
        smoothing = of_variance.interpolated(logs) - np.repeat(logs, of_variance.lengths, axis=1)
        stepped = self._average(lambda _, sums: sums.variance[: smoothing.shape[1]])
        return {
            "beta": knots.interpolated(paths @ matrix[:moving] + level[:, None, moving:] @ matrix[moving:]),
            "inclusion": knots.interpolated(slab.clip(0, 1)),
            "variance": stepped * np.exp(smoothing + self.data.log_unit) * variance,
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

    def _new_draws(self, count: int, kept: Kept) -> Draws:
        return new_draws(self.states[0], LANES * len(self.states), count, len(self.grid), kept)

    def _average(self, total: Callable[[State, Sums], Array]) -> Array:
        return np.concatenate([each.T for each in map(total, self.states, self.sums)])[: self.chains] / self.kept

    def _run(self, out: Draws, kept: Kept, begun: int, sweeps: int, thin: int, tuning: bool) -> None:
        if not tuning and not self.kept:
            self._clear_sums()
        for at in range(0, sweeps, self.slice):
            count = min(self.slice, sweeps - at)
            run = Stretch(int(self.discarded + self.kept), int(begun + at), int(count), int(thin), tuning, self.gerlach)
            for group, (state, sums) in enumerate(zip(self.states, self.sums, strict=True)):
                lanes = min(LANES, self.chains - LANES * group)
                if self.gerlach:
                    gerlach_sweep(self.prior, self.data, state, self.work, lanes)
                place = Place(out, kept, LANES * group, self.grid, self.work.by_lane)
                _advance(self.prior, self.data, state, self.work, sums, place, run)
                if not np.isfinite(state.residual[-1, :lanes] + state.log_variance.level[0, :lanes]).all():
                    raise TvcholError("The sampler overflowed. Check for extreme values, or set standardize=True.")
            self.discarded, self.kept = self.discarded + count * tuning, self.kept + count * (not tuning)
            self.summed += count
            self.on_sweeps(count)
