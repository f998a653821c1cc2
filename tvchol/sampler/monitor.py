"""A row's convergence, judged on a grid of dates while its sweeps pass by."""

import numpy as np

from tvchol.compiled.jit import Array
from tvchol.sampler.convergence import rhat_and_ess

_GRID_DATES = 12
_MOST_DRAWS = 1000  # a chain; longer runs are thinned to this, so that memory does not grow with them


def watched_dates(inverse_scale: Array) -> Array:
    used = np.flatnonzero(inverse_scale)
    return used[np.unique(np.linspace(0, len(used) - 1, _GRID_DATES).round().astype(int))]


class Monitor:
    """Watches what a row contributes to the covariance: its error variance and its fitted value.

    Single coefficients would raise false alarms: near-copies among the regressors trade places
    slowly, and the covariance does not notice.
    """

    def __init__(self, draws: int) -> None:
        self.stride, self.seen, self.blocks = -(-draws // _MOST_DRAWS), 0, list[Array]()

    def add(self, watched: Array) -> None:
        """(chain, draw, statistic)"""
        self.blocks.append(watched[:, -self.seen % self.stride :: self.stride].copy())
        self.seen += watched.shape[1]

    def halve(self) -> None:
        """Forget the first of each pair of draws."""
        self.blocks = [np.hstack(self.blocks)[:, 1::2]]

    def verdict(self) -> dict[str, float]:
        """The worst R-hat and the least effective sample size; NaN with too few draws."""
        watched = np.hstack(self.blocks)
        parts = np.array_split(watched, 1 + watched.shape[1] // 200, axis=2)  # to bound the working memory
        rhat, ess = np.hstack([rhat_and_ess(part) for part in parts])
        return {"rhat": np.fmax.reduce(rhat, axis=None), "ess": np.fmin.reduce(ess, axis=None)}
