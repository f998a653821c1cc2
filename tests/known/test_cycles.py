"""Cycles, covariates and breaks, against known truths and with the other features."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from benchmark_cycles import correlated
from hypothesis import given
from hypothesis import strategies as st
from reconstruct_sigma import reconstruct
from scipy.signal import lfilter
from support import PLAIN, assert_mean, assert_same_draws, normals, returns, short_fit, sound_fit

import tvchol
from tvchol import Model, TvcholError, TvcholWarning
from tvchol.cli.main import main
from tvchol.panel import calendar
from tvchol.panel.schedule import Given, fitted_schedule

MONTHS = pd.date_range("1980", periods=504, freq="MS")
SEASON = 0.4 + 0.4 * np.cos(2 * np.pi * np.arange(504) / 12)
BLOCKS = np.arange(360) // 10 % 2
TASK = pd.Series(np.array(["rest", "task"])[BLOCKS], name="block")


def seasonal(series=3):
    means = 3 * np.sin(2 * np.pi * np.arange(504) / 12)[:, None] * (np.arange(series) == 0)
    return pd.DataFrame((correlated(SEASON, series, 1) + means) * np.linspace(1, 20, series), MONTHS), means


def correlations(matrices):
    matrices = np.asarray(matrices)
    return matrices[..., 0, 1] / np.sqrt(matrices[..., 0, 0] * matrices[..., 1, 1])


def rmse(found, truth):
    return np.sqrt(np.mean((np.asarray(found) - truth) ** 2))


@pytest.mark.slow(but="plain")
@pytest.mark.parametrize(
    ("series", "model"),
    [(3, Model(cycles=12, factors=0)), (12, Model(cycles="year", factors=1)), (3, Model(cycles=12, lags=1))],
    ids=["plain", "factors", "lags"],
)
def test_a_season_is_fitted_filtered_and_forecast(series, model, tmp_path):
    data, means = seasonal(series)
    data.iloc[100:130, 1] = data.iloc[485, 0] = np.nan
    fit = sound_fit(data[:480], tmp_path / "fit", model=model, thin=2)
    found = fit.summary("correlation", (0.05, 0.95)).isel(row=0, col=1).compute()
    low, high = found["quantiles"].values
    assert rmse(found["mean"], SEASON[:480]) < 0.13 and np.mean((low < SEASON[:480]) & (SEASON[:480] < high)) > 0.7
    assert rmse(fit.mean().mean(("chain", "draw"))[:, 0], means[:480, 0]) < 0.25
    assert "cycle" not in set(fit.check()["kind"]) and "cycles" in repr(fit)
    np.testing.assert_allclose(
        reconstruct(str(tmp_path / "fit"), ["1980-07-01"]), fit.covariance([MONTHS[6]]), rtol=1e-3, atol=1e-3
    )

    daily, tracker = fit.filter(data[480:], particles=256), fit.track(particles=256)
    assert (
        rmse(correlations(daily["covariance"]), SEASON[480:]) < 0.15 and rmse(daily["mean"][:, 0], means[480:, 0]) < 0.3
    )
    tracker.update(data[480:487])
    tracker.save(tmp_path / "state")
    tracker = tvchol.Tracker.open(tmp_path / "state")
    ahead = tracker.forecast(12, paths=4000)
    np.testing.assert_allclose(tracker.update(data[487:])["covariance"], daily["covariance"][7:], rtol=1e-6)
    assert rmse(correlations(ahead["covariance"]), SEASON[487:499]) < 0.15
    assert rmse(ahead["mean"][:, 0], means[487:499, 0]) < 0.3
    paths = (ahead["paths"] - ahead["mean"]).values[..., :2]
    assert_mean(paths, 0, limit=5.5)
    assert_mean(paths[..., 0] * paths[..., 1], ahead["covariance"].values[:, 0, 1], limit=5.5)


@pytest.mark.slow
def test_loud_dates_are_named_and_the_advice_mends_them():
    size = np.where(np.arange(420) % 5 == 4, 2.0, 1.0)
    data = returns(420, 8) * 0 + correlated(np.full(420, 0.5), 8, 2) * size[:, None]
    (advice,) = (
        short_fit(data.iloc[:400, :-1], model=Model(factors=1, cycles=())).check().query("kind == 'cycle'")["advice"]
    )
    assert "Model(cycles=[5])" in advice
    fit = sound_fit(data.iloc[:400, :-1], model=Model(factors=1, cycles=[5]), thin=1)
    fitted = fit.summary("volatility", ())["mean"].values / size[:400, None]
    assert fitted[4::5].mean() == pytest.approx(1, abs=0.1) and fitted[2::5].mean() == pytest.approx(1, abs=0.1)
    assert "cycle" not in set(fit.check()["kind"])
    tracker = fit.track(particles=128)
    tracker.add(data.iloc[:400, -1:])
    ahead = np.sqrt(np.einsum("hii->hi", tracker.forecast(20)["covariance"].values)) / size[400:, None]
    np.testing.assert_allclose(ahead[4::5].mean(axis=0) / ahead[2::5].mean(axis=0), 1, atol=0.2)


def test_a_task_moves_a_correlation_that_is_nil_on_average():
    truth, values = np.where(BLOCKS, 0.7, -0.7), normals(360, 13)
    values[:, 1] = truth * values[:, 0] + np.sqrt(1 - truth**2) * values[:, 1]
    data = pd.DataFrame(values[:, :-1] + values[:, -1:] * (np.arange(12) > 1))
    fit = sound_fit(data[:320], model=Model(factors=1), covariates=TASK, thin=1)
    assert rmse(fit.summary("correlation", (), series=[0, 1])["mean"][:, 0, 1], truth[:320]) < 0.12
    assert rmse(correlations(fit.filter(data[320:], covariates=TASK, particles=64)["covariance"]), truth[320:]) < 0.15
    tracker, spread = fit.track(particles=64), {0: 1, 1: -1}
    calm, wild = (tracker.risk(spread, covariates=[block])["volatility"] for block in ("task", "rest"))
    assert wild / calm == pytest.approx(np.sqrt(1.7 / 0.3), rel=0.25)
    for wrong, message in (
        (None, "Pass covariates="),
        (["sleep"], "saw only rest, task"),
        (TASK[:320], "0 future dates"),
    ):
        with pytest.raises(TvcholError, match=message):
            tracker.forecast(covariates=wrong)


def test_a_number_moves_the_volatility_and_exog_keeps_its_coefficient():
    stress = pd.Series(10 + 5 * normals(400, 1, 3)[:, 0], name="stress")
    data = pd.DataFrame(normals(400, 2) * np.exp((stress.to_numpy()[:, None] - 10) / 10)).add(2 * stress, axis=0)
    fit = sound_fit(data, covariates=stress, exog=stress, thin=1)
    assert rmse(np.log(fit.summary("volatility", ())["mean"][:, 0]), (stress.to_numpy() - 10) / 10) < 0.15
    assert fit.mean_coefficients().sel(predictor="stress").mean() == pytest.approx(2, abs=0.05)


def test_the_mean_follows_from_its_coefficients():
    data = seasonal()[0][:120]
    fit = short_fit(data, model=Model(lags=1, cycles=12), dates=[MONTHS[50]])
    expected = fit.mean_coefficients().values @ np.append(1, data.iloc[49])
    np.testing.assert_allclose(fit.mean(), expected, rtol=1e-4, atol=1e-4)


def test_no_lag_reaches_across_a_hole():
    days = pd.date_range("1980", "1991-12-31")
    data = pd.DataFrame(lfilter([1], [1, -0.99], normals(len(days), 2), axis=0), days)[days.month == 12]
    with pytest.warns(TvcholWarning, match="10 long holes"):
        fit = sound_fit(data[:"1990"], model=Model(lags=1), thin=1)
    assert fit.summary("volatility", ())["mean"].max().compute() < 1.4 and "11 runs" in repr(fit)
    daily = fit.filter(data["1991":], particles=64)
    assert daily["covariance"][0, 0, 0] > 10 > 2 > daily["covariance"][2, 0, 0]
    given = sound_fit(data[:"1990"], model=Model(lags=1), thin=1, breaks=[f"{year}-12" for year in range(1975, 2000)])
    assert_same_draws(fit, given)
    assert "break" in set(short_fit(data, model=Model(lags=1), breaks=[]).check()["kind"])


def test_no_driver_reaches_across_a_break():
    data = returns(80, 3)
    data[30:40] *= 4
    scale = short_fit(data, breaks=[data.index[40]]).tree["constant_data"]["common_scale"].values[0]
    assert scale[39] > 1.2 and scale[40] == scale[0]


def test_breaks_and_a_cycle_pool_trials_of_any_length():
    age = np.concatenate([np.arange(count) for count in np.random.default_rng(0).integers(14, 21, 40)])
    truth = 0.8 * np.sin(np.pi * age / 20) ** 2
    fit = sound_fit(correlated(truth, 2, 3), model=Model(cycles=20), breaks=age == 0, thin=1)
    assert rmse(fit.summary("correlation", ())["mean"][:, 0, 1], truth) < 0.12


@given(st.integers(20, 55), st.sets(st.integers(1, 54), max_size=3), st.integers(0, 5))
def test_a_later_schedule_goes_on_as_one_long_one(split, breaks, horizon):
    times, model = pd.bdate_range("2020", periods=60), Model(cycles=[7.5, "week"])
    labels, new = times[sorted(breaks)].append(times[:1]), times[split : 60 - horizon]
    whole, (table, past) = (
        fitted_schedule(times, model, None, labels)[1],
        fitted_schedule(times[:split], model, None, labels),
    )
    later = Given(breaks=labels).on(pd.Index([]), table, model, times[:split], past, new, horizon)[1]
    for expected, found in zip(whole, past.then(later), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize("rule", ["B", "bh", "MS", "QE", "W", "6h"])
def test_the_coming_dates_follow_the_calendar(rule):
    times = pd.date_range("2001", periods=130, freq=rule)
    assert list(calendar.with_following(times[:100], 30)) == list(times)


def test_a_model_calendar_has_its_own_year():
    times = xr.date_range("2000", periods=720, calendar="360_day", use_cftime=True)
    np.testing.assert_allclose(
        calendar.phases(calendar.with_following(times[:700], 20), "year"), np.arange(720) / 360 % 1
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": Model(cycles="day")}, "one point of the day"),
        ({"model": Model.paper(cycles=5)}, "level=True"),
        ({"covariates": np.ones(80)}, "constant"),
        ({"covariates": np.r_[np.nan, 1:80]}, "covariates has 1 gaps"),
        ({"covariates": np.arange(70)}, "70 rows"),
        ({"breaks": ["2020-01-04"]}, "nearest are 2020-01-03"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(TvcholError, match=message):
        short_fit(returns(), **options)


def test_a_counted_cycle_warns_of_missing_dates():
    with pytest.warns(TvcholWarning, match="missing before 2020-01-16"):
        short_fit(returns().drop("2020-01-15"), model=Model(cycles=5))


@pytest.mark.slow
def test_a_store_is_not_continued_with_other_covariates(tmp_path):
    first = short_fit(returns(), tmp_path, covariates=BLOCKS[:80], orderings=2)
    assert_same_draws(first, short_fit(returns(), tmp_path, covariates=BLOCKS[:80], orderings=2, redo=["b"]))
    with pytest.raises(TvcholError, match="covariates or breaks differ"):
        short_fit(returns(), tmp_path, covariates=BLOCKS[5:85], orderings=2)


@pytest.mark.slow
def test_a_cluster_and_a_backtest_take_them(client):
    data = pd.DataFrame(correlated(0.8 * BLOCKS, 3, 1))
    options = {"model": Model(cycles=7), "covariates": TASK, "breaks": [100, 300]}
    assert_same_draws(short_fit(data, **options), short_fit(data, client=client, **options))
    short = {"train": 240, "refit": 60, "draws": 20, "thin": 1, "tune": 60, "seed": 1, "progress": False}
    scores = [tvchol.backtest(data, **short, **own).daily["log_score"][0].mean() for own in (options, {"model": PLAIN})]
    assert scores[0] > scores[1] + 0.15


def test_from_the_shell(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    data = returns(120, 2)
    data[:110].to_csv("data.csv")
    TASK[:120].set_axis(data.index).to_csv("task.csv")
    for command in (
        "fit data.csv --out fit --end 2020-05-15 --cycles week --breaks 2020-03-02 --draws 8 --thin 1 --tune 10",
        "update fit data.csv --state state --weights a=1 --particles 32",
        "forecast fit --horizon 3 --particles 32",
    ):
        assert not main([*command.split(), "--covariates", "task.csv"])
    assert "cycles week, covariates block" in capsys.readouterr().out
