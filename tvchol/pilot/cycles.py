"""The search for a period in the series' sizes or products."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d

from tvchol.base.spread import Run, by_series
from tvchol.panel import calendar
from tvchol.pilot.search import Found, by_chance, components

_LEAST_DATES, _LEAST_CYCLES = 100, 6
_NEIGHBOURS = 61  # frequencies that a peak must stand out from, as clustered volatility raises all the low ones
_LEAST_PEAK, _LEAST_SWING = 8.0, 1.2  # a peak over its neighbours, and the highest volatility over the lowest
_CAUTION = 1.6  # times the usual margin over chance, as a highest peak has a long tail and a false cycle is costly
_SURE_PEAK = 18.0  # which a few wild shuffles must not hide
_SAME_PERIOD = 0.3  # cycles by which two periods may drift apart over all the dates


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
    along = (filled @ np.sign(filled.T @ components(filled, 1)[:, 0])) ** 2
    together = along / (np.sum(filled**2, axis=1) * np.sum(filled != 0, axis=1) + 1e-12)  # the share that is common
    alike = pd.Series(together).groupby(np.sum(~np.isnan(values), axis=1)).transform("mean")  # or gaps make a cycle
    signals = np.column_stack([sizes.mean(axis=1) / 0.8, (together - alike) / together.mean() / 2, sizes / 0.8])
    if (peaks := _tested(highest := by_series(run, _highest, signals))).max() < _LEAST_PEAK + np.log(len(signals)) / 2:
        return []
    usual, rare = by_chance(_peaks, signals, run)
    limits = np.minimum(usual + _CAUTION * (rare - usual), _SURE_PEAK + np.log([1, 1, values.shape[1]]))
    for test in np.flatnonzero(peaks > limits):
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


def named_period(times: pd.Index, period: float) -> float | str:
    """A whole number or a part of the calendar, if it is as good as one. Only the latter survives missing dates."""
    whole: dict[Any, float] = {round(period): round(period)}
    named = calendar.dates_in_cycles(times)
    for name, dates in (named | whole if calendar.skips(times).any() else whole | named).items():
        if abs(1 / dates - 1 / period) * len(times) < _SAME_PERIOD or (
            isinstance(name, str) and abs(dates / period - 1) < 0.05
        ):
            return name
    return float(f"{period:.4g}")
