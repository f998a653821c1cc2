"""A scheduled job's step: read a file as the fit's own was read, and advance a saved tracker through its new dates."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from tvchol import api
from tvchol.errors import InputError, warn
from tvchol.labels import label_text
from tvchol.panel.changes import Reading, changes, last_levels, trading_dates
from tvchol.reading import read_values
from tvchol.store.header import ROOT
from tvchol.store.location import Location
from tvchol.store.read import digest_of
from tvchol.store.snapshot import snapshot_root
from tvchol.tracker import Tracker


@dataclass
class DailyUpdate:
    tracker: Tracker
    location: Location
    changed: bool

    def _with_last_levels(self, levels: pd.DataFrame, known: Reading) -> pd.DataFrame:
        """A file of new prices alone needs the last ones seen, for its first return."""
        time = self.tracker.time
        if time in levels.index or not (levels.index > time).any():
            return levels
        if known.last_date != str(time):
            warn(f"The file lacks the values of {label_text(time)}, so the move to its first new date is lost.")
            return levels[levels.index > time]
        last = [[known.last_levels.get(str(name), np.nan) for name in levels.columns]]
        return pd.concat([pd.DataFrame(last, [time], levels.columns), levels[levels.index > time]])

    def advance(self, files: Any, options: dict[str, Any], exog: Any) -> int:
        """Returns the number of new dates. An option that is None is as the fit's file had it."""
        known = Reading(**self.tracker._notes["reading"])
        options = options | {"field": options["field"] or known.field_name}
        prices, differences, common = (
            getattr(known, name) if (given := options.pop(name)) is None else given
            for name in ("prices", "differences", "common_dates")
        )
        table = read_values(files, list(self.tracker._seen.columns), prices, **options)
        if table.index.equals(pd.RangeIndex(len(table))):
            raise InputError("The file has no dates, so there is no telling which of its rows are new.")
        if prices or differences or common:
            table = trading_dates(table, common, [])
        if prices or differences:
            table = self._with_last_levels(table, known)
            if len(table) < 2:
                return 0
            known, table = replace(known, **last_levels(table)), changes(table, prices, since=self.tracker.time)
        taken = self.tracker.update(table, exog=exog).sizes["time"]
        if taken:
            self.tracker._notes, self.changed = self.tracker._notes | {"reading": asdict(known)}, True
        return taken


@contextmanager
def daily_update(store: str, state: str, access: Mapping[str, Any], particles: int | None) -> Iterator[DailyUpdate]:
    """The saved tracker, or a new one. It is saved on the way out, if it has changed and nothing failed."""
    location, source = Location(state, access), Location(store, access)
    if saved := snapshot_root(location) is not None:
        tracker = Tracker.open(state, storage_options=access)
        with source.failing_to("open"):
            root = source.read(ROOT)
        if root is not None and digest_of(root).hex() != tracker._notes["store"]:
            raise InputError(f"{location} follows another fit than the one in {source}. Give this fit a new --state.")
    else:
        tracker = api.open(store, storage_options=access).track(particles=particles)
    job = DailyUpdate(tracker, location, changed=not saved)
    yield job
    if job.changed:
        tracker.save(state, storage_options=access)
