"""What a large cluster could gain, measured on a small machine."""

import argparse
import tempfile
import time
import warnings
from collections import defaultdict
from itertools import count, cycle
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
from tvchol.engine import dispatch
from tvchol.sampler import run_length
from tvchol.sampler.chains import Chains
from tvchol.sampler.convergence import RHAT_LIMIT
from tvchol.stages import rows as sampling

OPTIONS: dict[str, Any] = {"model": tvchol.Model(factors="auto"), "dates": "latest", "seed": 1, "progress": False}
THREADS, PROCESSES, DATES = 64, 2, 240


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
    """On a worker. A row repeats the draw of one sweep, in files of the true sizes."""
    pauses = cycle(seconds)

    def sleep(chains: Chains, settings: Any, block: int, write: Any, most_thin: float) -> dict[str, float]:
        time.sleep(next(pauses))
        repeated = chains.draw(1, 1).part(draws=np.zeros(block, int))
        for number in range(settings.draws // block):
            write(repeated, number)
        return dict.fromkeys(("rhat", "ess", "thin", "tune"), 1.0)

    run_length.run = sleep


def simulation(seconds: np.ndarray, series: int) -> None:
    """Only the sampler is replaced. The design, Dask and the store share this machine's cores."""
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0", "memory_limit": None}
    complete, sampled, panel = sampling.Sampling.complete, list[float](), factor_panel(DATES, series)

    def timed(stage: sampling.Sampling) -> None:
        started, cpu = time.perf_counter(), time.process_time()
        complete(stage)
        sampled.extend([time.perf_counter() - started, time.process_time() - cpu])

    with (
        dask.config.set(QUIET_DASK),
        patch.object(sampling.Sampling, "complete", timed),
        tempfile.TemporaryDirectory() as store,
        Client(n_workers=PROCESSES, threads_per_worker=THREADS // PROCESSES, **local) as client,
    ):
        client.run(_sleep_in_place_of_sampling, seconds)
        started = time.perf_counter()
        tvchol.fit(panel, store, **OPTIONS)
        wall, ideal = time.perf_counter() - started, series * seconds.mean() / THREADS
    print(
        f"Simulation of {series} series on {THREADS} threads: the sleeps alone would take {ideal:.1f} s. Sampling "
        f"took {sampled[0]:.1f} s ({ideal / sampled[0]:.0%} of the ideal speed-up), and the whole fit "
        f"{wall:.1f} s ({ideal / wall:.0%}). The driver and the scheduler used {sampled[1]:.1f} CPU s of the first"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--panel", nargs="*", default=[], help="files of returns, whose first 1,000 dates are fitted")
    parser.add_argument("--series", nargs="*", type=int, default=[200], help="widths of simulated panels")
    parser.add_argument("--dates", type=int, default=1000, help="of those")
    parser.add_argument("--simulate", type=int, default=2000, help="series that sleep as the first panel's rows took")
    options = parser.parse_args()
    warnings.simplefilter("ignore", tvchol.TvcholWarning)
    tvchol.fit(factor_panel(100, 8), **OPTIONS | {"model": tvchol.Model(factors=1)})  # compile, outside the timings
    panels = [tvchol.read_table(path).iloc[:1000] for path in options.panel]
    row_seconds = [
        bound(panel) for panel in [*panels, *(factor_panel(options.dates, series) for series in options.series)]
    ]
    if options.simulate:
        simulation(row_seconds[0], options.simulate)
