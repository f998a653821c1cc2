"""A tile's rows: their links, paths, jumps and drivers."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tvchol.base.spread import in_turn
from tvchol.design.assembly import Residuals, with_terms
from tvchol.design.dated import Dated, local_squares
from tvchol.design.design import Design
from tvchol.design.jumps import Jumps, find_jumps, guards
from tvchol.design.paths import path_weights
from tvchol.design.tiles.loadings import Scored
from tvchol.design.tiles.shared import ROOM, Shared
from tvchol.pilot.gaps import filled_regressors
from tvchol.pilot.links import MOST_LINKS, local_moments, neighbour_count, picked
from tvchol.pilot.movement import clearest_moves
from tvchol.pilot.sizes import tamed, usual_size
from tvchol.terms.composites import Composites
from tvchol.terms.drivers import own_paths, volatility_is_shared
from tvchol.terms.factors import Factors
from tvchol.terms.kind import Task, used
from tvchol.terms.lags import Innovations, Lags
from tvchol.terms.slots import MOST_MOVING, Slots, linked_slots


class Tile(NamedTuple):
    """For M members, of which the first n are its own."""

    innovations: NDArray  # (T, M)
    loadings: NDArray  # (M, K)
    score_weight: NDArray  # (M,)
    position: NDArray  # (O, M)
    near: NDArray  # (O, n, NEAR) earlier members, the nearest first
    closest: NDArray  # (n, CLOSEST) of all
    stale: NDArray  # (n,)
    borrows: NDArray  # (n,)
    lags: Lags  # of its own, among the `predictors`
    predictors: NDArray  # (T, X)


class Totals(NamedTuple):
    """Sums over series, from which the shared indices and the scores' noise follow."""

    size: NDArray  # (O, T) of their residuals
    sized: NDArray  # (O, T) how many count there
    known_size: NDArray  # (O, T)
    noise: NDArray  # (T,) h w variance
    share: NDArray  # (T,) h
    tail: NDArray  # each series counts its tile's, in this and the next
    is_shared: NDArray  # (O,)


class Rows(NamedTuple):
    design: Design
    values: NDArray  # (T, n), as in `Dated`
    jumps: Jumps
    own_index: NDArray  # (O, T + 1, n)
    path_weights: list[NDArray]
    totals: Totals


def _left(values: NDArray, row: int, others: NDArray) -> NDArray:
    """Of a series, by its regression on the others."""
    block = local_moments(values, np.append(others, row)) + 1e-9 * np.eye(len(others) + 1)
    filled = filled_regressors(values[:, others], block[:-1, :-1]).values
    return values[:, row] - filled @ np.linalg.solve(block[:-1, :-1], block[:-1, -1])


def _links(shared: Shared, values: NDArray, lost: NDArray, near: NDArray, position: NDArray) -> list[NDArray]:
    """The nearest few, or those that clearly help; and any whose tie to the row moves.

    `lost lost'` is what the scores took from the values' covariance.
    """
    most, found, calm = min(shared.links, shared.basis.model.max_regressors or 0), [], np.nan_to_num(tamed(values))
    count = neighbour_count(values, np.arange(len(near)), near, most, shared.series)
    for row, (candidates, dates) in enumerate(zip(map(used, near), np.sum(~np.isnan(values), axis=0), strict=False)):
        taken = candidates[: min(count, dates // 4)]
        if not count:
            members = np.append(candidates, row)
            moments = local_moments(values, members) + lost[members] @ lost[members].T + 1e-9 * np.eye(len(members))
            taken = candidates[picked(moments, min(most, MOST_LINKS, dates // 10), position[row], dates)]
        if not count and shared.basis.model.coefficients == "dynamic":
            others, left = np.setdiff1d(candidates, taken), np.nan_to_num(tamed(_left(values, row, taken)))
            taken = np.append(taken, others[clearest_moves(left, calm[:, others], MOST_MOVING)])[:most]
        found.append(taken[position[taken].argsort()])
    return found


def widened(values: NDArray, *sizes: int, fill: float = 0) -> NDArray:
    """With its last axes of these sizes."""
    more = [0] * (values.ndim - len(sizes)) + [
        size - had for size, had in zip(sizes, values.shape[-len(sizes) :], strict=True)
    ]
    return np.pad(values, [(0, each) for each in more], constant_values=fill)


def _slots(shared: Shared, tile: Tile, values: NDArray, lost: NDArray) -> Slots:
    links = [_links(shared, values, lost, *each) for each in zip(tile.near, tile.position, strict=True)]
    position, width = tile.position[:, : len(tile.stale)], shared.links
    found = linked_slots(values, links, list(position), {}, in_turn)
    return replace(
        found,
        position=position,
        regressor=widened(found.regressor, width, fill=-1),
        pilot_slopes=widened(found.pilot_slopes, width),
        pilot_block=widened(found.pilot_block, width + 1, width + 1),
    )


def _design(shared: Shared, tile: Tile, dated: Dated, scale: NDArray, lost: NDArray) -> tuple[Design, list[NDArray]]:
    """With its pilot's residuals, by ordering."""
    (orderings, count, _), model, slots = tile.near.shape, shared.basis.model, _slots(shared, tile, dated.values, lost)
    residuals = [
        np.column_stack([_left(dated.values, row, slots.source(Task(at, row))) for row in range(count)])
        for at in range(orderings)
    ]
    basis = shared.basis._replace(
        known=shared.basis.known.without_effects(orderings, count),
        lags=tile.lags,
        innovations=tile.innovations[:, :count],
        stale=tile.stale,
    )
    kinds = slots, Composites.none(slots), replace(Factors.none(count), pilot_loading=tile.loadings[:count])
    pilot, of_paths = Residuals(residuals, {}), replace(model, max_paths=0)
    room = ROOM._replace(is_tight=shared.is_field)  # whose neighbours are near-copies, and would trade their paths
    design = with_terms(basis, dated, scale, kinds, pilot, np.zeros(count), tile.borrows, of_paths, room)
    known, products = design.known, ROOM.products * bool(design.known.count)
    inputs = sum(kind.width for kind in design.kinds if kind.COEFFICIENT)
    known = replace(
        known,
        product_feature=widened(known.product_feature, products),
        product_centre=widened(known.product_centre, products),
        product_weight=widened(known.product_weight, products, inputs),
    )
    has_path = widened(design.has_path, design.has_path.shape[2] - design.known.width + products)
    return replace(design, known=known, has_path=has_path), residuals


def tile_rows(shared: Shared, scored: Scored, tile: Tile) -> Rows:
    basis, count, shares = shared.basis, len(tile.stale), scored.shares(tile.loadings, tile.score_weight)
    values = (tile.innovations - scored.scores @ tile.loadings.T) / np.sqrt((1 - shares).clip(0.1))
    values /= (scale := np.nanstd(values, axis=0))
    none = np.zeros((1, 1))
    lagged = Innovations(tile.predictors, none, none, basis.lagged.recent)
    dated = Dated(values, lagged, scored.scores, scored.measured, none, Jumps(none, none, none, none), basis.features)
    usual = scored.inverse[np.argsort(np.trace(scored.inverse, axis1=1, axis2=2))[len(scored.inverse) // 2]]
    lost = tile.loadings @ np.linalg.cholesky(usual) * np.sqrt(tile.score_weight)[:, None]
    design, residuals = _design(shared, tile, dated, scale, lost)

    unexplained = np.column_stack([_left(values, row, others) for row, others in enumerate(tile.closest)])
    both = np.array([tile.innovations[:, :count] / scale[:count], unexplained])
    jumps = find_jumps(both, usual_size(both), ~tile.stale & guards(basis.model), basis.tuning)
    known = [design.known.sizes(basis.features.values, at) + 0 * jumps.size for at in range(len(residuals))]
    rules = np.ones(count), basis.features.starts, basis.model, basis.tuning
    own, counted = zip(
        *(
            own_paths(np.abs(left - jumps.extreme) * weight / sizes, weight * ~tile.stale, *rules)
            for left, weight, sizes in zip(residuals, design.drivers.pilot_weight, known, strict=True)
        ),
        strict=True,
    )
    variance = local_squares(np.array([values[:, :count], known[0]])) * scale[:count] ** 2
    shares = shares[:, :count] * ~np.isnan(values[:, :count])
    totals = Totals(
        size=np.nansum(counted, axis=2),
        sized=np.sum(~np.isnan(counted), axis=2),
        known_size=np.sum(known, axis=2),
        noise=np.sum(shares * tile.score_weight[:count] * variance, axis=1),
        share=shares.sum(axis=1),
        tail=count * design.shared_tail,
        is_shared=count * np.array([volatility_is_shared(each[:-1]) for each in own]),
    )
    weights = [path_weights((design, basis.model), task) for task in design.tasks()]
    return Rows(design, values[:, :count], jumps, np.array(own), weights, totals)
