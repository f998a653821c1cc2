"""What a large cluster could gain, measured on a small machine. The simulation needs the `s3` extra."""

import argparse
import socket
import subprocess
import sys
import tempfile
import time
import warnings
from collections import defaultdict
from itertools import count
from pathlib import Path
from typing import Any
from unittest.mock import patch

import dask
import numpy as np
import pandas as pd
from benchmark_scale import QUIET_DASK
from benchmarks.whole_fit import factor_panel
from distributed import Client

import tvchol
from tvchol.design.row import Row, RowData
from tvchol.engine import dispatch
from tvchol.sampler.convergence import RHAT_LIMIT
from tvchol.sampler.record import new_draws
from tvchol.stages import rows as sampling
from tvchol.stages import task
from tvchol.store import draws
from tvchol.store.read import Stored

OPTIONS: dict[str, Any] = {"model": tvchol.Model(factors="auto"), "dates": "latest", "seed": 1, "progress": False}
THREADS, PROCESSES, REQUEST_SECONDS = 64, 2, 0.02


def bound(panel: pd.DataFrame) -> np.ndarray:
    """The fit runs on threads. Each set of tasks waits for the one before, so the chain is their longest ones."""
    seconds, stages, attempt, get = defaultdict[int, list[float]](list), count(), dispatch._attempt, dask.threaded.get

    def timed(*arguments: Any) -> Any:
        started = time.thread_time()
        result = attempt(*arguments)
        seconds[max(seconds)].append(time.thread_time() - started)
        return result

    def next_stage(*arguments: Any, **options: Any) -> Any:
        seconds[next(stages)].append(0)
        return get(*arguments, **options)

    with (
        patch.object(dispatch, "_attempt", timed),
        patch.object(dask.threaded, "get", next_stage),
        tempfile.TemporaryDirectory() as store,
    ):
        started, clock = time.process_time(), time.perf_counter()
        fit = tvchol.fit(panel, store, **OPTIONS)
        total, wall = time.process_time() - started, time.perf_counter() - clock
        files, rhat = sum(path.is_file() for path in Path(store).rglob("*")), fit.diagnostics()["rhat"]
        rows = fit.tree["sample_stats"]["seconds"].values.ravel()
    driver, chain = total - sum(map(sum, seconds.values())), sum(map(max, seconds.values()))
    print(
        f"{panel.shape[1]} series: {total:.0f} CPU s in {wall:.0f} s; driver {driver:.1f} s, chain {chain:.1f} s, "
        f"bound {total / (driver + chain):.0f}; {np.sum(rhat > RHAT_LIMIT)} of {len(rhat)} rows unconverged; "
        f"{files / len(rhat):.1f} files a row",
        flush=True,
    )
    return rows


def _sleep_in_place_of_sampling(seconds: np.ndarray) -> None:
    """On a worker. A row writes the pilot's estimates, in files of the true sizes."""

    def sleep(
        job: task.RowsJob, stored: Stored, row: Row, data: RowData, weights: np.ndarray, _: float, sink: task.RowSink
    ) -> dict[str, float]:
        time.sleep(slept := seconds[row.task.row % len(seconds)])
        chains, dates, columns = stored.settings.chains, len(data.values), row.matrix.shape[1]
        named = row.named(
            new_draws(chains, stored.settings.draws, len(job.kept), *row.matrix.shape[::-1], row.driven.sum()),
            data,
            job.kept,
        )
        named["variance"] = np.full_like(named["variance"], row.variance_unit)
        means = {
            "coefficients": np.zeros((chains, dates, columns)),
            "variance": np.full((chains, dates), row.variance_unit),
        }
        means["coefficients"][..., row.columns["loading"]] = row.design.factors.pilot_loading[row.task.row]
        means |= dict.fromkeys(("volatility_acceptance", "dof_acceptance"), np.ones(chains))
        means |= {"scale_acceptance": np.ones((chains, row.slots)), "inclusion": np.zeros((chains, dates, 0))}
        values = draws.stored_draws(named, weights.T, len(job.kept), row.terms.place)
        sink.add(values | draws.stored_means(means, weights.T), 0)
        return dict.fromkeys(("rhat", "ess", "thin", "tune", "dates_used", "dates_filled"), 1.0) | {"seconds": slept}

    task._sample = sleep


def simulation(seconds: np.ndarray, series: int) -> None:
    """Only the sampler is replaced. The pilot, the search, Dask and the requests share this machine's cores."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    storage = {"key": "made-up", "secret": "made-up", "endpoint_url": f"http://127.0.0.1:{port}"}
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0", "memory_limit": None}
    command = [sys.executable, str(Path(__file__).parent / "benchmarks/slow_s3.py"), str(port), str(REQUEST_SECONDS)]
    complete, sampled = sampling.Sampling.complete, list[float]()

    def timed(stage: sampling.Sampling) -> None:
        started, cpu = time.perf_counter(), time.process_time()
        complete(stage)
        sampled.extend([time.perf_counter() - started, time.process_time() - cpu])

    with (
        subprocess.Popen(command) as server,
        dask.config.set(QUIET_DASK),
        patch.object(sampling.Sampling, "complete", timed),
    ):
        try:
            with Client(n_workers=PROCESSES, threads_per_worker=THREADS // PROCESSES, **local) as client:
                client.run(_sleep_in_place_of_sampling, seconds)
                started = time.perf_counter()
                fit = tvchol.fit(factor_panel(1000, series), "s3://bucket/fit", storage_options=storage, **OPTIONS)
                wall = time.perf_counter() - started
                ideal = fit._stored.read("sample_stats/seconds", np.arange(series)).sum() / THREADS
        finally:
            server.terminate()
    print(
        f"Simulation of {series} series on {THREADS} threads: the sleeps alone would take {ideal:.1f} s. Sampling "
        f"took {sampled[0]:.1f} s ({ideal / sampled[0]:.0%} of the ideal speed-up), and the whole fit "
        f"{wall:.1f} s ({ideal / wall:.0%}). The driver and the scheduler used {sampled[1]:.1f} CPU s of the first"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--panel", nargs="*", default=[], help="files of returns, whose first 1,000 dates are fitted")
    parser.add_argument("--series", nargs="*", type=int, default=[200], help="widths of simulated panels")
    parser.add_argument("--simulate", type=int, default=2000, help="series that sleep as the first panel's rows took")
    options = parser.parse_args()
    warnings.simplefilter("ignore", tvchol.TvcholWarning)
    tvchol.fit(factor_panel(100, 8), **OPTIONS | {"model": tvchol.Model(factors=1)})  # compile, outside the timings
    panels = [tvchol.read_table(path).iloc[:1000] for path in options.panel]
    row_seconds = [bound(panel) for panel in [*panels, *(factor_panel(1000, series) for series in options.series)]]
    if options.simulate:
        simulation(row_seconds[0], options.simulate)
