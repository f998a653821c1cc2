import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter
from support import normals

import tvchol
from tvchol.design.tiles import shared
from tvchol.stages import wide_design


@pytest.fixture(scope="module", autouse=True)
def small_panels_count_as_wide():
    """With tiles of 128 series, and a sample of fewer than all."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(shared, "MOST_WHOLE", 20)
        patch.setattr(wide_design, "_MOST_GROUPS", 1)
        patch.setattr(wide_design, "SAMPLED", 60)
        yield


@pytest.fixture(scope="module")
def field():
    """140 smooth cells of 100 months, with a factor. `truth` is their covariance."""
    smooth = gaussian_filter(np.eye(140).reshape(140, 10, 14), (0, 1, 1), mode="wrap").reshape(140, 140)
    root = np.vstack([smooth / smooth[0].std() / np.sqrt(140), 0.3 * np.eye(140), np.linspace(-1, 1, 140)])
    places = {"lat": np.linspace(-45, 45, 10), "lon": np.arange(14) * 360 / 14}
    values = (normals(100, len(root)) @ root).reshape(100, 10, 14)
    array = xr.DataArray(values, {"time": pd.date_range("2000", periods=100, freq="MS")} | places, name="heat")
    return array, root.T @ root


@pytest.fixture(scope="module")
def wide(field, tmp_path_factory):
    settings = {"draws": 6, "tune": 40, "thin": 1, "dates": 25, "seed": 1, "progress": False}
    return tvchol.fit(field[0], tmp_path_factory.mktemp("wide") / "fit.zarr", **settings)
