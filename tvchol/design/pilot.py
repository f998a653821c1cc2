"""The pilot: one static covariance, which picks regressors and fills gaps in them."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from tvchol.limits import LEAST_DATES

_MOST_INFLATION = 100.0


def _gap_patterns(values: NDArray) -> list[tuple[NDArray, NDArray]]:
    """(dates, columns) for each set of columns that are missing together."""
    missing, groups = np.isnan(values), dict[bytes, list[int]]()
    for date in np.flatnonzero(missing.any(axis=1)):
        groups.setdefault(missing[date].tobytes(), []).append(int(date))
    return [(np.array(dates), np.flatnonzero(missing[dates[0]])) for dates in groups.values()]


def _fill(filled: NDArray, patterns: list, covariance: NDArray) -> Iterator[tuple[NDArray, NDArray, NDArray]]:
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
    filled, patterns = np.nan_to_num(values), _gap_patterns(values)

    def shrunk(moments: NDArray) -> NDArray:
        return (1 - shrinkage) * moments + shrinkage * np.diag(np.diag(moments))

    moments = filled.T @ filled / (seen.T @ seen)
    if not patterns:
        return shrunk(moments)
    # Pairwise moments need not be positive definite; they are only the starting point.
    size = np.sqrt(np.outer(np.diag(moments), np.diag(moments)))
    eigenvalues, vectors = np.linalg.eigh(moments / size)
    covariance = (vectors * eigenvalues.clip(1e-3)) @ vectors.T * size
    cost = series**3 + dates * series**2 + sum(len(columns) ** 3 + 10**6 for _, columns in patterns)
    for _ in range(int(np.clip(5e10 // cost, 3, 50))):
        unseen = np.zeros_like(covariance)
        for when, columns, spread in _fill(filled, patterns, covariance):
            unseen[np.ix_(columns, columns)] += len(when) * spread
        covariance, before = shrunk((filled.T @ filled + unseen) / dates), covariance
        if np.abs((covariance - before) / size).max() < 1e-6:
            break
    return (covariance + covariance.T) / 2


def best_regressors(covariance: NDArray, row: int, candidates: NDArray, most: int) -> NDArray:
    """Up to `most` candidates, each the one with the largest partial correlation given those before it."""
    link, variance = covariance[row, candidates].copy(), covariance[candidates, candidates].copy()
    factor, chosen = np.zeros((min(most, len(candidates)), len(candidates))), list[int]()
    for step in range(len(factor)):
        score = link**2 / variance.clip(1e-300)
        score[chosen] = -1
        best = int(score.argmax())
        root = np.sqrt(max(variance[best], 1e-300))
        factor[step] = (covariance[candidates[best], candidates] - factor[:step, best] @ factor[:step]) / root
        link -= factor[step] * link[best] / root
        variance -= factor[step] ** 2
        chosen.append(best)
    return candidates[chosen]


def static_slopes(covariance: NDArray, row: int, regressors: NDArray) -> NDArray:
    return np.linalg.solve(covariance[np.ix_(regressors, regressors)], covariance[regressors, row])


def row_data(
    values: NDArray, covariance: NDArray, row: int, regressors: NDArray, *, fitting: bool
) -> tuple[NDArray, NDArray]:
    """A row's (T, q) regressors with their gaps filled, and each date's inverse scale (0 where unusable).

    A missing regressor takes its conditional mean given the row's observed ones. What that leaves
    unknown adds to the error variance, so the inverse scale falls below 1.
    """
    filled, inflation = values[:, regressors], np.ones(len(values))
    if patterns := _gap_patterns(filled):
        slopes = static_slopes(covariance, row, regressors)
        noise = covariance[row, row] - slopes @ covariance[regressors, row]
        for dates, columns, spread in _fill(filled, patterns, covariance[np.ix_(regressors, regressors)]):
            inflation[dates] += slopes[columns] @ spread @ slopes[columns] / noise
    usable = ~np.isnan(values[:, row])
    # Such a date says next to nothing, and a small error in its inflation would make it an outlier.
    informative = usable & (inflation < _MOST_INFLATION)
    if fitting and informative.sum() >= LEAST_DATES:
        usable = informative
    return filled, usable / np.sqrt(inflation)
