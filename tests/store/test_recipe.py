"""The listing in docs/stored-draws.md gives what tvchol gives, for each kind of store."""

import re

import numpy as np
import pytest
import xarray as xr
from promises.test_release import unpacked
from support import ROOT, normals, returns, short_fit

import tvchol
from tvchol import Model

FRESH = {
    "plain": {"orderings": 2},
    "factors with lags": {"model": Model(factors=2, lags=1), "orderings": 2},
    "no paths": {"model": Model(factors=1, coefficients="constant")},
}


def assert_the_listing_is_right(store):
    page, names = (ROOT / "docs/stored-draws.md").read_text(encoding="utf-8"), {}
    exec(re.search(r"```python\n(import numpy.*?)\ntree = ", page, re.DOTALL)[1], names)
    tree, expected = xr.open_datatree(store, engine="zarr", chunks=None), tvchol.open(store).covariance().compute()
    for date in expected.indexes["time"]:
        np.testing.assert_allclose(names["sigma_at"](tree, date), expected.sel(time=date), rtol=1e-5, atol=1e-5)
    first, second, *_ = [*expected.indexes["time"]] * 2
    for dates in ([second, first], slice(first, second)):
        np.testing.assert_allclose(names["sigma_at"](tree, dates), expected.sel(time=dates), rtol=1e-5, atol=1e-5)
    some = expected["row"].values[[-1, 1]]
    found = names["sigma_at"](tree, first, some)
    np.testing.assert_allclose(found, expected.sel(time=first, row=some, col=some), rtol=1e-5, atol=1e-5)
    return tree, names["sigma_at"]


@pytest.mark.parametrize("name", ["finished", "lags_finished", "0.3_factors", "0.3_factors_lags"])
def test_a_store_of_each_release_once_it_is_saved(name, tmp_path):
    tvchol.open(unpacked(name, tmp_path)).save(tmp_path / "new")
    assert_the_listing_is_right(tmp_path / "new")


def test_the_installed_script_has_the_listing():
    page = (ROOT / "docs/stored-draws.md").read_text(encoding="utf-8")
    listing = re.search(r"def sigma_at.*?    return sigma\n", page, re.DOTALL)[0]
    assert listing in (ROOT / "scripts/reconstruct_sigma.py").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", FRESH)
def test_a_new_store(name, tmp_path):
    short_fit(returns(80, 6), tmp_path, dates=30, **FRESH[name])
    assert_the_listing_is_right(tmp_path)


def test_a_factor_that_is_all_noise_keeps_its_floor(tmp_path):
    short_fit(normals(80, 8), tmp_path, dates=[79], model=Model(factors=2))
    tree, sigma_at = assert_the_listing_is_right(tmp_path)
    shares = np.linalg.eigvals(
        np.linalg.solve(sigma_at(tree["factors"], 79), tree["constant_data/score_noise"][79].values)
    )
    assert shares.real.max() > 0.9
