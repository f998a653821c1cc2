"""Figures of the whole panel at one date."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from scipy.special import ndtr

from tvchol.base.labels import label_text
from tvchol.base.settings import QUANTITIES
from tvchol.base.types import Dates, Names
from tvchol.errors import one_of
from tvchol.plots import choices
from tvchol.plots.fields import Positions, on_positions
from tvchol.plots.style import COLOURS, axes, axis_label, meaning, part_text, plain
from tvchol.plots.subject import Figures

_MOST_TICKS, _MOST_EDGES = 34, 40
_SURE = 0.95


def strongest_links(values: np.ndarray, allowed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Their pairs of positions, and the series to show."""
    links = np.argwhere(allowed)
    links = links[np.argsort(-np.abs(values[tuple(links.T)]))[:_MOST_EDGES]]
    return links, np.arange(len(values)) if len(values) <= _MOST_TICKS else np.unique(links)


def _angles(shown: np.ndarray) -> dict[int, float]:
    return dict(zip(shown, np.linspace(np.pi / 2, -3 * np.pi / 2, len(shown), endpoint=False), strict=True))


def ring(ax: Axes, names: Any, shown: np.ndarray) -> dict[int, complex]:
    """Draw these series around a circle, and return their places."""
    angles = _angles(shown)
    for node, angle in angles.items():
        x, y = np.cos(angle), np.sin(angle)
        ax.plot(x, y, "o", color="dimgrey", markersize=7 if len(shown) <= 20 else 4)
        turn = np.degrees(angle) + 180 * (x < 0) if len(shown) > 12 else 0
        align = "center" if not turn and abs(x) < 0.2 and len(shown) <= 12 else "right" if x < 0 else "left"
        ax.annotate(
            plain(names[node]),
            (x, y),
            (9 * x, 11 * y),
            textcoords="offset points",
            rotation=turn,
            rotation_mode="anchor",
            ha=align,
            va="center",
            fontsize="small" if len(shown) <= 20 else "x-small",
        )
    ax.set(xlim=(-1.45, 1.45), ylim=(-1.45, 1.45), aspect="equal")
    ax.set_axis_off()
    return {node: np.exp(1j * angle) for node, angle in angles.items()}


def draw_matrix(ax: Axes, mean: xr.DataArray, limits: tuple[float, float], marked: np.ndarray | None = None) -> str:
    """Returns what a title should add."""
    values, names, (low, limit) = mean.values, mean.indexes["row"], limits
    image = ax.imshow(values, cmap=choices.colour_map(low, limit), vmin=low, vmax=limit, interpolation="nearest")
    ticks, is_small = range(0, len(names), -(-len(names) // _MOST_TICKS)), len(names) <= choices.MOST_UNCLUSTERED
    labels, size = [plain(names[tick]) for tick in ticks], "small" if len(names) <= 20 else "x-small"
    ax.set_xticks(ticks, labels, rotation=90, fontsize=size)
    ax.set_yticks(ticks, labels, fontsize=size)
    for (i, j), value in np.ndenumerate(values) if is_small else ():
        text = f"{value:.2f}" if 0.1 < limit < 100 else f"{value:.1g}"
        text += "*" if marked is not None and marked[i, j] else ""
        colour = "white" if abs(value) > 0.6 * limit else "black"
        ax.text(j, i, text * (not np.isnan(value)), ha="center", va="center", color=colour, fontsize="x-small")
    if marked is not None and not is_small:
        rows, cols = np.nonzero(marked)
        ax.scatter(cols, rows, min(6000 / len(names) ** 2, 12), color="black", linewidths=0, rasterized=True)
    ax.figure.colorbar(image, ax=ax, shrink=0.8, label=axis_label(mean))
    return ", ordered by clusters" * (not is_small) + part_text(len(ticks), len(names), "named")


class SnapshotPlots(Figures):
    def matrix(
        self,
        time: Dates = None,
        what: str = "correlation",
        *,
        series: Names | None = None,
        ax: Axes | None = None,
        of: str | None = None,
    ) -> Axes:
        """A heat map of a matrix's posterior mean. A large one is ordered by clusters.

        Args:
            time: One date, or a period for its mean. By default the last date that has draws.
            what: The name of a method that gives matrices.
            series: Names of series. By default all.
            ax: The axes to draw on. By default new ones.
            of: "series" or "innovations", as for `Fit.covariance`.

        Returns:
            The axes.

        Examples:
            >>> ax = fit.plot.matrix("2007-08-16")
        """
        one_of("what", what, [name for name in QUANTITIES if name != "volatility"])
        (time, when), ax = choices.period(self._fit, time), axes(ax, 7, 6)
        mean = self._fit._period_summary(what, time, (), series, **{"of": of} if of else {})["mean"].compute()
        alike = mean if what == "correlation" else self._fit._period_summary("correlation", time, (), series)["mean"]
        order = choices.clustered(np.nan_to_num(alike.values))
        limits = choices.colour_range(np.nan_to_num(mean.values), what.endswith("correlation"))
        arranged = draw_matrix(ax, mean.isel(row=order, col=order), limits)
        ax.set_title(f"{meaning(mean)} {when}{arranged}", loc="left")
        return ax

    def network(
        self,
        time: Dates = None,
        *,
        threshold: float = 0.1,
        series: Names | None = None,
        ax: Axes | None = None,
        positions: Positions | None = None,
        of: str | None = None,
    ) -> Axes:
        """Series linked by their mean partial correlation; the 40 strongest links.

        A link is as wide as it is strong. It is the paler the less sure its sign is, and dashed below 95%.

        Args:
            time: One date. By default the last that has draws.
            threshold: The least size of a link.
            series: Names of series. By default all.
            ax: The axes to draw on. By default new ones.
            positions: Each series' (x, y), as a mapping, a frame or an array; or the names of two coordinates, such
                as ("lon", "lat"). By default a ring.
            of: "series" or "innovations", as for `Fit.covariance`.

        Returns:
            The axes.

        Examples:
            >>> ax = fit.plot.network("2007-08-16")
        """
        date, ax = choices.one_date(self._fit, time), axes(ax, 7, 7)
        found = self._fit.summary("partial_correlation", (), [date], series, of=of).isel(time=0).compute()
        values, names = found["mean"].values, found.indexes["row"]
        sureness = ndtr(np.abs(values) / (found["sd"].values + 1e-300))
        links, shown = strongest_links(values, np.triu(np.abs(values) > threshold, 1))
        along, places = np.linspace(0, 1, 30), {node: np.exp(1j * angle) for node, angle in _angles(shown).items()}
        if positions is not None:
            shown, places = (
                np.arange(len(names)),
                dict(enumerate(on_positions(ax, self._fit._geometry, names, positions))),
            )
        for i, j in links:
            # On a ring it curves through the inside, so that a link between neighbours is not hidden.
            start, end, pull = places[i], places[j], 0.5 if positions is None else 1.0
            curve = (1 - along) ** 2 * start + pull * along * (1 - along) * (start + end) + along**2 * end
            sure = np.nan_to_num(sureness[i, j], nan=0.5)
            style: dict[str, Any] = {"linewidth": 7 * abs(values[i, j]), "alpha": 0.15 + 0.65 * (2 * sure - 1) ** 4}
            ax.plot(
                curve.real, curve.imag, "-" if sure >= _SURE else "--", color=COLOURS[int(values[i, j] > 0)], **style
            )
        if positions is None:
            ring(ax, names, shown)
        keys = [Line2D([], [], color=COLOURS[1], label="positive"), Line2D([], [], color=COLOURS[0], label="negative")]
        keys.append(Line2D([], [], color="grey", linestyle="--", label=f"sign less than {_SURE:.0%} sure"))
        ax.legend(handles=keys, loc="lower right" if positions is None else "best", frameon=False, fontsize="small")
        which = f"the {_MOST_EDGES} strongest" if len(links) == _MOST_EDGES else f"above {threshold:g} in size"
        ax.set_title(
            f"{meaning(found['mean']).replace('tion', 'tions', 1)} on {plain(label_text(date))}, {which}"
            + part_text(len(shown), len(names), "series"),
            loc="left",
        )
        return ax
