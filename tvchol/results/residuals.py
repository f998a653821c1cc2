"""What the rows' mean paths leave of the data, and the check of that."""

from functools import partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import dask
import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tvchol.base.labels import pieces
from tvchol.design.form import Form, graph_of, less_noise
from tvchol.engine.cluster import unfit_worker
from tvchol.engine.dispatch import as_tasks, connected, one_blas_thread, results_of
from tvchol.errors import TvcholError
from tvchol.pilot.gaps import filled_regressors
from tvchol.results.findings import Checked, Finding, findings, smoothed_apart
from tvchol.results.selection import Selection
from tvchol.store.read import Stored
from tvchol.terms.kind import Task

_MOST_ROWS, _READ_BYTES = 32, 50e6  # of a task

_found: WeakKeyDictionary[Stored, list[Finding]] = WeakKeyDictionary()


class _Rows(NamedTuple):
    """All of the data that these rows need."""

    rows: NDArray
    values: NDArray  # (T, rows) in the user's units, less the pilot's factors
    regressors: list[NDArray]
    predictors: list[NDArray]
    scores: NDArray


def _data_of(stored: Stored, rows: NDArray) -> _Rows:
    design, inputs = stored.design, stored.inputs
    values = inputs.values[:, rows] * design.scale[rows] + inputs.lagged.mean[:, rows]
    sources = (design.regressors(0, row) for row in rows)
    regressors = [inputs.values[:, own] - inputs.jumps.unshared[:, own] for own in sources]
    predictors = [inputs.lagged.predictors[:, design.predictors(row)] for row in rows]
    return _Rows(rows, values, regressors, predictors, inputs.scores)


def _residuals(stored: Stored, data: _Rows) -> tuple[NDArray, ...]:
    """(T, rows), of the first ordering; then the rows' links, variances and loadings, as means over their dates."""
    design, rows, found = stored.design, data.rows, data.values.copy()
    beta, alpha, loading, variance = (
        stored.read(f"posterior_mean/{name}", rows, chain=stored.settings.chains_of(0)).mean(axis=0, dtype=float)
        for name in ("beta", "alpha", "loading", "variance")
    )
    for at, (row, regressors, predictors) in enumerate(zip(rows, data.regressors, data.predictors, strict=True)):
        filled = filled_regressors(regressors, design.slots.block(Task(0, row))[:-1, :-1]).values
        found[:, at] -= np.sum(beta[:, at, : filled.shape[1]] * filled * design.scale[design.regressors(0, row)], 1)
        found[:, at] -= np.sum(alpha[:, at, : predictors.shape[1]] * predictors, axis=1)
    found -= np.sum((loading - design.factors.pilot_loading[rows]) * data.scores[:, None], axis=2)
    weights = ~np.isnan(found) / np.sum(~np.isnan(found), axis=0).clip(1)
    return found / np.sqrt(variance), *(np.einsum("ti,ti...->i...", weights, own) for own in (beta, variance, loading))


def _residuals_if_seen(stored: Stored, data: _Rows) -> tuple[NDArray, ...]:
    """A worker that cannot see the store leaves the task to another, as it does a row."""
    try:
        stored.check_current()
    except TvcholError:
        raise unfit_worker(f"cannot see the store {stored.location}, or it was replaced") from None
    return _residuals(stored, data)


def _errors(stored: Stored, rows: NDArray, dates: NDArray) -> NDArray:
    return _residuals(stored, _data_of(stored, rows))[0][dates]


def _groups(stored: Stored, rows: NDArray) -> list[NDArray]:
    row_bytes = 4 * stored.settings.chains * len(stored.times) * stored.layout.columns
    return [rows[part] for part in pieces(len(rows), min(_MOST_ROWS, _READ_BYTES / row_bytes))]


def residuals(selection: Selection) -> xr.DataArray:
    source: Any = dask.delayed(selection.stored, traverse=False)
    columns = [
        da.from_delayed(dask.delayed(_errors)(source, rows, selection.dates), (len(selection.dates), len(rows)), float)
        for rows in _groups(selection.stored, selection.chosen)
    ]
    return selection.labelled(da.concatenate(columns, axis=1), "time", "row").rename("residuals")


@one_blas_thread()
def fit_findings(stored: Stored, client: Any = None) -> list[Finding]:
    stored.require_finished()
    if stored in _found:
        return _found[stored]
    design, inputs = stored.design, stored.inputs
    with connected(client) as cluster:
        run, groups = as_tasks(cluster), _groups(stored, np.arange(len(stored.names)))
        data = partial(_data_of, stored)
        if cluster is None or stored.location.memory is not None:
            read = results_of(_residuals, stored, groups, None, data)
        else:
            read = results_of(_residuals_if_seen, stored, groups, cluster, data)
        errors, *means = zip(*read, strict=True)
        links, variance, loading = (np.concatenate(parts)[None] for parts in means)
        form, scores = Form.plain(graph_of(design.slots.regressor[0], design.order(0)), links, variance), inputs.scores
        common = less_noise(
            (scores.T @ scores / len(scores))[None], stored.score_noise.sum(axis=0, keepdims=True) / len(scores)
        )
        form = form._replace(loadings=form.effective(loading, design.factors.pilot_loading), factor_covariance=common)
        arrays = stored.panel, stored.innovations, np.hstack(errors), scores
        checked = Checked(*arrays, form, design, stored.model, inputs.known.starts)
        _found[stored] = [*findings(checked, run), *smoothed_apart(checked)]
    return _found[stored]
