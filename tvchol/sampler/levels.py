"""All levels of a row at once, since its regressors are correlated, and their horseshoe prior."""

from tvchol.compiled.jit import Array, helper
from tvchol.compiled.lanes import LANES, load, registers, splat, store, where
from tvchol.compiled.streams import fill_uniform, gamma
from tvchol.compiled.vector_math import clamp, log
from tvchol.sampler.conjugate import draw_shift
from tvchol.sampler.dates import subtract_path
from tvchol.sampler.state import Data, Prior, State
from tvchol.sampler.workspace import GRAM_BLOCK, GRAM_DATES, Workspace

_LEAST_VARIANCE, _MOST_VARIANCE = 1e-200, 1e200
_BLOCK_SIZE = GRAM_BLOCK**2


@helper
def _add_tile_products(work: Workspace, columns: int, dates: int) -> None:
    """Add the tile's cross products to the lower triangle of the Gram matrix, a square block at a time."""
    tile, gram, width = work.tile, work.gram, len(work.gram)
    for i in range(0, columns, GRAM_BLOCK):
        for j in range(0, i + 1, GRAM_BLOCK):
            block = registers(_BLOCK_SIZE)
            for t in range(dates):
                for down in range(GRAM_BLOCK):
                    value = load(tile, (i + down) * GRAM_DATES + t)
                    for across in range(GRAM_BLOCK):
                        at = down * GRAM_BLOCK + across
                        store(block, at, load(block, at) + value * load(tile, (j + across) * GRAM_DATES + t))
            for down in range(GRAM_BLOCK):
                for across in range(GRAM_BLOCK):
                    at = (i + down) * width + j + across
                    store(gram, at, load(gram, at) + load(block, down * GRAM_BLOCK + across))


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
            if j < len(state.coefficients.slab):
                slab, of_date = state.coefficients.slab[j], state.coefficients.knots.of_date[start:]
                for t in range(dates):
                    loading = spike_loading + (1 - spike_loading) * load(slab, of_date[t])
                    store(column, t, regressor[t] * load(root_precision, t) * loading)
            else:
                for t in range(dates):
                    store(column, t, regressor[t] * load(root_precision, t))
        for t in range(dates):
            store(work.tile[count], t, load(state.residual, start + t) * load(root_precision, t))
        _add_tile_products(work, count + 1, dates)


@helper
def _update_horseshoe(prior: Prior, state: State, work: Workspace) -> None:
    """Local and global variances at the shifted levels, through Makalic and Schmidt's inverse-gamma auxiliaries."""
    paths, uniforms, shared = state.coefficients, work.level_uniforms, load(state.global_variance, 0)
    count, squares = len(paths.level), splat(0.0)
    fill_uniform(state.streams, uniforms)
    for j in range(count):
        level = load(paths.level, j) + load(work.shift, j)
        auxiliary = -1.0 * log(load(uniforms, 2 * j)) / (1.0 + shared / load(paths.level_variance, j))
        local = (auxiliary + level * level / (2.0 * shared)) / (-1.0 * log(load(uniforms, 2 * j + 1)))
        store(paths.level_variance, j, local)
        squares += level * level / local
    for lane in range(LANES):
        work.by_lane[lane] = gamma(state.streams, lane, (count + 1) / 2)
    auxiliary = -1.0 * log(load(uniforms, 2 * count)) / (1 / prior.level_scale**2 + 1.0 / shared)
    shared = clamp((auxiliary + 0.5 * squares) / load(work.by_lane, 0), _LEAST_VARIANCE, _MOST_VARIANCE)
    store(state.global_variance, 0, shared)
    for j in range(count):
        store(paths.level_variance, j, clamp(load(paths.level_variance, j) * shared, _LEAST_VARIANCE, _MOST_VARIANCE))


@helper
def _subtract(regressors: Array, shift: Array, residual: Array) -> None:
    """residual -= shift' regressors, three at a time, which spares trips to memory."""
    whole = len(shift) - len(shift) % 3
    for j in range(0, whole, 3):
        first, second, third = regressors[j], regressors[j + 1], regressors[j + 2]
        a, b, c = load(shift, j), load(shift, j + 1), load(shift, j + 2)
        for t in range(len(residual)):
            store(residual, t, load(residual, t) - a * first[t] - b * second[t] - c * third[t])
    for j in range(whole, len(shift)):
        first, a = regressors[j], load(shift, j)
        for t in range(len(residual)):
            store(residual, t, load(residual, t) - a * first[t])


@helper
def update_levels(prior: Prior, data: Data, state: State, work: Workspace, rounds: int) -> None:
    """Reads the regimes and `root_precision`; writes the levels, their horseshoe and the residual."""
    paths, spike_loading = state.coefficients, prior.coefficient.spike_loading
    _fill_gram(data, state, spike_loading, work)
    count, moving = len(paths.level), len(paths.slab)
    for j in range(count):  # the bound acts as one more observation, of zero
        bound = load(paths.bound, j)
        store(work.gram[j], j, load(work.gram[j], j) + bound)
        store(work.gram[count], j, load(work.gram[count], j) - bound * load(paths.level, j))
        store(work.shift, j, splat(0.0))
    for _ in range(rounds):
        draw_shift(
            work.gram, paths.level, paths.level_variance, work.factor, work.level_noise, work.shift, state.streams
        )
        _update_horseshoe(prior, state, work)
    for j in range(count):
        store(paths.level, j, load(paths.level, j) + load(work.shift, j))
    for j in range(moving):
        shift, slab = load(work.shift, j), paths.slab[j]
        for k in range(len(slab)):
            store(work.change, k, where(load(slab, k) > 0.5, shift, spike_loading * shift))
        subtract_path(data.regressors[j], work.change, paths.knots, state.residual)
    _subtract(data.regressors[moving:], work.shift[moving:], state.residual)
