"""How far a series' dates resemble their neighbours, and so how many of them are worth one independent date."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import fdtrc

from tvchol.base.spread import Run, by_series

# A lag counts if it is both large enough to matter and too large for chance.
_LEAST_AUTOCORRELATION, _SIGNIFICANT = 0.2, 4.0
_LAGS_CHECKED, _MOST_LAGS = 8, 4
_LEAST_GAIN = 0.02  # in the log score of a typical series, for which a panel's forecasts get lags
_SUMMED_LAGS, _MOST_CARRY = 60, 0.995
_DATES_A_REGRESSOR, _NO_LEAD = 12, 0.01  # that the test of leads needs, and the p-value that it must pass


def _clipped(values: NDArray) -> NDArray:
    """Centred, with zeros in the gaps. A few huge dates are no persistence."""
    centred = values - np.nanmean(values, axis=0)
    limit = 4 * np.nanmean(np.abs(centred), axis=0)
    return np.nan_to_num(centred.clip(-limit, limit))


def useful_lags(values: NDArray) -> tuple[int, float]:
    """The last lag with a partial autocorrelation that counts, and the largest of those. Robust to volatility."""
    forward = backward = _clipped(values)
    last, largest = 0, 0.0
    for lag in range(1, min(_LAGS_CHECKED, len(values) // 10) + 1):  # Burg's recursion
        forward, backward = forward[1:], backward[:-1]
        products = forward * backward
        partial = 2 * products.sum() / max(forward @ forward + backward @ backward, 1e-300)
        if abs(partial) > _LEAST_AUTOCORRELATION and abs(products.sum()) > _SIGNIFICANT * np.sqrt(products @ products):
            last, largest = lag, max(largest, partial, key=abs)
        forward, backward = forward - partial * backward, backward - partial * forward
    return last, largest


def useful_lags_of_each(values: NDArray) -> NDArray:
    return np.array([useful_lags(column) for column in values.T.copy()]).T


def panel_lags(values: NDArray, run: Run) -> int:
    """That its forecasts should have."""
    lags, size = by_series(run, useful_lags_of_each, values)
    is_worth = np.mean(-np.log1p(-(size.clip(-_MOST_CARRY, _MOST_CARRY) ** 2)) / 2) > _LEAST_GAIN
    return min(int(np.ceil(np.median(lags[lags > 0]))), _MOST_LAGS) if is_worth else 0


def autocorrelations(values: NDArray) -> NDArray:
    """(lags, ...) from the first lag on, over the pairs of dates that are there."""
    x, seen, count = _clipped(values), 1.0 * ~np.isnan(values), max(min(_SUMMED_LAGS, len(values) // 5), 1)
    sums, pairs = (
        np.fft.irfft(np.abs(np.fft.rfft(each, 2 * len(x), axis=0)) ** 2, axis=0)[: count + 1] for each in (x, seen)
    )
    moments = sums / pairs.clip(0.3 * pairs[:1] + 1e-9)
    return (moments[1:] / (moments[0] + 1e-300)).clip(-_MOST_CARRY, _MOST_CARRY)


def dates_per_independent(first: NDArray, second: NDArray, dates: int) -> NDArray:
    """Bartlett's factor for the mean product of series with these autocorrelations. Their noise inflates it."""
    return np.maximum((1 + 2 * np.sum(first * second, axis=0)) / (1 + 2 * len(first) / dates), 1)


def filtered(values: NDArray, carry: float, used: NDArray) -> NDArray:
    """Each date less `carry` times the one before, at the same variance. One after a gap stays as it is."""
    follows = (used & np.append(False, used[:-1])).reshape(-1, *[1] * (values.ndim - 1))
    return np.where(follows, (values - carry * np.roll(values, 1, axis=0)) / np.sqrt(1 - carry**2), values)


def _residual(y: NDArray, x: NDArray, used: NDArray) -> NDArray:
    return y - x @ np.linalg.lstsq(x[used], y[used], rcond=1e-9)[0]


def _has_lead(residual: NDArray, x: NDArray, used: NDArray) -> bool:
    """Whether the regressors of the dates before and after add to a regression. A filter would then change it."""
    if not (count := 2 * x.shape[1]):
        return False
    if (dates := int(used.sum())) < _DATES_A_REGRESSOR * x.shape[1]:
        return True
    left = _residual(residual, np.hstack([x, np.roll(x, 1, 0), np.roll(x, -1, 0)]), used)[used]
    spare, whole = dates - 3 * x.shape[1], residual[used] @ residual[used]
    return bool(fdtrc(count, spare, (whole / (left @ left + 1e-300) - 1) * spare / count) < _NO_LEAD)


def row_persistence(y: NDArray, x: NDArray, is_suspected: bool) -> tuple[float, float]:
    """For a regression with gaps in `y`: the `carry` to filter it with, and the dates that one then needs beside it.

    The filter is taken only where it leaves the coefficients as they are, and so makes them surer at no cost.
    """
    used, x = ~np.isnan(y), np.nan_to_num(x)
    residual = _residual(y, x, used)
    if not (is_suspected or useful_lags(residual)[0]):
        return 0.0, 0.0
    carry = float(autocorrelations(residual)[0])
    slopes = np.linalg.lstsq(filtered(x, carry, used)[used], filtered(y, carry, used)[used], rcond=1e-9)[0]
    carry = float(autocorrelations(y - x @ slopes)[0])
    white = filtered(x, carry, used)
    left = _residual(filtered(y, carry, used), white, used)
    if abs(carry) > _LEAST_AUTOCORRELATION and not _has_lead(left, white, used):
        residual, x = left, white
    else:
        carry = 0.0
    of_errors = autocorrelations(residual)
    of_inputs = autocorrelations(x).mean(axis=1) if x.size else of_errors
    factor = max(dates_per_independent(of_errors, other, int(used.sum())) for other in (of_errors, of_inputs))
    return carry, float(factor - 1) if factor > 1 + _LEAST_AUTOCORRELATION else 0.0
