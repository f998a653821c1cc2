import numpy as np
import pytest
from support import PLAIN, assert_positive_definite, returns, short_fit

import tvchol
from tvchol import TvcholError, TvcholWarning

LONGER = {"chains": 4, "draws": 40, "thin": 3, "tune": 150}


def with_gaps(data, **gaps):
    data = data.copy()
    for name, dates in gaps.items():
        data.iloc[dates, data.columns.get_loc(name)] = np.nan
    return data


def test_late_starts_early_ends_and_a_long_hole():
    data = with_gaps(returns(400), a=slice(150, 280), b=slice(0, 160), c=slice(270, None))
    data["a"] *= np.exp(0.7 * np.sin(np.arange(400) / 25))
    assert data.dropna().empty
    fit = short_fit(data, **LONGER)
    assert_positive_definite(fit.covariance())
    assert list(fit.diagnostics()["dates_used"][:4]) == list(data.count())
    low, high = np.log(fit.summary("volatility", (0.05, 0.95), series="a")["quantiles"].values[..., 0])
    assert (high - low)[190:240].mean() > 1.3 * (high - low)[30:120].mean()
    # Filling b's gap with zeros would leave it no volatility there.
    assert fit.summary("volatility")["mean"].values[:160, 1].mean() == pytest.approx(data["b"].std(), rel=0.2)
    assert fit.summary("correlation")["mean"].values[160:, 1, 3].mean() == pytest.approx(0.5, abs=0.12)


@pytest.mark.slow
def test_cells_missing_at_random_cost_little():
    data, scale = returns(300, 30), np.linspace(1, 2, 30)
    truth = (1 + np.eye(30)) * np.outer(scale, scale)
    holed = data.mask(np.random.default_rng(1).random(data.shape) < 0.02)
    complete, gapped = (
        np.linalg.norm(short_fit(panel, dates=10, **LONGER).summary()["mean"].values - truth) for panel in (data, holed)
    )
    assert gapped < 1.1 * complete


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data.assign(c=15.6), "constant.*: c"),
        (lambda data: data.assign(c=data["a"]), "c is a duplicate.* of a,"),
        (lambda data: data.assign(c=data["a"] + data["b"]), "c is .* combination of a, b,"),
        (lambda data: with_gaps(data.assign(d=data["b"]), d=slice(0, 30)), "d is a duplicate.* of b,"),
        (lambda data: with_gaps(data, b=slice(3, None)), "minimum of 10 observed dates: b"),
        (lambda data: data.iloc[:9], "9 dates, and the minimum is 10"),
        (lambda data: data.iloc[:0], "empty"),
        (lambda data: data.assign(b=data["b"].mask(data.index == "2020-01-06", np.inf)), "b is infinite on 2020-01-06"),
        (lambda data: data.assign(b="word"), "b holds 'word' on 2020-01-01"),
        (lambda data: data.iloc[[0, *range(80)]], "2020-01-01 is a duplicate"),
        (lambda data: data.set_axis(list("abca"), axis=1), "name a is a duplicate"),
        (lambda data: np.broadcast_to(1.0, (20, 200_001)), "200,001 series, and the limit is 200,000.*coarsen"),
        (lambda data: np.ones((20, 2, 2)), "3-dimensional"),
        (lambda data: "returns.csv", "read_table"),
    ],
)
def test_refusals_name_the_cause_and_write_nothing(tmp_path, change, message):
    with pytest.raises(ValueError, match=message) as caught:
        short_fit(change(returns()), tmp_path / "fit.zarr")
    assert isinstance(caught.value, TvcholError)
    assert not list(tmp_path.iterdir())


def test_prices_passed_as_returns():
    with pytest.raises(tvchol.TvcholError, match=r"--prices.*--lags"):
        short_fit(100 * np.exp(returns().cumsum() / 100))


def test_a_peg_and_an_almost_exact_copy():
    data = returns(200)
    pegged = short_fit(data.assign(b=data["a"] + 0.02 * data["b"], c=data["c"] / 40), **LONGER)
    assert_positive_definite(pegged.covariance())
    with pytest.warns(TvcholWarning, match=r"almost exact.*b \(of a\)"):
        copied = short_fit(data.assign(b=data["a"] + 1e-6 * data["b"]), **LONGER)
    assert_positive_definite(copied.covariance())
    assert copied.summary("correlation")["mean"].sel(row="a", col="b").min() > 0.999999


@pytest.mark.parametrize("zeros", [np.arange(250) % 7 > 0, (np.arange(250) >= 100) & (np.arange(250) < 170)])
def test_a_stale_series_is_named_and_harms_no_other(zeros):
    data = returns(250)
    with pytest.warns(TvcholWarning, match="often zero.*: a"):
        fit = short_fit(data.assign(a=data["a"].mask(zeros, 0)), model=PLAIN)
    assert_positive_definite(fit.covariance())
    beside, alone = (
        fit.covariance(series=list("bcd")).values,
        short_fit(data[list("bcd")], model=PLAIN).covariance().values,
    )
    # A rounding error can turn one acceptance, after which that chain goes its own way.
    assert np.isclose(beside, alone, atol=0.02).mean() > 0.7
    np.testing.assert_allclose(beside.mean(axis=(0, 1, 2)), alone.mean(axis=(0, 1, 2)), rtol=0.05)


def test_chains_agree_through_a_jump_of_30_standard_deviations():
    data = returns(400, 3)
    data.iloc[200, 1] = -30 * data["b"].std()
    fit = tvchol.fit(data, seed=1, dates=10, progress=False)
    assert_positive_definite(fit.covariance())
    assert fit.diagnostics()["rhat"].max() <= 1.05


@pytest.mark.parametrize(("dates", "series"), [(30, 50), (80, 1), (40, 4), (10, 2)])
def test_odd_shapes(dates, series):
    covariance = short_fit(returns(dates, series)).covariance()
    assert covariance.shape == (2, 8, dates, series, series)
    assert_positive_definite(covariance)
