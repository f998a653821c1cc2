"""New observations, lined up with the panel that was fitted."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tvchol.base.labels import label_text, series_positions
from tvchol.base.limits import LEAST_DATES
from tvchol.errors import InputError, listing, warn
from tvchol.model import Model
from tvchol.panel.checks import prices_doubt, warn_of_prices
from tvchol.panel.frame import as_panel
from tvchol.panel.mending import like_dates, mended
from tvchol.predict.guards import calendar_doubt, units_doubt


def _one_date(fitted: pd.DataFrame, new_data: Any) -> Any:
    """A Series with a value for each series is one date, which its name gives."""
    if isinstance(new_data, pd.Series) and set(map(str, fitted.columns)) <= set(map(str, new_data.index)):
        if fitted.shape[1] > 1 or new_data.name not in fitted.columns:
            day = new_data.to_frame().T
            if new_data.name is None:
                return day.iloc[:, series_positions(day.columns, fitted.columns)].to_numpy()
            return day
    elif isinstance(new_data, np.ndarray) and new_data.shape == (fitted.shape[1],):
        return new_data[None]
    return new_data


def lined_up(fitted: pd.DataFrame, new_data: Any, count: int) -> tuple[pd.DataFrame, NDArray]:
    """The new data with the fit's columns, and which of its dates are not after the last of `count` seen.

    What has no dates or no names is taken to follow on, in order.
    """
    new_data = _one_date(fitted, new_data)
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
    new = like_dates(new.set_axis(fitted.columns, axis=1), fitted.index)

    last, counted = fitted.index[-1], fitted.index.dtype.kind in "iu"
    if not hasattr(new_data, "index") and not hasattr(new_data, "dims") and new.index.equals(pd.RangeIndex(len(new))):
        return mended(new, fitted).set_axis(new.index + (last + 1 if counted else count)), np.zeros(len(new), bool)
    try:
        early = new.index.isin(fitted.index) if isinstance(last, str) else new.index <= last
    except (TypeError, ValueError):
        raise InputError(
            f"The new dates ({new.index.dtype}) cannot be compared with the fit's ({fitted.index.dtype}). "
            "Give them the same type and time zone."
        ) from None
    return mended(new, fitted), early


def continuation(fitted: pd.DataFrame, new_data: Any) -> pd.DataFrame:
    (new, early), last = lined_up(fitted, new_data, len(fitted)), fitted.index[-1]
    if early.any():
        raise InputError(
            f"The new data overlaps the fit: {early.sum()} of its dates, from {label_text(new.index[early][0])}, "
            f"are not after the fit's last date, {label_text(last)}. Pass only later dates (--start)."
        )
    return new


def new_doubts(seen: pd.DataFrame, new: pd.DataFrame, model: Model, starts: NDArray) -> list[str]:
    may_be_levels = model.lag_count or 2 * (seen.min() > 0).sum() >= seen.shape[1]
    of_values = (None if may_be_levels else prices_doubt(new)) or units_doubt(seen, new)
    return list(filter(None, [calendar_doubt(seen.index, new.index, starts), of_values]))


def check_new(seen: pd.DataFrame, new: pd.DataFrame, model: Model, starts: NDArray) -> None:
    for doubt in new_doubts(seen, new, model, starts):
        warn(doubt)


def newcomers_on(seen: pd.Index, history: pd.DataFrame, retired: pd.DataFrame) -> pd.DataFrame:
    """New series' values on the dates that a tracker remembers. It still has those of the `retired` ones."""
    history = history.dropna(how="all")
    try:
        later = history.index[~history.index.isin(seen) & (history.index > seen[-1])]
    except (TypeError, ValueError):
        raise InputError(
            f"The dates of history ({history.index.dtype}) are not like the tracker's ({seen.dtype})."
        ) from None
    if len(later):
        raise InputError(
            f"history has dates after the tracker's last, {label_text(seen[-1])}, from {label_text(later[0])}. "
            "Update the tracker first, or cut the history there."
        )
    table = history.reindex(seen).fillna(retired.reindex(columns=history.columns))
    if (unusable := (table.count() == 0) | ((table.count() >= LEAST_DATES) & (table.nunique() == 1))).any():
        raise InputError(f"{listing(table.columns[unusable])} has no value on the tracker's dates, or is constant.")
    if table.size and (priced := table.columns[table.count() >= LEAST_DATES]).size:
        warn_of_prices(table[priced])
    return table
