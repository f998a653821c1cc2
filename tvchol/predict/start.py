"""A row's filter at the fit's last date, from its posterior draws."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln

from tvchol.compiled.lanes import LANES
from tvchol.compiled.streams import new_streams
from tvchol.design.drivers import active_drivers
from tvchol.engine.row import Row, Task
from tvchol.model import spike_loading
from tvchol.predict.cloud import Cloud, ErrorParameters, Latents, Rules, TermParameters
from tvchol.sampler.record import IN_UNITS, PER_TERM
from tvchol.store.read import Stored

LEAST_PARTICLES, MOST_PARTICLES = 256, 8192
_PANEL_BYTES, _ROW_BYTES = 60e6, 1.5e6  # of particles, unless that leaves fewer than the least
_FEWEST_PARTICLES, _HUGE_ROW_BYTES = 32, 200e6  # for rows with hundreds of paths
_PERSISTENCE_LAG = 10
_MOST_LONG_RUN = 1.5  # times the series' own variance


class _Drift(NamedTuple):
    """Per date. The first three are in residual standard deviations per standard deviation of the term."""

    level: float  # of a term with a path, which counts only in the slab
    moving: float  # of such a term, whatever its regime
    static: float
    log_variance: float
    leap: float  # the factor on the log variance's rare large steps
    renewal: float
    own_draw: float  # how far a particle's states start from the posterior mean towards its own draw


# By the model's spike: one at zero leaves its level no say. docs/forecasting.md tells how they were chosen.
_DRIFTS = {
    "zero": _Drift(0.005, 0.002, 0.004, 0.02, 6.0, 0.001, 0.7),
    "scaled": _Drift(0.008, 0.0, 0.004, 0.01, 1.0, 0.002, 0.0),
}
_LEAST_IN_SLAB = 10  # draws


class LongRun(NamedTuple):
    """Where far forecasts settle."""

    variance: float  # the mean of d over the fitted dates
    driven: float  # the mean of exp(the drivers' effect)
    driven_persistence: float


class RowState(NamedTuple):
    rules: Rules
    cloud: Cloud
    long_run: LongRun


def _draws(stored: Stored, task: Task, path: str, default: float = 0.0) -> NDArray:
    """(draws, ...) of one row."""
    if path not in stored.layout.variables:
        return np.full(stored.settings.chains * stored.settings.draws, default)
    values = stored.read(path, np.array([task.row]), chain=stored.settings.chains_of(task.ordering))[:, :, 0]
    return values.reshape(-1, *values.shape[2:])


def _term_draws(stored: Stored, row: Row) -> dict[str, NDArray]:
    """(draws, terms) in the sampler's units."""
    found, others = {}, _draws(stored, row.task, "last_state/term_state")
    for at, name in enumerate(PER_TERM):
        by_slot = _draws(stored, row.task, f"{'last_state' if name.startswith('last') else 'posterior'}/{name}")
        by_slot = by_slot.reshape(len(by_slot), -1) * np.ones(row.slots)
        by_slot[:, : len(row.regressors)] /= row.slot_units if name in IN_UNITS else 1
        found[name] = (np.hstack([by_slot, others[..., at]]) if others.ndim > 1 else by_slot)[:, row.terms.place]
    return found


def _error_draws(stored: Stored, row: Row) -> ErrorParameters:
    level, scale, persistence = (
        _draws(stored, row.task, f"posterior/log_variance_{name}")[:, None]
        for name in ("level", "scale", "persistence")
    )
    dof = _draws(stored, row.task, "posterior/dof", np.inf)[:, None]
    finite = np.where(np.isfinite(dof), dof, 1.0)
    weights = _draws(stored, row.task, "posterior/driver_weight", 1.0).reshape(len(dof), -1) * active_drivers(
        stored.model
    )
    ratio = gammaln((finite + 1) / 2) - gammaln(finite / 2)
    return ErrorParameters(level - np.log(row.variance_unit), scale, persistence, dof, ratio, weights)


def _as_in_slab(states: NDArray, in_slab: NDArray) -> NDArray:
    """In the spike a level comes from its prior, which must not blur what the other draws know of it."""
    pooled = states.copy()
    for term, on in enumerate(in_slab.T):
        if on.sum() >= _LEAST_IN_SLAB:
            pooled[~on, term] = np.resize(states[on, term], (~on).sum())
    return pooled


def _covariance(draws: NDArray) -> NDArray:
    centred = draws - draws.mean(axis=0)
    return centred.T @ centred / max(len(draws) - 1, 1)


def _particle_count(moving: int, rows: int) -> int:
    """Small rows get the most. They come first in the order, and carry most of a portfolio's risk."""
    size = 8 * (moving * (2 * moving + 9) + 12)
    count = np.clip(min(_PANEL_BYTES / rows, _ROW_BYTES) // size, LEAST_PARTICLES, MOST_PARTICLES)
    return int(min(count, max(_HUGE_ROW_BYTES // size, _FEWEST_PARTICLES)))


def in_lanes(values: NDArray) -> NDArray:
    """From (particles, n) to (G, n, L)."""
    return np.ascontiguousarray(values.reshape(len(values) // LANES, LANES, values.shape[1]).swapaxes(1, 2), float)


def by_particle(values: NDArray) -> NDArray:
    return values.swapaxes(1, 2).reshape(len(values) * LANES, values.shape[1])


def _long_run(stored: Stored, row: Row, effect: NDArray) -> LongRun:
    chains, rows = stored.settings.chains_of(row.task.ordering), np.array([row.task.row])
    variance = stored.read("posterior_mean/variance", rows, chain=chains).mean(dtype=float) / row.variance_unit
    if stored.model.volatility == "stochastic":
        variance = min(variance, _MOST_LONG_RUN * stored.design.pilot_covariance[row.task.row, row.task.row])
    centred, lag = effect - effect.mean(), min(_PERSISTENCE_LAG, len(effect) // 5)
    correlation = centred[lag:] @ centred[:-lag] / max(centred @ centred, 1e-300)
    return LongRun(float(variance), float(np.exp(effect).mean()), float(max(correlation, 0.01) ** (1 / lag)))


def _set_apart(draws: dict[str, NDArray], moving: int) -> tuple[NDArray, NDArray]:
    """The levels of the moving terms net of the others', and the slopes (others, moving) that were taken out.

    The two kinds trade off against each other, and the filter treats them as independent.
    """
    level, others, slab = draws["level"][:, :moving], draws["level"][:, moving:], draws["last_slab"][:, :moving]
    now = slab * (level + (draws["slab_scale"] * draws["last_deviation"])[:, :moving])
    joint, count = _covariance(np.hstack([others, now])), others.shape[1]
    ridge = np.diag(joint.diagonal()[:count] * count / len(level) + 1e-300)
    slopes = np.linalg.solve(joint[:count, :count] + ridge, joint[:count, count:])
    return level - slab * ((others - others.mean(axis=0)) @ slopes), slopes


def init_row(stored: Stored, task: Task, drivers: NDArray, adapt: bool, seed: int, particles: int | None) -> RowState:
    """`drivers` are the row's on the fitted dates."""
    design, model, row = stored.design, stored.model, Row(stored.design, stored.model, task)
    (weights, moving, _), draws, errors = row.terms, _term_draws(stored, row), _error_draws(stored, row)
    terms = TermParameters(*(draws[name][:, :moving].copy() for name in TermParameters._fields))
    levels, slopes = _set_apart(draws, moving)
    others, net_weights = draws["level"][:, moving:], weights[moving:] + slopes @ weights[:moving]

    # The inputs' sizes: innovations and predictors are uncorrelated in the pilot.
    sizes = np.diag(np.concatenate([np.zeros(len(row.regressors)), design.predictor_scale[row.predictors] ** 2]))
    sizes[: len(row.regressors), : len(row.regressors)] = design.pilot_covariance[
        np.ix_(row.regressors, row.regressors)
    ]
    drift, drifts = _DRIFTS[model.spike], adapt and model.volatility == "stochastic"
    unit = np.exp(np.median(errors.level)) / np.sum(weights @ sizes * weights, axis=1)
    unit *= drifts and model.level and model.coefficients == "dynamic"
    shared_steps = np.vstack([drift.moving * weights[:moving], drift.static * net_weights]) * np.sqrt(unit)[:, None]
    rules = Rules(
        terms=terms,
        errors=errors,
        weights=weights[:moving].copy(),
        level_drift=drift.level**2 * unit[:moving],
        shared_drift=shared_steps.T @ shared_steps,
        log_variance_drift=drifts * drift.log_variance,
        leap=drift.leap,
        spike_loading=spike_loading(model),
        renewal=drift.renewal,
        student=model.errors == "student",
    )

    # The leading 1 keeps these streams apart from the sampler's, which may have the same seed.
    seeds = np.random.SeedSequence([1, seed], spawn_key=(task.ordering, int(design.position[task]))).spawn(LANES + 1)
    size = -(-(particles or _particle_count(moving, design.position.size)) // LANES) * LANES
    chosen = np.resize(np.random.default_rng(seeds[0]).permutation(len(levels)), size)
    states = np.hstack([levels, draws["last_deviation"][:, :moving]])
    pooled = _as_in_slab(states, draws["last_slab"][:, :moving] > 0.5) if model.spike == "zero" else states
    covariance = (1 - drift.own_draw**2) * _covariance(pooled)[np.tril_indices(2 * moving)]
    last = _draws(stored, task, "last_state/last_log_variance")[:, None] - np.log(row.variance_unit)
    latents = Latents(
        mean=drift.own_draw * states[chosen] + (1 - drift.own_draw) * pooled.mean(axis=0),
        covariance=np.tile(covariance, (size, 1)),
        slab=draws["last_slab"][chosen, :moving],
        deviation=(last - errors.level)[chosen],
        drift=np.zeros((size, 1)),
    )
    shared_mean = others.mean(axis=0) @ weights[moving:]
    shared_mean[len(row.regressors) :] -= design.pilot_alpha[task.row, : len(row.predictors)] / design.scale[task.row]
    cloud = Cloud(
        terms=TermParameters(*(in_lanes(values[chosen]) for values in terms)),
        errors=ErrorParameters(*(in_lanes(values[chosen]) for values in errors)),
        latents=Latents(*map(in_lanes, latents)),
        weight=np.full((size // LANES, LANES), 1 / size),
        shared_mean=shared_mean,
        shared_covariance=net_weights.T @ _covariance(others) @ net_weights,
        streams=new_streams(seeds[1:]),
    )
    return RowState(rules, cloud, _long_run(stored, row, drivers @ errors.driver_weight.mean(axis=0)))
