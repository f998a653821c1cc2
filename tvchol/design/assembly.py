"""A design from its kinds of term, and the plain model's choice of them."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tvchol.base.spread import as_a_whole, in_groups
from tvchol.design.basis import Basis
from tvchol.design.centres import centred, followed_scales
from tvchol.design.dated import Dated
from tvchol.design.design import Design, spans
from tvchol.model import Model, allows_for_persistence
from tvchol.pilot.covariance import first_component
from tvchol.pilot.factor_analysis import fit_factor_model
from tvchol.pilot.persistence import row_persistence
from tvchol.pilot.search import moving_pairs, prepared
from tvchol.pilot.tails import shared_inverse_dof
from tvchol.terms.composites import Composites, choose_composites
from tvchol.terms.drivers import choose_drivers
from tvchol.terms.factors import SURE_PATHS, Factors
from tvchol.terms.kind import Evidence, Task, common_columns, own_columns, padded
from tvchol.terms.known import Implied, following_pairs, with_products, with_variance_effects
from tvchol.terms.lag_moves import LagMoves, choose_lag_moves
from tvchol.terms.slots import Partners, Slots, choose_slots, regressor_counts

_MOST_FACTORS, _LEAST_NOISE = 8, 1e-3  # for composites, which may follow series that are nearly all factor, as yields
_TIGHT = 2e-3  # of a series' variance that its regression leaves. A date's chance of a switch is about half of that


class Designed(NamedTuple):
    design: Design
    log_scale: NDArray  # as in `Dated`


class Residuals(NamedTuple):
    """Of the pilot."""

    by_ordering: list[NDArray]
    implied: dict[Task, Implied]


class Room(NamedTuple):
    """The most that a row may have where tiles must agree on the arrays' widths. Its lags then stand still."""

    paths: int
    products: int
    is_tight: bool = False  # whether every row counts as that, and so has a path only where the data show one


def _has_path(shared: tuple[Design, dict[str, NDArray], Model, Model], item: tuple[Task, Evidence]) -> NDArray:
    (design, common, model, of_paths), (task, evidence) = shared, item
    evidence = evidence._replace(columns=common | dict(evidence.columns))
    rules = ((kind, model if kind is design.lags else of_paths) for kind in design.kinds)
    return np.hstack(
        [padded([kind.moving(design, task, evidence, rule)], False, kind.width)[0] for kind, rule in rules]
    )


def _of_a_row(shared: tuple[NDArray, bool], evidence: Evidence) -> tuple[float, float]:
    inputs = np.hstack([*evidence.columns.values(), shared[0]])
    return row_persistence(np.where(evidence.residual == 0, np.nan, evidence.residual), inputs, shared[1])


def _persistence(basis: Basis, dated: Dated, evidence: list[tuple[Task, Evidence]]) -> NDArray:
    """(2, O, N): each row's carry and redundancy."""
    found = np.zeros((len(evidence), 2))
    if allows_for_persistence(basis.model):
        found[:] = in_groups(
            basis.run, _of_a_row, (dated.scores, basis.forecast_lags > 0), [each for _, each in evidence]
        )
    return found.T.reshape(2, len(basis.orders), -1) * ~basis.stale


def _moving_pilot(
    basis: Basis, dated: Dated, scale: NDArray, slots: Slots, factors: Factors, counts: NDArray
) -> tuple[list[NDArray], dict[Task, Implied], NDArray]:
    """Its residuals by ordering, what it implies for each row, and the log scales that the coefficients follow."""
    orderings = range(len(basis.orders))
    if basis.changes is None:
        return [slots.residuals(dated.values, at) for at in orderings], {}, dated.log_scale
    found = [centred(basis.changes, dated, slots, factors, scale, at) for at in orderings]
    implied = {Task(at, row): each for at in orderings for row, each in enumerate(found[at].implied)}
    is_held = len(factors.basket_row)  # its weights must stand
    log_scale = dated.log_scale if is_held else followed_scales(basis.changes.log_scale, found[0], counts)
    return [each.residuals for each in found], implied, log_scale


def _first_paths(has_path: NDArray, design: Design, most: int) -> NDArray:
    """So many of each row's, with the loadings that surely move first."""
    start = spans({kind.DIM: kind.width for kind in design.kinds})[Factors.DIM].start
    order = np.argsort(~np.isin(np.arange(has_path.shape[2]), start + np.arange(SURE_PATHS)), kind="stable")
    return has_path & (has_path[..., order].cumsum(axis=2) <= most)[..., order.argsort()]


def with_terms(
    basis: Basis,
    dated: Dated,
    scale: NDArray,
    kinds: tuple[Slots, Composites, Factors],
    pilot: Residuals,
    market: NDArray,
    borrows: NDArray,
    of_paths: Model,
    room: Room | None = None,
) -> Design:
    """`of_paths` is the model by which slots and factors get their paths.

    `dated` and `scale` may go on beyond the basis's series, with others that only serve as regressors.
    """
    (slots, composites, factors), model, (residuals, implied) = kinds, basis.model, pilot
    left = np.nanmean(np.square(residuals), axis=1) * scale[: len(borrows)] ** 2 / np.nanmean(basis.innovations**2, 0)
    is_tight = ((left < _TIGHT) | bool(room and room.is_tight)) & model.level & (model.max_paths is not None)
    columns, by_row = dated.columns, [np.nan_to_num(left.T, copy=True) for left in residuals]
    evidence = [
        (
            task,
            Evidence(by_row[task.ordering][task.row], own_columns((slots, basis.lags), task, columns), is_tight[task]),
        )
        for task in map(Task._make, np.ndindex(slots.position.shape))
    ]
    shared_tail = np.array(
        [shared_inverse_dof(residuals[0][:, ~basis.stale], basis.run) if model.errors == "student" else 0.0]
    )
    features = basis.features.values
    effects = np.zeros(basis.known.driver_unit.shape)
    for task, of_row in implied.items():
        effects[task] = of_row.variance
    known = with_variance_effects(basis.known, features, residuals, effects, model, basis.run)
    residuals = [left / known.sizes(features, at) for at, left in enumerate(residuals)]
    moves = LagMoves.none(len(borrows))
    design = Design(
        drivers=choose_drivers(dated.values, residuals, market, basis.stale, _persistence(basis, dated, evidence)),
        slots=slots,
        composites=composites,
        lags=basis.lags,
        factors=factors,
        lag_moves=moves if room else choose_lag_moves(basis.lags, dated.lagged.predictors, evidence, model, basis.run),
        known=known,
        centre=basis.centre,
        scale=scale,
        has_path=np.zeros(0),
        borrows=borrows,
        tuning=basis.tuning,
        shared_tail=shared_tail,
        copied=basis.copied,
        mean_term=basis.mean_terms,
    )
    shared = design, common_columns(design.kinds, columns), model, of_paths
    has_path = np.reshape(in_groups(basis.run, _has_path, shared, evidence), (*slots.position.shape, -1))
    has_path &= ~(borrows[:, None] & model.level)
    design = replace(design, has_path=_first_paths(has_path, design, room.paths) if room else has_path)
    known = with_products(design, columns, features, evidence, implied, basis.run, room and room.products)
    return replace(design, known=known, has_path=np.pad(design.has_path, ((0, 0), (0, 0), (0, known.width))))


def assembled(
    basis: Basis,
    dated: Dated,
    scale: NDArray,
    kinds: tuple[Slots, Composites, Factors],
    market: NDArray,
    borrows: NDArray,
    of_paths: Model,
) -> Designed:
    residuals, implied, log_scale = _moving_pilot(basis, dated, scale, kinds[0], kinds[2], basis.live & ~borrows)
    pilot = Residuals(residuals, implied)
    return Designed(with_terms(basis, dated, scale, kinds, pilot, market, borrows, of_paths), log_scale)


def moving_partners(basis: Basis, residuals: NDArray, usable: NDArray) -> Partners:
    found, rows = dict[int, list[int]](), np.flatnonzero(usable)
    is_dynamic = basis.model.coefficients == "dynamic"
    pairs = following_pairs(basis.known, basis.features.values, residuals[:, rows], basis.run)
    moving = moving_pairs(prepared(residuals[:, rows], basis.run), basis.run) if is_dynamic else ()
    for pair in dict.fromkeys([*pairs, *(tuple(each.series) for each in moving)]):
        for row, other in (rows[list(pair)], rows[list(pair[::-1])]):
            found.setdefault(row, []).append(other)
    return found


def plain_design(basis: Basis, covariance: NDArray, market: NDArray | None = None) -> Designed:
    model, none = basis.model, Factors.none(series := len(basis.centre))
    dated, scale = basis.dated(none)
    live = ~basis.stale | basis.stale.all()  # so that stale series affect no other
    most = min(model.composites * model.level, int(regressor_counts(series, model)[-1]) // 2)
    limits = {"most": min(_MOST_FACTORS, live.sum() // 2) * (most > 0), "least_noise": _LEAST_NOISE}
    static = as_a_whole(basis.run, partial(fit_factor_model, count=None, counts=live, **limits), dated.values)
    static, most = static._replace(loadings=static.loadings * live[:, None]), min(most, static.loadings.shape[1])
    choose = partial(
        choose_slots, covariance, static.covariance if most else None, basis.orders, dated.seen, model, basis.run
    )
    slots = choose({})
    if regressor_counts(series, model)[-1] < series - 1 and (
        moving := moving_partners(basis, slots.residuals(dated.values, 0), live)
    ):
        slots = choose(moving)
    kinds = slots, choose_composites(static, slots, most, basis.run), none
    market = first_component(covariance, live) if market is None else market
    return assembled(basis, dated, scale, kinds, market, np.zeros(series, bool), model)
