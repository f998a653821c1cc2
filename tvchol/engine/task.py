"""One task: sample one row of one ordering, and write it to the store in blocks."""

import errno
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tvchol.design.pilot import row_data
from tvchol.design.regressions import Design
from tvchol.errors import TvcholError
from tvchol.sampler.chains import Chains
from tvchol.sampler.monitor import Monitor
from tvchol.sampler.record import Units, named_draws, new_draws
from tvchol.store.layout import Layout
from tvchol.store.lease import check_lease
from tvchol.store.location import Location
from tvchol.store.write import RowWriter
from tvchol.version import __version__

_LEASE_SECONDS = 1.0  # between looks at the lease, which is how a task on a cluster learns to stop


class DiskFullError(TvcholError):
    """No other row would fare better, so this ends the run."""


class Task(NamedTuple):
    ordering: int
    row: int


@dataclass(frozen=True, repr=False)
class Job:
    """What all the tasks of a fit share."""

    values: NDArray  # standardised
    design: Design
    common_scale: NDArray  # (ordering, date)
    kept: NDArray
    layout: Layout
    seed: int
    location: Location
    token: str
    version: str = __version__
    # These two reach only tasks that run in the driver's own threads.
    stop: threading.Event | None = None
    on_sweeps: Callable[[Task, int], None] | None = None


def sample_row(job: Job, task: Task) -> dict[str, Any] | None:
    """Returns the files that it wrote if the store is in a driver's memory that it cannot reach."""
    if job.version != __version__:
        raise TvcholError(f"A worker has tvchol {__version__}, and the driver has {job.version}.")
    location = job.location
    if location.memory is not None and job.stop is None:
        location = Location()
        location.memory = dict(job.location.memory or {})
    try:
        check_lease(location, job.token)
        _sample(job, task, RowWriter(location, job.token, job.layout, *task))
    except TvcholError:
        raise
    except Exception as error:
        # Dask logs what a task raises, so the cause is passed on without the store's credentials.
        full = isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        kind, hint = (DiskFullError, "The disk is full. ") if full else (TvcholError, "")
        raise kind(hint + location.describe(error)) from None
    if location is job.location or location.memory is None:
        return None
    return {key: content for key, content in location.memory.items() if key not in (job.location.memory or {})}


def _watcher(job: Job, task: Task) -> Callable[[int], None]:
    looked = time.monotonic()

    def on_sweeps(count: int) -> None:
        nonlocal looked
        if job.stop is not None and job.stop.is_set():
            raise TvcholError("The run was stopped.")
        if job.on_sweeps is not None:
            job.on_sweeps(task, count)
        elif time.monotonic() - looked > _LEASE_SECONDS:
            check_lease(job.location, job.token)
            looked = time.monotonic()

    return on_sweeps


def _sample(job: Job, task: Task, writer: RowWriter) -> None:
    started, design, layout, settings = time.perf_counter(), job.design, job.layout, job.layout.settings
    regressors, common = design.regressors(*task), job.common_scale[task.ordering]
    filled, inverse_scale = row_data(job.values, design.pilot_covariance, task.row, regressors, fitting=True)
    units = Units(design.scale[task.row] / design.scale[regressors], design.scale[task.row] ** 2, common**2)
    seed = np.random.SeedSequence(job.seed, spawn_key=(task.ordering, int(design.position[task])))
    chains = Chains(
        job.values[:, task.row],
        filled.T,
        inverse_scale / common,
        layout.model,
        settings.chains,
        seed,
        on_sweeps=_watcher(job, task),
    )
    monitor = Monitor(settings.draws, filled[job.kept] / units.beta)

    chains.tune(settings.tune)
    for first in range(0, settings.draws, layout.block_draws):
        block = new_draws(settings.chains, min(layout.block_draws, settings.draws - first), len(job.kept), layout.slots)
        chains.draw(settings.thin, job.kept, units, block)
        monitor.add(block, first)
        writer.write(("posterior", "last_state"), named_draws(block), first)
        del block  # before the next is made

    writer.write(("posterior_mean",), chains.means(units))
    counts = {
        "dates_used": np.count_nonzero(inverse_scale),
        "dates_filled": np.count_nonzero((inverse_scale > 0) & np.isnan(job.values[:, regressors]).any(axis=1)),
    }
    statistics = chains.acceptance() | monitor.verdict() | counts
    writer.write(("sample_stats",), statistics | {"seconds": time.perf_counter() - started})
    writer.finish()  # last, as a row without it counts as missing
