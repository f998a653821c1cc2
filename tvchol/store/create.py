"""Laying out a store: everything but the tasks' results."""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
import zarr
from numpy.typing import NDArray
from zarr.buffer.cpu import Buffer
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.storage import MemoryStore

from tvchol.design.blocks import Block, prefix_of
from tvchol.design.design import STORED
from tvchol.errors import InputError, TvcholError
from tvchol.sampler.record import PER_TERM
from tvchol.store import checksums
from tvchol.store.coordinates import encode_labels, encode_times
from tvchol.store.header import ROOT, Header, has_broken_root, is_vacant, read_root
from tvchol.store.layout import ALL_GROUPS, DONE, GROUPS, Layout, own_arrays
from tvchol.store.lease import drafts
from tvchol.store.location import Location
from tvchol.store.movement import Movements
from tvchol.store.read import DamageError, Stored
from tvchol.terms.drivers import DRIVERS
from tvchol.terms.kind import stored_name


class Contents(NamedTuple):
    """Of one block."""

    block: Block
    layout: Layout
    kept: NDArray
    common_scale: NDArray  # (ordering, date)
    score_noise: NDArray


def check_replaceable(location: Location) -> None:
    if (
        location.memory is None
        and read_root(location) is None
        and not (is_vacant(location) or has_broken_root(location))
    ):
        raise InputError(
            f"{location} exists and is not a tvchol store, so it will not be touched. Choose another path."
        )


def remove_groups(location: Location) -> None:
    for group in ALL_GROUPS:
        location.remove_group(group, own_arrays(group))


def clear(location: Location, root: bytes, token: str) -> None:
    """Leave an empty tvchol store, and any files of the user's own. The root goes first, which voids the old draws."""
    stub = {"zarr_format": 3, "node_type": "group", "attributes": json.loads(root)["attributes"]}
    location.write({ROOT: json.dumps(stub).encode()}, drafts(token))
    remove_groups(location)


def as_files(store: dict[str, Any]) -> dict[str, bytes]:
    return {key: content.to_bytes() for key, content in store.items()}


def consolidated(store: dict[str, Any], attributes: dict[str, Any]) -> dict[str, bytes]:
    """The files, with a sealed root that holds all their metadata.

    Zarr's own function warns, and silencing it is not safe while other threads run.
    """
    files, inline = as_files(store), {"kind": "inline", "must_understand": False}
    paths = sorted((key.removesuffix(f"/{ROOT}") for key in files if key.endswith(f"/{ROOT}")), key=_by_depth)
    nodes = {path: json.loads(files[f"{path}/{ROOT}"]) for path in paths}
    for node in nodes.values():
        if node["node_type"] == "group":
            node["consolidated_metadata"] = inline | {"metadata": {}}
    root = {"attributes": checksums.sealed(attributes), "zarr_format": 3, "node_type": "group"}
    return files | {ROOT: json.dumps(root | {"consolidated_metadata": inline | {"metadata": nodes}}, indent=1).encode()}


def _by_depth(path: str) -> tuple[int, str]:
    return path.count("/"), path


def _known(contents: Contents, ordering: NDArray) -> dict[str, dict[str, Any]]:
    block, paths = contents.block, Movements.of(contents.layout)
    constants: dict[str, Any] = {
        "common_scale": (("chain", "time"), contents.common_scale[ordering]),
        "score_noise": (("time", "factor", "other_factor"), contents.score_noise),
        "path_row": ("path", paths.path_row),
        "path_column": ("path", paths.path_column),
        "path_unit": (("chain", "path"), paths.path_unit[ordering]),
    }
    variables = block.design.variables()
    for entry in STORED:
        dims, values = entry.metadata["dims"], variables[entry.name]
        constants[stored_name(entry)] = dims, values[ordering] if "chain" in dims else values
    observed = {"data": (("time", "row"), block.panel.to_numpy()), "exog": (("time", "outside"), block.exog.to_numpy())}
    # Zarr has no chunks of length zero.
    groups = {"observed_data": observed, "constant_data": constants}
    return {group: {name: each for name, each in own.items() if each[1].size} for group, own in groups.items()}


def _draft_rows(contents: Contents, store: MemoryStore) -> dict[str, str]:
    """Returns the checksums of the constants."""
    layout, settings, panel, constants = (
        contents.layout,
        contents.layout.settings,
        contents.block.panel,
        dict[str, str](),
    )
    prefix = prefix_of(contents.block.name, "/")
    ordering = np.arange(settings.orderings).repeat(settings.chains)
    coordinates: dict[str, Any] = {
        "chain": np.arange(len(ordering)),
        "draw": np.arange(settings.draws),
        "time": encode_times(panel.index),
        "row": encode_labels("row", panel.columns),
        "col": encode_labels("col", panel.columns),
        "outside": encode_labels("outside", contents.block.exog.columns),
        "slot": np.arange(layout.design.slots.width),
        "task_ordering": np.arange(settings.orderings),
        "constant": encode_labels("constant", pd.Index(layout.design.tuning._fields)),
        "driver": encode_labels("driver", pd.Index(DRIVERS)),
        "parameter": encode_labels("parameter", pd.Index(list(PER_TERM))),
    }
    kinds = [name for name, span in layout.design.columns().items() for _ in range(span.start, span.stop)]
    coordinates |= dict.fromkeys(("factor", "other_factor"), np.arange(1, layout.design.factors.width + 1))
    coordinates["column"] = encode_labels("column", pd.Index(kinds))
    known = _known(contents, ordering)
    for group in GROUPS:
        variables = {path: entry for path, entry in layout.variables.items() if entry.group == group}
        dataset = xr.Dataset(known.get(group))
        dims = {*dataset.dims, *(dim for entry in variables.values() for dim in entry.dims)}
        dataset = dataset.assign_coords(
            {dim: labels for dim, labels in coordinates.items() if dim in dims and len(labels)}
        )
        if "chain" in dims:
            dataset = dataset.assign_coords(ordering=("chain", ordering))
        if group == "posterior":
            dataset = dataset.isel(time=contents.kept)
        group = prefix + group
        constants |= {f"{group}/{name}": checksums.of_values(each.values) for name, each in dataset.variables.items()}
        encoding = {name: {"compressors": (ZstdCodec(), Crc32cCodec())} for name in dataset.variables}
        # Chunks of zeros are written too, so that a file that is absent is known to be lost.
        dataset.to_zarr(
            store, group=group, mode="a", zarr_format=3, consolidated=False, write_empty_chunks=True, encoding=encoding
        )
        for path, entry in variables.items():
            chunks, shards = layout.chunks_and_shards(entry)
            zarr.create_array(
                store,
                name=prefix + path,
                shape=layout.shape(entry),
                dtype=entry.dtype,
                chunks=chunks,
                shards=shards,
                dimension_names=entry.dims,
                fill_value=False if path == DONE else np.nan,
                compressors=Crc32cCodec(),
            )
    return constants


def drafted(header: Header, contents: Sequence[Contents]) -> dict[str, bytes]:
    """The files of a new store. Drafted in memory, because Zarr makes many small requests for each array."""
    store = MemoryStore(files := dict[str, Any]())
    constants = {path: checksum for own in contents for path, checksum in _draft_rows(own, store).items()}
    return consolidated(files, header.attributes(contents[0].layout.format_version) | {"constants": constants})


def checked_draft(header: Header, contents: Sequence[Contents]) -> Stored:
    """A new store in memory. It is read back now, so that labels that it cannot hold fail before any sampling."""
    draft = Location()
    try:
        draft.write(drafted(header, contents))
        return Stored(draft)
    except (TvcholError, ValueError, TypeError, OverflowError) as error:
        cause = "" if isinstance(error, DamageError) else f" ({error})"
        kind = contents[0].block.panel.index.dtype
        raise InputError(
            f"A store cannot hold these dates ({kind}){cause}. Use plain dates, text or numbers."
        ) from None


def create_store(draft: Stored, location: Location, token: str) -> None:
    """The caller holds the lease. The root comes last, so that half a store does not open."""
    files = {key: content for key, content in (draft.location.memory or {}).items() if key != ROOT}
    clear(location, draft.root_bytes, token)
    location.write(files, drafts(token))
    location.sync(files)
    location.write({ROOT: draft.root_bytes}, drafts(token))
    location.sync([ROOT])


def restore_labels(stored: Stored, keys: list[str], draft: Stored, token: str) -> None:
    """Write metadata and labels that a copy has lost, in the store's own encoding."""
    nodes, files = stored.root["consolidated_metadata"]["metadata"], dict[str, bytes]()
    for path in dict.fromkeys(key.partition("/c/")[0].removesuffix(f"/{ROOT}") for key in keys):
        files[f"{path}/{ROOT}"] = json.dumps(nodes[path]).encode()
        if path in stored.every_cut and path not in stored.by_tasks:
            if nodes[path]["attributes"] != draft.root["consolidated_metadata"]["metadata"][path]["attributes"]:
                raise DamageError(f"{stored.location} has lost {path}. Fit it again, with overwrite.")
            written: dict[str, Any] = {ROOT: Buffer.from_bytes(files[f"{path}/{ROOT}"])}
            array = zarr.open_array(MemoryStore(written), mode="r+").with_config({"write_empty_chunks": True})
            array[:] = draft.zarr_array(path)[:]
            files |= {f"{path}/{key}": content for key, content in as_files(written).items()}
    stored.location.write(files, drafts(token))
    stored.location.sync(files)
