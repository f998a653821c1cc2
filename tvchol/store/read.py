"""Reading a store: its labels, its design and its draws."""

import threading
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from tvchol.base.labels import merged, series_positions
from tvchol.design.blocks import BLOCKS, SERIES, Block, prefix_of
from tvchol.design.dated import Dated, fitted_inputs
from tvchol.design.design import STORED, Design
from tvchol.design.form import Form, graph_of, less_noise
from tvchol.design.strangers import strangers
from tvchol.errors import TvcholError, listing
from tvchol.panel.frame import fingerprint
from tvchol.panel.geometry import Geometry
from tvchol.panel.schedule import Schedule
from tvchol.store.checked import LOST, CheckedFiles, DamageError, cuts_of, damage_message, digest_of
from tvchol.store.chunks import Cut
from tvchol.store.coordinates import decode_labels
from tvchol.store.header import ROOT, parsed_root, read_header
from tvchol.store.layout import DONE, GROUPS, SCHEDULE, WRITTEN_BY_TASKS, Layout
from tvchol.store.location import Location
from tvchol.store.movement import Movements
from tvchol.terms.kind import stored_name

_CONSTANTS = "times", "names", "schedule", "kept_times", "kept_places", "design", "score_noise", "paths", "geometry"
_CACHED = "observed", "inputs"
_DATA = "data", "exog", "outside"
_last_reopened: dict[tuple[str, bytes], dict[str, Any]] = {}
_reopening = threading.Lock()  # or each of a worker's threads would open the store for itself


class Stored(CheckedFiles):
    """A store's labels and design, with its draws on demand. It is its own first block, that of the series."""

    done: NDArray  # (ordering, row), through all the blocks
    layout: Layout
    name, prefix = SERIES, ""

    def __init__(self, location: Location, like: "Stored | None" = None, is_lazy: bool = False) -> None:
        """If `like` has the same root, it has the same labels and constants, which then need not be read again.

        With `is_lazy`, the data are read and checked only if they are asked for.
        """
        self.location = location
        with location.failing_to("open"):
            self.root_bytes = location.read(ROOT) or b""
            self.digest, root = digest_of(self.root_bytes), parsed_root(self.root_bytes)
            self.header = read_header(root, location)
            assert root is not None
            self.root, self.every_cut, self._opening = root, cuts_of(root), True
            self.fit_mark = self._fit_mark()
            known = {block.name: block for block in like.blocks} if like and like.digest == self.digest else {}
            self._open_rows(known.get(self.name))
            later = [name for name in BLOCKS[1:] if prefix_of(name, "/") + DONE in self.every_cut]
            self._later: list[Stored] = [_LaterBlock(self, name, known.get(name)) for name in later]
            self.row_names = self.names.append([block.names for block in self._later])
            self.done = np.hstack([block.done for block in self.blocks])
            self.by_tasks = {block.prefix + path for block in self.blocks for path in block.layout.variables}
            for block in () if is_lazy else self.blocks:
                _ = block.observed
            self._opening = False
            self.check_current()

    @property
    def blocks(self) -> list["Stored"]:
        return [self, *self._later]

    def as_blocks(self) -> list[Block]:
        return [Block(own.name, own.panel, own.exog, own.schedule, own.design, own.inputs) for own in self.blocks]

    def _open_rows(self, like: "Stored | None") -> None:
        self.model, self.settings, cuts = self.header.model, self.header.settings, self.every_cut.items()
        self.cuts = {path.removeprefix(self.prefix): cut for path, cut in cuts if path.startswith(self.prefix)}
        if like is None:
            with self._decoding():
                self._read_constants()
        else:
            vars(self).update({name: value for name, value in vars(like).items() if name in _CONSTANTS + _CACHED})
        self.done = self.statistic(DONE)[0]
        sizes = len(self.times), len(self.kept_times)
        self.layout = Layout(self.model, self.settings, *sizes, self.design, self.header.first_release)
        vars(self.layout)["paths"] = self.paths[:2]  # which spares a pass over the rows

    def __repr__(self) -> str:
        return f"Stored({self.location})"

    def __getstate__(self) -> dict[str, Any]:
        """A worker reads the design for itself, once, and is not sent them with every task."""
        return {"location": self.location, "digest": self.digest}

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or "layout" in vars(self) or "root_bytes" in vars(self) or "digest" not in vars(self):
            if name in vars(self):  # another thread has just opened it
                return vars(self)[name]
            raise AttributeError(name)
        key = str(self.location), self.digest
        with _reopening:
            if (state := _last_reopened.get(key)) is None:
                self.check_current()
                state = vars(Stored(self.location, is_lazy=True))
                if state["digest"] == self.digest and state["done"].all() and self.location.memory is None:
                    _last_reopened.clear()
                    _last_reopened[key] = state
        vars(self).update(state | {"location": self.location, "digest": self.digest})
        return getattr(self, name)

    def _require_as_written(self, is_so: bool) -> None:
        if not is_so:
            raise DamageError(
                f"{self.location} is damaged: its data or design is not as written. Fit it again, with overwrite."
            )

    @cached_property
    def observed(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The panel and the outside regressors."""
        with self._decoding():
            found = self.dataset("observed_data", lambda name: name in _DATA)
            panel = pd.DataFrame(found["data"].values, self.times, self.names)
            exog = panel.iloc[:, :0]
            if "exog" in found:
                exog = pd.DataFrame(found["exog"].values, self.times, decode_labels(found["outside"]))
        is_same = fingerprint(panel) == self.header.fingerprint
        is_same = is_same and self.header.exog_fingerprint in (None, fingerprint(exog))
        self._require_as_written(is_same or self.name != SERIES)
        return panel, exog

    @property
    def panel(self) -> pd.DataFrame:
        return self.observed[0]

    @property
    def exog(self) -> pd.DataFrame:
        return self.observed[1]

    def _read_constants(self) -> None:
        observed = self.dataset("observed_data", lambda name: name not in _DATA)
        constants = self.dataset("constant_data")
        self.times, self.names = decode_labels(observed["time"]), decode_labels(observed["row"])
        parts = zip(SCHEDULE, Schedule.blank(len(self.times)), strict=True)
        self.schedule = Schedule(*(observed[name].values if name in observed else blank for name, blank in parts))
        self.kept_times = decode_labels(self.dataset("posterior", lambda name: name == "time")["time"])
        first_chains = constants.isel(chain=slice(None, None, self.settings.chains))
        there = (entry for entry in STORED if stored_name(entry) in first_chains)
        self.design = Design.of({entry.name: first_chains[stored_name(entry)].values for entry in there})
        self.score_noise = constants["score_noise"].values if "score_noise" in constants else np.zeros((0, 0, 0))
        self.geometry = Geometry.from_json(constants["geometry"].values.tobytes() if "geometry" in constants else "")
        none = np.zeros(0, int), np.zeros(0, int), np.zeros((self.settings.orderings, 0))
        self.paths = Movements(
            *((first_chains[name].values for name in Movements._fields) if "path_row" in constants else none)
        )
        are_known = self.kept_times.is_unique and self.kept_times.isin(self.times).all()
        self._require_as_written(are_known and self.design.is_sound())
        # Found here, because an index's first look-up is not safe on several threads.
        self.kept_places = self.times.get_indexer(self.kept_times)

    def owners(self, cut: Cut, place: tuple[int, ...]) -> NDArray:
        """The rows, among `row_names`, whose results this file holds."""
        held = np.array(cut.held(place[cut.row_axis]))
        if "path" in cut.dims:
            return np.unique(self.paths.path_row[held])
        last = max(number for number, block in enumerate(self.blocks) if cut.path.startswith(block.prefix))
        return held + sum(len(block.names) for block in self.blocks[:last])

    def names_of(self, rows: NDArray) -> list[str]:
        return list(map(str, self.row_names[rows]))

    def tree(self) -> xr.DataTree:
        self.check_current()
        root = xr.Dataset(attrs=self.root["attributes"])
        groups = [block.prefix + group for block in self.blocks for group in GROUPS]
        return xr.DataTree.from_dict({"/": root, **{group: self.dataset(group) for group in groups}})

    @cached_property
    def inputs(self) -> Dated:
        return fitted_inputs(self.design, self.panel, self.exog, self.schedule, self.model, copied=self.design.copied)

    @property
    def innovations(self) -> NDArray:
        """(T, N) the series less the pilot's mean, where the rows used them."""
        centres = self.design.centres(self.inputs.known.values)
        return self.panel.to_numpy() - centres - self.inputs.lagged.mean + 0 * self.inputs.values

    @cached_property
    def strangers(self) -> NDArray | None:
        return strangers(self.design, self.innovations) if self.panel.isna().any(axis=None) else None

    @cached_property
    def order(self) -> NDArray:
        """The user's: the one given, or else that of the columns. The sampler's orderings may differ from it."""
        given = self.header.order
        return np.arange(len(self.names)) if given is None else series_positions(self.names, given)

    @property
    def chunk_dates(self) -> int:
        return self.cuts["posterior/variance"].chunk[2]

    @property
    def block_draws(self) -> int:
        return self.cuts["posterior/variance"].chunk[1]

    def unfinished_message(self) -> str | None:
        if self.done.all():
            return None
        return (
            f"{self.location} is unfinished: {(~self.done).sum()} of {self.done.size} rows are missing "
            f"({listing(self.row_names[~self.done.all(axis=0)])}). Repeat the call that made it to resume."
        )

    def require_finished(self) -> None:
        if message := self.unfinished_message():
            raise TvcholError(message)

    def read(self, path: str, rows: NDArray, **where: slice) -> NDArray:
        """Some rows of an array that tasks write. Slices select by dimension name."""
        self.require_finished()
        group, name = path.split("/")
        if name in self.design.columns() and path not in self.cuts:
            return self._assembled(group, name, rows, where)
        cut = self.cuts[path]
        shape = [len(range(size)[where.get(dim, slice(None))]) for dim, size in zip(cut.dims, cut.shape, strict=True)]
        shape[cut.row_axis] = len(rows)
        out = np.empty(shape, cut.dtype)
        with self.location.failing_to("read"):
            lost = self._read_into(out, cut, rows, where)
        self.check_current()
        if lost:
            owners = np.unique(np.concatenate([self.owners(cut, place) for place in lost]))
            raise DamageError(damage_message(self.location, f"{path} {LOST}", self.names_of(owners)))
        return out

    def read_dates(self, name: str, rows: NDArray, chains: slice, draws: slice, dates: NDArray) -> NDArray:
        span, offsets = slice(int(dates.min()), int(dates.max()) + 1), dates - dates.min()
        array = self.read(f"posterior/{name}", rows, chain=chains, draw=draws, time=span)
        return array if np.array_equal(offsets, np.arange(len(offsets))) else array[:, :, offsets]

    def form_arrays(self, rows: NDArray, *where: Any) -> tuple[NDArray, ...]:
        """The rows' links, variances and own loadings, and the factors' covariance, each (chain, draw, time, ...)."""
        own = [self.read_dates(name, rows, *where) for name in ("beta", "variance", "loading")]
        if not self._later:
            return *own, np.zeros((*own[1].shape[:3], 0, 0))
        (factors,) = self._later
        beta, variance = factors.form_arrays(np.arange(len(factors.names)), *where)[:2]
        return *own, self.factor_covariance(beta, variance, self.kept_places[where[-1]])

    def factor_covariance(self, beta: NDArray, variance: NDArray, places: Any) -> NDArray:
        """From the draws (..., time, ...) of the factors' own rows, on the dates at these places."""
        (factors,), leading = self._later, variance.shape[:-1]
        graph = graph_of(factors.design.slots.regressor[0], factors.design.order(0))  # alike in all orderings
        scores = Form.plain(graph, *(merged(own, len(leading)) for own in (beta, variance))).block()
        return less_noise(scores.reshape(*leading, *self.score_noise.shape[1:]), self.score_noise[places])

    def _assembled(self, group: str, name: str, rows: NDArray, where: dict[str, slice]) -> NDArray:
        """One kind's coefficients from format 3, as the other formats hold them; or of a kind that the fit lacks."""
        paths, span = self.paths, self.design.columns()[name]
        if span.start == span.stop:
            entry = WRITTEN_BY_TASKS[f"{group}/{name}"]
            sizes = zip(entry.dims[:-2], self.layout.shape(entry), strict=False)
            return np.zeros((*(len(range(size)[where.get(dim, slice(None))]) for dim, size in sizes), len(rows), 0))
        means = self.read(f"{group}/coefficient", rows, **where)[..., None, :, span]
        dates = range(self.cuts[f"{group}/variance"].shape[-2])[where.get("time", slice(None))]
        out, place = means.repeat(len(dates), axis=-3), np.full(len(self.names), -1)
        place[rows] = np.arange(len(rows))
        columns = paths.path_column - span.start
        if len(own := np.flatnonzero((place[paths.path_row] >= 0) & (columns >= 0) & (columns < out.shape[-1]))):
            unit = paths.path_unit[:, own].repeat(self.settings.chains, axis=0)[where.get("chain", slice(None))]
            unit = np.expand_dims(unit, tuple(range(1, out.ndim - 2))).astype(np.float32)
            out[..., place[paths.path_row[own]], columns[own]] += unit * self.read(f"{group}/movement", own, **where)
        return out


class _LaterBlock(Stored):
    def __init__(self, whole: Stored, name: str, like: Stored | None) -> None:
        shared = ("location", "root_bytes", "digest", "root", "every_cut", "fit_mark")
        vars(self).update({each: getattr(whole, each) for each in shared}, whole=whole, _opening=True, _later=[])
        self.name, self.prefix, self.header = name, prefix_of(name, "/"), whole.header.of_block(name)
        self._open_rows(like)
        self.row_names, self.schedule = self.names, whole.schedule

    def owners(self, cut: Cut, place: tuple[int, ...]) -> NDArray:
        return np.array(cut.held(place[cut.row_axis]))

    def __reduce__(self) -> Any:
        return _block_of, (self.whole, self.name)


def _block_of(whole: Stored, name: str) -> Stored:
    return next(block for block in whole.blocks if block.name == name)
