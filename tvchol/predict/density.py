"""The predictive density of the series under a model with factors.

    p(y) = integral over f of  p(f) prod_i t(e[i]),        e = (I - B) (y - mean - Phi f)

The factors' estimate is a function of y, so the rows' own densities would count y twice. Here f is integrated out, by
importance sampling around its mode. Each series and each factor keeps its own tails.
"""

from functools import cache

import numpy as np
import scipy
from numpy.typing import NDArray
from scipy import special

from tvchol.predict.predictive import Errors, Predictive

_WORK, _POINTS = 200_000, (128, 4096)  # points times errors for a date, and the range of the points
_PROPOSAL_DOF, _ROUNDS = 6.0, 30
_HALF_DOFS = np.geomspace(5000, 0.5, 400)


def _student(errors: Errors) -> tuple[NDArray, NDArray]:
    """The squared scale and degrees of freedom of a t whose log variance has the filter's mean and spread."""
    half = 0.5 / errors.inverse_dof.clip(1e-4)
    spread = errors.log_spread + special.polygamma(1, half)
    matched = np.interp(spread, special.polygamma(1, _HALF_DOFS), _HALF_DOFS)
    mean = np.minimum(errors.log_scale, np.log(errors.variance)) + np.log(half) - special.digamma(half)
    return np.exp(mean - np.log(matched) + special.digamma(matched)) + errors.parameter_variance, 2 * matched


@cache
def _proposal(count: int, power: int) -> tuple[NDArray, NDArray]:
    """Evenly spread points of a standard multivariate t, in opposite pairs, and their log densities."""
    uniform = scipy.stats.qmc.Sobol(count + 1, seed=0).random_base2(power - 1).clip(1e-12, 1 - 1e-12)
    points = special.ndtri(uniform[:, 1:]) * np.sqrt(
        _PROPOSAL_DOF / scipy.stats.chi2.ppf(uniform[:, :1], _PROPOSAL_DOF)
    )
    points = np.vstack([points, -points])
    return points.T, scipy.stats.multivariate_t(np.zeros(count), df=_PROPOSAL_DOF).logpdf(points)


def _integral(target: NDArray, slopes: NDArray, square: NDArray, dof: NDArray) -> float:
    """The log of the integral over f of  prod t(target - slopes f)."""
    mode, weight = np.zeros(slopes.shape[1]), 1 / square
    for _ in range(_ROUNDS):
        scaled, before = slopes.T * weight, weight
        mode = np.linalg.solve(scaled @ slopes, scaled @ target)
        weight = (dof + 1) / (dof * square + (target - slopes @ mode) ** 2)
        if np.abs(weight / before - 1).max() < 0.02:
            break
    root = np.linalg.cholesky(slopes.T * (weight * (dof + 1) / (dof + 3)) @ slopes)
    points, proposed = _proposal(len(mode), int(np.log2(np.clip(_WORK // len(target), *_POINTS))))
    left = (target - slopes @ mode)[:, None] - np.linalg.solve(root, slopes.T).T @ points
    kernel = -0.5 * (dof + 1) @ np.log1p(left**2 / (dof * square)[:, None])
    constant = special.gammaln((dof + 1) / 2) - special.gammaln(dof / 2) - np.log(np.pi * dof * square) / 2
    return constant.sum() - np.log(root.diagonal()).sum() + special.logsumexp(kernel - proposed) - np.log(len(proposed))


def log_density(found: Predictive, values: NDArray) -> NDArray:
    """Of each date's observed series. A linked series that is missing adds its variance to its followers'."""
    form, seen, (square, dof) = found.form, ~np.isnan(values), _student(found.errors)
    for row, parents in form.linked():
        unseen = form.links[:, row, : len(parents)] ** 2 * form.variance[:, parents] * ~seen[:, parents]
        square[:, row] += unseen.sum(axis=1)
    specific = form.unlink(
        np.concatenate([np.nan_to_num(values - found.mean)[..., None], form.loadings], 2) * seen[..., None]
    )
    prior, scores = np.pad(np.linalg.inv(found.factor_root), ((0, 0), (0, 0), (1, 0))), np.zeros(len(values))
    for date in np.flatnonzero(seen.any(axis=1)):
        taken = np.append(seen[date], loaded := form.loadings[date].any(axis=0))
        lines = np.vstack([specific[date], prior[date]])[np.ix_(taken, np.append(True, loaded))]
        scores[date] = _integral(lines[:, 0], lines[:, 1:], square[date, taken], dof[date, taken])
    return scores
