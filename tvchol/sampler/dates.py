"""The passes over every date that several moves share. None has a recursion."""

import math

from tvchol.compiled.jit import Array, helper
from tvchol.compiled.lanes import WIDE_DATES, Lanes, load, splat, sqrt, store
from tvchol.compiled.wide import fold, load_shared, load_through, load_wide, store_wide, wide_exp, widen, zeros
from tvchol.sampler.knots import Knots
from tvchol.sampler.state import Data, State
from tvchol.sampler.workspace import Workspace


@helper
def subtract_path(regressor: Array, path: Array, knots: Knots, residual: Array) -> None:
    """residual[t] -= regressor[t] path[t's knot]"""
    of_date = knots.of_date
    for t in range(len(residual)):
        store(residual, t, load(residual, t) - regressor[t] * load(path, of_date[t]))


@helper
def sum_blocks(values: Array, knots: Knots, out: Array) -> Lanes:
    """out[k] <- the sum over block k. Returns the sum of those."""
    edges, total = knots.edges, splat(0.0)
    for k in range(len(knots.gap_of)):
        block = splat(0.0)
        for t in range(edges[k], edges[k + 1]):
            block += load(values, t)
        store(out, k, block)
        total += block
    return total


@helper
def sum_dates(values: Array) -> Lanes:
    """In double precision, for sums that decide an acceptance."""
    total = splat(0.0)
    for i in range(len(values) // WIDE_DATES):
        total += fold(load_wide(values, i))
    return total


@helper
def dot_dates(values: Array, driver: Array) -> Lanes:
    even = odd = zeros()
    for i in range(0, len(values) // WIDE_DATES, 2):
        even += load_wide(values, i) * load_shared(driver, i)
        odd += load_wide(values, i + 1) * load_shared(driver, i + 1)
    return fold(even + odd)


@helper
def combine(drivers: Array, weights: Array, out: Array) -> None:
    """out[t] <- weights' drivers[:, t]"""
    for i in range(len(out) // WIDE_DATES):
        store_wide(out, i, zeros())
    for k in range(len(drivers)):
        weight, driver = widen(load(weights, k)), drivers[k]
        for i in range(len(out) // WIDE_DATES):
            store_wide(out, i, load_wide(out, i) + weight * load_shared(driver, i))


@helper
def square_residuals(data: Data, state: State, work: Workspace) -> None:
    unit = math.exp(-data.log_unit)
    for t in range(len(data.inverse_scale)):
        residual = load(state.residual, t)
        store(work.squares, t, (residual * residual + data.floor[t]) * (data.inverse_scale[t] ** 2 * unit))


@helper
def fill_log_variance(data: Data, state: State, work: Workspace) -> None:
    """`work.by_knot` <- h, relative to the data's unit."""
    paths = state.log_variance
    level, scale = load(paths.level, 0) - data.log_unit, load(paths.slab_scale, 0)
    for k in range(len(paths.knots.gap_of)):
        store(work.by_knot, k, level + scale * load(paths.deviation, k))


@helper
def refresh_variance(data: Data, state: State, work: Workspace) -> None:
    """After the log variance or its drivers have moved."""
    fill_log_variance(data, state, work)
    of_date, effect = state.log_variance.knots.of_date, state.drivers.effect
    for i in range(len(effect) // WIDE_DATES):
        log_variance = load_through(work.by_knot, of_date, i) + load_wide(effect, i)
        store_wide(state.inverse_variance, i, wide_exp(0.0 - log_variance))


@helper
def refresh_precision(weight: float, data: Data, state: State, work: Workspace) -> None:
    roots, unit = work.by_date[0], math.sqrt(weight * math.exp(-data.log_unit))
    for i in range(len(roots) // WIDE_DATES):
        store_wide(roots, i, sqrt(load_wide(state.tails.precision, i) * load_wide(state.inverse_variance, i)))
    for t in range(len(data.inverse_scale)):
        store(state.root_precision, t, load(roots, t) * (data.inverse_scale[t] * unit))
