"""Joining the pending files of many rows into the store's own, so that a finished store has few.

A row without a pending file keeps what the packed files hold. So packing may be repeated, and may follow a `redo`.
"""

from collections.abc import Iterable
from functools import partial
from itertools import product
from typing import Any

from tvchol.store import chunks
from tvchol.store.chunks import Cut, mark_of
from tvchol.store.write import Pack, Target, is_packed


def packs_of(target: Target, tasks: Iterable[tuple[int, int]]) -> list[Pack]:
    """Those that hold a part of these tasks' results."""
    extents = {cut.dims[cut.row_axis]: cut.file[cut.row_axis] for cut in target.cuts.values() if is_packed(cut)}
    places = {
        (dim, ordering, item // extent)
        for (ordering, row), (dim, extent) in product(tasks, extents.items())
        for item in target.items(dim, row)
    }
    packs = (Pack(*place, block) for place in sorted(places) for block in range(target.last_block + 1))
    return [pack for pack in packs if target.packed(pack)]


def rows_of(target: Target, pack: Pack) -> list[int]:
    held = target.packed(pack)[0].held(pack.number)
    return sorted(set(target.paths.path_row[held].tolist())) if pack.dim == "path" else list(held)


def _numbers(cut: Cut, item: int) -> range:
    """Of a row's or a path's chunks in their file. Dates come first, so that one request reads a date of them all."""
    extent = cut.file[cut.row_axis]
    return range(item % extent, cut.chunks_in_file, extent)


def _pending_chunks(target: Target, pack: Pack, row: int) -> dict[tuple[str, int], Any]:
    """By array and number; none if the row has no pending file. Raises ValueError if it is not whole."""
    if (content := target.location.read(key := target.pending(pack, row))) is None:
        return {}
    found, mark = {}, mark_of(target.fit_mark, key)
    rest = memoryview(content)[len(mark) :]
    for cut in target.packed(pack):
        own = (item for item in target.items(pack.dim, row) if item in cut.held(pack.number))
        for number in (number for item in own for number in _numbers(cut, item)):
            found[cut.path, number], rest = rest[: cut.chunk_bytes], rest[cut.chunk_bytes :]
    if not (content.startswith(mark) and all(map(chunks.is_sound, found.values()))):
        raise ValueError("a pending file is damaged")
    return found


def pack_rows(target: Target, pack: Pack) -> list[int]:
    """Returns the rows that must be sampled again, because their results are damaged. Nothing is written then."""
    location, rows, files = target.location, rows_of(target, pack), {}

    def read_row(row: int) -> dict[tuple[str, int], Any] | None:
        try:
            return _pending_chunks(target, pack, row)
        except ValueError:
            return None

    by_row = dict(zip(rows, location.each(read_row, rows), strict=True))
    if damaged := [row for row, own in by_row.items() if own is None]:
        return damaged
    found = {at: chunk for own in by_row.values() for at, chunk in own.items()}
    for cut in target.packed(pack):
        key = cut.key(target.place(cut, *pack[1:]))
        mark, numbers = (
            mark_of(target.fit_mark, key),
            sorted(n for at in cut.held(pack.number) for n in _numbers(cut, at)),
        )
        if kept := [number for number in numbers if (cut.path, number) not in found]:
            try:
                old = chunks.read_chunks(cut, partial(location.read, key), kept, mark)
            except ValueError:
                return [row for row, own in by_row.items() if not own]
            found |= dict(zip(product([cut.path], kept), old, strict=True))
        files[key] = chunks.as_file(cut, [found[cut.path, number] for number in numbers], numbers, mark)
    if fresh := [row for row, own in by_row.items() if own]:
        target.write(files)
        location.remove(*(target.pending(pack, row) for row in fresh))
    return []
