"""Several tables or grids, each with dates of its own, as one."""

from typing import Any

import numpy as np
import pandas as pd

from tvchol.base.labels import label_text
from tvchol.base.limits import check_cells
from tvchol.errors import InputError, listing


def _on_one_clock(frames: list[pd.DataFrame], sources: list[str]) -> list[pd.DataFrame]:
    """Midnights of different zones are days. Other times of different zones become UTC."""
    zones = {str(getattr(frame.index, "tz", None)): at for at, frame in enumerate(frames)}
    if len(zones) == 1:
        return frames
    if all(frame.index.equals(frame.index.normalize()) for frame in frames):
        return [frame.tz_localize(None) for frame in frames]
    if "None" in zones:
        bare, (zone, at) = zones.pop("None"), zones.popitem()
        raise InputError(
            f"The times of {sources[at]} are in the zone {zone}, and those of {sources[bare]} have none. Name their "
            f"zone, such as timezone={zone!r} (--timezone {zone})."
        )
    return [frame.tz_convert("UTC") for frame in frames]


def one_per_date(frame: pd.DataFrame, notes: list[str], sources: Any = None) -> pd.DataFrame:
    """A value that comes twice counts once, and two that differ are refused. `sources` has each line's."""
    if frame.index.is_unique:
        return frame
    by_date = frame.groupby(level=0, sort=False)
    for date, name in np.argwhere((low := by_date.min()) < by_date.max())[:1]:
        lines = np.flatnonzero((frame.index == low.index[date]) & frame.iloc[:, name].notna())
        where = "" if sources is None else f", in {listing(sources[lines])}"
        raise InputError(
            f"The date {label_text(low.index[date])} of {frame.columns[name]} is a duplicate with different values "
            f"({listing(frame.iloc[lines, name])}){where}. Mend one, or if they are different series, rename it."
        )
    if repeats := int(frame.count().sum() - low.count().sum()):
        notes.append(f"counted {repeats} identical repeats once")
    return low


def joined(frames: list[pd.DataFrame], sources: list[str], notes: list[str]) -> pd.DataFrame:
    """On the union of their dates, so that no value leaves its own. Parts of one series follow each other."""
    for frame, source in zip(frames, sources, strict=True):
        if frame.index.equals(pd.RangeIndex(len(frame))):
            raise InputError(f"{source} has no dates, so it cannot be lined up with the others.")
    if len(kinds := {frame.index.dtype.kind == "M": at for at, frame in enumerate(frames)}) > 1:
        shown = " and ".join(f"{sources[at]} ({frames[at].index.dtype})" for at in kinds.values())
        raise InputError(f"The dates of {shown} are of different kinds, so they cannot be lined up.")
    frames, alike = _on_one_clock(frames, sources), dict[tuple, list[int]]()
    dates = frames[0].index.append([frame.index for frame in frames[1:]]).unique().sort_values()
    check_cells(len(dates) * len(names := {name for frame in frames for name in frame.columns}))
    for at, frame in enumerate(frames):
        alike.setdefault(tuple(frame.columns), []).append(at)
    groups = list(alike.values()) if sum(map(len, alike)) == len(names) else [list(range(len(frames)))]
    lines = (np.repeat([sources[at] for at in group], [len(frames[at]) for at in group]) for group in groups)
    parts = (pd.concat([frames[at] for at in group]) for group in groups)
    return pd.concat(
        [one_per_date(part, notes, its).reindex(dates) for part, its in zip(parts, lines, strict=True)], axis=1
    )


def joined_grids(arrays: list[Any], sources: list[str], notes: list[str]) -> Any:
    """Lazy DataArrays, with time first. None unless they are of one variable and one grid, but for rounding."""
    import xarray as xr

    first, time = arrays[0], arrays[0].dims[0]
    for array, source in zip(arrays, sources, strict=True):
        if (array.name, array.dims, array.shape[1:]) != (first.name, first.dims, first.shape[1:]):
            return None
        for ours, theirs in ((first[dim].values, array[dim].values) for dim in first.dims[1:]):
            if not (np.allclose if ours.dtype.kind == "f" else np.array_equal)(ours, theirs):
                return None
        if array.attrs.get("units") != first.attrs.get("units") or time not in array.indexes:
            raise InputError(f"{source} cannot follow {sources[0]}: it has other units, or no dates.")
    whole = xr.concat(arrays, time, coords="minimal", compat="override", join="override")
    times, lines = whole.indexes[time], np.repeat(sources, list(map(len, arrays)))
    for at in np.flatnonzero(repeated := times.duplicated()):
        if not whole[at].equals(whole[earlier := np.argmax(times == times[at])]):
            raise InputError(
                f"The date {label_text(times[at])} has different values in {lines[earlier]} and {lines[at]}."
            )
    notes += [f"counted {repeated.sum()} identical dates once"] * bool(repeated.any())
    return whole[~repeated] if repeated.any() else whole
