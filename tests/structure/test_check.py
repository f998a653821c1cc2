"""What is not mended is named, once, wherever a user looks."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from promises.test_release import unpacked
from structure.test_design import with_index
from support import autoregression, normals, returns, short_fit

import tvchol
from tvchol import Model, TvcholWarning
from tvchol.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore:These series are often zero", "ignore:max_regressors=")
DATES = np.arange(400)


def leading():
    market = normals(401, 1)
    return returns(400, 4) * 0 + np.where([1, 1, 0, 0], market[1:], market[:-1]) + 0.7 * normals(400, 4)


def seasonal():
    tie = 0.4 + 0.4 * np.cos(2 * np.pi * DATES / 12)[:, None]
    return returns(400, 4) * 0 + np.sqrt(tie) * normals(400, 1) + np.sqrt(1 - tie) * normals(400, 4)


def thin():
    data = returns(400, 4)
    return data.assign(d=data["d"].cumsum().where(normals(400, 1)[:, 0] > 0).ffill().diff())


def winters():
    data = autoregression([0.9 * np.eye(2)], 400)
    return data[data.index.month < 5]


CASES = {
    "lead": (leading, {}, "lead", "ab", "lags=1"),
    "season": (seasonal, {"cycles": ()}, "cycle", "abcd", "period of 12 dates"),
    "loud": (
        lambda: returns(400, 4) * np.where(DATES % 5, 1, 2)[:, None],
        {"cycles": ()},
        "cycle",
        "abcd",
        "period of 5 dates",
    ),
    "spike": (lambda: returns(400, 4) + 40 * (DATES == 150)[:, None], {}, "spike", "abcd", "blank"),
    "thin": (thin, {}, "thin trading", "d", "do not move"),
    "holes": (winters, {"lags": 1}, "break", "ab", "1 long holes"),
    "index": (with_index, {"factors": 0, "max_regressors": 3}, "portfolio", ["index", *"abcdefghijkl"], "too high"),
}


@pytest.mark.parametrize("case", CASES)
def test_each_kind_is_named_with_its_series(case):
    make, settings, kind, series, words = CASES[case]
    with pytest.warns(TvcholWarning, match="The model misses something") as caught:
        fit = short_fit(make(), model=Model(**settings), dates="latest", breaks=[])
    (found,) = fit.check().query(f"kind == '{kind}'").itertuples()
    assert set(found.series) == set(series) and words in found.advice and found.advice in repr(fit)
    assert sum("misses something" in str(each.message) for each in caught) == 1
    if kind == "spike":
        assert found.start == found.end == fit.data.index[150] and found.ratio > 10


def test_following_the_advice_ends_the_finding():
    assert short_fit(leading(), model=Model(lags=1), dates="latest", tune=60).check().empty
    assert "break" not in set(short_fit(winters(), model=Model(lags=1), breaks=["2021-01-01"]).check()["kind"])


def test_a_suited_fit_and_old_stores_and_trackers_have_none(fitted, tmp_path):
    assert fitted.check().empty and list(fitted.check()) == ["kind", "series", "start", "end", "ratio", "advice"]
    for name in ("finished", "lags_finished", "0.3_factors", "0.3_factors_lags"):
        assert tvchol.open(unpacked(name, tmp_path)).check().empty
    for name in ("lags_tracker", "0.3_factors_tracker"):
        assert tvchol.Tracker.open(unpacked(name, tmp_path)).check().empty


@pytest.mark.slow
def test_a_finding_shows_everywhere_and_warns_once(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    data = leading()
    data.iloc[330] += 40
    fit = short_fit(data[:300], "fit", dates=100)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The model misses")
        short_fit(data[:300], "fit", dates=100)
        tracker = fit.track(particles=16)
        tracker.update(data[300:320])
        with pytest.warns(TvcholWarning, match="new data. Spike, 2021-04-07") as caught:
            tracker.update(data[320:340])
        assert "Lead" not in str(caught[-1].message)
        tracker.save("state")
        tvchol.Tracker.open("state").update(data[340:])
    data.to_csv("all.csv")
    for line in ("info fit", "info state", "update fit all.csv --state state --out day.json"):
        assert main(line.split()) == 0 and "foretell" in capsys.readouterr().out
    assert [each["kind"] for each in json.loads((tmp_path / "day.json").read_text())["findings"]] == ["lead", "spike"]
    assert main(["update", "fit", "all.csv", "--state", "state", "--out", "day.csv"]) == 0
    assert list(pd.read_csv("day.csv").query("part == 'findings'")["measure"]) == ["lead", "spike"]
    for source in ("fit", "state"):
        assert main(f"report {source} --out {source}.html".split()) == 0
        assert "foretell" in (tmp_path / f"{source}.html").read_text()


@pytest.mark.filterwarnings("ignore::tvchol.TvcholWarning")
@pytest.mark.parametrize("phases", ["shared", "own", "none"])
def test_links_are_named_only_if_they_all_change_at_once(phases):
    series, share = 40, np.arange(600)[:, None] / 600
    start = {"shared": 0, "own": 6 * normals(1, series), "none": -3 * np.pi * share}[phases]
    tie, values = np.broadcast_to(0.45 + 0.4 * np.sin(3 * np.pi * share + start), (600, series)), normals(600, series)
    for at in range(1, series):
        values[:, at] = tie[:, at] * values[:, at - 1] + np.sqrt(1 - tie[:, at] ** 2) * values[:, at]
    fit = short_fit(
        values,
        model=Model(factors=0, max_regressors=2, clocks=False),
        tune=100,
        draws=40,
        dates=list(range(0, 600, 25)),
    )
    found = fit.check().query("kind == 'links'")
    assert len(found) == (phases == "shared")
    if len(found):  # the sum's volatility is at times as far off as it says
        truth = np.sum(tie[::25, :1, None] ** np.abs(np.subtract.outer(*[np.arange(series)] * 2)), axis=(1, 2))
        fitted = fit.covariance().values.sum(axis=(-2, -1)).mean(axis=(0, 1))
        assert 0.05 < abs(found["ratio"].item() - 1) < np.abs(np.sqrt(truth / fitted) - 1).max()
