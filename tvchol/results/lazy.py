"""Dask graphs over a store. A task reads within one stored chunk of dates, and no block is large."""

import uuid
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.task_spec import DataNode, Task, TaskRef
from numpy.typing import NDArray

from tvchol.base.labels import pieces
from tvchol.base.limits import BLOCK_BYTES
from tvchol.engine.progress import Meter
from tvchol.results import blocks
from tvchol.results.blocks import Source
from tvchol.store.layout import READ_BYTES

_SIDE = 128  # of a block of a matrix


def _lengths(parts: list[slice]) -> tuple[int, ...]:
    return tuple(piece.stop - piece.start for piece in parts)


def date_groups(dates: NDArray, chunk: int, most: float) -> list[NDArray]:
    """Runs of at most `most` dates that lie in one stored chunk."""
    runs = np.split(dates, np.flatnonzero(np.diff(dates // chunk)) + 1)
    return [run[piece] for run in runs for piece in pieces(len(run), most)]


def _read(source: Source, meter: Meter, **where: Any) -> blocks.Drawn:
    meter.step()
    return blocks.read_draws(source, **where)


class _Graph:
    """The source is one node that the tasks share, so that it is sent to each worker once."""

    def __init__(self, source: Source) -> None:
        self.token, self.shape = uuid.uuid4().hex, source.quantity.shape
        self.source = TaskRef(f"source-{self.token}")
        self.tasks: dict[Any, Any] = {self.source.key: DataNode(self.source.key, source)}
        self.meter = Meter(f"Rebuilding the {source.quantity.name.removesuffix('_on').replace('_', ' ')}", 0)
        self.value_bytes = 8 * int(np.prod(self.shape))

    def add(
        self, step: str, index: tuple[int, ...], function: Callable[..., Any], *inputs: Any, **fixed: Any
    ) -> TaskRef:
        key: Any = (f"{step}-{self.token}", *index, *(0 for _ in self.shape))
        self.tasks[key] = Task(key, partial(function, **fixed), self.source, *inputs)
        return TaskRef(key)

    def read(self, index: tuple[int, ...], **where: Any) -> TaskRef:
        self.meter.total += 1
        return self.add("read", index, _read, meter=self.meter, **where)

    def array(self, step: str, *chunks: tuple[int, ...]) -> da.Array:
        every = (*chunks, *((size,) for size in self.shape))
        return da.Array(self.tasks, f"{step}-{self.token}", every, meta=np.empty((0,) * len(every)))


def lazy_draws(source: Source, dates: NDArray) -> da.Array:
    """(chain, draw, time, ...)"""
    if is_in_blocks(source):
        return _by_blocks(_block_draws, source, dates, ("chain", "draw"), source.stored.settings.all_draws)
    graph, settings, read_draws = _Graph(source), source.stored.settings, draws_in_a_read(source)
    most_draws = BLOCK_BYTES / (graph.value_bytes * settings.chains)
    stored_blocks, groups = pieces(settings.draws, read_draws), date_groups(dates, dates_together(source), len(dates))
    # One read feeds several blocks of the result, which is much the larger.
    by_draw = [(b, part) for b, size in enumerate(_lengths(stored_blocks)) for part in pieces(size, most_draws)]
    by_date = [(g, part) for g, group in enumerate(groups) for part in pieces(len(group), most_draws / read_draws)]
    for ordering in range(settings.orderings):
        chains = settings.chains_of(ordering)
        reads = {
            (b, g): graph.read((ordering, b, g), chains=chains, draws=block, dates=group)
            for (b, block), (g, group) in product(enumerate(stored_blocks), enumerate(groups))
        }
        for (i, (b, draws)), (j, (g, part)) in product(enumerate(by_draw), enumerate(by_date)):
            graph.add(
                "rebuild", (ordering, i, j), blocks.rebuild, reads[b, g], ordering=ordering, draws=draws, dates=part
            )
    draw_chunks, date_chunks = (_lengths([part for _, part in parts]) for parts in (by_draw, by_date))
    return graph.array("rebuild", (settings.chains,) * settings.orderings, draw_chunks, date_chunks)


def dates_in_a_read(source: Source) -> float:
    settings, count = source.stored.settings, source.stored.design.factors.width
    links = max(graph.counts.sum() for graph in source.quantity.graphs)
    values = links + len(source.quantity.rows) * (1 + count) + 8 * count**2
    return READ_BYTES / (4 * settings.orderings * settings.chains * settings.draws * values)


def draws_in_a_read(source: Source) -> int:
    """Of each chain. A wide fit's results take all the rows that they need, and so only a few draws."""
    stored, chunk = source.stored, source.stored.draw_cut.chunk[1]
    most = dates_in_a_read(source) * stored.settings.orderings * stored.settings.draws
    return min(max(int(most // chunk), 1) * chunk, stored.block_draws) if stored.is_wide else stored.block_draws


def dates_together(source: Source) -> int:
    """How many one read may span."""
    return max(int(dates_in_a_read(source)), 1) if source.stored.is_wide else source.stored.chunk_dates


def is_in_blocks(source: Source) -> bool:
    """Whether it is a matrix that is built in parts, each from its own series' ancestors."""
    quantity = source.quantity
    return (
        source.stored.is_wide and len(quantity.dims) == 2 and not quantity.reduction and quantity.shape[0] > 2 * _SIDE
    )


def _block_draws(source: Source, date: NDArray, rows: NDArray, columns: NDArray) -> NDArray:
    series = np.union1d(rows, columns)
    found = lazy_draws(source.of_some(series), date).compute(scheduler="synchronous")
    return found[..., series.searchsorted(rows)[:, None], series.searchsorted(columns)]


def _block_statistics(source: Source, *where: NDArray, levels: NDArray) -> NDArray:
    return blocks.statistics_of(_block_draws(source, *where), levels)


def _by_blocks(
    function: Callable[..., NDArray], source: Source, dates: NDArray, axes: tuple[str, ...], sizes: tuple[int, ...]
) -> da.Array:
    """(*axes, time, row, col). Dask lists such a layer's tasks only when they are wanted."""
    side, shared = da.arange(source.quantity.shape[0], chunks=_SIDE), dask.delayed(source, traverse=False, pure=False)
    given = shared, None, da.from_array(dates, 1), ("time",), side, ("row",), side, ("col",)
    meta, name = np.empty((0,) * (len(axes) + 3)), f"block-{uuid.uuid4().hex}"
    dims, new = (*axes, "time", "row", "col"), dict(zip(axes, sizes, strict=True))
    return da.blockwise(function, dims, *given, new_axes=new, meta=meta, name=name, align_arrays=False)


def _summary_in_parts(source: Source, dates: NDArray, levels: NDArray) -> da.Array:
    """As `statistics_of` has them, where no task could read all the draws of one date."""
    if is_in_blocks(source):
        return _by_blocks(partial(_block_statistics, levels=levels), source, dates, ("statistic",), (2 + len(levels),))
    draws = lazy_draws(source, dates)
    draws = draws.rechunk((-1, -1, 1, *["auto"] * (draws.ndim - 3)), block_size_limit=BLOCK_BYTES)
    chunks = (2 + len(levels),), *draws.chunks[2:]
    return draws.map_blocks(blocks.statistics_of, levels, drop_axis=0, chunks=chunks, meta=np.empty((0,) * len(chunks)))


def lazy_summary(source: Source, dates: NDArray, levels: NDArray) -> tuple[da.Array, da.Array]:
    """Moments (2, time, ...) and quantiles (level, time, ...). They share their reads."""
    if is_in_blocks(source) or (source.stored.is_wide and dates_in_a_read(source) < 1):
        found = _summary_in_parts(source, dates, levels)
        return found[:2], found[2:]
    graph = _Graph(source)
    most = min(dates_in_a_read(source), BLOCK_BYTES / (graph.value_bytes * max(len(levels), 2)))
    bands = blocks.bands_of(source) if len(levels) else []
    groups = date_groups(dates, dates_together(source), 1 if bands else most)
    for g, group in enumerate(groups):
        read = graph.read((g,), chains=slice(None), draws=slice(None), dates=group)
        if len(levels) and len(source.quantity.dims) < 2:  # which takes far longer to rebuild than to sort
            both = graph.add("statistics", (g,), blocks.statistics, read, levels=levels)
            for name, part in (("moments", slice(2)), ("quantiles", slice(2, None))):
                graph.add(name, (0, g), blocks.some_statistics, both, part=part)
            continue
        graph.add("moments", (0, g), blocks.moments, read)
        if not bands:
            graph.add("quantiles", (0, g), blocks.quantiles, read, levels=levels)
            continue
        band = partial(blocks.band_quantiles, levels=levels)
        volatility = graph.add("volatility", (g,), blocks.volatilities, read)
        parts = (graph.add("band", (g, at), band, read, volatility, rows=rows) for at, rows in enumerate(bands))
        graph.add("quantiles", (0, g), blocks.joined_bands, *parts)
    lengths = tuple(map(len, groups))
    return graph.array("moments", (2,), lengths), graph.array("quantiles", (len(levels),), lengths)


def lazy_inclusion(source: Source, dates: NDArray) -> da.Array:
    """(time, row, col)"""
    graph, settings = _Graph(source), source.stored.settings
    date_bytes = 4 * settings.orderings * settings.chains * len(source.quantity.rows) * source.stored.design.slots.width
    most = max(int(BLOCK_BYTES // max(graph.value_bytes, date_bytes)), 1)
    groups = date_groups(dates, most, most)
    for g, group in enumerate(groups):
        graph.add("inclusion", (g,), blocks.read_inclusion, dates=group)
    return graph.array("inclusion", tuple(map(len, groups)))
