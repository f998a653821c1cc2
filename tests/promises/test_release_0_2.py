"""What release 0.2.0 promised. It wrote the files that these tests read, which must never be made again."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from promises.test_release import CALL, HERE, NEW, OLD, PANEL, unpacked
from support import files

import tvchol
from tvchol.cli.main import main

EXOG = pd.DataFrame({"wave": np.sin(np.arange(len(PANEL)))}, PANEL.index)
LAGGED = CALL | {"exog": EXOG, "model": tvchol.Model(lags=1)}
PRICES = 100 * np.exp(PANEL.cumsum() / 100)
RESULTS = np.load(HERE / "results_0.2.npz")  # the filter's are means over 20 seeds


def test_a_finished_store_with_lags_opens_filters_and_is_returned_by_its_call(tmp_path):
    store = unpacked("lags_finished", tmp_path)
    before = files(store)
    for fit in (tvchol.open(store), tvchol.fit(OLD, store, **LAGGED)):
        np.testing.assert_allclose(fit.covariance(), RESULTS["covariance"], rtol=1e-12)
        np.testing.assert_allclose(fit.mean(), RESULTS["mean"], rtol=1e-9)
    assert main(["verify", str(store)]) == 0 and files(store) == before
    filtered = xr.concat([fit.filter(NEW, exog=EXOG, seed=seed) for seed in range(10)], "seed").mean("seed")
    np.testing.assert_allclose(filtered["covariance"], RESULTS["filtered"], rtol=0.05)
    np.testing.assert_allclose(filtered["log_score"], RESULTS["log_score"], atol=0.05)


@pytest.mark.slow
def test_an_unfinished_store_with_lags_is_resumed_by_its_call(tmp_path):
    store, finished = unpacked("lags_unfinished", tmp_path), tvchol.open(unpacked("lags_finished", tmp_path))
    with pytest.warns(tvchol.TvcholWarning, match="unfinished"):
        tvchol.open(store)
    fit = tvchol.fit(OLD, store, **LAGGED)
    assert fit.model == finished.model and main(["verify", str(store)]) == 0
    np.testing.assert_allclose(*(each.covariance(series=["a", "b"]) for each in (fit, finished)), atol=1e-5)
    ours, theirs = (each.posterior.sel(row="c") for each in (fit, finished))
    for name in ("beta", "alpha", "variance", "dof"):  # 100 draws, worth about 50 independent ones
        error = np.sqrt((ours[name].var(("chain", "draw")) + theirs[name].var(("chain", "draw"))) / 50)
        assert (np.abs((ours[name] - theirs[name]).mean(("chain", "draw"))) < 4.5 * error).all(), name


@pytest.mark.parametrize("saved_again", [False, True])
@pytest.mark.parametrize(
    ("name", "rows", "exog"), [("plain_tracker", np.log(PRICES).diff()[63:], None), ("lags_tracker", NEW[3:], EXOG)]
)
def test_a_saved_tracker_goes_on_where_it_would_have(tmp_path, name, rows, exog, saved_again):
    state = unpacked(name, tmp_path)
    if saved_again:
        tvchol.Tracker.open(state).save(state)
    found = tvchol.Tracker.open(state).update(rows, exog=exog, weights=[1, 1, 1], drift="fitted", calibrate=False)
    for variable in ("covariance", "mean", "log_score", "value_at_risk"):
        np.testing.assert_allclose(found[variable], RESULTS[f"{name}_{variable}"], rtol=1e-4, err_msg=variable)


def test_the_daily_job_goes_on_from_a_saved_tracker(tmp_path):
    state, expected = unpacked("plain_tracker", tmp_path), tvchol.Tracker.open(tmp_path / "plain_tracker")
    PRICES[63:].to_csv(tmp_path / "new.csv")
    assert main(["update", str(tmp_path / "gone"), str(tmp_path / "new.csv"), "--state", str(state)]) == 0
    expected.update(np.log(PRICES).diff()[63:])
    xr.testing.assert_allclose(tvchol.Tracker.open(state).forecast(), expected.forecast())
