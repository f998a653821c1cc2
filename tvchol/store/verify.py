"""Every file that a store must have, known from its metadata and never from a listing."""

import json
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tvchol.store import checksums, chunks
from tvchol.store.checked import DamageError, damage_message
from tvchol.store.chunks import Cut
from tvchol.store.header import PENDING, ROOT
from tvchol.store.layout import MAY_BE_ABSENT, TOP_GROUPS
from tvchol.store.read import Stored
from tvchol.store.write import Target, is_packed, is_statistic


def _own_metadata(node: dict[str, Any]) -> str:
    return checksums.of_json({name: value for name, value in node.items() if name != "consolidated_metadata"})


class File(NamedTuple):
    key: str
    cut: Cut | None = None  # None for metadata
    tasks: tuple[int, NDArray] | None = None  # the ordering and the rows whose results it holds
    expected: Any = b""  # a shard's mark, or the metadata as the root has it
    place: tuple[int, ...] = ()

    def may_be_whole(self, size: int) -> bool:
        """Going by its size alone, which is known only for what tasks write."""
        if not (self.cut and self.cut.plain and self.tasks):
            return True
        cut, axis = self.cut, self.cut.row_axis
        count = cut.chunks_in_file // cut.grid[axis] * -(-len(cut.held(self.place[axis])) // cut.chunk[axis])
        return size == count * cut.chunk_bytes + cut.index_bytes + len(self.expected) * cut.sharded

    def is_whole(self, content: bytes | None) -> bool:
        if self.cut is None:
            try:
                return _own_metadata(json.loads(content or b"")) == _own_metadata(self.expected)
            except (ValueError, AttributeError):
                return False
        may_lack = self.cut.path in MAY_BE_ABSENT and not self.expected
        return chunks.is_whole(self.cut, content, self.expected) or (content is None and may_lack)


class Damage(NamedTuple):
    checked: int  # files
    rows: NDArray  # (ordering, row): whether it must be sampled again
    others: list[str]  # keys of metadata, labels and constants

    def message(self, stored: Stored) -> str | None:
        rows = list(map(str, stored.row_names[self.rows.any(axis=0)]))
        parts = [damage_message(stored.location, "files are missing or altered", rows)] * bool(rows)
        if self.others:
            what = f"{len(self.others)} files of labels or metadata are missing or altered, such as {self.others[0]}"
            parts.append(damage_message(stored.location, what, []))
        return " ".join(parts) or None


def expected_files(stored: Stored) -> Iterator[File]:
    """All but the root."""
    for path, node in stored.root["consolidated_metadata"]["metadata"].items():
        yield File(f"{path}/{ROOT}", expected=node)
    for path, cut in stored.every_cut.items():
        for place in cut.places():
            key, tasks = cut.key(place), (place[0], stored.owners(cut, place)) if path in stored.by_tasks else None
            yield File(key, cut, tasks, stored.mark(key), place)


def unreadable_constants(stored: Stored) -> list[str]:
    """These are compressed, so only decoding them tells."""
    keys = []
    for path in stored.every_cut.keys() - stored.by_tasks:
        try:
            stored.zarr_array(path)[:]
        except (DamageError, ValueError, RuntimeError):
            keys.append(f"{path}/c/0")
    return sorted(keys)


def _waiting(stored: Stored, file: File, pending: set[str]) -> NDArray:
    """For each row of a file: whether its part is still pending, so that the file need not hold it."""
    assert file.cut and file.tasks
    if not (pending and is_packed(file.cut)):
        return np.zeros(len(file.tasks[1]), bool)
    at = max(number for number, block in enumerate(stored.blocks) if file.key.startswith(block.prefix))
    target, first = Target.of(stored.blocks[at], stored.location, ""), sum(len(own.names) for own in stored.blocks[:at])
    pack = target.pack_of(file.cut, file.place)
    return np.array([target.pending(pack, row - first) in pending for row in file.tasks[1]])


def find_damage(stored: Stored, thorough: bool) -> Damage:
    """Unless `thorough`, draws are not read: a listing shows which are lost or cut short, where there is one."""
    location, rows, others, files = stored.location, ~stored.done, list[str](), list(expected_files(stored))

    def is_whole(file: File) -> bool:
        is_listed = file.cut and file.key in listed and not is_statistic(file.cut)
        is_excused = is_listed and file.may_be_whole(listed[file.key])
        return bool(is_excused or (file.tasks and rows[file.tasks].all()) or file.is_whole(location.read(file.key)))

    with location.failing_to("read"):
        groups = () if thorough or location.is_web else TOP_GROUPS
        listed = {key: size for group in groups for key, size in location.sizes(group).items()}
        pending = set() if stored.done.all() or location.is_web else set(location.keys(PENDING))
        for file, whole in zip(files, location.each(is_whole, files), strict=True) if thorough or listed else ():
            if file.tasks and not whole:
                rows[file.tasks] |= ~_waiting(stored, file, pending)
            elif not whole:
                others.append(file.key)
        if thorough:
            others += unreadable_constants(stored)
            if not others:
                stored.tree()  # which refuses labels that are whole, but another fit's
    stored.check_current()
    return Damage(len(files) + 1, rows, list(dict.fromkeys(others)))
