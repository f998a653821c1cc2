"""What a tracker holds, and how it is saved."""

from __future__ import annotations

import os
from collections.abc import Mapping
from copy import copy
from dataclasses import asdict
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from tvchol.base.limits import check_paths, checked_horizon
from tvchol.errors import InputError, TvcholError, listing
from tvchol.model import Model
from tvchol.objects.journal import Journal
from tvchol.objects.tracker_core import Core, Members, Origin
from tvchol.panel.activity import absences, is_alive
from tvchol.panel.geometry import Geometry
from tvchol.panel.memory import Reading
from tvchol.panel.schedule import Given, Schedule
from tvchol.panel.weights import fixed_weights, named_numbers
from tvchol.predict.filter import panel
from tvchol.predict.filter.packing import packed, unpacked
from tvchol.predict.risk.drift import Drift, chosen_drift, series_with_level
from tvchol.store.location import Location
from tvchol.store.snapshot import Snapshot, damaged_state, held_state, read_snapshot, saved_attributes


class TrackerState:
    def __init__(self, core: Core, journal: Journal | None = None) -> None:
        self._core, self._journal = core, journal or Journal(core)
        self._saves = dict[str, str]()  # at each place, the name of the save that it read or wrote last

    @property
    def _blocks(self) -> panel.PanelState:
        return self._core.blocks

    @property
    def _seen(self) -> pd.DataFrame:
        return self._core.seen

    @property
    def _origin(self) -> Origin:
        return self._core.origin

    def _note(self, **changes: Any) -> None:
        self._core = self._core._replace(origin=self._origin._replace(**changes))

    def _change(self, change: Members) -> None:
        core = self._core.with_members(change)
        self._core, self._journal = core, self._journal.noted(change, core)

    def _holding_also(self, *portfolios: Any) -> Self:
        """A copy, whose filter has again the freed series that these hold. They stay dropped."""
        named = [pd.DataFrame([own]) if isinstance(own, Mapping | pd.Series) else own for own in portfolios]
        held = {str(name) for own in named if isinstance(own, pd.DataFrame) for name in own.columns[own.ne(0).any()]}
        found, retired = copy(self), self._core.retired
        if names := [name for name in retired.columns if str(name) in held]:
            found._change(Members(names, retired[names].to_numpy(), dropped=names))
        return found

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

    def _without_freed(self, named: Any) -> Any:
        if not (self._origin.freed and isinstance(named, Mapping | pd.Series | pd.DataFrame)):
            return named
        freed = set(map(str, self._origin.freed))
        kept = [name for name in named.keys() if str(name) not in freed]  # noqa: SIM118
        return {name: named[name] for name in kept} if isinstance(named, Mapping) else named[kept]

    def _named(self, weights: Any) -> Any:
        """A list has a weight for each series that is not dropped."""
        if isinstance(weights, Mapping | pd.Series | pd.DataFrame | None) or not self._origin.dropped:
            kept = self._without_freed(weights)
            if kept is not weights and (
                lost := [name for name, own in weights.items() if name not in kept and np.any(own)]
            ):
                raise InputError(
                    f"{listing(lost)} was dropped too long ago to be held. Add it again, with its history."
                )
            return kept
        if np.ndim(weights) == 2:
            return (
                pd.DataFrame(weights, columns=self._names).reindex(columns=self._seen.columns, fill_value=0).to_numpy()
            )
        return pd.Series(fixed_weights(weights, self._names), self._names)

    def _drift(self, drift: Any) -> Drift:
        if pd.api.types.is_list_like(drift) and not isinstance(drift, Mapping | pd.Series):
            drift = pd.Series(named_numbers(drift, self._names, "drift")[1], self._names)
        return chosen_drift(self._without_freed(drift), self._seen.columns, self._origin.with_level)

    def _ahead_with(self, future: NDArray, schedule: Schedule, paths: int = 0) -> tuple[panel.Stepped, NDArray]:
        none, keep = self._seen.iloc[:0].to_numpy(), "first_ahead" if paths else ""
        return panel.step(self._blocks, none, future[:0], schedule, keep=keep), future

    def _ahead(self, horizon: int, given: Given, paths: int = 0) -> tuple[panel.Stepped, np.ndarray]:
        check_paths(paths, checked_horizon(horizon), self._seen.shape[1])
        panel.check_room(self._state.design, horizon, 40.0 * paths * self._seen.shape[1], is_dense=False)
        return self._ahead_with(*self._core.known(given, self._seen.index[:0], horizon), paths)

    def _snapshot(self) -> Snapshot:
        journal = self._journal = self._journal.trimmed()
        (blocks, seen, retired, origin), (entries, arrays) = journal.base, journal.packed()
        past = {"notes": origin.as_notes(), "entries": entries, "retired": retired.columns.tolist(), "dates": len(seen)}
        attributes = {"model": asdict(self._state.model), "seed": self._state.seed, "notes": self._origin.as_notes()}
        named = packed(blocks) | {"journal": [retired.to_numpy(float), *arrays]}
        return Snapshot(
            named,
            seen.reindex(seen.index.append(self._seen.index[len(self._seen) - len(journal.times) :])),
            attributes | {"journal": past},
        )

    def _loss_by_replacing(self, location: Location, saved: dict[str, Any]) -> str | None:
        if (known := self._saves.get(location.canonical)) == saved["current"]:
            return None
        ours, theirs = self._origin, Origin.of(saved["notes"] | saved.get("later_notes", {}))
        if known:
            return "has been saved again since this tracker read or wrote it. Open it again, and repeat the update"
        if not ours.has_followed(theirs):
            return "holds the tracker of another fit. Choose another path"
        if theirs.dates > ours.dates or theirs.longest_record > ours.longest_record:
            return "holds more dates or a longer record than this tracker. Open that one, or choose another path"
        return None

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        storage_options: Mapping[str, object] | None = None,
    ) -> None:
        """Write the state as Zarr, in place of an earlier one of its own. A kill leaves the old state or the new.

        Args:
            path: A path or an fsspec URL.
            overwrite: Also replace a state that is newer, or another fit's.
            storage_options: Passed to fsspec for a URL.

        Examples:
            >>> tracker.save("state.zarr")
        """
        location = Location("" if path is None else path, storage_options)
        with held_state(location) as held:
            saved = None if overwrite else saved_attributes(held.root)
            if saved and (loss := self._loss_by_replacing(location, saved)):
                raise TvcholError(f"{location} {loss}, or replace it with overwrite=True.")
            self._saves[location.canonical] = held.replace(self._snapshot())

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
        tracker = cls._restored(location, named, seen, attributes)
        tracker._saves[location.canonical] = attributes["current"]
        return tracker

    @classmethod
    def _restored(cls, location: Location, named: Any, seen: pd.DataFrame, attributes: dict[str, Any]) -> Self:
        named.setdefault("absent", [absences(seen.to_numpy())[-1]])  # which version 1 lacked
        try:
            state = unpacked(named, Model(**attributes["model"]), attributes["seed"])
        except (ValueError, KeyError, IndexError, TypeError) as error:
            raise damaged_state(location, error) from None
        notes = attributes["notes"] | attributes.get("later_notes", {})  # which some of version 2 have
        if "with_level" not in notes:
            notes["with_level"] = series_with_level(seen, Reading(**notes["reading"]), state[0].design.lags.width > 0)
        if (past := attributes.get("journal")) is None:
            return cls(Core(state, seen, seen.iloc[:, :0], Origin.of(notes)))
        arrays, earlier = iter(named["journal"]), seen.iloc[: past["dates"]]
        base = Core(
            state, earlier, pd.DataFrame(next(arrays), earlier.index, past["retired"]), Origin.of(past["notes"])
        )
        journal = Journal.unpacked(base, seen.index[len(earlier) :], past["entries"], arrays)
        return cls(journal.replayed(journal.entries)._replace(origin=Origin.of(notes)), journal)
