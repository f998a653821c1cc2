"""A tracker that lives for years: corrected values, refits, and members that come and go."""

import shlex

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import factor_returns, files, returns, short_fit

import tvchol
from tvchol import Model, Tracker, TvcholError, TvcholWarning
from tvchol.cli.main import main
from tvchol.design import pilots
from tvchol.tracking import advancing

DATA, TRUTH = factor_returns(300, 12)
WEIGHTS = {"a": 0.45, "b": 0.45, "c": 0.1}


@pytest.fixture(scope="module")
def fit():
    return short_fit(DATA.iloc[:200, :10], model=Model(factors=2), draws=20, tune=60)


def figures(tracker):
    return xr.merge([tracker.risk(WEIGHTS), tracker.forecast()], combine_attrs="drop_conflicts", join="exact")


@pytest.mark.slow(but="0")
@pytest.mark.parametrize("age", [0, 22])
def test_a_revised_tracker_is_one_that_never_saw_the_wrong_value(fit, age, tmp_path):
    bad = DATA.copy()
    bad.iloc[259 - age, 2] -= 70

    def lived(data):
        tracker = fit.track(particles=16, holding=5)
        tracker.update(data[200:245], weights=WEIGHTS)
        tracker.add(data[:245][["k"]])
        tracker.drop("j")
        for start in range(245, 260, 5):
            tracker.update(data[start : start + 5], weights=WEIGHTS)
            tracker.save(tmp_path, overwrite=start == 245)
            tracker = Tracker.open(tmp_path)
        return tracker

    clean, wrong = lived(DATA), lived(bad)
    assert not figures(wrong).identical(figures(clean))
    with pytest.warns(TvcholWarning, match="pass revise=True"):
        wrong.update(DATA[230:260])
    xr.testing.assert_identical(*(own.update(DATA[230:261], weights=WEIGHTS, revise=True) for own in (wrong, clean)))
    xr.testing.assert_identical(figures(wrong), figures(clean))


def test_a_gap_blanks_a_value_and_older_dates_are_named(fit):
    blank, (first, second) = DATA.copy(), (fit.track(particles=16) for _ in range(2))
    blank.iloc[255, 0] = np.nan
    first.update(blank[200:260])
    second.update(DATA[200:260])
    blank.iloc[205, 1] = 9
    with pytest.warns(TvcholWarning, match="1 old values .* revise does not reach"):
        second.update(blank[:260], revise=True)
    xr.testing.assert_identical(figures(first), figures(second))


@pytest.mark.slow
def test_a_refit_keeps_the_records_and_the_factors(fit, tmp_path, monkeypatch):
    tracker = fit.track(particles=64)
    tracker.drop("j")
    tracker.update(DATA[200:280] * 1.5, weights=WEIGHTS)
    before, loadings = figures(tracker), tracker.factor_form()["loadings"]
    with pytest.raises(TvcholError, match="lack a"):
        tracker.refit(DATA.iloc[:280, 1:])
    xr.testing.assert_identical(figures(tracker), before)

    def turned(*arguments, **options):  # as the pilot may find them
        found = fitted(*arguments, **options)
        return found._replace(loadings=found.loadings[:, ::-1] * [1, -1])

    fitted = pilots.fit_factor_model
    monkeypatch.setattr(pilots, "fit_factor_model", turned)
    moved = tracker.refit(store=tmp_path, progress=False)
    after = figures(tracker)
    assert after.attrs["record_dates"] == 80 and tvchol.open(tmp_path).data.shape == (280, 9)
    np.testing.assert_allclose(
        moved["calibrated_value_at_risk"][:, 0], [own["calibrated_value_at_risk"][0] for own in (before, after)]
    )
    assert moved["similarity"].min() > 0.9
    assert (xr.corr(loadings, tracker.factor_form()["loadings"], "row")[:2] > 0.5).all()
    tracker.add(DATA[:280][["j"]])
    assert tracker.update(DATA[280:282], weights=WEIGHTS).sizes["row"] == 10


@pytest.mark.slow
def test_a_correction_and_a_refit_from_the_shell(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    prices = 100 * np.exp(returns(150, 3, 1).cumsum() / 100)
    prices.to_csv("right.csv")
    prices.assign(c=prices["c"] / np.where(np.arange(150) < 145, 1, 2)).to_csv("split.csv")
    main(shlex.split("fit right.csv --prices --end 2020-06-01 --out fit --draws 8 --thin 1 --tune 10 --seed 1"))
    job = "update fit {} --state {} --particles 32 --weights a=1,c=1 {}"
    for parts in (("right.csv", "clean", ""), ("split.csv", "state", ""), ("right.csv", "state", "--revise")):
        assert not main(job.format(*parts).split())
    xr.testing.assert_allclose(*(Tracker.open(name).risk({"a": 1, "c": 1}) for name in ("clean", "state")))

    saved = files("state")
    with monkeypatch.context() as patch:
        patch.setattr(advancing, "fit_findings", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt))
        assert main(job.format("right.csv", "state", "--refit new").split()) == 130
    assert files("state") == saved
    assert not main(job.format("right.csv", "state", "--refit new").split())
    assert "Refit: calibrated value at risk 1" in capsys.readouterr().out
    assert not main(job.format("right.csv", "state", "").split()) and Tracker.open("state")._track.origin.earlier_stores


@pytest.mark.slow(but="0")
@pytest.mark.parametrize("factors", [2, 0])
def test_a_dropped_series_is_freed_and_can_return(factors, tmp_path):
    fit = short_fit(DATA[:200], model=Model(factors=factors), draws=20, tune=60)
    tracker, whole = fit.track(particles=64), fit.track(particles=64)
    tracker.drop(["l", "b"])  # d depends on b
    ours = tracker.update(DATA[200:230], weights={"a": 1, "l": 0})["covariance"][-1]
    theirs = whole.update(DATA[200:230].assign(l=np.nan, b=np.nan))["covariance"][-1]
    assert (
        tracker._track.origin.freed == ["l"]
        and tracker._track.origin.dropped == ["b"]
        and len(tracker._track.series.rows) == 11
    )
    np.testing.assert_allclose(ours, theirs.sel(row=ours["row"], col=ours["col"]), rtol=0.1, atol=0.1)
    tracker.save(tmp_path)
    tracker = Tracker.open(tmp_path)
    with pytest.warns(TvcholWarning, match="l"):
        assert tracker.risk({"l": 1})["volatility"] == pytest.approx(np.sqrt(TRUTH[-1, -1]), rel=0.3)
    tracker.add(pd.DataFrame({"l": [0.5]}, DATA.index[[229]]))
    assert tracker.forecast()["covariance"][0, -1, :-1].sum() == pytest.approx(
        np.delete(TRUTH[-1, :-1], 1).sum(), rel=0.4
    )
