"""Finding dates and series by their labels."""

import math
import os
import re
from contextlib import suppress
from datetime import date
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

_FREQUENCIES = {"week": "W", "month": "ME", "quarter": "QE", "year": "YE"}


def label_text(label: Any) -> str:
    if isinstance(label, pd.Timestamp) and label == label.normalize():
        return label.strftime("%Y-%m-%d")
    return str(label).removesuffix(" 00:00:00" * hasattr(label, "calendar"))


def is_model_calendar(times: pd.Index) -> bool:
    """Whether they are cftime's dates, such as those of a year of 360 days."""
    return times.dtype == object and len(times) > 0 and hasattr(times[0], "calendar")


def in_calendar(times: Any, calendar: str) -> pd.Index:
    """From dates of any kind, or their text, by their year, month, day and time."""
    fields = (re.findall(r"^-\d+|\d+", str(label)) for label in times)
    parts = ([*field[:6], field[6].ljust(6, "0")[:6]] if len(field) > 6 else field for field in fields)
    kind = type(xr.date_range("2000", periods=1, calendar=calendar, use_cftime=True)[0])
    return xr.CFTimeIndex([kind(*map(int, part)) for part in parts])


def like(times: pd.Index, others: pd.Index) -> pd.Index:
    """In the others' calendar, if one is cftime's and the other pandas', and it has these dates."""
    with suppress(ValueError):
        if is_model_calendar(others) and isinstance(times, pd.DatetimeIndex) and times.tz is None:
            return in_calendar(times, others[0].calendar)
        if is_model_calendar(times) and isinstance(others, pd.DatetimeIndex):
            return pd.DatetimeIndex(np.array([label.isoformat() for label in times], "datetime64[us]"))
    return times


def span_text(times: pd.Index) -> str:
    return f"{label_text(times[0])} to {label_text(times[-1])}"


def cell_name(place: tuple) -> str:
    """Of a series that has several labels, as a cell of a grid has."""
    return " ".join(map(str, place))


def series_positions(names: pd.Index, wanted: Any) -> NDArray:
    """Positions of one name or several. Names match as text, so that "7" from a shell finds 7."""
    known = {str(name): position for position, name in enumerate(names)}
    is_one = not pd.api.types.is_list_like(wanted) or (isinstance(wanted, tuple) and cell_name(wanted) in known)
    wanted = [cell_name(name) if isinstance(name, tuple) else name for name in ([wanted] if is_one else wanted)]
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
    if is_model_calendar(times) and isinstance(label, date | np.datetime64):
        return in_calendar([pd.Timestamp(label)], times[0].calendar)[0]
    if isinstance(times, pd.DatetimeIndex) and hasattr(label, "isoformat"):
        stamp = pd.Timestamp(label.isoformat() if hasattr(label, "calendar") else label)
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


def is_mask(wanted: Any) -> bool:
    return isinstance(wanted, list | np.ndarray | pd.Series | xr.DataArray) and np.asarray(wanted).dtype == bool


def _masked(times: pd.Index, mask: Any, which: str) -> NDArray:
    """One that has dates of its own is matched by them."""
    mask = mask.to_series() if isinstance(mask, xr.DataArray) and mask.ndim == 1 and mask.indexes else mask
    if isinstance(mask, pd.Series) and (dates := like(mask.index, times)).isin(times).any():
        mask = times.isin(dates[mask.to_numpy()])
    if np.shape(mask) != times.shape:
        raise InputError(f"The mask has the shape {np.shape(mask)}, and there are {len(times)} {which}.")
    if not np.any(mask):
        raise InputError(f"The mask is false on all the {len(times)} {which}.")
    return np.flatnonzero(mask)


def time_positions(times: pd.Index, wanted: Any, which: str = "dates") -> NDArray:
    """Positions of a label, a list or a slice of labels, as with `.sel`. One exact label gives a 0-d array."""
    everything = np.arange(len(times))
    if wanted is None:
        return everything
    if is_mask(wanted):
        return _masked(times, wanted, which)
    if is_model_calendar(times):
        times = xr.CFTimeIndex(times)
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
            if is_model_calendar(times) and positions.size == 1 and label_text(times[positions.item()]) == wanted:
                positions = positions.reshape(())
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
    firsts, lasts, is_from_start = _calendar_periods(times, dates, "dates")
    return (firsts if is_from_start else lasts).to_numpy()


def _calendar_periods(times: pd.Index, frequency: str, argument: str) -> tuple[pd.Series, pd.Series, bool]:
    """The first and the last position in each period that has dates, by its label; and whether that is its start."""
    if not (isinstance(times, pd.DatetimeIndex | pd.PeriodIndex) or is_model_calendar(times)):
        raise InputError(f"{argument}={frequency!r} needs calendar dates. Give a number of dates instead.")
    stamps = times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times
    try:
        rule = pd.tseries.frequencies.to_offset(re.sub(r"^(\d*[MQY])$", r"\1E", frequency))
    except ValueError:
        raise InputError(f"{argument}={frequency!r} is not a frequency. Try 'W', 'ME', 'QE' or 'YE'.") from None
    periods: Any = pd.Series(np.arange(len(times)), stamps)
    if is_model_calendar(times):  # which has no weeks
        periods = xr.DataArray(periods.to_numpy(), {"time": times}).resample(time=re.sub(r"^W.*", "7D", rule.freqstr))
        ends = periods.first().to_series(), periods.last().to_series()
    else:
        ends = periods.resample(rule).first(), periods.resample(rule).last()
    return ends[0].dropna().astype(int), ends[1].dropna().astype(int), type(rule).__name__.endswith("Begin")


def periods_of(times: pd.Index, every: Any) -> pd.Series:
    """The first position of each period, by its label. `every` is a frequency, a word for one, or a number of dates."""
    if not isinstance(every, str):
        firsts = np.arange(0, len(times), whole_number("every", every, 1))
    elif every == "decade":
        if pd.api.types.is_numeric_dtype(times):  # years
            firsts = np.unique(np.asarray(times) // 10, return_index=True)[1]
        else:
            years = _calendar_periods(times, "YS", "every")[0]
            firsts = years.groupby([label.year // 10 for label in years.index]).first().to_numpy()
    else:
        # pandas gives the first of several years or months a period of its own, unless they count from their starts.
        return _calendar_periods(
            times, _FREQUENCIES.get(every, re.sub(r"^([1-9]\d+|[2-9])([MQY])E?$", r"\1\2S", every)), "every"
        )[0]
    return pd.Series(firsts, times[firsts])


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
        return {self.dim: xr.Variable([self.dim], pd.DatetimeIndex(self.index).tz_convert(None).to_numpy())}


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
