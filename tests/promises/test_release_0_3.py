"""What release 0.3.0 promised. It wrote the files that these tests read, which must never be made again."""

import runpy

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from promises.test_release import HERE, unpacked
from support import files

import tvchol
from tvchol import Model
from tvchol.cli.main import main

PANEL = pd.read_csv(HERE / "panel_0.3.csv", index_col=0, parse_dates=True)
GAPPY = PANEL.iloc[:, :6].copy()
GAPPY.iloc[:15, 5] = GAPPY.iloc[[30, 31, 83], 1] = np.nan
EXOG = pd.DataFrame({"wave": np.sin(np.arange(len(PANEL)))}, PANEL.index)
SHORT, BOOK = {"chains": 2, "draws": 25, "seed": 1, "progress": False}, {"a": 0.5, "b": 0.5}
CALLS = {
    "factors": (PANEL.iloc[:, :6], {"model": Model(factors=2), "orderings": 2}),
    "factors_lags": (GAPPY, {"model": Model(factors=1, lags=1), "exog": EXOG}),
    "plain": (PANEL.iloc[:, :3], {}),
    "lags": (GAPPY.iloc[:, :3], {"model": Model(lags=1), "exog": EXOG}),
}
RESULTS = np.load(HERE / "results_0.3.npz")  # the draws' are means by chain, and the filter's means over 20 seeds


def repeated(name, store):
    data, call = CALLS[name]
    return tvchol.fit(data[:80], store, dates=40, **SHORT, **call)


def in_correlation_units(covariance, like):
    size = np.sqrt(np.diagonal(like, axis1=-2, axis2=-1))
    return np.asarray(covariance) / (size[..., None] * size[..., None, :])


@pytest.mark.slow(but="lags")
@pytest.mark.parametrize("name", CALLS)
def test_a_finished_store_opens_filters_and_is_returned_by_its_call(tmp_path, name):
    store, (data, call) = unpacked(f"0.3_{name}", tmp_path), CALLS[name]
    before = files(store)
    for fit in (tvchol.open(store), repeated(name, store)):
        np.testing.assert_allclose(fit.covariance().mean("draw"), RESULTS[f"{name}_covariance"], rtol=1e-6, atol=1e-6)
        np.testing.assert_allclose(fit.mean().mean("draw"), RESULTS[f"{name}_mean"], rtol=1e-6, atol=1e-6)
    assert main(["verify", str(store)]) == 0 and files(store) == before
    runs = xr.concat([fit.filter(data[80:], exog=call.get("exog"), seed=seed) for seed in range(6)], "seed")
    then, error = RESULTS[f"{name}_filtered"], runs["log_score"].std("seed", ddof=1) * np.sqrt(1 / 6 + 1 / 20)
    assert np.abs(in_correlation_units(runs["covariance"].mean("seed") - then, then)).max() < 0.05
    assert (abs(runs["log_score"].mean("seed") - RESULTS[f"{name}_log_score"]) < np.maximum(4.5 * error, 0.05)).all()


@pytest.mark.slow
def test_an_unfinished_store_with_factors_is_resumed_by_its_call(tmp_path):
    store, finished = unpacked("0.3_unfinished", tmp_path), tvchol.open(unpacked("0.3_factors", tmp_path))
    with pytest.warns(tvchol.TvcholWarning, match=r"6 of 16 rows are missing \(e, f, factor 2\)"):
        tvchol.open(store)
    fit = repeated("factors", store)
    assert fit.model == finished.model and main(["verify", str(store)]) == 0
    kept = [each.factor_form(series=list("abcd"))["loadings"] for each in (fit, finished)]
    np.testing.assert_allclose(*kept, atol=1e-6)
    ours, theirs = fit.covariance(), finished.covariance()  # 100 draws, worth about 50 independent ones
    error = np.sqrt((ours.var(("chain", "draw")) + theirs.var(("chain", "draw"))) / 50)
    assert (np.abs((ours - theirs).mean(("chain", "draw"))) < 4.5 * error).all()


@pytest.mark.parametrize("saved_again", [False, True])
@pytest.mark.parametrize("name", CALLS)
def test_a_saved_tracker_keeps_its_series_and_records_and_goes_on(tmp_path, name, saved_again):
    state, (data, call) = unpacked(f"0.3_{name}_tracker", tmp_path), CALLS[name]
    if saved_again:
        tvchol.Tracker.open(state).save(state)
    tracker, exog = tvchol.Tracker.open(state), call.get("exog")
    new = (data.join(PANEL["g"]) if exog is None else data)[90:].drop(columns="c")
    assert list(tracker.active.indexes["row"]) == list(new)
    with pytest.warns(tvchol.TvcholWarning, match="not alive: c"):
        assert tracker.risk({"c": -1}, exog=exog).attrs["record_dates"] == 5
    found = tracker.update(new, exog=exog, weights=BOOK, drift="fitted", calibrate=False)
    assert tracker.risk(BOOK, exog=None if exog is None else [[0.0]]).attrs["record_dates"] == 15
    for variable in ("covariance", "mean", "log_score", "value_at_risk", "calibrated_value_at_risk"):
        np.testing.assert_allclose(found[variable], RESULTS[f"{name}_tracker_{variable}"], rtol=1e-4, err_msg=variable)


def test_a_backtests_store_is_continued_by_its_call(tmp_path):
    store = unpacked("0.3_backtest", tmp_path)
    tested = tvchol.backtest(PANEL.iloc[:, :2], 80, 10, BOOK, store=store, calibrate=False, **SHORT | {"seed": None})
    assert tested.daily.attrs["seed"] == 1
    np.testing.assert_allclose(tested.daily["portfolio_volatility"], RESULTS["backtest_volatility"], rtol=0.15)


@pytest.mark.slow
def test_a_program_with_its_new_names_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(HERE / "program_0_3.py")
    plt.close("all")
    assert (tmp_path / "risk.html").exists()
