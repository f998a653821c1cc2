"""Carry one row's filter through new dates, or beyond them."""

import threading
from copy import deepcopy
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tvchol.design.dated import Dated
from tvchol.design.design import Design
from tvchol.errors import TvcholError
from tvchol.pilot.covariance import row_dots
from tvchol.pilot.gaps import filled_regressors
from tvchol.predict.filter.cloud import Cloud, Rules
from tvchol.predict.filter.particles import Observations, RowForecast, filter_dates
from tvchol.predict.filter.start import RowState, by_particle
from tvchol.terms.drivers import DRIVERS
from tvchol.terms.kind import Task

_SLICE = 1e8  # numbers updated in one compiled call, so that Ctrl-C is heard


class NewDates(NamedTuple):
    """As the rows see them, in standardised units."""

    dated: Dated
    gap_variance: NDArray  # (T, N) from gaps in the lags
    ceiling: NDArray  # (T, N) of a predicted variance


def observations(design: Design, task: Task, new: NewDates, drivers: NDArray) -> Observations:
    regressors, block = design.regressors(*task), design.slots.block(task)[:-1, :-1]
    inputs = np.ascontiguousarray(design.input_values(task, new.dated.columns))
    unclear = np.flatnonzero(np.isnan(inputs).any(axis=1) | new.gap_variance[:, regressors].any(axis=1))
    unknown_at, unknown = np.full(len(inputs), -1), np.zeros((len(unclear), inputs.shape[1], inputs.shape[1]))
    for at, date in enumerate(unclear):  # singly, so that a date rounds alike whatever dates come with it
        filled = filled_regressors(inputs[[date], : len(regressors)], block)
        inputs[date, : len(regressors)], unknown_at[date] = filled.values[0], at
        unknown[at, : len(regressors), : len(regressors)] = np.diag(new.gap_variance[date, regressors])
        for _, columns, spread in filled.unknown:
            unknown[at][np.ix_(columns, columns)] = spread
    y, gap_variance = (
        new.dated.values[:, task.row] - new.dated.jumps.extreme[:, task.row],
        new.gap_variance[:, task.row].copy(),
    )
    if design.known.width:
        maps = design.known.maps(task, inputs.shape[1], new.dated.known.values[unclear])
        inputs, unknown = design.known.with_products(task, inputs, new.dated.known.values), maps.mT @ unknown @ maps
    return Observations(y, inputs, np.ascontiguousarray(drivers), gap_variance, unknown_at, unknown)


def _part(seen: Observations, dates: slice) -> Observations:
    return Observations._make([*(array[dates] for array in seen[:-1]), seen.unknown])


def _run(rules: Rules, cloud: Cloud, seen: Observations, stop: threading.Event | None) -> RowForecast:
    dates, inputs = seen.inputs.shape
    out = RowForecast(np.zeros((dates, inputs)), np.zeros((dates, inputs, inputs), np.float32), *np.zeros((6, dates)))
    length = max(int(_SLICE // (cloud.latents.covariance.size + 100 * cloud.weight.size)), 1)
    for start in range(0, dates, length):
        if stop is not None and stop.is_set():
            raise TvcholError("The run was stopped.")
        part = slice(start, start + length)
        filter_dates(rules, cloud, _part(seen, part), RowForecast(*(array[part] for array in out)))
    return out


def step(state: RowState, seen: Observations, ceiling: NDArray, stop: threading.Event | None = None) -> RowForecast:
    """Advance the state, in place, through these dates. Returns what it predicted for each."""
    predicted = _run(state.rules, state.cloud, seen, stop)
    return predicted._replace(variance=np.minimum(predicted.variance, ceiling))


def through(
    state: RowState, design: Design, task: Task, new: NewDates, drivers: NDArray, stop: threading.Event | None
) -> RowForecast:
    """As `step`. The row learns from values without their jumps, but a density must be that of what was observed."""
    seen, ceiling, jumps = observations(design, task, new, drivers), new.ceiling[:, task.row], new.dated.jumps
    touched = np.flatnonzero(jumps.where()[:, [task.row, *design.regressors(*task)]].any(axis=1))
    if not len(touched):
        return step(state, seen, ceiling, stop)
    plain = jumps._replace(unshared=0 * jumps.unshared[:1], extreme=0 * jumps.extreme[:1])
    raw = observations(design, task, new._replace(dated=new.dated._replace(jumps=plain)), drivers)
    parts, densities = [], []
    for start, end in pairwise([0, *touched, len(ceiling)]):
        parts.append(step(state, _part(seen, slice(start, end)), ceiling[start:end], stop))
        if end < len(ceiling):
            densities.append(
                _run(state.rules, deepcopy(state.cloud), _part(raw, slice(end, end + 1)), stop).log_density[0]
            )
    predicted = RowForecast(*map(np.concatenate, zip(*parts, strict=True)))
    predicted.log_density[touched] = densities
    return predicted


def folded(predicted: RowForecast, design: Design, task: Task, features: NDArray) -> RowForecast:
    """With the products of known features taken into the coefficients that they move."""
    if not (count := len(design.known.inputs(design, task).source)):
        return predicted
    maps = design.known.maps(task, predicted.beta_mean.shape[1] - count, features)
    spread = (maps @ predicted.beta_covariance @ maps.mT).astype(np.float32)
    return predicted._replace(beta_mean=row_dots(maps, predicted.beta_mean[:, None]), beta_covariance=spread)


def _unseen(state: RowState, drivers: NDArray) -> Observations:
    dates, inputs = len(drivers), len(state.cloud.shared_mean)
    nothing = np.zeros(dates), np.full(dates, -1), np.zeros((0, inputs, inputs))
    return Observations(np.full(dates, np.nan), np.zeros((dates, inputs)), np.ascontiguousarray(drivers), *nothing)


def _variance_path(state: RowState, drivers: NDArray, first: float) -> NDArray:
    """E d at each step. The logs of its two parts return geometrically to their means over the fitted dates.

    The model's own stationary mean, exp(mu + sd^2 / 2), has so heavy a tail over the posterior that a few
    draws would decide it.
    """
    cloud, long_run, past = state.cloud, state.long_run, len(DRIVERS)
    level, scale, phi, _, _, driver_weight = map(by_particle, cloud.errors)
    log_size = level + phi * by_particle(cloud.latents.deviation) + by_particle(cloud.latents.drift)
    log_size = (log_size + scale**2 * (1 - phi**2) / 2).ravel() - np.log(long_run.variance / long_run.driven)
    driven, weight = driver_weight[:, :past] @ drivers[0, :past] - np.log(long_run.driven), cloud.weight.ravel()

    def mean(step: int, shift: float) -> float:
        returning = phi.ravel() ** step * (log_size + shift) + long_run.driven_persistence**step * driven
        return weight @ np.exp(returning + driver_weight[:, past:] @ drivers[step, past:])

    shift = np.log(first / long_run.variance / mean(0, 0.0))  # not 0 under the ceiling
    return long_run.variance * np.array([mean(step, shift) for step in range(len(drivers))])


def look_ahead(
    state: RowState, drivers: NDArray, ceiling: float, stop: threading.Event | None
) -> tuple[RowForecast, RowState]:
    """Forecasts for the dates of `drivers`, and the state as predicted for the first. Levels drift only until then."""
    first_state = state._replace(cloud=deepcopy(state.cloud))
    first = step(first_state, _unseen(state, drivers[:1]), np.array([ceiling]), stop)
    rules = state.rules._replace(
        level_drift=0 * state.rules.level_drift,
        shared_drift=0 * state.rules.shared_drift,
        log_variance_drift=0.0,
        renewal=0.0,
    )
    later = _run(rules, deepcopy(first_state.cloud), _unseen(state, drivers[1:]), stop)
    predicted = RowForecast(*map(np.concatenate, zip(first, later, strict=True)))
    predicted.variance[1:] = _variance_path(state, drivers, first.variance[0])[1:]
    return predicted, first_state
