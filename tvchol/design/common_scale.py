"""The common scale: an index of the whole panel's past volatility.

    a[t] = mean over series of |pilot residual| * pilot_weight
    u[t] = decay u[t-1] + (1 - decay) a[t-1],    u[0] = 1,    s[t] = u[t]^power

It depends on past observations only, so the rows stay independent given the data.
"""

import numpy as np
from numpy.typing import NDArray

from tvchol.model import Model

_LEAST_INDEX = 0.05  # a long standstill must not take every variance to zero


def pilot_residuals(values: NDArray, order: NDArray, regressor: NDArray, slopes: NDArray) -> NDArray:
    """Residuals of the static regressions. A gap stays a gap, and its prediction serves later rows."""
    filled, residuals = values.copy(), np.empty_like(values)
    for row in order:
        used = regressor[row] >= 0
        fitted = filled[:, regressor[row, used]] @ slopes[row, used]
        residuals[:, row] = values[:, row] - fitted
        filled[:, row] = np.where(np.isnan(values[:, row]), fitted, values[:, row])
    return residuals


def activity(residuals: NDArray, pilot_weight: NDArray) -> NDArray:
    """a[t]; NaN on a date without observations."""
    counted = ~np.isnan(residuals) & (pilot_weight > 0)
    with np.errstate(invalid="ignore"):
        return np.where(counted, np.abs(residuals) * pilot_weight, 0).sum(axis=1) / counted.sum(axis=1)


def residual_weights(residuals: NDArray, left_out: NDArray) -> NDArray:
    """Weights that standardise each series' residuals, and give a[t] a mean of 1."""
    pilot_weight = 1 / np.sqrt(np.nanmean(residuals**2, axis=0))
    if not left_out.all():
        pilot_weight[left_out] = 0
    return pilot_weight / np.nanmean(activity(residuals, pilot_weight))


def next_index(index: NDArray | float, today: NDArray | float, model: Model) -> NDArray:
    return np.maximum(model.common_decay * index + (1 - model.common_decay) * today, _LEAST_INDEX)


def index_path(activities: NDArray, model: Model) -> NDArray:
    """u for each date and for the one after the last; all ones if the model has no common scale."""
    index = np.ones(len(activities) + 1)
    if model.common_scale:
        for t, today in enumerate(activities):
            index[t + 1] = index[t] if np.isnan(today) else next_index(index[t], today, model)
    return index
