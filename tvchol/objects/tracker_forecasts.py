"""What a tracker says of the coming dates: forecasts, risk and stress."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from tvchol.base.labels import label_text
from tvchol.base.limits import checked_horizon
from tvchol.base.settings import LEVELS
from tvchol.base.types import Benchmark, DatedWeights, Means, Table, Weights
from tvchol.errors import InputError, whole_number
from tvchol.objects.tracker_state import TrackerState
from tvchol.panel.activity import warn_of_inactive
from tvchol.panel.schedule import Given
from tvchol.panel.weights import (
    active_weights,
    annual_factors,
    dated_weights,
    fixed_weights,
    labelled_matrix,
    named_numbers,
    tail_levels,
)
from tvchol.predict.filter import panel
from tvchol.predict.forecast import coming, forecast_dataset, total_covariance, total_moments
from tvchol.predict.paths import simulate_paths
from tvchol.predict.risk.calibration import LOSSES, Book, Record
from tvchol.predict.risk.tails import one_step_tail, simulated_tail
from tvchol.results.meanings import with_meaning


class Forecasts(TrackerState):
    @with_meaning
    def risk(
        self,
        weights: DatedWeights,
        horizon: int = 1,
        levels: Sequence[float] = LEVELS,
        *,
        annualize: float | bool | None = None,
        paths: int = 20_000,
        exog: Table | None = None,
        drift: Means = None,
        covariates: Table | None = None,
        benchmark: Benchmark = None,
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

        Returns:
            `volatility`, and `value_at_risk` and `expected_shortfall` (level). Each has a `_contribution` by row that
            adds up to it, and a `calibrated_` figure, corrected by the record that `update` kept of this portfolio. The
            attribute `record_dates` is that record's length; at 0 the two figures are the same.

        Examples:
            >>> tracker.risk({"USD": 0.5, "JPY": 0.5})["value_at_risk_contribution"].dims
            ('level', 'row')
        """
        weights = self._less(weights, benchmark)
        self = self._holding_also(weights)
        names, tails, paths = self._seen.columns, tail_levels(levels), whole_number("paths", paths, 100)
        held, record = self._next_weights(weights), self._record(weights)
        factor = annual_factors(annualize, self._seen.index)[-1]
        chosen, (stepped, future) = (
            self._drift(drift),
            self._ahead(horizon, Given(exog, covariates), paths * (horizon != 1)),
        )
        fitted, shared = total_moments(stepped, future, held)
        mean = chosen.instead_of(fitted, horizon)
        if horizon == 1:
            tail = one_step_tail(chosen.moved(coming(stepped, future)), held, tails)
        else:
            returns = simulate_paths(stepped, future, paths, summed=True)[:, 0]
            tail = simulated_tail(returns + (mean - fitted), held, tails)
        warn_of_inactive(held, self._alive(), names)
        shares = held * shared / np.sqrt(held @ shared)
        shares *= factor / np.sqrt(horizon) if annualize else 1
        variables = {name: (("level", "row")[: values.ndim], values) for name, values in tail._asdict().items()}
        losses = record.figures(float(mean @ held), tails, tail.value_at_risk, tail.expected_shortfall)
        variables |= {f"calibrated_{name}": (("level",), own) for name, own in zip(LOSSES, losses, strict=True)}
        sizes = {"volatility": shares.sum(), "calibrated_volatility": shares.sum() * record.multiplier}
        attributes = {
            "after": label_text(self.time),
            "horizon": horizon,
            "record_dates": record.dates,
            "drift": chosen.name,
        }
        found = {**sizes, "volatility_contribution": ("row", shares), **variables}
        return self._shown(xr.Dataset(found, {"level": tails, "row": names}, attributes), held != 0)

    def _less(self, weights: Any, benchmark: Any) -> Any:
        if benchmark is None:
            return weights
        if weights is None:
            raise InputError("A benchmark needs the portfolio's weights too.")
        return active_weights(weights, benchmark, self._names, self._seen.columns.append(pd.Index(self._origin.freed)))

    def _next_weights(self, weights: Any) -> NDArray:
        """Of a frame by date, the last row."""
        if isinstance(weights := self._named(weights), pd.DataFrame):
            weights = dated_weights(weights, self._seen.columns, weights.index.sort_values()[-1:])[0]
        return fixed_weights(weights, self._seen.columns)

    def _last_weights(self, weights: Any) -> pd.Series | None:
        """Those held on the last date seen; None if they begin later."""
        with suppress(InputError):
            found = dated_weights(self._named(weights), self._seen.columns, self._seen.index[-1:])[0]
            return pd.Series(found, self._seen.columns) if found.any() else None
        return None

    def _book(self, weights: Any, first: pd.Series) -> Book:
        last = self._last_weights(weights) if isinstance(weights, pd.DataFrame) else None
        return Book(first, np.ndim(weights) == 2, label_text(self.time), last)

    def _record(self, weights: Any) -> Record:
        book = self._book(weights, pd.Series(self._next_weights(weights), self._seen.columns))
        at = book.place_among(self._origin.records)
        return Record() if at is None else self._origin.records[at]

    def _last_day(self, weights: Any) -> dict[str, Any] | None:
        """The last date's figures, if they were recorded for these very weights."""
        record, held = self._record(weights), self._last_weights(weights)
        if held is None or not record.days or record.days[-1]["time"] != label_text(self.time):
            return None
        return record.days[-1] if held[held != 0].rename(str).to_dict() == record.weights else None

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

        Returns:
            `mean` and `sd` (row), and `covariance` (row, col). With weights, also the portfolio's expected `gain`,
            which is negative for a loss, its `gain_contribution` (row), and the `portfolio_sd` around it.

        Examples:
            >>> float(tracker.stress({"USD": -3.0}, weights={"USD": 2})["gain"])
            -6.0
        """
        weights = self._less(weights, benchmark)
        self = self._holding_also(weights)
        held = np.zeros(self._seen.shape[1]) if weights is None else self._next_weights(weights)
        rows = np.flatnonzero(self._seen.columns.isin(self._names) | (held != 0))
        chosen, ahead = self._drift(drift), self._ahead(horizon, Given(exog, covariates))
        if covariance is None:
            panel.check_room(self._state.design, 1)
            matrix = total_covariance(*ahead, rows)
        else:
            rows, matrix = labelled_matrix(covariance, self._seen.columns, rows, held != 0)
            matrix = horizon * matrix
        names, mean = self._seen.columns[rows], chosen.instead_of(total_moments(*ahead, held)[0], horizon)[rows]
        if moves is not None:
            given, sizes = named_numbers(moves, names, "moves")
            slopes = np.linalg.solve(matrix[np.ix_(given, given)], matrix[given]).T
            mean, matrix = mean + slopes @ (sizes - mean[given]), matrix - slopes @ matrix[given]
            mean[given], matrix[given], matrix[:, given] = sizes, 0, 0
        found: dict[str, Any] = {"mean": ("row", mean), "sd": ("row", np.sqrt(matrix.diagonal().clip(0)))}
        found["covariance"] = ("row", "col"), (matrix + matrix.T) / 2
        if weights is not None:
            warn_of_inactive(held, self._alive(), self._seen.columns)
            found |= {"gain": held[rows] @ mean, "gain_contribution": ("row", held[rows] * mean)}
            found["portfolio_sd"] = np.sqrt(max(held[rows] @ matrix @ held[rows], 0))
        attributes = {"after": label_text(self.time), "horizon": horizon, "drift": chosen.name}
        return xr.Dataset(found, {"row": names, "col": names}, attributes)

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
        paths = whole_number("paths", paths, 0)
        panel.check_room(self._state.design, 1, 16.0 * paths * checked_horizon(horizon) * self._seen.shape[1])
        ahead = self._ahead(horizon, Given(exog, covariates), paths)
        return self._shown(forecast_dataset(*ahead, paths, self._seen.columns, label_text(self.time), is_held=True))
