"""One job's costs, printed as JSON. It uses public names alone, so that any release can run it.

python waits.py JOB FOLDER, where the folder holds panel.parquet, and for `results` also grid.nc.
"""

import json
import os
import resource
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import tvchol
from tvchol.cli.main import main
from tvchol.sampler.convergence import rhat_and_ess

FACTORS, QUIET = tvchol.Model(factors="auto"), {"seed": 1, "progress": False}


def timed(call, *arguments, **options):
    started = time.process_time()
    return call(*arguments, **options), time.process_time() - started


def draws(panel: pd.DataFrame) -> dict:
    """Of the last date's correlations, which are what factorstochvol keeps."""
    fit, seconds = timed(tvchol.fit, (panel - panel.mean()).to_numpy(), model=FACTORS, dates=[len(panel) - 1], **QUIET)
    ess = rhat_and_ess(fit.correlation(len(panel) - 1).values[..., *np.tril_indices(panel.shape[1], -1)])[1]
    median, low = np.percentile(ess, (50, 5)) / seconds
    return {
        "CPU s": seconds,
        "median": median,
        "5th percentile": low,
        "factors": len(fit.diagnostics()) - panel.shape[1],
    }


def long(panel: pd.DataFrame) -> dict:
    seconds = timed(tvchol.fit, panel, "fit.zarr", dates=100, **QUIET)[1]
    return {"CPU s": seconds, "peak MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3}


def store(panel: pd.DataFrame) -> dict:
    tvchol.fit(panel, "fit.zarr", model=FACTORS, **QUIET)
    size = sum(path.stat().st_size for path in Path("fit.zarr").rglob("*") if path.is_file())
    return {"store MB": size / 1e6, "starting a tracker, CPU s": timed(tvchol.open("fit.zarr").track)[1]}


def update(panel: pd.DataFrame) -> dict:
    def run(command: str) -> float:
        before = sum(os.times()[2:4])
        subprocess.run([sys.executable, "-m", "tvchol", *command.split()], check=True, capture_output=True)
        return sum(os.times()[2:4]) - before

    panel.iloc[:-6].to_csv("panel.csv")
    run("fit panel.csv --out fit --factors auto --dates latest --seed 1")
    days = []
    for dates in range(len(panel) - 5, len(panel) + 1):
        panel.iloc[:dates].to_csv("panel.csv")
        days.append(run(f"update fit panel.csv --state state --weights {panel.columns[0]}=1"))
    return {"CPU s": np.median(days[1:])}


def results(panel: pd.DataFrame) -> dict:
    """Each as a share of its fit's time."""
    pair, seconds = timed(tvchol.fit, panel.iloc[:, :2], **QUIET)
    found = {"states of two series": timed(pair.states)[1] / seconds}
    fit, seconds = timed(tvchol.fit, xr.load_dataarray("grid.nc"), "fit.zarr", model=FACTORS, **QUIET)
    found["a summary of the grid's volatilities"] = timed(fit.summary("volatility").compute)[1] / seconds
    found["the grid's report"] = timed(main, ["report", "fit.zarr", "--out", "report.html"])[1] / seconds
    return found | {"the grid's fit, CPU s": seconds}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    os.chdir(sys.argv[2])
    data = pd.read_parquet("panel.parquet")
    first = tvchol.fit(data.iloc[:200, :6], model=tvchol.Model(factors=1), **QUIET)  # which loads the kernels
    first.track(), first.summary("volatility").compute(), first.states()
    print(json.dumps(globals()[sys.argv[1]](data)))
