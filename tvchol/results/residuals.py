"""What the rows' mean paths leave of the data, and the check of that."""

from typing import Any
from weakref import WeakKeyDictionary

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from tvchol.base.labels import pieces
from tvchol.base.limits import LEAST_DATES
from tvchol.design.form import Form, graph_of, less_noise
from tvchol.engine.cluster import unfit_worker
from tvchol.engine.dispatch import as_tasks, connected, one_blas_thread, results_of
from tvchol.errors import TvcholError
from tvchol.pilot.gaps import filled_regressors
from tvchol.results.findings import Checked, Finding, findings, from_positions, smoothed_apart
from tvchol.results.selection import Selection
from tvchol.store.read import Stored
from tvchol.terms.factors import Factors
from tvchol.terms.kind import used
from tvchol.terms.lags import Lags
from tvchol.terms.slots import Slots

_MOST_CARRY, _CHECKED = 0.99, 256
_MOST_ROWS, _READ_BYTES = 32, 50e6  # of a task

_found: WeakKeyDictionary[Stored, list[Finding]] = WeakKeyDictionary()


def _residuals(stored: Stored, rows: NDArray) -> tuple[NDArray, ...]:
    """(T, rows), of the first ordering; then the rows' links, variances and loadings, as means over their dates."""
    (design, tasks, data, _), chains = stored.part(0, rows), stored.settings.chains_of(0)
    means = stored.paths("posterior_mean", ("beta", "alpha", "loading", "variance"), rows, chain=chains)
    beta, alpha, loading, variance = (each.mean(axis=0, dtype=float) for each in means)
    found = np.column_stack(
        [each.values * design.scale[task.row] + each.mean for task, each in zip(tasks, data, strict=True)]
    )
    for at, (task, columns) in enumerate(zip(tasks, (each.columns for each in data), strict=True)):
        filled, predictors = (
            filled_regressors(columns[Slots.DIM], design.slots.block(task)[:-1, :-1]).values,
            columns[Lags.DIM],
        )
        found[:, at] -= np.sum(beta[:, at, : filled.shape[1]] * filled * design.scale[design.regressors(*task)], 1)
        found[:, at] -= np.sum(alpha[:, at, : predictors.shape[1]] * predictors, axis=1)
        found[:, at] -= np.sum((loading[:, at] - design.factors.pilot_loading[task.row]) * columns[Factors.DIM], axis=1)
    weights = ~np.isnan(found) / np.sum(~np.isnan(found), axis=0).clip(1)
    return found / np.sqrt(variance), *(
        np.einsum("ti,ti...->i...", weights, path) for path in (beta, variance, loading)
    )


def _residuals_if_seen(stored: Stored, rows: NDArray) -> tuple[NDArray, ...]:
    """A worker that cannot see the store leaves the task to another, as it does a row."""
    try:
        stored.store.check_current()
    except TvcholError:
        raise unfit_worker(f"cannot see the store {stored.store.location}, or it was replaced") from None
    return _residuals(stored, rows)


def _errors(stored: Stored, rows: NDArray, dates: NDArray) -> NDArray:
    ascending, places = np.unique(rows, return_inverse=True)
    return _residuals(stored, ascending)[0][np.ix_(dates, places)]


def _groups(stored: Stored, rows: NDArray) -> list[NDArray]:
    row_bytes = 4 * stored.settings.chains * len(stored.times) * stored.row_values
    return [rows[part] for part in pieces(len(rows), min(_MOST_ROWS, _READ_BYTES / row_bytes))]


def residuals(selection: Selection) -> xr.DataArray:
    source: Any = dask.delayed(selection.stored, traverse=False)
    columns = [
        da.from_delayed(dask.delayed(_errors)(source, rows, selection.dates), (len(selection.dates), len(rows)), float)
        for rows in _groups(selection.stored, selection.chosen)
    ]
    return selection.labelled(da.concatenate(columns, axis=1), "time", "row").rename("residuals")


def fit_findings(stored: Stored, client: Any = None) -> list[Finding]:
    """Those that its check stored. A store without one is searched once."""
    stored.store.require_finished()
    if (kept := stored.store.findings) is not None:
        return from_positions(kept, stored.times, stored.names)
    if stored not in _found:
        _found[stored] = searched(stored, client)
    return _found[stored]


def checked_rows(stored: Stored) -> NDArray:
    """All, or of a wide panel some at random and a link of each."""
    if not stored.is_wide:
        return np.arange(len(stored.names))
    rows = np.sort(np.random.default_rng(0).permutation(len(stored.names))[:_CHECKED])
    return np.union1d(rows, used(stored.constant("constant_data/regressor", chain=slice(1), row=rows)[0, :, 0]))


def _typical_form(stored: Stored, means: list[Any]) -> Form:
    """From the groups' mean links, variances and loadings."""
    design, scores = stored.design, stored.scores
    links, variance, loading = (np.concatenate(parts)[None] for parts in means)
    form = Form.plain(graph_of(design.slots.regressor[0], design.order(0)), links, variance)
    common = less_noise((scores.T @ scores)[None] / len(scores), stored.score_noise.mean(axis=0, keepdims=True))
    return form._replace(loadings=form.effective(loading, design.factors.pilot_loading), factor_covariance=common)


@one_blas_thread()
def searched(stored: Stored, client: Any) -> list[Finding]:
    rows, scores = checked_rows(stored), stored.scores
    design = stored.part(0, rows[:_MOST_ROWS]).design if stored.is_wide else stored.design
    with connected(client) as cluster:
        run, groups = as_tasks(cluster), _groups(stored, rows)
        if cluster is None or stored.store.location.memory is not None:
            read = results_of(_residuals, stored, groups, None)
        else:
            read = results_of(_residuals_if_seen, stored, groups, cluster)
        errors, *means = zip(*read, strict=True)
        form = None if stored.is_wide else _typical_form(stored, means)
        carries, redundancy = stored.persistence
        carry = np.quantile(np.abs(carries), 0.9).clip(max=_MOST_CARRY)
        step = (1 + np.quantile(redundancy, 0.9)) * (1 + carry**2) / (1 - carry**2)
        some = slice(None, None, round(min(2 * step - 1, len(scores) / LEAST_DATES)) or 1)  # that are about independent
        panel = pd.DataFrame(stored.panel_of(rows), stored.times, stored.names[rows])
        arrays = panel.iloc[some], stored.innovations_of(rows)[some], np.hstack(errors)[some], scores[some]
        checked = Checked(
            *arrays,
            form,
            design,
            stored.model,
            stored.schedule.starts[some],
            has_sought_cycles=stored.header.model.cycles == "auto" or some.step > 1,  # which would alias them
            has_forecast_lags=stored.header.forecast_lags > 0,
            is_field=stored.geometry.is_field,
        )
        return [*findings(checked, run), *smoothed_apart(checked)]
