"""The calls with which release 0.4.0 wrote its fixtures."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from tvchol import Model

# Twelve members with two factors and a third from date 130 on, and their index.
PANEL = pd.read_csv(Path(__file__).with_name("panel_0.4.csv"), index_col=0, parse_dates=True)
FITTED, MEMBERS = 120, PANEL.drop(columns="index")
GAPPY = PANEL.iloc[:, :4].copy()
GAPPY.iloc[:15, 3] = GAPPY.iloc[[30, 31, 123], 1] = np.nan
EXOG = pd.DataFrame({"wave": np.sin(np.arange(len(PANEL)))}, PANEL.index)
TASK = pd.Series(np.where(np.arange(len(PANEL)) // 10 % 2, "task", "rest"), PANEL.index, name="block")
MONTHS = xr.date_range("2000", periods=len(PANEL), freq="MS", calendar="noleap", use_cftime=True)
GRID = xr.DataArray(
    np.where(np.arange(6) == 4, np.nan, PANEL.to_numpy()[:, :6]).reshape(-1, 2, 3),
    {"time": MONTHS, "lat": [-5.0, 5.0], "lon": [180.0, 200.0, 220.0]},
    attrs={"units": "K"},
)
SHORT, BOOK = {"chains": 2, "draws": 25, "seed": 1, "progress": False}, {"a": 0.5, "b": 0.5}
CALLS = {
    "plain": (GAPPY, {"orderings": 2, "order": list("bacd")}),
    "factors": (MEMBERS, {"model": Model(factors=2)}),
    "basket": (PANEL, {"model": Model(factors=2)}),
    "lags": (GAPPY, {"model": Model(factors=1, lags=1), "exog": EXOG}),
    "cycles": (
        PANEL.iloc[:, :3],
        {"model": Model(lags=1, cycles=[5]), "covariates": TASK, "breaks": PANEL.index[[60]]},
    ),
    "grid": (GRID, {}),
}
SUBJECTS = {name: PANEL.iloc[40 * at : 40 * at + 40, :2] for at, name in enumerate(["s1", "s/2", "s 3"])}
BACKTEST = PANEL.iloc[:140, :2], FITTED, 10, BOOK


def arguments(name):
    data, options = CALLS[name]
    return {"data": data[:FITTED], "dates": 40, **SHORT, **options}


def known(name):
    """What the dates after a fit need."""
    return {key: value for key, value in CALLS[name][1].items() if key in ("exog", "covariates")}
