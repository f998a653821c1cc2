"""Several dates ahead with lags or outside regressors.

A VAR's recursions give the moments under the expected coefficients. But an error in a coefficient stays the same from
step to step, and compounds. What that adds is measured on simulated paths, each against a twin that has the same
innovations and the expected coefficients. So the simulation's noise touches the addition alone.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tvchol.errors import warn
from tvchol.predict.filter.panel import Stepped, forecast_of
from tvchol.predict.paths import BATCH, steps

_BATCHES = 2
_MOST_MIXED = 200  # series; with more, the paths are too few to tell anything but variances


class Outlook(NamedTuple):
    """One ordering's, in the user's units."""

    mean: NDArray  # (horizon, N)
    covariance: NDArray  # (horizon, N, N)
    running_covariance: NDArray  # (horizon, N, N) of the sum up to each step


def _expected(stepped: Stepped, ordering: int, exog: NDArray) -> tuple[Outlook, NDArray]:
    """With each step's lag coefficients. The state is the next date, the `lags` before it, and the running sum."""
    design, recent = stepped[0].state.design, stepped[0].state.recent
    series, lagged, pilot = len(design.scale), recent.values.size, design.lags.dense_pilot_alpha()
    past, spread = recent.values.ravel(), np.diag(np.append(recent.variance.ravel(), np.zeros(series)))
    found, ahead = [], forecast_of(stepped, ordering, ahead=True)
    for step, outside in enumerate(exog - design.lags.predictor_centre[1 + lagged :]):
        x, today = np.concatenate([[1.0], past, outside]), ahead.part(slice(step, step + 1))
        predicted, shift = today.predictive(x[None], pilot @ x, 0.0), design.lags.dense(today.coefficients()[1])
        phi = (pilot + predicted.form.spread(design.scale[:, None] * shift)[0])[:, 1 : 1 + lagged]
        carry = np.vstack(
            [np.pad(phi, ((0, 0), (0, series))), np.eye(lagged, lagged + series), np.hstack([phi, np.eye(series)])]
        )
        # One date alone has the uncertainty about its mean in closed form. For more, the paths supply it.
        noise = (predicted if len(exog) == 1 else today.of_innovations()).form.block()[0]
        shock = np.vstack([np.eye(series), np.zeros((lagged, series)), np.eye(series)])
        joint = carry @ spread @ carry.T + shock @ noise @ shock.T
        joint = (joint + joint.T) / 2
        mean, kept = predicted.mean[0] - today.centres[0], np.r_[:lagged, -series:0]
        found.append((mean + today.centres[0], joint[:series, :series], joint[-series:, -series:], phi))
        past, spread = np.append(mean, past)[:lagged], joint[np.ix_(kept, kept)]
    if lagged and len(exog) > 1:
        root = np.abs(np.linalg.eigvals(carry[:lagged, :lagged])).max()
        if root ** len(exog) > 1.5:
            warn(f"The expected lag coefficients are explosive, with a root of {root:.3f}. Far steps mean little.")
    means, covariances, sums, lags = map(np.array, zip(*found, strict=True))
    return Outlook(means, covariances, sums), lags


def _stretched(covariance: NDArray, simulated: NDArray, twins: NDArray) -> NDArray:
    """By the linear map that takes the twins' covariance to the paths'. It stays positive definite."""
    if covariance.shape[1] > _MOST_MIXED:
        simulated, twins = (each * np.eye(covariance.shape[1]) for each in (simulated, twins))
    stretch = np.linalg.cholesky(simulated) @ np.linalg.inv(np.linalg.cholesky(twins))
    found = stretch @ covariance @ stretch.mT
    return (found + found.mT) / 2


def with_mean(stepped: Stepped, ordering: int, exog: NDArray) -> Outlook:
    expected, lags = _expected(stepped, ordering, exog)
    if len(exog) == 1:
        return expected
    # The paths, their twins, and the running sums of both, all less the expected mean.
    (horizon, series), recent = expected.mean.shape, stepped[0].state.recent.values.ravel()
    first, second = np.zeros((4, horizon, series)), np.zeros((4, horizon, series, series))
    for batch in range(_BATCHES):
        sums = np.zeros((2, BATCH, series))
        for at, step in enumerate(steps(stepped, ordering, exog, batch)):
            if not at:
                past = step.past - recent
            now = np.array([step.values - expected.mean[at], past @ lags[at].T + step.innovations])
            past, sums = np.hstack([now[1], past])[:, : len(recent)], sums + now
            both = np.concatenate([now, sums])
            first[:, at] += both.mean(axis=1) / _BATCHES
            second[:, at] += both.mT @ both / (BATCH * _BATCHES)
    spread = second - first[..., None] * first[..., None, :]
    found = expected.mean + first[0] - first[1], *map(_stretched, expected[1:], spread[::2], spread[1::2])
    for whole, exact in zip(found, _expected(stepped, ordering, exog[:1])[0], strict=True):
        whole[0] = exact[0]
    return Outlook._make(found)
