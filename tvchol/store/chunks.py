"""The bytes of an array's files: Zarr's shards of little-endian chunks, raw or compressed, each with its CRC-32C.

Zarr reads and writes the same bytes, but several times as slowly, and it has no room for the mark below.
scripts/benchmark_store.py measures that.

A shard may hold bytes that its index does not point to. Just before the index stands a mark of the fit and of the
file's place in it, so that a whole file from another fit or another row is not taken for this one.
"""

import hashlib
import json
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, product
from typing import Any

import google_crc32c
import numcodecs
import numpy as np
from numpy.typing import NDArray

from tvchol.store.variables import CONSTANT_GROUPS

RAGGED = "path", "term", "slot"  # a row's results may lack any chunk along these but the first
Place = tuple[int, ...]
Reader = Callable[[slice], bytes | None]
Piece = tuple[int, slice, slice]  # a chunk's number along an axis, the part of it that is wanted, and where that goes

_CHECKSUM_BYTES, _INDEX_ENTRY_BYTES = 4, 16
_ABSENT = 2**64 - 1  # in a shard's index
_LONGEST_SKIP = 200_000  # bytes that are read for nothing, to spare a request
_PLAIN = [{"name": "bytes", "configuration": {"endian": "little"}}, {"name": "crc32c"}]
_ZSTD = numcodecs.Zstd(level=-1)  # which finds the runs between knots, and spends no time on the rest
_COMPRESSED = [_PLAIN[0], {"name": "zstd", "configuration": {"level": _ZSTD.level, "checksum": False}}, _PLAIN[1]]


def _are(wanted: Sequence[Any], codecs: list[dict[str, Any]]) -> bool:
    little = codecs[0].get("configuration", {}).get("endian", "little") == "little"
    return little and [codec["name"] for codec in codecs] == [codec["name"] for codec in wanted]


@dataclass(frozen=True)
class Cut:
    """How an array is cut into files, and a file into chunks."""

    path: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: str
    file: tuple[int, ...]
    chunk: tuple[int, ...]
    is_sparse: bool = False  # whether a chunk that is absent holds zeros
    sharded: bool = True
    plain: bool = True  # encoded as tvchol encodes it
    is_compressed: bool = False

    @classmethod
    def of(cls, path: str, metadata: dict[str, Any]) -> "Cut":
        file, codecs = tuple(metadata["chunk_grid"]["configuration"]["chunk_shape"]), metadata["codecs"]
        chunk, plain, sharded = file, _are(_PLAIN, codecs), codecs[0]["name"] == "sharding_indexed"
        is_compressed = False
        if sharded:
            inner = codecs[0]["configuration"]
            chunk = tuple(inner["chunk_shape"])
            is_compressed = _are(_COMPRESSED, inner["codecs"])
            plain = (is_compressed or _are(_PLAIN, inner["codecs"])) and _are(_PLAIN, inner["index_codecs"])
        dims, dtype = tuple(metadata.get("dimension_names") or ()), str(metadata["data_type"])
        is_sparse = dtype.startswith("float") and metadata["fill_value"] == 0
        return cls(path, dims, tuple(metadata["shape"]), dtype, file, chunk, is_sparse, sharded, plain, is_compressed)

    def metadata(self, attributes: Mapping[str, Any]) -> bytes:
        codecs = _COMPRESSED if self.is_compressed else _PLAIN
        sharding = {"chunk_shape": self.chunk, "codecs": codecs, "index_codecs": _PLAIN, "index_location": "end"}
        node = {
            "shape": self.shape,
            "data_type": self.dtype,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": self.file}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
            "fill_value": "NaN" if self.fill != self.fill else self.fill,
            "codecs": [{"name": "sharding_indexed", "configuration": sharding}],
            "attributes": attributes,
            "dimension_names": self.dims,
        }
        return json.dumps(node | {"zarr_format": 3, "node_type": "array"}).encode()

    @cached_property
    def little(self) -> np.dtype:
        return np.dtype(self.dtype).newbyteorder("<") if re.match("float|u?int|bool", self.dtype) else np.dtype(object)

    @cached_property
    def fill(self) -> Any:
        """What Zarr gives for a lost file. It must not pass for a value."""
        if self.little.kind in "iu":
            return int(np.iinfo(self.little).max)
        return 0.0 if self.is_sparse else self.little.kind == "f" and math.nan

    @cached_property
    def is_result(self) -> bool:
        """Whether it comes from sampling, and so has the dimension `row`."""
        return len(self.dims) > 1 and self.path.split("/")[-2] not in CONSTANT_GROUPS

    def may_lack(self, numbers: Sequence[int]) -> bool:
        """The chunk with these numbers along the axes, if it has no values."""
        is_padding = any(number and dim in RAGGED for dim, number in zip(self.dims, numbers, strict=True))
        return self.is_sparse or (is_padding and self.is_result and "row" in self.dims)

    def key(self, place: Place) -> str:
        return "/".join([self.path, "c", *map(str, place)])

    @property
    def file_counts(self) -> list[int]:
        return [-(-size // step) for size, step in zip(self.shape, self.file, strict=True)]

    def places(self) -> Iterator[Place]:
        """Of every file."""
        return product(*map(range, self.file_counts))

    @cached_property
    def chunk_bytes(self) -> int:
        """Before any compression."""
        return math.prod(self.chunk) * self.little.itemsize + _CHECKSUM_BYTES

    @cached_property
    def grid(self) -> tuple[int, ...]:
        """Of the chunks in a file."""
        return tuple(file // chunk for file, chunk in zip(self.file, self.chunk, strict=True))

    @property
    def chunks_in_file(self) -> int:
        return math.prod(self.grid)

    def numbers_in_file(self, along: Sequence[Sequence[int]]) -> list[int]:
        """Of all the chunks with these numbers along each axis, which lie in one file."""
        numbers = [0]
        for positions, count in zip(along, self.grid, strict=True):
            numbers = [number * count + each % count for number in numbers for each in positions]
        return numbers

    def held(self, place: Place, dim: str = "row") -> range:
        """The positions along a dimension that a file holds."""
        axis = self.dims.index(dim)
        return range(self.shape[axis])[place[axis] * self.file[axis] : (place[axis] + 1) * self.file[axis]]

    @property
    def index_bytes(self) -> int:
        return (_INDEX_ENTRY_BYTES * self.chunks_in_file + _CHECKSUM_BYTES) * self.sharded


def mark_of(fit_mark: str, key: str) -> bytes:
    """Empty in a store that has no marks."""
    return hashlib.sha256(f"{fit_mark} {key}".encode()).digest()[:16] if fit_mark else b""


def _with_checksum(content: bytes) -> bytes:
    return content + google_crc32c.value(content).to_bytes(_CHECKSUM_BYTES, "little")


def encoded_chunks(cut: Cut, values: NDArray, row: int = 0) -> dict[int, bytes]:
    """By their numbers in a file. `values` begin where it does, or else at this row of it, and may end short."""
    along, chunk, found = [], np.empty(cut.chunk, cut.little), {}
    for dim, size, length in zip(cut.dims, values.shape, cut.chunk, strict=True):
        along.append([(at + row * (dim == "row"), part, source) for at, part, source in overlaps(range(size), length)])
    numbers = cut.numbers_in_file([[piece[0] for piece in pieces] for pieces in along])
    for number, pieces in zip(numbers, product(*along), strict=True):
        at, part, source = zip(*pieces, strict=True)
        given = values[source]
        if cut.may_lack(at) and (
            not given.any() if cut.is_sparse else np.isnan(given.flat[0]) and np.isnan(given).all()
        ):
            continue
        if given.shape != chunk.shape:
            chunk[...] = cut.fill
        chunk[part] = given
        found[number] = _with_checksum(_ZSTD.encode(chunk) if cut.is_compressed else chunk.tobytes())
    return found


def as_file(cut: Cut, chunks: Mapping[int, Any], mark: bytes) -> list[Any]:
    """Its pieces. Chunks lie in the order of their numbers, so that one request reads a date of all its rows."""
    numbers, index = sorted(chunks), np.full((cut.chunks_in_file, 2), _ABSENT, "<u8")
    sizes = np.array([len(chunks[number]) for number in numbers], int)
    index[numbers, 0], index[numbers, 1] = np.cumsum(sizes) - sizes, sizes
    return [*(chunks[number] for number in numbers), *[mark, _with_checksum(index.tobytes())] * cut.sharded]


def checked(content: Any) -> NDArray:
    """Its bytes without their checksum. Raises ValueError unless that matches."""
    if content is None or len(content) < _CHECKSUM_BYTES:
        raise ValueError("the file is missing or empty")
    body: Any = np.frombuffer(content, np.uint8, len(content) - _CHECKSUM_BYTES)
    if google_crc32c.value(body) != int.from_bytes(content[-_CHECKSUM_BYTES:], "little"):
        raise ValueError("the checksum does not match")
    return body


def checked_index(cut: Cut, read: Reader, mark: bytes) -> NDArray:
    """Each chunk's offset and size in a file."""
    if not cut.sharded:
        return np.array([[0, cut.chunk_bytes]], "<u8")
    end = read(slice(-cut.index_bytes - len(mark), None))
    index = checked(end and end[len(mark) :]).view("<u8")
    if not (end or b"").startswith(mark):
        raise ValueError("the file is another fit's, or another row's")
    return index.reshape(cut.chunks_in_file, 2)


def read_chunks(cut: Cut, read: Reader, numbers: Sequence[int], mark: bytes) -> list[memoryview | None]:
    """As they are stored, or None if absent. Neighbours share a request. Raises ValueError unless they are whole."""
    index = checked_index(cut, read, mark)[list(numbers)].tolist()
    sizes = {start: size for start, size in index if start != _ABSENT}
    if any(
        size > 2 * cut.chunk_bytes + 64 if cut.is_compressed else size != cut.chunk_bytes for size in sizes.values()
    ):
        raise ValueError("a chunk has the wrong size")
    found, starts = dict[int, memoryview](), sorted(sizes)
    ends = [at for at in range(1, len(starts)) if starts[at] - starts[at - 1] > sizes[starts[at - 1]] + _LONGEST_SKIP]
    for run in (starts[first:stop] for first, stop in pairwise([0, *ends, len(starts)]) if starts):
        first, stop = run[0], run[-1] + sizes[run[-1]]
        content = memoryview(read(slice(first, stop) if cut.sharded else slice(None)) or b"")
        if len(content) != stop - first:
            raise ValueError("the file is cut short")
        found |= {start: content[start - first : start - first + sizes[start]] for start in run}
    for chunk in found.values():
        checked(chunk)
    return [found.get(start) for start, _ in index]


def decoded(cut: Cut, chunk: memoryview) -> NDArray:
    if cut.is_compressed:
        return _ZSTD.decode(chunk[:-_CHECKSUM_BYTES], np.empty(cut.chunk, cut.little))
    return np.ndarray(cut.chunk, cut.little, chunk)


def is_whole(cut: Cut, content: bytes | None, mark: bytes) -> bool:
    if content is None or not cut.plain:
        return content is not None
    try:
        read_chunks(cut, content.__getitem__, range(cut.chunks_in_file), mark)
    except ValueError:
        return False
    return True


def overlaps(wanted: range, length: int) -> list[Piece]:
    """One piece for each chunk that a range touches."""
    found = []
    for number in range(wanted.start // length, -(-wanted.stop // length)) if wanted else ():
        first, last = max(wanted.start, number * length), min(wanted.stop, (number + 1) * length)
        part, place = (slice(first - origin, last - origin) for origin in (number * length, wanted.start))
        found.append((number, part, place))
    return found


def runs(positions: NDArray, length: int) -> list[Piece]:
    """Like `overlaps`, for any positions: one piece for each run of neighbours in a chunk."""
    ends, found = np.flatnonzero((np.diff(positions) != 1) | (positions[1:] % length == 0)) + 1, []
    for start, stop in pairwise([0, *ends.tolist(), len(positions)] if len(positions) else []):
        number, first = divmod(int(positions[start]), length)
        found.append((number, slice(first, first + stop - start), slice(start, stop)))
    return found
