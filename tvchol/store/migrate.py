"""Stores and trackers of earlier releases. They are read as they stand, and converted before anything is written.

Store 1 (0.1) has dense coefficients, 2 (0.2) adds lags, and 3 (0.3) factors, with paths only for what moves.
0.3 added marks and checksums, and 0.4 packed many rows into a file, which waited under `tvchol.pending` until then.
"""

import hashlib
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from tvchol.base.once import once
from tvchol.base.tuning import Tuning
from tvchol.design.blocks import BLOCKS, SERIES, prefix_of
from tvchol.design.dated import Dated, fitted_inputs
from tvchol.design.design import STORED, Design
from tvchol.design.jumps import warn_of_jumps
from tvchol.design.misfit import autocorrelation_problem, shortfall_problem
from tvchol.design.paths import column_units, path_weights
from tvchol.design.row import RowData
from tvchol.design.settled import Settled, strangers_of
from tvchol.errors import TvcholError, collecting
from tvchol.model import AS_IN_THE_PAPER, Model
from tvchol.panel.activity import absences
from tvchol.panel.frame import fingerprint
from tvchol.panel.geometry import Geometry
from tvchol.panel.levels import series_with_level
from tvchol.panel.memory import Reading
from tvchol.panel.source import Source
from tvchol.sampler.record import PER_ROW, PER_TERM
from tvchol.store import checksums, chunks, create, draws, ragged
from tvchol.store.checked import DamageError
from tvchol.store.chunks import Cut, Place
from tvchol.store.constants import Part
from tvchol.store.header import (
    FORMAT_VERSION,
    ROOT,
    Header,
    call_digest,
    checked_root,
    nodes_of,
    parsed_root,
    root_content,
)
from tvchol.store.labels import from_numbers
from tvchol.store.layout import Layout
from tvchol.store.lease import running_message
from tvchol.store.ledger import Ledger
from tvchol.store.location import Location
from tvchol.store.read import Store, Stored
from tvchol.store.variables import PANEL, STATISTICS
from tvchol.store.view import View, decoded_group
from tvchol.store.write import Shards, Writer
from tvchol.terms.drivers import Driving, driver_names, fitted_driving
from tvchol.terms.kind import Task, stored_name

_PENDING = "tvchol.pending"
_DENSE = "beta", "alpha", "loading"
_RATES = "scale_acceptance", "volatility_acceptance", "dof_acceptance"
# In the order in which a pending file holds them.
_RESULTS = [
    *(f"{group}/{name}" for group in ("posterior", "posterior_mean") for name in _DENSE),
    *(f"{entry.group}/{name}" for name, entry in (PER_TERM | PER_ROW).items()),
    *("posterior/variance", "posterior/driver_weight", "last_state/term_state"),
    *("posterior_mean/inclusion", "posterior_mean/variance", *(f"sample_stats/{name}" for name in _RATES)),
    *(f"{group}/{name}" for group in ("posterior", "posterior_mean") for name in ("coefficient", "movement")),
]
EARLIER_GROUPS = ("last_state",)
EARLIER_NAMES = {
    *(path.split("/")[1] for path in _RESULTS),
    "driver",
    "geometry",
    "path_row",
    "path_column",
    "path_unit",
}
_UNIX_TIMES = {"unix_times": [["%Y%m%d%H", "s"], ["%Y%m%d%H%M", "ms"]]}  # as which 0.3 read such dates
_PLAIN_MEAN: dict[str, Any] = {
    "lags": 0,
    "factors": None,
    "cycles": (),
    "detrend": False,
    "clocks": False,
    "knots": False,
}  # for a model that was saved without these


def earlier_keys(location: Location) -> list[str]:
    return [key for key in location.keys(_PENDING) if re.fullmatch(rf"{_PENDING}/(\w+/)?\w+(\.\d+){{3}}/\d+-\w*", key)]


def open_store(location: Location, stage: str = "layout") -> Store:
    """Of any release. It must have been through that stage."""
    with location.failing_to("open"):
        content = location.read(ROOT)
        if (root := parsed_root(content)) is None and (running := running_message(location)):
            raise UnfinishedError(running)
        root = checked_root(root, location)
    kind = Store if root["attributes"]["format_version"] == FORMAT_VERSION else EarlierStore
    store = kind.of(location, kind.identity_of(content) or "", root)
    if not nodes_of(root) or stage not in store.stages:
        stopped = f"{location} is unfinished: it was stopped while being created. Repeat the call that made it."
        raise UnfinishedError(running_message(location) or stopped)
    return store


class UnfinishedError(TvcholError):
    """A store has not come far enough to be opened."""


def _design(variables: Mapping[str, NDArray], model: Model) -> dict[str, NDArray]:
    """Its fields, with those that earlier releases lacked."""
    series, tuning = len(variables["scale"]), Tuning(*variables.get("tuning", ()))
    learns = "tuning" in variables and tuning.say_ratio > 0
    if not learns:  # 0.4 saved zeros for the trackers of earlier fits
        tuning = tuning._replace(learns_structure=0, say_ratio=Tuning().say_ratio)
    lacking = {"borrows": np.zeros(series, bool), "shared_tail": np.zeros(1), "market_weight": np.zeros(series)}
    found = lacking | {"has_path": variables["regressor"] >= 0} | dict(variables)
    if "predictor" in found and np.shape(found.get("predictor_weight", ())) != found["predictor"].shape:
        found["predictor_weight"] = np.ones(found["predictor"].shape)
    return found | {"tuning": np.array(tuning.for_spike(model.spike))}


class EarlierStore(Store):
    is_current_format = False
    stages = "panel", "design", "layout"

    @staticmethod
    def identity_of(content: bytes | None) -> str:
        return hashlib.sha256(content or b"").hexdigest()

    @once
    def header(self) -> Header:
        attributes = self.root["attributes"]
        model = _PLAIN_MEAN | AS_IN_THE_PAPER | attributes["model"]
        # The defaults of 0.1 were the paper's priors, and did not change after 0.2.
        usual = asdict(Model(**_PLAIN_MEAN | (AS_IN_THE_PAPER if "identity" not in attributes else {})))
        asked = [name for name, value in asdict(Model(**model)).items() if value != usual[name]]
        known = {"identity": self.identity, "known_as": [self.identity, call_digest(attributes)], "asked": asked}
        return Header.of(
            {"timetable": {}}
            | attributes
            | known
            | {"model": model, "reading": _UNIX_TIMES | attributes.get("reading", {})}
        )

    @property
    def fingerprint(self) -> str:
        return Source.of(self.series.panel).fingerprint()

    @property
    def warnings(self) -> list[str]:
        """They were not kept, but the data still show the worst."""
        with collecting() as found:
            warn_of_jumps((series := self.series).inputs.jumps, series.panel)
        persistent = autocorrelation_problem(series.innovations, series.panel, series.model)
        return [*found, *filter(None, (persistent, shortfall_problem(series.design, series.model)))]

    @property
    def has_final_files(self) -> bool:  # type: ignore[override]
        return bool(self.done.all() or not any(map(self._is_packed, self.cuts.values())))

    @once
    def fit_mark(self) -> str:
        sums = self.root["attributes"].get("checksums")
        if not (sums and self._has_marks()):
            return ""
        return checksums.of_json({name: value for name, value in sums.items() if name not in ("identity", "reading")})

    def _reader_of(self, name: str) -> Stored:
        return EarlierStored(self, name)

    def may_be_absent(self, cut: Cut) -> bool:
        return cut.path in ("sample_stats/rhat", "sample_stats/ess") and not self.fit_mark  # 0.1 wrote no file for NaN

    def rows_in(self, cut: Cut, place: Place) -> NDArray:
        if "path" not in cut.dims:
            return super().rows_in(cut, place)
        return np.unique(self._path_row[cut.held(place, "path")])

    @once
    def _path_row(self) -> NDArray:
        return self.label("constant_data/path_row").values

    def label(self, path: str) -> xr.Variable:
        """Any array that no task wrote."""
        variable = xr.Variable(self.cuts[path].dims, self.array(path), nodes_of(self.root)[path]["attributes"])
        variable = variable.astype(bool) if variable.attrs.get("dtype") == "bool" else from_numbers(variable)
        if (written := self.root["attributes"].get("constants", {}).get(path)) is None:
            self.check_current()
        elif written != checksums.of_values(variable.values):
            raise self.damage(self.cuts[path])
        return variable

    @staticmethod
    def _is_packed(cut: Cut) -> bool:
        dim = "path" if "path" in cut.dims else "row"
        return cut.is_result and "task_ordering" not in cut.dims and cut.file[cut.dims.index(dim)] > 1

    def _pending(self, cut: Cut, place: Place, row: int) -> dict[int, memoryview]:
        """A row's chunks of this file, if they still wait to be packed."""
        dim, prefix = "path" if "path" in cut.dims else "row", cut.path.rpartition("/")[0].rpartition("/")[0]
        prefix, held = prefix + "/" * bool(prefix), cut.held(place, dim)
        last = self.cuts[f"{prefix}posterior/variance"].file_counts[1] - 1
        block = place[1] if "draw" in cut.dims else last
        key = f"{_PENDING}/{prefix}{dim}.{place[0]}.{place[cut.dims.index(dim)]}.{block}/{row}-{self.fit_mark}"
        if (content := self.location.read(key)) is None or not content.startswith(mark := self.mark(key)):
            return {}
        items = [at - held.start for at in held if row == (self._path_row[at] if dim == "path" else at)]
        rest, found = memoryview(content)[len(mark) :], {}
        for other in (self.cuts[prefix + path] for path in _RESULTS if prefix + path in self.cuts):
            if self._is_packed(other) and dim in other.dims and ("draw" in other.dims or block == last):
                extent = other.file[other.dims.index(dim)]
                for number in (number for item in items for number in range(item, other.chunks_in_file, extent)):
                    found[other, number], rest = rest[: other.chunk_bytes], rest[other.chunk_bytes :]
        return {number: chunk for (other, number), chunk in found.items() if other == cut}

    def stored_chunks(self, cut: Cut, place: Place, numbers: Sequence[int]) -> list[Any]:
        if not self._is_packed(cut) or self.done.all():
            return super().stored_chunks(cut, place, numbers)
        held = cut.held(place, dim := "path" if "path" in cut.dims else "row")
        items = [held[number % cut.file[cut.dims.index(dim)]] for number in numbers]
        rows = set(self._path_row[items].tolist() if dim == "path" else items)
        found = {number: chunk for row in rows for number, chunk in self._pending(cut, place, row).items()}
        for chunk in found.values():
            chunks.checked(chunk)
        return [found[at] for at in numbers] if found else super().stored_chunks(cut, place, numbers)


class EarlierStored(Stored):
    def _whole(self, path: str, otherwise: Any = None) -> Any:
        return self.store.label(self.prefix + path).values if self.has(path) else otherwise

    @once
    def sizes(self) -> dict[str, int]:
        design = self.design
        widths = {kind.DIM: kind.width for kind in design.kinds if kind.COEFFICIENT}
        others = {"time": len(self.times), "row": len(self.names), "term": design.has_path.shape[2]}
        return widths | others | {"feature": design.known.count, "column": 1 + sum(widths.values())}

    @once
    def geometry(self) -> Geometry:
        return Geometry.from_json(self._whole("constant_data/geometry", np.zeros(0)).tobytes())

    @once
    def panel(self) -> pd.DataFrame:
        panel = pd.DataFrame(self._whole(PANEL), self.times, self.names)
        self.require_as_written(self.name != SERIES or fingerprint(panel) == self.header.fingerprint)
        return panel

    @once
    def design(self) -> Design:
        found = {entry.name: (entry, self._whole(f"constant_data/{stored_name(entry)}")) for entry in STORED}
        variables = {
            name: values[:: self.settings.chains] if "chain" in entry.metadata["dims"] else values
            for name, (entry, values) in found.items()
            if values is not None
        }
        self.require_as_written((design := Design.of(_design(variables, self.model))).is_sound())
        return design

    @once
    def inputs(self) -> Dated:
        features = self.design.known.features(self.schedule)
        return fitted_inputs(self.design, self.panel, self.exog, self.schedule, self.model, fitted=features)

    @once
    def driving(self) -> list[Driving]:
        return [fitted_driving(self.inputs, self.design, at, self.model) for at in range(self.settings.orderings)]

    @once
    def strangers(self) -> NDArray | None:
        return strangers_of(self.as_block())

    def part(self, ordering: int, rows: NDArray) -> Part:
        tasks, known = (
            [Task(ordering, row) for row in rows],
            (self.inputs, self.driving[ordering], self.panel.to_numpy()),
        )
        return Part(self.design, tasks, [RowData.of(self.design, task, *known) for task in tasks], [])

    @once
    def settled(self) -> Settled:
        """With a path for each coefficient that moves, so that its draws are kept as they are."""
        weights = [
            np.diag(column_units(self.design, task))[path_weights((self.design, self.model), task).any(axis=0)]
            for task in self.design.tasks()
        ]
        return Settled(self.as_block(), self.driving, self.score_noise, weights, self.strangers)

    def layout(self, kept_dates: int, is_exact: bool = True) -> Layout:
        counts = 1 + np.reshape(list(map(len, self.settled.path_weights)), self.design.slots.position.shape)
        sizes, links = self.sizes | {"path": int(counts.max())}, int(np.sum(self.design.slots.regressor[0] >= 0))
        return Layout(self.settings, sizes, kept_dates, *self.design.sweep_sizes(), counts, links, is_exact)

    @property
    def draw_cut(self) -> Cut:
        return self.store.cuts[f"{self.prefix}posterior/variance"]

    def dataset(self, group: str) -> xr.Dataset:
        """As it was written."""
        return decoded_group(View(self.store.file_for_zarr), self.prefix + group)

    @once
    def _movements(self) -> list[NDArray]:
        """Of store 3: each path's row, column and unit."""
        names, none = ("row", "column", "unit"), np.zeros((self.settings.chains * self.settings.orderings, 0))
        return [self._whole(f"constant_data/path_{name}", none if name == "unit" else none[0]) for name in names]

    def _array(self, path: str, rows: NDArray, where: Mapping[str, Any]) -> NDArray:
        """What the model lacks is zero."""
        group, name = path.split("/")
        if self.has(path):
            return self.store.array(self.prefix + path, None, row=rows, **where)
        if path in STATISTICS:  # 0.1 had one thin and one tune for all rows
            return np.full((self.settings.orderings, len(rows)), float(getattr(self.settings, name)))
        *leading, dates, _ = self.store.shape(
            f"{self.prefix}{group if name in _DENSE else 'posterior'}/variance", **where
        )
        if name not in _DENSE:
            slots, others = self.sizes["slot"], self.sizes["term"] - self.sizes["slot"]
            along = dict.fromkeys(PER_TERM, (slots,)) | {"term_state": (others, len(PER_TERM))}
            along["driver_weight"] = (len(driver_names(self.sizes["feature"])),)
            return np.zeros((*leading[: 1 if name in _RATES else 2], len(rows), *along.get(name, ())))
        if (span := self.columns[name]).start == span.stop:
            return np.zeros((*leading, dates, len(rows), 0))
        out = self._array(f"{group}/coefficient", rows, where)[..., None, :, span].repeat(dates, axis=-3)
        (row, column, unit), place = self._movements, np.full(len(self.names), -1)
        place[rows] = np.arange(len(rows))
        if len(taken := np.flatnonzero(np.isin(row, rows) & (column >= span.start) & (column < span.stop))):
            unit = np.expand_dims(unit[where.get("chain", slice(None)), taken], tuple(range(1, out.ndim - 2)))
            moved = self.store.array(f"{group}/movement", None, path=taken, **where)
            out[..., place[row[taken]], column[taken] - span.start] += unit.astype(np.float32) * moved
        return out

    def read(self, path: str, rows: NDArray, **where: slice) -> NDArray:
        self.store.require_finished()
        return self._array(path, rows, where)

    def paths(
        self,
        group: str,
        names: Sequence[str],
        rows: NDArray,
        among: NDArray | None = None,
        graphs: Any = (),
        **where: slice,
    ) -> list[NDArray]:
        """Never packed."""
        found = [self.read(f"{group}/{name}", rows, **where) for name in names]
        return found if among is None else [each[:, :, among] for each in found]

    def parameters(self, rows: NDArray, **where: slice) -> dict[str, NDArray]:
        self.store.require_finished()
        return self._named(rows, where, *PER_TERM, "term_state", *draws.OF_ERRORS)

    def _named(self, rows: NDArray, where: Mapping[str, Any], *names: str) -> dict[str, NDArray]:
        return {
            name: self._array(next(at for at in _RESULTS if at.endswith(f"/{name}")), rows, where) for name in names
        }

    def converted_row(self, task: Task, block_draws: int) -> Iterator[tuple[dict[str, NDArray], int]]:
        """Its results as `Shards.add` takes them, by blocks of draws."""
        rows, chains = np.array([task.row]), self.settings.chains_of(task.ordering)
        weights = self.settled.path_weights[task.ordering * len(self.names) + task.row]
        projection = draws.projection_on(weights, column_units(self.design, task))

        def dated(group: str, **where: slice) -> dict[str, NDArray]:
            dense = np.concatenate([self._array(f"{group}/{name}", rows, where)[..., 0, :] for name in _DENSE], axis=-1)
            return {"coefficients": dense, "variance": self._array(f"{group}/variance", rows, where)[..., 0]}

        means, path = dated("posterior_mean", chain=chains), "posterior_mean/inclusion"
        means |= {name: each[:, 0] for name, each in self._named(rows, {"chain": chains}, *_RATES).items()}
        inclusion = (
            self._array(path, rows, {"chain": chains})[:, :, 0] if self.has(path) else means["coefficients"] * np.nan
        )
        means["inclusion"] = inclusion[..., : len(self.design.regressors(*task))]
        yield draws.stored_means(means, projection), 0
        for block, first in enumerate(range(0, self.settings.draws, block_draws)):
            where = {"chain": chains, "draw": slice(first, first + block_draws)}
            named = self._named(rows, where, *PER_TERM, "term_state", *draws.OF_ERRORS)
            named = {name: each[:, :, 0] for name, each in named.items()} | dated("posterior", **where)
            yield draws.stored_draws(named, projection, len(self.kept_places), self.design.terms(task).place), block


def convert(old: Store, writer: Writer, skips_damage: bool) -> None:
    """Write it in today's format. Rows that are missing stay so, as do those that are damaged if it `skips_damage`."""
    series, source = old.series, Source.of(old.series.panel)
    header = replace(old.header, identity=writer.identity, fingerprint=source.fingerprint())
    writer.write({ROOT: root_content(header.attributes(), {})})
    values = (create.panel_file(header.identity, source.shape, *group) for group in source.groups())
    nodes = writer.write_all(values)
    nodes |= writer.write_all(
        create.observed_files(header, series.names, series.exog, series.schedule, series.geometry)
    )
    blocks: list[Any] = old.blocks
    for block in blocks:
        nodes |= writer.write_all(create.design_files(header, block.settled, series.geometry))
    writer.commit(nodes, stages=["panel", "design"], warnings=old.warnings)
    new = create.lay_out(writer, series.kept_places, is_exact=True)
    for block, done in zip(blocks, np.split(old.done, [len(series.names)], axis=1), strict=False):
        ledger, batches = Ledger(new, block.prefix, writer), defaultdict(list)
        statistics = {
            path: old.statistic(block.prefix + path) if block.has(path) else block._array(path, block.names, {})
            for path in STATISTICS
        }
        for task in map(Task._make, np.argwhere(done).tolist()):
            batches[task.ordering, task.row // new.cuts[f"{block.prefix}posterior/movement"].file[3]].append(task)
        for batch, tasks in batches.items():
            shards = Shards(new, block.prefix, *batch)
            for task in tasks:
                try:
                    for values_by_path, number in block.converted_row(task, shards.block_draws):
                        shards.add(task.row, values_by_path, number)
                        if shards.size == 1:  # its blocks may be many
                            writer.write(shards.files())
                except DamageError:
                    if skips_damage:
                        continue
                    raise
                ledger.record(task, {path.split("/")[1]: each[task] for path, each in statistics.items()})
            writer.write(shards.files())
        ledger.save()


# Tracker 1 held its arrays without names, in this order.
_DESIGN_1 = """centre scale pilot_covariance position regressor pilot_slopes pilot_weight market_weight composite
    is_netted has_path predictor pilot_alpha pilot_noise predictor_centre predictor_scale"""
_TERMS_1 = "spike_scale slab_scale persistence stay_spike stay_slab"
_ERRORS_1 = "level scale persistence dof log_gamma_ratio driver_weight"
_ROW_1 = (
    ("rules.terms", _TERMS_1),
    ("rules.errors", _ERRORS_1),
    ("rules", "weights level_drift shared_drift log_variance_drift leap spike_loading renewal student"),
    ("cloud.terms", _TERMS_1),
    ("cloud.errors", _ERRORS_1),
    ("cloud.latents", "mean covariance slab deviation drift"),
    ("cloud", "weight shared_mean shared_covariance streams"),
    ("long_run", "variance driven driven_persistence"),
)


def _tracker_2(dataset: xr.Dataset) -> dict[str, list[NDArray]]:
    """It had one flat variable for each list, as had version 3."""
    shapes = dataset["shapes"].values
    return {
        str(name): list(ragged.cut_up(array.values, shapes[about["first"] :][: about["count"]], "widened" in about))
        for name, array in dataset.data_vars.items()
        if "first" in (about := array.attrs)
    }


def _tracker_1(dataset: xr.Dataset) -> dict[str, list[NDArray]]:
    """It had one flat variable for each kind of number, and in `layout` each array's kind and shape."""
    layout, kinds = dataset["layout"].values, ("float64", "uint64", "int32", "bool")
    by_kind = [ragged.cut_up(dataset[kind].values, layout[layout[:, 0] == at, 1:]) for at, kind in enumerate(kinds)]
    orderings, series = layout[_DESIGN_1.split().index("position"), 1:3].tolist()
    names = [f"design.{field}" for field in _DESIGN_1.split()]
    names += [f"indices.{field}" for field in ("common", "market", "losses", "own")] * orderings
    names += ["recent.values", "recent.variance", "largest"]
    names += [f"rows.{record}.{field}" for record, fields in _ROW_1 for field in fields.split()] * orderings * series
    named = defaultdict(list)
    for name, kind in zip(names, layout[:, 0], strict=True):
        named[name].append(next(by_kind[kind]))
    # Recent sizes that are too large find no false jump.
    return named | {"absent": [absences(dataset["seen"].values)[-1]], "sizes": [np.ones((2, series))]}


def tracker_attributes(attributes: dict[str, Any]) -> dict[str, Any]:
    """As today's trackers have them."""

    def notes(saved: dict[str, Any]) -> dict[str, Any]:
        """Before 0.4, which began to keep the settings, a dropped series stayed in the filter while it was alive."""
        return {"keeps_dropped": not saved.get("settings")} | saved | {"reading": _UNIX_TIMES | saved["reading"]}

    found = attributes | {"model": _PLAIN_MEAN | attributes["model"]}
    found["notes"] = notes(attributes["notes"] | attributes.get("later_notes", {}))
    if journal := attributes.get("journal"):
        found["journal"] = journal | {"notes": notes(journal["notes"])}
    return found


def tracker_arrays(dataset: xr.Dataset, seen: pd.DataFrame, attributes: dict[str, Any]) -> dict[str, list[NDArray]]:
    """As today's trackers have them. What the notes among the `attributes` lack is added from the data."""
    named = {1: _tracker_1, 2: _tracker_2, 3: _tracker_2}.get(attributes["tracker_version"], ragged.from_variables)(
        dataset
    )
    for prefix in (prefix_of(block, ".") + "design." for block in BLOCKS if attributes["tracker_version"] < 4):
        if variables := {name.removeprefix(prefix): named[name][0] for name in named if name.startswith(prefix)}:
            named |= {prefix + name: [each] for name, each in _design(variables, Model(**attributes["model"])).items()}
    if "with_level" not in (notes := attributes["notes"]):
        notes["with_level"] = series_with_level(
            seen, Reading(**notes["reading"]), named["design.predictor"][0].size > 0
        )
    return named


def may_have_started(store: Store, notes: Mapping[str, Any], model: Model, seed: int, centre: NDArray) -> bool:
    """Whether it is the fit of a tracker from before 0.5, which knew it by its root's bytes.

    Any attribute that a user adds changes those.
    """
    if len(notes["calls"]) > len(notes["earlier_stores"]) or (store.header.model, store.header.seed) != (model, seed):
        return False
    return bool(notes["earlier_stores"] or np.isin(centre, store.series.design.centre).any())
