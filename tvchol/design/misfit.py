"""Signs, from the pilot alone, that the model does not suit the data."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tvchol.base.spread import Run, by_series, in_turn
from tvchol.design.design import Design
from tvchol.errors import listing
from tvchol.model import Model
from tvchol.terms.kind import Task

_MOST_SHORTFALL = 0.05  # of a portfolio's volatility
# A lag counts if it is both large enough to matter and too large for chance.
_LEAST_AUTOCORRELATION, _SIGNIFICANT = 0.2, 4.0
_LAGS_CHECKED = 8


def _useful_lags(values: NDArray) -> tuple[int, float]:
    """The last lag with a partial autocorrelation that counts, and the largest of those. Robust to volatility."""
    seen = ~np.isnan(values)
    x = np.where(seen, values - np.nanmean(values), 0)
    limit = 4 * np.mean(np.abs(x[seen]))  # a few huge dates are no persistence
    x = x.clip(-limit, limit)
    forward, backward, last, largest = x, x, 0, 0.0
    for lag in range(1, min(_LAGS_CHECKED, len(x) // 10) + 1):  # Burg's recursion
        forward, backward = forward[1:], backward[:-1]
        products = forward * backward
        partial = 2 * products.sum() / max(forward @ forward + backward @ backward, 1e-300)
        if abs(partial) > _LEAST_AUTOCORRELATION and abs(products.sum()) > _SIGNIFICANT * np.sqrt(products @ products):
            last, largest = lag, max(largest, partial, key=abs)
        forward, backward = forward - partial * backward, backward - partial * forward
    return last, largest


def _useful_lags_of_each(values: NDArray) -> NDArray:
    return np.array([_useful_lags(column) for column in values.T.copy()]).T


def autocorrelation_problem(innovations: NDArray, panel: pd.DataFrame, model: Model, run: Run = in_turn) -> str | None:
    names = panel.columns
    more, size = by_series(run, _useful_lags_of_each, innovations)
    found = np.flatnonzero(more)[np.argsort(-np.abs(size[more > 0]), kind="stable")]
    if len(found) <= len(names) // 20:  # a few of very many harm little
        return None
    needed = by_series(run, _useful_lags_of_each, panel.to_numpy()[:, found])[0]
    advice = max(int(np.ceil(np.median(needed))), model.lags + 1)
    return (
        f"The residuals of {len(found)} of {len(names)} series are autocorrelated: "
        f"{listing((f'{names[at]} ({size[at]:.2f})' for at in found), 5)}. Bands will be too narrow, and show "
        f"changes that are not there. Try Model(lags={advice}) (--lags {advice})."
    )


def _volatility_share(design: Design, weights: NDArray) -> float:
    """A portfolio's volatility in the pilot with the chosen regressors, over that with all."""
    exposure, variance, covariance = weights.copy(), 0.0, design.slots.pilot_covariance
    for row in design.order(0)[::-1]:
        regressors = design.regressors(0, row)
        slopes = design.slots.pilot_slopes[0, row, : len(regressors)]
        variance += exposure[row] ** 2 * design.slots.noise(Task(0, row))
        exposure[regressors] += exposure[row] * slopes
    return float(np.sqrt(variance / (weights @ covariance @ weights)))


def shortfall_problem(design: Design, model: Model) -> str | None:
    if (
        not design.slots.pilot_covariance.size
        or model.max_regressors is None
        or model.max_regressors >= len(design.scale) - 1
    ):
        return None
    shortfall = 1 - _volatility_share(design, design.scale)
    if shortfall < _MOST_SHORTFALL:
        return None
    return (
        f"max_regressors={model.max_regressors} drops links between the series, so the volatility of an equal-weight "
        f"portfolio is understated by about {shortfall:.0%}. Raise max_regressors (--max-regressors) to keep them."
    )
