"""The CF conventions, and other ways in which grids and tables come."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr
from support import normals, returns, short_fit

from tvchol import TvcholError, TvcholWarning, read_table
from tvchol.panel.following import following
from tvchol.panel.geometry import ATTRIBUTE, stacked
from tvchol.panel.memory import Reading

DAYS = pd.date_range("2016", periods=40)
GRID = xr.DataArray(
    280 + normals(40, 4).reshape(40, 2, 2), {"time": DAYS, "lat": [44.1, 44.3], "lon": [7.7, 7.9]}, name="x"
)
PACKED = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 280.0}
INVALID = {
    "default fill": (9.969209968386869e36, {}, {"dtype": "f4"}),
    "packed default fill": (280 - 327.67, {}, PACKED),
    "valid_range": (500, {"valid_range": [200.0, 350.0]}, {}),
    "valid_min": (100, {"valid_min": 200.0}, {}),
    "packed range": (400, {"valid_range": np.array([-5000, 5000], "i2")}, PACKED),
    "unpacked range of packed values": (400, {"valid_range": [200.0, 350.0]}, PACKED),
}


@pytest.mark.filterwarnings("ignore:saving variable")
@pytest.mark.parametrize("case", INVALID)
def test_invalid_values_are_gaps_in_a_file_and_in_what_xarray_opens(case, tmp_path):
    value, attributes, encoding = INVALID[case]
    (grid := GRID.copy().assign_attrs(attributes))[30, 0, 1] = value
    grid.to_netcdf(tmp_path / "x.nc", encoding={"x": encoding | {"_FillValue": None}})
    expected = GRID.where(grid == GRID).values.reshape(40, 4)
    for found in (read_table(tmp_path / "x.nc"), stacked(xr.load_dataarray(tmp_path / "x.nc"))[0]):
        np.testing.assert_allclose(found, expected, atol=0.006)


def test_a_range_that_no_longer_holds_masks_nothing(tmp_path):
    GRID.assign_attrs(valid_range=[200.0, 350.0]).to_netcdf(tmp_path / "x.nc")
    (anomalies := (xr.load_dataarray(tmp_path / "x.nc") - 280).assign_attrs(valid_range=[200.0, 350.0])).to_netcdf(
        tmp_path / "y.nc"
    )
    assert stacked(anomalies)[0].notna().all(axis=None) and read_table(tmp_path / "y.nc").notna().all(axis=None)


def test_bounds_are_no_series():
    bounds = xr.DataArray(np.ones((40, 2, 2)), dims=("time", "lat", "side"))
    dataset = GRID.assign_coords(lat=GRID["lat"].assign_attrs(bounds="edges")).to_dataset().assign(edges=bounds)
    assert stacked(dataset)[0].shape == (40, 4)


def test_a_later_grid_may_be_rounded_but_not_moved(tmp_path):
    fit, later = short_fit(GRID[:35]), GRID[35:].assign_coords(lat=GRID["lat"].astype("f4"))
    expected = fit.filter(GRID[35:], particles=16)["log_score"]
    np.testing.assert_array_equal(fit.filter(later, particles=16)["log_score"], expected)
    later.to_netcdf(tmp_path / "later.nc")
    for added in (None, ()):
        assert list(following(tmp_path / "later.nc", fit.data, Reading(), {}, added).table) == list(fit.data)
    with pytest.raises(TvcholError, match="lacks the series"):
        fit.filter(GRID[35:].assign_coords(lat=GRID["lat"] + 0.1))


def test_several_columns_name_a_cell_of_a_long_table(tmp_path):
    GRID.to_dataframe().to_csv(tmp_path / "long.csv")
    found = read_table(tmp_path / "long.csv")
    assert list(found) == list(stacked(GRID)[0]) and found.attrs[ATTRIBUTE]
    np.testing.assert_allclose(found, GRID.values.reshape(40, 4))


@pytest.mark.parametrize("order", [("member", "time"), ("time", "member")])
def test_members_stacked_with_time_are_runs(order):
    members = GRID.rename(lat="member")
    stored = short_fit(members.stack(sample=order))._stored
    np.testing.assert_array_equal(stored.panel, np.vstack([members[:, 0], members[:, 1]]))
    assert list(np.flatnonzero(stored.schedule.starts[1:]) + 1) == [40]


def test_a_masked_array_of_any_rank():
    masked = np.ma.masked_array(GRID.values.reshape(40, 1, 2, 2), np.broadcast_to([[0, 1], [0, 0]], (40, 1, 2, 2)))
    np.testing.assert_array_equal(short_fit(masked).data, GRID.values.reshape(40, 4)[:, [0, 2, 3]])


def test_the_parts_of_a_local_time_are_no_series(tmp_path):
    times = pd.date_range("2022-06-01", periods=60, freq="30min", tz="America/Chicago")
    table = pd.DataFrame({"Day": times.day, "Hour": times.hour, "warmth": normals(60, 1)[:, 0]}, times)
    table.to_csv(tmp_path / "file")
    assert list(read_table(tmp_path / "file")) == ["warmth"]


def test_a_year_and_a_quarter_in_a_typed_file(tmp_path):
    table = (
        returns(12, 2).reset_index(drop=True).assign(year=np.repeat([1980, 1981, 1982], 4), quarter=[1, 2, 3, 4] * 3)
    )
    table.to_stata(tmp_path / "file", write_index=False)
    found = read_table(tmp_path / "file")
    assert list(found) == ["a", "b"] and list(found.index) == list(pd.date_range("1980", periods=12, freq="QS"))


def test_facts_above_one_series(tmp_path):
    (tmp_path / "file").write_text(
        "Title,Boats\nNote,\nUnit,ships\nFrequency,Monthly\n2011-01,1.5\n2011-02,2\n2011-03,4\n"
    )
    assert read_table(tmp_path / "file")["Boats"].tolist() == [1.5, 2, 4]


@pytest.mark.parametrize("empty", [0, 1])
def test_a_member_without_points_is_named(empty, tmp_path, capsys):
    points = [{"when": f"2019-04-0{day}", "value": day / 2} for day in (1, 2, 3)]
    members = [{"name": f"G{at}", "points": [] if at == empty else points} for at in range(3)]
    (tmp_path / "file").write_text(json.dumps({"gauges": members}))
    assert read_table(tmp_path / "file")["G2"].tolist() == [0.5, 1, 1.5]
    assert f"empty columns (G{empty})" in capsys.readouterr().err


@pytest.mark.parametrize("freq", ["B", "W", "ME", "QS", "D"])
def test_day_numbers_without_a_heading(freq, tmp_path):
    days = pd.date_range("2020-03-02", periods=20, freq=freq)
    returns(20, 2).set_axis((days - pd.Timestamp("1899-12-30")).days).to_csv(tmp_path / "file")
    if freq == "D":  # which could be any count
        with pytest.warns(TvcholWarning, match="date_column=0"):
            read_table(tmp_path / "file")
    assert list(read_table(tmp_path / "file", date_column=0 if freq == "D" else None).index) == list(days)


def test_a_turned_array(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"signals": (values := normals(14, 90))})
    with pytest.raises(TvcholError, match="transpose=True or False"):
        read_table(tmp_path / "a.mat")
    np.testing.assert_array_equal(read_table(tmp_path / "a.mat", transpose=True), values.T)
    np.testing.assert_array_equal(read_table(tmp_path / "a.mat", transpose=False), values)


@pytest.mark.parametrize("cell", ["£1.5", "1,5\xa0€", "¥1.5"])
def test_numbers_do_not_depend_on_the_encoding(cell, tmp_path):
    (tmp_path / "file").write_bytes(
        ("date;a\n" + "".join(f"2020-01-0{day};{cell}\n" for day in (1, 2, 3))).encode("cp1252")
    )
    for encoding in (None, "cp1250", "cp1251", "cp1253", "cp1254"):
        assert read_table(tmp_path / "file", encoding=encoding)["a"].tolist() == [1.5] * 3
