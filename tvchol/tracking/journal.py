"""A tracker's recent past: an earlier core, and what has happened since. A replay of that is exact.

It serves to take corrected values, and to look back. It is all that is saved, as two cores would be twice as large.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tvchol.errors import collecting
from tvchol.panel.schedule import Given, Schedule, given_starts
from tvchol.predict.one_step import Portfolio
from tvchol.predict.risk.drift import Drift
from tvchol.tracking.core import Core, Days, Members
from tvchol.tracking.recalled import Outlook, Recalled

KEPT_DATES = 23  # the most trading days in a month
Entry = Days | Members


def _after(core: Core, entry: Entry) -> Core:
    with collecting():  # its warnings were given at the time
        if isinstance(entry, Members):
            return core.with_members(entry)
        return core.taken(entry, scored=False)[0] if entry.portfolio else core.stepped(entry)[0]


def _patched(values: NDArray, times: pd.Index, names: Any, table: pd.DataFrame) -> NDArray:
    is_given = np.outer(times.isin(table.index), pd.Index(names).isin(table.columns))
    return np.where(is_given, table.reindex(index=times, columns=names).to_numpy(), values)


def _with_skipped(days: Days, core: Core, skipped: pd.Index, given: Given) -> Days:
    """With those of the skipped dates that lie within it or just before it, as yet without values."""
    times = days.times.union(skipped[(skipped > core.seen.index[-1]) & (skipped < days.times[-1])])
    breaks = days.times[days.schedule.position == 0].union(times[given_starts(times, given.breaks)])
    exog, schedule = core.known(given._replace(breaks=times.isin(breaks)), times, 0)
    portfolio, values = days.portfolio, pd.DataFrame(days.values, days.times).reindex(times).to_numpy()
    if portfolio:  # a date keeps the weights of the one before, if that is known
        weights = np.vstack([portfolio.weights[0] if days.before is None else days.before, portfolio.weights])
        portfolio = portfolio._replace(weights=weights[days.times.searchsorted(times, "right")])
    return days._replace(times=times, values=values, exog=exog, schedule=schedule, portfolio=portfolio)


class Journal(NamedTuple):
    base: Core
    entries: Sequence[Entry] = ()
    recalled: Sequence[Recalled] = ()  # the dates just before the base, if that is a refit

    @property
    def times(self) -> pd.Index:
        return self.base.seen.index[:0].append([entry.times for entry in self.entries if isinstance(entry, Days)])

    def cut(self, dates: int) -> tuple[list[Entry], list[Entry]]:
        """The entries before the date that follows the first so many, and the others."""
        for at, entry in enumerate(self.entries):
            if isinstance(entry, Days) and dates < len(entry.times):
                return [*self.entries[:at], *[entry.part(0, dates)] * (dates > 0)], [
                    entry.part(dates),
                    *self.entries[at + 1 :],
                ]
            dates -= len(entry.times) if isinstance(entry, Days) else 0
        return list(self.entries), []

    def trimmed(self) -> "Journal":
        core, (passed, kept) = self.base, self.cut(max(len(self.times) - KEPT_DATES, 0))
        for entry in passed:
            core = _after(core, entry)
        room = KEPT_DATES - len(self.times)
        return Journal(core, kept, self.recalled[-room:] if room > 0 else ())

    def noted(self, entry: Entry, after: Core) -> "Journal":
        """With one more entry. It is trimmed only now and then, as many dates at once cost less."""
        if isinstance(entry, Members) and not self.entries:
            return self._replace(base=after)
        journal = self._replace(entries=[*self.entries, entry])
        return journal.trimmed() if len(journal.times) > 2 * KEPT_DATES else journal

    def replayed(self, entries: Sequence[Entry]) -> Core:
        """The core after these first entries, but for the portfolios' records."""
        core, merged = self.base, list[Entry]()
        for entry in entries:
            if isinstance(entry, Days) and merged and isinstance(last := merged[-1], Days):
                merged[-1] = last.then(entry)
            else:
                merged.append(entry._replace(portfolio=None) if isinstance(entry, Days) else entry)
        for entry in merged:
            core = _after(core, entry)
        return core

    def reaches(self, times: pd.Index) -> NDArray:
        """Which of these dates, none of them new, a replay can change or bring in."""
        last = self.base.seen.index[-1]
        return times.isin(self.times) if isinstance(last, str) else np.asarray(times > last)

    def revised(self, table: pd.DataFrame, given: Given) -> tuple["Journal", Core]:
        """As if these values had come in the first place. Dates that were skipped join the entry that follows them."""
        core, entries, skipped = self.base, list[Entry](), table.index[~table.index.isin(self.times)]
        times_then = core.seen.index
        for entry in self.entries:
            if isinstance(entry, Days):
                times_then = times_then.append(entry.times)
                entry = _with_skipped(entry, core, skipped, given) if len(skipped) else entry
                entry = entry._replace(values=_patched(entry.values, entry.times, core.seen.columns, table))
            elif entry.added:
                history = pd.DataFrame(entry.history, times_then[-len(entry.history) :]).reindex(core.seen.index)
                entry = entry._replace(history=_patched(history.to_numpy(), core.seen.index, entry.added, table))
            entries.append(entry)
            core = _after(core, entry)
        return self._replace(entries=entries), core

    def outlooks(self, first: int = 0) -> Iterator[Outlook]:
        """For each date from the `first` of `times` on, the forecast that was made for it."""
        before, after = self.cut(first)
        core = self.replayed(before)
        for entry in after:
            if isinstance(entry, Members):
                core = _after(core, entry)
                continue
            with collecting():
                later, stepped = core.stepped(entry)
            for at in range(len(entry.times)):
                yield Outlook.of(
                    core.seen.columns, [ordering.part(slice(at, at + 1)) for ordering in stepped[0].predicted]
                )
            core = later

    def holdings(self) -> list[pd.Series | None]:
        """The weights that were given for each date that can be looked back on."""
        found, names = [past.weights for past in self.recalled], list(self.base.seen.columns)
        for entry in self.entries:
            if isinstance(entry, Members):
                names = [name for name in [*names, *entry.added] if name not in entry.freed]
            elif entry.portfolio:
                found += [pd.Series(weights, names) for weights in entry.portfolio.weights]
            else:
                found += [None] * len(entry.times)
        return found

    def outlook(self, back: int) -> Outlook:
        """The forecast for the last date but `back`."""
        first = len(self.times) - 1 - back
        return next(self.outlooks(first)) if first >= 0 else self.recalled[first].outlook

    def before_refit(self) -> list[Recalled]:
        """What a journal that starts from a new fit can no longer replay."""
        outlooks = [*(past.outlook for past in self.recalled), *self.outlooks()]
        return list(map(Recalled, outlooks, self.holdings()))[-KEPT_DATES:]

    def packed(self) -> tuple[list[dict[str, Any]], list[NDArray]]:
        """Notes for JSON, and the arrays in their order."""
        notes, arrays = list[dict[str, Any]](), list[NDArray]()
        for note, own_arrays in map(Recalled.packed, self.recalled):
            notes.append(note)
            arrays += own_arrays
        for entry in self.entries:
            if isinstance(entry, Members):
                notes.append({name: list(names) for name, names in entry._asdict().items() if name != "history"})
                arrays.append(entry.history)
                continue
            portfolio = entry.portfolio
            notes.append(
                {
                    "is_dated": entry.is_dated,
                    "drift": portfolio and portfolio.drift.name,
                    "before": entry.before is not None,
                }
            )
            arrays += [
                entry.values,
                entry.exog,
                *entry.schedule,
                *([portfolio.weights, portfolio.levels, portfolio.drift.by_series] if portfolio else []),
            ]
            arrays += [] if entry.before is None else [entry.before]
        return notes, [np.asarray(array, float) for array in arrays]

    @classmethod
    def unpacked(cls, base: Core, times: pd.Index, notes: list[dict[str, Any]], arrays: Iterator[NDArray]) -> "Journal":
        entries, recalled = list[Entry](), list[Recalled]()
        for note in notes:
            if "orderings" in note:
                recalled.append(Recalled.unpacked(note, arrays))
                continue
            if "added" in note:
                entries.append(Members(history=next(arrays), **note))
                continue
            values, exog = next(arrays), next(arrays)
            schedule = Schedule(next(arrays), next(arrays).astype(bool), next(arrays).astype(int))
            portfolio = note["drift"] and Portfolio(next(arrays), next(arrays), Drift(next(arrays), note["drift"]))
            before = next(arrays) if note["before"] else None
            entries.append(Days(times[: len(values)], values, exog, schedule, portfolio, before, note["is_dated"]))
            times = times[len(values) :]
        return cls(base, entries, recalled)
