"""A tracker's state as a Zarr group that is replaced in one step.

Each save writes a subgroup under a new name, and then the root, which names it. A kill leaves the old or the new.
The first save begins with a root that names no subgroup, so subgroups without a root have lost it, and are never
removed.

One flat variable for each type of number joins the filter's fields, which its attribute `lists` names, like
`rows.cloud.weight`; `shapes` says how to cut them. A missing field takes its default. A field is stored in single
precision where that loses nothing.
"""

import json
import re
import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.storage import MemoryStore

from tvchol.base.version import __version__
from tvchol.errors import InputError, TvcholError, listing
from tvchol.store import checksums, migrate, ragged
from tvchol.store.create import as_files
from tvchol.store.header import ROOT, check_codecs, root_content
from tvchol.store.labels import decode_labels, encode_labels, encode_times
from tvchol.store.lease import WHILE_HELD, check_lease, drafts, lease
from tvchol.store.location import Location
from tvchol.store.view import View, decoded_group

SNAPSHOT_VERSION = 4
_GROUP = re.compile(r"state-(?P<second>[0-9a-f]{8})[0-9a-f]{24}")
_LONGEST_SAVE = 86_400  # seconds
# A first save begins with this root, so that subgroups without any root are known to have lost it.
_BEGUN = json.dumps(
    {"attributes": {"tracker_version": SNAPSHOT_VERSION, "current": None}, "zarr_format": 3, "node_type": "group"}
).encode()


class Snapshot(NamedTuple):
    named: Any  # lists of arrays, by name
    seen: pd.DataFrame
    attributes: dict[str, Any]


def _parsed(content: bytes | None) -> dict[str, Any] | None:
    with suppress(ValueError, KeyError, TypeError):
        if "tracker_version" in (root := json.loads(content or b""))["attributes"]:
            return dict(root)
    return None


def holds_snapshot(location: Location) -> bool:
    with location.failing_to("open"):
        return _parsed(location.read(ROOT)) is not None


def snapshot_root(location: Location) -> bytes | None:
    """None where no save has been begun. Refuses a place that holds anything else, or a newer format."""
    with location.failing_to("open"):
        content = location.read(ROOT)
        entries = [] if _parsed(content) else [name for name in location.entries() if name not in WHILE_HELD]
        if content is None and entries:  # a first save may have begun just now
            content = location.read(ROOT)
    if content is None and not entries:
        return None
    if _parsed(content) is None and any(map(_GROUP.fullmatch, entries)):
        raise TvcholError(
            f"{location} is a tracker's state whose {ROOT} is lost or garbled, so it will not be touched. Restore it "
            "from a backup, or start again from the fit at another path (--state)."
        )
    if (root := _parsed(content)) is None:
        raise InputError(f"{location} is not a tracker's state, so it will not be touched. Choose another path.")
    if root["attributes"]["tracker_version"] not in range(1, SNAPSHOT_VERSION + 1):
        version = root["attributes"].get("tvchol_version")
        raise TvcholError(f"{location} was saved in a newer format, by tvchol {version}. Upgrade to use it.")
    return content


def saved_attributes(root: bytes | None) -> dict[str, Any] | None:
    """None where no save has been completed."""
    attributes = (_parsed(root) or {}).get("attributes", {})
    return migrate.tracker_attributes(attributes) if attributes.get("current") else None


def _files(name: str, snapshot: Snapshot) -> dict[str, bytes]:
    seen, memory = snapshot.seen, dict[str, Any]()
    dataset = xr.Dataset(
        {**ragged.as_variables(snapshot.named), "seen": (("time", "row"), seen.to_numpy())},
        {"time": encode_times(seen.index), "row": encode_labels("row", seen.columns)},
    )
    encoding = {
        key: {
            "compressors": (BloscCodec(cname="zstd", clevel=1, shuffle="shuffle"), Crc32cCodec()),
            "chunks": tuple(max(size, 1) for size in value.shape),
            **({"_FillValue": None} if value.dtype.kind == "f" else {}),
        }
        for key, value in dataset.variables.items()
    }
    dataset.to_zarr(
        MemoryStore(memory), group=name, zarr_format=3, consolidated=False, write_empty_chunks=True, encoding=encoding
    )
    versions = {"tracker_version": SNAPSHOT_VERSION, "tvchol_version": __version__, "current": name}
    files = as_files(memory)
    nodes = {
        key.removesuffix(f"/{ROOT}"): json.loads(content) for key, content in files.items() if key.endswith(f"/{ROOT}")
    }
    return files | {ROOT: root_content(checksums.sealed(versions | snapshot.attributes), nodes)}


@dataclass
class HeldState:
    """A state's place, under its lease."""

    location: Location
    token: str
    root: bytes | None  # as it was found

    def _swap_root(self, root: bytes) -> None:
        check_lease(self.location, self.token)
        if not self.location.swap(ROOT, self.root, root, drafts(self.token)):
            raise TvcholError(f"Another run saved to {self.location} meanwhile, so this one has not. Repeat it.")
        self.location.sync([ROOT])
        self.root = root

    def replace(self, snapshot: Snapshot) -> str:
        """Returns the name of this save."""
        location, name = self.location, f"state-{int(time.time()):08x}{secrets.token_hex(12)}"
        before = saved_attributes(self.root)
        replaced = {"replaced": before["current"]} if before else {}
        files = _files(name, snapshot._replace(attributes=snapshot.attributes | replaced))
        root = files.pop(ROOT)
        with location.failing_to("write to"):
            if self.root is None:
                self._swap_root(_BEGUN)
            try:
                location.write(files, drafts(self.token))
                location.sync(files)
                self._swap_root(root)
            except TvcholError:
                location.remove_group(name)
                raise
        self.remove_old_states()
        return name

    def remove_old_states(self) -> None:
        """Those too that a run left when it was killed."""
        location, named = self.location, saved_attributes(self.root) or {}
        with location.failing_to("write to"):
            entries = location.entries()
            # A root from an older copy names a state that is gone, and another may then be all that is left.
            for group in filter(None, map(_GROUP.fullmatch, entries)) if named.get("current") in entries else ():
                # Without a lock, a recent group may be a rival's save that is under way.
                is_old = location.folder or abs(time.time() - int(group["second"], 16)) > _LONGEST_SAVE
                if group[0] != named.get("current") and (is_old or group[0] == named.get("replaced")):
                    location.remove_group(group[0])


@contextmanager
def held_state(location: Location) -> Iterator[HeldState]:
    """While it is held, another run is refused. Where it cannot be, only one of the two can save."""
    snapshot_root(location)
    with lease(location) as token:
        held = HeldState(location, token, snapshot_root(location))
        held.remove_old_states()
        yield held


def read_snapshot(location: Location) -> Snapshot:
    content = snapshot_root(location)
    if (attributes := saved_attributes(content)) is None:
        raise InputError(f"{location} does not exist or holds no saved tracker.")
    check_codecs(_parsed(content), location)

    def checked(key: str, part: slice) -> bytes | None:
        found = content if key == ROOT else location.read(key, part)
        if found is None and "/c/" in key:
            raise ValueError(f"{key} is missing")
        return found

    try:
        if changed := checksums.altered(json.loads(content or b"")["attributes"]):
            raise ValueError(f"its {listing(changed)} is not as written")
        dataset = decoded_group(View(checked), attributes["current"]).load()
        seen = pd.DataFrame(dataset["seen"].values, decode_labels(dataset["time"]), decode_labels(dataset["row"]))
        named = migrate.tracker_arrays(dataset, seen, attributes)
    except (ValueError, KeyError, RuntimeError) as error:
        if snapshot_root(location) != content:  # a save has just finished
            return read_snapshot(location)
        raise damaged_state(location, error) from None
    return Snapshot(named, seen, attributes)


def damaged_state(location: Location, error: Exception) -> TvcholError:
    return TvcholError(f"{location} is damaged ({error}). Start a new tracker from the fit.")
