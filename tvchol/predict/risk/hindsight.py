"""A tracker's last one-step forecasts beside what happened. From them any portfolio gets a record after the event."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from tvchol.design.form import Form
from tvchol.design.substitution import Graph
from tvchol.predict.predictive import Predictive
from tvchol.predict.risk.calibration import LOSSES, Record, calibrated

_MOST_DATES, _LEAST_DATES, _MOST_VALUES = 250, 84, 1.5e6  # the least is two half-lives of a record


class Forecasts(NamedTuple):
    """Of consecutive dates with the same series, from the first ordering."""

    names: list[Any]
    graph: Graph
    values: NDArray  # (T, N) that came, with NaN for a split
    mean: NDArray
    variance: NDArray
    links: NDArray  # (T, N, S)
    loadings: NDArray  # (T, N, K) on factors of unit variance

    @classmethod
    def of(cls, names: pd.Index, predicted: Predictive, values: NDArray) -> "Forecasts":
        form = predicted.form
        sizes, vectors = np.linalg.eigh(form.factor_covariance)
        arrays = (
            values,
            predicted.mean,
            form.variance,
            form.links,
            form.loadings @ (vectors * np.sqrt(sizes.clip(0))[:, None]),
        )
        return cls._make([names.tolist(), form.graph, *(array.astype(np.float32) for array in arrays)])

    def last(self, dates: int) -> "Forecasts":
        return Forecasts._make([*self[:2], *(np.asarray(array)[-dates:] for array in self[2:])])

    def then(self, later: "Forecasts") -> "Forecasts":
        most = max(each.loadings.shape[2] for each in (self, later))
        both = (
            each._replace(loadings=np.pad(each.loadings, ((0, 0), (0, 0), (0, most - each.loadings.shape[2]))))
            for each in (self, later)
        )
        return Forecasts._make([*self[:2], *map(np.concatenate, zip(*(each[2:] for each in both), strict=True))])

    def of_portfolio(self, weights: pd.Series, drift: pd.Series) -> NDArray:
        """(3, T): its return, mean and volatility. The first is NaN while a series that it holds was not there."""
        held, given = weights.reindex(self.names, fill_value=0.0).to_numpy(), drift.reindex(self.names).to_numpy()
        form = Form.plain(self.graph, self.links, self.variance)
        variance = form.variance_of(held) + np.sum((held @ self.loadings) ** 2, axis=1)
        earned = np.where(held == 0, 0, self.values) @ held + (0 if weights.index.isin(self.names).all() else np.nan)
        return np.array([earned, np.where(np.isnan(given), self.mean, given) @ held, np.sqrt(variance)])


def extended(earlier: Sequence[Forecasts], new: Forecasts) -> list[Forecasts]:
    """A wide panel keeps fewer dates."""
    is_alike = bool(earlier) and earlier[-1].names == new.names and earlier[-1].links.shape[1:] == new.links.shape[1:]
    every, kept = [*earlier[:-1], earlier[-1].then(new)] if is_alike else [*earlier, new], list[Forecasts]()
    room = int(np.clip(_MOST_VALUES / (len(new.names) * (new.links.shape[2] + 12)), _LEAST_DATES, _MOST_DATES))
    while every and room > 0:
        kept.insert(0, every.pop().last(room))
        room -= len(kept[0].values)
    return kept


def record_in_hindsight(
    past: Sequence[Forecasts], times: pd.Index, weights: pd.Series, drift: pd.Series, levels: NDArray, losses: NDArray
) -> Record:
    """`times` end with the last of the forecasts. `losses` (2, levels) are today's, in standard deviations."""
    if not past or not weights.any():
        return Record()
    earned, mean, volatility = np.hstack([each.of_portfolio(weights[weights != 0], drift) for each in past])[
        :, -len(times) :
    ]
    daily: dict[str, Any] = {
        name: (("time", "level"), np.outer(volatility, loss) - mean[:, None])
        for name, loss in zip(LOSSES, losses, strict=True)
    }
    by_date = {"portfolio_return": earned, "portfolio_mean": mean, "portfolio_volatility": volatility}
    daily |= {name: ("time", values) for name, values in by_date.items()}
    return calibrated(xr.Dataset(daily, {"time": times[-len(mean) :], "level": levels}), Record())[1]


def packed(past: Sequence[Forecasts]) -> tuple[list[list[Any]], list[NDArray]]:
    """Names for JSON, and the arrays in their order."""
    return [each.names for each in past], [
        np.asarray(array, float) for each in past for array in (*each.graph, *each[2:])
    ]


def unpacked(names: Sequence[list[Any]], saved: Sequence[NDArray]) -> list[Forecasts]:
    arrays, found = iter(saved), []
    for series in names:
        graph = Graph._make(next(arrays).astype(int) for _ in Graph._fields)
        found.append(
            Forecasts._make([series, graph, *(next(arrays).astype(np.float32) for _ in Forecasts._fields[2:])])
        )
    return found
