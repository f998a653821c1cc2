"""Dates and series chosen by label, and the labelled arrays for that choice."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from tvchol.base.labels import is_mask, pieces, time_coordinate, time_positions
from tvchol.base.spread import GROUP, if_several
from tvchol.engine.dispatch import as_tasks, connected
from tvchol.errors import InputError
from tvchol.panel import activity
from tvchol.panel.weights import annual_factors, series_weights
from tvchol.results.blocks import Source
from tvchol.results.lazy import lazy_inclusion, lazy_summary
from tvchol.results.lazy_draws import LazyDraws
from tvchol.results.quantities import make_quantity
from tvchol.results.reductions import Function, GroupMeans, Reduction, group_members
from tvchol.store.read import Stored

_TILE_VALUES = 250_000


def quantile_levels(quantiles: Sequence[float]) -> NDArray:
    try:
        levels = np.array(quantiles, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        levels = np.full(1, np.nan)
    if levels.ndim != 1 or not ((levels >= 0) & (levels <= 1)).all():
        raise InputError(f"quantiles must be numbers from 0 to 1, not {quantiles!r}.")
    return levels


def tiles_of(stored: Stored, rows: NDArray) -> list[NDArray]:
    return [rows[part] for part in pieces(len(rows), max(_TILE_VALUES / len(stored.times), GROUP))]


def on_parts(stored: Stored, function: Callable[[Stored, Any], Any], parts: Sequence[Any]) -> list[Any]:
    """As tasks, on the active cluster if that can reach the store."""
    with connected(None) as client:
        return if_several(as_tasks(client if stored.store.location.memory is None else None), function, stored, parts)


def by_tiles(stored: Stored, function: Callable[[Stored, NDArray], Any], rows: NDArray) -> list[Any]:
    """Of some of these series each if the fit is wide, and else of all at once."""
    return on_parts(stored, function, tiles_of(stored, rows) if stored.is_wide else [rows])


def _is_active(stored: Stored, rows: NDArray) -> NDArray:
    """A date on which no series has a value does not count, so that is judged by the others too."""
    if not stored.is_wide:
        return activity.active(stored.panel.to_numpy())[:, rows]
    return activity.active(np.hstack([stored.panel_of(rows), stored.constant("inputs/measured_score")[:, :1]]))[:, :-1]


def active_of(stored: Stored, rows: NDArray) -> NDArray:
    """(T, rows)"""
    return np.hstack(by_tiles(stored, _is_active, rows))


class Selection:
    def __init__(
        self, stored: Stored, time: Any, series: Any, all_dates: bool = False, *, of: str | None = None
    ) -> None:
        stored.store.require_finished()
        # Whether its matrices are those that a draw's lags imply for the series themselves.
        self.is_stationary = of == "series" and stored.model.lag_count > 0
        times = stored.times if all_dates else stored.kept_times
        if is_mask(time) and np.shape(time) == stored.times.shape and not hasattr(time, "to_numpy"):
            time = pd.Series(np.asarray(time), stored.times)
        dates = time_positions(times, time, "dates" if len(times) == len(stored.times) else "dates with stored draws")
        self.stored, self.dates = stored, np.atleast_1d(dates)
        self.chosen = (
            np.arange(len(stored.names)) if series is None else stored.geometry.positions(stored.names, series)
        )
        self._squeeze = {"time": 0} if dates.ndim == 0 else {}
        self.reduction: Reduction | None = None
        settings, names = stored.settings, stored.names[self.chosen]
        self.labels = {
            "chain": np.arange(settings.chains * settings.orderings),
            "draw": np.arange(settings.draws),
            "time": times[self.dates],
            "row": names,
            "col": names,
            "shock": names,
        }

    def active(self) -> NDArray:
        """(dates, chosen)"""
        return active_of(self.stored, self.chosen)[self.stored.times.get_indexer(self.labels["time"])]

    def source(self, name: str, parameter: NDArray | None = None) -> Source:
        stored = self.stored
        return Source(stored, make_quantity(name, stored.design, self.chosen, parameter, stored.order, self.reduction))

    def by_groups(self, groups: Any, name: str, weights: Any = None) -> "Selection":
        """From now on `row` and `col` stand for the groups, if there are any."""
        if groups is not None:
            members = group_members(groups, self.stored.geometry, self.stored.names).iloc[self.chosen]
            members = members.mul(self.weights(weights), axis=0)
            self.chosen, members = self.chosen[members.any(axis=1)], members.loc[members.any(axis=1), members.any()]
            if members.empty:
                raise InputError("None of the chosen series is in a group.")
            self.reduction = GroupMeans(members.to_numpy(float), ("row",) if name == "volatility" else ("row", "col"))
            self.labels |= dict.fromkeys(("row", "col"), members.columns)
        elif weights is not None:
            raise InputError("weights are for the means of groups. Give groups too.")
        return self

    def weights(self, given: Any) -> NDArray:
        """Of the chosen series."""
        return series_weights(given, self.stored.geometry, self.stored.names)[self.chosen]

    def through(self, function: Callable[[NDArray], Any]) -> "Selection":
        """It is tried on covariances of the data's sizes, to learn its shape."""
        sizes = self.stored.design.scale[self.chosen]
        example = (np.eye(len(sizes)) + 1) / 2 * np.outer(sizes, sizes)
        self.reduction = Function.of(function, example[None].repeat(3 if len(sizes) == 2 else 2, axis=0))
        return self

    def labelled(self, values: Any, *dims: str) -> xr.DataArray:
        labels = {dim: self.labels[dim] for dim in dims if dim in self.labels and dim != "time"}
        return (
            xr.DataArray(values, labels, dims).assign_coords(time_coordinate(self.labels["time"])).isel(self._squeeze)
        )

    def annual_factors(self, annualize: Any) -> xr.DataArray:
        factors = annual_factors(annualize, self.stored.times)[self.stored.kept_places[self.dates]]
        return self.labelled(factors, "time")

    def where_known(self, result: xr.DataArray, name: str, is_band: bool = False) -> xr.DataArray:
        """NaN for pairs that nothing ties. Their covariance stays 0, so that a draw is still a matrix to work with."""
        is_hidden = name.endswith("correlation") or (is_band and name == "covariance")
        if not is_hidden or self.reduction or (pairs := self.stored.strangers) is None:
            return result
        return result.where(xr.DataArray(~pairs[np.ix_(self.chosen, self.chosen)], dims=("row", "col")))

    def with_orderings(self, draws: xr.DataArray) -> xr.DataArray:
        return draws.assign_coords(ordering=("chain", self.labels["chain"] // self.stored.settings.chains))

    def draws(self, name: str, parameter: NDArray | None = None) -> xr.DataArray:
        source = self.source(name, parameter)
        narrowed = None if self.reduction or parameter is not None else source.of_some
        draws = self.labelled(
            LazyDraws.of(source, self.dates, narrowed), "chain", "draw", "time", *source.quantity.dims
        )
        return self.where_known(self.with_orderings(draws), name).rename(name)

    def summary(self, name: str, quantiles: Sequence[float], parameter: NDArray | None = None) -> xr.Dataset:
        levels = quantile_levels(quantiles)
        source = self.source(name, parameter)
        (moments, bands), dims = lazy_summary(source, self.dates, levels), ("time", *source.quantity.dims)
        summary = xr.Dataset({"mean": self.labelled(moments[0], *dims), "sd": self.labelled(moments[1], *dims)})
        if len(levels):
            summary["quantiles"] = self.labelled(bands, "quantile", *dims).assign_coords(quantile=levels)
        return summary.assign({key: self.where_known(array, name, key != "mean") for key, array in summary.items()})

    def inclusion(self) -> xr.DataArray:
        """Of the rows' own coefficients."""
        shares = lazy_inclusion(
            Source(self.stored, make_quantity("coefficients", self.stored.design, self.chosen)), self.dates
        )
        return self.labelled(shares, "time", "row", "col").rename("inclusion")
