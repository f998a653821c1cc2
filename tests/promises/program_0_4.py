"""A program written from the manual of release 0.4.0, with the names that it brought. It must run as it stands."""

import json
from pathlib import Path

import arviz_stats
import numpy as np
import pandas as pd
import xarray as xr

import tvchol
import tvchol.skfolio
import tvchol.sklearn
from tvchol.cli.main import main

panel = pd.read_csv(Path(__file__).with_name("panel_0.4.csv"), index_col=0, parse_dates=True)
short = {"chains": 2, "draws": 8, "thin": 1, "tune": 20, "seed": 1, "progress": False}

# Explore with xarray.
time = xr.date_range("2000", periods=200, freq="MS", calendar="noleap", use_cftime=True)
grid = {"time": time, "lat": [-10.0, 0.0, 10.0], "lon": [180.0, 200.0, 220.0]}
sst = xr.DataArray(panel.to_numpy()[:, :9].reshape(200, 3, 3), grid, list(grid), attrs={"units": "K"})
fit = tvchol.fit(sst, dates="YE", **short)
assert fit.unstack(fit.summary("volatility", time="latest")["mean"]).dims == ("lat", "lon")
assert fit.volatility(series={"lat": slice(-5, 5)})["lon"].values.tolist() == grid["lon"]
assert fit.covariance().attrs["units"] == "K^2" and "col_lat" in fit.covariance().coords
assert (fit.summary(np.linalg.det)["mean"] > 0).all()
assert fit.summary("correlation", groups="lon")["mean"].sizes["row"] == 3
later = fit.data.index.year >= 2010
change = fit.difference(~later, later, groups={"west": {"lon": 180}, "east": {"lon": slice(200, 220)}})
assert change["probability"].to_pandas().shape == (2, 2)
assert fit.modes(2)["share"].sel(mode=1).mean() > 0.3 and fit.states(2)["probability"].shape == (200, 2)
fit.plot.map({"lat": 0, "lon": 220})
fit.plot.modes(2)
fit.plot.states(2)

# Cycles, covariates, runs and subjects.
data = panel[["a", "b"]]
task = pd.Series(np.where(np.arange(200) // 10 % 2, "task", "rest"), data.index, name="block")
model = tvchol.Model(cycles=["week"], lags=1)
fit = tvchol.fit(data.iloc[:190], model=model, covariates=task, breaks=[data.index[100]], **short)
assert fit.forecast(10, covariates=task)["covariance"].shape == (10, 2, 2)
assert "explosive" in fit.summary("correlation", time="latest", of="series")
assert list(fit.check()) == ["kind", "series", "start", "end", "ratio", "advice"]
fits = tvchol.fit_each({name: data.iloc[50 * name : 50 * name + 50] for name in range(4)}, store="subjects", **short)
assert fits.contrast(["control"] * 2 + ["patient"] * 2)["p_value"].shape == (2, 2) and not fits.failed
assert fits.summary("correlation", time="latest")["mean"].dims == ("subject", "row", "col")

# Daily risk.
returns, weights = panel[["a", "b", "c"]], {"a": 0.5, "b": 0.3, "c": 0.2}
fit = tvchol.fit(returns[:100], **short)
assert len(arviz_stats.summary(fit.tree, var_names=["dof"])) == 3
tracker = fit.track(particles=16, holding=21)
tracker.update(returns[100:110], weights=weights)
tracker.save("state.zarr")
tracker = tvchol.Tracker.open("state.zarr")
tracker.update(returns.iloc[110], weights=weights)
tracker.update(returns[105:111] * 0.9, revise=True)
tracker.save("state.zarr")
groups = {"a": "dollar", "b": "safe", "c": "other"}
parts = tracker.explain(weights, groups=groups, on="a", since=returns.index[105], benchmark={"c": 1})
np.testing.assert_allclose(parts["group_contribution"].sum(), parts["volatility"])
assert {"exposure", "specific_contribution", "change_contribution"} <= set(parts)
assert tracker.stress({"a": -3.0}, weights=weights, covariance=fit.covariance(returns.index[50]))["gain"] < 0
assert tracker.risk(weights, drift="fitted").attrs["drift"] == "fitted" and "kind" in tracker.check()
assert tracker.refit(progress=False)["volatility"].dims == ("when", "row")
tracker.save("state.zarr")

sampling = {"draws": 8, "thin": 1, "tune": 20, "random_state": 1, "holding": 21}
estimator = tvchol.skfolio.DynamicCovariance(tvchol.Model(factors=2), **sampling)
prior = tvchol.skfolio.DynamicPrior(covariance_estimator=estimator).fit(panel.iloc[:100, :8] / 100)
assert prior.return_distribution_.factor_model.loading_matrix.shape == (8, 2)
estimator = tvchol.sklearn.DynamicCovariance(tvchol.Model(), **sampling).fit(returns[:100])
assert estimator.partial_fit(returns[100:110]).covariance_.shape == (3, 3) and estimator.fit_.seed == 1

# The shell.
(100 * np.exp(returns.cumsum() / 100)).to_csv("prices.csv")
job = "update desk.zarr prices.csv --state desk-state.zarr --particles 16 --weights a=0.6,b=0.4 "
for line in (
    "fit prices.csv --prices --end 2020-05-29 --draws 8 --thin 1 --tune 20 --seed 1 --out desk.zarr",
    job + "--end 2020-06-15 --revise --refit",
    job + "--end 2020-06-30 --horizon 10 --on a --since 5 --stress a=-0.03 --drift none --out risk.json",
    "report desk-state.zarr --on a --since 5 --stress a=-0.03 --out risk.html",
    "info desk-state.zarr",
    "verify desk.zarr",
):
    assert main(line.split()) == 0, line
found = json.loads(Path("risk.json").read_text())
assert {"findings", "risk", "contributions", "factors", "causes", "scenarios", "last_date"} <= found.keys()
