"""Writing to a store that a driver holds. Every file has one writer, and the root is what makes a stage count."""

import json
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tvchol.errors import TvcholError
from tvchol.store import checksums, chunks
from tvchol.store.checked import Arrays
from tvchol.store.chunks import Cut, Place
from tvchol.store.header import ROOT, nodes_of, parsed_root, root_content
from tvchol.store.lease import check_lease, drafts, holds_lease
from tvchol.store.location import Content, Location
from tvchol.store.read import Store
from tvchol.store.variables import MOVEMENT, RESULTS

Nodes = dict[str, Any]  # metadata, by path
_HELD_BYTES = 50e6  # of files that wait to be written together


@dataclass(frozen=True, repr=False)
class Writer:
    location: Location
    token: str  # of its lease
    identity: str  # of the fit
    folder: str = ""  # in the location, while the fit is made ready beside the one that it replaces

    @property
    def place(self) -> Location:
        return self.location.inside(self.folder) if self.folder else self.location

    def store(self) -> Store:
        """As it now stands."""
        return Store(self.place, self.identity)

    def write(self, files: Mapping[str, Content]) -> None:
        """Durably, and only while this run holds the store."""
        location, files = self.location, {f"{self.folder}/{key}".lstrip("/"): each for key, each in files.items()}
        with location.failing_to("write to"):
            check_lease(location, self.token)
            location.write(files, drafts(self.token))
            location.sync(files)
            if not location.folder and not holds_lease(location, self.token):
                # Object storage cannot fence a late write. If it has landed in another fit, it must show as lost.
                if Arrays.identity_of(self.place.read(ROOT)) != self.identity:
                    location.remove(*files)
                check_lease(location, self.token)

    def write_all(self, files: Iterable[tuple[str, bytes]]) -> Nodes:
        """Any number of them. Returns the metadata among them."""
        held, size, nodes = dict[str, bytes](), 0, {}
        for key, content in files:
            held[key], size = content, size + len(content)
            if key.endswith(f"/{ROOT}"):
                nodes[key.removesuffix(f"/{ROOT}")] = json.loads(content)
            if size > _HELD_BYTES:
                self.write(held)
                held, size = {}, 0
        self.write(held)
        return nodes

    def commit(self, nodes: Nodes | None = None, **changes: Any) -> None:
        """Add these arrays and attributes to the root in one step. A user's own attributes stay."""
        key = f"{self.folder}/{ROOT}".lstrip("/")
        with self.location.failing_to("write to"):
            root = parsed_root(before := self.location.read(key))
            check_lease(self.location, self.token)
            if root and root["attributes"].get("identity") == self.identity:
                content = root_content(checksums.sealed(changes, root["attributes"]), nodes_of(root) | (nodes or {}))
                if self.location.swap(key, before, content, drafts(self.token)):
                    return self.location.sync([key])
        raise TvcholError(f"{self.location} was replaced or removed while this run was writing to it.")


def _has_shared_chunks(cut: Cut) -> bool:
    return cut.chunk[cut.dims.index("row")] > 1


class Shards:
    """The files of one batch of rows."""

    def __init__(self, arrays: Arrays, prefix: str, ordering: int, number: int) -> None:
        self.arrays, self.cuts = arrays, {path: arrays.cuts[prefix + path] for path in RESULTS}
        self.known = {"chain": ordering, "row": number}
        self.waiting = defaultdict[Cut, dict[int, NDArray]](dict)  # rows that share their chunks
        self.chunks = defaultdict[tuple[Cut, Place], dict[int, Any]](dict)
        _, self.block_draws, _, self.size, _ = self.cuts[MOVEMENT].file
        self.last_block = self.cuts[MOVEMENT].file_counts[1] - 1
        self.rows = self.cuts[MOVEMENT].held(self._place(self.cuts[MOVEMENT], 0))

    def _place(self, cut: Cut, block: int) -> Place:
        return tuple((self.known | {"draw": block}).get(dim, 0) for dim in cut.dims)

    def add(self, row: int, values: Mapping[str, NDArray], block: int) -> None:
        """A row's block of draws by path, without the dimension `row`. Means come with the last."""
        for path, given in values.items():
            if _has_shared_chunks(cut := self.cuts[path]):
                self.waiting[cut][row % self.size] = given
                continue
            found = chunks.encoded_chunks(cut, np.expand_dims(given, cut.dims.index("row")), row % self.size)
            self.chunks[cut, self._place(cut, block)] |= found

    def keep(self, rows: Iterable[int]) -> None:
        """What the store holds of these. Raises ValueError unless it is whole."""
        wanted = [row % self.size for row in rows]
        for cut in self.cuts.values() if wanted else ():
            if _has_shared_chunks(cut):
                raise ValueError("its rows are written together")
            along = [wanted if dim == "row" else range(count) for dim, count in zip(cut.dims, cut.grid, strict=True)]
            numbers, place = cut.numbers_in_file(along), self._place(cut, 0)
            found = zip(numbers, self.arrays.stored_chunks(cut, place, numbers), strict=True)
            self.chunks[cut, place] |= {number: chunk for number, chunk in found if chunk is not None}

    def files(self) -> dict[str, Content]:
        """Of what has been added since the last call."""
        while self.waiting:
            cut, rows = self.waiting.popitem()
            *leading, width = np.max([values.shape for values in rows.values()], axis=0)
            joined = np.full((*leading, self.size, width), np.nan, cut.little)
            for at, values in rows.items():
                joined[..., at, : values.shape[-1]] = values
            self.chunks[cut, self._place(cut, 0)] = chunks.encoded_chunks(cut, joined)
        found = {cut.key(place): (cut, held) for (cut, place), held in self.chunks.items()}
        self.chunks.clear()
        return {key: chunks.as_file(cut, held, self.arrays.mark(key)) for key, (cut, held) in found.items()}
