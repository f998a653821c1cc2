"""A fit's results that involve its conditional mean."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd
import xarray as xr

from tvchol.base.settings import QUANTILES
from tvchol.base.types import Dates, Names
from tvchol.objects.covariances import Covariances
from tvchol.results import lagged, residuals
from tvchol.results.meanings import with_meaning
from tvchol.results.selection import Selection


class ConditionalMeans(Covariances):
    @with_meaning
    def mean(self, time: Dates = None, series: Names | None = None) -> xr.DataArray:
        """The mean given the lags, outside regressors, cycles, covariates, trends and shifts.

        Args:
            time: A date, a list or a slice of dates, or "latest". By default all that have draws.
            series: Names of series, or coordinates. By default all.

        Returns:
            Draws as (chain, draw, time, row).

        Examples:
            >>> fit.mean().dims
            ('chain', 'draw', 'time', 'row')
        """
        return lagged.mean(self._selected(time, series, "innovations"))

    @with_meaning
    def mean_coefficients(self, time: Dates = None, series: Names | None = None) -> xr.DataArray:
        """The mean's coefficients on the intercept, the lags and the outside regressors.

        Args:
            time: A date, a list or a slice of dates, or "latest". By default all that have draws.
            series: Names of series, or coordinates. By default all.

        Returns:
            Draws as (chain, draw, time, row, predictor).

        Examples:
            >>> model = tvchol.Model(lags=1)
            >>> lagged = tvchol.fit(returns.loc[:"2007", ["USD", "JPY"]], model=model, seed=1, progress=False)
            >>> lagged.mean_coefficients()["predictor"].values.tolist()
            ['intercept', 'USD lag 1', 'JPY lag 1']
        """
        return lagged.mean_coefficients(self._selected(time, series, "innovations"))

    @with_meaning
    def residuals(self, time: Dates = None, series: Names | None = None) -> xr.DataArray:
        """Each series' error in its regression, over that error's standard deviation.

        If the model suits the data they have variance 1, and are uncorrelated over dates and between series.

        Args:
            time: A date, a list or a slice of dates, or "latest". By default all, with draws or without.
            series: Names of series, or coordinates. By default all.

        Returns:
            Values as (time, row).

        Examples:
            >>> fit.residuals().dims
            ('time', 'row')
        """
        return residuals.residuals(Selection(self._stored, time, series, all_dates=True))

    @with_meaning
    def impulse_response(
        self,
        horizon: int,
        time: Dates = None,
        kind: str = "generalized",
        series: Names | None = None,
        *,
        size: str = "sd",
        cumulative: bool = False,
    ) -> xr.DataArray:
        """Each series' response to a shock in another.

        Args:
            horizon: The last step. Step 0 is the impact.
            time: A date, a list or a slice of dates, or "latest". By default all that have draws.
            kind: "generalized", which needs no order, or "cholesky", which takes the shocks in yours.
            series: Names of series, or coordinates. By default all.
            size: "sd" moves the shocked series by one standard deviation, and "unit" by 1.
            cumulative: Sum over the steps.

        Returns:
            Draws as (chain, draw, time, horizon, row, shock). The coordinate `explosive` marks draws whose largest root
            was above 1, and was damped to 1.

        Examples:
            >>> model = tvchol.Model(lags=1)
            >>> lagged = tvchol.fit(returns.loc[:"2007", ["USD", "JPY"]], model=model, seed=1, progress=False)
            >>> lagged.impulse_response(4, time="latest").dims
            ('chain', 'draw', 'horizon', 'row', 'shock')
        """
        return lagged.impulse_response(self._selected(time, series, "innovations"), horizon, kind, size, cumulative)

    @with_meaning
    def connectedness(
        self, horizon: int = 10, time: Dates = None, quantiles: Sequence[float] = QUANTILES
    ) -> xr.Dataset:
        """Diebold and Yilmaz's measures of how much of a series' forecast error comes from the others.

        Args:
            horizon: The dates ahead whose forecast error is split.
            time: A date, a list or a slice of dates, or "latest". By default all that have draws.
            quantiles: The probabilities of the band.

        Returns:
            In percent: `table` and net `pairwise` (time, row, col), `to`, `from` and `net` (time, row), and `total`
            (time). Each has its band in NAME_quantiles. `floor` is the total that uncertain coefficients would give
            even to series with no ties, and `explosive` the share of draws that were damped.

        Examples:
            >>> fit.connectedness(10)["net"].dims
            ('time', 'row')
        """
        return lagged.connectedness(self._selected(time, None, "innovations"), horizon, quantiles)

    def connectedness_table(self, horizon: int = 10, time: Dates = None) -> pd.DataFrame:
        """The mean `table` of `connectedness`, for a date or a period.

        Args:
            horizon: The dates ahead whose forecast error is split.
            time: A date, a list or a slice of dates, or "latest". By default all that have draws.

        Returns:
            A frame of series by series, with the margins From, To and Net.

        Examples:
            >>> fit.connectedness_table(10, "latest").shape
            (6, 5)
        """
        table = self.connectedness(horizon, time, ())["table"]
        return lagged.with_margins(pd.DataFrame((table.mean("time") if "time" in table.dims else table).to_pandas()))
