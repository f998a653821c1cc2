"""Lags and outside regressors, against statsmodels and against known truths."""

import shutil

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from reconstruct_sigma import reconstruct, reconstruct_phi
from scipy.signal import lfilter
from statsmodels.tsa.api import VAR
from support import (
    ROOT,
    assert_mean,
    assert_positive_definite,
    assert_same_draws,
    autoregression,
    make_design,
    normals,
    returns,
    short_fit,
    sound_fit,
)

import tvchol
from tvchol import Model, TvcholError, TvcholWarning
from tvchol.results.dynamics import System, largest_root, moving_average

PHI = np.array(
    [[[0.6, 0.2, 0.0], [-0.1, 0.5, 0.2], [0.2, 0.0, 0.4]], [[0.15, 0.0, -0.1], [0.0, 0.2, 0.0], [0.0, -0.15, 0.2]]]
)
DATA = autoregression(PHI, 3020, mean=[5, -3, 100])
OLD, NEW = DATA[:3000], DATA[3000:]
PLAIN = {"coefficients": "constant", "volatility": "constant", "errors": "normal", "common_scale": False}
ONE_LAG = Model(lags=1)


@pytest.fixture(scope="module")
def constant():
    return sound_fit(OLD, model=Model(lags=2, **PLAIN), dates=500, draws=100, thin=1)


@pytest.fixture(scope="module")
def reference():
    return VAR(OLD.to_numpy()).fit(2)


def test_means_and_residuals_agree_with_statsmodels(constant, reference):
    summary = constant.summary("mean", time=OLD.index[500::500])
    assert (np.abs(summary["mean"] - reference.fittedvalues[498::500]) < 1.5 * summary["sd"]).all()
    white = np.linalg.solve(np.linalg.cholesky(reference.sigma_u), reference.resid.T).T
    residuals = constant.residuals().values
    assert np.isnan(residuals[:2]).all() and np.std(residuals[2:] - white) < 0.03


@pytest.mark.parametrize("kind", ["cholesky", "generalized"])
def test_impulse_responses_agree_with_statsmodels(constant, reference, kind):
    impact = reference.sigma_u / np.sqrt(reference.sigma_u.diagonal())
    expected = reference.orth_ma_rep(8) if kind == "cholesky" else reference.ma_rep(8) @ impact
    draws = constant.impulse_response(8, "latest", kind)
    assert draws.dims == ("chain", "draw", "horizon", "row", "shock") and not draws["explosive"].any()
    assert (np.abs(draws.mean(("chain", "draw")) - expected) <= 1.5 * draws.std(("chain", "draw")) + 1e-9).all()


def test_connectedness_agrees_with_its_formula(constant, reference):
    shares = np.sum((reference.ma_rep(9) @ reference.sigma_u) ** 2, axis=0) / reference.sigma_u.diagonal()
    table, found = 100 * shares / shares.sum(axis=1, keepdims=True), constant.connectedness(10, "latest").compute()
    np.testing.assert_allclose(found["table"], table, atol=1)
    assert float(found["total"]) == pytest.approx(100 - table.trace() / 3, abs=0.5)
    np.testing.assert_allclose(found["net"], found["table"].sum("row") - 100)
    np.testing.assert_allclose(found["to"] - found["from"], found["net"])
    assert found["total_quantiles"][0] < found["total"] < found["total_quantiles"][-1]


def test_forecasts_agree_with_statsmodels(constant, reference):
    found, psi = constant.forecast(12), reference.ma_rep(11).cumsum(axis=0)
    np.testing.assert_allclose(found["mean"], reference.forecast(OLD.to_numpy()[-2:], 12), atol=0.2)
    np.testing.assert_allclose(found["covariance"], reference.mse(12), rtol=0.05)
    np.testing.assert_allclose(
        found["total_covariance"], (psi @ reference.sigma_u @ psi.swapaxes(1, 2)).sum(axis=0), rtol=0.05
    )
    ahead = [reference.forecast(DATA.to_numpy()[t - 2 : t], 1)[0] for t in range(3000, 3020)]
    np.testing.assert_allclose(constant.filter(NEW)["mean"], ahead, atol=0.15)


def test_simulated_paths_have_the_forecasts_moments(constant):
    found = constant.forecast(6, paths=20_000)
    assert_mean(found["paths"].values, found["mean"].values)
    total = (found["paths"] - found["mean"]).sum("horizon").values
    assert_mean(total[:, :, None] * total[:, None], found["total_covariance"].values)


@pytest.mark.slow
def test_persistent_series_with_a_constant_correlation_show_no_change():
    data, lower = autoregression([0.8 * np.eye(6)], 600), np.tril_indices(6, -1)
    with pytest.warns(TvcholWarning, match=r"6 of 6 series are autocorrelated.*Model\(lags=1\)"):
        assert "autocorrelated" in repr(short_fit(data, model=Model(lags=0)))
    fit = sound_fit(data, model=ONE_LAG, dates=5)
    rise = fit.difference(slice(None, data.index[299]), slice(data.index[300], None))["probability"].values[lower]
    assert np.sum(np.abs(rise - 0.5) > 0.475) <= 3  # each of 15 honest bands misses once in twenty
    assert "No marked autocorrelation" in repr(fit)
    low, high = fit.summary("correlation", (0.05, 0.95))["quantiles"].values[..., *lower]
    assert np.mean((low < 0.5) & (high > 0.5)) >= 0.85


def test_too_few_lags_are_reported_and_levels_are_not_called_prices():
    data = autoregression([0.3 * np.eye(2), 0.6 * np.eye(2)], 400, mean=50)
    for model in (Model(lags=0), ONE_LAG):
        with pytest.warns(TvcholWarning, match=r"Model\(lags=2\)") as caught:
            short_fit(data, model=model)
        assert not any("--prices" in str(warning.message) for warning in caught)


def test_a_real_change_is_found_and_the_constant_model_scores_worse():
    data = returns(700, 2)
    data.iloc[300:, 1] *= -1
    dynamic, constant = (
        sound_fit(data[:600], model=Model(coefficients=kind), dates=10) for kind in ("dynamic", "constant")
    )
    change = dynamic.difference(data.index[100], data.index[500]).sel(row="a", col="b")
    assert change["probability"] < 0.01 and change["quantiles"][0] < -1 < change["quantiles"][-1]
    assert np.ptp(constant.coefficients().values, axis=2).max() == 0
    assert dynamic.filter(data[600:])["log_score"].mean() > constant.filter(data[600:])["log_score"].mean() + 0.05


def test_a_lag_coefficient_that_switches_on_raises_the_connectedness():
    data = pd.DataFrame(normals(800, 2), columns=["a", "b"])
    data.loc[400:, "b"] += 1.5 * data["a"].shift()
    fit = sound_fit(data, model=ONE_LAG, dates=100)
    taken = fit.connectedness(5)["from"].sel(row="b").values
    assert taken[1:4].max() < 8 and np.abs(taken[5:] - 100 * 2.25 / 3.25).max() < 12


def test_a_spell_of_shared_slow_swings_shows_as_connectedness():
    """A moving intercept would absorb the swings, and report none."""
    generator, dates = np.random.default_rng(5), np.arange(1200)
    swing = lfilter([0.25], [1, -0.98], generator.normal(size=1200)) * (np.abs(dates - 600) < 200)
    data = pd.DataFrame(swing[:, None] + generator.normal(size=(1200, 3)))
    fit = sound_fit(data, model=ONE_LAG, dates=[150, 500, 600, 700, 1050])
    total = fit.connectedness()["total"].values
    assert total[1:4].mean() > 25 and total[[0, 4]].max() < 10


def test_a_wide_panel_keeps_its_rows_small_and_finds_the_lag_that_matters():
    phi = 0.5 * np.eye(70)
    phi[3, 20] = 0.4
    with pytest.warns(TvcholWarning, match=r"of 4900 coefficients are held at zero"):
        design = make_design(autoregression([phi], 500), Model(lags=1, factors=1), None, 1, 0)
    predictors = design.lags.predictor
    assert predictors.shape[1] <= 5 and {0, 4, 21} <= set(predictors[3])


@pytest.fixture(scope="module")
def outside():
    data = autoregression([0.5 * np.eye(2)], 420)
    exog = pd.DataFrame({"oil": 50 + 10 * normals(420, 1)[:, 0]}, data.index)
    return data + np.outer(exog["oil"], [0.3, -0.1]), exog


def test_outside_regressors_move_the_mean_of_fits_filters_and_forecasts(outside):
    data, exog = returns(420, 2) + np.outer(outside[1]["oil"], [0.3, -0.1]), outside[1]
    fit, truth = sound_fit(data[:400], exog=exog, dates=20), np.outer(exog["oil"], [0.3, -0.1])
    assert np.abs(fit.summary("mean")["mean"] - truth[:400:20]).mean() < 0.3
    assert np.abs(fit.filter(data[400:], exog=exog)["mean"] - truth[400:]).mean() < 0.4
    for future in (exog, exog[400:], exog.to_numpy()[400:]):
        found = fit.forecast(5, new_data=data[400:410], exog=future, paths=500)
        assert (
            np.abs(found["mean"] - truth[410:415]).mean() < 0.4
            and np.abs(found["paths"].mean("path") - found["mean"]).max() < 0.6
        )


@pytest.mark.slow(but="<lambda>-explain a exactly")
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda data, exog: short_fit(data[:14], model=Model(lags=4)), "too few dates for 4 lags"),
        (lambda data, exog: short_fit(data, model=Model(lags=1000)), "too few dates for 1000 lags"),
        (lambda data, exog: short_fit(data, exog=exog.shift(3, "B")), "other dates.*lacks 3"),
        (lambda data, exog: short_fit(data, exog=exog.to_numpy()[1:]), "419 rows"),
        (lambda data, exog: short_fit(data, exog=exog.mask(exog > 70)), "gaps, first in oil"),
        (lambda data, exog: short_fit(data, exog=exog.assign(one=1)), "one is constant"),
        (lambda data, exog: short_fit(data, exog=exog.assign(twice=2 * exog["oil"])), "exact combination"),
        (lambda data, exog: short_fit(data, exog=data[["a"]]), "explain a exactly"),
        (lambda data, exog: short_fit(data, model=ONE_LAG, exog=exog).forecast(2), "oil.*2 future dates"),
        (lambda data, exog: short_fit(data, model=ONE_LAG, exog=exog).forecast(2, exog=exog), "0 future dates"),
        (lambda data, exog: short_fit(data[:400], model=ONE_LAG, exog=exog).filter(data[400:]), "Pass exog"),
        (lambda data, exog: short_fit(returns()).forecast(exog=exog), "takes no exog"),
        (lambda data, exog: tvchol.regress(data["a"], exog, model=ONE_LAG), "adds no lags"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*autocorrelated")
def test_refusals(outside, call, message):
    with pytest.raises(TvcholError, match=message):
        call(*outside)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*autocorrelated")  # the lags of oil are left out
def test_gaps_orderings_kept_dates_and_resuming_go_together(tmp_path, outside):
    data, exog = outside
    data = data.mask(np.random.default_rng(0).random(data.shape) < 0.1)
    options = {"model": Model(lags=2), "exog": exog, "orderings": 2, "dates": "ME"}
    expected = short_fit(data[:400], tmp_path, **options).summary("mean").compute()
    (tmp_path / "sample_stats/done/c/1/0").unlink()
    fit = short_fit(data[:400], tmp_path, **options)
    assert_same_draws(fit, short_fit(data[:400], **options))
    xr.testing.assert_identical(fit.summary("mean").compute(), expected)
    with pytest.raises(TvcholError, match="exog differs"):
        short_fit(data[:400], tmp_path, **options | {"exog": 2 * exog})
    found = fit.filter(data[400:], exog=exog)
    assert_positive_definite(found["covariance"])
    assert np.isfinite(found["log_score"]).all()


def test_a_gap_in_the_lags_widens_the_prediction_as_it_should(constant, reference):
    new = NEW.copy()
    new.iloc[5] = np.nan
    found = constant.filter(new)
    np.testing.assert_allclose(found["mean"][6], reference.forecast(DATA.to_numpy()[3003:3005], 2)[1], atol=0.2)
    np.testing.assert_allclose(found["covariance"][6].values.diagonal(), reference.mse(2)[1].diagonal(), rtol=0.12)


def test_the_largest_root_matches_the_eigenvalues_and_explosive_draws_are_damped():
    lagged = np.random.default_rng(0).normal(0, 0.35, (200, 3, 6))
    companion = np.concatenate([lagged, np.tile(np.eye(3, 6), (200, 1, 1))], axis=1)
    exact = np.abs(np.linalg.eigvals(companion)).max(axis=1)
    np.testing.assert_allclose(largest_root(lagged), exact, rtol=1e-3)
    psi, explosive = moving_average(
        System(np.eye(lagged.shape[1])[None], np.pad(lagged, ((0, 0), (0, 0), (1, 0)))), 2, 300
    )
    assert 20 < explosive.sum() == np.sum(exact > 1) and np.abs(psi).max() < 20


@pytest.mark.filterwarnings("ignore:.*draws have explosive")
def test_explosive_draws_are_counted_and_wreck_nothing():
    fit = sound_fit(normals(60, 2).cumsum(axis=0) + 1.04 ** np.arange(60)[:, None], model=ONE_LAG, dates=20)
    summary = fit.summary("impulse_response", horizon=200)
    assert summary["explosive"].max() > 0.02 and np.abs(summary["mean"]).max() < 5
    np.testing.assert_allclose(fit.connectedness()["explosive"], summary["explosive"])
    assert np.abs(fit.forecast(60, paths=2000)["paths"]).max() < 1e4


def test_the_results_are_lazy(constant):
    def refuse(*_, **__):
        raise AssertionError("computed")

    with dask.config.set(scheduler=refuse):
        results = (
            constant.mean(),
            constant.residuals(),
            constant.impulse_response(3),
            constant.connectedness(),
            constant.beta("a"),
        )
        results += (constant.difference(OLD.index[0], "latest"),)
    assert all(map(dask.is_dask_collection, results))


@pytest.mark.slow
def test_a_version_2_store_opens_whole_and_the_script_reads_it(tmp_path):
    """The store must never be made again."""
    shutil.unpack_archive(ROOT / "tests/store/version2.zarr.zip", tmp_path)
    fit, expected = tvchol.open(tmp_path), np.load(ROOT / "tests/store/version2_results.npz")
    assert fit.tree.attrs["format_version"] == 2 and fit.model.lags == 2
    np.testing.assert_allclose(fit.covariance(), expected["covariance"], rtol=1e-10)
    np.testing.assert_allclose(fit.mean(), expected["mean"], rtol=1e-10)
    fit.save(tmp_path := tmp_path.with_name("converted"))
    np.testing.assert_allclose(reconstruct(tmp_path), expected["covariance"][:, :, -1:], rtol=1e-10)
    observed, centre = fit.tree["observed_data"], fit.tree["constant_data"]
    x = (
        np.concatenate([[1], observed["data"].values[[-2, -3]].ravel(), observed["exog"].values[-1]])
        - centre["predictor_centre"].values
    )
    np.testing.assert_allclose(
        centre["centre"].values + reconstruct_phi(tmp_path).values @ x, expected["mean"][:, :, -1:], rtol=1e-8
    )
    assert np.isfinite(fit.forecast(2, exog=np.zeros((2, 1)))["covariance"]).all()
