"""Inside the real scikit-learn and skfolio."""

import numpy as np
import pytest
from scipy import stats
from skfolio.model_selection import (
    WalkForward,
    cross_val_predict,
    online_covariance_forecast_evaluation,
    online_predict,
)
from skfolio.moments import EWMu
from skfolio.optimization import MeanRisk
from skfolio.prior import EmpiricalPrior
from sklearn import config_context
from sklearn.base import clone
from sklearn.utils.estimator_checks import check_estimator
from support import returns, short_fit

import tvchol

DATA = returns(160, 3) / 100
SHORT = {"chains": 2, "draws": 8, "thin": 2, "tune": 20, "random_state": 1, "particles": 16}


@pytest.fixture(params=["sklearn", "skfolio"])
def estimator(request):
    return getattr(tvchol, request.param).DynamicCovariance(**SHORT)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")  # the checks' own data is odd on purpose
def test_scikit_learns_checks(estimator):
    results = check_estimator(estimator.set_params(tune=2, draws=2, chains=1), on_fail=None)
    assert len(results) > 30
    assert not {result["check_name"]: result["exception"] for result in results if result["status"] == "failed"}


def test_it_gives_the_forecast_and_partial_fit_advances_it(estimator):
    fit = short_fit(DATA[:100].to_numpy(), model=tvchol.Model(factors="auto"))
    np.testing.assert_array_equal(estimator.fit(DATA[:100]).covariance_, fit.forecast(particles=16)["covariance"][0])
    estimator.covariance_ *= 5  # as skfolio may
    estimator.partial_fit(DATA[100:101]).partial_fit(DATA[101:])
    expected = fit.forecast(new_data=DATA[100:].to_numpy(), particles=16)
    np.testing.assert_array_equal(estimator.covariance_, expected["covariance"][0])
    assert not hasattr(clone(estimator), "tracker_") and np.isfinite(estimator.score(DATA))
    with pytest.raises(ValueError, match="feature names"):
        estimator.partial_fit(DATA[["b", "a", "c"]])


@pytest.mark.slow
def test_skfolios_optimiser_walk_forward_and_online_tools():
    estimator = tvchol.skfolio.DynamicCovariance(**SHORT)
    model = MeanRisk(prior_estimator=EmpiricalPrior(covariance_estimator=estimator), min_weights=None)
    solved = np.linalg.solve(clone(estimator).fit(DATA).covariance_, np.ones(3))
    np.testing.assert_allclose(model.fit(DATA).weights_, solved / solved.sum(), atol=2e-3)
    assert len(cross_val_predict(model, DATA, cv=WalkForward(train_size=100, test_size=30)).returns) == 60
    online = MeanRisk(prior_estimator=EmpiricalPrior(mu_estimator=EWMu(), covariance_estimator=estimator))
    assert len(online_predict(online, DATA, warmup_size=100, test_size=20).returns) == 60
    evaluation = online_covariance_forecast_evaluation(estimator, DATA, warmup_size=100)
    assert 0.6 < np.mean(evaluation.mahalanobis_calibration_ratio) < 1.5


@pytest.mark.slow(but="sklearn-False")
@pytest.mark.parametrize("as_text", [False, True])
def test_dates_are_sorted_and_those_seen_are_passed_over(estimator, as_text):
    data = DATA.set_axis(DATA.index.astype(str)) if as_text else DATA
    expected = clone(estimator).fit(DATA[:100]).partial_fit(DATA[100:]).covariance_
    estimator.fit(data[:100][::-1]).partial_fit(data[90:][::-1]).partial_fit(data[-3:])
    np.testing.assert_array_equal(estimator.covariance_, expected)


@pytest.mark.slow
def test_skfolio_walks_through_listings_holidays_and_delistings():
    data = returns(200, 4) / 100
    data.iloc[:110, 3], data.iloc[140:, 0], data.iloc[199, 1] = np.nan, np.nan, np.nan
    mask, estimator = data.notna() | (data.columns == "b"), tvchol.skfolio.DynamicCovariance(**SHORT)
    for stop, alive in ((100, "abc"), (135, "abcd"), (141, "bcd"), (200, "bcd")):
        estimator.partial_fit(data[:stop], active_mask=mask[:stop])
        known = data.columns.isin(list(alive))
        np.testing.assert_array_equal(np.isfinite(estimator.covariance_), np.outer(known, known))
    model = MeanRisk(
        prior_estimator=EmpiricalPrior(mu_estimator=EWMu(min_observations=10), covariance_estimator=clone(estimator))
    )
    with config_context(enable_metadata_routing=True):
        given = {"params": {"active_mask": mask.to_numpy()}}
        walked = cross_val_predict(model, data, cv=WalkForward(train_size=100, test_size=50), **given)
        online = online_predict(model, data, warmup_size=100, test_size=50, **given)
    for portfolios in (walked, online):
        np.testing.assert_array_equal([each.weights > 1e-6 for each in portfolios], [[1, 1, 1, 0], [0, 1, 1, 1]])


def test_nothing_that_a_caller_changes_in_place_is_used_again(estimator):
    before = {name: getattr(estimator.fit(DATA), name).copy() for name in ("covariance_", "location_")}
    for name in before:
        getattr(estimator, name)[:] *= 21
    estimator.partial_fit(DATA[-1:])
    for name, values in before.items():
        np.testing.assert_array_equal(getattr(estimator, name), values)


def test_a_log_normal_prior_stays_as_it_is_without_a_new_date():
    ours = tvchol.skfolio.DynamicCovariance(**SHORT)
    prior = EmpiricalPrior(mu_estimator=EWMu(), covariance_estimator=ours, is_log_normal=True, investment_horizon=21)
    first, again = (prior.partial_fit(part).return_distribution_.covariance.copy() for part in (DATA, DATA[-1:]))
    np.testing.assert_allclose(again, first, rtol=0.05)  # the prior's own mean takes the date twice


def test_scores_and_distances_are_those_of_the_values_that_a_date_has(estimator):
    new, centred = DATA[:3].copy(), DATA[:3].to_numpy() - estimator.fit(DATA).location_
    new.iloc[1, :2] = new.iloc[2] = np.nan
    covariance = estimator.covariance_
    whole = stats.multivariate_normal(cov=covariance).logpdf(centred[0])
    assert estimator.score(new) == pytest.approx(
        (whole + stats.norm(0, covariance[2, 2] ** 0.5).logpdf(centred[1, 2])) / 2
    )
    distances = [centred[0] @ np.linalg.solve(covariance, centred[0]), centred[1, 2] ** 2 / covariance[2, 2], np.nan]
    np.testing.assert_allclose(estimator.mahalanobis(new), distances)


def test_dates_and_names_reach_the_fit_and_the_tracker(estimator):
    estimator.set_params(model=tvchol.Model(cycles=["week"])).fit(DATA[:100])
    assert estimator.fit_.data.equals(DATA[:100])
    with pytest.warns(UserWarning, match="feature names"):
        assert estimator.partial_fit(DATA[100:103].to_numpy()).tracker_.time == DATA.index[102]
    with pytest.warns(tvchol.TvcholWarning, match="Dates were skipped"):
        estimator.partial_fit(DATA[150:])


@pytest.mark.slow(but="skfolio")
def test_without_a_random_state_numpys_seed_decides(estimator):
    def seed(given):
        np.random.seed(given)  # noqa: NPY002
        return estimator.set_params(random_state=None).fit(DATA[:40]).fit_.seed

    assert seed(0) == seed(0) != seed(1)


def test_the_default_prior_takes_an_active_mask():
    mask = DATA[:60].notna() & (DATA.columns != "c")
    with config_context(enable_metadata_routing=True):
        prior = tvchol.skfolio.DynamicPrior().fit(DATA[:60], active_mask=mask.to_numpy())
    np.testing.assert_array_equal(np.isnan(prior.return_distribution_.covariance.diagonal()), [False, False, True])
