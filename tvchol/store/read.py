"""Reading a store: its labels, its design, and its results by their meaning."""

import math
import pickle
import threading
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from tvchol.base.labels import merged, series_positions
from tvchol.base.once import once
from tvchol.base.settings import Settings
from tvchol.design.blocks import BLOCKS, SERIES, Block, prefix_of
from tvchol.design.dated import Dated
from tvchol.design.design import Design, spans
from tvchol.design.form import Form, graph_of, less_noise
from tvchol.design.settled import innovations
from tvchol.design.substitution import Graph
from tvchol.errors import TvcholError, listing
from tvchol.model import Model
from tvchol.panel.geometry import Geometry
from tvchol.panel.schedule import Schedule, with_cycles
from tvchol.store import checksums, constants, draws, tree
from tvchol.store.checked import Arrays, DamageError, Selector
from tvchol.store.chunks import Cut, Place
from tvchol.store.constants import Part, first_chains
from tvchol.store.header import Header, nodes_of
from tvchol.store.labels import block_labels, decode_labels, from_numbers, geometry_of
from tvchol.store.layout import Layout
from tvchol.store.lease import running_message
from tvchol.store.location import Location
from tvchol.store.variables import ANOMALY, CONSTANTS, DONE, LOG_SCALE, MOVEMENT, PANEL, SCHEDULE, STATISTICS
from tvchol.terms.drivers import Driving, Indices

_KINDS = {"beta": "slot", "alpha": "predictor", "loading": "factor"}
_RECENT_VALUES, _LEAST_RECENT = 2e6, 30  # and dates
_last_sent: dict[tuple[bytes, str], "Store"] = {}
_sending = threading.Lock()


class Store(Arrays):
    """A whole store, at any stage."""

    is_current_format = True
    has_final_files = True  # whether a row that is done has its results in their arrays' files

    @classmethod
    def of(cls, location: Location, identity: str, root: dict[str, Any]) -> Self:
        """With the root that was just read and checked."""
        store = cls(location, identity)
        vars(store)["root"] = root
        return store

    def __reduce__(self) -> Any:
        """A worker reads what it needs for itself, and keeps that for the next results of a finished fit."""
        is_finished = "done" in vars(self) and bool(self.done.all()) and self.location.memory is None
        return _sent_before if is_finished else _sent, (type(self), self.location, self.identity)

    def with_arrays(self, cuts: Sequence[Cut]) -> Self:
        """With some that are written, and that its root does not name yet."""
        store = self.of(self.location, self.identity, self.root)
        vars(store)["cuts"] = self.cuts | {cut.path: cut for cut in cuts}
        return store

    @once
    def header(self) -> Header:
        return Header.of(self.root["attributes"])

    @property
    def fingerprint(self) -> str:
        return self.header.fingerprint

    @property
    def stages(self) -> Sequence[str]:
        """Those that are complete. The rows tell for themselves, in `done`."""
        return self.root["attributes"].get("stages", ())

    @property
    def warnings(self) -> list[str]:
        """That the design gave."""
        return self.root["attributes"].get("warnings", [])

    @property
    def findings(self) -> list[Any] | None:
        """Of the check, as it stored them."""
        return self.root["attributes"]["findings"] if "check" in self.stages else None

    def _reader_of(self, name: str) -> "Stored":
        return Stored(self, name)

    @once
    def series(self) -> "Stored":
        return self._reader_of(SERIES)

    @once
    def blocks(self) -> list["Stored"]:
        return [self.series, *(self._reader_of(name) for name in BLOCKS[1:] if name in nodes_of(self.root))]

    @once
    def done(self) -> NDArray:
        """(ordering, row), through all the blocks."""
        return np.hstack([self.statistic(block.prefix + DONE) for block in self.blocks])

    @once
    def rhat(self) -> NDArray:
        """Likewise."""
        return np.hstack([self.statistic(f"{block.prefix}sample_stats/rhat") for block in self.blocks])

    @once
    def row_names(self) -> pd.Index:
        return self.series.names.append([block.names for block in self.blocks[1:]])

    def rows_in(self, cut: Cut, place: Place) -> NDArray:
        """Those among `row_names` whose results a file holds."""
        last = max(number for number, block in enumerate(self.blocks) if cut.path.startswith(block.prefix))
        return np.array(cut.held(place)) + sum(len(block.names) for block in self.blocks[:last])

    def names_in(self, cut: Cut, places: Sequence[Place]) -> list[str]:
        return list(map(str, self.row_names[np.unique(np.concatenate([self.rows_in(cut, at) for at in places]))]))

    def unfinished_message(self) -> str | None:
        if self.done.all():
            return None
        return running_message(self.location) or (
            f"{self.location} is unfinished: {(~self.done).sum()} of {self.done.size} rows are missing "
            f"({listing(self.row_names[~self.done.all(axis=0)])}). Repeat the call that made it to resume."
        )

    def require_finished(self) -> None:
        if message := self.unfinished_message():
            raise TvcholError(message)

    def tree(self) -> xr.DataTree:
        self.check_current()
        groups = {block.prefix + group: block.dataset(group) for block in self.blocks for group in tree.GROUPS}
        return xr.DataTree.from_dict({"/": xr.Dataset(attrs=self.root["attributes"]), **groups})

    def label(self, path: str) -> xr.Variable:
        attributes, values = dict(nodes_of(self.root)[path]["attributes"]), self.array(path)
        is_converted = "calendar" in attributes or "dtype" in attributes  # a copy by xarray may count them otherwise
        if attributes.pop("checksum", None) != checksums.of_values(values.ravel()) and not is_converted:
            raise self.damage(self.cuts[path])
        attributes = {name: text for name, text in attributes.items() if name not in ("coordinates", "_FillValue")}
        return from_numbers(xr.Variable(self.cuts[path].dims, values, attributes))


def _sent(kind: type[Store], location: Location, identity: str) -> Store:
    return kind(location, identity)


def _sent_before(kind: type[Store], location: Location, identity: str) -> Store:
    with _sending:
        if (key := (pickle.dumps(location), identity)) not in _last_sent:
            _last_sent.clear()
            _last_sent[key] = kind(location, identity)
        return _last_sent[key]


def _packing(graphs: Sequence[Graph], shape: tuple[int, int, int]) -> NDArray:
    """The `spans` of `draws.expand`: by each chain's graph, or else with all columns of (chain, row, column)."""
    chains, rows, width = shape
    if graphs:
        return np.stack([np.array([graph.packed, graph.counts])[:, graph.place] for graph in graphs], axis=1)
    return np.array([width * np.arange(rows), np.full(rows, width)])[:, None].repeat(chains, axis=1)


def _block_of(store: Store, name: str) -> "Stored":
    return store.series if name == SERIES else store._reader_of(name)


class Stored:
    """One block of a store: the series' rows, or the factors'. Each part is read when it is first needed."""

    def __init__(self, store: Store, name: str) -> None:
        self.store, self.name, self.prefix = store, name, prefix_of(name, "/")

    def __reduce__(self) -> Any:
        return _block_of, (self.store, self.name)

    @once
    def header(self) -> Header:
        return self.store.header.of_block(self.name)

    @once
    def model(self) -> Model:
        """With the cycles that were chosen."""
        return replace(self.header.model, cycles=self.header.chosen.get("cycles", self.header.model.cycles))

    @property
    def settings(self) -> Settings:
        return self.header.settings

    @once
    def sizes(self) -> dict[str, int]:
        """Of the constants' dimensions."""
        cuts = (self.store.cuts[self.prefix + path] for path in CONSTANTS if self.has(path))
        return {dim: size for cut in cuts for dim, size in zip(cut.dims, cut.shape, strict=True)}

    def has(self, path: str) -> bool:
        return self.prefix + path in self.store.cuts

    @property
    def is_wide(self) -> bool:
        """Whether it was designed in tiles. Nothing should then read all its series' dates at once."""
        return self.has(ANOMALY)

    def each(self, request: Callable[[Any], Any], items: Collection[Any]) -> list[Any]:
        return self.store.location.each(request, items)

    def constant(self, path: str, /, **where: Selector) -> NDArray:
        """One that is not stored is empty, or all zero."""
        if self.has(path):
            return self.store.array(self.prefix + path, **where)
        return np.zeros([len(where[dim]) if dim in where else self.sizes.get(dim, 0) for dim in CONSTANTS[path].dims])  # type: ignore[arg-type]

    def _index(self, path: str) -> pd.Index:
        return decode_labels(self.store.label(self.prefix + path))

    @once
    def times(self) -> pd.Index:
        return self._index("observed_data/time") if self.name == SERIES else self.store.series.times

    @once
    def names(self) -> pd.Index:
        return self._index("observed_data/row")

    @once
    def kept_times(self) -> pd.Index:
        return self._index("posterior/time") if self.name == SERIES else self.store.series.kept_times

    @once
    def kept_places(self) -> NDArray:
        """Found once, because an index's first look-up is not safe on several threads."""
        self.require_as_written(self.kept_times.is_unique and self.kept_times.isin(self.times).all())
        return self.times.get_indexer(self.kept_times)

    @once
    def geometry(self) -> Geometry:
        paths = [path for path in self.store.cuts if path.startswith(f"{self.prefix}grid/")]
        return geometry_of({path.removeprefix("grid/"): self.store.label(path) for path in paths})

    def labels(self) -> dict[str, xr.Variable]:
        sizes = self.sizes | {"draw": self.settings.draws}
        return block_labels(self.times, self.names, self.geometry, self.settings, sizes)

    def require_as_written(self, is_so: bool) -> None:
        if not is_so:
            self.store.check_current()
            raise DamageError(
                f"{self.store.location} is damaged: its data or design is not as written. Fit it again, with overwrite."
            )

    @once
    def panel(self) -> pd.DataFrame:
        return pd.DataFrame(self.constant(PANEL), self.times, self.names)

    @once
    def exog(self) -> pd.DataFrame:
        names = self._index("observed_data/outside") if self.has("observed_data/exog") else self.names[:0]
        return pd.DataFrame(self.constant("observed_data/exog"), self.times, names)

    @once
    def schedule(self) -> Schedule:
        if self.name != SERIES:
            return self.store.series.schedule
        parts = zip(SCHEDULE, Schedule.blank(len(self.times)), strict=True)
        given = Schedule._make(self.constant(path) if self.has(path) else blank for path, blank in parts)
        return with_cycles(given, self.times, self.model.periods) if self.header.model.cycles == "auto" else given

    @once
    def design(self) -> Design:
        self.require_as_written((design := constants.read_design(self)).is_sound())
        return design

    @once
    def inputs(self) -> Dated:
        return constants.read_inputs(self, self.schedule)

    @once
    def driving(self) -> list[Driving]:
        return constants.read_driving(self)

    @once
    def score_noise(self) -> NDArray:
        return self.constant("constant_data/score_noise")

    @once
    def strangers(self) -> NDArray | None:
        return self.constant("constant_data/is_stranger") if self.has("constant_data/is_stranger") else None

    def part(self, ordering: int, rows: NDArray) -> Part:
        return constants.read_part(self, ordering, rows)

    def dataset(self, group: str) -> xr.Dataset:
        return tree.dataset(self, group)

    def as_block(self) -> Block:
        return Block(self.name, self.panel, self.exog, self.schedule, self.design, self.inputs)

    @property
    def innovations(self) -> NDArray:
        return innovations(self.as_block())

    @once
    def recent_panel(self) -> pd.DataFrame:
        """All of it, or of a wide one the last dates."""
        if not self.is_wide:
            return self.panel
        dates = slice(-max(int(_RECENT_VALUES // len(self.names)), _LEAST_RECENT), None)
        return pd.DataFrame(self.constant(PANEL, time=dates), self.times[dates], self.names)

    @once
    def ending(self) -> constants.Ending:
        if self.is_wide:
            return constants.read_ending(self)
        inputs, after = self.inputs, [each.after for each in self.driving]
        return constants.Ending(after, inputs.lagged.recent, inputs.jumps.recent, np.nanmax(inputs.values**2, axis=0))

    def indices_of(self, ordering: int, rows: NDArray) -> Indices:
        """On the fitted dates, with these rows' own."""
        if self.is_wide:
            return constants.read_indices(self, ordering, rows, slice(-1))
        return (indices := self.driving[ordering].indices)._replace(own=indices.own[:, rows])

    def panel_of(self, rows: NDArray) -> NDArray:
        return self.constant(PANEL, row=rows) if self.is_wide else self.panel.to_numpy()[:, rows]

    def innovations_of(self, rows: NDArray) -> NDArray:
        return constants.read_innovations(self, rows) if self.is_wide else self.innovations[:, rows]

    def without_jumps(self, rows: NDArray, has_lag_mean: bool = False) -> NDArray:
        """(T, rows) the values whose covariance is meant."""
        if self.is_wide:
            mean, jumps = (self.constant(f"inputs/{name}", row=rows) for name in ("lag_mean", "unshared_jump"))
            jumps *= self.constant("constant_data/scale")[rows]
        else:
            mean, jumps = (
                self.inputs.lagged.mean[:, rows],
                self.inputs.jumps.unshared[:, rows] * self.design.scale[rows],
            )
        return self.innovations_of(rows) + mean * has_lag_mean - jumps

    @once
    def features(self) -> NDArray:
        return self.constant("inputs/feature_value") if self.is_wide else self.inputs.known.values

    @once
    def persistence(self) -> tuple[NDArray, NDArray]:
        """Each row's carry and redundancy, as (ordering, row)."""
        if self.is_wide:
            return self.by_ordering("carry"), self.by_ordering("redundancy")
        return self.design.drivers.carry, self.design.drivers.redundancy

    @once
    def scores(self) -> NDArray:
        return self.constant("inputs/score") if self.is_wide else self.inputs.scores

    @once
    def order(self) -> NDArray:
        """The user's: the one given, or else that of the columns. The sampler's orderings may differ from it."""
        given = self.header.order
        return np.arange(len(self.names)) if given is None else series_positions(self.names, given)

    def by_ordering(self, name: str) -> NDArray:
        return self.constant(f"constant_data/{name}", chain=first_chains(self.settings))

    def layout(self, kept_dates: int, is_exact: bool = False) -> Layout:
        terms, moving = np.moveaxis(self.by_ordering("sweep_size"), -1, 0)
        cuts = (self.store.cuts[self.prefix + path] for path in CONSTANTS if self.has(path))
        size = sum(math.prod(cut.shape) * cut.little.itemsize for cut in cuts if not cut.is_sparse)
        counts = {"terms": terms, "moving": moving, "paths": self.by_ordering("path_count")}
        return Layout(
            self.settings,
            self.sizes,
            kept_dates,
            **counts,
            links=int(np.sum(self._regressor >= 0, axis=(1, 2)).max()),
            is_exact=is_exact,
            constant_bytes=size,
            is_wide=self.is_wide,
        )

    @once
    def columns(self) -> dict[str, slice]:
        """Where each kind's coefficients lie among a row's."""
        return spans({name: self.sizes.get(dim, 0) for name, dim in _KINDS.items()})

    @property
    def row_values(self) -> int:
        """On one date of one draw."""
        return 1 + sum(self.sizes.get(dim, 0) for dim in _KINDS.values())

    @property
    def draw_cut(self) -> Cut:
        return self.store.cuts[self.prefix + MOVEMENT]

    @property
    def chunk_dates(self) -> int:
        return self.draw_cut.chunk[2]

    @property
    def block_draws(self) -> int:
        return self.draw_cut.file[1]

    @once
    def _path_weight(self) -> NDArray:
        return self.by_ordering("path_weight")

    def paths(
        self,
        group: str,
        names: Sequence[str],
        rows: NDArray,
        among: NDArray | None = None,
        graphs: Sequence[Graph] = (),
        **where: slice,
    ) -> list[NDArray]:
        """Of `draws.PATHS`, as (chain, draw, time, row, ...). Means have no draws. `among` picks from the dates.

        With the rows' `graphs`, by ordering, beta comes packed as they have it.
        """
        self.store.require_finished()
        chains = np.arange(self.settings.chains * self.settings.orderings)[where.get("chain", slice(None))]
        weight = self._path_weight[np.ix_(np.unique(orderings := chains // self.settings.chains), rows)]
        is_wanted = np.arange(weight.shape[2]) < ("variance" in names)
        for name in set(names) - {"variance"}:
            is_wanted |= weight[..., self.columns[name]].any(axis=(0, 1, 3))
        chosen: dict[str, Any] = {**where, "row": rows, "path": np.flatnonzero(is_wanted)}
        last = self.store.array(f"{self.prefix}{group}/coefficient", **chosen)
        *leading, _, count = self.store.shape(path := f"{self.prefix}{group}/movement", **chosen)
        movement = np.empty((len(rows), count, *leading), np.float32)  # so that each chunk fills neighbouring values
        self.store.array(path, np.moveaxis(movement, (0, 1), (-2, -1)), **chosen)
        if among is not None:
            movement, leading[-1] = movement.take(among, -1), len(among)
        flat, found = (len(chains), int(np.prod(leading[1:]))), []
        for name in names:
            if name == "variance":
                found.append(np.multiply(last[..., None, :, -1], np.moveaxis(np.exp(movement[:, 0]), 0, -1), order="C"))
                continue
            span = self.columns[name]
            packing = _packing(
                [graphs[at] for at in orderings] if name == "beta" and graphs else [],
                (len(chains), len(rows), span.stop - span.start),
            )
            out = np.zeros((*flat, packing.sum(axis=0).max(initial=0)), np.float32)
            if out.size:
                given = last[..., span].reshape(len(chains), -1, len(rows), span.stop - span.start)
                start, weights = map(np.ascontiguousarray, (given, weight[:, :, is_wanted, span]))
                draws.expand(
                    start, movement.reshape(len(rows), count, *flat), weights, orderings - orderings[0], packing, out
                )
            found.append(out := out.reshape(*leading, out.shape[2]))
            if out.size and name != "alpha" and self.has(LOG_SCALE):
                places = self.kept_places if group == "posterior" else np.arange(len(self.times))
                places = places[where.get("time", slice(None))][slice(None) if among is None else among]
                for values, ordering, of_chain in zip(out, orderings, packing.swapaxes(0, 1), strict=True):
                    self._rescale(values, name, ordering, rows, places, of_chain)
            if not (name == "beta" and graphs):
                found[-1] = out.reshape(*leading, len(rows), span.stop - span.start)
        return found

    @once
    def _scale(self) -> NDArray:
        return np.exp(self.constant(LOG_SCALE).astype(float))

    def _rescale(
        self, out: NDArray, name: str, ordering: int, rows: NDArray, places: NDArray, packing: NDArray
    ) -> None:
        """The coefficients (..., time, values) of one chain follow the series' scales."""
        scale, order = self._scale[places], packing[0].argsort(kind="stable")
        row = np.repeat(rows[order], packing[1, order])
        multiplier = scale[:, row]
        if name == "beta":
            slot = np.arange(len(row)) - np.repeat(*packing[:, order])
            multiplier = multiplier / scale[:, self._regressor[ordering, row, slot]]
        out[..., : len(row)] *= multiplier.astype(np.float32)

    @once
    def _regressor(self) -> NDArray:
        return self.by_ordering("regressor")

    def _result(self, path: str, rows: NDArray, where: dict[str, slice]) -> NDArray:
        self.store.require_finished()
        return self.store.array(
            self.prefix + path,
            None,
            row=rows,
            **{dim: at for dim, at in where.items() if dim in ("chain", "draw", "time")},
        )

    def parameters(self, rows: NDArray, **where: slice) -> dict[str, NDArray]:
        """All the draws that have no dates, by the sampler's names, as (chain, draw, row, ...)."""
        terms = draws.named_terms(self._result("posterior/term_parameter", rows, where), self.sizes["slot"])
        return terms | draws.named_errors(self._result("posterior/error_parameter", rows, where))

    def read(self, path: str, rows: NDArray, **where: slice) -> NDArray:
        """Some rows of a result, by its path in `tree.readable`. Slices select chains, draws and dates."""
        group, name = path.split("/")
        if name in draws.PATHS:
            return self.paths(group, [name], rows, None, (), **where)[0]
        if path in STATISTICS:
            return self._result(path, rows, where)
        if name == "inclusion":
            return np.nan_to_num(self._result(path, rows, where).astype(np.float32))
        if group == "sample_stats":
            return draws.named_rates(self._result("sample_stats/acceptance", rows, where))[name]
        if name in draws.OF_ERRORS:
            return draws.named_errors(self._result("posterior/error_parameter", rows, where))[name]
        return draws.named_terms(self._result("posterior/term_parameter", rows, where), self.sizes["slot"])[name]

    def read_dates(
        self,
        names: Sequence[str],
        rows: NDArray,
        chains: slice,
        draws: slice,
        dates: NDArray,
        graphs: Sequence[Graph] = (),
    ) -> list[NDArray]:
        span, offsets = slice(int(dates.min()), int(dates.max()) + 1), dates - dates.min()
        among = None if np.array_equal(offsets, np.arange(len(offsets))) else offsets
        return self.paths("posterior", names, rows, among, graphs, chain=chains, draw=draws, time=span)

    def form_arrays(self, rows: NDArray, graphs: Sequence[Graph], *where: Any) -> tuple[NDArray, ...]:
        """The rows' packed links, variances and own loadings, and the factors' covariance: (chain, draw, time, ...)."""
        chains, draws, dates = where
        arrays = self.read_dates(("beta", "variance", "loading"), rows, chains, draws, dates, graphs)
        common = np.zeros((*arrays[1].shape[:3], 0, 0))
        for factors in self.store.blocks[1:]:
            beta, variance = factors.read_dates(("beta", "variance"), np.arange(len(factors.names)), *where)
            common = self.factor_covariance(beta, variance, self.kept_places[where[-1]])
        return *arrays, common

    def factor_covariance(self, beta: NDArray, variance: NDArray, places: Any) -> NDArray:
        """From the draws (..., time, ...) of the factors' own rows, on the dates at these places."""
        (_, factors), leading = self.store.blocks, variance.shape[:-1]
        graph = graph_of(factors.design.slots.regressor[0], factors.design.order(0))  # alike in all orderings
        scores = Form.plain(graph, *(merged(each, len(leading)) for each in (beta, variance))).block()
        return less_noise(scores.reshape(*leading, *self.score_noise.shape[1:]), self.score_noise[places])
