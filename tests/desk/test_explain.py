"""Splits of risk, scenarios, the holding period and the report."""

import json
import shlex

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from skfolio.moments import EWMu
from skfolio.optimization import MeanRisk
from support import assert_positive_definite, factor_returns, normals, short_fit, sound_fit

import tvchol
from tvchol import Model, TvcholError
from tvchol.cli.main import main
from tvchol.predict.risk.splits import by_cause

DATA, TRUTH = factor_returns(560, 12)
WEIGHTS = pd.Series(np.linspace(2, -0.5, 12) / 9, DATA.columns)
GROUPS = dict(zip("abcdefghi", "xxxyyyzzz", strict=True)) | {"unknown": "x"}


@pytest.fixture(scope="module")
def fit():
    return sound_fit(DATA[:500], model=Model(factors=2), dates=100, thin=1, tune=80)


@pytest.fixture(scope="module")
def tracker(fit):
    tracker = fit.track(particles=64)
    tracker.update(DATA[500:530], weights=WEIGHTS)
    return tracker


def test_every_split_adds_up_and_matches_the_truth(tracker):
    on = {"market": dict.fromkeys(DATA, 1 / 12), "first": "a"}
    found, w = tracker.explain(WEIGHTS, groups=GROUPS, on=on), WEIGHTS.to_numpy()
    xr.testing.assert_allclose(found["volatility_contribution"], tracker.risk(WEIGHTS)["volatility_contribution"])
    for total in (
        found["group_contribution"].sum(),
        found["factor_contribution"].sum() + found["specific_contribution"],
    ):
        assert float(total) == pytest.approx(float(found["volatility"]))
    factors = np.column_stack([np.full(12, 1 / 12), np.eye(12)[0]])
    np.testing.assert_allclose(
        found["exposure"], np.linalg.solve(factors.T @ TRUTH @ factors, factors.T @ TRUTH @ w), atol=0.1
    )
    shares = (w * (TRUTH @ w) / (w @ TRUTH @ w)).reshape(4, 3).sum(axis=1)
    np.testing.assert_allclose(found["group_contribution"] / found["volatility"], shares, atol=0.05)
    assert list(found["group"]) == ["x", "y", "z", "other"]
    assert tracker.explain(WEIGHTS, horizon=5)["volatility"] == pytest.approx(
        float(tracker.risk(WEIGHTS, 5, paths=100)["volatility"])
    )


def test_a_benchmark_is_taken_from_the_weights_and_scaled_to_money(tracker):
    active = tracker.risk(WEIGHTS - np.eye(12)[1])["volatility"].item()
    assert tracker.risk(WEIGHTS, benchmark="b")["volatility"].item() == pytest.approx(active)
    assert tracker.explain(1e6 * WEIGHTS, benchmark={"b": 1})["volatility"].item() == pytest.approx(1e6 * active)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"on": {"one": "a", "other": {"a": 2}}}, "combination"),
        ({"groups": {"x": ["a", "b"], "y": ["b"]}}, "several groups"),
        ({"since": "2020-03-02"}, "that since can name"),
        ({"benchmark": WEIGHTS}, "no active risk"),
    ],
)
def test_refusals(tracker, options, message):
    with pytest.raises(TvcholError, match=message):
        tracker.explain(WEIGHTS, **options)


def test_the_change_since_a_date_starts_from_that_dates_figure(fit):
    tracker, later = fit.track(particles=32), WEIGHTS + 0.1 * np.eye(12)[0]
    tracker.update(DATA[500:505], weights=WEIGHTS)
    then, since = tracker.risk(WEIGHTS)["volatility"].item(), tracker.time
    tracker.update(DATA[505:525] * 2, weights=later)
    by_date = pd.DataFrame([WEIGHTS, later], DATA.index[[500, 505]])
    for weights in (later, by_date):
        found = tracker.explain(weights, since=since)
        assert found["previous_volatility"].item() == pytest.approx(then)
        assert found["change_contribution"].sel(cause="volatilities") > found["change_contribution"][0] > 0
    assert tracker.explain(later, since=tracker.time)["change"] == pytest.approx(0, abs=1e-12)


@given(st.integers(0, 99), st.integers(0, 2))
def test_a_change_of_one_kind_goes_to_its_cause_alone(seed, cause):
    pairs = [(own[0], np.exp(own[1]), np.corrcoef(own.T)) for own in (normals(9, 3, seed), normals(9, 3, seed + 1))]
    now = [pairs[at == cause][at] for at in range(3)]
    both = [(weights, correlation * np.outer(size, size)) for weights, size, correlation in (pairs[0], now)]
    change = np.diff([np.sqrt(weights @ covariance @ weights) for weights, covariance in both])
    np.testing.assert_allclose(by_cause(*both), change * np.eye(3)[cause], atol=1e-9)


def test_stress_gives_the_gain_and_replays_a_date(fit, tracker):
    found, w = tracker.stress({"a": -3}, weights=WEIGHTS), WEIGHTS.to_numpy()
    assert found["gain"] == pytest.approx(-3 * w @ TRUTH[0] / TRUTH[0, 0], rel=0.2)
    assert found["gain_contribution"].sum() == pytest.approx(found["gain"].item())
    draws = fit.covariance(DATA.index[100])
    then, replayed = draws.values.mean(axis=(0, 1)), tracker.stress(None, weights=WEIGHTS, horizon=4, covariance=draws)
    assert replayed["portfolio_sd"] == pytest.approx(2 * np.sqrt(w @ then @ w)) and replayed["gain"] == 0
    with pytest.raises(TvcholError, match="covariance lacks l"):
        tracker.stress(None, weights=WEIGHTS, covariance=draws[..., :-1, :-1])


@pytest.mark.slow(but="factors")
@pytest.mark.parametrize("model", [Model(factors=2), Model(), Model(lags=1)], ids=["factors", "plain", "lags"])
def test_a_holding_period_averages_the_covariance_and_leaves_the_risk(model, tmp_path):
    fit, new = short_fit(DATA.iloc[400:500, :6], model=model, orderings=2), DATA.iloc[500:, :6]
    plain, held = (fit.filter(new, weights=np.ones(6), particles=32, holding=at, calibrate=False) for at in (None, 20))
    xr.testing.assert_identical(plain.drop_vars("covariance"), held.drop_vars("covariance"))
    expected, average = plain["covariance"].values, held["covariance"].values
    assert_positive_definite(average)
    assert np.abs(np.diff(average[20:], axis=0)).mean() < 0.4 * np.abs(np.diff(expected[20:], axis=0)).mean()
    np.testing.assert_allclose(average[9], expected[:10].mean(axis=0), atol=0.08 * expected[9].max())
    tracker = fit.track(particles=32, holding=20)
    tracker.update(new[:40])
    tracker.save(tmp_path)
    np.testing.assert_allclose(tvchol.Tracker.open(tmp_path).forecast()["covariance"][0], average[40], rtol=1e-5)
    own = plain["portfolio_volatility"][40].item()
    assert tracker.risk(np.ones(6), calibrate=False)["volatility"] == pytest.approx(own)


def test_a_newcomer_is_tied_to_the_average_from_its_first_date():
    tracker = short_fit(DATA.iloc[:300, :-1], model=Model(factors=2)).track(particles=16, holding=40)
    tracker.update(DATA.iloc[300:330, :-1])
    tracker.add(DATA.iloc[:330, -1:])
    assert tracker.forecast()["covariance"][0, -1, :-1].sum() == pytest.approx(TRUTH[-1, :-1].sum(), rel=0.4)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"holding": 21}, {"orderings": 2, "horizon": 3}])
def test_skfolio_gets_the_factor_form(options):
    estimator = tvchol.skfolio.DynamicCovariance(Model(factors=2), draws=8, thin=1, tune=20, random_state=1, **options)
    data = DATA[:200].assign(l=np.nan) / 100
    model = MeanRisk(prior_estimator=tvchol.skfolio.DynamicPrior(EWMu(), estimator), min_weights=None).fit(data)
    found = model.prior_estimator_.return_distribution_.investable_subset()
    solved = np.linalg.solve(found.covariance, np.ones(11))
    np.testing.assert_allclose(model.weights_[:11], solved / solved.sum(), atol=3e-3)
    split = found.factor_model.predicted_attribution(weights := np.full(11, 1 / 11), annualization_factor=1)
    assert split.total.vol == pytest.approx(np.sqrt(weights @ found.covariance @ weights))


@pytest.mark.slow
def test_the_daily_job_answers_the_same_questions(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (100 * np.exp(DATA.iloc[:150, :4].cumsum() / 100)).to_csv("prices.csv")
    (tmp_path / "groups.csv").write_text("ticker,sector\na,Banks\nb,Banks\nc,Oil\n")
    (tmp_path / "index.csv").write_text("a,0.5\nd,0.5\n")
    assert not main(
        shlex.split("fit prices.csv --prices --end 2020-06-01 --out fit --draws 8 --thin 1 --tune 10 --seed 1")
    )
    job = "update fit prices.csv --state state --particles 32 --weights a=3e6,b=2e6,c=1e6 --benchmark index.csv "
    job += "--groups groups.csv --on d,index.csv --since 5 --stress a=-0.05 --replay 2020-03-02 --out "
    for name in ("risk.json", "risk.html", "risk.csv"):
        assert not main((job + name).split())
    found, page = json.loads((tmp_path / "risk.json").read_text()), (tmp_path / "risk.html").read_text()
    for part, rest in (
        ("groups", 0),
        ("factors", found["specific_contribution"]),
        ("causes", found["previous_volatility"]),
    ):
        assert sum(each["contribution"] for each in found[part]) + rest == pytest.approx(found["volatility"])
    assert (
        found["record_dates"] > 30 and len(found["scenarios"]) == 4 and "Banks" in (tmp_path / "risk.csv").read_text()
    )
    assert all(text in page for text in (f"{found['volatility']:,.0f}", "10 dates", "Banks", "a -0.05", "exceedances"))
