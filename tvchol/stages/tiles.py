"""The tasks that design a wide panel. Each reads its members from the store, and writes its tile's files."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tvchol.base.spread import in_turn
from tvchol.base.version import __version__
from tvchol.design.design import STORED
from tvchol.design.jumps import described_jumps
from tvchol.design.tiles.loadings import Scored, Sums, tile_lags, tile_loadings
from tvchol.design.tiles.means import Means, tile_means
from tvchol.design.tiles.rows import Tile, Totals, tile_rows
from tvchol.design.tiles.shared import ROOM, Shared
from tvchol.engine.cluster import worker_address
from tvchol.errors import collecting
from tvchol.panel.checks import check_dependence
from tvchol.panel.source import check_values
from tvchol.stages.placing import check_worker
from tvchol.store.chunks import Cut
from tvchol.store.constants import field_arrays, jump_arrays, path_arrays, read_candidates, read_innovations
from tvchol.store.create import tile_files
from tvchol.store.read import Store, Stored
from tvchol.store.variables import ANOMALY, PANEL
from tvchol.store.write import Writer
from tvchol.terms.lags import Lags

_BY_ORDERING = [
    each.name for each in STORED if each.metadata["dims"][:2] == ("chain", "row") and each.name != "position"
]
_OF_LAGS = "predictor", "pilot_alpha", "predictor_weight"


@dataclass(frozen=True, repr=False)
class Job:
    store: Store
    writer: Writer
    shared: Shared
    cuts: tuple[Cut, ...] = ()  # of what earlier passes wrote
    scored: Scored | None = None
    version: str = __version__

    @property
    def stored(self) -> Stored:
        if worker_address():
            check_worker(self.writer, self.version)
        return self.store.with_arrays(self.cuts).series

    def rows_of(self, tile: slice) -> NDArray:
        return np.arange(tile.start, min(tile.stop, self.shared.series))

    def write(self, tile: slice, arrays: dict[str, NDArray]) -> list[Cut]:
        cuts, files = tile_files(self.store.header, arrays, self.shared.series, tile)
        self.writer.write(files)
        return cuts


def _members(rows: NDArray, *named: NDArray) -> tuple[NDArray, ...]:
    """The rows and then the others that are named; and each array of names by its places among those."""
    members = np.append(rows, np.setdiff1d(np.concatenate([each.ravel() for each in named]), np.append(rows, -1)))
    return members, *(pd.Index(members).get_indexer(each.ravel()).reshape(each.shape) for each in named)


def write_means(job: Job, item: tuple[slice, pd.Index]) -> tuple[list[Cut], Means]:
    (tile, names), times = item, job.shared.basis.panel.index
    with collecting():  # what it could say of a tile's names would be by chance
        check_values(panel := pd.DataFrame(job.stored.constant(PANEL, row=job.rows_of(tile)), times, names))
    anomalies, effects, means = tile_means(job.shared, panel, tile.start)
    return job.write(tile, {ANOMALY: anomalies} | field_arrays({"mean_effect": effects})), means


class Loaded(NamedTuple):
    loadings: NDArray
    score_weight: NDArray
    pilot_noise: NDArray


def write_lags(job: Job, item: tuple[slice, NDArray, NDArray]) -> tuple[list[Cut], Loaded, Sums]:
    (tile, closest, counts), basis, arrays = item, job.shared.basis, dict[str, NDArray]()
    if basis.model.lag_count or basis.exog.size:
        members, closest = _members(job.rows_of(tile), closest)
        lags, values, lagged = tile_lags(job.shared, job.stored.constant(ANOMALY, row=members), members, closest)
        arrays = {"inputs/lag_mean": lagged.mean, "inputs/gap_variance": lagged.gap_variance}
        arrays |= {"inputs/last_lags": np.array(lagged.recent)} | field_arrays(
            {name: getattr(lags, name) for name in _OF_LAGS}
        )
    else:
        lags = Lags.none(np.nanvar(values := job.stored.constant(ANOMALY, row=job.rows_of(tile)), axis=0))
    loadings, weight, sums = tile_loadings(job.shared, values, counts)
    return (
        job.write(tile, arrays | {"inputs/is_seen": ~np.isnan(values)}),
        Loaded(loadings, weight, lags.pilot_noise),
        sums,
    )


class Wanted(NamedTuple):
    """Of a tile's own series. Others are named by their places in the whole panel."""

    tile: slice
    names: pd.Index
    near: NDArray
    closest: NDArray
    stale: NDArray
    borrows: NDArray


class Designed(NamedTuple):
    scale: NDArray
    jumps: list[tuple[float, str]]
    said: list[str]


def _lags_of(stored: Stored, rows: NDArray) -> tuple[Lags, NDArray]:
    """Among just the candidates that these rows take, and those candidates' values."""
    source, alpha, weight = (stored.constant(path, row=rows) for path in field_arrays(dict.fromkeys(_OF_LAGS, rows)))
    numbers, places = np.unique(source.astype(int), return_inverse=True)
    scale = stored.constant("constant_data/predictor_scale")[numbers]
    return Lags(places.reshape(source.shape), alpha, np.zeros(len(rows)), 0 * scale, scale, weight), read_candidates(
        stored, numbers
    )


def write_rows(job: Job, wanted: Wanted) -> tuple[list[Cut], Designed, Totals]:
    assert job.scored is not None
    stored, rows, times = job.stored, job.rows_of(wanted.tile), job.shared.basis.panel.index
    members, near, closest = _members(rows, wanted.near, wanted.closest)
    loadings, weight = (stored.constant(f"constant_data/{name}")[members] for name in ("pilot_loading", "score_weight"))
    innovations, position = read_innovations(stored, members), stored.by_ordering("position")[:, members]
    tile = Tile(
        innovations, loadings, weight, position, near, closest, wanted.stale, wanted.borrows, *_lags_of(stored, rows)
    )
    found = tile_rows(job.shared, job.scored, tile)
    slots = found.design.slots
    with collecting() as said:
        if not job.shared.is_field:  # a field's cells may well be interpolated from each other
            names = wanted.names.append(stored.names[members[len(rows) :]])
            links = {row: found.design.regressors(0, row) for row in range(len(rows))}
            check_dependence(innovations / np.nanstd(innovations, axis=0), names, links, in_turn)
    design = replace(
        found.design, slots=replace(slots, regressor=np.append(members, -1).astype(np.int32)[slots.regressor])
    )
    arrays = field_arrays({name: values for name, values in design.variables().items() if name in _BY_ORDERING})
    arrays |= path_arrays(design, found.path_weights, 1 + ROOM.paths + design.known.width) | jump_arrays(found.jumps)
    arrays |= {"inputs/innovation": found.values, "inputs/own_index": found.own_index}
    jumps = described_jumps(found.jumps, pd.DataFrame(stored.constant(PANEL, row=rows), times, wanted.names))
    return job.write(wanted.tile, arrays), Designed(design.scale[: len(rows)], jumps, said), found.totals
