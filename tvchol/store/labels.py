"""Labels and grids in a form that Zarr holds. Zones, periods and calendars travel as attributes of the coordinate."""

from collections.abc import Mapping
from datetime import timedelta, timezone
from urllib.parse import quote, unquote

import numpy as np
import pandas as pd
import xarray as xr

from tvchol.base.labels import in_calendar, is_model_calendar, label_text, like, zone_name
from tvchol.base.settings import Settings
from tvchol.base.tuning import Tuning
from tvchol.panel.geometry import Geometry
from tvchol.sampler.record import PER_ROW, PER_TERM
from tvchol.store.variables import DECLARED, LABELS
from tvchol.terms.drivers import driver_names

_TAKEN = {
    *LABELS,
    *(path.split("/")[1] for path in DECLARED),
    *(dim for each in DECLARED.values() for dim in each.dims),
}
_NUMBER, _NAME, _UNITS = "series_number", "series_name", "series_units"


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


def decode_labels(coordinate: xr.DataArray | xr.Variable) -> pd.Index:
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


def as_numbers(variable: xr.Variable) -> xr.Variable:
    """Dates and durations by the CF conventions."""
    if variable.dtype.kind not in "mM":
        return variable
    variable = variable.to_base_variable()
    variable.attrs = {name: text for name, text in variable.attrs.items() if name not in ("units", "calendar")}
    coder = xr.coders.CFDatetimeCoder() if variable.dtype.kind == "M" else xr.coders.CFTimedeltaCoder()
    return coder.encode(variable)


def from_numbers(variable: xr.Variable) -> xr.Variable:
    if "timedelta64" in variable.attrs.get("dtype", ""):
        return xr.coders.CFTimedeltaCoder().decode(variable).load()
    if "calendar" not in variable.attrs:
        return variable
    try:
        return xr.coders.CFDatetimeCoder(use_cftime=False).decode(variable).load()
    except (ValueError, OverflowError):  # nanoseconds reach only from 1678 to 2262
        return xr.coders.CFDatetimeCoder(use_cftime=False, time_unit="s").decode(variable).load()


def _file_name(name: object) -> str:
    """A user's name for a coordinate, as one that can only be a file in its group."""
    text = quote(str(name), " ").replace(".", "%2E")
    return f"%5F{text[1:]}" if text.startswith("_") else text


def block_labels(
    times: pd.Index, names: pd.Index, geometry: Geometry, settings: Settings, sizes: Mapping[str, int]
) -> dict[str, xr.Variable]:
    """Of each dimension that has any, and the coordinates along them. `sizes` are those that are known so far."""
    slots = range(sizes.get("slot", 0))
    kinds = {"beta": "slot", "alpha": "predictor", "loading": "factor"}
    columns = [f"{kind} {at + (kind == 'loading')}" for kind, dim in kinds.items() for at in range(sizes.get(dim, 0))]
    values = {
        "row": names,
        "col": names,
        "chain": range(settings.chains * settings.orderings),
        "task_ordering": range(settings.orderings),
        **{dim: range(sizes.get(dim, 0)) for dim in ("draw", "slot", "path")},
        **dict.fromkeys(("factor", "other_factor"), range(1, sizes.get("factor", 0) + 1)),
        "column": [*columns, "variance"],
        "parameter": list(PER_TERM),
        "error": [*PER_ROW, *driver_names(sizes.get("feature", 0))],
        "move": ["volatility", "dof", *(f"scale {slot}" for slot in slots)],
        "constant": Tuning._fields[: sizes.get("constant", 0)],
    }
    labels = {dim: encode_labels(dim, pd.Index(each)) for dim, each in values.items()}
    labels |= {"time": encode_times(times)}
    labels |= {"ordering": xr.Variable("chain", np.arange(settings.orderings).repeat(settings.chains))}
    for name, variable in labels.items():
        variable.attrs["long_name"] = LABELS[name]
    for name, variable in geometry.on("row", names).items():
        if name not in _TAKEN:
            is_text = variable.dtype.kind not in "biufmM"
            texts = pd.Series(variable.values).fillna("").map(str).to_numpy(object) if is_text else variable.values
            about = {key: text for key, text in variable.attrs.items() if isinstance(text, str) and key != "bounds"}
            labels[_file_name(name)] = xr.Variable("row", texts, about)
    return labels


def grid_arrays(geometry: Geometry) -> dict[str, xr.Variable]:
    if not geometry.names:
        return {}
    cells = Geometry.from_json(geometry.as_json()).cells  # which has plain types alone

    def renamed(variable: xr.Variable, **attributes: str | None) -> xr.Variable:
        named = variable.attrs | {name: text for name, text in attributes.items() if text}
        return xr.Variable(list(map(_file_name, variable.dims)), variable.values, named)

    about = {"quantity": geometry.long_name, "time_dimension": geometry.time_dim}
    meaning = f"position of a cell's series along {_NAME}, or -1 if it has none"
    return {_file_name(name): renamed(each.variable) for name, each in cells.coords.items()} | {
        _NUMBER: renamed(cells.variable, long_name=meaning, units="1", **about),
        _NAME: xr.Variable(_NAME, np.array(geometry.names, object), {"long_name": "the series' label along row"}),
        _UNITS: xr.Variable(_NAME, np.array([each or "" for each in geometry.units], object), {"long_name": "units"}),
    }


def geometry_of(arrays: Mapping[str, xr.Variable]) -> Geometry:
    if not arrays:
        return Geometry()
    number, named = (
        arrays[_NUMBER],
        {name: each for name, each in arrays.items() if name not in (_NUMBER, _NAME, _UNITS)},
    )
    coordinates = {
        unquote(name): ([unquote(str(dim)) for dim in each.dims], each.values, each.attrs)
        for name, each in named.items()
    }
    coordinates = {
        name: coordinates[name] for name in sorted(coordinates, key=lambda name: _file_name(name) not in number.dims)
    }
    return Geometry(
        names=arrays[_NAME].values.tolist(),
        units=[each or None for each in arrays[_UNITS].values.tolist()],
        cells=xr.DataArray(number.values, coordinates, [unquote(str(dim)) for dim in number.dims]),
        long_name=number.attrs.get("quantity"),
        time_dim=number.attrs.get("time_dimension"),
    )
