"""Figures of what changed: a timeline, and the difference of two periods."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from tvchol.base.settings import QUANTITIES
from tvchol.base.types import Dates, Groups, Name, Names, Weights
from tvchol.errors import one_of
from tvchol.panel.geometry import Geometry
from tvchol.plots import choices
from tvchol.plots.fields import draw_field, map_axes, mark_benchmark
from tvchol.plots.snapshots import draw_matrix
from tvchol.plots.style import BAND, COLOURS, axes, part_text, time_axis
from tvchol.plots.subject import Figures, Subject
from tvchol.results.changes import DATES, NONE_FOUND, as_texts

MOST_CHANGES, _LONGEST_PLACE = 12, 56
_SURE = 0.1  # a false discovery rate
_LOOKS = {"correlation": (COLOURS[0], "o"), "volatility": (COLOURS[1], "s"), "mean": (COLOURS[2], "D")}


def timeline_height(table: pd.DataFrame) -> float:
    return 1.3 + 0.45 * min(len(table), MOST_CHANGES)


def draw_timeline(fit: Subject, table: pd.DataFrame, ax: Axes) -> Axes:
    times, shown = fit._stored.times, table.head(MOST_CHANGES)
    places = np.array([times.get_indexer(shown[name]) for name in DATES]).T
    x, order = time_axis(ax, times), np.argsort(places[:, 0], kind="stable")
    labels, keys = [], {}
    for line, text in enumerate(as_texts(shown, fit._geometry, fit._stored.names).iloc[order].itertuples()):
        (date, *ends), (colour, marker) = x[places[order[line]]], _LOOKS[text.kind]
        ax.plot(ends, [line, line], color=colour, linewidth=5, alpha=0.35, solid_capstyle="butt")
        (keys[text.kind],) = ax.plot([date], [line], marker, color=colour)
        where = text.series if len(text.series) <= _LONGEST_PLACE else text.series[: _LONGEST_PLACE - 1] + "…"
        labels.append(f"{where}\n{text.before} to {text.after}, probability {text.probability}".replace("$", r"\$"))
    ax.set_yticks(range(len(labels)), labels, fontsize="small")
    ax.set(xlim=x[[0, -1]], ylim=(max(len(labels), 1) - 0.5, -0.5))
    ax.tick_params(axis="y", length=0)
    ax.spines[["top", "right", "left"]].set_visible(False)
    ax.grid(alpha=0.25)
    if keys:
        ax.legend(keys.values(), keys, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
    title = f"Lasting changes, with 90% intervals{part_text(len(shown), len(table), 'found')}"
    ax.set_title(title if keys else NONE_FOUND, loc="left")
    return ax


class ChangePlots(Figures):
    def changes(
        self,
        series: Names | None = None,
        *,
        groups: Groups | None = None,
        ax: Axes | None = None,
        of: str | None = None,
    ) -> Axes:
        """A timeline of the twelve largest lasting changes.

        Args:
            series: Names of series, or coordinates, to search alone. By default all.
            groups: As for `Fit.changes`.
            ax: The axes to draw on. By default new ones.
            of: "series" or "innovations", as for `Fit.covariance`.

        Returns:
            The axes.

        Examples:
            >>> ax = fit.plot.changes()
        """
        table = self._fit.changes(series, groups=groups, of=of)
        return draw_timeline(self._fit, table, axes(ax, height=timeline_height(table)))

    def difference(
        self,
        first: Dates,
        second: Dates,
        what: str = "correlation",
        *,
        on: Name | Weights | None = None,
        series: Names | None = None,
        groups: Groups | None = None,
        ax: Axes | None = None,
        of: str | None = None,
    ) -> Axes:
        """The change from one period to another, as a matrix, a map or bars. Marks have a `q_value` under 0.1.

        Args:
            first: A date or a period, as for `Fit.difference`.
            second: The same, for the later one.
            what: The name of a method that gives matrices; or "volatility" or "beta".
            on: A series, a portfolio or a region, to show only the correlations with it. For a grid the default is the
                mean of all its cells.
            series: Names of series, or coordinates. By default all.
            groups: As for `Fit.covariance`.
            ax: The axes to draw on. By default new ones.
            of: "series" or "innovations", as for `Fit.covariance`.

        Returns:
            The axes.

        Examples:
            >>> ax = fit.plot.difference(slice("2007-01", "2007-06"), slice("2007-07", None))
        """
        fit, is_map = self._fit, groups is None and bool(map_axes(self._fit._geometry))
        one_of("what", what, (*QUANTITIES, "beta"))
        if is_map and on is None and what == "correlation" and series is None:
            on = fit._geometry.cells >= 0
        given = {name: value for name, value in {"on": on, "groups": groups, "of": of}.items() if value is not None}
        found = fit.difference(first, second, what, BAND, series, **given).compute()
        mean, is_sure, added = found["mean"], found["q_value"].values < _SURE, ""
        title, limit = f"Change of the {mean.attrs['long_name']}", float(np.nan_to_num(abs(mean).max())) or 1.0
        mean.attrs["long_name"] = "change"
        if mean.ndim == 2:
            order, ax = choices.clustered(_likeness(np.nan_to_num(mean.values))), axes(ax, 7, 6.3)
            shown = mean.where(found["sd"] > 0).isel(row=order, col=order)
            added = draw_matrix(ax, shown, (-limit, limit), is_sure[np.ix_(order, order)])
        else:
            geometry = fit._geometry if is_map else Geometry()
            draw_field(ax := axes(ax, 8, 4.8), geometry, mean, found["quantiles"].values, limit, is_sure)
        if on is not None:
            members, name = choices.benchmark(fit, on)
            mark_benchmark(ax, fit._geometry, members)
            title += f" with {name}"
        before, after = (choices.period(fit, time)[1].partition(" ")[2] for time in (first, second))
        lines = title + added, f"{after}, less {before}", f"Marked: sure, at a false discovery rate of {_SURE:.0%}"
        ax.set_title("\n".join(lines), loc="left", fontsize="medium")
        return ax


def _likeness(change: np.ndarray) -> np.ndarray:
    """The cosines between the series' changes."""
    unit = change / (np.linalg.norm(change, axis=1, keepdims=True) + 1e-300)
    return unit @ unit.T
