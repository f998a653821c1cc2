"""The work inside the lazy arrays' tasks: read some draws, then rebuild or summarise them."""

import threading
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tvchol.results.quantities import Quantity
from tvchol.results.reassemble import add_moments, gather
from tvchol.store.read import Stored

_EXACT_SORT_BYTES, _SORT_BYTES = 130e6, 820e6  # of draws held for sorting, in float64 and in float32
_SORTED_ENTRIES = 128  # at a time, so that they stay in the cache
_large_sample = threading.Lock()


@dataclass(frozen=True, repr=False)
class Source:
    stored: Stored
    quantity: Quantity


class Factors(NamedTuple):
    beta: NDArray  # (chain, draw, time, row, slot)
    variance: NDArray  # (chain, draw, time, row)


def read_factors(source: Source, chains: slice, draws: slice, dates: NDArray) -> Factors:
    """`dates` are positions within one stored chunk."""
    span, offsets = slice(int(dates.min()), int(dates.max()) + 1), dates - dates.min()
    arrays = (
        source.stored.read(f"posterior/{name}", source.quantity.rows, chain=chains, draw=draws, time=span)
        for name in Factors._fields
    )
    adjacent = np.array_equal(offsets, np.arange(len(offsets)))
    return Factors(*(array if adjacent else array[:, :, offsets] for array in arrays))


def rebuild(source: Source, factors: Factors, ordering: int, draws: slice, dates: slice) -> NDArray:
    beta, variance = (array[:, draws, dates] for array in factors)
    values = source.quantity.compute(
        ordering, beta.reshape(-1, *beta.shape[3:]), variance.reshape(-1, variance.shape[3])
    )
    return values.reshape(*beta.shape[:3], *source.quantity.shape)


def _batches(source: Source, factors: Factors, date: int) -> Iterator[NDArray]:
    """All draws at one date, a few at a time, as (draws, entries)."""
    quantity, settings = source.quantity, source.stored.settings
    for ordering in range(settings.orderings):
        beta, variance = (array[settings.chains_of(ordering), :, date] for array in factors)
        beta, variance = beta.reshape(-1, *beta.shape[2:]), variance.reshape(-1, variance.shape[2])
        for start in range(0, len(beta), quantity.batch):
            part = slice(start, start + quantity.batch)
            values = quantity.compute(ordering, beta[part], variance[part])
            yield values.reshape(len(values), -1)


def moments(source: Source, factors: Factors) -> NDArray:
    """The mean and standard deviation over all draws, as (2, time, ...)."""
    (chains, draws, dates, _), shape = factors.variance.shape, source.quantity.shape
    count, out = chains * draws, np.zeros((dates, 2, int(np.prod(shape))))
    for date, sums in enumerate(out):
        origin = None  # the first draw; moments about it do not cancel
        for values in _batches(source, factors, date):
            origin = values[0].copy() if origin is None else origin
            add_moments(values, origin, sums)
        shift = sums[0] / count
        sums[1] = np.sqrt((sums[1] - count * shift**2).clip(0) / (count - 1)) if count > 1 else np.nan
        sums[0] = origin + shift
    return out.swapaxes(0, 1).reshape(2, dates, *shape)


def quantiles(source: Source, factors: Factors, levels: NDArray) -> NDArray:
    """Quantiles over all draws, as (level, time, ...).

    Every pass rebuilds the matrices. So a large sample is held in float32, as the draws are, and one at a time.
    """
    (chains, draws, dates, _), quantity = factors.variance.shape, source.quantity
    count, numbers = chains * draws, np.arange(np.prod(quantity.shape, dtype=int)).reshape(quantity.shape)
    twin = (np.maximum(numbers, numbers.T) if quantity.symmetric else numbers).ravel()
    distinct = np.flatnonzero(twin == numbers.ravel())
    ranks = levels * (count - 1)
    below, above = np.floor(ranks).astype(int), np.ceil(ranks).astype(int)
    out, large = np.empty((len(levels), dates, numbers.size)), 8 * count * len(distinct) > _EXACT_SORT_BYTES
    passes = np.array_split(distinct, int(4 * count * len(distinct) // _SORT_BYTES) + 1)
    with _large_sample if 4 * count * len(distinct) > _SORT_BYTES / 2 else nullcontext():
        room = np.empty((count, len(passes[0])), np.float32 if large else float)
        for entries, date in product(passes, range(dates)):
            filled = 0
            for values in _batches(source, factors, date):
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
        total += quantity.compute(ordering, mean, np.ones(mean.shape[:2], mean.dtype))
    return total / stored.settings.orderings
