"""What a period's own dates say of its correlations and volatilities, with draws by the Bayesian bootstrap.

Each series is divided by its size at the time. So a loud month counts no more than a quiet one, and the result is the
mean of the dates' correlations. On arrays only.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tvchol.pilot.persistence import autocorrelations

_FEWEST_DATES, _ENOUGH_DATES = 4, 20  # independent ones, between which a period's own dates take over from the path
_SMALL_SAMPLE = 10.0  # dates; a bootstrap's variance is too small by about this many over its own
_NEARLY_ONE = 1 - 1e-12


def clear_autocorrelations(values: NDArray) -> NDArray:
    """(lags, N), with zeros for those that chance could give."""
    found = autocorrelations(values)
    return found * (found**2 * np.sum(~np.isnan(values), axis=0) > 4 * (1 + 2 * found[:1] ** 2))


def say_of(dates: NDArray | float) -> NDArray:
    """The weight of so many independent dates, beside the fitted path."""
    return np.clip((np.asarray(dates) - _FEWEST_DATES) / (_ENOUGH_DATES - _FEWEST_DATES), 0, 1)


class Sample(NamedTuple):
    z: NDArray  # (dates, N) with gaps
    scale: NDArray  # (dates, N) by which they were divided
    memory: NDArray  # (lags, N) their autocorrelations

    def part(self, dates: NDArray | slice = slice(None), series: NDArray | slice = slice(None)) -> "Sample":
        return Sample(self.z[dates][:, series], self.scale[dates][:, series], self.memory[:, series])

    @property
    def seen(self) -> NDArray:
        return 1.0 * ~np.isnan(self.z)

    def independent(self, other: "Sample | None" = None) -> NDArray:
        """By Bartlett's formula, the independent dates of each series (N,), or of each pair with `other` (N, M)."""
        if other is None:
            return self.seen.sum(axis=0) / (1 + 2 * np.sum(self.memory**2, axis=0))
        return self.seen.T @ other.seen / (1 + 2 * self.memory.T @ other.memory).clip(1)

    def sizes(self, weights: NDArray) -> NDArray:
        """(2 draws, N) of z, from random `weights` (draws, dates). Each draw comes with its mirror image."""
        weights, seen = np.vstack([np.ones(len(self.z)), weights]), self.seen
        logs = np.log((weights @ np.nan_to_num(self.z) ** 2 + 1e-300) / (weights @ seen + 1e-300)) / 2
        return np.exp(_mirrored(logs, seen.sum(axis=0), self.independent()))

    def correlations(self, other: "Sample", weights: NDArray) -> NDArray:
        """(2 draws, N, M) likewise, each over the dates that its pair shares."""
        weights = np.vstack([np.ones(len(self.z)), weights])[:, None]
        x, y, both = np.nan_to_num(self.z).T, np.nan_to_num(other.z), self.seen.T @ other.seen
        if both.min() == len(self.z):
            squares = (weights @ x.T**2).mT * (weights @ y**2)
        else:
            squares = ((weights * x**2) @ other.seen) * ((weights * self.seen.T) @ y**2)
        found = ((weights * x) @ y / np.sqrt(squares + 1e-300)).clip(-_NEARLY_ONE, _NEARLY_ONE)
        dates = self.independent(other).clip(_FEWEST_DATES)
        # The last term undoes the bias of a sample correlation, and that of the way back from Fisher's z.
        return np.tanh(_mirrored(np.arctanh(found), both, dates) + 1.5 * found[0] / dates)


def _mirrored(found: NDArray, dates: NDArray, independent: NDArray) -> NDArray:
    """From the plain estimate and then the bootstrap's. Those take every date as independent, and so are widened."""
    independent = independent.clip(_FEWEST_DATES)
    apart = (found[1:] - found[0]) * np.sqrt(np.maximum(dates / independent, 1) * (1 + _SMALL_SAMPLE / independent))
    return found[0] + np.concatenate([apart, -apart])
