"""Figures for fits with lags, and for a single regression."""

from typing import Any

import numpy as np
import xarray as xr

from tvchol.base.labels import label_text, series_positions, span_text
from tvchol.errors import InputError, one_of
from tvchol.plots import choices
from tvchol.plots.snapshots import ring, strongest_links
from tvchol.plots.style import (
    BAND,
    COLOURS,
    Look,
    axes,
    band_of,
    draw_band,
    draw_bands,
    finish,
    panel_grid,
    part_text,
    plain,
    zero_line,
)
from tvchol.plots.subject import Subject

_MOST_RESPONSES, _MOST_REGRESSORS, _LAGS = 6, 24, 12
_MOST_DATES, _PERIOD_DATES = 6, 24
_MEASURES = {"total": "Total connectedness", "to": "To others", "from": "From others", "net": "Net connectedness"}


def _damped_text(share: Any) -> str:
    return f", with {float(share.mean()):.0%} of draws damped" if share.mean() >= 0.005 else ""


def impulse_response(
    fit: Subject,
    shock: Any,
    horizon: int = 12,
    *,
    series: Any = None,
    time: Any = None,
    kind: str = "generalized",
    ax: Any = None,
    size: str = "sd",
    cumulative: bool = False,
) -> Any:
    """Small plots of each series' response to one shock, at up to six dates; by default the last. Returns the axes."""
    (shock,), dates = choices.names(fit, [shock]), choices.dates(fit, _MOST_DATES, "latest" if time is None else time)
    names = list(fit.data.columns[:_MOST_RESPONSES]) if series is None else choices.names(fit, series)
    needed, options = list(dict.fromkeys([*names, shock])), {"kind": kind, "size": size, "cumulative": cumulative}
    summary = fit.summary("impulse_response", BAND, dates, needed, horizon=horizon, **options).compute()
    steps, labels = summary.indexes["horizon"], [plain(label_text(date)) for date in dates]
    paths = {plain(name): band_of(summary.isel(time=0), row=name, shock=shock) for name in names}
    when = labels[0] if len(dates) == 1 else f"{len(dates)} dates"
    title = f"{'Cumulative response' if cumulative else 'Response'} to {plain(shock)} on {when}"
    title += _damped_text(summary["explosive"]) + part_text(len(names), fit.data.shape[1], "series") * (series is None)
    grid = draw_bands(steps, paths, title, Look(ax, panels=True, zero=True))
    for own, name in zip(grid, names, strict=True):
        later = (band_of(summary.isel(time=at), row=name, shock=shock) for at in range(1, len(dates)))
        lines = [own.lines[0], *(draw_band(own, steps, band, at) for at, band in enumerate(later, 1))]
    if len(dates) > 1:
        grid[0].legend(lines, labels, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
    grid[-1].set_xlabel(f"periods after a shock of one {'unit' if size == 'unit' else 'standard deviation'}")
    return grid


def spillovers(fit: Subject, time: Any = None, horizon: int = 10, *, threshold: float = 0.5, ax: Any = None) -> Any:
    """Arrows from the net givers of variance to the takers, where the gap exceeds `threshold` percentage points.

    It shows the last date, or the mean over those given. An arrow is pale if its band includes zero on most of them.
    """
    dates, ax = choices.dates(fit, _PERIOD_DATES, "latest" if time is None else time), axes(ax, 7, 7)
    found = fit.connectedness(horizon, dates, BAND)[["pairwise", "pairwise_quantiles"]].compute()
    net, sure = found["pairwise"].values.mean(axis=0), (found["pairwise_quantiles"].values[0] > 0).mean(axis=0) > 0.5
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
        ax.annotate("", *((places[end].real, places[end].imag) for end in (taker, giver)), arrowprops=style)
    when = f"on {label_text(dates[0])}" if len(dates) == 1 else f"from {span_text(dates)}"
    ax.set_title(
        f"Net spillovers {when}\nThe widest is {net.max():.1f} points. Pale: the band includes zero", loc="left"
    )
    return ax


def connectedness(
    fit: Subject,
    what: str = "total",
    horizon: int = 10,
    *,
    series: Any = None,
    time: Any = None,
    ax: Any = None,
    panels: bool = False,
) -> Any:
    """One of "total", "to", "from" and "net", in percent; by default for the four series where it is largest."""
    one_of("what", what, _MEASURES)
    # Every draw's VAR is built afresh for each date, so large panels get fewer dates.
    dates = choices.dates(fit, int(np.clip(2e5 / fit.data.shape[1] ** 2, 24, 400)), time)
    found = fit.connectedness(horizon, dates, BAND)[[what, f"{what}_quantiles", "explosive", "floor"]].compute()
    summary, title = found.rename({what: "mean", f"{what}_quantiles": "quantiles"}), f"{_MEASURES[what]}, %"
    title += _damped_text(found["explosive"])
    if what == "total":
        drawn = draw_bands(dates, {"": band_of(summary)}, title, Look(ax, panels))
        own = np.ravel(drawn)[0]
        own.plot(
            own.lines[0].get_xdata(), found["floor"], "--", color="grey", label="what uncertainty alone would give"
        )
        own.legend(frameon=False, fontsize="small")
        return drawn
    largest = abs(summary["mean"]).mean("time").to_series().nlargest(choices.LINES).index
    names = list(largest) if series is None else choices.names(fit, series)
    title += part_text(len(names), fit.data.shape[1], "series") * (series is None)
    paths = {plain(name): band_of(summary, row=name) for name in names}
    return draw_bands(dates, paths, title, Look(ax, panels, sharey=True, zero=True))


def autocorrelations(values: np.ndarray, lags: int) -> np.ndarray:
    """(lags, N), from lag 1, over the dates that are there."""
    centred = np.nan_to_num(values - np.nanmean(values, axis=0))
    return np.array([np.sum(centred[lag:] * centred[:-lag], axis=0) for lag in range(1, lags + 1)]) / np.sum(
        centred**2, axis=0
    )


def residuals(fit: Subject, series: Any = None, *, ax: Any = None) -> Any:
    """The autocorrelations of the residuals and of their sizes, a dot for each series. Returns two axes."""
    values, grid = fit.residuals(series=series).values, panel_grid(ax, 2, sharey=True)
    lags = np.arange(1, min(_LAGS, len(values) // 3) + 1)
    titles = "Autocorrelation of the residuals: is the mean right?", "Of their sizes: is the volatility right?"
    for own, each, title in zip(grid, (values, np.abs(values)), titles, strict=True):
        own.axhspan(*(sign * 1.96 / np.sqrt(len(values)) for sign in (-1, 1)), color="grey", alpha=0.2, linewidth=0)
        spread = lags[:, None] + np.linspace(-0.25, 0.25, values.shape[1] + 2)[1:-1]
        own.scatter(spread, autocorrelations(each, len(lags)), s=10, color=COLOURS[0], alpha=0.7, linewidths=0)
        zero_line(finish(own, title))
        own.set_xticks(lags)
    grid[-1].set_xlabel("lag; by chance, 95% of the dots lie in the grey")
    return grid


def plot_regression(tree: xr.DataTree, regressors: Any = None, *, ax: Any = None) -> Any:
    """Small plots of the coefficients from `regress`; by default the 24 that explain most. Returns an array of axes."""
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
