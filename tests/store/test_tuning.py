"""Retuning a constant reaches new fits only."""

import numpy as np
import pytest
import xarray as xr
from promises.test_release import unpacked
from support import factor_returns, normals, short_fit

import tvchol
from tvchol.base.tuning import Tuning
from tvchol.design import jumps
from tvchol.pilot import search
from tvchol.predict import holding, learning, paths, predictive
from tvchol.predict.filter import structure
from tvchol.predict.risk import calibration
from tvchol.terms import drivers, factors

DATA = factor_returns(100, 6)[0]
DATA.iloc[[77, 85], 1], DATA.iloc[[40, 78], 2] = 60, np.nan
FIXED = {"_MEAN_SIZE", "BLOCK_BYTES"}  # a property of the normal distribution, and a limit on memory
RETUNED = Tuning(*(0.8 * value for value in Tuning()))


@pytest.mark.slow(but="Model(factors=1)")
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


@pytest.mark.slow
def test_no_constant_of_the_filters_modules_reaches_a_saved_tracker(tmp_path, monkeypatch):
    data = factor_returns(200, 12)[0]
    data.iloc[130:, :5] += 3 * normals(70, 1)  # a factor to learn, and a series that loses its say
    data.iloc[150:, 7] *= 6
    tracker = short_fit(data[:120], model=tvchol.Model(factors=1)).track(particles=16, holding=5)
    tracker.update(data[120:190], weights={"a": 1})
    tracker.save(tmp_path)

    def figures():
        return tvchol.Tracker.open(tmp_path).update(data[190:], weights={"a": 1})

    then, retuned = figures(), 0
    for module in (learning, structure, predictive, holding, paths, calibration, search, factors, drivers, jumps):
        for name, value in vars(module).items():
            if name.isupper() and name not in FIXED and np.asarray(value).dtype.kind in "if":
                monkeypatch.setattr(module, name, (0.7 * np.asarray(value)).astype(np.asarray(value).dtype).tolist())
                retuned += 1
    assert retuned > 15
    xr.testing.assert_identical(figures(), then)
