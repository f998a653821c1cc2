"""One-step-ahead covariances and log scores: run the rows' filters, and put their answers together."""

import threading
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy.special import logsumexp

from tvchol.engine.dispatch import connected, one_blas_thread, run_tasks
from tvchol.engine.plan import local_memory
from tvchol.engine.task import Task
from tvchol.engine.workers import check_versions
from tvchol.errors import TvcholError, size_text, whole_number
from tvchol.panel.checks import warn_of_prices
from tvchol.predict.moments import predictive_covariance
from tvchol.predict.new_data import continuation
from tvchol.predict.row import FilterJob, RowResult, filter_row
from tvchol.store.read import Stored


class Filtered(NamedTuple):
    rows: dict[Task, RowResult]
    common_index: NDArray  # (ordering, new dates + 1) the common scale's u
    seed: int


def check_room(stored: Stored, dates: int, extra_bytes: float = 0) -> None:
    series, slots = len(stored.names), stored.layout.slots
    needed = dates * series * (24 * series + 4 * stored.settings.orderings * (slots + 2) ** 2) + extra_bytes
    if needed > (room := local_memory()):
        raise TvcholError(
            f"This needs {size_text(needed)} of memory, and {size_text(room)} is available. "
            "Ask for fewer dates or paths."
        )


def run_filters(
    stored: Stored, new: pd.DataFrame, horizon: int, adapt: bool, seed: int | None, client: Any
) -> Filtered:
    stored.require_finished()
    seed = stored.header.seed if seed is None else whole_number("seed", seed, 0)
    design, fitted = stored.design, len(stored.panel)
    values = design.standardized(np.vstack([stored.panel.to_numpy(), new.to_numpy()]))
    with one_blas_thread():
        index = design.common_index(values, stored.model)[:, fitted:]
    tasks = sorted(map(Task._make, np.ndindex(design.position.shape)), key=lambda task: -design.position[task])
    rows: dict[Task, RowResult] = {}

    def on_result(task: Task, result: Any) -> None:
        if isinstance(result, TvcholError):
            raise result
        if isinstance(result, Exception):
            raise TvcholError(f"Filtering row {stored.names[task.row]} failed. {stored.location.describe(result)}")
        rows[task] = result

    with connected(client) as cluster:
        if stored.location.memory is not None:
            cluster = None  # every worker would need a copy of all the draws
        elif cluster is not None:
            check_versions(cluster)
        stop = threading.Event() if cluster is None else None
        job = FilterJob(stored, values[fitted:], index[:, :-1] ** stored.model.common_power, horizon, adapt, seed, stop)
        run_tasks(filter_row, job, tasks, cluster, on_result, stop)
    return Filtered(rows, index, seed)


def filter_panel(stored: Stored, new_data: Any, adapt: bool, seed: int | None, client: Any) -> xr.Dataset:
    new = continuation(stored.panel, new_data)
    warn_of_prices(new)
    check_room(stored, len(new))
    rows, index, seed = run_filters(stored, new, 0, adapt, seed, client)
    common_variance = np.repeat(index[:, :-1, None] ** (2 * stored.model.common_power), new.shape[1], axis=2)
    joint = np.zeros((len(index), len(new))) - new.notna().to_numpy() @ np.log(stored.design.scale)
    for task in sorted(rows):
        joint[task.ordering] += rows[task].predictions.log_density
    return xr.Dataset(
        {
            "covariance": (("time", "row", "col"), predictive_covariance(stored, rows, common_variance)),
            "log_score": ("time", logsumexp(joint, axis=0) - np.log(len(joint))),
            "ordering_log_score": (("ordering", "time"), joint),
        },
        {"time": new.index, "row": stored.names, "col": stored.names, "ordering": np.arange(len(joint))},
        {"seed": seed},
    )
