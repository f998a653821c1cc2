"""The cycles that a panel shows: seasons of the calendar in its means, and any period in its covariance."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import chdtrc

from tvchol.base.labels import even_grid
from tvchol.base.spread import Run, by_series
from tvchol.panel import calendar
from tvchol.panel.schedule import harmonics, phases
from tvchol.pilot.cycles import cycle, named_period
from tvchol.pilot.search import whitened
from tvchol.terms.known import mean_slopes

Period = float | str
_LEAST_REPEATS, _MOST_TESTED, _HARMONICS = 2.5, 200, 2
_CHANCE, _LEAST_SHARE = 1e-3, 0.03  # of a false season in a panel, and of a series' variance that one must explain


def _waves(times: pd.Index, periods: Sequence[Period], count: int) -> NDArray:
    """(T, n) uncorrelated and of unit variance."""
    waves = np.hstack([harmonics(phases(times, period, np.arange(len(times))))[:, : 2 * count] for period in periods])
    vectors, sizes, _ = np.linalg.svd(waves - waves.mean(axis=0), full_matrices=False)
    return np.sqrt(len(times)) * vectors[:, sizes**2 > 0.1 * len(times)]


def _moves_a_mean(times: pd.Index, period: Period, values: NDArray) -> bool:
    if not (waves := _waves(times, [period], _HARMONICS)).size:
        return False
    tested, shared = (
        values.T[even_grid(values.shape[1], _MOST_TESTED)],
        (waves, waves[:, :0], np.zeros(len(times), bool)),
    )
    for series in tested:
        slopes, errors = mean_slopes(shared, series)
        is_clear = chdtrc(len(slopes), np.sum((slopes / errors) ** 2)) < _CHANCE / len(tested)
        steps = np.nanvar(np.diff(series)) if not np.isnan(np.diff(series)).all() else np.inf
        if is_clear and np.var(np.diff(waves @ slopes)) / steps + slopes @ slopes / np.nanvar(series) > _LEAST_SHARE:
            return True
    return False


def _less_seasons(times: pd.Index, periods: Sequence[Period], values: NDArray) -> NDArray:
    centred = values - np.nanmean(values, axis=0)
    waves = _waves(times, periods, 2 * _HARMONICS) if periods else centred[:, :0]
    return centred - waves @ (waves.T @ np.nan_to_num(centred)) / np.sum(~np.isnan(values), axis=0)


def chosen_cycles(panel: pd.DataFrame, run: Run) -> tuple[Period, ...]:
    times, values, found = panel.index, panel.to_numpy(), list[Period]()
    for name, dates in (lengths := calendar.dates_in_cycles(times)).items():
        is_seen = dates > 1.5 and len(times) >= _LEAST_REPEATS * dates
        if is_seen and _moves_a_mean(times, name, _less_seasons(times, found, values)):
            found.append(name)
    anomalies = _less_seasons(times, found, values)
    for each in cycle(by_series(run, whitened, anomalies).astype(float), run):
        # A cycle in the mean shows in the sizes at half its period.
        period = named_period(times, each.size * (1 + _moves_a_mean(times, 2 * each.size, anomalies)))
        repeats = [lengths[name] / each.size for name in found if isinstance(name, str)]
        if period not in found and not any(abs(count - round(count)) < 0.05 < count < 6.5 for count in repeats):
            found.append(period)
    return tuple(found)
