"""All that a daily job asks of a tracker about one portfolio."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from tvchol.errors import collecting
from tvchol.tracking.tracker import Tracker

_LONGER_HORIZON = 10


class Questions(NamedTuple):
    weights: Any  # less any benchmark
    levels: Sequence[float]
    drift: Any
    known: Mapping[str, Any]  # `exog` and `covariates`
    splits: Mapping[str, Any]  # `groups`, `on` and `since`
    scenarios: Sequence[Mapping[str, float]]
    replays: Mapping[str, Any]  # covariances, by date
    calibrate: bool

    def risk(self, tracker: Tracker, horizon: int) -> xr.Dataset:
        return tracker.risk(
            self.weights, horizon, self.levels, drift=self.drift, calibrate=self.calibrate, **self.known
        )

    def by_horizon(self, tracker: Tracker, horizon: int) -> list[xr.Dataset]:
        """One date and a longer span. Known values may not reach that far, so with them it must be asked for."""
        is_open = all(table is None for table in self.known.values())
        longer = horizon if horizon > 1 or not is_open else _LONGER_HORIZON
        return [self.risk(tracker, span) for span in dict.fromkeys((1, longer))]

    def explained(self, tracker: Tracker) -> xr.Dataset:
        with collecting():  # `risk` has warned
            return tracker.explain(
                self.weights, calibrate=self.calibrate, drift=self.drift, **self.splits, **self.known
            )

    def stressed(self, tracker: Tracker) -> pd.DataFrame:
        """The `gain` and `sd` of each scenario, under the predicted covariance and each one that is replayed."""
        lines, options = [], {"weights": self.weights, "drift": self.drift, "calibrate": self.calibrate, **self.known}
        for date, covariance in {"predicted": None, **self.replays}.items():
            for moves in [*self.scenarios, *[None] * bool(self.replays)]:
                with collecting():
                    found = tracker.stress(moves, covariance=covariance, **options)
                name = ", ".join(f"{series} {move:+g}" for series, move in moves.items()) if moves else "no shock"
                lines.append([name, date, float(found["gain"]), float(found["portfolio_sd"])])
        return pd.DataFrame(lines, columns=["scenario", "covariance", "gain", "sd"])
