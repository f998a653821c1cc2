"""Factors: estimates of what the series share, which come first in the Cholesky order.

    f = W y,        W = V L' / psi,        V = (L' L / psi)^-1        over the series that a date has
    u = (y - L f) / sqrt(1 - h),        h = diag(L W)

A series is regressed on f, and on the u of a few earlier ones. f has the coefficient L whatever the factors' variance
is. It also holds some of each series' noise: the division gives that back to u, and `noise` says what to take from f.
A basket's u gets back what its members' do.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tvchol.base.labels import pieces
from tvchol.base.tuning import Tuning
from tvchol.errors import InputError
from tvchol.model import Model
from tvchol.pilot import movement
from tvchol.pilot.recursions import capped_averages
from tvchol.terms.kind import Evidence, Inputs, Kind, Task, stored
from tvchol.terms.parts import Parts

SURE_PATHS = 3  # loadings that get a path whatever the test says
_HELD_VALUES = 2e5


class Standing(NamedTuple):
    """What decides each series' say in the next date's scores. All are (N,)."""

    variance: NDArray  # of its recent u, over the usual
    waiting: NDArray  # dates that a newcomer still needs
    say: NDArray  # on the last date, as a share of its weight

    @classmethod
    def first(cls, series: int) -> "Standing":
        return cls(np.ones(series), np.zeros(series), np.ones(series))


class Scores(NamedTuple):
    values: NDArray  # (T, K) without gaps
    measured: NDArray  # (T, K) the same, with a gap where too few series tell of a factor
    residuals: NDArray  # (T, N) u


@dataclass(frozen=True)
class Factors(Kind):
    DIM, ON, COEFFICIENT = "factor", "factor", "loading"

    pilot_loading: NDArray = stored("row factor", "L: the pilot's loadings on factors of unit variance", "{}")
    score_weight: NDArray = stored("row", "weight in the factors' scores: 1 / the series' noise, or 0", "({})-2")
    basket_row: NDArray = stored("basket", "position along row of a series that is a portfolio of others")
    basket_weight: NDArray = stored("basket row", "weights of that portfolio")
    tuning: Tuning = field(default_factory=Tuning)

    @classmethod
    def none(cls, series: int) -> "Factors":
        return cls(np.zeros((series, 0)), np.zeros(0), np.zeros(0, int), np.zeros((0, series)))

    @property
    def width(self) -> int:
        return self.pilot_loading.shape[1]

    def inputs(self, design: Parts, task: Task) -> Inputs:
        return Inputs(np.arange(self.width), np.eye(self.width), np.ones(self.width), self.pilot_loading[task.row])

    def weights(self, design: Parts, task: Task) -> NDArray:
        return np.eye(self.width)

    def moving(self, design: Parts, task: Task, evidence: Evidence, model: Model) -> NDArray:
        scores, sure = evidence.columns[self.DIM], np.arange(self.width) < SURE_PATHS
        return movement.with_paths(model, evidence.residual, scores, scores[:, :0], sure, evidence.is_tight)

    def require(self, what: str, instead: str) -> None:
        if not self.width:
            raise InputError(
                f"{what} needs a fit with factors, from Model(factors=...). This one has none: use {instead}."
            )

    def market(self, scores: NDArray, values: NDArray, otherwise: Callable[[NDArray], NDArray]) -> NDArray:
        """Each date's move of the first factor, with a mean size of 1; NaN on a date without values."""
        if not self.width:
            return otherwise(values)
        return np.where(np.isnan(values).all(axis=1), np.nan, np.sqrt(np.pi / 2) * scores[:, 0])

    def market_weights(self) -> NDArray | float:
        """Of a portfolio that follows the first factor."""
        return self.pilot_loading[:, 0] * self.score_weight if self.width else 0.0

    @cached_property
    def _whitener(self) -> NDArray:
        return np.linalg.inv(np.linalg.cholesky(self.pilot_loading.T * self.score_weight @ self.pilot_loading))

    @cached_property
    def _usually_left(self) -> NDArray:
        """1 - h, when all the series are there."""
        return 1 - np.sum(
            self.pilot_loading.T * next(self._estimators(np.ones((1, len(self.score_weight)))))[1], axis=0
        )

    def _estimators(self, says: NDArray) -> Iterator[tuple[slice, NDArray, NDArray]]:
        """Runs of dates with the same says, their W (K, N), and which factors that measures. A gap has a say of 0."""
        changes = 1 + np.flatnonzero((says[1:] != says[:-1]).any(axis=1))
        for first, stop in pairwise([0, *changes, len(says)] if len(says) else []):
            scaled = self.pilot_loading.T * (self.score_weight * says[first])
            inverse, measured = inverted(scaled @ self.pilot_loading, self._whitener, self.tuning)
            yield slice(first, stop), inverse @ scaled, measured

    def scores(self, innovations: NDArray, says: NDArray | float = 1.0) -> Scores:
        """Each date has products of its own, so that it rounds alike whatever dates come with it."""
        values, measured = np.zeros((2, len(innovations), self.width))
        if not self.width:
            return Scores(values, measured, innovations)
        residuals, seen = np.empty(innovations.shape), ~np.isnan(innovations)
        for dates, weights, known in self._estimators(seen * says):
            left = 1 - np.sum(self.pilot_loading.T * weights, 0)
            root = np.sqrt(np.where(left > self.tuning.least_noise_left * self._usually_left, left, np.nan))
            values[dates] = _by_date(weights, np.where(seen[dates], innovations[dates], 0))
            measured[dates] = np.where(known, values[dates], np.nan)
            plain = innovations[dates] - _by_date(self.pilot_loading, values[dates])
            residuals[dates] = plain / root
            if len(self.basket_row):
                residuals[dates, self.basket_row] += _by_date(
                    self.basket_weight, np.nan_to_num(residuals[dates] - plain)
                )
        return Scores(values, measured, residuals)

    def says(self, innovations: NDArray, usual: NDArray, standing: Standing) -> tuple[NDArray, Standing]:
        """(T, N) on new dates, from earlier ones. `usual` is the variance of u, which the weights were chosen for."""
        found, rate, cap = np.tile(standing.say, (len(innovations), 1)), self.tuning.say_rate, self.tuning.say_cap
        for date, today in enumerate(innovations if self.width and self.tuning.learns_structure else ()):
            variance, seen = standing.variance, ~np.isnan(today)
            counted = variance[seen & (self.score_weight > 0)]
            allowed = self.tuning.say_ratio * np.median(counted) if len(counted) else np.inf
            found[date] = (standing.waiting <= 0) * np.minimum(allowed / variance, 1)
            square = self.scores(today[None], found[date]).residuals[0] ** 2 / usual
            variance = capped_averages(square[None], variance, rate, cap, (0, 1e-3))[1]
            standing = Standing(variance, standing.waiting - seen, found[date])
        return found, standing

    def taken(self, variance: NDArray) -> NDArray:
        """(N, K): a root of what the scores take from the covariance of u, for series with these variances."""
        values, vectors = np.linalg.eigh(self.noise(np.ones((1, len(variance))), variance[None])[0])
        return self.pilot_loading @ (vectors * np.sqrt(values.clip(0))) / np.sqrt(self._usually_left)[:, None]

    def presence(self, residuals: NDArray) -> NDArray:
        """(T, N): how many times `taken` a series loses on each date, as fewer series make noisier scores."""
        share = 1 - self._usually_left
        noisier = share.sum() / (~np.isnan(residuals) @ share).clip(0.01)[:, None]
        return np.sqrt(noisier * (1 - share) / (1 - noisier * share).clip(0.1)) + 0 * residuals

    def noise(self, seen: NDArray, variance: NDArray) -> NDArray:
        """(T, K, K): what series with these variances (T, N) add to the covariance of the scores."""
        found = np.zeros((len(seen), self.width, self.width))
        for dates, weights, _ in self._estimators(seen) if self.width else ():
            for part in pieces(dates.stop - dates.start, _HELD_VALUES / weights.size):
                found[dates][part] = (weights * variance[dates][part, None]) @ weights.T
        return found


def inverted(information: NDArray, whitener: NDArray, tuning: Tuning) -> tuple[NDArray, NDArray]:
    """V (..., K, K), shrunk where a date has too little information; and which factors the date still measures.

    `whitener` is the inverse root of the information that all the series have.
    """
    share, vectors = np.linalg.eigh(whitener @ information @ whitener.T)
    least = tuning.thinnest_information * np.minimum(5 * share[..., -1:] + 1e-9, 1)
    inverse = whitener.T @ (vectors / np.maximum(share, least)[..., None, :]) @ vectors.mT @ whitener
    return inverse, np.abs(inverse @ information - np.eye(len(whitener))).max(axis=-1) < 0.1


def _by_date(matrix: NDArray, values: NDArray) -> NDArray:
    return (matrix @ np.ascontiguousarray(values)[..., None])[..., 0]


def with_unit_scores(factors: Factors, innovations: NDArray) -> Factors:
    size = np.sqrt(np.mean(factors.scores(innovations).values ** 2, axis=0))
    loadings = factors.pilot_loading * size
    loadings[factors.basket_row] = factors.basket_weight @ loadings
    return replace(factors, pilot_loading=loadings)
