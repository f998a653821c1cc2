"""Data sets in many files give the table that one file would."""

import uuid

import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import normals, returns, short_fit

import tvchol
from tvchol import TvcholError, read_table
from tvchol.cli.main import main

TABLE = returns(90, 12).set_axis(pd.date_range("2020-11-15", periods=90, name="date")).round(3)
LONG = TABLE.rename_axis(columns="ticker").stack().rename("close").reset_index()
GRID = xr.DataArray(
    normals(36, 6).reshape(36, 2, 3),
    {"time": pd.date_range("2001", periods=36, freq="MS"), "lat": [10.1, 20.1], "lon": [1.0, 2.0, 3.0]},
    name="heat",
)


def save(part, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    part.to_csv(path) if path.suffix == ".csv" else part.to_parquet(path)


def each(pattern, by):
    """A file for each ticker and period."""

    def write(folder):
        for name, column in TABLE[["a", "b"]].items():
            for period, part in column.groupby(column.index.strftime(by)):
                save(part.to_frame("close"), folder / pattern.format(name=name, period=period))

    return write, ["a", "b"]


def slices(table, pattern, overlap=0):
    size = len(table) // 3
    return lambda folder: [
        save(table[at * size : (at + 1) * size + overlap], folder / pattern.format(at)) for at in range(3)
    ]


LAYOUTS = {
    "Parquet in parts": (slices(TABLE, "part.{}.parquet"), None),
    "narrow parts that overlap": (slices(TABLE[["a", "b"]], "part-{}.snappy.parquet", 4), ["a", "b"]),
    "wide parts that overlap": (slices(TABLE, "part-{}.parquet", 4), None),
    "long parts": (slices(LONG.sort_values("ticker"), "part-{}.parquet"), None),
    "CSV in parts that overlap": (slices(TABLE, "export {}.csv", 4), None),
    "folders by ticker": (lambda folder: LONG.to_parquet(folder, partition_cols=["ticker"]), None),
    "folders by year": (
        lambda folder: TABLE.assign(year=TABLE.index.year).to_parquet(folder, partition_cols=["year"]),
        None,
    ),
    "folders by date": (lambda folder: LONG.astype({"date": str}).to_parquet(folder, partition_cols=["date"]), None),
    "parts by series": (
        lambda folder: [save(TABLE[[name]], folder / f"part-{ord(name)}.parquet") for name in "ab"],
        ["a", "b"],
    ),
    "ticker and month": each("{name}_{period}.csv", "%Y-%m"),
    "year and ticker": each("{period}-{name}.parquet", "%Y"),
    "a folder for each ticker": each("{name}/{period}.csv", "%Y%m"),
    "a folder for each year": each("{period}/{name}.csv", "%Y"),
    "CSV in folders by ticker": each("ticker={name}/year={period}/data.csv", "%Y"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_parts_give_the_whole_table(layout, tmp_path):
    write, names = LAYOUTS[layout]
    write(tmp_path)
    found, expected = read_table(tmp_path), TABLE[names or TABLE.columns]
    assert list(found.columns) == list(expected.columns) and list(found.index) == list(expected.index)
    np.testing.assert_array_equal(found, expected)


def test_files_with_the_same_dates_stay_apart_though_their_names_end_like_years(tmp_path):
    for name, column in zip(("bond_2030", "bond_2040"), "ab", strict=True):
        save(TABLE[[column]], tmp_path / f"{name}.csv")
    assert list(read_table(tmp_path)) == ["bond_2030", "bond_2040"]


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_parts_that_disagree_are_refused(suffix, tmp_path):
    save(TABLE[:50], tmp_path / f"part-0.{suffix}")
    save(TABLE[49:] + 1, tmp_path / f"part-1.{suffix}")
    with pytest.raises(TvcholError, match="2021-01-03 of a is a duplicate with different values"):
        read_table(tmp_path)


def test_a_long_typed_table_gives_the_same_without_a_look_at_each_cell(tmp_path, monkeypatch):
    LONG.assign(volume=7).to_parquet(tmp_path / "long.parquet")
    expected = read_table(tmp_path / "long.parquet", columns=["c", "a"])
    monkeypatch.setattr("tvchol.files.table._MANY_LINES", 10)
    monkeypatch.setattr("tvchol.files.table._from_grid", None)
    np.testing.assert_array_equal(read_table(tmp_path / "long.parquet", columns=["c", "a"]), expected)


def save_years(folder, change=lambda part: part):
    for year in (2001, 2002):
        GRID.sel(time=slice(str(year), f"{year + 1}-01")).to_netcdf(folder / f"heat_{year}.nc")
    change(GRID.sel(time="2003")).to_netcdf(folder / "heat_2003.nc")


def test_a_grid_in_a_file_a_year(tmp_path):
    save_years(tmp_path, lambda part: part.assign_coords(lat=part["lat"].astype("f4")))
    np.testing.assert_array_equal(found := read_table(tmp_path), GRID.values.reshape(36, 6))
    assert short_fit(found).unstack(short_fit(found).volatility("latest")).sizes["lon"] == 3
    assert read_table(tmp_path / "heat_*.nc", start="2002-06", end="2002-08", columns=["20.1 2.0"]).shape == (3, 1)
    for change, message in (
        (lambda part: part + 1, "different values"),
        (lambda part: part.assign_attrs(units="K"), "units"),
    ):
        save_years(tmp_path, change)
        with pytest.raises(TvcholError, match=message):
            read_table(tmp_path)


@pytest.fixture
def all_is_large(monkeypatch):
    for module in ("files.parquet", "panel.gathering"):
        monkeypatch.setattr(f"tvchol.{module}.MOST_EAGER", 100)


@pytest.mark.parametrize("kind", ["NetCDF", "Zarr", "Parquet"])
def test_large_data_stay_lazy_from_object_storage_and_from_the_shell(kind, tmp_path, all_is_large, capsys):
    (folder := tmp_path / "data").mkdir()
    if kind == "Zarr":
        GRID.to_zarr(folder / "heat.zarr", consolidated=False)
    else:
        save_years(folder) if kind == "NetCDF" else LAYOUTS["wide parts that overlap"][0](folder)
    expected, url = TABLE if kind == "Parquet" else GRID, f"memory://{uuid.uuid4().hex}"
    fsspec.filesystem("memory").put(str(folder), url, recursive=True)
    for path in (folder, url, f"{url}/*.*"):
        found = read_table(path)
        assert found.chunks
        np.testing.assert_array_equal(found, expected)
    code = float(np.asarray(expected).flat[0])
    assert not main(f"fit {url} --missing={code} --out {tmp_path}/fit --draws 4 --tune 10 --thin 1".split())
    assert "lazily" in capsys.readouterr().err
    fit = tvchol.open(tmp_path / "fit")
    assert np.isnan(fit.data.iloc[0, 0]) and fit._stored.header.reading.options == {"missing": [str(code)]}
    np.testing.assert_array_equal(fit.data[1:], np.reshape(expected.values, (len(expected), -1))[1:])
