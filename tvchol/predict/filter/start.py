"""A row's filter at the fit's last date, from its posterior draws."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag
from scipy.special import gammaln

from tvchol.base.labels import merged
from tvchol.compiled.lanes import LANES
from tvchol.compiled.streams import new_streams
from tvchol.design.row import Row
from tvchol.model import spike_loading, unused_outputs
from tvchol.predict.filter.cloud import Cloud, ErrorParameters, Latents, Rules, TermParameters
from tvchol.sampler.record import PER_ROW, PER_TERM
from tvchol.store.read import Stored
from tvchol.terms.drivers import DRIVERS
from tvchol.terms.kind import Task

LEAST_PARTICLES, MOST_PARTICLES = 192, 8192  # the least keeps the saved state of 500 series under 80 MB
_PANEL_BYTES, _ROW_BYTES = 60e6, 1.5e6  # of particles, unless that leaves fewer than the least
_FEWEST_PARTICLES, _HUGE_ROW_BYTES = 32, 200e6  # for rows with hundreds of paths
_PERSISTENCE_LAG = 10
_NEEDED = {*PER_TERM, *PER_ROW, "term_state", "driver_weight"}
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


class Posterior(NamedTuple):
    """One row's draws."""

    row: Row
    draws: dict[str, NDArray]  # (draws, ...) under the store's names
    mean_variance: float  # over the fitted dates, in the user's units

    def get(self, name: str, default: float = 0.0) -> NDArray:
        """The default stands for what the model switches off."""
        return self.draws.get(name, np.full(len(self.draws["last_slab"]), default))

    @classmethod
    def of(cls, row: Row, named: Mapping[str, NDArray], mean_variance: float) -> "Posterior":
        """From arrays as (chain, draw, ...)."""
        wanted = {name for name in _NEEDED & named.keys() - unused_outputs(row.model) if named[name].size}
        return cls(row, {name: merged(named[name], 2) for name in wanted}, mean_variance)


def stored_posteriors(stored: Stored, tasks: Sequence[Task]) -> Iterator[Posterior]:
    """Of rows of one ordering."""
    rows, chains = np.array([task.row for task in tasks]), stored.settings.chains_of(tasks[0].ordering)
    named = stored.parameters(rows, chain=chains)
    variances = stored.read("posterior_mean/variance", rows, chain=chains)
    for at, task in enumerate(tasks):
        of_row, variance = {name: values[:, :, at] for name, values in named.items()}, variances[..., at].astype(float)
        yield Posterior.of(Row(stored.design, stored.model, task), of_row, variance.mean())


def _term_draws(posterior: Posterior) -> dict[str, NDArray]:
    """(draws, terms) in the sampler's units."""
    row, found, others = posterior.row, {}, posterior.get("term_state")
    for at, (name, entry) in enumerate(PER_TERM.items()):
        by_slot = posterior.get(name)
        by_slot = by_slot.reshape(len(by_slot), -1) * np.ones(row.slots)
        found[name] = (np.hstack([by_slot, others[..., at]]) if others.ndim > 1 else by_slot)[:, row.terms.place]
        found[name] /= row.term_units if entry.in_units else 1
    return found


def _error_draws(posterior: Posterior) -> ErrorParameters:
    level, scale, persistence = (
        posterior.get(f"log_variance_{name}")[:, None] for name in ("level", "scale", "persistence")
    )
    dof = posterior.get("dof", np.inf)[:, None]
    finite = np.where(np.isfinite(dof), dof, 1.0)
    weights = posterior.get("driver_weight", 1.0).reshape(len(dof), -1) * posterior.row.driven
    ratio = gammaln((finite + 1) / 2) - gammaln(finite / 2)
    return ErrorParameters(level - np.log(posterior.row.variance_unit), scale, persistence, dof, ratio, weights)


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


def _rounded(values: NDArray) -> NDArray:
    """As `round_latents` does."""
    return values.astype(np.float32).astype(float, order="C")


def in_lanes(values: NDArray) -> NDArray:
    """From (particles, n) to (G, n, L)."""
    return np.ascontiguousarray(values.reshape(len(values) // LANES, LANES, values.shape[1]).swapaxes(1, 2), float)


def by_particle(values: NDArray) -> NDArray:
    return values.swapaxes(1, 2).reshape(len(values) * LANES, values.shape[1])


def _long_run(posterior: Posterior, effects: NDArray) -> LongRun:
    """`effects` (T, drivers) are each one's on the log variance. It is for known features of zero."""
    row, (effect, known) = posterior.row, (part.sum(axis=1) for part in np.hsplit(effects, [len(DRIVERS)]))
    variance = posterior.mean_variance / row.variance_unit / np.exp(known).mean()
    if row.model.volatility == "stochastic":
        variance = min(variance, row.design.tuning.most_long_run * row.design.slots.block(row.task)[-1, -1])
    centred, lag = effect - effect.mean(), min(_PERSISTENCE_LAG, len(effect) // 5)
    correlation = float(centred[lag:] @ centred[:-lag]) / max(float(centred @ centred), 1e-300)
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


def _rules(row: Row, terms: TermParameters, errors: ErrorParameters, net_weights: NDArray, adapt: bool) -> Rules:
    model, (weights, moving, _) = row.model, row.terms
    sizes = block_diag(
        *(kind.moments for kind in row.design.all_inputs(row.task).values())
    )  # uncorrelated in the pilot
    drift, drifts = row.design.tuning, adapt and model.volatility == "stochastic"
    unit = np.exp(np.median(errors.level)) / np.sum(weights @ sizes * weights, axis=1)
    unit *= drifts and model.level and model.coefficients == "dynamic"
    unit[row.products] = 0
    # What has changed may change again: along the clocks' directions, and as far in any other.
    moves, sizes_of_terms = drifts * drift.clock_drift * row.clock_directions(), np.sqrt(unit)[:, None]
    spread = np.sqrt(np.sum(moves @ sizes * moves) / np.exp(np.median(errors.level)) / max(len(weights), 1))
    usual_steps = np.vstack([drift.moving_drift * weights[:moving], drift.static_drift * net_weights])
    shared_steps = np.vstack([usual_steps * sizes_of_terms, moves, spread * weights * sizes_of_terms])
    return Rules(
        terms=terms,
        errors=errors,
        weights=weights[:moving].copy(),
        level_drift=drift.level_drift**2 * unit[:moving],
        shared_drift=shared_steps.T @ shared_steps,
        log_variance_drift=drifts * drift.log_variance_drift,
        leap=drift.leap,
        spike_loading=spike_loading(model),
        renewal=drift.renewal,
        student=model.errors == "student",
        is_rounded=True,
    )


def _latents(row: Row, draws: dict[str, NDArray], levels: NDArray, deviation: NDArray, chosen: NDArray) -> Latents:
    """Of the particles that start from the `chosen` draws."""
    moving, own_draw = levels.shape[1], row.design.tuning.own_draw
    states = np.hstack([levels, draws["last_deviation"][:, :moving]])
    pooled = _as_in_slab(states, draws["last_slab"][:, :moving] > 0.5) if row.model.spike == "zero" else states
    covariance = (1 - own_draw**2) * _covariance(pooled)[np.tril_indices(2 * moving)]
    return Latents(
        mean=own_draw * states[chosen] + (1 - own_draw) * pooled.mean(axis=0),
        covariance=np.tile(covariance, (len(chosen), 1)),
        slab=draws["last_slab"][chosen, :moving],
        deviation=deviation[chosen],
        drift=np.zeros((len(chosen), 1)),
    )


def init_row(
    posterior: Posterior, drivers: NDArray, adapt: bool, seed: int, particles: int | None, rows: int
) -> RowState:
    """`drivers` are the row's on the fitted dates, and `rows` counts those of the whole fit."""
    row, task, position = posterior.row, posterior.row.task, posterior.row.design.slots.position
    (weights, moving, _), draws, errors = row.terms, _term_draws(posterior), _error_draws(posterior)
    terms = TermParameters(*(_rounded(draws[name][:, :moving]) for name in TermParameters._fields))
    errors = ErrorParameters(*map(_rounded, errors))
    levels, slopes = _set_apart(draws, moving)
    others, net_weights = draws["level"][:, moving:], weights[moving:] + slopes @ weights[:moving]

    # The leading 1 keeps these streams apart from the sampler's, which may have the same seed.
    seeds = np.random.SeedSequence([1, seed], spawn_key=(task.ordering, int(position[task]))).spawn(LANES + 1)
    size = -(-(particles or _particle_count(moving, rows)) // LANES) * LANES
    chosen = np.resize(np.random.default_rng(seeds[0]).permutation(len(levels)), size)
    last = posterior.get("last_log_variance")[:, None] - np.log(row.variance_unit)
    latents = _latents(row, draws, levels, last - errors.level, chosen)
    moves = adapt * row.design.tuning.clock_doubt * row.clock_directions()
    cloud = Cloud(
        terms=TermParameters(*(in_lanes(values[chosen]) for values in terms)),
        errors=ErrorParameters(*(in_lanes(values[chosen]) for values in errors)),
        latents=Latents(*(in_lanes(_rounded(values)) for values in latents)),
        weight=np.full((size // LANES, LANES), 1 / size),
        shared_mean=others.mean(axis=0) @ weights[moving:]
        + np.pad(row.centre, (0, len(row.feature)))
        - np.pad(row.pilot, (0, len(row.feature))),
        shared_covariance=net_weights.T @ _covariance(others) @ net_weights + moves.T @ moves,
        streams=new_streams(seeds[1:]),
    )
    kept = np.unique(chosen) if size >= LEAST_PARTICLES else slice(None)  # or these would outweigh the particles
    some = TermParameters(*(array[kept] for array in terms)), ErrorParameters(*(array[kept] for array in errors))
    rules = _rules(row, *some, net_weights, adapt)
    return RowState(rules, cloud, _long_run(posterior, drivers * errors.driver_weight.mean(axis=0)))
