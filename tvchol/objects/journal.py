"""A tracker's recent past: an earlier core, and what has happened since. A replay of that is exact.

It serves to take corrected values, and to look back. It is all that is saved, as two cores would be twice as large.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tvchol.errors import collecting
from tvchol.objects.tracker_core import Core, Days, Members
from tvchol.panel.schedule import Schedule
from tvchol.predict.one_step import Portfolio
from tvchol.predict.risk.drift import Drift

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


class Journal(NamedTuple):
    base: Core
    entries: Sequence[Entry] = ()

    @property
    def times(self) -> pd.Index:
        return self.base.seen.index[:0].append([own.times for own in self.entries if isinstance(own, Days)])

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
        return Journal(core, kept)

    def noted(self, entry: Entry, after: Core) -> "Journal":
        """With one more entry. It is trimmed only now and then, as many dates at once cost less."""
        if isinstance(entry, Members) and not self.entries:
            return Journal(after)
        journal = Journal(self.base, [*self.entries, entry])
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

    def revised(self, table: pd.DataFrame) -> tuple["Journal", Core]:
        """As if these values had come in the first place."""
        core, entries = self.base, list[Entry]()
        for entry in self.entries:
            if isinstance(entry, Days):
                entries.append(entry._replace(values=_patched(entry.values, entry.times, core.seen.columns, table)))
            else:
                history = _patched(entry.history, core.seen.index, entry.added, table) if entry.added else entry.history
                entries.append(entry._replace(history=history))
            core = _after(core, entries[-1])
        return Journal(self.base, entries), core

    def packed(self) -> tuple[list[dict[str, Any]], list[NDArray]]:
        """Notes for JSON, and the arrays in their order."""
        notes, arrays = list[dict[str, Any]](), list[NDArray]()
        for entry in self.entries:
            if isinstance(entry, Members):
                notes.append({name: list(own) for name, own in entry._asdict().items() if name != "history"})
                arrays.append(entry.history)
                continue
            own = entry.portfolio
            notes.append(
                {"is_dated": entry.is_dated, "drift": own and own.drift.name, "before": entry.before is not None}
            )
            arrays += [
                entry.values,
                entry.exog,
                *entry.schedule,
                *([own.weights, own.levels, own.drift.by_series] if own else []),
            ]
            arrays += [] if entry.before is None else [entry.before]
        return notes, [np.asarray(own, float) for own in arrays]

    @classmethod
    def unpacked(cls, base: Core, times: pd.Index, notes: list[dict[str, Any]], arrays: Iterator[NDArray]) -> "Journal":
        entries = list[Entry]()
        for note in notes:
            if "added" in note:
                entries.append(Members(history=next(arrays), **note))
                continue
            values, exog = next(arrays), next(arrays)
            schedule = Schedule(next(arrays), next(arrays).astype(bool), next(arrays).astype(int))
            own = note["drift"] and Portfolio(next(arrays), next(arrays), Drift(next(arrays), note["drift"]))
            before = next(arrays) if note["before"] else None
            entries.append(Days(times[: len(values)], values, exog, schedule, own, before, note["is_dated"]))
            times = times[len(values) :]
        return cls(base, entries)
