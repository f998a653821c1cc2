"""The work inside the lazy arrays' tasks: read some draws, then rebuild or summarise them."""

import threading
from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tvchol.base.labels import merged, pieces
from tvchol.design.form import Form
from tvchol.results.accumulate import add_moments, gather
from tvchol.results.quantities import Quantity
from tvchol.store.read import Stored

_EXACT_SORT_BYTES, _SORT_BYTES = 130e6, 820e6  # of draws held for sorting, in float64 and in float32
_SORTED_ENTRIES = 128  # at a time, so that they stay in the cache
_large_sample = threading.Lock()


@dataclass(frozen=True, repr=False)
class Source:
    stored: Stored
    quantity: Quantity


Drawn = tuple[NDArray, ...]  # the arguments of `Quantity.form`, with (chain, draw, time) in place of the draws


def read_draws(source: Source, chains: slice, draws: slice, dates: NDArray) -> Drawn:
    """`dates` are positions within one stored chunk."""
    return source.stored.form_arrays(source.quantity.rows, chains, draws, dates)


def rebuild(source: Source, drawn: Drawn, ordering: int, draws: slice, dates: slice) -> NDArray:
    arrays = [array[:, draws, dates] for array in drawn]
    values = source.quantity.compute(ordering, *(merged(array, 3) for array in arrays))
    return values.reshape(*arrays[0].shape[:3], *source.quantity.shape)


def at_date(source: Source, drawn: Drawn, ordering: int, date: int) -> list[NDArray]:
    """One ordering's draws."""
    arrays = (array[source.stored.settings.chains_of(ordering), :, date] for array in drawn)
    return [merged(array, 2) for array in arrays]


def _by_date(source: Source, drawn: Drawn) -> Iterator[Iterable[NDArray]]:
    """For each date, all its draws in batches (draws, entries). Small ones are computed for several dates at once."""
    settings, quantity = source.stored.settings, source.quantity

    def batches(dates: slice) -> Iterator[NDArray]:
        for ordering in range(settings.orderings):
            arrays = [merged(np.moveaxis(array[settings.chains_of(ordering), :, dates], 2, 0), 3) for array in drawn]
            for part in pieces(len(arrays[0]), quantity.batch):
                values = quantity.compute(ordering, *(array[part] for array in arrays))
                yield values.reshape(len(values), -1)

    for dates in pieces(drawn[1].shape[2], quantity.batch // (settings.chains * settings.draws)):
        if (count := dates.stop - dates.start) == 1:
            yield batches(dates)
        else:
            yield from zip(*(values.reshape(count, -1, values.shape[1]) for values in batches(dates)), strict=True)


def moments(source: Source, drawn: Drawn) -> NDArray:
    """The mean and standard deviation over all draws, as (2, time, ...)."""
    (chains, draws, dates, _), shape = drawn[1].shape, source.quantity.shape
    count, out = chains * draws, np.zeros((dates, 2, int(np.prod(shape))))
    for sums, batches in zip(out, _by_date(source, drawn), strict=True):
        origin = None  # the first draw; moments about it do not cancel
        for values in batches:
            origin = values[0].copy() if origin is None else origin
            add_moments(values, origin, sums)
        shift = sums[0] / count
        sums[1] = np.sqrt((sums[1] - count * shift**2).clip(0) / (count - 1)) if count > 1 else np.nan
        sums[0] = origin + shift
    return out.swapaxes(0, 1).reshape(2, dates, *shape)


def quantiles(source: Source, drawn: Drawn, levels: NDArray) -> NDArray:
    """Quantiles over all draws, as (level, time, ...).

    Every pass rebuilds the matrices. So a large sample is held in float32, as the draws are, and one at a time.
    """
    (chains, draws, dates, _), quantity = drawn[1].shape, source.quantity
    count, numbers = chains * draws, np.arange(np.prod(quantity.shape, dtype=int)).reshape(quantity.shape)
    twin = (np.maximum(numbers, numbers.T) if quantity.symmetric else numbers).ravel()
    distinct = np.flatnonzero(twin == numbers.ravel())
    ranks = levels * (count - 1)
    below, above = np.floor(ranks).astype(int), np.ceil(ranks).astype(int)
    out, large = np.empty((len(levels), dates, numbers.size)), 8 * count * len(distinct) > _EXACT_SORT_BYTES
    passes = np.array_split(distinct, int(4 * count * len(distinct) // _SORT_BYTES) + 1)
    with _large_sample if 4 * count * len(distinct) > _SORT_BYTES / 2 else nullcontext():
        room = np.empty((count, len(passes[0])), np.float32 if large else float)
        for entries, (date, batches) in ((own, each) for own in passes for each in enumerate(_by_date(source, drawn))):
            filled = 0
            for values in batches:
                gather(values, entries, room, filled)
                filled += len(values)
            for first in range(0, len(entries), _SORTED_ENTRIES):
                some = entries[first : first + _SORTED_ENTRIES]
                sample = room[:, first : first + len(some)].T.copy()
                sample.sort(axis=1)
                low, high = sample[:, below].astype(float), sample[:, above]
                out[:, date, some] = (low + (ranks - below) * (high - low)).T
        del room
    return out[:, :, twin].reshape(len(levels), dates, *quantity.shape)


def read_inclusion(source: Source, dates: NDArray) -> NDArray:
    """P(slab) as (time, k, k), from the running means; 0 for a coefficient that is fixed at zero."""
    stored, quantity = source.stored, source.quantity
    span = slice(int(dates.min()), int(dates.max()) + 1)
    shares = stored.read("posterior_mean/inclusion", quantity.rows, time=span)[:, dates - dates.min()]
    total = np.zeros((len(dates), *quantity.shape))
    for ordering in range(stored.settings.orderings):
        mean = shares[stored.settings.chains_of(ordering)].mean(axis=0)
        total += quantity.of(Form.plain(quantity.graphs[ordering], mean, np.ones(mean.shape[:2])))
    return total / stored.settings.orderings
