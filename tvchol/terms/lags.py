"""Lags and outside regressors, and the pilot mean: a static regression of each series on them.

Rows regress on their predecessors' innovations, the series less this mean. So a row needs its own
lags and a few others, and not those of all its regressors.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tvchol.base.labels import pieces
from tvchol.base.limits import LEAST_DATES, check_memory
from tvchol.base.spread import GROUP, Run, if_several
from tvchol.base.tuning import Tuning
from tvchol.errors import InputError, listing, warn
from tvchol.model import Model
from tvchol.pilot import movement
from tvchol.pilot.covariance import best_regressors, row_dots, significant_share
from tvchol.terms.kind import MIXED, Evidence, Inputs, Kind, Task, padded, stored, used
from tvchol.terms.parts import Parts

_MOST_LAGS = 64  # a row takes all lags of all series up to this many terms, and beyond it the nearest lags
_PENALTIES = np.geomspace(0.1, 1e5, 25)  # of the pilot's ridge, in dates
_OTHER_LAGS = 8


@dataclass(frozen=True)
class Lags(Kind):
    """The X candidates are 1, each lag of all series, and the outside regressors, centred but in the user's units."""

    DIM, ON, COEFFICIENT = "predictor", "predictor", "alpha"

    predictor: NDArray = stored(
        "row predictor", "candidate that alpha multiplies; -1 if unused", name="predictor_source"
    )
    pilot_alpha: NDArray = stored("row predictor", "P: coefficients of the pilot's mean", MIXED)
    pilot_noise: NDArray = stored("row", "variance that the pilot's mean leaves", "({})2")
    predictor_centre: NDArray = stored(
        "candidate", "centre of 1, each lag of all series, and the outside regressors", MIXED
    )
    predictor_scale: NDArray = stored("candidate", "standard deviation of the candidate", MIXED)
    predictor_weight: NDArray = stored("row predictor", "relative scale of the prior of a coefficient's level")

    @classmethod
    def none(cls, variance: NDArray) -> "Lags":
        empty = np.zeros((len(variance), 0))
        return cls(empty.astype(np.int32), empty, variance, np.zeros(0), np.zeros(0), empty)

    @property
    def width(self) -> int:
        return self.predictor.shape[1]

    def source(self, task: Task) -> NDArray:
        return used(self.predictor[task.row])

    def inputs(self, design: Parts, task: Task) -> Inputs:
        source = self.source(task)
        pilot = self.pilot_alpha[task.row, : len(source)]
        return Inputs(source, np.diag(self.predictor_scale[source] ** 2), np.ones(len(source)), pilot)

    def weights(self, design: Parts, task: Task) -> NDArray:
        source = used(self.predictor[task.row])
        return np.diag(self.predictor_weight[task.row, : len(source)] / self.predictor_scale[source])

    def moving(self, design: Parts, task: Task, evidence: Evidence, model: Model) -> NDArray:
        if moves_are_apart(model):
            return np.zeros(len(used(self.predictor[task.row])), bool)
        return self.changing(task.row, evidence, model)

    def changing(self, row: int, evidence: Evidence, model: Model) -> NDArray:
        """Which of a row's coefficients move, as their own terms or as those of `LagMoves`."""
        source, series, predictors = used(self.predictor[row]), len(self.predictor), evidence.columns[self.DIM]
        first_lags = (source <= series) & (series <= (model.max_paths or 0))
        sure = first_lags | np.isin(source, (0, 1 + row)) | (source > series * model.lag_count)
        moving = movement.with_paths(model, evidence.residual, predictors, predictors[:, :0], sure, False)
        # A moving intercept would take the series' persistence, and their spillovers with it, away from the lags.
        return moving & ((source > 0) | (model.lag_count == 0) | (not model.level))

    def left_out(self, lags: int) -> int:
        """How many of the series' lags, in all the rows together, are held at zero."""
        series = len(self.predictor)
        return series**2 * lags - int(np.sum((self.predictor > 0) & (self.predictor <= series * lags)))

    def dense(self, alpha: NDArray) -> NDArray:
        """From (..., N, predictors) to (..., N, X)."""
        dense, taken = np.zeros((*alpha.shape[:-1], len(self.predictor_scale))), self.predictor >= 0
        dense[..., np.nonzero(taken)[0], self.predictor[taken]] = alpha[..., taken]
        return dense

    def dense_pilot_alpha(self) -> NDArray:
        return self.dense(self.pilot_alpha)


class Recent(NamedTuple):
    """The last dates, newest first, as (lags, N). A gap holds its prediction, and the variance of that."""

    values: NDArray
    variance: NDArray


class Innovations(NamedTuple):
    """In the user's units."""

    predictors: NDArray  # (T, X)
    mean: NDArray  # (T, N) the pilot's, less the centre
    gap_variance: NDArray  # (T, N) the variance that gaps in the lags add to it
    recent: Recent  # after the last date


def moves_are_apart(model: Model) -> bool:
    """They need levels to stand beside, and units in which their bound means something."""
    return model.level and model.standardize and model.coefficient_limit is not None


def own_lags(row: int, series: int, lags: int) -> NDArray:
    return 1 + row + series * np.arange(lags)


def _run_ages(starts: NDArray) -> NDArray:
    """How many dates of its run come before each."""
    dates = np.arange(len(starts))
    return dates - np.maximum.accumulate(dates * starts)


def rough_lags(centred: NDArray, lags: int) -> NDArray:
    """(T, lags N), with gaps carried forward by each series' first autocorrelation."""
    filled = np.nan_to_num(centred)
    carry = (np.sum(filled[1:] * filled[:-1], axis=0) / np.sum(filled**2, axis=0)).clip(-1, 1)
    for date in np.flatnonzero(np.isnan(centred[1:]).any(axis=1)) + 1:
        filled[date] = np.where(np.isnan(centred[date]), carry * filled[date - 1], filled[date])
    padded = np.vstack([np.zeros((lags, filled.shape[1])), filled])
    return np.hstack([filled[:, :0], *(padded[lags - lag : -lag] for lag in range(1, lags + 1))])


def complete_dates(centred: NDArray, lags: int, starts: NDArray) -> NDArray:
    """(T, N): where a series and its own lags are all there, in one run."""
    seen = ~np.isnan(centred)
    complete = seen & (_run_ages(starts) >= lags)[:, None]
    for lag in range(1, lags + 1):
        complete[lag:] &= seen[:-lag]
    return complete


def affordable_lags(wanted: int, values: NDArray, outside: int, starts: NDArray) -> int:
    """The most, up to those wanted, for which every series has enough dates."""
    while wanted and complete_dates(values, wanted, starts).sum(axis=0).min() < LEAST_DATES + wanted + outside:
        wanted -= 1
    return wanted


def shrunk_slopes(x: NDArray, y: NDArray, penalised: NDArray) -> tuple[NDArray, float]:
    """Ridge slopes with the penalty that the data favour, and the variance that they leave."""
    free, slopes = x[:, ~penalised], np.zeros(x.shape[1])
    both = np.column_stack([x[:, penalised], y])
    both -= free @ np.linalg.lstsq(free, both, rcond=1e-8)[0]
    left, values, right = np.linalg.svd(both[:, :-1], full_matrices=False)
    along, kept = left.T @ both[:, -1], values**2 / (values**2 + _PENALTIES[:, None])
    misfit = (both[:, -1] @ both[:, -1] - kept @ along**2).clip(1e-300)
    exact = both[:, -1] @ both[:, -1] - along @ along < 1e-14 * (y @ y)  # which the caller must see, and refuse
    best = np.argmin((len(y) - free.shape[1]) * np.log(misfit) - np.log1p(-kept).sum(axis=1))
    slopes[penalised] = right.T @ (values / (values**2 + (1e-200 if exact else _PENALTIES[best])) * along)
    slopes[~penalised] = np.linalg.lstsq(free, y - x @ slopes, rcond=1e-8)[0]
    return slopes, float(np.sum((y - x @ slopes) ** 2) / max(len(y) - free.shape[1] - kept[best].sum(), 1))


class _Candidates(NamedTuple):
    values: NDArray  # (T, X) of unit size
    series: int
    model: Model
    starts: NDArray


def _rows_on_lags(candidates: _Candidates, group: tuple[int, NDArray]) -> list[tuple[Any, ...]]:
    """For the centred series from this row on: their predictors, slopes, weights and noise."""
    (x, series, model, starts), (first, centred) = candidates, group
    lags, last_used, found = model.lag_count, None, list[tuple[Any, ...]]()
    all_lags = np.arange(1, 1 + series * lags)
    for at, whole in enumerate(complete_dates(centred, lags, starts).T):
        y, dates = centred[whole, at], int(whole.sum())
        chosen = np.concatenate([[0], own_lags(first + at, series, lags), np.arange(1 + series * lags, x.shape[1])])
        sure, room = chosen, min(_MOST_LAGS, dates // 3)
        chosen = np.union1d(sure, all_lags[: room // series * series])
        if len(chosen) < x.shape[1]:
            if last_used is None or not np.array_equal(whole, last_used):
                moments, last_used = np.pad(x[whole].T @ x[whole], (0, 1)), whole
            moments[-1] = moments[:, -1] = np.append(y @ x[whole], y @ y)
            most = len(chosen) + min(_OTHER_LAGS, max(dates // 3 - len(chosen), 0))
            least = significant_share(len(all_lags), dates)
            chosen = np.sort(best_regressors(moments, x.shape[1], np.arange(x.shape[1]), most, chosen, least))
        # Another series' lag is expected to matter less the older it is.
        is_other = ~np.isin(chosen, sure) & model.standardize
        weight = np.where(is_other, 1 / np.maximum((chosen - 1) // series + 1, 1) ** 2, 1.0)
        slopes, noise = shrunk_slopes(x[np.ix_(whole, chosen)] * weight, y, is_other)
        found.append((chosen, slopes * weight, weight, noise))
    return found


def _least_squares(centred: NDArray, centre: NDArray, exog: NDArray, starts: NDArray, model: Model, run: Run) -> Lags:
    """For each series, on 1, its own lags, `exog`, and other lags that help."""
    lags, standardize = model.lag_count, model.standardize
    series, exog_centre = centred.shape[1], exog.mean(axis=0) * standardize
    x = np.hstack([np.ones((len(centred), 1)), rough_lags(centred, lags), exog - exog_centre])
    size = np.sqrt(np.mean(x**2, axis=0))
    size[1 : 1 + series * lags] = np.tile(np.sqrt(np.nanmean(centred**2, axis=0)), lags)
    groups = [(part.start, centred[:, part]) for part in pieces(series, GROUP)]
    rows = (
        row
        for group in if_several(run, _rows_on_lags, _Candidates(x / size, series, model, starts), groups)
        for row in group
    )
    found = [(chosen, slopes / size[chosen], weight, noise) for chosen, slopes, weight, noise in rows]
    predictor, alpha, weights = (
        padded([row[at] for row in found], fill) for at, fill in enumerate((np.int32(-1), 0.0, 1.0))
    )
    centres = np.concatenate([[0], np.tile(centre, lags), exog_centre])
    noises = np.array([row[-1] for row in found])
    return Lags(predictor, alpha, noises, centres, size if standardize else np.ones(len(size)), weights)


def check_dates_for(lags: int, outside: int, panel: pd.DataFrame, starts: NDArray) -> None:
    needed, complete = (
        LEAST_DATES + lags + outside,
        complete_dates(panel.to_numpy(), min(lags, len(panel)), starts).sum(0),
    )
    if (complete < needed).any():
        raise InputError(
            f"There are too few dates for {lags} lags and {outside} outside regressors. A series needs "
            f"{needed} dates on which it and its lags are observed, and {listing(panel.columns[complete < needed])} "
            f"can offer as few as {complete.min()}. Use fewer lags or more dates."
        )


def choose_lags(
    panel: pd.DataFrame, centre: NDArray, exog: pd.DataFrame, starts: NDArray, model: Model, run: Run
) -> Lags:
    centred, candidates = panel.to_numpy() - centre, 1 + panel.shape[1] * model.lag_count + exog.shape[1]
    if candidates == 1:
        return Lags.none(np.nanvar(centred, axis=0))
    check_dates_for(lags := model.lag_count, exog.shape[1], panel, starts)
    check_memory(8.0 * candidates * (4 * len(panel) + 2 * candidates), "Use fewer lags.")
    pilot = _least_squares(centred, centre, exog.to_numpy(), starts, model, run)
    if (exact := pilot.pilot_noise < 1e-14 * np.nanvar(centred, axis=0)).any():
        raise InputError(
            f"The lags or outside regressors explain {listing(panel.columns[exact])} exactly, so nothing is left "
            "to have a variance. Leave the series out, or the regressor that copies it."
        )
    if left_out := pilot.left_out(model.lag_count):
        warn(
            f"With {panel.shape[1]} series, {lags} lags and {len(panel)} dates there is no room for every lag of "
            f"every series: {left_out} of {panel.shape[1] ** 2 * model.lag_count} coefficients are held at zero. Each "
            "series keeps its own lags and those that clearly help, so many weak spillovers would be understated."
        )
    return pilot


def _vague(pilot: Lags, lags: int) -> NDArray:
    """(lags, N): the variance of a value of which nothing is known."""
    series = len(pilot.pilot_noise)
    return np.maximum(pilot.predictor_scale[1 : 1 + lags * series].reshape(lags, series) ** 2, pilot.pilot_noise)


def nothing_recent(pilot: Lags, lags: int) -> Recent:
    return Recent(np.zeros((lags, len(pilot.pilot_noise))), _vague(pilot, lags))


def innovations(pilot: Lags, centred: NDArray, exog: NDArray, starts: NDArray, recent: Recent) -> Innovations:
    count, lags = len(pilot.predictor_centre), len(recent.values)
    x, (mean, gap_variance) = np.ones((len(centred), count)), np.zeros((2, *centred.shape))
    if not count:
        return Innovations(x, mean, gap_variance, recent)
    lagged, x_variance, vague = slice(1, 1 + recent.values.size), np.zeros(count), _vague(pilot, lags)
    x[:, lagged.stop :] = exog - pilot.predictor_centre[lagged.stop :]
    for date, today in enumerate(centred):
        recent = nothing_recent(pilot, lags) if starts[date] else recent
        x[date, lagged], x_variance[lagged] = recent.values.ravel(), recent.variance.ravel()
        mean[date] = row_dots(pilot.pilot_alpha, x[date, pilot.predictor])
        gap_variance[date] = row_dots(pilot.pilot_alpha**2, x_variance[pilot.predictor])
        if lags:
            gap_variance[date] = np.minimum(gap_variance[date], vague[0])
            gap = np.isnan(today)
            newest = (
                np.where(gap, mean[date], today),
                gap * np.minimum(pilot.pilot_noise + gap_variance[date], vague[0]),
            )
            recent = Recent(*(np.vstack([new, old[:-1]]) for new, old in zip(newest, recent, strict=True)))
    return Innovations(x, mean, gap_variance, recent)


def candidate_values(filled: NDArray, places: NDArray, lag: NDArray, starts: NDArray) -> NDArray:
    """(T, n) as `innovations` has them: each `lag` of these `places` among series whose gaps hold their predictions."""
    dates = np.arange(len(filled))[:, None]
    return np.where(_run_ages(starts)[:, None] >= lag, filled[(dates - lag).clip(0), places], 0)


def usable_innovations(pilot: Lags, centred: NDArray, found: Innovations, starts: NDArray, tuning: Tuning) -> NDArray:
    """The innovations, with a gap on each run's first dates and wherever missing lags leave the mean too uncertain."""
    values = np.where(found.gap_variance > tuning.most_gap_variance * pilot.pilot_noise, np.nan, centred - found.mean)
    values[_run_ages(starts) < len(found.recent.values)] = np.nan
    return values
