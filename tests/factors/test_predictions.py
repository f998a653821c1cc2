"""Forecasts, scores and risk with factors."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from support import SHORT, assert_mean, factor_returns, normals, returns, short_fit, sound_fit

import tvchol
from tvchol import Model
from tvchol.panel.schedule import Given
from tvchol.predict.density import log_density
from tvchol.predict.forecast import coming

DATA, TRUTH = factor_returns(1000, 16)
WEIGHTS = np.linspace(-0.5, 1, 16)


@pytest.fixture(scope="module")
def fit():
    return sound_fit(DATA[:700], model=Model(factors=2), dates="latest")


@pytest.mark.slow(but="True")
@pytest.mark.parametrize("missing", [False, True])
def test_the_density_integrates_to_one(missing):
    data = returns(300, 4) * np.sqrt(5 / np.random.default_rng(0).chisquare(5, (300, 4)))
    (step,) = coming(*sound_fit(data, model=Model(factors=1), dates="latest").track()._track.ahead(1, Given()))
    seen = [0, 2] if missing else [0, 1, 2, 3]
    proposal = stats.multivariate_t(step.mean[0, seen], step.form.block(np.array(seen))[0] * 0.7, df=4, seed=0)
    values = np.full((2000, 4), np.nan)
    values[:, seen] = proposal.rvs(2000)
    ratios = np.exp(log_density(step.part(np.zeros(2000, int)), values) - proposal.logpdf(values[:, seen]))
    assert_mean(ratios, 1)
    assert ratios.std() / np.sqrt(2000) < 0.02


@pytest.mark.slow
def test_the_filter_is_close_to_the_truth(fit):
    found = fit.filter(DATA[700:], weights=WEIGHTS, particles=128, calibrate=False)
    best = stats.multivariate_normal(cov=TRUTH).logpdf(DATA[700:]).mean()
    assert best - 0.3 < found["log_score"].mean() < best + 0.05 and stats.kstest(found["pit"], "uniform").pvalue > 0.001
    assert found["covariance"].chunks and found["covariance"].mean("time").sum() == pytest.approx(TRUTH.sum(), rel=0.15)
    np.testing.assert_allclose(found["portfolio_volatility"] ** 2, found["covariance"].values @ WEIGHTS @ WEIGHTS)


@pytest.mark.slow(but="1")
@pytest.mark.parametrize("horizon", [1, 5])
def test_covariance_paths_and_risk_agree(fit, horizon):
    tracker = fit.track(particles=256)
    ahead, risk = tracker.forecast(horizon, paths=20_000), tracker.risk(WEIGHTS, horizon, paths=100_000, drift="fitted")
    sums, total = ahead["paths"].values.sum(axis=1), ahead["total_covariance"].values
    size = np.sqrt(total.diagonal())
    np.testing.assert_allclose(np.cov(sums.T) / np.outer(size, size), total / np.outer(size, size), atol=0.05)
    assert float(risk["volatility"]) ** 2 == pytest.approx(WEIGHTS @ total @ WEIGHTS)
    assert_mean(-sums @ WEIGHTS[:, None] > risk["value_at_risk"].values, risk["level"].values)
    np.testing.assert_allclose(risk["value_at_risk_contribution"].sum("row"), risk["value_at_risk"], rtol=1e-6)


def test_the_trackers_form_is_its_forecast(fit):
    tracker = fit.track(particles=16)
    form, b = tracker.factor_form(), np.zeros((16, 16))
    for row, slot in np.argwhere(form["linked_to"].values >= 0):
        b[row, form["linked_to"].values[row, slot]] = form["link"][row, slot]
    mixing, loadings = np.linalg.inv(np.eye(16) - b), form["loadings"].values
    rebuilt = (
        loadings @ form["factor_covariance"].values @ loadings.T + mixing * form["residual_variance"].values @ mixing.T
    )
    np.testing.assert_allclose(rebuilt, tracker.forecast()["covariance"][0])


@pytest.mark.slow
def test_with_lags_exog_gaps_and_orderings_a_saved_tracker_gives_what_the_filter_gives(tmp_path):
    data = DATA[:130].mask(np.random.default_rng(0).random((130, 16)) < 0.05)
    data.iloc[122] = np.nan
    options = {"exog": pd.DataFrame(normals(140, 1), DATA.index[:140])}
    fit = short_fit(data[:120], model=Model(factors=2, lags=1), orderings=2, dates="latest", **options)
    tracker = fit.track(particles=16)
    first = tracker.update(data[120:125], weights=WEIGHTS, **options)
    tracker.save(tmp_path)
    tracker = tvchol.Tracker.open(tmp_path)
    found = xr.concat([first, tracker.update(data[125:], weights=WEIGHTS, **options)], "time", data_vars="all")
    xr.testing.assert_allclose(found, fit.filter(data[120:], weights=WEIGHTS, particles=16, **options), rtol=1e-10)
    ahead = tracker.forecast(3, paths=8000, **options)
    assert_mean(ahead["paths"].values[:, 0], ahead["mean"].values[0])
    ratio = ahead["paths"].sum("horizon").var("path").values / ahead["total_covariance"].values.diagonal()
    assert ratio.mean() == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_a_backtest_holds_the_portfolio_of_least_variance():
    options = {"model": Model(factors=2), "orderings": 2}
    daily = tvchol.backtest(DATA[:110], train=100, **SHORT, **options).daily.sel(model="tvchol")
    solved = np.linalg.solve(short_fit(DATA[:100], **options).filter(DATA[100:110])["covariance"], np.ones((16, 1)))[
        ..., 0
    ]
    np.testing.assert_allclose(daily["minimum_variance_weight"], solved / solved.sum(axis=1, keepdims=True), atol=1e-8)
