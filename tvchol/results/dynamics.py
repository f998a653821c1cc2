"""A draw's vector autoregression at one date, and what follows from it. Arrays only, with draws leading.

    y - centre = Phi x + innovation,        Phi = P + (I - B)^-1 (A - P)

A holds the rows' own coefficients on the predictors x, and P the pilot's.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tvchol.design.design import Design
from tvchol.design.form import Form

_SQUARINGS, _MOST_DOUBLINGS = 14, 40
_FORGOTTEN = 1e-3  # of a shock, in units of the series
_BATCH_BYTES = 8e6


class System(NamedTuple):
    covariance: NDArray  # (n, N, N) of the innovations
    phi: NDArray  # (n, N, X)
    period: int = 1  # the dates after which its cycles repeat
    moved: Callable[[int], "System"] | None = None  # by them, so many dates on

    def at(self, offset: int) -> "System":
        return self.moved(offset) if self.moved and offset else self


def batch_size(series: int, lags: int, horizon: int) -> int:
    return max(int(_BATCH_BYTES // (8 * series**2 * (horizon + (lags + 1) ** 2))), 1)


def system(design: Design, form: Form, alpha: NDArray) -> System:
    return System(form.block(), form.effective(design.lags.dense(alpha), design.lags.dense_pilot_alpha()))


def _companion(lagged: NDArray) -> NDArray:
    count, series, size = lagged.shape
    return np.concatenate([lagged, np.broadcast_to(np.eye(size - series, size), (count, size - series, size))], axis=1)


def largest_root(lagged: NDArray) -> NDArray:
    """The companion matrix's spectral radius, from the norm of a high power. Eigenvalues cost ten times as much."""
    power, log_root = _companion(lagged), np.zeros(len(lagged))
    for squaring in range(_SQUARINGS):
        power = power @ power
        norm = np.sqrt(np.einsum("nij,nij->n", power, power)) + 1e-150
        power /= norm[:, None, None]
        log_root += np.log(norm) / 2 ** (squaring + 1)
    return np.exp(log_root)


def _over_a_period(found: System, lags: int) -> tuple[NDArray, NDArray, NDArray]:
    """For the period that ends on the date: what it keeps of the state, the covariance it adds, and the root a date.

    A season in which shocks grow does no harm if they shrink over the whole period.
    """
    series = found.phi.shape[1]
    size = np.tile(np.sqrt(found.covariance.diagonal(axis1=1, axis2=2)), lags)
    kept, added = np.eye(series * lags)[None], 0.0
    for dates in range(1, found.period + 1):
        then, entry = found.at(1 - dates), kept[..., :series]
        kept, added = (
            kept @ _companion(then.phi[..., 1 : 1 + series * lags]),
            added + entry @ then.covariance @ entry.mT,
        )
        if not _FORGOTTEN < np.abs(kept * size[:, None] / size[..., None]).max() < 1e100:
            break
    return kept, np.asarray(added), largest_root(kept) ** (1 / dates)


def moving_average(found: System, lags: int, steps: int) -> tuple[NDArray, NDArray]:
    """Psi (n, steps, N, N), from the impact on, and which draws are explosive.

    Those are damped until their largest root is 1, so that a few cannot decide a mean.
    """
    count, series, _ = found.phi.shape
    psi, root = np.zeros((count, steps, series, series)), _over_a_period(found, lags)[2] if lags else np.zeros(count)
    damping = np.maximum(root, 1)[:, None, None] ** np.repeat(np.arange(1, lags + 1), series)
    psi[:, 0] = np.eye(series)
    for step in range(1, steps if lags else 0):
        if step == 1 or found.moved:
            lagged = found.at(step).phi[:, :, 1 : 1 + lags * series] / damping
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
    diagonal = np.diagonal(table, axis1=1, axis2=2)
    given, taken = table.sum(axis=1) - diagonal, 100 - diagonal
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
    series, (power, total, root) = found.phi.shape[1], _over_a_period(found, lags)
    is_explosive = root >= 1
    power = power * ~is_explosive[:, None, None]
    for doubling in range(_MOST_DOUBLINGS):
        added = power @ total @ power.mT
        total, power = total + added, power @ power
        if (added.diagonal(axis1=1, axis2=2) <= 1e-13 * total.diagonal(axis1=1, axis2=2))[
            :, :series
        ].all() and doubling > np.log2(lags):
            break
    block = total[:, :series, :series]
    return (block + block.mT) / 2, is_explosive
