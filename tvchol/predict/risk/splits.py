"""Splits of a portfolio's volatility, and of its change. Each adds up."""

from itertools import permutations

import numpy as np
from numpy.typing import NDArray

from tvchol.errors import InputError

CAUSES = "weights", "volatilities", "correlations"


def by_factor(covariance: NDArray, weights: NDArray, factors: NDArray) -> tuple[NDArray, NDArray]:
    """For portfolios P (N, K): the exposures (P' Sigma P)^-1 P' Sigma w, and their parts of the variance."""
    among, shared = factors.T @ covariance @ factors, factors.T @ covariance @ weights
    size = np.sqrt(among.diagonal())
    if np.linalg.eigvalsh(among / np.outer(size, size))[0] < 1e-9:
        raise InputError("One of the factors in `on` is a combination of the others. Leave it out.")
    exposure = np.linalg.solve(among, shared)
    return exposure, exposure * shared


def by_cause(then: tuple[NDArray, NDArray], now: tuple[NDArray, NDArray]) -> NDArray:
    """The change between two pairs of weights and covariance, for each of CAUSES: its mean effect over their orders."""
    parts = [
        (weights, size := np.sqrt(covariance.diagonal()), covariance / np.outer(size, size))
        for weights, covariance in (then, now)
    ]

    def volatility(changed: tuple[int, ...]) -> float:
        weights, size, correlation = (parts[cause in changed][cause] for cause in range(len(CAUSES)))
        return float(np.sqrt((weights * size) @ correlation @ (weights * size)))

    found = np.zeros(len(CAUSES))
    for order in (orders := list(permutations(range(len(CAUSES))))):
        found[list(order)] += np.diff([volatility(order[:count]) for count in range(len(CAUSES) + 1)])
    return found / len(orders)
