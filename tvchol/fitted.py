"""The object that users hold: labels and selection above the lazy arrays."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from tvchol.errors import InputError, one_of
from tvchol.model import Model
from tvchol.results import describe, views
from tvchol.results.diagnostics import diagnostics_table
from tvchol.results.selection import Selection
from tvchol.settings import QUANTILES, QUANTITIES
from tvchol.store.header import read_root
from tvchol.store.lease import lease
from tvchol.store.location import Location
from tvchol.store.read import Stored
from tvchol.store.write import check_replaceable, copy_store

if TYPE_CHECKING:
    from tvchol.plots.accessor import Plots


class Fit:
    """A posterior, from `tvchol.fit` or `tvchol.open`.

    Arrays are lazy, in your units and column order. `time=` takes a label, a list or a slice, as
    `.sel` does, and `series=` takes names. Both select before anything is read.
    """

    def __init__(self, stored: Stored) -> None:
        self._stored = stored

    def _facts(self) -> dict[str, str]:
        return describe.facts(self._stored)

    def __repr__(self) -> str:
        return describe.as_text(self._facts(), str(self._stored.location))

    def _repr_html_(self) -> str:
        return describe.as_html(self._facts())

    @property
    def model(self) -> Model:
        return self._stored.model

    @property
    def seed(self) -> int:
        return self._stored.header.seed

    @property
    def data(self) -> pd.DataFrame:
        """The panel that was fitted."""
        return self._stored.panel.copy()

    @property
    def tree(self) -> xr.DataTree:
        """The whole store, read on demand. ArviZ takes it as it is."""
        return views.labelled_tree(self._stored)

    @property
    def posterior(self) -> xr.Dataset:
        return self.tree["posterior"].to_dataset()

    @property
    def plot(self) -> "Plots":
        from tvchol.plots.accessor import Plots  # matplotlib is slow to import

        return Plots(self)

    def covariance(self, time: Any = None, series: Any = None) -> xr.DataArray:
        """Draws of the covariance, as (chain, draw, time, row, col)."""
        return Selection(self._stored, time, series).draws("covariance")

    def correlation(self, time: Any = None, series: Any = None) -> xr.DataArray:
        """Draws of the correlation, as (chain, draw, time, row, col)."""
        return Selection(self._stored, time, series).draws("correlation")

    def precision(self, time: Any = None, series: Any = None) -> xr.DataArray:
        """Draws of the inverse covariance. With `series`, a block of the whole panel's inverse."""
        return Selection(self._stored, time, series).draws("precision")

    def partial_correlation(self, time: Any = None, series: Any = None) -> xr.DataArray:
        """Draws of the correlation of two series given all the others in the panel."""
        return Selection(self._stored, time, series).draws("partial_correlation")

    def coefficients(self, time: Any = None, series: Any = None) -> xr.DataArray:
        """Draws of B: the coefficient of `col` in the regression of `row`, and 0 where there is none."""
        return Selection(self._stored, time, series).draws("coefficients")

    def volatility(self, time: Any = None, series: Any = None) -> xr.DataArray:
        """Draws of each series' standard deviation, as (chain, draw, time, row). Not annualised."""
        return Selection(self._stored, time, series).draws("volatility")

    def inclusion(self, time: Any = None, series: Any = None) -> xr.DataArray:
        """P(slab), as (time, row, col), at any date. Near 1/2 for a coefficient that is plainly zero."""
        return Selection(self._stored, time, series, all_dates=True).inclusion()

    def relevance(self, threshold: float = 0.1, time: Any = None, series: Any = None) -> xr.DataArray:
        """P(|beta| sd(col) / sd(row) > threshold), as (time, row, col), with the sample's standard deviations."""
        if not isinstance(threshold, int | float | np.number) or not threshold >= 0:
            raise InputError(f"threshold must be a number of at least 0, not {threshold!r}.")
        selection = Selection(self._stored, time, series)
        spread = self._stored.panel.std(ddof=0).to_numpy()[selection.chosen]
        return selection.summary("relevance", (), threshold * spread[:, None] / spread)["mean"].rename("relevance")

    def summary(
        self, what: str = "covariance", quantiles: Sequence[float] = QUANTILES, time: Any = None, series: Any = None
    ) -> xr.Dataset:
        """`mean`, `sd` and `quantiles` over all draws of `what`, the name of one of the six methods above."""
        one_of("what", what, QUANTITIES)
        summary = Selection(self._stored, time, series).summary(what, quantiles)
        return summary.assign_attrs(what=what, regressors=describe.regressors_text(self._stored))

    def portfolio(self, weights: Any, quantiles: Sequence[float] = QUANTILES, time: Any = None) -> xr.Dataset:
        """The summary of a portfolio's volatility. `weights` maps names to weights, or lists one for each series."""
        named = isinstance(weights, Mapping | pd.Series)
        selection = Selection(self._stored, time, list(weights.keys()) if named else None)
        try:
            values = np.array([weight for _, weight in weights.items()] if named else weights, dtype=float)
        except (TypeError, ValueError):
            values = np.zeros(0)
        if values.shape != selection.chosen.shape or not np.isfinite(values).all():
            raise InputError(
                f"weights must be {len(selection.chosen)} finite numbers, or a mapping from names to them."
            )
        return selection.summary("portfolio", quantiles, values)

    def minimum_variance(self, time: Any = None, series: Any = None) -> xr.DataArray:
        """Weights (time, row) that sum to 1 and minimise the posterior mean of the variance."""
        return views.minimum_variance(self.summary("covariance", (), time, series)["mean"])

    def diagnostics(self) -> pd.DataFrame:
        """One line a row: the worst R-hat, the least effective sample size, and the dates used."""
        return diagnostics_table(self._stored)

    def order_sensitivity(self, time: Any = None, series: Any = None) -> xr.Dataset:
        """How much the covariance differs between pooled orderings; by default at 12 dates."""
        return views.order_sensitivity(self._stored, time, series)

    def compact(self, time: Any = None, series: Any = None) -> xr.DataTree:
        """The posterior in memory, with a `coefficient` dimension in place of rows and slots: a view for ArviZ."""
        return views.compact_tree(Selection(self._stored, time, series))

    def filter(self, new_data: Any, *, adapt: bool = True, seed: int | None = None, client: Any = None) -> xr.Dataset:
        """For each new date, the predictive `covariance` and the `log_score`, from data before that date.

        `adapt` lets the levels of the coefficients and of the volatility drift away from the fitted sample.
        `seed` defaults to the fit's.
        """
        from tvchol.predict.filter import filter_panel

        return filter_panel(self._stored, new_data, adapt, seed, client)

    def forecast(
        self,
        horizon: int = 1,
        *,
        paths: int = 0,
        new_data: Any = None,
        adapt: bool = True,
        seed: int | None = None,
        client: Any = None,
    ) -> xr.Dataset:
        """The predictive `covariance` of each step, the `total_covariance` of their sum, and simulated `paths`.

        It starts after the fit's last date, or after `new_data` if that is given.
        """
        from tvchol.predict.forecast import forecast_panel

        return forecast_panel(self._stored, horizon, paths, new_data, adapt, seed, client)

    def save(
        self,
        store: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Copy the fit to a Zarr store."""
        self._stored.require_finished()
        source, target = self._stored.location, Location("" if store is None else store, storage_options)
        with target.failing_to("write to"):
            check_replaceable(target)
            if target.overlaps(source):
                raise InputError(f"{target} is where this fit is stored. Choose another path.")
            if read_root(target) and not overwrite:
                raise InputError(f"{target} already exists. Choose another path, or pass overwrite=True.")
            with lease(target):
                copy_store(source, target)
