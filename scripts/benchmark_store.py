"""What the store costs: beside Zarr's own writer and reader, beside another version, and in the driver's memory."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import xarray as xr
import zarr
from benchmarks.whole_fit import factor_panel

import tvchol
from tvchol.store import chunks
from tvchol.store.location import Location
from tvchol.store.variables import MOVEMENT, RESULTS

CASES = {"8 series": (1000, 8, 0), "30 series": (500, 30, 0), "50 series with factors": (500, 50, 3)}
_FIT = """
import json, pathlib, shutil, sys, time, pandas, tvchol
panel, options = pandas.read_parquet("panel.parquet"), {"model": tvchol.Model(factors=int(sys.argv[1])), "seed": 1}
def run(data, store):
    seconds = [time.process_time()]
    fit = tvchol.fit(data, store, progress=False, **options)
    for step in (int, lambda: fit.summary(time=data.index[::10]).compute(), fit.forecast):
        step()
        seconds.append(time.process_time())
    size = sum(path.stat().st_size for path in pathlib.Path(store).rglob("*") if path.is_file())
    shutil.rmtree(store)
    return [*(after - before for before, after in zip(seconds, seconds[1:])), size]
run(panel.iloc[:60, :8], "fit")
print(json.dumps(run(panel, "fit")))
"""
_DRIVER = """
import sys, tvchol, xarray
array = xarray.open_zarr("panel.zarr", consolidated=False)["value"]
model = tvchol.Model(factors="auto")
tvchol.fit(array, "fit", model=model, client=sys.argv[1], dates="latest", draws=10, thin=1, tune=10, progress=False)
print([line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")][0])
"""


def _python(code: str, argument: object, folder: str, path: str = "") -> str:
    command, environment = (
        [sys.executable, "-W", "ignore", "-c", code, str(argument)],
        os.environ | {"PYTHONPATH": path},
    )
    return subprocess.run(command, cwd=folder, env=environment, check=True, stdout=subprocess.PIPE, text=True).stdout


def beside_zarr(folder: str, length: int, series: int, factors: int) -> None:
    """The same files, with the same checksums. Writing counts all the results, and reading the draws of one date."""
    options: dict[str, Any] = {"model": tvchol.Model(factors=factors), "seed": 1, "progress": False}
    tvchol.fit(factor_panel(60, 8), **options)  # which loads the kernels
    started = time.process_time()
    store = tvchol.fit(factor_panel(length, series), f"{folder}/fit", **options)._stored.store
    fitting, ours = time.process_time() - started, Location(folder)
    arrays = {path: zarr.open_array(f"{folder}/fit/{path}") for path in RESULTS}
    array, dates = arrays[MOVEMENT], [slice(date, date + 1) for date in range(0, length, length // 10)]
    shards = [
        (cut, part, arrays[cut.path][part])
        for cut in map(store.cuts.__getitem__, RESULTS)
        for place in cut.places()
        for part in [tuple(slice(at * size, (at + 1) * size) for at, size in zip(place, cut.file, strict=True))]
    ]

    def our_write(shard: tuple[chunks.Cut, Any, np.ndarray]) -> None:
        ours.write({"ours": chunks.as_file(shard[0], chunks.encoded_chunks(shard[0], shard[2]), b"")})

    def their_write(shard: tuple[chunks.Cut, Any, np.ndarray]) -> None:
        arrays[shard[0].path][shard[1]] = shard[2]

    def seconds(step: Callable[[Any], object], items: Iterable[Any]) -> float:
        started = time.process_time()
        for item in items:
            step(item)
        return time.process_time() - started

    reads = (
        seconds(lambda date: store.array(MOVEMENT, time=date), dates),
        seconds(lambda date: array[:, :, date], dates),
    )
    writes = seconds(our_write, shards), seconds(their_write, shards)
    print(
        f"{series} series: Zarr takes {writes[1] / writes[0]:.1f} times as long to write, which would add "
        f"{(writes[1] - writes[0]) / fitting:.0%} to the fit, and {reads[1] / reads[0]:.1f} times to read a date"
    )


def beside_a_checkout(folder: str, other: str, pairs: int = 3) -> None:
    for name, (dates, series, factors) in CASES.items():
        factor_panel(dates, series).rename(columns=str).to_parquet(f"{folder}/panel.parquet")
        runs = [json.loads(_python(_FIT, factors, folder, path)) for path in [other, ""] * pairs]
        ratios = np.median(np.divide(runs[1::2], runs[::2]), axis=0)
        parts = zip(("fit", "summary", "forecast", "size"), ratios, strict=True)
        print(f"{name}, over the other version:", *(f"{part} {ratio:.2f}" for part, ratio in parts), flush=True)


def driver_memory(folder: str) -> None:
    """The scheduler and the workers are other processes, and the input is lazy."""
    from distributed import LocalCluster

    peaks, local = [], {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster:
        for series in (500, 5000):
            array = xr.DataArray(factor_panel(1000, series), dims=("time", "series"), name="value")
            place = tempfile.mkdtemp(dir=folder)
            array.chunk(series=250).to_zarr(f"{place}/panel.zarr", consolidated=False)
            peaks.append(int(_python(_DRIVER, cluster.scheduler_address, place)) / 1e3)
    print(
        f"The driver's peak: {peaks[0]:.0f} MB at 500 series, {peaks[1]:.0f} at 5,000: {peaks[1] / peaks[0]:.2f} times"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", choices=("zarr", "memory"), default=("zarr", "memory"))
    parser.add_argument("--against", help="a checkout of another version, to compare times and sizes with")
    options = parser.parse_args()
    warnings.simplefilter("ignore", tvchol.TvcholWarning)
    with tempfile.TemporaryDirectory() as scratch:
        if "zarr" in options.only:
            for case in ((1000, 8, 0), (120, 200, 3)):
                beside_zarr(tempfile.mkdtemp(dir=scratch), *case)
        if options.against:
            beside_a_checkout(scratch, os.path.abspath(options.against))
        if "memory" in options.only:
            driver_memory(scratch)
