"""From a panel to its regressions: units, orderings, regressors and the common scale."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tvchol.design.common_scale import activity, index_path, pilot_residuals, residual_weights
from tvchol.design.pilot import best_regressors, pilot_covariance, static_slopes
from tvchol.errors import InputError, listing
from tvchol.labels import series_positions
from tvchol.model import Model
from tvchol.panel import checks

_LONG_GAP = 5  # dates
_CHECKED_REGRESSORS = 25


@dataclass(frozen=True)
class Design:
    """Shapes use O orderings, N series and S slots. Series keep the user's positions throughout."""

    centre: NDArray  # (N,)
    scale: NDArray  # (N,)
    pilot_covariance: NDArray  # (N, N) of the standardised panel, as are the other pilot arrays
    position: NDArray  # (O, N) each series' place in the ordering
    regressor: NDArray  # (O, N, S) the series that a slot multiplies, or -1; used slots come first
    pilot_slopes: NDArray  # (O, N, S)
    pilot_weight: NDArray  # (O, N) of |residual| in the common scale

    def standardized(self, values: NDArray) -> NDArray:
        return (values - self.centre) / self.scale

    def order(self, ordering: int) -> NDArray:
        return self.position[ordering].argsort()

    def regressors(self, ordering: int, row: int) -> NDArray:
        slots = self.regressor[ordering, row]
        return slots[slots >= 0]

    def common_index(self, standardized: NDArray, model: Model) -> NDArray:
        """u as (O, T + 1); the common scale is u to the model's power."""
        paths = []
        for ordering, pilot_weight in enumerate(self.pilot_weight):
            residuals = pilot_residuals(
                standardized, self.order(ordering), self.regressor[ordering], self.pilot_slopes[ordering]
            )
            paths.append(index_path(activity(residuals, pilot_weight), model))
        return np.array(paths)


def regressor_counts(series: int, model: Model) -> NDArray:
    """How many regressors each place in an ordering has."""
    return np.arange(series).clip(max=series if model.max_regressors is None else model.max_regressors)


def slot_count(series: int, model: Model) -> int:
    return max(int(regressor_counts(series, model)[-1]), 1)  # Zarr has no chunks of length zero


def given_order(names: pd.Index, order: Any) -> NDArray | None:
    if order is None:
        return None
    positions = series_positions(names, order)
    if len(positions) < len(names):
        raise InputError(f"order must name every series, but lacks {listing(names.delete(positions))}.")
    return positions


def _orders(values: NDArray, stale: NDArray, given: NDArray | None, count: int, seed: int) -> list[NDArray]:
    """The first order, its reverse, then random pairs.

    In all but a given order, series with long gaps follow those without, which makes late starts
    exact, and stale series come last, where nothing depends on them.
    """
    gaps = [checks.run_lengths(column) for column in np.isnan(values).T]
    absent = np.array([runs[runs >= _LONG_GAP].sum() for runs in gaps])

    def tiered(order: NDArray) -> NDArray:
        return order[np.lexsort((absent[order], stale[order]))]

    generator = np.random.default_rng(seed)
    orders = [tiered(np.arange(len(stale))) if given is None else given]
    while len(orders) < count:
        orders.append(tiered(orders[-1][::-1] if len(orders) % 2 else generator.permutation(len(stale))))
    return orders


def make_design(panel: pd.DataFrame, model: Model, order: NDArray | None, orderings: int, seed: int) -> Design:
    checks.warn_of_prices(panel)
    stale, raw, series = checks.stale_series(panel), panel.to_numpy(), panel.shape[1]
    centre, scale = np.nanmean(raw, axis=0), np.nanstd(raw, axis=0)
    unit_free = (raw - centre) / scale
    if not model.standardize:
        centre, scale = np.zeros(series), np.ones(series)
    values = (raw - centre) / scale
    covariance, orders = pilot_covariance(values), _orders(values, stale, order, orderings, seed)

    counts = regressor_counts(series, model)
    regressor = np.full((orderings, series, slot_count(series, model)), -1, np.int32)
    slopes, pilot_weight = np.zeros(regressor.shape), np.zeros((orderings, series))
    position = np.argsort(orders, axis=1).astype(np.int32)
    for ordering, rows in enumerate(orders):
        ranked = {
            row: best_regressors(covariance, row, rows[:place], max(counts[place], _CHECKED_REGRESSORS))
            for place, row in enumerate(rows)
        }
        if ordering == 0:
            checks.check_dependence(unit_free, panel.columns, ranked)
        for count, row in zip(counts, rows, strict=True):
            chosen = rows[np.sort(position[ordering, ranked[row][:count]])]
            regressor[ordering, row, :count] = chosen
            slopes[ordering, row, :count] = static_slopes(covariance, row, chosen)
        pilot_weight[ordering] = residual_weights(
            pilot_residuals(values, rows, regressor[ordering], slopes[ordering]), stale
        )
    return Design(centre, scale, covariance, position, regressor, slopes, pilot_weight)
