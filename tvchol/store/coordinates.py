"""Dates in a form that Zarr holds. Zones, periods and calendars travel as attributes of the coordinate."""

from datetime import timedelta, timezone

import pandas as pd
import xarray as xr

from tvchol.base.labels import in_calendar, is_model_calendar, label_text, like, zone_name


def encode_times(times: pd.Index) -> xr.Variable:
    if is_model_calendar(times):  # as plain dates where they exist, which is what a script can select by
        plain = like(times, pd.DatetimeIndex([]))
        plain = pd.Index(map(label_text, times)) if plain is times else plain
        return xr.Variable("time", encode_labels("time", plain).values, {"cftime_calendar": times[0].calendar})
    if isinstance(times, pd.PeriodIndex):
        return xr.Variable("time", times.to_timestamp(), {"period": times.freqstr})
    if isinstance(times, pd.DatetimeIndex) and times.tz is not None:
        name = zone_name(times)
        offset = times.tz.utcoffset(None) or timedelta(0)
        zone = {"timezone": name} if name else {"utc_offset_seconds": int(offset.total_seconds())}
        return xr.Variable("time", times.tz_convert(None), zone)
    return encode_labels("time", times)


def encode_labels(dim: str, labels: pd.Index) -> xr.Variable:
    return xr.Variable(dim, labels.to_numpy(object if pd.api.types.is_string_dtype(labels) else None))


def decode_labels(coordinate: xr.DataArray) -> pd.Index:
    values, attributes = coordinate.values, coordinate.attrs
    labels = pd.Index(values if values.dtype.kind in "iufM" else values.tolist())
    if "cftime_calendar" in attributes:
        return in_calendar(labels, attributes["cftime_calendar"])
    if "period" in attributes:
        return labels.to_period(attributes["period"])
    if "timezone" in attributes:
        return labels.tz_localize("UTC").tz_convert(attributes["timezone"])
    if "utc_offset_seconds" in attributes:
        return labels.tz_localize("UTC").tz_convert(timezone(timedelta(seconds=attributes["utc_offset_seconds"])))
    return labels
