"""What the user said about a file, and what is to be said back."""

from contextlib import ExitStack
from dataclasses import dataclass
from dataclasses import field as attribute
from typing import Any

import numpy as np
import pandas as pd

from tvchol.base.labels import time_positions
from tvchol.base.limits import check_shape


@dataclass
class Findings:
    field: str | None = None  # the one that was read, once there is one
    asset: str | None = None  # whose fields the columns are, if the header says
    array: Any = None  # the DataArray that was read, for its coordinates and units
    places: Any = None  # of a long table's series, if numbers name them: a frame by their names
    are_returns: bool = False  # log returns, from a file that has them beside its prices


@dataclass(frozen=True)
class Options:
    columns: Any = None
    field: str | None = None
    dayfirst: bool | None = None
    decimal: str | None = None
    missing: frozenset[str] = frozenset()
    notes: list[str] = attribute(default_factory=list)  # what was skipped or assumed, for the user
    prices: bool = False
    encoding: str | None = None
    sheet: str | None = None
    table: int = 1
    date_column: str | int | None = None
    date_format: str | None = None
    timezone: str | None = None
    transpose: bool | None = None
    storage_options: Any = attribute(default=None, repr=False)
    opened: ExitStack = attribute(default_factory=ExitStack)  # files that lazy arrays read
    kept: frozenset[str] = frozenset()  # series of an earlier file, which stay series. "*" stands for all
    span: slice | None = None  # the dates that are wanted
    earlier: int = 0  # how many dates before those are needed too
    narrowed: bool = False  # whether the other dates are dropped before anything is checked
    remembered: frozenset[str] = frozenset()  # which of these come from an earlier file, and not from the user
    found: Findings = attribute(default_factory=Findings)

    def wanted(self, times: pd.Index) -> np.ndarray:
        ordered = times.unique().sort_values()
        within = time_positions(ordered, self.span)
        return times.isin(ordered[max(within[0] - self.earlier, 0) : within[-1] + 1])

    def check_shape(self, dates: int, series: int, is_least: bool = False) -> None:
        """Of a whole file. The limits are on the chosen part, so they apply only where nothing narrows it."""
        check_shape(1 if self.span else dates, series if self.columns is None else 1, is_least)

    @property
    def states_dates(self) -> bool:
        return (self.date_column, self.date_format) != (None, None)

    def asks_for(self, name: str) -> bool:
        named = np.ravel(np.array([] if self.columns is None else self.columns, object))
        return name in {*map(str, named), *self.kept, self.field} or "*" in self.kept
