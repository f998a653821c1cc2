"""The cost of a sweep, in passes of a plain scalar Kalman filter timed in the same run."""

import math
import time
from collections.abc import Callable

import numba
import numpy as np

import tvchol
from tvchol.sampler.chains import Chains
from tvchol.sampler.start import Regression

DATES, CHAINS = 1000, 4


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
    chains = Chains(Regression.plain(y, x, np.ones(DATES)), tvchol.Model(), CHAINS, np.random.SeedSequence(0))
    chains.tune(100)
    return chains


def sweep_seconds(regressors: int, repeats: int = 7) -> float:
    """Of one chain of one row under the default model, running means included."""
    chains = tuned_chains(regressors)
    return least_cpu_time(lambda: chains.sample(100), repeats) / (100 * CHAINS)
