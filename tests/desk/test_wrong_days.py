"""The daily job refuses what looks wrong, and can be mended afterwards."""

import json
import shlex
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import files, returns, short_fit

import tvchol
from tvchol import Model, Tracker, TvcholError, TvcholWarning
from tvchol.cli.main import main
from tvchol.predict.guards import units_doubt

DATA = returns(150, 4) / 100
PRICES, BOOK = 100 * np.exp(DATA.cumsum()), {"a": 0.5, "b": 0.5}
SHORT = "--chains 2 --draws 8 --thin 2 --tune 20 --seed 1 --no-progress"
pytestmark = pytest.mark.filterwarnings("ignore:.*(other units|another sheet|skipped|revised):tvchol.TvcholWarning")


@pytest.fixture
def job(tmp_path, monkeypatch, capsys):
    """Runs the job on a table. Returns its JSON, or what it said if it failed."""
    monkeypatch.chdir(tmp_path)

    def run(table, flags="", state="state"):
        table.to_csv("day.csv")
        line = f"update fit day.csv --state {state} --particles 16 --weights a=0.5,b=0.5 --out day.json --overwrite"
        status, said = main(shlex.split(f"{line} {flags}")), capsys.readouterr().err
        return said if status else json.loads(Path("day.json").read_text())

    return run


def fit_file(table, flags=""):
    table.to_csv("old.csv")
    assert main(f"fit old.csv --out fit {SHORT} {flags}".split()) == 0


WRONG = {
    "percent": (100 * DATA[110:111], "other units"),
    "fractions": (DATA[110:111] / 300, "other units"),
    "one day among others": (DATA[110:120].mul([1] * 7 + [100, 1, 1], axis=0), "data of 2020-06-12 .*other units"),
    "prices": (PRICES[110:111], "other units"),
    "one price": (DATA[110:111].assign(c=95.0), "value of c .*other units"),
    "another sheet": (returns(150, 4, seed=1)[:111] / 100, "another sheet"),
    "two weeks": (DATA[120:121], "skipped"),
}


@pytest.mark.slow(but="percent")
@pytest.mark.parametrize("kind", WRONG)
def test_a_wrong_day_is_not_saved_unless_it_is_said_to_be_real(job, kind):
    (table, cause), _ = WRONG[kind], fit_file(DATA[:100])
    assert job(DATA[:110])["warnings"] == []
    saved = files("state")
    assert pd.Series([job(table)]).str.contains(f"{cause}.*--accept").all() and files("state") == saved
    found = job(table, "--accept")
    assert found["after"] == str(table.index[-1].date()) and pd.Series(found["warnings"]).str.contains(cause).any()


@pytest.mark.parametrize("series", [1, 2, 4, 30])
@pytest.mark.parametrize("in_own_sizes", [False, True])
def test_a_crash_of_25_standard_deviations_goes_through(series, in_own_sizes):
    past = returns(300, series)
    day = returns(301, series, seed=1)[300:] * 3 - 25 * (past.std() if in_own_sizes else past.std().median())
    assert units_doubt(past, day) is None


def test_most_days_in_percent_are_caught_and_no_real_one():
    data = tvchol.demo_data()
    assert units_doubt(data[:100], data[100:]) is None
    assert np.mean([units_doubt(data[:at], 100 * data[at : at + 1]) is not None for at in range(100, 1000, 20)]) > 0.95


def test_a_correction_in_other_units_is_refused():
    tracker = short_fit(DATA[:100]).track(particles=16)
    tracker.update(DATA[100:110])
    with pytest.raises(TvcholError, match="other units"):
        tracker.update(100 * DATA[105:110], revise=True)


@pytest.mark.slow(but="--prices")
@pytest.mark.parametrize("flags", ["--prices", "--prices --common-dates"])
def test_skipped_dates_are_supplied_later(job, flags):
    fit_file(PRICES[:100], flags)
    clean = job(PRICES[:112], state="clean")
    assert job(PRICES[110:111], "--accept")["record_dates"] == 1
    assert "--revise" in job(PRICES[:112])["warnings"][0]
    mended = job(PRICES[:112], "--revise")
    assert mended["record_dates"] == 12 and mended["warnings"] == []
    pd.testing.assert_frame_equal(*(pd.DataFrame(own["risk"]) for own in (mended, clean)), rtol=1e-9)


@pytest.mark.slow(but="Model(cycles=(7,))")
@pytest.mark.parametrize("model", [Model(cycles=[7]), Model(lags=1)], ids=repr)
def test_a_tracker_with_skipped_dates_ends_as_if_it_had_had_them(model):
    covariates = pd.Series(np.sin(np.arange(150)), DATA.index, name="wave")
    fit = short_fit(DATA.iloc[:100, :3], model=model, covariates=covariates)
    weights = pd.DataFrame({"a": [1.0, 2.0], "b": 1.0}, DATA.index[[90, 118]])

    def lived(data):
        tracker = fit.track(particles=16)
        for part in (data.loc[DATA.index[100] : DATA.index[102]], data.loc[DATA.index[103] : DATA.index[116]]):
            tracker.update(part, covariates=covariates, weights=weights, accept=True)
        if not model.lags:
            tracker.add(data.loc[: DATA.index[116], ["d"]])
        tracker.update(data.loc[DATA.index[117] : DATA.index[120]], covariates=covariates, weights=weights)
        return tracker

    with nullcontext() if model.lags else pytest.warns(TvcholWarning, match="skipped"):
        mended = lived(DATA.drop(DATA.index[103:114]))
    mended.update(DATA[:121], covariates=covariates, revise=True)
    xr.testing.assert_identical(*(own.risk(weights, covariates=covariates) for own in (mended, lived(DATA))))


@pytest.mark.slow(but="--revise")
@pytest.mark.parametrize("flags", ["", "--revise"])
def test_a_refit_takes_the_files_values_and_keeps_the_order_and_the_reading(job, flags):
    fit_file(PRICES[:80], "--prices --order d,b,a,c")
    job(PRICES[:130].assign(a=PRICES["a"] / np.where(np.arange(150) < 85, 1, 2)).drop(PRICES.index[90]))
    assert "--refit" in job(PRICES[:131])["warnings"][0]
    assert not any("revised" in each for each in job(PRICES[:132], f"--refit new {flags}")["warnings"])
    new = tvchol.open("new")
    np.testing.assert_allclose(new.data, DATA[1:132])
    assert "d, b, a, c" in repr(new).partition("Order")[2] and new._stored.header.reading.prices
    assert job(PRICES[:133], "--refit new")["new_dates"] == 1 and len(tvchol.open("new").data) == 132


@pytest.mark.slow
def test_since_looks_back_over_refits_at_the_figures_of_that_day(job):
    fit_file(DATA[:100])
    then = job(DATA[:110])["volatility"]
    job(DATA[:112], "--refit")
    assert job(DATA[:113], "--refit --since 3")["previous_volatility"] == pytest.approx(then, rel=1e-6)
    assert job(DATA[:115], "--since 5")["previous_volatility"] == pytest.approx(then, rel=1e-6)
    job(DATA[:137])
    assert not Tracker.open("state")._track.journal.recalled
