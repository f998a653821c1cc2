"""The pilot mean: a static regression of each series on lags and outside regressors.

Rows regress on their predecessors' innovations, the series less this mean. So a row needs its own
lags and a few others, and not those of all its regressors.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tvchol.design.design import PilotMean, row_dots
from tvchol.design.pilot import best_regressors, significant_share

_MOST_LAGS = 24  # a row takes all lags of all series up to this many, and beyond it only those that help
_OTHER_LAGS = 8
_MOST_BLUR = 0.25  # of the innovation's variance


class Recent(NamedTuple):
    """The last dates, newest first, as (lags, N). A gap holds its prediction, and the variance of that."""

    values: NDArray
    variance: NDArray


class Innovations(NamedTuple):
    """In the user's units."""

    predictors: NDArray  # (T, X)
    mean: NDArray  # (T, N) the pilot's, less the centre
    blur: NDArray  # (T, N) the variance that gaps in the lags add to it
    recent: Recent  # after the last date


def own_lags(row: int, series: int, lags: int) -> NDArray:
    return 1 + row + series * np.arange(lags)


def _rough_lags(centred: NDArray, lags: int) -> NDArray:
    """(T, lags N), with gaps carried forward by each series' first autocorrelation."""
    filled = np.nan_to_num(centred)
    carry = (np.sum(filled[1:] * filled[:-1], axis=0) / np.sum(filled**2, axis=0)).clip(-1, 1)
    for date in np.flatnonzero(np.isnan(centred[1:]).any(axis=1)) + 1:
        filled[date] = np.where(np.isnan(centred[date]), carry * filled[date - 1], filled[date])
    padded = np.vstack([np.zeros((lags, filled.shape[1])), filled])
    return np.hstack([filled[:, :0], *(padded[lags - lag : -lag] for lag in range(1, lags + 1))])


def complete_dates(centred: NDArray, lags: int) -> NDArray:
    """(T, N): where a series and its own lags are all there."""
    seen = ~np.isnan(centred)
    complete = seen & (np.arange(len(seen)) >= lags)[:, None]
    for lag in range(1, lags + 1):
        complete[lag:] &= seen[:-lag]
    return complete


def fit_pilot_mean(centred: NDArray, centre: NDArray, exog: NDArray, lags: int, standardize: bool) -> PilotMean:
    """Least squares for each series, on 1, its own lags, `exog`, and other lags that help."""
    series, exog_centre = centred.shape[1], exog.mean(axis=0) * standardize
    x = np.hstack([np.ones((len(centred), 1)), _rough_lags(centred, lags), exog - exog_centre])
    size, all_lags = np.sqrt(np.mean(x**2, axis=0)), np.arange(1, 1 + series * lags)
    size[all_lags] = np.tile(np.sqrt(np.nanmean(centred**2, axis=0)), lags)
    x, found, last_used = x / size, [], None
    for row, used in enumerate(complete_dates(centred, lags).T):
        y, dates = centred[used, row], int(used.sum())
        chosen = np.concatenate([[0], own_lags(row, series, lags), np.arange(1 + series * lags, x.shape[1])])
        if len(all_lags) <= min(_MOST_LAGS, dates // 4):
            chosen = np.arange(x.shape[1])
        elif lags:
            if last_used is None or not np.array_equal(used, last_used):
                moments, last_used = np.pad(x[used].T @ x[used], (0, 1)), used
            moments[-1] = moments[:, -1] = np.append(y @ x[used], y @ y)
            most = len(chosen) + min(_OTHER_LAGS, max(dates // 4 - len(chosen), 0))
            least = significant_share(len(all_lags), dates)
            chosen = np.sort(best_regressors(moments, x.shape[1], np.arange(x.shape[1]), most, chosen, least))
        slopes = np.linalg.lstsq(x[np.ix_(used, chosen)], y, rcond=1e-8)[0]
        noise = np.sum((y - x[np.ix_(used, chosen)] @ slopes) ** 2) / max(dates - len(chosen), 1)
        found.append((chosen, slopes / size[chosen], noise))
    predictor = np.full((series, max(len(chosen) for chosen, _, _ in found)), -1, np.int32)
    alpha = np.zeros(predictor.shape)
    for row, (chosen, slopes, _) in enumerate(found):
        predictor[row, : len(chosen)], alpha[row, : len(chosen)] = chosen, slopes
    centres = np.concatenate([[0], np.tile(centre, lags), exog_centre])
    noise = np.array([noise for _, _, noise in found])
    return PilotMean(predictor, alpha, noise, centres, size if standardize else np.ones(len(size)))


def _vague(pilot: PilotMean, lags: int) -> NDArray:
    """(lags, N): the variance of a value of which nothing is known."""
    series = len(pilot.pilot_noise)
    return np.maximum(pilot.predictor_scale[1 : 1 + lags * series].reshape(lags, series) ** 2, pilot.pilot_noise)


def nothing_recent(pilot: PilotMean, lags: int) -> Recent:
    return Recent(np.zeros((lags, len(pilot.pilot_noise))), _vague(pilot, lags))


def innovations(pilot: PilotMean, centred: NDArray, exog: NDArray, recent: Recent) -> Innovations:
    count, lags = len(pilot.predictor_centre), len(recent.values)
    x, (mean, blur) = np.ones((len(centred), count)), np.zeros((2, *centred.shape))
    if not count:
        return Innovations(x, mean, blur, recent)
    lagged, x_variance, vague = slice(1, 1 + recent.values.size), np.zeros(count), _vague(pilot, lags)
    x[:, lagged.stop :] = exog - pilot.predictor_centre[lagged.stop :]
    for date, today in enumerate(centred):
        x[date, lagged], x_variance[lagged] = recent.values.ravel(), recent.variance.ravel()
        mean[date] = row_dots(pilot.pilot_alpha, x[date, pilot.predictor])
        blur[date] = row_dots(pilot.pilot_alpha**2, x_variance[pilot.predictor])
        if lags:
            blur[date] = np.minimum(blur[date], vague[0])
            gap = np.isnan(today)
            newest = np.where(gap, mean[date], today), gap * np.minimum(pilot.pilot_noise + blur[date], vague[0])
            recent = Recent(*(np.vstack([new, old[:-1]]) for new, old in zip(newest, recent, strict=True)))
    return Innovations(x, mean, blur, recent)


def usable_innovations(pilot: PilotMean, centred: NDArray, found: Innovations) -> NDArray:
    """The innovations, with a gap on the first dates and wherever missing lags blur the mean."""
    values = np.where(found.blur > _MOST_BLUR * pilot.pilot_noise, np.nan, centred - found.mean)
    values[: len(found.recent.values)] = np.nan
    return values
