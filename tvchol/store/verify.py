"""Every file that a store must have, known from its metadata and never from a listing."""

import json
from collections.abc import Iterator
from typing import Any, NamedTuple

from numpy.typing import NDArray

from tvchol.store import checksums, chunks
from tvchol.store.chunks import Cut
from tvchol.store.header import ROOT
from tvchol.store.layout import MAY_BE_ABSENT, TOP_GROUPS
from tvchol.store.read import DamageError, Stored, damage_message


def _own_metadata(node: dict[str, Any]) -> str:
    return checksums.of_json({name: value for name, value in node.items() if name != "consolidated_metadata"})


class File(NamedTuple):
    key: str
    cut: Cut | None = None  # None for metadata
    task: tuple[int, int] | None = None  # the ordering and row that write it
    expected: Any = b""  # a shard's mark, or the metadata as the root has it

    def is_whole(self, content: bytes | None) -> bool:
        if self.cut is None:
            try:
                return _own_metadata(json.loads(content or b"")) == _own_metadata(self.expected)
            except (ValueError, AttributeError):
                return False
        return chunks.is_whole(self.cut, content, self.expected) or (content is None and self.cut.path in MAY_BE_ABSENT)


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
            key, task = cut.key(place), (place[0], stored.owner(cut, place)) if path in stored.by_tasks else None
            yield File(key, cut, task, stored.mark(key))


def unreadable_constants(stored: Stored) -> list[str]:
    """These are compressed, so only decoding them tells."""
    keys = []
    for path in stored.every_cut.keys() - stored.by_tasks:
        try:
            stored.zarr_array(path)[:]
        except (DamageError, ValueError, RuntimeError):
            keys.append(f"{path}/c/0")
    return sorted(keys)


def find_damage(stored: Stored, thorough: bool) -> Damage:
    """Unless `thorough`, draws are not read: a listing shows which are lost, where there is one."""
    location, rows, others, files = stored.location, ~stored.done, list[str](), list(expected_files(stored))
    with location.failing_to("read"):
        listed = set() if thorough or location.is_web else {key for group in TOP_GROUPS for key in location.keys(group)}
        for file in files if thorough or listed else ():
            if (
                (file.cut and file.key in listed)
                or (file.task and rows[file.task])
                or file.is_whole(location.read(file.key))
            ):
                continue
            if file.task:
                rows[file.task] = True
            else:
                others.append(file.key)
        if thorough:
            others += unreadable_constants(stored)
            if not others:
                stored.tree()  # which refuses labels that are whole, but another fit's
    stored.check_current()
    return Damage(len(files) + 1, rows, list(dict.fromkeys(others)))
