"""What is settled before the model is chosen: the centres, the pilot mean and the orderings."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tvchol.base.labels import series_positions
from tvchol.base.limits import check_memory
from tvchol.base.spread import Run, in_turn
from tvchol.base.tuning import FOR_NEW_FITS, Tuning
from tvchol.design.dated import Dated, as_dated, fitted_innovations
from tvchol.errors import InputError, listing
from tvchol.model import Model
from tvchol.panel import checks
from tvchol.panel.copies import copied_spells, warn_of_copies, without_copies
from tvchol.panel.schedule import Schedule
from tvchol.terms.factors import Factors
from tvchol.terms.known import Known, choose_features
from tvchol.terms.lags import Innovations, Lags, choose_lags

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
    is_priced: bool = False  # whether the user has been told that these look like prices
    is_ordered: bool = False  # whether the user gave the order
    run: Run = in_turn
    copied: NDArray = np.zeros((0, 4), int)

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


def _orders(values: NDArray, stale: NDArray, given: NDArray | None, count: int, seed: int) -> list[NDArray]:
    """The first order, its reverse, then random pairs.

    In all but a given order, series with long gaps follow those without, which makes late starts
    exact, and stale series come last, where nothing depends on them.
    """
    gaps, absent = np.isnan(values), np.zeros(len(stale), int)
    for row in np.flatnonzero(gaps.any(axis=0)):
        runs = checks.run_lengths(gaps[:, row])
        absent[row] = runs[runs >= _LONG_GAP].sum()

    def tiered(order: NDArray) -> NDArray:
        return order[np.lexsort((absent[order], stale[order]))]

    generator = np.random.default_rng(seed)
    orders = [tiered(np.arange(len(stale))) if given is None else given]
    while len(orders) < count:
        orders.append(tiered(orders[-1][::-1] if len(orders) % 2 else generator.permutation(len(stale))))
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
) -> Basis:
    check_memory(48.0 * orderings * panel.size, "Use fewer orderings.")
    warn_of_copies(copied := copied_spells(panel.to_numpy()), whole := panel)
    panel = pd.DataFrame(without_copies(panel.to_numpy(), copied), panel.index, panel.columns) if len(copied) else panel
    known = choose_features(schedule, panel.to_numpy(), exog.to_numpy(), model, orderings, run)
    anomalies = panel - known.means((features := known.features(schedule)).values)
    is_priced, stale = not model.lags and checks.warn_of_prices(anomalies), checks.stale_series(panel, run)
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
        orders=_orders(panel.to_numpy(), stale, order, orderings, seed),
        is_priced=is_priced,
        is_ordered=order is not None,
        run=run,
        copied=copied,
    )
