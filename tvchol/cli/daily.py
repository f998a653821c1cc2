"""The daily job, and its report."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

import tvchol
from tvchol.cli.arguments import PAGES, drift_of, files_of, known_of, reading_of, weights_of, write_page
from tvchol.errors import InputError, overhearing
from tvchol.panel.schedule import Given
from tvchol.panel.weights import active_weights, is_money, listed_groups
from tvchol.predict.guards import ARE_REVISED
from tvchol.results.export import check_output
from tvchol.results.findings import as_records
from tvchol.store.location import Location
from tvchol.tracking import outcome, portfolios
from tvchol.tracking.checking import checked, facts, new_changes
from tvchol.tracking.desk import Questions
from tvchol.tracking.portfolios import (
    next_weights,
    record_of,
)
from tvchol.tracking.saving import opened
from tvchol.tracking.track import Track
from tvchol.tracking.tracker import Tracker
from tvchol.tracking.updating import Update, daily_update, take_file


def _name_or_weights(given: Any, options: Namespace, track: Track) -> Any:
    is_name = isinstance(given, Path) and (str(given) in map(str, track.names) or not given.exists())
    return str(given) if is_name else weights_of(given, options, track.origin.reading)


def _portfolio(options: Namespace, track: Track, otherwise: Any = None) -> Any:
    """Less any benchmark. Either may name a series that today's file will add."""
    weights = weights_of(options.weights, options, track.origin.reading)
    asked = [name for name in ("benchmark", "groups", "on", "since", "stress", "replay") if getattr(options, name)]
    if weights is None and asked and (otherwise is None or options.benchmark):
        raise InputError(f"--{asked[0]} needs the portfolio's --weights.")
    if (benchmark := _name_or_weights(options.benchmark, options, track)) is None:
        return otherwise if weights is None else weights
    named = [*weights.keys(), *([benchmark] if isinstance(benchmark, str) else benchmark.keys())]
    every = pd.Index(map(str, named)).unique()
    return active_weights(weights, benchmark, every, every)


def _questions(options: Namespace, track: Track, weights: Any, given: Given, store: str | None) -> Questions:
    since, times = options.since, track.seen.index
    if since is not None and since.isdecimal() and times.dtype.kind not in "iuf" and int(since) < len(times):
        since = times[-1 - int(since)]
    paths = list(map(Path, options.on or ()))
    on = {path.stem if path.is_file() else str(path): _name_or_weights(path, options, track) for path in paths}
    splits = {"groups": options.groups and listed_groups(options.groups), "on": on or None, "since": since}
    if options.replay and store is None:
        raise InputError("--replay needs the fit that has those dates: --fit STORE.")
    fit = tvchol.open(store, storage_options=dict(options.storage_option)) if options.replay and store else None
    replays = {date: fit.summary(quantiles=(), time=date)["mean"].compute() for date in options.replay if fit}
    scenarios = [weights_of(scenario, options, track.origin.reading) for scenario in options.stress]
    known = {"exog": given.exog, "covariates": given.covariates}
    return Questions(weights, options.levels, drift_of(options), known, splits, scenarios, replays, options.calibrate)


def _page(options: Namespace, track: Track, asked: Questions, which: str = "the portfolio") -> str:
    from tvchol.plots.risk_report import Desk, Display, tracker_page

    holder = track.holding_also(asked.weights)
    of_data = "percent" if options.percent else "fractions" if track.origin.reading.prices else None
    units, ahead = (
        Display.of(is_money(next_weights(holder, asked.weights)), of_data),
        holder.ahead(1, Given(**asked.known)),
    )
    record = record_of(holder, asked.weights, portfolios.drift_of(holder, asked.drift), ahead, asked.levels)
    answers = (
        asked.by_horizon(tracker := Tracker(track), options.horizon),
        asked.explained(tracker),
        asked.stressed(tracker),
    )
    desk = Desk(*answers, record, units, options.benchmark is not None)
    return tracker_page(desk, as_records(checked(track, new_changes(track))), facts(track), which)


def saved_page(options: Namespace) -> str:
    track = opened(Location(options.store, dict(options.storage_option)))
    records, active = track.origin.records, Tracker(track).active.to_series()
    weights = _portfolio(options, track, records[0].weights if records else active / active.sum())
    asked = _questions(options, track, weights, Given(**known_of(options, track.origin.reading)), options.fit)
    return _page(options, track, asked, "the portfolio" if options.weights or records else "an equal-weight portfolio")


def _refit(options: Namespace, track: Track, step: Update, asked: Questions) -> xr.Dataset:
    where = {"store": options.refit, "storage_options": dict(options.storage_option), "overwrite": options.overwrite}
    return Tracker(track).refit(step.corrected, **asked.known, **{} if options.refit is True else where)


def _answers(options: Namespace, track: Track, said: list[str]) -> tuple[Update, dict[str, Any], str | None]:
    """Advance the tracker. Returns what was taken, what was found, and the report if one is wanted."""
    given, weights = Given(**known_of(options, track.origin.reading)), _portfolio(options, track)
    how = {"levels": options.levels, "drift": drift_of(options), "revise": options.revise, "accept": options.accept}
    step = take_file(track, files_of(options), reading_of(options), options.add, weights, given, **how)
    asked = _questions(options, track, weights, given, options.store)
    found = outcome.outcome(Tracker(track), step, asked, options.horizon, None)  # so that a wrong flag costs no refit
    if options.refit:
        found = outcome.outcome(Tracker(track), step, asked, options.horizon, _refit(options, track, step, asked))
        said[:] = [message for message in said if ARE_REVISED not in message]  # the refit has taken them in
    page = _page(options, track, asked) if _is_page(options) else None
    return step, found | {"warnings": list(dict.fromkeys(said))}, page


def _is_page(options: Namespace) -> bool:
    return bool(options.out and options.out.suffix.lower() in PAGES)


def update(options: Namespace) -> None:
    if options.out:
        check_output(options.out, options.overwrite, (".json", ".csv", *PAGES))
    if _is_page(options) and not options.weights:
        raise InputError("A report needs the portfolio's --weights.")
    replaced = options.refit if options.overwrite and options.refit is not True else None
    start = options.store, options.state, dict(options.storage_option), options.particles, options.holding, replaced
    with overhearing() as said, daily_update(*start) as track:
        step, found, page = _answers(options, track, said)
    print(f"{step.dates} new dates. The state in {Location(options.state)} stands after {found['after']}.")
    print(step.said, *outcome.as_text(found), sep="\n")
    if options.out:
        if page:
            write_page(page, options.out)
        else:
            outcome.write_outcome(found, options.out)
        print(f"Wrote {options.out}")
