"""What a run will need, worked out before it starts."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tvchol.base.limits import local_memory
from tvchol.base.settings import LEAST_THIN
from tvchol.compiled.jit import is_cached
from tvchol.compiled.lanes import LANES
from tvchol.engine.dispatch import as_tasks, local_threads
from tvchol.engine.progress import duration_text
from tvchol.engine.workers import usable_memory
from tvchol.errors import TooLargeError, size_text
from tvchol.model import Model
from tvchol.sampler.chains import Chains, advance, sweep_cost
from tvchol.sampler.start import Regression
from tvchol.store.layout import UNIT_SECONDS, Layout
from tvchol.store.location import Location

_UNTIMED_SECONDS = UNIT_SECONDS, 30e-9  # of a path, date, lane and sweep: on a recent core, and on a busy, old one
_TIMED_RANGE = 0.8, 1.8  # as rows that mix slowly run longer
_TIMED_DRAWS, _TIMED_DATES, _TIMED_TERMS = 20, 2000, 30
_PROCESS_BYTES = 350e6  # Python with numba, Dask and xarray loaded
_PANEL_BYTES, _PAIR_BYTES = 200, 40  # for each value and each pair of series, in all the forms that a design has them
_DISK_BLOCK = 4096
_OTHER_FILES, _OTHER_FILE_BYTES = 150, 800  # of a block, about: labels and metadata
_REMEDY = "Lower draws, keep fewer dates (dates='ME', --dates ME) or lower max_regressors."


@dataclass(frozen=True, kw_only=True)
class Plan:
    rows: int
    tasks: int
    store_bytes: float  # of the results that are still to be written
    constant_bytes: float
    files: int  # of the finished store
    task_bytes: float  # a running task's peak
    threads: int
    threads_per_worker: int
    worker_limit: float
    is_in_memory: bool
    layout: Layout

    @property
    def worker_bytes(self) -> float:
        return _PROCESS_BYTES + self.threads_per_worker * self.task_bytes

    def __str__(self) -> str:
        size = size_text(self.store_bytes + self.constant_bytes)
        draws = f"Store: at most {size} in about {self.files} files."
        if self.is_in_memory:
            draws = f"Draws: at most {size}, held in memory, as there is no store."
        return (
            f"{self.rows} rows in {self.tasks} tasks, on {self.threads} threads. {draws} "
            f"Memory per worker: about {size_text(self.worker_bytes)}."
        )


def leading_bytes(sizes: Mapping[str, int], orderings: int) -> float:
    """Of the process that chooses a panel's design, or checks its fit."""
    return _PROCESS_BYTES + _PANEL_BYTES * orderings * sizes["time"] * sizes["row"] + _PAIR_BYTES * sizes["row"] ** 2


def make_plan(layouts: list[Layout], missing: NDArray | None, client: Any, is_in_memory: bool) -> Plan:
    """`missing` (ordering, row) are the rows to sample, through all the blocks. By default all are."""
    layout, row_bytes = layouts[0], np.hstack([each.row_bytes for each in layouts])
    missing = np.ones(row_bytes.shape, bool) if missing is None else missing
    parts = zip(layouts, np.split(missing, [layout.series], axis=1), strict=False)
    tasks = sum(len({(at, row // each.batch_rows) for at, row in np.argwhere(part).tolist()}) for each, part in parts)
    columns = layout.sizes["term"] + 1
    state_bytes = (
        layout.dates * columns * (layout.lanes * 64 + 40 + 16 * layout.batch_rows) + 8 * (LANES + 4) * columns**2
    )
    # A URL takes a batch as joined copies.
    draw_bytes = max(3 * layout.block_draws * layout.draw_bytes, 3 * (layout.batch_rows - 1) * layout.row_bytes.max())
    threads = per_worker = local_threads()
    limit = local_memory()
    if client is not None:
        workers = client.scheduler_info(n_workers=-1)["workers"].values()
        threads = max(sum(worker["nthreads"] for worker in workers), 1)
        per_worker = max((worker["nthreads"] for worker in workers), default=1)
        limit = min(usable_memory(client), default=float("inf"))
    return Plan(
        rows=int(missing.sum()),
        tasks=tasks,
        store_bytes=float(row_bytes[missing].sum()),
        constant_bytes=sum(each.constant_bytes + _OTHER_FILES * _OTHER_FILE_BYTES for each in layouts),
        files=sum(each.files + _OTHER_FILES for each in layouts),
        task_bytes=state_bytes + draw_bytes,
        threads=threads,
        threads_per_worker=min(per_worker, max(tasks, 1)),
        worker_limit=limit,
        is_in_memory=is_in_memory,
        layout=layout,
    )


def _unit_seconds(sizes: tuple[Model, int, int, int], _: int) -> float:
    """Of a path, date, lane and sweep, from a few draws of a made-up row of the usual size."""
    model, terms, moving, dates = sizes
    x = np.random.default_rng(0).normal(size=(terms + 1, dates))
    chains = Chains(
        Regression.plain(x[0], x[1:], np.ones(dates))._replace(moving=moving), model, LANES, np.random.SeedSequence(0)
    )
    chains.draw(1, 1)  # which loads the kernels
    started = time.perf_counter()
    chains.draw(_TIMED_DRAWS, 2 * LEAST_THIN)
    return (time.perf_counter() - started) / (_TIMED_DRAWS * 2 * LEAST_THIN * sweep_cost(terms, moving) * dates * LANES)


def time_text(plan: Plan, model: Model, client: Any, may_compile: bool) -> str:
    """It is timed where the rows will run, on several threads at once, as those of one core slow each other."""
    layout, sizes, units = plan.layout, (plan.layout.terms, plan.layout.moving), plan.layout.work
    units, seconds = max(units.mean() * plan.rows / plan.threads, units.max()), np.array(_UNTIMED_SECONDS)
    if is_timed := is_cached(advance) if client is None else may_compile and bool(client.nthreads()):
        terms, moving = (min(round(counts.mean()), _TIMED_TERMS) for counts in sizes)
        usual = model, max(terms, 1), moving, min(layout.dates, _TIMED_DATES)
        timed = as_tasks(client)(_unit_seconds, usual, range(plan.threads_per_worker))
        seconds = np.median(timed) * np.array(_TIMED_RANGE)
    least, most = map(duration_text, units * seconds)
    return f"Time: roughly {least if most == least else f'{least} to {most}'}{', from a few timed sweeps' * is_timed}."


def check_plan(plan: Plan, location: Location, freed_bytes: int | None) -> None:
    """Refuse a run that cannot fit. `freed_bytes` is what overwriting will give back, if there is a store to lose."""
    if plan.worker_bytes > plan.worker_limit:
        raise TooLargeError(
            f"A worker needs about {size_text(plan.worker_bytes)} of memory and has {size_text(plan.worker_limit)} "
            "that it can use. "
            f"Use fewer threads a worker or fewer chains. {_REMEDY}"
        )
    if location.memory is not None and plan.store_bytes + plan.worker_bytes > (room := local_memory()):
        raise TooLargeError(
            f"The draws need {size_text(plan.store_bytes)} of memory, and {size_text(room)} is available. "
            f"Give a store to write them to. {_REMEDY}"
        )
    free, more = location.free_bytes(), plan.store_bytes - (freed_bytes or 0)
    if freed_bytes is not None:  # a wrong yes would cost the old fit, so count all that the run holds on the way
        more += plan.constant_bytes + _DISK_BLOCK * plan.files
    if (free is not None and more > free) or (freed_bytes is not None and not location.has_room(int(more))):
        there = "less than that" if free is None or free >= more else size_text(free + (freed_bytes or 0))
        raise TooLargeError(
            f"The store needs {size_text(more + (freed_bytes or 0))}, and the disk under {location} has {there} free. "
            + "The fit that is there is untouched. " * (freed_bytes is not None)
            + _REMEDY
        )
