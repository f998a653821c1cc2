"""The object that users hold: labels and selection above the lazy arrays."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from tvchol.base.labels import label_text, time_coordinate
from tvchol.base.limits import check_paths, checked_horizon
from tvchol.base.settings import DERIVED, LEVELS, QUANTILES, QUANTITIES
from tvchol.base.types import Cluster, DatedWeights, Dates, Means, Names, Table
from tvchol.errors import one_of, whole_number
from tvchol.model import Model
from tvchol.objects.comparisons import Comparisons, What, check_options, title_of
from tvchol.objects.means import ConditionalMeans
from tvchol.objects.patterns import Patterns
from tvchol.panel.geometry import Geometry
from tvchol.panel.schedule import Given, Schedule
from tvchol.predict.filter import panel
from tvchol.predict.forecast import forecast_dataset, keeps_form
from tvchol.predict.new_data import check_new, continuation
from tvchol.predict.one_step import filtered, portfolio_on
from tvchol.predict.risk.calibration import Record, as_headline, calibrated
from tvchol.predict.risk.drift import chosen_drift
from tvchol.results import describe, findings, views
from tvchol.results.diagnostics import diagnostics_table
from tvchol.results.meanings import with_meaning
from tvchol.results.residuals import fit_findings
from tvchol.results.selection import Selection, active_of
from tvchol.stages.lagged import with_chosen_lags
from tvchol.store.copy import copy_store
from tvchol.store.location import Location
from tvchol.store.read import Stored
from tvchol.tracking.advancing import fitted_levels, started
from tvchol.tracking.tracker import Tracker

if TYPE_CHECKING:
    from tvchol.plots.accessor import Plots

Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)


class Fit(Comparisons, ConditionalMeans, Patterns):
    """A posterior, from `tvchol.fit` or `tvchol.open`.

    Results are xarray objects in your units and column order. They are lazy: `.compute()` or `.values` does the work,
    on the active Dask client if there is one. `time=` and `series=` select before anything is read, so prefer them to
    `.sel`. One date drops the dimension `time`. With xarray data, `series=` also takes a mapping such as
    `{"lat": slice(-5, 5)}`, and their coordinates come back on `row`, and as `col_lat` on `col`.
    The methods' examples go on from the one below.

    Examples:
        >>> import tvchol
        >>> returns = tvchol.demo_data()[["USD", "JPY", "GBP", "AUD"]]
        >>> fit = tvchol.fit(returns.loc[:"2007"], seed=1, progress=False)
        >>> bands = fit.summary("correlation", time="2007-08-16").compute()
    """

    def __init__(self, stored: Stored) -> None:
        self._stored = stored

    @property
    def _geometry(self) -> Geometry:
        return self._stored.geometry

    @property
    def _names(self) -> pd.Index:
        return self._stored.names

    def _facts(self) -> dict[str, str]:
        return describe.facts(self._stored)

    def __repr__(self) -> str:
        return describe.as_text(self._facts(), f"tvchol fit in {self._stored.store.location}")

    def _repr_html_(self) -> str:
        return describe.as_html(self._facts())

    @property
    def model(self) -> Model:
        """The model that was asked for."""
        return self._stored.header.model

    @property
    def chosen(self) -> dict[str, Any]:
        """Its counts of `factors` and `clocks`, its forecasts' `lags`, its `cycles`, and the series `detrended`."""
        return describe.choices(self._stored)

    @property
    def seed(self) -> int:
        """The seed that was given, or drawn."""
        return self._stored.header.seed

    @property
    def data(self) -> pd.DataFrame:
        """The panel that was fitted."""
        return self._stored.panel.copy()

    @property
    @with_meaning
    def active(self) -> xr.DataArray:
        """Which series are alive, as (time, row): from their first value on, but for gaps of over ten dates."""
        found = xr.DataArray(
            active_of(self._stored, np.arange(len(self._names))), {"row": self._stored.names}, ("time", "row")
        )
        return found.assign_coords(time_coordinate(self._stored.times)).rename("active")

    @property
    def tree(self) -> xr.DataTree:
        """The results and the design, on demand, for ArviZ or NetCDF. Pooled orderings get the dimension `ordering`."""
        return views.labelled_tree(self._stored)

    @property
    def posterior(self) -> xr.Dataset:
        """The draws of the coefficients, variances and other parameters, read on demand."""
        self._stored.store.require_finished()
        self._stored.store.check_current()
        return views.labelled_group(self._stored.dataset("posterior"))

    @property
    def plot(self) -> Plots:
        """The figures, as methods."""
        from tvchol.plots.accessor import Plots  # matplotlib is slow to import

        return Plots(self)

    def unstack(self, result: Labelled, dim: str = "row") -> Labelled:
        """A result on the grid of the xarray data that were fitted.

        Args:
            result: Any result of this fit or its tracker that has a dimension of series.
            dim: That dimension. A second one that is unstacked has its name as a prefix, as in `col_lat`.

        Returns:
            The same with the data's dimensions in place of `dim`, and NaN in masked cells. A Dataset's variables lie
            along `variable`.

        Examples:
            >>> array = returns.loc[:"2007"].rename_axis(index="time", columns="currency").stack().to_xarray()
            >>> of_array = tvchol.fit(array, seed=1, progress=False)
            >>> of_array.unstack(of_array.volatility()).dims
            ('chain', 'draw', 'time', 'currency')
        """
        return self._geometry.unstacked(result, dim)

    @with_meaning
    def summary(
        self,
        what: What = "covariance",
        quantiles: Sequence[float] = QUANTILES,
        time: Dates = None,
        series: Names | None = None,
        *,
        every: str | int | None = None,
        **options: object,
    ) -> xr.Dataset:
        """The posterior mean, standard deviation and uncertainty band of any result.

        Args:
            what: The name of a method that gives draws, such as "correlation", "volatility" or "beta". Or a function
                of covariances (..., row, col), as NumPy arrays, that keeps their leading axes.
            quantiles: The probabilities of the band.
            time: A date, a list or a slice of dates, or "latest". By default all that have draws.
            series: Names of series, or coordinates. By default all.
            every: For each period's mean, estimated as for `difference`: "month", "year", "decade", a pandas
                frequency or a number of dates. The coordinates `start` and `end` give each one's dates.
            **options: For that method, such as `groups`, `on` and `of`. A function takes `of`.

        Returns:
            `mean` and `sd`, with the method's dimensions but for chain and draw, and `quantiles`, which has the
            dimension quantile too.

        Examples:
            >>> fit.summary("beta", quantiles=(0.025, 0.975), on="USD")["quantiles"].dims
            ('quantile', 'time', 'row')
        """
        if every is not None:
            draws = self._by_period(what, every, time, series, options)
            return views.draw_summary(draws, quantiles).assign_attrs(what=title_of(what))
        if callable(what):
            check_options(what, options, "of")
            selection = self._selected(time, series, options.get("of")).through(what)  # type: ignore[arg-type]
            return views.summary_of(selection, "covariance", quantiles).assign_attrs(what=title_of(what))
        one_of("what", what, (*QUANTITIES, *DERIVED))
        if what in QUANTITIES and options.keys() <= {"groups", "weights", *["of"] * (what != "coefficients")}:
            selection = self._selected(time, series, options.get("of"))  # type: ignore[arg-type]
            selection.by_groups(options.get("groups"), what, options.get("weights"))
            summary = views.summary_of(selection, what, quantiles)
        else:
            summary = views.draw_summary(getattr(self, what)(time=time, series=series, **options), quantiles)
        return summary.assign_attrs(what=what, regressors=describe.regressors_text(self._stored))

    def diagnostics(self) -> pd.DataFrame:
        """How well each series' regression has converged.

        Returns:
            A frame with a line for each series, and then each factor: the worst `rhat`, the least effective sample size
            `ess`, `dates_used`, `dates_filled`, `regressors`, `thin` and `tune`.

        Examples:
            >>> fit.diagnostics().index.tolist()
            ['USD', 'JPY', 'GBP', 'AUD']
        """
        return diagnostics_table(self._stored)

    def check(self) -> pd.DataFrame:
        """What the model still misses in these data, from a search of its residuals.

        Returns:
            A frame with a line for each finding, and none if nothing was found. `kind` is "factor", "pair",
            "links", "portfolio", "volatility", "lead", "cycle", "spike", "tails", "thin trading" or "break".
            `series` are those involved, from `start` to `end`. `ratio` is the data's volatility over the model's where
            it is worst, or NaN if that is not known. `advice` says what is wrong and what to do.

        Examples:
            >>> fit.check().columns.tolist()
            ['kind', 'series', 'start', 'end', 'ratio', 'advice']
        """
        return findings.as_frame(fit_findings(self._stored))

    def compact(self, time: Dates = None, series: Names | None = None) -> xr.DataTree:
        """The posterior in memory, with each coefficient named: a view for ArviZ.

        Args:
            time: A date, a list or a slice of dates, or "latest". By default all that have draws.
            series: Names of series, or coordinates. By default all.

        Returns:
            A tree whose `posterior` has (chain, draw, time, coefficient) in place of rows and slots.

        Examples:
            >>> fit.compact(time=["2007-08-16"])["posterior/beta"].dims
            ('chain', 'draw', 'time', 'coefficient')
        """
        return views.compact_tree(Selection(self._stored, time, series))

    @with_meaning
    def filter(
        self,
        new_data: Table,
        *,
        adapt: bool = True,
        seed: int | None = None,
        client: Cluster = None,
        exog: Table | None = None,
        weights: DatedWeights | None = None,
        levels: Sequence[float] = LEVELS,
        particles: int | None = None,
        drift: Means = None,
        covariates: Table | None = None,
        breaks: Dates = None,
        holding: int | None = None,
        calibrate: bool = True,
    ) -> xr.Dataset:
        """Predict each new date from the data before it, out of sample.

        With factors, the covariance is lazy: a date's matrix is formed only when it is asked for.

        Args:
            new_data: The dates that follow the fit's, with the same series.
            adapt: Let the levels of the coefficients and of the volatility drift away from the fitted sample.
            seed: By default the fit's.
            client: As for `tvchol.fit`.
            exog: The outside regressors on the new dates, if the fit has any.
            weights: A portfolio: a mapping, one weight for each series, or a frame by date.
            levels: Tail probabilities, such as 0.01 for a 99% value-at-risk.
            particles: For each row. By default from 192 to 8,192, and the most for the smallest rows.
            drift: The mean that the portfolio's risk is measured from, as for `Tracker.risk`.
            covariates: The covariates on the new dates, if the fit has any.
            breaks: Those of the new dates that begin a run.
            holding: As for `track`.
            calibrate: Correct the portfolio's figures by how it fared on earlier dates. False gives the model's own.

        Returns:
            `mean` (time, row), `covariance` (time, row, col), `log_score` (time) and `ordering_log_score` (ordering,
            time). With weights, also `value_at_risk` and `expected_shortfall` (time, level), `pit`,
            `portfolio_volatility`, `portfolio_mean` and `portfolio_return` (time), `calibrated_` figures, which are
            always the corrected ones, and `is_split` (time) for a date that the correction passes over.

        Examples:
            >>> fit.filter(returns.loc["2008-01"], weights={"USD": 1})["value_at_risk"].dims
            ('time', 'level')
        """
        new = continuation(self._stored.recent_panel, self._geometry.table(new_data, self._names))
        portfolio = portfolio_on(
            new,
            weights,
            levels,
            chosen_drift(drift, new.columns, fitted_levels(with_chosen_lags(self._stored, client))),
        )
        daily = filtered(
            self._step(new, Given(exog, covariates, breaks), client, adapt, seed, particles, holding), new, portfolio
        )
        return daily if portfolio is None else as_headline(calibrated(daily, Record())[0], calibrate)

    def _step(
        self,
        new: pd.DataFrame,
        given: Given,
        client: Any,
        adapt: bool = True,
        seed: int | None = None,
        particles: int | None = None,
        holding: int | None = None,
    ) -> panel.Stepped:
        state = panel.init(stored := with_chosen_lags(self._stored, client), adapt, seed, particles, holding)
        outside, schedule = self._known(given, new.index, 0)
        check_new(stored.recent_panel, new, stored.model, schedule.starts)
        return panel.step(state, new.to_numpy(), outside, schedule, client=client)

    def _known(self, given: Given, new: pd.Index, horizon: int) -> tuple[np.ndarray, Schedule]:
        stored = with_chosen_lags(self._stored)
        return given.on(
            stored.exog.columns,
            stored.header.timetable,
            stored.model,
            stored.times,
            stored.schedule,
            new,
            horizon,
        )

    @with_meaning
    def forecast(
        self,
        horizon: int = 1,
        *,
        paths: int = 0,
        new_data: Table | None = None,
        adapt: bool = True,
        seed: int | None = None,
        client: Cluster = None,
        exog: Table | None = None,
        particles: int | None = None,
        covariates: Table | None = None,
        breaks: Dates = None,
    ) -> xr.Dataset:
        """Predict the dates after the fit's last, or after `new_data`.

        Args:
            horizon: How many dates ahead.
            paths: How many futures to simulate.
            new_data: The dates that have come since the fit.
            adapt: Let the levels of the coefficients and of the volatility drift away from the fitted sample.
            seed: By default the fit's.
            client: A `distributed.Client` or a scheduler's address. By default the active one, else threads.
            exog: The outside regressors on the new and the coming dates, if the fit has any.
            particles: For each row. By default from 192 to 8,192, and the most for the smallest rows.
            covariates: The covariates on the new and the coming dates, if the fit has any.
            breaks: Those of the new dates that begin a run.

        Returns:
            Each step's `mean` (horizon, row) and `covariance` (horizon, row, col), the `total_covariance` (row, col) of
            their sum, the `running_covariance` of the sum up to each step, and any `paths` (path, horizon, row).
            Beyond 2,000 series with factors those are lazy, and come with the variables of `factor_form`.

        Examples:
            >>> fit.forecast(10, paths=100)["paths"].dims
            ('path', 'horizon', 'row')
        """
        horizon, paths = checked_horizon(horizon), whole_number("paths", paths, 0)
        check_paths(paths, horizon, len(self._names))
        state = panel.init(stored := with_chosen_lags(self._stored, client), adapt, seed, particles)
        new_data = self._geometry.table(new_data, self._names)
        new = stored.recent_panel.iloc[:0] if new_data is None else continuation(stored.recent_panel, new_data)
        last = (new.index if len(new) else stored.times)[-1]
        outside, schedule = self._known(Given(exog, covariates, breaks), new.index, horizon)
        check_new(stored.recent_panel, new, stored.model, schedule.starts)
        if is_dense := not keeps_form(stored.design, horizon):
            panel.check_room(stored.design, horizon, 16.0 * paths * horizon * len(stored.names))
        keep = "first_ahead" if paths and is_dense else ""
        stepped = panel.step(state, new.to_numpy(), outside[: len(new)], schedule, keep=keep, client=client)
        return forecast_dataset(stepped, outside[len(new) :], paths, stored.names, label_text(last))

    def track(
        self,
        *,
        adapt: bool = True,
        seed: int | None = None,
        client: Cluster = None,
        particles: int | None = None,
        holding: int | None = None,
    ) -> Tracker:
        """Start a filter that is advanced day by day, and gives risk figures.

        Args:
            adapt: Let the levels of the coefficients and of the volatility drift away from the fitted sample.
            seed: By default the fit's.
            client: A `distributed.Client` or a scheduler's address. By default the active one, else threads.
            particles: For each row. By default from 192 to 8,192, and the most for the smallest rows.
            holding: The dates for which a portfolio is kept. `covariance` is then the one to optimise on: an average
                of the forecasts, which makes an optimiser trade far less. Risk figures and scores are not affected.

        Returns:
            A `Tracker` at the fit's last date.

        Examples:
            >>> fit.track()
            tvchol tracker of 4 series, after 2007-12-31
        """
        return Tracker(started(self._stored, adapt, seed, particles, client, holding))

    def save(
        self,
        store: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        storage_options: Mapping[str, object] | None = None,
    ) -> None:
        """Copy the fit to a Zarr store, in today's format.

        Args:
            store: A path or an fsspec URL.
            overwrite: Replace a tvchol store that is there.
            storage_options: Passed to fsspec for a URL.

        Examples:
            >>> fit.save("copy.zarr")
        """
        copy_store(self._stored.store, Location("" if store is None else store, storage_options), overwrite)
