"""Questions about the whole matrix, against NumPy on the draws and against known truths."""

import benchmark_patterns as patterns
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.linalg import solve_discrete_lyapunov
from scipy.signal import lfilter
from support import factor_returns, normals, returns, short_fit, sound_fit

from tvchol import Model, TvcholError, TvcholWarning
from tvchol.results import quantities

DATES, OVER = slice("2020-02-03", "2020-02-06"), ("chain", "draw")


@pytest.fixture(scope="module")
def factored():
    return short_fit(factor_returns(80, 48)[0], model=Model(factors=2), orderings=2, tune=10, draws=4)


def test_a_function_of_the_covariance(fitted):
    draws = fitted.covariance(DATES).values
    for function, dims in [(np.linalg.det, ()), (np.linalg.eigvalsh, ("row",)), (lambda c: c[..., 0, :2], ("dim_0",))]:
        found = fitted.summary(function, (0.1, 0.9), DATES)
        assert found["mean"].dims == ("time", *dims) and found["mean"].chunks
        np.testing.assert_allclose(found["mean"], function(draws).mean(axis=(0, 1)))
        np.testing.assert_allclose(found["quantiles"], np.quantile(function(draws), (0.1, 0.9), axis=(0, 1)))
    with pytest.raises(TvcholError, match="keep their leading axes"):
        fitted.summary(np.sum)


@pytest.mark.parametrize("what", ["correlation", "covariance"])
def test_group_means_from_the_factor_form_are_those_of_the_matrices(factored, what):
    groups = {name: "xyz"[at % 2 if at else 2] for at, name in enumerate(factored.data.columns[:45])}
    found, whole = getattr(factored, what)(DATES, groups=groups), getattr(factored, what)(DATES).values
    x, y = np.arange(2, 45, 2), np.arange(1, 45, 2)
    np.testing.assert_allclose(found.sel(row="x", col="y"), whole[..., x[:, None], y].mean(axis=(3, 4)))
    np.testing.assert_allclose(
        found.sel(row="y", col="y"), whole[..., y[:, None], y][..., ~np.eye(22, dtype=bool)].mean(axis=3)
    )
    assert found.sel(row="z", col="z").isnull().all()
    members = {"y": factored.data.columns[y], "x": factored.data.columns[x]}
    summary = factored.summary(what, time=DATES, groups=members)["mean"]
    np.testing.assert_allclose(summary, found.sel(row=["y", "x"], col=["y", "x"]).mean(OVER))


def test_a_difference_takes_groups_and_masks(fitted):
    groups, early = {"a": 1, "b": 1, "c": 2, "d": 2}, fitted.data.index.month == 1
    draws = fitted.correlation(groups=groups).compute()
    expected = fitted.difference(slice("2020-01"), slice("2020-02", None), groups=groups)["mean"]
    for mask in (early, pd.Series(early, fitted.data.index)[::-1], draws["time"].dt.month == 1):
        np.testing.assert_allclose(fitted.difference(mask, ~mask, groups=groups)["mean"], expected)
    with pytest.raises(TvcholError, match="The mask has the shape"):
        fitted.difference(early[1:], ~early)


@pytest.mark.parametrize("what", ["correlation", "covariance"])
def test_modes_are_the_leading_eigenvectors_with_steady_signs(factored, monkeypatch, what):
    found, matrices = factored.modes(2, DATES, what=what).compute(), getattr(factored, what)(DATES).values
    shares = np.linalg.eigvalsh(matrices)[..., :-3:-1] / np.trace(matrices, axis1=3, axis2=4)[..., None]
    np.testing.assert_allclose(found["share"], shares.mean(axis=(0, 1)), rtol=1e-4)
    assert (np.einsum("tmi,mi->tm", found["pattern"], found["pattern"][0]) > 0.8).all()
    monkeypatch.setattr(quantities, "_MOST_WHOLE", 99)
    xr.testing.assert_allclose(factored.modes(2, DATES, what=what), found, atol=2e-3)


@pytest.mark.slow
def test_modes_keep_their_order_when_their_shares_cross():
    rising = np.linspace(0.2, 1.8, 600)[:, None]
    values = (
        normals(600, 8) + np.hstack([rising * normals(600, 1, 1)] * 4 + [rising[::-1] * normals(600, 1, 2)] * 4) * 1.0
    )
    found = sound_fit(values * [1, 1, 1, 1, 1, 1, 1, 0.5], dates=[30, 570]).modes(2).compute()
    first_block = (found["pattern"][..., :4] ** 2).sum("row") > 0.5
    assert (first_block[0] == first_block[1]).all() and np.prod(found["share"].diff("mode").values) < 0


def switching_panel(seed, size=0.6):
    """Two states that pair the six series differently."""
    state, common = (np.arange(480) // 60) % 2, normals(480, 2, seed + 100)
    member = np.where(state[:, None], [0, 1, 0, 1, 0, 1], [0, 0, 0, 1, 1, 1])
    return state, np.sqrt(1 - size) * normals(480, 6, seed) + np.sqrt(size) * np.take_along_axis(common, member, 1)


def test_states_and_their_changes_are_found():
    state, data = switching_panel(0)
    found = short_fit(data, dates=10).states(2)
    first = int(found["probability"][10].argmax("state"))
    assert np.mean((found["probability"].argmax("state") != first) == state) > 0.93 and found.attrs["distinct"]
    assert found["correlation"][first, 0, 1] == pytest.approx(0.6, abs=0.12)
    assert found["correlation"][1 - first, 0, 1] == pytest.approx(0, abs=0.15)
    low, _, high = found["change_quantiles"].values
    assert len(low) == 7 and np.sum((low <= np.arange(60, 480, 60)) & (np.arange(60, 480, 60) <= high)) >= 5


@pytest.mark.parametrize(("size", "count"), [(0.0, 2), (0.6, 3)])
def test_states_that_are_not_there_are_called_noise(size, count):
    data = switching_panel(1, size)[1] + (size == 0) * normals(480, 1)
    with pytest.warns(TvcholWarning, match="no more than noise"):
        assert not short_fit(data, dates=10).states(count).attrs["distinct"]


@pytest.mark.slow
def test_a_third_state_does_not_raise_the_noise_of_two_others():
    state, data = patterns.switching_panel(30, 3, 25, 0.3, 2102)
    found = short_fit(data, model=Model(factors=2), dates=10).states(3)
    assert found.attrs["distinct"] and pd.crosstab(state, found["probability"].argmax("state")).max().sum() > 500


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_many_series_do_not_make_noise_distinct(seed):
    data = normals(600, 24, seed) + normals(600, 1, seed)
    with pytest.warns(TvcholWarning, match="no more than noise"):
        assert not short_fit(data, model=Model(factors=1), dates=10).states(2).attrs["distinct"]


def test_with_lags_a_result_says_what_it_is_of():
    first = lfilter([1], [1, -0.9], normals(500, 1)[:, 0])
    data = pd.DataFrame({"a": first, "b": np.r_[0, first[:-1]] + normals(500, 1, 1)[:, 0]})
    fit = sound_fit(data, model=Model(lags=1), dates=100)
    own, innovations = fit.summary("correlation", of="series"), fit.summary("correlation")
    assert float(own["mean"][:, 0, 1].mean()) == pytest.approx(data.corr().iloc[0, 1], abs=0.06)
    assert abs(innovations["mean"][:, 0, 1]).max() < 0.15 and (own.attrs["of"], innovations.attrs["of"]) == (
        "series",
        "innovations",
    )
    assert "innovations" in fit.correlation().attrs["long_name"] and "innovations" in repr(fit)
    assert "of the innovations" in fit.plot.correlation().get_title("left")
    assert "of the series" in fit.plot.correlation(of="series").get_title("left")
    phi, sigma = fit.mean_coefficients(200)[1, 3].values[:, 1:], fit.covariance(200)[1, 3].values
    np.testing.assert_allclose(fit.covariance(200, of="series")[1, 3], solve_discrete_lyapunov(phi, sigma), rtol=1e-8)
    np.testing.assert_allclose(
        fit.summary(lambda c: c[..., 0, 0] ** 0.5, of="series")["mean"], fit.volatility(of="series")[..., 0].mean(OVER)
    )
    plt.close("all")


def test_explosive_draws_have_no_stationary_covariance_and_are_left_out():
    fit = short_fit((returns(100, 2) + 0.5).cumsum(), model=Model(lags=1), dates="latest", draws=30)
    draws, summary = (
        fit.correlation("latest", of="series").compute(),
        fit.summary("correlation", time="latest", of="series"),
    )
    assert 0 < summary["explosive"] < 1 and (draws[..., 0, 1].isnull() == draws["explosive"]).all()
    np.testing.assert_allclose(summary["mean"], np.nanmean(draws, axis=(0, 1)))


@pytest.mark.slow
def test_the_pictures(fitted):
    coordinates = {
        "time": fitted.data.index.values,
        "lat": [0.0, 5.0],
        "lon": ("lon", [1.0, 2.0, 3.0], {"units": "degrees_east"}),
    }
    values = (normals(150, 6) + normals(150, 1)).reshape(150, 2, 3)
    grid = short_fit(xr.DataArray(values, coordinates, ("time", "lat", "lon"), attrs={"units": "K"}), dates=30)
    ax = grid.plot.map({"lat": 4, "lon": 1})
    expected = grid.summary("correlation", time="latest")["mean"][3].values.reshape(2, 3)
    np.testing.assert_allclose(ax.collections[0].get_array(), expected)
    assert ax.get_xlabel() == "lon [degrees_east]" and grid.plot.volatility().get_ylabel() == "volatility [K]"
    assert grid.plot.matrix(what="covariance").figure.axes[1].get_ylabel() == "covariance [K^2]"
    assert len(grid.plot.modes(2)) == 3 and len(fitted.plot.map("a").patches) == 5
    links = grid.plot.network(positions=("lon", "lat"), threshold=0).lines
    assert (
        len(links) == 15
        and {line.get_xdata()[0] for line in links} <= {1, 2, 3}
        and len({line.get_alpha() for line in links}) > 3
    )
    with pytest.raises(TvcholError, match="positions lacks b"):
        fitted.plot.network(series=["a", "b"], positions={"a": (0, 1)})
    with pytest.warns(TvcholWarning, match="noise"):
        assert "noise" in fitted.plot.states(2).get_title("left")
    plt.close("all")
