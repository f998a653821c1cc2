"""What users read, against a known truth, above all the dull ones: constant, independent, switched off, far ahead."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from support import normals, pair, returns, short_fit, sound_fit

import tvchol
from tvchol import Model, TvcholWarning
from tvchol.pilot.movement import shows_movement

OWN_PATHS = Model(clocks=False)  # so that a row must find a step by itself


def correlation(fit):
    """The mean and the 90% band of the first pair."""
    summary = fit.summary("correlation", (0.05, 0.95)).isel(row=0, col=1)
    return summary["mean"].values, *summary["quantiles"].values


@pytest.mark.parametrize("seed", range(3))
def test_a_correlation_that_switches_off_has_a_band_that_covers_zero(seed):
    on = np.arange(600) // 200 != 1
    mean, low, high = correlation(sound_fit(pair(0.9 * on, seed)))
    assert np.mean(((low <= 0) & (high >= 0))[~on]) >= 0.85
    assert mean[on].mean() == pytest.approx(0.9, abs=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_constant_correlation_looks_constant_from_the_first_date(seed):
    mean, low, _ = correlation(sound_fit(pair(np.full(750, 0.5), seed), draws=100))
    assert np.mean(low < 0.15) < 0.02 and np.abs(mean - 0.5).max() < 0.15


def test_a_constant_beta_never_drops():
    market, noise = normals(1000, 2).T * np.exp(0.5 * np.sin(np.arange(1000) / 60))
    fit = sound_fit(pd.DataFrame({"market": market, "stock": 1.1 * market + noise}))
    beta = fit.summary("beta", on="market", series="stock")["mean"].values
    assert np.abs(beta - 1.1).max() < 0.2


def test_a_swing_through_zero_is_found_on_both_sides():
    truth = 0.95 * np.sin(6 * np.pi * np.arange(400) / 400)
    by_chain = sound_fit(pair(truth)).correlation().isel(row=0, col=1).mean("draw").values
    assert np.sqrt(np.mean((by_chain - truth) ** 2, axis=1)).max() < 0.2


def with_shock(kind, series=0):
    data = normals(700, 3)
    data[slice(400, 450) if kind == "burst" else 400, series] *= 6 if kind == "burst" else 0
    data[400, series] += 30 * (kind == "outlier")
    return data


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["burst", "outlier"])
@pytest.mark.parametrize("series", [0, 2])
def test_one_series_shock_leaves_the_others_volatility(kind, series):
    volatility = sound_fit(with_shock(kind, series)).summary("volatility", ())["mean"].values
    assert np.abs(np.delete(volatility, series, axis=1) - 1).max() < 0.15


def test_a_shared_burst_is_caught():
    data = normals(700, 3)
    data[400:450] *= 4
    volatility = sound_fit(data).summary("volatility", ())["mean"].values
    np.testing.assert_allclose(volatility[410:445].mean(axis=0), 4, rtol=0.25)
    np.testing.assert_allclose(volatility[:380].mean(axis=0), 1, rtol=0.1)


def test_losses_that_raise_the_variance_are_learnt():
    shocks, falls, data = normals(2000, 3), 0.0, []
    for today in shocks:
        data.append((today + today[0]) * np.exp(1.2 * falls))
        falls = 0.9 * falls - 0.1 * today[0]
    weight = sound_fit(np.array(data), dates=100).posterior["driver_weight"].sel(row=0, driver="losses")
    assert weight.quantile(0.05) > 0.3


@pytest.mark.slow
@pytest.mark.parametrize("series", [3, 12])
def test_far_forecasts_of_independent_data_settle_at_the_truth(series):
    data = normals(1000, series)
    data /= data.std(axis=0)
    first, second = (sound_fit(data, seed=seed, dates=500).forecast(250)["covariance"].values[-1] for seed in (1, 2))
    np.testing.assert_allclose(first, np.eye(series), atol=0.1)
    np.testing.assert_allclose(first, second, atol=0.04)


def test_far_forecasts_of_a_short_sample_with_a_crash_stay_near_its_variance():
    data = 2 * (normals(62, 4) + normals(62, 1, seed=1))
    data[41:43] += np.outer([-30, 28], [1, 1.2, 0.8, 1.1])
    far = np.array([np.diag(sound_fit(data, seed=seed).forecast(20)["covariance"][-1]) for seed in range(3)]) ** 0.5
    assert (far > 0.4 * data.std(axis=0)).all() and (far < 1.4 * data.std(axis=0)).all()
    assert (far.max(axis=0) < 1.25 * far.min(axis=0)).all()


@pytest.mark.parametrize("idle_share", [0.25, 0.7])
def test_a_thinly_traded_series_gets_a_forecast_of_its_own_size(idle_share):
    data, idle = normals(600, 2), np.random.default_rng(1).random(600) < idle_share
    idle[100:170] = True
    data[idle, 1] = 0
    with pytest.warns(TvcholWarning, match="often zero"):
        ahead = sound_fit(data, dates=100).forecast(10)["covariance"].values[:, 1, 1] ** 0.5
    assert (ahead > 0.4 * data[:, 1].std()).all() and (ahead < 2 * data[:, 1].std()).all()


@pytest.mark.slow
def test_random_gaps_do_not_bias_a_correlation_that_changes():
    truth, found = np.where(np.arange(800) < 400, 0.9, -0.3), []
    for seed in range(12):  # one sample's own correlation is off by 0.015 or so
        data = pair(truth, seed)
        mean, low, high = correlation(sound_fit(data.mask(np.random.default_rng(seed).random(data.shape) < 0.2)))
        found.append((mean[:370].mean(), np.mean((low <= truth) & (truth <= high))))
    level, coverage = np.mean(found, axis=0)
    assert level == pytest.approx(0.9, abs=0.025) and coverage > 0.8


def test_a_constant_correlation_holds_before_a_late_start():
    data = pair(np.full(800, 0.8))
    data.iloc[:300, 1] = np.nan
    assert correlation(sound_fit(data))[0][:300].mean() == pytest.approx(0.8, abs=0.07)


def test_a_binding_max_regressors_is_reported_with_the_shortfall():
    data = returns(600, 12)
    with pytest.warns(TvcholWarning, match=r"max_regressors=1 .* understated by about \d+%") as caught:
        fit = sound_fit(data, model=Model(max_regressors=1, factors=0), dates=50)
    said = int(re.search(r"understated by about (\d+)%", " ".join(str(each.message) for each in caught))[1]) / 100
    found = fit.portfolio(np.ones(12))["mean"].mean() / data.sum(axis=1).std()
    assert said == pytest.approx(1 - float(found), abs=0.04) and "understated" in repr(fit)


@pytest.mark.slow
def test_composites_recover_a_wide_factor_panel_better_than_single_series():
    data, scale = returns(400, 30), np.linspace(1, 2, 30)

    def loss(model):
        estimate = sound_fit(data, model=model, dates=100, draws=25).summary("covariance", ())["mean"].values
        ratio = np.linalg.solve(estimate, (1 + np.eye(30)) * np.outer(scale, scale))
        return np.mean(np.trace(ratio, axis1=1, axis2=2) - np.linalg.slogdet(ratio)[1] - 30) / 2

    assert loss(Model(factors=0)) < 0.6 * loss(Model(factors=0, composites=0))


@pytest.mark.slow
def test_a_fit_gives_few_needless_paths():
    """The two strongest get a path in any case, and one in twenty of the others by chance."""
    slope, counts = np.where(np.arange(800) < 400, 0.8, -0.8), []
    for data in (normals(800, 15, seed) for seed in range(10)):
        data[:, -1] += slope * data[:, 7]
        has_path = (
            short_fit(data, model=OWN_PATHS, dates=400, draws=1, tune=0)
            .tree["constant_data/has_path"]
            .values[0, -1, :14]
        )
        counts.append(has_path.sum())
        assert has_path[7]
    assert min(counts) >= 2 and np.mean(counts) <= 4


@pytest.mark.slow
def test_a_large_row_gives_a_path_to_the_one_coefficient_that_moves():
    slope, panels = np.where(np.arange(800) < 400, 0.8, -0.8), [normals(800, 15, seed) for seed in range(20)]
    for data in panels:
        data[:, -1] += slope * data[:, 7]
    fit = sound_fit(panels[0], model=OWN_PATHS, dates=20, draws=25)
    assert fit.tree["constant_data/has_path"].values[0, -1, 7]
    # The two strongest get a path in any case, and one in twenty of the others by chance.
    assert 2 + np.mean([shows_movement(data[:, -1], data[:, :-1], data[:, :0]).sum() for data in panels]) <= 4
    assert np.abs(fit.summary("coefficients", ())["mean"].values[:, -1, 7] - slope[::20]).mean() < 0.2


def test_inclusion_and_relevance_follow_a_series_that_enters_through_a_composite():
    data, on = returns(600, 5), np.arange(600) < 300
    data["e"] = on * data.iloc[:, :4].mean(axis=1) + 0.5 * normals(600, 1, seed=5)[:, 0]
    fit = sound_fit(data)
    for chance in (fit.inclusion(), fit.relevance()):
        path = chance.sel(row="e", col=list("abcd")).mean("col").values
        assert path[:280].mean() > 0.8 and path[320:].mean() < 0.3


def test_rows_choose_their_run_length_by_the_seed_alone():
    data = returns(120, 3)
    with warnings.catch_warnings(action="ignore"):
        few, many = (
            tvchol.fit(data, seed=1, progress=False, **options)
            for options in ({"draws": 5, "chains": 2}, {"draws": 9, "dates": 10})
        )
    table = few.diagnostics()
    assert table["thin"].between(2, 43).all() and (table["tune"] >= 70).all()
    pd.testing.assert_frame_equal(table[["thin", "tune"]], many.diagnostics()[["thin", "tune"]])
    np.testing.assert_array_equal(few.covariance()[:, :, ::10], many.covariance()[:2, :5])
    given = short_fit(data, thin=3, tune=7).diagnostics()
    assert (given["thin"] == 3).all() and (given["tune"] == 7).all()


def test_a_row_that_mixes_slowly_runs_longer():
    easy = normals(400, 1)[:, 0]
    twin = easy + 0.02 * normals(400, 1, seed=1)[:, 0]
    hard = np.where(np.arange(400) // 50 % 2, easy, -twin) + 0.02 * normals(400, 1, seed=2)[:, 0]
    table = tvchol.fit(
        np.column_stack([easy, twin, hard]), model=OWN_PATHS, seed=1, dates=100, progress=False
    ).diagnostics()
    sweeps = table["tune"] + 100 * table["thin"]
    assert sweeps.iloc[2] > 2 * sweeps.iloc[0]
