"""What the estimators for scikit-learn and skfolio share: a fit, and a tracker that carries it on."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.utils.validation import check_random_state, validate_data

from tvchol.base.limits import LEAST_DATES
from tvchol.base.types import Table
from tvchol.errors import InputError
from tvchol.model import Model
from tvchol.objects import fitting
from tvchol.panel.calendar import with_following
from tvchol.panel.frame import as_panel, calendar_dates

_WAITING_DATES = 1000  # kept of a series that has too few values to be fitted


class Tracking:
    """A mixin. The class that uses it sets `model`, `horizon`, `holding`, `random_state` and the sampling options."""

    _takes_gaps = False  # whether the library understands NaN in a covariance

    def fit(self, X: Table, y: object = None) -> Self:
        """Sample the posterior.

        Args:
            X: Dates by series. Without dates in its index, it must be oldest first.
            y: Not used.

        Returns:
            The estimator, whose `covariance_` is series by series.

        Examples:
            >>> estimator.fit(returns.loc[:"2007"]).covariance_.shape
            (2, 2)
        """
        return self._take(X, afresh=True)

    def partial_fit(self, X: Table, y: object = None) -> Self:
        """The first call fits. Later calls advance the tracker, and pass over the dates that it has seen.

        Args:
            X: Dates by series. Without dates in its index, it must be oldest first.
            y: Not used.

        Returns:
            The estimator.

        Examples:
            >>> covariance = estimator.partial_fit(returns.loc["2008-01"]).covariance_
        """
        return self._take(X, afresh=not hasattr(self, "tracker_"))

    def _take(self: Any, X: Any, afresh: bool, mask: Any = None) -> Any:
        values = validate_data(self, X, reset=afresh, dtype=float, ensure_all_finite="allow-nan")
        if mask is not None and (mask := np.asarray(mask, bool)).shape != values.shape:
            raise InputError(f"active_mask must have the shape of X, {values.shape}, not {mask.shape}.")
        last, order = None if afresh else self.last_date_, np.arange(len(values))
        if (dates := calendar_dates(X)) is not None:
            order = dates.argsort(kind="stable")
            order = order if last is None else order[dates[order] > last]
            last = dates[order[-1]] if len(order) else last
        if afresh or len(order):
            if afresh:
                self._names = _names_of(X)
            rows = (values if mask is None else np.where(mask, values, np.nan))[order]
            times = self._times(None if dates is None else dates[order], len(order), afresh)
            self._learn(pd.DataFrame(rows, times, self._names, copy=True), afresh)
            self._active = None if mask is None else mask[order[-1]].copy()
        self._predict(self._active)  # even with no new date, as the caller may have changed the last one in place
        self.last_date_ = last
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()  # type: ignore[misc]
        tags.input_tags.allow_nan = True
        return tags

    def _times(self: Any, dates: pd.Index | None, count: int, afresh: bool) -> pd.Index:
        """The rows' own dates, if they and the earlier rows have any. Otherwise they follow on."""
        is_dated = dates is not None and dates.is_unique
        if afresh:
            return dates if is_dated else pd.RangeIndex(count)
        if (seen := self.tracker_._track.seen.index).dtype.kind == "i":
            return pd.RangeIndex(count) + seen[-1] + 1
        if is_dated:
            return dates
        later = with_following(seen, count)[len(seen) :]
        return later.to_period(seen.freq) if isinstance(seen, pd.PeriodIndex) else later.tz_localize(seen.tz)

    def _learn(self: Any, table: pd.DataFrame, afresh: bool) -> None:
        """Fit, or advance the tracker. Cross-validation skips dates on purpose, so doubts are only warned of."""
        if afresh and len(table) < LEAST_DATES:
            raise InputError(f"The first call needs at least {LEAST_DATES} dates, and got n_samples={len(table)}.")
        history = table if afresh else pd.concat([self._waiting, table[self._waiting.columns]])
        ready = history.columns[((history.count() >= LEAST_DATES) & (history.nunique() > 1)) | (not self._takes_gaps)]
        if afresh:
            options = {name: getattr(self, name) for name in ("chains", "draws", "thin", "tune", "orderings")}
            options |= {"model": Model() if self.model is None else self.model, "progress": False}
            fitted = table[ready] if len(ready) else table
            self.fit_ = fitting.fit(fitted, seed=_seed(self.random_state), dates="latest", **options)
            self.tracker_ = self.fit_.track(particles=self.particles, holding=self.holding)
        else:
            self.tracker_.update(table, accept=True)
            if len(ready := ready[: 0 if self.tracker_._track.series.model.lag_count else None]):
                self.tracker_.add(history[ready])
        self._waiting = history.drop(columns=ready).iloc[-_WAITING_DATES:]

    def _predict(self: Any, active: NDArray | None) -> None:
        """The mean and covariance of a coming date, averaged over the horizon. NaN marks a series that is not alive."""
        every, ahead = self._names, self.tracker_.forecast(self.horizon)
        if self._takes_gaps:
            known = ahead.indexes["row"]
            alive = known[self.tracker_.active.values if active is None else active[every.get_indexer(known)]]
            ahead = ahead.sel(row=alive, col=alive).reindex(row=every, col=every)
        self.location_ = ahead["mean"].values.mean(axis=0)
        self._set_covariance(ahead["total_covariance"].values / self.horizon)


def _names_of(X: Any) -> pd.Index:
    """A frame's own, as a fit has them; or else numbers."""
    if isinstance(X, pd.DataFrame) and X.columns.astype(object).map(str).is_unique:
        return as_panel(pd.DataFrame(0.0, [0], X.columns)).columns
    return pd.RangeIndex(np.asarray(X).shape[1])


def _seed(random_state: Any) -> Any:
    """With None, from NumPy's global generator, as in scikit-learn."""
    is_drawn = random_state is None or isinstance(random_state, np.random.RandomState)
    return int(check_random_state(random_state).randint(2**31)) if is_drawn else random_state
