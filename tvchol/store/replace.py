"""Putting one fit in another's place. The old one goes only once the new one stands beside it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

from tvchol.errors import InputError
from tvchol.store.header import NEXT, ROOT, has_broken_root, is_vacant, nodes_of, read_root, root_content
from tvchol.store.lease import holds_lease, lease
from tvchol.store.location import Location
from tvchol.store.migrate import EARLIER_GROUPS, EARLIER_NAMES, earlier_keys
from tvchol.store.variables import DECLARED, GROUPS, LABELS, PREFIXES
from tvchol.store.write import Writer

_STEP = "replacing"  # an attribute of the root, from which a replacement that was cut off is finished


def holds_a_store(location: Location) -> bool:
    return location.memory is None and bool(read_root(location) or has_broken_root(location))


def check_replaceable(location: Location) -> None:
    if location.memory is None and not (holds_a_store(location) or is_vacant(location)):
        raise InputError(
            f"{location} exists and is not a tvchol store, so it will not be touched. Choose another path."
        )


def _groups() -> list[str]:
    return [
        *(prefix + group for prefix in PREFIXES for group in {*GROUPS, *EARLIER_GROUPS}),
        *(each[:-1] for each in PREFIXES[1:]),
    ]


def _own_keys(location: Location) -> list[str]:
    """Of the files that tvchol wrote, but for the root. A user's are not among them."""
    labelled = (
        path for path, node in nodes_of(read_root(location)).items() if "checksum" in node.get("attributes", ())
    )
    names = {*LABELS, *EARLIER_NAMES, *(path.rpartition("/")[2] for path in [*DECLARED, *labelled])}
    found = (location.group_keys(group, None if group == "grid" else names) for group in _groups())
    return [*(key for keys in found for key in keys), *earlier_keys(location)]


def own_bytes(location: Location) -> int:
    """What removing a store on a disk gives back. Files that a backup links to give nothing."""
    assert location.folder
    found = ((location.folder / key).stat() for key in _own_keys(location))
    return sum(each.st_size for each in found if each.st_nlink == 1)


def remove_arrays(location: Location, keys: list[str] | None = None) -> None:
    keys = _own_keys(location) if keys is None else keys
    location.remove(*keys)
    for folder in {key.partition("/")[0] for key in keys}:
        location.prune(folder)


def begin(writer: Writer, attributes: dict[str, Any]) -> None:
    """Leave an empty store with these attributes. The root goes first, which voids any old draws."""
    with writer.location.failing_to("write to"):
        keys = _own_keys(writer.place) if writer.place.read(ROOT) is not None else []
        writer.write({ROOT: root_content(attributes, {})})
        remove_arrays(writer.place, keys)


def abandon(writer: Writer) -> None:
    """Remove a store that holds no draws."""
    with suppress(Exception):
        if holds_lease(writer.location, writer.token):
            remove_arrays(writer.place)
            writer.place.remove(ROOT)


def beside(writer: Writer) -> Writer:
    return replace(writer, folder=NEXT)


def _step(location: Location) -> str | None:
    return (read_root(location) or {"attributes": {}})["attributes"].get(_STEP)


def promote(writer: Writer) -> None:
    """The store that was written `beside` this one takes its place. After a kill, the next writer finishes that."""
    location, content = writer.location, writer.location.read(f"{NEXT}/{ROOT}")
    root = read_root(beside(writer).place)
    assert root and content
    writer = replace(writer, identity=root["attributes"]["identity"])
    if _step(location) != "moving":
        begin(writer, root["attributes"] | {_STEP: "clearing"})
        writer.write({ROOT: root_content(root["attributes"] | {_STEP: "moving"}, {})})
    for group in {path.partition("/")[0] for path in nodes_of(root)}:
        keys = location.keys(f"{NEXT}/{group}")
        location.move(f"{NEXT}/{group}", group)
        location.sync(key.removeprefix(f"{NEXT}/") for key in keys)
    writer.write({ROOT: content})
    _discard(location)


def take_from_memory(writer: Writer, source: Location) -> None:
    """The same for a store that had no room beside this one."""
    root = read_root(source)
    assert root and source.memory
    begin(writer, root["attributes"])
    writer.write_all((key, content) for key, content in source.memory.items() if key != ROOT)
    writer.write({ROOT: source.memory[ROOT]})


def _discard(location: Location) -> None:
    location.remove(f"{NEXT}/{ROOT}")
    location.remove(*location.keys(NEXT))
    location.prune(NEXT)


@contextmanager
def holding(location: Location, identity: str, make_room: Callable[[], None] | None = None) -> Iterator[Writer]:
    """Under its lease. What an earlier writer left beside it is put in place if that had begun, and else removed."""
    with lease(location, make_room) as token:
        writer = Writer(location, token, identity)
        with location.failing_to("write to"):
            has_next = location.memory is None and NEXT in location.entries()
            if has_next and _step(location) and read_root(beside(writer).place):
                promote(writer)
            elif has_next:
                _discard(location)
        try:
            yield writer
        except BaseException:
            with suppress(Exception):
                if location.memory is None and holds_lease(location, token) and not _step(location):
                    _discard(location)
            raise
