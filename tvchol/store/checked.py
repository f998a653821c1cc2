"""A store's arrays. Every read checks that their files are whole, and are those of the fit that was opened."""

import json
from collections.abc import Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray

from tvchol.base.once import once
from tvchol.errors import TvcholError, listing, redo_advice
from tvchol.store import chunks
from tvchol.store.chunks import Cut, Piece, Place
from tvchol.store.header import ROOT, checked_root, nodes_of, parsed_root
from tvchol.store.location import Location
from tvchol.store.variables import DONE
from tvchol.store.view import View

LOST = "is missing, truncated or another fit's"
_MOST_NAMED = 200  # rows in a message
_SMALL_BYTES = 200_000  # of a file of constants that is read whole, and kept

Selector = slice | NDArray


class DamageError(TvcholError):
    """A file is missing or altered."""


def damage_message(location: Location, what: str, rows: list[str]) -> str:
    found = f"{location} is damaged: {what}" + f" in row {listing(rows)}" * bool(rows)
    if 0 < len(rows) <= _MOST_NAMED and (advice := redo_advice(rows)):
        return f"{found}. To sample only that again, repeat the fit with {advice}."
    otherwise = "" if rows else " If that is refused, use overwrite=True in its place."
    return f"{found}. To mend all that is damaged, repeat the fit with redo=True (--redo).{otherwise}"


class Arrays:
    """Nothing is read until it is needed, so that it is cheap to send to a worker."""

    def __init__(self, location: Location, identity: str) -> None:
        self.location, self.identity, self._small = location, identity, dict[str, bytes]()

    @staticmethod
    def identity_of(content: bytes | None) -> str | None:
        """From the root."""
        return (parsed_root(content) or {"attributes": {}})["attributes"].get("identity")

    def _current_root(self) -> bytes:
        with self.location.failing_to("read"):
            content = self.location.read(ROOT)
        if content is None or self.identity_of(content) != self.identity:
            raise TvcholError(
                f"{self.location} was replaced or removed after it was opened, or {ROOT} cannot be seen here."
            )
        return content

    def check_current(self) -> None:
        """A refit replaces the root before anything else, so files read before this check are this store's."""
        self._current_root()

    @once
    def root(self) -> dict[str, Any]:
        return checked_root(parsed_root(self._current_root()), self.location)

    @once
    def cuts(self) -> dict[str, Cut]:
        return {path: Cut.of(path, node) for path, node in nodes_of(self.root).items() if node["node_type"] == "array"}

    def _has_marks(self) -> bool:
        """A copy that Zarr wrote has none."""
        if (flag := self.cuts.get(DONE)) is None:
            return True
        with self.location.failing_to("read"):
            flags = list(filter(None, (self.location.read(flag.key(place)) for place in flag.places())))
        unmarked = [len(content) == flag.chunk_bytes * flag.chunks_in_file + flag.index_bytes for content in flags]
        return flag.sharded and flag.plain and not (unmarked and all(unmarked))

    @once
    def fit_mark(self) -> str:
        return self.identity if self._has_marks() else ""

    def mark(self, key: str) -> bytes:
        return chunks.mark_of(self.fit_mark, key)

    def may_be_absent(self, cut: Cut) -> bool:
        """Whether a file of this array is whole though it is not there."""
        return False

    def names_in(self, cut: Cut, places: Sequence[Place]) -> list[str]:
        """Of the rows whose results these files hold."""
        raise NotImplementedError

    def damage(self, cut: Cut, places: Sequence[Place] = ()) -> TvcholError:
        self.check_current()
        rows = self.names_in(cut, places) if cut.is_result and places else []
        return DamageError(damage_message(self.location, f"{cut.path} {LOST}", rows))

    def file_for_zarr(self, key: str, part: slice) -> bytes | None:
        path, is_chunk, place = key.rpartition("/c/")
        if not is_chunk or path not in self.cuts or key.endswith(ROOT):  # metadata, which the root holds too
            node = self.root if key == ROOT else nodes_of(self.root).get(key.removesuffix(f"/{ROOT}"))
            return json.dumps(node).encode() if node else None
        with self.location.failing_to("read"):
            content, cut = self.location.read(key, part), self.cuts[path]
            is_whole = chunks.is_whole(cut, content, self.mark(key)) if part == slice(None) else self._is_ours(cut, key)
        if not (self.may_be_absent(cut) if content is None else is_whole):
            raise self.damage(cut, [tuple(map(int, place.split("/")))])
        if cut.is_result and not self.fit_mark:
            self.check_current()
        return content

    def _is_ours(self, cut: Cut, key: str) -> bool:
        try:
            if self.fit_mark and cut.plain:
                chunks.checked_index(cut, partial(self.location.read, key), self.mark(key))
        except ValueError:
            return False
        return True

    def _reader(self, cut: Cut, key: str) -> chunks.Reader:
        if cut.is_result or cut.chunks_in_file * cut.chunk_bytes > _SMALL_BYTES:
            return partial(self.location.read, key)
        if key not in self._small:
            self._small[key] = self.location.read(key) or b""
        return self._small[key].__getitem__

    def stored_chunks(self, cut: Cut, place: Place, numbers: Sequence[int]) -> list[memoryview | None]:
        """Raises ValueError unless they are whole."""
        return chunks.read_chunks(cut, self._reader(cut, key := cut.key(place)), numbers, self.mark(key))

    def _read_file(self, cut: Cut, out: NDArray, place: Place, along: Sequence[list[Piece]]) -> None:
        if not cut.plain:
            array: Any = zarr.open_array(View(self.file_for_zarr), path=cut.path, mode="r", zarr_format=3)
            for numbers, part, target in (zip(*pieces, strict=True) for pieces in product(*along)):
                whole = tuple(slice(at * size, (at + 1) * size) for at, size in zip(numbers, cut.chunk, strict=True))
                out[target] = array[whole][part]
            return
        wanted = cut.numbers_in_file([[piece[0] for piece in pieces] for pieces in along])
        for chunk, pieces in zip(self.stored_chunks(cut, place, wanted), product(*along), strict=True):
            numbers, part, target = zip(*pieces, strict=True)
            if chunk is None and not cut.may_lack(numbers):
                raise ValueError("a chunk is missing")
            out[target] = cut.fill if chunk is None else chunks.decoded(cut, chunk)[part]

    def read_into(self, out: NDArray, cut: Cut, where: dict[str, Selector]) -> list[Place]:
        """Returns the places of the files that are damaged."""
        by_file = [dict[int, list[Piece]]() for _ in cut.dims]
        for files, dim, size, length, count in zip(by_file, cut.dims, cut.shape, cut.chunk, cut.grid, strict=True):
            wanted = where.get(dim, slice(None))
            is_slice = isinstance(wanted, slice)
            for piece in chunks.overlaps(range(size)[wanted], length) if is_slice else chunks.runs(wanted, length):  # type: ignore[call-overload,arg-type]
                files.setdefault(piece[0] // count, []).append(piece)

        def is_read(place: Place) -> bool:
            try:
                self._read_file(cut, out, place, [files[at] for files, at in zip(by_file, place, strict=True)])
            except (ValueError, RuntimeError, DamageError):  # Zarr's checksums and codecs raise the first two
                self._small.pop(cut.key(place), None)
                return self.may_be_absent(cut) and self.location.read(cut.key(place)) is None
            return True

        with self.location.failing_to("read"):
            places = list(product(*by_file))
            return [
                place for place, whole in zip(places, self.location.each(is_read, places), strict=True) if not whole
            ]

    def shape(self, path: str, /, **where: Selector) -> tuple[int, ...]:
        cut = self.cuts[path]
        chosen = ((size, where.get(dim, slice(None))) for dim, size in zip(cut.dims, cut.shape, strict=True))
        return tuple(len(range(size)[wanted] if isinstance(wanted, slice) else wanted) for size, wanted in chosen)

    def array(self, path: str, out: NDArray | None = None, /, **where: Selector) -> NDArray:
        """A part of an array. Slices without steps, or positions, select by the names of dimensions."""
        cut = self.cuts[path]
        if out is None:
            out = np.empty(self.shape(path, **where), cut.little)
            if self.may_be_absent(cut):
                out[...] = cut.fill
        if lost := self.read_into(out, cut, where):
            raise self.damage(cut, lost)
        if cut.is_result and not self.fit_mark:
            self.check_current()
        return out

    def statistic(self, path: str) -> NDArray:
        """One value for each task, also of an unfinished store. What is lost is False or NaN."""
        cut = self.cuts[path]
        self.read_into(values := np.full(cut.shape, cut.fill, cut.little), cut, {})
        return values
