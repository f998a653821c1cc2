"""Figures with time along the x axis."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from numpy.typing import NDArray

from tvchol.base.labels import label_text, time_coordinate
from tvchol.base.types import Dates, Name, Names, Pairs, Weights
from tvchol.errors import whole_number
from tvchol.plots import choices
from tvchol.plots.style import (
    BAND,
    COLOURS,
    SEQUENTIAL,
    AxesGrid,
    Look,
    axes,
    axis_label,
    band_of,
    draw_bands,
    meaning,
    part_text,
    plain,
    time_axis,
)
from tvchol.plots.subject import Figures, Subject
from tvchol.results.meanings import dressed
from tvchol.results.patterns import modes, without_jumps

_MAP_LINES = 30
_MOST_POINTS, _AVERAGED_POINTS = 2000, 80  # of the correlations on one axes, and of each one beyond that


def _summary(fit: Subject, what: str, time: Any, series: list[Any], look: Look, **options: Any) -> xr.Dataset:
    dates = choices.path_dates(fit, time) if look.every is None else time
    return fit.summary(what, BAND, dates, series, every=look.every, **options).compute()


def _drawn(fit: Subject, summary: xr.Dataset, paths: dict[str, NDArray], title: str, look: Look) -> Any:
    """A period's mean is a step over its dates. Long paths are averaged, as their wiggles would hide each other."""
    times, count = summary.indexes["time"], summary.sizes["time"]
    if look.every is not None:
        every = time_coordinate(fit._stored.times)["time"].values
        ends = np.column_stack([pd.Index(every).get_indexer(summary[name].values) for name in ("start", "end")])
        times, paths = fit._stored.times[ends.ravel()], {name: band.repeat(2, axis=1) for name, band in paths.items()}
        title += ", by period"
    elif look.averages and count * (1 if look.panels else len(paths)) > _MOST_POINTS:
        starts = np.arange(0, count, step := -(-count // _AVERAGED_POINTS))
        lengths = np.diff(starts, append=count)
        paths = {name: np.add.reduceat(band, starts, axis=1) / lengths for name, band in paths.items()}
        times, title = times[starts + lengths // 2], f"{title}, in means of {step} dates"
    return draw_bands(times, paths, title, look, axis_label(summary["mean"]))


def _draw_windows(fit: Subject, pairs: list[choices.Pair], drawn: Any, window: int, of: str | None) -> None:
    """Each pair's sample correlation in a centred window."""
    selection, grid = fit._selected(None, choices.members(pairs), of), np.ravel(drawn)
    data = pd.DataFrame(without_jumps(selection), columns=selection.labels["row"])
    for at, (row, col) in enumerate(pairs):
        ax, rolling = grid[at % len(grid)], data[row].rolling(window, (window + 1) // 2, center=True).corr(data[col])
        limits, colour = ax.get_xlim(), COLOURS[at % len(COLOURS)] if len(grid) < len(pairs) else "dimgrey"
        ax.plot(time_axis(ax, fit._stored.times), rolling, color=colour, linewidth=0.6, alpha=0.8)
        ax.set_xlim(limits)
    grid[-1].set_xlabel(f"Thin lines: a centred window of {window} dates", loc="right", fontsize="small")


def _entries(
    fit: Subject, what: str, pairs: list[choices.Pair], part: str, time: Any, look: Look, **options: Any
) -> Any:
    summary = _summary(fit, what, time, choices.members(pairs), look, **options)
    link = " on " if what == "coefficients" else " – "
    paths = {f"{plain(row)}{link}{plain(col)}": band_of(summary, row=row, col=col) for row, col in pairs}
    return _drawn(fit, summary, paths, meaning(summary["mean"]) + part, look)


def _pairs(fit: Subject, what: str, given: Any, time: Any, look: Look, of: str | None) -> Any:
    pairs, total = choices.pairs(fit, given), math.comb(len(fit._names), 2)
    window = None if look.window is None else whole_number("window", look.window, 3)
    drawn = _entries(fit, what, pairs, part_text(len(pairs), total, "pairs") * (given is None), time, look, of=of)
    if window:
        _draw_windows(fit, pairs, drawn, window, of)
    return drawn


def _by_series(fit: Subject, what: str, title: str | None, series: Any, time: Any, look: Look, **options: Any) -> Any:
    names = choices.spread_by_volatility(fit) if series is None else choices.names(fit, series)
    summary, part = (
        _summary(fit, what, time, names, look, **options),
        part_text(len(names), len(fit._names), "series"),
    )
    paths = {plain(name): band_of(summary, row=name) for name in names}
    return _drawn(fit, summary, paths, (title or meaning(summary["mean"])) + part * (series is None), look)


class PathPlots(Figures):
    def correlation(
        self,
        pairs: Pairs | None = None,
        *,
        time: Dates = None,
        every: str | int | None = None,
        window: int | None = None,
        ax: AxesGrid | None = None,
        panels: bool = False,
        of: str | None = None,
    ) -> AxesGrid:
        """Paths of correlations, with bands. Long ones are shown as means of a few dates; `time` zooms in.

        Args:
            pairs: Pairs of names. By default the four whose correlation moves most.
            time: The dates to show. By default all that have draws.
            every: For each period's mean, as for `Fit.summary`.
            window: So many dates, for a rolling window beside each path.
            ax: The axes to draw on. By default new ones.
            panels: Give each path a small plot of its own. `ax` is then an array.
            of: "series" or "innovations", as for `Fit.covariance`.

        Returns:
            The axes, or with `panels` an array of them.

        Examples:
            >>> ax = fit.plot.correlation([("USD", "JPY"), ("JPY", "AUD")])
        """
        return _pairs(
            self._fit,
            "correlation",
            pairs,
            time,
            Look(ax, panels, sharey=True, zero=True, every=every, window=window, averages=True),
            of,
        )

    def covariance(
        self,
        pairs: Pairs | None = None,
        *,
        time: Dates = None,
        every: str | int | None = None,
        ax: AxesGrid | None = None,
        panels: bool = False,
        of: str | None = None,
    ) -> AxesGrid:
        """Paths of covariances, with bands.

        Args:
            pairs: Pairs of names. By default the four whose correlation moves most.
            time: The dates to show. By default all that have draws.
            every: For each period's mean, as for `Fit.summary`.
            ax: The axes to draw on. By default new ones.
            panels: Give each path a small plot of its own. `ax` is then an array.
            of: "series" or "innovations", as for `Fit.covariance`.

        Returns:
            The axes, or with `panels` an array of them.

        Examples:
            >>> ax = fit.plot.covariance(("USD", "JPY"))
        """
        return _pairs(self._fit, "covariance", pairs, time, Look(ax, panels, zero=True, every=every), of)

    def coefficients(
        self, row: Name | None = None, *, time: Dates = None, ax: AxesGrid | None = None, panels: bool = False
    ) -> AxesGrid:
        """Paths of the four most relevant coefficients, with bands.

        Args:
            row: A series, to show only its coefficients.
            time: The dates to show. By default all that have draws.
            ax: The axes to draw on. By default new ones.
            panels: Give each path a small plot of its own. `ax` is then an array.

        Returns:
            The axes, or with `panels` an array of them.

        Examples:
            >>> ax = fit.plot.coefficients("AUD")
        """
        pairs = choices.coefficients(self._fit, choices.LINES, row)
        return _entries(
            self._fit,
            "coefficients",
            pairs,
            part_text(len(pairs), choices.count(self._fit, row), "in all"),
            time,
            Look(ax, panels, zero=True),
        )

    def volatility(
        self,
        series: Names | None = None,
        *,
        time: Dates = None,
        every: str | int | None = None,
        ax: AxesGrid | None = None,
        panels: bool = False,
        of: str | None = None,
    ) -> AxesGrid:
        """Paths of volatilities, with bands.

        Args:
            series: Names. By default four, from the wildest to the calmest.
            time: The dates to show. By default all that have draws.
            every: For each period's mean, as for `Fit.summary`.
            ax: The axes to draw on. By default new ones.
            panels: Give each path a small plot of its own. `ax` is then an array.
            of: "series" or "innovations", as for `Fit.covariance`.

        Returns:
            The axes, or with `panels` an array of them.

        Examples:
            >>> ax = fit.plot.volatility(["USD", "AUD"])
        """
        drawn = _by_series(self._fit, "volatility", None, series, time, Look(ax, panels, every=every), of=of)
        for each in np.ravel(drawn):
            each.set_ylim(bottom=0)
        return drawn

    def mean(
        self, series: Names | None = None, *, time: Dates = None, ax: AxesGrid | None = None, panels: bool = False
    ) -> AxesGrid:
        """Paths of the mean given the lags and outside regressors, with bands.

        Args:
            series: Names. By default four, from the wildest to the calmest.
            time: The dates to show. By default all that have draws.
            ax: The axes to draw on. By default new ones.
            panels: Give each path a small plot of its own. `ax` is then an array.

        Returns:
            The axes, or with `panels` an array of them.

        Examples:
            >>> ax = fit.plot.mean("USD")
        """
        return _by_series(self._fit, "mean", "Conditional mean", series, time, Look(ax, panels))

    def beta(
        self,
        on: Name | Weights,
        series: Names | None = None,
        *,
        time: Dates = None,
        every: str | int | None = None,
        ax: AxesGrid | None = None,
        panels: bool = False,
        of: str | None = None,
    ) -> AxesGrid:
        """Paths of betas, with bands.

        Args:
            on: The benchmark: a series' name, a portfolio's weights or a region.
            series: Names. By default four, from the wildest to the calmest.
            time: The dates to show. By default all that have draws.
            every: For each period's mean, as for `Fit.summary`.
            ax: The axes to draw on. By default new ones.
            panels: Give each path a small plot of its own. `ax` is then an array.
            of: "series" or "innovations", as for `Fit.covariance`.

        Returns:
            The axes, or with `panels` an array of them.

        Examples:
            >>> ax = fit.plot.beta("USD", ["JPY", "GBP"])
        """
        title = f"Beta on {choices.benchmark(self._fit, on)[1]}"
        return _by_series(
            self._fit, "beta", title, series, time, Look(ax, panels, sharey=True, zero=True, every=every), on=on, of=of
        )

    def portfolio(
        self,
        weights: Weights,
        *,
        time: Dates = None,
        annualize: float | bool | None = None,
        ax: Axes | None = None,
        of: str | None = None,
    ) -> Axes:
        """The path of a portfolio's volatility, with its band.

        Args:
            weights: A mapping from names to weights, or one weight for each series.
            time: The dates to show. By default all that have draws.
            annualize: The dates in a year, or True to count them. By default the figure is for one date.
            ax: The axes to draw on. By default new ones.
            of: "series" or "innovations", as for `Fit.covariance`.

        Returns:
            The axes.

        Examples:
            >>> ax = fit.plot.portfolio({"USD": 0.5, "JPY": 0.5})
        """
        summary = self._fit.portfolio(
            weights, BAND, choices.path_dates(self._fit, time), annualize=annualize, of=of
        ).compute()
        title = f"The portfolio's {'annualised ' * bool(annualize)}volatility"
        ax = draw_bands(summary.indexes["time"], {"": band_of(summary)}, title, Look(ax), axis_label(summary["mean"]))
        ax.set_ylim(bottom=0)
        return ax

    def eigenvalue_share(
        self, series: Names | None = None, *, time: Dates = None, ax: Axes | None = None, of: str | None = None
    ) -> Axes:
        """The correlation matrix's first eigenvalue over the sum of all: how much the series move as one.

        Args:
            series: Names of series. By default all.
            time: The dates to show. By default all that have draws.
            ax: The axes to draw on. By default new ones.
            of: "series" or "innovations", as for `Fit.covariance`.

        Returns:
            The axes.

        Examples:
            >>> ax = fit.plot.eigenvalue_share()
        """
        size = len(self._fit._names) if series is None else len(choices.names(self._fit, series))
        dates = choices.dates(self._fit, choices.affordable_dates(size), time)
        found = modes(self._fit._selected(dates, series, of), 1, "correlation", BAND, by_size=True)
        found = dressed(found, self._fit._geometry, self._fit._names)
        found = found[["share", "share_quantiles"]].isel(mode=0).compute()
        band = np.vstack([found["share"], found["share_quantiles"]])
        return draw_bands(
            found.indexes["time"], {"": band}, "Share of the first eigenvalue", Look(ax), axis_label(found["share"])
        )

    def relevance(
        self, row: Name | None = None, *, threshold: float = 0.1, time: Dates = None, ax: Axes | None = None
    ) -> Axes:
        """Dynamic sparsity: a map of when each of up to 30 coefficients matters.

        Args:
            row: A series, to show only its coefficients.
            threshold: As for `Fit.relevance`.
            time: The dates to show. By default all that have draws.
            ax: The axes to draw on. By default new ones.

        Returns:
            The axes.

        Examples:
            >>> ax = fit.plot.relevance()
        """
        pairs = choices.coefficients(self._fit, _MAP_LINES, row, threshold)
        chances = self._fit.relevance(threshold, choices.dates(self._fit, 400, time), choices.members(pairs)).compute()
        ax = axes(ax, height=1.5 + 0.17 * len(pairs))
        lines = [chances.sel(row=first, col=second).values for first, second in pairs]
        x = time_axis(ax, chances.indexes["time"])
        mesh = ax.pcolormesh(
            x, np.arange(len(pairs)), lines, shading="nearest", cmap=SEQUENTIAL, vmin=0, vmax=1, rasterized=True
        )
        ax.set_yticks(
            range(len(pairs)), [f"{plain(first)} on {plain(second)}" for first, second in pairs], fontsize="x-small"
        )
        ax.set_ylim(len(pairs) - 0.5, -0.5)
        ax.set_title(
            "Relevance of coefficients" + part_text(len(pairs), choices.count(self._fit, row), "in all"), loc="left"
        )
        ax.figure.colorbar(mesh, ax=ax, label=f"P(standardised size > {threshold:g})", pad=0.02)
        return ax

    def traces(self, series: Names | None = None, *, time: Dates = None, ax: Axes | None = None) -> Axes:
        """Each chain's draws of one variance or covariance.

        Args:
            series: One name or two. By default the series with the worst R-hat.
            time: One date. By default the last that has draws.
            ax: The axes to draw on. By default new ones.

        Returns:
            The axes.

        Examples:
            >>> ax = fit.plot.traces("USD")
        """
        names = (
            [self._fit.diagnostics()["rhat"].iloc[: len(self._fit._names)].fillna(0).idxmax()]
            if series is None
            else choices.names(self._fit, series)[:2]
        )
        date, ax = choices.one_date(self._fit, time), axes(ax, height=3)
        for chain, draws in enumerate(self._fit.covariance([date], names).values[:, :, 0, 0, -1]):
            ax.plot(draws, color=COLOURS[chain % len(COLOURS)], linewidth=0.8, label=f"chain {chain}")
        if len(ax.lines) <= len(COLOURS):
            ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
        what = "variance" if len(names) == 1 else "covariance"
        ax.set_title(
            f"Draws of the {what} of {' and '.join(map(plain, names))} on {plain(label_text(date))}", loc="left"
        )
        ax.set(xlabel="draw", ylabel=axis_label(self._fit.covariance([date], names)))
        ax.margins(x=0)
        ax.spines[["top", "right"]].set_visible(False)
        return ax
