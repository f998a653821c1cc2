"""A program written against release 0.3.0, with the names that it brought. It must run as it stands."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import tvchol
from tvchol.cli.main import main

panel = pd.read_csv(Path(__file__).with_name("panel_0.3.csv"), index_col=0, parse_dates=True)
old, short = panel.iloc[:80, :6], {"chains": 2, "draws": 8, "thin": 1, "tune": 20, "seed": 1, "progress": False}

fit = tvchol.fit(old, "fit.zarr", model=tvchol.Model(factors=2), dates="ME", **short)
assert fit.factors().shape == (80, 2) and fit.active.all()
form = fit.factor_form(time="latest").isel(chain=0, draw=0).compute()
links = np.zeros((6, 6))
for row, slot in np.argwhere(form["linked_to"].values >= 0):
    links[row, form["linked_to"].values[row, slot]] = form["link"].values[row, slot]
mixing, loadings = np.linalg.inv(np.eye(6) - links), form["loadings"].values
sigma = loadings @ form["factor_covariance"].values @ loadings.T + mixing * form["residual_variance"].values @ mixing.T
np.testing.assert_allclose(fit.covariance("latest")[0, 0], sigma, rtol=1e-5)
fit.plot.factor_volatility()
fit.plot.loadings(1, ["a", "b"])

tracker, book = fit.track(particles=16), {"a": 0.5, "b": 0.5}
daily = tracker.update(panel.iloc[80:90, :6], weights=book)
assert (daily["calibrated_value_at_risk"] > 0).all() and (daily["calibrated_volatility"] > 0).all()
tracker.add(panel[["g"]][:90])
tracker.drop("f")
assert list(tracker.active.indexes["row"]) == list("abcdeg")
assert tracker.factor_form()["loadings"].sizes["factor"] == 2
risk = tracker.risk(book, 5, [0.01], paths=200)
assert risk.attrs["record_dates"] == 10 and risk["calibrated_expected_shortfall"] > 0

lagged = tvchol.fit(old[["a", "b"]], model=tvchol.Model(lags=1), **short)
assert list(lagged.mean_coefficients("latest")["predictor"].values) == ["intercept", "a lag 1", "b lag 1"]
assert lagged.impulse_response(2, "latest", size="unit", cumulative=True).sizes["horizon"] == 3
assert "From" in lagged.connectedness_table(5, "latest")

tested = tvchol.backtest(panel[["a", "b"]], 90, None, book, store="windows", **short)
assert "calibrated_exceedances" in tested.summary

panel.iloc[:, :6].to_csv("new.csv", date_format="%d.%m.%Y")
assert tvchol.read_table("new.csv", date_column=0, date_format="%d.%m.%Y", quiet=True).shape == (100, 6)
job = "update fit.zarr new.csv --dayfirst --state state --particles 16 --weights a=1 --horizon 2 --out risk.json"
assert main(job.split()) == 0 and main(["report", "state", "--out", "risk.html"]) == 0
found = json.loads(Path("risk.json").read_text())
assert found["new_dates"] == found["record_dates"] == 20 and found["last_date"][0]["return"] == panel["a"].iloc[-1]
assert {"added", "dropped", "inactive", "risk", "contributions", "calibrated_volatility"} <= found.keys()
