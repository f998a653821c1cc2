"""A fit from start to finish: plan, create or resume the store, and run the missing rows."""

import copy
import threading
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tvchol.design.regressions import Design, make_design, slot_count
from tvchol.engine.dispatch import one_blas_thread, run_tasks
from tvchol.engine.plan import check_plan, make_plan
from tvchol.engine.progress import Progress, say
from tvchol.engine.resume import store_to_continue
from tvchol.engine.task import DiskFullError, Job, Task, sample_row
from tvchol.engine.workers import check_access, check_versions
from tvchol.errors import InputError, TvcholError, listing
from tvchol.sampler.chains import COMPILING, ROW_OVERHEAD, needs_compiling, warm_up
from tvchol.store.header import Header, read_root
from tvchol.store.layout import GROUPS, Layout
from tvchol.store.lease import lease
from tvchol.store.location import Location
from tvchol.store.read import Stored
from tvchol.store.write import RowWriter, check_replaceable, create_store


@dataclass(frozen=True)
class Request:
    """The arguments of `fit`, checked."""

    panel: pd.DataFrame
    location: Location
    header: Header
    seed_given: bool
    order: NDArray | None
    kept: NDArray
    redo: NDArray
    overwrite: bool
    dry_run: bool
    progress: bool

    @property
    def layout(self) -> Layout:
        (dates, series), model = self.panel.shape, self.header.model
        return Layout(model, self.header.settings, dates, len(self.kept), series, slot_count(series, model))

    def tell(self, message: str) -> None:
        if self.progress or self.dry_run:
            say(message)


def _existing(request: Request) -> Stored | None:
    check_replaceable(request.location)
    if request.overwrite:
        return None
    kept = request.panel.index[request.kept]
    return store_to_continue(request.location, request.header, request.seed_given, request.panel, kept)


def _missing(request: Request, stored: Stored | None) -> list[Task]:
    if stored is None and len(request.redo):
        raise InputError("redo repairs rows of an existing store, so it cannot go with a new store or with overwrite.")
    done = stored.done.copy() if stored else np.zeros((request.header.settings.orderings, request.panel.shape[1]), bool)
    done[:, request.redo] = False
    return [Task(int(ordering), int(row)) for ordering, row in np.argwhere(~done)]


def run_fit(request: Request, client: Any) -> Stored | None:
    """The finished store, or None after a dry run. Nothing is written until every check has passed."""
    location, header = request.location, request.header
    with location.failing_to("use"):
        stored = _existing(request)
        tasks = _missing(request, stored)
        if not tasks:
            request.tell(f"{location} already holds this fit, finished.")
            return None if request.dry_run else stored
        if stored:
            request.tell(f"Resuming {location}: {stored.done.size - len(tasks)} of {stored.done.size} rows are done.")
        plan = make_plan(request.layout, len(tasks), client)
        request.tell(str(plan))
        replaced = request.overwrite and location.folder and read_root(location)
        check_plan(plan, location, location.local_bytes(GROUPS) if replaced else 0)
    with one_blas_thread():
        design = (
            stored.design
            if stored
            else make_design(request.panel, header.model, request.order, header.settings.orderings, header.seed)
        )
    if request.dry_run:
        return None

    if client is not None:
        check_versions(client)
        if not client.nthreads():
            request.tell("The cluster has no workers yet; waiting for them.")
    else:
        if needs_compiling():
            request.tell(COMPILING)
        warm_up()  # here, where Ctrl-C can interrupt it

    with location.failing_to("write to"), lease(location) as token:
        if client is not None:
            check_access(client, location, token)
        # Another driver may have come and gone since the first look.
        stored = _existing(request)
        job = _job(request, stored.design if stored else design, stored.header.seed if stored else header.seed, token)
        if stored is None:
            create_store(location, header, job.layout, request.panel, request.kept, job.design, job.common_scale)
        tasks = _missing(request, stored)
        for task in tasks if stored else ():
            if task.row in request.redo:
                RowWriter(location, token, job.layout, *task).erase()
        _sample(request, job, tasks, client)
    return Stored(location)


def _job(request: Request, design: Design, seed: int, token: str) -> Job:
    model, values = request.header.model, design.standardized(request.panel.to_numpy())
    with one_blas_thread():
        common = design.common_index(values, model)[:, :-1] ** model.common_power
    return Job(values, design, common, request.kept, request.layout, seed, request.location, token)


def _sample(request: Request, job: Job, tasks: list[Task], client: Any) -> None:
    location, names, sweeps = request.location, request.panel.columns, job.layout.settings.sweeps
    cost = {task: len(job.design.regressors(*task)) + ROW_OVERHEAD for task in tasks}
    progress, failures = Progress(sum(cost.values()) * sweeps, request.progress), dict[Task, Exception]()
    if client is None:
        job = replace(job, stop=threading.Event(), on_sweeps=lambda task, count: progress.advance(cost[task] * count))
    else:
        job = replace(job, location=copy.deepcopy(location))  # a store in memory grows while this is being sent

    def on_result(task: Task, result: Any) -> None:
        if isinstance(result, DiskFullError):
            raise TvcholError(
                f"Cannot write row {names[task.row]} to {location}. {result}. "
                "The finished rows are kept: make room, and repeat the call to resume."
            )
        if isinstance(result, Exception):
            failures[task] = result
        elif result and location.memory is not None:
            location.memory.update(result)
        if client is not None:
            progress.advance(cost[task] * sweeps)

    try:
        # The longest first, so that no long row starts last.
        run_tasks(sample_row, job, sorted(tasks, key=lambda task: -cost[task]), client, on_result, job.stop)
    finally:
        progress.close()
    if failures:
        first = next(iter(failures.values()))
        kept = "" if location.memory is not None else " The other rows are kept; repeat the call to resume."
        raise TvcholError(
            f"Row {listing(names[sorted({task.row for task in failures})])} failed. "
            f"{first if isinstance(first, TvcholError) else location.describe(first)}{kept}"
        )
