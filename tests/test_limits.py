"""What would fill the memory or never return is refused, in a process that has little memory."""

import gzip
import struct

import dask.array as da
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest
import scipy.io
import xarray as xr
from support import returns, run_python

import tvchol

CAPPED = """
import resource, psutil, pyarrow.parquet, support, tvchol
from tvchol import Model, read_table
fit = support.short_fit(support.returns(60, 3), model=Model(lags=1))
tracker = fit.track(particles=16)
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 1_500_000_000,) * 2)
for call in {calls!r}:
    try:
        eval(call)
        print("accepted")
    except tvchol.TvcholError as error:
        print(error)
"""


def assert_refused(calls, folder):
    said = run_python(CAPPED.format(calls=list(calls)), cwd=folder).splitlines()
    for (call, expected), line in zip(calls.items(), said, strict=True):
        assert expected in line, (call, line)


def r_sequence(length):
    def ints(*values):
        return struct.pack(f">{len(values)}i", *values)

    def symbol(name):
        return ints(2, 1, 0x40009, len(name)) + name

    head = b"X\n" + ints(3, 0x40300, 0x30500, 5) + b"UTF-8" + ints(238) + symbol(b"compact_intseq") + symbol(b"base")
    return head + ints(2, 13, 1, 13, 254, 14, 3) + struct.pack(">3d", length, 1, 1) + ints(254)


@pytest.mark.slow
def test_small_files_that_would_expand(tmp_path):
    for cell in ("CQ1000000", "XFD1048576"):
        with pd.ExcelWriter(tmp_path / f"{cell}.xlsx", engine="openpyxl") as book:
            returns(30, 2).to_excel(book, sheet_name="a")
            returns(30, 2).to_excel(book, sheet_name="b")
            book.sheets["a"][cell] = "x"
    (tmp_path / "lines.gz").write_bytes(gzip.compress(b"1,2\n" * 10**6, 1) * 30)
    (tmp_path / "line.gz").write_bytes(gzip.compress(b"1," * 10**6, 1) * 100)
    batch, packed = pa.record_batch({"a": np.zeros(10**6)}), pa.ipc.IpcWriteOptions(compression="zstd")
    with pa.ipc.new_file(tmp_path / "zeros.feather", batch.schema, options=packed) as file:
        for _ in range(300):
            file.write(batch)
    notes = pa.DictionaryArray.from_arrays(np.zeros(10**5, "i4"), ["x" * 50_000])
    pyarrow.parquet.write_table(
        pa.table({"a": np.zeros(10**5), "b": notes}), tmp_path / "a.parquet", store_schema=False
    )
    scipy.io.savemat(tmp_path / "a.mat", {"s": {"x": np.zeros(10**7, "i1")}}, do_compression=True)
    content = (tmp_path / "a.mat").read_bytes()
    (tmp_path / "a.mat").write_bytes(content[:128] + 200 * content[128:])
    (tmp_path / "a.rds").write_bytes(r_sequence(2e9))
    calls = {f"read_table({path.name!r})": "limit is" for path in tmp_path.iterdir()}
    (tmp_path / "empty.csv").touch()  # which would be an error of its own, if it were parsed
    calls["read_table(['empty.csv'] * 200_001)"] = "limit is"
    assert_refused(calls, tmp_path)
    assert tvchol.read_table(tmp_path / "CQ1000000.xlsx", sheet="b").shape == (30, 2)


@pytest.mark.slow
def test_huge_arguments(tmp_path):
    calls = {
        "support.short_fit(support.returns(), orderings=10**7)": "orderings",
        "support.short_fit(support.returns(3000, 200), model=Model(lags=250), dry_run=True)": "fewer lags",
        "tracker.risk([1, 1, 1], 2, paths=10**10)": "fewer paths",
        "tracker.risk([1, 1, 1], 10**7)": "horizon",
        "tracker.forecast(10**5, paths=10**4)": "paths",
        "fit.forecast(10**9)": "horizon",
        "fit.connectedness(10**6)": "horizon",
        "fit.impulse_response(10**9)": "horizon",
    }
    assert_refused(calls, tmp_path)


def test_responses_come_in_bounded_blocks_of_the_same_values(fitted, monkeypatch):
    expected = fitted.impulse_response(6, time="latest").compute()
    for most in (1000, 20_000, 40_000):
        monkeypatch.setattr("tvchol.results.lagged.BLOCK_BYTES", most)
        found = fitted.impulse_response(6, time="latest")
        assert 8 * np.prod(found.data.chunksize) <= most
        np.testing.assert_array_equal(found, expected)


def test_a_lazy_grid_beyond_the_limits_is_refused_from_one_chunk():
    reads = []

    def chunk():
        reads.append(1)
        return np.ones((2, 400, 600))

    values = da.map_blocks(chunk, chunks=((2,) * 12, (400,), (600,)), meta=np.empty((0, 0, 0)))
    with pytest.raises(tvchol.TvcholError, match=r"240,000 series.*coarsen"):
        tvchol.fit(xr.DataArray(values, {"time": pd.date_range("2000", periods=24)}, ("time", "lat", "lon")))
    assert len(reads) == 1


@pytest.mark.parametrize("save", ["to_csv", "to_parquet", "to_netcdf"])
def test_the_limits_are_on_the_chosen_part(save, tmp_path, monkeypatch):
    data, file = returns(300, 12).rename_axis("time"), tmp_path / "data"
    getattr(xr.DataArray(data, name="x") if save == "to_netcdf" else data, save)(file)
    monkeypatch.setattr("tvchol.base.limits.MOST_SERIES", 5)
    monkeypatch.setattr("tvchol.base.limits.MOST_DATES", 100)
    assert tvchol.read_table(file, columns=["a", "c"], end="2020-01-31").shape == (23, 2)
    with pytest.raises(tvchol.TvcholError, match="series, and the limit is 5"):
        tvchol.read_table(file, end="2020-01-31")
    with pytest.raises(tvchol.TvcholError, match="dates, and the limit is 100"):
        tvchol.read_table(file, columns=["a"])
