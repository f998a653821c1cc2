"""A fit's tasks: sample one row of one ordering and write it in blocks, or pack the files of some rows."""

import errno
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tvchol.base.settings import Settings
from tvchol.base.version import __version__
from tvchol.design.design import Design
from tvchol.design.row import Common, Row, RowData
from tvchol.engine.cluster import cancellation_check, unfit_worker
from tvchol.errors import TvcholError
from tvchol.model import Model
from tvchol.sampler import run_length
from tvchol.sampler.chains import Chains
from tvchol.sampler.record import Draws, Wanted
from tvchol.store.lease import check_lease
from tvchol.store.location import Location
from tvchol.store.pack import pack_rows
from tvchol.store.write import Pack, RowWriter, Target
from tvchol.terms.kind import Task
from tvchol.terms.slots import Slots

_DRAW_GROUPS = ("posterior", "last_state")
_stores_seen: set[str] = set()  # by this process, named by their tokens


class DiskFullError(TvcholError):
    """No other row would fare better, so this ends the run."""


@dataclass(frozen=True, repr=False)
class BlockJob:
    """What the tasks of one block share."""

    common: Common
    design: Design
    model: Model
    seed: int
    target: Target


@dataclass(frozen=True, repr=False)
class Job:
    """What all the tasks of a fit share. Their rows are numbered through the blocks."""

    blocks: list[BlockJob]
    kept: NDArray
    settings: Settings
    version: str = __version__
    # These two reach only tasks that run in the driver's own threads.
    stop: threading.Event | None = None
    on_sweeps: Callable[[Task, int], None] | None = None

    @property
    def target(self) -> Target:
        return self.blocks[0].target

    def located(self, task: Task) -> tuple[int, Task]:
        """The number of its block, and its place there."""
        number, row = 0, task.row
        while row >= (size := len(self.blocks[number].design.scale)):
            number, row = number + 1, row - size
        return number, Task(task.ordering, row)


class Order(NamedTuple):
    """All else that a row is sent."""

    task: Task
    data: RowData
    most_thin: float


class Sampled(NamedTuple):
    statistics: dict[str, float]
    files: dict[str, bytes] | None  # if the store is in a driver's memory that the task cannot reach


def _check_worker(job: Job) -> None:
    if job.version != __version__:
        raise unfit_worker(f"has tvchol {__version__}, and the driver has {job.version}")
    if job.stop is None and job.target.token not in _stores_seen:
        try:
            check_lease(job.target.location, job.target.token)
        except Exception:
            raise unfit_worker(f"cannot see the store {job.target.location}, or another run took it over") from None
        _stores_seen.add(job.target.token)


@contextmanager
def _writing(job: Job) -> Iterator[None]:
    try:
        _check_worker(job)
        yield
    except TvcholError:
        raise
    except Exception as error:
        # Dask logs what a task raises, so the cause is passed on without the store's credentials.
        full = isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        kind, hint = (DiskFullError, "The disk is full. ") if full else (TvcholError, "")
        raise kind(hint + job.target.location.describe(error)) from None


def sample_row(job: Job, order: Order) -> Sampled:
    number, own = job.located(order.task)
    is_apart = job.target.location.memory is not None and job.stop is None
    target = replace(job.blocks[number].target, location=Location() if is_apart else job.target.location)

    is_unwanted = cancellation_check() if job.stop is None else job.stop.is_set

    def on_sweeps(count: int) -> None:
        if is_unwanted():
            raise TvcholError("The run was stopped.")
        if job.on_sweeps is not None:
            job.on_sweeps(order.task, count)

    with _writing(job):
        statistics = _sample(job, order._replace(task=own), job.blocks[number], RowWriter(target, *own), on_sweeps)
    return Sampled(statistics, target.location.memory if is_apart else None)


def pack(job: Job, item: tuple[int, Pack]) -> list[int]:
    with _writing(job):
        return pack_rows(job.blocks[item[0]].target, item[1])


def _sample(
    job: Job, order: Order, part: BlockJob, writer: RowWriter, on_sweeps: Callable[[int], None]
) -> dict[str, float]:
    started, task, target = time.perf_counter(), order.task, writer.target
    row, key = Row(part.design, part.model, task), (task.ordering, int(part.design.slots.position[task]))
    regression = row.regression(order.data, part.common, np.random.SeedSequence([3, part.seed], spawn_key=key))
    seed = np.random.SeedSequence(part.seed, spawn_key=key)
    chains = Chains(regression, row.model, job.settings.chains, seed, on_sweeps=on_sweeps)

    def write(draws: Draws, block: int) -> None:
        groups = dict.fromkeys(_DRAW_GROUPS, row.named(draws, part.common.features[job.kept]))
        if block == target.last_block:
            rates = chains.acceptance()
            rates["scale_acceptance"] = row.by_place(rates["scale_acceptance"])[:, : row.slots]
            groups |= {"posterior_mean": row.means(chains, part.common.features), "sample_stats": rates}
        writer.write(groups, block)

    wanted, used = Wanted(job.kept, row.matrix, row.variance_unit), regression.inverse_scale > 0
    statistics = run_length.run(chains, job.settings, wanted, target.block_draws, write, most_thin=order.most_thin)
    has_gap = np.isnan(order.data.columns[Slots.DIM]).any(axis=1)
    statistics |= {"dates_used": int(used.sum()), "dates_filled": int(np.sum(used & has_gap))}
    return {name: float(value) for name, value in statistics.items()} | {"seconds": time.perf_counter() - started}
