"""Speed, as ratios within one run. statsmodels and R's shrinkTVP and factorstochvol are timed if installed."""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from benchmarks import efficiency, sweep_cost, waits, whole_fit
from benchmarks.paper_examples import load_sets

import tvchol

PARTS = ("sweep", "efficiency", "row", "panel", "long", "store", "results", "update", "fit", "mean", "bands", "start")
_MOST_PEER_FACTORS = 9  # with more it is slower still, and takes minutes


def sweep(_: argparse.Namespace) -> None:
    one_pass, cost = sweep_cost.pass_seconds(), sweep_cost.sweep_seconds(25) / (25 * sweep_cost.DATES)
    print("Default model, 1,000 dates, 25 regressors, 4 chains")
    print(
        f"  {cost / one_pass:.2f} passes per coefficient, date, chain and sweep "
        f"({1e9 * cost:.1f} ns; a pass is {1e9 * one_pass:.1f} ns)"
    )


def effective_draws(arguments: argparse.Namespace) -> None:
    data = load_sets(2, arguments.data, 1)[0]["Y"]
    plain = tvchol.Model(volatility="constant", errors="normal", common_scale=False)
    results = {
        "tvchol, constant variance, normal errors": efficiency.with_tvchol(data, plain, "fast"),
        "tvchol, default model": efficiency.with_tvchol(data, tvchol.Model(), "fast"),
        "tvchol, the paper's NMIG model": efficiency.with_tvchol(data, tvchol.Model.paper("nmig", 2), "fast"),
        "the same with sampler='gerlach'": efficiency.with_tvchol(data, tvchol.Model.paper("nmig", 2), "gerlach"),
        "statsmodels' smoother, states only": efficiency.with_statsmodels(data),
        "shrinkTVP": efficiency.with_shrink_tvp(data),
    }
    print("Example 2: CPU seconds, and effective draws of beta per CPU second (median, 5th percentile)")
    for name, result in results.items():
        print(f"  {name:<42}" + ("not installed" if result is None else "{:7.1f} {:8.1f} {:8.1f}".format(*result)))
    if results["shrinkTVP"]:
        print(
            f"  {next(iter(results.values()))[2] / results['shrinkTVP'][2]:.0f} times shrinkTVP at the 5th percentile"
        )


def _compare(data: pd.DataFrame, runs: dict) -> list:
    found = []
    for name, run in runs.items():
        found.append(run((data - data.mean()).to_numpy()))
        line = "{:.1f} s, median {:.1f}, 5th percentile {:.2f}".format(*found[-1]) if found[-1] else "not installed"
        print(f"  {name}: {line}", flush=True)
    for name, ours in zip(runs, found[:-1] if found[-1] else (), strict=False):  # the peer is last
        _, median, low = np.divide(ours, found[-1])
        print(f"  {name} over the peer: {median:.2f} at the median, {low:.2f} at the 5th percentile")
    return found


def row(arguments: argparse.Namespace) -> None:
    print("Each of the first ten of 21 series on the other 20: CPU seconds, and effective draws of beta for each")
    runs = {"tvchol": efficiency.row_with_tvchol, "shrinkTVP": efficiency.row_with_shrink_tvp}
    data = _returns(arguments.panel[0]).iloc[:1000, :21]
    found = [_compare(data[[*data.columns.drop(name), name]], runs) for name in data.columns[:10]]
    medians = {"tvchol's medians": [ours[1] for ours, _ in found]}
    if found[0][1]:
        medians["over shrinkTVP's"] = [ours[1] / theirs[1] for ours, theirs in found]
    for name, each in medians.items():
        print(f"  {name}: geometric mean {np.exp(np.log(each).mean()):.0f}, from {min(each):.0f} to {max(each):.0f}")


def _side_by_side(job: str, data: pd.DataFrame, other: str | None, grid: xr.DataArray | None = None) -> list[dict]:
    """The figures of a job in benchmarks/waits.py: this version's, and any other's."""
    found = []
    for python in filter(None, (sys.executable, other)):
        with tempfile.TemporaryDirectory() as folder:
            data.rename(columns=str).to_parquet(Path(folder, "panel.parquet"))
            if grid is not None:
                grid.to_netcdf(Path(folder, "grid.nc"))
            command = [python, "-P", waits.__file__, job, folder]
            found.append(
                json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout.splitlines()[-1])
            )
    for name, ours in found[0].items():
        theirs = [f"; the other version {each[name]:.3g}, a ratio of {ours / each[name]:.2f}" for each in found[1:]]
        print(f"  {name}: {ours:.3g}", *theirs, sep="", flush=True)
    return found


def panel(arguments: argparse.Namespace) -> None:
    ratios = []
    for file in arguments.panel:
        data = _returns(file).iloc[:1000]
        print(f"{data.shape[1]} series: effective draws of the last date's correlations for each CPU second")
        ours, *others = _side_by_side("draws", data, arguments.other_python)
        counts = sorted({2, 4, min(max(ours["factors"], 1), _MOST_PEER_FACTORS)})
        peers = {count: efficiency.with_factor_stochvol(data.to_numpy(), count) for count in counts}
        for count, found in peers.items():
            line = "{:.1f} s, median {:.1f}, 5th percentile {:.2f}".format(*found) if found else "not installed"
            print(f"  factorstochvol with {count} factors: {line}", flush=True)
        best = max((found[1] for found in peers.values() if found), default=np.nan)
        ratios.append(ours["median"] / np.array([best, others[0]["median"] if others else np.nan]))
    print("Medians over factorstochvol's best and the other version's:", *np.round(ratios, 1))
    print("Their geometric means:", np.exp(np.log(ratios).mean(axis=0)).round(1))


def long(arguments: argparse.Namespace) -> None:
    for dates, other in ((10_000, None), (100_000, arguments.other_python)):
        print(f"Ten series of {dates:,} dates, with draws at 100")
        _side_by_side("long", whole_fit.factor_panel(dates, 10), other)


def store(arguments: argparse.Namespace) -> None:
    data = _returns(arguments.panel[0])
    print(f"{data.shape[1]} series with factors")
    _side_by_side("store", data, arguments.other_python)


def results(arguments: argparse.Namespace) -> None:
    cells = whole_fit.factor_panel(300, 252).to_numpy().reshape(-1, 12, 21)
    grid = xr.load_dataarray(arguments.grid) if arguments.grid else xr.DataArray(cells, dims=("time", "y", "x"))
    print(f"CPU time over that of the fit; the grid has {dict(grid.sizes)}")
    _side_by_side("results", _returns(arguments.panel[0]), None, grid)


def update(arguments: argparse.Namespace) -> None:
    data = _returns(arguments.panel[0])
    print(f"A day's update of {data.shape[1]} series, from the shell")
    _side_by_side("update", data, arguments.other_python)


def _returns(file: str | None) -> pd.DataFrame:
    return tvchol.read_table(file) if file else whole_fit.factor_panel(1000, 100)


def fit(arguments: argparse.Namespace) -> None:
    data = _returns(arguments.panel[0])
    print(f"A default fit of {data.shape[1]} series by {len(data)} dates")
    whole_fit.report_fit(data)


def mean(arguments: argparse.Namespace) -> None:
    data = _returns(arguments.panel[0])
    print(f"The mean covariance of {data.shape[1]} series at {len(data)} dates, from 400 draws")
    whole_fit.report_mean(data)


def bands(_: argparse.Namespace) -> None:
    print("One date's covariance of 1,000 series")
    whole_fit.report_bands(1000)


def start(_: argparse.Namespace) -> None:
    print("Start-up, the least of five")
    for name, command in {
        "import tvchol": ["-c", "import tvchol"],
        "tvchol --help": ["-m", "tvchol", "--help"],
        "a first regression, with the cache warm": [
            "-c",
            "import tvchol; tvchol.regress([1, 2, 4], [1, 3, 2], draws=1, tune=1)",
        ],
    }.items():
        times = []
        for _ in range(5):
            started = time.perf_counter()
            subprocess.run([sys.executable, *command], check=True, capture_output=True)
            times.append(time.perf_counter() - started)
        print(f"  {name}: {min(times):.2f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--data", type=Path, help="a folder with example2_*.npz; by default simulate")
    parser.add_argument("--panel", nargs="+", default=[None], help="files of returns; by default simulate")
    parser.add_argument("--grid", help="a NetCDF file, for results; by default simulate")
    parser.add_argument("--other-python", help="an interpreter that has another version of tvchol, to compare with")
    options = parser.parse_args()
    for part, report in zip(
        PARTS, (sweep, effective_draws, row, panel, long, store, results, update, fit, mean, bands, start), strict=True
    ):
        if part in options.only:
            report(options)
