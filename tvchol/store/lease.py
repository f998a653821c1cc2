"""One driver at a time.

A local store is locked through the operating system, which frees the lock when its holder dies.
Object storage has no such lock, so there the newest driver takes over. Either way the driver leaves
a token in the store, and a task writes the store's arrays only while the token is its own driver's. That also stops
the tasks that a killed driver left running on a cluster.

On a disk a task's files begin in a folder named after the token, which the next driver removes. So a task
that stalls after looking at the token still cannot put a file in place.
"""

import errno
import json
import os
import re
import secrets
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from tvchol.errors import TvcholError
from tvchol.store.location import Location

LEASE, DRAFTS, LOCK, PROGRESS = WHILE_HELD = "tvchol.lease", "tvchol.drafts", "tvchol.lock", "tvchol.progress"
_SILENT_SECONDS = 60  # after which a driver that has no lock counts as dead
_LOCK_TRIES = 10  # as a reader holds the lock for an instant, to see whether anyone does
_DRAFT = re.compile(rf"{DRAFTS}/[0-9a-f]{{32}}/")
_HANDOVER_SECONDS = 1.0  # for a write that the previous driver had begun, or a rival's claim, to land


def another_run(location: Location) -> TvcholError:
    return TvcholError(f"Another run is writing to {location}. Wait for it, or stop it and repeat this call.")


def _take_lock(handle: int, location: Location) -> None:
    import fcntl

    for _ in range(_LOCK_TRIES):
        try:
            return fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            time.sleep(0.01)
        except OSError:
            return None  # some network file systems have no locks; the token still guards them
    raise another_run(location)


def is_locked(location: Location) -> bool | None:
    """None where there are no locks."""
    if location.folder is None or sys.platform == "win32":
        return None
    import fcntl

    try:
        with (location.folder / LOCK).open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return {errno.EWOULDBLOCK: True, errno.ENOENT: False}.get(error.errno or 0)
    return False


def report_progress(location: Location, token: str, text: str) -> None:
    """For whoever looks at the store meanwhile."""
    check_lease(location, token)
    location.write({PROGRESS: json.dumps({"text": text, "time": time.time()}).encode()}, drafts(token))


def running_message(location: Location) -> str | None:
    """What a live driver is doing, if there is one."""
    report: dict[str, Any] = {}
    with suppress(Exception):
        report = json.loads(location.read(PROGRESS) or "{}")
    if (is_live := is_locked(location)) is None:
        is_live = abs(time.time() - report.get("time", 0)) < _SILENT_SECONDS
    return f"{location} is running: {report.get('text', 'it has just begun')}." if is_live else None


@contextmanager
def _lock(location: Location) -> Iterator[None]:
    """NFS shares the lock of a file that is open for writing."""
    if location.folder is None or sys.platform == "win32":
        yield
        return
    location.folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        path, is_ours = location.folder / LOCK, False
        while not is_ours:  # its last holder may have removed it between our opening and our locking
            stack.callback(os.close, handle := os.open(path, os.O_RDWR | os.O_CREAT, 0o666))
            _take_lock(handle, location)
            with suppress(FileNotFoundError):
                is_ours = os.path.samestat(os.fstat(handle), path.stat())
        stack.callback(path.unlink, missing_ok=True)
        yield


def drafts(token: str) -> str:
    return f"{DRAFTS}/{token}"


def holds_lease(location: Location, token: str) -> bool:
    return location.memory is not None or location.read(LEASE) == token.encode()


def check_lease(location: Location, token: str) -> None:
    if not holds_lease(location, token):
        raise TvcholError(f"This run no longer holds {location}: another took it over, or this worker cannot see it.")


def _remove_drafts(location: Location) -> None:
    """On a disk the folders go too, which is what stops a task of an earlier driver."""
    for _ in range(3):  # such a task may be writing just now
        location.remove(*(key for key in location.keys(DRAFTS) if _DRAFT.match(key)))
        location.prune(DRAFTS)
        if not (location.folder and (location.folder / DRAFTS).exists()):
            return


def _claim(location: Location, token: str) -> None:
    if location.folder:
        _remove_drafts(location)
        location.remove(PROGRESS)
        (location.folder / drafts(token)).mkdir(parents=True)
    location.write({LEASE: token.encode()}, drafts(token))


@contextmanager
def lease(location: Location, make_room: Callable[[], None] | None = None) -> Iterator[str]:
    """Hold the store, and yield the token that lets tasks write to it. `make_room` is called if the disk is full."""
    token = secrets.token_hex(16)
    if location.memory is not None:
        yield token
        return
    with ExitStack() as stack:
        with location.failing_to("write to"):
            stack.enter_context(_lock(location))
            contested = location.folder is None or location.read(LEASE) is not None
            stack.callback(_release, location, token)
            try:
                _claim(location, token)
            except OSError as error:
                if make_room is None or error.errno not in (errno.ENOSPC, errno.EDQUOT):
                    raise
                make_room()
                _claim(location, token)
            time.sleep(_HANDOVER_SECONDS * contested)
            check_lease(location, token)
        yield token


def _release(location: Location, token: str) -> None:
    with suppress(Exception):  # a token left behind blocks nobody
        if holds_lease(location, token):
            location.remove(PROGRESS, LEASE)
            _remove_drafts(location)
