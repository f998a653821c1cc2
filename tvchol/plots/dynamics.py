"""Figures for fits with lags, and for a single regression."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from tvchol.base.labels import label_text, series_positions, span_text
from tvchol.base.types import Dates, Name, Names
from tvchol.errors import InputError, one_of
from tvchol.plots import choices
from tvchol.plots.snapshots import ring, strongest_links
from tvchol.plots.style import (
    BAND,
    COLOURS,
    AxesGrid,
    Look,
    axes,
    axis_label,
    band_of,
    draw_band,
    draw_bands,
    finish,
    panel_grid,
    part_text,
    plain,
    zero_line,
)
from tvchol.plots.subject import Figures
from tvchol.results.residuals import checked_rows

_MOST_RESPONSES, _MOST_REGRESSORS, _LAGS = 6, 24, 12
_MOST_DATES, _PERIOD_DATES = 6, 24
_MEASURES = {"total": "Total connectedness", "to": "To others", "from": "From others", "net": "Net connectedness"}


def _damped_text(share: Any) -> str:
    return f", with {float(share.mean()):.0%} of draws damped" if share.mean() >= 0.005 else ""


def autocorrelations(values: np.ndarray, lags: int) -> np.ndarray:
    """(lags, N), from lag 1, over the dates that are there."""
    centred = np.nan_to_num(values - np.nanmean(values, axis=0))
    return np.array([np.sum(centred[lag:] * centred[:-lag], axis=0) for lag in range(1, lags + 1)]) / np.sum(
        centred**2, axis=0
    )


def plot_regression(tree: xr.DataTree, regressors: Names | None = None, *, ax: AxesGrid | None = None) -> AxesGrid:
    """Small plots of the coefficients of one regression, with 90% bands.

    Args:
        tree: What `regress` returned.
        regressors: Names. By default the 24 that explain most.
        ax: One axes for each small plot. By default new ones.

    Returns:
        An array of axes.

    Examples:
        >>> import tvchol
        >>> truth = tvchol.simulate.example1(seed=0)
        >>> tree = tvchol.regress(truth["y"], truth["X"], seed=1)
        >>> ax = tvchol.plot_regression(tree)
    """
    if not isinstance(tree, xr.DataTree) or "regressor" not in tree["posterior"].dims:
        raise InputError("This plot takes what tvchol.regress returns. A Fit has fit.plot.coefficients.")
    beta, over = tree["posterior"]["beta"], ("chain", "draw")
    names, sizes = beta.indexes["regressor"], abs(beta.mean(over) * tree["constant_data"]["X"]).mean("time").values
    shown = (
        np.sort(np.argsort(-sizes)[:_MOST_REGRESSORS]) if regressors is None else series_positions(names, regressors)
    )
    summary = xr.Dataset({"mean": beta.mean(over), "quantiles": beta.quantile(BAND, over)})
    paths = {plain(name): band_of(summary, regressor=name) for name in names[shown]}
    title = "Coefficients" + part_text(len(shown), len(names), "in all") * (regressors is None)
    return draw_bands(beta.indexes["time"], paths, title, Look(ax, panels=True, zero=True))


class DynamicsPlots(Figures):
    def impulse_response(
        self,
        shock: Name,
        horizon: int = 12,
        *,
        series: Names | None = None,
        time: Dates = None,
        kind: str = "generalized",
        ax: AxesGrid | None = None,
        size: str = "sd",
        cumulative: bool = False,
    ) -> AxesGrid:
        """Small plots of each series' response to one shock.

        Args:
            shock: The series that is shocked.
            horizon: How many dates ahead.
            series: Names. By default the first six.
            time: Up to six dates. By default the last.
            kind: As for `Fit.impulse_response`.
            ax: One axes for each small plot. By default new ones.
            size: As for `Fit.impulse_response`.
            cumulative: As for `Fit.impulse_response`.

        Returns:
            An array of axes.

        Examples:
            >>> ax = fit.plot.impulse_response("USD", 4)
        """
        (shock,), dates = (
            choices.names(self._fit, [shock]),
            choices.dates(self._fit, _MOST_DATES, "latest" if time is None else time),
        )
        names = list(self._fit._names[:_MOST_RESPONSES]) if series is None else choices.names(self._fit, series)
        needed, options = list(dict.fromkeys([*names, shock])), {"kind": kind, "size": size, "cumulative": cumulative}
        summary = self._fit.summary("impulse_response", BAND, dates, needed, horizon=horizon, **options).compute()
        steps, labels = summary.indexes["horizon"], [plain(label_text(date)) for date in dates]
        paths = {plain(name): band_of(summary.isel(time=0), row=name, shock=shock) for name in names}
        when = labels[0] if len(dates) == 1 else f"{len(dates)} dates"
        title = f"{'Cumulative response' if cumulative else 'Response'} to {plain(shock)} on {when}"
        title += _damped_text(summary["explosive"]) + part_text(len(names), len(self._fit._names), "series") * (
            series is None
        )
        grid = draw_bands(steps, paths, title, Look(ax, panels=True, zero=True), axis_label(summary["mean"]))
        for panel, name in zip(grid, names, strict=True):
            later = (band_of(summary.isel(time=at), row=name, shock=shock) for at in range(1, len(dates)))
            lines = [panel.lines[0], *(draw_band(panel, steps, band, at) for at, band in enumerate(later, 1))]
        if len(dates) > 1:
            grid[0].legend(lines, labels, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
        grid[-1].set_xlabel(f"periods after a shock of one {'unit' if size == 'unit' else 'standard deviation'}")
        return grid

    def spillovers(
        self, time: Dates = None, horizon: int = 10, *, threshold: float = 0.5, ax: Axes | None = None
    ) -> Axes:
        """Arrows from the net givers of variance to the takers. One is pale if its band mostly includes zero.

        Args:
            time: Dates to average over. By default the last.
            horizon: The dates ahead whose forecast error is split.
            threshold: The least net spillover to show, in percentage points.
            ax: The axes to draw on. By default new ones.

        Returns:
            The axes.

        Examples:
            >>> ax = fit.plot.spillovers()
        """
        dates, ax = choices.dates(self._fit, _PERIOD_DATES, "latest" if time is None else time), axes(ax, 7, 7)
        found = self._fit.connectedness(horizon, dates, BAND)[["pairwise", "pairwise_quantiles"]].compute()
        net, sure = (
            found["pairwise"].values.mean(axis=0),
            (found["pairwise_quantiles"].values[0] > 0).mean(axis=0) > 0.5,
        )
        links, shown = strongest_links(net, net > threshold)
        places, width = ring(ax, found.indexes["row"], shown), 5 / max(net.max(), threshold, 1e-9)
        for taker, giver in links:
            style = {
                "arrowstyle": "-|>",
                "connectionstyle": "arc3,rad=0.1",
                "shrinkA": 8,
                "shrinkB": 8,
                "mutation_scale": 18,
            }
            style |= {
                "color": COLOURS[1],
                "alpha": 0.9 if sure[taker, giver] else 0.3,
                "linewidth": 0.5 + width * net[taker, giver],
            }
            tip, tail = ((places[end].real, places[end].imag) for end in (taker, giver))
            ax.annotate("", tip, tail, arrowprops=style)
        when = f"on {label_text(dates[0])}" if len(dates) == 1 else f"from {span_text(dates)}"
        ax.set_title(
            f"Net spillovers {when}\nThe widest is {net.max():.1f} points. Pale: the band includes zero", loc="left"
        )
        return ax

    def connectedness(
        self,
        what: str = "total",
        horizon: int = 10,
        *,
        series: Names | None = None,
        time: Dates = None,
        ax: AxesGrid | None = None,
        panels: bool = False,
    ) -> AxesGrid:
        """Paths of connectedness, in percent.

        Args:
            what: "total", "to", "from" or "net".
            horizon: The dates ahead whose forecast error is split.
            series: Names. By default the four where it is largest.
            time: The dates to show. By default all that have draws.
            ax: The axes to draw on. By default new ones.
            panels: Give each path a small plot of its own. `ax` is then an array.

        Returns:
            The axes, or with `panels` an array of them.

        Examples:
            >>> ax = fit.plot.connectedness("net")
        """
        one_of("what", what, _MEASURES)
        # Every draw's VAR is built afresh for each date, so large panels get fewer dates.
        dates = choices.dates(self._fit, int(np.clip(2e5 / len(self._fit._names) ** 2, 24, 400)), time)
        found = self._fit.connectedness(horizon, dates, BAND)[
            [what, f"{what}_quantiles", "explosive", "floor"]
        ].compute()
        summary, title = found.rename({what: "mean", f"{what}_quantiles": "quantiles"}), f"{_MEASURES[what]}, %"
        title += _damped_text(found["explosive"])
        if what == "total":
            drawn = draw_bands(dates, {"": band_of(summary)}, title, Look(ax, panels), axis_label(summary["mean"]))
            first_panel = np.ravel(drawn)[0]
            first_panel.plot(
                first_panel.lines[0].get_xdata(),
                found["floor"],
                "--",
                color="grey",
                label="what uncertainty alone would give",
            )
            first_panel.legend(frameon=False, fontsize="small")
            return drawn
        largest = abs(summary["mean"]).mean("time").to_series().nlargest(choices.LINES).index
        names = list(largest) if series is None else choices.names(self._fit, series)
        title += part_text(len(names), len(self._fit._names), "series") * (series is None)
        paths = {plain(name): band_of(summary, row=name) for name in names}
        return draw_bands(dates, paths, title, Look(ax, panels, sharey=True, zero=True), axis_label(summary["mean"]))

    def residuals(self, series: Names | None = None, *, ax: AxesGrid | None = None) -> AxesGrid:
        """The autocorrelations of the residuals and of their sizes, with a dot for each series.

        Args:
            series: Names of series. By default all.
            ax: One axes for each small plot. By default new ones.

        Returns:
            An array of two axes.

        Examples:
            >>> ax = fit.plot.residuals()
        """
        series = self._fit._names[checked_rows(self._fit._stored)] if series is None else series
        values, grid = self._fit.residuals(series=series).values, panel_grid(ax, 2, sharey=True)
        lags = np.arange(1, min(_LAGS, len(values) // 3) + 1)
        titles = "Autocorrelation of the residuals: is the mean right?", "Of their sizes: is the volatility right?"
        for panel, each, title in zip(grid, (values, np.abs(values)), titles, strict=True):
            panel.axhspan(
                *(sign * 1.96 / np.sqrt(len(values)) for sign in (-1, 1)), color="grey", alpha=0.2, linewidth=0
            )
            spread = lags[:, None] + np.linspace(-0.25, 0.25, values.shape[1] + 2)[1:-1]
            panel.scatter(spread, autocorrelations(each, len(lags)), s=10, color=COLOURS[0], alpha=0.7, linewidths=0)
            zero_line(finish(panel, title))
            panel.set_xticks(lags)
        grid[-1].set_xlabel("lag; by chance, 95% of the dots lie in the grey")
        return grid
