"""The files of each stage before the rows: the panel, the design, and the layout of the results."""

import json
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
import zarr
from numpy.typing import NDArray
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.storage import MemoryStore

from tvchol.design.blocks import SERIES, model_of, prefix_of
from tvchol.design.settled import Settled
from tvchol.errors import InputError
from tvchol.panel.geometry import Geometry
from tvchol.panel.schedule import Schedule
from tvchol.store import checksums, chunks
from tvchol.store.chunks import Cut
from tvchol.store.constants import design_arrays, for_each_chain
from tvchol.store.header import ROOT, Header
from tvchol.store.labels import (
    as_numbers,
    block_labels,
    decode_labels,
    encode_labels,
    encode_times,
    from_numbers,
    grid_arrays,
)
from tvchol.store.layout import constant_cut
from tvchol.store.read import Store, Stored
from tvchol.store.variables import CONSTANTS, DECLARED, GROUPS, LABELS, PANEL, SCHEDULE
from tvchol.store.write import Writer

Files = Iterator[tuple[str, bytes]]


def as_files(store: dict[str, Any]) -> dict[str, bytes]:
    return {key: content.to_bytes() for key, content in store.items()}


def check_dates(times: pd.Index) -> None:
    """Before any work is done for a store that could not be opened."""
    try:
        found = decode_labels(from_numbers(as_numbers(encode_times(times))))
        cause = None if found.is_unique and len(found) == len(times) else ""
    except (ValueError, TypeError, OverflowError) as error:
        cause = f" ({error})"
    if cause is not None:
        raise InputError(f"A store cannot hold these dates ({times.dtype}){cause}. Use plain dates, text or numbers.")


def file_of(cut: Cut, place: chunks.Place, values: NDArray, identity: str) -> tuple[str, bytes]:
    key = cut.key(place)
    return key, b"".join(chunks.as_file(cut, chunks.encoded_chunks(cut, values), chunks.mark_of(identity, key)))


def _chunk_files(cut: Cut, values: NDArray, identity: str) -> Files:
    for place in cut.places():
        part = tuple(slice(at * size, (at + 1) * size) for at, size in zip(place, cut.file, strict=True))
        yield file_of(cut, place, values[part], identity)


@lru_cache(32)
def _text_files(texts: tuple[str, ...], shape: tuple[int, ...]) -> dict[str, bytes]:
    """Zarr is slow, and groups share their labels."""
    options: dict[str, Any] = {"compressors": (ZstdCodec(), Crc32cCodec()), "config": {"write_empty_chunks": True}}
    array = zarr.create_array(MemoryStore(store := dict[str, Any]()), shape=shape, chunks=shape, dtype=str, **options)
    array[:] = np.array(texts, object).reshape(shape)
    return as_files(store)


def _label_files(path: str, variable: xr.Variable, identity: str) -> Files:
    variable = as_numbers(variable)
    values, dims = variable.values, tuple(map(str, variable.dims))
    attributes = variable.attrs | {"checksum": checksums.of_values(values.ravel())}
    if values.dtype.kind in "biuf":
        cut = Cut(path, dims, values.shape, values.dtype.name, values.shape, values.shape)
        yield f"{path}/{ROOT}", cut.metadata(attributes)
        yield from _chunk_files(cut, values, identity)
        return
    for key, content in _text_files(tuple(map(str, values.ravel())), values.shape).items():
        named = {"attributes": attributes, "dimension_names": dims}
        yield f"{path}/{key}", json.dumps(json.loads(content) | named).encode() if key == ROOT else content


def _group_file(path: str, meaning: str, coordinates: Iterable[str] = ()) -> tuple[str, bytes]:
    named = " ".join(name for name in coordinates if " " not in name)
    attributes = {"title": meaning} | ({"coordinates": named} if named else {})
    return f"{path}/{ROOT}", json.dumps({"attributes": attributes, "zarr_format": 3, "node_type": "group"}).encode()


def described(path: str, geometry: Geometry) -> dict[str, str]:
    """The attributes of a declared array."""
    variable, units = DECLARED["/".join(path.split("/")[-2:])], set(geometry.units)
    return {"long_name": variable.meaning, "units": variable.units.format((len(units) == 1 and units.pop()) or "data")}


def group_files(cuts: Iterable[Cut], labels: Mapping[str, xr.Variable], identity: str) -> Files:
    """All but the values of these arrays: their groups, and the labels along their dimensions."""
    dims = dict[str, set[str]]()
    for cut in cuts:
        dims.setdefault(cut.path.rpartition("/")[0], set()).update(cut.dims)
    for group, along in dims.items():
        found = {name: each for name, each in labels.items() if each.dims[0] in along}
        yield _group_file(group, GROUPS[group.rpartition("/")[2]], sorted(found.keys() - along))
        for name, variable in found.items():
            yield from _label_files(f"{group}/{name}", variable, identity)


def _constant_files(
    prefix: str, arrays: Iterable[tuple[str, NDArray]], cuts: list[Cut], geometry: Geometry, identity: str
) -> Files:
    """Their cuts are added to `cuts`."""
    for path, values in arrays:
        entry = CONSTANTS[path]
        cuts.append(cut := constant_cut(prefix + path, entry.dims, values.shape, values.dtype, entry.is_sparse))
        yield f"{cut.path}/{ROOT}", cut.metadata(described(path, geometry))
        yield from _chunk_files(cut, values, identity)


def panel_cut(dates: int, series: int, prefix: str = "") -> Cut:
    return constant_cut(prefix + PANEL, CONSTANTS[PANEL].dims, (dates, series), np.dtype(float), False)


def panel_file(identity: str, shape: tuple[int, int], number: int, values: NDArray) -> tuple[str, bytes]:
    """Of one group of series."""
    return file_of(panel_cut(*shape), (0, number), values, identity)


def observed_files(
    header: Header, names: pd.Index, exog: pd.DataFrame, schedule: Schedule, geometry: Geometry
) -> Files:
    """All of the data but the panel's values, which come by groups of series. `exog` has the panel's dates."""
    cuts, identity = [panel_cut(len(exog), len(names))], header.identity
    yield f"{PANEL}/{ROOT}", cuts[0].metadata(described(PANEL, geometry))
    arrays = {"observed_data/exog": exog.to_numpy(float)}
    if schedule.values.size or schedule.starts.any():
        arrays |= dict(zip(SCHEDULE, schedule, strict=True))
    yield from _constant_files("", (each for each in arrays.items() if each[1].size), cuts, geometry, identity)
    labels = block_labels(exog.index, names, geometry, header.settings, {})
    labels["outside"] = xr.Variable(
        "outside", encode_labels("outside", exog.columns).values, {"long_name": LABELS["outside"]}
    )
    yield from group_files(cuts, labels, identity)
    if grid := grid_arrays(geometry):
        yield _group_file("grid", GROUPS["grid"], sorted(map(str, grid.keys() - {"series_number"})))
    for name, variable in grid.items():
        yield from _label_files(f"grid/{name}", variable, identity)


def sizes_of(cuts: Iterable[Cut]) -> dict[str, int]:
    return {dim: size for cut in cuts for dim, size in zip(cut.dims, cut.shape, strict=True)}


def design_files(header: Header, settled: Settled, geometry: Geometry) -> Files:
    """Of one block. A later block's data are part of the design."""
    block, cuts, identity = settled.block, list[Cut](), header.identity
    prefix, arrays = (
        prefix_of(block.name, "/"),
        design_arrays(settled, model_of(block.name, header.model), header.settings),
    )
    if block.name != SERIES:
        yield _group_file(block.name, f"the {block.name}' own regressions, in the same groups as the series'")
        geometry = Geometry()
        yield from _constant_files(prefix, [(PANEL, block.panel.to_numpy())], cuts, geometry, identity)
    yield from _constant_files(prefix, arrays, cuts, geometry, identity)
    labels = block_labels(block.panel.index, block.panel.columns, geometry, header.settings, sizes_of(cuts))
    yield from group_files(cuts, labels, identity)


def tile_files(
    header: Header, arrays: Mapping[str, NDArray], series: int, tile: slice
) -> tuple[list[Cut], dict[str, bytes]]:
    """The files that hold a tile's series, with the cuts of the whole arrays. `tile` may reach beyond the last."""
    cuts, files, size = [], dict[str, bytes](), tile.stop - tile.start
    for path, values in ((path, values) for path, values in arrays.items() if values.size):
        values, entry = for_each_chain(path, values, header.settings), CONSTANTS[path]
        shape = tuple(series if dim == "row" else each for dim, each in zip(entry.dims, values.shape, strict=True))
        cuts.append(cut := constant_cut(path, entry.dims, shape, values.dtype, entry.is_sparse, size))
        place = tuple(tile.start // size * (dim == "row") for dim in entry.dims)
        files.update([file_of(cut, place, values, header.identity)])
    return cuts, files


def untiled_files(header: Header, arrays: Mapping[str, NDArray], cuts: list[Cut], geometry: Geometry) -> Files:
    """Of a wide panel's arrays that its leader has whole. Their cuts are added to `cuts`."""
    given = ((path, for_each_chain(path, values, header.settings)) for path, values in arrays.items() if values.size)
    return _constant_files("", given, cuts, geometry, header.identity)


def description_files(block: Stored, cuts: list[Cut]) -> Files:
    """Of arrays whose values are written."""
    yield from ((f"{cut.path}/{ROOT}", cut.metadata(described(cut.path, block.geometry))) for cut in cuts)
    labels = block_labels(block.times, block.names, block.geometry, block.settings, sizes_of(cuts))
    yield from group_files(cuts, labels, block.header.identity)


def result_label_files(block: Stored, cuts: list[Cut], kept: NDArray) -> Files:
    labels, of_draws, identity = block.labels(), [cut for cut in cuts if "draw" in cut.dims], block.store.fit_mark
    yield from group_files(of_draws, labels | {"time": labels["time"][kept]}, identity)
    yield from group_files((cut for cut in cuts if cut not in of_draws), labels, identity)


def _layout_files(block: Stored, kept: NDArray, is_exact: bool) -> Files:
    cuts = [replace(cut, path=block.prefix + cut.path) for cut in block.layout(len(kept), is_exact).cuts.values()]
    for cut in cuts:
        yield f"{cut.path}/{ROOT}", cut.metadata(described(cut.path, block.geometry))
    yield from result_label_files(block, cuts, kept)


def lay_out(writer: Writer, kept: NDArray, is_exact: bool = False) -> Store:
    """Give a store that has its design all that its results need but their values."""
    store = writer.store()
    nodes = writer.write_all(file for block in store.blocks for file in _layout_files(block, kept, is_exact))
    writer.commit(nodes, stages=[*store.stages, "layout"])
    return writer.store()
