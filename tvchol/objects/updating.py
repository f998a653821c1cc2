"""A scheduled job's step: advance a saved tracker through a file's new dates."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tvchol.base.labels import label_text
from tvchol.base.limits import LEAST_DATES
from tvchol.errors import InputError, listing, warn
from tvchol.objects import fitting
from tvchol.objects.tracker import Tracker
from tvchol.panel.following import following
from tvchol.panel.schedule import Given
from tvchol.store.checked import digest_of
from tvchol.store.header import ROOT, call_digest, parsed_root, read_header
from tvchol.store.location import Location
from tvchol.store.read import Stored
from tvchol.store.snapshot import held_state, saved_attributes, snapshot_root


class Update(NamedTuple):
    dates: int  # new ones
    added: list[Any]
    dropped: list[Any]
    said: str  # what was read
    corrected: pd.DataFrame  # the remembered dates, with the file's values wherever it has any


def _recordable(weights: Any, names: pd.Index, dates: pd.Index) -> Any:
    """The weights, if they can be followed over these dates. Before a frame's first row nothing is held."""
    if weights is None or not set(map(str, weights.keys())) <= set(map(str, names)):
        return None
    if (
        isinstance(weights, pd.DataFrame)
        and weights.index.dtype.kind == dates.dtype.kind
        and dates[0] < weights.index[0]
    ):
        return pd.concat([0 * weights.iloc[:1].set_axis(dates[:1]), weights])
    return weights


def _has_moved(values: pd.Series) -> bool:
    return values.nunique() > 1 or (0 < len(values) < LEAST_DATES and values.any())


def _changes(tracker: Tracker, added: list[Any], dropped: list[Any]) -> tuple[list[Any], list[Any]]:
    """All on the way to this date. The state keeps them, as a job can be killed before it has reported them."""
    after, known = label_text(tracker.time), tracker._origin.changes
    earlier = known if known.get("after") == after else {"added": [], "dropped": []}
    found = {"added": [*earlier["added"], *map(str, added)], "dropped": [*earlier["dropped"], *map(str, dropped)]}
    if added or dropped:
        tracker._note(changes=found | {"after": after})
    return found["added"], found["dropped"]


def _corrected(seen: pd.DataFrame, rows: pd.DataFrame, gaps_blank: bool) -> pd.DataFrame:
    """With the rows' values, and the dates among them that were skipped."""
    times = seen.index
    if len(rows) and not isinstance(times[0], str):
        times = times.union(rows.dropna(how="all").loc[times[0] :].index)
    is_given = np.outer(times.isin(rows.index), seen.columns.isin(rows.columns))
    rows = rows.reindex(index=times, columns=seen.columns)
    return seen.reindex(times).mask(is_given if gaps_blank else rows.notna(), rows)


def take_file(
    tracker: Tracker,
    files: Any,
    given: dict[str, Any],
    added: Sequence[Any],
    weights: Any,
    known: Given,
    **options: Any,
) -> Update:
    """Advance through a file's new dates, with the series that it has. `given` holds the user's options for reading.

    The other `options` are those of `Tracker.update`.
    """
    origin, retired = tracker._origin, tracker._core.retired
    names = tracker._seen.columns.append(retired.columns)
    table, reading, said = following(
        files, tracker._seen.join(retired[retired.columns.intersection(origin.lacking)]), origin.reading, given, added
    )
    if len(table) and table.index.equals(pd.RangeIndex(len(table))):
        raise InputError("The file has no dates, so there is no telling which of its rows are new.")
    is_new = len(table) > 0 and table.index[-1] not in tracker._seen.index and table.index[-1] > tracker._seen.index[0]
    back = [
        name for name in origin.lacking if is_new and name in table and name in names and name not in tracker._names
    ]
    gone = [name for name in tracker._names if is_new and name not in table]
    if back:
        tracker.add(table[back].reindex(tracker._seen.index))
    if gone:
        tracker.drop(gone)
    dates, rows = 0, table.reindex(columns=tracker._names)
    if len(table):
        held = _recordable(weights, names, table.index)
        if options.get("revise"):  # where a series begins in the file, its first change is unknown, and no gap
            rows = rows.mask(rows.ffill().isna(), tracker._seen.reindex_like(rows))
            if not rows.index.isin(tracker._seen.index).any():
                warn("The file has no date seen before, so nothing was revised. Prices need the date before too.")
        if isinstance(drift := options.get("drift"), Mapping):  # it may name a series that is added below
            options["drift"] = {name: mean for name, mean in drift.items() if name in map(str, names)} or None
        dates = tracker._advance(rows, known, weights=held, scored=False, **options).sizes["time"]
    barred = set(origin.freed) - set(origin.lacking)
    newcomers = [
        name
        for name, column in table.items()
        if name not in names and name not in barred and _has_moved(column.dropna())
    ]
    if newcomers and tracker._state.design.lags.width and not added:
        warn(f"{listing(newcomers)} cannot be added to a fit with lags or outside regressors. Fit them all again.")
        newcomers = []
    if newcomers:
        tracker.add(table[newcomers])
    if (
        dates
        or (options.get("revise") and reading != origin.reading)
        or reading.nearby.keys() - origin.reading.nearby.keys()
    ):
        lacking = [name for name in [*origin.lacking, *gone] if name not in back]
        tracker._note(reading=reading, lacking=lacking)
    corrected = _corrected(tracker._seen[tracker._names], rows, bool(options.get("revise")))
    return Update(dates, *_changes(tracker, back + newcomers, gone), said, corrected)


def _follows(tracker: Tracker, source: Location) -> bool:
    """Whether the tracker came from that fit, or there is none. One of an earlier release learns what it lacks."""
    origin, state = tracker._origin, tracker._state
    with source.failing_to("open"):
        content = source.read(ROOT)
    if content is None or (root := parsed_root(content)) is None:
        return content is None
    if (call := call_digest(root["attributes"])) in origin.calls:
        return True
    header = read_header(root, source)
    if digest_of(content).hex() not in [origin.store, *origin.earlier_stores]:
        # Such a tracker knows its fit by the root's bytes, which any new attribute changes.
        if len(origin.calls) > len(origin.earlier_stores) or (header.model, header.seed) != (state.model, state.seed):
            return False
        if not (origin.earlier_stores or np.isin(state.design.centre, Stored(source).design.centre).any()):
            return False
    tracker._note(calls=[call, *origin.calls], order=origin.order or header.order)
    return True


@contextmanager
def daily_update(
    store: str, state: str, access: Mapping[str, Any], particles: int | None, holding: int | None, refit: Any = None
) -> Iterator[Tracker]:
    """The saved tracker, or a new one. It is saved on the way out, if it has changed and nothing failed.

    The state is held from before it is read, or two jobs could each save over the other's days.
    `refit` is a store that the job may replace, and that a job which was killed may have replaced already.
    """
    location, source = Location(state, access), Location(store, access)
    fit = None if saved_attributes(snapshot_root(location)) else fitting.open(store, storage_options=access)
    with held_state(location) as held:
        if is_new := fit is not None and not saved_attributes(held.root):
            tracker = fit.track(particles=particles, holding=holding)
        else:
            tracker = Tracker.open(state, storage_options=access)
            if not (_follows(tracker, source) or (refit and source.overlaps(Location(refit)))):
                raise InputError(
                    f"{location} follows another fit than the one in {source}. Give this fit a new --state."
                )
            if holding not in (None, tracker._state.holding):
                raise InputError(f"{location} was begun with another --holding. Give this one a new --state.")
        before = tracker._origin
        yield tracker
        if is_new or tracker._origin is not before:
            held.replace(tracker._snapshot())
