"""The one place that hands tasks to Dask: to a distributed client if there is one, else to threads."""

import os
import sys
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from functools import cache, partial
from typing import Any

import dask.config
import dask.system
import dask.threaded
from dask.utils import funcname
from threadpoolctl import ThreadpoolController

from tvchol.base.spread import Run
from tvchol.engine.cluster import ClusterRun, cancellation_check, worker_address
from tvchol.engine.progress import repeating
from tvchol.engine.workers import check_versions
from tvchol.errors import InputError, TvcholError

# Cores that were granted by joblib, SLURM, PBS, Grid Engine and LSF. OMP_NUM_THREADS is often 1 only to quieten BLAS.
_GRANTED_CORES = ("NUMBA_NUM_THREADS", "SLURM_CPUS_PER_TASK", "NCPUS", "NSLOTS", "LSB_DJOB_NUMPROC")
_WATCH_SECONDS = 0.5
_blas_lock = threading.Lock()
_blas_holders: list[Any] = []


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Tasks already fill the cores, and the rounding of a threaded BLAS depends on its thread count.

    MKL and OpenMP keep a limit for each thread, so every holder sets it. Other builds keep one for the process,
    so what the first holder found is restored only when the last one leaves.
    """
    with _blas_lock:
        limiter = _blas().limit(limits=1)
        _blas_holders.append(_blas_holders[0] if _blas_holders else limiter)
    try:
        yield
    finally:
        with _blas_lock:
            first = _blas_holders.pop()
            if limiter is not first:
                limiter.restore_original_limits()
            if not _blas_holders:
                first.restore_original_limits()


@contextmanager
def connected(client: Any) -> Iterator[Any]:
    """The given client, one for a scheduler's address, the active one, or None.

    Inside a task the active one is passed over: the rows could wait for the very thread that waits for them.
    """
    if client is None and "distributed" not in sys.modules:  # then none is active, and importing it takes time
        yield None
        return
    import distributed

    if isinstance(client, str):
        try:
            opened = distributed.Client(client, set_as_default=False)
        except (OSError, ValueError) as error:
            raise TvcholError(f"Cannot reach the scheduler at {client}: {error}") from None
        with opened:
            yield opened
        return
    if client is None:
        try:
            client = None if worker_address() else distributed.default_client()
        except ValueError:
            client = None
    elif not isinstance(client, distributed.Client):
        raise InputError(f"client must be a distributed.Client or a scheduler's address, not {type(client).__name__}.")
    yield client


def local_threads() -> int:
    if worker_address() or dask.config.get("scheduler", None) in ("sync", "synchronous", "single-threaded"):
        return 1
    granted = [int(text) for name in _GRANTED_CORES if (text := os.environ.get(name, "")).isdecimal() and int(text)]
    return dask.config.get("num_workers", None) or min([dask.system.CPU_COUNT, *granted])


def thread_count(client: Any) -> int:
    return local_threads() if client is None else max(sum(client.nthreads().values()), 1)


def _attempt(function: Callable[[Any, Any], Any], shared: Any, item: Any) -> Any:
    with one_blas_thread():
        return function(shared, item)


def _as_it_is(item: Any) -> Any:
    return item


def run_tasks(
    function: Callable[[Any, Any], Any],
    shared: Any,
    items: Sequence[Any],
    client: Any,
    on_result: Callable[[Any, Any], None],
    stop: threading.Event | None = None,
    sent: Callable[[Any], Any] = _as_it_is,
) -> None:
    """Call `function(shared, sent(item))` for each item, earlier items first, and pass on each result as it comes.

    A task that fails gives its exception as its result, and the others go on. `stop` is set on the
    way out, so that threads which watch it end soon after Ctrl-C. `sent` is called when an item's turn is near.
    """
    name = f"{funcname(function)}-{uuid.uuid4().hex}"
    if client is not None:
        ClusterRun(client, name, partial(_attempt, function, shared), items, sent).run(on_result)
        return

    def guarded(index: int) -> tuple[int, Any]:
        try:
            return index, _attempt(function, shared, sent(items[index]))
        except Exception as error:
            return index, error

    # A whole fit may be one task of a cluster, and must then end with it.
    is_unwanted = cancellation_check() if worker_address() else None

    def watch() -> None:
        if stop and is_unwanted and is_unwanted():
            stop.set()

    def finished(key: Any, result: tuple[int, Any], graph: Any, state: dict, worker: Any) -> None:
        if is_unwanted and is_unwanted():
            raise TvcholError("The run was stopped.")
        on_result(items[result[0]], result[1])
        state["cache"][key] = None  # or Dask would hold every result until the end

    # Among independent tasks Dask starts the one with the greatest key.
    graph = {(name, f"{len(items) - index:09}"): (partial(guarded, index),) for index in range(len(items))}
    watching = repeating(watch, _WATCH_SECONDS) if is_unwanted else nullcontext()
    with ThreadPoolExecutor(local_threads()) as pool, one_blas_thread(), watching:
        try:
            dask.threaded.get(graph, list(graph), pool=pool, callbacks=[(None, None, None, finished, None)])
        finally:
            if stop:
                stop.set()


def run_fits(
    function: Callable[..., Any],
    shared: Any,
    items: Sequence[Any],
    client: Any,
    on_result: Callable[[Any, Any], None],
    sent: Callable[[Any], Any] = _as_it_is,
) -> None:
    """As `run_tasks`, for whole fits. Each is a task while they fill the cluster, whose size is asked for each round.

    Otherwise it runs here, as `function(shared, sent(item), client)`, and its rows are the tasks.
    """
    waiting = list(items)
    while waiting:
        threads = 0 if client is None else sum(client.nthreads().values())
        if 0 < threads <= len(waiting):
            check_versions(client)
            run_tasks(function, shared, waiting[:threads], client, on_result, sent=sent)
            del waiting[:threads]
            continue
        item = waiting.pop(0)
        try:
            result = function(shared, sent(item), client)
        except TvcholError as error:
            result = error
        on_result(item, result)


def results_of(
    function: Callable[[Any, Any], Any],
    shared: Any,
    items: Sequence[Any],
    client: Any,
    sent: Callable[[Any], Any] = _as_it_is,
) -> list[Any]:
    """Like `run_tasks`, but it returns the results in order, and raises the first failure."""
    results: list[Any] = [None] * len(items)

    def keep(index: int, result: Any) -> None:
        if isinstance(result, Exception):
            raise result
        results[index] = result

    run_tasks(function, shared, range(len(items)), client, keep, sent=lambda index: sent(items[index]))
    return results


def as_tasks(client: Any) -> Run:
    return partial(results_of, client=client)


def _lead(function: Callable[[Any, Any], Any], item: Any) -> Any:
    import distributed

    worker = distributed.get_worker()
    options = {"set_as_default": False, "direct_to_workers": True, "security": worker.security}
    with distributed.Client(worker.scheduler.address, **options) as client:
        return function(item, client)


def led_by_a_worker(function: Callable[[Any, Any], Any], item: Any, client: Any) -> Any:
    """`function(item, client)` as one task, which hands out further tasks. No data then pass through the driver."""
    return results_of(_lead, function, [item], client)[0]
