"""Retuning a constant reaches new fits only."""

import numpy as np
import pytest
import xarray as xr
from promises.test_release import unpacked
from support import factor_returns, short_fit

import tvchol
from tvchol.base.tuning import Tuning

DATA = factor_returns(100, 6)[0]
DATA.iloc[[77, 85], 1], DATA.iloc[[40, 78], 2] = 60, np.nan
RETUNED = Tuning(*(0.8 * value for value in Tuning()))


@pytest.mark.parametrize("model", [tvchol.Model(lags=1), tvchol.Model(factors=1)], ids=repr)
def test_a_store_and_a_tracker_keep_the_constants_that_shaped_them(model, tmp_path, monkeypatch):
    def forecast(fit):
        return fit.forecast(2, new_data=DATA[80:], particles=16)

    with monkeypatch.context() as patch:
        patch.setattr("tvchol.design.basis.FOR_NEW_FITS", RETUNED)
        fit = short_fit(DATA[:80], tmp_path / "fit", model=model)
        fit.track(particles=16).save(tmp_path / "state")
        then = forecast(fit)
    reopened, tracker = tvchol.open(tmp_path / "fit"), tvchol.Tracker.open(tmp_path / "state")
    tracker.update(DATA[80:])
    for now in (forecast(reopened), tracker.forecast(2)):
        xr.testing.assert_identical(now, then)
    assert reopened.tree["constant_data/tuning"].sel(constant="jump_alone") == RETUNED.jump_alone
    assert not np.allclose(forecast(short_fit(DATA[:80], model=model))["covariance"], then["covariance"], rtol=0.01)


def test_a_store_of_an_earlier_release_has_the_constants_of_its_time(tmp_path, monkeypatch):
    monkeypatch.setattr("tvchol.design.basis.FOR_NEW_FITS", RETUNED)
    found = tvchol.open(unpacked("0.3_plain", tmp_path))._stored.design.tuning
    of_inputs, of_filter = (3, 5, 1.5, 0.04, 5, 3, 0.25, 0.1, 0.1, 0.05, 5, 0.5), (0.005, 0.002, 0.004, 0.02, 6, 0.001)
    assert found[:21] == (*of_inputs, *of_filter, 0.7, 1.5, 9)
