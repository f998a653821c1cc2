"""Mistakes that would give a plausible number."""

import arviz_stats
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from support import assert_positive_definite, autoregression, normals, pair, returns, short_fit, sound_fit

import tvchol
from tvchol import Model, TvcholError, TvcholWarning
from tvchol.panel.copies import copied_spells
from tvchol.panel.geometry import stacked
from tvchol.panel.weights import annual_factors
from tvchol.results import quantities


def grid(lon, lat=(-5.0, 5.0)):
    labels = {"time": pd.date_range("2000", periods=40, freq="MS"), "lat": list(lat), "lon": list(lon)}
    return xr.DataArray(normals(40, len(lat) * len(lon)).reshape(40, len(lat), -1), labels, list(labels))


def longitudes(lon, wanted):
    frame, geometry = stacked(grid(lon))
    return sorted(set(geometry.coordinate("lon", frame.columns[geometry.positions(frame.columns, {"lon": wanted})])))


@pytest.mark.parametrize(
    ("lon", "wanted", "expected"),
    [
        ([-145.0, -140.0, -135.0], 220, [-140]),
        ([-145, -140, -135], 221.5, [-140]),
        ([215.0, 220.0, 225.0], -140, [220]),
        (np.arange(0, 360, 30.0), 359, [0]),
        (np.arange(-180, 180, 30.0), slice(150, 240), [-180, -150, -120, 150]),
        (np.arange(0, 360, 30.0), slice(160, -150), [180, 210]),
        (np.arange(0, 360, 30.0), slice(-40, 30), [0, 30, 330]),
        (np.arange(0, 360, 30.0), slice(90, 30), [30, 60, 90]),
        ([-145.0, -140.0, -135.0], slice(220, None), [-140, -135]),
        ([0.0, 120.0, 240.0], slice(0, 360), [0, 120, 240]),
    ],
)
def test_longitudes_wrap(lon, wanted, expected):
    assert longitudes(lon, wanted) == expected


@pytest.mark.parametrize("point", [{"lon": 100}, {"lon": 0}, {"lat": 11}, {"lat": np.nan}])
def test_a_point_outside_the_grid_is_refused(point):
    frame, geometry = stacked(grid([170.0, 175.0, -180.0, -175.0]))
    with pytest.raises(TvcholError, match=r"outside the grid, whose l.. runs from"):
        geometry.positions(frame.columns, point)


def test_a_regions_beta_is_on_its_mean_by_area():
    fit = short_fit(grid([10.0, 20.0], [0.0, 60.0]))
    np.testing.assert_allclose(fit.beta({"lon": 10}), fit.beta({"0.0 10.0": 2 / 3, "60.0 10.0": 1 / 3}))


@pytest.mark.parametrize("with_a_third", [False, True])
def test_series_that_nothing_ties_have_no_correlation_to_report(with_a_third, capsys):
    data = pair(np.full(200, 0.6)).assign(**{"c": normals(200, 1, 5)[:, 0]} if with_a_third else {})
    data.iloc[:100, 0] = data.iloc[100:, 1] = np.nan
    fit = short_fit(data, dates=50, progress=True)
    assert "ties them together: a and b" in capsys.readouterr().err and "ties them together: a and b" in repr(fit)
    unknown = np.pad(1 - np.eye(2), (0, int(with_a_third))) > 0
    for result in (fit.correlation(), fit.summary("correlation")["mean"], fit.summary()["quantiles"]):
        assert (np.isnan(result.values) == unknown).all()
    assert_positive_definite(fit.covariance())
    fit.plot.correlation()


def test_a_series_that_both_follow_does_tie_them():
    data = returns(300, 3)
    data.iloc[:150, 0] = data.iloc[150:, 1] = np.nan
    assert short_fit(data, dates=50).correlation().sel(row="a", col="b").mean() > 0.1


@pytest.mark.parametrize(("spell", "multiple"), [(slice(150), 1), (slice(150), -1.7), (slice(80, 200), 0.5)])
def test_a_spell_that_was_filled_from_a_proxy_is_forecast_as_a_gap_would_be(spell, multiple):
    data = pair(np.full(300, 0.6))
    filled, gappy = data.copy(), data.copy()
    filled.iloc[spell, 1], gappy.iloc[spell, 1] = (multiple * data["a"][spell]).round(4), np.nan
    with pytest.warns(TvcholWarning, match="b repeats a from"):
        fit = sound_fit(filled, dates="latest")
    found, expected = (own.forecast()["covariance"][0] for own in (fit, sound_fit(gappy, dates="latest")))
    np.testing.assert_allclose(found, expected)
    assert fit.data.equals(filled) and found[1, 1] ** 0.5 == pytest.approx(1, abs=0.15)


def test_so_is_a_newcomers():
    data = pair(np.full(300, 0.6))
    data.iloc[:150, 1] = data["a"][:150]
    tracker = sound_fit(data[["a"]], dates="latest").track()
    with pytest.warns(TvcholWarning, match="b repeats a from"):
        tracker.add(data)
    assert tracker.forecast()["covariance"][0, 1, 1] ** 0.5 == pytest.approx(1, abs=0.15)


@given(st.integers(0, 99), st.integers(0, 150), st.integers(24, 100), st.sampled_from([1.0, -0.5, 3.0]))
def test_a_copied_spell_is_found_wherever_it_lies(seed, start, length, multiple):
    values = normals(300, 30, seed)
    values[start : start + length, 17] = multiple * values[start : start + length, 4]
    ((*pair_, first, stop),) = copied_spells(values)[:, [0, 3, 1, 2]]
    assert sorted(pair_) == [4, 17] and abs(first - start) <= 1 and abs(stop - start - length) <= 1


def test_no_spell_is_found_in_twins_ticks_or_a_copy_that_goes_on():
    values, twin = normals(300, 8), 1e-3 * normals(300, 1, 1)[:, 0]
    values[:, 1], values[200:, 3] = values[:, 0] + twin, values[200:, 2]
    values[:, 4:6], values[:, 6:] = (values[:, 4:6] / 3).round(), 285 + 0.01 * values[:, 6:]
    assert not len(copied_spells(values))


def joined(*parts):
    times = pd.DatetimeIndex(["2000-01-03"])
    for frequency, count in parts:
        times = times.append(pd.date_range(times[-1] + pd.Timedelta(days=1), periods=count, freq=frequency))
    return times[1:]


@pytest.mark.parametrize(
    "parts",
    [
        [("W-FRI", 60, 52), ("B", 300, 252)],
        [("D", 100, 365), ("ME", 40, 12), ("W", 50, 52)],
        [("B", 200, 252), ("D", 200, 365)],
        [("QE", 40, 4), ("ME", 60, 12)],
    ],
)
def test_each_date_is_annualised_by_the_dates_around_it(parts):
    found = annual_factors(True, joined(*(own[:2] for own in parts))) ** 2
    expected = np.repeat([own[2] for own in parts], [own[1] for own in parts])
    assert np.sum(~np.isclose(found, expected)) <= (7 if parts[0][0] == "B" else 2) and set(found.round()) == set(
        expected
    )


def test_holidays_are_no_change_of_step():
    assert len(set(annual_factors(True, tvchol.demo_data().index))) == 1


def test_a_walk_that_turns_from_weekly_to_daily_has_one_yearly_volatility():
    times = joined(("W", 300), ("D", 300))
    data = pair(np.full(600, 0.4)).set_axis(times).mul(np.sqrt(np.repeat([7, 1], 300) / 365), axis=0)
    fit, dates = sound_fit(data, dates=times[[100, 500]]), times[[100, 500]]
    for found in (
        fit.summary("volatility", (), dates, annualize=True),
        fit.portfolio({"a": 1}, (), dates, annualize=True),
    ):
        np.testing.assert_allclose(found["mean"], 1, atol=0.2)
    assert fit.track().risk({"a": 1}, annualize=True)["volatility"] == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("most_whole", [40, 4])
def test_a_mode_does_not_depend_on_how_many_are_asked_for(monkeypatch, most_whole):
    monkeypatch.setattr(quantities, "_MOST_WHOLE", most_whole)
    rising = np.linspace(0.4, 1.6, 400)[:, None]
    shared = np.hstack([rising * normals(400, 1, 1)] * 8 + [rising[::-1] * normals(400, 1, 2)] * 8)
    fit = short_fit(normals(400, 16) + shared, dates=[20, 380], tune=100)
    one, three = (fit.modes(count).sel(mode=[1]).compute() for count in (1, 3))
    xr.testing.assert_allclose(one[["share", "pattern"]], three[["share", "pattern"]], atol=5e-3)


@pytest.mark.parametrize(("cycle", "factors"), [("year", 0), (12, 1)])
def test_a_season_in_which_shocks_grow_is_not_explosive(cycle, factors):
    growth, sizes = 0.92 + 0.17 * np.cos(np.pi * np.arange(12) / 6), 1 + 0.4 * np.sin(np.pi * np.arange(12) / 6)
    shocks, values, spread, truth = normals(1200, 2), np.zeros((1201, 2)), np.eye(2), np.zeros((12, 2, 2))
    for date in range(1200):
        phi, root = np.array([[growth[date % 12], 0], [0.3, 0.3]]), np.array([[sizes[date % 12], 0], [1, 2]])
        values[date + 1] = phi @ values[date] + root @ shocks[date]
        spread = truth[date % 12] = phi @ spread @ phi.T + root @ root.T
    data = pd.DataFrame(values[1:], pd.date_range("1900", periods=1200, freq="MS"), ["a", "b"])
    fit = sound_fit(data, model=Model(lags=1, cycles=[cycle], factors=factors), dates=data.index[[0, *range(601, 612)]])
    found = fit.summary("volatility", of="series").compute()
    assert found["explosive"].max() < 0.05
    np.testing.assert_allclose(found["mean"], truth.diagonal(axis1=1, axis2=2) ** 0.5, rtol=0.2)
    response = fit.impulse_response(12, data.index[0], size="unit").sel(row="a", shock="a").median(("chain", "draw"))
    np.testing.assert_allclose(response[1:], np.roll(growth, -1).cumprod(), atol=0.25)


@pytest.mark.slow(but="Model()")
@pytest.mark.parametrize("model", [Model(), Model(factors=1, lags=1)], ids=repr)
def test_arviz_compares_each_orderings_chains_apart_and_the_tree_goes_to_netcdf(tmp_path, model):
    fit = sound_fit(autoregression([np.zeros((3, 3))], 150), model=model, orderings=2, dates="latest")
    rhat = arviz_stats.rhat(fit.tree, var_names=["variance"])["variance"]
    assert rhat.sizes["ordering"] == 2 and rhat.max() < 1.1
    np.testing.assert_array_equal(fit.tree["posterior/dof"].sel(ordering=1), fit.posterior["dof"][4:])
    fit.tree.to_netcdf(tmp_path / "fit.nc")
    with xr.open_datatree(tmp_path / "fit.nc") as read:
        assert read.attrs["seed"] == 1
        for group in fit.tree.subtree:
            xr.testing.assert_equal(read[group.path].to_dataset(), group.to_dataset())
