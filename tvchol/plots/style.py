"""What the figures share: colours, axes, labels and bands."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import matplotlib.dates
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from tvchol.base.labels import is_model_calendar
from tvchol.errors import InputError

AxesGrid = Axes | NDArray | Sequence[Axes]  # several where each path has a small plot of its own

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DIVERGING, SEQUENTIAL, WARM = "RdBu_r", "cividis", "YlOrRd"
BAND = (0.05, 0.95)
_LONGEST_NAME, _AXIS_LETTERS = 24, 80
_PANEL_ROWS = 6  # before another column is begun


def axes(ax: Axes | None, width: float = 9, height: float = 4) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt  # only here, so that the report needs no display

    return plt.subplots(figsize=(width, height), layout="constrained")[1]


def plain(name: Any) -> str:
    """A name that stays short, and is never read as mathematics."""
    text = str(name)
    return (text if len(text) <= _LONGEST_NAME else text[: _LONGEST_NAME - 1] + "…").replace("$", r"\$")


def time_axis(ax: Axes, times: pd.Index) -> Any:
    """Set up the x axis for these dates, and return their places on it."""
    if isinstance(times, pd.PeriodIndex):
        times = times.to_timestamp()
    ax.margins(x=0)
    if is_model_calendar(times):  # as pandas' dates that lie as far into their years
        starts = [each.replace(month=1, day=1, hour=0, minute=0, second=0, microsecond=0) for each in times]
        shares = [
            (each - start) / (start.replace(year=start.year + 1) - start)
            for each, start in zip(times, starts, strict=True)
        ]
        years = np.array([each.year - 1970 for each in times]).astype("datetime64[Y]")
        seconds = ((years + np.timedelta64(1, "Y")).astype("datetime64[s]") - years) * np.array(shares)
        times = pd.DatetimeIndex(years + seconds)
    if isinstance(times, pd.DatetimeIndex):
        locator = matplotlib.dates.AutoDateLocator(minticks=3, maxticks=9)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(locator))
        return times.tz_localize(None).to_numpy()
    if isinstance(times, pd.TimedeltaIndex):  # as text their labels would collide
        unit = next((unit for unit in ("days", "hours", "minutes") if times[-1] >= pd.Timedelta(3, unit)), "seconds")
        ax.set_xlabel(unit)
        return (times / pd.Timedelta(1, unit)).to_numpy()
    if pd.api.types.is_numeric_dtype(times):
        return times.to_numpy()
    if all(re.fullmatch(r"-?\d+ days [\d:.+]+", str(label)) for label in times):  # how a fit holds time deltas
        return time_axis(ax, pd.to_timedelta(times))
    longest = max(len(plain(label)) for label in times)
    ax.xaxis.set_major_locator(MaxNLocator(min(max(_AXIS_LETTERS // (longest + 3), 2), 8), integer=True))
    ax.xaxis.set_major_formatter(lambda place, _: plain(times[int(place)]) if 0 <= place < len(times) else "")
    return np.arange(len(times))


def meaning(array: xr.DataArray) -> str:
    """For a title."""
    text = str(array.attrs.get("long_name", array.name))
    return text[0].upper() + text[1:]


def axis_label(array: xr.DataArray) -> str:
    """Its name and units, as xarray's own plots give them."""
    units, name = array.attrs.get("units", "1"), array.attrs.get("long_name", array.name)
    return f"{name}{f' [{units}]' * (units != '1')}".replace("$", r"\$")


def part_text(shown: int, total: int, what: str) -> str:
    """For a title, where the figure itself chose what to show."""
    return f" ({shown} of {total:,} {what})" if shown < total else ""


def finish(ax: Axes, title: str) -> Axes:
    ax.set_title(title, loc="left")
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis="y", alpha=0.25)
    return ax


def zero_line(ax: Axes) -> None:
    ax.axhline(0, color="grey", linewidth=0.6, zorder=0)


def draw_band(ax: Axes, x: Any, band: NDArray, number: int = 0) -> Any:
    """`band` is (3, x): the mean, and the two edges."""
    colour, dashes = COLOURS[number % len(COLOURS)], ("-", "--", ":")[number // len(COLOURS) % 3]
    ax.fill_between(x, band[1], band[2], color=colour, alpha=0.2, linewidth=0)
    return ax.plot(x, band[0], dashes, color=colour, linewidth=1.2, marker="o" if len(x) == 1 else None)[0]


def panel_grid(ax: Any, count: int, sharey: bool) -> NDArray:
    """The given axes, or new ones with one x axis. Flat, in reading order."""
    if ax is not None:
        if np.size(ax) != count:
            raise InputError(f"With panels=True, ax must hold {count} axes, one for each path, not {np.size(ax)}.")
        return np.array(ax, dtype=object).ravel()
    import matplotlib.pyplot as plt

    columns = min(-(-count // _PANEL_ROWS), 4)
    rows = -(-count // columns)
    size = 6 + 3 * columns, 0.8 + 1.5 * rows
    grid = plt.subplots(rows, columns, figsize=size, sharex=True, sharey=sharey, squeeze=False, layout="constrained")[1]
    for above, unused in zip(grid.flat[count - columns :], grid.flat[count:], strict=False):
        above.xaxis.set_tick_params(labelbottom=True)
        unused.remove()
    return grid.ravel()[:count]


class Look(NamedTuple):
    ax: Any = None
    panels: bool = False  # one small plot for each path, in place of one for all
    sharey: bool = False
    zero: bool = False
    every: str | int | None = None  # for periods' means
    window: int | None = None  # for a rolling one beside each path
    averages: bool = False  # whether long paths are shown as means of a few dates


def draw_bands(times: pd.Index, paths: Mapping[str, NDArray], what: str, look: Look, label: str = "") -> Any:
    """Returns the axes, or with panels an array of them. `label` is for the y axis."""
    title = f"{what}: posterior mean and 90% band"
    if look.panels:
        grid = panel_grid(look.ax, len(paths), look.sharey)
        for ax, (name, band) in zip(grid, paths.items(), strict=True):
            draw_band(ax, time_axis(ax, times), band)
            finish(ax, name).set_title(name, loc="left", fontsize="medium")
        if look.ax is None:
            grid[0].figure.suptitle(title, x=0.01, ha="left")
            grid[0].figure.supylabel(label, fontsize="medium")
        else:
            grid[len(grid) // 2].set_ylabel(label)
    else:
        grid = np.array([finish(axes(look.ax), title)])
        grid[0].set_ylabel(label)
        x = time_axis(grid[0], times)
        lines = [draw_band(grid[0], x, band, number) for number, band in enumerate(paths.values())]
        if len(paths) > 1 or next(iter(paths)):
            grid[0].legend(lines, list(paths), loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
    for ax in grid if look.zero else ():
        zero_line(ax)
    return grid if look.panels else grid[0]


def band_of(summary: xr.Dataset, **labels: Any) -> NDArray:
    chosen = summary.sel(labels)
    return np.vstack([chosen["mean"].values, chosen["quantiles"].values])
