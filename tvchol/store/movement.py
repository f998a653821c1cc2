"""Format 3's coefficients: a mean over the dates, and for those that have a path, how far each date lies from it.

    coefficient[t] = coefficient + path_unit * movement[t]

In its unit a movement is of the order of 1, so half precision holds it to a thousandth of its size.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tvchol.base.spread import Run, in_groups
from tvchol.design.row import column_units
from tvchol.store.layout import Layout
from tvchol.terms.kind import Task


class Movements(NamedTuple):
    """As the store's constants of these names."""

    path_row: NDArray  # (P,) ascending
    path_column: NDArray  # (P,)
    path_unit: NDArray  # (O, P)

    @classmethod
    def of(cls, layout: Layout, run: Run) -> "Movements":
        (rows, columns), design = layout.paths, layout.design
        found = cls(rows, columns, np.zeros((len(design.has_path), len(rows))))
        tasks = list(map(Task._make, product(range(len(design.has_path)), np.unique(rows))))
        for (ordering, row), own in zip(tasks, in_groups(run, column_units, design, tasks), strict=True):
            paths = found.of_row(row)
            found.path_unit[ordering, paths] = own[columns[paths]]
        return found

    def of_row(self, row: int) -> range:
        return range(*np.searchsorted(self.path_row, [row, row + 1]))

    def compact(self, task: Task, dense: NDArray) -> dict[str, NDArray]:
        """From one row's (..., time, column)."""
        own, mean = self.of_row(task.row), dense.mean(axis=-2, dtype=float).astype(np.float32)
        columns, unit = self.path_column[own], self.path_unit[task.ordering, own]
        return {
            "coefficient": mean,
            "movement": ((dense[..., columns] - mean[..., None, columns]) / unit).clip(-6e4, 6e4),
        }
