"""The design stage of a wide panel. Its leader holds a sample of the series, and a few numbers for each of the rest."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tvchol.base.labels import pieces
from tvchol.base.spread import GROUP, Run
from tvchol.design.basis import chosen_orders, make_basis
from tvchol.design.jumps import warn_of_described
from tvchol.design.pilots import factor_block
from tvchol.design.settled import settled
from tvchol.design.tiles.loadings import Scored
from tvchol.design.tiles.means import Means
from tvchol.design.tiles.rows import Totals
from tvchol.design.tiles.shared import CLOSEST, SAMPLED, Shared, shared_by
from tvchol.errors import collecting, warn
from tvchol.panel.checks import warn_of_stale
from tvchol.panel.copies import warn_of_copies
from tvchol.panel.source import check_values
from tvchol.pilot.links import NEAR
from tvchol.pilot.neighbours import nearest
from tvchol.stages import tiles
from tvchol.store.chunks import Cut
from tvchol.store.constants import field_arrays
from tvchol.store.create import description_files, design_files, untiled_files
from tvchol.store.read import Stored
from tvchol.store.variables import PANEL
from tvchol.store.write import Nodes, Writer
from tvchol.terms.drivers import Indices, prior_means, shared_paths

_TILE_VALUES, _MOST_GROUPS = 500_000, 4  # of a tile's own series
_RESULT_BYTES = 3e8  # that the leader holds before it adds them up
_OF_FEATURES = "known_centre", "known_weight", "feature_reach", "feature_group", "feature_is_sure", "clock_end"


def sampled_rows(series: int) -> NDArray:
    """At random, as even steps would follow a grid's columns."""
    return np.sort(np.random.default_rng(0).permutation(series)[:SAMPLED])


def _shared(stored: Stored, is_placed: bool, run: Run) -> Shared:
    rows, header = sampled_rows(len(stored.names)), stored.header
    sample = pd.DataFrame(stored.constant(PANEL, row=rows), stored.times, stored.names[rows])
    with collecting():  # the tiles tell of all the series
        check_values(sample)
        data = sample, stored.exog, stored.schedule, header.model
        basis = make_basis(*data, None, header.settings.orderings, header.seed, run, stored.geometry.is_field)
    return shared_by(basis, len(stored.names), is_placed)


def _by_date(shared: Shared, scored: Scored, totals: Totals) -> dict[str, NDArray]:
    basis, model, shared_index = shared.basis, shared.basis.model, []
    market = np.where(totals.share > 0, np.sqrt(np.pi / 2) * scored.scores[:, 0], np.nan)
    for size, sized, known in zip(totals.size, totals.sized, totals.known_size / shared.series, strict=True):
        moves = size / np.where(sized, sized, np.nan), market / known
        shared_index.append(
            np.column_stack(shared_paths(*moves, Indices.first(0), basis.features.starts, model, basis.tuning))
        )
    is_shared = (totals.is_shared > shared.series / 2) | (not model.drivers)
    return {
        "inputs/score": scored.scores,
        "inputs/measured_score": scored.measured,
        "inputs/feature_value": basis.features.values,
        "inputs/shared_index": np.array(shared_index),
        "inputs/driver_mean": np.array(list(map(prior_means, is_shared))),
        "constant_data/common_scale": np.array(shared_index)[:, :-1, 0] ** (model.common_power * model.common_scale),
        "constant_data/score_noise": scored.inverse * (totals.noise / totals.share.clip(1e-300))[:, None, None],
        "constant_data/clock_version": basis.clock_versions,
    }


class _Leader:
    def __init__(self, writer: Writer, stored: Stored, shared: Shared, run: Run) -> None:
        self.stored, self.shared, self.run, self.cuts = stored, shared, run, list[Cut]()
        self.job = tiles.Job(stored.store, writer, shared)
        size = GROUP * int(np.clip(_TILE_VALUES // (GROUP * len(stored.times)), 1, _MOST_GROUPS))
        self.tiles = [slice(start, start + size) for start in range(0, shared.series, size)]

    def each_tile(self, task: Callable[..., Any], items: Sequence[Any], **given: Any) -> tuple[list[Any], Any]:
        """Each one's record, and the sum of their sums, added in their order whatever ran them."""
        job, records, total = replace(self.job, cuts=tuple(self.cuts), **given), [], None
        sum_bytes = self.shared.scores.nbytes * self.shared.scores.shape[1] if task is tiles.write_lags else 1
        for part in pieces(len(items), _RESULT_BYTES / sum_bytes):
            for cuts, record, *sums in self.run(task, job, items[part]):
                self.cuts += [cut for cut in cuts if cut not in self.cuts]
                records.append(record)
                for each in sums:
                    total = each if total is None else each._make(map(np.add, total, each))
        return records, total

    def write(self, arrays: dict[str, NDArray]) -> None:
        self.job.writer.write_all(untiled_files(self.stored.header, arrays, self.cuts, self.stored.geometry))

    def means(self) -> Means:
        found = _joined(self.each_tile(tiles.write_means, [(tile, self.stored.names[tile]) for tile in self.tiles])[0])
        warn_of_copies(found.copied, self.stored.times, self.stored.names)
        warn_of_stale(self.stored.names[found.stale])
        basis, exog = self.shared.basis, self.shared.basis.exog.to_numpy()
        fields = {name: getattr(basis.known, name) for name in _OF_FEATURES} | {"tuning": np.array(basis.tuning)}
        fields |= {"centre": found.centre, "copied": found.copied, "mean_term": found.terms}
        if (lags := basis.model.lag_count) or exog.size:
            fields["predictor_centre"] = np.concatenate([[0], np.tile(found.centre, lags), exog.mean(axis=0)])
            fields["predictor_scale"] = np.concatenate([[1], np.tile(found.size, lags), exog.std(axis=0)])
        self.write(field_arrays(fields))
        return found

    def scores(self, closest: NDArray, counts: NDArray) -> Scored:
        records, sums = self.each_tile(tiles.write_lags, [(tile, closest[tile], counts[tile]) for tile in self.tiles])
        (loadings, weight, noise), scored = _joined(records), Scored.of(self.shared, sums)
        self.write(
            field_arrays({"pilot_loading": loadings * scored.size, "score_weight": weight, "pilot_noise": noise})
        )
        return scored

    def rows(self, scored: Scored, means: Means, points: NDArray, orders: list[NDArray], closest: NDArray) -> None:
        near, borrows = (
            np.array([nearest(points, NEAR, self.run, order) for order in orders]),
            means.is_short & ~means.stale,
        )
        fields = {"position": np.argsort(orders, axis=1).astype(np.int32), "borrows": borrows}
        self.write(field_arrays(fields | {"market_weight": np.zeros(len(borrows))}))
        names = self.stored.names
        wanted = [
            tiles.Wanted(at, names[at], near[:, at], closest[at], means.stale[at], borrows[at]) for at in self.tiles
        ]
        records, totals = self.each_tile(tiles.write_rows, wanted, scored=scored)
        for message in [message for each in records for message in each.said][:1]:
            warn(message)
        warn_of_described([jump for each in records for jump in each.jumps])
        fields = {"scale": np.concatenate([each.scale for each in records]), "shared_tail": totals.tail / len(borrows)}
        self.write(field_arrays(fields) | _by_date(self.shared, scored, totals))


def _joined(records: list[Any]) -> Any:
    return records[0]._make(map(np.concatenate, zip(*records, strict=True)))


def wide_design(writer: Writer, stored: Stored, run: Run) -> tuple[Nodes, dict[str, Any]]:
    """Writes it. Returns its arrays' metadata, and what was chosen."""
    header, places = stored.header, stored.geometry.points(stored.names)
    leader = _Leader(writer, stored, shared := _shared(stored, places is not None, run), run)
    means = leader.means()
    points, given = means.sketch if places is None else places, None if header.order is None else stored.order
    orders = chosen_orders(means.absent, means.stale, given, header.settings.orderings, header.seed, places, True)
    closest, counts = nearest(points, CLOSEST, run), ~(means.stale | means.is_short)
    scored = leader.scores(closest, counts | ~counts.any())
    leader.rows(scored, means, points, orders, closest)
    factors = settled(factor_block(shared.basis, scored.scores, scored.measured), shared.basis.model, run)
    nodes = writer.write_all(description_files(stored, leader.cuts)) | writer.write_all(
        design_files(header, factors, stored.geometry)
    )
    return nodes, {"cycles": list(shared.basis.model.periods), "forecast_lags": int(means.forecast_lags.min())}
