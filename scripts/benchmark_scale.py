"""Time and peak memory of whole fits as the panel grows, and the gain from a second worker."""

import argparse
import heapq
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import NamedTuple

import dask
import numpy as np
import pandas as pd
import psutil
from benchmarks.whole_fit import factor_panel
from distributed import Client

import tvchol

CASES = ("default", "series", "dates", "workers", "factors", "huge")
PAIRS = 5
# As docs/cluster.md advises where the scheduler shares the workers' cores.
QUIET_DASK = {"distributed.admin.tick.interval": "500ms", "distributed.worker.profile.enabled": False}


class Usage(NamedTuple):
    seconds: float
    gigabytes: float


def measure(*arguments: object) -> Usage:
    started, peak = time.perf_counter(), 0
    process = psutil.Popen([sys.executable, "-m", "tvchol", *map(str, arguments)], stdout=subprocess.DEVNULL)
    while process.poll() is None:
        peak = max(peak, process.memory_info().rss)
        time.sleep(0.05)
    if process.returncode:
        raise SystemExit(f"tvchol {arguments[0]} failed")
    return Usage(time.perf_counter() - started, peak / 1e9)


def fit(folder: Path, panel: pd.DataFrame, *flags: object) -> Usage:
    dates, series = panel.shape
    panel.rename(columns=str).to_parquet(folder / "panel.parquet")
    usage = measure(
        "fit",
        folder / "panel.parquet",
        "--out",
        folder / "fit.zarr",
        "--overwrite",
        "--seed",
        1,
        "--no-progress",
        *flags,
    )
    size = sum(file.stat().st_size for file in (folder / "fit.zarr").rglob("*")) / 1e9
    print(
        f"{series} series by {dates} dates {' '.join(map(str, flags))}: "
        f"{usage.seconds:.0f} s, {usage.gigabytes:.2f} GB, store {size:.2f} GB, "
        f"worst R-hat {tvchol.open(folder / 'fit.zarr').diagnostics()['rhat'].max():.3f}",
        flush=True,
    )
    return usage


def export(folder: Path) -> None:
    usage = measure("export", folder / "fit.zarr", "--out", folder / "bands.parquet", "--overwrite")
    print(f"  export of means and bands: {usage.seconds:.0f} s, {usage.gigabytes:.2f} GB", flush=True)


def bands(folder: Path) -> None:
    """By the two routes that give them, on every 50th date."""
    found, seconds = tvchol.open(folder / "fit.zarr"), []
    dates = found.tree["posterior"]["time"].values[::50]
    for lazy in (
        found.summary("correlation", time=dates),
        found.correlation(dates).quantile([0.05, 0.5, 0.95], ("chain", "draw")),
    ):
        started = time.process_time()
        lazy.compute()
        seconds.append(time.process_time() - started)
    print(f"  correlation().quantile takes {seconds[1] / seconds[0]:.2f} times summary's {seconds[0]:.1f} CPU s")


def projected_efficiency(task_seconds: np.ndarray, workers: int) -> float:
    """Busy share of the workers if each takes the longest task left; it ignores the network and the driver."""
    loads = [0.0] * workers
    for seconds in sorted(task_seconds, reverse=True):
        heapq.heapreplace(loads, loads[0] + seconds)
    return task_seconds.sum() / (workers * max(loads))


def as_processes(workers: int) -> AbstractContextManager:
    return Client(
        n_workers=workers, threads_per_worker=1, host="127.0.0.1", protocol="tcp://", dashboard_address="127.0.0.1:0"
    )


def as_threads(workers: int) -> AbstractContextManager:
    return dask.config.set(num_workers=workers)


def fit_seconds(folder: Path, workers: AbstractContextManager) -> float:
    panel = factor_panel(1000, 36)
    with workers, tempfile.TemporaryDirectory(dir=folder) as store, warnings.catch_warnings():
        warnings.simplefilter("ignore", tvchol.TvcholWarning)
        tvchol.fit(panel.iloc[:100, :8], seed=1, progress=False)  # every worker loads the sampler
        started = time.perf_counter()
        tvchol.fit(panel, store, seed=1, progress=False)
        return time.perf_counter() - started


def compare_workers(folder: Path, kind: str, start: Callable[[int], AbstractContextManager]) -> None:
    """One pair of runs is too noisy on a shared machine. The pairs alternate in order, which cancels a drift."""
    ratios = []
    for pair in range(PAIRS):
        seconds = {workers: fit_seconds(folder, start(workers)) for workers in ((2, 1) if pair % 2 else (1, 2))}
        ratios.append(seconds[1] / seconds[2])
        print(f"36 series on {kind}: {seconds[1]:.1f} s on one, {seconds[2]:.1f} s on two", flush=True)
    print(f"  two {kind}: median {np.median(ratios):.2f} times as fast, from {min(ratios):.2f} to {max(ratios):.2f}")


def run_case(case: str, folder: Path) -> None:
    if case == "default":
        fit(folder, factor_panel(1000, 100))
        export(folder)
        bands(folder)
    elif case == "series":
        few, many = (fit(folder, factor_panel(1000, series), "--dates", "ME") for series in (50, 500))
        print(f"  ten times the series: {many.seconds / few.seconds:.1f} times the time")
        seconds = tvchol.open(folder / "fit.zarr").tree["sample_stats"]["seconds"].values.ravel()
        shares = ", ".join(f"{projected_efficiency(seconds, workers):.0%} on {workers}" for workers in (16, 64, 256))
        print(f"  projection from the 500 task times, not a measurement: efficiency {shares} workers")
    elif case == "factors":
        fit(folder, factor_panel(1000, 100), "--factors", "auto")
        few, many = (fit(folder, factor_panel(1000, n), "--factors", "auto", "--dates", "ME") for n in (200, 2000))
        print(f"  ten times the series: {many.seconds / few.seconds:.1f} times the time")
    elif case == "huge":
        fit(folder, factor_panel(1000, 5000), "--factors", "auto", "--dates", "ME")
    elif case == "dates":
        short, long = (fit(folder, factor_panel(dates, 12)) for dates in (1000, 10_000))
        print(f"  ten times the dates: {long.seconds / short.seconds:.1f} times the time")
    else:
        compare_workers(folder, "processes", as_processes)
        with dask.config.set(QUIET_DASK):
            compare_workers(folder, "processes with quiet Dask", as_processes)
        compare_workers(folder, "threads", as_threads)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CASES, default=CASES[:-1])
    parser.add_argument("--scratch", help="a folder with 10 GB free; by default the system's temporary one")
    parser.add_argument("--panel", help="instead, fit the first 1,000 dates of this file, with draws at month ends")
    options = parser.parse_args()
    tvchol.fit(factor_panel(100, 2), seed=1, progress=False).summary().compute()  # compile, outside the timings
    with tempfile.TemporaryDirectory(dir=options.scratch) as scratch:
        if options.panel:
            fit(Path(scratch), tvchol.read_table(options.panel).iloc[:1000], "--factors", "auto", "--dates", "ME")
        for chosen in () if options.panel else options.only:
            run_case(chosen, Path(scratch))
