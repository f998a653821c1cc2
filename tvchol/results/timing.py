"""The search in time: series that lead others, and dates on which all are wild."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tvchol.base.spread import GROUP, Run, by_series, in_turn
from tvchol.pilot.movement import persists
from tvchol.pilot.search import Found, by_chance, components, evened, flipped_dates, involved
from tvchol.pilot.sizes import MEAN_SIZE, smoothed, usual_size

_LEAST_DATES = 100
_LEAST_LEAD, _LEAD_COMPONENTS = 0.25, 5  # a correlation, and the principal components that it is sought among
_SPIKE, _SPIKE_NEIGHBOURS = 7.0, 41  # robust standard deviations that three series in four pass, and dates
_OUTRUN, _OUTRUN_CLIP, _OUTRUN_DATES = 2.8, 4.0, 20  # half of those dates must be wild, which no outlier brings about
_MEDIAN = 0.675  # of a standard normal's size
_IN_STEP, _STEP_DATES = 3.5, 30.0  # standard errors, and the dates over which the score is averaged


def _lead(components: NDArray) -> float:
    return float(np.linalg.norm(components[:-1].T @ components[1:] / len(components), 2))


def leaders(values: NDArray, run: Run) -> list[Found]:
    """Series whose tamed moves foretell the others' on the next date. `size` holds those others."""
    if len(values) < _LEAST_DATES:
        return []
    values = np.nan_to_num(evened(values))
    leading = components(values, _LEAD_COMPONENTS)
    if (lead := _lead(leading)) < _LEAST_LEAD or lead < by_chance(_lead, leading, run, flipped_dates)[1]:
        return []
    lagged = leading[:-1].T @ leading[1:] / len(leading)
    before, _, after = np.linalg.svd(lagged)
    first, second = (
        involved((leading[1:] @ after[0]) @ values[:-1]),
        involved((leading[:-1] @ before[:, 0]) @ values[1:]),
    )
    both = np.linalg.eigvalsh(lagged + lagged.T)
    return [Found(first, slice(0, len(values)), float(np.sqrt(max(1 + both[np.abs(both).argmax()], 0.01))), second)]


def _in_deviations(values: NDArray) -> NDArray:
    centred = values - np.nanmedian(values, axis=0)
    return MEAN_SIZE * np.abs(centred) / np.maximum(usual_size(centred), 0.36 * np.nanmean(np.abs(centred), axis=0))


def _across_series(sizes: NDArray) -> NDArray:
    """From (N, T), each date's median, lower quartile and count."""
    frame = pd.DataFrame(sizes)
    return np.array([frame.median(), frame.quantile(0.25), frame.count()])


def spikes(innovations: NDArray, run: Run) -> list[Found]:
    """Runs of dates on which most of at least three series are far beyond their usual size."""
    sizes = by_series(run, _in_deviations, innovations)
    median, quartile, count = by_series(run if sizes.shape[1] > GROUP else in_turn, _across_series, sizes.T)
    usual = pd.Series(median).rolling(_SPIKE_NEIGHBOURS, 1, center=True).median().clip(lower=_MEDIAN).to_numpy()
    high = np.where(count >= 3, _MEDIAN * quartile / usual, np.nan)
    edges = np.flatnonzero(np.diff(high > _SPIKE, prepend=False, append=False)).reshape(-1, 2)
    return [Found(np.arange(sizes.shape[1]), slice(*span), float(high[slice(*span)].max())) for span in edges]


def _recent_squares(errors: NDArray) -> NDArray:
    squares = pd.DataFrame(np.minimum(errors**2, _OUTRUN_CLIP**2))
    return squares.rolling(_OUTRUN_DATES, _OUTRUN_DATES // 2).mean().to_numpy()


def outruns(errors: NDArray, run: Run) -> list[Found]:
    """Series whose errors, of unit variance by the model, are far larger for many dates in a row."""
    squares = by_series(run, _recent_squares, errors)
    dates, series = np.nonzero(squares > _OUTRUN**2)
    if not len(dates):
        return []
    worst = np.nan_to_num(squares).max(axis=0)
    span = slice(max(dates.min() - _OUTRUN_DATES + 1, 0), dates.max() + 1)
    return [Found(np.argsort(-worst, kind="stable")[: len(set(series))], span, float(np.sqrt(worst.max())))]


def links_in_step(errors: NDArray, explained: NDArray) -> list[Found]:
    """Dates on which all the rows' links are stronger than fitted, or weaker. `size` holds the two extreme shares.

    The score test of `movement.py`, summed over the rows: what is too faint for each can be clear in them all.
    `explained` is the links' part of each series, in the units of its errors.
    """
    if len(errors) < _LEAST_DATES:
        return []
    weights = explained / np.sqrt(1 + np.mean(explained**2, axis=0))  # so that no tight row decides alone
    score = np.einsum("ti,ti->t", errors, weights)[:, None]
    score -= score.mean()
    if not persists(score, _IN_STEP)[0]:
        return []
    share = smoothed(score, _STEP_DATES) * len(errors) / np.vdot(weights, explained)
    involved_rows = involved(np.einsum("ti,ti->i", weights, explained))
    return [Found(involved_rows, slice(0, len(errors)), np.nan, (share.min(), share.max()))]
