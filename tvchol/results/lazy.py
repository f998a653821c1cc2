"""Dask graphs over a store. A task reads within one stored chunk of dates, and no block is large."""

import uuid
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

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
        self.meter = Meter(f"Rebuilding the {source.quantity.name.replace('_', ' ')}", 0)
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
    graph, stored, settings = _Graph(source), source.stored, source.stored.settings
    most_draws = BLOCK_BYTES / (graph.value_bytes * settings.chains)
    stored_blocks, groups = (
        pieces(settings.draws, stored.block_draws),
        date_groups(dates, stored.chunk_dates, len(dates)),
    )
    # One read feeds several blocks of the result, which is much the larger.
    by_draw = [(b, part) for b, size in enumerate(_lengths(stored_blocks)) for part in pieces(size, most_draws)]
    by_date = [
        (g, part) for g, group in enumerate(groups) for part in pieces(len(group), most_draws / stored.block_draws)
    ]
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


def lazy_summary(source: Source, dates: NDArray, levels: NDArray) -> tuple[da.Array, da.Array]:
    """Moments (2, time, ...) and quantiles (level, time, ...). They share reads, and a mean alone sorts nothing."""
    graph, stored = _Graph(source), source.stored
    most = min(dates_in_a_read(source), BLOCK_BYTES / (graph.value_bytes * max(len(levels), 2)))
    bands = blocks.bands_of(source) if len(levels) else []
    groups = date_groups(dates, stored.chunk_dates, 1 if bands else most)
    for g, group in enumerate(groups):
        read = graph.read((g,), chains=slice(None), draws=slice(None), dates=group)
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
