"""All levels of a row at once, since its regressors are correlated, and their horseshoe prior."""

import math

from tvchol.compiled.dense import cholesky, solve_lower, solve_upper
from tvchol.compiled.jit import Array, helper
from tvchol.compiled.lanes import LANES, load, splat, store, where
from tvchol.compiled.streams import gamma, normal, uniform
from tvchol.sampler.state import GRAM_COLUMNS, GRAM_DATES, Data, Prior, State, Workspace

_LEAST_VARIANCE = 1e-200


@helper
def _add_tile_products(work: Workspace, columns: int, dates: int) -> None:
    """Add the tile's cross products to the lower triangle of the Gram matrix, four at a time."""
    tile = work.tile
    for i in range(columns):
        row = work.gram[i]
        for j in range(0, i + 1, GRAM_COLUMNS):
            first, second, third, fourth = load(row, j), load(row, j + 1), load(row, j + 2), load(row, j + 3)
            for t in range(dates):
                value, at = load(tile, i * GRAM_DATES + t), j * GRAM_DATES + t
                first += value * load(tile, at)
                second += value * load(tile, at + GRAM_DATES)
                third += value * load(tile, at + 2 * GRAM_DATES)
                fourth += value * load(tile, at + 3 * GRAM_DATES)
            store(row, j, first)
            store(row, j + 1, second)
            store(row, j + 2, third)
            store(row, j + 3, fourth)


@helper
def _fill_gram(data: Data, state: State, spike_loading: float, work: Workspace) -> None:
    """Cross products of the levels' whitened regressors and, as a last column, the residual."""
    count, total = data.regressors.shape
    for at in range(work.gram.size // LANES):
        store(work.gram, at, splat(0.0))
    for start in range(0, total, GRAM_DATES):
        dates, root_precision = min(GRAM_DATES, total - start), state.root_precision[start:]
        for j in range(count):
            regressor, column = data.regressors[j, start:], work.tile[j]
            for t in range(dates):
                store(column, t, regressor[t] * load(root_precision, t))
            if j < len(state.coefficients.slab):
                slab = state.coefficients.slab[j, start:]
                for t in range(dates):
                    store(column, t, load(column, t) * where(load(slab, t) > 0.5, 1.0, spike_loading))
        for t in range(dates):
            store(work.tile[count], t, load(state.residual, start + t) * load(root_precision, t))
        _add_tile_products(work, count + 1, dates)


@helper
def draw_shift(
    gram: Array, value: Array, variance: Array, lane: int, factor: Array, shift: Array, streams: Array
) -> None:
    """shift <- a draw of the change to coefficients that stand at `value` and have the prior N(0, `variance`).

    `gram` holds the cross products of their whitened regressors, with the residual as a last column.
    """
    count = len(shift)
    for i in range(count):
        for j in range(i + 1):
            factor[i, j] = gram[i, j, lane]
        factor[i, i] += 1 / variance[i, lane]
        shift[i] = gram[count, i, lane] - value[i, lane] / variance[i, lane]
    if cholesky(factor):
        solve_lower(factor, shift)
        for i in range(count):
            shift[i] += normal(streams, lane)
        solve_upper(factor, shift)
    else:
        # Singular to rounding. That does not depend on the coefficients, so staying put is a valid move.
        for i in range(count):
            shift[i] = 0.0


@helper
def update_horseshoe(prior: Prior, state: State, lane: int) -> None:
    """Local and global variances, through Makalic and Schmidt's inverse-gamma auxiliaries."""
    paths, streams, shared = state.coefficients, state.streams, state.global_variance[lane]
    count, squares = len(paths.level), 0.0
    for j in range(count):
        square = paths.level[j, lane] ** 2
        auxiliary = -math.log(uniform(streams, lane)) / (1 + shared / paths.level_variance[j, lane])
        local = (auxiliary + square / (2 * shared)) / -math.log(uniform(streams, lane))
        paths.level_variance[j, lane] = local
        squares += square / local
    auxiliary = -math.log(uniform(streams, lane)) / (1 / prior.level_scale**2 + 1 / shared)
    shared = max((auxiliary + squares / 2) / gamma(streams, lane, (count + 1) / 2), _LEAST_VARIANCE)
    state.global_variance[lane] = shared
    for j in range(count):
        paths.level_variance[j, lane] = max(paths.level_variance[j, lane] * shared, _LEAST_VARIANCE)


@helper
def update_levels(prior: Prior, data: Data, state: State, work: Workspace) -> None:
    """Reads the regimes and `root_precision`; writes the levels, their horseshoe and the residual."""
    paths, spike_loading = state.coefficients, prior.coefficient.spike_loading
    _fill_gram(data, state, spike_loading, work)
    count = len(paths.level)
    for j in range(count):  # the bound acts as one more observation, of zero
        bound = load(paths.bound, j)
        store(work.gram[j], j, load(work.gram[j], j) + bound)
        store(work.gram[count], j, load(work.gram[count], j) - bound * load(paths.level, j))
    for lane in range(LANES):
        draw_shift(work.gram, paths.level, paths.level_variance, lane, work.factor, work.shift[lane], state.streams)
    for j in range(count):
        for lane in range(LANES):
            work.by_lane[lane] = work.shift[lane, j]
        shift, regressor = load(work.by_lane, 0), data.regressors[j]
        store(paths.level, j, load(paths.level, j) + shift)
        if j < len(paths.slab):
            slab = paths.slab[j]
            for t in range(len(regressor)):
                change = regressor[t] * where(load(slab, t) > 0.5, shift, spike_loading * shift)
                store(state.residual, t, load(state.residual, t) - change)
        else:
            for t in range(len(regressor)):
                store(state.residual, t, load(state.residual, t) - regressor[t] * shift)
    for lane in range(LANES):
        update_horseshoe(prior, state, lane)
