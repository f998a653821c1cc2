"""The whole panel's filter: a state record, `init`, and a `step` that hands the rows to Dask."""

import threading
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tvchol.base.limits import check_memory
from tvchol.base.settings import seed_of_factors
from tvchol.design.dated import guarded
from tvchol.design.design import Design
from tvchol.engine.dispatch import connected, one_blas_thread, run_tasks
from tvchol.engine.workers import check_versions
from tvchol.errors import TvcholError, whole_number
from tvchol.model import Model
from tvchol.panel.activity import absences
from tvchol.predict.filter.particles import RowForecast
from tvchol.predict.filter.row import NewDates, look_ahead, through
from tvchol.predict.filter.start import RowState, init_row, stored_posterior
from tvchol.predict.moments import ordering_moments
from tvchol.store.read import Stored
from tvchol.terms.drivers import Indices, driver_values, index_paths
from tvchol.terms.kind import Task
from tvchol.terms.lags import Recent, innovations

LEAST_CEILING = 9.0  # for a series that is too short to have shown its largest move


class Unstarted(NamedTuple):
    """Rows begin inside their first task, so a filter that is used once never holds all their particles."""

    stored: Stored
    indices: list[Indices]  # on the fitted dates
    adapt: bool
    particles: int | None


@dataclass(frozen=True, repr=False)
class PanelState:
    """All that is carried from one date to the next."""

    design: Design
    model: Model
    seed: int
    indices: list[Indices]  # for the coming date, by ordering
    recent: Recent
    largest: NDArray  # (N,) the largest squared innovation so far
    rows: dict[Task, RowState] | Unstarted
    absent: NDArray  # (N,) dates since each series last had a value
    sizes: NDArray  # (2, N) the recent ones, against which jumps are judged
    head: "PanelState | None" = None  # of the factors' own rows

    @property
    def ceiling(self) -> NDArray:
        return _ceiling(self.largest, self.model)


class Stepped(NamedTuple):
    state: PanelState  # its rows are there only if they were to be kept
    new: NewDates
    seen: dict[Task, RowForecast]  # for the new dates
    ahead: dict[Task, RowForecast]  # for the dates after them
    first_ahead: dict[Task, RowState]  # if they were to be kept
    head: "Stepped | None"
    absent: NDArray  # (T + 1, N) before each new date, and after the last


@dataclass(frozen=True, repr=False)
class _Job:
    after: PanelState  # without rows
    unstarted: Unstarted | None
    new: NewDates
    indices: list[Indices]  # on the new dates
    horizon: int
    keep: str
    stop: threading.Event | None
    factor_covariance: NDArray | None  # (O, T + horizon, K, K)


def _ceiling(largest: NDArray, model: Model) -> NDArray:
    """No variance is predicted above the largest square ever seen. Only a tail of log d could put it there."""
    return largest if model.volatility == "stochastic" else np.full(largest.shape, np.inf)


def check_room(design: Design, dates: int, extra_bytes: float = 0, is_dense: bool = True) -> None:
    (orderings, series, slots), predictors = design.slots.regressor.shape, design.lags.predictor.shape[1]
    factors = design.factors.width
    matrices = 24 * series if is_dense or not factors else 64 * orderings * factors
    needed = dates * series * (matrices + 4 * orderings * (slots + predictors + 4) ** 2) + extra_bytes
    check_memory(needed, "Ask for fewer dates, paths or particles.")


def init(stored: Stored, adapt: bool, seed: int | None, particles: int | None) -> PanelState:
    """The state at the fit's last date."""
    stored.require_finished()
    seed = stored.header.seed if seed is None else whole_number("seed", seed, 0)
    particles = None if particles is None else whole_number("particles", particles, 1)
    design, inputs, first = stored.design, stored.inputs, Indices.first(len(stored.names))
    moving = design.has_path.sum(axis=2)
    check_room(design, 0, 16.0 * (particles or 0) * np.sum(moving * (2 * moving + 9) + 12))
    paths = [index_paths(inputs, design, at, stored.model, first) for at in range(len(design.slots.position))]
    unstarted = Unstarted(stored, [path for path, _ in paths], adapt, particles)
    largest = np.fmax(np.nanmax(inputs.values**2, axis=0), LEAST_CEILING * design.borrows)
    head = init(stored.head, adapt, seed_of_factors(seed), particles) if stored.head else None
    absent = absences(stored.panel.to_numpy())[-1]
    known = [last for _, last in paths], inputs.lagged.recent, largest, unstarted, absent, inputs.jumps.recent, head
    return PanelState(design, stored.model, seed, *known)


def _without_loadings(predicted: RowForecast, factor_covariance: NDArray) -> RowForecast:
    """The doubt about K loadings becomes that about one coefficient on 1, which is far less to hold and to send."""
    count, spread = predicted.beta_mean.shape[1] - factor_covariance.shape[1], predicted.beta_covariance
    kept = spread[:, : count + 1, : count + 1].copy()
    products = spread[:, count:, count:] * factor_covariance
    kept[:, count], kept[:, :, count] = 0, 0
    kept[:, count, count] = products.reshape(len(kept), factor_covariance.shape[1] ** 2).sum(axis=1)
    return predicted._replace(beta_covariance=kept)


def _head_covariance(head: Stepped) -> NDArray:
    def joined(task: Task) -> RowForecast:
        ahead = head.ahead[task]
        return RowForecast(*map(np.concatenate, zip(head.seen[task], ahead, strict=True))) if ahead else head.seen[task]

    design, rows = head.state.design, {task: joined(task) for task in head.seen}
    none = np.zeros((len(rows[Task(0, 0)].variance), 0))
    return np.array([ordering_moments(design, at, rows, none).covariance for at in range(len(design.slots.position))])


def filter_row(
    job: _Job, item: tuple[Task, RowState | None]
) -> tuple[RowForecast, RowForecast | None, RowState | None]:
    (task, state), after = item, job.after
    if state is None:
        assert job.unstarted is not None
        stored, indices, adapt, particles = job.unstarted
        fitted_drivers = driver_values(indices[task.ordering], task.row, after.model)
        state = init_row(stored_posterior(stored, task), fitted_drivers, adapt, after.seed, particles)
    else:
        state = state._replace(cloud=deepcopy(state.cloud))  # the old state must outlive a failure
    drivers = driver_values(job.indices[task.ordering], task.row, after.model)
    predicted, ahead, first_ahead = through(state, after.design, task, job.new, drivers, job.stop), None, None
    if job.horizon:
        drivers = driver_values(after.indices[task.ordering], task.row, after.model)
        ahead, first_ahead = look_ahead(state, drivers, after.ceiling[task.row], job.horizon, job.stop)
    if job.factor_covariance is not None:
        now, later = np.split(job.factor_covariance[task.ordering], [len(predicted.variance)])
        predicted, ahead = _without_loadings(predicted, now), ahead and _without_loadings(ahead, later)
    return predicted, ahead, {"state": state, "first_ahead": first_ahead}.get(job.keep)


def _advance_inputs(state: PanelState, values: NDArray, exog: NDArray) -> tuple[PanelState, NewDates, list[Indices]]:
    """Everything that follows from the data alone."""
    design, centred = state.design, np.subtract(values, state.design.centre, order="C")
    lagged = innovations(design.lags, centred, exog, state.recent)
    dated = guarded(design, state.model, centred - lagged.mean, lagged, state.sizes)
    largest = np.fmax.accumulate(np.vstack([state.largest, dated.values**2]))
    new = NewDates(dated, lagged.gap_variance / design.scale**2, _ceiling(largest[:-1], state.model))
    paths = [index_paths(dated, design, at, state.model, first) for at, first in enumerate(state.indices)]
    after = replace(
        state,
        indices=[last for _, last in paths],
        recent=lagged.recent,
        largest=largest[-1],
        sizes=dated.jumps.recent,
        rows={},
    )
    return after, new, [path for path, _ in paths]


def step(
    state: PanelState, values: NDArray, exog: NDArray, *, horizon: int = 0, keep: str = "", client: Any = None
) -> Stepped:
    """Pass new dates (T, N), and look `horizon` dates beyond them. The given state stays as it is.

    `keep` names the rows' states to bring back: "state", "first_ahead" or none.
    """
    if horizon > 1 and state.design.lags.width:  # whose moments need simulated paths
        keep = "first_ahead"
    check_room(state.design, len(values) + horizon, is_dense=False)
    with one_blas_thread():
        after, new, indices = _advance_inputs(state, values, exog)
    absent, head = absences(values, state.absent), None
    if state.head:
        head = step(state.head, new.dated.measured, exog[:, :0], horizon=horizon, keep=keep, client=client)
    after = replace(after, absent=absent[-1], head=head.state if head else None)
    unstarted = state.rows if isinstance(state.rows, Unstarted) else None
    position, results = state.design.slots.position, dict[Task, Any]()
    tasks = sorted(state.design.tasks(), key=lambda task: -position[task])
    items = [(task, state.rows[task] if isinstance(state.rows, dict) else None) for task in tasks]

    def on_result(item: tuple[Task, Any], result: Any) -> None:
        if isinstance(result, TvcholError):
            raise result
        if isinstance(result, Exception):
            cause = unstarted.stored.location.describe(result) if unstarted else repr(result)
            raise TvcholError(f"Filtering series {item[0].row + 1} failed. {cause}")
        results[item[0]] = result

    with connected(client) as cluster:
        if unstarted is None or unstarted.stored.location.memory is not None:
            cluster = None  # sending the particles, or all the draws, would cost more than the work
        elif cluster is not None:
            check_versions(cluster)
        stop = threading.Event() if cluster is None else None
        run_tasks(
            filter_row,
            _Job(after, unstarted, new, indices, horizon, keep, stop, _head_covariance(head) if head else None),
            items,
            cluster,
            on_result,
            stop,
        )
    seen, ahead, kept = ({task: results[task][part] for task in sorted(tasks)} for part in range(3))
    after = replace(after, rows=kept) if keep == "state" else after
    return Stepped(after, new, seen, ahead, kept if keep == "first_ahead" else {}, head, absent)
