"""What is settled before the model is chosen: the centres, the pilot mean and the orderings."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tvchol.base.labels import series_positions
from tvchol.base.limits import check_memory
from tvchol.base.spread import Run, in_turn
from tvchol.base.tuning import FOR_NEW_FITS, Tuning
from tvchol.clocks.changes import Changes, changes_of
from tvchol.clocks.course import VERSIONS
from tvchol.clocks.search import find_clocks
from tvchol.design.dated import Dated, as_dated, fitted_innovations
from tvchol.design.design import SHORT_HISTORY
from tvchol.design.seasons import chosen_cycles
from tvchol.errors import InputError, listing
from tvchol.model import Model, follows_clocks
from tvchol.panel import checks
from tvchol.panel.copies import copied_spells, warn_of_copies, without_copies
from tvchol.panel.schedule import Schedule, with_cycles
from tvchol.pilot.neighbours import spread_order
from tvchol.pilot.persistence import panel_lags
from tvchol.pilot.trends import mean_paths, mean_terms
from tvchol.terms.factors import Factors
from tvchol.terms.known import Known, choose_features
from tvchol.terms.lags import Innovations, Lags, affordable_lags, choose_lags

_LONG_GAP = 5  # dates


class Basis(NamedTuple):
    panel: pd.DataFrame
    exog: pd.DataFrame
    schedule: Schedule
    model: Model
    tuning: Tuning
    centre: NDArray
    known: Known
    lags: Lags
    innovations: NDArray  # (T, N) in the user's units
    lagged: Innovations
    features: Schedule
    stale: NDArray
    orders: list[NDArray]
    is_ordered: bool = False  # whether the user gave the order
    run: Run = in_turn
    copied: NDArray = np.zeros((0, 4), int)
    mean_terms: NDArray = np.zeros((0, 4))
    forecast_lags: int = 0  # that a persistent panel's forecasts get, if the lags were left to tvchol
    clock_versions: NDArray = np.zeros((0, 0, 0), np.float32)
    changes: Changes | None = None
    points: NDArray | None = None  # (N, d) of a field that is too wide for each series to take all the others

    @property
    def live(self) -> NDArray:
        """The series that tell of the panel's changes."""
        return ~self.stale & (np.sum(~np.isnan(self.innovations), axis=0) >= SHORT_HISTORY)

    def with_clocks(self) -> "Basis":
        if not (follows_clocks(self.model) and self.live.any()):
            return self
        values, known = self.innovations[:, self.live], self.features.values
        found = find_clocks(values - np.nanmean(values, axis=0), known, self.model.volatility == "stochastic", self.run)
        paths = np.reshape([each.mean for each in found.followed], (-1, len(values))).T
        versions = np.reshape([each.versions - each.mean for each in found.followed], (-1, VERSIONS, len(values)))
        return self._replace(
            known=self.known.with_clocks(paths),
            features=self.features._replace(values=np.hstack([known, paths])),
            clock_versions=versions.transpose(2, 0, 1).astype(np.float32),
        ).with_changes([each.trust for each in found.followed])

    def with_changes(self, trust: list[float] | float = 1.0) -> "Basis":
        if not (follows_clocks(self.model) and self.live.any()):
            return self
        values, wanted = self.innovations - np.nanmean(self.innovations, axis=0), 1.0 * self.known.feature_is_sure
        wanted[self.known.is_clock] = trust
        return self._replace(changes=changes_of(values, self.live, self.features.values, wanted, self.run))

    def dated(self, factors: Factors) -> tuple[Dated, NDArray]:
        """With the scale."""
        dated = as_dated(self.innovations, self.lagged, self.features, factors, np.ones(len(self.centre)))
        scale = np.nanstd(dated.values, axis=0) if self.model.standardize else np.ones(len(self.centre))
        return dated._replace(values=dated.values / scale), scale

    def check_dependence(self, candidates: dict[int, NDArray]) -> None:
        unit_free = (self.innovations - np.nanmean(self.innovations, axis=0)) / np.nanstd(self.innovations, axis=0)
        checks.check_dependence(unit_free, self.panel.columns, candidates, self.run)


def given_order(names: pd.Index, order: Any) -> NDArray | None:
    if order is None:
        return None
    positions = series_positions(names, order)
    if len(positions) < len(names):
        raise InputError(f"order must name every series, but lacks {listing(names.delete(positions))}.")
    return positions


def long_gaps(values: NDArray) -> NDArray:
    """(N,) the dates in them."""
    gaps, absent = np.isnan(values), np.zeros(values.shape[1], int)
    for row in np.flatnonzero(gaps.any(axis=0)):
        runs = checks.run_lengths(gaps[:, row])
        absent[row] = runs[runs >= _LONG_GAP].sum()
    return absent


def chosen_orders(
    absent: NDArray,
    stale: NDArray,
    given: NDArray | None,
    count: int,
    seed: int,
    points: NDArray | None = None,
    is_mixed: bool = False,
) -> list[NDArray]:
    """The first order, its reverse, then random pairs. With `points`, or if `is_mixed`, each starts spread out.

    In all but a given order, series with long gaps follow those without, which makes late starts
    exact, and stale series come last, where nothing depends on them.
    """
    generator, orders = np.random.default_rng(seed), [] if given is None else [given]
    while len(orders) < count:
        if points is not None:
            order = spread_order(points, np.random.default_rng(len(orders)))
        elif len(orders) % 2:
            order = orders[-1][::-1]
        else:
            order = generator.permutation(len(stale)) if orders else np.arange(len(stale))
            order = np.random.default_rng(0).permutation(order) if is_mixed else order
        orders.append(order[np.lexsort((absent[order], stale[order]))])
    return orders


def make_basis(
    panel: pd.DataFrame,
    exog: pd.DataFrame,
    schedule: Schedule,
    model: Model,
    order: NDArray | None,
    orderings: int,
    seed: int,
    run: Run = in_turn,
    is_field: bool = False,
    points: NDArray | None = None,
) -> Basis:
    """Its model and schedule have the cycles that were chosen. A field has places or units, and holds no prices."""
    check_memory(48.0 * orderings * panel.size, "Use fewer orderings.")
    warn_of_copies(copied := copied_spells((whole := panel).to_numpy()), panel.index, panel.columns)
    panel = pd.DataFrame(without_copies(panel.to_numpy(), copied), panel.index, panel.columns) if len(copied) else panel
    if model.cycles == "auto":
        model = replace(model, cycles=chosen_cycles(panel, run) if model.level and model.drivers else ())
        schedule = with_cycles(schedule, panel.index, model.periods)
    known = choose_features(schedule, panel.to_numpy(), exog.to_numpy(), model, orderings, run)
    anomalies = panel - known.means((features := known.features(schedule)).values)
    if model.lags == "auto" and not (is_field or "year" in model.periods) and (doubt := checks.prices_doubt(panel)):
        raise InputError(doubt)
    is_detrended = model.detrend and model.standardize and not (model.lag_count or exog.size)
    terms = mean_terms(anomalies.to_numpy(), run) if is_detrended else np.zeros((0, 4))
    anomalies, stale = anomalies - mean_paths(terms, anomalies.shape), checks.stale_series(panel, run)
    wanted = panel_lags(anomalies.to_numpy(), run) if model.lags == "auto" else 0
    forecast_lags = affordable_lags(wanted, panel.to_numpy(), exog.shape[1], schedule.starts)
    centre = np.nanmean(anomalies.to_numpy(), axis=0) * model.standardize
    lags = choose_lags(anomalies, centre, exog, schedule.starts, model, run)
    tuning = FOR_NEW_FITS.for_spike(model.spike)
    innovations, lagged, features = fitted_innovations(
        lags, anomalies.to_numpy() - centre, exog, features, model, tuning
    )
    return Basis(
        panel=whole,
        exog=exog,
        schedule=schedule,
        model=model,
        tuning=tuning,
        centre=centre,
        known=known,
        lags=lags,
        innovations=innovations,
        lagged=lagged,
        features=features,
        stale=stale,
        orders=chosen_orders(long_gaps(panel.to_numpy()), stale, order, orderings, seed, points),
        points=points,
        mean_terms=terms,
        forecast_lags=forecast_lags,
        is_ordered=order is not None,
        run=run,
        copied=copied,
    ).with_clocks()
