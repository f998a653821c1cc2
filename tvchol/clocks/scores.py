"""What each date says about the correlations C, whatever the variances are:

score[i, j] = z[i] z[j] - C[i, j] (z[i]^2 + z[j]^2) / 2,        whose mean is that date's correlation less C
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tvchol.clocks.scales import size_slopes
from tvchol.pilot.covariance import fill_gaps, gap_patterns
from tvchol.pilot.sizes import smoothed

_CLIP = 4.0  # standard deviations
_LEAST_EIGENVALUE = 0.02  # so that near-copies' spreads do not outweigh all else
_LEAST_KEPT = 0.1  # of the variance in any direction
_STRONG = 0.7  # a change of the variance in one direction, over its mean
_SIZE_DATES, _MOST_INVERSE_DOF = 20.0, 0.35


def pairwise_correlation(z: NDArray) -> NDArray:
    """Each over the dates that its pair shares."""
    seen, filled = 1.0 * ~np.isnan(z), np.nan_to_num(z)
    squares = (filled**2).T @ seen
    return filled.T @ filled / np.sqrt(squares * squares.T + 1e-300)


def completed(z: NDArray) -> NDArray:
    """With a draw in each gap, given the date's other values. So a gap is no evidence of a change."""
    if not (patterns := gap_patterns(z)):
        return z
    values, vectors = np.linalg.eigh(pairwise_correlation(z))
    usual = (vectors * values.clip(_LEAST_EIGENVALUE + 0.3 * z.shape[1] / len(z))) @ vectors.T
    drawn = np.random.default_rng(0).normal(size=z.shape) @ np.linalg.cholesky(usual).T
    list(fill_gaps(apart := z - drawn, patterns, usual))
    return apart + drawn


def calm_weights(z: NDArray, distance: NDArray) -> NDArray:
    """(T,): those of a multivariate t, with as heavy a tail as the dates' squared `distance` shows."""
    relative, series = distance / smoothed(distance, _SIZE_DATES), z.shape[1]
    spread = np.mean(np.sqrt(relative)) ** -2 * np.mean(relative) - 1  # a normal's is near 1 / (2 N)
    inverse_dof = np.clip(2 * (spread - 0.6 / series), 0, _MOST_INVERSE_DOF)
    return (1 + series * inverse_dof) / (1 + series * inverse_dof * relative)


def _unit(z: NDArray) -> NDArray:
    z = (z / np.sqrt(np.nanmean(z**2, axis=0) + 1e-300)).clip(-_CLIP, _CLIP)
    return z / np.sqrt(np.nanmean(z**2, axis=0) + 1e-300)


def relative_change(correlation: NDArray, change: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """R, e and V, such that correlation + x change = R V diag(1 + x e) V' R'."""
    root = np.linalg.cholesky(correlation)
    return root, *np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, change).T))


def kept_shares(value: NDArray | float, relative: NDArray) -> NDArray:
    """1 + x e, but positive."""
    return (1 + value * relative).clip(_LEAST_KEPT, 1 / _LEAST_KEPT)


class Scores(NamedTuple):
    z: NDArray  # (T, N) of unit variance, without gaps
    correlation: NDArray
    whitener: NDArray  # symmetric, near the inverse root of the correlation
    modes: NDArray  # (N, N) its eigenvectors, the largest first
    span: int  # dates that hang together

    @classmethod
    def of(cls, values: NDArray, span: int) -> "Scores":
        """`values` are divided by their scales."""
        first = cls._of(z := completed(_unit(values)), span)
        weights = calm_weights(z, np.sum((z @ first.whitener) ** 2, axis=1) + 1e-9)
        return cls._of(_unit(z * np.sqrt(weights)[:, None]), span)

    @classmethod
    def _of(cls, z: NDArray, span: int) -> "Scores":
        values, vectors = np.linalg.eigh(correlation := z.T @ z / len(z))
        floor = _LEAST_EIGENVALUE + min(span * z.shape[1] / len(z), 1) * np.median(values.clip(0.1))
        return cls(z, correlation, (vectors / np.sqrt(values + floor)) @ vectors.T, vectors[:, ::-1], span)

    def of_moments(self, moments: NDArray) -> NDArray:
        """The change of the correlations that a change of the covariance brings."""
        variance = moments.diagonal(axis1=-2, axis2=-1)
        return moments - self.correlation * (variance[..., None] + variance[..., None, :]) / 2

    def summed(self, weights: NDArray, dates: NDArray | slice = slice(None)) -> NDArray:
        return self.of_moments((self.z[dates].T * weights[dates]) @ self.z[dates])

    def whitened(self, change: NDArray) -> NDArray:
        """Its squares then add up to what it costs in the likelihood, and their noise is about even."""
        return self.whitener @ change @ self.whitener

    def along(self, change: NDArray, dates: NDArray) -> NDArray:
        """Each of these dates' score for that change."""
        z, weights = self.z[dates], self.whitened(self.whitened(change))
        return np.sum(z @ weights * z, axis=1) - z**2 @ np.sum(weights * self.correlation, axis=1)

    def without(self, change: NDArray, path: NDArray) -> "Scores":
        """As if the correlations had not moved by that `change` along the `path`. Their noise is then even again."""
        root, relative, vectors = relative_change(self.correlation + _LEAST_EIGENVALUE * np.eye(len(change)), change)
        modes = np.linalg.solve(root, self.z.T).T @ vectors / np.sqrt(kept_shares(path[:, None], relative))
        strong = np.abs(relative) * np.ptp(path) > _STRONG
        if strong.any():  # a small error in a large change would pass for one more clock
            modes[:, strong] /= np.exp(path[:, None] * size_slopes(modes[:, strong], path[:, None]))
        return self._of(_unit(modes @ (root @ vectors).T), self.span)

    def log_ratios(self, change: NDArray, sizes: NDArray, path: NDArray) -> NDArray:
        """(T,) of the likelihoods at the path's two ends. The log `sizes` change along it too; z is without them."""
        root, relative, vectors = relative_change(self.correlation + _LEAST_EIGENVALUE * np.eye(len(change)), change)
        found = []
        for end in (path.min(), path.max()):
            modes = np.linalg.solve(root, (self.z * np.exp(np.outer(path - end, sizes))).T).T @ vectors
            kept = kept_shares(end, relative)
            found.append(-np.sum(modes**2 / kept + np.log(kept), axis=1) / 2 - end * sizes.sum())
        return found[1] - found[0]

    def shuffled_dates(self, generator: np.random.Generator) -> NDArray:
        """Runs that hang together stay so."""
        run = np.arange(len(self.z)) // (1 if self.span == 1 else 2 * self.span)
        return np.argsort(generator.permutation(run[-1] + 1)[run], kind="stable")
