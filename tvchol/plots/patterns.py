"""Figures of the whole matrix's patterns: maps, modes and states."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from tvchol.base.labels import label_text
from tvchol.base.types import Dates, Name, Weights
from tvchol.errors import InputError
from tvchol.plots import choices
from tvchol.plots.fields import draw_field, map_axes, mark_benchmark
from tvchol.plots.style import BAND, COLOURS, AxesGrid, Look, axes, axis_label, draw_bands, meaning, plain, time_axis
from tvchol.plots.subject import Figures

_DOTS = "; dots where the 90% band holds zero"


class PatternPlots(Figures):
    def map(self, series: Name | Weights, time: Dates = None, *, ax: Axes | None = None, of: str | None = None) -> Axes:
        """One series' correlation with all the others: a map if their coordinates allow one, and else bars.

        Args:
            series: Its name, or its coordinates, such as {"lat": 0, "lon": 240}. The nearest cell is taken. A region or
                a portfolio will do too, as for `Fit.beta`.
            time: One date, or a period for its mean. By default the last date that has draws.
            ax: The axes to draw on. By default new ones.
            of: "series" or "innovations", as for `Fit.covariance`.

        Returns:
            The axes.

        Examples:
            >>> ax = fit.plot.map("USD", "2007-08-16")
        """
        fit, (time, when), (members, name) = (
            self._fit,
            choices.period(self._fit, time),
            choices.benchmark(self._fit, series),
        )
        found, ax = fit._period_summary("correlation", time, BAND, on=series, of=of).compute(), axes(ax, 8, 4.5)
        draw_field(ax, fit._geometry, found["mean"], found["quantiles"].values, 1.0)
        mark_benchmark(ax, fit._geometry, members)
        dots = _DOTS.replace("; d", "\nD") * bool(map_axes(fit._geometry))
        ax.set_title(f"{meaning(found['mean'])} with {name} {when}{dots}", loc="left", fontsize="medium")
        return ax

    def modes(
        self, count: int = 3, time: Dates = None, *, ax: AxesGrid | None = None, of: str | None = None
    ) -> AxesGrid:
        """The leading modes' patterns on one date, as maps or bars, above the paths of their shares.

        Args:
            count: How many modes. A smaller panel has as many as series.
            time: The date of the patterns. By default the last that has draws.
            ax: One axes for each mode, and one for the shares. By default new ones.
            of: "series" or "innovations", as for `Fit.covariance`.

        Returns:
            An array of those axes.

        Examples:
            >>> ax = fit.plot.modes(2)
        """
        fit, series, date = self._fit, len(self._fit._names), choices.one_date(self._fit, time)
        found = fit.modes(count := min(count, series), date, quantiles=BAND, of=of).compute()
        shares = fit.modes(count, choices.dates(fit, choices.affordable_dates(series)), quantiles=BAND, of=of)
        shares = shares[["share", "share_quantiles"]].compute()
        if ax is None:
            import matplotlib.pyplot as plt

            ax = plt.subplots(count + 1, figsize=(8, 2.4 * (count + 1)), layout="constrained")[1]
        if len(grid := np.ravel(np.array(ax, object))) != count + 1:
            raise InputError(f"ax must hold {count + 1} axes: one for each mode, and one for their shares.")
        for panel, mode in zip(grid, found["mode"].values, strict=False):
            one, dots = found.sel(mode=mode), _DOTS * bool(map_axes(fit._geometry))
            draw_field(
                panel,
                fit._geometry,
                one["pattern"],
                one["pattern_quantiles"].values,
                float(abs(found["pattern"]).max()),
            )
            panel.set_title(
                f"Mode {mode} on {plain(label_text(date))}: {float(one['share']):.0%}{dots}",
                loc="left",
                fontsize="medium",
            )
        bands = np.concatenate([shares["share"].values[None], shares["share_quantiles"].values])
        paths = {f"mode {at + 1}": bands[..., at] for at in range(count)}
        draw_bands(shares.indexes["time"], paths, meaning(shares["share"]), Look(grid[-1]), axis_label(shares["share"]))
        grid[-1].set_ylim(bottom=0)
        return grid

    def states(self, count: int = 2, *, ax: Axes | None = None, of: str | None = None) -> Axes:
        """A timeline of each state's probability.

        Args:
            count: How many states.
            ax: The axes to draw on. By default new ones.
            of: "series" or "innovations", as for `Fit.covariance`.

        Returns:
            The axes.

        Examples:
            >>> ax = fit.plot.states(2)
        """
        found, ax = self._fit.states(count, of=of), axes(ax, height=2.8)
        means = found["correlation"].values[:, ~np.eye(found.sizes["row"], dtype=bool)]
        labels = [f"state {at + 1}: mean correlation {np.nanmean(mean):.2f}" for at, mean in enumerate(means)]
        x = time_axis(ax, found.indexes["time"])
        ax.stackplot(x, found["probability"].values.T, labels=labels, colors=COLOURS, linewidth=0)
        ax.set(ylim=(0, 1), ylabel="probability")
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
        doubt = "" if found.attrs["distinct"] else ": some differ by no more than noise"
        ax.set_title(f"States of the {found['correlation'].attrs['long_name']}{doubt}", loc="left")
        return ax
