"""A scheduled job's step: advance a saved tracker through a file's new dates."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tvchol.base.labels import label_text
from tvchol.base.limits import LEAST_DATES
from tvchol.errors import InputError, listing, warn
from tvchol.panel.following import following
from tvchol.panel.schedule import Given
from tvchol.store.header import ROOT, parsed_root
from tvchol.store.location import Location
from tvchol.store.migrate import may_have_started, open_store
from tvchol.store.snapshot import held_state, saved_attributes, snapshot_root
from tvchol.tracking import advancing, saving
from tvchol.tracking.advancing import advance
from tvchol.tracking.saving import snapshot_of
from tvchol.tracking.track import Track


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


def _changes(track: Track, added: list[Any], dropped: list[Any]) -> tuple[list[Any], list[Any]]:
    """All on the way to this date. The state keeps them, as a job can be killed before it has reported them."""
    after, known = label_text(track.time), track.origin.changes
    earlier = known if known.get("after") == after else {"added": [], "dropped": []}
    found = {"added": [*earlier["added"], *map(str, added)], "dropped": [*earlier["dropped"], *map(str, dropped)]}
    if added or dropped:
        track.note(changes=found | {"after": after})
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
    track: Track,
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
    origin, retired = track.origin, track.core.retired
    names = track.seen.columns.append(retired.columns)
    table, reading, said = following(
        files, track.seen.join(retired[retired.columns.intersection(origin.lacking)]), origin.reading, given, added
    )
    if len(table) and table.index.equals(pd.RangeIndex(len(table))):
        raise InputError("The file has no dates, so there is no telling which of its rows are new.")
    is_new = len(table) > 0 and table.index[-1] not in track.seen.index and table.index[-1] > track.seen.index[0]
    back = [name for name in origin.lacking if is_new and name in table and name in names and name not in track.names]
    gone = [name for name in track.names if is_new and name not in table]
    if back:
        advancing.add(track, table[back].reindex(track.seen.index))
    if gone:
        advancing.drop(track, gone)
    dates, rows = 0, table.reindex(columns=track.names)
    if len(table):
        held = _recordable(weights, names, table.index)
        if options.get("revise"):  # where a series begins in the file, its first change is unknown, and no gap
            rows = rows.mask(rows.ffill().isna(), track.seen.reindex_like(rows))
            if not rows.index.isin(track.seen.index).any():
                warn("The file has no date seen before, so nothing was revised. Prices need the date before too.")
        if isinstance(drift := options.get("drift"), Mapping):  # it may name a series that is added below
            options["drift"] = {name: mean for name, mean in drift.items() if name in map(str, names)} or None
        dates = advance(track, rows, known, weights=held, scored=False, **options).sizes["time"]
    barred = set(origin.freed) - set(origin.lacking)
    newcomers = [
        name
        for name, column in table.items()
        if name not in names and name not in barred and _has_moved(column.dropna())
    ]
    if newcomers and track.series.design.lags.width and not added:
        warn(f"{listing(newcomers)} cannot be added to a fit with lags or outside regressors. Fit them all again.")
        newcomers = []
    if newcomers:
        advancing.add(track, table[newcomers])
    if (
        dates
        or (options.get("revise") and reading != origin.reading)
        or reading.nearby.keys() - origin.reading.nearby.keys()
    ):
        lacking = [name for name in [*origin.lacking, *gone] if name not in back]
        track.note(reading=reading, lacking=lacking)
    corrected = _corrected(track.seen[track.names], rows, bool(options.get("revise")))
    return Update(dates, *_changes(track, back + newcomers, gone), said, corrected)


def _follows(track: Track, source: Location) -> bool:
    """Whether the tracker came from that fit, or there is none. It then knows the fit by its call."""
    origin, state = track.origin, track.series
    with source.failing_to("open"):
        content = source.read(ROOT)
    if content is None or parsed_root(content) is None:
        return content is None
    store = open_store(source)
    identity, call = store.header.names_for_trackers
    if call in origin.calls:
        return True
    is_known = identity in [origin.store, *origin.earlier_stores]
    if not (is_known or may_have_started(store, origin._asdict(), state.model, state.seed, state.design.centre)):
        return False
    track.note(calls=[call, *origin.calls], order=origin.order or store.header.order)
    return True


@contextmanager
def daily_update(
    store: str, state: str, access: Mapping[str, Any], particles: int | None, holding: int | None, refit: Any = None
) -> Iterator[Track]:
    """The saved tracker, or a new one. It is saved on the way out, if it has changed and nothing failed.

    The state is held from before it is read, or two jobs could each save over the other's days.
    `refit` is a store that the job may replace, and that a job which was killed may have replaced already.
    """
    location, source = Location(state, access), Location(store, access)
    fit = None if saved_attributes(snapshot_root(location)) else open_store(source).series
    with held_state(location) as held:
        is_new = not saved_attributes(held.root)
        if fit is not None and is_new:
            track = advancing.started(fit, True, None, particles, None, holding)
        else:
            track = saving.opened(location)
            if not (_follows(track, source) or (refit and source.overlaps(Location(refit)))):
                raise InputError(
                    f"{location} follows another fit than the one in {source}. Give this fit a new --state."
                )
            if holding not in (None, track.series.holding):
                raise InputError(f"{location} was begun with another --holding. Give this one a new --state.")
        before = track.origin
        yield track
        if is_new or track.origin is not before:
            held.replace(snapshot_of(track))
