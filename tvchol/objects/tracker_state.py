"""What a tracker holds, and how it is saved."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from tvchol.base.limits import check_paths, checked_horizon
from tvchol.model import Model
from tvchol.panel.activity import absences, is_alive
from tvchol.panel.geometry import Geometry
from tvchol.panel.memory import Reading
from tvchol.panel.schedule import Given, Schedule, Timetable
from tvchol.panel.weights import fixed_weights, named_numbers
from tvchol.predict.filter import panel
from tvchol.predict.filter.packing import packed, unpacked
from tvchol.predict.risk.calibration import Record
from tvchol.predict.risk.drift import Drift, chosen_drift, series_with_level
from tvchol.store.location import Location
from tvchol.store.snapshot import Snapshot, damaged_state, held_state, read_snapshot


class Origin(NamedTuple):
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
    geometry: str = ""  # as JSON
    timetable: Mapping[str, Any] = {}


class TrackerState:
    def __init__(self, state: panel.PanelState, seen: pd.DataFrame, origin: Origin) -> None:
        self._blocks, self._seen, self._origin = state, seen.iloc[-panel.REMEMBERED_DATES :], origin

    @property
    def _state(self) -> panel.BlockState:
        return self._blocks[0]

    @cached_property
    def _geometry(self) -> Geometry:
        return Geometry.from_json(self._origin.geometry)

    @property
    def time(self) -> Any:
        """The last date seen."""
        return self._seen.index[-1]

    @property
    def _names(self) -> pd.Index:
        return self._seen.columns.drop(list(self._origin.dropped))

    def _alive(self) -> NDArray:
        return is_alive(self._state.absent) & self._seen.columns.isin(self._names)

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

    def _known(self, given: Given, new: pd.Index, horizon: int) -> tuple[NDArray, Schedule]:
        fitted = pd.Index(self._origin.exog), Timetable(**self._origin.timetable), self._state.model
        return given.on(*fitted, self._seen.index, self._state.past, new, horizon)

    def _ahead_with(self, future: NDArray, schedule: Schedule, paths: int = 0) -> tuple[panel.Stepped, NDArray]:
        none, keep = self._seen.iloc[:0].to_numpy(), "first_ahead" if paths else ""
        return panel.step(self._blocks, none, future[:0], schedule, keep=keep), future

    def _ahead(self, horizon: int, given: Given, paths: int = 0) -> tuple[panel.Stepped, np.ndarray]:
        check_paths(paths, checked_horizon(horizon), self._seen.shape[1])
        panel.check_room(self._state.design, horizon, 40.0 * paths * self._seen.shape[1], is_dense=False)
        return self._ahead_with(*self._known(given, self._seen.index[:0], horizon), paths)

    def _snapshot(self) -> Snapshot:
        notes = self._origin._asdict() | {
            "reading": asdict(self._origin.reading),
            "records": list(map(asdict, self._origin.records)),
        }
        attributes = {
            "model": asdict(self._state.model),
            "seed": self._state.seed,
            "notes": notes,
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
    def open(cls, path: str | os.PathLike[str], *, storage_options: Mapping[str, object] | None = None) -> Self:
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
        notes = attributes["notes"] | attributes.get("later_notes", {})  # which some of version 2 have
        notes["reading"] = Reading(**notes["reading"])
        notes["records"] = [Record(**record) for record in notes.get("records", ())]
        if "with_level" not in notes:
            notes["with_level"] = series_with_level(seen, notes["reading"], state[0].design.lags.width > 0)
        return cls(state, seen, Origin(**notes))
