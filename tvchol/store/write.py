"""Creating a store, and filling in one row of it."""

import json
import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
import zarr
from numpy.typing import NDArray
from zarr.codecs import Crc32cCodec

from tvchol.design.regressions import Design
from tvchol.errors import InputError
from tvchol.store.coordinates import encode_labels, encode_times
from tvchol.store.header import ROOT, Header, is_vacant, read_root
from tvchol.store.layout import DESIGN_DIMS, DONE, GROUPS, Layout
from tvchol.store.lease import check_lease
from tvchol.store.location import Location
from tvchol.store.shards import write_paths

_BATCH_BYTES = 50e6


def check_replaceable(location: Location) -> None:
    if location.memory is None and read_root(location) is None and not is_vacant(location):
        raise InputError(
            f"{location} exists and is not a tvchol store, so it will not be touched. Choose another path."
        )


def _clear(location: Location, attributes: dict[str, Any]) -> None:
    """Leave an empty tvchol store, and any files of the user's own. The root goes first, which voids the old draws."""
    location.write({ROOT: json.dumps({"zarr_format": 3, "node_type": "group", "attributes": attributes}).encode()})
    for group in GROUPS if location.memory is None else ():
        location.remove(group)


def create_store(
    location: Location,
    header: Header,
    layout: Layout,
    panel: pd.DataFrame,
    kept: NDArray,
    design: Design,
    common: NDArray,
) -> None:
    """Write everything but the tasks' results. `common` is the common scale, as (ordering, date)."""
    # Drafted in memory, because Zarr makes many small requests for each array.
    settings, draft = header.settings, Location()
    store = draft.zarr()
    zarr.create_group(store, attributes=header.attributes())
    ordering = np.arange(settings.orderings).repeat(settings.chains)
    coordinates = {
        "chain": np.arange(len(ordering)),
        "draw": np.arange(settings.draws),
        "time": encode_times(panel.index),
        "row": encode_labels("row", panel.columns),
        "col": encode_labels("col", panel.columns),
        "slot": np.arange(layout.slots),
        "task_ordering": np.arange(settings.orderings),
    }
    constants = {
        name: (dims, getattr(design, name)[ordering] if "chain" in dims else getattr(design, name))
        for name, dims in DESIGN_DIMS.items()
    }
    known: dict[str, dict[str, Any]] = {
        "observed_data": {"data": (("time", "row"), panel.to_numpy())},
        "constant_data": constants | {"common_scale": (("chain", "time"), common[ordering])},
    }
    for group in GROUPS:
        variables = {path: entry for path, entry in layout.variables.items() if entry.group == group}
        dataset = xr.Dataset(known.get(group))
        dims = {*dataset.dims, *(dim for entry in variables.values() for dim in entry.dims)}
        dataset = dataset.assign_coords({dim: labels for dim, labels in coordinates.items() if dim in dims})
        if "chain" in dims:
            dataset = dataset.assign_coords(ordering=("chain", ordering))
        if group == "posterior":
            dataset = dataset.isel(time=kept)
        # Chunks of zeros are written too, so that a file that is absent is known to be lost.
        dataset.to_zarr(store, group=group, mode="a", zarr_format=3, consolidated=False, write_empty_chunks=True)
        for path, entry in variables.items():
            chunks, shards = layout.chunks_and_shards(entry)
            zarr.create_array(
                store,
                name=path,
                shape=layout.shape(entry),
                dtype=entry.dtype,
                chunks=chunks,
                shards=shards,
                dimension_names=entry.dims,
                fill_value=False if path == DONE else np.nan,
                compressors=Crc32cCodec(),
            )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that consolidation is not in the specification yet
        zarr.consolidate_metadata(store)
    copy_store(draft, location)


def copy_store(source: Location, target: Location) -> None:
    """The caller holds the target's lease. The root comes last, so that half a copy does not open."""
    root, batch = source.read(ROOT) or b"", dict[str, bytes]()
    _clear(target, json.loads(root)["attributes"])
    for key in (key for group in GROUPS for key in source.keys(group)):
        batch[key] = source.read(key) or b""
        if sum(map(len, batch.values())) > _BATCH_BYTES:
            target.write(batch)
            batch.clear()
    target.write(batch)
    target.write({ROOT: root})


class RowWriter:
    """Writes one task's part of each array."""

    def __init__(self, location: Location, token: str, layout: Layout, ordering: int, row: int) -> None:
        self.location, self.token, self.layout = location, token, layout
        self.ordering, self.row = ordering, row
        self.root: Any = zarr.open_group(location.zarr(), mode="r+", zarr_format=3, use_consolidated=True)
        self.place: dict[str, Any] = {
            "chain": layout.settings.chains_of(ordering),
            "task_ordering": ordering,
            "row": row,
        }

    def write(self, groups: tuple[str, ...], values: dict[str, Any], first_draw: int = 0) -> None:
        """Write those of the named values that the groups hold. Slots that a row lacks are filled with zeros."""
        check_lease(self.location, self.token)
        for path, entry in self.layout.variables.items():
            name = path.split("/")[1]
            if entry.group not in groups or name not in values:
                continue
            block, place = np.asarray(values[name], entry.dtype), dict(self.place)
            if "slot" in entry.dims and block.shape[-1] < self.layout.slots:
                block = np.pad(block, [(0, 0)] * (block.ndim - 1) + [(0, self.layout.slots - block.shape[-1])])
            if "draw" in entry.dims:
                place["draw"] = slice(first_draw, first_draw + block.shape[1])
            array, folder, shard = self.root[path], self.location.folder, (self.ordering, first_draw, self.row)
            if not (folder and array.shards and write_paths(folder / path, array, *shard, block)):
                array[tuple(place.get(dim, slice(None)) for dim in entry.dims)] = block

    def finish(self) -> None:
        self.write(("sample_stats",), {"done": True})

    def erase(self) -> None:
        """Remove the row's files, its flag first. Zarr would read a damaged file before writing over it."""
        file = {"chain": self.ordering, "task_ordering": self.ordering, "row": self.row}
        for path, entry in sorted(self.layout.variables.items(), key=lambda item: item[0] != DONE):
            blocks = -(-self.layout.settings.draws // self.root[path].chunks[1]) if "draw" in entry.dims else 1
            for block in range(blocks):
                indices = (str((file | {"draw": block}).get(dim, 0)) for dim in entry.dims)
                self.location.remove("/".join([path, "c", *indices]))
