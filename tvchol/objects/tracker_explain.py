"""Where a portfolio's risk comes from, and why it has changed."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from tvchol.base.labels import label_text, time_positions
from tvchol.base.types import Benchmark, DatedWeights, Groups, Name, Names, Table
from tvchol.errors import InputError, listing
from tvchol.objects.tracker_forecasts import Forecasts
from tvchol.panel.activity import warn_of_inactive
from tvchol.panel.schedule import Given
from tvchol.panel.weights import annual_factors, dated_weights, fixed_weights
from tvchol.predict.forecast import total_covariance
from tvchol.predict.risk.calibration import resembles
from tvchol.predict.risk.splits import CAUSES, by_cause, by_factor
from tvchol.results.meanings import with_meaning
from tvchol.results.reductions import group_members

_UNGROUPED = "other"


def _named_factors(on: Any) -> dict[Any, Any]:
    if isinstance(on, pd.Series) or (isinstance(on, Mapping) and all(isinstance(own, Real) for own in on.values())):
        return {getattr(on, "name", None) or "factor": on}
    if not isinstance(on, Mapping | pd.DataFrame):
        on = {name: name for name in (on if pd.api.types.is_list_like(on) else [on])}
    return {label: own if pd.api.types.is_list_like(own) else {own: 1} for label, own in on.items()}


class Explaining(Forecasts):
    @with_meaning
    def explain(
        self,
        weights: DatedWeights,
        *,
        benchmark: Benchmark = None,
        groups: Groups | None = None,
        on: Names | Mapping | None = None,
        since: Name | None = None,
        horizon: int = 1,
        annualize: float | bool | None = None,
        exog: Table | None = None,
        covariates: Table | None = None,
    ) -> xr.Dataset:
        """Split a portfolio's predicted volatility, or its tracking error. Every split adds up to it.

        Args:
            weights: As for `risk`.
            benchmark: A series' name, or weights. What counts is then the portfolio less the benchmark.
            groups: Each series' group, or each group's series. Series in none are "other".
            on: Factors to measure exposures to: names of series, or a mapping from labels to a name or to weights.
            since: One of the last 23 dates, whose forecast is compared with today's. The weights then are a frame's on
                that date, or those that `update` was given for this portfolio, or else today's.
            horizon: The dates to sum over.
            annualize: The periods in a year, or True to tell from the dates.
            exog: The outside regressors on the coming dates, if the fit has any.
            covariates: The covariates on the coming dates, if the fit has any.

        Returns:
            `volatility` and its `volatility_contribution` (row). With groups, `group_contribution` (group). With `on`,
            `exposure` and `factor_contribution` (factor), and the rest as `specific_contribution`. With `since`,
            `previous_volatility`, the `change`, and its `change_contribution` (cause) from weights, volatilities and
            correlations.

        Examples:
            >>> tracker.explain({"USD": 0.5, "JPY": 0.5}, on="USD")["exposure"].dims
            ('factor',)
        """
        weights, factors = self._less(weights, benchmark), {} if on is None else _named_factors(on)
        if since is not None and horizon != 1:
            raise InputError("since compares forecasts of one date, so it cannot go with a horizon.")
        self = self._holding_also(weights, *factors.values())
        earlier = None if since is None else self._weights_on(since, weights)
        names, held = self._seen.columns, self._next_weights(weights)
        columns = (
            np.array([fixed_weights(self._named(own), names) for own in factors.values()]).reshape(-1, len(names)).T
        )
        rows = np.flatnonzero((held != 0) | columns.any(axis=1) | names.isin([] if earlier is None else earlier.index))
        unit = annual_factors(annualize, self._seen.index)[-1] ** 2 / (horizon if annualize else 1)
        covariance = unit * total_covariance(*self._ahead(horizon, Given(exog, covariates)), rows)
        warn_of_inactive(held, self._alive(), names)
        volatility, shares = np.sqrt(held[rows] @ covariance @ held[rows]), np.zeros(len(names))
        shares[rows] = held[rows] * (covariance @ held[rows]) / volatility
        attributes = {"after": label_text(self.time), "horizon": horizon}
        found = xr.Dataset(
            {"volatility": volatility, "volatility_contribution": ("row", shares)}, {"row": names}, attributes
        )
        if groups is not None:
            members = self._members(groups, held != 0)
            found = found.assign(group_contribution=("group", shares @ members.to_numpy(float)), group=list(members))
        if factors:
            exposure, parts = by_factor(covariance, held[rows], columns[rows])
            found = found.assign(exposure=("factor", exposure), factor_contribution=("factor", parts / volatility))
            found = found.assign(specific_contribution=volatility - parts.sum() / volatility, factor=list(factors))
        if earlier is not None:
            now = pd.Series(held[rows], names[rows]), pd.DataFrame(covariance, names[rows], names[rows])
            changes = self._changes(since, earlier, *now, unit)
            found = found.assign(change=changes.sum(), change_contribution=("cause", changes), cause=list(CAUSES))
            found = found.assign(previous_volatility=volatility - changes.sum())
            found.attrs["since"] = label_text(self._seen.index[self._place(since)])
        return self._shown(found, held != 0)

    def _members(self, groups: Any, held: NDArray) -> pd.DataFrame:
        """A list of sectors may name more series than the tracker has."""
        names, texts = self._seen.columns, set(map(str, self._seen.columns))
        if isinstance(groups, Mapping | pd.Series) and not any(
            pd.api.types.is_list_like(own) for _, own in groups.items()
        ):
            groups = {name: own for name, own in groups.items() if str(name) in texts} or groups
        members = group_members(groups, self._geometry, names)
        if len(twice := names[members.sum(axis=1) > 1]):
            raise InputError(f"{listing(twice)} is in several groups, so their parts would not add up.")
        if (held & (rest := ~members.any(axis=1).to_numpy())).any():
            members[_UNGROUPED] = members.get(_UNGROUPED, False) | rest
        return members

    def _place(self, since: Any) -> int:
        """Among the dates seen."""
        first = len(self._seen) - len(self._journal.times) - len(self._journal.recalled) - 1
        return first + int(np.max(time_positions(self._seen.index[first:], since, "dates that since can name")))

    def _weights_on(self, since: Any, weights: Any) -> pd.Series:
        """Those that are not zero."""
        place = self._place(since)
        if isinstance(weights, pd.DataFrame):
            known = self._seen.columns.append(pd.Index(self._origin.freed))
            found = pd.Series(dated_weights(weights, known, self._seen.index[[place]])[0], known)
            return found[found != 0]
        found = [None, *self._journal.holdings()][place - len(self._seen)]
        if found is None or not resembles(self._record(weights), found):
            found = pd.Series(self._next_weights(weights), self._seen.columns)
        return found[found != 0]

    def _changes(
        self, since: Any, earlier: pd.Series, weights: pd.Series, covariance: pd.DataFrame, unit: float
    ) -> NDArray:
        """A series that the filter had on only one of the two dates has that date's covariances on both."""
        every, later = weights.index.union(earlier.index, sort=False), len(self._seen) - 1 - self._place(since)
        then = unit * self._journal.outlook(later - 1).covariance(every) if later else covariance
        pairs = (earlier, then.combine_first(covariance)), (weights, covariance.combine_first(then))
        first, second = (
            (
                own.reindex(every, fill_value=0.0).to_numpy(),
                matrix.reindex(index=every, columns=every).fillna(0).to_numpy(),
            )
            for own, matrix in pairs
        )
        return by_cause(first, second)
