"""Every file that a store must have, known from its metadata and never from a listing."""

import json
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tvchol.store import checksums, chunks
from tvchol.store.checked import DamageError, damage_message
from tvchol.store.chunks import Cut
from tvchol.store.header import ROOT, nodes_of
from tvchol.store.read import Store


def own_metadata(node: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in node.items() if name != "consolidated_metadata"}


class File(NamedTuple):
    key: str
    cut: Cut | None = None  # None for metadata
    tasks: tuple[int, NDArray] | None = None  # the ordering and the rows whose results it holds
    expected: Any = b""  # a shard's mark, or the metadata as the root has it
    may_be_absent: bool = False

    def may_be_whole(self, size: int) -> bool:
        """Going by its size alone."""
        if not (self.cut and self.cut.plain):
            return True
        if self.cut.is_compressed:
            return size > self.cut.index_bytes + len(self.expected)
        count, rest = divmod(size - self.cut.index_bytes - len(self.expected) * self.cut.sharded, self.cut.chunk_bytes)
        return rest == 0 and count >= (not self.cut.is_sparse)

    def is_whole(self, content: bytes | None) -> bool:
        if self.cut is None:
            try:
                found = own_metadata(json.loads(content or b""))
                return checksums.of_json(found) == checksums.of_json(own_metadata(self.expected))
            except (ValueError, AttributeError):
                return False
        return chunks.is_whole(self.cut, content, self.expected) or (content is None and self.may_be_absent)


class Damage(NamedTuple):
    checked: int  # files
    rows: NDArray  # (ordering, row): whether it must be sampled again
    others: list[str]  # keys of metadata, labels and constants

    def message(self, store: Store) -> str | None:
        rows = list(map(str, store.row_names[self.rows.any(axis=0)]))
        parts = [damage_message(store.location, "files are missing or altered", rows)] * bool(rows)
        if self.others:
            what = f"{len(self.others)} files of labels or constants are missing or altered, such as {self.others[0]}"
            parts.append(damage_message(store.location, what, []))
        return " ".join(parts) or None


def expected_files(store: Store) -> Iterator[File]:
    """All but the root."""
    for path, node in nodes_of(store.root).items():
        yield File(f"{path}/{ROOT}", expected=node)
    for cut in (cut for cut in store.cuts.values() if store.has_final_files or not cut.is_result):
        for place in cut.places():
            key, tasks = cut.key(place), (place[0], store.rows_in(cut, place)) if cut.is_result else None
            yield File(key, cut, tasks, store.mark(key), store.may_be_absent(cut))


def unreadable_labels(store: Store) -> list[str]:
    """What Zarr has compressed has no mark, so only decoding it tells."""
    keys = list[str]()
    for cut in (cut for cut in store.cuts.values() if not (cut.plain or cut.is_result)):
        try:
            store.label(cut.path)
        except DamageError:
            keys += map(cut.key, cut.places())
    return keys


def find_damage(store: Store, thorough: bool) -> Damage:
    """Unless `thorough`, draws are not read: a listing shows which are lost or cut short, where there is one."""
    location, rows, others, files = store.location, ~store.done, list[str](), list(expected_files(store))

    def is_whole(file: File) -> bool:
        is_listed = file.cut and file.key in listed and "task_ordering" not in file.cut.dims[: file.cut.is_result]
        is_excused = is_listed and file.may_be_whole(listed[file.key])
        return bool(is_excused or (file.tasks and rows[file.tasks].all()) or file.is_whole(location.read(file.key)))

    with location.failing_to("read"):
        groups = () if thorough or location.is_web else {path.partition("/")[0] for path in nodes_of(store.root)}
        listed = {key: size for group in groups for key, size in location.sizes(group).items()}
        for file, whole in zip(files, location.each(is_whole, files), strict=True) if thorough or listed else ():
            if file.tasks and not whole:
                rows[file.tasks] = True
            elif not whole:
                others.append(file.key)
        others += unreadable_labels(store) if thorough else []
    store.check_current()
    return Damage(len(files) + 1, np.array(rows), list(dict.fromkeys(others)))
