"""Figures of what lies ahead, and of how earlier predictions fared."""

from __future__ import annotations

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from tvchol.base.labels import label_text
from tvchol.base.types import Names, Table
from tvchol.errors import InputError
from tvchol.plots import choices
from tvchol.plots.style import COLOURS, AxesGrid, axes, finish, panel_grid, part_text, plain, time_axis, zero_line
from tvchol.plots.subject import Figures
from tvchol.predict.risk.scores import is_tested

_FAN_PATHS = 2048
_FAN_EDGES = (0.005, 0.05, 0.25)


def _ours(daily: xr.Dataset) -> xr.Dataset:
    if "value_at_risk" not in daily:
        raise InputError("These results hold no portfolio. Pass weights= to filter.")
    return daily.sel(model="tvchol") if "model" in daily.dims else daily


class ForecastPlots(Figures):
    def forecast(
        self,
        horizon: int = 20,
        series: Names | None = None,
        *,
        exog: Table | None = None,
        ax: AxesGrid | None = None,
        covariates: Table | None = None,
    ) -> AxesGrid:
        """Small plots of the last values and the forecast's 50%, 90% and 99% bands.

        Args:
            horizon: How many dates ahead.
            series: Names. By default four, from the wildest to the calmest.
            exog: The outside regressors on the coming dates, if the fit has any.
            ax: One axes for each small plot. By default new ones.
            covariates: The covariates on the coming dates, if the fit has any.

        Returns:
            An array of axes.

        Examples:
            >>> ax = fit.plot.forecast(10, "USD")
        """
        names = choices.spread_by_volatility(self._fit) if series is None else choices.names(self._fit, series)
        ahead, past = (
            self._fit.forecast(horizon, paths=_FAN_PATHS, exog=exog, covariates=covariates),
            self._fit.data.iloc[-max(2 * horizon, 20) :],
        )
        grid = panel_grid(ax, len(names), sharey=False)
        for panel, name in zip(grid, names, strict=True):
            paths, steps = ahead["paths"].sel(row=name).values, ahead["horizon"].values
            panel.plot(np.arange(1 - len(past), 1), past[name], color="black", linewidth=0.9)
            for edge in _FAN_EDGES:
                panel.fill_between(
                    steps, *np.quantile(paths, (edge, 1 - edge), axis=0), color=COLOURS[0], alpha=0.2, linewidth=0
                )
            panel.plot(steps, ahead["mean"].sel(row=name), color=COLOURS[0], marker="o" if horizon == 1 else None)
            finish(panel, plain(name)).margins(x=0)
            panel.set_ylabel(self._fit._geometry.units_of([name])[0] or "")
        grid[-1].set_xlabel(f"periods after {plain(label_text(past.index[-1]))}")
        if ax is None:
            part = part_text(len(names), past.shape[1], "series") * (series is None)
            grid[0].figure.suptitle(f"Forecast{part}: mean, and 50%, 90% and 99% bands", x=0.01, ha="left")
        return grid


class BacktestPlots:
    """`backtest.plot`. The examples go on from that of `tvchol.Backtest`."""

    def __init__(self, daily: xr.Dataset) -> None:
        self._daily = daily

    def exceedances(self, level: float | None = None, *, ax: Axes | None = None) -> Axes:
        """A portfolio's returns against its value-at-risk.

        Args:
            level: One of the tail probabilities. By default the first.
            ax: The axes to draw on. By default new ones.

        Returns:
            The axes.

        Examples:
            >>> ax = result.plot.exceedances(0.05)
        """
        ours, ax = _ours(self._daily), axes(ax)
        level = float(ours["level"][0]) if level is None else level
        if level not in ours["level"]:
            raise InputError(f"level must be one of {ours['level'].values.tolist()}, not {level!r}.")
        x, earned, limit = (
            time_axis(ax, ours.indexes["time"]),
            ours["portfolio_return"].values,
            -ours["value_at_risk"].sel(level=level).values,
        )
        beyond = earned < limit
        ax.scatter(x, earned, s=5, color="grey", linewidths=0, label="return")
        ax.plot(x, limit, color=COLOURS[0], linewidth=1.2, label=f"{100 * level:g}% value-at-risk")
        if not ours.get("calibrated_value_at_risk", ours["value_at_risk"]).equals(ours["value_at_risk"]):
            ax.plot(
                x, -ours["calibrated_value_at_risk"].sel(level=level), color=COLOURS[2], linewidth=1, label="calibrated"
            )
        ax.scatter(x[beyond], earned[beyond], s=24, color=COLOURS[1], zorder=3, label="beyond it")
        ax.legend(loc="upper left", ncols=4, frameon=False, fontsize="small")
        zero_line(ax)
        return finish(
            ax,
            f"{beyond.sum()} days beyond the value-at-risk, where {level * is_tested(ours).values.sum():.1f} "
            "are expected",
        )

    def risk(self, *, ax: Axes | None = None) -> Axes:
        """A portfolio's predicted volatility, over the sizes of its returns.

        Args:
            ax: The axes to draw on. By default new ones.

        Returns:
            The axes.

        Examples:
            >>> ax = result.plot.risk()
        """
        ours, ax = _ours(self._daily), axes(ax)
        x = time_axis(ax, ours.indexes["time"])
        ax.vlines(x, 0, np.abs(ours["portfolio_return"]), color="lightgrey", linewidth=0.8, label="size of the return")
        methods = (
            {name: self._daily.sel(model=name) for name in self._daily["model"].values}
            if "model" in self._daily.dims
            else {"tvchol": ours}
        )
        for colour, (name, method) in zip(COLOURS, methods.items(), strict=False):
            ax.plot(x, method["portfolio_volatility"], color=colour, linewidth=1.2, label=name)
        ax.legend(loc="upper left", ncols=3, frameon=False, fontsize="small")
        ax.set_ylim(bottom=0)
        return finish(ax, "The portfolio's volatility, as predicted a period earlier")
