"""Compiled loops over many draws of a matrix, for their moments and quantiles."""

import numpy as np

from tvchol.compiled.jit import Array, kernel


@kernel
def add_moments(draws: Array, origin: Array, sums: Array) -> None:
    """Add the first two moments of (draws, entries) about `origin` to sums (2, entries)."""
    first, second = sums[0], sums[1]
    for draw in draws:
        for entry in range(len(origin)):
            offset = draw[entry] - origin[entry]
            first[entry] += offset
            second[entry] += offset * offset


@kernel
def gather(draws: Array, entries: Array, sample: Array, first: int) -> None:
    """sample[first:] <- draws[:, entries]"""
    for draw in range(len(draws)):
        given, taken = draws[draw], sample[first + draw]
        for at in range(len(entries)):
            taken[at] = given[np.uintp(entries[at])]
