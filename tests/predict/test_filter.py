import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from support import assert_mean, assert_positive_definite, returns, short_fit

import tvchol
from tvchol import Model, TvcholError

FACTORS = np.array([1, 100, 0.01, 1])
DATA = returns(330) * FACTORS + 3 * FACTORS
OLD, NEW = DATA.iloc[:300], DATA.iloc[300:]


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    store = tmp_path_factory.mktemp("filter")
    short_fit(OLD, store, draws=30, tune=200, orderings=2, dates=100)
    return tvchol.open(store)


def test_a_later_observation_changes_no_earlier_output(fit):
    changed = NEW.copy()
    changed.iloc[20, 0] += 5
    changed.iloc[20, 2] = np.nan
    first, second = fit.filter(NEW), fit.filter(changed)
    np.testing.assert_array_equal(first["covariance"][:21], second["covariance"][:21])
    np.testing.assert_array_equal(first["log_score"][:20], second["log_score"][:20])
    assert first["log_score"][20] != second["log_score"][20]
    assert (first["covariance"][21] != second["covariance"][21]).all()
    xr.testing.assert_allclose(fit.filter(NEW.iloc[:10]), first.isel(time=slice(10)), rtol=1e-12)


@pytest.mark.slow
def test_scores_are_in_the_users_units_and_close_to_the_true_density(fit):
    scale, new = np.linspace(1, 2, 4) * FACTORS, (returns(700) * FACTORS + 3 * FACTORS).iloc[300:]
    found, truth = fit.filter(new), (1 + np.eye(4)) * np.outer(scale, scale)
    assert_positive_definite(found["covariance"])
    best = stats.multivariate_normal.logpdf(new, 3 * FACTORS, truth).mean()
    assert best - 0.2 < found["log_score"].mean() < best + 0.02
    np.testing.assert_allclose(found["covariance"].mean("time") / truth, 1, atol=0.3)
    np.testing.assert_allclose(np.exp(found["log_score"]), np.exp(found["ordering_log_score"]).mean("ordering"))


@pytest.mark.slow
def test_it_follows_a_crisis_after_a_calm_sample(fit):
    crisis = 3 * FACTORS + 4 * FACTORS * returns(450).iloc[300:]
    found = fit.filter(crisis)
    assert found["covariance"][50:, 0, 0].mean() == pytest.approx(32, rel=0.35)
    assert found["log_score"].mean() > fit.filter(crisis, adapt=False)["log_score"].mean()


def test_seeds_and_column_names(fit):
    found = fit.filter(NEW, seed=5)
    xr.testing.assert_identical(fit.filter(NEW[list("dbca")].assign(extra=1.0), seed=5), found)
    np.testing.assert_array_equal(fit.filter(NEW.to_numpy(), seed=5)["log_score"], found["log_score"])
    assert not fit.filter(NEW, seed=6).equals(found)


def test_gaps(fit):
    gapped = NEW.copy()
    gapped.iloc[3], gapped.iloc[5:9, 0] = np.nan, np.nan
    found = fit.filter(gapped)
    assert_positive_definite(found["covariance"])
    assert found["log_score"][3] == pytest.approx(0)
    scale = (np.linspace(1, 2, 4) * FACTORS)[1:]
    marginal = stats.multivariate_normal(3 * FACTORS[1:], (1 + np.eye(3)) * np.outer(scale, scale))
    np.testing.assert_allclose(found["log_score"][5:9], marginal.logpdf(NEW.iloc[5:9, 1:]), atol=0.8)


@pytest.mark.parametrize(
    ("new", "message"),
    [
        (DATA.iloc[295:], "overlaps the fit: 5 of its dates"),
        (NEW.drop(columns="c"), "lacks the series c"),
        (NEW.asfreq("12h").ffill().tz_localize("UTC"), "time zone"),
        (NEW.to_numpy()[:, :3], "3 columns"),
    ],
)
def test_refusals(fit, new, message):
    with pytest.raises(TvcholError, match=message):
        fit.filter(new)


def test_a_forecast_continues_the_filter(fit):
    found = fit.forecast(3, new_data=NEW.iloc[:10])
    np.testing.assert_allclose(found["covariance"][0], fit.filter(NEW)["covariance"][10], rtol=1e-9)
    np.testing.assert_allclose(found["total_covariance"], found["covariance"].sum("horizon"))
    assert pd.Timestamp(found.attrs["after"]) == NEW.index[9]
    xr.testing.assert_equal(fit.forecast(3, paths=3000)["covariance"], fit.forecast(3)["covariance"])


@pytest.mark.slow(but="default")
@pytest.mark.parametrize("model", [Model(), Model.paper("nmig", 2)], ids=["default", "paper"])
def test_simulated_paths_have_the_predicted_covariance(model):
    data = tvchol.simulate.example2(series=3, seed=1)["data"]
    fit, gaps = short_fit(data, model=model, draws=30, tune=200), []
    for seed in range(30):
        found = fit.forecast(4, paths=1024, seed=seed)
        paths = found["paths"].values - data.mean("time").values * model.standardize
        paths = np.hstack([paths, paths.sum(axis=1, keepdims=True)])
        predicted = np.vstack([found["covariance"], found["total_covariance"].values[None]])
        gaps.append(np.einsum("phi,phj->hij", paths, paths) / len(paths) - predicted)
    assert_mean(gaps, 0, limit=5)  # a t with 29 degrees of freedom, 45 times


def test_the_prediction_includes_the_uncertainty_of_the_coefficients():
    # Far ahead the paper's coefficients have mean zero, so the covariance at their mean is diag(d).
    data = returns(200, 2)
    fit = short_fit(data, model=Model.paper("nmig", 1), draws=30, tune=200)
    far = fit.forecast(2000)["covariance"].values[-1]
    assert abs(far[0, 1]) < 0.05 * far[0, 0]
    row = fit.posterior.sel(row="b")
    in_slab = (1 - row["stay_spike"]) / (2 - row["stay_spike"] - row["stay_slab"])
    spread = float((in_slab * row["slab_scale"] ** 2 + (1 - in_slab) * row["spike_scale"] ** 2).mean())
    noise = float(fit.tree["posterior_mean"]["variance"].sel(row="b").mean())
    assert far[1, 1] - noise == pytest.approx(spread * far[0, 0], rel=0.2)
