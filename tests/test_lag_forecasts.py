"""With lags: far forecasts, trends, weak spillovers, the user's order, and what economists read."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from statsmodels.tsa.api import VAR
from support import SHORT, autoregression, normals, pair, returns, short_fit, sound_fit

import tvchol
from tvchol import Model, TvcholError, TvcholWarning
from tvchol.plots.report import report_page

ONE_LAG = Model(lags=1)
PHI = np.array([[0.5, 0.0, 0.0], [0.4, 0.5, 0.0], [0.0, 0.0, 0.5]])


def assert_agreement(fit, horizon, **options):
    """Returns the forecast."""
    ahead, tracker = fit.forecast(horizon, paths=8192, particles=512, **options), fit.track(seed=2, particles=512)
    paths, size = ahead["paths"].values[4096:], np.sqrt(np.einsum("hii->hi", ahead["covariance"]))
    np.testing.assert_allclose(paths.std(axis=0), size, rtol=0.1)
    assert (np.abs(paths.mean(axis=0) - ahead["mean"]) < 0.1 * size).all()
    total, risk = ahead["total_covariance"].values[0, 0] ** 0.5, tracker.risk([1, 0], horizon, [0.05], **options)
    np.testing.assert_allclose([paths[..., 0].sum(axis=1).std(), risk["volatility"]], total, rtol=0.15)
    assert risk["value_at_risk"][0] + ahead["mean"][:, 0].sum() == pytest.approx(1.645 * total, rel=0.2)
    return ahead


@pytest.mark.slow
def test_a_persistent_series_far_ahead():
    fit = sound_fit(autoregression([0.9 * np.eye(2)], 300), model=ONE_LAG, dates="latest")
    assert assert_agreement(fit, 20)["covariance"][-1, 0, 0] ** 0.5 == pytest.approx(2.28 * np.sqrt(2), rel=0.25)
    assert fit.impulse_response(1)["explosive"].mean() < 0.1


@pytest.mark.slow
def test_a_trend_as_outside_regressor():
    trend = np.arange(420.0)[:, None]
    fit = sound_fit(normals(400, 2) + trend[:400] * [0.1, 0], exog=trend[:400], dates="latest")
    ahead = assert_agreement(fit, 20, exog=trend[400:])
    assert 17 < ahead["total_covariance"][0, 0] < 32 and ahead["mean"][-1, 0] == pytest.approx(41.9, abs=0.4)


@pytest.mark.filterwarnings("ignore:forecast cov takes parameter uncertainty")
def test_a_random_walk_with_drift_goes_on_as_least_squares_has_it():
    ratios = []
    for seed in range(3):
        data = 400 + (0.5 + pair(np.full(200, 0.5), seed).to_numpy()).cumsum(axis=0)
        ahead, reference = sound_fit(data, model=ONE_LAG, dates="latest").forecast(20, particles=512), VAR(data).fit(1)
        growth = (ahead["mean"].values[-1] - data[-1]) / (reference.forecast(data[-1:], 20)[-1] - data[-1])
        with_estimation_error = reference.forecast_cov(20, method="auto")
        spread = np.sqrt(ahead["covariance"].values / with_estimation_error)[[0, -1]].diagonal(axis1=1, axis2=2)
        ratios.append([growth, *spread])
    growth, near, far = np.mean(ratios, axis=(0, 2))
    np.testing.assert_allclose([growth, near], 1, atol=0.2)
    assert 1 < far < 1.35  # least squares takes the error of its coefficients to first order only


def test_explosive_draws_are_not_damped_without_a_word():
    fit = short_fit(lfilter([1], [1, -1.03], normals(100, 1), axis=0), model=ONE_LAG, dates="latest")
    with pytest.warns(TvcholWarning, match="draws have explosive"):
        fit.impulse_response(5)
    assert "explosive" in repr(fit)


def test_many_weak_spillovers_are_kept():
    phi, data = 0.33 * np.eye(8) + 0.07, normals(400, 8)
    for date in range(1, 400):
        data[date] += phi @ data[date - 1]
    fit = sound_fit(data[100:], model=Model(lags=4), dates=[150], draws=200)
    assert float(fit.connectedness()["total"][0]) == pytest.approx(18.9, abs=4)
    low, high = fit.summary("impulse_response", (0.05, 0.95), horizon=1)["quantiles"].values[:, 0, 1]
    assert np.mean(((low < 0.07) & (high > 0.07))[~np.eye(8, dtype=bool)]) > 0.7


def test_independent_series_lie_at_the_floor():
    found = sound_fit(
        autoregression([0.5 * np.eye(1)], 200).assign(b=normals(200, 1), c=normals(200, 1, 1)),
        model=ONE_LAG,
        dates="latest",
    ).connectedness()
    assert found["floor_quantiles"][0] < found["total"] < found["floor_quantiles"][-1]


@pytest.mark.parametrize("late", [False, True])
def test_results_that_depend_on_the_order_are_in_the_users(late):
    data = pair(np.full(400, 0.7))
    data["b"] = data["b"].cumsum()
    data.iloc[: 6 * late, 0] = np.nan
    fit = sound_fit(data, model=ONE_LAG, orderings=2 - late, dates=[200])
    impact, slopes = (
        draws.mean(("chain", "draw")).squeeze()
        for draws in (fit.impulse_response(0, kind="cholesky"), fit.coefficients())
    )
    np.testing.assert_allclose(impact, [[1, 0], [0.7, 0.71]], atol=0.13)
    np.testing.assert_allclose(slopes, [[0, 0], [0.7, 0]], atol=0.1)
    np.testing.assert_allclose(fit.relevance()[0], [[0, 0], [1, 0]], atol=0.03)


@pytest.fixture(scope="module")
def known():
    data = autoregression([PHI], 600, mean=[10, 0, 0])
    oil = pd.DataFrame({"oil": 5 + normals(600, 1)[:, 0], "strike": np.arange(600) % 7 == 0}, data.index)
    return sound_fit(data, model=ONE_LAG, exog=oil, dates=150)


def test_coefficients_have_names_and_the_users_units(known):
    mean = known.summary("mean_coefficients")["mean"].mean("time")
    assert list(mean["predictor"]) == ["intercept", "a lag 1", "b lag 1", "c lag 1", "oil", "strike"]
    np.testing.assert_allclose(mean[:, 1:4], PHI, atol=3 * 0.045)  # standard errors
    date = known.data.index[150]
    x = [1, *known.data.iloc[149], *known.tree["observed_data/exog"].values[150]]
    np.testing.assert_allclose(known.mean_coefficients(date).values @ x, known.mean(date), atol=1e-8)
    assert list(known.compact()["posterior"]["predictor"]) == list(mean["predictor"])


def test_unit_shocks_sums_and_differences_follow_from_the_draws(known):
    plain, (first, last) = known.impulse_response(4).compute(), known.data.index[[0, 450]]
    own = np.einsum("cdtii->cdti", plain.values[:, :, :, 0])[:, :, :, None, None]
    np.testing.assert_allclose(known.impulse_response(4, size="unit", cumulative=True), plain.cumsum("horizon") / own)
    change = known.difference(first, last, "impulse_response", horizon=4)["mean"]
    np.testing.assert_allclose(change, (plain[:, :, -1] - plain[:, :, 0]).mean(("chain", "draw")), atol=1e-12)
    found = known.connectedness().compute()
    change = known.difference(first, last, "connectedness", series="b", measure="net")["mean"]
    np.testing.assert_allclose(change, (found["net"][-1] - found["net"][0])[1])
    np.testing.assert_allclose(found["pairwise"].sum("row"), found["net"], atol=1e-10)
    assert (found["pairwise_quantiles"][0].sel(row="b", col="a") > 0).all()
    table = known.connectedness_table()
    np.testing.assert_allclose(table.loc["Net"][:3], found["net"].mean("time"))
    assert table.loc["To", "From"] == pytest.approx(float(found["total"].mean()))


@pytest.mark.slow
def test_the_figures_and_the_report(known):
    dates = known.data.index[[0, 450]]
    drawn = known.plot.impulse_response("a", 3, time=dates, series="b", size="unit")[0]
    expected = known.impulse_response(3, dates, size="unit").sel(row="b", shock="a").mean(("chain", "draw"))
    np.testing.assert_allclose([line.get_ydata() for line in drawn.lines if len(line.get_ydata()) == 4], expected)
    arrows = [each for each in known.plot.spillovers().texts if each.arrow_patch]
    assert max(arrows, key=lambda each: each.arrow_patch.get_linewidth()).xyann == pytest.approx((0, 1))  # from a
    with pytest.warns(TvcholWarning, match="Of the 2 given"):
        known.plot.network(dates)
    page = report_page(known, known._facts())
    assert all(text in page for text in ("<h2>Responses", "<h2>Connectedness", "<b>innovations"))
    plt.close("all")


@pytest.mark.parametrize(
    "index",
    [
        pd.period_range("1975Q1", periods=120, freq="Q"),
        pd.date_range("2000", periods=120, freq="ME"),
        pd.RangeIndex(120),
    ],
)
def test_future_values_must_be_for_the_dates_that_follow(index):
    data, oil = returns(120, 1).set_axis(index), pd.DataFrame({"oil": normals(120, 1)[:, 0]}, index)
    fit = short_fit(data[:100], exog=oil)
    assert fit.forecast(1, exog=oil[100:104], particles=8).equals(fit.forecast(1, exog=oil, particles=8))
    for wrong in (oil[110:114], oil.iloc[[100, 101, 103, 104]]):
        with pytest.raises(TvcholError, match="exog skips"):
            fit.forecast(4, exog=wrong, particles=8)


def test_a_backtest_leaves_an_event_out_until_it_has_happened():
    data = returns(120, 2)
    event = pd.DataFrame({"event": np.arange(120) == 90}, data.index)
    found = tvchol.backtest(data, 80, 20, exog=event, **SHORT).daily["log_score"][0]
    np.testing.assert_array_equal(found[:20], short_fit(data[:80]).filter(data[80:100])["log_score"])
    np.testing.assert_array_equal(
        found[20:], short_fit(data[20:100], exog=event).filter(data[100:], exog=event)["log_score"]
    )
