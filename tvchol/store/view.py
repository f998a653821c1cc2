"""A store as Zarr and xarray read it. Left to itself, Zarr gives NaN for a lost file and does not notice a refit."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterable
from functools import partial
from typing import Any

import xarray as xr
from zarr.abc.store import OffsetByteRequest, RangeByteRequest, Store, SuffixByteRequest

Reader = Callable[[str, slice], bytes | None]


def _part(request: Any) -> slice:
    if isinstance(request, RangeByteRequest):
        return slice(request.start, request.end)
    if isinstance(request, OffsetByteRequest):
        return slice(request.offset, None)
    return slice(-request.suffix, None) if isinstance(request, SuffixByteRequest) else slice(None)


class View(Store):
    """Read-only. Every file comes through `reader`, which may refuse it."""

    supports_writes = supports_deletes = supports_listing = False

    def __init__(self, reader: Reader) -> None:
        super().__init__(read_only=True)
        self.reader = reader

    def __eq__(self, other: object) -> bool:
        return isinstance(other, View) and other.reader == self.reader

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        content = await asyncio.to_thread(self.reader, key, _part(byte_range))
        return None if content is None else prototype.buffer.from_bytes(content)

    async def get_partial_values(self, prototype: Any, key_ranges: Iterable[tuple[str, Any]]) -> list[Any]:
        return [await self.get(key, prototype, byte_range) for key, byte_range in key_ranges]

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread(self.reader, key, slice(None)) is not None

    async def set(self, key: str, value: Any) -> None:
        self._check_writable()

    async def delete(self, key: str) -> None:
        self._check_writable()

    def list(self) -> AsyncIterator[str]:
        raise NotImplementedError("the consolidated metadata names every array")

    def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        return self.list()

    def list_dir(self, prefix: str) -> AsyncIterator[str]:
        return self.list()


def decoded_group(view: Any, group: str) -> xr.Dataset:
    options: dict[str, Any] = {"engine": "zarr", "zarr_format": 3, "consolidated": True, "chunks": None}
    opened = partial(xr.open_dataset, view, group=group, **options)
    try:
        return opened(decode_times=xr.coders.CFDatetimeCoder(use_cftime=False))
    except (ValueError, OverflowError):  # nanoseconds reach only from 1678 to 2262
        return opened(decode_times=xr.coders.CFDatetimeCoder(use_cftime=False, time_unit="s"))
