"""Factors: estimates of what the series share, which come first in the Cholesky order.

    f = W y,        W = V L' / psi,        V = (L' L / psi)^-1        over the series that a date has
    u = (y - L f) / sqrt(1 - h),        h = diag(L W)

A series is regressed on f, and on the u of a few earlier ones. f has the coefficient L whatever the factors' variance
is. It also holds some of each series' noise: the division gives that back to u, and `noise` says what to take from f.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tvchol.base.tuning import Tuning
from tvchol.errors import InputError
from tvchol.model import Model
from tvchol.pilot import movement
from tvchol.terms.kind import Evidence, Inputs, Kind, Task, stored

SURE_PATHS = 3  # loadings that get a path whatever the test says


class Scores(NamedTuple):
    values: NDArray  # (T, K) without gaps
    measured: NDArray  # (T, K) the same, with a gap where too few series tell of a factor
    residuals: NDArray  # (T, N) u


@dataclass(frozen=True)
class Factors(Kind):
    DIM, ON, COEFFICIENT = "factor", "factor", "loading"

    pilot_loading: NDArray = stored("row factor")  # L, in the user's units; the scores have unit variance
    score_weight: NDArray = stored("row")  # 1 / psi, or 0 for a series that has no say
    tuning: Tuning = field(default_factory=Tuning)

    @classmethod
    def none(cls, series: int) -> "Factors":
        return cls(np.zeros((series, 0)), np.zeros(0))

    @property
    def width(self) -> int:
        return self.pilot_loading.shape[1]

    def inputs(self, design: Any, task: Task) -> Inputs:
        return Inputs(np.arange(self.width), np.eye(self.width), np.ones(self.width), self.pilot_loading[task.row])

    def weights(self, design: Any, task: Task) -> NDArray:
        return np.eye(self.width)

    def moving(self, design: Any, task: Task, evidence: Evidence, model: Model) -> NDArray:
        scores, sure = evidence.columns[self.DIM], np.arange(self.width) < SURE_PATHS
        return movement.with_paths(model, evidence.residual, scores, scores[:, :0], sure)

    def require(self, what: str, instead: str) -> None:
        if not self.width:
            raise InputError(
                f"{what} needs a fit with factors, from Model(factors=...). This one has none: use {instead}."
            )

    def refuse_coefficients(self) -> None:
        if self.width:
            raise InputError(
                "With factors, a series is regressed on the factors and on a few residuals, so its coefficients on "
                "other series, their relevance and their inclusion mean nothing. Use factor_form() for the loadings "
                "and links, or partial_correlation() for direct ties."
            )

    def market(self, scores: NDArray, values: NDArray, otherwise: Callable[[NDArray], NDArray]) -> NDArray:
        """Each date's move of the first factor, with a mean size of 1; NaN on a date without values."""
        if not self.width:
            return otherwise(values)
        return np.where(np.isnan(values).all(axis=1), np.nan, np.sqrt(np.pi / 2) * scores[:, 0])

    def _estimators(self, seen: NDArray) -> Any:
        """For each date, W (K, N) and which factors it measures."""
        whole = np.linalg.inv(np.linalg.cholesky(self.pilot_loading.T * self.score_weight @ self.pilot_loading))
        for date, present in enumerate(seen):
            if date == 0 or (present != seen[date - 1]).any():
                scaled = self.pilot_loading.T * (self.score_weight * present)
                share, vectors = np.linalg.eigh(whole @ scaled @ self.pilot_loading @ whole.T)
                least = self.tuning.thinnest_information * min(5 * share[-1] + 1e-9, 1)
                weights = whole.T @ (vectors / share.clip(least)) @ vectors.T
                weights = weights @ whole @ scaled
                measured = np.abs(weights @ self.pilot_loading - np.eye(self.width)).max(axis=1) < 0.1
            yield weights, measured

    def scores(self, innovations: NDArray) -> Scores:
        """Date by date, so that a date rounds alike whatever dates come with it."""
        values, measured = np.zeros((2, len(innovations), self.width))
        if not self.width:
            return Scores(values, measured, innovations)
        residuals, seen = np.empty(innovations.shape), ~np.isnan(innovations)
        usual = 1 - np.sum(self.pilot_loading.T * next(self._estimators(np.ones((1, seen.shape[1]), bool)))[0], axis=0)
        for date, (weights, known) in enumerate(self._estimators(seen)):
            values[date] = weights @ np.where(seen[date], innovations[date], 0)
            measured[date], left = np.where(known, values[date], np.nan), 1 - np.sum(self.pilot_loading.T * weights, 0)
            left = np.where(left > self.tuning.least_noise_left * usual, left, np.nan)
            residuals[date] = (innovations[date] - self.pilot_loading @ values[date]) / np.sqrt(left)
        return Scores(values, measured, residuals)

    def taken(self, variance: NDArray) -> NDArray:
        """(N, K): a root of what the scores take from the covariance of u, for series with these variances."""
        seen = np.ones((1, len(variance)), bool)
        left = 1 - np.sum(self.pilot_loading.T * next(self._estimators(seen))[0], axis=0)
        values, vectors = np.linalg.eigh(self.noise(seen, variance[None])[0])
        return self.pilot_loading @ (vectors * np.sqrt(values.clip(0))) / np.sqrt(left)[:, None]

    def noise(self, seen: NDArray, variance: NDArray) -> NDArray:
        """(T, K, K): what series with these variances (T, N) add to the covariance of the scores."""
        if not self.width:
            return np.zeros((len(seen), 0, 0))
        found = [
            (weights * own) @ weights.T for (weights, _), own in zip(self._estimators(seen), variance, strict=True)
        ]
        return np.reshape(found, (len(seen), self.width, self.width))


def with_unit_scores(factors: Factors, innovations: NDArray) -> Factors:
    size = np.sqrt(np.mean(factors.scores(innovations).values ** 2, axis=0))
    return replace(factors, pilot_loading=factors.pilot_loading * size)
