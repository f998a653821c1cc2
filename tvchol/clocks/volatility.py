"""Steps in the series' sizes. Volatility also wanders and comes back, so a step must stand out from such swings."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_softmax, logsumexp, softmax

from tvchol.clocks.course import Course, log_ratios, two_levels
from tvchol.clocks.scales import unit_sizes
from tvchol.clocks.scores import pairwise_correlation
from tvchol.clocks.shapes import Shapes, beside, block_means

# The swings' variance over the noise's, and their autocorrelation from block to block.
_SWINGS = [(0.0, 0.0), *((size, carry) for size in (0.4, 1.5, 6.0) for carry in (0.5, 0.8, 0.93))]
_BRIEF = 0.5  # the autocorrelation of the slowest swing that does not last
_STEADY = 9.0  # the prior weight of no swings, where each other kind has 1
_USUAL_STEP, _USUAL_SHARE = 0.6, 0.25  # in a log size, and of the series that take it
_POOLED = 4.0  # series' worth of evidence that a series swings as the typical one does
_NEARBY_BLOCKS, _FEW_SERIES = 3, 4


def _streams(sizes: NDArray, edges: NDArray) -> NDArray:
    """(blocks, 1 + N) log sizes: the series' mean, and each beside that."""
    logs = np.log(block_means(sizes, edges) + 0.05)
    seen = ~np.isnan(logs)
    logs = np.where(seen, logs - np.nansum(logs, axis=0) / seen.sum(axis=0).clip(1), 0)
    mean, weights = np.zeros((len(logs), 1)), 1.0 * seen
    for _ in range(1 + (logs.shape[1] >= _FEW_SERIES)):  # one that goes its own way then counts less
        mean = np.sum(weights * logs, axis=1, keepdims=True) / (weights.sum(axis=1, keepdims=True) + 1e-300)
        spread = np.mean(seen * (logs - mean) ** 2, axis=0) + 1e-9
        weights = seen / np.maximum(spread, np.median(spread)) ** 2
    return np.hstack([mean, seen * (logs - mean * (logs.shape[1] >= _FEW_SERIES))])


def _log_factors(streams: NDArray, paths: NDArray, known: NDArray, slowest: float) -> tuple[NDArray, NDArray]:
    """(paths, streams) for a step along each path, and its size."""
    blocks, found = len(streams), []
    apart, given = np.abs(np.arange(blocks)[:, None] - np.arange(blocks)), beside(np.eye(blocks), known)
    values, vectors = np.linalg.eigh(given)
    free = vectors[:, values > 0.5].T
    for size, carry in (each for each in _SWINGS if each[1] <= slowest):
        root = np.linalg.cholesky(free @ (np.eye(blocks) + size * carry**apart) @ free.T)
        y, x = np.linalg.solve(root, free @ streams), np.linalg.solve(root, free @ paths.T)
        total, length, products = np.sum(y**2, axis=0) + 1e-9, np.sum(x**2, axis=0)[:, None] + 1e-9, x.T @ y
        ratio = _USUAL_STEP**2 * length * len(y) / total
        step = ratio / (1 + ratio) * products / length
        usual = -np.log(root.diagonal()).sum() - len(y) / 2 * np.log(total)
        found.append((usual + 0 * step, -(np.log1p(ratio) + len(y) * np.log1p(-step * products / total)) / 2, step))
    usual, gain, steps = map(np.array, zip(*found, strict=True))
    usual[..., 1:] += _POOLED * np.median(log_softmax(usual[..., 1:], axis=0), axis=2, keepdims=True)
    usual[0] += np.log(_STEADY)
    factors = logsumexp(usual + gain, axis=0) - logsumexp(usual, axis=0)
    return factors, np.sum(softmax(usual + gain, axis=0) * steps, axis=0)


def _redundancy(sizes: NDArray) -> float:
    """How many series tell the same, as the neighbours in a smooth field do."""
    apart = np.nan_to_num(sizes - 1)
    ties = pairwise_correlation(apart - apart.mean(axis=1, keepdims=True) * (sizes.shape[1] >= _FEW_SERIES))
    return max(float(np.sum(ties**2)) / len(ties) - len(ties) / len(sizes), 1)


def _dated(path: NDArray, edges: NDArray, values: NDArray, span: int) -> Course:
    """From a path by blocks, and values by date that rise with it."""
    jumps, chance = np.flatnonzero(np.diff(path)) + 1, path.repeat(np.diff(edges))
    for _ in range(2):
        ratios, chance = log_ratios(values, chance) / span, np.full(edges[-1], path[0])
        for at, block in enumerate(jumps):
            first = max(block - _NEARBY_BLOCKS, jumps[at - 1] if at else 0)
            last = min(block + _NEARBY_BLOCKS, jumps[at + 1] if at + 1 < len(jumps) else len(path))
            dates, sign = slice(edges[first], edges[last]), path[block] - path[block - 1]
            chance[dates][1:] += sign * np.cumsum(softmax(-sign * np.cumsum(ratios[dates])[:-1]))
            chance[dates.stop :] += sign
    return two_levels(chance.clip(0, 1))


def volatility_step(values: NDArray, edges: NDArray, known: NDArray, span: int, to_list: bool) -> tuple[float, Course]:
    """The log Bayes factor of one more step or spell beside the `known` paths (T, k), and the likeliest.

    A row follows a ramp or a very slow swing by itself, but to a reader those are lasting changes too.
    """
    sizes, shapes = unit_sizes(values), Shapes.of(len(edges) - 1, with_ramp=to_list)
    factors, steps = _log_factors(
        _streams(sizes, edges), shapes.paths, block_means(known, edges), _BRIEF if to_list else 1
    )
    own, odds = factors[:, 1:], np.log(_USUAL_SHARE / (1 - _USUAL_SHARE))
    of_some = np.sum(np.logaddexp(0, odds + own) - np.logaddexp(0, odds), axis=1) / _redundancy(sizes)
    views = np.array([factors[:, 0], logsumexp(own, axis=1) - np.log(own.shape[1]), of_some]) + np.log(shapes.prior / 3)
    view, best = np.unravel_index(views.argmax(), views.shape)
    if len(np.unique(shapes.paths[best])) > 2:
        return float(logsumexp(views)), Course(ramp := np.linspace(0, 1, len(values)), ramp[None], sudden=0.0)
    weights = steps[best, 1:] * np.exp(own[best] + odds - np.logaddexp(0, own[best] + odds)) * (view > 0)
    weights += steps[best, 0] if view == 0 else -weights.mean() * (len(weights) >= _FEW_SERIES)
    roots = np.sqrt(sizes)
    score = np.nan_to_num(roots - np.nanmean(roots, axis=0)) @ weights
    return float(logsumexp(views)), _dated(shapes.paths[best], edges, score, span)


def redated(course: Course, edges: NDArray, ratios: NDArray, span: int) -> Course:
    """From each date's log likelihood ratio of the upper level, which has the correlations' evidence too."""
    path = 1.0 * (block_means(course.mean[:, None], edges)[:, 0] > (course.mean.min() + course.mean.max()) / 2)
    return _dated(path, edges, np.arcsinh(ratios / np.median(np.abs(ratios))), span) if np.ptp(path) else course
