"""A column is read as a return only if it is one."""

import numpy as np
import pandas as pd
import pytest

import tvchol


def closes(seed, start, end, dates=300):
    noise = np.random.default_rng(seed).standard_t(4, dates) * 0.03
    path = start * np.exp(np.cumsum(noise - noise.mean() + np.log(end / start) / dates))
    return pd.Series(path.round(0 if start > 10 else 2), pd.bdate_range("2022-01-03", periods=dates, name="date"))


def read(folder, **columns):
    pd.DataFrame(columns).to_csv(folder / "ABC.csv")
    return tvchol.read_table(folder / "ABC.csv", prices=True, quiet=True).iloc[:, 0]


@pytest.mark.parametrize("name", ["change", "return"])
@pytest.mark.parametrize(("start", "end"), [(380, 80), (120, 20), (60, 150), (100, 100), (1, 1), (2, 0.3)])
def test_a_change_in_currency_is_no_return(tmp_path, name, start, end):
    for seed in range(4):
        close = closes(seed, start, end)
        found = read(tmp_path, open=close.shift(), close=close, **{name: close.diff()})
        np.testing.assert_allclose(found, np.log(close).diff()[1:], atol=1e-12)


def test_a_column_that_agrees_on_most_dates_only_is_passed_over(tmp_path):
    close = closes(0, 500, 700)
    mostly = close.pct_change().where(np.arange(300) % 5 > 0, -0.3)
    for name in ("change", "return"):
        found = read(tmp_path, open=close.shift(), close=close, **{name: mostly})
        np.testing.assert_allclose(found, np.log(close).diff()[1:])


@pytest.mark.parametrize(("name", "unit", "dividend"), [("change", 100, 0), ("change", 1, 0), ("ret", 1, 0.02)])
@pytest.mark.parametrize("start", [1, 100, 3000])
def test_a_true_return_is_still_read_through_a_split(tmp_path, name, unit, dividend, start):
    close = closes(1, start, start)
    change = (close.pct_change() + dividend * (np.arange(300) % 3 == 0)).round(4)
    close.iloc[150:] /= 2
    found = read(tmp_path, open=close.shift(), close=close, **{name: unit * change})
    np.testing.assert_allclose(found, np.log1p(change[1:]), atol=1e-9)
