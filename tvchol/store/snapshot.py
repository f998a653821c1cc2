"""A tracker's state as a Zarr group that is replaced in one step.

Each save writes a subgroup under a new name, and then the root, which names it. A kill leaves the old or the new.
"""

import json
import uuid
from typing import Any

import xarray as xr
import zarr
from zarr.codecs import Crc32cCodec
from zarr.storage import MemoryStore

from tvchol.errors import InputError, TvcholError
from tvchol.store.create import as_files, consolidate
from tvchol.store.header import DRAFTS, LEASE, ROOT, check_codecs
from tvchol.store.lease import drafts, lease
from tvchol.store.location import Location
from tvchol.store.read import decoded_group
from tvchol.store.view import View
from tvchol.version import __version__

SNAPSHOT_VERSION = 1
_PREFIX = "state-"


def snapshot_root(location: Location) -> dict[str, Any] | None:
    """None where no save has been completed. Refuses a place that holds anything else."""
    with location.failing_to("open"):
        content = location.read(ROOT)
        if content is None and all(name in (LEASE, DRAFTS) or name.startswith(_PREFIX) for name in location.entries()):
            return None
    try:
        root = json.loads(content or b"")
        if "tracker_version" in root["attributes"]:
            return dict(root)
    except (ValueError, KeyError, TypeError):
        pass
    raise InputError(f"{location} is not a tracker's state, so it will not be touched. Choose another path.")


def write_snapshot(location: Location, dataset: xr.Dataset, attributes: dict[str, Any]) -> None:
    snapshot_root(location)
    name, memory = _PREFIX + uuid.uuid4().hex, dict[str, Any]()
    store = MemoryStore(memory)
    versions = {"tracker_version": SNAPSHOT_VERSION, "tvchol_version": __version__, "current": name}
    zarr.create_group(store, attributes=versions | attributes)
    encoding = {
        key: {
            "compressors": (Crc32cCodec(),),
            "chunks": value.shape,
            **({"_FillValue": None} if value.dtype.kind == "f" else {}),
        }
        for key, value in dataset.variables.items()
    }
    dataset.to_zarr(
        store, group=name, mode="a", zarr_format=3, consolidated=False, write_empty_chunks=True, encoding=encoding
    )
    consolidate(store)
    files = as_files(memory)
    root = {ROOT: files.pop(ROOT)}
    with location.failing_to("write to"), lease(location) as token:
        for contents in (files, root):
            location.write(contents, drafts(token))
            location.sync(contents)
        for entry in location.entries():
            if entry.startswith(_PREFIX) and entry != name:
                location.remove(entry)


def read_snapshot(location: Location) -> tuple[xr.Dataset, dict[str, Any]]:
    root = snapshot_root(location)
    if root is None:
        raise InputError(f"{location} does not exist or holds no saved tracker.")
    attributes = root["attributes"]
    if attributes["tracker_version"] != SNAPSHOT_VERSION:
        raise TvcholError(f"{location} was saved by tvchol {attributes.get('tvchol_version')}. Upgrade to read it.")
    check_codecs(root, location)

    def checked(key: str, part: slice) -> bytes | None:
        content = json.dumps(root).encode() if key == ROOT else location.read(key, part)
        if content is None and "/c/" in key:
            raise ValueError(f"{key} is missing")
        return content

    try:
        return decoded_group(View(checked), attributes["current"]).load(), attributes
    except (ValueError, KeyError, RuntimeError) as error:
        if snapshot_root(location) != root:  # a save has just finished
            return read_snapshot(location)
        raise TvcholError(f"{location} is damaged ({error}). Start a new tracker from the fit.") from None
