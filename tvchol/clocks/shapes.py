"""First guesses at a clock, on blocks of dates."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

LEAST_BLOCKS, _MOST_BLOCKS, _BLOCK_DATES = 6, 64, 12
_SPELL_GROWTH, _MOST_WAVES = 1.45, 8
_STEPS, _SPELLS, _RAMP, _WAVES = 0.35, 0.35, 0.1, 0.2  # prior weights


def block_edges(dates: int, span: int) -> NDArray:
    count = min(dates // max(_BLOCK_DATES, 4 * span), _MOST_BLOCKS)
    return np.linspace(0, dates, count + 1).round().astype(int)


def block_means(values: NDArray, edges: NDArray) -> NDArray:
    """NaN where a block has less than half its dates."""
    sums, counts = (np.add.reduceat(each, edges[:-1]) for each in (np.nan_to_num(values), 1.0 * ~np.isnan(values)))
    return sums / np.where(counts > np.diff(edges)[:, None] / 2, counts, np.nan)


class Shapes(NamedTuple):
    paths: NDArray  # (n, blocks) from 0 to 1
    prior: NDArray  # (n,)

    @classmethod
    def of(cls, blocks: int, with_ramp: bool = False, with_waves: bool = False) -> "Shapes":
        at, share = np.arange(blocks), (np.arange(blocks) + 0.5) / blocks
        steps = [at >= first for first in range(1, blocks)]
        lengths = np.unique(np.round(_SPELL_GROWTH ** np.arange(np.log(0.75 * blocks) / np.log(_SPELL_GROWTH))))
        spells = [
            (at >= first) & (at < first + length)
            for length in lengths.astype(int)
            for first in range(1, blocks - length, max(length // 3, 1))
        ]
        waves = [
            0.5 + 0.5 * np.cos(np.pi * (halves * share + phase))
            for halves in range(1, min(2 * _MOST_WAVES, blocks // 2) + 1)
            for phase in (0, 0.25, 0.5, 0.75)
        ]
        kinds = [(steps, _STEPS), (spells, _SPELLS), *[([share], _RAMP)] * with_ramp, *[(waves, _WAVES)] * with_waves]
        prior = np.concatenate([np.full(len(paths), weight / len(paths)) for paths, weight in kinds])
        return cls(np.array([path for paths, _ in kinds for path in paths], float), prior / prior.sum())


def beside(paths: NDArray, known: NDArray) -> NDArray:
    """(n, blocks) net of a constant and of the `known` paths (blocks, k) that do not average out in a block."""
    given = np.column_stack([np.ones(len(known)), known[:, known.var(axis=0) > 0.1]])
    return paths - (given @ np.linalg.lstsq(given, paths.T, rcond=1e-6)[0]).T


def slow_waves(known: NDArray) -> NDArray:
    """(n, blocks) orthonormal: the slowest third of all waves, beside the `known` paths (blocks, k)."""
    waves = np.cos(np.pi * np.arange(1, len(known) // 3 + 1)[:, None] * (np.arange(len(known)) + 0.5) / len(known))
    _, sizes, found = np.linalg.svd(beside(waves * np.sqrt(2 / len(known)), known), full_matrices=False)
    return found[: max(np.sum(sizes > 0.9), 1)]
