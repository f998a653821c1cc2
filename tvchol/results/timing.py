"""The search in time: cycles, series that lead others, and dates on which all are wild."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d

from tvchol.base.spread import GROUP, Run, by_series, in_turn
from tvchol.pilot.movement import persists
from tvchol.pilot.search import Found, by_chance, evened, flipped_dates, involved
from tvchol.pilot.sizes import MEAN_SIZE, smoothed, usual_size

_LEAST_DATES, _LEAST_CYCLES = 100, 6
_NEIGHBOURS = 61  # frequencies that a peak must stand out from, as clustered volatility raises all the low ones
_LEAST_PEAK, _LEAST_SWING = 8.0, 1.2  # a peak over its neighbours, and the highest volatility over the lowest
_LEAST_LEAD, _LEAD_COMPONENTS = 0.25, 5  # a correlation, and the principal components that it is sought among
_SPIKE, _SPIKE_NEIGHBOURS = 7.0, 41  # robust standard deviations that three series in four pass, and dates
_OUTRUN, _OUTRUN_CLIP, _OUTRUN_DATES = 2.8, 4.0, 20  # half of those dates must be wild, which no outlier brings about
_MEDIAN = 0.675  # of a standard normal's size
_IN_STEP, _STEP_DATES = 3.5, 30.0  # standard errors, and the dates over which the score is averaged


def _components(values: NDArray, count: int) -> NDArray:
    """(T, count) the leading principal components, of unit variance."""
    block = values @ np.random.default_rng(0).normal(size=(values.shape[1], min(count + 5, *values.shape)))
    for _ in range(4):
        block = np.linalg.qr(values @ (values.T @ block))[0]
    vectors, sizes, _ = np.linalg.svd(block.T @ values, full_matrices=False)
    return np.sqrt(len(values)) * (block @ vectors)[:, :count][:, sizes[:count] > 1e-3 * sizes[0]]


def _spectrum(signals: NDArray) -> NDArray:
    power = np.abs(np.fft.rfft(signals, 2 * len(signals), axis=0))[2 * _LEAST_CYCLES :] ** 2
    power /= 1.78 * np.exp(uniform_filter1d(np.log(power + 1e-9), _NEIGHBOURS, axis=0))  # as the mean of exponentials
    return np.pad(power, ((2 * _LEAST_CYCLES, 0), (0, 0)))


def _highest(signals: NDArray) -> NDArray:
    return _spectrum(signals).max(axis=0)


def _tested(highest: NDArray) -> NDArray:
    """The peak of the common size, that of the products, and the highest of any one series."""
    return np.array([*highest[:2], highest[2:].max()])


def _peaks(signals: NDArray) -> NDArray:
    return _tested(_highest(signals))


def cycle(values: NDArray, run: Run) -> list[Found]:
    """The clearest period in the sizes of all the series, in their products, or in the size of one. They are tamed."""
    if len(values) < _LEAST_DATES:
        return []
    filled, sizes = np.nan_to_num(values), np.nan_to_num(np.abs(values) - np.nanmean(np.abs(values), axis=0))
    along = (filled @ np.sign(filled.T @ _components(filled, 1)[:, 0])) ** 2
    together = along / (np.sum(filled**2, axis=1) * np.sum(filled != 0, axis=1) + 1e-12)  # the share that is common
    signals = np.column_stack([sizes.mean(axis=1) / 0.8, (together / together.mean() - 1) / 2, sizes / 0.8])
    if (peaks := _tested(highest := by_series(run, _highest, signals))).max() < _LEAST_PEAK + np.log(len(signals)) / 2:
        return []
    for test in np.flatnonzero(peaks > by_chance(_peaks, signals, run)[1]):
        column = int(test if test < 2 else 2 + highest[2:].argmax())
        power = _spectrum(signals[:, [column]])[:, 0]
        lowest = int(np.argmax(power > 0.5 * power.max()))  # the others are its harmonics
        nearby, dates = (lowest + np.linspace(-1, 3, 41)) / (2 * len(signals)), np.arange(len(signals))
        swings = [2 * abs(np.exp(2j * np.pi * each * dates) @ signals[:, column]) / len(dates) for each in nearby]
        frequency, swing = min(nearby[np.argmax(swings)], 0.5), min(max(swings), 0.9)
        if (1 + swing) / (1 - swing) > _LEAST_SWING:
            series = np.arange(values.shape[1]) if test < 2 else np.array([column - 2])
            return [Found(series, slice(0, len(values)), 1 + swing, 1 / frequency)]
    return []


def _lead(components: NDArray) -> float:
    return float(np.linalg.norm(components[:-1].T @ components[1:] / len(components), 2))


def leaders(values: NDArray, run: Run) -> list[Found]:
    """Series whose tamed moves foretell the others' on the next date. `size` holds those others."""
    if len(values) < _LEAST_DATES:
        return []
    values = np.nan_to_num(evened(values))
    components = _components(values, _LEAD_COMPONENTS)
    if (lead := _lead(components)) < _LEAST_LEAD or lead < by_chance(_lead, components, run, flipped_dates)[1]:
        return []
    lagged = components[:-1].T @ components[1:] / len(components)
    before, _, after = np.linalg.svd(lagged)
    first, second = (
        involved((components[1:] @ after[0]) @ values[:-1]),
        involved((components[:-1] @ before[:, 0]) @ values[1:]),
    )
    both = np.linalg.eigvalsh(lagged + lagged.T)
    return [Found(first, slice(0, len(values)), float(np.sqrt(max(1 + both[np.abs(both).argmax()], 0.01))), second)]


def _in_deviations(values: NDArray) -> NDArray:
    centred = values - np.nanmedian(values, axis=0)
    return MEAN_SIZE * np.abs(centred) / np.maximum(usual_size(centred), 0.36 * np.nanmean(np.abs(centred), axis=0))


def _across_series(sizes: NDArray) -> NDArray:
    """From (N, T), each date's median, lower quartile and count."""
    frame = pd.DataFrame(sizes)
    return np.array([frame.median(), frame.quantile(0.25), frame.count()])


def spikes(innovations: NDArray, run: Run) -> list[Found]:
    """Runs of dates on which most of at least three series are far beyond their usual size."""
    sizes = by_series(run, _in_deviations, innovations)
    median, quartile, count = by_series(run if sizes.shape[1] > GROUP else in_turn, _across_series, sizes.T)
    usual = pd.Series(median).rolling(_SPIKE_NEIGHBOURS, 1, center=True).median().clip(lower=_MEDIAN).to_numpy()
    high = np.where(count >= 3, _MEDIAN * quartile / usual, np.nan)
    edges = np.flatnonzero(np.diff(high > _SPIKE, prepend=False, append=False)).reshape(-1, 2)
    return [Found(np.arange(sizes.shape[1]), slice(*span), float(high[slice(*span)].max())) for span in edges]


def _recent_squares(errors: NDArray) -> NDArray:
    squares = pd.DataFrame(np.minimum(errors**2, _OUTRUN_CLIP**2))
    return squares.rolling(_OUTRUN_DATES, _OUTRUN_DATES // 2).mean().to_numpy()


def outruns(errors: NDArray, run: Run) -> list[Found]:
    """Series whose errors, of unit variance by the model, are far larger for many dates in a row."""
    squares = by_series(run, _recent_squares, errors)
    dates, series = np.nonzero(squares > _OUTRUN**2)
    if not len(dates):
        return []
    worst = np.nan_to_num(squares).max(axis=0)
    span = slice(max(dates.min() - _OUTRUN_DATES + 1, 0), dates.max() + 1)
    return [Found(np.argsort(-worst, kind="stable")[: len(set(series))], span, float(np.sqrt(worst.max())))]


def links_in_step(errors: NDArray, explained: NDArray) -> list[Found]:
    """Dates on which all the rows' links are stronger than fitted, or weaker. `size` holds the two extreme shares.

    The score test of `movement.py`, summed over the rows: what is too faint for each can be clear in them all.
    `explained` is the links' part of each series, in the units of its errors.
    """
    if len(errors) < _LEAST_DATES:
        return []
    weights = explained / np.sqrt(1 + np.mean(explained**2, axis=0))  # so that no tight row decides alone
    score = np.einsum("ti,ti->t", errors, weights)[:, None]
    score -= score.mean()
    if not persists(score, _IN_STEP)[0]:
        return []
    share = smoothed(score, _STEP_DATES) * len(errors) / np.vdot(weights, explained)
    involved_rows = involved(np.einsum("ti,ti->i", weights, explained))
    return [Found(involved_rows, slice(0, len(errors)), np.nan, (share.min(), share.max()))]
