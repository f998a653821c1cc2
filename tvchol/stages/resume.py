"""What a store that is already at a call's path still lacks, if the call may continue it."""

import os
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tvchol.base.labels import label_text, series_positions, span_text
from tvchol.base.spread import GROUP
from tvchol.errors import InputError, TvcholError, listing
from tvchol.stages.request import Request
from tvchol.store.lease import another_run, is_locked
from tvchol.store.location import Location
from tvchol.store.migrate import UnfinishedError, open_store
from tvchol.store.read import Store, Stored
from tvchol.store.replace import check_replaceable, holds_a_store
from tvchol.store.variables import PANEL
from tvchol.store.verify import find_damage


class Remaining(NamedTuple):
    store: Store | None = None  # None if the call begins a new one
    rows: NDArray | None = None  # (ordering, row) those to sample; None before the layout
    named: NDArray = np.zeros(0, int)  # the rows that `redo` names
    lost: tuple[str, ...] = ()  # keys of other files

    @property
    def is_nothing(self) -> bool:
        """An earlier release's store has no check, and is not converted for the sake of one."""
        if self.store is None or self.rows is None:
            return False
        is_checked = "check" in self.store.stages or not self.store.is_current_format
        return is_checked and not (self.rows.any() or self.lost)


def _data_difference(request: Request, stored: Stored) -> str:
    _, times, names = request.source
    if list(names) != list(stored.names):
        return f"the data's series are {listing(names)} here and {listing(stored.names)} in the store"
    if list(map(str, times)) != list(map(str, stored.times)):
        return (
            f"the data's dates are {len(times)} from {span_text(times)} here "
            f"and {len(stored.times)} from {span_text(stored.times)} in the store"
        )
    for number, values in request.source.groups():
        rows = GROUP * number + np.arange(values.shape[1])
        same = np.isclose(np.asarray(values), stored.constant(PANEL, row=rows), rtol=0, atol=0, equal_nan=True)
        for date, at in np.argwhere(~same)[:1]:
            return f"the data's values differ, first for {names[rows[at]]} on {label_text(times[date])}"
    return "the data differ"


def _differences(request: Request, store: Store) -> list[str]:
    header = request.header
    found = store.header.conflicts(replace(header, seed=store.header.seed) if request.options.seed is None else header)
    if request.fingerprint != store.fingerprint:
        return [_data_difference(request, store.series), *found]
    if "layout" not in store.stages:
        return found
    if list(map(str, kept := request.source.times[request.kept(store.series)])) != list(
        map(str, store.series.kept_times)
    ):
        found.append(f"dates keeps {len(kept)} dates here and another {len(store.series.kept_times)} in the store")
    return found


def _store_to_continue(request: Request) -> Store | None:
    """Another call's is refused, unless it was stopped before it could hold any draws."""
    if request.options.overwrite or not holds_a_store(request.location):
        return None
    try:
        store = open_store(request.location, "panel")
    except UnfinishedError:
        return None
    if (differences := _differences(request, store)) and "layout" in store.stages:
        raise InputError(
            f"{request.location} already holds a different fit: {'; '.join(differences)}. "
            "Choose another path, or replace it with overwrite=True (--overwrite)."
        )
    return None if differences else store


def remaining(request: Request) -> Remaining:
    location, redo = request.location, None if request.options.redo is False else request.options.redo
    if location.is_cached:
        raise InputError(f"{location} has a cache, which would hide what the tasks write. Leave that out of the URL.")
    with location.failing_to("use"):
        check_replaceable(location)
        store = _store_to_continue(request)
    if store is None or "layout" not in store.stages:
        if redo is not None:
            raise InputError(
                "redo repairs rows of an existing store, so it cannot go with a new store or with overwrite."
            )
        return Remaining(store)
    _, rows, lost = find_damage(store, thorough=redo is True)
    named = np.zeros(0, int) if redo is None or redo is True else series_positions(store.row_names, redo)
    rows[:, named] = True
    return Remaining(store, rows, named, tuple(lost))


def check_writable(location: Location) -> None:
    """What taking its lease would find out, so that a dry run does too."""
    if is_locked(location):
        raise another_run(location)
    if location.folder and not (os.access(folder := location.nearest_folder(), os.W_OK) and folder.is_dir()):
        raise TvcholError(f"Cannot write to {location}: {folder} is not a folder that you may write to.")
