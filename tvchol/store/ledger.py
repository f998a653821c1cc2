"""The rows' statistics and flags. The driver alone writes them, so that one file can hold those of all the rows."""

import threading
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from tvchol.store import chunks
from tvchol.store.checked import Arrays
from tvchol.store.location import Content
from tvchol.store.variables import DONE, STATISTICS
from tvchol.store.write import Writer


class Ledger:
    """Of one block."""

    def __init__(self, arrays: Arrays, prefix: str, writer: Writer) -> None:
        self.arrays, self.prefix, self.writer = arrays, prefix, writer
        self.values = {path: arrays.statistic(prefix + path) for path in STATISTICS}
        self.unsaved, self.lock, self.saving = set[int](), threading.Lock(), threading.Lock()

    def record(self, task: tuple[int, int], statistics: Mapping[str, Any]) -> None:
        """A row whose files are written."""
        with self.lock:
            for path, values in self.values.items():
                values[task] = path == DONE or statistics[path.partition("/")[2]]
            self.unsaved.add(task[0])

    def reopen(self, tasks: Iterable[tuple[int, int]]) -> None:
        """These count as missing until they are recorded again."""
        with self.lock:
            for task in (task for task in tasks if self.values[DONE][task]):
                self.values[DONE][task] = False
                self.unsaved.add(task[0])
        self.save()

    def save(self) -> None:
        """The flags come last, and only once all that they vouch for would survive a power cut."""
        with self.saving:
            with self.lock:
                orderings, values = set(self.unsaved), {path: np.array(each) for path, each in self.values.items()}
                self.unsaved.clear()
            try:
                for paths in ([path for path in values if path != DONE], [DONE]) if orderings else ():
                    self.writer.write(dict(self._file(path, values[path], at) for path in paths for at in orderings))
            except BaseException:
                with self.lock:
                    self.unsaved |= orderings
                raise

    def _file(self, path: str, values: Any, ordering: int) -> tuple[str, Content]:
        cut = self.arrays.cuts[self.prefix + path]
        key = cut.key((ordering, 0))
        return key, chunks.as_file(cut, chunks.encoded_chunks(cut, values[[ordering]]), self.arrays.mark(key))
