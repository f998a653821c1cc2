import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import returns

from tvchol import TvcholError, read_table

TABLE = returns(15, 3).round(6).rename_axis(index="time", columns="series")
TABLE.iloc[2, 1] = np.nan


def workbook(path):
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"About": ["Daily returns"]}).to_excel(book, sheet_name="Notes", index=False)
        TABLE.to_excel(book, sheet_name="Data", startrow=3, startcol=1)
        book.sheets["Data"]["A1"] = "Returns, in percent"
        (2 * TABLE).to_excel(book, sheet_name="Doubled")


def two_fields():
    return pd.concat({"Open": 2 * TABLE, "Close": TABLE}, axis=1)


WRITERS = {
    "sheets.xlsx": workbook,
    "merged.xlsx": lambda path: two_fields().to_excel(path),
    "index.parquet": TABLE.to_parquet,
    "column.parquet": TABLE.reset_index().to_parquet,
    "long.parquet": TABLE.stack().rename("value").reset_index().to_parquet,
    "fields.parquet": lambda path: two_fields().to_parquet(path),
    "parquet.csv": TABLE.to_parquet,
    "table.nc": lambda path: xr.DataArray(TABLE, name="r").T.to_netcdf(path, engine="h5netcdf"),
    "classic.nc": lambda path: xr.Dataset(TABLE).to_netcdf(path, engine="scipy"),
    "table.zarr": lambda path: xr.DataArray(TABLE, name="r").to_zarr(path, consolidated=False),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_reads_as_the_table(tmp_path, name):
    WRITERS[name](tmp_path / name)
    found = read_table(tmp_path / name)
    assert (list(found.columns), list(found.index)) == (list(TABLE.columns), list(TABLE.index))
    np.testing.assert_array_equal(found, TABLE)
    np.testing.assert_array_equal(read_table(tmp_path / name, columns=["c", "a"]), TABLE[["c", "a"]])


def test_choosing_a_sheet_or_a_variable(tmp_path):
    workbook(tmp_path / "book.xlsx")
    np.testing.assert_array_equal(read_table(tmp_path / "book.xlsx", sheet="Doubled"), 2 * TABLE)
    with pytest.raises(TvcholError, match="It has Notes, Data, Doubled"):
        read_table(tmp_path / "book.xlsx", sheet="Prices")
    xr.Dataset({"bid": xr.DataArray(TABLE), "ask": xr.DataArray(2 * TABLE)}).to_netcdf(tmp_path / "two.nc")
    with pytest.raises(TvcholError, match="--field"):
        read_table(tmp_path / "two.nc")
    np.testing.assert_array_equal(read_table(tmp_path / "two.nc", field="ask"), 2 * TABLE)


def test_npy_is_read_but_never_unpickled(tmp_path):
    np.save(tmp_path / "plain.npy", TABLE.to_numpy())
    np.testing.assert_array_equal(read_table(tmp_path / "plain.npy"), TABLE)
    np.save(tmp_path / "objects.npy", TABLE.to_numpy(object))
    with pytest.raises(TvcholError, match="Python objects"):
        read_table(tmp_path / "objects.npy")


def test_an_array_past_the_limits_is_refused_from_its_header(tmp_path):
    np.lib.format.open_memmap(tmp_path / "huge.npy", "w+", np.int8, (100_000, 40_000))  # sparse
    with pytest.raises(TvcholError, match="4,000,000,000 values, and the limit is 2,000,000,000"):
        read_table(tmp_path / "huge.npy")


@pytest.mark.parametrize("name", ["sheets.xlsx", "index.parquet", "table.nc", "absent.csv"])
def test_a_truncated_or_absent_file_is_one_clear_error(tmp_path, name):
    if name in WRITERS:
        WRITERS[name](tmp_path / name)
        (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:900])
    with pytest.raises(TvcholError, match=f"Cannot read .*{name}"):
        read_table(tmp_path / name)
