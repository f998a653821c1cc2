"""Risk that corrects itself, from a portfolio's own earlier record.

An optimiser seeks out an estimate's errors, and a crisis outruns any model, so no model of the matrix can do this.

    calibrated volatility = volatility * sqrt(m),       m an exponential average of earlier z^2
    calibrated loss       = loss * sqrt(n) * exp(a),    after each date, a += step * (passed - level)

n is m moved towards 1 by what chance alone would give: a quantile loses more by that noise than it gains.
Losses are measured from the predicted mean. A jump that is named as a split stays out.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from tvchol.base.labels import label_text

_LEAST_RESEMBLANCE = 0.8  # the cosine between two days' weights of one portfolio
_MOST_RECORDS, _KEPT_DATES = 8, 250
LOSSES = ("value_at_risk", "expected_shortfall")


@dataclass(frozen=True)
class Record:
    """Plain data, which a tracker saves as it is, with its constants. The defaults serve saves that lack a field."""

    dates: int = 0
    squares: float = 10.0  # the decayed sum of z^2. At the start the model's own word counts for so many dates
    count: float = 10.0  # and of ones
    levels: list[float] = field(default_factory=list)  # ascending
    shifts: list[float] = field(default_factory=list)  # a, for each
    weights: dict[str, float] = field(default_factory=dict)  # the last
    is_dated: bool = False  # whether they came as a frame, which makes them one portfolio however they change
    days: list[dict[str, Any]] = field(default_factory=list)  # the last ones' figures, beside what happened
    decay: float = 0.5 ** (1 / 42)
    step: float = 0.1
    chance: float = 0.4  # in log m
    largest_square: float = 100.0  # times m, so that one bad print cannot rule for a year

    @property
    def multiplier(self) -> float:
        return float(np.sqrt(self.squares / self.count))

    def shifts_at(self, levels: NDArray) -> NDArray:
        return np.interp(np.log(levels), np.log(self.levels), self.shifts) if self.levels else np.zeros(len(levels))

    def loss_factors(self, levels: NDArray) -> NDArray:
        size = np.log(self.multiplier)
        return np.exp(size - np.clip(size, -self.chance / 2, self.chance / 2) + self.shifts_at(levels))

    def multiplier_after(self, time: str) -> float:
        """As it stood after that date, if the record still has the next one; or else as it stands."""
        times = [day["time"] for day in self.days]
        following = self.days[times.index(time) + 1 :] if time in times else []
        return following[0].get("multiplier", self.multiplier) if following else self.multiplier

    def figures(self, mean: float, levels: NDArray, at_risk: NDArray, shortfall: NDArray) -> NDArray:
        """(2, levels): the calibrated losses. A rarer one is never the smaller."""
        found, rising = (np.array([at_risk, shortfall]) + mean) * self.loss_factors(levels) - mean, np.argsort(-levels)
        found[:, rising] = np.maximum.accumulate(found[:, rising], axis=1)
        return found

    def after(self, z: float, levels: NDArray, passed: NDArray) -> "Record":
        moved = self.shifts_at(levels) + self.step * (passed - levels)
        shifts = dict(zip([*self.levels, *levels.tolist()], [*self.shifts, *moved.tolist()], strict=True))
        square = min(z**2, self.largest_square * self.multiplier**2)
        sums = {"squares": self.decay * self.squares + float(square), "count": self.decay * self.count + 1}
        known = sorted(shifts)
        return replace(self, dates=self.dates + 1, levels=known, shifts=[shifts[each] for each in known], **sums)  # type: ignore[arg-type]


def calibrated_volatility(surprise: NDArray, volatility: NDArray) -> NDArray:
    record, found, none = Record(), np.empty(len(surprise)), np.zeros(0)
    for date, z in enumerate(surprise / np.where(volatility > 0, volatility, np.nan)):
        found[date], record = (
            volatility[date] * record.multiplier,
            record if np.isnan(z) else record.after(z, none, none),
        )
    return found


def calibrated(daily: xr.Dataset, record: Record) -> tuple[xr.Dataset, Record]:
    """The results of `filter` with their calibrated figures, and the record after them."""
    levels, (at_risk, shortfall) = daily["level"].values, (daily[name].values for name in LOSSES)
    earned, mean, volatility = (daily[f"portfolio_{name}"].values for name in ("return", "mean", "volatility"))
    earned = np.where(np.asarray(daily.get("is_split", 0)) == 1, np.nan, earned)
    losses, sizes, days = np.zeros((2, *at_risk.shape)), np.zeros(len(earned)), list(record.days)
    for date, time in enumerate(daily.indexes["time"]):
        losses[:, date] = record.figures(mean[date], levels, at_risk[date], shortfall[date])
        sizes[date] = volatility[date] * record.multiplier
        if volatility[date] > 0 and not np.isnan(earned[date]):
            z = (earned[date] - mean[date]) / volatility[date]
            record = record.after(z, levels, -earned[date] > losses[0, date])
            day = {"time": label_text(time), "return": earned[date], "level": levels, "volatility": volatility[date]}
            day |= {"value_at_risk": at_risk[date], "calibrated_value_at_risk": losses[0, date]}
            day["multiplier"] = sizes[date] / volatility[date]
            days.append({name: np.asarray(value).tolist() for name, value in day.items()})
    found = {f"calibrated_{name}": (("time", "level"), loss) for name, loss in zip(LOSSES, losses, strict=True)}
    return daily.assign(found).assign(calibrated_volatility=("time", sizes)), replace(record, days=days[-_KEPT_DATES:])


def as_headline(daily: xr.Dataset, calibrate: bool) -> xr.Dataset:
    """With the calibrated figures in place of the model's own, if that is asked for."""
    names = {name: f"calibrated_{name}" for name in (*LOSSES, "minimum_variance_prediction")}
    names["portfolio_volatility"] = "calibrated_volatility"
    return daily.assign({name: daily[other] for name, other in names.items() if calibrate and other in daily})


def _cosine(record: Record, weights: pd.Series) -> float:
    then = pd.Series(record.weights, dtype=float)
    return (weights.rename(str) * then).sum() / max(np.linalg.norm(weights) * np.linalg.norm(then), 1e-300)


def resembles(record: Record, weights: pd.Series) -> bool:
    return _cosine(record, weights) >= _LEAST_RESEMBLANCE


class Book(NamedTuple):
    """What tells which record is a portfolio's."""

    weights: pd.Series  # the next that it holds
    is_dated: bool = False
    last_date: str = ""  # the last seen, if a frame by date says what was held on it
    last_weights: pd.Series | None = None

    def _resemblance(self, record: Record) -> float:
        """Negative for a record that cannot be this book's."""
        if self.last_weights is not None and record.days and record.days[-1]["time"] == self.last_date:
            cosine = _cosine(record, self.last_weights)
            return cosine if cosine >= _LEAST_RESEMBLANCE else -1.0
        cosine = _cosine(record, self.weights)
        return max(cosine, 0.0) if cosine > -_LEAST_RESEMBLANCE else -1.0

    def place_among(self, records: Sequence[Record]) -> int | None:
        """The record with the most similar weights, or for a frame the last that had a frame and may be its own."""
        alike = [self._resemblance(record) for record in records]
        if max(alike, default=0) >= _LEAST_RESEMBLANCE:
            return int(np.argmax(alike))
        return next(
            (at for at, record in enumerate(records) if self.is_dated and record.is_dated and alike[at] >= 0), None
        )


def recorded(
    daily: xr.Dataset, weights: pd.DataFrame, book: Book, records: Sequence[Record], first: Callable[[], Record]
) -> tuple[xr.Dataset, list[Record]]:
    """As `calibrated`, for one of several portfolios. The last one to be used comes first.

    `first` gives the record with which a new portfolio begins.
    """
    at, held = book.place_among(records), weights[weights.any(axis=1)]
    daily, record = calibrated(daily, first() if at is None else records[at])
    if not len(held):
        return daily, list(records)
    last = held.iloc[-1].rename(str)
    record = replace(record, weights=last[last != 0].to_dict(), is_dated=book.is_dated)
    return daily, [record, *(other for place, other in enumerate(records) if place != at)][:_MOST_RECORDS]
