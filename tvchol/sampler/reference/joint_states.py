"""Joint Kalman algebra over all q scaled states, for the paper's own scheme. It is written to be read.

    y[t] = z[t]' b[t] + N(0, v[t]),    b[t] = diag(phi) b[t-1] + N(0, diag(1 - phi^2)),    b[1] ~ N(0, I)

`precision[t]` is 1 / v[t], or 0 on a skipped date. Regimes enter through z alone.
"""

import math

import numpy as np

from tvchol.compiled.dense import cholesky, solve_lower, solve_upper
from tvchol.compiled.jit import Array, kernel
from tvchol.compiled.streams import normal


@kernel
def _inverse(matrix: Array) -> Array:
    factor, inverse = matrix.copy(), np.eye(len(matrix))
    cholesky(factor)
    for row in inverse:
        solve_lower(factor, row)
        solve_upper(factor, row)
    return inverse


@kernel
def future_information(y: Array, z: Array, precision: Array, phi: Array) -> tuple[Array, Array]:
    """Omega and mu of p(y[t+1:] | b[t]), which is proportional to exp(mu' b - b' Omega b / 2)."""
    dates, count = z.shape
    omega, mu = np.zeros((dates, count, count)), np.zeros((dates, count))
    innovation = 1 - phi * phi
    for t in range(dates - 2, -1, -1):
        seen = omega[t + 1] + np.outer(z[t + 1], z[t + 1] * precision[t + 1])
        shifted = mu[t + 1] + z[t + 1] * (precision[t + 1] * y[t + 1])
        carry = np.diag(phi / innovation) @ _inverse(seen + np.diag(1 / innovation))
        block, vector = carry @ seen, carry @ shifted
        for i in range(count):
            mu[t, i] = vector[i]
            for j in range(count):
                omega[t, i, j] = (block[i, j] * phi[j] + block[j, i] * phi[i]) / 2
    return omega, mu


@kernel
def leave_one_out(mean: Array, covariance: Array, omega: Array, mu: Array) -> tuple[Array, Array]:
    """Moments of b[t] given every y but y[t], from its prediction and the future's information."""
    past = _inverse(covariance)
    combined = _inverse(past + omega)
    return combined @ (past @ mean + mu), combined


@kernel
def log_predictive(y: float, z: Array, precision: float, mean: Array, covariance: Array) -> float:
    """log p(y) for b ~ N(mean, covariance), less the terms that do not depend on z."""
    growth = 1 + precision * (z @ (covariance @ z))
    return -(math.log(growth) + precision * (y - z @ mean) ** 2 / growth) / 2


@kernel
def observe(y: float, z: Array, precision: float, mean: Array, covariance: Array) -> tuple[Array, Array]:
    reach = covariance @ z
    gain = reach * (precision / (1 + precision * (z @ reach)))
    return mean + gain * (y - z @ mean), covariance - np.outer(gain, reach)


@kernel
def predict(phi: Array, mean: Array, covariance: Array) -> tuple[Array, Array]:
    return phi * mean, np.outer(phi, phi) * covariance + np.diag(1 - phi * phi)


@kernel
def draw_states(means: list[Array], covariances: list[Array], phi: Array, streams: Array, lane: int) -> Array:
    """Sample (T, q) states backwards from their filtered moments."""
    states, innovation = np.zeros((len(means), len(phi))), 1 - phi * phi
    for t in range(len(means) - 1, -1, -1):
        factor = _inverse(covariances[t])
        draw = factor @ means[t]
        if t + 1 < len(means):
            for j in range(len(phi)):
                factor[j, j] += phi[j] ** 2 / innovation[j]
                draw[j] += phi[j] / innovation[j] * states[t + 1, j]
        cholesky(factor)
        solve_lower(factor, draw)
        for j in range(len(phi)):
            draw[j] += normal(streams, lane)
        solve_upper(factor, draw)
        for j in range(len(phi)):
            states[t, j] = draw[j]
    return states
