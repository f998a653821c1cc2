"""New observations, lined up with the panel that was fitted."""

from typing import Any

import pandas as pd

from tvchol.errors import InputError, listing
from tvchol.labels import label_text, series_positions
from tvchol.panel.frame import as_panel


def continuation(fitted: pd.DataFrame, new_data: Any) -> pd.DataFrame:
    """The new dates with the fit's columns. What has no dates or no names is taken to follow on, in order."""
    new = as_panel(new_data)
    labelled = hasattr(new_data, "columns") or hasattr(new_data, "dims") or isinstance(new_data, pd.Series | dict)
    if labelled:
        if absent := sorted(set(map(str, fitted.columns)) - set(map(str, new.columns))):
            raise InputError(
                f"The new data lacks the series {listing(absent)}. Add each as a column, empty if unobserved."
            )
        new = new.iloc[:, series_positions(new.columns, fitted.columns)]
    elif new.shape[1] != fitted.shape[1]:
        raise InputError(f"The new data has {new.shape[1]} columns, and the fit has {fitted.shape[1]} series.")
    new = new.set_axis(fitted.columns, axis=1)

    last, counted = fitted.index[-1], fitted.index.dtype.kind in "iu"
    if not hasattr(new_data, "index") and not hasattr(new_data, "dims") and new.index.equals(pd.RangeIndex(len(new))):
        return new.set_axis(new.index + (last + 1 if counted else len(fitted)))
    try:
        early = new.index.isin(fitted.index) if isinstance(last, str) else new.index <= last
    except (TypeError, ValueError):
        raise InputError(
            f"The new dates ({new.index.dtype}) cannot be compared with the fit's ({fitted.index.dtype}). "
            "Give them the same type and time zone."
        ) from None
    if early.any():
        raise InputError(
            f"The new data overlaps the fit: {early.sum()} of its dates, from {label_text(new.index[early][0])}, "
            f"are not after the fit's last date, {label_text(last)}. Pass only later dates (--start)."
        )
    return new
