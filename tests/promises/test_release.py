"""What release 0.1.0 promised. The files beside this one were written by it, and must never be made again."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import files, returns, short_fit

import tvchol

HERE = Path(__file__).parent
PANEL = pd.read_csv(HERE / "panel.csv", index_col=0, parse_dates=True)
OLD, NEW = PANEL[:60], PANEL[60:]
CALL = {"draws": 25, "dates": 20, "seed": 1, "progress": False}
RESULTS = np.load(HERE / "finished_results.npz")  # the filter's are means over 20 seeds


def unpacked(name, folder):
    shutil.unpack_archive(HERE / f"{name}.zarr.zip", folder / name)
    return folder / name


def test_its_recipe_reads_its_store_and_fails_on_a_new_one(tmp_path):
    def recipe(store):
        tree = xr.open_datatree(store, engine="zarr", chunks=None)
        beta, variance = (tree["posterior"][name].values.astype(float) for name in ("beta", "variance"))
        regressor, b = tree["constant_data/regressor"].values, np.zeros((*variance.shape, 3))
        for chain, row, slot in np.argwhere(regressor >= 0):
            b[chain, :, :, row, regressor[chain, row, slot]] = beta[chain, :, :, row, slot]
        mixing = np.linalg.inv(np.eye(3) - b)
        return (mixing * variance[..., None, :]) @ mixing.swapaxes(-1, -2)

    np.testing.assert_allclose(recipe(unpacked("finished", tmp_path)), RESULTS["covariance"], rtol=1e-9, atol=1e-12)
    short_fit(returns(60, 3), tmp_path / "new")
    with pytest.raises(KeyError, match="beta"):
        recipe(tmp_path / "new")


def test_a_finished_store_opens_filters_and_is_returned_by_its_call(tmp_path):
    store = unpacked("finished", tmp_path)
    before = files(store)
    for fit in (tvchol.open(store), tvchol.fit(OLD, store, **CALL)):
        np.testing.assert_allclose(fit.covariance(), RESULTS["covariance"], rtol=1e-12)
        assert fit.model.stay_slab_prior == (77.6, 2.4)
    assert files(store) == before
    filtered = xr.concat([fit.filter(NEW, seed=seed) for seed in range(10)], "seed").mean("seed")
    np.testing.assert_allclose(filtered["covariance"], RESULTS["filtered"], rtol=0.05)
    np.testing.assert_allclose(filtered["log_score"], RESULTS["log_score"], atol=0.05)


def test_an_unfinished_store_is_resumed_by_its_call_under_its_own_model(tmp_path):
    store, finished = unpacked("unfinished", tmp_path), tvchol.open(unpacked("finished", tmp_path))
    with pytest.warns(tvchol.TvcholWarning, match="unfinished"):
        tvchol.open(store)
    fit = tvchol.fit(OLD, store, **CALL)
    assert fit.model == finished.model and "thin 10, tune 500" in repr(fit)
    np.testing.assert_allclose(*(each.covariance(series=["a", "b"]) for each in (fit, finished)), atol=1e-5)
    ours, theirs = (each.posterior.sel(row="c", slot=[0, 1]) for each in (fit, finished))
    for name in ("beta", "variance", "stay_slab", "dof"):  # 100 nearly independent draws each
        error = np.sqrt((ours[name].var(("chain", "draw")) + theirs[name].var(("chain", "draw"))) / 100)
        assert (np.abs((ours[name] - theirs[name]).mean(("chain", "draw"))) < 4.5 * error).all(), name
    assert np.isfinite(fit.filter(NEW)["log_score"]).all()


@pytest.mark.parametrize("model", [tvchol.Model(prior="normal-gamma"), replace(tvchol.Model(), level=True)])
def test_a_call_that_names_an_unchanged_default_still_finds_its_store(tmp_path, model):
    assert tvchol.fit(OLD, unpacked("finished", tmp_path), model=model, thin=10, **CALL).model.composites == 0


@pytest.mark.parametrize("given", [{"model": tvchol.Model(stay_slab_prior=(30, 0.2))}, {"thin": 4}])
def test_an_argument_that_the_user_gave_is_not_overruled(tmp_path, given):
    with pytest.raises(tvchol.TvcholError, match=r"different fit: (stay_slab_prior|thin) is [^;]*$"):
        tvchol.fit(OLD, unpacked("finished", tmp_path), **CALL | given)


def test_the_papers_model_has_none_of_the_new_parts():
    model = tvchol.Model.paper("laplace", 2)
    assert (model.composites, model.drivers, model.shared_priors, model.coefficient_limit) == (0, False, False, None)
    assert (model.gamma_shape, model.persistence_prior, model.stay_slab_prior) == (0.5, (77.6, 2.4), (77.6, 2.4))
