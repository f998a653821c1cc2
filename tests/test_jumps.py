"""One series' jump must not erase the others' risk, and a real change must not be hidden."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support import factor_returns, normals, pair, returns, short_fit, sound_fit

from tvchol import Model, TvcholWarning
from tvchol.pilot.movement import shows_movement

PAIR = pair(np.full(460, 0.9))


def correlation(covariance):
    return covariance[..., 0, 1] / np.sqrt(covariance[..., 0, 0] * covariance[..., 1, 1])


@pytest.fixture(scope="module", params=["ab", "ba"])
def fit(request):
    return sound_fit(PAIR[:400], order=list(request.param), dates="latest")


@pytest.mark.parametrize("jump", [4, -6, 10, 40])
def test_after_a_jump_the_other_series_keeps_its_risk(fit, jump):
    new = PAIR[400:410].copy()
    new.iloc[5] = [jump, 0]
    found = fit.filter(new, weights={"b": 1}, levels=[0.01], particles=1024)
    calm = fit.filter(PAIR[400:410], weights={"b": 1}, levels=[0.01], particles=1024)["value_at_risk"][6:]
    np.testing.assert_allclose(calm, 2.33 * PAIR["b"][:400].std(), rtol=0.1)
    np.testing.assert_allclose(found["value_at_risk"][6:], calm, rtol=0.15)
    np.testing.assert_allclose(correlation(found["covariance"].values[6:]), 0.9, atol=0.15)
    assert found["log_score"][5] < -12  # the density is still that of the jump itself


def test_a_lasting_break_is_found_as_fast_as_without_the_guard(fit, monkeypatch):
    new = pd.DataFrame(normals(25, 2), PAIR.index[400:425], PAIR.columns)
    guarded = correlation(fit.filter(new, particles=1024)["covariance"].values)
    design = fit._stored.design
    monkeypatch.setattr(fit._stored, "design", replace(design, tuning=design.tuning._replace(jump_given_others=np.inf)))
    unguarded = correlation(fit.filter(new, particles=1024)["covariance"].values)
    assert guarded[-4:].max() < 0.45 and guarded.mean() < unguarded.mean() + 0.03


@pytest.mark.parametrize("series", [0, 1])
def test_a_bad_print_leaves_the_smoothed_correlation(series):
    data = pair(np.full(400, 0.8))
    data.iloc[200, series] += 15
    assert sound_fit(data, dates=[201]).correlation().isel(row=0, col=1).mean() == pytest.approx(0.8, abs=0.1)


def test_a_split_moves_neither_the_factors_nor_the_others_risk():
    data = factor_returns(310, 8)[0] / 100
    fit, split = sound_fit(data[:300], model=Model(factors=1), dates="latest"), data[300:].copy()
    split.iloc[5, 0] = np.log(0.5)
    others = dict.fromkeys(data.columns[1:], 1)
    with pytest.warns(TvcholWarning, match=r"a on 2021-03-03 \(-0.693, \d+ sd, probably a split") as caught:
        found = fit.track(particles=256).update(split, weights=others)["value_at_risk"]
    assert caught.pop(TvcholWarning).filename == __file__
    np.testing.assert_allclose(found, fit.filter(data[300:], weights=others, particles=256)["value_at_risk"], rtol=0.1)


@pytest.mark.filterwarnings("error:These jumps")
def test_a_fit_names_a_jump_and_passes_over_a_shared_crash():
    data = returns(200, 4)
    data.iloc[50] -= 20 * data.std()
    short_fit(data)
    data.iloc[120, 2] = 100
    with pytest.warns(TvcholWarning, match=r"no other series: c on 2020-06-17 \(100, \d+ sd[^)]*\)\. "):
        short_fit(data)


def test_the_test_for_movement_sees_a_short_spell_and_seldom_cries_wolf():
    x, noise, spell = normals(600, 1000), normals(600, 1000, seed=1), np.arange(600) >= 540

    def share_found(size):
        moved = noise - size * spell[:, None] * x
        return np.mean([shows_movement(moved[:, j], x[:, [j]], x[:, :0])[0] for j in range(1000)])

    assert share_found(0.7) > 0.8 and share_found(0) < 0.06
