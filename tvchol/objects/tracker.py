"""The filter's state, kept from one day to the next."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from tvchol.base.labels import label_text, series_positions
from tvchol.base.limits import check_paths, checked_horizon
from tvchol.base.settings import LEVELS
from tvchol.base.types import DatedWeights, Means, Names, Table, Weights
from tvchol.engine.dispatch import as_tasks, one_blas_thread
from tvchol.errors import InputError, listing, warn, whole_number
from tvchol.model import Model
from tvchol.panel.activity import absences, is_alive, warn_of_inactive
from tvchol.panel.exog import future_exog, new_exog
from tvchol.panel.frame import as_panel
from tvchol.panel.memory import Reading
from tvchol.panel.weights import annual_factor, dated_weights, fixed_weights, named_numbers, tail_levels
from tvchol.predict.filter import panel
from tvchol.predict.filter.joining import joined
from tvchol.predict.filter.packing import packed, unpacked
from tvchol.predict.forecast import coming, forecast_dataset, total_moments
from tvchol.predict.guards import warn_of_revisions
from tvchol.predict.new_data import check_new, lined_up, newcomers_on
from tvchol.predict.one_step import filtered, portfolio_on
from tvchol.predict.paths import simulate_paths
from tvchol.predict.risk.calibration import LOSSES, Book, Record, recorded
from tvchol.predict.risk.drift import Drift, chosen_drift, series_with_level
from tvchol.predict.risk.tails import one_step_tail, simulated_tail
from tvchol.results import findings
from tvchol.results.describe import factor_count, missed
from tvchol.results.factor_form import FORM_DIMS, labelled_form
from tvchol.results.residuals import fit_findings
from tvchol.store.location import Location
from tvchol.store.read import Stored
from tvchol.store.snapshot import Snapshot, damaged_state, held_state, read_snapshot

_REMEMBERED_DATES = 1000  # to notice revisions, skipped dates and other units
_CHECKED_EVERY = 20  # dates


class _Origin(NamedTuple):
    """What a tracker knows of its data, beside the last values."""

    exog: list[Any]  # the outside regressors' names
    dates: int  # how many it has seen
    store: str  # the fit's digest
    reading: Reading
    adapt: bool = True  # this and the next are for series that are added
    particles: int | None = None
    dropped: Sequence[Any] = ()  # they stay in the filter, where other rows may depend on them
    lacking: Sequence[Any] = ()  # those of them that a file lacked, and that return with it
    records: Sequence[Record] = ()  # of portfolios
    with_level: Sequence[Any] = ()  # the series that are not returns
    changes: Mapping[str, Any] = {}  # `added` and `dropped` by the daily jobs that ended `after` one date
    warned: Sequence[list[str]] = ()  # the kind and then the series of each finding that has had its warning


# Release 0.3 fails on a note that it does not know, so these are saved apart and it can still open a state.
_LATER_NOTES = ("with_level", "changes", "warned")


class Tracker:
    """A filter that is advanced day by day, from `fit.track()` or `Tracker.open(path)`.

    It needs no store, and an update's cost does not grow. The methods' examples go on from the one below.

    Examples:
        >>> import tvchol
        >>> returns = tvchol.demo_data()[["USD", "JPY", "GBP", "AUD"]]
        >>> fit = tvchol.fit(returns.loc[:"2007"], seed=1, progress=False)
        >>> tracker = fit.track()
    """

    def __init__(self, state: panel.PanelState, seen: pd.DataFrame, origin: _Origin) -> None:
        self._blocks, self._seen, self._origin = state, seen.iloc[-_REMEMBERED_DATES:], origin

    @property
    def _state(self) -> panel.BlockState:
        return self._blocks[0]

    def __repr__(self) -> str:
        return f"tvchol tracker of {len(self._names)} series, after {label_text(self.time)}"

    def _facts(self) -> dict[str, str]:
        names, state, reading = self._names, self._state, self._origin.reading
        return {
            "Series": f"{len(names)}: {listing(names, 12)}",
            "Alive": f"{self.active.values.sum()}"
            + (f"; dropped {listing(dropped)}" if (dropped := self._origin.dropped) else ""),
            "Dates": f"{self._origin.dates}, the last {label_text(self.time)}",
            "Model": repr(state.model)
            + (f", outside regressors {listing(exog)}" if (exog := self._origin.exog) else ""),
            "Factors": factor_count(state.design),
            "Orderings": str(len(state.design.slots.position)),
            "Seed": str(state.seed),
            "Missed": missed(self._findings(), "tracker"),
            "Reading": reading.flags() or "as the file stands",
        }

    @property
    def time(self) -> Any:
        """The last date seen."""
        return self._seen.index[-1]

    @property
    def _names(self) -> pd.Index:
        return self._seen.columns.drop(list(self._origin.dropped))

    def _alive(self) -> NDArray:
        return is_alive(self._state.absent) & self._seen.columns.isin(self._names)

    @property
    def active(self) -> xr.DataArray:
        """Which series are alive, as (row). One that has had no value for over ten dates is not."""
        return xr.DataArray(self._alive(), {"row": self._seen.columns}, "row", "active").sel(row=self._names)

    def _shown(self, result: xr.Dataset, also: Any = False) -> xr.Dataset:
        kept = np.flatnonzero(self._seen.columns.isin(self._names) | also)
        return result.isel(row=kept, col=kept, missing_dims="ignore") if self._origin.dropped else result

    def _named(self, weights: Any) -> Any:
        """A list has a weight for each series that is not dropped."""
        if not self._origin.dropped or isinstance(weights, Mapping | pd.Series | pd.DataFrame | None):
            return weights
        if np.ndim(weights) == 2:
            return (
                pd.DataFrame(weights, columns=self._names).reindex(columns=self._seen.columns, fill_value=0).to_numpy()
            )
        return pd.Series(fixed_weights(weights, self._names), self._names)

    def _drift(self, drift: Any) -> Drift:
        if pd.api.types.is_list_like(drift) and not isinstance(drift, Mapping | pd.Series):
            drift = pd.Series(named_numbers(drift, self._names, "drift")[1], self._names)
        return chosen_drift(drift, self._seen.columns, self._origin.with_level)

    def add(self, history: Table) -> None:
        """Take in new series. Only their own regressions are fitted.

        One with fewer than 60 dates leans on what is typical of the others, and has wider forecasts for that.
        Columns that the tracker has are passed over, and one that was dropped returns as it was.

        Args:
            history: Their values on dates that the tracker has seen.

        Examples:
            >>> wider = fit.track()
            >>> wider.add(tvchol.demo_data().loc[:"2007", ["CHF"]])
        """
        table, known = as_panel(history), {str(name): name for name in self._seen.columns}
        back = [name for name in self._origin.dropped if str(name) in map(str, table.columns)]
        new = table.loc[:, [str(name) not in known for name in table.columns]]
        if not (back or new.size):
            raise InputError(f"The tracker has {listing(table.columns)} already. New dates go to update.")
        if new.size and self._state.design.lags.width:
            raise InputError("With lags or outside regressors a series enters the others' means. Fit them all again.")
        state, seen, origin = self._state, self._seen, self._origin
        for name, values in newcomers_on(seen.index, new).items():
            state = joined(state, seen.to_numpy(), values.to_numpy(), origin.adapt, origin.particles)
            seen = pd.concat([seen, values.rename(name)], axis=1)
        self._blocks, self._seen = [state, *self._blocks[1:]], seen.set_axis(as_panel(seen.iloc[:1]).columns, axis=1)
        self._origin = origin._replace(
            dropped=[name for name in origin.dropped if name not in back],
            with_level=[
                *origin.with_level,
                *series_with_level(self._seen.iloc[:, len(known) :], origin.reading, False),
            ],
        )

    def drop(self, names: Names) -> None:
        """Retire series. They leave every result, and the forecasts of the others stay as they are.

        Args:
            names: The series to retire.

        Examples:
            >>> narrower = fit.track()
            >>> narrower.drop("AUD")
        """
        gone = self._names[series_positions(self._names, names)].tolist()
        if len(gone) == len(self._names):
            raise InputError("That would drop every series.")
        self._origin = self._origin._replace(dropped=[*self._origin.dropped, *gone])

    def update(
        self,
        rows: Table,
        *,
        exog: Table | None = None,
        weights: DatedWeights | None = None,
        levels: Sequence[float] = LEVELS,
        drift: Means = None,
    ) -> xr.Dataset:
        """Advance through new dates. If anything fails, the state stays as it was.

        Dates already seen are passed over, with a warning if their values were revised.

        Args:
            rows: A table, or a Series for one day with the date as its name.
            exog: The outside regressors on the new dates, if the fit has any.
            weights: A portfolio: a mapping, one weight for each series, or a frame by date. The tracker keeps its
                record, on which its calibrated figures rest.
            levels: Tail probabilities, such as 0.01 for a 99% value-at-risk.
            drift: The mean that risk is measured from, as for `Tracker.risk`.

        Returns:
            What `Fit.filter` gives for the new dates.

        Examples:
            >>> tracker.update(returns.loc["2008-01"], weights={"USD": 1})["covariance"].dims
            ('time', 'row', 'col')
        """
        table, early = lined_up(self._seen[self._names], rows, self._origin.dates)
        table = table.reindex(columns=self._seen.columns)
        new = table[~early]
        if self._seen.index[-1:].append(new.index).dtype == object != self._seen.index.dtype:
            raise InputError("These rows have no dates. Give a table its dates as an index, and a Series as its name.")
        outside, portfolio = (
            new_exog(exog, pd.Index(self._origin.exog), new.index),
            portfolio_on(new, self._named(weights), levels, self._drift(drift)),
        )
        if early.any():
            warn_of_revisions(self._seen, table[early])
        check_new(self._seen, new, self._state.model)
        stepped = panel.step(self._blocks, new.to_numpy(), outside, keep="state")
        result, records = filtered(stepped, new, portfolio), self._origin.records
        if portfolio is not None:
            held = pd.DataFrame(portfolio.weights, columns=new.columns)
            first = held[held.any(axis=1)].iloc[:1].sum()
            result, records = recorded(result, held, self._book(self._named(weights), first), records)
        if len(new):
            zone = getattr(self._seen.index, "tz", None)
            seen = pd.concat([self._seen, new.tz_convert(zone) if zone else new]).iloc[-_REMEMBERED_DATES:]
            self._blocks, self._seen = [block.state for block in stepped], seen
            self._origin = self._origin._replace(dates=self._origin.dates + len(new), records=records)
            if self._origin.dates % _CHECKED_EVERY < len(new):
                self._warn_of_findings()
        return self._shown(result)

    def check(self) -> pd.DataFrame:
        """What the model still misses, in the errors of the last 250 dates that the tracker has taken.

        Cycles, leads, spikes and thin trading are sought in all the dates that it remembers, up to 1,000.

        Returns:
            A frame like that of `Fit.check`.

        Examples:
            >>> kinds = tracker.check()["kind"].tolist()
        """
        return findings.as_frame(self._findings())

    @one_blas_thread()
    def _findings(self) -> list[findings.Finding]:
        state, alive = self._state, np.where(self._alive(), 1, np.nan)
        errors, seen = state.memory.left[0] * alive, self._seen * alive
        form = coming(*self._ahead_with(np.zeros((1, len(self._origin.exog))), 0))[0].form
        # With lags, the errors stand in for the innovations, whose outside regressors are not kept.
        innovations = errors if state.design.lags.width else seen.to_numpy() - state.design.centre
        checked = findings.Checked(seen, innovations, errors, errors[:, :0], form, state.design, state.model)
        return findings.findings(checked, as_tasks(None))

    def _warn_of_findings(self) -> None:
        """Once for each kind and set of series."""
        found, known = self._findings(), [(kind, set(names)) for kind, *names in self._origin.warned]
        fresh = [
            each
            for each in found
            if not any(kind == _as_warned([each])[0][0] and str(each.series[0]) in names for kind, names in known)
        ]
        self._origin = self._origin._replace(warned=[*self._origin.warned, *_as_warned(fresh)])
        if fresh:
            warn(f"The model misses something in the new data. {findings.as_text(fresh, 'tracker')}")

    def _ahead_with(self, future: NDArray, paths: int) -> tuple[panel.Stepped, NDArray]:
        none, keep = self._seen.iloc[:0].to_numpy(), "first_ahead" if paths else ""
        return panel.step(self._blocks, none, future[:0], horizon=len(future), keep=keep), future

    def _ahead(self, horizon: int, exog: Any, paths: int) -> tuple[panel.Stepped, np.ndarray]:
        check_paths(paths, checked_horizon(horizon), self._seen.shape[1])
        panel.check_room(self._state.design, horizon, 40.0 * paths * self._seen.shape[1], is_dense=False)
        return self._ahead_with(future_exog(exog, pd.Index(self._origin.exog), self._seen.index, horizon), paths)

    def forecast(self, horizon: int = 1, *, paths: int = 0, exog: Table | None = None) -> xr.Dataset:
        """Predict the dates after the last one seen.

        Args:
            horizon: How many dates ahead.
            paths: How many futures to simulate.
            exog: The outside regressors on the coming dates, if the fit has any.

        Returns:
            Each step's `mean` (horizon, row) and `covariance` (horizon, row, col), the `total_covariance` (row, col) of
            their sum, the `running_covariance` of the sum up to each step, and any `paths` (path, horizon, row).

        Examples:
            >>> tracker.forecast(5)["total_covariance"].dims
            ('row', 'col')
        """
        paths = whole_number("paths", paths, 0)
        panel.check_room(self._state.design, 1, 16.0 * paths * checked_horizon(horizon) * self._seen.shape[1])
        ahead = self._ahead(horizon, exog, paths)
        return self._shown(forecast_dataset(*ahead, paths, self._seen.columns, label_text(self.time)))

    def risk(
        self,
        weights: DatedWeights,
        horizon: int = 1,
        levels: Sequence[float] = LEVELS,
        *,
        annualize: float | bool | None = None,
        paths: int = 20_000,
        exog: Table | None = None,
        drift: Means = None,
    ) -> xr.Dataset:
        """A portfolio's risk over the coming dates. Losses are positive, in the data's units.

        Args:
            weights: A mapping from names, one number for each series, or a frame by date, whose last row counts.
            horizon: The dates to sum over.
            levels: Tail probabilities.
            annualize: The periods in a year, or True to tell from the dates. It scales the volatility only.
            paths: How many futures to simulate beyond one date.
            exog: The future outside regressors, if the fit has any.
            drift: Each date's mean. By default returns have none, and data with lags or a level keep the fitted one.
                "fitted" or "none" holds for all series, and numbers by series give your own. The attribute `drift` says
                which was used.

        Returns:
            `volatility`, and `value_at_risk` and `expected_shortfall` (level). Each has a `_contribution` by row that
            adds up to it, and a `calibrated_` figure, corrected by the record that `update` kept of this portfolio. The
            attribute `record_dates` is that record's length; at 0 the two figures are the same.

        Examples:
            >>> tracker.risk({"USD": 0.5, "JPY": 0.5})["value_at_risk_contribution"].dims
            ('level', 'row')
        """
        names, tails, paths = self._seen.columns, tail_levels(levels), whole_number("paths", paths, 100)
        held, record = self._next_weights(weights), self._record(weights)
        factor = annual_factor(annualize, self._seen.index)
        chosen, (stepped, future) = self._drift(drift), self._ahead(horizon, exog, paths * (horizon != 1))
        fitted, shared = total_moments(stepped, future, held)
        mean = chosen.instead_of(fitted, horizon)
        if horizon == 1:
            tail = one_step_tail(chosen.moved(coming(stepped, future)), held, tails)
        else:
            returns = simulate_paths(stepped, future, paths, summed=True)[:, 0]
            tail = simulated_tail(returns + (mean - fitted), held, tails)
        warn_of_inactive(held, self._alive(), names)
        shares = held * shared / np.sqrt(held @ shared)
        shares *= factor / np.sqrt(horizon) if annualize else 1
        variables = {name: (("level", "row")[: values.ndim], values) for name, values in tail._asdict().items()}
        losses = record.figures(float(mean @ held), tails, tail.value_at_risk, tail.expected_shortfall)
        variables |= {f"calibrated_{name}": (("level",), own) for name, own in zip(LOSSES, losses, strict=True)}
        sizes = {"volatility": shares.sum(), "calibrated_volatility": shares.sum() * record.multiplier}
        attributes = {
            "after": label_text(self.time),
            "horizon": horizon,
            "record_dates": record.dates,
            "drift": chosen.name,
        }
        found = {**sizes, "volatility_contribution": ("row", shares), **variables}
        return self._shown(xr.Dataset(found, {"level": tails, "row": names}, attributes), held != 0)

    def _next_weights(self, weights: Any) -> NDArray:
        """Of a frame by date, the last row."""
        if isinstance(weights := self._named(weights), pd.DataFrame):
            weights = dated_weights(weights, self._seen.columns, weights.index.sort_values()[-1:])[0]
        return fixed_weights(weights, self._seen.columns)

    def _last_weights(self, weights: Any) -> pd.Series | None:
        """Those held on the last date seen; None if they begin later."""
        with suppress(InputError):
            found = dated_weights(self._named(weights), self._seen.columns, self._seen.index[-1:])[0]
            return pd.Series(found, self._seen.columns) if found.any() else None
        return None

    def _book(self, weights: Any, first: pd.Series) -> Book:
        last = self._last_weights(weights) if isinstance(weights, pd.DataFrame) else None
        return Book(first, np.ndim(weights) == 2, label_text(self.time), last)

    def _record(self, weights: Any) -> Record:
        book = self._book(weights, pd.Series(self._next_weights(weights), self._seen.columns))
        at = book.place_among(self._origin.records)
        return Record() if at is None else self._origin.records[at]

    def _last_day(self, weights: Any) -> dict[str, Any] | None:
        """The last date's figures, if they were recorded for these very weights."""
        record, held = self._record(weights), self._last_weights(weights)
        if held is None or not record.days or record.days[-1]["time"] != label_text(self.time):
            return None
        return record.days[-1] if held[held != 0].rename(str).to_dict() == record.weights else None

    def factor_form(self, *, exog: Table | None = None) -> xr.Dataset:
        """The next date's covariance as `Fit.factor_form` gives a draw's, and its `mean`.

        With pooled orderings it is the first one's, since each has other links. Factors that the filter has learnt
        follow those of the fit. The coordinate `active` is false
        for a series that is not alive; one that was dropped is still there if another is linked to it.

        Args:
            exog: The outside regressors on the coming dates, if the fit has any.

        Returns:
            `loadings` (row, factor), `factor_covariance` (factor, other_factor), `link` (row, slot), and
            `residual_variance` and `mean` (row).

        Examples:
            >>> factored = tvchol.fit(returns.loc[:"2007"], model=tvchol.Model(factors=1), seed=1, progress=False)
            >>> factored.track().factor_form()["loadings"].dims
            ('row', 'factor')
        """
        self._state.design.factors.require("factor_form", "forecast()['covariance']")
        first, design = coming(*self._ahead(1, exog, 0))[0], self._state.design
        variables = {
            name: (dims, values[0]) for (name, dims), values in zip(FORM_DIMS.items(), first.form[1:], strict=True)
        }
        loaded = np.flatnonzero(first.form.loadings[0].any(axis=0))
        found = xr.Dataset({**variables, "mean": ("row", first.mean[0])}, attrs={"after": label_text(self.time)})
        kept, regressor = self._seen.columns.isin(self._names), design.slots.regressor[0]
        for row, parents in list(first.form.linked())[::-1]:
            kept[parents] |= kept[row]
        found = found.assign_coords(active=("row", self._alive())).isel(
            row=np.flatnonzero(kept), factor=loaded, other_factor=loaded
        )
        places = np.where(regressor < 0, -1, kept.cumsum()[regressor] - 1)
        return labelled_form(found, self._seen.columns, places, np.flatnonzero(kept))

    def stress(self, moves: Weights, horizon: int = 1, *, exog: Table | None = None, drift: Means = None) -> xr.Dataset:
        """What every series is expected to do, given that some move by known amounts.

        It is the best linear prediction under the predictive covariance, so the order of the series plays no part.

        Args:
            moves: A mapping from names to their moves over the horizon.
            horizon: How many dates ahead.
            exog: The outside regressors on the coming dates, if the fit has any.
            drift: The mean that risk is measured from, as for `Tracker.risk`.

        Returns:
            `mean` and `sd` (row), and `covariance` (row, col).

        Examples:
            >>> float(tracker.stress({"USD": -3.0})["mean"].sel(row="USD"))
            -3.0
        """
        given, sizes = named_numbers(moves, self._names, "moves")
        chosen, ahead = self._drift(drift), self.forecast(horizon, exog=exog)
        shown = chosen._replace(by_series=chosen.by_series[self._seen.columns.isin(self._names)])
        mean, covariance = shown.instead_of(ahead["mean"].values.sum(axis=0), horizon), ahead["total_covariance"].values
        slopes = np.linalg.solve(covariance[np.ix_(given, given)], covariance[given]).T
        mean, covariance = mean + slopes @ (sizes - mean[given]), covariance - slopes @ covariance[given]
        mean[given], covariance[given], covariance[:, given] = sizes, 0, 0
        return xr.Dataset(
            {
                "mean": ("row", mean),
                "sd": ("row", np.sqrt(covariance.diagonal().clip(0))),
                "covariance": (("row", "col"), (covariance + covariance.T) / 2),
            },
            {"row": self._names, "col": self._names},
            {"after": label_text(self.time), "horizon": horizon, "drift": chosen.name},
        )

    def _snapshot(self) -> Snapshot:
        notes = self._origin._asdict() | {
            "reading": asdict(self._origin.reading),
            "records": list(map(asdict, self._origin.records)),
        }
        later = {name: notes.pop(name) for name in _LATER_NOTES}
        attributes = {
            "model": asdict(self._state.model),
            "seed": self._state.seed,
            "notes": notes,
            "later_notes": later,
        }
        return Snapshot(packed(self._blocks), self._seen, attributes)

    def save(self, path: str | os.PathLike[str], *, storage_options: Mapping[str, object] | None = None) -> None:
        """Write the state as Zarr, in place of any earlier one. A kill leaves the old state or the new.

        Args:
            path: A path or an fsspec URL.
            storage_options: Passed to fsspec for a URL.

        Examples:
            >>> tracker.save("state.zarr")
        """
        with held_state(Location("" if path is None else path, storage_options)) as held:
            held.replace(self._snapshot())

    @classmethod
    def open(cls, path: str | os.PathLike[str], *, storage_options: Mapping[str, object] | None = None) -> Tracker:
        """A saved tracker. It goes on exactly as the one that was saved would have.

        Args:
            path: Where it was saved.
            storage_options: Passed to fsspec for a URL.

        Returns:
            The `Tracker`.

        Examples:
            >>> tracker.save("state.zarr")
            >>> tvchol.Tracker.open("state.zarr").time == tracker.time
            True
        """
        location = Location("" if path is None else path, storage_options)
        named, seen, attributes = read_snapshot(location)
        named.setdefault("absent", [absences(seen.to_numpy())[-1]])  # which version 1 lacked
        try:
            state = unpacked(named, Model(**attributes["model"]), attributes["seed"])
        except (ValueError, KeyError, IndexError, TypeError) as error:
            raise damaged_state(location, error) from None
        notes = attributes["notes"] | attributes.get("later_notes", {})
        notes["reading"] = Reading(**notes["reading"])
        notes["records"] = [Record(**record) for record in notes.get("records", ())]
        if "with_level" not in notes:
            notes["with_level"] = series_with_level(seen, notes["reading"], state[0].design.lags.width > 0)
        return cls(state, seen, _Origin(**notes))


def _as_warned(found: Sequence[findings.Finding]) -> list[list[str]]:
    return [
        [f"{each.kind} {label_text(each.start)}" if each.kind == "spike" else each.kind, *map(str, each.series)]
        for each in found
    ]


def fitted_levels(stored: Stored) -> list[Any]:
    return series_with_level(stored.panel, stored.header.reading, stored.design.lags.width > 0)


def start_tracker(stored: Stored, adapt: bool, seed: int | None, particles: int | None, client: Any) -> Tracker:
    none, no_exog = stored.panel.iloc[:0].to_numpy(), stored.exog.iloc[:0].to_numpy()
    stepped = panel.step(panel.init(stored, adapt, seed, particles), none, no_exog, keep="state", client=client)
    origin = _Origin(stored.exog.columns.tolist(), len(stored.panel), stored.digest.hex(), stored.header.reading)
    origin = origin._replace(
        adapt=bool(adapt), particles=particles and int(particles), with_level=fitted_levels(stored)
    )
    origin = origin._replace(warned=_as_warned(fit_findings(stored, client)))
    return Tracker([block.state for block in stepped], stored.panel, origin)
