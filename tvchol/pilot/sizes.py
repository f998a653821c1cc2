"""How large a series' moves are at the time: from the past alone, or from both sides."""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d

MEAN_SIZE = 0.8  # of a standard normal
_SIZE_DATES, _COMMON_DATES = 20.0, 10.0  # over which one series' size is taken, and that of all together
_OUTLIER, _CLIP, _COMMON_CLIP = 10.0, 4.0, 6.0  # in mean sizes, and the others in standard deviations


def _mean(values: NDArray) -> NDArray:
    """Over the dates. It is NaN, without NumPy's warning, for a series that has none."""
    count = np.sum(~np.isnan(values), axis=0)
    return np.nansum(values, axis=0) / np.where(count, count, np.nan)


def smoothed(values: NDArray, dates: float) -> NDArray:
    """A two-sided average down the dates, which passes over gaps and leans a little towards the overall mean."""
    seen = ~np.isnan(values)
    total = gaussian_filter1d(np.where(seen, values, 0), dates, axis=0)
    weight = 1 if seen.all() else gaussian_filter1d(seen.astype(float), dates, axis=0)
    return (total + 0.01 * _mean(values)) / (weight + 0.01)


def size_around(values: NDArray, dates: float = _SIZE_DATES) -> NDArray:
    """The mean absolute value near each date."""
    size = np.abs(values)
    return smoothed(np.minimum(size, _OUTLIER * _mean(size)), dates) + 1e-300


def usual_size(values: NDArray) -> NDArray:
    """Over all the dates, which lie along the last axis but one, robustly. A series that is mostly zero keeps some."""
    sizes = np.sort(np.abs(values).swapaxes(-1, -2))  # gaps go last
    count = np.sum(~np.isnan(sizes), axis=-1, keepdims=True)
    middle = np.concatenate([(count - 1) // 2, count // 2], axis=-1).clip(0)
    median, mean = np.take_along_axis(sizes, middle, -1).mean(axis=-1), np.nansum(sizes, -1) / count[..., 0].clip(1)
    return np.nan_to_num(np.maximum(1.2 * median, 0.02 * mean), nan=1.0) + 1e-300


def tamed(values: NDArray) -> NDArray:
    """Over each series' own size at the time, and clipped."""
    return (MEAN_SIZE * values / size_around(values)).clip(-_CLIP, _CLIP)


def common_size(values: NDArray) -> NDArray:
    """(T,) that all the series have at the time."""
    unit = np.abs(values) / np.sqrt(np.nanmean(values**2, axis=0))
    with np.errstate(invalid="ignore"):
        return size_around(np.nansum(unit, axis=1) / np.sum(~np.isnan(unit), axis=1), _COMMON_DATES)


def calmed(values: NDArray) -> NDArray:
    """Over their common size, and clipped, so that a crisis does not decide a pilot."""
    values = values / common_size(values)[:, None]
    limit = _COMMON_CLIP * np.sqrt(np.nanmean(values**2, axis=0))
    return values.clip(-limit, limit)
