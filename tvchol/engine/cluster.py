"""Running one set of tasks on a Dask cluster, through whatever befalls its workers and its scheduler."""

import pickle
import queue
import sys
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from itertools import count
from typing import Any

from tvchol.engine.progress import duration_text, repeating, say
from tvchol.engine.workers import silent_workers
from tvchol.errors import TvcholError, listing, warn

_PIECE_BYTES = 4_000_000  # of one message, so that none keeps the scheduler from answering
_LEAST_AHEAD = 500  # tasks that the scheduler holds, so that workers who join find some, and an adaptive cluster grows
_NEAR_BYTES = 50_000  # beyond which a worker that hands out tasks keeps their data, and the scheduler never sees it
_MOST_SETBACKS = 6  # of one task. Dask itself lets it outlive three workers each time
_FIRST_PAUSE, _LOOK_SECONDS, _SIZING_SECONDS = 0.25, 0.5, 5.0
_STALL_SECONDS, _SILENT_SECONDS, _LONG_TASK_SECONDS = 60.0, 30.0, 600.0


class UnfitWorkerError(TvcholError):
    """Its arguments are the reason and the worker's address. Another worker may do better."""

    def __str__(self) -> str:
        return f"The worker {self.args[1]} {self.args[0]}."


def worker_address() -> str | None:
    """Of the Dask worker whose task this thread is running."""
    try:
        return str(sys.modules["distributed"].get_worker().address)
    except (KeyError, AttributeError, ValueError):  # in a worker it is imported
        return None


def unfit_worker(reason: str) -> TvcholError:
    return UnfitWorkerError(reason, worker_address() or "in this process")


def cancellation_check() -> Callable[[], bool]:
    """Tells any thread whether the task that this one runs was cancelled, as when its driver has gone.

    Dask would let it run on.
    """
    import distributed

    worker = distributed.get_worker()
    key = worker.get_current_task()
    return lambda: (task := worker.state.tasks.get(key)) is None or task.state == "cancelled"


@contextmanager
def _without_a_thread() -> Iterator[None]:
    """A task that waits for others must give up its thread."""
    import distributed

    if not worker_address():
        yield
        return
    distributed.secede()
    try:
        yield
    finally:
        distributed.rejoin()


def _unpickled(*pieces: bytes) -> Any:
    return pickle.loads(b"".join(pieces))


def _call(function: Callable[[Any], Any], *pieces: bytes) -> Any:
    return function(_unpickled(*pieces))


def stall_reason(client: Any) -> str | None:
    """Why no task may end, if anything is amiss."""
    if client.status != "running":
        return "the scheduler does not answer"
    workers = client.sync(client.scheduler.identity, n_workers=-1, callback_timeout=_SILENT_SECONDS)["workers"]
    if not workers:
        return "the cluster has no workers"
    if paused := [name for name, worker in workers.items() if worker["status"] == "paused"]:
        return f"Dask has paused {listing(paused)} for lack of memory. Use fewer threads a worker, or more memory"
    if silent := [name for name, is_silent in silent_workers(client).items() if is_silent]:
        return f"{listing(silent)} no longer answers. Dask gives its tasks to others once its worker-ttl has passed"
    return None


class ClusterRun:
    """Each item is a task. It may be run from the driver, or from a task that has work to share out."""

    def __init__(
        self,
        client: Any,
        name: str,
        function: Callable[[Any], Any],
        items: Sequence[Any],
        sent: Callable[[Any], Any],
    ) -> None:
        self.client, self.name, self.function, self.items, self.sent = client, name, function, items, sent
        self.waiting, self.futures, self.numbers = deque(range(len(items))), dict[Any, int](), count()
        self.ended, self.setbacks = queue.SimpleQueue[Any](), Counter[int]()
        self.unfit, self.common = dict[str, UnfitWorkerError](), list[Any]()
        self.moved, self.patience = time.monotonic(), _STALL_SECONDS
        self.threads, self.sized = 0, -float("inf")
        self.where: dict[str, Any] = {}  # the tasks go, while some worker is silent
        self.address = client.scheduler.address if client.scheduler else "that was given"

    def _pieces(self, value: Any, priority: int) -> list[Any]:
        """As tasks, not as scattered data: the scheduler can then make them again if the worker with them dies."""
        from distributed.protocol.pickle import dumps

        if len(content := dumps(value)) > _NEAR_BYTES and worker_address():  # if that worker dies, so does this run
            return self.client.scatter([content], hash=False, **self.where)
        if len(content) <= _PIECE_BYTES:
            return [content]
        parts = (content[start : start + _PIECE_BYTES] for start in range(0, len(content), _PIECE_BYTES))
        return [
            self.client.submit(bytes, part, key=self._key("data-"), priority=priority, **self.where) for part in parts
        ]

    def _key(self, prefix: str = "") -> tuple[str, int]:
        return prefix + self.name, next(self.numbers)

    def _submit(self, index: int, **where: Any) -> None:
        if not self.common or self.common[0].status in ("error", "cancelled"):
            self.common = [
                self.client.submit(_unpickled, *self._pieces(self.function, 1), key=self._key("shared-"), **self.where)
            ]
        pieces = self._pieces(self.sent(self.items[index]), -index)
        future = self.client.submit(
            _call, *self.common, *pieces, key=self._key(), priority=-index, **where or self.where
        )
        self.futures[future] = index
        future.add_done_callback(self.ended.put)

    def _submit_ahead(self) -> None:
        if (self.waiting or self.where) and time.monotonic() - self.sized > _SIZING_SECONDS:
            self.threads, self.sized = sum(self.client.nthreads().values()), time.monotonic()
            workers = silent_workers(self.client)
            answering = [name for name, is_silent in workers.items() if not is_silent]
            is_all = len(answering) in (0, len(workers))
            if self.where and not {*self.where["workers"]} & {*answering}:  # or their tasks would wait for ever
                self.client.cancel([*self.common, *self.futures])
            self.where = {} if is_all else {"workers": answering}  # strictly, or an idle silent one would steal them
        while self.waiting and len(self.futures) < max(_LEAST_AHEAD, 3 * self.threads):
            self._submit(self.waiting[0])
            self.waiting.popleft()

    def _watch(self) -> None:
        if (still := time.monotonic() - self.moved) < self.patience:
            return
        self.patience = 2 * still
        try:
            reason = stall_reason(self.client)
        except Exception:
            reason = "the scheduler does not answer"
        if reason or still > _LONG_TASK_SECONDS:
            say(f"No task has ended for {duration_text(still)}: {reason or 'those that run are long'}.")

    def _await_scheduler(self) -> None:
        """The client tries to reach it again, for as long as Dask's timeout for connecting allows."""
        while self.client.status == "connecting":
            time.sleep(_LOOK_SECONDS)
        if self.client.status != "running":
            raise TvcholError(
                f"The connection to the scheduler {self.address} is lost. What was finished is kept if there is a "
                "store: repeat the call to resume."
            )

    def _results(self) -> list[tuple[Any, Any]]:
        """Of the futures that have ended, with one request for them all."""
        ended = []
        with suppress(queue.Empty):
            ended.append(self.ended.get(timeout=_LOOK_SECONDS))
            while True:
                ended.append(self.ended.get_nowait())
        found, good = dict[Any, Any](), [future for future in ended if future.status == "finished"]
        with suppress(Exception, CancelledError):
            found = dict(zip(good, self.client.gather(good), strict=True))
        for future in (future for future in ended if future not in found):
            try:
                found[future] = future.result()
            except (Exception, CancelledError) as error:
                found[future] = error
        return list(found.items())

    def _is_tried_again(self, index: int, result: Any) -> bool:
        from distributed import KilledWorker
        from distributed.comm import CommClosedError

        if isinstance(result, UnfitWorkerError):
            self.unfit[result.args[1]] = result
            if others := [worker for worker in self.client.nthreads() if worker not in self.unfit]:
                self._submit(index, workers=others, allow_other_workers=True)  # or it would hang if they died
            return bool(others)
        if not isinstance(result, KilledWorker | CancelledError | CommClosedError):
            return False
        self._await_scheduler()
        self.setbacks[index] += 1
        if may := self.setbacks[index] <= _MOST_SETBACKS:
            self.waiting.appendleft(index)
        return may

    def _step(self, on_result: Callable[[Any, Any], None]) -> None:
        from distributed import KilledWorker

        self._await_scheduler()
        with suppress(CancelledError, OSError):  # the scheduler has just gone, which the next step sees
            self._submit_ahead()
        repeats = 0
        for future, result in self._results():
            index = self.futures.pop(future)
            future.release()
            if self._is_tried_again(index, result):
                repeats = max(repeats, self.setbacks[index])
                continue
            if isinstance(result, KilledWorker):
                result = TvcholError(
                    "Every worker that began it died. It may need more memory or wall time than they have."
                )
            self.moved, self.patience = time.monotonic(), _STALL_SECONDS
            on_result(self.items[index], result)
        time.sleep(_FIRST_PAUSE * (2**repeats - 1))

    def run(self, on_result: Callable[[Any, Any], None]) -> None:
        is_unwanted = cancellation_check() if worker_address() else bool
        try:
            with _without_a_thread(), repeating(self._watch, _STALL_SECONDS / 10):
                while self.waiting or self.futures:
                    if is_unwanted():
                        raise TvcholError("The run was stopped.")
                    self._step(on_result)
        finally:
            if self.client.status == "running":
                self.client.cancel([*self.common, *self.futures])
        if self.unfit and self.client.nthreads().keys() - self.unfit.keys():
            for reason in self.unfit.values():
                warn(f"{reason} Its tasks ran elsewhere.")
