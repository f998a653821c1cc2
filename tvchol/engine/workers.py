"""Find out before sampling whether every worker of a cluster can do its part."""

from collections.abc import Callable
from typing import Any

from tvchol.base.version import __version__
from tvchol.errors import TvcholError, listing
from tvchol.store.lease import holds_lease
from tvchol.store.location import Location


def _ask_workers(client: Any, question: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
    """One that does not answer is left to Dask, which gives its tasks to others. Each row checks its worker again."""
    return client.run(question, *arguments, on_error="ignore")


def check_versions(client: Any) -> None:
    # Nested, so that it is sent as code: the worker may have no tvchol to look it up in.
    def installed() -> str:
        try:
            import tvchol
        except ImportError:
            return "none"
        return str(tvchol.__version__)

    # The scheduler unpacks the tasks, and so imports what they name.
    found = {"the scheduler": client.run_on_scheduler(installed)} | _ask_workers(client, installed)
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
