"""A row's convergence, judged on a grid of dates while its sweeps pass by."""

from collections.abc import Iterable

import numpy as np

from tvchol.compiled.jit import Array
from tvchol.sampler.convergence import rhat_and_ess
from tvchol.sampler.state import Data, State

_GRID_DATES = 12
_MOST_DRAWS = 1000  # a chain; longer runs are thinned to this, so that memory does not grow with them


class Monitor:
    """Watches what a row contributes to the covariance: its error variance and its fitted value.

    Single coefficients would raise false alarms: near-copies among the regressors trade places
    slowly, and the covariance does not notice.
    """

    def __init__(self, data: Data, chains: int, draws: int) -> None:
        used = np.flatnonzero(data.inverse_scale)
        self.grid = used[np.unique(np.linspace(0, len(used) - 1, _GRID_DATES).round().astype(int))]
        self.chains, self.stride, self.seen = chains, -(-draws // _MOST_DRAWS), 0
        self.watched: list[Array] = []

    def _values(self, state: State) -> Array:
        """(lane, statistic). The residual is the fitted value but for a constant."""
        paths, grid = state.log_variance, self.grid
        log_variance = paths.level + paths.slab_scale * paths.deviation[0, grid] + state.drivers.effect[grid]
        return np.concatenate([np.exp(log_variance), state.residual[grid]]).T

    def add(self, states: Iterable[State]) -> None:
        if self.seen % self.stride == 0:
            self.watched.append(np.concatenate([self._values(state) for state in states])[: self.chains])
        self.seen += 1

    def halve(self) -> None:
        """Forget the first of each pair of draws."""
        self.watched = self.watched[1::2]

    def verdict(self) -> dict[str, float]:
        """The worst R-hat and the least effective sample size; NaN with too few draws."""
        watched = np.stack(self.watched, axis=1)
        parts = np.array_split(watched, 1 + len(self.watched) // 200, axis=2)  # to bound the working memory
        rhat, ess = np.hstack([rhat_and_ess(part) for part in parts])
        return {"rhat": np.fmax.reduce(rhat, axis=None), "ess": np.fmin.reduce(ess, axis=None)}
