"""Where a stage's work runs, and what a worker checks before it takes any."""

from collections.abc import Callable
from typing import Any, TypeVar

from tvchol.base.spread import GROUP
from tvchol.base.version import __version__
from tvchol.engine.cluster import unfit_worker
from tvchol.engine.dispatch import led_by_a_worker, one_blas_thread
from tvchol.engine.workers import usable_memory
from tvchol.errors import InputError, TooLargeError, collecting, warn
from tvchol.stages.plan import leading_bytes
from tvchol.store.lease import check_lease
from tvchol.store.write import Writer

Result = TypeVar("Result")
Stage = Callable[[Writer, Any], Result]  # of a store and a client
_stores_seen: set[str] = set()  # by this process, named by their tokens


def check_worker(writer: Writer, version: str) -> None:
    if version != __version__:
        raise unfit_worker(f"has tvchol {__version__}, and the driver has {version}")
    if writer.token not in _stores_seen:
        try:
            check_lease(writer.location, writer.token)
        except Exception:
            raise unfit_worker(f"cannot see the store {writer.location}, or another run took it over") from None
        _stores_seen.add(writer.token)


def _on_a_worker(job: tuple[Stage[Any], Writer, str], client: Any) -> tuple[Any, list[str]]:
    """Its warnings and its refusal are for the user, and not for the worker's log."""
    stage, writer, version = job
    check_worker(writer, version)
    with collecting() as said:
        try:
            return stage(writer, client), said
        except (InputError, TooLargeError) as refusal:
            return refusal, said


def beside_the_data(stage: Stage[Result], writer: Writer, client: Any) -> Result:
    """A stage that holds the whole panel and hands out tasks. For a wide one, a worker with room for it does that."""
    store = writer.store()
    sizes, orderings = store.series.sizes, store.header.settings.orderings
    is_sent = client is not None and writer.location.memory is None and sizes["row"] > GROUP
    is_sent = is_sent and not store.series.is_wide  # whose check holds only a sample
    if not (is_sent and all(room > leading_bytes(sizes, orderings) for room in usable_memory(client))):
        with one_blas_thread():
            return stage(writer, client)
    result, said = led_by_a_worker(_on_a_worker, (stage, writer, __version__), client)
    for message in said:
        warn(message)
    if isinstance(result, Exception):
        raise result
    return result
