"""The two models that a panel can have. Each is a static pilot, from which its blocks of rows follow."""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tvchol.base.limits import LEAST_DATES
from tvchol.design import misfit
from tvchol.design.assembly import assembled, plain_design
from tvchol.design.basis import Basis
from tvchol.design.blocks import FACTORS, SERIES, Block, model_of
from tvchol.design.dated import Dated, fitted_innovations, fitted_inputs
from tvchol.design.design import SHORT_HISTORY, Design
from tvchol.errors import InputError, warn
from tvchol.pilot.covariance import best_regressors, pilot_covariance
from tvchol.pilot.factor_analysis import calmed, fit_factor_model
from tvchol.pilot.links import MOST_LINKS, Links, choose_links
from tvchol.terms.composites import Composites
from tvchol.terms.factors import Factors, with_unit_scores
from tvchol.terms.lags import Lags
from tvchol.terms.slots import linked_slots

_CHECKED_REGRESSORS = 25
_MOST_TRIED = 26  # series
_PERVASIVE = 50.0  # series' worth of variance in one factor, which is more than links can carry


def _block(name: str, basis: Basis, design: Design) -> Block:
    return Block(name, basis.panel, basis.exog, design, fitted_inputs(design, basis.panel, basis.exog, basis.model))


class Pilot:
    """Of the plain model."""

    count = 0  # of factors

    def __init__(self, basis: Basis) -> None:
        self.basis = basis

    def design(self) -> Design:
        basis, first = self.basis, self.basis.orders[0]
        covariance = pilot_covariance(basis.dated(Factors.none(len(first)))[0].values)
        basis.check_dependence(
            {row: best_regressors(covariance, row, first[:at], _CHECKED_REGRESSORS) for at, row in enumerate(first)}
        )
        return plain_design(basis, covariance)

    def blocks(self) -> list[Block]:
        basis, design = self.basis, self.design()
        persistent = (
            None if basis.is_priced else misfit.autocorrelation_problem(basis.innovations, basis.panel, basis.model)
        )
        for problem in filter(None, (persistent, misfit.shortfall_problem(design, basis.model))):
            warn(problem)
        return [_block(SERIES, basis, design)]


class FactorPilot(Pilot):
    """A static model of factors and links. With `count=None` it has as many factors as stand out."""

    def __init__(self, basis: Basis, count: int | None) -> None:
        self.basis, values = basis, calmed(basis.innovations)
        dates = np.sum(~np.isnan(values), axis=0)
        self.counts = ~basis.stale & (dates >= min(SHORT_HISTORY, np.median(dates) / 2))
        if count and count > (most := min(self.counts.sum() // 2, int(np.median(dates)) // 4)):
            raise InputError(
                f"factors={count} is too many for {self.counts.sum()} usable series of {np.median(dates):.0f} dates. "
                f"Choose at most {most}, or 'auto'."
            )
        self.static = fit_factor_model(values, count, self.counts)
        self.count = self.static.loadings.shape[1]
        if self.count:
            self.factors = factors = Factors(self.static.loadings, self.counts / self.static.noise, basis.tuning)
            self._plain, self._residuals = values, factors.scores(values).residuals
            self._shared = factors.taken(np.nanmean(self._residuals**2, axis=0))
            self.links = [self._links(self._residuals, self._shared, basis.orders[0])]

    def _links(self, values: NDArray, shared: NDArray, order: NDArray) -> Links:
        size, most = np.sqrt(np.nanmean(values**2, axis=0)), self.basis.model.max_regressors
        return choose_links(values / size, shared / size[:, None], order, min(MOST_LINKS, 99 if most is None else most))

    def explains_more_than_links(self) -> bool:
        """Whether the factors are worth their parameters. Where only neighbours move together, they are not."""
        if not self.count:
            return False
        # With few dates the likelihood can favour links even then, as it hardly notices one direction among hundreds.
        if np.sum(self.static.loadings[:, 0] ** 2 / np.nanmean(self._plain**2, axis=0)) > _PERVASIVE:
            return True
        alone = self._links(self._plain, self._shared[:, :0], self.basis.orders[0]).gain
        present = np.mean(~np.isnan(self._plain))
        return (
            present * self.static.log_likelihood() - self.static.loadings.size / len(self._plain) + self.links[0].gain
            > alone
        )

    def design(self) -> Design:
        basis, model = self.basis, self.basis.model
        basis.check_dependence(dict(enumerate(self.links[0].regressors)))
        links = [*self.links, *(self._links(self._residuals, self._shared, order) for order in basis.orders[1:])]
        dated, scale = basis.dated(factors := with_unit_scores(self.factors, basis.innovations))
        slots = linked_slots(dated.values, [each.regressors for each in links], basis.orders)
        # Beside factors, no row is small enough to give every term a path.
        of_paths = model if model.max_paths is None else replace(model, max_paths=0)
        kinds, borrows = (slots, Composites.none(slots), factors), ~self.counts & ~basis.stale
        return assembled(basis, dated, scale, kinds, np.zeros(len(scale)), borrows, of_paths)

    def blocks(self) -> list[Block]:
        (series,) = super().blocks()
        return [series, self._factor_block(series.inputs)]

    def _factor_block(self, dated: Dated) -> Block:
        """The strongest factor stays first in every ordering, and is their market."""
        scarce, count = np.sum(~np.isnan(dated.measured), axis=0) < LEAST_DATES, self.count
        values, names = np.where(scarce, dated.scores, dated.measured), [f"factor {at + 1}" for at in range(count)]
        panel, model = pd.DataFrame(values, self.basis.panel.index, names), model_of(FACTORS, self.basis.model)
        values, exog, orders = panel.to_numpy(), panel.iloc[:, :0], [np.arange(count)] * len(self.basis.orders)
        lags = Lags.none(np.nanvar(values, axis=0))
        found = fitted_innovations(lags, values, exog, model, self.basis.tuning)
        basis = Basis(
            panel, exog, model, self.basis.tuning, np.zeros(count), lags, *found, np.zeros(count, bool), orders
        )
        return _block(FACTORS, basis, plain_design(basis, pilot_covariance(values), np.eye(count)[0]))


def _is_wide(basis: Basis) -> bool:
    return basis.model.max_regressors is not None and len(basis.centre) > basis.model.max_regressors + 1


def choose_pilot(basis: Basis) -> Pilot:
    """By the static estimates alone."""
    asked = basis.model.factors
    if isinstance(asked, int):
        return FactorPilot(basis, asked) if asked else Pilot(basis)
    if (asked or _is_wide(basis)) and (pilot := FactorPilot(basis, None)).explains_more_than_links():
        if asked:
            return pilot
        warn(
            f"These {len(basis.centre)} series share {pilot.count} common factors. Without factors in the model, bands "
            "will be too narrow and a portfolio's risk too low. Use Model(factors='auto') (--factors auto), or "
            "factors=0 to go on without them and without this warning."
        )
    return Pilot(basis)


def needs_trial(pilot: Pilot) -> bool:
    """Where a few pairs move on their own the plain model is far better, and no static pilot can see that."""
    basis = pilot.basis
    return (
        basis.model.factors == "auto" and pilot.count > 0 and len(basis.centre) <= _MOST_TRIED and not _is_wide(basis)
    )
