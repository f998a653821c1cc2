import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from support import assert_mean, equicorrelated, normals, pair, short_fit, slow_noise

import tvchol
from tvchol.results.samples import Sample, clear_autocorrelations

LATE = np.arange(400) >= 250


@pytest.fixture(scope="module")
def data():
    return equicorrelated(0.2 + 0.15 * LATE, 5) * np.where(LATE, 1.3, 1)[:, None] * [1, 2, 3, 4, 5]


@pytest.fixture(scope="module")
def fit(data):
    return short_fit(data, dates=25, chains=4, draws=20, tune=60)


@pytest.mark.parametrize("carry, dates, gaps", [(0, 30, 0), (0, 200, 0.3), (0.7, 300, 0)])
def test_a_periods_correlation_is_unbiased_and_its_band_covers(carry, dates, gaps):
    found, generator = [], np.random.default_rng(0)
    for seed in range(300):
        z = slow_noise(dates, 2, carry, seed) @ np.linalg.cholesky([[1, 0.6], [0.6, 1]]).T
        z[generator.random(z.shape) < gaps] = np.nan
        sample = Sample(z, np.ones(z.shape), clear_autocorrelations(z))
        draws = sample.correlations(sample, generator.exponential(size=(100, dates)))[:, 0, 1]
        found.append([draws.mean(), np.quantile(draws, 0.05) < 0.6 < np.quantile(draws, 0.95)])
    assert_mean(found, [0.6, 0.9], 3.5)


@given(st.integers(0, 10_000), st.integers(1, 30), st.floats(0, 1))
def test_a_samples_correlations_are_symmetric_and_within_one(seed, dates, gaps):
    generator, z = np.random.default_rng(seed), normals(dates, 3, seed)
    sample = Sample(np.where(generator.random(z.shape) < gaps, np.nan, z), np.ones(z.shape), np.zeros((1, 3)))
    draws = sample.correlations(sample, generator.exponential(size=(5, dates)))
    assert (np.abs(draws) <= 1).all()
    np.testing.assert_allclose(draws[:, 0, 1], draws[:, 1, 0], atol=1e-3)


def _partial(c):
    inverse = np.linalg.inv(c)
    return 2 * np.eye(5) - inverse / np.sqrt(np.outer(inverse.diagonal(), inverse.diagonal()))


def _correlation(c):
    return c / np.sqrt(np.outer(c.diagonal(), c.diagonal()))


@pytest.mark.parametrize(
    "what, options, of_sample",
    [
        ("correlation", {}, _correlation),
        ("correlation", {"series": ["d", "a"]}, lambda c: _correlation(c)[np.ix_([3, 0], [3, 0])]),
        ("correlation", {"groups": {"x": ["a", "b"]}}, lambda c: _correlation(c)[:1, 1:2]),
        ("covariance", {}, lambda c: c),
        ("precision", {}, np.linalg.inv),
        ("partial_correlation", {}, _partial),
        ("volatility", {"annualize": 100}, lambda c: 10 * np.sqrt(c.diagonal())),
        ("beta", {"on": "b"}, lambda c: c[1] / c[1, 1]),
        ("coefficients", {"series": ["a", "b"]}, lambda c: np.array([[0, 0], [c[0, 1] / c[0, 0], 0]])),
        ("portfolio", {"weights": {"a": 2, "c": -1}}, lambda c: np.sqrt(4 * c[0, 0] - 4 * c[0, 2] + c[2, 2])),
        (lambda c: np.log(c[..., 1, 1]), {}, lambda c: np.log(c[1, 1])),
    ],
)
def test_a_faint_change_is_that_of_the_two_samples(fit, data, what, options, of_sample):
    found = fit.difference(~LATE, LATE, what, **options).compute()
    expected = of_sample(data[LATE].cov().to_numpy()) - of_sample(data[~LATE].cov().to_numpy())
    assert (np.abs(found["mean"] - expected) <= 0.7 * found["sd"] + 1e-6).all()
    assert found["mean"].shape == np.shape(expected)


def test_its_spread_is_fishers(fit, data):
    errors = [(1 - data[part].corr().loc["a", "b"] ** 2) / np.sqrt(part.sum()) for part in (LATE, ~LATE)]
    assert 0.8 < fit.difference(~LATE, LATE)["sd"].values[0, 1] / np.hypot(*errors) < 1.2


def test_periods_that_overlap_share_their_errors(fit):
    times = fit.data.index
    assert not fit.difference(LATE, LATE)["sd"].any()
    apart, alike = (fit.difference(slice(times[0], times[199]), slice(*times[[at, at + 199]])) for at in (200, 10))
    assert alike["sd"].values[0, 1] < 0.45 * apart["sd"].values[0, 1]


@pytest.mark.slow
def test_a_short_period_keeps_the_paths_answer_with_no_jump_beyond():
    fit = short_fit(pair(np.full(200, 0.3)), chains=4, draws=100)
    path = fit.correlation().values[..., 0, 1]
    found = [fit.difference(0, slice(100, 99 + dates)).isel(row=0, col=1).compute() for dates in range(3, 23)]
    np.testing.assert_allclose(found[0]["mean"], np.mean(path[..., 100:103].mean(axis=-1) - path[..., 0]))
    assert np.abs(np.diff([each["mean"] for each in found])).max() < 0.15


def test_a_loud_spell_counts_no_more_than_a_quiet_one():
    data = pair(np.where(np.arange(900) // 150 == 5, 0.8, 0))
    data[750:] *= 5
    found = short_fit(data, dates=50).difference(slice(0, 449), slice(450, None)).isel(row=0, col=1)
    assert abs(found["mean"] - 0.8 / 3) < 2.5 * found["sd"]  # two sample correlations give 0.74


@pytest.mark.slow
def test_the_draws_do_not_depend_on_what_runs_them(fit, client):
    found = fit.difference(~LATE, LATE)
    xr.testing.assert_allclose(found.compute(), found.compute(scheduler=client))


def test_a_wrong_option_is_named(fit):
    with pytest.raises(tvchol.TvcholError, match="portfolio takes the options weights, annualize, of, and not on"):
        fit.difference(~LATE, LATE, "portfolio", on="a")


@pytest.mark.slow
def test_groups_that_differ_only_in_their_dates_do_not_differ():
    subjects = {at: equicorrelated(np.full(300 if at < 5 else 60, 0.2), 4, at) for at in range(10)}
    fits = tvchol.fit_each(subjects, seed=1, progress=False, dates=30, draws=5, thin=1, tune=20)
    samples = np.array([each.corr().loc["a", "b"] for each in subjects.values()])
    found = fits.contrast([0] * 5 + [1] * 5)
    assert abs(found["mean"].values[0, 1] - (samples[5:].mean() - samples[:5].mean())) < 0.02


@pytest.mark.slow(but="1")
@pytest.mark.parametrize("seed", [0, 1])
def test_wandering_volatilities_make_no_states(seed):
    data = equicorrelated(np.full(600, 0.3), 10, seed) * np.exp(0.4 * slow_noise(600, 10, 0.95, seed))
    with pytest.warns(tvchol.TvcholWarning, match="no more than noise"):
        assert not short_fit(data, dates=20).states(2).distinct
