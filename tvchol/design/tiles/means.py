"""A tile's anomalies: its series less their levels, seasons and trends."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tvchol.base.spread import in_turn
from tvchol.design.basis import long_gaps
from tvchol.design.design import SHORT_HISTORY
from tvchol.design.tiles.shared import Shared
from tvchol.panel.checks import are_stale
from tvchol.panel.copies import copied_spells, without_copies
from tvchol.pilot.sizes import tamed
from tvchol.pilot.trends import mean_paths, mean_terms, shape_of
from tvchol.terms.known import choose_features
from tvchol.terms.lags import affordable_lags, check_dates_for


class Means(NamedTuple):
    """Each has the series along its first axis, or names them in its first column."""

    centre: NDArray
    size: NDArray  # of the anomalies
    stale: NDArray
    is_short: NDArray
    absent: NDArray  # dates in long gaps
    sketch: NDArray
    terms: NDArray  # as in the design, and so is the next
    copied: NDArray
    forecast_lags: NDArray  # (1,) for which all have enough dates


def weighted_slopes(x: NDArray, values: NDArray, weight: NDArray, prior: tuple[NDArray, NDArray]) -> NDArray:
    """(N, k) of series with gaps on x (T, k). Those with gaps lean on the `prior`'s means and variances."""
    seen, cross = ~np.isnan(values), np.nan_to_num(values).T @ (x * weight[:, None])
    slopes, gappy = np.linalg.lstsq(x.T * weight @ x, cross.T, rcond=1e-10)[0].T, ~seen.all(axis=0)
    for row in np.flatnonzero(gappy):
        moments = x.T * (weight * seen[:, row]) @ x + np.diag(1 / prior[1])
        slopes[row] = np.linalg.solve(moments, cross[row] + prior[0] / prior[1])
    return slopes


def _alike(shared: Shared, values: NDArray, features: NDArray) -> tuple[NDArray, NDArray]:
    """The features' effects and the terms, by least squares. That is linear, so a smooth field stays smooth."""
    terms, count = shared.terms or [], features.shape[1]
    x = np.column_stack([np.ones(len(values)), features, *(shape_of(term, len(values)) for term in terms)])
    prior = np.zeros(x.shape[1]), np.full(x.shape[1], 10.0)
    slopes = weighted_slopes(x, values - np.nanmean(values, axis=0), x[:, 0], prior)[:, 1:]
    lines = [
        (row, *term, size)
        for row, sizes in enumerate(slopes[:, count:])
        for term, size in zip(terms, sizes, strict=True)
    ]
    return slopes[:, :count], np.reshape(lines, (-1, 4))


def _each_alone(shared: Shared, values: NDArray, features: NDArray) -> tuple[NDArray, NDArray]:
    basis, model = shared.basis, shared.basis.model
    effects = choose_features(basis.schedule, values, basis.exog.to_numpy(), model, 1, in_turn).mean_effect
    is_detrended = model.detrend and not (model.lag_count or basis.exog.size)
    return effects, mean_terms(values - features @ effects.T, in_turn) if is_detrended else np.zeros((0, 4))


def tile_means(shared: Shared, panel: pd.DataFrame, first: int) -> tuple[NDArray, NDArray, Means]:
    """Its anomalies, the features' effects on its means, and the rest. `first` is the place of its first series."""
    basis, starts, outside = shared.basis, shared.basis.schedule.starts, shared.basis.exog.shape[1]
    values = without_copies(panel.to_numpy(), copied := copied_spells(panel.to_numpy()))
    if basis.model.lag_count or outside:
        check_dates_for(basis.model.lag_count, outside, pd.DataFrame(values, columns=panel.columns), starts)
    features = basis.features.values[:, ~basis.known.is_clock]
    effects, terms = (_alike if shared.is_field else _each_alone)(shared, values, features)
    anomalies = values - features @ effects.T - mean_paths(terms, values.shape)
    anomalies -= (centre := np.nanmean(anomalies, axis=0))
    sketch = np.nan_to_num(tamed(anomalies)).T.astype(np.float32) @ shared.sketch
    means = Means(
        centre=centre,
        size=np.nanstd(anomalies, axis=0),
        stale=are_stale(values),
        is_short=np.sum(~np.isnan(values), axis=0) < min(SHORT_HISTORY, len(values) / 2),
        absent=long_gaps(values),
        sketch=sketch / (np.linalg.norm(sketch, axis=1, keepdims=True) + 1e-30),
        terms=terms + first * np.array([1, 0, 0, 0]),
        copied=copied + first * np.array([1, 0, 0, 1]),
        forecast_lags=np.array([affordable_lags(basis.forecast_lags, values, outside, starts)]),
    )
    return anomalies, np.pad(effects, ((0, 0), (0, basis.known.is_clock.sum()))), means
