"""Closed days, exchanges' clocks and codes for gaps, in files and in frames."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from support import normals, returns, short_fit

from tvchol import TvcholError, TvcholWarning, read_table
from tvchol.panel.codes import coded
from tvchol.panel.following import following
from tvchol.panel.memory import Reading
from tvchol.panel.mending import mended

MOVES = returns(260, 3) / 100
PRICES = 100 * np.exp(MOVES.cumsum())
HOLIDAYS = PRICES.index[7::25]


@pytest.fixture
def read(tmp_path):
    def saved_and_read(frame, **options):
        frame.to_csv(tmp_path / "file")
        return read_table(tmp_path / "file", **options)

    return saved_and_read


@pytest.mark.parametrize(("series", "decimals"), [(3, 2), (1, 4), (3, 8)])
def test_prices_carried_over_weekends_and_holidays_give_the_trading_days_returns(read, series, decimals):
    traded = PRICES.iloc[:, :series].drop(HOLIDAYS).round(decimals)
    found, expected = read(traded.asfreq("D").ffill(), prices=True), np.log(traded).diff()[1:]
    assert list(found.index) == list(expected.index)
    np.testing.assert_allclose(found.fillna(0), expected, atol=1e-12)


def test_one_markets_holiday_is_a_gap_and_its_move_is_kept(read):
    prices = PRICES.copy()
    prices.loc[HOLIDAYS, "a"] = np.nan
    found = read(prices.ffill(), prices=True)
    pd.testing.assert_frame_equal(found, read(prices, prices=True))
    assert list(found.index[found["a"].isna()]) == list(HOLIDAYS)
    np.testing.assert_allclose(found.sum(), MOVES[1:].sum())


def test_ties_of_a_coarse_tick_and_of_a_policy_rate_stay(read):
    rates = (0.25 * np.round(normals(260, 2) / 3.5)).cumsum(axis=0) + 5
    for levels in (PRICES.round(0), pd.DataFrame(rates, PRICES.index, ["a", "b"])):
        np.testing.assert_array_equal(read(levels, differences=True), levels.diff()[1:])


def test_a_daily_job_on_carried_prices_gives_what_one_reading_does(read, tmp_path):
    prices = PRICES.copy()
    prices.loc[HOLIDAYS, "a"] = np.nan
    whole = read(filled := prices.asfreq("D").ffill()[:300], prices=True)
    known = Reading.of(taken := read(filled[:280], prices=True), taken)
    for at in range(280, 300):
        filled[at : at + 1].to_csv(tmp_path / "day")
        table, known, _ = following(tmp_path / "day", taken, known, {})
        taken = pd.concat([taken, table[table.index > taken.index[-1]]])
    assert whole[-15:].isna().any(axis=None)
    pd.testing.assert_frame_equal(taken, whole, check_freq=False)


def test_zeros_on_weekends_in_a_frame_are_gaps():
    filled = MOVES.asfreq("D", fill_value=0)
    with pytest.warns(TvcholWarning, match="days without trade"):
        pd.testing.assert_frame_equal(mended(filled).dropna(), MOVES, check_freq=False)
        assert mended(filled[-9:], mended(filled[:-9])).count().max() == np.sum(filled.index[-9:].day_of_week < 5)


@pytest.mark.parametrize("hour", [0, 16])
@pytest.mark.parametrize("zones", [("America/Chicago", "Asia/Singapore"), ("Europe/London", "Pacific/Auckland")])
def test_daily_data_on_two_clocks_join_on_the_day(zones, hour, tmp_path):
    parts = [MOVES[[name]].shift(hour, "h").tz_localize(zone) for name, zone in zip("ab", zones, strict=True)]
    frame = pd.concat([part.tz_convert("UTC") for part in parts], axis=1, sort=True)
    frame.to_csv(tmp_path / "one.csv")
    for part in parts:
        part.to_parquet(tmp_path / f"{part.columns[0]}.parquet")
    with pytest.warns(TvcholWarning, match="on the day"):
        fit = short_fit(frame[:200])
    for found in (fit.data, read_table(tmp_path / "one.csv"), read_table(tmp_path / "*.parquet")):
        assert list(found.index[:100]) == list(MOVES.index[:100])
        np.testing.assert_allclose(found[:100], MOVES[["a", "b"]][:100])
    assert list(fit.filter(frame[200:220], particles=16).indexes["time"]) == list(MOVES.index[100:110])


def test_a_zone_is_named_where_times_without_one_meet_it(tmp_path):
    hours = MOVES[:40].set_axis(pd.date_range("2020", periods=40, freq="h", tz="Asia/Tokyo"))
    hours[["a"]].to_parquet(tmp_path / "a.parquet")
    hours[["b"]].tz_localize(None).to_parquet(tmp_path / "b.parquet")
    with pytest.raises(TvcholError, match="timezone='Asia/Tokyo'"):
        read_table(tmp_path)
    np.testing.assert_array_equal(read_table(tmp_path, timezone="Asia/Tokyo"), hours[["a", "b"]])
    with pytest.raises(TvcholError, match="time zone Asia/Tokyo"):
        short_fit(hours[:30]).filter(hours[30:].tz_localize(None))


@settings(max_examples=30)
@given(st.sampled_from([-200, -999, -99.99, 9999, 1e20, 0]), st.integers(3, 40), st.integers(0, 99))
def test_a_code_is_found_wherever_it_lies(code, count, seed):
    values, is_code = (50 + normals(200, 3, seed)).round(1), np.zeros((200, 3), bool)
    is_code[np.random.default_rng(seed).permutation(200)[:count], 1] = True
    np.testing.assert_array_equal(coded(np.where(is_code, code, values)), is_code)


@settings(max_examples=20)
@given(st.integers(0, 999))
def test_honest_values_are_no_codes(seed):
    chance = np.random.default_rng(seed)
    rain = (chance.exponential(8, 500) * (chance.random(500) < 0.3)).round()
    kinds = rain, chance.poisson(3, 500), chance.random(500) < 0.02, (100 * chance.standard_t(3, 500)).round(-1)
    assert not coded(np.column_stack([*kinds, chance.normal(0, 1, 500).clip(-2, 2)])).any()


def test_a_code_is_never_fitted(read):
    levels = (4 + MOVES.cumsum()).round(3)
    levels.iloc[100, 0] = -99.99
    with pytest.warns(TvcholWarning, match="-99.99"):
        assert read(levels, differences=True).abs().max(axis=None) < 1
    data = MOVES.mask(levels < 0, -999)
    with pytest.warns(TvcholWarning, match="-999"):
        assert short_fit(data).data.min(axis=None) > -1
    fit = short_fit(data[:100])
    with pytest.warns(TvcholWarning, match="-999"):
        assert fit.filter(data[100:102], particles=16)["log_score"].min() > 0
    with pytest.raises(TvcholError, match=r"missing=\[-999\]"):
        short_fit(xr.DataArray(data.rename_axis("time")).chunk())
    with pytest.raises(TvcholError, match="-999"):
        short_fit(MOVES[["b"]], exog=data[["a"]])
