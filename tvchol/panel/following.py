"""The dates that follow a fit, from a file that is read as the fit's own was.

What becomes of a date depends on the values alone, never on how they were split into files. So a job that runs
every day ends where one that runs once does.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tvchol.base.labels import in_calendar, is_model_calendar, label_text, series_positions, time_positions
from tvchol.errors import InputError, collecting, listing, warn
from tvchol.files.words import are_units
from tvchol.panel.activity import absences, is_alive
from tvchol.panel.changes import LONGEST_HOLIDAY, changes, last_levels
from tvchol.panel.markets import without_carried
from tvchol.panel.memory import Reading
from tvchol.panel.mending import like_dates
from tvchol.panel.reading import ARE_RETURNS, read_values, what_was_read

_SWITCHES = ("prices", "differences", "common_dates")
_LARGEST_CHANGE = 20  # times the usual size
_SHORT_WHILE = 60  # dates
Values = tuple[str, pd.DataFrame, list[str]]


class Following(NamedTuple):
    table: pd.DataFrame  # in the fit's terms; it may begin with dates that were seen before
    reading: Reading  # once those dates are taken
    said: str


def side_table(path: Any, known: Reading, given: dict[str, Any]) -> tuple[pd.DataFrame, str]:
    """Outside regressors or weights. Their file shares the spellings of the data's, but not its layout."""
    shared = ("dayfirst", "decimal", "missing", "encoding", "storage_options")
    options = ({name: each[name] for name in shared if name in each} for each in (given, known.given()))
    name, table, notes = read_values(path, None, *options, kept=["*"])  # type: ignore[misc]
    return table.dropna(axis=1, how="all"), what_was_read(name, table, notes)


def _holds_changes(table: pd.DataFrame, seen: pd.DataFrame, known: Reading) -> bool:
    """Whether most values are as small as the fit's changes, and nearer to zero than to the last levels."""
    levels = np.array([known.last_levels.get(str(name), np.nan) for name in table.columns])
    values, size = table.to_numpy(), seen.abs().mean().to_numpy()
    small = (np.abs(values) < np.abs(values - levels)) & (np.abs(values) < _LARGEST_CHANGE * size)
    usable = ~np.isnan(values + levels)
    if known.prices or not usable.any():
        return bool(2 * small.sum() > usable.sum() and (not known.prices or len(table) < 20 or (values <= 0).any()))
    # A yield can fall to zero. It then still differs little from one date to the next, unlike its changes.
    wanders = len(table) > 4 and table.diff().abs().mean().median() < 0.5 * table.abs().mean().median()
    return bool(2 * small.sum() > usable.sum() and not wanders)


def _with_remembered(table: pd.DataFrame, time: Any, known: Reading) -> pd.DataFrame:
    """A file of new values alone needs the last ones seen. The file's own come first: prices may have been adjusted."""
    if known.last_date != str(time):
        return table
    by_date = known.nearby | {known.last_date: known.last_levels}
    rows = [[values.get(str(name), np.nan) for name in table.columns] for values in by_date.values()]
    dates = pd.Index(list(by_date))
    if getattr(table.index, "tz", None):
        dates = pd.to_datetime(dates, utc=True).tz_convert(table.index.tz)
    elif is_model_calendar(table.index):
        dates = in_calendar(dates, table.index[0].calendar)
    remembered = pd.DataFrame(rows, dates.astype(table.index.dtype), table.columns)
    return table.combine_first(remembered)[table.columns].sort_index()


def _holidays(levels: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Where a series is in a short gap, and where that gap is still open at the end."""
    place = pd.DataFrame(np.arange(len(levels))[:, None] + 0 * levels.to_numpy(), levels.index, levels.columns)
    before, after = place.ffill(), place.bfill()
    short = levels.isna() & (after.fillna(len(levels)) - before - 1 <= LONGEST_HOLIDAY)
    return short, short & after.isna()


def _on_common_dates(levels: pd.DataFrame, seen: pd.Index, notes: list[str]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The dates seen before, and the last of those with the new ones."""
    (short, still_open), new = _holidays(levels), levels.index > seen[-1]
    waiting, shut = new & still_open.any(axis=1), new & short.any(axis=1)
    if (shut & ~waiting).any():
        notes.append(f"dropped {(shut & ~waiting).sum()} dates on which some series did not trade")
    if waiting.any():
        notes.append(
            f"{waiting.sum()} dates wait until {listing(levels.columns[still_open.any()])} trades again, "
            f"or has been away for more than {LONGEST_HOLIDAY} dates"
        )
    # The fit itself may have ended on a holiday.
    carried = levels.mask(short, levels.ffill())
    is_whole = (levels.index > seen[0]) & ~new & ~short.any(axis=1)  # it may have been skipped
    return levels[levels.index.isin(seen) | is_whole], carried[(levels.index == seen[-1]) | (new & ~shut)]


def _advanced(
    table: pd.DataFrame, seen: pd.DataFrame, known: Reading, used: Reading, notes: list[str]
) -> tuple[pd.DataFrame, Reading]:
    time, changed = seen.index[-1], used.prices or used.differences
    same_kind = changed == (known.prices or known.differences or (known.altered and changed))
    levels = (_with_remembered(table, time, known) if same_kind else table).dropna(how="all")
    if changed and known.closed:
        levels = without_carried(levels, known.closed, notes).dropna(how="all")
    old, new = levels[levels.index <= time], levels[levels.index >= time]
    if used.common_dates:
        old, new = _on_common_dates(levels, seen.index, notes)
    if len(new) and same_kind:
        known = replace(known, **last_levels(levels, new.index[-1], used.common_dates))
    if not changed:
        return pd.concat([old[old.index.isin(table.index)], new[new.index > time]]), known
    if len(new) and new.index[0] != time:
        warn(f"The file lacks the values of {label_text(time)}, so the move to its first new date is lost.")
    old, spans = old[old.index.isin(table.index)], known.closed is not None and not used.common_dates
    if spans and time in new.index:  # a series that is on holiday starts from its last value
        new = pd.concat([levels[levels.index < time][-LONGEST_HOLIDAY - 1 :], new])
    parts = [changes(part, used.prices, said, spans) for part, said in ((old, None), (new, notes)) if len(part) > 1]
    if len(new) > 1:
        parts[-1] = parts[-1][parts[-1].index > time]
    return pd.concat(parts) if parts else table.iloc[:0], known


def _is_newcomer(column: pd.Series, seen: pd.Index, known: Reading) -> bool:
    """A fit of chosen series takes no others. Where that is not known, only one that has just started is new."""
    if known.took_all is not None or column.isna().all():
        return bool(known.took_all)
    try:
        return bool(column.index[0] < column.dropna().index[0] > seen[-_SHORT_WHILE:][0])
    except TypeError:
        return False


def _with_universe(
    read: Callable[[list[Any] | None], Values], seen: pd.DataFrame, known: Reading, added: Sequence[Any]
) -> Values:
    """The series seen that the file has, and those that are new. A fault in another column does not matter."""
    names = {str(name): name for name in seen.columns}
    try:
        with collecting():
            name, table, notes = read(None)
    except InputError:
        return read([*seen.columns, *(name for name in added if name not in names)])
    alive = set(map(str, seen.columns[is_alive(absences(seen.to_numpy())[-1])]))
    if 2 * len(alive & set(map(str, table.columns))) < max(len(alive), 1):  # not a change of members, but another file
        return read(list(seen.columns))
    if added:
        series_positions(table.columns, added)
    taken = [
        str(label) in names or str(label) in added or _is_newcomer(column, seen.index, known)
        for label, column in table.items()
    ]
    if not all(taken):
        notes.append(f"left out {listing(table.columns[~np.array(taken)], 4)} (--add)")
    table = table.loc[:, taken].rename(columns=lambda label: names.get(str(label), label))
    return name, table, notes


def _as_fitted(
    seen: pd.DataFrame, known: Reading, read: Callable[[list[Any] | None], Values], columns: list[Any] | None
) -> Values:
    """With the fit's labels, where its columns are numbered or named by a unit, or its dates were digits."""
    names = list(map(str, seen.columns))
    if are_units(names) or names == list(map(str, range(len(names)))):
        with suppress(InputError), collecting():
            if len(found := read(None)[1].columns) == len(names) and not set(names) & set(map(str, found)):
                name, table, notes = read(None)
                return name, table.set_axis(seen.columns, axis=1), notes
    name, table, notes = read(columns)
    for form, unit in (
        known.unix_times
        if table.index.dtype.kind == seen.index.dtype.kind == "M" and not (table.index.tz or seen.index.tz)
        else ()
    ):
        misread = pd.to_datetime(table.index.strftime(form).astype(int), unit=unit)
        if abs(misread[0].year - seen.index[-1].year) <= 1 < abs(table.index[0].year - seen.index[-1].year) - 5:
            return name, table.set_axis(misread), notes
    return name, table, notes


def following(
    files: Any, seen: pd.DataFrame, known: Reading, given: dict[str, Any], added: Sequence[Any] | None = None
) -> Following:
    """`given` holds the options of `read_table` that the user gave. They win over those that are remembered.

    Unless `added` is None, the file may lack series and bring new ones. Those that it names are taken in any case.
    """
    given, remembered = dict(given), known.given()
    start, end = given.pop("start", None), given.pop("end", None)
    told = {name: given.pop(name) for name in _SWITCHES if name in given}
    if told.get("prices") and told.get("differences"):
        raise InputError("Choose prices or differences, not both.")
    says_kind = bool(told.get("prices") or told.get("differences"))
    switches = {
        name: told.get(name, getattr(known, name) and not (says_kind and name != "common_dates")) for name in _SWITCHES
    }
    hints = {name: value for name, value in remembered.items() if name not in _SWITCHES}
    read = partial(
        _as_fitted,
        seen,
        known,
        partial(read_values, files, given=given | {"prices": switches["prices"]}, remembered=hints, kept=seen.columns),
    )
    name, table, notes = read(list(seen.columns)) if added is None else _with_universe(read, seen, known, added)
    are_returns = table.attrs.pop(ARE_RETURNS, False)
    seen, table = seen.reindex(columns=table.columns), like_dates(table, seen.index)
    if are_returns:
        switches["prices"] = False
    elif not says_kind and (switches["prices"] or switches["differences"]) and _holds_changes(table, seen, known):
        switches |= {"prices": False, "differences": False}
        notes.append("took its values as changes already, going by their size")
    elif known.altered and known.last_levels and not told and _holds_levels(table, known):
        raise InputError(
            "The fit's data was rescaled, resampled or otherwise changed after it was read, and this file holds the "
            "levels that it came from. Pass a file of values in the fit's own terms."
        )
    used = replace(
        known,
        **switches,
        options=known.options | {k: v for k, v in given.items() if k not in ("field", "storage_options")},
    )
    if used.prices or used.differences:
        notes.append("took log returns" if used.prices else "took differences")
    if flags := replace(used, field_name=given.get("field", known.field_name)).flags():
        notes.append(f"used {flags}")

    is_dated = not table.index.equals(pd.RangeIndex(len(table)))
    table = table.iloc[time_positions(table.index, slice(None, end))]
    if is_dated and any(switches.values()):
        table, known = _advanced(table, seen, known, used, notes)
    elif used.prices or used.differences:
        table = changes(table.dropna(how="all"), used.prices, notes)
    if start is not None and len(table):
        table = table.iloc[time_positions(table.index, slice(start, None))]
    table = table if is_dated else table.reset_index(drop=True)
    return Following(table, known, what_was_read(name, table, notes))


def _holds_levels(table: pd.DataFrame, known: Reading) -> bool:
    """Whether its typical values are within a factor of two of the last levels."""
    levels = np.array([known.last_levels.get(str(name), np.nan) for name in table.columns])
    near = np.abs(table.to_numpy() - levels) < 0.5 * np.abs(levels)
    return bool(near[-5:].mean() > 0.5)
