import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from support import returns, short_fit

import tvchol

DATA = returns(24, 2)


@pytest.mark.slow(but="times4-names4")
@pytest.mark.parametrize(
    ("times", "names"),
    [
        (pd.date_range("2021-03-01 16:00", periods=24, tz="America/New_York"), ["円", "Zürich"]),
        (pd.date_range("2021-03-01T09:00+05:30", periods=24), [7, 3]),
        (pd.period_range("2001Q1", periods=24, freq="Q"), ["a/b", "=1+1"]),
        (pd.period_range("2001-01", periods=24, freq="M"), ["row", "time"]),
        (pd.Index(range(100, 148, 2)), [0, 1]),
        (pd.Index([f"scan {i}" for i in range(24)]), ["1", "0"]),
    ],
)
def test_labels_survive_the_store(tmp_path, times, names):
    data = pd.DataFrame(DATA.to_numpy(), times, names)
    short_fit(data.iloc[:20], tmp_path)
    fit = tvchol.open(tmp_path)
    for found in (fit.covariance().indexes, fit.summary().indexes, fit.inclusion().indexes, fit.posterior.indexes):
        assert list(map(str, found["time"])) == list(map(str, times[:20]))
        assert list(found["time"]) == list(times[:20]) and list(found["row"]) == names
    np.testing.assert_array_equal(fit.volatility(times[3], names[1])[..., 0], fit.volatility()[:, :, 3, 1])
    assert list(fit.filter(data.iloc[20:]).indexes["time"]) == list(times[20:])
    assert short_fit(data.iloc[:20], tmp_path).seed == 1  # and the same call still knows its store


@pytest.mark.slow(but="<lambda>4")
@pytest.mark.parametrize(
    "convert",
    [
        lambda data: data.astype("Float64"),
        lambda data: data.convert_dtypes(dtype_backend="pyarrow"),
        lambda data: data.iloc[::-1],
        lambda data: data.reset_index(),
        lambda data: data.set_axis(data.index.strftime("%Y-%m-%d")),
        lambda data: pl.from_pandas(data.reset_index(names="when")).with_columns(pl.col("when").cast(pl.Date)),
        lambda data: xr.DataArray(data, dims=("time", "series")).T,
    ],
)
def test_any_container_gives_the_same_fit(convert):
    data = DATA.copy()
    data.iloc[5, 1] = np.nan
    xr.testing.assert_equal(short_fit(convert(data)).covariance(), short_fit(data).covariance())
