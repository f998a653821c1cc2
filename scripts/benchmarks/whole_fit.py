"""A default fit from end to end: where its time goes, whether it converges, and what reading it costs."""

import resource
import tempfile
import time
import warnings
from contextlib import ExitStack
from unittest.mock import patch

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import tvchol
from tvchol.engine.dispatch import local_threads
from tvchol.sampler.convergence import RHAT_LIMIT, rhat_and_ess
from tvchol.sampler.monitor import Monitor
from tvchol.stages import run
from tvchol.store.write import Shards, Writer


def factor_panel(dates: int, series: int) -> pd.DataFrame:
    """Returns with three volatile factors and heavy tails."""
    generator = np.random.default_rng(0)
    volatility = np.exp(0.4 * np.sin(np.arange(dates)[:, None] / generator.uniform(30, 90, 3)))
    common = volatility * generator.normal(size=(dates, 3)) @ generator.normal(0.4, 0.4, (3, series))
    return pd.DataFrame(
        common + 0.6 * generator.standard_t(6, (dates, series)),
        pd.bdate_range("2020", periods=dates) if dates < 50_000 else None,
    )


def _timed(function, spent: list[float], weight: int):
    def wrapper(*arguments, **options):
        started = time.perf_counter()
        result = function(*arguments, **options)
        spent.append(weight * (time.perf_counter() - started))
        return result

    return wrapper


def _numpy_mean(fit: tvchol.Fit, dates: pd.Index) -> tuple[np.ndarray, float]:
    """The same mean by batched numpy.linalg, and its CPU time, with the reading of the draws left out."""
    means, seconds = [], 0.0
    for date in dates:
        b, variance = fit.coefficients(date).values, fit.posterior["variance"].sel(time=date).values
        with threadpool_limits(1):
            started = time.process_time()
            mixing = np.linalg.inv(np.eye(b.shape[-1]) - b)
            means.append(((mixing * variance[..., None, :]) @ mixing.swapaxes(-1, -2)).mean(axis=(0, 1)))
            seconds += time.process_time() - started
    return np.array(means), seconds


def report_fit(panel: pd.DataFrame) -> None:
    threads, spent, grid = local_threads(), [], panel.index[:: max(len(panel) // 20, 1)]
    # Laying out the store leaves every core idle.
    overheads = [(run, "lay_out", threads), (Shards, "add", 1), (Writer, "write", 1)]
    overheads += [(Monitor, name, 1) for name in ("add", "verdict")]
    with tempfile.TemporaryDirectory() as folder, ExitStack() as patches:
        for owner, name, weight in overheads:
            patches.enter_context(patch.object(owner, name, _timed(getattr(owner, name), spent, weight)))
        started = time.perf_counter()
        fit = tvchol.fit(panel, folder, seed=1, progress=False)
        fit_seconds = time.perf_counter() - started
        print(f"  fit: {fit_seconds:.0f} s, of which writing and diagnostics {sum(spent) / threads / fit_seconds:.1%}")

        lower = np.tril_indices(panel.shape[1])
        rhat = np.array([rhat_and_ess(fit.covariance(date).values[..., *lower])[0] for date in grid])
        print(f"  R-hat at most {RHAT_LIMIT}: {np.mean(rhat <= RHAT_LIMIT):.2%} of entries at {len(grid)} dates")

        started = time.perf_counter()
        fit.summary()["mean"].compute()
        print(
            f"  the mean covariance at all dates takes {(time.perf_counter() - started) / fit_seconds:.0%} of the fit"
        )


def report_mean(panel: pd.DataFrame) -> None:
    """Against numpy.linalg. The chains are short, as the cost of reading draws does not depend on their values."""
    grid = panel.index[:: max(len(panel) // 20, 1)]
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        fit = tvchol.fit(panel, folder, thin=1, tune=20, seed=1, progress=False)
        expected, numpy_seconds = _numpy_mean(fit, grid)
        np.testing.assert_allclose(fit.summary(time=grid)["mean"].values, expected, rtol=1e-8, atol=1e-10)
        started, cpu_started = time.perf_counter(), time.process_time()
        fit.summary()["mean"].compute()
        wall, cpu = time.perf_counter() - started, time.process_time() - cpu_started
    speedup = numpy_seconds / len(grid) * len(panel) / cpu
    print(f"  {wall:.1f} s; in CPU time {speedup:.1f} times as fast as numpy.linalg")


def report_bands(series: int) -> None:
    """At one date, from 400 draws. The chains are short, as for `report_mean`."""
    panel = factor_panel(40, series)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        fit = tvchol.fit(panel, folder, thin=1, tune=5, dates=[panel.index[-1]], seed=1, progress=False)
        seconds = {}
        for name in ("mean", "mean", "quantiles"):  # the first compiles
            started = time.process_time()
            fit.summary()[name].compute()
            seconds[name] = time.process_time() - started
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"  CPU: mean {seconds['mean']:.1f} s, bands {seconds['quantiles']:.1f} s; peak memory {peak:.2f} GB")
