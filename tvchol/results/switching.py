"""A hidden Markov model whose states are covariances, with Student-t dates.

A date is judged by each state's estimate without it. Otherwise a state would fit its own noise, and keep its dates.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tvchol.pilot.recursions import state_chances

_DOF, _ROUNDS = 10.0, 40
_PRIOR_DATES = 1.0  # for each series, of the pooled covariance in a state's own
_FIRST_STAY, _LEAST_STAY = 0.98, 0.9  # the second keeps states from becoming a mixture that only fits the tails


class Switching(NamedTuple):
    probability: NDArray  # (T, states)
    transition: NDArray
    log_likelihood: float


def _log_densities(values: NDArray, probability: NDArray) -> NDArray:
    """(T, states). A date of zeros tells nothing. Each state has the same total variance: it is only a pattern."""
    series, pooled, found = values.shape[1], values.T @ values / len(values), []
    squares = np.einsum("ti,ti->t", values, values)
    for weight in probability.T:
        scatter = (values.T * weight) @ values + _PRIOR_DATES * (series + 2) * pooled
        root = np.linalg.cholesky(scatter)
        white = values @ np.linalg.inv(root).T
        distance = np.einsum("ti,ti->t", white, white)
        kept = (1 - weight * distance).clip(1e-9)
        size = (scatter.trace() - weight * squares) / pooled.trace()
        log_determinant = 2 * np.log(root.diagonal()).sum() + np.log(kept) - series * np.log(size)
        found.append(-(log_determinant + (_DOF + series) * np.log1p(size * distance / kept / (_DOF - 2))) / 2)
    return np.array(found).T * (squares > 0)[:, None]


def _smoothed(log_densities: NDArray, transition: NDArray) -> Switching:
    """Forwards and backwards, with the transitions that the result suggests."""
    best = log_densities.max(axis=1, keepdims=True)
    total, probability, moves = state_chances(np.exp(log_densities - best, order="C") + 1e-300, transition)
    moves = (moves + 0.5) * (1 - np.eye(len(moves)))
    leaving = (moves.sum(axis=1) / (probability.sum(axis=0) + 1)).clip(max=1 - _LEAST_STAY)
    transition = moves * (leaving / moves.sum(axis=1))[:, None] + np.diag(1 - leaving)
    return Switching(probability, transition, total + float(best.sum()))


def switching(values: NDArray, labels: NDArray, count: int) -> Switching:
    """By the EM algorithm, from a first label for each date."""
    transition = np.where(np.eye(count), _FIRST_STAY, (1 - _FIRST_STAY) / (count - 1))
    found = Switching(np.eye(count)[labels], transition, -np.inf)
    for _ in range(_ROUNDS):
        before, found = found, _smoothed(_log_densities(values, found.probability), found.transition)
        if np.abs(found.probability - before.probability).mean() < 1e-3:
            break
    return found


def closest_pair(values: NDArray, found: Switching) -> tuple[float, tuple[int, int]]:
    """The two states whose merging loses the least log likelihood, and that loss."""
    losses = {}
    for pair in combinations(range(len(found.transition)), 2):
        merged = found.probability.copy()
        merged[:, pair] = merged[:, pair].sum(axis=1, keepdims=True)
        losses[pair] = found.log_likelihood - _smoothed(_log_densities(values, merged), found.transition).log_likelihood
    return min((loss, pair) for pair, loss in losses.items())
