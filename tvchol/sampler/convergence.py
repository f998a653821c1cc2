"""Rank-normalised split R-hat and bulk effective sample size (Vehtari et al., 2021), for many scalars at once.

ArviZ gives the same numbers one scalar at a time, which is too slow to run on every row of every fit.
"""

import numpy as np
from scipy import fft
from scipy.special import ndtri

from tvchol.compiled.jit import Array

RHAT_LIMIT = 1.05
LEAST_DRAWS = 4


def _normal_scores(draws: Array) -> Array:
    """Normal quantiles of the ranks within each scalar; ties share their mean rank."""
    flat = draws.reshape(len(draws), -1)
    size, order = flat.shape[1], flat.argsort(axis=1)
    ordered, places = np.take_along_axis(flat, order, axis=1), np.arange(size)
    rises, edge = ordered[:, 1:] > ordered[:, :-1], np.ones((len(flat), 1), bool)
    first = last = places
    if not rises.all():
        first = np.maximum.accumulate(np.hstack([edge, rises]) * places, axis=1)
        last = np.minimum.accumulate(np.where(np.hstack([rises, edge]), places, size)[:, ::-1], axis=1)[:, ::-1]
    by_twice_rank = ndtri((np.arange(2 * size - 1) / 2 + 5 / 8) / (size + 1 / 4))
    scores = np.empty(flat.shape)
    np.put_along_axis(scores, order, by_twice_rank[first + last], axis=1)
    return scores.reshape(draws.shape)


def _variances(draws: Array) -> tuple[Array, Array]:
    """Within the chains, and in all."""
    length, within = draws.shape[2], draws.var(axis=2, ddof=1).mean(axis=1)
    return within, within * (length - 1) / length + draws.mean(axis=2).var(axis=1, ddof=1)


def _effective_size(draws: Array) -> Array:
    """Geyer's initial monotone sequence, over all chains."""
    _, chains, length = draws.shape
    padded = fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(draws - draws.mean(axis=2, keepdims=True), padded)
    autocovariance = fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=1), padded)[:, :length] / length
    within, total = _variances(draws)
    correlation = 1 - (within[:, None] - autocovariance) / total[:, None]
    correlation[:, 0] = 1
    even = correlation[:, : length - 1 : 2]
    pairs = even + correlation[:, 1::2]
    ended = pairs <= 0
    ended[:, max((length - 3) // 2, 0) :] = True
    stop = ended.argmax(axis=1)[:, None]
    summed = np.where(np.arange(pairs.shape[1]) < stop, np.minimum.accumulate(pairs, axis=1), 0).sum(axis=1)
    time = -1 + 2 * summed + np.take_along_axis(even, stop, axis=1)[:, 0].clip(0)
    return chains * length / np.maximum(time, 1 / np.log10(chains * length))


def _split(draws: Array) -> Array:
    """(scalar, half a chain, draw)"""
    scalars, half = np.moveaxis(draws.reshape(*draws.shape[:2], -1), 2, 0), draws.shape[1] // 2
    return np.concatenate([scalars[:, :, :half], scalars[:, :, -half:]], axis=1, dtype=float)


def least_ess(draws: Array) -> float:
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.fmin.reduce(_effective_size(_normal_scores(_split(draws)))))


def rhat_and_ess(draws: Array) -> tuple[Array, Array]:
    """Both diagnostics for (chain, draw, ...) draws. NaN for a constant, or with too few draws."""
    shape = draws.shape[2:]
    if draws.shape[1] < LEAST_DRAWS or draws.size == 0:
        return np.full(shape, np.nan), np.full(shape, np.nan)
    bulk = _normal_scores(split := _split(draws))
    tail = _normal_scores(np.abs(split - np.median(split, axis=(1, 2), keepdims=True)))
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = [total / within for within, total in map(_variances, (bulk, tail))]
        return np.sqrt(np.fmax(*ratios)).reshape(shape), _effective_size(bulk).reshape(shape)


def remedy(thin: float, tune: float, draws: int) -> str:
    more = f", and draws from {draws} to 100" if draws < 100 else ""
    return f"Raise thin from {thin:.0f} to {3 * thin:.0f} and tune from {tune:.0f} to {max(3 * tune, 500):.0f}{more}."
