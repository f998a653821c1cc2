"""Risk that corrects itself."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from support import SHORT, autoregression, returns, short_fit

import tvchol
from tvchol.predict.risk.calibration import Record, calibrated
from tvchol.tracking.portfolios import kept_record

DATA = returns(200, 3)
FIGURES = [f"calibrated_{name}" for name in ("volatility", "value_at_risk", "expected_shortfall")]


@pytest.mark.parametrize("size", [0.5, 1, 3])
def test_a_model_that_is_wrong_in_size_and_tails_is_corrected(size):
    earned, levels = size * np.random.default_rng(0).standard_t(5, 4000) / np.sqrt(5 / 3), np.array([0.05, 0.01])
    losses = ("time", "level"), np.tile(-stats.norm.ppf(levels), (4000, 1))
    daily = xr.Dataset({"value_at_risk": losses, "expected_shortfall": losses}, {"level": levels, "time": range(4000)})
    daily = daily.assign(
        portfolio_return=("time", earned), portfolio_mean=0 * daily["time"], portfolio_volatility=1 + 0 * daily["time"]
    )
    found = calibrated(daily, Record())[0].isel(time=slice(100, None))
    np.testing.assert_allclose(
        (-found["portfolio_return"] > found["calibrated_value_at_risk"]).mean("time"), levels, rtol=0.15
    )
    assert ((found["portfolio_return"] / found["calibrated_volatility"]) ** 2).mean() == pytest.approx(1, abs=0.12)


def test_the_tracker_keeps_each_portfolios_record_and_uses_earlier_dates_only(tmp_path):
    fit, mine, other = short_fit(DATA[:150]), {"a": 1, "b": 1}, {"c": 1}
    new = DATA[150:] * 2
    expected, tracker = fit.filter(new, weights=mine, particles=16), fit.track(particles=16)
    first = tracker.update(new[:20], weights=mine)
    tracker.save(tmp_path)
    tracker = tvchol.Tracker.open(tmp_path)
    ahead, unknown = tracker.risk(mine, calibrate=False), tracker.risk(other)
    xr.testing.assert_identical(
        xr.concat([first, tracker.update(new[20:], weights=mine)], "time", data_vars="all"), expected
    )
    assert (ahead.attrs["record_dates"], unknown.attrs["record_dates"]) == (20, 20)
    for name in FIGURES:
        np.testing.assert_allclose(ahead[name], expected[name][20], rtol=1e-6)
        np.testing.assert_allclose(unknown[name], unknown[name.removeprefix("calibrated_")])
    assert ahead["calibrated_volatility"] > 1.1 * ahead["volatility"]
    tracker.update(returns(201, 3)[200:], weights=other)
    assert tracker.risk({"a": 2, "b": 2.1}).attrs["record_dates"] == 51


def test_with_lags_a_right_model_has_a_ratio_near_one():
    data = autoregression([0.9 * np.eye(2)], 600)
    summary = tvchol.backtest(data, 300, None, model=tvchol.Model(lags=1), **SHORT | {"tune": 100}).summary
    assert 0.75 < summary["realised_over_predicted"].sel(model="tvchol") < 1.3


def test_another_book_does_not_inherit_a_record(fitted):
    new, long = returns(160, 5)[150:], pd.Series({"a": 0.5, "b": 0.5})

    def dated(*rows, first=0):
        return pd.DataFrame(list(rows), new.index[first:][: len(rows)]).fillna(0)

    tracker = fitted.track(particles=8)
    tracker.update(new[:5], weights=dated(long))
    for weights, dates in [
        (2 * long, 5),
        (dated({"c": 1}, first=5), 5),  # all is traded overnight
        (dated(*[long] * 5, -long), 5),  # the frame shows that it was the long book until now
        (-long, 0),
        (dated(-long), 0),
        (dated(-long, first=5), 0),
        (dated({"c": 1}), 0),
    ]:
        assert kept_record(tracker._track, weights).dates == dates
    tracker.update(new[5:], weights=dated(-long))
    assert [kept_record(tracker._track, weights).dates for weights in (long, -long)] == [5, 5]
