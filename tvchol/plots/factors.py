"""Figures for fits with factors."""

from __future__ import annotations

import numpy as np
import xarray as xr

from tvchol.base.labels import even_grid
from tvchol.base.types import Dates, Names
from tvchol.errors import one_of
from tvchol.plots import choices
from tvchol.plots.style import BAND, AxesGrid, Look, axis_label, draw_bands, part_text, plain
from tvchol.plots.subject import Figures

MOST_FACTORS, _MOST_DATES = 6, 400


def _band(draws: xr.DataArray) -> np.ndarray:
    values = draws.values.reshape(-1, draws.sizes["time"])
    return np.vstack([values.mean(axis=0), np.quantile(values, BAND, axis=0)])


class FactorPlots(Figures):
    def factor_volatility(self, *, time: Dates = None, ax: AxesGrid | None = None, panels: bool = True) -> AxesGrid:
        """The standard deviations of the six strongest factors, of which 1 is about the sample's average.

        Args:
            time: The dates to show. By default all that have draws.
            ax: The axes to draw on. By default new ones.
            panels: Give each path a small plot of its own. `ax` is then an array.

        Returns:
            The axes, or with `panels` an array of them.

        Examples:
            >>> model = tvchol.Model(factors=1)
            >>> factored = tvchol.fit(returns.loc[:"2007"], model=model, seed=1, progress=False)
            >>> ax = factored.plot.factor_volatility()
        """
        dates = choices.dates(self._fit, _MOST_DATES, time)
        draws = self._fit.factor_form(dates, self._fit._names[:1])["factor_covariance"]
        numbers = draws["factor"].values[:MOST_FACTORS]
        shown = draws.sel(factor=numbers, other_factor=numbers).compute()
        paths = {f"factor {number}": _band(shown.sel(factor=number, other_factor=number) ** 0.5) for number in numbers}
        title = "Volatility of the factors" + part_text(len(numbers), draws.sizes["factor"], "factors")
        return draw_bands(dates, paths, title, Look(ax, panels, zero=True), "volatility")

    def loadings(
        self,
        factor: int = 1,
        series: Names | None = None,
        *,
        time: Dates = None,
        ax: AxesGrid | None = None,
        panels: bool = False,
    ) -> AxesGrid:
        """Paths of the loadings on one factor, with bands.

        Args:
            factor: Its number, from 1.
            series: Names. By default four, from the highest loading to the lowest.
            time: The dates to show. By default all that have draws.
            ax: The axes to draw on. By default new ones.
            panels: Give each path a small plot of its own. `ax` is then an array.

        Returns:
            The axes, or with `panels` an array of them.

        Examples:
            >>> model = tvchol.Model(factors=1)
            >>> factored = tvchol.fit(returns.loc[:"2007"], model=model, seed=1, progress=False)
            >>> ax = factored.plot.loadings(1)
        """
        dates, every = choices.dates(self._fit, _MOST_DATES, time), self._fit._names
        last = self._fit.factor_form(dates[-1])["loadings"]
        one_of("factor", factor, last["factor"].values.tolist())
        if series is None:
            ranked = every[np.argsort(-last.sel(factor=factor).mean(("chain", "draw")).values)]
            names = list(ranked[even_grid(len(ranked), choices.LINES)])
        else:
            names = choices.names(self._fit, series)
        draws = self._fit.factor_form(dates, names)["loadings"].sel(factor=factor).compute()
        title = f"Loadings on factor {factor}" + part_text(len(names), len(every), "series") * (series is None)
        paths = {plain(name): _band(draws.sel(row=name)) for name in names}
        return draw_bands(dates, paths, title, Look(ax, panels, sharey=True, zero=True), axis_label(draws))
