"""Value-at-risk and expected shortfall from the predictive distribution.

One date ahead, a portfolio's return is a weighted sum of errors, which may share one t weight. Given their variances
and t weights it is normal, so it is a mixture of normals, over a fixed stratified sample of those. Further ahead it is
simulated.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.special import gammaincinv, ndtr, ndtri

from tvchol.pilot.covariance import row_dots
from tvchol.predict.predictive import Predictive, own_inverse_dof, pooled_times

_SAMPLE, _DOF_GRID = 4096, 50
_WINDOW = 0.2  # of the tail's paths, on either side of a quantile, say who contributes to it


class Tail(NamedTuple):
    """Losses are positive. Contributions (level, N) add up to the totals (level,)."""

    value_at_risk: NDArray
    expected_shortfall: NDArray
    value_at_risk_contribution: NDArray
    expected_shortfall_contribution: NDArray


@cache
def _quantile_tables() -> tuple[NDArray, NDArray]:
    """Of a standard normal, and of dof / chi-squared for each 1 / dof on a grid from 0 to beyond 1/2."""
    points, dof = (np.arange(_SAMPLE) + 0.5) / _SAMPLE, 2 * _DOF_GRID / np.arange(1, _DOF_GRID + 2)[:, None]
    inverse = dof / (2 * gammaincinv(dof / 2, points))
    return ndtri(points), np.vstack([np.ones(_SAMPLE), inverse])


@cache
def _shuffles(series: int) -> NDArray:
    return np.random.default_rng(0).permuted(np.tile(np.arange(_SAMPLE, dtype=np.int16), (2, series, 1)), axis=2)


def _error_variances(step: Predictive, date: int) -> NDArray:
    """(errors, sample). The log of the t's scale is taken to be normal, with the filter's moments."""
    variance, log_scale, spread, inverse_dof, parameter_variance = (array[date, :, None] for array in step.errors)
    scale = np.minimum(np.exp(log_scale), variance)  # which may have been capped
    (normal, inverse), (first, second) = _quantile_tables(), _shuffles(len(scale))
    specific = own_inverse_dof(inverse_dof, step.shared_tail)
    share, below = np.modf(2 * _DOF_GRID * np.vstack([specific, step.shared_tail]))
    below = below.astype(int).ravel()
    weights = (1 - share) * inverse[below] + share * inverse[below + 1]
    tails = np.take_along_axis(weights[:-1], first, axis=1)
    if step.shared_tail:  # it takes over that much of each error's own tail, and leaves its variance
        tails *= weights[-1] * (1 - 2 * step.shared_tail) * (1 - 2 * specific) / (1 - 2 * inverse_dof)
    return scale * np.exp(np.sqrt(spread) * normal[second]) * tails + parameter_variance


def _density(z: NDArray) -> NDArray:
    return np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)


class _Mixture(NamedTuple):
    """Of normals, as (ordering, sample)."""

    mean: NDArray
    sd: NDArray

    def standardized(self, values: NDArray) -> NDArray:
        return (values[:, None, None] - self.mean) / self.sd

    def quantiles(self, levels: NDArray) -> NDArray:
        """By Newton's method on the probit scale, where the distribution function is nearly straight."""
        found = self.mean.mean() + np.median(self.sd) * ndtri(levels)
        for _ in range(50):
            z = self.standardized(found)
            probit = ndtri(ndtr(z).mean(axis=(1, 2)).clip(1e-300, 1 - 1e-16))
            change = (ndtri(levels) - probit) * _density(probit) / (_density(z) / self.sd).mean(axis=(1, 2))
            found = found + change
            if np.abs(change).max() < 1e-7 * self.sd.mean():
                break
        return found

    def shortfalls(self, quantiles: NDArray, levels: NDArray) -> NDArray:
        z = self.standardized(quantiles)
        return (self.sd * _density(z) - self.mean * ndtr(z)).mean(axis=(1, 2)) / levels


def _mixture(steps: list[Predictive], date: int, weights: NDArray, exposures: list[NDArray]) -> _Mixture:
    variances = [
        np.sum(exposure[date, :, None] ** 2 * _error_variances(step, date), axis=0)
        for step, exposure in zip(steps, exposures, strict=True)
    ]
    means = np.array([row_dots(step.mean[date], weights[date]) for step in steps])
    return _Mixture(means[:, None], np.sqrt(variances).clip(1e-150))


def dated_risk(steps: list[Predictive], values: NDArray, weights: NDArray, levels: NDArray) -> xr.Dataset:
    exposures, earned = (
        [step.exposures(weights) for step in steps],
        row_dots(np.where(weights == 0, 0, values), weights),
    )
    (at_risk, shortfall), pit = np.zeros((2, len(values), len(levels))), np.full(len(values), np.nan)
    for date in np.flatnonzero(weights.any(axis=1)).tolist():
        mixture = _mixture(steps, date, weights, exposures)
        quantiles = mixture.quantiles(levels)
        at_risk[date], shortfall[date] = -quantiles, mixture.shortfalls(quantiles, levels)
        pit[date] = ndtr(mixture.standardized(earned[[date]])).mean()
    variance = row_dots(pooled_times(steps, weights[..., None])[..., 0], weights)
    return xr.Dataset(
        {
            "value_at_risk": (("time", "level"), at_risk),
            "expected_shortfall": (("time", "level"), shortfall),
            "pit": ("time", pit),
            "portfolio_volatility": ("time", np.sqrt(variance)),
            "portfolio_return": ("time", earned),
            "portfolio_mean": ("time", row_dots(np.mean([step.mean for step in steps], axis=0), weights)),
        },
        {"level": levels},
    )


def one_step_tail(steps: list[Predictive], weights: NDArray, levels: NDArray) -> Tail:
    """For the first date. A contribution is the series' expected loss at the quantile, or beyond it."""
    first = [step.part(slice(1)) for step in steps]
    exposures = [step.exposures(weights[None]) for step in first]
    mixture = _mixture(first, 0, weights[None], exposures)
    quantiles, at, beyond = mixture.quantiles(levels), 0.0, 0.0
    z = mixture.standardized(quantiles)
    for number, (step, exposure) in enumerate(zip(first, exposures, strict=True)):
        sd, standardised = mixture.sd[number], z[:, number]
        # Each series' covariance with the portfolio, over the portfolio's standard deviation.
        shared = step.effects((exposure.T * _error_variances(step, 0) / sd)[None])[0].T
        likely = _density(standardised) / sd
        at = at + likely.sum(axis=1)[:, None] * step.mean[0] + (likely * standardised) @ shared
        beyond = beyond + ndtr(standardised).sum(axis=1)[:, None] * step.mean[0] - _density(standardised) @ shared
    at, beyond = at / (_density(z) / mixture.sd).sum(axis=(1, 2))[:, None], beyond / (mixture.sd.size * levels[:, None])
    return Tail(-quantiles, mixture.shortfalls(quantiles, levels), -weights * at, -weights * beyond)


def simulated_tail(returns: NDArray, weights: NDArray, levels: NDArray) -> Tail:
    """From (paths, N) returns over the horizon."""
    losses = -returns * weights
    losses = losses[np.argsort(-losses.sum(axis=1))]
    at_risk, at, beyond = np.quantile(losses.sum(axis=1), 1 - levels), [], []
    for level, loss in zip(levels, at_risk, strict=True):
        count = max(round(level * len(losses)), 1)
        near = losses[int((1 - _WINDOW) * count) : int((1 + _WINDOW) * count) + 1].mean(axis=0)
        at.append(near + (loss - near.sum()) * np.abs(near) / np.abs(near).sum())
        beyond.append(losses[:count].mean(axis=0))
    return Tail(at_risk, np.sum(beyond, axis=1), np.array(at), np.array(beyond))
