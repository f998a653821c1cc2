import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from support import assert_same_draws, files, returns, short_fit

import tvchol
from tvchol import TvcholError
from tvchol.model import AS_IN_THE_PAPER

HERE = Path(__file__).parent


@pytest.fixture
def version_1(tmp_path):
    """A store that release 0.1.0 wrote. It must never be made again."""
    shutil.unpack_archive(HERE / "version1.zarr.zip", tmp_path / "old.zarr")
    return tmp_path / "old.zarr"


def edit_root(store, change):
    root = json.loads((store / "zarr.json").read_text())
    change(root)
    (store / "zarr.json").write_text(json.dumps(root))


def test_a_version_1_store_opens_whole(version_1):
    fit = tvchol.open(version_1)
    np.testing.assert_allclose(fit.covariance(), np.load(HERE / "version1_covariance.npy"), rtol=1e-12)
    assert (fit.seed, list(fit.data.columns), fit.model) == (1, ["a", "b", "c"], tvchol.Model(**AS_IN_THE_PAPER))
    assert all(np.isfinite(value).all() for group in fit.tree.leaves for name, value in group.items() if name != "data")
    assert np.isfinite(fit.forecast(2)["covariance"]).all()


def test_a_newer_format_is_refused(version_1):
    edit_root(version_1, lambda root: root["attributes"].update(format_version=5, tvchol_version="9.0"))
    with pytest.raises(TvcholError, match=r"format version 5, written by tvchol 9\.0.*Upgrade"):
        tvchol.open(version_1)


def test_an_array_that_asks_to_be_unpickled_is_refused(version_1):
    def change(root):
        root["consolidated_metadata"]["metadata"]["posterior/row"]["codecs"] = [{"name": "numcodecs.pickle"}]

    edit_root(version_1, change)
    with pytest.raises(TvcholError, match="will not run"):
        tvchol.open(version_1)


def test_a_store_that_lost_its_design_is_refused(version_1):
    shutil.rmtree(version_1 / "constant_data/regressor/c")
    with pytest.raises(TvcholError, match="damaged"):
        tvchol.open(version_1)


def test_what_is_not_a_store_is_refused(tmp_path):
    with pytest.raises(TvcholError, match="does not exist"):
        tvchol.open(tmp_path / "absent")
    xr.Dataset({"x": ("t", [1.0])}).to_zarr(tmp_path, consolidated=False)
    with pytest.raises(TvcholError, match="not a tvchol store"):
        tvchol.open(tmp_path)


@pytest.mark.parametrize("model", [tvchol.Model(factors=0), tvchol.Model(factors=1, lags=1, cycles=[5])])
def test_a_store_explains_itself_to_xarray(tmp_path, model):
    grid = {"lat": ("lat", [-5.0, 5.0], {"units": "degrees_north"}), "lon": [10.0, 20.0]}
    data = returns()
    array = xr.DataArray(data.to_numpy().reshape(-1, 2, 2), {"time": data.index, **grid}, attrs={"units": "K"})
    short_fit(array, tmp_path, model=model)
    tree = xr.open_datatree(tmp_path, engine="zarr", chunks=None)
    assert tree.attrs["format_version"] == 4 and "Sigma = " in tree.attrs["formula"]
    for group in tree.leaves:
        assert group.attrs["title"]
        assert all({"long_name", "units"} <= array.attrs.keys() for array in group.data_vars.values()), group.path
    draws = tree["posterior"].dataset
    assert draws["lat"].values.tolist() == [-5, -5, 5, 5] and draws["lat"].attrs["units"] == "degrees_north"
    assert draws["movement"].sel(time=slice("2020-02", "2020-02")).shape[:4] == (2, 8, 20, 4)
    assert tree["observed_data/data"].attrs["units"] == "K" and tree["sample_stats/done"].all()


@pytest.mark.slow
def test_save_copies_a_fit_and_replaces_nothing_unasked(tmp_path):
    fit, other = short_fit(returns()), short_fit(returns(), seed=2)
    fit.save(tmp_path / "copy")
    before = files(tmp_path)
    for saved, target, message in [(other, "copy", "already exists"), (other, ".", "not a tvchol store")]:
        with pytest.raises(TvcholError, match=message):
            saved.save(tmp_path / target)
    with pytest.raises(TvcholError, match="where this fit is stored"):
        tvchol.open(tmp_path / "copy").save(tmp_path / "copy", overwrite=True)
    assert files(tmp_path) == before
    assert_same_draws(tvchol.open(tmp_path / "copy"), fit)
    other.save(tmp_path / "copy", overwrite=True)
    assert_same_draws(tvchol.open(tmp_path / "copy"), other)


def test_a_fit_notices_that_its_store_was_replaced(tmp_path):
    first = short_fit(returns(), tmp_path)
    short_fit(returns(), tmp_path, seed=2, overwrite=True)
    with pytest.raises(TvcholError, match="replaced"):
        first.covariance().compute()
