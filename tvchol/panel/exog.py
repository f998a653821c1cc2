"""Outside regressors, lined up with the dates that they serve. Covariates go the same way, under their `name`."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tvchol.base.labels import label_text, series_positions, span_text
from tvchol.errors import InputError, listing
from tvchol.panel.calendar import steps_between
from tvchol.panel.codes import coded, codes_text
from tvchol.panel.frame import as_panel
from tvchol.panel.mending import like_dates


def _table(exog: Any, dates: pd.Index, name: str) -> pd.DataFrame:
    if isinstance(exog, pd.Series | pd.DataFrame):  # dummies are often booleans, which are refused as series
        table = pd.DataFrame(exog)
        exog = table.astype({each: float for each, kind in table.dtypes.items() if kind.kind == "b"})
    elif isinstance(exog, np.ndarray) and exog.dtype == bool:
        exog = exog.astype(float)
    try:
        table = as_panel(exog)
        if (is_code := coded(table.to_numpy()) & (table.to_numpy() != 0)).any():
            codes, names = codes_text(table, is_code)
            raise InputError(f"{names} hold {codes}, which looks like a code for gaps. Fill them in.")
        return like_dates(table, dates)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def _without_gaps(table: pd.DataFrame, name: str) -> pd.DataFrame:
    dates, columns = np.nonzero(table.isna().to_numpy())
    if len(dates):
        raise InputError(
            f"{name} has {len(dates)} gaps, first in {table.columns[columns[0]]} on "
            f"{label_text(table.index[dates[0]])}. Fill them, or leave those dates out of the data."
        )
    return table


def on_dates(exog: Any, dates: pd.Index, name: str = "exog") -> pd.DataFrame:
    """It may cover more dates. What has no dates must have one row for each."""
    table = _table(exog, dates, name)
    if not hasattr(exog, "index") and not hasattr(exog, "dims") and table.index.equals(pd.RangeIndex(len(table))):
        if len(table) != len(dates):
            raise InputError(f"{name} has {len(table)} rows and no dates, but the data has {len(dates)} dates.")
        return _without_gaps(table.set_axis(dates), name)
    if len(absent := dates[~dates.isin(table.index)]):
        raise InputError(
            f"{name} is on other dates than the data: it runs from {span_text(table.index)}, and lacks {len(absent)} "
            f"of the data's dates, first {label_text(absent[0])}."
        )
    return _without_gaps(table.loc[dates].set_axis(dates), name)


def fitted_exog(exog: Any, dates: pd.Index) -> pd.DataFrame:
    """With None, a frame with no columns."""
    if exog is None:
        return pd.DataFrame(np.zeros((len(dates), 0)), dates)
    table = on_dates(exog, dates)
    if (constant := table.nunique() < 2).any():
        raise InputError(f"exog {listing(table.columns[constant])} is constant. Leave it out: there is an intercept.")
    if np.linalg.matrix_rank(((table - table.mean()) / table.std()).to_numpy(), tol=1e-7) < table.shape[1]:
        raise InputError("A column of exog is an exact combination of the others and the intercept. Leave one out.")
    return table


def informative(table: pd.DataFrame) -> list[Any]:
    """The columns that these dates can tell apart from the intercept and from each other."""
    kept: list[Any] = []
    for name in table.columns[table.nunique() > 1]:
        trial = table[[*kept, name]]
        if np.linalg.matrix_rank(((trial - trial.mean()) / trial.std()).to_numpy(), tol=1e-7) > len(kept):
            kept.append(name)
    return kept


def _fitted_columns(table: pd.DataFrame, names: pd.Index, exog: Any, name: str) -> NDArray:
    if hasattr(exog, "columns") or isinstance(exog, dict):
        if absent := sorted(set(map(str, names)) - set(map(str, table.columns))):
            raise InputError(f"{name} lacks {listing(absent)}, which the fit had.")
        table = table.iloc[:, series_positions(table.columns, names)]
    elif table.shape[1] != len(names):
        raise InputError(f"{name} has {table.shape[1]} columns, and the fit had {len(names)}.")
    return _without_gaps(table, name).to_numpy()


def _require(exog: Any, names: pd.Index, what: str, name: str) -> None:
    kind = "outside regressors" if name == "exog" else name
    if exog is None and len(names):
        raise InputError(f"This fit has the {kind} {listing(names)}. Pass {name}= (--{name}) for {what}.")
    if exog is not None and not len(names):
        raise InputError(f"This fit has no {kind}, so it takes no {name}.")


def new_exog(exog: Any, names: pd.Index, dates: pd.Index, name: str = "exog") -> NDArray:
    """(dates, outside regressors)"""
    if not len(dates):
        return np.zeros((0, len(names)))
    _require(exog, names, "the new dates", name)
    return (
        np.zeros((len(dates), 0)) if exog is None else _fitted_columns(on_dates(exog, dates, name), names, exog, name)
    )


def future_exog(
    exog: Any, names: pd.Index, seen: pd.Index, horizon: int, skipped: int = 0, name: str = "exog"
) -> NDArray:
    """The first rows after the dates `seen`. Rows without dates count from the start, less `skipped`."""
    _require(exog, names, f"the {horizon} future dates", name)
    if exog is None:
        return np.zeros((horizon, 0))
    table, last = _table(exog, seen, name), seen[-1]
    is_dated = table.index.inferred_type == seen.inferred_type != "string"
    if last in table.index:
        table = table.iloc[table.index.get_loc(last) + 1 :]
    elif is_dated and not table.index.equals(pd.RangeIndex(len(table))):
        table = table[table.index > last]
    elif isinstance(table.index, pd.DatetimeIndex | pd.PeriodIndex) and isinstance(last, pd.Timestamp | pd.Period):
        raise InputError(f"The dates of {name} ({table.index.dtype}) are not like the data's ({seen.dtype}).")
    else:
        table, is_dated = table.iloc[skipped:], False
    if len(table) < horizon:
        raise InputError(
            f"{name} has {len(table)} future dates after {label_text(last)}, and the horizon is {horizon}."
        )
    times = seen[-1:].append(table.index[:horizon])
    if is_dated and (found := steps_between(times, seen)) is not None and (found[0] > found[1]).any():
        at = int(np.argmax(found[0] > found[1]))
        raise InputError(
            f"{name} skips from {label_text(times[at])} to {label_text(times[at + 1])}. It needs the {horizon} dates "
            f"that follow {label_text(last)}."
        )
    return _fitted_columns(table.iloc[:horizon], names, exog, name)
