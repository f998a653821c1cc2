"""The later stages of a fit: plan, create or resume the store, and sample the missing rows of each block."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tvchol.base.labels import series_positions
from tvchol.base.spread import Run
from tvchol.design.blocks import SERIES, Block, model_of
from tvchol.design.dated import score_noise
from tvchol.design.row import BlockData
from tvchol.engine.dispatch import as_tasks, one_blas_thread
from tvchol.engine.plan import Plan, check_plan, make_plan
from tvchol.engine.progress import say
from tvchol.engine.resume import store_to_continue
from tvchol.engine.sampling import Sampling, Work
from tvchol.engine.task import BlockJob, Job
from tvchol.engine.workers import check_access
from tvchol.errors import InputError
from tvchol.panel.geometry import Geometry
from tvchol.panel.schedule import Schedule
from tvchol.store.create import (
    Contents,
    check_replaceable,
    checked_draft,
    create_store,
    own_bytes,
    remove_groups,
    remove_pending,
    restore_labels,
)
from tvchol.store.header import Header, read_root
from tvchol.store.layout import Layout
from tvchol.store.lease import lease
from tvchol.store.location import Location
from tvchol.store.movement import Movements
from tvchol.store.read import Stored
from tvchol.store.verify import find_damage
from tvchol.store.write import Target
from tvchol.terms.drivers import Driving, fitted_driving
from tvchol.terms.kind import Task


@dataclass(frozen=True)
class Request:
    """The arguments of `fit`, checked."""

    panel: pd.DataFrame
    exog: pd.DataFrame
    schedule: Schedule
    location: Location
    header: Header
    seed_given: bool
    order: NDArray | None
    kept: NDArray
    redo: Any  # names of rows, or True for the damaged ones
    overwrite: bool
    dry_run: bool
    progress: bool
    geometry: Geometry = field(default_factory=Geometry)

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


def _named(request: Request, stored: Stored) -> NDArray:
    return (
        np.arange(0)
        if request.redo is None or request.redo is True
        else series_positions(stored.row_names, request.redo)
    )


def _remaining(request: Request) -> Remaining:
    location, header, kept = request.location, request.header, request.panel.index[request.kept]
    if location.is_cached:
        raise InputError(f"{location} has a cache, which would hide what the tasks write. Leave that out of the URL.")
    check_replaceable(location)
    stored = None if request.overwrite else store_to_continue(location, header, request.seed_given, request.panel, kept)
    if stored is None and request.redo is not None:
        raise InputError("redo repairs rows of an existing store, so it cannot go with a new store or with overwrite.")
    missing, lost_labels = np.ones((header.settings.orderings, request.panel.shape[1]), bool), list[str]()
    if stored:
        _, missing, lost_labels = find_damage(stored, thorough=request.redo is True)
        missing[:, _named(request, stored)] = True
    return Remaining(stored, list(map(Task._make, np.argwhere(missing).tolist())), lost_labels)


def remaining(request: Request) -> Remaining:
    with request.location.failing_to("use"):
        left = _remaining(request)
    if left.stored and left.stored.header.first_release:
        request.tell(f"{request.location} was begun by tvchol {left.stored.header.version}, and keeps its model.")
    return left


def _replaces(request: Request) -> bool:
    """Whether a store on a disk is to be overwritten."""
    return bool(request.overwrite and request.location.folder and read_root(request.location))


def announce_plan(request: Request, left: Remaining, blocks: list[Block], client: Any) -> Plan:
    """Refuses a run that cannot fit. Nothing has been written yet."""
    location, rows = request.location, [block.panel.shape[1] for block in blocks]
    tasks = len(left.tasks) if left.stored else sum(rows) * request.header.settings.orderings
    if stored := left.stored:
        request.tell(f"Resuming {location}: {stored.done.size - tasks} of {stored.done.size} rows are done.")
    if request.header.model.factors:
        request.tell(f"The model has {sum(rows[1:]) or 'no'} common factors.")
    layouts = [own.layout for own in stored.blocks] if stored else list(map(request.layout, blocks))
    plan = make_plan(layouts, tasks, client)
    request.tell(str(plan))
    with location.failing_to("use"):
        check_plan(plan, location, own_bytes(location) if _replaces(request) else None)
    return plan


def sample_blocks(request: Request, blocks: list[Block], client: Any) -> Stored:
    location = request.location
    with location.failing_to("write to"):
        make_room = partial(remove_groups, location) if _replaces(request) else None
        with lease(location, make_room) as token:
            if client is not None:
                check_access(client, location, token)
            left = _remaining(request)  # another driver may have come and gone since the first look
            work = _work(request, left, blocks, token, as_tasks(client))
            Sampling(work, request.progress, client).complete()
    return Stored(location, like=work.stored)


@one_blas_thread()
def _prepared(request: Request, block: Block, run: Run) -> tuple[Contents, list[Driving]]:
    model, orderings = model_of(block.name, request.header.model), range(request.header.settings.orderings)
    driving = [fitted_driving(block.inputs, block.design, at, model) for at in orderings]
    common_scale = np.array([each.indices.common for each in driving]) ** (model.common_power * model.common_scale)
    noise, geometry = score_noise(block.design, block.inputs, run), request.geometry.as_json() * (block.name == SERIES)
    layout = request.layout(block)
    return Contents(block, layout, request.kept, common_scale, noise, Movements.of(layout, run), geometry), driving


def _work(request: Request, left: Remaining, blocks: list[Block], token: str, run: Run) -> Work:
    """Lay out or mend the store. One that is continued keeps its own model and settings."""
    if left.stored:
        request, blocks = replace(request, header=left.stored.header), left.stored.as_blocks()
    contents, driving = zip(*(_prepared(request, block, run) for block in blocks), strict=True)
    stored, parts, data = left.stored or checked_draft(request.header, contents), [], []
    for block, own, drivers in zip(blocks, stored.blocks, driving, strict=True):
        own.inputs = block.inputs  # which it would compute alike
        data.append(BlockData(block.design, block.inputs, drivers, block.panel.to_numpy()))
        target = Target.of(own, request.location, token)
        target.check_writable()
        parts.append(BlockJob(data[-1].common, block.design, own.model, own.header.seed, target))
    if left.stored is None:
        create_store(stored, request.location, token)
    elif stored.done.all():
        remove_pending(request.location)  # of a task that woke up late
    if left.lost_labels:
        restore_labels(stored, left.lost_labels, checked_draft(request.header, contents), token)
    tasks = left.tasks if left.stored else list(map(Task._make, np.ndindex(stored.done.shape)))
    return Work(Job(parts, request.kept, stored.settings), stored, data, tasks, _named(request, stored))
