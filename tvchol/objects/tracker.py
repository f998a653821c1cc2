"""The filter, advanced from one day to the next, with series that come and go."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tvchol.base.labels import label_text, series_positions, time_coordinate
from tvchol.base.settings import LEVELS
from tvchol.base.types import Benchmark, DatedWeights, Dates, Means, Names, Table
from tvchol.engine.dispatch import as_tasks, one_blas_thread
from tvchol.errors import InputError, listing, warn
from tvchol.objects.journal import KEPT_DATES, Journal
from tvchol.objects.tracker_core import Core, Days, Members, Origin
from tvchol.objects.tracker_explain import Explaining
from tvchol.panel.activity import is_alive
from tvchol.panel.copies import copied_spells, warn_of_copies
from tvchol.panel.frame import as_panel
from tvchol.panel.schedule import Given, Schedule, Timetable
from tvchol.predict.filter import panel
from tvchol.predict.filter.leaving import needed
from tvchol.predict.forecast import coming, to_optimise_on
from tvchol.predict.guards import differing, source_doubt, units_doubt, warn_of_revisions
from tvchol.predict.new_data import lined_up, new_doubts, newcomers_on
from tvchol.predict.one_step import portfolio_on
from tvchol.predict.risk.drift import series_with_level
from tvchol.results import findings
from tvchol.results.describe import factor_count, missed
from tvchol.results.factor_form import FORM_DIMS, labelled_form, renumbered
from tvchol.results.meanings import with_meaning
from tvchol.results.residuals import fit_findings
from tvchol.store.header import call_digest
from tvchol.store.read import Stored

_CHECKED_EVERY = 20  # dates


class Tracker(Explaining):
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
            + (f"; dropped {listing(dropped)}" if (dropped := [*self._origin.dropped, *self._origin.freed]) else ""),
            "Dates": f"{self._origin.dates}, the last {label_text(self.time)}",
            "Model": repr(state.model)
            + (f", outside regressors {listing(exog)}" if (exog := self._origin.exog) else "")
            + (f", covariates {listing(known)}" if (known := Timetable(**self._origin.timetable).covariates) else ""),
            "Factors": factor_count(state.design),
            "Orderings": str(len(state.design.slots.position)),
            **({"Holding": f"{state.holding:.0f} dates"} if state.held else {}),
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
        Columns that the tracker has are passed over, and one that was dropped returns with its history.

        Args:
            history: Their values on dates that the tracker has seen.

        Examples:
            >>> wider = fit.track()
            >>> wider.add(tvchol.demo_data().loc[:"2007", ["CHF"]])
        """
        table, known = as_panel(self._geometry.table(history, ())), set(map(str, self._seen.columns))
        back = [name for name in self._origin.dropped if str(name) in map(str, table.columns)]
        freed = {str(name): name for name in self._origin.freed}
        new = table.loc[:, [str(name) not in known for name in table.columns]].rename(
            columns=lambda name: freed.get(str(name), name)
        )
        if not (back or new.shape[1]):
            raise InputError(f"The tracker has {listing(table.columns)} already. New dates go to update.")
        if new.shape[1] and self._state.design.lags.width:
            raise InputError("With lags or outside regressors a series enters the others' means. Fit them all again.")
        new = newcomers_on(self._seen.index, new, self._core.retired)
        both = pd.concat([self._seen, new], axis=1)
        warn_of_copies(copied_spells(both.to_numpy(), self._seen.shape[1]), both)
        self._change(Members(new.columns.tolist(), new.to_numpy(), back))

    def drop(self, names: Names) -> None:
        """Retire series. They leave every result, and the forecasts of the others stay as they are.

        The next update frees those that no other series depends on, so that they cost no more time or room.

        Args:
            names: The series to retire.

        Examples:
            >>> narrower = fit.track()
            >>> narrower.drop("AUD")
        """
        gone = self._names[series_positions(self._names, names)].tolist()
        if len(gone) == len(self._names):
            raise InputError("That would drop every series.")
        self._change(Members(dropped=gone))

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
        benchmark: Benchmark = None,
        revise: bool = False,
        accept: bool = False,
    ) -> xr.Dataset:
        """Advance through new dates. If anything fails, the state stays as it was.

        Dates already seen are passed over, with a warning if their values were revised and `revise` is off.
        Rows that skip dates, or that seem to be in other units or from another table, are refused.

        Args:
            rows: A table, or a Series for one day with the date as its name.
            exog: The outside regressors on the new dates, if the fit has any.
            weights: A portfolio: a mapping, one weight for each series, or a frame by date. The tracker keeps its
                record, on which its calibrated figures rest.
            levels: Tail probabilities, such as 0.01 for a 99% value-at-risk.
            drift: The mean that risk is measured from, as for `Tracker.risk`.
            covariates: The covariates on the new dates, if the fit has any.
            breaks: Those of the new dates that begin a run.
            benchmark: A series' name, or weights. What counts is then the portfolio less the benchmark.
            revise: Take corrected values for the last 23 dates, and dates that were skipped among them, and end as if
                these had come in the first place. A gap in `rows` then blanks a value.
            accept: The rows are real, however they look: take them with a warning.

        Returns:
            What `Fit.filter` gives for the new dates.

        Examples:
            >>> tracker.update(returns.loc["2008-01"], weights={"USD": 1})["covariance"].dims
            ('time', 'row', 'col')
        """
        held = self._less(weights, benchmark)
        return self._advance(rows, Given(exog, covariates, breaks), held, levels, drift, revise=revise, accept=accept)

    def _advance(
        self,
        rows: Any,
        given: Given,
        weights: Any,
        levels: Sequence[float],
        drift: Any,
        scored: bool = True,
        revise: bool = False,
        accept: bool = False,
    ) -> xr.Dataset:
        """On a copy, which takes this one's place if nothing fails."""
        table, early = lined_up(self._seen[self._names], self._geometry.table(rows, self._names), self._origin.dates)
        if self._seen.index[-1:].append(table.index[~early]).dtype == object != self._seen.index.dtype:
            raise InputError("These rows have no dates. Give a table its dates as an index, and a Series as its name.")
        work = self._holding_also(weights)
        if early.any():
            work._revise(table[early], given, revise, accept)
        days = work._days(table[~early], given, weights, levels, drift)
        if len(days.times) and work._free(days):
            days = work._days(table[~early], given, weights, levels, drift)
        new = table[~early].reindex(columns=work._seen.columns)
        _settle(new_doubts(work._seen, new, self._state.model, days.schedule.starts), accept)
        results, first = [], len(days.times) - KEPT_DATES
        if first > 0:  # the journal needs no more than the rest
            work._core, result = work._core.taken(days.part(0, first), scored)
            work._journal, days = Journal(work._core), days.part(first)
            results.append(result)
        core, result = work._core.taken(days, scored)
        if len(days.times):  # or a job that is repeated would save its state again
            work._core, work._journal = core, work._journal.noted(days, core)
        is_due = work._origin.dates // _CHECKED_EVERY > self._origin.dates // _CHECKED_EVERY
        if results:
            result = xr.concat([*results, result], "time", data_vars="all").assign_coords(
                time_coordinate(table.index[~early])
            )
        self._core, self._journal = work._core, work._journal
        if is_due:
            self._warn_of_findings()
        return self._shown(result)

    def _days(self, new: pd.DataFrame, given: Given, weights: Any, levels: Sequence[float], drift: Any) -> Days:
        new, before = new.reindex(columns=self._seen.columns), None
        portfolio = portfolio_on(new, self._named(weights), levels, self._drift(drift))
        if isinstance(weights, pd.DataFrame):
            last = self._last_weights(weights)
            before = np.zeros(new.shape[1]) if last is None else last.to_numpy()
        return Days(
            new.index, new.to_numpy(), *self._core.known(given, new.index, 0), portfolio, before, np.ndim(weights) == 2
        )

    def _free(self, days: Days) -> bool:
        """The dropped series that nothing needs on these dates."""
        wanted = self._seen.columns.isin(self._names) | (
            days.portfolio.weights.any(axis=0) if days.portfolio else False
        )
        if not self._origin.settings:  # one of an earlier release goes on counting them while they are alive
            wanted |= is_alive(self._state.absent)
        if wanted.all() or not (freed := self._seen.columns[~needed(self._state.design, wanted)].tolist()):
            return False
        self._change(Members(freed=freed))
        return True

    def _revise(self, old: pd.DataFrame, given: Given, is_asked: bool, accept: bool) -> None:
        """`old` are rows that were passed again."""
        seen, base = self._seen[old.columns], self._journal.base.seen
        is_recent = self._journal.reaches(old.index) & is_asked
        _settle([source_doubt(seen, old[~is_recent])], accept)
        recent = old[is_recent & (old.index.isin(seen.index) | old.notna().any(axis=1))]
        before = seen.reindex(recent.index)
        if (differs := differing(seen, recent) | (recent.isna() & before.notna())).any(axis=None):
            _settle([units_doubt(base.reindex(columns=old.columns), recent[differs.any(axis=1)])], accept)
            self._journal, core = self._journal.revised(before.mask(differs, recent), given)
            self._core = core._replace(
                origin=self._origin._replace(records=core.origin.records, dates=core.origin.dates)
            )
        warn_of_revisions(self._seen[old.columns], old, old.index[self._journal.reaches(old.index)])

    def refit(
        self, data: Table | None = None, store: str | os.PathLike[str] | None = None, **options: object
    ) -> xr.Dataset:
        """Sample again, and go on from the new fit. If anything fails, the tracker stays as it was.

        The portfolios keep their records, and the factors their numbers and signs.

        Args:
            data: The panel to fit, with every series that is not dropped. By default the remembered dates, up to 1,000.
            store: Where to keep the new fit, as for `tvchol.fit`. The same call then resumes it.
            **options: For `tvchol.fit`. The model, the order, the seed and the sampling default to the old fit's.

        Returns:
            How far the next date's figures moved, as (when, ...) for "before" and "after": `volatility` (row), and for
            each recorded portfolio `portfolio_volatility` and the `calibrated_value_at_risk` at 1%. `similarity`
            (factor) is the cosine of a factor's new loadings with its old ones.

        Examples:
            >>> fit.track().refit(progress=False)["volatility"].dims
            ('when', 'row')
        """
        from tvchol.objects.refitting import refitted  # which needs `fit`, and so this module

        self._core, self._journal, moved = refitted(self, data, store, options)
        return moved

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
        self._note(warned=[*self._origin.warned, *_as_warned(fresh)])
        if fresh:
            warn(f"The model misses something in the new data. {findings.as_text(fresh, 'tracker')}")

    @with_meaning
    def factor_form(self, *, exog: Table | None = None, covariates: Table | None = None) -> xr.Dataset:
        """The next date's covariance as `Fit.factor_form` gives a draw's, and its `mean`.

        With pooled orderings it is the first one's, since each has other links. Factors that the filter has learnt
        follow those of the fit. With a holding period they are the average's principal directions. `active` is false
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
        first, design = to_optimise_on(*self._ahead(1, Given(exog, covariates)))[0], self._state.design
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
        found = labelled_form(found, self._seen.columns, places, np.flatnonzero(kept))
        return found if self._state.held else renumbered(found, self._origin.factor_numbers)


def _settle(doubts: Sequence[str | None], accept: bool) -> None:
    found = list(filter(None, doubts))
    if found and not accept:
        raise InputError(f"{' '.join(found)} Nothing was taken. If the data are right, pass accept=True (--accept).")
    for doubt in found:
        warn(doubt)


def _as_warned(found: Sequence[findings.Finding]) -> list[list[str]]:
    return [
        [f"{each.kind} {label_text(each.start)}" if each.kind == "spike" else each.kind, *map(str, each.series)]
        for each in found
    ]


def start_tracker(
    stored: Stored, adapt: bool, seed: int | None, particles: int | None, client: Any, holding: int | None
) -> Tracker:
    none, no_exog, header = stored.panel.iloc[:0].to_numpy(), stored.exog.iloc[:0].to_numpy(), stored.header
    state = panel.init(stored, adapt, seed, particles, holding)
    stepped = panel.step(state, none, no_exog, Schedule.blank(0), keep="state", client=client)
    origin = Origin(
        exog=stored.exog.columns.tolist(),
        dates=len(stored.times),
        store=stored.digest.hex(),
        reading=header.reading,
        adapt=bool(adapt),
        particles=particles and int(particles),
        with_level=fitted_levels(stored),
        warned=_as_warned(fit_findings(stored, client)),
        geometry=stored.geometry.as_json(),
        timetable=header.timetable._asdict(),
        settings=asdict(header.settings),
        calls=[call_digest(stored.root["attributes"])],
        order=header.order,
    )
    seen = stored.panel.iloc[-panel.REMEMBERED_DATES :]
    return Tracker(Core([block.state for block in stepped], seen, seen.iloc[:, :0], origin))


def fitted_levels(stored: Stored) -> list[Any]:
    return series_with_level(stored.panel, stored.header.reading, stored.design.lags.width > 0)
