"""The normal posterior of a few regression coefficients, in all lanes at once.

A `gram` holds the cross products of their whitened regressors in its lower triangle, with the residual as a last row.
"""

from tvchol.compiled.jit import Array, helper
from tvchol.compiled.lanes import Lanes, load, splat, sqrt, store, where
from tvchol.compiled.streams import fill_normal


@helper
def factorise(gram: Array, value: Array, variance: Array, factor: Array) -> Lanes:
    """For coefficients that stand at `value` and have the prior N(0, `variance`). False where singular to rounding.

    `factor` gets the Cholesky factor R of their precision with its diagonal inverted, and as a last row R^-1 score.
    """
    count, sound = len(value), splat(1.0) > 0.0
    for j in range(count):
        line, precision = factor[j], 1.0 / load(variance, j)
        pivot = load(gram[j], j) + precision
        for k in range(j):
            pivot -= load(line, k) * load(line, k)
        sound = sound & (pivot > 0.0)
        inverse = 1.0 / sqrt(where(sound, pivot, 1.0))
        store(line, j, inverse)
        for i in range(j + 1, count + 1):
            other, total = factor[i], load(gram[i], j)
            if i == count:
                total -= load(value, j) * precision
            for k in range(j):
                total -= load(other, k) * load(line, k)
            store(other, j, total * inverse)
    return sound


@helper
def to_shift(factor: Array, vector: Array) -> None:
    """From standard normals to a draw of the change to the coefficients: vector <- R^-T (R^-1 score + vector)."""
    count = len(vector)
    for i in range(count):
        store(vector, i, load(vector, i) + load(factor[count], i))
    for i in range(count - 1, -1, -1):
        solved = load(vector, i) * load(factor[i], i)
        store(vector, i, solved)
        for k in range(i):
            store(vector, k, load(vector, k) - load(factor[i], k) * solved)


@helper
def to_noise_gradient(factor: Array, vector: Array) -> None:
    """From a gradient in the coefficients to one in their standard normals: vector <- R^-1 vector."""
    for i in range(len(vector)):
        total = load(vector, i)
        for k in range(i):
            total -= load(factor[i], k) * load(vector, k)
        store(vector, i, total * load(factor[i], i))


@helper
def draw_shift(
    gram: Array, value: Array, variance: Array, factor: Array, noise: Array, shift: Array, streams: Array
) -> None:
    """shift <- a draw of the change to the coefficients. `noise` is a buffer of even length, and no shorter."""
    sound = factorise(gram, value, variance, factor)
    fill_normal(streams, noise)
    to_shift(factor, noise[: len(value)])
    for i in range(len(value)):
        # Singularity does not depend on the coefficients, so staying put is a valid move.
        store(shift, i, where(sound, load(noise, i), load(shift, i)))
