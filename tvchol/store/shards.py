"""Shortcuts for nearly all of a local store's traffic: reading a chunk of dates from a shard, and writing a shard.

Zarr does both on one thread and copies the draws three times, which costs more than building the matrices.
"""

import os
import uuid
from itertools import product
from pathlib import Path
from typing import Any

import google_crc32c
import numpy as np
from numpy.typing import NDArray

_CHECKSUM_BYTES, _INDEX_ENTRY_BYTES = 4, 16
_PLAIN = [{"name": "bytes", "configuration": {"endian": "little"}}, {"name": "crc32c"}]


def _is_as_written(array: Any) -> bool:
    sharding = array.metadata.to_dict()["codecs"][0].get("configuration", {})
    plain = all(list(sharding.get(key, ())) == _PLAIN for key in ("codecs", "index_codecs"))
    return plain and array.shards == (*array.chunks[:2], array.shards[2], 1, *array.shape[4:])


def _checked(file: Any, size: int) -> bytes:
    content = file.read(size)
    if len(content) != size or google_crc32c.value(content) != int.from_bytes(file.read(_CHECKSUM_BYTES), "little"):
        raise ValueError("the checksum does not match")
    return content


def _read_chunk(path: Path, array: Any, number: int) -> NDArray:
    with path.open("rb", buffering=0) as file:
        index_bytes = _INDEX_ENTRY_BYTES * (array.shards[2] // array.chunks[2])
        file.seek(-index_bytes - _CHECKSUM_BYTES, os.SEEK_END)
        offset, size = np.frombuffer(_checked(file, index_bytes), "<u8").reshape(-1, 2)[number].tolist()
        file.seek(offset)
        return np.frombuffer(_checked(file, size - _CHECKSUM_BYTES), array.dtype.newbyteorder("<")).reshape(
            array.chunks
        )


def _overlaps(wanted: range, length: int) -> list[tuple[int, slice, slice]]:
    """For each chunk that a range touches: its number, the part of it, and where that goes."""
    found = []
    for number in range(wanted.start // length, -(-wanted.stop // length)):
        first, last = max(wanted.start, number * length), min(wanted.stop, (number + 1) * length)
        part, place = (slice(first - origin, last - origin) for origin in (number * length, wanted.start))
        found.append((number, part, place))
    return found


def read_paths(folder: Path, array: Any, rows: NDArray, where: dict[str, slice]) -> NDArray | None:
    """(chain, draw, time, row, ...) from the array in `folder`, or None if anything is amiss: Zarr then has a look."""
    if not _is_as_written(array):
        return None
    wanted = [
        range(size)[where.get(dim, slice(None))]
        for dim, size in zip(("chain", "draw", "time"), array.shape, strict=False)
    ]
    out = np.empty((*map(len, wanted), len(rows), *array.shape[4:]), array.dtype)
    try:
        for pieces in product(*map(_overlaps, wanted, array.chunks)):
            (ordering, block, chunk), part, place = zip(*pieces, strict=True)
            for at, row in enumerate(rows):
                key = array.metadata.encode_chunk_key((ordering, block, 0, row, 0)[: array.ndim])
                out[*place, at] = _read_chunk(folder / key, array, chunk)[*part, 0]
    except (OSError, ValueError, OverflowError, IndexError):
        return None
    return out


def _write_checked(file: Any, values: NDArray) -> None:
    content: Any = values.ravel().view(np.uint8)
    file.write(content)
    file.write(google_crc32c.value(content).to_bytes(_CHECKSUM_BYTES, "little"))


def write_paths(folder: Path, array: Any, ordering: int, first_draw: int, row: int, paths: NDArray) -> bool:
    """Write one shard from (chain, draw, time, ...), whole or not at all. False if that must be left to Zarr."""
    block, within = divmod(first_draw, array.chunks[1])
    whole = (array.chunks[0], min(array.chunks[1], array.shape[1] - first_draw), array.shape[2], *array.shape[4:])
    if within or paths.shape != whole or not _is_as_written(array):
        return False
    target = folder / array.metadata.encode_chunk_key((ordering, block, 0, row, 0)[: array.ndim])
    target.parent.mkdir(parents=True, exist_ok=True)
    draft, index = target.with_suffix(f".{uuid.uuid4().hex}.partial"), []
    chunk = np.empty(array.chunks, array.dtype.newbyteorder("<"))  # reused, as fresh pages cost more than the copy
    try:
        with draft.open("wb") as file:
            for first in range(0, array.shards[2], array.chunks[2]):
                part, start = paths[:, :, first : first + array.chunks[2], None], file.tell()
                if part.shape != chunk.shape:
                    chunk[:] = array.fill_value
                chunk[:, : part.shape[1], : part.shape[2]] = part
                _write_checked(file, chunk)
                index.append((start, file.tell() - start))
            _write_checked(file, np.array(index, "<u8"))
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
    return True
