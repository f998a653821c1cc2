"""The cost of a sweep and of each move, in passes of a plain scalar Kalman filter timed in the same run."""

import math
import time
from collections.abc import Callable

import numba
import numpy as np

import tvchol
from tvchol.sampler.chains import Chains
from tvchol.sampler.levels import update_levels
from tvchol.sampler.paths import update_path
from tvchol.sampler.record import accumulate
from tvchol.sampler.regimes import update_regimes
from tvchol.sampler.sweep import isolate, update_hyperparameters
from tvchol.sampler.transport import update_jointly
from tvchol.sampler.volatility import update_tails, update_variance

DATES, CHAINS = 1000, 4
MOVES = (
    "regimes",
    "scale, persistence and path",
    "transitions and Q",
    "joint levels",
    "joint volatility move",
    "t weights",
    "mixture and log variance",
    "running means",
)


def least_cpu_time(call: Callable[[], object], repeats: int = 7) -> float:
    call()
    times = []
    for _ in range(repeats):
        started = time.process_time()
        call()
        times.append(time.process_time() - started)
    return min(times)


@numba.njit(error_model="numpy")
def _kalman_log_likelihood(y, x, phi):
    mean, variance, total = 0.0, 1.0, 0.0
    for t in range(len(y)):
        inverse = 1 / (x[t] * x[t] * variance + 1)
        error = y[t] - x[t] * mean
        total += math.log(inverse) - error * error * inverse
        mean = phi * (mean + variance * x[t] * error * inverse)
        variance = phi * phi * variance * inverse + (1 - phi * phi)
    return total / 2


def pass_seconds() -> float:
    y, x = np.random.default_rng(0).normal(size=(2, DATES))
    return least_cpu_time(lambda: [_kalman_log_likelihood(y, x, 0.97) for _ in range(2000)]) / (2000 * DATES)


def tuned_chains(regressors: int) -> Chains:
    generator = np.random.default_rng(0)
    x = generator.normal(size=(regressors, DATES)) + generator.normal(size=DATES)
    y = 0.3 * x[:3].sum(axis=0) + generator.standard_t(6, DATES)
    chains = Chains(y, x, np.ones(DATES), tvchol.Model(), CHAINS, np.random.SeedSequence(0))
    chains.tune(100)
    return chains


def sweep_seconds(regressors: int, repeats: int = 7) -> float:
    """Of one chain of one row under the default model, running means included."""
    chains = tuned_chains(regressors)
    return least_cpu_time(lambda: chains.sample(100), repeats) / (100 * CHAINS)


def panel_sweep_seconds(series: int) -> float:
    rows = np.bincount(np.arange(series).clip(max=25))
    return sum(count * sweep_seconds(regressors, 3) for regressors, count in enumerate(rows))


@numba.njit(error_model="numpy")
def _first_moves(prior, data, state, work, sums, count):
    spike_loading = prior.coefficient.spike_loading
    for _ in range(10):
        for j in range(len(data.regressors)):
            isolate(data, state, j, spike_loading, work)
            if count > 1:
                update_path(prior.coefficient, state.coefficients, j, work, state.streams, 0.0)
            update_regimes(state, j, data.regressors[j], spike_loading, work)
            if count > 2:
                update_hyperparameters(prior, state, j, work)
        if count > 3:
            update_levels(prior, data, state, work)
        if count > 4:
            update_jointly(prior, data, state, work, 0.0)
        if count > 5:
            update_tails(prior, data, state, work, 0.0)
        if count > 6:
            update_variance(prior, data, state, work, 0.0)
        if count > 7:
            accumulate(state, prior.coefficient.spike_ratio, sums)


def move_shares() -> dict[str, float]:
    """What each move adds to a sweep of the moves before it, so that the caches behave as in a real run."""
    chains = tuned_chains(25)
    state, sums = chains.groups[0]
    times = np.empty((150, len(MOVES)))
    # Short calls in turn, so that a slow spell of the machine falls on all moves alike.
    for turn, move in np.ndindex(times.shape):
        started = time.perf_counter()
        _first_moves(chains.prior, chains.data, state, chains.work, sums, move + 1)
        times[turn, move] = time.perf_counter() - started
    totals = np.median(times, axis=0)
    return dict(zip(MOVES, np.diff(totals, prepend=0) / totals[-1], strict=True))
