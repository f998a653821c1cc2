"""The later stages of a fit: plan, create or resume the store, and sample the missing rows of each block."""

import threading
from collections import Counter
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tvchol.base.labels import series_positions
from tvchol.design.blocks import Block, model_of
from tvchol.design.dated import score_noise
from tvchol.design.jumps import warn_of_jumps
from tvchol.design.row import ties
from tvchol.engine.dispatch import one_blas_thread, run_tasks
from tvchol.engine.plan import check_plan, make_plan
from tvchol.engine.progress import Progress, say
from tvchol.engine.resume import store_to_continue
from tvchol.engine.task import BlockJob, DiskFullError, Job, sample_row
from tvchol.engine.workers import check_access, check_versions
from tvchol.errors import InputError, TvcholError, listing
from tvchol.sampler.chains import COMPILING, needs_compiling, sweep_cost, warm_up
from tvchol.store.create import Contents, check_replaceable, checked_draft, create_store, remove_groups, restore_labels
from tvchol.store.header import Header, read_root
from tvchol.store.layout import TOP_GROUPS, Layout
from tvchol.store.lease import lease
from tvchol.store.location import Location
from tvchol.store.read import Stored
from tvchol.store.verify import find_damage
from tvchol.store.write import RowWriter, Target
from tvchol.terms.drivers import Driving, fitted_driving
from tvchol.terms.kind import Task


@dataclass(frozen=True)
class Request:
    """The arguments of `fit`, checked."""

    panel: pd.DataFrame
    exog: pd.DataFrame
    location: Location
    header: Header
    seed_given: bool
    order: NDArray | None
    kept: NDArray
    redo: Any  # names of rows
    overwrite: bool
    dry_run: bool
    progress: bool

    def layout(self, block: Block) -> Layout:
        header, sizes = self.header.of_block(block.name), (len(self.panel), len(self.kept))
        return Layout(header.model, header.settings, *sizes, block.design, header.first_release)

    def tell(self, message: str) -> None:
        if self.progress or self.dry_run:
            say(message)


@dataclass(frozen=True)
class Remaining:
    stored: Stored | None
    tasks: list[Task]
    lost_labels: list[str]


def _remaining(request: Request) -> Remaining:
    location, header, kept = request.location, request.header, request.panel.index[request.kept]
    check_replaceable(location)
    stored = None if request.overwrite else store_to_continue(location, header, request.seed_given, request.panel, kept)
    if stored is None and request.redo is not None:
        raise InputError("redo repairs rows of an existing store, so it cannot go with a new store or with overwrite.")
    missing, lost_labels = np.ones((header.settings.orderings, request.panel.shape[1]), bool), list[str]()
    if stored:
        _, missing, lost_labels = find_damage(stored, thorough=False)
        if request.redo is not None:
            missing[:, series_positions(stored.row_names, request.redo)] = True
    return Remaining(stored, [Task(int(ordering), int(row)) for ordering, row in np.argwhere(missing)], lost_labels)


def remaining(request: Request) -> Remaining:
    with request.location.failing_to("use"):
        left = _remaining(request)
    if left.stored and left.stored.header.first_release:
        request.tell(f"{request.location} was begun by tvchol {left.stored.header.version}, and keeps its model.")
    return left


def _replaces(request: Request) -> bool:
    """Whether a store on a disk is to be overwritten."""
    return bool(request.overwrite and request.location.folder and read_root(request.location))


def announce_plan(request: Request, left: Remaining, blocks: list[Block], client: Any) -> None:
    """Refuses a run that cannot fit. Nothing has been written yet."""
    location, rows = request.location, [block.panel.shape[1] for block in blocks]
    tasks = len(left.tasks) if left.stored else sum(rows) * request.header.settings.orderings
    if stored := left.stored:
        request.tell(f"Resuming {location}: {stored.done.size - tasks} of {stored.done.size} rows are done.")
    if request.header.model.factors:
        request.tell(f"The model has {sum(rows[1:]) or 'no'} common factors.")
    plan = make_plan(stored.layout if stored else request.layout(blocks[0]), tasks, client)
    request.tell(str(plan))
    with location.failing_to("use"):
        check_plan(plan, location, location.local_bytes(TOP_GROUPS) if _replaces(request) else 0)


def compile_sampler(request: Request) -> None:
    """Here, where Ctrl-C can interrupt it."""
    if needs_compiling():
        request.tell(COMPILING)
    warm_up()


def sample_blocks(request: Request, blocks: list[Block], client: Any) -> Stored:
    location = request.location
    if client is None:
        compile_sampler(request)
    else:
        check_versions(client)
        if not client.nthreads():
            request.tell("The cluster has no workers yet; waiting for them.")
    with location.failing_to("write to"):
        make_room = partial(remove_groups, location) if _replaces(request) else None
        with lease(location, make_room) as token:
            if client is not None:
                check_access(client, location, token)
            left = _remaining(request)  # another driver may have come and gone since the first look
            job, tasks, stored = _job(request, left, blocks, token)
            _sample(request, job, tasks, stored.row_names, client)
    return Stored(location, like=stored)


@one_blas_thread()
def _prepared(request: Request, block: Block) -> tuple[Contents, list[Driving]]:
    model, orderings = model_of(block.name, request.header.model), range(request.header.settings.orderings)
    driving = [fitted_driving(block.inputs, block.design, at, model) for at in orderings]
    common_scale = np.array([each.indices.common for each in driving]) ** (model.common_power * model.common_scale)
    noise = score_noise(block.design, block.inputs)
    return Contents(block, request.layout(block), request.kept, common_scale, noise), driving


def _job(request: Request, left: Remaining, blocks: list[Block], token: str) -> tuple[Job, list[Task], Stored]:
    """Lay out or mend the store. One that is continued keeps its own model and settings."""
    if left.stored:
        request, blocks = replace(request, header=left.stored.header), left.stored.as_blocks()
    warn_of_jumps(blocks[0].inputs.jumps, request.panel)
    contents, driving = zip(*(_prepared(request, block) for block in blocks), strict=True)
    stored, parts = left.stored or checked_draft(request.header, contents), []
    for block, own, drivers in zip(blocks, stored.blocks, driving, strict=True):
        known = block.inputs, ties(block.panel.to_numpy()), block.design, drivers, own.model, own.header.seed
        parts.append(BlockJob(*known, Target.of(own, request.location, token)))
    job = Job(parts, request.kept, stored.settings)
    if left.stored is None:
        create_store(stored, request.location, token)
        return job, list(map(Task._make, np.ndindex(stored.done.shape))), stored
    for part, task in (job.part(task) for task in left.tasks if stored.done[task]):
        RowWriter(part.target, *task).reopen()
    if left.lost_labels:
        restore_labels(stored, left.lost_labels, checked_draft(request.header, contents), token)
    return job, left.tasks, stored


def _sample(request: Request, job: Job, tasks: list[Task], names: pd.Index, client: Any) -> None:
    location, sweeps = request.location, job.settings.sweeps
    terms = {task: part.design.terms(own)[1:] for task in tasks for part, own in [job.part(task)]}
    cost = {task: sweep_cost(len(place), moving) for task, (moving, place) in terms.items()}
    cost = {task: round(10 * value) for task, value in cost.items()}  # whole, so that the parts add up exactly
    progress, failures = Progress(sum(cost.values()) * sweeps, request.progress), dict[Task, Exception]()
    counted = Counter[Task]()

    def count(task: Task, more: int, most: int = sweeps - 1) -> None:
        """A row may need more or fewer sweeps than is typical, so only its end completes its share."""
        more = min(more, most - counted[task])
        counted[task] += more
        progress.advance(cost[task] * more)

    if client is None:
        job = replace(job, stop=threading.Event(), on_sweeps=count)
    elif location.memory is not None:  # it grows while the job is being sent, and the workers need none of it
        job = replace(job, blocks=[replace(own, target=replace(own.target, location=Location())) for own in job.blocks])

    def on_result(task: Task, result: Any) -> None:
        if isinstance(result, DiskFullError):
            raise TvcholError(
                f"Cannot write row {names[task.row]} to {location}. {result}. "
                "The finished rows are kept: make room, and repeat the call to resume."
            )
        if isinstance(result, Exception):
            failures[task] = result
        elif result:
            location.write(result)
        count(task, sweeps, sweeps)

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
