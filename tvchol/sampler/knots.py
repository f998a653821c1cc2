"""Knots: the blocks of dates within which the sampler holds a path and its regime still.

A path at its knots has the law of the daily path at the blocks' centres. Blocks start as long as the priors allow,
and tuning splits those in which the data can see the path move. Results are read off for every date: in each draw the
path passes from one knot to the next on a random date between their centres, so the draws' mean is a straight line.
"""

from typing import NamedTuple

import numpy as np

from tvchol.compiled.jit import Array, helper
from tvchol.compiled.lanes import Lanes, splat, store
from tvchol.compiled.vector_math import exp, log
from tvchol.compiled.wide import padded

_LEAST_KNOTS = 60  # so a short series keeps every date
_MEMORY_SHARE = 0.6  # the longest block, over the dates in which the prior forgets a path's value
_VISIBLE_STEP = 0.5  # squared standard errors of one block


class Knots(NamedTuple):
    edges: Array  # (K + 1,) the first date of each block, and then the number of dates
    of_date: Array  # (T padded,) each date's block
    gaps: Array  # the distances between neighbouring centres that occur. The first is a stand-in
    gap_of: Array  # (K,) which of those leads to the next knot; 0 for the last

    @classmethod
    def at(cls, edges: Array) -> "Knots":
        lengths = np.diff(edges)
        gaps, gap_of = np.unique((lengths[:-1] + lengths[1:]) / 2, return_inverse=True)
        of_date = np.zeros(padded(edges[-1]), np.uint32)
        of_date[: edges[-1]] = np.repeat(np.arange(len(lengths)), lengths)
        return cls(
            np.asarray(edges, np.uint64), of_date, np.append(1.0, gaps), np.append(gap_of + 1, 0).astype(np.uint64)
        )

    @classmethod
    def spaced(cls, dates: int, length: int) -> "Knots":
        """`length` is a power of two. The last blocks shrink to one date, as forecasts start from there."""
        from_end = np.concatenate([[0], 2 ** np.arange(length.bit_length() - 1), np.arange(length, dates, length)])
        return cls.at(np.append(0, dates - from_end[from_end < dates][::-1]))

    @property
    def starts(self) -> Array:
        return self.edges[:-1].astype(np.intp)

    @property
    def lengths(self) -> Array:
        return np.diff(self.edges.astype(np.intp))

    @property
    def position(self) -> Array:
        """(T,) of each date among the knots: 2.5 is halfway between the centres of blocks 2 and 3."""
        centres = self.starts + (self.lengths - 1) / 2
        return np.interp(np.arange(self.edges[-1]), centres, np.arange(len(centres)))

    def interpolated(self, values: Array) -> Array:
        """From (chain, K, ...) to (chain, T, ...)."""
        share, before = np.modf(self.position)
        before, share = before.astype(int), share.reshape(-1, *[1] * (values.ndim - 2))
        steps = np.diff(values, axis=1, append=values[:, -1:])
        return values.take(before, axis=1) + share * steps.take(before, axis=1)

    def refined(self, paths: Array, information: Array) -> "Knots | None":
        """With the blocks split in which one of the `paths` (n, K) visibly moves, or None if there is no such block.

        `information` (n, K) is what each block's dates tell of each path.
        """
        steps = np.diff(paths, prepend=paths[:, :1], append=paths[:, -1:]) ** 2
        seen = np.max(np.maximum(steps[:, :-1], steps[:, 1:]) * information, axis=0, initial=0) / _VISIBLE_STEP
        if not np.any((seen > 1) & (self.lengths > 1)):
            return None
        # Half a block has half the information, and half the step unless that is a break.
        halvings = np.ceil(np.log2(np.nan_to_num(seen).clip(1, 2**20)) / 2).astype(int)
        piece = np.maximum(2 ** np.ceil(np.log2(self.lengths)).astype(int) >> halvings, 1)
        dates = np.arange(int(self.edges[-1]))
        block = self.of_date[dates]
        is_first = ((self.starts + self.lengths)[block] - dates) % piece[block] == 0
        is_first[self.starts] = True
        return Knots.at(np.append(dates[is_first], len(dates)))


def first_length(dates: int, *priors: tuple[float, float]) -> int:
    """Of the blocks before tuning. `priors` are the Beta priors of the persistences and staying probabilities."""
    memory = min((a + b) / b for a, b in priors)
    return 1 << max(int(min(dates / _LEAST_KNOTS, _MEMORY_SHARE * memory)).bit_length() - 1, 0)


@helper
def fill_links(knots: Knots, persistence: Lanes, links: Array) -> None:
    """links[g] <- an AR(1)'s correlation across gap g, and 0 beyond the last knot."""
    rate = log(persistence)
    store(links, 0, splat(0.0))
    for g in range(1, len(knots.gaps)):
        store(links, g, exp(knots.gaps[g] * rate))
