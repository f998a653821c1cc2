"""`tvchol update` and `forecast --new` read a file as the fit's was read, and lose nothing."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from support import files, returns, short_fit

import tvchol
from tvchol.cli import daily
from tvchol.cli.main import main
from tvchol.panel.following import following
from tvchol.panel.memory import Reading
from tvchol.store.location import Location

SHORT = "--chains 2 --draws 8 --thin 2 --tune 20 --seed 1"
DATA = returns(90, 3) / 100
PRICES = 100 * np.exp(DATA.cumsum())
pytestmark = pytest.mark.filterwarnings("ignore:.*(one calendar|were skipped):tvchol.TvcholWarning")


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    return lambda line: (main(line.split()), *capsys.readouterr())


def seen(state):
    return tvchol.Tracker.open(state)._track.seen


@pytest.mark.slow
@settings(max_examples=12)
@given(
    st.lists(st.tuples(st.integers(0, 2), st.integers(17, 40), st.sampled_from([1, 1, 2, 10, 11, 30])), max_size=5),
    st.sampled_from([{"prices": True}, {"differences": True}, {}]),
    st.booleans(),
    st.booleans(),
)
def test_day_by_day_gives_what_one_run_gives_whatever_the_gaps(tmp_path_factory, gaps, kind, common, whole_file):
    levels, path = PRICES[:44].copy(), tmp_path_factory.mktemp("gaps") / "levels.csv"
    for series, start, length in gaps:
        levels.iloc[start : start + length, series] = np.nan
    levels[:20].to_csv(path)
    fitted = tvchol.read_table(path, common_dates=common, quiet=True, **kind)

    def job(parts):
        known, taken = Reading.of(fitted, fitted), fitted
        for part in parts:
            part.to_csv(path)
            table, known, _ = following(path, taken, known, {})
            taken = pd.concat([taken, table[table.index > taken.index[-1]]])
        return taken

    days = (levels[0 if whole_file else end - 1 : end] for end in range(21, 45))
    pd.testing.assert_frame_equal(job(days), job([levels]), check_freq=False)


@pytest.mark.slow(but="62")
@pytest.mark.parametrize("fitted", [60, 62])
def test_the_move_after_a_holiday_on_the_last_line_is_kept(run, fitted):
    prices = PRICES[:64].copy()
    prices.iloc[61, 0] = np.nan
    prices[:fitted].to_csv("p.csv")
    run(f"fit p.csv --prices --common-dates --out fit {SHORT}")
    for end in range(fitted + 1, 65):
        prices[:end].to_csv("p.csv")
        status, printed, _ = run("update fit p.csv --state daily --particles 16")
        assert status == 0 and ("wait until a trades again" in printed) == (end == 62)
    run("update fit p.csv --state once --particles 16")
    assert seen("daily").loc[prices.index[62], "a"] == pytest.approx(DATA["a"][61:63].sum())
    xr.testing.assert_identical(*(tvchol.Tracker.open(state).forecast() for state in ("daily", "once")))


@pytest.mark.slow
def test_every_command_remembers_the_sheet_and_the_codes_and_a_given_flag_wins(run):
    coded = (100 * DATA).copy()
    coded.iloc[[10, 85], 0] = -99
    with pd.ExcelWriter("book.xlsx") as book:
        (2 * coded).to_excel(book, sheet_name="Local")
        coded.to_excel(book, sheet_name="Hedged")
    run(f"fit book.xlsx --sheet Hedged --missing=-99 --end 2020-04-21 --out fit {SHORT}")
    assert "used --sheet=Hedged --missing=-99" in run("update fit book.xlsx --state state")[1]
    np.testing.assert_allclose(seen("state"), coded.replace(-99, np.nan))
    assert "--sheet=Hedged" in run("info state")[1] and "90, the last 2020-05-05" in run("info state")[1]
    coded[80:].to_csv("other_format.csv")
    by_sheet, by_text = (
        run(f"forecast fit --new {new}") for new in ("book.xlsx --start 2020-04-22", "other_format.csv")
    )
    assert (
        by_sheet[:2]
        == by_text[:2]
        != run("forecast fit --new book.xlsx --start 2020-04-22 --sheet Local --missing=-198")[:2]
    )
    assert by_sheet[0] == 0 and "Read book.xlsx" in by_sheet[2]


def test_a_fit_of_prices_takes_new_prices_or_new_returns(run):
    PRICES[:80].to_csv("old.csv", sep=";", decimal=",")
    PRICES[80:].to_csv("prices.csv")
    DATA[80:].to_csv("returns.csv")
    run(f"fit old.csv --prices --decimal , --out fit {SHORT}")
    expected = tvchol.open("fit").forecast(new_data=DATA[80:])["covariance"].values.ravel()
    for new in ("prices.csv", "prices.csv --prices", "returns.csv", "returns.csv --no-prices"):
        assert run(f"forecast fit --out next.csv --overwrite --new {new}")[0] == 0
        np.testing.assert_allclose(pd.read_csv("next.csv")["covariance"], expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("change", "kept"),
    [
        (lambda frame: frame.loc["2020-02":"2020-04", ["c", "a"]], True),
        (lambda frame: frame.drop(frame.index[5:9]).astype("float32"), True),
        (lambda frame: 100 * frame, False),
        (lambda frame: frame - frame.mean(), False),
        (lambda frame: frame.resample("W-FRI").sum(), False),
        (lambda frame: frame.resample("W-FRI").last(), False),
        (lambda frame: frame.resample("D").ffill(), False),
        (lambda frame: frame.shift().dropna(), False),
    ],
)
def test_the_memory_survives_only_a_choice_of_dates_and_series(tmp_path, change, kept):
    PRICES.to_csv(tmp_path / "p.csv")
    frame = change(tvchol.read_table(tmp_path / "p.csv", prices=True))
    assert Reading.of(frame, frame).prices == kept


def test_a_rescaled_fit_refuses_its_raw_file(run):
    PRICES[:80].to_csv("old.csv")
    PRICES[:81].to_csv("prices.csv")
    (100 * DATA[80:]).to_csv("percent.csv")
    short_fit(100 * tvchol.read_table("old.csv", prices=True), "fit")
    assert "rescaled" in run("update fit prices.csv --state state")[2]
    assert run("update fit percent.csv --state state")[0] == 0
    np.testing.assert_allclose(seen("state"), 100 * DATA[1:])


def test_of_two_overlapping_jobs_the_second_is_refused(run, monkeypatch):
    DATA[:80].to_csv("old.csv")
    DATA[80:81].to_csv("one.csv")
    DATA[80:].to_csv("all.csv")
    run(f"fit old.csv --out fit {SHORT}")
    advance, second = daily.take_file, []

    def slow(*arguments, **options):
        monkeypatch.setattr(daily, "take_file", advance)
        second.append(run("update fit all.csv --state state"))
        return advance(*arguments, **options)

    monkeypatch.setattr(daily, "take_file", slow)
    assert run("update fit one.csv --state state")[0] == 0
    assert second[0][0] == 1 and "Another run" in second[0][2] and seen("state").index[-1] == DATA.index[80]


@pytest.mark.slow
def test_nothing_removes_a_users_files(tmp_path):
    fit = short_fit(DATA, tmp_path / "fit")
    tracker = fit.track(particles=16)
    tracker.save(tmp_path / "desk/state-2019.zarr")
    with pytest.raises(tvchol.TvcholError, match="not a tracker's state"):
        tracker.save(tmp_path / "desk")
    tracker.save(tmp_path / "state")
    (group,) = (tmp_path / "state").glob("state-*")
    mine = [
        "state/state-street/a.csv",
        group / "notes.txt",
        "fit/posterior/notes.txt",
        "fit/posterior/movement/c/plot.png",
    ]
    mine = [tmp_path / name for name in [*mine, "fit/posterior/mine/zarr.json", "fit/tvchol.drafts/a.txt"]]
    for path in mine:
        path.parent.mkdir(exist_ok=True)
        path.write_text("mine")
    tracker.save(tmp_path / "state")
    short_fit(DATA[["a", "b"]], tmp_path / "fit", overwrite=True)
    short_fit(DATA[["a"]]).save(tmp_path / "fit", overwrite=True)
    assert all(path.read_text() == "mine" for path in mine) and len(files(group)) == 1
    assert main(["verify", str(tmp_path / "fit")]) == 0 and not (tmp_path / "fit/posterior/movement/c/0/0/0/1").exists()


@pytest.mark.slow
def test_update_follows_the_files_columns_and_writes_what_a_program_can_read(run, tmp_path):
    PRICES[["a", "b"]][:80].to_csv("p.csv")
    run(f"fit p.csv --prices --out fit {SHORT}")
    (tmp_path / "w.csv").write_text("ticker;weight\nb;75,0%\n")
    job = "update fit day.csv --state state --particles 16 --weights w.csv --overwrite --horizon 5 --out"
    for day, names, added, dropped in [(80, "abc", [], []), (81, "bc", ["c"], ["a"]), (82, "abc", ["a"], [])]:
        PRICES[list(names)][day : day + 1].to_csv("day.csv")
        before = day > 80 and tvchol.Tracker.open("state").risk({"b": 0.75})["value_at_risk"].values
        status, printed, said = run(f"{job} risk.json")
        assert status == 0, said
        found = json.loads((tmp_path / "risk.json").read_text())
        assert (found["added"], found["dropped"]) == (added, dropped) and ("Dropped: a" in printed) == bool(dropped)
    np.testing.assert_allclose([each["value_at_risk"] for each in found["last_date"]], before, rtol=1e-6)
    assert found["last_date"][0]["return"] == pytest.approx(0.75 * DATA["b"].iloc[82]) and found["record_dates"] == 3
    expected = tvchol.Tracker.open("state").risk({"b": 0.75}, 5)
    assert run(f"{job} risk.csv")[0] == 0
    table = pd.read_csv("risk.csv").set_index(["part", "measure"]).sort_index()["value"]
    for values in (
        table["risk", "value_at_risk"],
        table["contributions", "value_at_risk"],
        [r["value_at_risk"] for r in found["risk"]],
    ):
        np.testing.assert_allclose(values, expected["value_at_risk"])
    assert run("report state --out page.html")[0] == 0
    assert "1% value-at-risk of" in (tmp_path / "page.html").read_text().partition("<h2>")[0]


def test_a_fit_of_chosen_series_takes_others_only_when_told(run):
    DATA.to_csv("all.csv")
    run(f"fit all.csv --columns a,b --end 2020-04-21 --out fit {SHORT}")
    assert "left out c" in run("update fit all.csv --state state --particles 16")[1]
    assert "Added: c" in run("update fit all.csv --state state --add c")[1] and list(seen("state")) == list("abc")
    DATA.add_prefix("other ").to_csv("wrong.csv")
    assert "no series named a" in run("update fit wrong.csv --state state")[2]


def test_a_backtests_report_opens_with_the_portfolios_risk(run, tmp_path):
    DATA.to_csv("all.csv")
    assert run(f"backtest all.csv --train 60 --store windows --out page.html {SHORT}")[0] == 0
    assert "of 30 dates tested" in (tmp_path / "page.html").read_text().partition("<h2>")[0]


@pytest.mark.slow
def test_the_last_dates_return_is_that_of_the_weights_given_or_absent(run, tmp_path):
    short_fit(DATA[:80], "fit")
    DATA.to_csv("all.csv")
    for weights, dates, size in [("a=1", 10, 1), ("a=-1", 10, None), ("a=2", 10, None), ("a=1", 10, 1)]:
        run(f"update fit all.csv --state state --particles 16 --weights {weights} --out risk.json --overwrite")
        found = json.loads((tmp_path / "risk.json").read_text())
        expected = [] if size is None else [size * DATA["a"].iloc[-1]] * 3
        assert found["record_dates"] == dates and [day["return"] for day in found["last_date"]] == pytest.approx(
            expected
        )


@pytest.mark.parametrize("state", ["state", "memory://killed-state"])
def test_after_a_kill_just_past_the_swap_the_rerun_reports_the_changes_and_tidies(run, tmp_path, monkeypatch, state):
    monkeypatch.setattr("tvchol.store.lease._HANDOVER_SECONDS", 0)
    DATA[["a", "b"]][:80].to_csv("p.csv")
    run(f"fit p.csv --out fit {SHORT}")
    job, swap = f"update fit p.csv --state {state} --particles 16 --overwrite --out day.json", Location.swap
    run(job)

    def killed(*arguments):
        swap(*arguments)
        raise KeyboardInterrupt

    def changes():
        assert run(job)[0] == 0
        found = json.loads((tmp_path / "day.json").read_text())
        return found["new_dates"], found["added"], found["dropped"], len(Location(state).entries())

    DATA[["b", "c"]][:85].to_csv("p.csv")
    with monkeypatch.context() as patch:
        patch.setattr(Location, "swap", killed)
        assert run(job)[0] == 130 and len(Location(state).entries()) == 3
    assert changes() == (0, ["c"], ["a"], 2)
    DATA[["b", "c"]].to_csv("p.csv")
    assert changes() == (5, [], [], 2)
