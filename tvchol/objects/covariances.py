"""A fit's results that follow from its covariance."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from tvchol.base.labels import time_coordinate
from tvchol.base.settings import QUANTILES
from tvchol.base.types import Dates, Groups, Name, Names, Weights
from tvchol.errors import InputError, one_of
from tvchol.panel import activity
from tvchol.panel.weights import fixed_weights, named_numbers
from tvchol.results import factor_form, views
from tvchol.results.lagged import draws_of
from tvchol.results.meanings import with_meaning
from tvchol.results.selection import Selection
from tvchol.stages.lagged import with_chosen_lags
from tvchol.store.read import Stored


class Covariances:
    _stored: Stored

    def _selected(self, time: Dates, series: Names | None, of: str | None) -> Selection:
        one_of("of", of, (None, "innovations", "series"))
        stored = with_chosen_lags(self._stored, has_paths=True) if of == "innovations" else self._stored
        return Selection(stored, time, series, of=of)

    def _benchmark(self, on: Name | Weights) -> np.ndarray:
        """A weight for each series."""
        if (region := self._stored.geometry.region_weights(self._stored.names, on)) is not None:
            on = region
        return fixed_weights(on if pd.api.types.is_list_like(on) else {on: 1}, self._stored.names)

    def _against(
        self, name: str, on: Name | Weights, time: Dates, series: Names | None, of: str | None
    ) -> xr.DataArray:
        names, weights = self._stored.names, self._benchmark(on)
        wanted = Selection(self._stored, time, series).chosen
        chosen = np.concatenate([wanted, np.setdiff1d(np.flatnonzero(weights), wanted)])
        draws = draws_of(self._selected(time, names[chosen], of), name, weights[chosen]).isel(row=slice(len(wanted)))
        if (strangers := self._stored.strangers) is None:
            return draws
        return draws.where(xr.DataArray(~strangers[np.ix_(wanted, weights != 0)].all(axis=1), dims="row"))

    @with_meaning
    def covariance(
        self,
        time: Dates = None,
        series: Names | None = None,
        *,
        groups: Groups | None = None,
        weights: Weights | None = None,
        of: str | None = None,
    ) -> xr.DataArray:
        """The covariance matrix of each date.

        Args:
            time: A date, a list or a slice of dates, or "latest". By default all that have draws.
            series: Names of series, or coordinates. By default all.
            groups: For means within and between groups, which then label `row` and `col`: a coordinate's name, a
                mapping of series to groups, or of groups to their series. A series is not paired with itself.
            weights: Of the series in those means. By default the cells' areas on a grid of latitudes; 1 is equal ones.
            of: "series" are the data themselves, and "innovations" what their past leaves unexplained. The default is
                the first, unless you gave the model lags. Then "series" is what a date's model would give if it held
                for ever; a draw that is `explosive` has no such value, and is NaN.

        Returns:
            Draws as (chain, draw, time, row, col). Each is symmetric and positive definite.

        Examples:
            >>> fit.covariance(time="2007-08-16").dims
            ('chain', 'draw', 'row', 'col')
        """
        return draws_of(self._selected(time, series, of).by_groups(groups, "covariance", weights), "covariance")

    @with_meaning
    def correlation(
        self,
        time: Dates = None,
        series: Names | None = None,
        *,
        groups: Groups | None = None,
        weights: Weights | None = None,
        on: Name | Weights | None = None,
        of: str | None = None,
    ) -> xr.DataArray:
        """The correlation matrix of each date.

        Args:
            time: A date, a list or a slice of dates, or "latest". By default all that have draws.
            series: Names of series, or coordinates. By default all.
            groups: As for `covariance`.
            weights: As for `covariance`.
            on: For each series' correlation with one series, portfolio or region alone, as for `beta`.
            of: As for `covariance`.

        Returns:
            Draws as (chain, draw, time, row, col), or with `on` as (chain, draw, time, row).

        Examples:
            >>> draws = fit.correlation(time="2007-08-16", series=["JPY", "AUD"])
            >>> chance = float((draws.sel(row="JPY", col="AUD") < 0).mean())
        """
        if on is None:
            return draws_of(self._selected(time, series, of).by_groups(groups, "correlation", weights), "correlation")
        if groups is not None or weights is not None:
            raise InputError("Give on or groups, not both. on takes a region or a portfolio's weights itself.")
        return self._against("correlation_on", on, time, series, of).rename("correlation")

    @with_meaning
    def precision(self, time: Dates = None, series: Names | None = None, *, of: str | None = None) -> xr.DataArray:
        """The inverse covariance. With `series`, a block of the whole panel's inverse.

        Args:
            time: A date, a list or a slice of dates, or "latest". By default all that have draws.
            series: Names of series, or coordinates. By default all.
            of: As for `covariance`.

        Returns:
            Draws as (chain, draw, time, row, col).

        Examples:
            >>> fit.precision().dims
            ('chain', 'draw', 'time', 'row', 'col')
        """
        return draws_of(self._selected(time, series, of), "precision")

    @with_meaning
    def partial_correlation(
        self,
        time: Dates = None,
        series: Names | None = None,
        *,
        groups: Groups | None = None,
        weights: Weights | None = None,
        of: str | None = None,
    ) -> xr.DataArray:
        """The correlation of two series given all the others in the panel.

        Args:
            time: A date, a list or a slice of dates, or "latest". By default all that have draws.
            series: Names of series, or coordinates. By default all.
            groups: As for `covariance`.
            weights: As for `covariance`.
            of: As for `covariance`.

        Returns:
            Draws as (chain, draw, time, row, col).

        Examples:
            >>> fit.partial_correlation(series=["USD", "JPY"]).dims
            ('chain', 'draw', 'time', 'row', 'col')
        """
        return draws_of(
            self._selected(time, series, of).by_groups(groups, "partial_correlation", weights), "partial_correlation"
        )

    @with_meaning
    def coefficients(self, time: Dates = None, series: Names | None = None) -> xr.DataArray:
        """The coefficient of `col` when `row` is regressed on the series before it in your order.

        Args:
            time: A date, a list or a slice of dates, or "latest". By default all that have draws.
            series: Names of series, or coordinates. By default all.

        Returns:
            Draws as (chain, draw, time, row, col).

        Examples:
            >>> fit.coefficients().dims
            ('chain', 'draw', 'time', 'row', 'col')
        """
        return Selection(self._stored, time, series).draws("coefficients")

    @with_meaning
    def volatility(
        self,
        time: Dates = None,
        series: Names | None = None,
        *,
        annualize: float | bool | None = None,
        groups: Groups | None = None,
        weights: Weights | None = None,
        of: str | None = None,
    ) -> xr.DataArray:
        """Each series' standard deviation.

        Args:
            time: A date, a list or a slice of dates, or "latest". By default all that have draws.
            series: Names of series, or coordinates. By default all.
            annualize: The dates in a year, or True to count them. By default the figure is for one date.
            groups: For each group's mean volatility, as for `covariance`.
            weights: As for `covariance`.
            of: As for `covariance`.

        Returns:
            Draws as (chain, draw, time, row).

        Examples:
            >>> fit.volatility(annualize=True).dims
            ('chain', 'draw', 'time', 'row')
        """
        selection = self._selected(time, series, of).by_groups(groups, "volatility", weights)
        draws = draws_of(selection, "volatility")
        return draws if annualize is None else (draws * selection.annual_factors(annualize)).rename("volatility")

    @with_meaning
    def beta(
        self, on: Name | Weights, time: Dates = None, series: Names | None = None, *, of: str | None = None
    ) -> xr.DataArray:
        """Each series' covariance with a benchmark, over the benchmark's variance.

        Args:
            on: The benchmark: a series' name, a portfolio's weights, or coordinates for a region's mean by area.
            time: A date, a list or a slice of dates, or "latest". By default all that have draws.
            series: Names of series, or coordinates. By default all.
            of: As for `covariance`.

        Returns:
            Draws as (chain, draw, time, row).

        Examples:
            >>> fit.beta("USD").dims
            ('chain', 'draw', 'time', 'row')
        """
        return self._against("beta", on, time, series, of)

    @with_meaning
    def factors(self) -> xr.DataArray:
        """The factors' estimated values. They have unit variance, and the strongest is number 1.

        Returns:
            Values as (time, factor).

        Examples:
            >>> factored = tvchol.fit(returns.loc[:"2007"], model=tvchol.Model(factors=1), seed=1, progress=False)
            >>> factored.factors().dims
            ('time', 'factor')
        """
        stored = self._stored
        stored.design.factors.require("factors", "the data, or plot.eigenvalue_share()")
        scores = np.where(stored.scores.any(axis=1, keepdims=True), stored.scores, np.nan)
        found = xr.DataArray(scores, {"factor": np.arange(1, scores.shape[1] + 1)}, ("time", "factor"), "factors")
        return found.assign_coords(time_coordinate(stored.times))

    @with_meaning
    def factor_form(self, time: Dates = None, series: Names | None = None) -> xr.Dataset:
        """The covariance of a fit with factors, in parts.

            loadings factor_covariance loadings' + (I - B)^-1 diag(residual_variance) (I - B)^-T

        B holds each `link` in the column that the coordinate `linked_to` gives, among all the series; -1 marks none.

        Args:
            time: A date, a list or a slice of dates, or "latest". By default all that have draws.
            series: Names of series, or coordinates. By default all.

        Returns:
            Draws (chain, draw, time, ...) of `loadings` (row, factor), `factor_covariance` (factor, other_factor),
            `residual_variance` (row) and `link` (row, slot).

        Examples:
            >>> factored = tvchol.fit(returns.loc[:"2007"], model=tvchol.Model(factors=1), seed=1, progress=False)
            >>> factored.factor_form("latest")["loadings"].dims
            ('chain', 'draw', 'row', 'factor')
        """
        return factor_form.factor_form(Selection(self._stored, time, series))

    @with_meaning
    def inclusion(self, time: Dates = None, series: Names | None = None) -> xr.DataArray:
        """The chance that a coefficient is switched on. Prefer `relevance`, as a zero coefficient may be on.

        With factors a series is not regressed on the others, and a clock can take a coefficient to zero without the
        switch. With either, it is the `relevance` on the nearest date that has draws.

        Args:
            time: A date, a list or a slice of dates, or "latest". By default all, with draws or without.
            series: Names of series, or coordinates. By default all.

        Returns:
            Probabilities as (time, row, col).

        Examples:
            >>> fit.inclusion().dims
            ('time', 'row', 'col')
        """
        selection, stored = Selection(self._stored, time, series, all_dates=True), self._stored
        if len(stored.store.blocks) == 1 and not stored.design.known.is_clock.any():
            return selection.inclusion()
        kept, nearest = np.unique(
            pd.Index(stored.kept_places).get_indexer(selection.dates, "nearest"), return_inverse=True
        )
        chances = self.relevance(time=stored.kept_times[kept], series=series).data[nearest]
        return selection.labelled(chances, "time", "row", "col").rename("inclusion")

    @with_meaning
    def relevance(self, threshold: float = 0.1, time: Dates = None, series: Names | None = None) -> xr.DataArray:
        """The chance that a coefficient is large enough to matter.

        Args:
            threshold: The least size of |beta| sd(col) / sd(row), with the innovations' standard deviations.
            time: A date, a list or a slice of dates, or "latest". By default all that have draws.
            series: Names of series, or coordinates. By default all.

        Returns:
            Probabilities as (time, row, col).

        Examples:
            >>> fit.relevance(0.2).dims
            ('time', 'row', 'col')
        """
        if not isinstance(threshold, int | float | np.number) or not threshold >= 0:
            raise InputError(f"threshold must be a number of at least 0, not {threshold!r}.")
        selection = Selection(self._stored, time, series)
        spread = np.nanstd(self._stored.innovations_of(selection.source("coefficients").quantity.chosen), axis=0)
        return selection.summary("relevance", (), threshold * spread[:, None] / spread)["mean"].rename("relevance")

    @with_meaning
    def portfolio(
        self,
        weights: Weights,
        quantiles: Sequence[float] = QUANTILES,
        time: Dates = None,
        *,
        annualize: float | bool | None = None,
        of: str | None = None,
    ) -> xr.Dataset:
        """A portfolio's volatility, with its uncertainty band.

        Args:
            weights: A mapping from names to weights, or one weight for each series.
            quantiles: The probabilities of the band.
            time: A date, a list or a slice of dates, or "latest". By default all that have draws.
            annualize: The dates in a year, or True to count them. By default the figure is for one date.
            of: As for `covariance`.

        Returns:
            `mean` and `sd` (time), and `quantiles` (quantile, time).

        Examples:
            >>> fit.portfolio({"USD": 0.5, "JPY": 0.5})["mean"].dims
            ('time',)
        """
        chosen, values = named_numbers(weights, self._stored.names)
        selection = self._selected(time, self._stored.names[chosen], of)
        activity.warn_of_inactive(values, selection.active(), self._stored.names[chosen])
        summary = views.summary_of(selection, "portfolio", quantiles, values)
        return (summary if annualize is None else summary * selection.annual_factors(annualize)).assign_attrs(
            what="portfolio"
        )

    @with_meaning
    def minimum_variance(self, time: Dates = None, series: Names | None = None) -> xr.DataArray:
        """The portfolio that minimises the posterior mean of the variance.

        Args:
            time: A date, a list or a slice of dates, or "latest". By default all that have draws.
            series: Names of series, or coordinates. By default all.

        Returns:
            Weights as (time, row). They sum to 1, and are 0 for a series that is not `active`.

        Examples:
            >>> round(float(fit.minimum_variance("latest").sum()), 6)
            1.0
        """
        return factor_form.minimum_variance(Selection(self._stored, time, series))

    @with_meaning
    def order_sensitivity(self, time: Dates = None, series: Names | None = None) -> xr.Dataset:
        """How much the covariance differs between pooled orderings.

        Args:
            time: Dates with draws. By default 12, evenly spread.
            series: Names of series, or coordinates. By default all.

        Returns:
            Each ordering's `mean` (ordering, time, row, col), their standard deviation `spread` (time, row, col), and
            its `ratio` to the posterior's own.

        Examples:
            >>> pooled = tvchol.fit(returns.loc[:"2007"], orderings=2, seed=1, progress=False)
            >>> pooled.order_sensitivity()["ratio"].dims
            ('time', 'row', 'col')
        """
        return views.order_sensitivity(self._stored, time, series)
