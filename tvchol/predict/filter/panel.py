"""The whole panel's filter: a state record for each block, `init`, and a `step` that hands the rows to Dask."""

import threading
from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tvchol.base.labels import pieces
from tvchol.base.limits import check_memory
from tvchol.design.blocks import SERIES, seed_of
from tvchol.design.dated import guarded
from tvchol.design.design import Design
from tvchol.engine.dispatch import connected, one_blas_thread, run_tasks, thread_count
from tvchol.engine.workers import check_versions
from tvchol.errors import TvcholError, listing, whole_number
from tvchol.model import Model
from tvchol.panel.activity import absences, is_alive
from tvchol.panel.schedule import Schedule
from tvchol.predict.filter.particles import RowForecast
from tvchol.predict.filter.row import NewDates, folded, look_ahead, through
from tvchol.predict.filter.start import RowState, init_row, stored_posteriors
from tvchol.predict.filter.structure import followed
from tvchol.predict.holding import Held, averaged
from tvchol.predict.learning import Memory
from tvchol.predict.predictive import Learnt, OrderingForecast, Predictive
from tvchol.store.read import Stored
from tvchol.terms.drivers import Indices, index_paths, row_drivers
from tvchol.terms.factors import Standing
from tvchol.terms.kind import Task
from tvchol.terms.lags import Recent, innovations

REMEMBERED_DATES = 1000  # for newcomers, and to notice revisions, skipped dates and other units
_MOST_ROWS, _LEAST_TASKS = 32, 4  # of a task, and for each thread
_REMEMBERED = slice(-REMEMBERED_DATES, None)


class Unstarted(NamedTuple):
    """Rows begin inside their first task, so a filter that is used once never holds all their particles."""

    stored: Stored
    adapt: bool
    particles: int | None
    rows: int  # of the whole fit


@dataclass(frozen=True, repr=False, kw_only=True)
class BlockState:
    """All that is carried from one date to the next."""

    name: str
    design: Design
    model: Model
    seed: int
    indices: list[Indices]  # for the coming date, by ordering
    recent: Recent
    largest: NDArray  # (N,) the largest squared innovation so far
    rows: dict[Task, RowState] | Unstarted
    absent: NDArray  # (N,) dates since each series last had a value
    sizes: NDArray  # (2, N) the recent ones, against which jumps are judged
    standing: Standing
    memory: Memory
    learns: bool  # whether the structure may change
    past: Schedule  # of the remembered dates
    holding: float = 1.0  # dates
    held: Sequence[Held] = ()  # by ordering, if that is more than one

    @property
    def ceiling(self) -> NDArray:
        return _ceiling(self.largest, self.model)


class SteppedBlock(NamedTuple):
    state: BlockState  # its rows are there only if they were to be kept
    new: NewDates
    seen: dict[Task, RowForecast]  # for the new dates
    ahead: dict[Task, RowForecast]  # for the dates after them
    first_ahead: dict[Task, RowState]  # if they were to be kept
    absent: NDArray  # (T + 1, N) before each new date, and after the last
    says: NDArray  # (T + 1, N) on the date before each of those
    predicted: list[Predictive]  # of the new dates, by ordering
    learnt: list[Learnt | None]  # for the dates after them
    future: NDArray  # (horizon, features) what is known of those
    averages: Sequence[Predictive] = ()  # of the new dates, if there is a holding period


PanelState = list[BlockState]  # the series' block first
Stepped = list[SteppedBlock]
_Filtered = tuple[RowForecast, RowForecast | None, RowState | None]


@dataclass(frozen=True, repr=False)
class _Job:
    after: BlockState  # without rows
    unstarted: Unstarted | None
    new: NewDates
    indices: list[Indices]  # on the new dates
    future: NDArray
    keep: str
    stop: threading.Event | None
    factor_covariance: NDArray  # (O, T + horizon, K, K)


def _ceiling(largest: NDArray, model: Model) -> NDArray:
    """No variance is predicted above the largest square ever seen. Only a tail of log d could put it there."""
    return largest if model.volatility == "stochastic" else np.full(largest.shape, np.inf)


def check_room(design: Design, dates: int, extra_bytes: float = 0, is_dense: bool = True) -> None:
    (orderings, series, slots), predictors = design.slots.regressor.shape, design.lags.predictor.shape[1]
    matrices = 24 * series if is_dense else 64 * orderings * design.factors.width
    needed = dates * series * (matrices + 4 * orderings * (slots + predictors + 4) ** 2) + extra_bytes
    check_memory(needed, "Ask for fewer dates, paths or particles.")


def init(
    stored: Stored, adapt: bool, seed: int | None, particles: int | None, holding: int | None = None
) -> PanelState:
    """The state at the fit's last date."""
    stored.store.require_finished()
    seed = stored.header.seed if seed is None else whole_number("seed", seed, 0)
    particles = None if particles is None else whole_number("particles", particles, 1)
    first, *later = (
        _init_block(block, adapt, seed_of(block.name, seed), particles, stored.store.done.size)
        for block in stored.store.blocks
    )
    if holding is not None and whole_number("holding", holding, 1) > 1:
        held = [Held.empty(*first.design.factors.pilot_loading.shape)] * len(first.indices)
        first = replace(first, holding=float(holding), held=held)
    return [first, *later]


def _init_block(stored: Stored, adapt: bool, seed: int, particles: int | None, rows: int) -> BlockState:
    design, ending = stored.design, stored.ending
    moving = design.has_path.sum(axis=2)
    check_room(design, 0, 16.0 * (particles or 0) * np.sum(moving * (2 * moving + 9) + 12))
    unstarted = Unstarted(stored, adapt, particles, rows)
    largest = np.fmax(ending.largest, design.tuning.least_ceiling * design.borrows)
    absent = absences(stored.recent_panel.to_numpy())[-1]
    learns = adapt and stored.name == SERIES and design.tuning.learns_structure > 0
    learns = learns and stored.model.volatility == "stochastic" and stored.model.coefficients == "dynamic"
    return BlockState(
        name=stored.name,
        design=design,
        model=stored.model,
        seed=seed,
        indices=ending.indices,
        recent=ending.recent,
        largest=largest,
        rows=unstarted,
        absent=absent,
        sizes=ending.sizes,
        standing=Standing.first(len(absent)),
        memory=Memory.empty(len(ending.indices), len(absent)),
        learns=bool(learns),
        past=stored.schedule.part(_REMEMBERED),
    )


def _without_loadings(predicted: RowForecast, factor_covariance: NDArray) -> RowForecast:
    """The loadings' covariance becomes the one number that it adds, which is far less to hold and to send."""
    count, spread = predicted.beta_mean.shape[1] - factor_covariance.shape[1], predicted.beta_covariance
    added = np.sum(spread[:, count:, count:] * factor_covariance, axis=2).sum(axis=1)
    return predicted._replace(beta_covariance=np.ascontiguousarray(spread[:, :count, :count]), loading_variance=added)


def forecast_of(stepped: Stepped, ordering: int, ahead: bool) -> OrderingForecast:
    """For the new dates, or for those after them."""
    block, *later = stepped
    found = block.ahead if ahead else block.seen
    rows = [found[Task(ordering, row)] for row in range(len(block.state.design.scale))]
    count, learnt = len(rows[0].variance), block.learnt[ordering] if ahead and block.learnt else None
    counted = (is_alive(block.absent) * block.says)[np.full(count, -1) if ahead else slice(-1)]
    below = [forecast_of([each], ordering, ahead) for each in later]
    centres = block.state.design.centres(block.future if ahead else block.new.dated.known.values)
    return OrderingForecast(
        block.state.design, ordering, rows, counted, centres, below, learnt and learnt.part(np.zeros(count, int))
    )


def _score_covariance(later: Stepped, orderings: int, dates: int, horizon: int) -> NDArray:
    """(O, dates + horizon, K, K), from the block of the factors' own rows."""
    found = np.zeros((orderings, dates + horizon, 0, 0))
    for block in later:
        spans = [(at, ahead) for at in range(orderings) for ahead in (False, True)[: 1 + (horizon > 0)]]
        parts = np.concatenate([forecast_of([block], *span).of_innovations().form.block() for span in spans])
        found = parts.reshape(*found.shape[:2], *parts.shape[1:])
    return found


def _started(unstarted: Unstarted, after: BlockState, tasks: list[Task]) -> Iterator[RowState]:
    stored, adapt, particles, rows = unstarted
    indices = stored.indices_of(tasks[0].ordering, np.array([task.row for task in tasks]))
    for at, (task, posterior) in enumerate(zip(tasks, stored_posteriors(stored, tasks), strict=True)):
        drivers = row_drivers(after.design, task, indices, stored.features, after.model, at)
        yield init_row(posterior, drivers, adapt, after.seed, particles, rows)


def filter_rows(job: _Job, item: tuple[list[Task], list[RowState]]) -> list[_Filtered]:
    tasks, old = item  # which must outlive a failure
    copies = (state._replace(cloud=deepcopy(state.cloud)) for state in old)
    states = _started(job.unstarted, job.after, tasks) if job.unstarted else copies
    return [_filter_row(job, task, state) for task, state in zip(tasks, states, strict=True)]


def _filter_row(job: _Job, task: Task, state: RowState) -> _Filtered:
    after, design, features = job.after, job.after.design, job.new.dated.known.values
    drivers = row_drivers(design, task, job.indices[task.ordering], features, after.model)
    predicted = folded(through(state, design, task, job.new, drivers, job.stop), design, task, features)
    ahead = first_ahead = None
    if len(job.future):
        drivers = row_drivers(design, task, after.indices[task.ordering], job.future, after.model)
        ahead, first_ahead = look_ahead(state, drivers, after.ceiling[task.row], job.stop)
        ahead = folded(ahead, design, task, job.future)
    now, later = np.split(job.factor_covariance[task.ordering], [len(predicted.variance)])
    predicted, ahead = _without_loadings(predicted, now), ahead and _without_loadings(ahead, later)
    return predicted, ahead, {"state": state, "first_ahead": first_ahead}.get(job.keep)


@one_blas_thread()
def _advance_inputs(
    state: BlockState, values: NDArray, exog: NDArray, schedule: Schedule
) -> tuple[BlockState, NewDates, list[Indices], NDArray]:
    """Everything that follows from the data alone."""
    design, known = state.design, state.design.known.features(schedule)
    centred = np.subtract(values, design.centres(known.values), order="C")
    lagged = innovations(design.lags, centred, exog, known.starts, state.recent)
    says, standing = np.tile(state.standing.say, (len(values), 1)), state.standing
    if state.learns and len(values):
        says, standing = design.factors.says(centred - lagged.mean, design.residual_sizes() ** 2, standing)
    dated = guarded(design, state.model, centred - lagged.mean, lagged, known, state.sizes, says)
    largest = np.fmax.accumulate(np.vstack([state.largest, dated.values**2]))
    new = NewDates(dated, lagged.gap_variance / design.scale**2, _ceiling(largest[:-1], state.model))
    paths = [index_paths(dated, design, at, state.model, first) for at, first in enumerate(state.indices)]
    after = replace(
        state,
        indices=[last for _, last in paths],
        recent=lagged.recent,
        largest=largest[-1],
        sizes=dated.jumps.recent,
        standing=standing,
        past=state.past.then(schedule).part(_REMEMBERED),
        rows={},
    )
    return after, new, [path for path, _ in paths], np.vstack([state.standing.say, says])


def step(
    state: PanelState, values: NDArray, exog: NDArray, schedule: Schedule, *, keep: str = "", client: Any = None
) -> Stepped:
    """Pass new dates (T, N), and look beyond them as far as the schedule goes. The given state stays as it is.

    `keep` names the rows' states to bring back: "state", "first_ahead" or none.
    """
    horizon, coming = len(schedule.starts) - len(values), schedule.part(slice(len(values), None))
    if horizon > 1 and state[0].design.lags.width:  # whose moments need simulated paths
        keep = "first_ahead"
    check_room(state[0].design, len(values) + horizon, is_dense=False)
    advanced, stepped, data = [], list[SteppedBlock](), values
    for block in state:  # a block's scores are the next one's data
        after, new, indices, says = _advance_inputs(block, data, exog, schedule.part(slice(len(values))))
        advanced.append((block, after, new, indices, absences(data, block.absent), says))
        data, exog = new.dated.measured, exog[:, :0]
    for block, after, new, indices, absent, says in advanced[::-1]:  # and its rows need that one's forecast
        common = _score_covariance(stepped, len(indices), len(values), horizon)
        future = block.design.known.features(coming).values
        job = _Job(replace(after, absent=absent[-1]), None, new, indices, future, keep, None, common)
        seen, ahead, kept = _filtered_rows(block, job, client)
        after = replace(job.after, rows=kept) if keep == "state" else job.after
        stepped.insert(
            0,
            SteppedBlock(after, new, seen, ahead, kept if keep == "first_ahead" else {}, absent, says, [], [], future),
        )
    return [_with_structure(stepped, values, horizon), *stepped[1:]]


@one_blas_thread()
def _with_structure(stepped: Stepped, values: NDArray, horizon: int) -> SteppedBlock:
    """The series' block, with the predictions of the new dates and with what their errors teach."""
    (block, *_), found = stepped, []
    state, new, alive = block.state, block.new, is_alive(block.absent)
    for at in range(len(state.indices)):
        seen = forecast_of(stepped, at, ahead=False) if len(values) or not horizon else None
        coming = forecast_of(stepped, at, ahead=True).part(slice(1)) if horizon else None
        found.append(
            followed(Memory(*(array[at] for array in state.memory)), state.learns, seen, coming, new, values, alive)
        )
    memories, predicted, learnt = map(list, zip(*found, strict=True))
    pairs = [
        averaged(average, part, state.holding) for average, part in zip(state.held, predicted, strict=False) if part
    ]
    held = [average for average, _ in pairs] or state.held
    return block._replace(
        state=replace(state, memory=Memory(*map(np.array, zip(*memories, strict=True))), held=held),
        averages=[part for _, part in pairs],
        predicted=predicted,
        learnt=learnt,
    )


def _filtered_rows(state: BlockState, job: _Job, client: Any) -> list[dict[Task, Any]]:
    """The three results of `_filter_row`, by task."""
    unstarted = state.rows if isinstance(state.rows, Unstarted) else None
    (orderings, series), results = state.design.slots.position.shape, dict[Task, Any]()

    def on_result(item: tuple[list[Task], Any], result: Any) -> None:
        if isinstance(result, TvcholError):
            raise result
        if isinstance(result, Exception):
            cause = unstarted.stored.store.location.describe(result) if unstarted else repr(result)
            raise TvcholError(f"Filtering series {listing([task.row + 1 for task in item[0]])} failed. {cause}")
        results.update(zip(item[0], result, strict=True))

    with connected(client) as cluster:
        if unstarted is None or unstarted.stored.store.location.memory is not None:
            cluster = None  # sending the particles, or all the draws, would cost more than the work
        elif cluster is not None:
            check_versions(cluster)
        stop = threading.Event() if cluster is None else None
        parts = pieces(series, min(_MOST_ROWS, orderings * series / (_LEAST_TASKS * thread_count(cluster))))[::-1]
        groups = [[Task(at, row) for row in range(series)[part]] for part in parts for at in range(orderings)]
        items = [
            (tasks, [state.rows[task] for task in tasks] if isinstance(state.rows, dict) else []) for tasks in groups
        ]
        run_tasks(filter_rows, replace(job, unstarted=unstarted, stop=stop), items, cluster, on_result, stop)
    return [{task: results[task][part] for task in sorted(results)} for part in range(3)]
