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
from tvchol.results import blocks
from tvchol.results.blocks import Source
from tvchol.store.layout import READ_BYTES


def _lengths(parts: list[slice]) -> tuple[int, ...]:
    return tuple(piece.stop - piece.start for piece in parts)


def date_groups(dates: NDArray, chunk: int, most: float) -> list[NDArray]:
    """Runs of at most `most` dates that lie in one stored chunk."""
    runs = np.split(dates, np.flatnonzero(np.diff(dates // chunk)) + 1)
    return [run[piece] for run in runs for piece in pieces(len(run), most)]


class _Graph:
    """The source is one node that the tasks share, so that it is sent to each worker once."""

    def __init__(self, source: Source) -> None:
        self.token, self.shape = uuid.uuid4().hex, source.quantity.shape
        self.source = TaskRef(f"source-{self.token}")
        self.tasks: dict[Any, Any] = {self.source.key: DataNode(self.source.key, source)}
        self.value_bytes = 8 * int(np.prod(self.shape))

    def add(
        self, step: str, index: tuple[int, ...], function: Callable[..., Any], *inputs: Any, **fixed: Any
    ) -> TaskRef:
        key: Any = (f"{step}-{self.token}", *index, *(0 for _ in self.shape))
        self.tasks[key] = Task(key, partial(function, **fixed), self.source, *inputs)
        return TaskRef(key)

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
            (b, g): graph.add("read", (ordering, b, g), blocks.read_draws, chains=chains, draws=block, dates=group)
            for (b, block), (g, group) in product(enumerate(stored_blocks), enumerate(groups))
        }
        for (i, (b, draws)), (j, (g, part)) in product(enumerate(by_draw), enumerate(by_date)):
            graph.add(
                "rebuild", (ordering, i, j), blocks.rebuild, reads[b, g], ordering=ordering, draws=draws, dates=part
            )
    draw_chunks, date_chunks = (_lengths([part for _, part in parts]) for parts in (by_draw, by_date))
    return graph.array("rebuild", (settings.chains,) * settings.orderings, draw_chunks, date_chunks)


def dates_in_a_read(source: Source) -> float:
    design, settings, count = source.stored.design, source.stored.settings, source.stored.design.factors.width
    values = len(source.quantity.rows) * (design.slots.width + 1 + count) + 8 * count**2
    return READ_BYTES / (4 * settings.orderings * settings.chains * settings.draws * values)


def lazy_summary(source: Source, dates: NDArray, levels: NDArray) -> tuple[da.Array, da.Array]:
    """Moments (2, time, ...) and quantiles (level, time, ...). They share reads, and a mean alone sorts nothing."""
    graph, stored = _Graph(source), source.stored
    most = min(dates_in_a_read(source), BLOCK_BYTES / (graph.value_bytes * max(len(levels), 2)))
    bands = blocks.bands_of(source) if len(levels) else []
    groups = date_groups(dates, stored.chunk_dates, 1 if bands else most)
    for g, group in enumerate(groups):
        read = graph.add("read", (g,), blocks.read_draws, chains=slice(None), draws=slice(None), dates=group)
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


class LazyDraws(da.Array):
    """Draws that know their own quantiles. NumPy's would gather all of a date's draws, and sort each entry alone.

    xarray transposes an array before it asks for them. Any other operation gives a plain Dask array.
    """

    axes: NDArray
    first_name: str
    quantiles: Any

    @classmethod
    def of(cls, draws: da.Array, quantiles: Callable[[NDArray], da.Array], axes: Any = None) -> "LazyDraws":
        """`axes` tells how they were transposed from (chain, draw, ...), and `quantiles` gives (level, ...)."""
        found: Any = cls(draws.dask, draws.name, draws.chunks, meta=draws._meta)
        found.axes, found.first_name, found.quantiles = (
            np.arange(draws.ndim) if axes is None else axes,
            draws.name,
            quantiles,
        )
        return found

    def transpose(self, *axes: Any) -> Any:
        found = super().transpose(*axes)
        if self.name != self.first_name or len(axes) != 1 or axes[0] is None:  # the first: it was written to
            return found
        return LazyDraws.of(found, self.quantiles, self.axes[list(axes[0])])

    def __array_function__(self, function: Any, types: Any, arguments: tuple, options: dict[str, Any]) -> Any:
        if function is np.transpose and len(arguments) == 2:
            return self.transpose(arguments[1])
        if function in (np.quantile, np.nanquantile) and len(arguments) == 1 and self.name == self.first_name:
            levels, over = np.asarray(options["q"], float), np.atleast_1d(options.get("axis") or ()).astype(int)
            is_plain = options.keys() <= {"q", "axis", "method"} and options.get("method", "linear") == "linear"
            if is_plain and sorted(self.axes[over]) == [0, 1] and levels.ndim == 1 and (abs(levels - 0.5) <= 0.5).all():
                return self.quantiles(levels).transpose(0, *(np.delete(self.axes, over) - 1).tolist())
        plain = tuple(da.Array if each is LazyDraws else each for each in types)
        return da.Array.__array_function__(self.copy(), function, plain, arguments, options)


def lazy_inclusion(source: Source, dates: NDArray) -> da.Array:
    """(time, row, col)"""
    graph, settings = _Graph(source), source.stored.settings
    date_bytes = 4 * settings.orderings * settings.chains * len(source.quantity.rows) * source.stored.design.slots.width
    most = max(int(BLOCK_BYTES // max(graph.value_bytes, date_bytes)), 1)
    groups = date_groups(dates, most, most)
    for g, group in enumerate(groups):
        graph.add("inclusion", (g,), blocks.read_inclusion, dates=group)
    return graph.array("inclusion", tuple(map(len, groups)))
