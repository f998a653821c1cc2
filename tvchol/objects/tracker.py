"""The filter, advanced from one day to the next, with series that come and go."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tvchol.base.labels import label_text, series_positions
from tvchol.base.settings import LEVELS
from tvchol.base.types import DatedWeights, Dates, Means, Names, Table
from tvchol.engine.dispatch import as_tasks, one_blas_thread
from tvchol.errors import InputError, listing, warn
from tvchol.objects.tracker_forecasts import Forecasts
from tvchol.objects.tracker_state import Origin
from tvchol.panel.frame import as_panel
from tvchol.panel.schedule import Given, Schedule, Timetable
from tvchol.predict.filter import panel
from tvchol.predict.filter.joining import joined
from tvchol.predict.forecast import coming
from tvchol.predict.guards import warn_of_revisions
from tvchol.predict.new_data import check_new, lined_up, newcomers_on
from tvchol.predict.one_step import filtered, portfolio_on
from tvchol.predict.risk.calibration import recorded
from tvchol.predict.risk.drift import series_with_level
from tvchol.results import findings
from tvchol.results.describe import factor_count, missed
from tvchol.results.factor_form import FORM_DIMS, labelled_form
from tvchol.results.meanings import with_meaning
from tvchol.results.residuals import fit_findings
from tvchol.store.read import Stored

_CHECKED_EVERY = 20  # dates


class Tracker(Forecasts):
    """A filter that is advanced day by day, from `fit.track()` or `Tracker.open(path)`.

    It needs no store, and an update's cost does not grow. The methods' examples go on from the one below.

    Examples:
        >>> import tvchol
        >>> returns = tvchol.demo_data()[["USD", "JPY", "GBP", "AUD"]]
        >>> fit = tvchol.fit(returns.loc[:"2007"], seed=1, progress=False)
        >>> tracker = fit.track()
    """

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
            + (f", outside regressors {listing(exog)}" if (exog := self._origin.exog) else "")
            + (f", covariates {listing(known)}" if (known := Timetable(**self._origin.timetable).covariates) else ""),
            "Factors": factor_count(state.design),
            "Orderings": str(len(state.design.slots.position)),
            "Seed": str(state.seed),
            "Missed": missed(self._findings(), "tracker"),
            "Reading": reading.flags() or "as the file stands",
        }

    @property
    @with_meaning
    def active(self) -> xr.DataArray:
        """Which series are alive, as (row). One that has had no value for over ten dates is not."""
        return xr.DataArray(self._alive(), {"row": self._seen.columns}, "row", "active").sel(row=self._names)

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
        table, known = as_panel(self._geometry.table(history, ())), {str(name): name for name in self._seen.columns}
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

    @with_meaning
    def update(
        self,
        rows: Table,
        *,
        exog: Table | None = None,
        weights: DatedWeights | None = None,
        levels: Sequence[float] = LEVELS,
        drift: Means = None,
        covariates: Table | None = None,
        breaks: Dates = None,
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
            covariates: The covariates on the new dates, if the fit has any.
            breaks: Those of the new dates that begin a run.

        Returns:
            What `Fit.filter` gives for the new dates.

        Examples:
            >>> tracker.update(returns.loc["2008-01"], weights={"USD": 1})["covariance"].dims
            ('time', 'row', 'col')
        """
        return self._advance(rows, Given(exog, covariates, breaks), weights, levels, drift)

    def _advance(
        self, rows: Any, given: Given, weights: Any, levels: Sequence[float], drift: Any, scored: bool = True
    ) -> xr.Dataset:
        table, early = lined_up(self._seen[self._names], self._geometry.table(rows, self._names), self._origin.dates)
        table = table.reindex(columns=self._seen.columns)
        new = table[~early]
        if self._seen.index[-1:].append(new.index).dtype == object != self._seen.index.dtype:
            raise InputError("These rows have no dates. Give a table its dates as an index, and a Series as its name.")
        known, portfolio = (
            self._known(given, new.index, 0),
            portfolio_on(new, self._named(weights), levels, self._drift(drift)),
        )
        if early.any():
            warn_of_revisions(self._seen, table[early])
        check_new(self._seen, new, self._state.model, known[1].starts)
        stepped = panel.step(self._blocks, new.to_numpy(), *known, keep="state")
        result, records = filtered(stepped, new, portfolio, scored=scored), self._origin.records
        if portfolio is not None:
            held = pd.DataFrame(portfolio.weights, columns=new.columns)
            first = held[held.any(axis=1)].iloc[:1].sum()
            result, records = recorded(result, held, self._book(self._named(weights), first), records)
        if len(new):
            zone = getattr(self._seen.index, "tz", None)
            seen = pd.concat([self._seen, new.tz_convert(zone) if zone else new]).iloc[-panel.REMEMBERED_DATES :]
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
        form = coming(*self._ahead_with(np.zeros((1, len(self._origin.exog))), Schedule.blank(1)))[0].form
        # With lags, the errors stand in for the innovations, whose outside regressors are not kept.
        past = state.past if len(state.past.starts) == len(seen) else Schedule.blank(len(seen))
        centres = state.design.centres(state.design.known.features(past).values)
        innovations = errors if state.design.lags.width else seen.to_numpy() - centres
        checked = findings.Checked(
            seen, innovations, errors, errors[:, :0], form, state.design, state.model, past.starts
        )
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

    @with_meaning
    def factor_form(self, *, exog: Table | None = None, covariates: Table | None = None) -> xr.Dataset:
        """The next date's covariance as `Fit.factor_form` gives a draw's, and its `mean`.

        With pooled orderings it is the first one's, since each has other links. Factors that the filter has learnt
        follow those of the fit. The coordinate `active` is false
        for a series that is not alive; one that was dropped is still there if another is linked to it.

        Args:
            exog: The outside regressors on the coming dates, if the fit has any.
            covariates: The covariates on the coming dates, if the fit has any.

        Returns:
            `loadings` (row, factor), `factor_covariance` (factor, other_factor), `link` (row, slot), and
            `residual_variance` and `mean` (row).

        Examples:
            >>> factored = tvchol.fit(returns.loc[:"2007"], model=tvchol.Model(factors=1), seed=1, progress=False)
            >>> factored.track().factor_form()["loadings"].dims
            ('row', 'factor')
        """
        self._state.design.factors.require("factor_form", "forecast()['covariance']")
        first, design = coming(*self._ahead(1, Given(exog, covariates)))[0], self._state.design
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


def _as_warned(found: Sequence[findings.Finding]) -> list[list[str]]:
    return [
        [f"{each.kind} {label_text(each.start)}" if each.kind == "spike" else each.kind, *map(str, each.series)]
        for each in found
    ]


def start_tracker(stored: Stored, adapt: bool, seed: int | None, particles: int | None, client: Any) -> Tracker:
    none, no_exog = stored.panel.iloc[:0].to_numpy(), stored.exog.iloc[:0].to_numpy()
    stepped = panel.step(
        panel.init(stored, adapt, seed, particles), none, no_exog, Schedule.blank(0), keep="state", client=client
    )
    origin = Origin(stored.exog.columns.tolist(), len(stored.panel), stored.digest.hex(), stored.header.reading)
    origin = origin._replace(
        adapt=bool(adapt), particles=particles and int(particles), with_level=fitted_levels(stored)
    )
    origin = origin._replace(
        warned=_as_warned(fit_findings(stored, client)),
        geometry=stored.geometry.as_json(),
        timetable=stored.header.timetable._asdict(),
    )
    return Tracker([block.state for block in stepped], stored.panel, origin)


def fitted_levels(stored: Stored) -> list[Any]:
    return series_with_level(stored.panel, stored.header.reading, stored.design.lags.width > 0)
