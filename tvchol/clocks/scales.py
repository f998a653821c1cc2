"""Each series' size from the dates around, as far as those predict it. A date has no part in its own size."""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import convolve1d

from tvchol.base.spread import Run, by_series
from tvchol.pilot.persistence import autocorrelations, dates_per_independent

_BANDWIDTHS, _TRUSTS = (6.0, 16.0, 45.0), (0.3, 0.6, 0.8, 0.95)  # dates, and shares beside the mean of all dates
_OUTLIER = 8.0  # times the mean size
_SHAPE = 1.75  # of the gamma distribution that is nearest to the size of a normal
_MOST_SPAN, _SPANS = 40, 25  # dates that hang together, and how many such runs a panel must hold


def span_of(values: NDArray) -> int:
    """So many dates in a row hang together: 1 unless the series are persistent."""
    found = autocorrelations(values)
    factor = float(np.median(dates_per_independent(found, found, len(values))))
    return 1 if factor < 1.2 else int(np.clip(round(1.5 * factor), 1, min(_MOST_SPAN, max(len(values) // _SPANS, 1))))


def unit_sizes(values: NDArray) -> NDArray:
    """Absolute values with a mean of about 1, and no huge one."""
    sizes = np.abs(values)
    sizes = np.minimum(sizes, _OUTLIER * np.nanmean(sizes, axis=0))
    return sizes / (np.nanmean(sizes, axis=0) + 1e-300)


def _log_scale(sizes: NDArray, span: int, series: float = 1.0) -> NDArray:
    """An average over bandwidths and trusts, by how well each predicts. A date's size is a mean of `series`."""
    seen, filled = 1.0 * ~np.isnan(sizes), np.nan_to_num(sizes)
    best = -series * _SHAPE / span * filled.sum(axis=0)  # a constant size has as much prior weight as all the others
    total, weight = np.zeros(sizes.shape), np.full(sizes.shape[1], float(len(_BANDWIDTHS) * len(_TRUSTS)))
    for dates in np.multiply(_BANDWIDTHS, np.sqrt(span)):
        apart = np.arange(-int(3 * dates), int(3 * dates) + 1)
        kernel = np.exp(-np.abs(apart) / dates * 1.3) * (np.abs(apart) >= span)
        sums, counts = (convolve1d(each, kernel, axis=0, mode="constant") for each in (filled, seen))
        for trust in _TRUSTS:
            scale = 1 + trust * ((sums + 1) / (counts + 1) - 1)
            score = -series * _SHAPE / span * np.sum(seen * np.log(scale) + filled / scale, axis=0)
            kept, best = np.exp(np.minimum(best - score, 0)), np.maximum(best, score)
            total, weight = kept * total + np.exp(score - best) * np.log(scale), kept * weight + np.exp(score - best)
    return total / weight


def own_log_scales(values: NDArray, span: int) -> NDArray:
    """Of each series alone."""
    return _log_scale(unit_sizes(values), span)


class Scales(NamedTuple):
    """In logs."""

    common: NDArray  # (T, 1)
    own: NDArray  # (T, N) beside that

    def divided(self, values: NDArray) -> NDArray:
        return values * np.exp(-self.common - self.own)


def log_scales(values: NDArray, span: int, run: Run) -> Scales:
    sizes = unit_sizes(values)
    with np.errstate(invalid="ignore"):
        mean = np.nansum(sizes, axis=1, keepdims=True) / np.sum(~np.isnan(sizes), axis=1, keepdims=True)
    common = _log_scale(mean / np.nanmean(mean), span, 1 / (_SHAPE * np.nanvar(mean) + 1e-9))
    return Scales(common, by_series(run, partial(own_log_scales, span=span), values / np.exp(common)))


def slope_weights(paths: NDArray) -> NDArray:
    """(paths, T): those of a regression on all of them."""
    return np.linalg.pinv(paths - paths.mean(axis=0), rcond=1e-6)


def size_slopes(values: NDArray, paths: NDArray) -> NDArray:
    """(paths, N): of the log scales. Each is shrunk as far as the panel's are near to noise."""
    sizes, weights = unit_sizes(values), slope_weights(paths)
    slopes, centred = np.zeros((len(weights), values.shape[1])), paths - paths.mean(axis=0)
    for _ in range(6 * bool(paths.size)):
        relative = sizes * np.exp(-centred @ slopes)
        slopes += (weights @ np.nan_to_num(relative / np.nanmean(relative, axis=0) - 1)).clip(-0.5, 0.5)
    noise = 0.6 * np.sum(weights**2, axis=1, keepdims=True) / np.mean(~np.isnan(sizes), axis=0)
    usual = np.median(slopes, axis=1, keepdims=True)
    usual = usual * (usual**2 > 4 * noise.mean(axis=1, keepdims=True) / np.sqrt(values.shape[1]))
    squares = (slopes - usual) ** 2 / noise
    ratio = np.maximum(np.median(squares, axis=1, keepdims=True) / 0.455 - 1.5, (squares - 6).clip(0) ** 2 / 2)
    return usual + (slopes - usual) * ratio / (1 + ratio)
