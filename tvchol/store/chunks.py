"""The bytes of the files that tasks write: raw little-endian values, each chunk followed by its CRC-32C.

Zarr reads and writes the same bytes, but on one thread and with three copies, which costs more than
sampling a small row or building its matrices.

A shard may hold bytes that its index does not point to. Just before the index stands a mark of the fit and of the
file's place in it, so that a whole file from another fit or another row is not taken for this one.
"""

import hashlib
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import pairwise, product
from typing import Any

import google_crc32c
import numpy as np
from numpy.typing import NDArray

_CHECKSUM_BYTES, _INDEX_ENTRY_BYTES = 4, 16
_ABSENT = 2**64 - 1  # in a shard's index
_LONGEST_SKIP = 200_000  # bytes that are read for nothing, to spare a request


def _are_plain(codecs: list[dict[str, Any]]) -> bool:
    little = codecs[0].get("configuration", {}).get("endian", "little") == "little"
    return little and [codec["name"] for codec in codecs] == ["bytes", "crc32c"]


@dataclass(frozen=True)
class Cut:
    """How an array is cut into files, and a file into chunks."""

    path: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: str
    file: tuple[int, ...]
    chunk: tuple[int, ...]
    sharded: bool
    plain: bool  # encoded as tvchol encodes it

    @classmethod
    def of(cls, path: str, metadata: dict[str, Any]) -> "Cut":
        file, codecs = tuple(metadata["chunk_grid"]["configuration"]["chunk_shape"]), metadata["codecs"]
        chunk, plain, sharded = file, _are_plain(codecs), codecs[0]["name"] == "sharding_indexed"
        if sharded:
            inner = codecs[0]["configuration"]
            chunk = tuple(inner["chunk_shape"])
            plain = _are_plain(inner["codecs"]) and _are_plain(inner["index_codecs"])
        dims, dtype = tuple(metadata.get("dimension_names") or ()), str(metadata["data_type"])
        return cls(path, dims, tuple(metadata["shape"]), dtype, file, chunk, sharded, plain and dtype != "string")

    def key(self, place: tuple[int, ...]) -> str:
        return "/".join([self.path, "c", *map(str, place)])

    def places(self) -> Iterator[tuple[int, ...]]:
        """Of every file."""
        return product(*(range(-(-size // step)) for size, step in zip(self.shape, self.file, strict=True)))

    @property
    def row_axis(self) -> int:
        """Of an array that tasks write: the axis along which they differ."""
        return self.dims.index("path" if "path" in self.dims else "row")

    @property
    def little(self) -> np.dtype:
        return np.dtype(self.dtype).newbyteorder("<")

    @property
    def chunk_bytes(self) -> int:
        return math.prod(self.chunk) * self.little.itemsize + _CHECKSUM_BYTES

    @cached_property
    def grid(self) -> tuple[int, ...]:
        """Of the chunks in a file."""
        return tuple(file // chunk for file, chunk in zip(self.file, self.chunk, strict=True))

    @property
    def chunks_in_file(self) -> int:
        return math.prod(self.grid)

    def located(self, numbers: Sequence[int]) -> tuple[tuple[int, ...], int]:
        """The place of a chunk's file, and its number there."""
        place, inside = zip(*map(divmod, numbers, self.grid), strict=True)
        return place, reduce(lambda number, each: number * each[1] + each[0], zip(inside, self.grid, strict=True), 0)

    def held(self, number: int) -> range:
        """The rows or paths of the file with this number along their axis."""
        extent = self.file[self.row_axis]
        return range(self.shape[self.row_axis])[number * extent : (number + 1) * extent]

    @property
    def index_bytes(self) -> int:
        return (_INDEX_ENTRY_BYTES * self.chunks_in_file + _CHECKSUM_BYTES) * self.sharded


def mark_of(fit_mark: str, key: str) -> bytes:
    """Empty in a store that has no marks."""
    return hashlib.sha256(f"{fit_mark} {key}".encode()).digest()[:16] if fit_mark else b""


def _with_checksum(values: NDArray) -> Iterator[Any]:
    content: Any = values.ravel().view(np.uint8)
    yield content.data
    yield google_crc32c.value(content).to_bytes(_CHECKSUM_BYTES, "little")


def encoded_chunks(cut: Cut, values: NDArray) -> Iterator[Any]:
    """One row's chunks in pieces, each valid until the next. `values` may fall short along draws and dates."""
    chunk = np.empty(cut.chunk, cut.little)  # reused, as fresh pages cost more than the copy
    for number in range(count := cut.chunks_in_file // cut.grid[cut.row_axis]):
        part = values[:, :, number * cut.chunk[2] :][:, :, : cut.chunk[2]] if count > 1 else values
        if part.shape != chunk.shape:
            chunk[:] = np.nan
        chunk[tuple(map(slice, part.shape))] = part
        yield from _with_checksum(chunk)


def as_file(cut: Cut, pieces: Iterable[Any], numbers: Sequence[int], mark: bytes) -> Iterator[Any]:
    """The pieces of the chunks with these numbers, and what makes a shard of them."""
    yield from pieces
    if cut.sharded:
        yield mark
        index = np.full((cut.chunks_in_file, 2), _ABSENT, "<u8")
        index[list(numbers)] = [(at * cut.chunk_bytes, cut.chunk_bytes) for at in range(len(numbers))]
        yield from _with_checksum(index)


def encoded(cut: Cut, values: NDArray, mark: bytes = b"") -> Iterator[Any]:
    """A file that has one chunk along the rows."""
    return as_file(cut, encoded_chunks(cut, values), range(cut.chunks_in_file), mark)


def _checked(content: Any, dtype: Any) -> NDArray:
    if content is None or len(content) < _CHECKSUM_BYTES:
        raise ValueError("the file is missing or empty")
    body: Any = np.frombuffer(content, np.uint8)[:-_CHECKSUM_BYTES]
    if google_crc32c.value(body) != int.from_bytes(content[-_CHECKSUM_BYTES:], "little"):
        raise ValueError("the checksum does not match")
    return body.view(dtype)


def checked_index(cut: Cut, read: Callable[[slice], bytes | None], mark: bytes) -> NDArray:
    """Each chunk's offset and size in a shard."""
    end = read(slice(-cut.index_bytes - len(mark), None))
    index = _checked(end and end[len(mark) :], "<u8")
    if not (end or b"").startswith(mark):
        raise ValueError("the file is another fit's, or another row's")
    return index.reshape(cut.chunks_in_file, 2)


def read_chunks(
    cut: Cut, read: Callable[[slice], bytes | None], numbers: Sequence[int], mark: bytes = b""
) -> list[memoryview]:
    """As they are stored. Neighbours share a request. Raises ValueError unless they are whole."""
    index = checked_index(cut, read, mark)[list(numbers)] if cut.sharded else np.array([[0, cut.chunk_bytes]])
    if (index[:, 1] != cut.chunk_bytes).any():
        raise ValueError("a chunk is missing")
    found, starts = dict[int, memoryview](), sorted(index[:, 0].tolist())
    for run in np.split(starts, np.flatnonzero(np.diff(starts) > cut.chunk_bytes + _LONGEST_SKIP) + 1):
        first, stop = int(run[0]), int(run[-1]) + cut.chunk_bytes
        content = memoryview(read(slice(first, stop) if cut.sharded else slice(None)) or b"")
        if len(content) != stop - first:
            raise ValueError("the file is cut short")
        found |= {start: content[start - first :][: cut.chunk_bytes] for start in run.tolist()}
    for chunk in found.values():
        _checked(chunk, np.uint8)
    return [found[start] for start in index[:, 0].tolist()]


def decoded(cut: Cut, chunk: memoryview) -> NDArray:
    return np.frombuffer(chunk[:-_CHECKSUM_BYTES], cut.little).reshape(cut.chunk)


def is_whole(cut: Cut, content: bytes | None, mark: bytes = b"") -> bool:
    if content is None or not cut.plain:
        return content is not None
    try:
        there = checked_index(cut, content.__getitem__, mark)[:, 1] != _ABSENT if cut.sharded else [True]
        read_chunks(cut, content.__getitem__, np.flatnonzero(there).tolist(), mark)
    except ValueError:
        return False
    return True


def is_sound(chunk: Any) -> bool:
    try:
        _checked(chunk, np.uint8)
    except ValueError:
        return False
    return True


def overlaps(wanted: range, length: int) -> list[tuple[int, slice, slice]]:
    """For each chunk that a range touches: its number, the part of it, and where that goes."""
    found = []
    for number in range(wanted.start // length, -(-wanted.stop // length)):
        first, last = max(wanted.start, number * length), min(wanted.stop, (number + 1) * length)
        part, place = (slice(first - origin, last - origin) for origin in (number * length, wanted.start))
        found.append((number, part, place))
    return found


def runs(rows: NDArray, length: int) -> list[tuple[int, slice, slice]]:
    """Like `overlaps`, for any rows: one entry for each run of neighbours in a chunk."""
    ends, found = np.flatnonzero((np.diff(rows) != 1) | (rows[1:] % length == 0)) + 1, []
    for start, stop in pairwise([0, *ends, len(rows)] if len(rows) else []):
        number, first = divmod(int(rows[start]), length)
        found.append((number, slice(first, first + stop - start), slice(start, stop)))
    return found
