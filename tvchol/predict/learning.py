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

from tvchol.base.tuning import Tuning
from tvchol.pilot import search
from tvchol.pilot.covariance import row_dots
from tvchol.predict.predictive import Learnt, Predictive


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
            np.pad(array, ((0, 0), (0, 0), (0, 1)), constant_values=np.nan) for array in (self.errors, self.left)
        )
        return Memory(errors, self.watched, left)


def _new_factors(errors: NDArray, tuning: Tuning, room: float) -> NDArray:
    """(N, factors) from the errors (T, N) before a date."""
    found, lengths = np.zeros((errors.shape[1], int(tuning.most_new_factors))), np.array(tuning.windows)
    windows = [search.unit_columns(errors[None, -length:]) for length in lengths if length <= len(errors)]
    # A longer window is surer.
    limits = 1 + (tuning.new_factor_excess - 1) * np.sqrt(lengths[0] / lengths[: len(windows)])
    for factor in range(found.shape[1] if windows and errors.shape[1] >= tuning.new_factor_series else 0):
        leading = [search.leading(window) for window in windows]
        margins = room * np.concatenate([excess for _, excess, _ in leading]) - limits
        if margins[best := int(margins.argmax())] <= 0:
            break
        (value,), _, (vector,) = leading[best]
        share = min(margins[best] / tuning.new_factor_ramp, 1)
        found[:, factor] = search.factor_in(windows[best][0], value, vector) * np.sqrt(share)
        windows = [window - (window @ vector)[..., None] * vector for window in windows]
    most = 1 - tuning.least_own_share
    return found * np.sqrt(most / np.maximum(np.sum(found**2, axis=1, keepdims=True), most))


def new_factors(errors: NDArray, first: int, tuning: Tuning, room: float) -> Learnt:
    """For each date of `errors` from `first` on, and for the date after the last.

    `room` is the share of the directions that the fit's factors leave to the errors, each of which is larger for that.
    """
    evens, longest = search.evened(errors, tuning.calm_series), tuning.windows[-1]
    found = np.array(
        [_new_factors(evens[max(date - longest, 0) : date], tuning, room) for date in range(first, len(errors) + 1)]
    )
    return Learnt(found, 1 - np.sum(found**2, axis=2), tuning.new_factor_dof)


def row_errors(found: Predictive, residuals: NDArray, tuning: Tuning) -> NDArray:
    """(T, N), from the series less their predicted mean and what their loadings give for the date's scores."""
    errors = found.form.unlink(np.nan_to_num(residuals)[..., None])[..., 0] + 0 * residuals
    return (errors / np.sqrt(found.form.variance)).clip(-tuning.error_clip, tuning.error_clip).astype(np.float32)


def unexplained(errors: NDArray, learnt: Learnt) -> NDArray:
    """Whitened by diag(kept) + G G'."""
    root = np.sqrt(learnt.kept)
    vectors, sizes, _ = np.linalg.svd(learnt.loadings / root[..., None], full_matrices=False)
    along = (np.nan_to_num(errors / root)[:, None] @ vectors)[:, 0] * (1 / np.sqrt(1 + sizes**2) - 1)
    return (errors / root + row_dots(vectors, along[:, None])).astype(np.float32)


def watched_weights(found: Predictive, market: NDArray, alive: NDArray, tuning: Tuning) -> NDArray:
    """(T, N, 2) over the living series, each with unit variance; zeros where the series are too few."""
    solved, least = np.zeros(alive.shape), np.array([tuning.new_factor_series, tuning.least_variance_series])
    if alive.shape[1] >= least[1]:
        form = found.form._replace(variance=np.where(alive, 1, 1e8) * found.form.variance)  # which takes the others out
        solved = form.solve(1.0 * alive[..., None])[..., 0]
    weights = np.stack([market * alive, solved * alive], axis=2) * (alive.sum(axis=1)[:, None, None] >= least)
    return weights / np.sqrt(row_dots(weights.mT, found.form.times(weights).mT) + 1e-300)[:, None]


def watched_errors(weights: NDArray, surprises: NDArray, tuning: Tuning) -> NDArray:
    errors = row_dots(weights.mT, np.nan_to_num(surprises)[:, None]).clip(-tuning.watched_clip, tuning.watched_clip)
    return np.where(errors == 0, np.nan, errors)


def _excess(errors: NDArray, tuning: Tuning) -> NDArray:
    """By how much each column's variance is surely above 1."""
    errors = errors[-int(tuning.remembered_errors) :]
    half_lives = tuning.market_half_life, tuning.least_variance_half_life
    weights = 0.5 ** (np.arange(len(errors))[::-1, None] / half_lives) * ~np.isnan(errors)
    total = weights.sum(axis=0).clip(tuning.shortest_window / 2)
    variance, error = (
        np.sum(weights * np.nan_to_num(errors) ** 2, axis=0) / total,
        np.sqrt(2 * np.sum(weights**2, axis=0)) / total,
    )
    return (variance * np.exp(-tuning.watched_chance * error) - 1).clip(0)


def with_watched(
    learnt: Learnt, rows: Predictive, weights: NDArray, errors: NDArray, first: int, tuning: Tuning
) -> Learnt:
    """Each factor lies along Sigma w, so that it changes no portfolio that is uncorrelated with w."""
    excess = [_excess(errors[:date], tuning) for date in range(first, first + len(weights))]
    loadings = rows.with_learnt(learnt).form.times(weights) * np.sqrt(np.reshape(excess, (len(weights), 1, 2)))
    loadings = rows.form.unlink(loadings) / np.sqrt(rows.form.variance)[..., None]
    return learnt._replace(loadings=np.concatenate([learnt.loadings, loadings], axis=2))
