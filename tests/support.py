"""Data, short fits and processes that many tests share."""

import os
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import xarray as xr
import zarr
from distributed import Client
from scipy.signal import lfilter

import tvchol
from tvchol.design.basis import make_basis
from tvchol.design.pilots import choose_pilot
from tvchol.panel.schedule import Schedule

ROOT = Path(__file__).parents[1]
SHORT = {"chains": 2, "draws": 8, "thin": 2, "tune": 20, "seed": 1, "progress": False}
PLAIN = tvchol.Model(factors=0, lags=0, cycles=(), detrend=False)
TVCHOL = [sys.executable, "-m", "tvchol"]


def returns(dates=80, series=4, seed=0):
    """Correlated normal returns in unequal units, on business days."""
    generator = np.random.default_rng(seed)
    values = generator.normal(size=(dates, series)) + generator.normal(size=(dates, 1))
    names = [chr(97 + i) for i in range(series)] if series <= 26 else [f"s{i}" for i in range(series)]
    return pd.DataFrame(values * np.linspace(1, 2, series), pd.bdate_range("2020-01-01", periods=dates), names)


def short_fit(data, store=None, **changes):
    return tvchol.fit(data, store, **SHORT | changes)


def sound_fit(data, store=None, **changes):
    """Long enough to compare with a truth."""
    return short_fit(data, store, **{"chains": 4, "draws": 50, "thin": 4, "tune": 200} | changes)


def normals(dates, series, seed=0):
    return np.random.default_rng([seed, dates, series]).normal(size=(dates, series))


def pair(correlation, seed=0):
    """Two unit normal series with this path of correlations."""
    first, noise = normals(len(correlation), 2, seed).T
    return pd.DataFrame({"a": first, "b": correlation * first + np.sqrt(1 - correlation**2) * noise})


def autoregression(phi, dates, seed=0, mean=0.0):
    """A VAR with coefficients (lag, row, col), whose innovations are `returns`."""
    phi = np.asarray(phi, float)
    data = returns(dates + 100, phi.shape[1], seed)
    values = data.to_numpy().copy()
    for t in range(len(phi), len(values)):
        values[t] += np.einsum("lij,lj->i", phi, values[t - len(phi) : t][::-1])
    return pd.DataFrame(values[100:] + mean, data.index[:dates], data.columns)


def assert_same_draws(first, second):
    for group in ("posterior", "posterior_mean", "last_state"):
        xr.testing.assert_identical(first.tree[group].to_dataset(), second.tree[group].to_dataset())


def assert_positive_definite(matrices):
    matrices = np.asarray(matrices)
    assert matrices.dtype == np.float64
    assert np.isfinite(matrices).all()
    np.testing.assert_array_equal(matrices, matrices.swapaxes(-1, -2))
    np.linalg.cholesky(matrices)


def assert_mean(samples, expected, limit=4.5):
    """The mean over the first axis, of independent samples, is within `limit` standard errors."""
    samples = np.asarray(samples)
    scores = (samples.mean(axis=0) - expected) / (samples.std(axis=0, ddof=1) / np.sqrt(len(samples)))
    assert np.abs(scores).max() < limit


def assert_normal_moments(samples, mean, covariance):
    """Independent draws (n, k) have this mean and covariance."""
    assert_mean(samples, mean)
    centred = samples - mean
    assert_mean(centred[:, :, None] * centred[:, None], covariance)


def ar1_correlation(phi, dates):
    return phi ** np.abs(np.subtract.outer(np.arange(dates), np.arange(dates)))


def files(folder):
    return {path.relative_to(folder): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def finished_rows(store):
    flags = Path(store, "sample_stats/done")
    return list(np.flatnonzero(zarr.open_array(flags, mode="r")[:])) if (flags / "c/0/0").exists() else []


def wait_until(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def run_python(code, *arguments, cwd=None, **environment):
    """What a program prints in an interpreter of its own."""
    command = [sys.executable, "-c", code, *map(str, arguments)]
    environment = os.environ | {"PYTHONPATH": f"{ROOT / 'tests'}{os.pathsep}{ROOT / 'scripts'}"} | environment
    done = subprocess.run(command, capture_output=True, text=True, cwd=cwd, env=environment)
    assert done.returncode == 0, done.stderr
    return done.stdout


@contextmanager
def running(*command, **options):
    """A process that is killed, with its children, on the way out."""
    with psutil.Popen(list(map(str, command)), **options) as process:
        try:
            yield process
        finally:
            for member in [*process.children(recursive=True), process] if process.poll() is None else []:
                member.kill()


def local_cluster(workers, **options):
    return Client(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        protocol="tcp://",
        dashboard_address="127.0.0.1:0",
        **options,
    )


def factor_returns(dates=200, series=12, seed=0):
    """Two factors and one linked pair, in unequal units. Returns the panel and its covariance."""
    generator = np.random.default_rng(series)
    loadings = generator.normal((1, 0), (0.2, 0.7), (series, 2))
    root = np.hstack([loadings, np.eye(series)])
    root[3, 2 + 1] = 0.8
    root *= np.linspace(1, 2, series)[:, None]
    return returns(dates, series) * 0 + normals(dates, series + 2, seed) @ root.T, root @ root.T


def make_design(panel, model, order, orderings, seed):
    return choose_pilot(
        make_basis(panel, panel.iloc[:, :0], Schedule.blank(len(panel)), model, order, orderings, seed)
    ).design


def equicorrelated(correlation, series, seed=0):
    """Unit normal series, whose every pair has this path of correlations."""
    z, share = normals(len(correlation), series + 1, seed), np.asarray(correlation)[:, None]
    return returns(len(z), series) * 0 + np.sqrt(share) * z[:, :1] + np.sqrt(1 - share) * z[:, 1:]


def slow_noise(dates, series, carry, seed=0):
    """An AR(1) of unit variance."""
    return lfilter([np.sqrt(1 - carry**2)], [1, -carry], normals(dates + 200, series, seed), axis=0)[200:]
