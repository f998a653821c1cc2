"""Find out before sampling whether every worker of a cluster can do its part."""

import asyncio
import time
from collections.abc import Callable
from typing import Any

from tvchol.base.version import __version__
from tvchol.errors import TvcholError, listing
from tvchol.store.lease import holds_lease
from tvchol.store.location import Location

_ANSWER_SECONDS = 10.0  # and a second more for each hundred workers, whose heartbeats are then rarer


def _patience(workers: int) -> float:
    return _ANSWER_SECONDS + workers / 100


def silent_workers(client: Any) -> dict[str, bool]:
    """For each worker, whether the scheduler has long heard nothing of it."""

    def silences(dask_scheduler: Any) -> dict[str, float]:
        return {name: time.time() - worker.last_seen for name, worker in dask_scheduler.workers.items()}

    found = client.run_on_scheduler(silences)
    return {name: seconds > _patience(len(found)) for name, seconds in found.items()}


def _ask_workers(client: Any, question: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
    """One that does not answer is left to Dask, which gives its tasks to others. Each row checks its worker again."""
    workers = [name for name, is_silent in silent_workers(client).items() if not is_silent]

    async def ask_each() -> list[Any]:
        asked = (client.run(question, *arguments, workers=[name], asynchronous=True) for name in workers)
        timed = (asyncio.wait_for(request, _patience(len(workers))) for request in asked)
        return await asyncio.gather(*timed, return_exceptions=True)

    return {
        name: answer
        for answers in client.sync(ask_each)
        if isinstance(answers, dict)
        for name, answer in answers.items()
    }


def usable_memory(client: Any) -> list[float]:
    """Of each worker, by its own settings. Dask pauses it beyond that, and never resumes one with nothing to spill."""

    def usable(dask_worker: Any) -> float:
        memory = dask_worker.memory_manager
        return (memory.memory_limit or float("inf")) * (memory.memory_pause_fraction or 1)

    return list(_ask_workers(client, usable).values())


def check_versions(client: Any) -> None:
    # Nested, so that it is sent as code: the worker may have no tvchol to look it up in.
    def installed() -> str:
        try:
            import tvchol
        except ImportError:
            return "none"
        return str(tvchol.__version__)

    # The scheduler unpacks the tasks, and so imports what they name.
    found = {"the scheduler": client.run_on_scheduler(installed)}
    found |= _ask_workers(client, installed) if __version__ in found.values() else {}
    if others := [f"{where} has {version}" for where, version in found.items() if version != __version__]:
        raise TvcholError(
            f"The scheduler and every worker need tvchol version {__version__}, as the driver has, "
            f"but {listing(others)}."
        )


def _sees_store(location: Location, token: str) -> bool:
    try:
        return holds_lease(location, token)
    except Exception:
        return False


def check_access(client: Any, location: Location, token: str) -> None:
    """The lease was written just now, so a worker that reads it back sees this very store."""
    if location.memory is not None:
        return
    if blind := [worker for worker, sees in _ask_workers(client, _sees_store, location, token).items() if not sees]:
        raise TvcholError(
            f"These workers cannot see the store {location}: {listing(blind)}. "
            "Use a shared file system or object storage that they have access to."
        )
