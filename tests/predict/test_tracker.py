import json
import re
import shutil
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support import ROOT, assert_mean, autoregression, files, normals, returns, short_fit, sound_fit

import tvchol
from tvchol import Model, Tracker, TvcholError, TvcholWarning
from tvchol.store.location import Location

DATA = returns(330)
OLD, NEW = DATA[:300], DATA[300:]
WEIGHTS = {"a": 0.5, "b": -0.2, "d": 0.7}
DENSE = np.array([0.5, -0.2, 0, 0.7])


@pytest.fixture(scope="module")
def fit():
    return sound_fit(OLD, orderings=2, dates=100)


@pytest.fixture(scope="module")
def awkward():
    """Lags, outside regressors, gaps, and rows with terms that have no path."""
    data = autoregression([0.5 * np.eye(5)], 130)
    data, exog = (
        data.mask(np.random.default_rng(0).random(data.shape) < 0.08),
        pd.DataFrame(normals(130, 1), data.index),
    )
    fit = short_fit(data[:118], model=Model(lags=2, max_paths=2), exog=exog, orderings=2)
    return fit, data[118:], exog


@pytest.mark.slow
@settings(max_examples=4)
@given(st.sets(st.integers(1, 11), max_size=4))
def test_any_split_with_saves_between_gives_exactly_what_one_filter_call_gives(awkward, tmp_path_factory, cuts):
    (fit, new, exog), path = awkward, tmp_path_factory.mktemp("state")
    tracker, parts, options = fit.track(particles=64), [], {"exog": exog, "weights": np.arange(5.0)}
    for first, last in zip([0, *sorted(cuts)], [*sorted(cuts), 12], strict=True):
        parts.append(tracker.update(new.iloc[first] if last == first + 1 else new[first:last], **options))
        tracker.save(path)
        tracker = Tracker.open(path)
    xr.testing.assert_identical(xr.concat(parts, "time", data_vars="all"), fit.filter(new, particles=64, **options))
    future = np.zeros((15, 1))
    future[:12] = exog[118:]
    xr.testing.assert_identical(
        tracker.forecast(3, paths=5, exog=future[12:]),
        fit.forecast(3, paths=5, new_data=new, exog=future, particles=64),
    )


def test_an_overlapping_table_gives_the_new_rows_only_and_revisions_are_reported(fit):
    tracker, expected = fit.track(), fit.filter(NEW)
    xr.testing.assert_identical(tracker.update(DATA[:310]), expected.isel(time=slice(10)))
    assert tracker.update(DATA[:310]).sizes["time"] == 0 and tracker.time == DATA.index[309]
    revised = DATA.copy()
    revised.iloc[305, 1] += 1
    with pytest.warns(TvcholWarning, match="1 old values were revised, first b on 2021-03-03"):
        xr.testing.assert_identical(tracker.update(revised), expected.isel(time=slice(10, None)))


def test_a_refused_update_changes_nothing(fit):
    tracker = fit.track()
    for rows, options in [
        (NEW[["a", "b"]], {}),
        (NEW, {"weights": [1]}),
        (NEW.to_numpy(), {}),
        (NEW.iloc[0].rename(None), {}),
    ]:
        with pytest.raises(TvcholError):
            tracker.update(rows, **options)
    xr.testing.assert_identical(tracker.update(NEW), fit.filter(NEW))


@pytest.mark.parametrize("writes", [1, 2])
def test_a_save_that_is_cut_short_leaves_the_old_state(fit, tmp_path, monkeypatch, writes):
    tracker, write, calls = fit.track(particles=16), Location.write, []
    tracker.save(tmp_path)
    tracker.update(NEW)

    def fail_later(location, contents, drafts=""):
        if len(calls) == writes:
            raise KeyboardInterrupt
        calls.append(write(location, contents, drafts))

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Location, "write", fail_later)
        tracker.save(tmp_path)
    assert Tracker.open(tmp_path).time == OLD.index[-1]
    tracker.save(tmp_path)
    assert Tracker.open(tmp_path).time == NEW.index[-1] and len(list(tmp_path.iterdir())) == 2


def test_a_state_is_plain_zarr_and_its_faults_are_refused(fit, tmp_path):
    fit.track(particles=16).save(tmp_path / "state")
    (group,) = xr.open_datatree(tmp_path / "state", engine="zarr").children.values()
    np.testing.assert_array_equal(group["seen"], OLD)
    fit.save(tmp_path / "fit")
    before = files(tmp_path / "fit")
    with pytest.raises(TvcholError, match="not a tracker's state"):
        fit.track(particles=16).save(tmp_path / "fit")
    assert files(tmp_path / "fit") == before
    (chunk,) = (tmp_path / "state").glob("*/float64/c/0")
    for damage in (lambda: chunk.write_bytes(b"x" + chunk.read_bytes()[1:]), chunk.unlink):
        damage()
        with pytest.raises(TvcholError, match="damaged"):
            Tracker.open(tmp_path / "state")
    root = json.loads((tmp_path / "state/zarr.json").read_text())
    root["attributes"]["tracker_version"] += 1
    (tmp_path / "state/zarr.json").write_text(json.dumps(root))
    with pytest.raises(TvcholError, match="Upgrade"):
        Tracker.open(tmp_path / "state")
    before = files(tmp_path)
    with pytest.raises(TvcholError, match="Upgrade"):
        fit.track(particles=16).save(tmp_path / "state")
    assert files(tmp_path) == before


def test_a_field_that_a_saved_state_lacks_takes_its_default(fit, tmp_path, monkeypatch):
    class Later(NamedTuple):
        added: float = 7.0
        variance: np.ndarray = None
        values: np.ndarray = None

    fit.track(particles=16).save(tmp_path)
    monkeypatch.setattr("tvchol.predict.filter.packing.Recent", Later)
    recent = Tracker.open(tmp_path)._track.series.recent
    assert recent.added == 7 and recent.values.shape == (0, 4)


def test_a_version_1_state_opens_and_goes_on(tmp_path):
    """The state must never be made again."""
    shutil.unpack_archive(ROOT / "tests/store/tracker1.zarr.zip", tmp_path)
    tracker = Tracker.open(tmp_path)
    np.testing.assert_allclose(
        tracker.forecast()["covariance"], np.load(ROOT / "tests/store/tracker1_covariance.npy"), rtol=1e-6
    )
    assert np.isfinite(tracker.update(returns(45, 3)[40:])["log_score"]).all()


def test_one_very_quiet_day_is_not_taken_for_other_units(fit):
    with warnings.catch_warnings(action="error"):
        assert np.isfinite(fit.track(particles=16).update(NEW[:1] * 0 + 0.04 * OLD.abs().mean())["log_score"]).all()


@pytest.mark.parametrize(
    ("new", "message"),
    [
        (NEW[20:21], "skipped between 2021-02-23 and 2021-03-24"),
        (NEW.drop(NEW.index[5:10]), "skipped between"),
        (NEW / 100, "smaller than.*other units"),
        (NEW[:1] / 100, "smaller than.*other units"),
        (NEW[:1] + 100, "as large as.*other units"),
        (NEW.assign(c=NEW["c"] / 100), "values of c .*other units"),
        (100 * np.exp(NEW.cumsum() / 100), "price levels"),
    ],
)
def test_guards(fit, new, message):
    tracker = fit.track(particles=16)
    for call in (
        lambda: fit.filter(new, particles=16),
        lambda: fit.forecast(new_data=new, particles=16),
        lambda: tracker.update(new, accept=True),
    ):
        with pytest.warns(TvcholWarning, match=message):
            call()
    tracker = fit.track(particles=16)
    with pytest.raises(TvcholError, match=f"{message}.*accept=True"):
        tracker.update(new)
    assert tracker.time == OLD.index[-1]


@pytest.mark.parametrize("frequency", ["B", "D", "W", "ME", "QS", "h"])
def test_a_calendar_is_followed_without_a_word_and_a_skip_is_not(frequency):
    data = returns(60, 2).set_axis(pd.date_range("2001-01-01", periods=60, freq=frequency))
    fit = short_fit(data[:50])
    assert (
        fit.filter(10 * data[52 if frequency == "B" else 50 :], particles=16).sizes["time"] >= 8
    )  # Easter, and a crash
    with pytest.warns(TvcholWarning, match="skipped"):
        fit.filter(data[54 if frequency == "B" else 51 :], particles=16)


def test_under_normal_errors_the_risk_is_the_normal_one():
    model = Model(coefficients="constant", volatility="constant", errors="normal", common_scale=False)
    tracker = sound_fit(returns(2000) + 0.1, model=model, dates=1000).track()
    ahead, found = tracker.forecast(), tracker.risk(WEIGHTS, annualize=True, drift="fitted")
    mean, covariance, z = ahead["mean"].values[0], ahead["covariance"].values[0], stats.norm.ppf(found["level"])
    sd, shares = np.sqrt(DENSE @ covariance @ DENSE), DENSE * (covariance @ DENSE)
    np.testing.assert_allclose(found["value_at_risk"], -z * sd - DENSE @ mean, rtol=2e-3)
    tail = stats.norm.pdf(z) / found["level"].values
    np.testing.assert_allclose(
        found["expected_shortfall_contribution"], np.outer(tail, shares / sd) - DENSE * mean, atol=0.01
    )
    assert float(found["volatility"]) == pytest.approx(sd * np.sqrt(252))
    week = tracker.risk(WEIGHTS, horizon=5, drift="fitted")
    np.testing.assert_allclose(week["value_at_risk"], -z * sd * np.sqrt(5) - 5 * DENSE @ mean, rtol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [1, 4])
def test_with_heavy_tails_the_risk_matches_simulated_paths(horizon):
    data = OLD * np.sqrt(4 / np.random.default_rng(0).chisquare(4, OLD.shape))
    fit = sound_fit(data, orderings=2, dates=100)
    found, paths = (
        fit.track().risk(WEIGHTS, horizon, paths=200_000, drift="fitted"),
        fit.forecast(horizon, paths=40_000, seed=2)["paths"],
    )
    losses = -paths.values.sum(axis=1) * DENSE
    beyond = losses.sum(axis=1)[:, None] > found["value_at_risk"].values
    assert_mean(beyond, found["level"].values)
    assert_mean(
        (losses[:, None] * beyond[..., None])[..., DENSE != 0],
        (found["expected_shortfall_contribution"] * found["level"]).values[:, DENSE != 0],
    )
    for name in ("volatility", "value_at_risk", "expected_shortfall"):
        np.testing.assert_allclose(found[f"{name}_contribution"].sum("row"), found[name], rtol=1e-6)


@pytest.mark.slow
def test_the_filters_risk_is_the_trackers_and_its_pit_is_uniform(fit):
    new = returns(1300)[300:]
    found = fit.filter(new, weights=WEIGHTS, particles=128, calibrate=False)
    np.testing.assert_allclose(
        found["value_at_risk"][0], fit.track(particles=128).risk(WEIGHTS, calibrate=False)["value_at_risk"], rtol=1e-6
    )
    assert stats.kstest(found["pit"], "uniform").pvalue > 0.001
    np.testing.assert_array_equal(
        (found["pit"] < found["level"]).transpose("time", "level"), -found["portfolio_return"] > found["value_at_risk"]
    )


def test_dated_weights_hold_until_the_next_row(fit):
    dated = pd.DataFrame({"b": [1.0, 0], "c": [0, 2.0]}, NEW.index[[0, 12]])
    found, first, second = (
        fit.filter(NEW, weights=weights, calibrate=False)["value_at_risk"] for weights in (dated, {"b": 1}, {"c": 2})
    )
    np.testing.assert_allclose(found, np.vstack([first[:12], second[12:]]))
    with pytest.raises(TvcholError, match="no row on or before"):
        fit.filter(NEW, weights=dated[1:])
    with pytest.raises(TvcholError, match=r"such as 0\.01 for 99%"):
        fit.filter(NEW, weights=dated, levels=[0.99])


@pytest.mark.slow
def test_stress_and_beta_give_the_regression_whatever_the_order():
    data, scale = returns(1500, 3), np.linspace(1, 2, 3)
    for order in ("abc", "cba"):
        fit = sound_fit(data, order=list(order), dates=500)
        shocked = fit.track().stress({"c": -5})
        np.testing.assert_allclose(shocked["mean"], -5 * np.array([0.25, 0.375, 1]), rtol=0.2)
        np.testing.assert_allclose(shocked["sd"], np.sqrt([1.5, 1.5, 0]) * scale, rtol=0.15)
        covariance = fit.covariance()
        np.testing.assert_allclose(fit.beta("c"), covariance.sel(col="c") / covariance.sel(row="c", col="c"))
    mixed = covariance.values @ [1, 0, 2]
    np.testing.assert_allclose(fit.beta({"a": 1, "c": 2}, series="b")[..., 0], mixed[..., 1] / (mixed @ [1, 0, 2]))


def test_latest_weekends_and_annualising(fitted):
    xr.testing.assert_identical(
        fitted.volatility("latest").compute(), fitted.volatility(fitted.data.index[-1]).compute()
    )
    np.testing.assert_allclose(fitted.volatility(annualize=True), np.sqrt(252) * fitted.volatility())
    np.testing.assert_allclose(
        fitted.portfolio({"a": 1}, annualize=12)["mean"], np.sqrt(12) * fitted.portfolio({"a": 1})["mean"]
    )
    with pytest.raises(tvchol.TvcholError, match="nearest are 2020-01-03 and 2020-01-06"):
        fitted.covariance("2020-01-04")


def test_the_particles_are_saved_in_single_precision(tmp_path, fitted):
    """That it goes on exactly all the same is tested above."""
    tracker = fitted.track(particles=16)
    tracker.update(returns(153, 5).iloc[150:].mask(np.eye(3, 5, dtype=bool)))
    tracker.save(tmp_path)
    arrays = [json.loads(path.read_text()) for path in tmp_path.glob("*/float*/zarr.json")]
    types = {name: array["data_type"] for array in arrays for name, *_ in array["attributes"]["lists"]}
    assert {kind for name, kind in types.items() if re.search("terms|errors|latents", name)} == {"float32"}
