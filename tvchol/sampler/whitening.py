"""The log variance as a linear function of standard normals, given its parameters and the degrees of freedom.

    log d[t] = now[t] + shift' z[t] + sd b[t]

`now` is the level and the drivers' effect as they stand, and z is 1 and then the drivers. Around an anchor that
was learnt during tuning, the log likelihood is taken as a parabola with its exact slope and its expected
curvature. Under that, (b, shift) is normal, with a tridiagonal precision that z borders. Its Cholesky factor
is the map. The map only makes proposals: a poor parabola costs acceptance, never correctness.
"""

import math
from typing import NamedTuple

from tvchol.compiled.jit import Array, helper, inlined
from tvchol.compiled.lanes import Lanes, load, registers, splat, sqrt, store, where
from tvchol.compiled.single import LARGEST_EXPONENT, exponentiate
from tvchol.compiled.vector_math import clamp, exp, log
from tvchol.sampler.conjugate import factorise, to_noise_gradient, to_shift
from tvchol.sampler.state import VARIANCE_TERMS, Prior, Whitening
from tvchol.sampler.tails import log_kernel, matched_level

_COLUMNS = VARIANCE_TERMS + 1  # the last is the parabola's slope
_PRODUCTS = _COLUMNS**2


class Shape(NamedTuple):
    """The parameters that a map depends on, and what follows from the degrees of freedom."""

    scale: Lanes
    persistence: Lanes
    dof: Lanes
    matched: Lanes  # the log variance at which these tails fit best, less the anchor
    spread: Lanes  # what the t density divides a squared residual by
    curvature: Lanes


@helper
def shape_of(prior: Prior, scale: Lanes, persistence: Lanes, dof: Lanes) -> Shape:
    if not prior.student:
        return Shape(scale, persistence, dof, splat(0.0), splat(1.0), splat(0.5 * prior.date_weight))
    matched = matched_level(dof)
    return Shape(
        scale, persistence, dof, matched, exp(matched) * (dof - 2.0), 0.5 * prior.date_weight * dof / (dof + 3.0)
    )


@inlined
def _slope(prior: Prior, shape: Shape, square: Lanes, seen: float) -> Lanes:
    """Of one date's log likelihood in its log variance. `square` is over the anchor's variance, as moved."""
    pull = (shape.dof + 1.0) * square / (shape.spread + square) if prior.student else square
    return 0.5 * prior.date_weight * (pull - seen)


@helper
def build(prior: Prior, shape: Shape, white: Whitening) -> Lanes:
    """Set up the map. Returns the log of its determinant, with the AR(1)'s normalising constant.

    The factor's diagonal is carried as a ratio of running products, so that no step waits for a division.
    """
    phi, dates = shape.persistence, len(white.root)
    kept, fresh = phi * phi, 1.0 - phi * phi
    information, excess, product, total = (
        fresh * shape.scale * shape.scale * shape.curvature,
        splat(0.0),
        splat(1.0),
        log(fresh),
    )
    for t in range(dates):
        excess = kept * excess + information * white.columns[t, 0] * product
        grown = excess + (product if t < dates - 1 else fresh * product)
        inverse = 1.0 / grown
        store(white.root, t, sqrt(fresh * product * inverse))
        store(white.pull, t, phi * product * inverse)
        product = grown
        if t & 7 == 7:  # before the product can overflow
            total -= log(product)
            excess, product = excess * inverse, splat(1.0)
    total -= log(product)

    for t in range(dates):
        seen = white.columns[t, 0]
        slope = _slope(prior, shape, load(white.anchored, t), seen)
        store(white.slope, t, slope - seen * shape.curvature * (load(white.offset, t) - shape.matched))
    carried, products, scores = registers(_COLUMNS), registers(_PRODUCTS), registers(VARIANCE_TERMS)
    pull = splat(0.0)
    for t in range(dates):
        root, slope, filtered = shape.scale * load(white.root, t), load(white.slope, t), registers(_COLUMNS)
        for i in range(VARIANCE_TERMS):
            store(scores, i, load(scores, i) + slope * white.columns[t, i])
            store(carried, i, pull * load(carried, i) + white.columns[t, i])
        store(carried, VARIANCE_TERMS, pull * load(carried, VARIANCE_TERMS) + slope)
        for i in range(_COLUMNS):
            store(filtered, i, root * load(carried, i))
            store(white.filtered, t * _COLUMNS + i, load(filtered, i))
        for i in range(_COLUMNS):
            for j in range(VARIANCE_TERMS):
                if j <= i:
                    at = i * _COLUMNS + j
                    store(products, at, load(products, at) + load(filtered, i) * load(filtered, j))
        pull = load(white.pull, t)
    for j in range(VARIANCE_TERMS):
        for i in range(VARIANCE_TERMS):
            unexplained = white.products[i, j] - shape.curvature * load(products, i * _COLUMNS + j)
            store(white.gram, i * _COLUMNS + j, shape.curvature * unexplained)
        at = VARIANCE_TERMS * _COLUMNS + j
        store(white.gram, at, load(scores, j) - shape.curvature * load(products, at))
    return 0.5 * total


@helper
def border(white: Whitening) -> Lanes:
    """Finish the map under the prior variances of the shift. Returns that part of its log determinant, or NaN."""
    sound, total = factorise(white.gram, white.value, white.variance, white.factor), splat(0.0)
    for i in range(VARIANCE_TERMS):
        total += log(load(white.factor[i], i))
    return where(sound, total, math.nan)


@helper
def place(shape: Shape, white: Whitening, noise: Array, path: Array, shift: Array) -> None:
    """Apply the map. `noise` has a number for each date, and then one for each term of the shift."""
    dates, weights = len(path), registers(VARIANCE_TERMS)
    for i in range(VARIANCE_TERMS):
        store(shift, i, load(noise, dates + i))
    to_shift(white.factor, shift)
    for i in range(VARIANCE_TERMS):
        store(weights, i, shape.curvature * load(shift, i))
    later = splat(0.0)
    for t in range(dates - 1, -1, -1):
        white_value = load(white.filtered, t * _COLUMNS + VARIANCE_TERMS) + load(noise, t)
        for i in range(VARIANCE_TERMS):
            white_value -= load(weights, i) * load(white.filtered, t * _COLUMNS + i)
        later = load(white.root, t) * white_value + load(white.pull, t) * later
        store(path, t, later)


@helper
def recover(white: Whitening, path: Array, noise: Array) -> None:
    """The inverse of `place`, with no shift."""
    dates, later = len(path), splat(0.0)
    for t in range(dates - 1, -1, -1):
        white_value = (load(path, t) - load(white.pull, t) * later) / load(white.root, t)
        store(noise, t, white_value - load(white.filtered, t * _COLUMNS + VARIANCE_TERMS))
        later = load(path, t)
    for i in range(VARIANCE_TERMS):
        store(noise, dates + i, -1.0 * load(white.factor[VARIANCE_TERMS], i))


@helper
def _move_variances(shape: Shape, white: Whitening, path: Array, shift: Array) -> Lanes:
    """`fall` <- how far each log variance lies below the anchor, and `ratio` <- e to that. Returns the falls' sum."""
    weights, total = registers(VARIANCE_TERMS), splat(0.0)
    for i in range(VARIANCE_TERMS):
        store(weights, i, load(shift, i))
    for t in range(len(path)):
        fall = shape.matched - load(white.offset, t) - shape.scale * load(path, t)
        for i in range(VARIANCE_TERMS):
            fall -= load(weights, i) * white.columns[t, i]
        fall = white.columns[t, 0] * clamp(fall, -LARGEST_EXPONENT, LARGEST_EXPONENT)
        store(white.fall, t, fall)
        total += fall
    exponentiate(white.fall, white.ratio)
    return total


@helper
def log_density(prior: Prior, shape: Shape, white: Whitening, path: Array, shift: Array) -> Lanes:
    """The exact log likelihood and the log priors of the path and the shift, but for terms that depend on neither."""
    total = prior.date_weight * (_move_variances(shape, white, path, shift) - white.products[0, 0] * shape.matched)
    phi, earlier, steps, squares = shape.persistence, load(path, 0), splat(0.0), splat(0.0)
    for t in range(1, len(path)):
        step, earlier = load(path, t) - phi * earlier, load(path, t)
        steps += step * step
    total -= load(path, 0) * load(path, 0) + steps / (1.0 - phi * phi)
    for i in range(VARIANCE_TERMS):
        value = load(white.value, i) + load(shift, i)
        total -= value * value / load(white.variance, i)
    for t in range(len(path)):
        store(white.ratio, t, load(white.ratio, t) * load(white.anchored, t))
        squares += load(white.ratio, t)
    misfit = (shape.dof + 1.0) * log_kernel(white.ratio, 1.0 / shape.spread) if prior.student else squares
    return 0.5 * (total - prior.date_weight * misfit)


@helper
def push(prior: Prior, shape: Shape, white: Whitening, path: Array, shift: Array, time: Lanes, speed: Array) -> None:
    """speed += time * the gradient, in the noise, of the log likelihood less its parabola. Overwrites `shift`."""
    _move_variances(shape, white, path, shift)
    dates, sums, carried, pull = len(path), registers(VARIANCE_TERMS), splat(0.0), splat(0.0)
    for t in range(dates):
        seen, anchored = white.columns[t, 0], load(white.anchored, t)
        moved = seen * (shape.matched - load(white.offset, t)) - load(white.fall, t)
        error = (
            _slope(prior, shape, anchored * load(white.ratio, t), seen) - load(white.slope, t) + shape.curvature * moved
        )
        carried, pull = pull * carried + error, load(white.pull, t)
        gradient = shape.scale * load(white.root, t) * carried
        store(speed, t, load(speed, t) + time * gradient)
        gradient *= shape.curvature
        for i in range(VARIANCE_TERMS):
            store(
                sums, i, load(sums, i) + error * white.columns[t, i] - gradient * load(white.filtered, t * _COLUMNS + i)
            )
    for i in range(VARIANCE_TERMS):
        store(shift, i, load(sums, i))
    to_noise_gradient(white.factor, shift)
    for i in range(VARIANCE_TERMS):
        store(speed, dates + i, load(speed, dates + i) + time * load(shift, i))
