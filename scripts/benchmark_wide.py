"""Panels that are designed in tiles: a real globe, simulated fields, and what screening costs on stocks."""

import argparse
import resource
import tempfile
import time
import warnings
from pathlib import Path
from unittest.mock import patch

import dask.array as da
import numpy as np
import pandas as pd
import psutil
import xarray as xr
from benchmarks import static_fields
from distributed import Client

import tvchol
from tvchol.design.tiles import shared

NINO = {"lat": slice(-5, 5), "lon": slice(190, 240)}
PLANTED = {"lat": slice(0, 24), "lon": slice(0, 72)}
SHORT = {"draws": 10, "tune": 10, "thin": 1}
QUIET = {"seed": 1, "progress": False}


def _peak() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def globe(file: str, store: str) -> None:
    """The bare call, from the file to El Nino's map."""
    started, field = time.process_time(), xr.open_dataarray(file)
    fit = tvchol.fit(field, store, **QUIET)
    fitted = time.process_time()
    fit.plot.map(NINO, slice(None)).figure.savefig(Path(store).with_suffix(".png"))
    size = sum(path.stat().st_size for path in Path(store).rglob("*") if path.is_file()) / 1e9
    print(fit, f"CPU: fit {fitted - started:.0f} s, map {time.process_time() - fitted:.0f} s", sep="\n")
    anomalies = field.groupby("time.month") - field.groupby("time.month").mean()
    sample = xr.corr(anomalies, anomalies.sel(lat=slice(5, -5), lon=NINO["lon"]).mean(("lat", "lon")), "time")
    found = fit.unstack(fit._period_summary("correlation", slice(None), on=NINO)["mean"].compute())
    print(f"The map agrees with the sample's at {float(xr.corr(found, sample)):.3f}")
    print(f"Peak {_peak():.2f} GB; store {size:.2f} GB", flush=True)


def ahead(file: str, store: str) -> None:
    """The log score a cell on the last quarter of the dates, of cells that never stand still."""
    field = xr.load_dataarray(file)
    field, dates = field.where((field.diff("time") == 0).mean("time") < 0.02), 3 * len(field) // 4
    fit = tvchol.fit(field[:dates], store, dates="latest", **QUIET)
    values = fit._geometry.table(field, fit.data.columns)[fit.data.columns].to_numpy(float)
    scores = static_fields.scores(values, dates, fit._stored.design.slots.regressor[0])
    print(f"{values.shape[1]} cells:", {name: round(score, 3) for name, score in scores.items()}, flush=True)
    print(f"  tvchol: {float(fit.filter(field[dates:])['log_score'].mean()) / values.shape[1]:.3f}", flush=True)


def simulated(cells: int) -> xr.DataArray:
    """Lazy. From the middle of its 240 dates on, the cells of one region share one more factor."""
    rows = round((cells / 2) ** 0.5)
    parts = [da.from_delayed(static_fields.smooth_dates(at, rows, 20), (20, rows, 2 * rows), float) for at in range(12)]
    labels = {"time": pd.date_range("2000", periods=240, freq="MS"), "lat": np.linspace(-60, 60, rows)}
    field = xr.DataArray(
        da.concatenate(parts), labels | {"lon": np.arange(2 * rows) * 180 / rows}, ("time", "lat", "lon")
    )
    factor = xr.DataArray(np.random.default_rng(99).normal(size=240) * (np.arange(240) >= 120), dims="time")
    return field + 1.2 * factor.chunk(20) * ((field.lat >= 0) & (field.lat <= 24) & (field.lon <= 72))


def cells(count: int, store: str) -> None:
    """On two worker processes. This process is the driver and the scheduler."""
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": None}
    with Client(n_workers=2, threads_per_worker=1, **local) as client:
        workers = [psutil.Process(pid) for pid in client.run(lambda: psutil.Process().pid).values()]

        def seconds() -> np.ndarray:
            return np.array([time.process_time(), sum(sum(each.cpu_times()[:2]) for each in workers)])

        tvchol.fit(simulated(200), **SHORT, **QUIET)  # which loads the kernels
        started, fit = seconds(), tvchol.fit(field := simulated(count), store, **SHORT, **QUIET)
        driver, tasks = 1e3 * (seconds() - started) / field[0].size
        print(
            f"{field[0].size} cells: {driver + tasks:.1f} ms a series, of which the driver and scheduler {driver:.2f}"
        )
        print(
            f"  peak of the driver {_peak():.2f} GB, and of a worker {max(client.run(_peak).values()):.2f} GB",
            flush=True,
        )
        planted = set(fit._names[fit._geometry.positions(fit._names, PLANTED)])
        for line in fit.changes().itertuples():
            inside = len(planted.intersection(line.series))
            print(f"  {line.kind} on {line.date:%Y-%m}, {line.before:.2f} to {line.after:.2f}: ", end="")
            print(f"{len(line.series)} cells, with {inside} of the {len(planted)} that changed on 2010-01")
        print(f"  peak of the driver with that search {_peak():.2f} GB", flush=True)


def screened(file: str, _: str) -> None:
    """The first 1,000 dates are fitted, and the next 250 scored."""
    data = tvchol.read_table(file)
    for name, most in {"the full search": shared.MOST_WHOLE, "tiles": 0}.items():
        with patch.object(shared, "MOST_WHOLE", most):
            fit = tvchol.fit(data[:1000], dates="latest", **QUIET)
        print(f"  {name}: {float(fit.filter(data[1000:1250])['log_score'].mean()):.2f}, with {fit.chosen}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--globe", help="a NetCDF file of monthly sea temperatures, to fit and to map")
    parser.add_argument("--ahead", help="such a file, to score beside static fits")
    parser.add_argument("--cells", type=int, help="of a simulated field")
    parser.add_argument("--screened", help="a file of returns")
    parser.add_argument("--store", help="where to keep the fit, with a map beside it; by default nowhere")
    options = parser.parse_args()
    warnings.simplefilter("ignore", tvchol.TvcholWarning)
    for part in (globe, ahead, cells, screened):
        if given := getattr(options, part.__name__):
            with tempfile.TemporaryDirectory() as folder:
                part(given, options.store or f"{folder}/fit.zarr")
