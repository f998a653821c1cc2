"""The driver's part of sampling: hand out the rows, note each that ends, and have their files packed."""

import threading
import time
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tvchol.base.settings import LONGER, MOST_THIN
from tvchol.design.row import BlockData
from tvchol.engine.dispatch import as_tasks, run_tasks
from tvchol.engine.plan import rough_seconds
from tvchol.engine.progress import Progress, repeating
from tvchol.engine.task import DiskFullError, Job, Order, pack, sample_row
from tvchol.errors import TvcholError, listing
from tvchol.sampler.convergence import RHAT_LIMIT
from tvchol.store.create import remove_pending
from tvchol.store.lease import check_lease, holds_lease
from tvchol.store.ledger import Ledger
from tvchol.store.location import Location
from tvchol.store.pack import packs_of
from tvchol.store.read import Stored
from tvchol.terms.kind import Task

# A driver that is killed loses the rows that ended since it last saved their flags. A save takes a dozen requests,
# so a long run pauses between saves for a share of the time gone.
_SAVE_SECONDS, _PAUSE_SHARE, _LONGEST_PAUSE = 0.5, 0.05, 10.0
_FEW_SERIES = 50  # fewer have no large cluster to hold up, so their rows may run longer


class Work(NamedTuple):
    job: Job
    stored: Stored
    data: list[BlockData]
    tasks: list[Task]  # with their rows numbered through the blocks
    redone: NDArray  # the rows that the user named


class Sampling:
    def __init__(self, work: Work, shown: bool, client: Any) -> None:
        self.work, self.client, self.location, job = work, client, work.job.target.location, work.job
        self.ledgers = [Ledger(part.target, own) for part, own in zip(job.blocks, work.stored.blocks, strict=True)]
        self.was_packed = [bool(ledger.done.all()) for ledger in self.ledgers]
        self.seconds = np.hstack([rough_seconds(block.layout) for block in work.stored.blocks])
        # Of a sweep, in whole microseconds, so that the parts add up exactly.
        self.cost = np.ceil(1e6 * self.seconds / job.settings.sweeps).astype(int)
        self.progress = Progress(sum(self.cost[task] for task in work.tasks) * job.settings.sweeps, shown)
        self.counted, self.failures = Counter[Task](), dict[Task, Exception]()
        if client is None:
            job = replace(job, stop=threading.Event(), on_sweeps=self._count)
        elif self.location.memory is not None:  # it grows while the job is being sent, and the workers need none of it
            job = replace(
                job, blocks=[replace(own, target=replace(own.target, location=Location())) for own in job.blocks]
            )
        self.job, self.started, self.due, self.is_overtaken = job, time.monotonic(), 0.0, False

    def _count(self, task: Task, more: int, is_over: bool = False) -> None:
        """A row may need more or fewer sweeps than is typical, so only its end completes its share."""
        more = min(more, self.job.settings.sweeps - (not is_over) - self.counted[task])
        self.counted[task] += more
        self.progress.advance(self.cost[task] * more)

    def _order(self, task: Task) -> Order:
        """A row that is sampled again may run as far as it did before, and further if that was too short."""
        number, own = self.job.located(task)
        values = self.ledgers[number].values
        before = np.nan_to_num(values["sample_stats/thin"][own]) if "sample_stats/thin" in values else 0
        is_short = task.row in self.work.redone and values["sample_stats/rhat"][own] > RHAT_LIMIT
        usual = MOST_THIN * (LONGER if len(self.job.blocks[0].design.scale) < _FEW_SERIES else 1)
        return Order(task, self.work.data[number].of(own), max(usual, before * (LONGER if is_short else 1)))

    def _stop_if_overtaken(self) -> None:
        if self.is_overtaken:
            check_lease(self.location, self.job.target.token)

    def _on_result(self, task: Task, result: Any) -> None:
        self._stop_if_overtaken()
        if isinstance(result, DiskFullError):
            raise TvcholError(
                f"Cannot write row {self.work.stored.row_names[task.row]} to {self.location}. {result}. "
                "The finished rows are kept: make room, and repeat the call to resume."
            )
        if isinstance(result, Exception):
            self.failures[task] = result
            return
        self.location.write(result.files or {})
        number, own = self.job.located(task)
        self.ledgers[number].record(own, result.statistics)
        self._count(task, self.job.settings.sweeps, is_over=True)

    def _save(self) -> None:
        """What fails is tried again, and reported by the last save."""
        for ledger in self.ledgers:
            with suppress(Exception):
                ledger.save()
        with suppress(Exception):  # the driver looks, so that its rows need not
            self.is_overtaken = not holds_lease(self.location, self.job.target.token)

    def _save_if_due(self) -> None:
        if (gone := time.monotonic() - self.started) >= self.due:
            self.due = gone + min(_PAUSE_SHARE * gone, _LONGEST_PAUSE)
            self._save()

    def _pack(self, by_block: list[list[Task]]) -> None:
        """Each block whose rows are all there."""
        whole = [number for number, ledger in enumerate(self.ledgers) if ledger.done.all() and by_block[number]]
        items = [
            (number, each)
            for number in whole
            for tasks in [by_block[number] if self.was_packed[number] else np.ndindex(self.ledgers[number].done.shape)]
            for each in packs_of(self.job.blocks[number].target, tasks)
        ]
        is_here = self.client is None or self.location.memory is not None
        job = replace(self.work.job, stop=threading.Event()) if is_here else self.job
        for (number, each), lost in zip(
            items, as_tasks(None if is_here else self.client)(pack, job, items), strict=True
        ):
            self.ledgers[number].reopen((each.ordering, row) for row in lost)
        for number in whole:
            if not self.ledgers[number].done.all():
                lost = self.work.stored.blocks[number].names[~self.ledgers[number].done.all(axis=0)]
                raise TvcholError(f"{self.location} has lost files of row {listing(lost)}. Repeat the call to resume.")
        for number in whole[::-1]:
            self.ledgers[number].seal()

    def complete(self) -> None:
        by_block: list[list[Task]] = [[] for _ in self.ledgers]
        for number, own in map(self.job.located, self.work.tasks):
            by_block[number].append(own)
        for ledger, own_tasks in zip(self.ledgers, by_block, strict=True):
            ledger.reopen(own_tasks)
        # Rows with many paths cost the most, and most often need a longer run. So none of them starts last.
        tasks = sorted(self.work.tasks, key=lambda task: -self.cost[task])
        handing_out = self._on_result, self.job.stop, self._order, [self.seconds[task] for task in tasks]
        try:
            with repeating(self._save_if_due, _SAVE_SECONDS):
                run_tasks(sample_row, self.job, tasks, self.client, *handing_out)
                self._pack(by_block)
        finally:
            self.progress.close()
            self._save()
        self._stop_if_overtaken()
        if self.failures:
            first, rows = next(iter(self.failures.values())), sorted({task.row for task in self.failures})
            kept = "" if self.location.memory is not None else " The other rows are kept; repeat the call to resume."
            raise TvcholError(
                f"Row {listing(self.work.stored.row_names[rows])} failed. "
                f"{first if isinstance(first, TvcholError) else self.location.describe(first)}{kept}"
            )
        remove_pending(self.location)
