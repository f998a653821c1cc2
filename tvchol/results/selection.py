"""Dates and series chosen by label, and the labelled arrays for that choice."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tvchol.errors import InputError
from tvchol.labels import series_positions, time_positions
from tvchol.results.blocks import Source
from tvchol.results.lazy import lazy_draws, lazy_inclusion, lazy_summary
from tvchol.results.quantities import make_quantity
from tvchol.store.read import Stored


class Selection:
    def __init__(self, stored: Stored, time: Any, series: Any, all_dates: bool = False) -> None:
        stored.require_finished()
        times = stored.panel.index if all_dates else stored.kept_times
        dates = time_positions(times, time, "dates" if len(times) == len(stored.panel) else "dates with stored draws")
        self.stored, self.dates = stored, np.atleast_1d(dates)
        self.chosen = np.arange(len(stored.names)) if series is None else series_positions(stored.names, series)
        self._squeeze = {"time": 0} if dates.ndim == 0 else {}
        settings, names = stored.settings, stored.names[self.chosen]
        self.labels = {
            "chain": np.arange(settings.chains * settings.orderings),
            "draw": np.arange(settings.draws),
            "time": times[self.dates],
            "row": names,
            "col": names,
        }

    def _source(self, name: str, parameter: NDArray | None = None) -> Source:
        return Source(self.stored, make_quantity(name, self.stored.design, self.chosen, parameter))

    def _labelled(self, values: Any, *dims: str) -> xr.DataArray:
        labels = {dim: self.labels[dim] for dim in dims if dim in self.labels}
        return xr.DataArray(values, labels, dims).isel(self._squeeze)

    def draws(self, name: str) -> xr.DataArray:
        source = self._source(name)
        draws = self._labelled(lazy_draws(source, self.dates), "chain", "draw", "time", *source.quantity.dims)
        return draws.assign_coords(ordering=("chain", self.labels["chain"] // self.stored.settings.chains)).rename(name)

    def summary(self, name: str, quantiles: Sequence[float], parameter: NDArray | None = None) -> xr.Dataset:
        try:
            levels = np.array(quantiles, dtype=float, ndmin=1)
        except (TypeError, ValueError):
            levels = np.full(1, np.nan)
        if levels.ndim != 1 or not ((levels >= 0) & (levels <= 1)).all():
            raise InputError(f"quantiles must be numbers from 0 to 1, not {quantiles!r}.")
        source = self._source(name, parameter)
        (moments, bands), dims = lazy_summary(source, self.dates, levels), ("time", *source.quantity.dims)
        summary = xr.Dataset({"mean": self._labelled(moments[0], *dims), "sd": self._labelled(moments[1], *dims)})
        if len(levels):
            summary["quantiles"] = self._labelled(bands, "quantile", *dims).assign_coords(quantile=levels)
        return summary

    def inclusion(self) -> xr.DataArray:
        shares = lazy_inclusion(self._source("coefficients"), self.dates)
        return self._labelled(shares, "time", "row", "col").rename("inclusion")
