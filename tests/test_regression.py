import numpy as np
import pandas as pd
import pytest

import tvchol
from tvchol.model import PRIORS

DATA = tvchol.simulate.example1(seed=0)
Y, X = DATA["y"].to_pandas(), DATA["X"].to_pandas()
SHORT = {"draws": 40, "thin": 3, "tune": 200, "seed": 1}


@pytest.mark.parametrize("model", [tvchol.Model(), *map(tvchol.Model.paper, PRIORS)], ids=["default", *PRIORS])
def test_paths_are_recovered_far_better_than_by_a_static_fit(model):
    beta = tvchol.regress(Y, X, model=model, **SHORT)["posterior/beta"]
    assert beta.dims == ("chain", "draw", "time", "regressor")
    assert list(beta["regressor"].values) == list(X.columns)
    error, static = beta.mean(("chain", "draw")) - DATA["beta"], np.linalg.lstsq(X, Y)[0] - DATA["beta"]
    assert (error**2).mean() < 0.3 * (static**2).mean()


def test_it_scales_but_does_not_centre():
    def beta(y, x):
        return tvchol.regress(y, x, **SHORT)["posterior/beta"].values

    np.testing.assert_allclose(beta(1024 * Y, X / 64), 65536 * beta(Y, X), rtol=1e-5)
    assert beta(5 + 0.1 * X["x4"], np.ones(200)).mean() == pytest.approx(5, abs=0.05)


def test_a_date_with_a_gap_is_skipped():
    gapped, wild = Y.mask(Y.index == 50), X.copy()
    wild.loc[50] = 1e6
    first, second = (tvchol.regress(gapped, x, **SHORT)["posterior/beta"].values for x in (X, wild))
    assert np.isfinite(first).all()
    np.testing.assert_array_equal(first, second)


@pytest.mark.parametrize(
    ("y", "x", "options", "message"),
    [
        (Y[:-1], X, {}, "one series of 200 dates"),
        (Y.set_axis(pd.RangeIndex(1, 201)), X.set_axis(pd.RangeIndex(2, 202)), {}, "different dates"),
        (Y, X.assign(x2=0), {}, "zero on every date: x2"),
        (Y, X, {"sampler": "gerlach"}, "paper's model only"),
        (Y, X, {"sampler": "slow"}, "sampler"),
        (Y, X, {"chains": 0}, "chains"),
        (Y, X, {"model": "nmig"}, "tvchol.Model"),
    ],
)
def test_refusals(y, x, options, message):
    with pytest.raises(tvchol.TvcholError, match=message):
        tvchol.regress(y, x, **options)


def test_chains_that_disagree_are_reported():
    with pytest.warns(tvchol.TvcholWarning, match=r"not converged.*R-hat.*Raise thin from 1"):
        assert tvchol.regress(Y, X, thin=1, tune=0, draws=10, seed=1).attrs["rhat"] > 1.05


@pytest.mark.parametrize("seed", range(3))
def test_a_default_run_goes_on_until_the_coefficients_agree(seed):
    truth = tvchol.simulate.example1(seed=seed)
    assert tvchol.regress(truth["y"], truth["X"], seed=seed).attrs["rhat"] <= 1.05
