"""The search for series that are nearly a fixed portfolio of others, such as an index beside its members."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

_MOST_LEFT = 0.05  # of its variance, that its members do not explain
DATES_A_SERIES, _MOST_SERIES, _MOST_TRIED = 1.3, 1500, 12
_CLEAR, _PRUNING_LOSS = 3.0, 1.15  # a member's t statistic, and the rise in variance for which the others may go


class Basket(NamedTuple):
    row: int
    weights: NDArray  # (N,) of its members
    left: float  # the share of its variance that they leave on new dates
    members: float  # how many it has, counting each by its part

    @property
    def hedge(self) -> NDArray:
        return self.weights - (np.arange(len(self.weights)) == self.row)


def _complete(values: NDArray, usable: NDArray) -> tuple[NDArray, NDArray]:
    """The most series that share enough dates, those with the fewest gaps first, and their values on those dates."""
    order = np.flatnonzero(usable)[np.argsort(np.isnan(values[:, usable]).sum(axis=0), kind="stable")]
    shared = np.logical_and.accumulate(~np.isnan(values[:, order]), axis=1)
    enough = shared.sum(axis=0) >= np.maximum(DATES_A_SERIES * np.arange(len(order)) + 10, len(values) / 4)
    count = int(enough.sum()) if enough.sum() > len(order) / 2 and len(order) <= _MOST_SERIES else 0
    return np.sort(order[:count]), values[np.ix_(shared[:, count - 1], np.sort(order[:count]))] if count else values[:0]


def _regression(x: NDArray, y: NDArray) -> tuple[NDArray, NDArray, float]:
    """Slopes, their variances and the noise's."""
    inverse = np.linalg.inv(x.T @ x + 1e-13 * np.diag(np.sum(x**2, axis=0)))
    slopes = inverse @ (x.T @ y)
    slopes += inverse @ (x.T @ (y - x @ slopes))
    noise = float(np.sum((y - x @ slopes) ** 2) / (len(y) - x.shape[1]))
    return slopes, noise * inverse.diagonal(), noise


def _weights(x: NDArray, y: NDArray) -> tuple[NDArray, float]:
    """Of the clear members alone if they do nearly as well; or else of all, shrunk towards equal ones."""
    slopes, variances, noise = _regression(x, y)
    clear = slopes**2 > _CLEAR**2 * variances
    if clear.any() and (few := _regression(x[:, clear], y))[2] <= _PRUNING_LOSS * noise + 1e-26 * y.var():
        slopes, slopes[clear] = 0 * slopes, few[0]
        return slopes, few[2] * (1 + clear.sum() / len(y))
    ridge = noise / max(slopes.var() - variances.mean(), 0.05 * variances.mean()) + 1e-300
    slopes = np.linalg.solve(x.T @ x + ridge * np.eye(len(slopes)), x.T @ y + ridge * slopes.mean())
    return slopes, noise * (1 + len(slopes) / len(y))


def find_baskets(innovations: NDArray, usable: NDArray) -> list[Basket]:
    """The tightest first. Each may be a member of those before it."""
    pool, values = _complete(innovations, usable)
    found, size = list[Basket](), np.sqrt(np.mean(values**2, axis=0)) if len(pool) else np.zeros(0)
    pool, values, size = (pool[size > 0], values[:, size > 0], size[size > 0]) if len(pool) else (pool, values, size)
    while len(pool) > 1 and len(found) < _MOST_TRIED:
        correlation = (values / size).T @ (values / size) / len(values)
        left = (
            len(values)
            / (len(values) - len(pool) + 1)
            / np.linalg.inv(correlation + 1e-13 * np.eye(len(pool))).diagonal()
        )
        at = len(pool) - 1 - int(np.argmax(np.abs(left[::-1]) < 1.02 * np.abs(left).min()))  # of twins, the later
        if left[at] > _MOST_LEFT:
            break
        others, weights = np.arange(len(pool)) != at, np.zeros(innovations.shape[1])
        weights[pool[others]], noise = _weights(values[:, others], values[:, at])
        parts = np.abs(weights[pool] * size)
        found.append(Basket(int(pool[at]), weights, noise / size[at] ** 2, parts.sum() ** 2 / (parts @ parts + 1e-300)))
        pool, values, size = pool[others], values[:, others], size[others]
    return found
