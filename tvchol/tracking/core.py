"""A tracker at one moment, and the two things that change it: new dates, and a change of members."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from tvchol.base.labels import label_text
from tvchol.design.jumps import probable_splits
from tvchol.panel.frame import as_panel
from tvchol.panel.levels import series_with_level
from tvchol.panel.memory import Reading
from tvchol.panel.schedule import Given, Schedule, Timetable
from tvchol.predict.filter import panel
from tvchol.predict.filter.joining import joined
from tvchol.predict.filter.leaving import with_only
from tvchol.predict.one_step import Portfolio, filtered
from tvchol.predict.risk import hindsight
from tvchol.predict.risk.calibration import LOSSES, Book, Record, recorded
from tvchol.predict.risk.drift import Drift


class Origin(NamedTuple):
    """What a tracker knows of its data, beside the last values."""

    exog: list[Any]  # the outside regressors' names
    dates: int  # how many it has seen
    store: str  # the fit's identity
    reading: Reading
    adapt: bool = True  # this and the next are for series that are added
    particles: int | None = None
    dropped: Sequence[Any] = ()  # those that are still in the filter
    lacking: Sequence[Any] = ()  # those of them that a file lacked, and that return with it
    records: Sequence[Record] = ()  # of portfolios
    with_level: Sequence[Any] = ()  # the series that are not returns
    changes: Mapping[str, Any] = {}  # `added` and `dropped` by the daily jobs that ended `after` one date
    warned: Sequence[list[str]] = ()  # the kind and then the series of each finding that has had its warning
    geometry: str = ""  # as JSON
    timetable: Mapping[str, Any] = {}
    freed: Sequence[Any] = ()  # dropped series that have left the filter
    settings: Mapping[str, Any] = {}  # of the fit, for a refit
    earlier_stores: Sequence[str] = ()  # the identities of the fits before a refit
    factor_numbers: Sequence[int] = ()  # under which a refit's factors are shown; negative with the sign turned
    calls: Sequence[str] = ()  # the `call_digest` of each fit that it has followed, the present one last
    order: Sequence[str] | None = None  # as the user gave it, for a refit
    asked: Mapping[str, Any] = {}  # the lags and cycles as the user gave them, for a refit
    fitted_dates: int = 0  # how many of the dates the fit saw, if that is known
    keeps_dropped: bool = False  # whether a dropped series stays in the filter for as long as it is alive

    def has_followed(self, other: "Origin") -> bool:
        """Whether the other's fit is this one's, or one that it has refitted."""
        return other.store in [self.store, *self.earlier_stores] or bool({*other.calls[-1:]} & {*self.calls})

    @property
    def longest_record(self) -> int:
        return max((record.dates for record in self.records), default=0)

    def as_notes(self) -> dict[str, Any]:
        return self._asdict() | {"reading": asdict(self.reading), "records": list(map(asdict, self.records))}

    @classmethod
    def of(cls, notes: dict[str, Any]) -> "Origin":
        records: Any = [Record(**record) for record in notes.get("records", ())]
        return cls(**notes)._replace(reading=Reading(**notes["reading"]), records=records)


class Days(NamedTuple):
    """New dates, with all that came with them. Arrays follow the filter's series at the time."""

    times: pd.Index
    values: NDArray
    exog: NDArray
    schedule: Schedule
    portfolio: Portfolio | None = None
    before: NDArray | None = None  # if its weights came by date, those of the date before; zeros if none
    is_dated: bool = False

    def part(self, start: int, stop: int | None = None) -> "Days":
        dates, portfolio, before = slice(start, stop), self.portfolio, self.before
        if portfolio and start and before is not None:
            before = portfolio.weights[start - 1]
        known = self.times[dates], self.values[dates], self.exog[dates], self.schedule.part(dates)
        return Days(*known, portfolio and portfolio._replace(weights=portfolio.weights[dates]), before, self.is_dated)

    def then(self, later: "Days") -> "Days":
        """Without the portfolios."""
        values, exog = np.vstack([self.values, later.values]), np.vstack([self.exog, later.exog])
        return Days(self.times.append(later.times), values, exog, self.schedule.then(later.schedule))


class Members(NamedTuple):
    added: Sequence[Any] = ()
    history: NDArray = np.zeros((0, 0))  # theirs, on the remembered dates
    back: Sequence[Any] = ()  # dropped ones that return as they were
    dropped: Sequence[Any] = ()
    freed: Sequence[Any] = ()


class Core(NamedTuple):
    blocks: panel.PanelState
    seen: pd.DataFrame  # the remembered dates of the series in the filter
    retired: pd.DataFrame  # and of those that were freed, from which they can return
    origin: Origin
    forecasts: Sequence[hindsight.Forecasts] = ()  # of the last dates

    def known(self, given: Given, new: pd.Index, horizon: int) -> tuple[NDArray, Schedule]:
        """The outside regressors and the schedule of the `new` dates, and of `horizon` more."""
        state, fitted = self.blocks[0], (pd.Index(self.origin.exog), Timetable(**self.origin.timetable))
        return given.on(*fitted, state.model, self.seen.index, state.past, new, horizon)

    def stepped(self, days: Days) -> tuple["Core", panel.Stepped]:
        """Without the portfolio's record."""
        stepped = panel.step(self.blocks, days.values, days.exog, days.schedule, keep="state")
        if not len(days.times):
            return self, stepped
        new, zone = pd.DataFrame(days.values, days.times, self.seen.columns), getattr(self.seen.index, "tz", None)
        seen = pd.concat([self.seen, new.tz_convert(zone) if zone else new]).iloc[-panel.REMEMBERED_DATES :]
        retired = self.retired.reindex(seen.index).dropna(axis=1, how="all")
        origin = self.origin._replace(dates=self.origin.dates + len(new))
        values = np.where(probable_splits(stepped[0].new.dated.jumps, days.values), np.nan, days.values)
        past = hindsight.extended(self.forecasts, hindsight.Forecasts.of(seen.columns, stepped[0].predicted[0], values))
        return Core([block.state for block in stepped], seen, retired, origin, past), stepped

    def record_in_hindsight(self, weights: pd.Series, drift: Drift, levels: NDArray, losses: NDArray) -> Record:
        means = pd.Series(drift.by_series, self.seen.columns)
        return hindsight.record_in_hindsight(self.forecasts, self.seen.index, weights, means, levels, losses)

    def taken(self, days: Days, scored: bool) -> tuple["Core", xr.Dataset]:
        (after, stepped), names, records = self.stepped(days), self.seen.columns, self.origin.records
        result = filtered(stepped, pd.DataFrame(days.values, days.times, names), days.portfolio, scored=scored)
        if days.portfolio is not None:
            held = pd.DataFrame(days.portfolio.weights, columns=names)
            before = pd.Series(days.before, names) if days.before is not None and days.before.any() else None
            book = Book(held[held.any(axis=1)].iloc[:1].sum(), days.is_dated, label_text(self.seen.index[-1]), before)
            result, records = recorded(
                result, held, book, records, partial(self._first_record, result, book, days.portfolio)
            )
        return after._replace(origin=after.origin._replace(records=records)), result

    def _first_record(self, daily: xr.Dataset, book: Book, portfolio: Portfolio) -> Record:
        """Weights that came by date say what was held before, and need no hindsight."""
        dates = np.flatnonzero(daily["portfolio_volatility"].values > 0)
        if book.is_dated or not len(dates):
            return Record()
        day = daily.isel(time=dates[0])
        losses = [(day[name] + day["portfolio_mean"]) / day["portfolio_volatility"] for name in LOSSES]
        return self.record_in_hindsight(book.weights, portfolio.drift, portfolio.levels, np.array(losses))

    def with_members(self, change: Members) -> "Core":
        (state, *later), seen, retired, origin, past = self
        for name, values in zip(change.added, change.history.T, strict=True):
            state = joined(state, seen.to_numpy(), values, origin.adapt, origin.particles)
            seen = pd.concat([seen, pd.Series(values, seen.index, name=name)], axis=1)
        with_level = series_with_level(seen.iloc[:, self.seen.shape[1] :], origin.reading, False)
        if (gone := seen.columns.isin(change.freed)).any():
            state, retired = with_only(state, np.flatnonzero(~gone)), pd.concat([retired, seen.loc[:, gone]], axis=1)
            seen = seen.loc[:, ~gone]
        origin = origin._replace(
            dropped=[name for name in [*origin.dropped, *change.dropped] if name not in [*change.back, *change.freed]],
            freed=[name for name in [*origin.freed, *change.freed] if name not in change.added],
            with_level=[*origin.with_level, *with_level],
        )
        seen = seen.set_axis(as_panel(seen.iloc[:1]).columns, axis=1)
        return Core([state, *later], seen, retired.loc[:, ~retired.columns.isin(change.added)], origin, past)
