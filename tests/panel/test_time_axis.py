"""Time is found by its labels, whichever way the data lies."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import normals

import tvchol
from tvchol.panel.frame import as_panel

VALUES, DAYS, NAMES = normals(30, 12), pd.date_range("2020", periods=30), list("abcdefghijkl")
ALONG_TIME = {
    "valid_time": {"valid_time": DAYS},
    "t": {"t": DAYS},
    "period": {"period": DAYS.to_period("D")},
    "day": {"day": DAYS.astype(str).to_numpy()},
    "when": {"when": DAYS.date},
    "step": {"step": DAYS - DAYS[0]},
    "record": {"stamp": ("record", DAYS)},
    "T": {"T": ("T", np.arange(30.0), {"axis": "T"})},
    "Date": {},
}


@pytest.mark.parametrize("dim", ALONG_TIME)
def test_a_data_array_is_turned_by_its_coordinate(dim, tmp_path):
    opened = {"station": NAMES, "opened": ("station", DAYS[:12][::-1])}
    array = xr.DataArray(VALUES.T, opened | ALONG_TIME[dim], ("station", dim), "wind")
    for data in (array, array.T):
        np.testing.assert_array_equal(as_panel(data)[NAMES], VALUES)
    if dim in ("valid_time", "T", "record"):
        array.to_netcdf(tmp_path / "wind.nc")
        np.testing.assert_array_equal(tvchol.read_table(tmp_path / "wind.nc")[NAMES], VALUES)


def test_a_frame_with_dates_as_columns_is_turned():
    frame = pd.DataFrame(VALUES, DAYS, NAMES)
    pd.testing.assert_frame_equal(as_panel(frame.T), as_panel(frame))


@pytest.mark.parametrize("data", [VALUES.T, xr.DataArray(VALUES.T), pd.DataFrame(VALUES.T, columns=DAYS)])
def test_what_may_lie_the_wrong_way_gets_a_warning(data):
    with pytest.warns(tvchol.TvcholWarning, match="12 dates of 30 series.*data.T"):
        tvchol.fit(data, model=tvchol.Model(factors=0, max_regressors=2), dry_run=True)
    assert tvchol.fit(xr.DataArray(VALUES.T, dims=("time", "x")), model=tvchol.Model(factors=1), dry_run=True) is None
