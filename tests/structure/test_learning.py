"""The filter goes on learning structure, and all that follows from it agrees."""

import numpy as np
import pytest
import xarray as xr
from benchmark_structure import Panel
from scipy import stats
from support import assert_mean, normals, short_fit

import tvchol
from tvchol import Model
from tvchol.panel.schedule import Given
from tvchol.predict.density import log_density
from tvchol.predict.forecast import coming

PANEL = Panel(16, 0)
PANEL.sector = 1.0 * (np.arange(16) < 6)
PANEL.long_short = PANEL.sector / 6 - (1 - PANEL.sector) / 10
DATA, WEIGHTS = PANEL.draw(380, sector=1.3 * (np.arange(380) >= 300)), PANEL.long_short
TRUTH = np.sqrt(PANEL.sector_volatility() ** 2 + 1.3**2 - 1)


@pytest.fixture(scope="module", params=[Model(factors=1), Model(factors=0), Model(factors=1, lags=1)], ids=repr)
def fit(request):
    return short_fit(DATA[:300], model=request.param, dates="latest", tune=60, draws=20)


@pytest.mark.slow(but="Model(factors=0)")
def test_a_new_factor_is_taken_up_alike_in_one_call_and_in_pieces(fit, tmp_path):
    whole, tracker = fit.filter(DATA[300:], weights=WEIGHTS, particles=32).compute(), fit.track(particles=32)
    parts = [tracker.update(DATA[300:345], weights=WEIGHTS)]
    tracker.save(tmp_path)
    tracker = tvchol.Tracker.open(tmp_path)
    parts += [tracker.update(DATA[span], weights=WEIGHTS) for span in (slice(345, 346), slice(346, 379))]
    xr.testing.assert_identical(xr.concat(parts, "time", data_vars="all").compute(), whole.isel(time=slice(79)))
    np.testing.assert_allclose(tracker.risk(WEIGHTS)["value_at_risk"], whole["value_at_risk"][-1], rtol=1e-6)
    frozen = fit.filter(DATA[300:], weights=WEIGHTS, particles=32, adapt=False, calibrate=False)
    assert frozen["portfolio_volatility"][60:].mean() < 0.7 * TRUTH
    own = fit.filter(DATA[300:], weights=WEIGHTS, particles=32, calibrate=False)
    assert float(own["portfolio_volatility"][60:].mean()) == pytest.approx(TRUTH, rel=0.25)
    assert whole["log_score"].mean() > frozen["log_score"].mean()


def test_the_covariance_the_paths_and_the_risk_agree_on_it(fit):
    tracker = fit.track(particles=64)
    tracker.update(DATA[300:])
    ahead, risk = tracker.forecast(paths=20_000), tracker.risk(WEIGHTS, drift="fitted", calibrate=False)
    earned = ahead["paths"].values[:, 0] @ WEIGHTS
    assert float(risk["volatility"]) ** 2 == pytest.approx(WEIGHTS @ ahead["covariance"].values[0] @ WEIGHTS)
    assert earned.std() == pytest.approx(float(risk["volatility"]), rel=0.04)
    assert_mean(-earned[:, None] > risk["value_at_risk"].values, risk["level"].values)
    if fit.model.factors:
        assert tracker.factor_form().sizes["factor"] > fit.track(particles=8).factor_form().sizes["factor"] == 1


def test_the_density_with_a_learnt_factor_integrates_to_one():
    tracker = short_fit(DATA[:300], model=Model(factors=1), dates="latest").track(particles=32)
    tracker.update(DATA[300:])
    (step,), values = coming(*tracker._track.ahead(1, Given())), np.full((1000, 16), np.nan)
    proposal = stats.multivariate_t(step.mean[0, :2], step.form.block()[0, :2, :2], df=5, seed=0)
    values[:, :2] = proposal.rvs(1000)
    assert step.form.loadings[..., 1:].any()
    assert_mean(np.exp(log_density(step.part(np.zeros(1000, int)), values) - proposal.logpdf(values[:, :2])), 1)


def test_a_shared_tail_is_the_same_in_the_risk_and_in_the_paths():
    data = DATA[:300] * np.sqrt(3 / np.random.default_rng(0).chisquare(5, (300, 1)))
    fit = short_fit(data, model=Model(factors=1), dates="latest", tune=60, draws=20)
    tracker = fit.track(particles=64)
    risk, earned = tracker.risk(WEIGHTS, drift="fitted"), tracker.forecast(paths=40_000)["paths"].values[:, 0] @ WEIGHTS
    assert fit.tree["constant_data/shared_tail"].item() == pytest.approx(0.2, abs=0.06)
    assert_mean(-earned[:, None] > risk["value_at_risk"].values, risk["level"].values)
    assert risk["expected_shortfall"][0] / risk["volatility"] > 3.1  # 2.67 if normal, and 3.45 under the truth


def test_a_series_that_breaks_away_loses_its_say_and_is_named():
    own = np.ones((400, 16))
    own[:300, 3], own[300:, 3] = 0.2, 2
    data = Panel(16, 1).draw(400, own)
    tracker = short_fit(data[:300], model=Model(factors=1), dates="latest", tune=60, draws=20).track(particles=64)
    before = tracker.factor_form()["loadings"][:, 0].drop_sel(row=3)
    with pytest.warns(tvchol.TvcholWarning, match="The volatility of 3 rose"):
        tracker.update(data[300:])
    assert float((tracker.factor_form()["loadings"][:, 0] / before).mean()) == pytest.approx(1, abs=0.08)


@pytest.mark.slow
def test_the_least_variance_of_a_wide_short_fit_is_learnt():
    """With 120 dates the loadings' errors look like hedges."""
    data = 2 * normals(420, 1) + normals(420, 100)
    fit = short_fit(data[:120], model=Model(factors=1), dates="latest", tune=60, draws=20)

    def squares(adapt):
        found = fit.filter(data[120:], particles=32, adapt=adapt)
        solved = np.linalg.solve(found["covariance"].values, np.ones((1, 100, 1)))[..., 0]
        return np.mean((np.sum(solved * data[120:], axis=1) ** 2 / solved.sum(axis=1))[100:])

    assert squares(False) > 1.8 and 0.7 < squares(True) < 1.6
