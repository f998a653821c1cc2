"""Filling in one row of a store.

Every file has one writer. A row's large arrays have files of their own. Its small ones wait in a *pending* file
until `pack.py` joins them with other rows', and its statistics go to the driver, for `ledger.py`.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from tvchol.errors import TvcholError
from tvchol.store import chunks
from tvchol.store.chunks import Cut, mark_of
from tvchol.store.header import PENDING, ROOT, is_laid_out, parsed_root
from tvchol.store.lease import check_lease, drafts, holds_lease
from tvchol.store.location import Content, Location
from tvchol.store.movement import Movements
from tvchol.store.read import Stored
from tvchol.terms.kind import Task


class Pack(NamedTuple):
    """The files that hold the same rows or paths, and the same block of draws."""

    dim: str  # "row" or "path"
    ordering: int
    number: int  # along that dimension
    block: int


def is_statistic(cut: Cut) -> bool:
    return "task_ordering" in cut.dims


def is_packed(cut: Cut) -> bool:
    return cut.file[cut.row_axis] > 1 and not is_statistic(cut)


@dataclass(frozen=True, repr=False)
class Target:
    """One block of a store that a driver holds."""

    location: Location
    token: str
    prefix: str
    cuts: dict[str, Cut]  # of the arrays that tasks give
    attributes: dict[str, Any]
    fit_mark: str
    paths: Movements

    @classmethod
    def of(cls, stored: Stored, location: Location, token: str) -> "Target":
        cuts = {path: stored.cuts[path] for path in stored.layout.variables}
        return cls(location, token, stored.prefix, cuts, stored.root["attributes"], stored.fit_mark, stored.paths)

    def check_writable(self) -> None:
        if not all(cut.plain and (cut.chunk[cut.row_axis] == 1 or is_statistic(cut)) for cut in self.cuts.values()):
            raise TvcholError(f"{self.location} was rewritten in another encoding, so it can be read but not resumed.")

    @property
    def block_draws(self) -> int:
        return self.cuts["posterior/variance"].chunk[1]

    @cached_property
    def last_block(self) -> int:
        """Of draws. What has no draws is written with it."""
        return (self.cuts["posterior/variance"].shape[1] - 1) // self.block_draws

    def place(self, cut: Cut, ordering: int, number: int, block: int) -> tuple[int, ...]:
        known = {"chain": ordering, "task_ordering": ordering, "row": number, "path": number, "draw": block}
        return tuple(known.get(dim, 0) for dim in cut.dims)

    def pack_of(self, cut: Cut, place: tuple[int, ...]) -> Pack:
        block = place[1] if "draw" in cut.dims else self.last_block
        return Pack(cut.dims[cut.row_axis], place[0], place[cut.row_axis], block)

    def packed(self, pack: Pack) -> list[Cut]:
        """Its arrays, in the order of a pending file."""
        cuts = (cut for cut in self.cuts.values() if is_packed(cut) and pack.dim in cut.dims)
        return [cut for cut in cuts if "draw" in cut.dims or pack.block == self.last_block]

    def items(self, dim: str, row: int) -> range:
        return self.paths.of_row(row) if dim == "path" else range(row, row + 1)

    def pending(self, pack: Pack, row: int) -> str:
        """No other fit has a file of this name."""
        return f"{PENDING}/{self.prefix}{'.'.join(map(str, pack))}/{row}-{self.fit_mark}"

    def write(self, files: Mapping[str, Content]) -> None:
        """Durably, and only while this run holds the store. Pending files alone can harm no other run."""
        must_ask = not all(key.startswith(PENDING) for key in files)
        if must_ask:
            check_lease(self.location, self.token)
        self.location.write(files, drafts(self.token))
        self.location.sync(files)
        if must_ask and not self.location.folder and not holds_lease(self.location, self.token):
            # Object storage cannot fence a late write. If it has landed in another fit, it must show as lost.
            root = parsed_root(self.location.read(ROOT))
            if root is None or not is_laid_out(root) or root["attributes"] != self.attributes:
                self.location.remove(*files)
            check_lease(self.location, self.token)


class RowWriter:
    """Writes one task's part of each array."""

    def __init__(self, target: Target, ordering: int, row: int) -> None:
        self.target, self.task = target, Task(ordering, row)

    def _rows(self, path: str, values: dict[str, Any]) -> Iterator[tuple[int, Any]]:
        """Each of the task's rows or paths of an array, with its values."""
        cut, own = self.target.cuts[path], values[path]
        for at, item in enumerate(self.target.items(cut.dims[cut.row_axis], self.task.row)):
            yield item, own[..., [at]] if "path" in cut.dims else np.expand_dims(own, cut.row_axis)

    def write(self, groups: Mapping[str, dict[str, Any]], block: int) -> None:
        """`groups` has each group's values by name, without the dimensions that the task fixes.

        The last block of draws comes with the groups that have none.
        """
        target, values, files, pending = self.target, dict[str, Any](), dict[str, Content](), dict[str, list[Any]]()
        for group, named in groups.items():
            if "columns" in named and f"{group}/coefficient" in target.cuts:
                named = named | target.paths.compact(self.task, named["columns"])
            values |= {f"{group}/{name}": own for name, own in named.items()}
        for path, cut in target.cuts.items():
            for item, own in self._rows(path, values) if path in values and not is_statistic(cut) else ():
                place = target.place(cut, self.task.ordering, item // cut.file[cut.row_axis], block)
                if is_packed(cut):
                    key = target.pending(target.pack_of(cut, place), self.task.row)
                    pending.setdefault(key, [[mark_of(target.fit_mark, key)]]).append(chunks.encoded_chunks(cut, own))
                else:
                    files[cut.key(place)] = chunks.encoded(cut, own, mark_of(target.fit_mark, cut.key(place)))
        target.write(files | {key: chain(*parts) for key, parts in pending.items()})
