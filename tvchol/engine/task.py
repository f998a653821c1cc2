"""One task: sample one row of one ordering, and write it to the store in blocks."""

import errno
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from tvchol.base.settings import Settings
from tvchol.base.version import __version__
from tvchol.design.dated import Dated
from tvchol.design.design import Design
from tvchol.design.row import Row
from tvchol.engine.dispatch import unfit_worker
from tvchol.errors import TvcholError
from tvchol.model import Model
from tvchol.sampler import run_length
from tvchol.sampler.chains import Chains
from tvchol.sampler.record import Wanted
from tvchol.store.lease import check_lease
from tvchol.store.location import Location
from tvchol.store.write import RowWriter, Target
from tvchol.terms.drivers import Driving
from tvchol.terms.kind import Task

_LEASE_SECONDS = 1.0  # between looks at the lease, which is how a task on a cluster learns to stop
_DRAW_GROUPS = ("posterior", "last_state")


class DiskFullError(TvcholError):
    """No other row would fare better, so this ends the run."""


@dataclass(frozen=True, repr=False)
class BlockJob:
    """What the tasks of one block share."""

    inputs: Dated
    tied: NDArray  # (date, series)
    design: Design
    driving: list[Driving]  # by ordering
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

    def part(self, task: Task) -> tuple[BlockJob, Task]:
        """Its block, and its place there."""
        for block in self.blocks:
            if task.row < len(block.design.scale):
                break
            task = task._replace(row=task.row - len(block.design.scale))
        return block, task


def _check_worker(job: Job) -> None:
    if job.version != __version__:
        raise unfit_worker(f"has tvchol {__version__}, and the driver has {job.version}")
    try:
        check_lease(job.target.location, job.target.token)
    except Exception:
        if job.stop is not None:
            raise
        raise unfit_worker(f"cannot see the store {job.target.location}, or another run took it over") from None


def sample_row(job: Job, task: Task) -> dict[str, bytes] | None:
    """Returns the files that it wrote if the store is in a driver's memory that it cannot reach."""
    part, own = job.part(task)
    is_apart = job.target.location.memory is not None and job.stop is None
    target = replace(part.target, location=Location() if is_apart else job.target.location)
    try:
        _check_worker(job)
        _sample(job, own, part, RowWriter(target, *own), _watcher(job, task))
    except TvcholError:
        raise
    except Exception as error:
        # Dask logs what a task raises, so the cause is passed on without the store's credentials.
        full = isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        kind, hint = (DiskFullError, "The disk is full. ") if full else (TvcholError, "")
        raise kind(hint + target.location.describe(error)) from None
    return target.location.memory if is_apart else None


def _watcher(job: Job, task: Task) -> Callable[[int], None]:
    looked = time.monotonic()

    def on_sweeps(count: int) -> None:
        nonlocal looked
        if job.stop is not None and job.stop.is_set():
            raise TvcholError("The run was stopped.")
        if job.on_sweeps is not None:
            job.on_sweeps(task, count)
        elif time.monotonic() - looked > _LEASE_SECONDS:
            check_lease(job.target.location, job.target.token)
            looked = time.monotonic()

    return on_sweeps


def _sample(job: Job, task: Task, part: BlockJob, writer: RowWriter, on_sweeps: Callable[[int], None]) -> None:
    started, settings, row = time.perf_counter(), job.settings, Row(part.design, part.model, task)
    key, block_draws = (
        (task.ordering, int(part.design.slots.position[task])),
        part.target.cuts["posterior/variance"].chunk[1],
    )
    trial_seed = np.random.SeedSequence([3, part.seed], spawn_key=key)
    regression = row.regression(part.inputs, part.driving[task.ordering], part.tied[:, task.row], trial_seed)
    seed = np.random.SeedSequence(part.seed, spawn_key=key)
    chains = Chains(regression, row.model, settings.chains, seed, on_sweeps=on_sweeps)
    wanted = Wanted(job.kept, row.matrix, row.variance_unit)
    statistics: dict = run_length.run(
        chains, settings, wanted, block_draws, lambda draws, block: writer.write(_DRAW_GROUPS, row.named(draws), block)
    )
    writer.write(("posterior_mean",), row.split(chains.means(row.matrix, row.variance_unit)))
    used, rates = regression.inverse_scale > 0, chains.acceptance()
    statistics |= rates | {
        "scale_acceptance": row.by_place(rates["scale_acceptance"])[:, : row.slots],
        "dates_used": used.sum(),
        "dates_filled": np.sum(used & np.isnan(part.inputs.values[:, row.regressors]).any(axis=1)),
    }
    writer.write(("sample_stats",), statistics | {"seconds": time.perf_counter() - started})
    writer.finish()
