"""How the correlations change along a known path: a two-sample problem with far more entries than it can measure.

Each kind of change suggests a way to shrink the plain estimate. Dates that were left out say how much of each to take.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tvchol.clocks.scores import Scores
from tvchol.pilot.search import thinned

_FOLDS, _MODES, _ROUNDS = 5, 3, 200
_MOST_SHARE = 1.15  # of any one estimate


def _projection(change: NDArray, direction: NDArray, scores: Scores) -> NDArray:
    white = scores.whitened(direction)
    return direction * np.sum(scores.whitened(change) * white) / (np.sum(white**2) + 1e-300)


def _sparse(matrix: NDArray, noise: NDArray, unit: NDArray) -> NDArray:
    """Its entries that stand out. Their standard deviations are in proportion to `unit`."""
    pairs, found = np.triu_indices(len(matrix), 1), np.zeros(matrix.shape)
    size = unit[pairs] * np.sqrt(np.mean((noise[pairs] / unit[pairs]) ** 2)) + 1e-300
    found[pairs] = size * thinned(matrix[pairs] / size, 0.1 / len(matrix), 0.1)
    return found + found.T


def _spikes(white: NDArray, noise: NDArray) -> tuple[NDArray, NDArray]:
    """The eigenvalues beyond those of noise, shrunk as their vectors are off, and the vectors. The largest is first."""
    (values, vectors), edges = np.linalg.eigh(white), np.linalg.eigvalsh(noise)[[0, -1]]
    edge = np.maximum(np.abs(np.where(values < 0, *edges)), 0.8 * np.abs(edges).mean())
    values = np.sign(values) * np.sqrt((values**2 - edge**2).clip(0))
    order = np.argsort(-np.abs(values))[: np.count_nonzero(values)]
    return values[order], vectors[:, order]


def _estimates(scores: Scores, plain: NDArray, noise: NDArray, sizes: NDArray) -> NDArray:
    """(kinds, N, N). `noise` is like `plain` with shuffled dates, and `sizes` are the changes of the log scales."""
    usual, root = scores.correlation - np.eye(len(plain)), np.linalg.inv(scores.whitener)
    in_proportion = _projection(plain, usual, scores)
    left, modes, white_noise = scores.whitened(plain - in_proportion), scores.modes[:, :_MODES], scores.whitened(noise)
    values, vectors = _spikes(left, white_noise)
    factors = np.zeros(plain.shape)  # that few series share
    for value, vector in zip(values[:_MODES], vectors.T, strict=False):
        loadings, size = root @ vector, 1.4 * white_noise.std() / abs(value)
        loadings -= np.median(loadings / (first := root @ modes[:, 0] + 1e-12)) * first * (len(plain) > 2 * _MODES)
        loadings = size * thinned(loadings / size, 0.01, 0.9)
        factors += _projection(plain - factors, scores.of_moments(np.outer(loadings, loadings)), scores)
    inverse, covariance = scores.whitener @ scores.whitener, root @ root
    unit = np.sqrt(np.outer(inverse.diagonal(), inverse.diagonal()))
    links = _sparse(inverse @ plain @ inverse, inverse @ noise @ inverse, unit)
    weight = np.sqrt(np.sum(usual**2, axis=1)) + 1e-9
    of_series, by_chance = (np.sum(each * usual, axis=1) / weight for each in (plain - in_proportion, noise))
    size = np.sqrt(np.mean(by_chance**2)) + 1e-300
    of_series = size * thinned(of_series / size, 0.01, 0.5) / weight
    covariances = [
        root @ modes @ (modes.T @ left @ modes) @ modes.T @ root,
        root @ (vectors * values) @ vectors.T @ root,
        covariance @ links @ covariance,
    ]
    return np.array(
        [
            in_proportion,
            _projection(plain, usual * (sizes[:, None] + sizes), scores),  # as when loadings stay put
            usual * (of_series[:, None] + of_series),  # some series draw nearer to all, or break away
            factors,
            _sparse(plain, noise, 1.02 - usual**2),
            *scores.of_moments(np.array(covariances)),
            plain,
        ]
    )


def _shares(gram: NDArray, target: NDArray) -> NDArray:
    """Bounded least squares, by coordinates."""
    shares = np.zeros(len(target))
    for _ in range(_ROUNDS):
        before = shares.copy()
        for at in np.flatnonzero(gram.diagonal() > 1e-12 * gram.max()):
            shares[at] = min(max(shares[at] + (target[at] - gram[at] @ shares) / gram[at, at], 0), _MOST_SHARE)
        if np.abs(shares - before).max() < 1e-3:
            break
    return shares


class Change(NamedTuple):
    matrix: NDArray  # of the correlations, for one unit of the path
    score: NDArray  # (T,) each date's along such a matrix, from the other dates


def change_along(scores: Scores, weights: NDArray, sizes: NDArray) -> Change:
    """`weights` (T,) give a regression's slope on the path. `sizes` (N,) are those slopes of the log scales."""
    generator, run = np.random.default_rng(0), np.arange(len(weights)) // (1 if scores.span == 1 else 2 * scores.span)
    fold = generator.permuted(np.tile(np.arange(_FOLDS), (run[-1] // _FOLDS + 1, 1)), axis=1).ravel()[run]
    shuffled = weights[scores.shuffled_dates(generator)]
    parts, noises = (
        np.array([scores.summed(each, fold == at) for at in range(_FOLDS)]) for each in (weights, shuffled)
    )
    plain, noise, others = parts.sum(axis=0), noises.sum(axis=0), _FOLDS / (_FOLDS - 1)
    tried = [
        _estimates(scores, others * (plain - part), others * (noise - of_noise), sizes)
        for part, of_noise in zip(parts, noises, strict=True)
    ]
    gram, target = np.zeros((len(tried[0]),) * 2), np.zeros(len(tried[0]))
    for estimates, part in zip(tried, parts, strict=True):
        white = scores.whitened(estimates).reshape(len(estimates), -1)
        gram, target = gram + white @ white.T, target + white @ scores.whitened(_FOLDS * part).ravel()
    shares, score = _shares(gram, target), np.zeros(len(weights))
    for at, estimates in enumerate(tried):
        direction = np.tensordot(shares, estimates, 1)
        score[fold == at] = scores.along(direction, fold == at) / (np.linalg.norm(scores.whitened(direction)) + 1e-300)
    return Change(np.tensordot(shares, _estimates(scores, plain, noise, sizes), 1), score)
