"""Laying out a store: everything but the tasks' results."""

import json
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
import zarr
from numpy.typing import NDArray
from zarr.buffer.cpu import Buffer
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.storage import MemoryStore

from tvchol.design.design import STORED, Design
from tvchol.errors import InputError, TvcholError
from tvchol.sampler.record import PER_TERM
from tvchol.store import checksums
from tvchol.store.coordinates import encode_labels, encode_times
from tvchol.store.header import ROOT, Header, has_broken_root, is_vacant, read_root
from tvchol.store.layout import ALL_GROUPS, DONE, GROUPS, HEAD, Layout, own_arrays
from tvchol.store.lease import drafts
from tvchol.store.location import Location
from tvchol.store.movement import Movements
from tvchol.store.read import DamageError, Stored
from tvchol.terms.drivers import DRIVERS
from tvchol.terms.kind import stored_name


class Contents(NamedTuple):
    header: Header
    layout: Layout
    panel: pd.DataFrame
    exog: pd.DataFrame
    kept: NDArray
    design: Design
    common_scale: NDArray  # (ordering, date)
    score_noise: NDArray | None = None
    head: "Contents | None" = None  # of the factors' own rows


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
    constants: dict[str, Any] = {"common_scale": (("chain", "time"), contents.common_scale[ordering])}
    variables = contents.design.variables()
    for entry in STORED:
        dims, values = entry.metadata["dims"], variables[entry.name]
        if values.size:  # Zarr has no chunks of length zero
            constants[stored_name(entry)] = dims, values[ordering] if "chain" in dims else values
    if contents.score_noise is not None:
        constants["score_noise"] = ("time", "factor", "other_factor"), contents.score_noise
        if len((paths := Movements.of(contents.layout)).path_row):
            constants |= {"path_row": ("path", paths.path_row), "path_column": ("path", paths.path_column)}
            constants["path_unit"] = ("chain", "path"), paths.path_unit[ordering]
    observed = {"data": (("time", "row"), contents.panel.to_numpy())}
    if contents.exog.size:
        observed["exog"] = ("time", "outside"), contents.exog.to_numpy()
    return {"observed_data": observed, "constant_data": constants}


def _draft_rows(contents: Contents, store: MemoryStore, prefix: str) -> dict[str, str]:
    """Returns the checksums of the constants."""
    layout, settings, panel, constants = contents.layout, contents.header.settings, contents.panel, dict[str, str]()
    ordering = np.arange(settings.orderings).repeat(settings.chains)
    coordinates = {
        "chain": np.arange(len(ordering)),
        "draw": np.arange(settings.draws),
        "time": encode_times(panel.index),
        "row": encode_labels("row", panel.columns),
        "col": encode_labels("col", panel.columns),
        "outside": encode_labels("outside", contents.exog.columns),
        "slot": np.arange(layout.design.slots.width),
        "task_ordering": np.arange(settings.orderings),
        "driver": encode_labels("driver", pd.Index(DRIVERS)),
        "parameter": encode_labels("parameter", pd.Index(list(PER_TERM))),
    }
    if count := contents.design.factors.width:
        kinds = [name for name, span in contents.design.columns().items() for _ in range(span.start, span.stop)]
        coordinates |= dict.fromkeys(("factor", "other_factor"), np.arange(1, count + 1))
        coordinates["column"] = encode_labels("column", pd.Index(kinds))
    known = _known(contents, ordering)
    for group in GROUPS:
        variables = {path: entry for path, entry in layout.variables.items() if entry.group == group}
        dataset = xr.Dataset(known.get(group))
        dims = {*dataset.dims, *(dim for entry in variables.values() for dim in entry.dims)}
        dataset = dataset.assign_coords({dim: labels for dim, labels in coordinates.items() if dim in dims})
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


def drafted(contents: Contents) -> dict[str, bytes]:
    """The files of a new store. Drafted in memory, because Zarr makes many small requests for each array."""
    store = MemoryStore(files := dict[str, Any]())
    constants = _draft_rows(contents, store, "") | (_draft_rows(contents.head, store, HEAD) if contents.head else {})
    return consolidated(files, contents.header.attributes(contents.head is not None) | {"constants": constants})


def checked_draft(contents: Contents) -> Stored:
    """A new store in memory. It is read back now, so that labels that it cannot hold fail before any sampling."""
    draft = Location()
    try:
        draft.write(drafted(contents))
        return Stored(draft)
    except (TvcholError, ValueError, TypeError, OverflowError) as error:
        cause = "" if isinstance(error, DamageError) else f" ({error})"
        raise InputError(
            f"A store cannot hold these dates ({contents.panel.index.dtype}){cause}. Use plain dates, text or numbers."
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
