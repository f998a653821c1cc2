"""The rows' statistics and flags. The driver alone writes them, so that one file can hold those of all the rows."""

import threading
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from tvchol.store import chunks
from tvchol.store.layout import DONE
from tvchol.store.location import Content
from tvchol.store.read import Stored
from tvchol.store.write import Target, is_packed, is_statistic


class Ledger:
    """Of one block. A reader takes a block whose flags are all set for whole, so one stays unset until it is packed."""

    def __init__(self, target: Target, stored: Stored) -> None:
        self.target, self.lock, self.saving = target, threading.Lock(), threading.Lock()
        self.cuts = {path: cut for path, cut in target.cuts.items() if is_statistic(cut)}
        self.values = {path: stored.statistic(path)[0] for path in self.cuts}
        self.unsaved, self.last = set[tuple[int, int]](), (0, 0)
        self.is_packed = bool(self.done.all()) or not any(map(is_packed, target.cuts.values()))

    @property
    def done(self) -> Any:
        return self.values[DONE]

    def record(self, task: tuple[int, int], statistics: Mapping[str, Any]) -> None:
        """A row whose files are written."""
        with self.lock:
            for path, values in self.values.items():
                values[task] = path == DONE or statistics[path.partition("/")[2]]
            self.unsaved.add(task)
            self.last = task

    def reopen(self, tasks: Iterable[tuple[int, int]]) -> None:
        """These count as missing until they are recorded again."""
        with self.lock:
            for task in tasks:
                if self.done[task]:
                    self.unsaved.add(task)
                self.done[task], self.is_packed = False, not any(map(is_packed, self.target.cuts.values()))
        self.save()

    def seal(self) -> None:
        """Once all the rows are packed."""
        with self.lock:
            self.is_packed = True
            self.unsaved.add(self.last)
        self.save()

    def save(self) -> None:
        """The flags come last, and only once all that they vouch for would survive a power cut."""
        with self.saving:
            with self.lock:
                tasks, values = set(self.unsaved), {path: np.array(own) for path, own in self.values.items()}
                if self.done.all() and not self.is_packed:
                    values[DONE][self.last] = False
                self.unsaved.clear()
            try:
                for paths in ([path for path in values if path != DONE], [DONE]) if tasks else ():
                    self.target.write({key: file for at in paths for key, file in self._files(at, values[at], tasks)})
            except BaseException:
                with self.lock:
                    self.unsaved |= tasks
                raise

    def _files(self, path: str, values: Any, tasks: set[tuple[int, int]]) -> Iterable[tuple[str, Content]]:
        """A store that an earlier release began has one for each task."""
        cut = self.cuts[path]
        for ordering, number in {(ordering, row // cut.file[1]) for ordering, row in tasks}:
            key, own = cut.key((ordering, number)), values[ordering, cut.held(number)][None]
            yield key, chunks.encoded(cut, own, chunks.mark_of(self.target.fit_mark, key))
