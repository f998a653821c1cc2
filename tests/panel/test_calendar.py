import numpy as np
import pandas as pd
import pytest

from tvchol import TvcholError
from tvchol.panel.calendar import steps_between
from tvchol.panel.weights import annual_factors


def week(days, count):
    return pd.bdate_range("2023-01-01", periods=count, freq="C", weekmask=days)


@pytest.mark.parametrize("count", [12, 250, 251, 1000])
@pytest.mark.parametrize(
    ("days", "year"),
    [("1111100", 252), ("1111001", 252), ("1110011", 252), ("1111110", 313), ("1111111", 365), ("1010100", 156)],
)
def test_a_year_has_as_many_dates_as_its_weeks_give(days, year, count):
    assert annual_factors(True, week(days, count)) ** 2 == pytest.approx(year, rel=0.01)


def test_holidays_seasons_zones_and_longer_periods():
    days, generator = pd.date_range("2001", "2005"), np.random.default_rng(0)
    business = week("1111001", 1500)
    for times, year in [
        (business[generator.random(1500) > 0.05], 252),
        (days[days.month == 12], 365),
        (business.tz_localize("Europe/Berlin").tz_convert("UTC")[:200], 252),
        (business.to_period("D"), 252),
        *((pd.date_range("2001", periods=20, freq=f), n) for f, n in [("W", 52), ("2W", 26), ("BME", 12), ("QS", 4)]),
        (pd.period_range("2001", periods=20, freq="Y"), 1),
    ]:
        assert annual_factors(True, times) ** 2 == pytest.approx(year)
    for times in (pd.RangeIndex(50), pd.date_range("2001", periods=50, freq="h")):
        with pytest.raises(TvcholError, match="Give the number"):
            annual_factors(True, times)


@pytest.mark.parametrize("days", ["1111001", "1110011"])
def test_any_weekend_is_no_step(days):
    steps, _ = steps_between(week(days, 270)[250:], week(days, 251))
    assert (steps == 1).all()
