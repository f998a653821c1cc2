"""The two models that a panel can have. Each is a static pilot, from which its blocks of rows follow."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tvchol.base.limits import LEAST_DATES
from tvchol.base.once import once
from tvchol.base.spread import as_a_whole, in_groups
from tvchol.design import misfit
from tvchol.design.assembly import Designed, assembled, moving_partners, plain_design
from tvchol.design.basis import Basis
from tvchol.design.blocks import FACTORS, SERIES, Block, model_of
from tvchol.design.dated import fitted_innovations, fitted_inputs
from tvchol.design.design import SHORT_HISTORY, Design
from tvchol.errors import InputError, warn
from tvchol.model import DEFAULT_MODEL
from tvchol.panel.checks import check_left
from tvchol.pilot.baskets import Basket, find_baskets
from tvchol.pilot.contest import lead_of_factors
from tvchol.pilot.covariance import best_regressors, pilot_covariance
from tvchol.pilot.factor_analysis import fit_factor_model
from tvchol.pilot.links import MOST_LINKS, MOST_NEIGHBOURS, NEAR, Links, choose_links, neighbour_count
from tvchol.pilot.neighbours import nearest
from tvchol.pilot.search import brief_factors, factors_on, prepared
from tvchol.pilot.sizes import calmed, smoothed
from tvchol.terms.composites import Composites
from tvchol.terms.factors import SURE_PATHS, Factors, with_unit_scores
from tvchol.terms.lags import Lags
from tvchol.terms.slots import earlier_partners, linked_slots

_PLAIN_REGRESSORS = 25
_MOST_CONTESTED = 26  # series
_ALLOWANCE = 0.02  # in the contest's log score, for each series: it holds the loadings still, which a fit does not
_MOST_LINK_BIAS = 0.15  # in a correlation
_MOST_BRIEF = 4  # factors
_WEAK, _ALIKE = 5.0, 0.25  # a factor's variance in units of the series' noise, and a squared cosine
_LEAST_MEMBERS, _MISSED_BASKET = 2.5, 2.0  # links hold fewer; and the ratio of variances from which a basket matters
_MOST_BASKET_CELLS = 70_000  # members times series, as the store gives every row as many slots as the widest has
_PERVASIVE = 50.0  # series' worth of variance in one factor, which is more than links can carry


def _block(name: str, basis: Basis, designed: Designed) -> Block:
    (design, log_scale), data = designed, (basis.panel, basis.exog, basis.schedule)
    inputs = fitted_inputs(design, *data, basis.model, fitted=basis.features)
    return Block(name, *data, design, inputs._replace(log_scale=log_scale, clock_versions=basis.clock_versions))


def _checked_regressors(pilot: tuple[NDArray, NDArray], place: int) -> NDArray:
    covariance, order = pilot
    return best_regressors(covariance, order[place], order[:place], _PLAIN_REGRESSORS)


def _may_hold(basis: Basis, basket: Basket) -> bool:
    """Whether the model, the order and the store allow for a row with all its members."""
    model, members, place = basis.model, np.flatnonzero(basket.weights), basis.orders[0].argsort()
    most = model.max_regressors
    is_capped = most is not None and most < min(len(members), DEFAULT_MODEL.max_regressors or 0)
    is_misplaced = basis.is_ordered and place[members].max() > place[basket.row]
    is_sized = basket.members > _LEAST_MEMBERS and len(members) * len(place) <= _MOST_BASKET_CELLS
    return model.level and is_sized and not (is_capped or is_misplaced or basis.points is not None)


class Pilot:
    """Of the plain model."""

    count = 0  # of factors

    def __init__(self, basis: Basis) -> None:
        self.basis = basis

    @property
    def design(self) -> Design:
        return self.designed.design

    @once
    def designed(self) -> Designed:
        basis, first = self.basis, self.basis.orders[0]
        covariance = as_a_whole(basis.run, pilot_covariance, basis.dated(Factors.none(len(first)))[0].values)
        candidates = in_groups(basis.run, _checked_regressors, (covariance, first), range(len(first)))
        basis.check_dependence(dict(zip(first, candidates, strict=True)))
        return plain_design(basis, covariance)

    def blocks(self) -> list[Block]:
        design, basis = self.design, self.basis
        persistent = misfit.autocorrelation_problem(basis.innovations, basis.panel, basis.model, basis.run)
        for problem in filter(None, (persistent, misfit.shortfall_problem(design, basis.model))):
            warn(problem)
        return [_block(SERIES, basis, self.designed)]


class FactorPilot(Pilot):
    """A static model of factors and links. With `count=None` it has as many factors as stand out."""

    def __init__(self, basis: Basis, count: int | None) -> None:
        self.basis, self._plain, self._is_auto = basis, calmed(basis.innovations), count is None
        dates = np.sum(~np.isnan(self._plain), axis=0)
        self.counts = ~basis.stale & (dates >= min(SHORT_HISTORY, np.median(dates) / 2))
        if count and count > (most := min(self.counts.sum() // 2, int(np.median(dates)) // 4)):
            raise InputError(
                f"factors={count} is too many for {self.counts.sum()} usable series of {np.median(dates):.0f} dates. "
                f"Choose at most {most}, or 'auto'."
            )
        self._fit(count)
        self.count = self.static.loadings.shape[1]

    def _fit(self, count: int | None) -> None:
        self.static = as_a_whole(
            self.basis.run, partial(fit_factor_model, count=count, counts=self.counts), self._plain
        )
        none, weights = Factors.none(len(self.counts)), self.counts / self.static.noise
        self.factors = replace(none, pilot_loading=self.static.loadings, score_weight=weights, tuning=self.basis.tuning)

    def _residual_links(self, orders: list[NDArray]) -> list[Links]:
        residuals = self.factors.scores(self._plain).residuals
        shared = self.factors.taken(np.nanmean(residuals**2, axis=0))
        return [self._links(residuals, shared, self.factors.presence(residuals), order) for order in orders]

    def _links(
        self, values: NDArray, shared: NDArray, presence: NDArray, order: NDArray, most: int = MOST_LINKS
    ) -> Links:
        size, allowed = np.sqrt(np.nanmean(values**2, axis=0)), self.basis.model.max_regressors
        most = most if allowed is None else min(most, allowed)
        return choose_links(values / size, shared / size[:, None], presence, order, most, self.basis.run)

    def _or_neighbours(self, links: list[NDArray], order: NDArray, values: NDArray) -> list[NDArray]:
        if (points := self.basis.points) is None:
            return links
        near, most = nearest(points, NEAR, self.basis.run, order), self.basis.model.max_regressors or MOST_NEIGHBOURS
        count = neighbour_count(values, np.arange(len(near)), near, min(most, MOST_NEIGHBOURS), len(near))
        return [order[np.isin(order, each[:count])] for each in near] if count else links

    def _gains_of_links_alone(self, most: int) -> NDArray:
        return self._links(self._plain, self._plain.T[:, :0], self._plain, self.basis.orders[0], most).gains

    @once
    def _gains_of_few_links(self) -> NDArray:
        return self._gains_of_links_alone(MOST_LINKS)

    @once
    def lead_over_links(self) -> float:
        """In a date's log likelihood, less the parameters. Where only neighbours move together, it is negative."""
        if not self.count:
            return -np.inf
        # With few dates the likelihood can favour links even then, as it hardly notices one direction among hundreds.
        if np.sum(self.static.loadings[:, 0] ** 2 / np.nanmean(self._plain**2, axis=0)) > _PERVASIVE:
            return np.inf
        present = np.mean(~np.isnan(self._plain))
        gain = present * self.static.log_likelihood() - self.static.loadings.size / len(self._plain)
        beside = self._residual_links(self.basis.orders[:1])[0].gains
        return float(gain + beside.sum() - self._gains_of_few_links.sum())

    def is_dense(self) -> bool:
        """Whether the plain model's longer rows outweigh that lead, and help most rows, not only a few baskets."""
        if np.isinf(self.lead_over_links) or self.basis.points is not None:  # a field's rows are long with factors too
            return False
        more = self._gains_of_links_alone(_PLAIN_REGRESSORS) - self._gains_of_few_links
        return bool(more.sum() > self.lead_over_links and np.median(more) > _ALLOWANCE)

    def predicts_better(self) -> bool:
        """Than the plain model, in a small panel.

        A near tie goes to factors if their lead over links is clear, unless their scores bias the links.
        """
        is_clear = self.lead_over_links * len(self._plain) > len(self.counts)  # a unit of log likelihood a series
        if not -_ALLOWANCE * is_clear * len(self.counts) < (lead := lead_of_factors(self._plain, self.static)) < 0:
            return lead >= 0
        regressor, taken = self.design.slots.regressor[0], self.factors.taken(self.design.scale**2)
        bias = np.take_along_axis(taken @ taken.T / np.outer(self.design.scale, self.design.scale), regressor, axis=1)
        bias[self.factors.basket_row] = 0
        return not np.any((regressor >= 0) & (np.abs(bias) > _MOST_LINK_BIAS))

    def has_basket(self) -> bool:
        """One with more members than the plain model has regressors."""
        baskets, most = find_baskets(self.basis.innovations, self.counts), self.basis.model.max_regressors or 0
        return any(_may_hold(self.basis, each) and np.count_nonzero(each.weights) > most for each in baskets)

    def brief_loadings(self, known: int) -> list[NDArray]:
        """Of factors that are there on one side of a clock only, or in one window, beside the first `known`."""
        loadings, count = list[NDArray](), min(_MOST_BRIEF, self.counts.sum() // 3 - known)
        found = replace(self.factors, pilot_loading=self.factors.pilot_loading[:, :known]).scores(self._plain)
        residuals, scores = found.residuals[:, self.counts], found.values[:, :SURE_PATHS]
        market = self.factors.pilot_loading[self.counts, 0] / np.nanstd(residuals, axis=0) if known else None
        values, every = prepared(residuals, self.basis.run), np.arange(len(residuals))
        clocks = self.basis.features.values[:, self.basis.known.is_clock].T
        sides = [side for path in clocks for side in (path > 0, path < 0)]
        sides += [np.isin(every, every[each.dates]) for each in brief_factors(values, scores, self.basis.run, count)]
        for dates, unit in factors_on(values, scores, market, sides, count):
            loadings.append(np.zeros(len(self.counts)))
            loadings[-1][self.counts] = unit * np.sqrt(smoothed(residuals**2, 10.0)[dates].mean(axis=0))
        return loadings

    def with_brief_factors(self) -> NDArray:
        """A weak last factor may be a brief one that the average has diluted. Its own dates then tell it better."""
        static, weight = self.factors.pilot_loading, self.factors.score_weight
        if static.shape[1] > 1 and (strength := static[:, -1] ** 2 @ weight) < _WEAK:
            found = self.brief_loadings(static.shape[1] - 1)
            if any(
                (loadings * weight @ static[:, -1]) ** 2 > _ALIKE * strength * (loadings**2 @ weight)
                for loadings in found
            ):
                return np.column_stack([static[:, :-1], *found])
        return np.column_stack([static, *self.brief_loadings(static.shape[1])])

    def _take_baskets(self) -> None:
        """Refuses an exact one. Another comes after its members, which then make the factors without it."""
        basis, taken = self.basis, list[Basket]()
        for basket in find_baskets(basis.innovations, self.counts):
            check_left(basis.panel.columns, basket.row, basket.weights, np.sqrt(basket.left))
            has_room = self.counts.sum() - len(taken) > 2 * self.count
            is_member = any(each.weights[basket.row] for each in taken)
            if has_room and not is_member and _may_hold(basis, basket) and self._is_missed(basket):
                taken.append(basket)
        if not taken:
            return
        rows = np.array([basket.row for basket in taken])
        self.counts = self.counts & ~np.isin(np.arange(len(self.counts)), rows)
        orders = [order[np.argsort(np.isin(order, rows), kind="stable")] for order in basis.orders]
        self.basis = basis._replace(orders=[*basis.orders[: basis.is_ordered], *orders[basis.is_ordered :]])
        self._fit(None if self._is_auto else self.count)
        if self.count and not self.factors.width:
            self._fit(1)
        self.factors = replace(self.factors, basket_row=rows, basket_weight=np.array([each.weights for each in taken]))

    def _is_missed(self, basket: Basket) -> bool:
        """Whether independent noise would give its hedge a variance that is far too large."""
        noise = self.static.noise / np.nanmean(self._plain[:, basket.row] ** 2)
        return basket.hedge**2 @ noise > _MISSED_BASKET * basket.left

    @once
    def designed(self) -> Designed:
        self._take_baskets()
        basis, model, factors = self.basis, self.basis.model, self.factors
        if self._is_auto:
            factors = replace(factors, pilot_loading=self.with_brief_factors())
        self.factors = with_unit_scores(factors, basis.innovations)
        links, (dated, scale) = (
            [each.regressors for each in self._residual_links(basis.orders)],
            basis.dated(self.factors),
        )
        basis.check_dependence(dict(enumerate(links[0])))
        links = [self._or_neighbours(*pair, dated.values) for pair in zip(links, basis.orders, strict=True)]
        moving = moving_partners(basis, dated.values, self.counts)
        baskets = {
            row: weights * scale / scale[row]
            for row, weights in zip(factors.basket_row, factors.basket_weight, strict=True)
        }
        for regressors, order in zip(links, basis.orders, strict=True):
            for row in {*moving, *baskets}:
                partners = earlier_partners(moving, row, order.argsort())
                wanted = list(dict.fromkeys([*partners, *regressors[row]]))[: model.max_regressors]
                regressors[row] = order[np.isin(order, np.flatnonzero(baskets[row]) if row in baskets else wanted)]
        slots = linked_slots(dated.values, links, basis.orders, baskets, basis.run)
        # Beside factors, no row is small enough to give every term a path.
        of_paths = model if model.max_paths is None else replace(model, max_paths=0)
        kinds, borrows = (slots, Composites.none(slots), self.factors), ~self.counts & ~basis.stale
        return assembled(basis, dated, scale, kinds, np.zeros(len(scale)), borrows, of_paths)

    def blocks(self) -> list[Block]:
        (series,) = super().blocks()
        return [series, factor_block(self.basis, series.inputs.scores, series.inputs.measured)]


def factor_block(of_series: Basis, scores: NDArray, measured: NDArray) -> Block:
    """The strongest factor stays first in every ordering, and is their market."""
    scarce, count = np.sum(~np.isnan(measured), axis=0) < LEAST_DATES, scores.shape[1]
    values, names = np.where(scarce, scores, measured), [f"factor {at + 1}" for at in range(count)]
    panel, model = pd.DataFrame(values, of_series.panel.index, names), model_of(FACTORS, of_series.model)
    values, exog, orders = panel.to_numpy(), panel.iloc[:, :0], [np.arange(count)] * len(of_series.orders)
    lags, tuning = Lags.none(np.nanvar(values, axis=0)), of_series.tuning
    innovations, lagged, features = fitted_innovations(lags, values, exog, of_series.features, model, tuning)
    basis = Basis(
        panel=panel,
        exog=exog,
        schedule=of_series.schedule,
        model=model,
        tuning=tuning,
        centre=np.zeros(count),
        known=of_series.known.without_effects(len(orders), count),
        lags=lags,
        innovations=innovations,
        lagged=lagged,
        features=features,
        stale=np.zeros(count, bool),
        forecast_lags=of_series.forecast_lags,
        orders=orders,
        clock_versions=of_series.clock_versions,
    ).with_changes()
    return _block(FACTORS, basis, plain_design(basis, pilot_covariance(values), np.eye(count)[0]))


def _is_wide(basis: Basis) -> bool:
    return basis.model.max_regressors is not None and len(basis.centre) > basis.model.max_regressors + 1


def choose_pilot(basis: Basis) -> Pilot:
    asked, plain = basis.model.factors, Pilot(basis)
    if asked != "auto":
        return FactorPilot(basis, int(asked)) if asked else plain
    pilot = FactorPilot(basis, None)
    is_dense = pilot.is_dense()
    is_better = pilot.lead_over_links > 0 and not is_dense
    if not _is_wide(basis):
        return pilot if is_better and (len(basis.centre) > _MOST_CONTESTED or pilot.predicts_better()) else plain
    if not pilot.count:
        return pilot if pilot.brief_loadings(0) else plain
    is_needed = (
        is_better or (not is_dense and pilot.has_basket()) or misfit.shortfall_problem(plain.design, basis.model)
    )
    return pilot if is_needed else plain
