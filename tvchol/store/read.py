"""Reading a store. Every read checks that its rows are finished and whole."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
import zarr
from numpy.typing import NDArray

from tvchol.design.regressions import Design
from tvchol.errors import TvcholError, listing
from tvchol.panel.frame import fingerprint
from tvchol.store.coordinates import decode_labels
from tvchol.store.header import ROOT, read_header, read_root
from tvchol.store.layout import DESIGN_DIMS, DONE, GROUPS, Layout
from tvchol.store.location import Location
from tvchol.store.shards import read_paths


class Stored:
    """A store's labels and design, with its draws on demand."""

    def __init__(self, location: Location) -> None:
        self.location = location
        with location.failing_to("open"):
            self.header = read_header(location)
            self._attributes = (read_root(location) or {})["attributes"]
            observed, constants = self.dataset("observed_data")["data"], self.dataset("constant_data")
            self.panel = pd.DataFrame(observed.values, decode_labels(observed["time"]), decode_labels(observed["row"]))
            self.kept_times = decode_labels(self.dataset("posterior")["time"])
            chains = self.header.settings.chains
            first_chains = constants.isel(chain=slice(None, None, chains))
            self.design = Design(**{name: first_chains[name].values for name in DESIGN_DIMS})
            self._check_constants()
            self.done = self._read_done()
        self.model, self.settings, self.names = self.header.model, self.header.settings, self.panel.columns
        slots = self.design.regressor.shape[2]
        self.layout = Layout(self.model, self.settings, len(self.panel), len(self.kept_times), len(self.names), slots)

    def __repr__(self) -> str:
        return f"Stored({self.location})"

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_root"}

    @cached_property
    def _root(self) -> Any:
        return zarr.open_group(self.location.zarr(read_only=True), mode="r", zarr_format=3, use_consolidated=True)

    def _check_constants(self) -> None:
        """Kernels index by these arrays without bounds checks, and a lost chunk reads as NaN or 0."""
        design, series = self.design, self.panel.shape[1]
        whole = fingerprint(self.panel) == self.header.fingerprint
        whole = whole and all(np.isfinite(getattr(design, name)).all() for name in DESIGN_DIMS)
        whole = whole and (np.sort(design.position) == np.arange(series)).all() and design.regressor.max() < series
        whole = whole and all(
            ((slots < 0) | (position[slots] < position[:, None])).all()
            for position, slots in zip(design.position, design.regressor, strict=True)
        )
        if not (whole and self.kept_times.is_unique and self.kept_times.isin(self.panel.index).all()):
            raise TvcholError(
                f"{self.location} is damaged: its data or design is not as written. Fit it again, with overwrite."
            )

    def _read_done(self) -> NDArray:
        flags = self._root[DONE]
        try:
            return flags[:]
        except ValueError:  # a flag that cannot be read counts as not set
            return np.array([self._is_whole(flags, at) and flags[at] for at in np.ndindex(flags.shape)]).reshape(
                flags.shape
            )

    def dataset(self, group: str) -> xr.Dataset:
        store: Any = self.location.zarr(read_only=True)
        return xr.open_dataset(store, engine="zarr", group=group, zarr_format=3, consolidated=True, chunks=None)

    def tree(self) -> xr.DataTree:
        root = xr.Dataset(attrs=self._attributes)
        return xr.DataTree.from_dict({"/": root, **{group: self.dataset(group) for group in GROUPS}})

    @property
    def chunk_dates(self) -> int:
        return int(self._root["posterior/beta"].chunks[2])

    @property
    def block_draws(self) -> int:
        return int(self._root["posterior/beta"].chunks[1])

    def unfinished_message(self) -> str | None:
        if self.done.all():
            return None
        return (
            f"{self.location} is unfinished: {(~self.done).sum()} of {self.done.size} rows are missing "
            f"({listing(self.names[~self.done.all(axis=0)])}). Repeat the call that made it to resume."
        )

    def require_finished(self) -> None:
        if message := self.unfinished_message():
            raise TvcholError(message)

    def read(self, path: str, rows: NDArray, **where: slice) -> NDArray:
        """Some rows, in ascending order, of an array that tasks write. Slices select by dimension name."""
        self.require_finished()
        with self.location.failing_to("read"):
            if (read_root(self.location) or {}).get("attributes") != self._attributes:
                raise TvcholError(
                    f"{self.location} was replaced or removed after it was opened, or {ROOT} cannot be seen here."
                )
            array, dims = self._root[path], self.layout.variables[path].dims
            folder = self.location.folder
            if folder and array.shards and (paths := read_paths(folder / path, array, rows, where)) is not None:
                return paths

            def selection(row: Any) -> tuple[Any, ...]:
                return tuple(row if dim == "row" else where.get(dim, slice(None)) for dim in dims)

            try:
                adjacent = rows[-1] - rows[0] + 1 == len(rows)
                values = array[selection(slice(rows[0], rows[-1] + 1))] if adjacent else array.oindex[selection(rows)]
                # A lost file reads as NaN in every slot, so one slot tells. Too few draws leave R-hat NaN.
                if path.endswith(("/rhat", "/ess")) or not np.isnan(values[..., 0] if "slot" in dims else values).any():
                    return values
            except Exception:
                pass  # found again, row by row
            damaged = [str(self.names[row]) for row in rows if not self._is_whole(array, selection(int(row)))]
            if not damaged:
                return array.oindex[selection(rows)]
        raise TvcholError(
            f"{self.location} is damaged: {path} is missing or truncated in row {listing(damaged)}. To sample only "
            f"that again, repeat the fit with redo={damaged} (--redo {','.join(damaged)})."
        )

    @staticmethod
    def _is_whole(array: Any, selection: tuple[Any, ...]) -> bool:
        try:
            return not np.isnan(array[selection]).any()
        except (ValueError, RuntimeError, IndexError):
            return False
