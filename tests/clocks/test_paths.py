import numpy as np
import pytest
import xarray as xr
from reconstruct_sigma import sigma_at
from support import equicorrelated, normals, pair, returns, short_fit, slow_noise

import tvchol

LATE = np.arange(500) >= 300
RUN = {"chains": 4, "draws": 20, "tune": 60}


def mean_path(fit, **options):
    return fit.summary("correlation", (), **options)["mean"].values


@pytest.mark.parametrize("factors", [0, 1])
def test_a_shared_step_shows_at_the_size_that_its_dates_give(factors):
    data = equicorrelated(0.2 + 0.4 * LATE, 10)
    fit = short_fit(data, dates=10, model=tvchol.Model(factors=factors), **RUN)
    path, pairs = mean_path(fit, groups={"all": list(data)})[:, 0, 0], np.triu_indices(10, 1)
    sample = (data[LATE].corr() - data[~LATE].corr()).to_numpy()[pairs].mean()
    assert 0.8 < (path[31:].mean() - path[:29].mean()) / sample < 1.15
    assert fit.chosen["clocks"] >= 1 and "clock" in repr(fit)


def test_two_series_show_a_flip_and_the_forecast_carries_on_from_it():
    fit = short_fit(pair(np.where(LATE, 0.5, -0.5)), dates=10, **RUN)
    path, ahead = mean_path(fit)[:, 0, 1], fit.forecast(30)["covariance"].values[-1]
    assert path[:28].mean() < -0.4 and path[32:].mean() > 0.4
    assert ahead[0, 1] / np.sqrt(ahead.diagonal().prod()) > 0.35


def test_the_filter_meets_a_new_shift():
    data = pair(np.concatenate([np.where(LATE, 0.6, -0.6), np.full(200, -0.6)]))
    later = short_fit(data[:500], dates="latest", **RUN).filter(data[500:], particles=256)["covariance"].values[100:]
    assert np.mean(later[:, 0, 1] / np.sqrt(later[:, 0, 0] * later[:, 1, 1])) < -0.4


def test_the_bands_are_wide_where_the_date_of_a_step_is_unsure():
    spread = short_fit(pair(np.where(LATE, 0.4, -0.4)), **RUN).summary("correlation")["sd"].values[:, 0, 1]
    assert spread[280:320].max() > 2.5 * np.median(spread)


@pytest.mark.slow
def test_a_volatility_that_doubles_leaves_the_correlations():
    def moved(seed):
        data = equicorrelated(np.full(500, 0.4), 6, seed)
        data.loc[LATE, "a"] *= 2
        path = mean_path(short_fit(data, dates=10, **RUN))[:, 0, 1:]
        return path[30:].mean() - path[:30].mean()

    assert abs(np.mean([moved(seed) for seed in range(3)])) < 0.04


@pytest.mark.slow(but="loadings")
@pytest.mark.parametrize("stay", ["correlations", "loadings"])
def test_the_data_decide_what_stays_put_when_volatilities_wander(stay, tmp_path):
    size, z = np.exp(0.5 * slow_noise(700, 20, 0.98)), normals(700, 21)
    values = (z[:, :1] + z[:, 1:]) * size if stay == "correlations" else z[:, :1] + z[:, 1:] * size
    fit = short_fit(returns(700, 20) * 0 + values, tmp_path / "fit", dates=20, **RUN)
    path, tree = mean_path(fit)[:, *np.triu_indices(20, 1)], xr.open_datatree(tmp_path / "fit", engine="zarr")
    if stay == "correlations":
        plain = mean_path(short_fit(fit.data, dates=20, model=tvchol.Model(clocks=False), **RUN))
        assert path.std(axis=0).mean() < 0.75 * plain.std(axis=0)[*np.triu_indices(20, 1)].mean()
    else:
        truth = ((1 + size[::20, :, None] ** 2) * (1 + size[::20, None] ** 2))[:, *np.triu_indices(20, 1)] ** -0.5
        assert "log_scale" not in tree["constant_data"] and np.corrcoef(path.ravel(), truth.ravel())[0, 1] > 0.7
    date = str(fit.data.index[200].date())
    np.testing.assert_allclose(sigma_at(tree, date), fit.covariance(date), rtol=1e-4)


@pytest.mark.slow
def test_a_covariate_on_one_pair_does_not_leak_into_the_others():
    def change(seed):
        data = equicorrelated(np.full(600, 0.3), 8, seed)
        data.loc[task, ["a", "b"]] = data[task][["a", "b"]].to_numpy() @ [[0.88, 0.28], [0.28, 0.88]]
        path = mean_path(short_fit(data, covariates=data["a"] * 0 + task, dates=7, **RUN))
        return path[task[::7]].mean(axis=0) - path[~task[::7]].mean(axis=0)

    task = np.arange(600) // 15 % 2 == 1
    found = np.mean([change(seed) for seed in range(1, 5)], axis=0)
    assert found[0, 1] > 0.3 and abs(found[2:, 2:].mean()) < 0.04


@pytest.mark.parametrize("options", [{"orderings": 2}, {"model": tvchol.Model(lags=1)}, {"order": list("dcba")}])
def test_clocks_go_with_gaps_other_orders_and_lags_into_a_saved_tracker(options, tmp_path):
    data = equicorrelated(0.05 + 0.7 * (np.arange(520) >= 300), 4).mask(normals(520, 4, 1) > 1.7)
    fit = short_fit(data[:500], dates=10, **RUN | options)
    path, tracker = mean_path(fit)[:, 0, 1], fit.track(particles=64)
    assert path[32:].mean() - path[:28].mean() > 0.5
    tracker.save(tmp_path / "state")
    (opened := tvchol.Tracker.open(tmp_path / "state")).update(data[500:])
    tracker.update(data[500:])
    xr.testing.assert_identical(opened.forecast(), tracker.forecast())


@pytest.mark.parametrize("model", [tvchol.Model.paper("nmig", 2), tvchol.Model(clocks=False)])
def test_the_papers_model_has_no_clocks(model):
    assert short_fit(pair(np.where(LATE, 0.5, -0.5)), model=model, dates="latest").chosen["clocks"] == 0
