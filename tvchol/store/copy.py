"""Copying a store. The target changes only once a whole, checked copy stands beside it."""

import json
import uuid

from tvchol.errors import InputError
from tvchol.store.checked import LOST, DamageError, damage_message
from tvchol.store.create import Files
from tvchol.store.header import ROOT
from tvchol.store.location import Location
from tvchol.store.migrate import convert
from tvchol.store.read import Store
from tvchol.store.replace import begin, beside, check_replaceable, holding, holds_a_store, promote
from tvchol.store.verify import expected_files, unreadable_labels


def _checked_files(store: Store) -> Files:
    for file in expected_files(store):
        with store.location.failing_to("read"):
            content = store.location.read(file.key)
        if content is None or not file.is_whole(content):
            store.check_current()
            rows = list(map(str, store.row_names[file.tasks[1]])) if file.tasks else []
            raise DamageError(damage_message(store.location, f"{file.key} {LOST}", rows))
        yield file.key, content
    store.check_current()


def copy_store(store: Store, target: Location, overwrite: bool) -> None:
    """The copy has today's format."""
    store.require_finished()
    store.check_current()
    if lost := unreadable_labels(store):
        raise DamageError(damage_message(store.location, f"{lost[0]} is missing or altered", []))
    with target.failing_to("write to"):
        check_replaceable(target)
        if target.overlaps(store.location):
            raise InputError(f"{target} is where this fit is stored. Choose another path.")
        if (is_taken := holds_a_store(target)) and not overwrite:
            raise InputError(f"{target} already exists. Choose another path, or pass overwrite=True.")
        with holding(target, store.identity if store.is_current_format else uuid.uuid4().hex) as held:
            # On object storage a move is a second copy, so it is made only where there is something to lose.
            writer = beside(held) if target.folder or is_taken else held
            if store.is_current_format:
                begin(writer, store.root["attributes"])
                writer.write_all(_checked_files(store))
                writer.write({ROOT: json.dumps(store.root).encode()})
            else:
                convert(store, writer, skips_damage=False)
            if writer is not held:
                promote(held)
