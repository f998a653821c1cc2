"""Filling in one row of a store."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tvchol.errors import TvcholError
from tvchol.store import chunks
from tvchol.store.chunks import Cut, mark_of
from tvchol.store.header import ROOT, is_laid_out, parsed_root
from tvchol.store.layout import DONE
from tvchol.store.lease import check_lease, drafts, holds_lease
from tvchol.store.location import Content, Location
from tvchol.store.movement import Movements
from tvchol.store.read import Stored
from tvchol.terms.kind import Task


@dataclass(frozen=True, repr=False)
class Target:
    """A store that a driver holds."""

    location: Location
    token: str
    cuts: dict[str, Cut]  # of the arrays that tasks write
    attributes: dict[str, Any]
    fit_mark: str
    paths: Movements

    @classmethod
    def of(cls, stored: Stored, location: Location, token: str) -> "Target":
        cuts = {path: stored.cuts[path] for path in stored.layout.variables}
        if not all(cut.plain and cut.file[cut.row_axis] == 1 for cut in cuts.values()):
            raise TvcholError(f"{location} was rewritten in another encoding, so it can be read but not resumed.")
        return cls(location, token, cuts, stored.root["attributes"], stored.fit_mark, stored.paths)


class RowWriter:
    """Writes one task's part of each array."""

    def __init__(self, target: Target, ordering: int, row: int) -> None:
        self.target, self.location, self.written = target, target.location, set[str]()
        self.task, self.place = Task(ordering, row), {"chain": ordering, "task_ordering": ordering, "row": row}

    def _key(self, cut: Cut, **place: int) -> str:
        return cut.key(tuple((self.place | place).get(dim, 0) for dim in cut.dims))

    def write(self, groups: tuple[str, ...], values: dict[str, Any], block: int = 0) -> None:
        """Write those of the named values that the groups hold. They lack the dimensions that the task fixes."""
        files: dict[str, Content] = {}
        paths = self.target.paths
        if "columns" in values and "posterior/coefficient" in self.target.cuts:
            values = values | paths.compact(self.task, values["columns"])
        for path, cut in self.target.cuts.items():
            group, name = path.split("/")
            if group not in groups or name not in values:
                continue
            if "path" in cut.dims:
                numbers = enumerate(paths.of_row(self.task.row))
                parts = {self._key(cut, draw=block, path=number): values[name][..., [at]] for at, number in numbers}
            else:
                fixed = [axis for axis, dim in enumerate(cut.dims) if dim in ("task_ordering", "row")]
                parts = {self._key(cut, draw=block): np.expand_dims(values[name], fixed)}
            files |= {key: chunks.encoded(cut, part, mark_of(self.target.fit_mark, key)) for key, part in parts.items()}
        check_lease(self.location, self.target.token)
        self.location.write(files, drafts(self.target.token))
        self.written.update(files)
        if not self.location.folder and not holds_lease(self.location, self.target.token):
            self._take_back(list(files))

    def _take_back(self, keys: list[str]) -> None:
        """Object storage cannot fence a late write. If it has landed in another fit, that row must show as lost."""
        root = parsed_root(self.location.read(ROOT))
        if root is None or not is_laid_out(root) or root["attributes"] != self.target.attributes:
            self.reopen()
            self.location.remove(*keys)
        check_lease(self.location, self.target.token)

    def finish(self) -> None:
        """The flag comes last, and only once all that it vouches for would survive a power cut."""
        self.location.sync(self.written)
        self.write(("sample_stats",), {"done": True})

    def reopen(self) -> None:
        """Remove the row's flag, so that it counts as missing until it is written again."""
        self.location.remove(self._key(self.target.cuts[DONE]))
