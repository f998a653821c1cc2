"""The pilot: one static covariance, which picks regressors and fills gaps in them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eigh

_COMPLETING_ROUNDS = 20


def gap_patterns(values: NDArray) -> list[tuple[NDArray, NDArray]]:
    """(dates, columns) for each set of columns that are missing together."""
    missing, groups = np.isnan(values), dict[bytes, list[int]]()
    for date in np.flatnonzero(missing.any(axis=1)):
        groups.setdefault(missing[date].tobytes(), []).append(int(date))
    return [(np.array(dates), np.flatnonzero(missing[dates[0]])) for dates in groups.values()]


def fill_gaps(filled: NDArray, patterns: list, covariance: NDArray) -> Iterator[tuple[NDArray, NDArray, NDArray]]:
    """Write conditional means into the gaps. Yields each pattern with its conditional covariance."""
    precision = np.linalg.inv(covariance)
    for dates, columns in patterns:
        spread, cells = np.linalg.inv(precision[np.ix_(columns, columns)]), np.ix_(dates, columns)
        filled[cells] = 0
        filled[cells] = -(filled[dates] @ precision[:, columns]) @ spread
        yield dates, columns, spread


def pilot_covariance(values: NDArray) -> NDArray:
    """Second moments by the EM algorithm, shrunk towards their diagonal as series outnumber dates."""
    (dates, series), seen = values.shape, (~np.isnan(values)).astype(float)
    shrinkage = min(0.1 * (series / dates) ** 2, 0.5)
    filled, patterns = np.nan_to_num(values), gap_patterns(values)

    def shrunk(moments: NDArray) -> NDArray:
        return (1 - shrinkage) * moments + shrinkage * np.diag(np.diag(moments))

    moments = filled.T @ filled / np.maximum(seen.T @ seen, 1)
    if not patterns:
        return shrunk(moments)
    # Pairwise moments need not be positive definite; they are only the starting point.
    size = np.sqrt(np.outer(np.diag(moments), np.diag(moments)))
    correlation, apart = moments / size, seen.T @ seen == 0
    # No date can mend a pair that never overlaps. Its start is what the other series suggest, not zero.
    for _ in range(_COMPLETING_ROUNDS if apart.any() else 0):
        values, vectors = eigh(correlation, subset_by_index=(series - min(max(series // 5, 1), 5), series - 1))
        common = (vectors * values) @ vectors.T
        correlation[apart] = common[apart]
        np.fill_diagonal(correlation, common.diagonal().clip(max=1))
    np.fill_diagonal(correlation, 1)
    eigenvalues, vectors = np.linalg.eigh(correlation)
    covariance = (vectors * eigenvalues.clip(1e-3)) @ vectors.T * size
    cost = series**3 + dates * series**2 + sum(len(columns) ** 3 + 10**6 for _, columns in patterns)
    for _ in range(int(np.clip(5e10 // cost, 3, 50))):
        unseen = np.zeros_like(covariance)
        for when, columns, spread in fill_gaps(filled, patterns, covariance):
            unseen[np.ix_(columns, columns)] += len(when) * spread
        covariance, before = shrunk((filled.T @ filled + unseen) / dates), covariance
        if np.abs((covariance - before) / size).max() < 1e-6:
            break
    return (covariance + covariance.T) / 2


def significant_share(candidates: int, dates: int) -> float:
    """The share of a residual variance that the best of so many useless regressors seldom explains."""
    return (2 * np.log(max(candidates, 1)) + 3) / dates


def best_regressors(
    covariance: NDArray, row: int, candidates: NDArray, most: int, first: Any = (), least_share: float = -1.0
) -> NDArray:
    """Up to `most` candidates: `first`, then each time the one with the largest partial correlation.

    It stops early when that would explain less than `least_share` of the variance left.
    """
    link, variance = covariance[row, candidates].copy(), covariance[candidates, candidates].copy()
    factor, chosen = np.zeros((min(most, len(candidates)), len(candidates))), list[int]()
    left, least_variance = covariance[row, row], 1e-24 * variance + 1e-300
    for step in range(len(factor)):
        score = link**2 / np.maximum(variance, least_variance)
        score[chosen] = -np.inf
        best = int(np.argmax(candidates == first[step]) if step < len(first) else score.argmax())
        if step >= len(first) and least_share > 0 and score[best] < least_share * left:
            break
        root = np.sqrt(max(variance[best], least_variance[best]))
        factor[step] = (covariance[candidates[best], candidates] - factor[:step, best] @ factor[:step]) / root
        link -= factor[step] * link[best] / root
        variance -= factor[step] ** 2
        left -= score[best]
        chosen.append(best)
    return candidates[chosen]


def static_slopes(covariance: NDArray, row: int, regressors: NDArray) -> NDArray:
    return np.linalg.solve(covariance[np.ix_(regressors, regressors)], covariance[regressors, row])


def row_dots(left: NDArray, right: NDArray) -> NDArray:
    """Dot products along the last axis. Unlike BLAS, it rounds a date alike whatever dates come with it."""
    return np.multiply(left, right, order="C").sum(axis=-1)


def first_component(covariance: NDArray, counts: NDArray) -> NDArray:
    """Weights, mostly positive, of the first principal component of the correlations of the series that count."""
    size, weights = np.sqrt(covariance.diagonal()[counts]), np.zeros(len(counts))
    correlation = covariance[np.ix_(counts, counts)] / np.outer(size, size)
    vector = eigh(correlation, subset_by_index=(len(size) - 1,) * 2)[1][:, 0]
    # A sum of exactly zero, as for two series that move apart, would leave the sign to rounding.
    weights[counts] = (-1 if np.linspace(1.001, 1, len(size)) @ vector < 0 else 1) * vector / size
    return weights
