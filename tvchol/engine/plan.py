"""What a run will need, worked out before it starts."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tvchol.base.limits import local_memory
from tvchol.base.settings import DRAWS, LEAST_THIN
from tvchol.compiled.jit import is_cached
from tvchol.compiled.lanes import LANES
from tvchol.engine.dispatch import as_tasks, local_threads
from tvchol.engine.progress import duration_text
from tvchol.engine.workers import usable_memory
from tvchol.errors import TvcholError, size_text
from tvchol.model import Model
from tvchol.sampler.chains import Chains, advance, sweep_cost
from tvchol.sampler.record import Wanted
from tvchol.sampler.start import Regression
from tvchol.store.layout import Layout
from tvchol.store.location import Location

_UNTIMED_SECONDS = 25e-9, 150e-9  # of a path, date, lane and sweep: on a recent core, and on a busy, old one
_TIMED_RANGE = 0.8, 1.8  # as rows that mix slowly run longer
_TIMED_DRAWS, _TIMED_DATES, _TIMED_TERMS = 6, 2000, 30
_PROCESS_BYTES = 350e6  # Python with numba, Dask and xarray loaded
_PANEL_BYTES = 100  # a value of the panel, in all the forms that the check of a fit reads
_DISK_BLOCK = 4096
_REMEDY = "Lower draws, keep fewer dates (dates='ME', --dates ME) or lower max_regressors."


@dataclass(frozen=True)
class Plan:
    tasks: int
    store_bytes: float  # still to be written
    passing_bytes: float  # on a disk beside that: constants, files' last blocks, and results that are being packed
    files: int  # of the finished store
    task_bytes: float  # a running task's peak
    shared_bytes: float  # one copy for each worker
    threads: int
    threads_per_worker: int
    worker_limit: float
    layout: Layout

    @property
    def worker_bytes(self) -> float:
        return _PROCESS_BYTES + self.shared_bytes + self.threads_per_worker * self.task_bytes

    def __str__(self) -> str:
        return (
            f"{self.tasks} tasks, one a row, on {self.threads} threads. Store: {size_text(self.store_bytes)} "
            f"in about {self.files} files. "
            f"Memory per worker: about {size_text(self.worker_bytes)}."
        )


def _passing_bytes(layout: Layout, threads: int) -> float:
    constants = 8 * layout.dates * layout.series + sum(own.nbytes for own in layout.design.variables().values())
    return constants + 2 * _DISK_BLOCK * (layout.files + layout.series) + layout.packing_bytes(threads)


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
        limit = min(usable_memory(client), default=float("inf"))
    return Plan(
        tasks=tasks,
        store_bytes=tasks * layout.task_bytes,
        passing_bytes=sum(_passing_bytes(own, threads) for own in layouts),
        files=sum(own.files for own in layouts),
        task_bytes=state_bytes + 3 * layout.block_draws * layout.draw_bytes,  # a URL takes a block as joined copies
        shared_bytes=_PANEL_BYTES * layout.dates * layout.series + 3 * layout.design.slots.pilot_covariance.nbytes,
        threads=threads,
        threads_per_worker=min(per_worker, max(tasks, 1)),
        worker_limit=limit,
        layout=layout,
    )


def _work_units(layout: Layout) -> NDArray:
    """(ordering, row): the paths, dates, lanes and sweeps of a row that mixes as is usual."""
    lanes = -(-layout.settings.chains // LANES) * LANES
    return sweep_cost(*layout.design.sweep_sizes()) * (float(layout.dates) * lanes * layout.settings.sweeps)


def rough_seconds(layout: Layout) -> NDArray:
    """(ordering, row), on a recent core."""
    return _work_units(layout) * _UNTIMED_SECONDS[0]


def _unit_seconds(sizes: tuple[Model, int, int, int, float], _: int) -> float:
    """Of a path, date, lane and sweep, from a few draws of a made-up row of the usual size."""
    model, terms, moving, dates, kept_share = sizes
    x = np.random.default_rng(0).normal(size=(terms + 1, dates))
    chains = Chains(
        Regression.plain(x[0], x[1:], np.ones(dates))._replace(moving=moving), model, LANES, np.random.SeedSequence(0)
    )
    wanted, monitor = Wanted(np.arange(int(kept_share * dates)), np.eye(terms), 1.0), chains.monitor(DRAWS)
    chains.draw(1, 1, wanted, monitor)  # which loads the kernels
    started = time.perf_counter()
    chains.draw(_TIMED_DRAWS, 2 * LEAST_THIN, wanted, monitor)
    return (time.perf_counter() - started) / (_TIMED_DRAWS * 2 * LEAST_THIN * sweep_cost(terms, moving) * dates * LANES)


def time_text(plan: Plan, client: Any, may_compile: bool) -> str:
    """It is timed where the rows will run, on several threads at once, as those of one core slow each other."""
    layout, sizes, units = plan.layout, plan.layout.design.sweep_sizes(), _work_units(plan.layout)
    units, seconds = max(units.mean() * plan.tasks / plan.threads, units.max()), np.array(_UNTIMED_SECONDS)
    if is_timed := is_cached(advance) if client is None else may_compile and bool(client.nthreads()):
        terms, moving = (min(round(own.mean()), _TIMED_TERMS) for own in sizes)
        usual = layout.model, max(terms, 1), moving, min(layout.dates, _TIMED_DATES), layout.kept_dates / layout.dates
        timed = as_tasks(client)(_unit_seconds, usual, range(plan.threads_per_worker))
        seconds = np.median(timed) * np.array(_TIMED_RANGE)
    least, most = map(duration_text, units * seconds)
    return f"Time: roughly {least if most == least else f'{least} to {most}'}{', from a few timed sweeps' * is_timed}."


def check_plan(plan: Plan, location: Location, freed_bytes: int | None) -> None:
    """Refuse a run that cannot fit. `freed_bytes` is what overwriting will give back, if there is a store to lose."""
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
    free, more = location.free_bytes(), plan.store_bytes - (freed_bytes or 0)
    if freed_bytes is not None:  # a wrong yes would cost the old fit, so count all that the run holds on the way
        more += plan.passing_bytes
    if (free is not None and more > free) or (freed_bytes is not None and not location.has_room(int(more))):
        there = "less than that" if free is None or free >= more else size_text(free + (freed_bytes or 0))
        raise TvcholError(
            f"The store needs {size_text(more + (freed_bytes or 0))}, and the disk under {location} has {there} free. "
            + "The fit that is there is untouched. " * (freed_bytes is not None)
            + _REMEDY
        )
