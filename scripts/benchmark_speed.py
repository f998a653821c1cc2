"""Speed, as ratios within one run. statsmodels and R's shrinkTVP and factorstochvol are timed if installed."""

import argparse
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from benchmarks import efficiency, sweep_cost, whole_fit
from benchmarks.paper_examples import load_sets

import tvchol

PARTS = ("sweep", "efficiency", "row", "panel", "versions", "waits", "fit", "mean", "bands", "start")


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
    data = _returns(arguments).iloc[:1000, :21]
    found = [_compare(data[[*data.columns.drop(name), name]], runs) for name in data.columns[:10]]
    medians = {"tvchol's medians": [ours[1] for ours, _ in found]}
    if found[0][1]:
        medians["over shrinkTVP's"] = [ours[1] / theirs[1] for ours, theirs in found]
    for name, each in medians.items():
        print(f"  {name}: geometric mean {np.exp(np.log(each).mean()):.0f}, from {min(each):.0f} to {max(each):.0f}")


def panel(arguments: argparse.Namespace) -> None:
    data = _returns(arguments).iloc[:1000]
    print(f"{data.shape[1]} series: CPU seconds, and effective draws of the last date's correlations for each")
    runs = {"factors=auto": partial(efficiency.panel_with_tvchol, factors="auto")}
    for count in dict.fromkeys((max(efficiency.auto_factors(data.to_numpy()), 1), 4)):
        runs[f"factorstochvol with {count}"] = partial(efficiency.with_factor_stochvol, factors=count)
    _compare(data, runs)


def versions(arguments: argparse.Namespace) -> None:
    data = _returns(arguments, 1400)
    print(f"A default fit of {data.shape[1]} series by 1,000 dates, and the filter on {len(data) - 1000} more")
    for python in filter(None, (sys.executable, arguments.other_python)):
        whole_fit.report_version(python, data)


def waits(arguments: argparse.Namespace) -> None:
    print("From the shell: seconds from an empty cache to the demo's picture, and CPU seconds of a day's update")
    for python in filter(None, (sys.executable, arguments.other_python)):
        whole_fit.report_waits(python, _returns(arguments, 1004).iloc[:1004, :58])


def _returns(arguments: argparse.Namespace, dates: int = 1000) -> pd.DataFrame:
    return tvchol.read_table(arguments.panel) if arguments.panel else whole_fit.factor_panel(dates, 100)


def fit(arguments: argparse.Namespace) -> None:
    data = _returns(arguments)
    print(f"A default fit of {data.shape[1]} series by {len(data)} dates")
    whole_fit.report_fit(data)


def mean(arguments: argparse.Namespace) -> None:
    data = _returns(arguments)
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
    parser.add_argument("--panel", help="a file of returns for row, panel, versions, fit and mean; by default simulate")
    parser.add_argument(
        "--other-python", help="for versions and waits: an interpreter that has another version of tvchol"
    )
    options = parser.parse_args()
    for part, report in zip(
        PARTS, (sweep, effective_draws, row, panel, versions, waits, fit, mean, bands, start), strict=True
    ):
        if part in options.only:
            report(options)
