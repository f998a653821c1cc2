"""A draw's vector autoregression at one date, and what follows from it. Arrays only, with draws leading.

    y - centre = Phi x + innovation,        Phi = P + (I - B)^-1 (A - P)

A holds the rows' own coefficients on the predictors x, and P the pilot's.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tvchol.design.design import Design
from tvchol.design.form import Form

_SQUARINGS, _MOST_DOUBLINGS = 14, 40
_BATCH_BYTES = 8e6


class System(NamedTuple):
    covariance: NDArray  # (n, N, N) of the innovations
    phi: NDArray  # (n, N, X)


def batch_size(series: int, lags: int, horizon: int) -> int:
    return max(int(_BATCH_BYTES // (8 * series**2 * (horizon + (lags + 1) ** 2))), 1)


def system(design: Design, form: Form, alpha: NDArray) -> System:
    return System(form.block(), form.effective(design.lags.dense(alpha), design.lags.dense_pilot_alpha()))


def largest_root(lagged: NDArray) -> NDArray:
    """The companion matrix's spectral radius, from the norm of a high power. Eigenvalues cost ten times as much."""
    count, series, size = lagged.shape
    power, log_root = np.zeros((count, size, size)), np.zeros(count)
    power[:, :series], power[:, series:] = lagged, np.eye(size - series, size)
    for squaring in range(_SQUARINGS):
        power = power @ power
        norm = np.sqrt(np.einsum("nij,nij->n", power, power)) + 1e-150
        power /= norm[:, None, None]
        log_root += np.log(norm) / 2 ** (squaring + 1)
    return np.exp(log_root)


def moving_average(phi: NDArray, lags: int, steps: int) -> tuple[NDArray, NDArray]:
    """Psi (n, steps, N, N), from the impact on, and which draws are explosive.

    Those are damped until their largest root is 1, so that a few cannot decide a mean.
    """
    count, series, _ = phi.shape
    lagged, psi = phi[:, :, 1 : 1 + lags * series], np.zeros((count, steps, series, series))
    root = largest_root(lagged) if lags else np.zeros(count)
    lagged = lagged / np.maximum(root, 1)[:, None, None] ** np.repeat(np.arange(1, lags + 1), series)
    psi[:, 0] = np.eye(series)
    for step in range(1, steps):
        for lag in range(min(lags, step)):
            psi[:, step] += lagged[:, :, lag * series : (lag + 1) * series] @ psi[:, step - 1 - lag]
    return psi, root > 1


def impacts(covariance: NDArray, order: NDArray | None = None, unit: bool = False) -> NDArray:
    """(n, row, shock). With an order they are Cholesky's, and without it Pesaran and Shin's generalized ones.

    A shock moves its own series by one standard deviation of its error, or by one unit.
    """
    found = covariance / np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))[:, None]
    if order is not None:
        found[:, order[:, None], order] = np.linalg.cholesky(covariance[:, order[:, None], order])
    return found / np.diagonal(found, axis1=1, axis2=2)[:, None] if unit else found


def without_ties(found: System, mean: System) -> System:
    """Draws whose ties between series are only their deviations from the posterior's `mean`, which has correlations."""
    series, size = found.covariance.shape[1], np.sqrt(np.diagonal(found.covariance, axis1=1, axis2=2))
    is_own = (np.arange(found.phi.shape[2]) - 1) % series == np.arange(series)[:, None]
    shared = (mean.covariance - np.eye(series)) * size[:, None] * size[..., None]
    return System(found.covariance - shared, found.phi - mean.phi * ~is_own)


def connectedness(found: System, psi: NDArray) -> dict[str, NDArray]:
    """Diebold and Yilmaz's measures, in percent. table[row, col] is col's share of row's forecast error variance.

    pairwise[row, col] is what col gives to row, less what it takes from it.
    """
    shares = np.sum((psi @ impacts(found.covariance)[:, None]) ** 2, axis=1)
    table = 100 * shares / shares.sum(axis=2, keepdims=True)
    own = np.diagonal(table, axis1=1, axis2=2)
    given, taken = table.sum(axis=1) - own, 100 - own
    return {
        "table": table,
        "total": taken.mean(axis=1),
        "to": given,
        "from": taken,
        "net": given - taken,
        "pairwise": table - table.mT,
    }


def stationary_covariance(found: System, lags: int) -> tuple[NDArray, NDArray]:
    """Of the series, if the draw held for ever; and whether it has none. Each round doubles the steps summed."""
    count, series, _ = found.phi.shape
    lagged, size = found.phi[..., 1 : 1 + series * lags], series * lags
    is_explosive, (power, total) = largest_root(lagged) >= 1, np.zeros((2, count, size, size))
    power[:, :series], power[:, series:] = lagged * ~is_explosive[:, None, None], np.eye(size - series, size)
    total[:, :series, :series] = found.covariance
    for doubling in range(_MOST_DOUBLINGS):
        added = power @ total @ power.mT
        total, power = total + added, power @ power
        if (added.diagonal(axis1=1, axis2=2) <= 1e-13 * total.diagonal(axis1=1, axis2=2))[
            :, :series
        ].all() and doubling > np.log2(lags):
            break
    own = total[:, :series, :series]
    return (own + own.mT) / 2, is_explosive
