"""A stored fit's panel, fitted again in memory with lags: what the forecasts of persistent series rest on."""

from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from tvchol.engine.dispatch import connected
from tvchol.errors import collecting
from tvchol.panel import calendar
from tvchol.panel.source import Source
from tvchol.stages.design import write_design
from tvchol.stages.panel import write_panel
from tvchol.stages.plan import check_plan, make_plan
from tvchol.stages.rows import Sampling
from tvchol.store.create import lay_out
from tvchol.store.location import Location
from tvchol.store.read import Stored
from tvchol.store.write import Writer
from tvchol.terms.lags import affordable_lags

_fitted: WeakKeyDictionary[Stored, Stored] = WeakKeyDictionary()


def _with_lags(stored: Stored, kept: np.ndarray, client: Any) -> Stored:
    header, schedule, lags = stored.header, stored.schedule, stored.header.forecast_lags
    holes = calendar.holes(stored.times, hole := None if schedule.starts.any() else calendar.least_hole(stored.times))
    if affordable_lags(lags, stored.panel.to_numpy(), stored.exog.shape[1], holes) == lags:
        header = replace(header, timetable=header.timetable._replace(hole=hole))
        schedule = schedule._replace(starts=schedule.starts | holes)
    header = replace(
        header, model=replace(stored.model, lags=lags), chosen={}, known_as=stored.header.names_for_trackers
    )
    writer = Writer(Location(), "", header.identity)
    write_panel(writer, header, Source.of(stored.panel), stored.exog, schedule, stored.geometry)
    with collecting():  # the user has heard what there is to say of these data
        write_design(writer, client, is_checked=True)
    layouts = [block.layout(len(kept)) for block in writer.store().blocks]
    check_plan(make_plan(layouts, None, client, is_in_memory=True), writer.location, None)
    store = lay_out(writer, kept)
    Sampling(store, writer, ~store.done, redone=np.zeros(0, int), is_shown=False, client=client).complete()
    return writer.store().series


def with_chosen_lags(stored: Stored, client: Any = None, has_paths: bool = False) -> Stored:
    """The fit itself, unless it found its series persistent. Without `has_paths` only the last date needs draws."""
    if not stored.header.forecast_lags:
        return stored
    stored.store.require_finished()
    kept = stored.kept_places if has_paths else np.array([len(stored.times) - 1])
    if stored not in _fitted or (has_paths and not np.array_equal(_fitted[stored].kept_places, kept)):
        with connected(client) as cluster:
            _fitted[stored] = _with_lags(stored, kept, cluster)
    return _fitted[stored]
