"""The bare call chooses, says what it chose, and leaves alone what the user sets."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import butter, lfilter, sosfiltfilt
from support import factor_returns, normals, pair, returns, short_fit, sound_fit

import tvchol
from tvchol import Model, TvcholError, TvcholWarning
from tvchol.base.spread import in_turn
from tvchol.panel.cells import stand_ins
from tvchol.pilot.persistence import row_persistence
from tvchol.pilot.trends import mean_paths, mean_terms

pytestmark = pytest.mark.filterwarnings("ignore:.*not converged")
MONTHS = pd.date_range("1950", periods=600, freq="MS")


def persistent(dates=600, carry=0.9, seed=0):
    return pair(np.full(dates, 0.3), seed).apply(lambda x: lfilter([1], [1, -carry], x)).set_axis(MONTHS[:dates])


def path(fit, **options):
    found = fit.summary("correlation", **options).isel(row=0, col=1).compute()
    return found["mean"].values, *found["quantiles"].values[[0, 2]]


@pytest.mark.parametrize("kind", ["autoregressive", "band-passed", "slow beside fast"])
def test_persistent_series_get_a_steady_path_of_their_own_correlation(kind):
    errors, covered = [], []
    for seed in range(4):  # one path's errors hang together, so its coverage alone says little
        data, truth = persistent(seed=seed), 0.3
        if kind == "band-passed":
            band = butter(4, [0.04, 0.4], "band", output="sos")
            data[:] = sosfiltfilt(band, pair(np.full(600, 0.3), seed), axis=0)
        if kind == "slow beside fast":  # whose innovations correlate far less
            data, truth = normals(600, 2, seed) + data[["a"]].to_numpy() * np.sqrt(1 - 0.9**2), 0.5
        mean, low, high = path(fit := sound_fit(data, dates=10))
        errors.append(np.sqrt(np.mean((mean - truth) ** 2)))
        assert mean.std() < 0.1
        covered.append(np.mean((low < truth) & (truth < high)))
        assert fit.chosen["lags"] > 0 and fit.correlation().attrs["of"] == "series"
    assert np.mean(errors) < 0.15 and np.mean(covered) + 2 * np.std(covered, ddof=1) / np.sqrt(4) > 0.9


@pytest.mark.slow
def test_forecasts_use_the_persistence_as_if_the_lags_had_been_asked_for(tmp_path, capsys):
    data = persistent(220)
    short_fit(data[:200], tmp_path, progress=True)
    bare, asked = tvchol.open(tmp_path), short_fit(data[:200], model=Model(lags=1))
    assert "forecasts use 1 lag" in capsys.readouterr().err and "forecasts use 1 lag" in repr(bare)
    for result in (
        lambda fit: fit.filter(data[200:]),
        lambda fit: fit.track().forecast(3),
        lambda fit: fit.connectedness(2),
    ):
        xr.testing.assert_equal(result(bare), result(asked))
    xr.testing.assert_equal(bare.correlation(of="innovations"), asked.correlation())
    with pytest.warns(tvchol.TvcholWarning, match="leave the lags to tvchol"):
        plain = short_fit(data[:200], model=Model(lags=0))
    assert (bare.filter(data[200:]) - plain.filter(data[200:]))["log_score"].mean() > 0.5


def test_of_series_works_wherever_a_matrix_does():
    fit = short_fit(persistent(200, 0.5).assign(c=normals(200, 1)), model=Model(lags=1), dates="latest")
    covariance = fit.covariance(of="series").values
    size = np.sqrt(covariance.diagonal(axis1=-2, axis2=-1))
    np.testing.assert_allclose(fit.precision(of="series"), np.linalg.inv(covariance), rtol=1e-8)
    np.testing.assert_allclose(fit.beta("b", of="series"), covariance[..., 1] / size[..., [1]] ** 2, rtol=1e-8)
    np.testing.assert_allclose(
        fit.portfolio([1, 1, 1], of="series")["mean"], np.sqrt(covariance.sum((-1, -2))).mean((0, 1))
    )
    shares = np.linalg.eigvalsh(covariance / size[..., None] / size[..., None, :]) / 3
    np.testing.assert_allclose(fit.modes(3, of="series")["share"].sum("mode"), shares.sum(-1).mean((0, 1)))
    assert "series" in fit.plot.map("a", of="series").get_title("left")


@pytest.mark.parametrize(("own_carry", "is_filtered"), [(0.8, True), (0.2, False)])
def test_a_row_is_filtered_only_where_that_keeps_its_coefficients(own_carry, is_filtered):
    shocks = pair(np.full(2000, 0.6)).to_numpy()
    x, y = lfilter([1], [1, -0.8], shocks[:, 0]), lfilter([1], [1, -own_carry], shocks[:, 1])
    carry, _ = row_persistence(y, x[:, None], True)
    assert carry == pytest.approx(0.8 * is_filtered, abs=0.04)


def test_a_season_a_trend_and_a_shift_are_no_covariance():
    time = np.arange(600)[:, None]
    moves = np.cos(2 * np.pi * time / 12) * [2, -2] + time / 600 * [3, 0] + (time >= 500) * np.array([0, -2])
    fit = sound_fit((pair(np.full(600, 0.5)) + moves).set_axis(MONTHS), dates=10)
    assert fit.chosen == {"factors": 0, "lags": 0, "cycles": ("year",), "detrended": ("a", "b"), "clocks": 0}
    assert np.abs(path(fit)[0] - 0.5).max() < 0.12
    assert np.abs(fit.mean().mean(("chain", "draw")).values - moves[fit._stored.kept_places]).mean() < 0.15
    np.testing.assert_allclose(fit.forecast(12)["mean"].mean("horizon"), [3, -2], atol=0.4)
    assert (
        short_fit(fit.data, model=Model(cycles=(), detrend=False)).chosen.items()
        >= {"cycles": (), "detrended": ()}.items()
    )


@pytest.mark.slow
def test_a_cycle_in_the_correlation_is_taken_up():
    truth = 0.4 + 0.4 * np.cos(2 * np.pi * np.arange(600) / 12)
    data = normals(600, 6) * np.sqrt(1 - truth)[:, None] + normals(600, 1) * np.sqrt(truth)[:, None]
    fit = sound_fit(pd.DataFrame(data, MONTHS))
    assert fit.chosen["cycles"] in ((12,), ("year",)) and np.sqrt(np.mean((path(fit)[0] - truth) ** 2)) < 0.12


@settings(max_examples=15)
@given(st.integers(0, 1000), st.sampled_from([0, 0.5, 0.9]), st.floats(1e-9, 1e9))
def test_a_still_mean_is_left_alone_and_a_clear_shift_is_found(seed, carry, unit):
    noise = unit * lfilter([np.sqrt(1 - carry**2)], [1, -carry], normals(400, 2, seed), axis=0)
    assert not len(mean_terms(noise, in_turn))
    shift = 6 * unit * np.outer(np.arange(400) < 150, [1, 0])
    assert np.abs(mean_paths(mean_terms(noise + shift, in_turn), noise.shape) - shift).mean() < 0.5 * unit


def test_prices_stop_the_bare_call_but_not_one_with_lags():
    prices = 100 * np.exp(returns(300, 2).cumsum() / 100)
    with pytest.raises(TvcholError, match=r"prices=True.*lags=1"):
        short_fit(prices)
    assert short_fit(prices, model=Model(lags=1)).chosen["lags"] == 1


def test_coefficients_have_an_answer_beside_factors():
    fit = short_fit(factor_returns(200, 12)[0], dates=50)
    assert fit.chosen["factors"] > 0
    covariance = fit.covariance().values
    expected = np.linalg.solve(covariance[..., :3, :3], covariance[..., :3, [3]])[..., 0]
    np.testing.assert_allclose(fit.coefficients(series=list("abcd")).values[..., 3, :3], expected, atol=1e-9)
    np.testing.assert_array_equal(fit.inclusion(fit.relevance()["time"]), fit.relevance())
    assert fit.plot.coefficients().lines and fit.plot.relevance().collections


@pytest.mark.slow
def test_an_index_beside_more_members_than_a_row_has_room_for():
    generator = np.random.default_rng(0)
    members, weights = (
        normals(520, 1) * generator.uniform(0.6, 1.4, 36) + normals(520, 36),
        generator.dirichlet([4] * 36),
    )
    fit = sound_fit(np.column_stack([members @ weights + 0.05 * generator.normal(size=520), members]), dates="latest")
    assert float(fit.track().risk([1, *-weights])["volatility"]) == pytest.approx(0.05, rel=0.25)


@pytest.mark.parametrize("is_lazy", [False, True])
def test_cells_that_cannot_be_fitted_are_named_and_the_rest_go_on(tmp_path, is_lazy):
    values = normals(60, 8)
    values[:, 1], values[5:, 2], values[:, 5], values[:, 6] = -1.8, np.nan, values[:, 0], 3 * values[:, 3] + 1
    grid = xr.DataArray(values.reshape(60, 2, 4), {"time": MONTHS[:60], "lat": [0, 10], "lon": [0, 10, 20, 30]})
    with pytest.warns(TvcholWarning) as said:
        fit = short_fit((grid.chunk(lon=2) if is_lazy else grid)[:55], tmp_path)
    assert "NaN: 0 10, 0 20, 10 20" in str(said[0].message) and "results: 10 10" in str(said[1].message)
    found = fit.unstack(tvchol.open(tmp_path).volatility("latest")).values[0, 0].ravel()
    assert np.flatnonzero(np.isnan(found)).tolist() == [1, 2, 6] and found[5] == found[0]
    assert fit.filter(grid[55:]).sizes["row"] == 4


@given(st.integers(0, 1000), st.floats(0, 0.5))
def test_ordinary_series_are_never_left_out(seed, gaps):
    values = np.where(np.random.default_rng(seed).random((60, 30)) < gaps, np.nan, normals(60, 30, seed))
    assert (stand_ins(values, pd.RangeIndex(30)) == np.arange(30)).all()


def test_a_subject_that_lacks_a_series_has_nan_for_it():
    subjects = {"one": returns(60, 3), "two": returns(60, 3, 1).assign(c=np.nan)}
    with pytest.warns(TvcholWarning, match="two: These series are nearly empty"):
        fits = tvchol.fit_each(subjects, draws=4, thin=1, tune=5, progress=False)
    assert fits.summary("volatility", time="latest")["mean"].isnull().values.tolist() == [
        [False] * 3,
        [False, False, True],
    ]


def test_tiny_units_just_work():
    data, unit = factor_returns(100, 8)[0], 2.0**-50
    plain, tiny = (short_fit(panel[:95], model=Model(factors=1)) for panel in (data, data * unit))
    np.testing.assert_allclose(tiny.correlation(), plain.correlation(), atol=2e-3)
    np.testing.assert_allclose(
        tiny.filter(data[95:] * unit)["covariance"] / unit**2,
        plain.filter(data[95:])["covariance"],
        rtol=0.05,
        atol=0.05,
    )


def test_rows_that_have_not_converged_are_marked_on_results_after_reopening(tmp_path):
    short_fit(returns(), tmp_path, tune=0, thin=1)
    fit = tvchol.open(tmp_path)
    poor = fit.diagnostics().query("rhat > 1.05").index
    assert len(poor) and fit.summary().attrs["unconverged"] == fit.correlation().attrs["unconverged"] == ", ".join(poor)


@pytest.mark.parametrize("series", [slice(None), slice(3)])
def test_gaps_that_recur_make_no_cycle(series):
    data = returns(700, 6)
    data.iloc[5::10, series] = np.nan
    assert not short_fit(data, dates="latest").chosen["cycles"]
