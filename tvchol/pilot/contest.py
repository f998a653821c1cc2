"""Factors or none, for a panel small enough for the plain model. Rough forms of both score dates that they leave out.

With factors, correlations move as the factors' variances do. Without them, any pair can move on its own.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d

from tvchol.pilot.covariance import pilot_covariance
from tvchol.pilot.factor_analysis import FactorModel

_VARIANCE_DATES, _PAIR_DATES = 15.0, 40.0  # bandwidths
_TRUST = 0.0, 0.25, 0.5, 0.75  # shares of the nearby dates' estimate beside that of all dates
_MOST_DATES = 1500


def _nearby(values: NDArray, dates: float) -> NDArray:
    """The mean around each date, without the date itself."""
    itself = 1 / (np.sqrt(2 * np.pi) * dates)
    total, weight = (gaussian_filter1d(each, dates, axis=0, mode="constant") for each in (values, np.ones(len(values))))
    return (total - itself * values) / (weight - itself).reshape(-1, *[1] * (values.ndim - 1))


def _moving_variances(values: NDArray) -> NDArray:
    """Each series' own, trusted as far as that predicts."""
    squares = values**2 + 1e-12
    usual, near = squares.mean(axis=0), _nearby(squares, _VARIANCE_DATES)
    tried = np.array([usual + trust * (near - usual) for trust in (*_TRUST, 0.95)])
    best = np.sum(np.log(tried) + squares / tried, axis=1).argmin(axis=0)
    return tried[best, :, np.arange(len(best))].T


def _score(values: NDArray, covariance: NDArray) -> float:
    distance = np.sum(values * np.linalg.solve(covariance, values[..., None])[..., 0], axis=1)
    return float(-np.mean(np.linalg.slogdet(covariance)[1] + distance) / 2)


def _with_moving_pairs(white: NDArray) -> float:
    near, identity = _nearby(white[:, :, None] * white[:, None], _PAIR_DATES), np.eye(white.shape[1])
    return max(_score(white, identity + trust * (near - identity)) for trust in _TRUST)


def lead_of_factors(values: NDArray, static: FactorModel) -> float:
    """In the log score of a date. Each model pays for its static parameters."""
    size = np.sqrt(np.nanmean(values**2, axis=0))
    x, loadings, noise = values[-_MOST_DATES:] / size, static.loadings / size[:, None], static.noise / size**2
    x = x[np.isnan(x).mean(axis=1) < 0.5] if (np.isnan(x).mean(axis=1) < 0.5).sum() > len(x) / 4 else x
    weights = np.linalg.solve(loadings.T / noise @ loadings, loadings.T / noise)
    scores, (dates, series) = np.nan_to_num(x) @ weights.T, x.shape
    x = np.where(np.isnan(x), scores @ loadings.T + np.random.default_rng(0).normal(size=x.shape) * noise**0.5, x)
    scores, left = x @ weights.T, np.sqrt((1 - np.sum(loadings.T * weights, axis=0)).clip(0.05))
    specific = _moving_variances((x - scores @ loadings.T) / left)
    common = _moving_variances(scores)
    common = np.maximum(common - specific @ weights.T**2, 0.1 * common)
    with_factors = _score(x, loadings * common[:, None] @ loadings.T + specific[:, None] * np.eye(series))
    root = np.linalg.cholesky(pilot_covariance(x) + 1e-9 * np.eye(series))
    errors = np.linalg.solve(root, x.T).T
    variance = _moving_variances(errors)
    plain = (
        _with_moving_pairs(errors / np.sqrt(variance))
        - np.log(root.diagonal()).sum()
        - np.log(variance).sum() / 2 / dates
    )
    return with_factors - plain + (series * (series - 1) / 2 - loadings.size) / dates
