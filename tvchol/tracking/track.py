"""What a tracker holds."""

from collections.abc import Mapping
from copy import copy
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from tvchol.base.limits import check_paths, checked_horizon
from tvchol.panel.activity import is_alive
from tvchol.panel.geometry import Geometry
from tvchol.panel.schedule import Given, Schedule
from tvchol.predict.filter import panel
from tvchol.tracking.core import Core, Members, Origin
from tvchol.tracking.journal import Journal


class Track:
    def __init__(self, core: Core, journal: Journal | None = None) -> None:
        self.core, self.journal = core, journal or Journal(core)
        self.saves = dict[str, str]()  # at each place, the name of the save that it read or wrote last

    @property
    def blocks(self) -> panel.PanelState:
        return self.core.blocks

    @property
    def seen(self) -> pd.DataFrame:
        return self.core.seen

    @property
    def origin(self) -> Origin:
        return self.core.origin

    def note(self, **changes: Any) -> None:
        self.core = self.core._replace(origin=self.origin._replace(**changes))

    def change(self, change: Members) -> None:
        core = self.core.with_members(change)
        self.core, self.journal = core, self.journal.noted(change, core)

    def holding_also(self, *portfolios: Any) -> Self:
        """A copy, whose filter has again the freed series that these hold. They stay dropped."""
        named = [
            pd.DataFrame([weights]) if isinstance(weights, Mapping | pd.Series) else weights for weights in portfolios
        ]
        held = {
            str(name)
            for weights in named
            if isinstance(weights, pd.DataFrame)
            for name in weights.columns[weights.ne(0).any()]
        }
        found, retired = copy(self), self.core.retired
        if names := [name for name in retired.columns if str(name) in held]:
            found.change(Members(names, retired[names].to_numpy(), dropped=names))
        return found

    @property
    def series(self) -> panel.BlockState:
        return self.blocks[0]

    @cached_property
    def geometry(self) -> Geometry:
        return Geometry.from_json(self.origin.geometry)

    @property
    def time(self) -> Any:
        """The last date seen."""
        return self.seen.index[-1]

    @property
    def names(self) -> pd.Index:
        return self.seen.columns.drop(list(self.origin.dropped))

    def alive(self) -> NDArray:
        return is_alive(self.series.absent) & self.seen.columns.isin(self.names)

    def shown(self, result: xr.Dataset, also: Any = False) -> xr.Dataset:
        kept = np.flatnonzero(self.seen.columns.isin(self.names) | also)
        return result.isel(row=kept, col=kept, missing_dims="ignore") if self.origin.dropped else result

    def ahead_with(self, future: NDArray, schedule: Schedule, paths: int = 0) -> tuple[panel.Stepped, NDArray]:
        none, keep = self.seen.iloc[:0].to_numpy(), "first_ahead" if paths else ""
        return panel.step(self.blocks, none, future[:0], schedule, keep=keep), future

    def ahead(self, horizon: int, given: Given, paths: int = 0) -> tuple[panel.Stepped, np.ndarray]:
        check_paths(paths, checked_horizon(horizon), self.seen.shape[1])
        panel.check_room(self.series.design, horizon, 40.0 * paths * self.seen.shape[1], is_dense=False)
        return self.ahead_with(*self.core.known(given, self.seen.index[:0], horizon), paths)
