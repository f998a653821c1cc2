import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from support import assert_same_draws, files, returns, short_fit

import tvchol
from tvchol import TvcholError
from tvchol.model import FIRST_RELEASE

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
    assert (fit.seed, list(fit.data.columns), fit.model) == (1, ["a", "b", "c"], tvchol.Model(**FIRST_RELEASE))
    assert all(np.isfinite(value).all() for group in fit.tree.leaves for name, value in group.items() if name != "data")
    assert np.isfinite(fit.forecast(2)["covariance"]).all()


def test_a_newer_format_is_refused(version_1):
    edit_root(version_1, lambda root: root["attributes"].update(format_version=4, tvchol_version="9.0"))
    with pytest.raises(TvcholError, match=r"format version 4, written by tvchol 9\.0.*Upgrade"):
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


def test_xarray_reads_the_layout_without_tvchol(fitted_path):
    tree = xr.open_datatree(fitted_path, engine="zarr", chunks=None)
    assert {
        "format_version",
        "tvchol_version",
        "model",
        "settings",
        "seed",
        "fingerprint",
        "identity",
        "reading",
        "timetable",
        "warnings",
        "constants",
        "checksums",
    } == set(tree.attrs)
    assert (tree["posterior/beta"].dims, tree["posterior/beta"].dtype) == (
        ("chain", "draw", "time", "row", "slot"),
        "f4",
    )
    assert tree["constant_data/regressor"].values[0, 2].tolist() == [0, 1, -1, -1]
    assert {"beta", "variance", "inclusion"} == set(tree["posterior_mean"].data_vars)
    assert tree["sample_stats/done"].all()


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
