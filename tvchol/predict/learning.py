"""What the filter learns beside its rows: factors that show in its recent errors.

The rows cannot see those, as each follows its own series. They are added to the predictive distribution afterwards,
so the rows stay independent. Each date's come from earlier dates only.

    new factors              the leading directions of the last 30, 60 or 120 dates' errors, while they stand out
    two watched portfolios   each gets a factor that multiplies its variance by what its recent errors surely show

The market is watched because a crisis can outrun its rows. The portfolio of least variance is watched because errors in
the loadings make a move of all series alike look as if it could be hedged, and an optimiser seeks that out.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tvchol.pilot import search
from tvchol.pilot.covariance import row_dots
from tvchol.predict.predictive import Learnt, Predictive

REMEMBERED = 250  # dates
_NEW_FACTORS, _WINDOWS = 2, search.WINDOWS[:3]
_RAMP = 0.15  # of the eigenvalue's excess, over which a factor comes in
_LEAST_KEPT, _CLIP = 0.1, 5.0  # of a row's own variance, and in its standard deviations
# Of the market and of the least variance. With few series the loadings' errors are too few to add up.
_LEAST_WATCHED, _HALF_LIVES = np.array([search.LEAST_SERIES, 50]), np.array([15, 42])
_CHANCE, _WATCHED_CLIP = 1.5, 4.0  # standard errors, and standard deviations


class Memory(NamedTuple):
    """The last dates' errors over their predicted standard deviations, as (ordering, date, ...)."""

    errors: NDArray  # (..., N) of the rows
    watched: NDArray  # (..., 2) of the watched portfolios
    left: NDArray  # (..., N) with the new factors allowed for

    @classmethod
    def empty(cls, orderings: int, series: int) -> "Memory":
        return cls(
            np.zeros((orderings, 0, series), np.float32),
            np.zeros((orderings, 0, 2)),
            np.zeros((orderings, 0, series), np.float32),
        )

    def with_newcomer(self) -> "Memory":
        errors, left = (
            np.pad(own, ((0, 0), (0, 0), (0, 1)), constant_values=np.nan) for own in (self.errors, self.left)
        )
        return Memory(errors, self.watched, left)


def _new_factors(errors: NDArray, least: float, room: float) -> NDArray:
    """(N, _NEW_FACTORS) from the errors (T, N) before a date."""
    found = np.zeros((errors.shape[1], _NEW_FACTORS))
    windows = [search.unit_columns(errors[None, -length:]) for length in _WINDOWS if length <= len(errors)]
    for factor in range(_NEW_FACTORS if windows and errors.shape[1] >= search.LEAST_SERIES else 0):
        leading = [search.leading(window) for window in windows]
        limits = 1 + (least - 1) * np.sqrt(_WINDOWS[0] / np.array(_WINDOWS[: len(windows)]))  # a longer one is surer
        margins = room * np.concatenate([excess for _, excess, _ in leading]) - limits
        if margins[best := int(margins.argmax())] <= 0:
            break
        (value,), _, (vector,) = leading[best]
        found[:, factor] = search.factor_in(windows[best][0], value, vector) * np.sqrt(min(margins[best] / _RAMP, 1))
        windows = [window - (window @ vector)[..., None] * vector for window in windows]
    share = np.sum(found**2, axis=1, keepdims=True)
    return found * np.sqrt((1 - _LEAST_KEPT) / np.maximum(share, 1 - _LEAST_KEPT))


def new_factors(errors: NDArray, first: int, least: float, room: float) -> Learnt:
    """For each date of `errors` from `first` on, and for the date after the last.

    `room` is the share of the directions that the fit's factors leave to the errors, each of which is larger for that.
    """
    evens = search.evened(errors)
    found = np.array(
        [_new_factors(evens[max(date - _WINDOWS[-1], 0) : date], least, room) for date in range(first, len(errors) + 1)]
    )
    return Learnt(found, 1 - np.sum(found**2, axis=2))


def row_errors(found: Predictive, residuals: NDArray) -> NDArray:
    """(T, N), from the series less their predicted mean and what their loadings give for the date's scores."""
    errors = found.form.unlink(np.nan_to_num(residuals)[..., None])[..., 0] + 0 * residuals
    return (errors / np.sqrt(found.form.variance)).clip(-_CLIP, _CLIP).astype(np.float32)


def unexplained(errors: NDArray, learnt: Learnt) -> NDArray:
    """Whitened by diag(kept) + G G'."""
    root = np.sqrt(learnt.kept)
    vectors, sizes, _ = np.linalg.svd(learnt.loadings / root[..., None], full_matrices=False)
    along = (np.nan_to_num(errors / root)[:, None] @ vectors)[:, 0] * (1 / np.sqrt(1 + sizes**2) - 1)
    return (errors / root + row_dots(vectors, along[:, None])).astype(np.float32)


def watched_weights(found: Predictive, market: NDArray, alive: NDArray) -> NDArray:
    """(T, N, 2) over the living series, each with unit variance; zeros where the series are too few."""
    solved = np.zeros(alive.shape)
    if alive.shape[1] >= _LEAST_WATCHED[1]:
        form = found.form._replace(variance=np.where(alive, 1, 1e8) * found.form.variance)  # which takes the others out
        solved = form.solve(1.0 * alive[..., None])[..., 0]
    weights = np.stack([market * alive, solved * alive], axis=2) * (alive.sum(axis=1)[:, None, None] >= _LEAST_WATCHED)
    return weights / np.sqrt(row_dots(weights.mT, found.form.times(weights).mT) + 1e-300)[:, None]


def watched_errors(weights: NDArray, surprises: NDArray) -> NDArray:
    errors = row_dots(weights.mT, np.nan_to_num(surprises)[:, None]).clip(-_WATCHED_CLIP, _WATCHED_CLIP)
    return np.where(errors == 0, np.nan, errors)


def _excess(errors: NDArray) -> NDArray:
    """By how much each column's variance is surely above 1."""
    weights = 0.5 ** (np.arange(len(errors))[::-1, None] / _HALF_LIVES) * ~np.isnan(errors)
    total = weights.sum(axis=0).clip(_WINDOWS[0] / 2)
    variance, error = (
        np.sum(weights * np.nan_to_num(errors) ** 2, axis=0) / total,
        np.sqrt(2 * np.sum(weights**2, axis=0)) / total,
    )
    return (variance * np.exp(-_CHANCE * error) - 1).clip(0)


def with_watched(learnt: Learnt, rows: Predictive, weights: NDArray, errors: NDArray, first: int) -> Learnt:
    """Each factor lies along Sigma w, so that it changes no portfolio that is uncorrelated with w."""
    excess = [_excess(errors[max(date - REMEMBERED, 0) : date]) for date in range(first, first + len(weights))]
    loadings = rows.with_learnt(learnt).form.times(weights) * np.sqrt(np.reshape(excess, (len(weights), 1, 2)))
    loadings = rows.form.unlink(loadings) / np.sqrt(rows.form.variance)[..., None]
    return learnt._replace(loadings=np.concatenate([learnt.loadings, loadings], axis=2))
