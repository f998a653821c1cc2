"""The object that users hold: labels and selection above the lazy arrays."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from tvchol.base.labels import label_text, time_coordinate
from tvchol.base.limits import check_paths, checked_horizon
from tvchol.base.settings import DERIVED, LEVELS, QUANTILES, QUANTITIES
from tvchol.errors import InputError, one_of, whole_number
from tvchol.model import Model
from tvchol.objects.tracker import Tracker, fitted_levels, start_tracker
from tvchol.panel import activity
from tvchol.panel.exog import future_exog, new_exog
from tvchol.panel.weights import annual_factor, fixed_weights, named_numbers
from tvchol.predict.filter import panel
from tvchol.predict.forecast import forecast_dataset
from tvchol.predict.new_data import check_new, continuation
from tvchol.predict.one_step import filtered, portfolio_on
from tvchol.predict.risk.calibration import Record, calibrated
from tvchol.predict.risk.drift import chosen_drift
from tvchol.results import describe, factor_form, lagged, views
from tvchol.results.diagnostics import diagnostics_table
from tvchol.results.selection import Selection
from tvchol.store.copy import copy_store
from tvchol.store.location import Location
from tvchol.store.read import Stored

if TYPE_CHECKING:
    from tvchol.plots.accessor import Plots


class Fit:
    """A posterior, from `tvchol.fit` or `tvchol.open`.

    Arrays are lazy, in your units and column order. `time=` takes a label, a list or a slice, as
    `.sel` does, or "latest", and `series=` takes names. Both select before anything is read.
    """

    def __init__(self, stored: Stored) -> None:
        self._stored = stored

    def _facts(self) -> dict[str, str]:
        return describe.facts(self._stored)

    def __repr__(self) -> str:
        return describe.as_text(self._facts(), f"tvchol fit in {self._stored.location}")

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
    def active(self) -> xr.DataArray:
        """Which series are alive, as (time, row): from their first value on, but for gaps of over ten dates."""
        found = xr.DataArray(
            activity.active(self._stored.panel.to_numpy()), {"row": self._stored.names}, ("time", "row")
        )
        return found.assign_coords(time_coordinate(self._stored.panel.index)).rename("active")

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
        """Draws of B: the coefficient of `col` when `row` is regressed on the series before it in your order."""
        return Selection(self._stored, time, series).draws("coefficients")

    def volatility(
        self, time: Any = None, series: Any = None, *, annualize: float | bool | None = None
    ) -> xr.DataArray:
        """Draws of each series' standard deviation, as (chain, draw, time, row).

        It is that of one period, unless `annualize` gives the periods in a year, or is True to tell from the dates.
        """
        draws = Selection(self._stored, time, series).draws("volatility")
        return draws if annualize is None else draws * annual_factor(annualize, self._stored.panel.index)

    def beta(self, on: Any, time: Any = None, series: Any = None) -> xr.DataArray:
        """Draws of cov(row, on) / var(on), as (chain, draw, time, row). `on` is a name, or a portfolio's weights."""
        names = self._stored.names
        weights = fixed_weights(on if pd.api.types.is_list_like(on) else {on: 1}, names)
        wanted = Selection(self._stored, time, series).chosen
        chosen = np.concatenate([wanted, np.setdiff1d(np.flatnonzero(weights), wanted)])
        draws = Selection(self._stored, time, names[chosen]).draws("beta", weights[chosen])
        return draws.isel(row=slice(len(wanted)))

    def factors(self) -> xr.DataArray:
        """The factors' estimated values, as (time, factor). They have unit variance, and the strongest is number 1."""
        stored = self._stored
        stored.design.factors.require("factors", "the data, or plot.eigenvalue_share()")
        scores = np.where(stored.inputs.seen.any(axis=1, keepdims=True), stored.inputs.scores, np.nan)
        found = xr.DataArray(scores, {"factor": np.arange(1, scores.shape[1] + 1)}, ("time", "factor"), "factors")
        return found.assign_coords(time_coordinate(stored.panel.index))

    def factor_form(self, time: Any = None, series: Any = None) -> xr.Dataset:
        """Draws of `loadings`, `factor_covariance`, `residual_variance` and `link`, which make the covariance:

            loadings factor_covariance loadings' + (I - B)^-1 diag(residual_variance) (I - B)^-T

        B holds each `link` in the column that the coordinate `linked_to` gives, among all the series; -1 marks none.
        """
        return factor_form.factor_form(Selection(self._stored, time, series))

    def mean(self, time: Any = None, series: Any = None) -> xr.DataArray:
        """Draws of the mean given the lags and outside regressors, as (chain, draw, time, row)."""
        return lagged.mean(Selection(self._stored, time, series))

    def mean_coefficients(self, time: Any = None, series: Any = None) -> xr.DataArray:
        """Draws of the mean's coefficients, as (chain, draw, time, row, predictor).

        The predictors are "intercept", names such as "rate lag 1", and the outside regressors.
        """
        return lagged.mean_coefficients(Selection(self._stored, time, series))

    def residuals(self, time: Any = None, series: Any = None) -> xr.DataArray:
        """Each row's error over its standard deviation, as (time, row), at any date.

        If the model suits the data they have variance 1, and are uncorrelated over dates and between rows.
        """
        return lagged.residuals(Selection(self._stored, time, series, all_dates=True))

    def impulse_response(
        self,
        horizon: int,
        time: Any = None,
        kind: str = "generalized",
        series: Any = None,
        *,
        size: str = "sd",
        cumulative: bool = False,
    ) -> xr.DataArray:
        """Draws of the response to a shock, as (chain, draw, time, horizon, row, shock).

        `horizon` runs from 0, the impact. `kind="cholesky"` takes the shocks in your order. A shock moves its series
        by one standard deviation, or with `size="unit"` by 1. `cumulative` sums over the steps. The coordinate
        `explosive` marks draws whose largest root was above 1, and was damped to 1.
        """
        return lagged.impulse_response(Selection(self._stored, time, series), horizon, kind, size, cumulative)

    def connectedness(self, horizon: int = 10, time: Any = None, quantiles: Sequence[float] = QUANTILES) -> xr.Dataset:
        """Diebold and Yilmaz's `table`, `total`, `to`, `from`, `net` and net `pairwise`, in percent, by date.

        Each has its band in NAME_quantiles. `explosive` is the share of draws that were damped.
        `floor` is the total that the uncertainty about the coefficients would give even to series with no ties.
        """
        return lagged.connectedness(Selection(self._stored, time, None), horizon, quantiles)

    def connectedness_table(self, horizon: int = 10, time: Any = None) -> pd.DataFrame:
        """The mean `table` of a date or a period, with its From, To and Net margins."""
        table = self.connectedness(horizon, time, ())["table"]
        return lagged.with_margins(pd.DataFrame((table.mean("time") if "time" in table.dims else table).to_pandas()))

    def difference(
        self,
        first: Any,
        second: Any,
        what: str = "correlation",
        quantiles: Sequence[float] = QUANTILES,
        series: Any = None,
        **options: Any,
    ) -> xr.Dataset:
        """The change from one date or window to another: `mean`, `sd`, `quantiles`, and the `probability` of a rise.

        `what` and `options` are as for `summary`. "connectedness" takes `horizon`, and a `measure` such as "net".
        """
        one_of("what", what, (*QUANTITIES, *DERIVED, "connectedness"))
        if what == "connectedness":
            selections = (Selection(self._stored, time, series) for time in (first, second))
            draws = (lagged.connectedness_draws(each, **options) for each in selections)
        else:
            draws = (getattr(self, what)(time=time, series=series, **options) for time in (first, second))
        return views.difference(next(draws), next(draws), quantiles).assign_attrs(what=what)

    def inclusion(self, time: Any = None, series: Any = None) -> xr.DataArray:
        """The chance that a coefficient is switched on, as (time, row, col), at any date. Prefer `relevance`."""
        return Selection(self._stored, time, series, all_dates=True).inclusion()

    def relevance(self, threshold: float = 0.1, time: Any = None, series: Any = None) -> xr.DataArray:
        """P(|beta| sd(col) / sd(row) > threshold), as (time, row, col), with the innovations' standard deviations."""
        if not isinstance(threshold, int | float | np.number) or not threshold >= 0:
            raise InputError(f"threshold must be a number of at least 0, not {threshold!r}.")
        selection = Selection(self._stored, time, series)
        spread = (np.nanstd(self._stored.inputs.values, axis=0) * self._stored.design.scale)[selection.chosen]
        return selection.summary("relevance", (), threshold * spread[:, None] / spread)["mean"].rename("relevance")

    def summary(
        self,
        what: str = "covariance",
        quantiles: Sequence[float] = QUANTILES,
        time: Any = None,
        series: Any = None,
        **options: Any,
    ) -> xr.Dataset:
        """`mean`, `sd` and `quantiles` over the draws of `what`, the name of any method that gives draws.

        `options` go to that method, as in `summary("beta", on="SPY")`.
        """
        one_of("what", what, (*QUANTITIES, *DERIVED))
        if what in QUANTITIES and not options:
            summary = Selection(self._stored, time, series).summary(what, quantiles)
        else:
            summary = views.draw_summary(getattr(self, what)(time=time, series=series, **options), quantiles)
        return summary.assign_attrs(what=what, regressors=describe.regressors_text(self._stored))

    def portfolio(
        self,
        weights: Any,
        quantiles: Sequence[float] = QUANTILES,
        time: Any = None,
        *,
        annualize: float | bool | None = None,
    ) -> xr.Dataset:
        """The summary of a portfolio's volatility. `weights` maps names to weights, or lists one for each series."""
        chosen, values = named_numbers(weights, self._stored.names)
        values = values * annual_factor(annualize, self._stored.panel.index)
        selection = Selection(self._stored, time, self._stored.names[chosen])
        activity.warn_of_inactive(values, selection.active(), self._stored.names[chosen])
        return selection.summary("portfolio", quantiles, values)

    def minimum_variance(self, time: Any = None, series: Any = None) -> xr.DataArray:
        """Weights (time, row) that sum to 1 and minimise the posterior mean of the variance; 0 unless `active`."""
        return factor_form.minimum_variance(Selection(self._stored, time, series))

    def diagnostics(self) -> pd.DataFrame:
        """One line a row: the worst R-hat, the least effective sample size, and the dates used."""
        return diagnostics_table(self._stored)

    def order_sensitivity(self, time: Any = None, series: Any = None) -> xr.Dataset:
        """How much the covariance differs between pooled orderings; by default at 12 dates."""
        return views.order_sensitivity(self._stored, time, series)

    def compact(self, time: Any = None, series: Any = None) -> xr.DataTree:
        """The posterior in memory, with a `coefficient` dimension in place of rows and slots: a view for ArviZ."""
        return views.compact_tree(Selection(self._stored, time, series))

    def filter(
        self,
        new_data: Any,
        *,
        adapt: bool = True,
        seed: int | None = None,
        client: Any = None,
        exog: Any = None,
        weights: Any = None,
        levels: Sequence[float] = LEVELS,
        particles: int | None = None,
        drift: Any = None,
    ) -> xr.Dataset:
        """For each new date, the predictive `mean`, `covariance` and `log_score`, from data before that date.

        With factors, the covariance is lazy: a date's matrix is formed only when it is asked for.

        Args:
            new_data: The dates that follow the fit's, with the same series.
            adapt: Let the levels of the coefficients and of the volatility drift away from the fitted sample.
            seed: By default the fit's.
            client: As for `tvchol.fit`.
            exog: The outside regressors on the new dates, if the fit has any.
            weights: A portfolio, fixed or as a frame by date. It adds `value_at_risk`, `expected_shortfall`,
                `pit`, `portfolio_volatility`, `portfolio_mean` and `portfolio_return`. The `calibrated_` volatility,
                value-at-risk and shortfall are corrected by how the portfolio fared on the earlier new dates.
            levels: The tail probabilities of those.
            particles: For each row. By default from 256 to 8,192, and the most for the smallest rows.
            drift: The mean that the portfolio's risk is measured from, as for `Tracker.risk`.
        """
        new = continuation(self._stored.panel, new_data)
        portfolio = portfolio_on(new, weights, levels, chosen_drift(drift, new.columns, fitted_levels(self._stored)))
        daily = filtered(self._step(new, exog, client, adapt, seed, particles), new, portfolio)
        return daily if portfolio is None else calibrated(daily, Record())[0]

    def _step(
        self,
        new: pd.DataFrame,
        exog: Any,
        client: Any,
        adapt: bool = True,
        seed: int | None = None,
        particles: int | None = None,
    ) -> panel.Stepped:
        stored = self._stored
        state, outside = panel.init(stored, adapt, seed, particles), new_exog(exog, stored.exog.columns, new.index)
        check_new(stored.panel, new, stored.model)
        return panel.step(state, new.to_numpy(), outside, client=client)

    def forecast(
        self,
        horizon: int = 1,
        *,
        paths: int = 0,
        new_data: Any = None,
        adapt: bool = True,
        seed: int | None = None,
        client: Any = None,
        exog: Any = None,
        particles: int | None = None,
    ) -> xr.Dataset:
        """The predictive `mean` and `covariance` of each step, the `total_covariance` of their sum, and `paths`.

        It starts after the fit's last date, or after `new_data` if that is given. `exog` must then cover the
        new dates and the future ones. The other arguments are as for `filter`.
        """
        stored, outside_names = self._stored, self._stored.exog.columns
        horizon, paths = checked_horizon(horizon), whole_number("paths", paths, 0)
        check_paths(paths, horizon, len(stored.names))
        state = panel.init(stored, adapt, seed, particles)
        new = stored.panel.iloc[:0] if new_data is None else continuation(stored.panel, new_data)
        last = (new if len(new) else stored.panel).index[-1]
        future = future_exog(exog, outside_names, stored.panel.index.append(new.index), horizon, len(new))
        outside = new_exog(exog[: len(new)] if isinstance(exog, np.ndarray) else exog, outside_names, new.index)
        check_new(stored.panel, new, stored.model)
        panel.check_room(stored.design, horizon, 16.0 * paths * horizon * len(stored.names))
        keep = "first_ahead" if paths else ""
        stepped = panel.step(state, new.to_numpy(), outside, horizon=horizon, keep=keep, client=client)
        return forecast_dataset(stepped, future, paths, stored.names, label_text(last))

    def track(
        self, *, adapt: bool = True, seed: int | None = None, client: Any = None, particles: int | None = None
    ) -> Tracker:
        """The filter's state at the fit's last date, to advance day by day. The arguments are as for `filter`."""
        return start_tracker(self._stored, adapt, seed, particles, client)

    def save(
        self,
        store: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Copy the fit to a Zarr store."""
        copy_store(self._stored, Location("" if store is None else store, storage_options), overwrite)
