"""Returns take no drift unless one is asked for. Data with lags or a level keep their mean."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import SHORT, autoregression, normals, returns, short_fit

import tvchol
from tvchol.cli.main import main
from tvchol.panel.levels import series_with_level
from tvchol.panel.memory import Reading

DATA = returns(130, 3)
DATA["c"] = DATA["c"].where(np.arange(130) >= 65) + 0.7 * DATA["c"].std() - DATA["c"][65:120].mean()  # a run-up
OLD, NEW, BOOK = DATA[:120], DATA[120:], {"a": 0.5, "c": 1}


@pytest.fixture(scope="module", params=[{"orderings": 2}, {"model": tvchol.Model(factors=1)}], ids=["plain", "factors"])
def fit(request):
    return short_fit(OLD, dates="latest", **request.param)


@pytest.mark.parametrize("horizon", [1, 10])
def test_a_drift_moves_the_losses_by_its_sum_and_nothing_else(fit, horizon):
    tracker = fit.track(particles=32)
    none = tracker.risk(BOOK, horizon, paths=2000)
    assert none.attrs["drift"] == "none"
    assert float(none["value_at_risk"].sel(level=0.05) / none["volatility"]) == pytest.approx(1.6, abs=0.25)
    for drift, name, mean in [
        ("fitted", "fitted", OLD.mean()),
        ({"c": -1}, "given", [0, 0, -1]),
        (2, "given", [2] * 3),
    ]:
        found, gains = tracker.risk(BOOK, horizon, paths=2000, drift=drift), horizon * np.multiply(mean, [0.5, 0, 1])
        assert found.attrs["drift"] == name and found["volatility"] == none["volatility"]
        for loss in ("value_at_risk", "expected_shortfall", "calibrated_value_at_risk"):
            np.testing.assert_allclose(found[loss], none[loss] - gains.sum(), atol=1e-6)
        shares = "expected_shortfall_contribution"
        np.testing.assert_allclose(found[shares], none[shares] - np.asarray(gains), atol=1e-6)


def test_a_stock_that_ran_up_falls_with_the_market(fit):
    tracker = fit.track(particles=32)
    tracker.drop("b")
    covariance, found = tracker.forecast(10)["total_covariance"], tracker.stress({"a": -5}, 10)
    np.testing.assert_allclose(found["mean"], -5 * covariance[0] / covariance[0, 0])
    assert found.attrs["drift"] == "none" and found["mean"][1] < 0
    given = tracker.stress({"a": -5}, 10, drift=[0, 1])
    assert given["mean"].values[1] == pytest.approx(found["mean"].values[1] + 10)


@pytest.mark.parametrize("drift", [None, "fitted", [1, 2, 3]])
def test_the_filter_the_tracker_and_its_risk_take_the_same_drift(fit, drift):
    tracker, expected = fit.track(particles=32), fit.filter(NEW, weights=BOOK, particles=32, drift=drift)
    np.testing.assert_allclose(tracker.risk(BOOK, drift=drift)["value_at_risk"], expected["value_at_risk"][0], 1e-6)
    xr.testing.assert_identical(tracker.update(NEW, weights=BOOK, drift=drift), expected)
    mean = 0 if drift is None else OLD.mean() @ [0.5, 0, 1] if drift == "fitted" else 3.5
    np.testing.assert_allclose(expected["portfolio_mean"], mean, atol=1e-12)
    np.testing.assert_allclose(expected["mean"][0], OLD.mean())


def test_levels_and_lags_keep_their_mean_through_additions_and_saves(tmp_path):
    tracker = short_fit(OLD[["a"]].assign(warm=OLD["b"] + 20)).track(particles=16)
    tracker.add(OLD[["c"]].assign(cold=normals(120, 1)[:, 0] - 10))
    tracker.save(tmp_path)
    stressed = tvchol.Tracker.open(tmp_path).stress({"a": 0})
    assert stressed.attrs["drift"] == "fitted for warm, cold only"
    np.testing.assert_allclose(stressed["mean"], [0, 20, 0, -10], atol=0.5)
    tracker = short_fit(autoregression([0.8 * np.eye(2)], 100), model=tvchol.Model(lags=1)).track(particles=16)
    for horizon in (1, 3):
        kept, none = (tracker.risk({"a": 1}, horizon, paths=500, drift=drift) for drift in (None, "none"))
        assert kept.attrs["drift"] == "fitted"
        total = float(tracker.forecast(horizon)["mean"][:, 0].sum())
        np.testing.assert_allclose(none["value_at_risk"] - kept["value_at_risk"], total, atol=1e-6)


def test_what_counts_as_a_level():
    noise = pd.Series(normals(400, 1)[:, 0])
    panel = pd.DataFrame(
        {"stock": noise + 0.2, "listed": noise[-20:] + 1, "warmth": noise + 1, "rain": noise.clip(1) - 1}
    )
    assert series_with_level(panel, Reading(), False) == ["warmth", "rain"]
    assert series_with_level(panel, Reading(prices=True), False) == []


@pytest.mark.parametrize("drift", ["mean", True, [1, 2], {"z": 1}, {"a": np.nan}])
def test_a_wrong_drift_is_refused(fitted, drift):
    with pytest.raises(tvchol.TvcholError, match=r"drift|no series named z"):
        fitted.track(particles=8).risk({"a": 1}, drift=drift)


def test_a_backtest_gives_both_models_the_drift_and_keeps_windows_apart(tmp_path):
    options = SHORT | {"store": tmp_path, "calibrate": False}
    none, fitted = (tvchol.backtest(DATA, 120, None, BOOK, drift=d, **options) for d in (None, "fitted"))
    gain = OLD.mean() @ [0.5, 0, 1]
    np.testing.assert_allclose(none.daily["value_at_risk"] - fitted.daily["value_at_risk"], gain, atol=1e-6)
    assert not none.daily["minimum_variance_mean"].any() and "drift: none" in repr(none)
    assert fitted.summary.attrs["drift"] == "fitted"


@pytest.mark.slow
def test_each_output_of_the_shell_names_its_drift(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    short_fit(OLD, "fit")
    DATA.to_csv("all.csv")
    (tmp_path / "means.csv").write_text("ticker,mean\nc,0.25\n")
    job, found = "update fit all.csv --state state --particles 16 --weights c=1 --overwrite --out", {}
    for flag, name in [("", "none"), ("--drift fitted", "fitted"), ("--drift means.csv", "given")]:
        assert main(f"{job} risk.json {flag}".split()) == 0 and f"Drift: {name}" in capsys.readouterr().out
        said = json.loads((tmp_path / "risk.json").read_text())
        found[said["drift"]] = said["risk"][0]["value_at_risk"]
    assert [found["given"] + 0.25, found["fitted"] + OLD["c"].mean()] == pytest.approx([found["none"]] * 2)
    assert main(f"{job} risk.csv --drift c=1".split()) == 0 and set(pd.read_csv("risk.csv")["drift"]) == {"given"}
    assert (
        main(["report", "state", "--out", "page.html"]) == 0 and "Drift: none" in (tmp_path / "page.html").read_text()
    )
    assert main(f"{job} risk.csv --drift fited".split()) == 1 and "--drift takes" in capsys.readouterr().err
    walk = "backtest all.csv --train 120 --draws 4 --tune 4 --thin 1 --drift fitted --out days.csv"
    assert main(walk.split()) == 0 and set(pd.read_csv("days.csv")["drift"]) == {"fitted"}
