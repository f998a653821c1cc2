"""Laying out a store: everything but the tasks' results."""

import json
import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
import zarr
from numpy.typing import NDArray
from zarr.buffer.cpu import Buffer
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.storage import MemoryStore

from tvchol.design.blocks import SERIES, Block, prefix_of
from tvchol.design.design import STORED
from tvchol.errors import InputError, TvcholError
from tvchol.sampler.record import PER_TERM
from tvchol.store import checksums
from tvchol.store.checked import DamageError
from tvchol.store.coordinates import encode_labels, encode_times
from tvchol.store.header import PENDING, ROOT, Header, has_broken_root, is_vacant, read_root
from tvchol.store.layout import ALL_GROUPS, GROUPS, SCHEDULE, Layout, Variable, own_arrays
from tvchol.store.lease import drafts
from tvchol.store.location import Location
from tvchol.store.movement import Movements
from tvchol.store.read import Stored
from tvchol.terms.drivers import driver_names
from tvchol.terms.kind import stored_name

_PENDING_FILE = re.compile(rf"{PENDING}/(\w+/)?(row|path)(\.\d+){{3}}/\d+-[0-9a-f]*")
_MOST_CONSTANT_VALUES = 100_000_000  # in a file. Zarr's own choice would make opening cost more requests as N grows


class Contents(NamedTuple):
    """Of one block."""

    block: Block
    layout: Layout
    kept: NDArray
    common_scale: NDArray  # (ordering, date)
    score_noise: NDArray
    paths: Movements
    geometry: str


def check_replaceable(location: Location) -> None:
    if (
        location.memory is None
        and read_root(location) is None
        and not (is_vacant(location) or has_broken_root(location))
    ):
        raise InputError(
            f"{location} exists and is not a tvchol store, so it will not be touched. Choose another path."
        )


def own_bytes(location: Location) -> int:
    """What removing a store on a disk gives back. A user's files stay, and so do those that a backup links to."""
    assert location.folder
    keys = [key for group in ALL_GROUPS for key in location.group_keys(group, own_arrays(group))]
    found = ((location.folder / key).stat() for key in [*keys, *location.keys(PENDING)])
    return sum(own.st_size for own in found if own.st_nlink == 1)


def remove_groups(location: Location) -> None:
    for group in ALL_GROUPS:
        location.remove_group(group, own_arrays(group))
    remove_pending(location)


def remove_pending(location: Location) -> None:
    location.remove(*(key for key in location.keys(PENDING) if _PENDING_FILE.fullmatch(key)))
    location.prune(PENDING)


def clear(location: Location, root: bytes, token: str) -> None:
    """Leave an empty tvchol store, and any files of the user's own. The root goes first, which voids the old draws."""
    stub = {"zarr_format": 3, "node_type": "group", "attributes": json.loads(root)["attributes"]}
    location.write({ROOT: json.dumps(stub).encode()}, drafts(token))
    remove_groups(location)


def as_files(store: dict[str, Any]) -> dict[str, bytes]:
    return {key: content.to_bytes() for key, content in store.items()}


def consolidated(files: dict[str, bytes], attributes: dict[str, Any]) -> dict[str, bytes]:
    """The files, with a sealed root that holds all their metadata.

    Zarr's own function warns, and silencing it is not safe while other threads run.
    """
    inline = {"kind": "inline", "must_understand": False}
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
    block, paths = contents.block, contents.paths
    constants: dict[str, Any] = {
        "common_scale": (("chain", "time"), contents.common_scale[ordering]),
        "score_noise": (("time", "factor", "other_factor"), contents.score_noise),
        "geometry": ("byte", np.frombuffer(contents.geometry.encode(), np.uint8)),
        "path_row": ("path", paths.path_row),
        "path_column": ("path", paths.path_column),
        "path_unit": (("chain", "path"), paths.path_unit[ordering]),
    }
    variables = block.design.variables()
    for entry in STORED:
        dims, values = entry.metadata["dims"], variables[entry.name]
        constants[stored_name(entry)] = dims, values[ordering] if "chain" in dims and values.size else values
    observed: dict[str, Any] = {
        "data": (("time", "row"), block.panel.to_numpy()),
        "exog": (("time", "outside"), block.exog.to_numpy()),
    }
    if block.name == SERIES and (block.schedule.values.size or block.schedule.starts.any()):
        dims = ("time", "known_value"), ("time",), ("time",)
        observed |= dict(zip(SCHEDULE, zip(dims, block.schedule, strict=True), strict=True))
    # Zarr has no chunks of length zero.
    groups = {"observed_data": observed, "constant_data": constants}
    return {group: {name: each for name, each in own.items() if each[1].size} for group, own in groups.items()}


def _datasets(contents: Contents) -> dict[str, xr.Dataset]:
    """Each group's labels and constants."""
    layout, settings, panel = contents.layout, contents.layout.settings, contents.block.panel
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
        "driver": encode_labels("driver", pd.Index(driver_names(layout.design))),
        "parameter": encode_labels("parameter", pd.Index(list(PER_TERM))),
    }
    kinds = [name for name, span in layout.design.columns().items() for _ in range(span.start, span.stop)]
    coordinates |= dict.fromkeys(("factor", "other_factor"), np.arange(1, layout.design.factors.width + 1))
    coordinates["column"] = encode_labels("column", pd.Index(kinds))
    known, datasets = _known(contents, ordering), {}
    for group in dict.fromkeys([*known, *GROUPS]):  # variables first, as they must be written beside their labels
        dataset = xr.Dataset(known.get(group))
        dims = {
            *dataset.dims,
            *(dim for entry in layout.variables.values() if entry.group == group for dim in entry.dims),
        }
        labels = {dim: own for dim, own in coordinates.items() if dim in dims and len(own)}
        dataset = dataset.assign_coords(labels | ({"ordering": ("chain", ordering)} if "chain" in dims else {}))
        datasets[group] = dataset.isel(time=contents.kept) if group == "posterior" else dataset
    return datasets


def _group_metadata(**attributes: str) -> bytes:
    return json.dumps({"attributes": attributes, "zarr_format": 3, "node_type": "group"}).encode()


@lru_cache(256)
def _array_metadata(entry: Variable, shape: tuple[int, ...], chunks: tuple[int, ...], shards: tuple[int, ...]) -> bytes:
    options: dict[str, Any] = {"dimension_names": entry.dims, "fill_value": entry.dtype != "bool" and np.nan}
    store = MemoryStore(files := dict[str, Any]())
    zarr.create_array(
        store, shape=shape, dtype=entry.dtype, chunks=chunks, shards=shards, compressors=Crc32cCodec(), **options
    )
    return as_files(files)[ROOT]


def _encoding(variable: xr.Variable) -> dict[str, Any]:
    first = max(min(len(variable), _MOST_CONSTANT_VALUES * len(variable) // variable.size), 1)
    return {"compressors": (ZstdCodec(), Crc32cCodec()), "chunks": (first, *variable.shape[1:])}


def _draft_block(contents: Contents) -> tuple[dict[str, bytes], dict[str, str]]:
    """Its files, and the checksums of its constants. Zarr is slow, so labels that groups share are encoded once."""
    layout, prefix = contents.layout, prefix_of(contents.block.name, "/")
    files, constants, encoded = {prefix + ROOT: _group_metadata()}, {}, dict[tuple[Any, str], dict[str, bytes]]()
    for group, dataset in _datasets(contents).items():
        sums = {str(name): checksums.of_values(each.values) for name, each in dataset.variables.items()}
        fresh = (
            dataset
            if dataset.data_vars
            else dataset.drop_vars([name for name in sums if (name, sums[name]) in encoded])
        )
        if fresh.variables:
            encoding = {name: _encoding(each) for name, each in fresh.variables.items()}
            # Chunks of zeros are written too, so that a file that is absent is known to be lost.
            options: dict[str, Any] = {"zarr_format": 3, "consolidated": False, "write_empty_chunks": True}
            fresh.to_zarr(MemoryStore(store := dict[str, Any]()), encoding=encoding, **options)
            for key, content in as_files(store).items():
                if (name := key.partition("/")[0]) in sums:
                    encoded.setdefault((name, sums[name]), {})[key] = content
        is_unclaimed = "ordering" in sums and not dataset.data_vars  # by any variable's own attribute
        files[f"{prefix}{group}/{ROOT}"] = _group_metadata(**{"coordinates": "ordering"} if is_unclaimed else {})
        for name, checksum in sums.items():
            files |= {f"{prefix}{group}/{key}": content for key, content in encoded[name, checksum].items()}
            constants[f"{prefix}{group}/{name}"] = checksum
    for path, entry in layout.variables.items():
        files[f"{prefix}{path}/{ROOT}"] = _array_metadata(entry, layout.shape(entry), *layout.chunks_and_shards(entry))
    return files, constants


def drafted(header: Header, contents: Sequence[Contents]) -> dict[str, bytes]:
    """The files of a new store. Drafted in memory, because Zarr makes many small requests for each array."""
    files, constants = (
        {key: value for own in parts for key, value in own.items()}
        for parts in zip(*map(_draft_block, contents), strict=True)
    )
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
