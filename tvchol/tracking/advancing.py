"""Starting a tracker, and taking it through new dates and changes of members."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tvchol.base.labels import series_positions, time_coordinate
from tvchol.base.types import Names, Table
from tvchol.errors import InputError, listing, warn
from tvchol.panel.activity import is_alive
from tvchol.panel.copies import copied_spells, warn_of_copies
from tvchol.panel.frame import as_panel
from tvchol.panel.levels import series_with_level
from tvchol.panel.schedule import Given, Schedule
from tvchol.predict.filter import panel
from tvchol.predict.filter.leaving import needed
from tvchol.predict.guards import differing, source_doubt, units_doubt, warn_of_revisions
from tvchol.predict.new_data import lined_up, new_doubts, newcomers_on
from tvchol.predict.one_step import portfolio_on
from tvchol.results.residuals import fit_findings
from tvchol.stages.lagged import with_chosen_lags
from tvchol.store.read import Stored
from tvchol.tracking.checking import as_warned, warn_of_findings
from tvchol.tracking.core import Core, Days, Members, Origin
from tvchol.tracking.journal import KEPT_DATES, Journal
from tvchol.tracking.portfolios import drift_of, last_weights, named_weights
from tvchol.tracking.track import Track

_CHECKED_EVERY = 20  # dates


def fitted_levels(stored: Stored) -> list[Any]:
    return series_with_level(stored.recent_panel, stored.header.reading, stored.design.lags.width > 0)


def started(
    stored: Stored, adapt: bool, seed: int | None, particles: int | None, client: Any, holding: int | None
) -> Track:
    asked, stored = stored.header.model, with_chosen_lags(stored, client)
    none, no_exog, header = stored.recent_panel.iloc[:0].to_numpy(), stored.exog.iloc[:0].to_numpy(), stored.header
    state = panel.init(stored, adapt, seed, particles, holding)
    stepped = panel.step(state, none, no_exog, Schedule.blank(0), keep="state", client=client)
    origin = Origin(
        exog=stored.exog.columns.tolist(),
        dates=len(stored.times),
        fitted_dates=len(stored.times),
        store=header.names_for_trackers[0],
        reading=header.reading,
        adapt=bool(adapt),
        particles=particles and int(particles),
        with_level=fitted_levels(stored),
        warned=as_warned(fit_findings(stored, client)),
        geometry=stored.geometry.as_json(),
        timetable=header.timetable._asdict(),
        settings=asdict(header.settings),
        calls=[header.names_for_trackers[1]],
        order=header.order,
        asked={"lags": asked.lags, "cycles": asked.cycles},
    )
    seen = stored.recent_panel.iloc[-panel.REMEMBERED_DATES :]
    return Track(Core([block.state for block in stepped], seen, seen.iloc[:, :0], origin))


def _settle(doubts: Sequence[str | None], accept: bool) -> None:
    found = list(filter(None, doubts))
    if found and not accept:
        raise InputError(f"{' '.join(found)} Nothing was taken. If the data are right, pass accept=True (--accept).")
    for doubt in found:
        warn(doubt)


def add(track: Track, history: Table) -> None:
    table, known = as_panel(track.geometry.table(history, ())), set(map(str, track.seen.columns))
    back = [name for name in track.origin.dropped if str(name) in map(str, table.columns)]
    freed = {str(name): name for name in track.origin.freed}
    new = table.loc[:, [str(name) not in known for name in table.columns]].rename(
        columns=lambda name: freed.get(str(name), name)
    )
    if not (back or new.shape[1]):
        raise InputError(f"The tracker has {listing(table.columns)} already. New dates go to update.")
    if new.shape[1] and track.series.design.lags.width:
        raise InputError(
            "With lags or outside regressors a series enters the others' means. Fit them all again, or with lags=0."
        )
    new = newcomers_on(track.seen.index, new, track.core.retired)
    both = pd.concat([track.seen, new], axis=1)
    warn_of_copies(copied_spells(both.to_numpy(), track.seen.shape[1]), both.index, both.columns)
    track.change(Members(new.columns.tolist(), new.to_numpy(), back))


def drop(track: Track, names: Names) -> None:
    gone = track.names[series_positions(track.names, names)].tolist()
    if len(gone) == len(track.names):
        raise InputError("That would drop every series.")
    track.change(Members(dropped=gone))


def advance(
    track: Track,
    rows: Any,
    given: Given,
    weights: Any,
    levels: Sequence[float],
    drift: Any,
    scored: bool = True,
    revise: bool = False,
    accept: bool = False,
) -> xr.Dataset:
    """On a copy, which takes this one's place if nothing fails."""
    table, early = lined_up(track.seen[track.names], track.geometry.table(rows, track.names), track.origin.dates)
    if track.seen.index[-1:].append(table.index[~early]).dtype == object != track.seen.index.dtype:
        raise InputError("These rows have no dates. Give a table its dates as an index, and a Series as its name.")
    work = track.holding_also(weights)
    if early.any():
        _revise(work, table[early], given, revise, accept)
    days = _days(work, table[~early], given, weights, levels, drift)
    if len(days.times) and _free(work, days):
        days = _days(work, table[~early], given, weights, levels, drift)
    new = table[~early].reindex(columns=work.seen.columns)
    _settle(new_doubts(work.seen, new, track.series.model, days.schedule.starts), accept)
    results, first = [], len(days.times) - KEPT_DATES
    if first > 0:  # the journal needs no more than the rest
        work.core, result = work.core.taken(days.part(0, first), scored)
        work.journal, days = Journal(work.core), days.part(first)
        results.append(result)
    core, result = work.core.taken(days, scored)
    if len(days.times):  # or a job that is repeated would save its state again
        work.core, work.journal = core, work.journal.noted(days, core)
    is_due = work.origin.dates // _CHECKED_EVERY > track.origin.dates // _CHECKED_EVERY
    if results:
        result = xr.concat([*results, result], "time", data_vars="all").assign_coords(
            time_coordinate(table.index[~early])
        )
    track.core, track.journal = work.core, work.journal
    if is_due:
        warn_of_findings(track)
    return track.shown(result)


def _days(track: Track, new: pd.DataFrame, given: Given, weights: Any, levels: Sequence[float], drift: Any) -> Days:
    new, before = new.reindex(columns=track.seen.columns), None
    portfolio = portfolio_on(new, named_weights(track, weights), levels, drift_of(track, drift))
    if isinstance(weights, pd.DataFrame):
        last = last_weights(track, weights)
        before = np.zeros(new.shape[1]) if last is None else last.to_numpy()
    return Days(
        new.index, new.to_numpy(), *track.core.known(given, new.index, 0), portfolio, before, np.ndim(weights) == 2
    )


def _free(track: Track, days: Days) -> bool:
    """The dropped series that nothing needs on these dates."""
    wanted = track.seen.columns.isin(track.names) | (days.portfolio.weights.any(axis=0) if days.portfolio else False)
    if track.origin.keeps_dropped:
        wanted |= is_alive(track.series.absent)
    if wanted.all() or not (freed := track.seen.columns[~needed(track.series.design, wanted)].tolist()):
        return False
    track.change(Members(freed=freed))
    return True


def _revise(track: Track, old: pd.DataFrame, given: Given, is_asked: bool, accept: bool) -> None:
    """`old` are rows that were passed again."""
    seen, base = track.seen[old.columns], track.journal.base.seen
    is_recent = track.journal.reaches(old.index) & is_asked
    _settle([source_doubt(seen, old[~is_recent])], accept)
    recent = old[is_recent & (old.index.isin(seen.index) | old.notna().any(axis=1))]
    before = seen.reindex(recent.index)
    if (differs := differing(seen, recent) | (recent.isna() & before.notna())).any(axis=None):
        _settle([units_doubt(base.reindex(columns=old.columns), recent[differs.any(axis=1)])], accept)
        track.journal, core = track.journal.revised(before.mask(differs, recent), given)
        track.core = core._replace(origin=track.origin._replace(records=core.origin.records, dates=core.origin.dates))
    warn_of_revisions(track.seen[old.columns], old, old.index[track.journal.reaches(old.index)])
