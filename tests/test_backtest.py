import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import get_task_stream
from scipy import stats
from support import SHORT, returns, short_fit

import tvchol
from tvchol.predict.risk import scores

DATA = returns(200, 3)


@pytest.fixture(scope="module")
def result():
    return tvchol.backtest(DATA, train=100, refit=40, **SHORT)


@pytest.mark.slow
def test_each_window_is_a_fit_on_the_past_and_a_filter(result):
    assert list(result.daily.indexes["time"]) == list(DATA.index[100:])
    expected = short_fit(DATA[40:140]).filter(DATA[140:180], weights=np.full(3, 1 / 3), calibrate=False)
    own = tvchol.backtest(DATA, train=100, refit=40, calibrate=False, **SHORT).daily
    for name in ("log_score", "value_at_risk", "pit"):
        np.testing.assert_array_equal(own[name].sel(model="tvchol")[40:80], expected[name])
    np.testing.assert_array_equal(result.daily["value_at_risk"], own["calibrated_value_at_risk"])
    assert "Kupiec" in repr(result) and "ewma" in repr(result)


def test_a_later_value_changes_no_earlier_result(result):
    changed = DATA.copy()
    changed.iloc[150] += 3
    found = tvchol.backtest(changed, train=100, refit=40, **SHORT).daily
    xr.testing.assert_allclose(found.isel(time=slice(50)), result.daily.isel(time=slice(50)), rtol=1e-5)
    assert (found["value_at_risk"][:, 51] != result.daily["value_at_risk"][:, 51]).all()


@pytest.mark.slow
def test_windows_as_tasks_of_a_cluster_give_the_same(result, client):
    xr.testing.assert_identical(tvchol.backtest(DATA, train=100, refit=40, client=client, **SHORT).daily, result.daily)


@pytest.mark.slow
def test_a_cluster_whose_workers_are_still_queued_gets_the_rows_as_tasks(result, client, monkeypatch):
    monkeypatch.setattr(client, "nthreads", dict)
    with get_task_stream(client) as stream:
        found = tvchol.backtest(DATA, train=100, refit=40, client=client, **SHORT)
    assert sum(task["key"][0].startswith("sample_row") for task in stream.data) == 9
    xr.testing.assert_identical(found.daily, result.daily)


def test_the_ewma_is_close_to_the_true_density_and_takes_gaps():
    data, scale = returns(1500, 3), np.linspace(1, 2, 3)
    found = scores.ewma(data[:500], data[500:], np.ones((1000, 3)), np.array([0.05]))
    best = stats.multivariate_normal.logpdf(data[500:], cov=(1 + np.eye(3)) * np.outer(scale, scale)).mean()
    assert (
        best - 0.08 < found["log_score"].mean() < best + 0.01 and stats.kstest(found["pit"], "uniform").pvalue > 0.001
    )
    holed = data.mask(np.random.default_rng(0).random(data.shape) < 0.2)
    gapped = scores.ewma(holed[:500], holed[500:], np.ones((1000, 3)), np.array([0.05]))
    assert float(gapped["portfolio_volatility"].mean()) == pytest.approx(data.sum(axis=1).std(), rel=0.12)


def test_kupiec_and_christoffersen():
    spread, clustered = np.arange(250) % 25 == 12, np.arange(250) // 10 == 12
    # Ten exceedances of a 1% level in 250 days have a likelihood ratio of 12.96.
    assert scores.coverage_tests(spread, 0.01)[:2] == pytest.approx((0.04, stats.chi2.sf(12.955, 1)), rel=1e-3)
    table = pd.crosstab(clustered[:-1], clustered[1:])
    expected = stats.chi2_contingency(table, correction=False, lambda_="log-likelihood").pvalue
    assert scores.coverage_tests(clustered, 0.04)[1:] == pytest.approx((1, expected), rel=1e-6)
    assert scores.coverage_tests(np.zeros(100, bool), 0.01) == pytest.approx(
        (0, stats.chi2.sf(-200 * np.log(0.99), 1), 1)
    )


def test_the_figures_show_the_results(result):
    daily = result.daily.sel(model="tvchol", level=0.05)
    ax = result.plot.exceedances(0.05)
    assert ax.get_title("left").startswith(f"{int((-daily['portfolio_return'] > daily['value_at_risk']).sum())} days")
    np.testing.assert_allclose(result.plot.risk().lines[0].get_ydata(), daily["portfolio_volatility"])


@pytest.mark.parametrize(
    ("options", "message"),
    [({"train": 199}, "too few to test"), ({"refit": 0, "train": 50}, "refit"), ({"dates": 5}, "not dates")],
)
def test_refusals(options, message):
    with pytest.raises(tvchol.TvcholError, match=message):
        tvchol.backtest(DATA, **options)
