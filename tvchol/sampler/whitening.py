"""The log variance as a linear function of standard normals, given its parameters and the degrees of freedom.

    log d[t] = now[t] + shift' z[t] + sd b[t's knot]

`now` is the level and the drivers' effect as they stand, and z is 1 and then the drivers. Around an anchor that
was learnt during tuning, the log likelihood is taken as a parabola with its exact slope and its expected
curvature. Under that, (b, shift) is normal, with a tridiagonal precision that z borders. Its Cholesky factor
is the map. The map only makes proposals: a poor parabola costs acceptance, never correctness.
"""

import math
from typing import NamedTuple

from tvchol.compiled.jit import Array, helper, inlined
from tvchol.compiled.lanes import WIDE_DATES, Lanes, load, registers, splat, sqrt, store, where
from tvchol.compiled.vector_math import exp, log
from tvchol.compiled.wide import (
    Wide,
    fold,
    load_shared,
    load_through,
    load_wide,
    log_of,
    multiplied,
    new_product,
    store_wide,
    wide_exp,
    widen,
    zeros,
)
from tvchol.sampler.conjugate import factorise, to_noise_gradient, to_shift
from tvchol.sampler.dates import sum_blocks, sum_dates
from tvchol.sampler.knots import fill_links
from tvchol.sampler.state import Prior
from tvchol.sampler.tails import matched_level
from tvchol.sampler.workspace import VARIANCE_TERMS, Whitening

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


@helper
def sum_by_date(white: Whitening, out: Array) -> None:
    """out <- the sums of `white.by_date` in each block, and then against each column."""
    count, drivers, a, b, c, d = len(white.root), white.drivers, zeros(), zeros(), zeros(), zeros()
    store(out, count, sum_blocks(white.by_date, white.knots, out))
    first, second, third, fourth = drivers[0], drivers[1], drivers[2], drivers[3]
    for i in range(len(first) // WIDE_DATES):
        value = load_wide(white.by_date, i)
        a, b = a + value * load_shared(first, i), b + value * load_shared(second, i)
        c, d = c + value * load_shared(third, i), d + value * load_shared(fourth, i)
    for at, total in enumerate((a, b, c, d)):
        store(out, count + 1 + at, fold(total))


@inlined
def _seen(white: Whitening, at: int) -> float:
    """What `sum_by_date` would give for 1 on each date that is used."""
    return white.columns[at, 0] if at < len(white.root) else white.products[0, at - len(white.root)]


@helper
def _fill_slopes(prior: Prior, shape: Shape, white: Whitening, squares: Array, spread: Lanes, out: Array) -> None:
    """Of the log likelihood in the log variance, as `sum_by_date` gives them. A t divides `squares` by `spread`."""
    top, bottom = widen(shape.dof + 1.0), widen(spread)
    for i in range(len(squares) // WIDE_DATES):
        square = load_wide(squares, i)
        store_wide(white.by_date, i, top * (square / (bottom + square)) if prior.student else square)
    sum_by_date(white, out)
    for at in range(len(out)):
        store(out, at, 0.5 * prior.date_weight * (load(out, at) - _seen(white, at)))


@helper
def _factor_path(shape: Shape, white: Whitening) -> Lanes:
    """`root` and `pull`, by a Kalman filter whose variance is top / bottom, so that no step waits for a division."""
    fill_links(white.knots, shape.persistence, white.links)
    for g in range(len(white.links)):
        store(white.inverse_fresh, g, 1.0 / (1.0 - load(white.links, g) * load(white.links, g)))
    information, top, bottom, total = shape.scale * shape.scale * shape.curvature, splat(1.0), splat(1.0), splat(0.0)
    for k in range(len(white.root)):
        link = load(white.links, white.knots.gap_of[k])
        fresh = 1.0 - link * link
        bottom += information * white.columns[k, 0] * top
        before, top = top, link * link * top + fresh * bottom
        inverse = 1.0 / top
        store(white.root, k, sqrt(fresh * before * inverse))
        store(white.pull, k, link * before * inverse)
        if k & 7 == 7:  # before the products can overflow
            total, top, bottom = total + log(top), splat(1.0), bottom * inverse
    return -0.5 * (total + log(top))


@helper
def build(prior: Prior, shape: Shape, white: Whitening) -> Lanes:
    """Set up the map. Returns the log of its determinant, with the AR(1)'s normalising constant."""
    determinant, count = _factor_path(shape, white), len(white.root)
    _fill_slopes(prior, shape, white, white.anchored, shape.spread, white.slope)
    for at in range(len(white.slope)):
        away = load(white.offset, at) - _seen(white, at) * shape.matched
        store(white.slope, at, load(white.slope, at) - shape.curvature * away)
    carried, products, pull = registers(_COLUMNS), registers(_PRODUCTS), splat(0.0)
    for k in range(count):
        root, filtered = shape.scale * load(white.root, k), registers(_COLUMNS)
        for i in range(VARIANCE_TERMS):
            store(carried, i, pull * load(carried, i) + white.columns[k, i])
        store(carried, VARIANCE_TERMS, pull * load(carried, VARIANCE_TERMS) + load(white.slope, k))
        for i in range(_COLUMNS):
            store(filtered, i, root * load(carried, i))
            store(white.filtered, k * _COLUMNS + i, load(filtered, i))
        for i in range(_COLUMNS):
            for j in range(VARIANCE_TERMS):
                if j <= i:
                    at = i * _COLUMNS + j
                    store(products, at, load(products, at) + load(filtered, i) * load(filtered, j))
        pull = load(white.pull, k)
    for j in range(VARIANCE_TERMS):
        for i in range(VARIANCE_TERMS):
            unexplained = white.products[i, j] - shape.curvature * load(products, i * _COLUMNS + j)
            store(white.gram, i * _COLUMNS + j, shape.curvature * unexplained)
        at = VARIANCE_TERMS * _COLUMNS + j
        store(white.gram, at, load(white.slope, count + j) - shape.curvature * load(products, at))
    return determinant


@helper
def border(white: Whitening) -> Lanes:
    """Finish the map under the prior variances of the shift. Returns that part of its log determinant, or NaN."""
    sound, total = factorise(white.gram, white.value, white.variance, white.factor), splat(0.0)
    for i in range(VARIANCE_TERMS):
        total += log(load(white.factor[i], i))
    return where(sound, total, math.nan)


@helper
def place(shape: Shape, white: Whitening, noise: Array, path: Array, shift: Array) -> None:
    """Apply the map. `noise` has a number for each knot, and then one for each term of the shift."""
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
def _standardise(shape: Shape, white: Whitening, path: Array, shift: Array) -> None:
    """`by_date` <- the squared residuals over their variances."""
    for k in range(len(path)):
        store(white.fall, k, 0.0 - load(shift, 0) - shape.scale * load(path, k))
    a, b, c, d = widen(load(shift, 1)), widen(load(shift, 2)), widen(load(shift, 3)), widen(load(shift, 4))
    first, second, third, fourth = white.drivers[0], white.drivers[1], white.drivers[2], white.drivers[3]
    for i in range(len(first) // WIDE_DATES):
        fall: Wide = load_through(white.fall, white.knots.of_date, i) - a * load_shared(first, i)
        fall -= b * load_shared(second, i) + c * load_shared(third, i) + d * load_shared(fourth, i)
        store_wide(white.by_date, i, fall)
    for i in range(len(first) // WIDE_DATES):
        store_wide(white.by_date, i, load_wide(white.based, i) * wide_exp(load_wide(white.by_date, i)))


@helper
def _misfit(prior: Prior, shape: Shape, squares: Array) -> Lanes:
    if not prior.student:
        return sum_dates(squares)
    product, slope = new_product(), widen(1.0 / (shape.dof - 2.0))
    for i in range(len(squares) // WIDE_DATES):
        product = multiplied(product, 1.0 + slope * load_wide(squares, i))
    return (shape.dof + 1.0) * log_of(product)


@helper
def log_density(prior: Prior, shape: Shape, white: Whitening, path: Array, shift: Array) -> Lanes:
    """The exact log likelihood and the log priors of the path and the shift, but for terms that depend on neither."""
    _standardise(shape, white, path, shift)
    misfit, squares, summed = _misfit(prior, shape, white.by_date), load(path, 0) * load(path, 0), splat(0.0)
    for k in range(len(path) - 1):
        gap = white.knots.gap_of[k]
        step = load(path, k + 1) - load(white.links, gap) * load(path, k)
        squares += step * step * load(white.inverse_fresh, gap)
    for k in range(len(path)):
        summed += white.columns[k, 0] * load(path, k)
    for i in range(VARIANCE_TERMS):
        value = load(white.value, i) + load(shift, i)
        squares += value * value / load(white.variance, i)
        misfit += white.products[0, i] * load(shift, i)
    return -0.5 * (squares + prior.date_weight * (misfit + shape.scale * summed))


@helper
def push(prior: Prior, shape: Shape, white: Whitening, path: Array, shift: Array, time: Lanes, speed: Array) -> None:
    """speed += time * the gradient, in the noise, of the log likelihood less its parabola. Overwrites `shift`."""
    _standardise(shape, white, path, shift)
    _fill_slopes(prior, shape, white, white.by_date, shape.dof - 2.0, white.gradient)
    count, sums, carried, pull = len(path), registers(VARIANCE_TERMS), splat(0.0), splat(0.0)
    for k in range(count):
        own = shape.scale * load(path, k)
        moved = white.columns[k, 0] * own
        for i in range(VARIANCE_TERMS):
            moved += white.columns[k, i] * load(shift, i)
        error = load(white.gradient, k) - load(white.slope, k) + shape.curvature * moved
        carried, pull = pull * carried + error, load(white.pull, k)
        gradient = shape.scale * load(white.root, k) * carried
        store(speed, k, load(speed, k) + time * gradient)
        for i in range(VARIANCE_TERMS):
            through_path = own * white.columns[k, i] - gradient * load(white.filtered, k * _COLUMNS + i)
            store(sums, i, load(sums, i) + through_path)
    for i in range(VARIANCE_TERMS):
        for j in range(VARIANCE_TERMS):
            store(sums, i, load(sums, i) + white.products[i, j] * load(shift, j))
    for i in range(VARIANCE_TERMS):
        store(
            shift, i, load(white.gradient, count + i) - load(white.slope, count + i) + shape.curvature * load(sums, i)
        )
    to_noise_gradient(white.factor, shift)
    for i in range(VARIANCE_TERMS):
        store(speed, count + i, load(speed, count + i) + time * load(shift, i))
