"""Series that list and delist, with factors and without."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from support import SHORT, factor_returns, returns, short_fit, sound_fit

import tvchol
from tvchol import Model, TvcholError, TvcholWarning
from tvchol.objects import windows
from tvchol.panel.activity import active

DATA, TRUTH = factor_returns(700, 14)
SIZES = np.sqrt(TRUTH.diagonal())
BOTH = pytest.mark.parametrize("factors", [0, 2])


@given(st.lists(st.integers(1, 14), min_size=2, max_size=7))
def test_only_a_long_gap_or_no_first_value_makes_a_series_inactive(runs):
    """The runs alternate between gaps and values."""
    values = np.concatenate([np.full(length, 1.0 if at % 2 else np.nan) for at, length in enumerate(runs)])
    expected = np.concatenate([np.full(length, at % 2 or (at > 0 and length <= 10)) for at, length in enumerate(runs)])
    np.testing.assert_array_equal(active(np.column_stack([values, np.ones(len(values))]))[:, 0], expected)


@pytest.mark.slow
@BOTH
def test_series_that_never_overlap_are_tied_through_the_others(factors):
    data = DATA.copy()
    data.iloc[350:, 0], data.iloc[:350, 2], data.iloc[[500, 699], 4] = np.nan, np.nan, np.nan
    fit = sound_fit(data, model=Model(factors=factors), dates=list(data.index[[300, 500]]))
    assert "1 pairs never overlap, such as a and c" in repr(fit)
    correlation = fit.summary("correlation", (), series=["a", "c"])["mean"].values[:, 0, 1]
    np.testing.assert_allclose(correlation, TRUTH[0, 2] / SIZES[0] / SIZES[2], atol=0.15)
    np.testing.assert_array_equal(~fit.active[[300, 500, 699]], np.eye(14, dtype=bool)[[2, 0, 0]])
    solved = np.linalg.solve(fit.summary(quantiles=())["mean"].values[1, 1:, 1:], np.ones(13))
    np.testing.assert_allclose(fit.minimum_variance("latest"), [0, *solved / solved.sum()], atol=1e-7)
    tracker = fit.track(particles=16)
    assert list(tracker.active.values) == [False] + 13 * [True]
    for call in (lambda: fit.portfolio({"a": 1}, time="latest"), lambda: tracker.risk({"a": 1, "e": 1})):
        with pytest.warns(TvcholWarning, match=r"not alive: a\."):
            call()


@pytest.fixture(scope="module", params=[0, 2])
def without_last(request):
    model = Model(factors=request.param)
    return sound_fit(DATA.iloc[:600, :-1], model=model, dates="latest", orderings=2, draws=25)


@pytest.mark.slow(but="0-20-0.45")
@pytest.mark.parametrize(("dates", "margin"), [(600, 0.2), (20, 0.45), (3, 0.6), (1, 0.6)])
def test_a_newcomer_is_near_its_truth_and_changes_no_other(without_last, dates, margin, tmp_path):
    tracker = without_last.track(particles=64)
    before = tracker.forecast()["covariance"].values[0]
    tracker.add(DATA.iloc[600 - dates : 600, -1:])
    after = tracker.forecast()["covariance"].values[0]
    np.testing.assert_allclose(after[:-1, :-1], before, rtol=1e-9)
    assert abs(np.log(np.sqrt(after[-1, -1]) / SIZES[-1])) < margin
    assert abs(np.log(after[-1, :-1].sum() / TRUTH[-1, :-1].sum())) < 1.5 * margin
    tracker.save(tmp_path)
    found, reopened = (each.update(DATA[600:], weights={"n": 1}) for each in (tracker, tvchol.Tracker.open(tmp_path)))
    xr.testing.assert_identical(found, reopened)
    assert 0.6 < ((found["portfolio_return"] / found["portfolio_volatility"]) ** 2).mean() < 1.6


@pytest.mark.slow
def test_a_short_history_has_the_wider_bands(without_last):
    def doubt(dates):
        tracker = without_last.track(particles=256)
        tracker.add(DATA.iloc[600 - dates : 600, -1:])
        risk = tracker.risk({"n": 1}, levels=[0.001, 0.2])["value_at_risk"].values
        return risk[0] / risk[1]

    assert doubt(3) > 1.05 * doubt(600)


def test_a_dropped_series_leaves_every_result_and_can_return(without_last, tmp_path):
    tracker, rest = without_last.track(particles=16), list(DATA.columns[[0, *range(2, 13)]])
    before = tracker.forecast()["covariance"]
    tracker.drop("b")
    xr.testing.assert_identical(tracker.forecast()["covariance"], before.sel(row=rest, col=rest))
    tracker.save(tmp_path)
    tracker = tvchol.Tracker.open(tmp_path)
    assert list(tracker.update(DATA[rest][600:605], weights=np.ones(12))["row"]) == rest == list(tracker.active["row"])
    assert list(tracker.risk(np.ones(12))["row"]) == rest == list(tracker.stress({"c": 1})["row"])
    if without_last.model.factors:
        form = tracker.factor_form()
        assert list(form["row"][form["active"]]) == rest and form["linked_to"].max() < form.sizes["row"]
    tracker.add(DATA[["b"]][:605])
    assert tracker.forecast().sizes["row"] == 13


def test_what_cannot_be_added_is_refused_and_changes_nothing():
    data = returns(60, 3)
    tracker = short_fit(data.iloc[:50, :2]).track(particles=16)
    for history, message in [
        (data[["c"]], "after the tracker's last"),
        (data[["a"]], "already"),
        (data[["c"]][:50] * 0, "constant"),
    ]:
        with pytest.raises(TvcholError, match=message):
            tracker.add(history)
    assert tracker.forecast().sizes["row"] == 2
    with pytest.raises(TvcholError, match="With lags"):
        short_fit(data.iloc[:50, :2], model=Model(lags=1)).track(particles=16).add(data[["c"]][:50])


def test_a_short_series_in_a_fit_with_factors_is_no_false_hedge():
    data = DATA[:400].copy()
    data.iloc[:-12, 5] = np.nan
    covariance = sound_fit(data, model=Model(factors=2), dates="latest").summary(quantiles=())["mean"].values[0]
    assert 0.5 < covariance[5].sum() / TRUTH[5].sum() < 1.7


CHANGING = returns(200, 4)
CHANGING.iloc[130:, 0], CHANGING.iloc[:120, 3] = np.nan, np.nan


@pytest.mark.slow(but="0")
@pytest.mark.parametrize("factors", [0, 1])
def test_a_backtest_uses_the_series_that_each_window_has(factors):
    result = tvchol.backtest(CHANGING, 100, 50, model=Model(factors=factors), order=list("dcba"), **SHORT)
    held = result.daily["minimum_variance_weight"] != 0
    assert (held.sel(row="a") == (np.arange(100) < 30)).all() and (held.sel(row="d") == (np.arange(100) >= 50)).all()
    np.testing.assert_allclose(result.daily["portfolio_return"][0, 50:], CHANGING[150:].mean(axis=1))
    assert (result.summary["dates_tested"] == 100).all()


@pytest.mark.slow
def test_a_backtest_checks_all_windows_first_and_resumes(tmp_path, monkeypatch):
    run, sampled, options = windows._window, [], SHORT | {"seed": None, "store": tmp_path}

    def counted(job, window, client):
        sampled.append(window.split)
        if sampled == [100, 150]:
            raise KeyboardInterrupt
        return run(job, window, client)

    monkeypatch.setattr(windows, "_window", counted)
    with pytest.raises(TvcholError, match=r"nothing was sampled.*duplicate"):
        tvchol.backtest(CHANGING.assign(c=CHANGING["c"].mask(np.arange(200) >= 50, CHANGING["b"])), 100, 50, **options)
    with pytest.raises(KeyboardInterrupt):
        tvchol.backtest(CHANGING, 100, 50, **options)
    resumed = tvchol.backtest(CHANGING, 100, 50, **options).daily
    assert sampled == [100, 150, 150]
    xr.testing.assert_identical(
        resumed, tvchol.backtest(CHANGING, 100, 50, **SHORT | {"seed": resumed.attrs["seed"]}).daily
    )


def test_a_backtest_counts_only_the_dates_that_test_something():
    weights = pd.DataFrame({"a": [0, 1.0, 0], "d": [0, 0, 1.0]}, CHANGING.index[[100, 110, 140]])
    with pytest.warns(TvcholWarning, match="not alive: a"):
        result = tvchol.backtest(CHANGING, 100, 50, weights, levels=[0.5], **SHORT)
    daily = result.daily.sel(model="tvchol", level=0.5)
    assert "70 tested of 100 dates" in repr(result)
    assert result.summary["exceedances"][0, 0] == (-daily["portfolio_return"] > daily["value_at_risk"]).sum() / 70
