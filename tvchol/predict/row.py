"""One task: carry one row's posterior through new dates."""

import threading
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tvchol.compiled.streams import new_streams
from tvchol.design.pilot import row_data
from tvchol.engine.task import Task
from tvchol.errors import TvcholError
from tvchol.predict.latents import Latents, Parameters
from tvchol.predict.particles import Particles, Predictions, filter_dates
from tvchol.store.read import Stored

PARTICLES = 512
_PARTICLE_BYTES = 200e6  # fewer particles are used if their covariances would exceed this
_SLICE = 3e8  # covariance entries updated in one compiled call, so that Ctrl-C is heard
# Per date. docs/forecasting.md says how they were chosen.
_RENEWAL = 0.002
_LEVEL_DRIFT = 0.008  # in residual standard deviations per standard deviation of the regressor
_LOG_VARIANCE_DRIFT = 0.01


@dataclass(frozen=True, repr=False)
class FilterJob:
    stored: Stored
    values: NDArray  # the new dates, standardised
    common_scale: NDArray  # (ordering, new date)
    horizon: int  # dates to predict after them; with 0 no ending is kept
    adapt: bool
    seed: int
    stop: threading.Event | None


class RowState(NamedTuple):
    parameters: Parameters
    particles: Particles
    streams: NDArray


class Ending(NamedTuple):
    """Equally weighted draws of the state after the last observed date."""

    parameters: Parameters
    latents: Latents
    states: NDArray  # (PARTICLES, 2q)


class RowResult(NamedTuple):
    predictions: Predictions
    ending: Ending | None


def _posterior(stored: Stored, task: Task) -> dict[str, NDArray]:
    """The row's static parameters and last state, as (draw,) or (draw, q), in standardised units."""
    design, chains = stored.design, stored.settings.chains_of(task.ordering)
    regressors, total = design.regressors(*task), stored.settings.chains * stored.settings.draws
    found = {
        "level": np.zeros((total, len(regressors))),
        "log_variance_scale": np.zeros(total),
        "log_variance_persistence": np.zeros(total),
        "dof": np.full(total, np.inf),
    }
    for path, entry in stored.layout.variables.items():
        if "draw" in entry.dims and "time" not in entry.dims:
            values = stored.read(path, np.array([task.row]), chain=chains).reshape(total, -1)
            found[path.split("/")[1]] = values[:, : len(regressors)].copy() if "slot" in entry.dims else values.ravel()
    for name in ("level", "spike_scale", "slab_scale"):
        found[name] *= design.scale[regressors] / design.scale[task.row]
    for name in ("log_variance_level", "last_log_variance"):
        found[name] = found[name] - 2 * np.log(design.scale[task.row])
    return found


def init(stored: Stored, task: Task, adapt: bool, seeds: list[np.random.SeedSequence]) -> RowState:
    """Particles from the posterior draws; the levels and deviations start from their posterior moments."""
    generator = np.random.default_rng(seeds[0])
    posterior: dict[str, Any] = _posterior(stored, task)
    model, regressors = stored.model, stored.design.regressors(*task)
    moves = adapt and model.volatility == "stochastic"
    unit = np.exp(np.median(posterior["log_variance_level"])) / stored.design.pilot_covariance[regressors, regressors]
    parameters = Parameters(
        **{name: posterior[name] for name in Parameters._fields if name in posterior},
        spike_root=float(np.sqrt(model.spike_ratio)),
        level_drift=moves * model.level * _LEVEL_DRIFT**2 * unit,
        log_variance_drift=moves * _LOG_VARIANCE_DRIFT,
        renewal=min(_RENEWAL, 1 / (len(regressors) + 1)),
    )
    states = np.hstack([posterior["level"], posterior["last_deviation"]])
    size = int(np.clip(_PARTICLE_BYTES // (8 * states.shape[1] ** 2 + 1), 32, PARTICLES))
    draws, centred = np.resize(generator.permutation(len(states)), size), states - states.mean(axis=0)
    deviation = posterior["last_log_variance"] - posterior["log_variance_level"]
    latents = Latents(
        slab=posterior["last_slab"][draws] > 0.5,
        source=np.repeat(draws[:, None], len(regressors) + 1, axis=1),
        deviation=deviation[draws],
        drift=np.zeros(size),
    )
    covariance = centred.T @ centred / max(len(states) - 1, 1)
    particles = Particles(
        latents, np.tile(states.mean(axis=0), (size, 1)), np.tile(covariance, (size, 1, 1)), np.full(size, 1 / size)
    )
    return RowState(parameters, particles, new_streams(seeds[1:2]))


def step(state: RowState, y: NDArray, x: NDArray, inverse_scale: NDArray, out: Predictions) -> None:
    """Advance the state through these dates, and write what it predicted for each."""
    filter_dates(state.parameters, state.particles, y, x, inverse_scale, state.streams, out)


def _ending(parameters: Parameters, particles: Particles, generator: np.random.Generator) -> Ending:
    chosen = generator.choice(len(particles.weight), PARTICLES, p=particles.weight)
    states = particles.mean[chosen]
    for state, p in zip(states, chosen, strict=True):
        state += _root(particles.covariance[p]) @ generator.normal(size=len(state))
    return Ending(parameters, Latents(*(array[chosen] for array in particles.latents)), states)


def _root(covariance: NDArray) -> NDArray:
    """A Cholesky factor that tolerates states known exactly."""
    return np.linalg.cholesky(
        covariance + np.diag(1e-8 * np.abs(covariance.diagonal()) + 1e-13 * covariance.trace() + 1e-300)
    )


def filter_row(job: FilterJob, task: Task) -> RowResult:
    design, new_dates = job.stored.design, len(job.values)
    regressors = design.regressors(*task)
    # The leading 1 keeps these streams apart from the sampler's, which may have the same seed.
    seeds = np.random.SeedSequence([1, job.seed], spawn_key=(task.ordering, int(design.position[task]))).spawn(3)
    state = init(job.stored, task, job.adapt, seeds)

    x, inverse_scale = row_data(job.values, design.pilot_covariance, task.row, regressors, fitting=False)
    dates, count = new_dates + job.horizon, len(regressors)
    y, x, inverse_scale = (
        np.ascontiguousarray(np.concatenate([array, np.zeros((job.horizon, *array.shape[1:]))]))
        for array in (job.values[:, task.row], x, inverse_scale / job.common_scale[task.ordering])
    )
    out = Predictions(
        np.zeros((dates, count)), np.zeros((dates, count, count), np.float32), np.zeros(dates), np.zeros(dates)
    )

    def run(first: int, last: int) -> None:
        length = max(int(_SLICE // (state.particles.covariance.size + 500 * PARTICLES)), 1)
        for start in range(first, last, length):
            if job.stop is not None and job.stop.is_set():
                raise TvcholError("The run was stopped.")
            part = slice(start, min(start + length, last))
            step(state, y[part], x[part], inverse_scale[part], Predictions(*(a[part] for a in out)))

    run(0, new_dates)
    if not job.horizon:
        return RowResult(out, None)
    ending = _ending(state.parameters, state.particles, np.random.default_rng(seeds[2]))
    run(new_dates, dates)
    return RowResult(Predictions(*(array[new_dates:].copy() for array in out)), ending)
