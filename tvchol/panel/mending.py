"""What a frame that users made may have in common with a raw file."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tvchol.base.labels import like
from tvchol.errors import InputError, warn
from tvchol.files.dates import holds_dates
from tvchol.panel.codes import without_codes
from tvchol.panel.markets import on_days, without_closed_days


def mended(panel: pd.DataFrame, earlier: pd.DataFrame | None = None) -> pd.DataFrame:
    """It warns of what it does. `earlier` are the values that these follow."""
    notes = list[str]()
    if earlier is None:
        panel = on_days(panel, notes)
    is_alike = earlier is None or earlier.index.dtype.kind == panel.index.dtype.kind
    panel = without_codes(panel, notes, earlier)
    panel = without_closed_days(panel, notes, earlier) if is_alike else panel
    for note in notes:
        warn(f"tvchol {note}.")
    return panel


def like_dates(new: pd.DataFrame, seen: pd.Index) -> pd.DataFrame:
    """On the calendar of those seen. A zone on one side only is refused, unless both are plain days."""
    if (
        isinstance(seen, pd.DatetimeIndex)
        and isinstance(new.index, pd.DatetimeIndex)
        and (seen.tz is None) != (new.index.tz is None)
    ):
        if seen.tz is None and seen.equals(seen.normalize()):
            is_plain = new.index.equals(new.index.normalize())
            new = new.tz_localize(None) if is_plain else on_days(new, [], is_sure=True)
        if zone := seen.tz or new.index.tz:
            zoned, bare = ("fit's", "new") if seen.tz else ("new", "fit's")
            advice = (
                f"timezone='{zone}' (--timezone) or tz_localize"
                if seen.tz
                else "tz_convert, and then tz_localize(None)"
            )
            raise InputError(
                f"The {zoned} dates are in the time zone {zone}, and the {bare} have none. "
                f"Give them the fit's clock, with {advice}."
            )
    return new.set_axis(like(new.index, seen))


def as_runs(data: Any, time_dim: Any, breaks: Any) -> tuple[Any, Any, Any]:
    """The same three. Members that are stacked with time become runs of numbered dates, with a break before each."""
    indexes = data.indexes if isinstance(data, xr.DataArray | xr.Dataset) else {}
    for dim in (dim for dim in indexes if dim in data.dims and time_dim in (None, dim) and indexes[dim].nlevels > 1):
        levels = indexes[dim].to_frame(index=False)
        times = [name for name in levels if name == "time" or holds_dates(pd.Index(levels[name]))]
        if times and (time_dim or "time" not in data.dims):
            member = levels.groupby(list(levels.columns.drop(times[0])), sort=False).ngroup().to_numpy()
            order = np.lexsort([pd.factorize(levels[times[0]], sort=True)[0], member])
            runs = data.isel({dim: order}).drop_vars([dim, *levels.columns]).rename({dim: "time"})
            return (
                runs,
                "time",
                np.flatnonzero(np.diff(member[order], prepend=0)).tolist() if breaks is None else breaks,
            )
    return data, time_dim, breaks
