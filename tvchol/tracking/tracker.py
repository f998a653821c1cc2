"""The tracker that users hold."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from copy import copy
from typing import Any, Self

import pandas as pd
import xarray as xr

from tvchol.base.labels import label_text
from tvchol.base.settings import LEVELS
from tvchol.base.types import Benchmark, DatedWeights, Dates, Groups, Means, Name, Names, Table, Weights
from tvchol.panel.geometry import Geometry
from tvchol.panel.schedule import Given
from tvchol.predict.risk.calibration import as_headline
from tvchol.results import findings
from tvchol.results.meanings import with_meaning
from tvchol.store.location import Location
from tvchol.tracking import advancing, checking, explaining, forecasts, refitting, saving
from tvchol.tracking.portfolios import less_benchmark
from tvchol.tracking.track import Track


class Tracker:
    """A filter that is advanced day by day, from `fit.track()` or `Tracker.open(path)`.

    It needs no store, and an update's cost does not grow. The methods' examples go on from the one below.

    Examples:
        >>> import tvchol
        >>> returns = tvchol.demo_data()[["USD", "JPY", "GBP", "AUD"]]
        >>> fit = tvchol.fit(returns.loc[:"2007"], seed=1, progress=False)
        >>> tracker = fit.track()
    """

    def __init__(self, track: Track) -> None:
        self._track = track

    def __copy__(self) -> Self:
        return type(self)(copy(self._track))

    def __repr__(self) -> str:
        return f"tvchol tracker of {len(self._names)} series, after {label_text(self.time)}"

    @property
    def _geometry(self) -> Geometry:
        return self._track.geometry

    @property
    def _names(self) -> pd.Index:
        return self._track.names

    @property
    def time(self) -> Any:
        """The last date seen."""
        return self._track.time

    @property
    @with_meaning
    def active(self) -> xr.DataArray:
        """Which series are alive, as (row). One that has had no value for over ten dates is not."""
        return xr.DataArray(self._track.alive(), {"row": self._track.seen.columns}, "row", "active").sel(
            row=self._names
        )

    @with_meaning
    def update(
        self,
        rows: Table,
        *,
        exog: Table | None = None,
        weights: DatedWeights | None = None,
        levels: Sequence[float] = LEVELS,
        drift: Means = None,
        covariates: Table | None = None,
        breaks: Dates = None,
        benchmark: Benchmark = None,
        revise: bool = False,
        accept: bool = False,
        calibrate: bool = True,
    ) -> xr.Dataset:
        """Advance through new dates. If anything fails, the state stays as it was.

        Dates already seen are passed over, with a warning if their values were revised and `revise` is off.
        Rows that skip dates, or that seem to be in other units or from another table, are refused.

        Args:
            rows: A table, or a Series for one day with the date as its name.
            exog: The outside regressors on the new dates, if the fit has any.
            weights: A portfolio: a mapping, one weight for each series, or a frame by date. The tracker keeps its
                record, on which its calibrated figures rest.
            levels: Tail probabilities, such as 0.01 for a 99% value-at-risk.
            drift: The mean that risk is measured from, as for `Tracker.risk`.
            covariates: The covariates on the new dates, if the fit has any.
            breaks: Those of the new dates that begin a run.
            benchmark: A series' name, or weights. What counts is then the portfolio less the benchmark.
            revise: Take corrected values for the last 23 dates, and dates that were skipped among them, and end as if
                these had come in the first place. A gap in `rows` then blanks a value.
            accept: The rows are real, however they look: take them with a warning.
            calibrate: Correct the portfolio's figures by how it fared on earlier dates. False gives the model's own.

        Returns:
            What `Fit.filter` gives for the new dates.

        Examples:
            >>> tracker.update(returns.loc["2008-01"], weights={"USD": 1})["covariance"].dims
            ('time', 'row', 'col')
        """
        held, given = less_benchmark(self._track, weights, benchmark), Given(exog, covariates, breaks)
        daily = advancing.advance(self._track, rows, given, held, levels, drift, revise=revise, accept=accept)
        return as_headline(daily, calibrate)

    def add(self, history: Table) -> None:
        """Take in new series. Only their own regressions are fitted.

        One with fewer than 60 dates leans on what is typical of the others, and has wider forecasts for that.
        Columns that the tracker has are passed over, and one that was dropped returns with its history.

        Args:
            history: Their values on dates that the tracker has seen.

        Examples:
            >>> wider = fit.track()
            >>> wider.add(tvchol.demo_data().loc[:"2007", ["CHF"]])
        """
        advancing.add(self._track, history)

    def drop(self, names: Names) -> None:
        """Retire series. They leave every result, and the forecasts of the others stay as they are.

        The next update frees those that no other series depends on, so that they cost no more time or room.

        Args:
            names: The series to retire.

        Examples:
            >>> narrower = fit.track()
            >>> narrower.drop("AUD")
        """
        advancing.drop(self._track, names)

    def refit(
        self, data: Table | None = None, store: str | os.PathLike[str] | None = None, **options: object
    ) -> xr.Dataset:
        """Sample again, and go on from the new fit. If anything fails, the tracker stays as it was.

        The portfolios keep their records, and the factors their numbers and signs.

        Args:
            data: The panel to fit, with every series that is not dropped. By default the remembered dates, up to 1,000.
            store: Where to keep the new fit, as for `tvchol.fit`. The same call then resumes it.
            **options: For `tvchol.fit`. The model, the order, the seed and the sampling default to the old fit's.

        Returns:
            How far the next date's figures moved, as (when, ...) for "before" and "after": `volatility` (row), and for
            each recorded portfolio `portfolio_volatility` and the `calibrated_value_at_risk` at 1%. `similarity`
            (factor) is the cosine of a factor's new loadings with its old ones.

        Examples:
            >>> fit.track().refit(progress=False)["volatility"].dims
            ('when', 'row')
        """
        return refitting.refit(self._track, data, store, options)

    def check(self) -> pd.DataFrame:
        """What the model still misses, in the errors of the last 250 dates that the tracker has taken.

        Cycles, leads, spikes and thin trading are sought in all the dates that it remembers, up to 1,000.

        Returns:
            A frame like that of `Fit.check`. A lasting change since the fit, within those 250 dates and over 95% sure,
            has the `kind` "change". It happened between `start` and `end`.

        Examples:
            >>> kinds = tracker.check()["kind"].tolist()
        """
        return findings.as_frame(checking.checked(self._track, checking.new_changes(self._track)))

    @with_meaning
    def forecast(
        self, horizon: int = 1, *, paths: int = 0, exog: Table | None = None, covariates: Table | None = None
    ) -> xr.Dataset:
        """Predict the dates after the last one seen.

        With a holding period, each step's `covariance` is the one to optimise on. The paths are not affected.

        Args:
            horizon: How many dates ahead.
            paths: How many futures to simulate.
            exog: The outside regressors on the coming dates, if the fit has any.
            covariates: The covariates on the coming dates, if the fit has any.

        Returns:
            Each step's `mean` (horizon, row) and `covariance` (horizon, row, col), the `total_covariance` (row, col) of
            their sum, the `running_covariance` of the sum up to each step, and any `paths` (path, horizon, row).

        Examples:
            >>> tracker.forecast(5)["total_covariance"].dims
            ('row', 'col')
        """
        return forecasts.forecast(self._track, horizon, paths=paths, exog=exog, covariates=covariates)

    @with_meaning
    def factor_form(self, *, exog: Table | None = None, covariates: Table | None = None) -> xr.Dataset:
        """The next date's covariance as `Fit.factor_form` gives a draw's, and its `mean`.

        With pooled orderings it is the first one's, since each has other links. Factors that the filter has learnt
        follow those of the fit. With a holding period they are the average's principal directions. `active` is false
        for a series that is not alive; one that was dropped is still there if another is linked to it.

        Args:
            exog: The outside regressors on the coming dates, if the fit has any.
            covariates: The covariates on the coming dates, if the fit has any.

        Returns:
            `loadings` (row, factor), `factor_covariance` (factor, other_factor), `link` (row, slot), and
            `residual_variance` and `mean` (row).

        Examples:
            >>> factored = tvchol.fit(returns.loc[:"2007"], model=tvchol.Model(factors=1), seed=1, progress=False)
            >>> factored.track().factor_form()["loadings"].dims
            ('row', 'factor')
        """
        return forecasts.factor_form(self._track, exog=exog, covariates=covariates)

    @with_meaning
    def risk(
        self,
        weights: DatedWeights,
        horizon: int = 1,
        levels: Sequence[float] = LEVELS,
        *,
        annualize: float | bool | None = None,
        paths: int = forecasts.RISK_PATHS,
        exog: Table | None = None,
        drift: Means = None,
        covariates: Table | None = None,
        benchmark: Benchmark = None,
        calibrate: bool = True,
    ) -> xr.Dataset:
        """A portfolio's risk over the coming dates. Losses are positive, in the data's units.

        Args:
            weights: A mapping from names, one number for each series, or a frame by date, whose last row counts.
            horizon: The dates to sum over.
            levels: Tail probabilities.
            annualize: The periods in a year, or True to tell from the dates. It scales the volatility only.
            paths: How many futures to simulate beyond one date.
            exog: The future outside regressors, if the fit has any.
            drift: Each date's mean. By default returns have none, and data with lags or a level keep the fitted one.
                "fitted" or "none" holds for all series, and numbers by series give your own. The attribute `drift` says
                which was used.
            covariates: The covariates on the coming dates, if the fit has any.
            benchmark: A series' name, or weights. What counts is then the portfolio less the benchmark.
            calibrate: Correct the portfolio's figures by how it fared on earlier dates. False gives the model's own.

        Returns:
            `volatility`, and `value_at_risk` and `expected_shortfall` (level). Each has a `_contribution` by row that
            adds up to it, and a `calibrated_` figure, which is always the corrected one. The attribute
            `record_dates` counts the dates that the correction rests on.

        Examples:
            >>> tracker.risk({"USD": 0.5, "JPY": 0.5})["value_at_risk_contribution"].dims
            ('level', 'row')
        """
        return forecasts.risk(
            self._track,
            weights,
            horizon,
            levels,
            annualize=annualize,
            paths=paths,
            exog=exog,
            drift=drift,
            covariates=covariates,
            benchmark=benchmark,
            calibrate=calibrate,
        )

    @with_meaning
    def stress(
        self,
        moves: Weights | None,
        horizon: int = 1,
        *,
        exog: Table | None = None,
        drift: Means = None,
        covariates: Table | None = None,
        weights: DatedWeights | None = None,
        benchmark: Benchmark = None,
        covariance: Table | None = None,
        calibrate: bool = True,
    ) -> xr.Dataset:
        """What every series and a portfolio are expected to do, given that some series move by known amounts.

        It is the best linear prediction under the predictive covariance, so the order of the series plays no part.

        Args:
            moves: A mapping from names to their moves over the horizon. With None, nothing is given.
            horizon: How many dates ahead.
            exog: The outside regressors on the coming dates, if the fit has any.
            drift: The mean that risk is measured from, as for `Tracker.risk`.
            covariates: The covariates on the coming dates, if the fit has any.
            weights: A portfolio, as for `Tracker.risk`.
            benchmark: A series' name, or weights. What counts is then the portfolio less the benchmark.
            covariance: One date's, to replay on each coming date in place of the prediction, such as
                `fit.covariance("2008-10-24")`. Series that it lacks are left out.
            calibrate: Correct the portfolio's figures by how it fared on earlier dates. False gives the model's own.

        Returns:
            `mean` and `sd` (row), and `covariance` (row, col). With weights, also the portfolio's expected `gain`,
            which is negative for a loss, its `gain_contribution` (row), and the `portfolio_sd` around it.

        Examples:
            >>> float(tracker.stress({"USD": -3.0}, weights={"USD": 2})["gain"])
            -6.0
        """
        return forecasts.stress(
            self._track,
            moves,
            horizon,
            exog=exog,
            drift=drift,
            covariates=covariates,
            weights=weights,
            benchmark=benchmark,
            covariance=covariance,
            calibrate=calibrate,
        )

    @with_meaning
    def explain(
        self,
        weights: DatedWeights,
        *,
        benchmark: Benchmark = None,
        groups: Groups | None = None,
        on: Names | Mapping | None = None,
        since: Name | None = None,
        horizon: int = 1,
        annualize: float | bool | None = None,
        exog: Table | None = None,
        covariates: Table | None = None,
        calibrate: bool = True,
        drift: Means = None,
    ) -> xr.Dataset:
        """Split a portfolio's predicted volatility, or its tracking error. Every split adds up to it.

        Args:
            weights: As for `risk`.
            benchmark: A series' name, or weights. What counts is then the portfolio less the benchmark.
            groups: Each series' group, or each group's series. Series in none are "other".
            on: Factors to measure exposures to: names of series, or a mapping from labels to a name or to weights.
            since: One of the last 23 dates, whose forecast is compared with today's. The weights then are a frame's on
                that date, or those that `update` was given for this portfolio, or else today's.
            horizon: The dates to sum over.
            annualize: The periods in a year, or True to tell from the dates.
            exog: The outside regressors on the coming dates, if the fit has any.
            covariates: The covariates on the coming dates, if the fit has any.
            calibrate: Correct the portfolio's figures by how it fared on earlier dates. False gives the model's own.
            drift: The mean that this correction measures from, as for `risk`.

        Returns:
            `volatility` and its `volatility_contribution` (row). With groups, `group_contribution` (group). With `on`,
            `exposure` and `factor_contribution` (factor), and the rest as `specific_contribution`. With `since`,
            `previous_volatility`, the `change`, and its `change_contribution` (cause) from weights, volatilities and
            correlations.

        Examples:
            >>> tracker.explain({"USD": 0.5, "JPY": 0.5}, on="USD")["exposure"].dims
            ('factor',)
        """
        return explaining.explain(
            self._track,
            weights,
            benchmark=benchmark,
            groups=groups,
            on=on,
            since=since,
            horizon=horizon,
            annualize=annualize,
            exog=exog,
            covariates=covariates,
            calibrate=calibrate,
            drift=drift,
        )

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        storage_options: Mapping[str, object] | None = None,
    ) -> None:
        """Write the state as Zarr, in place of an earlier one of its own. A kill leaves the old state or the new.

        Args:
            path: A path or an fsspec URL.
            overwrite: Also replace a state that is newer, or another fit's.
            storage_options: Passed to fsspec for a URL.

        Examples:
            >>> tracker.save("state.zarr")
        """
        saving.save(self._track, Location("" if path is None else path, storage_options), overwrite)

    @classmethod
    def open(cls, path: str | os.PathLike[str], *, storage_options: Mapping[str, object] | None = None) -> Self:
        """A saved tracker. It goes on exactly as the one that was saved would have.

        Args:
            path: Where it was saved.
            storage_options: Passed to fsspec for a URL.

        Returns:
            The `Tracker`.

        Examples:
            >>> tracker.save("state.zarr")
            >>> tvchol.Tracker.open("state.zarr").time == tracker.time
            True
        """
        return cls(saving.opened(Location("" if path is None else path, storage_options)))
