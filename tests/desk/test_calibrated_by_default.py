"""Every risk figure is corrected by the portfolio's record, whether or not the tracker was told of it in time."""

import numpy as np
import pytest
import xarray as xr
from support import returns, short_fit

from tvchol import Tracker

pytestmark = pytest.mark.filterwarnings("ignore::tvchol.TvcholWarning")
DATA, WEIGHTS = returns(260, 3) / 100, {"a": 0.5, "b": 0.3, "c": 0.2}
WILD = DATA[200:] * np.linspace(2, 8, 60)[:, None]


@pytest.fixture(scope="module")
def fit():
    return short_fit(DATA[:200], dates="latest")


def tracked(fit, rows, weights=None):
    (tracker := fit.track(particles=64)).update(rows, weights=weights, accept=True)
    return tracker


def test_a_record_is_made_after_the_event_and_survives_a_save(fit, tmp_path):
    told, untold = tracked(fit, WILD, WEIGHTS).risk(WEIGHTS), tracked(fit, WILD)
    untold.save(tmp_path)
    found = untold.risk(WEIGHTS)
    xr.testing.assert_identical(Tracker.open(tmp_path).risk(WEIGHTS), found)
    assert found.attrs["record_dates"] == 60
    np.testing.assert_allclose(found["volatility"], told["volatility"], rtol=1e-4)
    np.testing.assert_allclose(found["value_at_risk"], told["value_at_risk"], rtol=0.11)  # one loss beyond it


def test_headlines_and_splits_are_the_calibrated_ones_and_add_up(fit):
    tracker = tracked(fit, WILD)
    risk, plain = tracker.risk(WEIGHTS, drift="fitted"), tracker.risk(WEIGHTS, drift="fitted", calibrate=False)
    assert risk["volatility"] > 1.1 * plain["volatility"]
    for name in ("volatility", "value_at_risk", "expected_shortfall"):
        np.testing.assert_allclose(risk[name], plain[f"calibrated_{name}"])
        np.testing.assert_allclose(risk[f"{name}_contribution"].sum("row"), risk[name])
    parts, expected = tracker.explain(WEIGHTS, since=WILD.index[-5]), tracker.risk(WEIGHTS)["volatility"]
    np.testing.assert_allclose([parts["volatility"], tracker.stress(None, weights=WEIGHTS)["portfolio_sd"]], expected)
    np.testing.assert_allclose(
        parts["previous_volatility"], tracked(fit, WILD[:-4]).risk(WEIGHTS)["volatility"], rtol=1e-4
    )
    daily, own = (fit.filter(WILD, weights=WEIGHTS, particles=64, calibrate=each) for each in (True, False))
    np.testing.assert_array_equal(daily["value_at_risk"], own["calibrated_value_at_risk"])
    assert (daily["value_at_risk"][-1] > own["value_at_risk"][-1]).all()


@pytest.mark.parametrize("weights", [WEIGHTS, None])
def test_a_split_stays_out_of_the_record(fit, weights):
    split = DATA[200:].copy()
    split.iloc[30, 0] += np.log(0.5)
    clean, found = (tracked(fit, rows, weights).risk(WEIGHTS) for rows in (DATA[200:], split))
    assert found.attrs["record_dates"] == 59
    np.testing.assert_allclose(found["value_at_risk"], clean["value_at_risk"], rtol=0.15)
