"""The driver's part of sampling: hand out the batches, and note each row that ends."""

import threading
import time
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tvchol.base.settings import LONGER, MOST_THIN
from tvchol.engine.dispatch import run_tasks
from tvchol.engine.progress import Progress, repeating
from tvchol.errors import DiskFullError, TvcholError, listing
from tvchol.sampler.convergence import RHAT_LIMIT
from tvchol.stages.task import Batch, RowsJob, sample_rows
from tvchol.store.header import ROOT
from tvchol.store.lease import check_lease, holds_lease
from tvchol.store.ledger import Ledger
from tvchol.store.location import Location
from tvchol.store.read import Store
from tvchol.store.write import Writer

# A driver that is killed loses the rows that ended since it last saved their flags. A save takes a dozen requests,
# so a long run pauses between saves for a share of the time gone.
_SAVE_SECONDS, _PAUSE_SHARE, _LONGEST_PAUSE = 0.5, 0.05, 10.0

RowKey = tuple[int, int, int]  # block, ordering and row


class Sampling:
    """`missing` (ordering, row) are the rows to sample, through all the blocks. The user has named those `redone`."""

    def __init__(
        self, store: Store, writer: Writer, missing: NDArray, *, redone: NDArray, is_shown: bool, client: Any
    ) -> None:
        self.store, self.writer, self.client, kept = store, writer, client, store.series.kept_places
        self.firsts = np.cumsum([0, *(len(block.names) for block in store.blocks)])
        self.missing, self.redone = np.split(missing, self.firsts[1:-1], axis=1), set(redone.tolist())
        self.ledgers = [Ledger(store, block.prefix, writer) for block in store.blocks]
        self.sweeps = store.header.settings.sweeps
        # Of a sweep, in whole numbers, so that the parts add up exactly.
        self.cost = [np.ceil(block.layout(len(kept)).work / self.sweeps).astype(int) for block in store.blocks]
        self.progress = Progress(int(np.hstack(self.cost)[missing].sum()) * self.sweeps, is_shown)
        self.counted, self.failures = Counter[RowKey](), dict[int, BaseException]()
        self.is_apart, self.job = client is not None and store.location.memory is not None, RowsJob(store, writer, kept)
        if client is None:
            self.job = replace(self.job, stop=threading.Event(), on_sweeps=self._count)
        elif self.is_apart:  # the store grows while the job is being sent, and the workers need only its root
            (root := Location()).write({ROOT: store.location.read(ROOT) or b""})
            self.job = RowsJob(Store(root, store.identity), replace(writer, location=root), kept)
        self.started, self.due, self.is_overtaken = time.monotonic(), 0.0, False

    def _count(self, key: RowKey, more: int, is_over: bool = False) -> None:
        """A row may need more or fewer sweeps than is typical, so only its end completes its share."""
        more = min(more, self.sweeps - (not is_over) - self.counted[key])
        self.counted[key] += more
        self.progress.advance(self.cost[key[0]][key[1:]] * more * self.missing[key[0]][key[1:]])

    def _most_thin(self, block: int, ordering: int, row: int) -> float:
        """A row that is sampled again may run as far as it did before, and further if that was too short."""
        values = self.ledgers[block].values
        is_short = row + self.firsts[block] in self.redone and values["sample_stats/rhat"][ordering, row] > RHAT_LIMIT
        first = MOST_THIN if self.store.series.is_wide else LONGER * MOST_THIN  # or a few would take most of the time
        return max(first, np.nan_to_num(values["sample_stats/thin"][ordering, row]) * (LONGER if is_short else 1))

    def _batches(self) -> list[Batch]:
        """Rows with many paths cost the most, and most often need a longer run. So none of them starts last."""
        found = []
        for block, (stored, missing) in enumerate(zip(self.store.blocks, self.missing, strict=True)):
            size, every = stored.draw_cut.file[3], range(len(stored.names))
            for ordering, number in sorted({(at, row // size) for at, row in np.argwhere(missing).tolist()}):
                rows = every[number * size : (number + 1) * size]
                bounds = {row: self._most_thin(block, ordering, row) for row in rows}
                found.append(Batch(block, ordering, number, bounds, [row for row in rows if missing[ordering, row]]))
        return sorted(found, key=lambda batch: -self.cost[batch.block][batch.ordering, batch.wanted].sum())

    def _sent(self, batch: Batch) -> Batch:
        stored = self.store.blocks[batch.block]
        return batch._replace(part=stored.part(batch.ordering, np.array(batch.wanted))) if self.is_apart else batch

    def status(self) -> str:
        done, share = np.hstack([ledger.values["sample_stats/done"] for ledger in self.ledgers]), self.progress.text()
        return f"sampling, {share}; {done.sum()} of {done.size} rows are stored"

    def _stop_if_overtaken(self) -> None:
        if self.is_overtaken:
            check_lease(self.writer.location, self.writer.token)

    def _on_result(self, batch: Batch, result: Any) -> None:
        self._stop_if_overtaken()
        if isinstance(result, DiskFullError):
            raise result
        if not isinstance(result, BaseException):
            self.writer.location.write(result.files or {})
        for row, outcome in (
            dict.fromkeys(batch.wanted, result) if isinstance(result, BaseException) else result.rows
        ).items():
            if isinstance(outcome, dict):
                self.ledgers[batch.block].record((batch.ordering, row), outcome)
                self._count((batch.block, batch.ordering, row), self.sweeps, is_over=True)
            else:
                self.failures[row + self.firsts[batch.block]] = outcome

    def _save(self) -> None:
        """What fails is tried again, and reported by the last save."""
        for ledger in self.ledgers:
            with suppress(Exception):
                ledger.save()
        with suppress(Exception):  # the driver looks, so that its rows need not
            self.is_overtaken = not holds_lease(self.writer.location, self.writer.token)

    def _save_if_due(self) -> None:
        if (gone := time.monotonic() - self.started) >= self.due:
            self.due = gone + min(_PAUSE_SHARE * gone, _LONGEST_PAUSE)
            self._save()

    def complete(self) -> None:
        for ledger, missing in zip(self.ledgers, self.missing, strict=True):
            ledger.reopen((ordering, row) for ordering, row in np.argwhere(missing).tolist())
        try:
            with repeating(self._save_if_due, _SAVE_SECONDS):
                run_tasks(
                    sample_rows, self.job, self._batches(), self.client, self._on_result, self.job.stop, self._sent
                )
        finally:
            self.progress.close()
            self._save()
        self._stop_if_overtaken()
        if self.failures:
            first, location = next(iter(self.failures.values())), self.store.location
            kept = "" if location.memory is not None else " The other rows are kept; repeat the call to resume."
            raise TvcholError(
                f"Row {listing(self.store.row_names[sorted(self.failures)])} failed. "
                f"{first if isinstance(first, TvcholError) else location.describe(first)}{kept}"
            )
        for ledger in self.ledgers:
            ledger.save()
