"""What a run will need, worked out before it starts."""

from dataclasses import dataclass
from typing import Any

import dask.config

from tvchol.base.limits import local_memory
from tvchol.compiled.lanes import LANES
from tvchol.engine.dispatch import local_threads
from tvchol.engine.progress import duration_text
from tvchol.errors import TvcholError, size_text
from tvchol.sampler.chains import sweep_cost
from tvchol.store.layout import Layout
from tvchol.store.location import Location

_SECONDS_PER_UNIT = 11e-9  # a path, date, lane and sweep on a recent core
_OLD_CPU_FACTOR = 4
_PROCESS_BYTES = 350e6  # Python with numba, Dask and xarray loaded
_PANEL_BYTES = 100  # a value of the panel, in all the forms that the check of a fit reads
_REMEDY = "Lower draws, keep fewer dates (dates='ME', --dates ME) or lower max_regressors."


@dataclass(frozen=True)
class Plan:
    tasks: int
    store_bytes: float  # still to be written
    files: int  # of the finished store
    task_bytes: float  # a running task's peak
    shared_bytes: float  # one copy for each worker
    threads: int
    threads_per_worker: int
    worker_limit: float
    seconds: float

    @property
    def worker_bytes(self) -> float:
        return _PROCESS_BYTES + self.shared_bytes + self.threads_per_worker * self.task_bytes

    def __str__(self) -> str:
        least, most = duration_text(self.seconds), duration_text(_OLD_CPU_FACTOR * self.seconds)
        duration = least if most == least else f"{least} to {most}"
        return (
            f"{self.tasks} tasks, one a row, on {self.threads} threads. Store: {size_text(self.store_bytes)} "
            f"in about {self.files} files. "
            f"Memory per worker: about {size_text(self.worker_bytes)}. "
            f"Time: roughly {duration}."
        )


def make_plan(layouts: list[Layout], tasks: int, client: Any) -> Plan:
    layout = layouts[0]
    settings, columns = layout.settings, layout.design.has_path.shape[2] + 1
    lanes = -(-settings.chains // LANES) * LANES
    state_bytes = layout.dates * columns * (lanes * 64 + 40) + 8 * (LANES + 4) * columns**2
    threads = per_worker = local_threads()
    limit = local_memory()
    if client is not None:
        workers = client.scheduler_info(n_workers=-1)["workers"].values()
        threads = max(sum(worker["nthreads"] for worker in workers), 1)
        per_worker = max((worker["nthreads"] for worker in workers), default=1)
        limit = min((worker["memory_limit"] or float("inf") for worker in workers), default=float("inf"))
        # Dask pauses a worker at this share, and never resumes one that has nothing to spill.
        limit *= dask.config.get("distributed.worker.memory.pause", None) or 1
    seconds = sweep_cost(*layout.design.sweep_sizes()) * (
        float(layout.dates) * lanes * settings.sweeps * _SECONDS_PER_UNIT
    )
    return Plan(
        tasks=tasks,
        store_bytes=tasks * layout.task_bytes,
        files=sum(own.files for own in layouts),
        task_bytes=state_bytes + 3 * layout.block_draws * layout.draw_bytes,  # a URL takes a block as joined copies
        shared_bytes=_PANEL_BYTES * layout.dates * layout.series + 3 * layout.design.slots.pilot_covariance.nbytes,
        threads=threads,
        threads_per_worker=min(per_worker, max(tasks, 1)),
        worker_limit=limit,
        seconds=max(seconds.mean() * tasks / threads, seconds.max()),
    )


def check_plan(plan: Plan, location: Location, freed_bytes: float) -> None:
    """Refuse a run that cannot fit. `freed_bytes` is what overwriting will give back."""
    if plan.worker_bytes > plan.worker_limit:
        raise TvcholError(
            f"A worker needs about {size_text(plan.worker_bytes)} of memory and has {size_text(plan.worker_limit)} "
            "that it can use. "
            f"Use fewer threads a worker or fewer chains. {_REMEDY}"
        )
    if location.memory is not None and plan.store_bytes + plan.worker_bytes > (room := local_memory()):
        raise TvcholError(
            f"The draws need {size_text(plan.store_bytes)} of memory, and {size_text(room)} is available. "
            f"Give a store to write them to. {_REMEDY}"
        )
    free = location.free_bytes()
    if free is not None and plan.store_bytes > free + freed_bytes:
        raise TvcholError(
            f"The store needs {size_text(plan.store_bytes)}, and the disk under {location} has "
            f"{size_text(free + freed_bytes)} free. {_REMEDY}"
        )
