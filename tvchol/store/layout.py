"""How a block's arrays are cut into files, and its rows into batches. No cluster has a say in it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from tvchol.base.settings import Settings
from tvchol.base.spread import GROUP
from tvchol.compiled.lanes import LANES
from tvchol.sampler.chains import sweep_cost
from tvchol.sampler.record import PER_ROW, PER_TERM
from tvchol.store.chunks import RAGGED, Cut
from tvchol.store.variables import MOVEMENT, PANEL, RESULTS, STATISTICS
from tvchol.terms.drivers import DRIVERS

READ_BYTES = 130e6  # of one chunk of dates over all rows, which is what rebuilding a matrix reads
UNIT_SECONDS = 5e-9  # of a path, date, lane and sweep, on a recent core
_BLOCK_BYTES = 48e6  # of draws that a task holds before it writes them, and of a file of constants
_MOST_BLOCK_DRAWS, _CHUNK_DATES = 100, 64
# A batch spares files and tasks. But a kill loses it whole, and a cluster needs many to share out.
_MOST_BATCH_ROWS, _BATCH_SECONDS, _LEAST_BATCHES = 32, 3.0, 64
_FEW_ROWS, _FEW_BATCHES = 4, 12  # but reading a part for a single row takes a tenth of its time
_FREE_BYTES, _BYTES_A_VALUE, _LEAST_KEPT = 3e8, 300, 12  # for the paths' draws: in any case, or by the panel's size
_WIDER = {"f2": "f4", "f4": "f8"}


def _even_piece(total: int, most: float) -> int:
    """The length of the fewest equal pieces, which pads the last one least."""
    return -(-total // -(-total // max(int(most), 1)))


def constant_cut(
    path: str, dims: tuple[str, ...], shape: tuple[int, ...], dtype: np.dtype, is_sparse: bool, tile: int = 0
) -> Cut:
    """So that a task can read the part of a few series, and of one ordering. A `tile` of so many has its own files."""
    chunk = [
        1 if dim in ("chain", "task_ordering") and len(dims) > 1 else size
        for dim, size in zip(dims, shape, strict=True)
    ]
    file = list(shape)
    for axis in (axis for axis, dim in enumerate(dims) if dim in ("row", "candidate") and len(dims) > 1):
        is_long = {"time", "step", "col"} & set(dims)
        chunk[axis] = 1 if is_long else _even_piece(shape[axis], GROUP)
        chunk_bytes = dtype.itemsize * math.prod(shape) / shape[axis] * chunk[axis]
        file[axis] = chunk[axis] * _even_piece(-(-shape[axis] // chunk[axis]), _BLOCK_BYTES // chunk_bytes)
        if path.endswith(PANEL):  # each of its files has a task of its own
            file[axis] = min(GROUP, shape[axis])
        if tile:
            file[axis], chunk[axis] = tile, 1 if is_long else math.gcd(tile, _MOST_BATCH_ROWS)
    is_padded = bool(tile) and "chain" in dims
    return Cut(path, dims, shape, dtype.name, tuple(file), tuple(chunk), is_sparse=is_sparse, is_compressed=is_padded)


@dataclass(frozen=True)
class Layout:
    settings: Settings
    sizes: Mapping[str, int]  # of the constants' dimensions
    kept_dates: int
    terms: NDArray  # (ordering, row), as the next two
    moving: NDArray
    paths: NDArray
    links: int = 0  # of all the rows
    is_exact: bool = False  # whether draws keep the precision of those that they are converted from
    constant_bytes: int = 0
    is_wide: bool = False  # whether results are read a few draws at a time, so that a chunk holds many rows

    @property
    def series(self) -> int:
        return self.sizes["row"]

    @property
    def dates(self) -> int:
        return self.sizes["time"]

    @property
    def lanes(self) -> int:
        return -(-self.settings.chains // LANES) * LANES

    @property
    def work(self) -> NDArray:
        """(ordering, row): the paths, dates, lanes and sweeps of a row that mixes as is usual."""
        return sweep_cost(self.terms, self.moving) * (float(self.dates) * self.lanes * self.settings.sweeps)

    @property
    def draw_bytes(self) -> int:
        """Of one draw of all the chains of one row, on its way to the store."""
        return self.settings.chains * (2 * self.sizes["path"] * self.kept_dates + 64 * self.sizes["column"])

    @property
    def block_draws(self) -> int:
        return _even_piece(self.settings.draws, min(_BLOCK_BYTES // self.draw_bytes, _MOST_BLOCK_DRAWS))

    @property
    def _read_bytes(self) -> int:
        """Of one date of one draw of an ordering's chains, over all rows."""
        others = self.series * (self.sizes["column"] - self.sizes["slot"]) + 8 * self.sizes.get("factor", 0) ** 2
        return 4 * self.settings.chains * (self.links + others)

    @property
    def chunk_draws(self) -> int:
        most = READ_BYTES / self._read_bytes if self.is_wide else math.inf
        return max(
            count for count in range(1, self.block_draws + 1) if not self.block_draws % count and count <= max(most, 1)
        )

    @property
    def chunk_dates(self) -> int:
        draws = min(self.settings.draws, _MOST_BLOCK_DRAWS)
        blocks = max(draws // self.block_draws, 1)  # or a long row's are tiny
        most = READ_BYTES // (self._read_bytes * self.settings.orderings * draws)
        return _even_piece(self.kept_dates, min(most, _CHUNK_DATES * blocks))

    def stride(self) -> int:
        """Between the dates of a large panel that keep their draws."""
        date_bytes = 2.0 * self.settings.chains * self.settings.draws * self.paths.sum()
        room = max(_FREE_BYTES, _BYTES_A_VALUE * self.series * self.dates)
        return min(math.ceil(date_bytes * self.dates / room), max(self.dates // _LEAST_KEPT, 1))

    def _cut(self, path: str, rows: int) -> Cut:
        variable, settings = (RESULTS | STATISTICS)[path], self.settings
        sizes = {
            **self.sizes,
            "chain": settings.chains * settings.orderings,
            "task_ordering": settings.orderings,
            "draw": settings.draws,
            "parameter": len(PER_TERM),
            "error": len(PER_ROW) + len(DRIVERS) + self.sizes.get("feature", 0),
            "move": 2 + self.sizes["slot"],
        }
        file = sizes | {"chain": settings.chains, "task_ordering": 1, "draw": self.block_draws, "row": rows}
        chunk = file | dict.fromkeys(("row", *RAGGED), 1)
        if self.is_wide and path in (MOVEMENT, "posterior/coefficient"):
            chunk |= {"row": rows, "draw": self.chunk_draws}
        if path == MOVEMENT:
            sizes["time"], chunk["time"] = self.kept_dates, self.chunk_dates
            file["time"] = -(-self.kept_dates // self.chunk_dates) * self.chunk_dates
        elif path in STATISTICS:
            file["row"] = chunk["row"] = self.series
        is_wider = self.is_exact and not path.endswith("coefficient")
        dtype = np.dtype(_WIDER.get(variable.dtype, variable.dtype) if is_wider else variable.dtype).name
        shape, files, chunks = (tuple(along[dim] for dim in variable.dims) for along in (sizes, file, chunk))
        return Cut(
            path,
            variable.dims,
            shape,
            dtype,
            files,
            chunks,
            is_compressed=path == MOVEMENT or (self.is_wide and "draw" in variable.dims),
        )

    @cached_property
    def row_bytes(self) -> NDArray:
        """(ordering, row): of a row's results, before any compression."""
        used = {"path": self.paths, "term": self.terms, "slot": np.minimum(self.terms, self.sizes["slot"])}
        total = np.zeros(self.paths.shape)
        for cut in (self._cut(path, 1) for path in RESULTS):
            share = math.prod(used[dim].clip(1) / self.sizes[dim] for dim in cut.dims if dim in RAGGED)
            blocks = -(-self.settings.draws // self.block_draws) if "draw" in cut.dims else 1
            total += float(blocks) * (share * cut.chunks_in_file * cut.chunk_bytes + cut.index_bytes)
        return total

    @cached_property
    def batch_rows(self) -> int:
        """How many rows one task samples, and one file holds."""
        if self.block_draws < self.settings.draws:
            return 1
        by_time, by_size = _BATCH_SECONDS / (UNIT_SECONDS * self.work.mean()), _BLOCK_BYTES / self.row_bytes.max()
        by_count = max(self.paths.size / _LEAST_BATCHES, min(_FEW_ROWS, self.paths.size / _FEW_BATCHES))
        return _even_piece(self.series, min(_MOST_BATCH_ROWS, by_time, by_size, by_count))

    @cached_property
    def cuts(self) -> dict[str, Cut]:
        return {path: self._cut(path, self.batch_rows) for path in RESULTS | STATISTICS}

    @property
    def files(self) -> int:
        """Of the results."""
        return sum(math.prod(cut.file_counts) for cut in self.cuts.values())
