"""Signs, from the pilot alone, that the model does not suit the data."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tvchol.base.spread import Run, by_series, in_turn
from tvchol.design.design import Design
from tvchol.errors import listing
from tvchol.model import Model, allows_for_persistence
from tvchol.pilot.persistence import useful_lags_of_each
from tvchol.terms.kind import Task

_MOST_SHORTFALL = 0.05  # of a portfolio's volatility


def autocorrelation_problem(innovations: NDArray, panel: pd.DataFrame, model: Model, run: Run = in_turn) -> str | None:
    if allows_for_persistence(model):
        return None
    names = panel.columns
    more, size = by_series(run, useful_lags_of_each, innovations)
    found = np.flatnonzero(more)[np.argsort(-np.abs(size[more > 0]), kind="stable")]
    if len(found) <= len(names) // 20:  # a few of very many harm little
        return None
    needed = by_series(run, useful_lags_of_each, panel.to_numpy()[:, found])[0]
    advice = max(int(np.ceil(np.median(needed))), model.lag_count + 1)
    return (
        f"The residuals of {len(found)} of {len(names)} series are autocorrelated: "
        f"{listing((f'{names[at]} ({size[at]:.2f})' for at in found), 5)}. Bands will be too narrow, and show "
        f"changes that are not there. Try Model(lags={advice}) (--lags {advice})"
        + (", or leave the lags to tvchol." if model.lags != "auto" else ".")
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
