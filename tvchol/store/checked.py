"""A store's files. Every read checks that they are whole, and that the store is still the one that was opened."""

import hashlib
import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import xarray as xr
import zarr
from numpy.typing import NDArray

from tvchol.errors import TvcholError, listing, redo_advice
from tvchol.store import checksums, chunks
from tvchol.store.chunks import Cut
from tvchol.store.header import ROOT
from tvchol.store.layout import DONE, MAY_BE_ABSENT
from tvchol.store.location import Location
from tvchol.store.view import View

LOST = "is missing, truncated or another fit's"
_MOST_NAMED = 200  # rows in a message


class DamageError(TvcholError):
    """A file is missing or altered."""


def digest_of(root: bytes) -> bytes:
    """What tells one fit from another. A copy has the same."""
    return hashlib.sha256(root).digest()


def cuts_of(root: dict[str, Any]) -> dict[str, Cut]:
    nodes = root["consolidated_metadata"]["metadata"]
    return {path: Cut.of(path, node) for path, node in nodes.items() if node["node_type"] == "array"}


def damage_message(location: Location, what: str, rows: list[str]) -> str:
    found = f"{location} is damaged: {what}" + f" in row {listing(rows)}" * bool(rows)
    if 0 < len(rows) <= _MOST_NAMED and (advice := redo_advice(rows)):
        return f"{found}. To sample only that again, repeat the fit with {advice}."
    otherwise = "" if rows else " If that is refused, use overwrite=True in its place."
    return f"{found}. To mend all that is damaged, repeat the fit with redo=True (--redo).{otherwise}"


def decoded_group(view: Any, group: str, dropped: Sequence[str] = ()) -> xr.Dataset:
    options: dict[str, Any] = {"engine": "zarr", "zarr_format": 3, "consolidated": True, "chunks": None}
    opened = partial(xr.open_dataset, view, group=group, drop_variables=dropped, **options)
    try:
        return opened(decode_times=xr.coders.CFDatetimeCoder(use_cftime=False))
    except (ValueError, OverflowError):  # nanoseconds reach only from 1678 to 2262
        return opened(decode_times=xr.coders.CFDatetimeCoder(use_cftime=False, time_unit="s"))


class CheckedFiles:
    """Of one block. `Stored` sets the fields as it opens the store."""

    location: Location
    root_bytes: bytes
    root: dict[str, Any]
    digest: bytes
    fit_mark: str
    prefix: str
    every_cut: dict[str, Cut]
    cuts: dict[str, Cut]  # of this block, without its prefix
    by_tasks: set[str]
    _opening: bool

    def owners(self, cut: Cut, place: tuple[int, ...]) -> NDArray:
        raise NotImplementedError

    def names_of(self, rows: NDArray) -> list[str]:
        raise NotImplementedError

    def _fit_mark(self) -> str:
        """Alike for two runs of one call. Empty for an older store, or a copy that Zarr wrote, which has no marks."""
        sums, flag = self.root["attributes"].get("checksums"), self.every_cut[DONE]
        flags = (self.location.read(flag.key(place)) for place in flag.places())
        unmarked = (
            len(content) == flag.chunk_bytes * flag.chunks_in_file + flag.index_bytes for content in flags if content
        )
        if not (sums and flag.sharded and flag.plain) or (next(unmarked, False) and all(unmarked)):
            return ""
        return checksums.of_json({name: value for name, value in sums.items() if name not in ("identity", "reading")})

    def mark(self, key: str) -> bytes:
        return chunks.mark_of(self.fit_mark, key)

    def statistic(self, path: str) -> tuple[NDArray, NDArray]:
        """One value for each task, also of an unfinished store, and whether it is lost. Then it is False or NaN."""
        cut = self.cuts[path]
        values = np.full(cut.shape, cut.dtype != "bool" and np.nan, cut.dtype)
        lost = np.zeros(cut.shape, bool)
        for place in self._read_into(values, cut, np.arange(cut.shape[1]), {}):
            lost[place[0], cut.held(place[1])] = True
        return values, lost

    def check_current(self) -> None:
        """A refit replaces the root before anything else, so files read before this check are this store's."""
        with self.location.failing_to("read"):
            if digest_of(self.location.read(ROOT) or b"") != self.digest:
                raise TvcholError(
                    f"{self.location} was replaced or removed after it was opened, or {ROOT} cannot be seen here."
                )

    def _is_ours(self, cut: Cut, key: str) -> bool:
        try:
            if self.fit_mark and cut.plain and cut.sharded:
                chunks.checked_index(cut, partial(self.location.read, key), self.mark(key))
        except ValueError:
            return False
        return True

    def _checked_file(self, key: str, part: slice) -> bytes | None:
        path, is_chunk, place = key.partition("/c/")
        if not is_chunk or path not in self.every_cut:  # metadata, which the root holds too
            node = self.root["consolidated_metadata"]["metadata"].get(key.removesuffix(f"/{ROOT}"))
            return self.root_bytes if key == ROOT else node and json.dumps(node).encode()
        with self.location.failing_to("read"):
            content, cut = self.location.read(key, part), self.every_cut[path]
            whole = chunks.is_whole(cut, content, self.mark(key)) if part == slice(None) else self._is_ours(cut, key)
        if not self._opening:
            self.check_current()
        if not (path in MAY_BE_ABSENT and not self.fit_mark if content is None else whole):
            by_row = not self._opening and path in self.by_tasks
            rows = self.names_of(self.owners(cut, tuple(map(int, place.split("/"))))) if by_row else []
            raise DamageError(damage_message(self.location, f"{path} {LOST}", rows))
        return content

    def _file_for_group(self, group: str, key: str, part: slice) -> bytes | None:
        """With a root that lists this group alone: parsing the whole list is most of the cost of opening."""
        if key != ROOT:
            return self._checked_file(key, part)
        every = self.root["consolidated_metadata"]
        nodes = {
            path: node
            for path, node in every["metadata"].items()
            if path.startswith(f"{group}/") or f"{group}/".startswith(f"{path}/")
        }
        return json.dumps(self.root | {"consolidated_metadata": every | {"metadata": nodes}}).encode()

    def zarr_array(self, path: str) -> Any:
        return zarr.open_array(View(self._checked_file), path=path, mode="r", zarr_format=3)

    @contextmanager
    def _decoding(self) -> Iterator[None]:
        try:
            yield
        except (ValueError, RuntimeError) as error:  # from Zarr's checksums and codecs
            if isinstance(error, TvcholError):
                raise
            raise DamageError(damage_message(self.location, "its labels or constants are altered", [])) from None

    def dataset(self, group: str, is_wanted: Callable[[str], bool] = bool) -> xr.Dataset:
        group = self.prefix + group
        names = [path.removeprefix(f"{group}/") for path in self.every_cut if path.startswith(f"{group}/")]
        view = View(partial(self._file_for_group, group))
        found = decoded_group(view, group, [name for name in names if not is_wanted(name)])
        written = self.root["attributes"].get("constants", {})
        for name, variable in found.variables.items():
            if (path := f"{group}/{name}") in written and checksums.of_values(variable.values) != written[path]:
                raise DamageError(
                    f"{self.location} is damaged: {path} is not this fit's. Fit it again, with overwrite."
                )
        return found

    def _read_into(self, out: NDArray, cut: Cut, rows: NDArray, where: dict[str, slice]) -> list[tuple[int, ...]]:
        """Returns the places of the files that are damaged."""
        spans = (range(size)[where.get(dim, slice(None))] for dim, size in zip(cut.dims, cut.shape, strict=True))
        along: list[Any] = [
            chunks.runs(rows, length) if axis == cut.row_axis else chunks.overlaps(span, length)
            for axis, (span, length) in enumerate(zip(spans, cut.chunk, strict=True))
        ]
        by_file = dict[tuple[int, ...], list[Any]]()
        for pieces in product(*along):
            numbers, part, target = zip(*pieces, strict=True)
            place, number = cut.located(numbers)
            by_file.setdefault(place, []).append((number, part, target, numbers))

        def read_file(place: tuple[int, ...]) -> bool:
            numbers, parts, targets, blocks = zip(*by_file[place], strict=True)
            try:
                for chunk, part, target in zip(self._chunks(cut, place, numbers, blocks), parts, targets, strict=True):
                    out[target] = chunk[part]
            except (ValueError, DamageError):
                return False
            return True

        return [
            place for place, whole in zip(by_file, self.location.each(read_file, by_file), strict=True) if not whole
        ]

    def _chunks(self, cut: Cut, place: tuple[int, ...], numbers: Sequence[int], blocks: Sequence[Any]) -> list[NDArray]:
        """`numbers` count them within the file, and `blocks` along each axis of the array."""
        if not cut.plain:
            array = self.zarr_array(cut.path)
            return [
                array[tuple(slice(n * k, (n + 1) * k) for n, k in zip(at, cut.chunk, strict=True))] for at in blocks
            ]
        read = partial(self.location.read, key := cut.key(place))
        try:
            return [chunks.decoded(cut, each) for each in chunks.read_chunks(cut, read, numbers, self.mark(key))]
        except ValueError:
            if cut.path in MAY_BE_ABSENT and not self.fit_mark and read(slice(None)) is None:
                return [np.full(cut.chunk, np.nan)] * len(numbers)
            raise
