"""What release 0.4.0 promised. It wrote the files that these tests read, which must never be made again."""

import json
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from promises.calls_0_4 import BACKTEST, BOOK, CALLS, FITTED, PANEL, SHORT, SUBJECTS, arguments, known
from promises.test_release import HERE, unpacked
from promises.test_release_0_3 import in_correlation_units
from support import files

import tvchol
from tvchol.cli.main import main
from tvchol.predict.filter import joining

RESULTS = np.load(HERE / "results_0.4.npz")  # the draws' are means by chain, and the filter's means over 20 seeds
BOOKS = {"plain": BOOK, "factors": {"a": 1}, "lags": BOOK, "cycles": BOOK, "grid": {"5.0 220.0": 1}}


@pytest.mark.parametrize("name", CALLS)
def test_a_packed_store_opens_and_is_returned_by_its_call(tmp_path, name):
    before = files(store := unpacked(f"0.4_{name}", tmp_path))
    for fit in (tvchol.open(store), tvchol.fit(store=store, **arguments(name))):
        np.testing.assert_allclose(fit.covariance().mean("draw"), RESULTS[f"{name}_covariance"], rtol=1e-6, atol=1e-6)
        np.testing.assert_allclose(fit.mean().mean("draw"), RESULTS[f"{name}_mean"], rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(fit.residuals()[::10], RESULTS[f"{name}_residuals"], atol=1e-5)
    assert main(["verify", str(store)]) == 0 and files(store) == before


@pytest.mark.slow(but="cycles")
@pytest.mark.parametrize("name", CALLS)
def test_a_packed_store_filters_as_it_did(tmp_path, name):
    fit, new = tvchol.open(unpacked(f"0.4_{name}", tmp_path)), CALLS[name][0][FITTED:140]
    runs = xr.concat([fit.filter(new, seed=seed, **known(name)) for seed in range(6)], "seed")
    mean, error = runs.mean("seed"), runs.std("seed", ddof=1) * np.sqrt(1 / 6 + 1 / 20)
    then = RESULTS[f"{name}_filtered"]
    miss, allowed = (
        in_correlation_units(own, then) for own in (mean["covariance"][::5] - then, error["covariance"][::5])
    )
    assert (np.abs(miss) < np.maximum(4.5 * allowed, 0.05)).all()
    assert (abs(mean["log_score"] - RESULTS[f"{name}_log_score"]) < np.maximum(4.5 * error["log_score"], 0.05)).all()


def test_a_grid_keeps_its_calendar_its_units_and_its_masked_cell(tmp_path):
    fit = tvchol.open(unpacked("0.4_grid", tmp_path))
    found = fit.unstack(fit.summary("volatility", time="latest")["mean"])
    assert found.attrs["units"] == "K" and fit.data.index.calendar == "noleap"
    xr.testing.assert_equal(found.isnull().drop_vars("time"), CALLS["grid"][0].isnull().all("time"))


@pytest.mark.slow(but="plain-2 of 8-ab")
@pytest.mark.parametrize(("name", "missing", "kept"), [("plain", "2 of 8", "ab"), ("factors", "3 of 14", "abc")])
def test_a_store_whose_rows_wait_to_be_packed_is_resumed_by_its_call(tmp_path, name, missing, kept):
    store, finished = unpacked(f"0.4_{name}_unfinished", tmp_path), tvchol.open(unpacked(f"0.4_{name}", tmp_path))
    with pytest.warns(tvchol.TvcholWarning, match=f"{missing} rows are missing"):
        tvchol.open(store)
    fit = tvchol.fit(store=store, **arguments(name))
    assert fit.model == finished.model and main(["verify", str(store)]) == 0
    np.testing.assert_array_equal(*(own.posterior["dof"].sel(row=list(kept)) for own in (fit, finished)))
    ours, theirs = fit.covariance(), finished.covariance()  # 50 draws or more, worth about 25 independent ones
    error = np.sqrt((ours.var(("chain", "draw")) + theirs.var(("chain", "draw"))) / 25)
    assert (np.abs((ours - theirs).mean(("chain", "draw"))) < 4.5 * error).all()


@pytest.mark.slow(but="plain-False")
@pytest.mark.parametrize("saved_again", [False, True])
@pytest.mark.parametrize("name", BOOKS)
def test_a_saved_tracker_keeps_its_members_and_records_and_goes_on(tmp_path, name, saved_again, monkeypatch):
    state = unpacked(f"0.4_{name}_tracker", tmp_path)
    if saved_again:
        tvchol.Tracker.open(state).save(state)
    # A journal holds a newcomer's history, and not its draws. They are sampled again, so they have an error.
    sampled, runs = joining._sampled, []
    for seed in range(8 if name == "factors" else 1):
        monkeypatch.setattr(joining, "_sampled", lambda *given, seed=seed: sampled(*given[:-1], seed))
        new = CALLS[name][0][175:185]
        runs.append(tvchol.Tracker.open(state).update(new, weights=BOOKS[name], calibrate=False, **known(name)))
    for variable in ("covariance", "mean", "log_score", "value_at_risk", "calibrated_value_at_risk"):
        found, then = np.array([run[variable] for run in runs]), RESULTS[f"{name}_tracker_{variable}"]
        assert (np.abs(found.mean(axis=0) - then) <= 1e-4 * np.abs(then) + 5 * found.std(axis=0)).all(), variable


@pytest.mark.slow
def test_a_saved_journal_still_takes_a_correction_from_before_a_change_of_members(tmp_path):
    tracker, data = tvchol.Tracker.open(unpacked("0.4_factors_tracker", tmp_path)), CALLS["factors"][0]
    before = tracker.risk({"a": 1}, calibrate=False)["volatility"]
    tracker.update(data[160:161] * 2, revise=True)
    assert tracker.risk({"a": 1}, calibrate=False)["volatility"] != before
    tracker.update(data[160:161], revise=True)
    np.testing.assert_allclose(tracker.risk({"a": 1}, calibrate=False)["volatility"], before, rtol=1e-9)


def test_a_daily_job_that_has_refitted_goes_on(tmp_path, monkeypatch):
    monkeypatch.chdir(unpacked("0.4_job", tmp_path))
    (100 * np.exp(PANEL.iloc[:, :3].cumsum() / 100)).to_csv("p.csv")
    job = "update fit p.csv --state state --weights a=1 --end 2020-08-07 --out risk.json --no-calibrate"
    assert main(job.split()) == 0
    found = json.loads(Path("risk.json").read_text())
    figures = [found[name] for name in ("record_dates", "volatility", "calibrated_volatility")]
    np.testing.assert_allclose(figures, RESULTS["job_risk"], rtol=1e-4)


def test_a_folder_of_subjects_is_returned_by_its_call(tmp_path):
    before = files(store := unpacked("0.4_subjects", tmp_path))
    found = [
        fit.covariance().mean("draw") for fit in tvchol.fit_each(SUBJECTS, None, store, dates=20, **SHORT).values()
    ]
    np.testing.assert_allclose(found, RESULTS["subjects_covariance"], rtol=1e-6)
    assert files(store) == before


def test_a_backtests_store_is_continued_by_its_call(tmp_path):
    tested = tvchol.backtest(
        *BACKTEST, store=unpacked("0.4_backtest", tmp_path), calibrate=False, **SHORT | {"seed": None}
    )
    assert tested.daily.attrs["seed"] == 1
    np.testing.assert_allclose(tested.daily["portfolio_volatility"], RESULTS["backtest_volatility"], rtol=0.15)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(no p-value can be|differ by no more than noise):tvchol.TvcholWarning")
def test_a_program_that_follows_its_manual_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(HERE / "program_0_4.py")
    plt.close("all")
    assert (tmp_path / "risk.html").exists()
