"""Finding dates and series by their labels."""

import math
import os
import re
from contextlib import suppress
from difflib import get_close_matches
from numbers import Integral
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from xarray.indexes import PandasIndex

from tvchol.errors import InputError, listing, whole_number


def label_text(label: Any) -> str:
    if isinstance(label, pd.Timestamp) and label == label.normalize():
        return label.strftime("%Y-%m-%d")
    return str(label)


def span_text(times: pd.Index) -> str:
    return f"{label_text(times[0])} to {label_text(times[-1])}"


def series_positions(names: pd.Index, wanted: Any) -> NDArray:
    """Positions of one name or several. Names match as text, so that "7" from a shell finds 7."""
    wanted = list(wanted) if pd.api.types.is_list_like(wanted) else [wanted]
    known = {str(name): position for position, name in enumerate(names)}
    for name in wanted:
        if str(name) not in known:
            close = get_close_matches(str(name), known, n=1)
            hint = f"Did you mean {close[0]}?" if close else f"There are {listing(known)}."
            raise InputError(f"There is no series named {name}. {hint}")
    positions = [known[str(name)] for name in wanted]
    if not positions or len(set(positions)) < len(positions):
        raise InputError(f"Name at least one series, and each only once, not [{listing(wanted)}].")
    return np.array(positions)


def _as_label(times: pd.Index, label: Any) -> Any:
    """A label from a shell or from NumPy, in the form that this index understands."""
    if isinstance(label, str) and pd.api.types.is_numeric_dtype(times):
        return float(label)
    if isinstance(times, pd.DatetimeIndex) and hasattr(label, "isoformat"):
        stamp = pd.Timestamp(label)
        return stamp.tz_localize(times.tz) if stamp.tz is None else stamp
    return label


def _nearest_text(times: pd.Index, label: Any) -> str:
    """The dates on either side of one that falls between them, such as a weekend."""
    try:
        after = int(times.searchsorted(_as_label(times, label)))
    except (KeyError, TypeError, ValueError):
        return ""
    if not (times.is_monotonic_increasing and 0 < after < len(times)):
        return ""
    return f" The nearest are {label_text(times[after - 1])} and {label_text(times[after])}."


def time_positions(times: pd.Index, wanted: Any, which: str = "dates") -> NDArray:
    """Positions of a label, a list or a slice of labels, as with `.sel`. One exact label gives a 0-d array."""
    everything = np.arange(len(times))
    if wanted is None:
        return everything
    if isinstance(wanted, str) and wanted == "latest" and not (times.inferred_type == "string" and wanted in times):
        return np.asarray(everything[-1])
    wanted = getattr(wanted, "values", wanted) if hasattr(wanted, "dims") else wanted
    if isinstance(wanted, np.ndarray) and wanted.ndim == 0:
        wanted = wanted[()]
    if pd.api.types.is_list_like(wanted):
        found = [np.atleast_1d(time_positions(times, label, which)) for label in wanted]
        if not found:
            raise InputError("The list of dates is empty.")
        return np.concatenate(found)
    try:
        if isinstance(wanted, slice):
            ends = _as_label(times, wanted.start), _as_label(times, wanted.stop)
            positions = everything[times.slice_indexer(*ends, wanted.step)]
        else:
            if isinstance(wanted, np.datetime64) and getattr(times, "tz", None):
                wanted = pd.Timestamp(wanted, tz="UTC")
            positions = np.asarray(everything[times.get_loc(_as_label(times, wanted))])
    except (KeyError, TypeError, ValueError):
        positions = everything[:0]
    if positions.size == 0:
        asked = (
            f"{wanted.start or 'the start'} to {wanted.stop or 'the end'}"
            if isinstance(wanted, slice)
            else label_text(wanted)
        )
        span, nearest = span_text(times), _nearest_text(times, wanted)
        raise InputError(f"{asked} matches none of the {len(times)} {which}, which run from {span}.{nearest}")
    return positions


def kept_dates(times: pd.Index, dates: Any) -> NDArray:
    """Positions for `dates=`: None, a stride, a pandas frequency, or labels."""
    if isinstance(dates, Integral):
        return np.arange(0, len(times), whole_number("dates", dates, 1))
    if not isinstance(dates, str) or dates == "latest" or not re.fullmatch(r"\d*[A-Za-z]+(-[A-Za-z]+)?", dates):
        return np.unique(time_positions(times, dates))
    if not isinstance(times, pd.DatetimeIndex | pd.PeriodIndex):
        raise InputError(f"dates={dates!r} needs calendar dates. Give a stride or a list of labels.")
    stamps = times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times
    try:
        rule = pd.tseries.frequencies.to_offset(re.sub(r"^(\d*[MQY])$", r"\1E", dates))
    except ValueError:
        raise InputError(f"dates={dates!r} is not a frequency. Try 'W', 'ME', 'QE' or 'YE'.") from None
    periods = pd.Series(np.arange(len(times)), stamps).resample(rule)
    chosen = periods.first() if type(rule).__name__.endswith("Begin") else periods.last()
    return chosen.dropna().to_numpy(int)


def even_grid(count: int, most: int) -> NDArray:
    """At most `most` evenly spread positions, with the first and the last."""
    return np.unique(np.linspace(0, count - 1, most).round().astype(int))


def zone_name(times: pd.DatetimeIndex) -> str | None:
    """A name under which any machine finds these times' offsets, if there is one."""
    # pytz, zoneinfo and dateutil each keep a name in their own place, and a local zone keeps none.
    names = [getattr(times.tz, name, None) for name in ("key", "zone", "_filename")]
    if times.tz.utcoffset(None) is None:
        names += [os.environ.get("TZ"), os.path.realpath("/etc/localtime")]
    for name in filter(None, names):
        name = name.rpartition("zoneinfo/")[2]
        with suppress(KeyError, ValueError, OSError):
            if times.tz_convert(ZoneInfo(name)).tz_localize(None).equals(times.tz_localize(None)):
                return name
    return None


class _ZonedIndex(PandasIndex):
    def create_variables(self, variables: Any = None) -> Any:
        return {self.dim: xr.Variable(self.dim, pd.DatetimeIndex(self.index).tz_convert(None).to_numpy())}


def time_coordinate(times: pd.Index) -> xr.Coordinates:
    """With a zone, the index keeps it and the values are in UTC, which is what NetCDF and Zarr can hold."""
    if getattr(times, "tz", None) is None:
        return xr.Coordinates({"time": times})
    index = _ZonedIndex(times.rename("time"), "time", coord_dtype=np.dtype(f"datetime64[{times.unit}]"))
    return xr.Coordinates(index.create_variables(), {"time": index})


def pieces(total: int, most: float) -> list[slice]:
    step = max(int(most), 1)
    return [slice(start, min(start + step, total)) for start in range(0, total, step)]


def merged(array: NDArray, axes: int) -> NDArray:
    """With its first axes as one. Unlike `reshape(-1, ...)`, it takes an empty array."""
    return array.reshape(math.prod(array.shape[:axes]), *array.shape[axes:])
