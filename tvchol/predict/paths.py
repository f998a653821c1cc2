"""Simulated futures. The rows move together, because each date's drivers and lags depend on all of them."""

import uuid
from collections.abc import Iterator
from itertools import repeat
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
from numpy.typing import NDArray

from tvchol.base.limits import BLOCK_BYTES
from tvchol.engine.dispatch import one_blas_thread
from tvchol.predict.filter.cloud import ErrorParameters, Latents, TermParameters
from tvchol.predict.filter.panel import Stepped, forecast_of
from tvchol.predict.filter.start import RowState, by_particle
from tvchol.predict.predictive import Learnt, Predictive, own_inverse_dof
from tvchol.terms.drivers import Indices, moves, next_indices, row_drivers
from tvchol.terms.factors import Factors
from tvchol.terms.kind import Task
from tvchol.terms.lags import Lags
from tvchol.terms.slots import Slots

BATCH = 2048


def _roots(covariance: NDArray) -> NDArray:
    """Cholesky factors that tolerate states known exactly."""
    diagonal = np.abs(np.diagonal(covariance, axis1=-2, axis2=-1))
    jitter = 1e-7 * diagonal + 1e-12 * diagonal.sum(axis=-1, keepdims=True) + 1e-300
    return np.linalg.cholesky(covariance + jitter[..., None] * np.eye(diagonal.shape[-1]))


def _t_weights(dof: NDArray | float, generator: np.random.Generator, shape: Any = None) -> NDArray:
    """Of mean 1."""
    return (dof - 2) / generator.chisquare(dof, shape)


class _RowPaths:
    """BATCH draws of one row's state, on the first date ahead and then on each later one."""

    def __init__(self, state: RowState, generator: np.random.Generator) -> None:
        cloud, self.rules, self.generator = state.cloud, state.rules, generator
        points = (generator.permutation(BATCH) + generator.random()) / BATCH
        chosen = np.searchsorted(cloud.weight.ravel().cumsum()[:-1], points)
        self.terms = TermParameters(*(by_particle(values)[chosen] for values in cloud.terms))
        self.errors = ErrorParameters(*(by_particle(values)[chosen] for values in cloud.errors))
        latents = Latents(*map(by_particle, cloud.latents))
        self.slab, self.deviation, self.drift = (
            latents.slab[chosen] > 0.5,
            latents.deviation[chosen],
            latents.drift[chosen],
        )
        states = latents.mean[chosen]
        size, lower = states.shape[1], np.tril_indices(states.shape[1])
        for part in np.array_split(np.arange(BATCH), 1 + BATCH * size**2 // 2_000_000):
            distinct, which = np.unique(chosen[part], return_inverse=True)
            covariance = np.zeros((len(distinct), size, size))
            covariance[:, *lower] = latents.covariance[distinct]
            states[part] += (_roots(covariance)[which] @ generator.normal(size=(len(part), size, 1)))[..., 0]
        self.level, self.path = np.split(states, 2, axis=1)
        values, vectors = np.linalg.eigh(cloud.shared_covariance)
        self.shared = (
            cloud.shared_mean + generator.normal(size=(BATCH, len(values))) @ (vectors * values.clip(0) ** 0.5).T
        )

    def advance(self) -> None:
        terms, errors, normal = self.terms, self.errors, self.generator.normal
        self.slab = self.generator.random(self.slab.shape) < np.where(self.slab, terms.stay_slab, 1 - terms.stay_spike)
        self.path = terms.persistence * self.path + np.sqrt(1 - terms.persistence**2) * normal(size=self.path.shape)
        shock = errors.scale * np.sqrt(1 - errors.persistence**2) * normal(size=(BATCH, 1))
        self.deviation = errors.persistence * self.deviation + shock

    def draw(self, drivers: NDArray, mean_variance: float, shared_tail: float) -> tuple[NDArray, NDArray]:
        """Each path's coefficients on the inputs, and its error.

        The variances keep their shape over the paths, and are scaled to the mean that the forecast gives.
        """
        errors, in_spike = self.errors, self.rules.spike_loading * self.level + self.terms.spike_scale * self.path
        terms = np.where(self.slab, self.level + self.terms.slab_scale * self.path, in_spike)
        log_variance = (errors.level + self.deviation + self.drift)[:, 0] + np.sum(
            errors.driver_weight * drivers, axis=1
        )
        variance = np.exp(log_variance - log_variance.max())
        variance *= mean_variance / variance.mean()
        if self.rules.student:
            dof = errors.dof[:, 0]
            variance *= _t_weights(
                1 / own_inverse_dof(1 / dof, shared_tail).clip(1e-4) if shared_tail else dof, self.generator
            )
        return self.shared + terms @ self.rules.weights, np.sqrt(variance) * self.generator.normal(size=BATCH)


class SimulatedDate(NamedTuple):
    """Of BATCH paths, in the user's units."""

    values: NDArray  # (BATCH, N)
    innovations: NDArray  # (BATCH, N)
    past: NDArray  # (BATCH, lags N) centred


class _Wildness(NamedTuple):
    """The t weight that all errors share, those of the factors too."""

    inverse_dof: float
    sizes: NDArray  # (steps, BATCH) its root

    @classmethod
    def drawn(cls, inverse_dof: float, steps: int, generator: np.random.Generator) -> "_Wildness":
        weights = _t_weights(1 / inverse_dof, generator, (steps, BATCH)) if inverse_dof else np.ones((steps, 1))
        return cls(inverse_dof, np.sqrt(weights))


def _learnt_errors(
    learnt: Learnt | None, variance: NDArray, shared_tail: float, generator: np.random.Generator
) -> tuple[NDArray, NDArray]:
    """What multiplies each row's error (N,), and what the learnt factors add to it (BATCH or 1, N)."""
    if learnt is None or not learnt.loadings.any():
        return np.ones(len(variance)), np.zeros((1, len(variance)))
    shape, dof = (
        (BATCH, learnt.loadings.shape[2]),
        1 / own_inverse_dof(np.array(1 / learnt.dof), shared_tail).clip(1e-4),
    )
    factors = generator.normal(size=shape) * np.sqrt(_t_weights(dof, generator, shape))
    return np.sqrt(learnt.kept[0]), factors @ learnt.loadings[0].T * np.sqrt(variance)


def _factor_steps(
    stepped: Stepped, ordering: int, exog: NDArray, batch: int, wild: _Wildness
) -> Iterator[tuple[NDArray, NDArray]]:
    """Each step's scores (BATCH, K), and the factors: the scores shrunk until they hold none of the series' noise."""
    for block in stepped[1:]:
        noisy, clean = map(np.linalg.cholesky, forecast_of(stepped, ordering, ahead=True).factor_covariances())
        for step, shrink in zip(
            steps([block], ordering, exog[:, :0], batch, wild), clean @ np.linalg.inv(noisy), strict=True
        ):
            yield step.values, step.values @ shrink.T
    yield from repeat((np.zeros((BATCH, 0)),) * 2)


def steps(
    stepped: Stepped, ordering: int, exog: NDArray, batch: int, wild: _Wildness | None = None
) -> Iterator[SimulatedDate]:
    state, design = stepped[0].state, stepped[0].state.design
    generator = np.random.default_rng(np.random.SeedSequence([2, state.seed], spawn_key=(ordering, batch)))
    rows = {row: _RowPaths(stepped[0].first_ahead[Task(ordering, row)], generator) for row in design.order(ordering)}
    indices = Indices(*(np.repeat(index[None], BATCH, axis=0) for index in state.indices[ordering]))
    lagged, pilot = state.recent.values.size, design.lags.dense_pilot_alpha()
    past = generator.normal(state.recent.values.ravel(), np.sqrt(state.recent.variance.ravel()), (BATCH, lagged))
    # A path with explosive coefficients then drifts, and cannot run away.
    limit = np.full(pilot.shape[1], np.inf)
    limit[1 : 1 + lagged] = design.tuning.most_predictor * np.maximum(
        design.lags.predictor_scale[1 : 1 + lagged], np.abs(past).mean(axis=0)
    )
    wild = wild or _Wildness.drawn(float(design.shared_tail[0]), len(exog), generator)
    factors, learnt = (
        _factor_steps(stepped, ordering, exog, batch, wild),
        next(iter(stepped[0].learnt[ordering:]), None),
    )
    variances = np.column_stack([stepped[0].ahead[Task(ordering, row)].variance for row in range(len(rows))])
    for step, outside in enumerate(exog - design.lags.predictor_centre[1 + lagged :]):
        x = np.hstack([np.ones((BATCH, 1)), past, np.tile(outside, (BATCH, 1))])[:, : pilot.shape[1]]
        today, held = np.zeros((BATCH, len(rows)), order="F"), x.clip(-limit, limit)
        (scores, common), known = next(factors), stepped[0].future[step]
        shocks, none = today.copy() if held.size else today, 0 * held
        columns = {Slots.DIM: today, Lags.DIM: held, Factors.DIM: common}
        kept, added = _learnt_errors(learnt, variances[step], wild.inverse_dof, generator)
        for row, paths in rows.items():
            if step:
                paths.advance()
            task = Task(ordering, row)
            drivers, inputs = row_drivers(design, task, indices, known, state.model), design.input_values(task, columns)
            slopes, error = paths.draw(drivers, variances[step, row], wild.inverse_dof)
            if design.known.width:
                slopes = slopes @ design.known.maps(task, inputs.shape[1], known[None])[0].T
            error = wild.sizes[step] * (kept[row] * error + added[:, row])
            today[:, row] = np.sum(slopes * inputs, axis=1) + error
            if held.size:
                inputs = design.input_values(task, columns | {Slots.DIM: shocks, Lags.DIM: none})
                shocks[:, row] = np.sum(slopes * inputs, axis=1) + error
        shared = common @ design.factors.pilot_loading.T
        centred = x @ pilot.T + design.scale * today + shared
        yield SimulatedDate(design.centres(known[None]) + centred, design.scale * shocks + shared, past)
        past = np.hstack([centred, past])[:, :lagged]
        indices = next_indices(
            indices,
            *moves(today, scores, known, design, ordering),
            design.drivers.pilot_weight[ordering],
            state.model,
            design.tuning,
        )


def simulate_paths(stepped: Stepped, exog: NDArray, count: int, summed: bool = False) -> NDArray:
    """(count, horizon, N), or with `summed` (count, 1, N). Path i is from ordering i mod O, so that they mix."""
    orderings, series = stepped[0].state.design.slots.position.shape
    simulated = np.zeros((count, 1 if summed else len(exog), series))
    with one_blas_thread():
        for ordering in range(orderings):
            of_ordering = simulated[ordering::orderings]
            for batch in range(-(-len(of_ordering) // BATCH)):
                part = of_ordering[batch * BATCH : (batch + 1) * BATCH]
                for step, (values, _, _) in enumerate(steps(stepped, ordering, exog, batch)):
                    part[:, 0 if summed else step] += values[: len(part)]
    return simulated


def _fields(parts: list[Predictive], seed: int, numbers: NDArray) -> NDArray:
    """(path, horizon, N)"""
    found = []
    for number in numbers:
        part, generator = parts[number % len(parts)], np.random.default_rng([7, seed, number])
        errors, shape = part.errors, part.errors.variance.shape
        variance = (
            errors.variance * _t_weights(1 / errors.inverse_dof.clip(1e-4), generator) + errors.parameter_variance
        )
        found.append(part.mean + part.effects((np.sqrt(variance) * generator.normal(size=shape))[..., None])[..., 0])
    return np.array(found)


def drawn_fields(parts: list[Predictive], count: int, seed: int) -> da.Array:
    """Lazy paths of very many series. Each step is drawn from its own forecast, so a large move raises no later one."""
    numbers = da.arange(count, chunks=max(int(BLOCK_BYTES // parts[0].mean.nbytes), 1))
    given = dask.delayed(parts, f"forecast-{uuid.uuid4().hex}", traverse=False), None, seed, None, numbers, "p"
    sizes = dict(zip("hn", parts[0].mean.shape, strict=True))
    return da.blockwise(_fields, "phn", *given, new_axes=sizes, meta=np.empty((0, 0, 0)))
