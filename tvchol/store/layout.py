"""Which arrays there are, and how they are cut into files."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tvchol.base.settings import Settings
from tvchol.design.blocks import BLOCKS, prefix_of
from tvchol.design.design import KINDS, STORED, Design
from tvchol.model import Model, unused_outputs
from tvchol.sampler.record import PER_ROW, PER_TERM
from tvchol.terms.drivers import driver_names
from tvchol.terms.kind import stored_name

FORMAT_VERSIONS = (1, 2, 3)  # 2 adds the conditional mean and 3 the factors. A fit gets the lowest that can hold it
GROUPS = ("posterior", "posterior_mean", "last_state", "sample_stats", "constant_data", "observed_data")
TOP_GROUPS = (*GROUPS, *BLOCKS[1:])  # a later block has the same groups, under its name
ALL_GROUPS = (*(prefix_of(block, "/") + group for block in BLOCKS for group in GROUPS), *BLOCKS[1:])

_BLOCK_BYTES = 48e6  # of draws that a task holds before it writes them
_MOST_BLOCK_DRAWS = 100
READ_BYTES = 130e6  # of one chunk of dates over all rows, which is what rebuilding a matrix reads
_MOST_CHUNK_DATES = 64
_MOST_PACKED, _LEAST_PACKED = {"row": 32, "path": 64}, 8  # in one file
_OTHER_FILES = 100  # of a block, about: labels and constants


class Variable(NamedTuple):
    group: str
    dims: tuple[str, ...]
    dtype: str = "float64"

    @property
    def is_path(self) -> bool:
        """Whether it has draws on every kept date, which makes it large."""
        return {"draw", "time"} <= set(self.dims)


def _each(group: str, dims: str, names: str, dtype: str = "float64") -> dict[str, Variable]:
    return {f"{group}/{name}": Variable(group, tuple(dims.split()), dtype) for name in names.split()}


# What a task gives.
WRITTEN_BY_TASKS = {
    **{
        f"{group}/{kind.COEFFICIENT}": Variable(group, (*dims, "time", "row", kind.DIM), "float32")
        for group, dims in (("posterior", ("chain", "draw")), ("posterior_mean", ("chain",)))
        for kind in KINDS
        if kind.COEFFICIENT
    },
    **{f"{own.group}/{name}": Variable(own.group, ("chain", "draw", "row", "slot")) for name, own in PER_TERM.items()},
    **{f"{own.group}/{name}": Variable(own.group, ("chain", "draw", "row")) for name, own in PER_ROW.items()},
    **_each("posterior", "chain draw time row", "variance", "float32"),
    **_each("posterior", "chain draw row driver", "driver_weight"),
    **_each("last_state", "chain draw row term parameter", "term_state"),
    **_each("posterior_mean", "chain time row slot", "inclusion", "float32"),
    **_each("posterior_mean", "chain time row", "variance", "float32"),
    **_each("sample_stats", "chain row slot", "scale_acceptance"),
    **_each("sample_stats", "chain row", "volatility_acceptance dof_acceptance"),
    **_each("sample_stats", "task_ordering row", "rhat ess dates_used dates_filled seconds thin tune"),
    **_each("sample_stats", "task_ordering row", "done", "bool"),
}
# With factors most coefficients stand still. These take the place of the dense ones: see movement.py.
_COMPACT = {
    **_each("posterior", "chain draw row column", "coefficient", "float32"),
    **_each("posterior", "chain draw time path", "movement", "float16"),
    **_each("posterior_mean", "chain row column", "coefficient", "float32"),
    **_each("posterior_mean", "chain time path", "movement", "float16"),
}
SCHEDULE = "known", "run_start", "run_position"  # the fields of a Schedule, among the observed data
DONE = "sample_stats/done"
MAY_BE_ABSENT = ("sample_stats/rhat", "sample_stats/ess")  # release 0.1 wrote no file for NaN
_AFTER_FIRST_RELEASE = {"thin", "tune"}

_LABELS = "chain ordering draw time row col outside slot task_ordering driver parameter factor other_factor column"
_LABELS += " constant"
_DERIVED = "common_scale geometry score_noise path_row path_column path_unit"


def own_arrays(group: str) -> set[str]:
    """Those that tvchol writes in a group, and so may remove."""
    others = {
        "observed_data": ["data", "exog", *SCHEDULE],
        "constant_data": [*_DERIVED.split(), *map(stored_name, STORED)],
    }
    group = group.rpartition("/")[2]
    by_tasks = (path.split("/")[1] for path, entry in (WRITTEN_BY_TASKS | _COMPACT).items() if entry.group == group)
    return {*_LABELS.split(), *others.get(group, ()), *by_tasks}


def _even_piece(total: int, most: float) -> int:
    """The length of the fewest equal pieces, which pads the last one least."""
    return -(-total // -(-total // max(int(most), 1)))


@dataclass(frozen=True)
class Layout:
    model: Model
    settings: Settings
    dates: int
    kept_dates: int
    design: Design
    first_release: bool = False  # whether release 0.1 began the store

    @property
    def series(self) -> int:
        return len(self.design.scale)

    @property
    def format_version(self) -> int:
        return 3 if self.design.factors.width else 2 if self.design.lags.width else 1

    @cached_property
    def readable(self) -> dict[str, Variable]:
        """What can be read, whether it is stored as it is or in parts."""
        unused = unused_outputs(self.model) | (_AFTER_FIRST_RELEASE if self.first_release else set())
        wanted = {path: entry for path, entry in WRITTEN_BY_TASKS.items() if path.split("/")[1] not in unused}
        return {path: entry for path, entry in wanted.items() if 0 not in self.shape(entry)}

    @cached_property
    def variables(self) -> dict[str, Variable]:
        if self.format_version < 3:
            return self.readable
        dense = {"inclusion", *self.design.columns()}
        kept = {path: entry for path, entry in self.readable.items() if path.split("/")[1] not in dense}
        return kept | {path: entry for path, entry in _COMPACT.items() if 0 not in self.shape(entry)}

    @cached_property
    def paths(self) -> tuple[NDArray, NDArray]:
        """The row and the column of each stored path, by rows."""
        rows, columns = np.nonzero(self.design.moving_columns if self.format_version == 3 else np.zeros((0, 0)))
        return rows, columns

    @property
    def columns(self) -> int:
        """Of a row, on one date of one draw."""
        return 1 + sum(kind.width for kind in self.design.kinds if kind.COEFFICIENT)

    @property
    def draw_bytes(self) -> int:
        """Of one draw of all the chains of one task."""
        return self.settings.chains * self.columns * (4 * self.kept_dates + 64)

    @property
    def block_draws(self) -> int:
        return _even_piece(self.settings.draws, min(_BLOCK_BYTES // self.draw_bytes, _MOST_BLOCK_DRAWS))

    @property
    def chunk_dates(self) -> int:
        date_bytes = self.settings.chains * self.block_draws * self.series * self.columns * 4
        return _even_piece(self.kept_dates, min(READ_BYTES // date_bytes, _MOST_CHUNK_DATES))

    def _row_bytes(self, variable: Variable) -> int:
        """Of one row or path in one file, with its padding."""
        return math.prod(self._one_row(variable).values()) * np.dtype(variable.dtype).itemsize

    def _bytes(self, variables: Iterable[Variable]) -> int:
        """That a task gives, on average."""
        blocks, total = -(-self.settings.draws // self.block_draws), 0
        for entry in variables:
            size = self._row_bytes(entry) * (blocks if "draw" in entry.dims else 1)
            total += size * len(self.paths[0]) // self.series if "path" in entry.dims else size
        return total

    @property
    def task_bytes(self) -> int:
        return self._bytes(self.variables.values())

    def packing_bytes(self, threads: int) -> int:
        """What is on the disk twice while so many threads pack."""
        packed = self._bytes(each for each in self.variables.values() if not self._has_own_files(each))
        return packed * min(threads * self._packed["row"], self.series * self.settings.orderings)

    @property
    def files(self) -> int:
        """Of the finished block, with one for each label, constant and array's metadata."""
        shapes = ((self.shape(entry), self.chunks_and_shards(entry)[1]) for entry in self.variables.values())
        results = sum(1 + math.prod(-(-size // file) for size, file in zip(*both, strict=True)) for both in shapes)
        return results + _OTHER_FILES

    @cached_property
    def _sizes(self) -> dict[str, int]:
        settings = self.settings
        return {
            "chain": settings.chains * settings.orderings,
            "task_ordering": settings.orderings,
            "draw": settings.draws,
            "time": self.dates,
            "row": self.series,
            **{kind.DIM: kind.width for kind in self.design.kinds},
            "term": self.design.has_path.shape[2] - self.design.slots.width,
            "column": self.columns - 1,
            "path": len(self.paths[0]),
            "parameter": len(PER_TERM),
            "driver": len(driver_names(self.design)),
        }

    def shape(self, variable: Variable) -> tuple[int, ...]:
        sizes = self._sizes | ({"time": self.kept_dates} if variable.group == "posterior" else {})
        return tuple(sizes[dim] for dim in variable.dims)

    def _one_row(self, variable: Variable) -> dict[str, int]:
        """The shape of a row's block of draws, padded to whole chunks of dates."""
        sizes = {"chain": self.settings.chains, "task_ordering": 1, "draw": self.block_draws, "row": 1, "path": 1}
        sizes |= {"time": -(-self.kept_dates // self.chunk_dates) * self.chunk_dates} if variable.is_path else {}
        return {dim: sizes.get(dim, size) for dim, size in zip(variable.dims, self.shape(variable), strict=True)}

    def _has_own_files(self, variable: Variable) -> bool:
        """A row's dense paths are too large to be written twice. Beside factors it has none."""
        return variable.is_path and self.format_version < 3

    @cached_property
    def _packed(self) -> dict[str, int]:
        """How many rows or paths share a file. One task packs all their arrays, and so holds them at once."""
        found = {}
        for dim, most in _MOST_PACKED.items():
            own = [each for each in self.variables.values() if dim in each.dims and not self._has_own_files(each)]
            fitting = int(_BLOCK_BYTES // max(sum(map(self._row_bytes, own)), 1))
            found[dim] = min(max(fitting, _LEAST_PACKED), most, self._sizes[dim])
        return found

    def chunks_and_shards(self, variable: Variable) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """Paths have chunks of dates inside their files. What has no files of its own is packed with other rows'."""
        file = self._one_row(variable) | ({"row": self.series} if "task_ordering" in variable.dims else {})
        chunk = file | ({"time": self.chunk_dates} if variable.is_path else {})
        if "task_ordering" not in variable.dims and not self._has_own_files(variable):
            file |= self._packed
        return tuple(chunk[dim] for dim in variable.dims), tuple(file[dim] for dim in variable.dims)
