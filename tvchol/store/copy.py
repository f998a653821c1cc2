"""Copying a store. The target changes only once a whole, checked copy stands beside it."""

from tvchol.errors import InputError
from tvchol.store.checked import LOST, DamageError, damage_message
from tvchol.store.create import check_replaceable, clear
from tvchol.store.header import ROOT, has_broken_root, read_root
from tvchol.store.layout import TOP_GROUPS
from tvchol.store.lease import check_lease, drafts, lease
from tvchol.store.location import Location
from tvchol.store.read import Stored
from tvchol.store.verify import expected_files, unreadable_constants

_BATCH_BYTES = 50e6


def _copy_files(stored: Stored, target: Location, prefix: str, token: str) -> None:
    batch, size = dict[str, bytes](), 0
    for file in expected_files(stored):
        with stored.location.failing_to("read"):
            content = stored.location.read(file.key)
        if not file.is_whole(content):
            stored.check_current()
            rows = stored.names_of(file.tasks[1]) if file.tasks else []
            raise DamageError(damage_message(stored.location, f"{file.key} {LOST}", rows))
        if content is not None:
            batch[prefix + file.key], size = content, size + len(content)
        if size > _BATCH_BYTES:
            target.write(batch, drafts(token))
            batch, size = {}, 0
    target.write(batch, drafts(token))
    stored.check_current()


def copy_store(stored: Stored, target: Location, overwrite: bool) -> None:
    stored.require_finished()
    stored.check_current()
    if lost := unreadable_constants(stored):
        raise DamageError(damage_message(stored.location, f"{lost[0]} is missing or altered", []))
    with target.failing_to("write to"):
        check_replaceable(target)
        if target.overlaps(stored.location):
            raise InputError(f"{target} is where this fit is stored. Choose another path.")
        if (read_root(target) or has_broken_root(target)) and not overwrite:
            raise InputError(f"{target} already exists. Choose another path, or pass overwrite=True.")
        with lease(target) as token:
            # On object storage a move is a second copy, so it is made only where there is something to lose.
            staged = f"{drafts(token)}/" if target.folder or read_root(target) else ""
            if staged:
                _copy_files(stored, target, staged, token)
            check_lease(target, token)
            clear(target, stored.root_bytes, token)
            for group in TOP_GROUPS if staged else ():
                target.move(staged + group, group)
            if not staged:
                _copy_files(stored, target, "", token)
            target.sync(file.key for file in expected_files(stored))
            target.write({ROOT: stored.root_bytes}, drafts(token))
            target.sync([ROOT])
