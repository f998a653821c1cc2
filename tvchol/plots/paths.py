"""Figures with time along the x axis."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from numpy.typing import NDArray

from tvchol.engine.dispatch import one_blas_thread
from tvchol.labels import label_text
from tvchol.plots import choices
from tvchol.plots.style import BAND, COLOURS, SEQUENTIAL, axes, draw_bands, plain, time_axis
from tvchol.plots.subject import Subject

_MAP_LINES = 30


def _band(summary: xr.Dataset, **labels: Any) -> NDArray:
    chosen = summary.sel(labels)
    return np.vstack([chosen["mean"].values, chosen["quantiles"].values])


def _summary(fit: Subject, what: str, time: Any, series: list[Any]) -> xr.Dataset:
    return fit.summary(
        what, BAND, time if time is None or isinstance(time, slice) else choices.dates(fit, len(fit.data), time), series
    ).compute()


def _entries(fit: Subject, what: str, pairs: list[choices.Pair], link: str, time: Any, ax: Axes | None) -> Axes:
    summary = _summary(fit, what, time, choices.members(pairs))
    paths = {f"{plain(row)}{link}{plain(col)}": _band(summary, row=row, col=col) for row, col in pairs}
    return draw_bands(ax, summary.indexes["time"], paths, what.capitalize())


def correlation(fit: Subject, pairs: Any = None, *, time: Any = None, ax: Axes | None = None) -> Axes:
    """Correlation paths of pairs of names; by default those that move most."""
    return _entries(fit, "correlation", choices.pairs(fit, pairs), " – ", time, ax)


def covariance(fit: Subject, pairs: Any = None, *, time: Any = None, ax: Axes | None = None) -> Axes:
    """Covariance paths of pairs of names; by default those whose correlation moves most."""
    return _entries(fit, "covariance", choices.pairs(fit, pairs), " – ", time, ax)


def coefficients(fit: Subject, row: Any = None, *, time: Any = None, ax: Axes | None = None) -> Axes:
    """The most relevant coefficient paths, of one row or of the whole panel."""
    ax = _entries(fit, "coefficients", choices.coefficients(fit, choices.LINES, row), " on ", time, ax)
    ax.axhline(0, color="grey", linewidth=0.6, zorder=0)
    return ax


def volatility(fit: Subject, series: Any = None, *, time: Any = None, ax: Axes | None = None) -> Axes:
    """Volatility paths; by default four series, from the wildest to the calmest."""
    names = choices.spread_by_volatility(fit) if series is None else choices.names(fit, series)
    summary = _summary(fit, "volatility", time, names)
    ax = draw_bands(
        ax, summary.indexes["time"], {plain(name): _band(summary, row=name) for name in names}, "Volatility"
    )
    ax.set_ylim(bottom=0)
    return ax


def eigenvalue_share(fit: Subject, series: Any = None, *, time: Any = None, ax: Axes | None = None) -> Axes:
    """The correlation matrix's first eigenvalue over the sum of all: how much the series move as one."""
    size = fit.data.shape[1] if series is None else len(choices.names(fit, series))
    # An eigenvalue costs the cube of the size, so large panels use fewer dates and draws.
    dates = choices.dates(fit, int(np.clip(1e8 / size**3, 24, 300)), time)
    draws = fit.correlation(dates, series)
    draws = draws.isel(
        draw=slice(None, None, max(draws.sizes["chain"] * draws.sizes["draw"] // (200 if size <= 30 else 40), 1))
    )
    lazy_shares = xr.apply_ufunc(
        lambda matrices: np.linalg.eigvalsh(matrices)[..., -1] / size,
        draws,
        input_core_dims=[["row", "col"]],
        dask="parallelized",
        output_dtypes=[float],
    )
    with one_blas_thread():
        shares = lazy_shares.values.reshape(-1, len(dates))
    band = np.vstack([shares.mean(axis=0), np.quantile(shares, BAND, axis=0)])
    return draw_bands(ax, dates, {"": band}, "Share of the first eigenvalue")


def relevance(
    fit: Subject, row: Any = None, *, threshold: float = 0.1, time: Any = None, ax: Axes | None = None
) -> Axes:
    """Dynamic sparsity: when each coefficient matters. Shows up to 30, of one row or of the whole panel."""
    pairs = choices.coefficients(fit, _MAP_LINES, row, threshold)
    chances = fit.relevance(threshold, choices.dates(fit, 400, time), choices.members(pairs)).compute()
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
    ax.set_title("Relevance of coefficients", loc="left")
    ax.figure.colorbar(mesh, ax=ax, label=f"P(standardised size > {threshold:g})", pad=0.02)
    return ax


def traces(fit: Subject, series: Any = None, *, time: Any = None, ax: Axes | None = None) -> Axes:
    """Each chain's draws of one variance, or of a pair's covariance; by default of the row with the worst R-hat."""
    names = [fit.diagnostics()["rhat"].fillna(0).idxmax()] if series is None else choices.names(fit, series)[:2]
    date, ax = choices.one_date(fit, time), axes(ax, height=3)
    for chain, draws in enumerate(fit.covariance([date], names).values[:, :, 0, 0, -1]):
        ax.plot(draws, color=COLOURS[chain % len(COLOURS)], linewidth=0.8, label=f"chain {chain}")
    if len(ax.lines) <= len(COLOURS):
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
    what = "variance" if len(names) == 1 else "covariance"
    ax.set_title(f"Draws of the {what} of {' and '.join(map(plain, names))} on {plain(label_text(date))}", loc="left")
    ax.set_xlabel("draw")
    ax.margins(x=0)
    ax.spines[["top", "right"]].set_visible(False)
    return ax
