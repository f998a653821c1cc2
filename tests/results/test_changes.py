import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from support import assert_mean, equicorrelated, normals, pair, returns, short_fit, slow_noise

import tvchol
from tvchol.cli.main import main
from tvchol.clocks.course import Course
from tvchol.clocks.swings import distinct, swings
from tvchol.results.changes import place_text

AT = np.arange(600)
LATE = AT >= 350
COLUMNS = ["kind", "date", "earliest", "latest", "series", "before", "after", "probability"]


def quick_fit(data, store=None, **options):
    return short_fit(data, store, **{"dates": "latest", "draws": 2, "tune": 2} | options)


def only_line(fit, *arguments, **options):
    (line,) = fit.changes(*arguments, **options).itertuples()
    return line


def holds(line, fit, place):
    return line.earliest <= fit.data.index[place] <= line.latest


def with_a_new_tie(series=8, seed=0):
    data = returns(600, series) * 0 + normals(600, series, seed)
    data.loc[LATE, "e"] = 0.7 * data["b"] + np.sqrt(0.51) * data["e"]
    return data


def test_a_brief_lull_stands_below_a_smaller_change_that_lasts():
    data = pd.DataFrame(normals(600, 4, seed=1) * (1 + 1.5 * LATE[:, None]))
    data.loc[150:163] *= 0.15
    table = quick_fit(data).changes().query("kind == 'volatility'")
    ratios = np.abs(np.log(table["after"] / table["before"]))
    assert abs(table["date"].iloc[0] - 350) < 10 and ratios.iloc[0] < ratios.max()


def test_a_step_of_all_correlations_is_one_line():
    line = only_line(fit := quick_fit(equicorrelated(0.2 + 0.4 * LATE, 8)))
    assert line.kind == "correlation" and holds(line, fit, 350) and len(line.series) == 8 and line.probability > 0.95
    assert abs(line.before - 0.2) < 0.08 and abs(line.after - 0.6) < 0.08 and (line.latest - line.earliest).days < 100


def test_a_pair_is_named_and_series_and_groups_narrow_the_search():
    line = only_line(fit := quick_fit(with_a_new_tie()))
    assert set(line.series) == {"b", "e"} and abs(line.before) < 0.15 and abs(line.after - 0.7) < 0.1
    assert fit.changes(list("acdf")).empty
    grouped = only_line(fit, groups={"left": ["a", "b"], "right": ["e"], "rest": ["g", "h"]})
    assert set(grouped.series) == {"left", "right"} and abs(grouped.after - 0.35) < 0.1


def test_a_series_that_breaks_away_is_named_alone():
    data = equicorrelated(np.full(600, 0.6), 8)
    data.loc[LATE, "c"] = normals(250, 1)[:, 0]
    line = only_line(quick_fit(data))
    assert line.series == ("c",) and line.before > 0.5 and abs(line.after) < 0.15


@pytest.mark.slow
def test_a_spell_is_two_lines_and_a_ramp_one_with_a_long_interval():
    fit = quick_fit(equicorrelated(0.1 + 0.6 * (np.abs(AT - 300) < 75), 6))
    start, end = fit.changes().sort_values("date").itertuples()
    assert holds(start, fit, 226) and holds(end, fit, 375) and start.after > start.before and end.after < end.before
    line = only_line(fit := quick_fit(equicorrelated(np.linspace(0, 0.8, 600), 6)))
    assert len(fit.data[line.earliest : line.latest]) > 250 and line.after - line.before > 0.45


def test_each_kind_is_told_apart_and_the_largest_comes_first():
    data = equicorrelated(0.1 + 0.6 * LATE, 6)
    data.loc[AT >= 150, "a"] *= 2
    data.loc[AT >= 480, "f"] += 0.8
    found = (fit := quick_fit(data)).changes()
    assert found["kind"].tolist() == ["correlation", "volatility", "mean"]
    _, volatility, mean = found.itertuples()
    assert (
        volatility.series == ("a",) and holds(volatility, fit, 150) and mean.series == ("f",) and holds(mean, fit, 480)
    )
    np.testing.assert_allclose(
        [volatility.before, volatility.after, mean.before, mean.after], [1, 2, 0, 0.8], atol=0.25
    )


@pytest.mark.parametrize("dates, series", [(600, 5), (30, 3), (200, 1)])
def test_without_a_change_the_table_is_empty(dates, series):
    found = (fit := quick_fit(returns(dates, series))).changes()
    assert found.empty and found.columns.tolist() == COLUMNS
    assert "No lasting change" in fit.plot.changes().get_title("left")


@pytest.mark.filterwarnings("ignore:The residuals")
@pytest.mark.parametrize("model", [tvchol.Model(), tvchol.Model(lags=1), tvchol.Model.paper("nmig", 2)])
def test_persistent_series_with_gaps_show_a_flip_under_any_model(model):
    data, tie = pd.DataFrame(slow_noise(600, 2, 0.6)), np.where(LATE, 0.7, -0.7)
    data[1] = tie * data[0] + np.sqrt(0.51) * data[1]
    line = only_line(fit := quick_fit(data.mask(normals(600, 2, 1) > 1.8), model=model))
    assert holds(line, fit, 350) and line.before < -0.55 and line.after > 0.55


def test_what_a_covariate_explains_is_no_change():
    data = pair(np.where(LATE, 0.5, -0.5))
    assert quick_fit(data, covariates=pd.Series(1.0 * LATE)).changes().empty


@pytest.mark.slow
def test_a_region_of_a_wide_grid_is_named_with_its_unsearched_cells():
    values = normals(400, 256).reshape(400, 16, 16)
    values[200:, 2:8, 3:9] = (values[200:, 2:8, 3:9] + normals(200, 1)[..., None]) / np.sqrt(2)
    fit = quick_fit(xr.DataArray(values, {"time": range(400), "y": range(16), "x": range(16)}))
    line = only_line(fit)
    assert set(line.series) == {f"{y} {x}" for y in range(2, 8) for x in range(3, 9)}
    assert place_text(line.series, fit._geometry, fit.data.columns) == "36 cells, y 2 to 7, x 3 to 8"


@given(st.integers(0, 10_000), st.floats(0.5, 0.999))
def test_the_swings_of_any_course_are_in_order_and_within_the_dates(seed, carry):
    path = slow_noise(200, 1, carry, seed)[:, 0]
    found = distinct(swings(Course(path, np.array([path - 0.1, path + 0.1]), sudden=0.5), 0.9), 200, 10)
    assert [each.date for each in found] == sorted({each.date for each in found})
    for each in found:
        assert 0 < each.earliest <= each.date <= each.latest < 200 and 0 < each.chance <= 0.9
        assert 0 <= each.before.start < each.before.stop <= each.date <= each.after.start < each.after.stop <= 200


@pytest.mark.slow
def test_q_values_hold_the_false_discovery_rate_and_the_table_leads_with_the_pair():
    shares = []
    for seed in range(12):
        table = quick_fit(with_a_new_tie(12, seed)).difference_table(~LATE, LATE)
        assert len(table) == 66 and tuple(table.loc[0, ["row", "col"]]) == ("b", "e") and table["q_value"][0] < 1e-4
        shares.append(1 - 1 / (table["q_value"] < 0.1).sum())
    np.testing.assert_allclose(table["after"] - table["before"], table["change"])
    assert table["q_value"].is_monotonic_increasing and np.mean(shares) < 0.1 + 2 * 0.2 / np.sqrt(12)


def test_the_table_of_one_figure_has_one_line(fitted):
    table = fitted.difference_table(slice("2020-01", "2020-03"), slice("2020-04", None), "portfolio", weights=[1] * 5)
    assert table.shape == (1, 7) and table["low"][0] < table["change"][0] < table["high"][0]


@pytest.mark.parametrize("on", ["c", {"a": 1, "d": -0.5}])
@pytest.mark.parametrize("model", [tvchol.Model(factors=0), tvchol.Model(factors=1), tvchol.Model(lags=1)])
def test_a_correlation_on_a_benchmark_is_that_of_the_whole_matrix(on, model):
    fit = short_fit(data := returns(200, 5), model=model, dates=100)
    weights = pd.Series(on if isinstance(on, dict) else {on: 1}).reindex(data.columns, fill_value=0).to_numpy()
    whole = fit.covariance(of="series").values
    expected = whole @ weights / np.sqrt(whole.diagonal(axis1=3, axis2=4) * (whole @ weights @ weights)[..., None])
    np.testing.assert_allclose(fit.correlation(on=on, series=["e", "b"], of="series"), expected[..., [4, 1]], atol=1e-5)
    early, found = np.arange(200) < 90, fit.summary("correlation", every=100, on=on)["mean"]
    np.testing.assert_allclose(found[0], data[:100].corrwith(data[:100] @ weights), atol=0.05)
    assert fit.difference(early, ~early, on=on)["q_value"].dims == ("row",)


@pytest.mark.slow(but="times6-120-3-120")
@pytest.mark.parametrize(
    "times, every, count, second",
    [
        (pd.date_range("1995-03", periods=300, freq="MS"), "decade", 4, 58),
        (pd.date_range("1995-01", periods=300, freq="MS"), "10YE", 3, 120),
        (pd.bdate_range("2020", periods=300, tz="Asia/Tokyo"), "QE", 5, 65),
        (pd.period_range("1995-03", periods=300, freq="M"), "year", 26, 10),
        (xr.date_range("1995", periods=300, freq="MS", calendar="360_day", use_cftime=True), "decade", 3, 60),
        (pd.RangeIndex(1705, 2005), "decade", 31, 5),
        (pd.RangeIndex(300), 120, 3, 120),
    ],
)
def test_every_splits_any_kind_of_dates(times, every, count, second):
    fit = quick_fit(pair(np.full(300, 0.5)).set_axis(times))
    found = fit.summary("correlation", every=every).compute()
    assert found["mean"].shape == (count, 2, 2) and found["start"][1] == fit.active["time"][second].values
    ax = fit.plot.correlation(every=every, window=30)
    np.testing.assert_allclose(ax.lines[0].get_ydata()[::2], found["mean"][:, 0, 1])
    np.testing.assert_allclose(ax.lines[-1].get_ydata()[50], fit.data[35:65].corr().iloc[0, 1])


def test_every_years_mean_is_unbiased_where_the_path_is_smoothed():
    truth = np.tile([0.2, 0.5], 10)
    fit = quick_fit(pair(truth.repeat(50)), model=tvchol.Model(cycles=()))
    assert_mean((fit.summary("correlation", every=50)["mean"].values[:, 0, 1] - truth) * np.tile([-1, 1], 10), 0, 3)
    with pytest.raises(tvchol.TvcholError, match="every='YE' needs calendar dates"):
        fit.summary(every="YE")


@pytest.fixture(scope="module")
def field():
    values = normals(300, 48).reshape(300, 6, 8) + normals(300, 1)[..., None]
    values[150:, 4:, :4] = normals(150, 8).reshape(150, 2, 4) * np.sqrt(2)
    grid = {"time": pd.date_range("1990", periods=300, freq="MS"), "lat": range(0, 90, 15), "lon": range(0, 80, 10)}
    return short_fit(xr.DataArray(values, grid), dates=100)


def test_means_and_modes_of_a_grid_go_by_area(field):
    draws = field.correlation("2006-09-01").compute()
    area, matrices = np.cos(np.radians(draws["lat"].values)), draws.values
    for asked, weights in (
        (None, area),
        (1, 0 * area + 1),
        (field.unstack(draws["lat"]) ** 2, draws["lat"].values ** 2),
    ):
        pairs = np.outer(weights, weights) * (1 - np.eye(48))
        found = field.correlation("2006-09-01", groups={"all": {"lat": slice(0, 90)}}, weights=asked)
        np.testing.assert_allclose(found[..., 0, 0], np.sum(matrices * pairs, axis=(2, 3)) / pairs.sum(), rtol=1e-5)
        share = np.linalg.eigvalsh(matrices * np.sqrt(np.outer(weights, weights)))[..., -1] / weights.sum()
        np.testing.assert_allclose(field.modes(1, "2006-09-01", weights=asked)["share"], share.mean(), rtol=1e-3)
    with pytest.raises(tvchol.TvcholError, match="must not be negative"):
        field.modes(weights=-1)


def test_a_map_of_a_difference_marks_the_cells_that_changed(field):
    early, south = np.arange(300) < 150, {"lat": slice(0, 15)}
    for on in (south, None):
        marked = {tuple(each) for each in field.plot.difference(early, ~early, on=on).collections[1].get_offsets()}
        assert {(lon, lat) for lon in range(0, 40, 10) for lat in (60, 75)} <= marked and len(marked) < 13
    ax = field.plot.map(south, slice("2003", None))
    assert "region's mean from 2003-01-01 to 2014-12-01" in ax.get_title("left")
    assert abs(ax.collections[0].get_array()[4:, :4].mean()) < 0.1


def test_a_matrix_of_a_difference_stars_the_pair():
    ax = quick_fit(with_a_new_tie(6)).plot.difference(~LATE, LATE)
    assert {text.get_position() for text in ax.texts if text.get_text().endswith("*")} == {(1, 4), (4, 1)}


def test_long_paths_are_averaged_unless_they_are_zoomed():
    fit = short_fit(returns(700, 4), draws=2, tune=2)
    assert len((ax := fit.plot.correlation()).lines[0].get_xdata()) < 100 and "means of 9 dates" in ax.get_title("left")
    assert len(fit.plot.correlation(time=slice("2020-01", "2020-12")).lines[0].get_xdata()) == 262


@pytest.mark.slow
def test_the_command_prints_the_table_and_writes_text_as_text(tmp_path, capsys):
    fit = quick_fit(with_a_new_tie().rename(columns={"b": "=b", "e": "=e"}), store := tmp_path / "fit")
    out = tmp_path / "changes.csv"
    assert main(["changes", str(store), "--out", str(out)]) == 0
    (line,), expected = pd.read_csv(out).itertuples(), only_line(fit)
    assert line.date == f"{expected.date:%F}" and line.date in capsys.readouterr().out
    assert line.series == "'" + "; ".join(expected.series) and line.after == pytest.approx(expected.after)
    assert main(["changes", str(store), "--at", line.date, "--out", str(out), "--overwrite"]) == 0
    assert pd.read_csv(out).loc[0, ["row", "col"]].tolist() == ["'=b", "'=e"]
    flags = ["--what", "correlation", "--on", "a", "--every", "year", "--out", str(out), "--overwrite"]
    assert main(["export", str(store), *flags]) == 0 and len(pd.read_csv(out)) == 3 * 8


@pytest.mark.slow
def test_a_tracker_and_the_daily_job_report_only_a_new_change(tmp_path):
    data = equicorrelated(np.where((AT < 150) | (AT >= 480), 0.75, 0.05), 4)
    fit = short_fit(data[:400], tmp_path / "fit", dates="latest")
    (tracker := fit.track(particles=64)).update(data[400:470])
    assert len(fit.changes()) == 1 and "change" not in set(tracker.check()["kind"])
    tracker.update(data[470:])
    (found,) = tracker.check().query("kind == 'change'").itertuples()
    assert found.start <= data.index[480] <= found.end and "correlation of" in found.advice
    data.rename_axis("date").to_csv(tmp_path / "days.csv")
    paths = [str(tmp_path / name) for name in ("fit", "days.csv", "state", "day.json")]
    assert main(["update", *paths[:2], "--state", paths[2], "--out", paths[3], "--particles", "64"]) == 0
    day = json.loads((tmp_path / "day.json").read_text())
    (change,) = day["changes"]
    assert change["earliest"] == f"{found.start:%F}" and change["after"] > 0.6
    assert "change" in [each["kind"] for each in day["findings"]]
