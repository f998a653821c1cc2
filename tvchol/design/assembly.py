"""A design from its kinds of term, and the plain model's choice of them."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from tvchol.design.basis import Basis
from tvchol.design.dated import Dated
from tvchol.design.design import Design
from tvchol.model import Model
from tvchol.pilot import factors as static
from tvchol.terms.composites import Composites, choose_composites
from tvchol.terms.drivers import choose_drivers
from tvchol.terms.factors import Factors
from tvchol.terms.kind import Evidence, Task, padded
from tvchol.terms.lag_moves import choose_lag_moves
from tvchol.terms.slots import Slots, choose_slots, regressor_counts


def assembled(
    basis: Basis,
    dated: Dated,
    scale: NDArray,
    kinds: tuple[Slots, Composites, Factors],
    market: NDArray,
    borrows: NDArray,
    of_paths: Model,
) -> Design:
    """`of_paths` is the model by which slots and factors get their paths."""
    (slots, composites, factors), model = kinds, basis.model
    residuals = [slots.residuals(dated.values, ordering) for ordering in range(len(basis.orders))]
    columns, tasks = dated.columns, map(Task._make, np.ndindex(slots.position.shape))
    evidence = {task: Evidence(np.nan_to_num(residuals[task.ordering][:, task.row]), columns) for task in tasks}
    moves, drivers = (
        choose_lag_moves(basis.lags, evidence, model),
        choose_drivers(dated.values, residuals, market, basis.stale),
    )
    design = Design(
        drivers, slots, composites, basis.lags, factors, moves, basis.centre, scale, np.zeros(0), borrows, basis.tuning
    )
    by_kind = []
    for kind in design.kinds:
        rule = model if kind is basis.lags else of_paths
        by_kind.append(padded([kind.moving(design, *each, rule) for each in evidence.items()], False, kind.width))
    has_path = np.hstack(by_kind).reshape(*slots.position.shape, -1)
    return replace(design, has_path=has_path & ~(borrows[:, None] & model.level))


def _static_factors(covariance: NDArray, stale: NDArray, dates: int) -> static.Factors:
    """Stale series are left out, so that they affect no other."""
    live = np.flatnonzero(~stale | stale.all())
    found = static.fit_factors(covariance[np.ix_(live, live)], dates)
    loadings, market = np.zeros((len(stale), found.loadings.shape[1])), np.zeros(len(stale))
    factors = static.Factors(loadings, covariance.diagonal().copy(), market)
    for whole, part in zip(factors, found, strict=True):
        whole[live] = part
    return factors


def plain_design(basis: Basis, covariance: NDArray, market: NDArray | None = None) -> Design:
    model, none = basis.model, Factors.none(series := len(basis.centre))
    dated, scale = basis.dated(none)
    dates = int(np.median(dated.seen.sum(axis=0)))
    factors = _static_factors(covariance, basis.stale, dates)
    most = min(model.composites * model.level, factors.loadings.shape[1], int(regressor_counts(series, model)[-1]) // 2)
    slots = choose_slots(covariance, factors.covariance if most else None, basis.orders, dated.seen, model)
    kinds, market = (slots, choose_composites(factors, slots, most), none), factors.market if market is None else market
    return assembled(basis, dated, scale, kinds, market, np.zeros(series, bool), model)
