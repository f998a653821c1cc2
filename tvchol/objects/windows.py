"""A backtest's windows: which series each has, its checks, and running them."""

import hashlib
import time
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from tvchol.base.labels import label_text
from tvchol.base.limits import LEAST_DATES
from tvchol.base.version import __version__
from tvchol.design.basis import given_order, make_basis
from tvchol.design.form import normalised
from tvchol.design.pilots import choose_pilot
from tvchol.engine.dispatch import connected, one_blas_thread, run_fits
from tvchol.engine.progress import duration_text, say
from tvchol.errors import InputError, TvcholError, collecting, warn
from tvchol.objects import fitting
from tvchol.panel.checks import check_panel
from tvchol.panel.exog import fitted_exog, informative
from tvchol.panel.frame import fingerprint
from tvchol.panel.geometry import ATTRIBUTE, Geometry
from tvchol.panel.schedule import Given, fitted_schedule
from tvchol.predict.one_step import Portfolio, filtered, one_step
from tvchol.predict.risk import scores
from tvchol.predict.risk.drift import Drift
from tvchol.store.windows import Windows
from tvchol.terms.lags import complete_dates


@dataclass(frozen=True, repr=False)
class BacktestJob:
    panel: pd.DataFrame
    exog: pd.DataFrame | None
    covariates: pd.DataFrame | None  # as numbers
    starts: NDArray | None  # (T,) the user's breaks
    weights: NDArray | None  # (T, N); None holds equal parts of whatever a window can hold
    active: NDArray  # (T, N)
    levels: NDArray
    drift: Drift
    options: dict[str, Any]  # of the fits
    holding: int | None
    geometry: Geometry


class Window(NamedTuple):
    first: int  # of the fitted dates
    split: int
    stop: int  # of the predicted dates


class _Data(NamedTuple):
    past: pd.DataFrame
    new: pd.DataFrame
    held: NDArray  # (T, n) what can be held on each new date
    weights: NDArray
    options: dict[str, Any]
    untested: NDArray  # (T,) where the portfolio holds a series that the window lacks
    drift: Drift


def _data(job: BacktestJob, window: Window) -> _Data:
    """A window has the series that can be fitted on its past, and that are alive or held on one of its new dates."""
    past, dates, model = job.panel.iloc[window.first : window.split], slice(*window[1:]), job.options["model"]
    needed = LEAST_DATES + model.lag_count + (0 if job.exog is None else job.exog.shape[1])
    enough = complete_dates(past.to_numpy(), min(model.lag_count, len(past)), np.zeros(len(past), bool)).sum(
        axis=0
    ) >= min(needed, len(past) - model.lag_count)
    given = np.zeros(job.active[dates].shape) if job.weights is None else job.weights[dates]
    has = enough & (past.nunique() > 1).to_numpy() & (job.active[dates] | (given != 0)).any(axis=0)
    if not has.any():
        raise InputError(f"No series has {needed} dates before it that vary, and is alive in it.")
    held, options = job.active[dates][:, has], dict(job.options)
    weights = normalised(1.0 * held) if job.weights is None else given[:, has]
    if (order := given_order(job.panel.columns, options.get("order"))) is not None:
        options["order"] = list(job.panel.columns[order[has[order]]])
    if job.exog is not None and (names := informative(job.exog.loc[past.index])):
        options["exog"] = job.exog[names]  # a window cannot learn the effect of an event that is still to come
    if job.covariates is not None and (names := informative(job.covariates.loc[past.index])):
        options["covariates"] = job.covariates[names]
    if job.starts is not None:
        options["breaks"] = pd.Series(job.starts, job.panel.index)
    untested, drift = np.any(given[:, ~has], axis=1), job.drift._replace(by_series=job.drift.by_series[has])
    return _Data(past.loc[:, has], job.panel.iloc[dates].loc[:, has], held, weights, options, untested, drift)


def _check(job: BacktestJob, window: Window) -> None:
    past, options = (data := _data(job, window)).past, data.options
    check_panel(past)
    exog, order = fitted_exog(options.get("exog"), past.index), given_order(past.columns, options.get("order"))
    with collecting(), one_blas_thread():
        schedule = fitted_schedule(past.index, options["model"], options.get("covariates"), options.get("breaks"))[1]
        _ = choose_pilot(
            make_basis(
                past, exog, schedule, options["model"], order, 1, options["seed"], is_field=job.geometry.is_field
            )
        ).design


def _name(job: BacktestJob, window: Window) -> str:
    data, tables = (
        _data(job, window),
        (job.exog, job.covariates, None if job.starts is None else pd.DataFrame(1.0 * job.starts)),
    )
    given = [table is not None and fingerprint(table.iloc[window.first : window.stop]) for table in tables]
    known = (
        fingerprint(data.past),
        fingerprint(data.new),
        given,
        data.options | dict.fromkeys(Given._fields),
        job.levels.tolist(),
        job.holding,
        __version__,
    )
    arrays = data.held.tobytes() + data.weights.tobytes() + data.untested.tobytes() + data.drift.by_series.tobytes()
    return hashlib.sha256(repr([*known, list(job.panel.columns)]).encode() + arrays).hexdigest()[:32]


def _window(job: BacktestJob, window: Window, client: Any) -> xr.Dataset:
    past, new, held, weights, options, untested, drift = _data(job, window)
    # Which dates keep their draws has no bearing on a forecast.
    past.attrs[ATTRIBUTE] = job.geometry.as_json()
    fit = fitting.fit(past, dates="latest", progress=False, client=client, **options)
    stepped = fit._step(new, Given._make(map(options.get, Given._fields)), client, holding=job.holding)
    found = one_step(stepped)
    with collecting():  # of series that are not alive, which `backtest` names once for all the windows
        ours = filtered(stepped, new, Portfolio(weights, job.levels, drift), found)
    solved = found.least_variance(held)
    ours["mean"].values = drift.instead_of(ours["mean"].values)
    methods = [
        scores.with_minimum_variance(ours, solved, new),
        scores.ewma(past, new, weights, job.levels, held, drift),
    ]
    methods[1]["is_split"] = methods[0]["is_split"]
    both = xr.concat(methods, "model", data_vars="all").reindex(row=job.panel.columns, fill_value=0.0)
    of_portfolio = [name for name in both if "minimum" not in str(name) and name != "log_score"]
    return both.assign(both[of_portfolio].where(xr.DataArray(~untested, dims="time"))).drop_vars(list(both.coords))


def backtest_window(job: BacktestJob, window: Window, client: Any = None) -> tuple[xr.Dataset, list[str]]:
    """Without labels. The warnings are returned, as a worker's would reach only its log."""
    with collecting() as messages:
        return _window(job, window, client), messages


def _failure(job: BacktestJob, window: Window, error: Exception, what: str) -> TvcholError:
    kind = InputError if isinstance(error, InputError) else TvcholError
    return kind(f"The window that predicts from {label_text(job.panel.index[window.split])} {what}. {error}")


def run_windows(
    job: BacktestJob, windows: list[Window], store: Windows | None, client: Any, progress: bool
) -> list[xr.Dataset]:
    """Each window is a task if there are enough of them to fill a cluster. Otherwise each one's rows are."""
    results = dict[Window, tuple[xr.Dataset, list[str]]]()
    for window in windows:
        try:
            if kept := store and store.read(_name(job, window)):
                results[window] = kept
            else:
                _check(job, window)
        except InputError as error:
            raise _failure(job, window, error, "cannot be fitted, so nothing was sampled") from None
    left, started = [window for window in windows if window not in results], time.monotonic()
    if store:
        store.begin(job.options["seed"])
    if progress:
        say(f"Backtest: {len(windows)} windows checked" + f", {len(results)} of them done before" * bool(results) + ".")

    def on_result(window: Window, result: Any) -> None:
        if isinstance(result, Exception):
            raise _failure(job, window, result, "failed") from None
        results[window] = result
        if store:
            store.write(_name(job, window), *result)
        if progress:
            rest = len(windows) - len(results)
            seconds = (time.monotonic() - started) * rest / (len(left) - rest)
            later = f", about {duration_text(seconds)} left" if rest else ""
            say(f"Backtest: {len(results)} of {len(windows)} windows done{later}.")

    with connected(client) as cluster:
        run_fits(backtest_window, job, left, cluster, on_result)
    for message in (message for window in windows for message in results[window][1]):
        warn(message)
    return [results[window][0] for window in windows]
