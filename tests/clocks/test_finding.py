from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import logsumexp
from support import equicorrelated, normals, slow_noise

from tvchol.base.spread import in_turn
from tvchol.clocks import course
from tvchol.clocks.matrix import change_along
from tvchol.clocks.scales import own_log_scales, slope_weights
from tvchol.clocks.scores import Scores
from tvchol.clocks.search import find_clocks

LATE = np.arange(500) >= 300


def clocks(values):
    values = np.asarray(values)
    return find_clocks(values - np.nanmean(values, axis=0), np.zeros((len(values), 0)), True, in_turn).every


def test_the_hidden_levels_agree_with_a_sum_over_all_paths():
    logs, paths = normals(12, 2), np.array(list(product((0, 1), repeat=12)))
    switches, rates = np.abs(np.diff(paths)).sum(axis=1), course._SWITCHES[:, None] / 12
    joint = logs[np.arange(12), paths].sum(axis=1) + switches * np.log(rates) + (11 - switches) * np.log1p(-rates)
    joint = logsumexp(joint, axis=0) - np.log(2 * len(rates))
    total, chance = course._hidden(logs)
    np.testing.assert_allclose(total, logsumexp(joint))
    np.testing.assert_allclose(chance, np.exp(joint - total) @ paths)


def test_log_ratios_are_those_of_two_normals():
    is_upper = np.arange(20_000) < 5000
    values = normals(20_000, 1)[:, 0] + is_upper
    slope, intercept = np.polyfit(values, course.log_ratios(values, 1.0 * is_upper), 1)
    assert abs(slope - 1) < 0.08 and abs(intercept + 0.5) < 0.06  # four standard errors


@pytest.mark.parametrize("path", [1.0 * LATE, 1.0 * (np.abs(np.arange(500) - 200) < 50), np.linspace(0, 1, 500)])
def test_a_clock_follows_a_step_a_spell_and_a_ramp(path):
    first, *_ = clocks(equicorrelated(0.1 + 0.6 * path, 8))
    assert abs(np.corrcoef(first.course.mean, path)[0, 1]) > 0.9 and first.of_correlation > 0.99


@pytest.mark.parametrize("kind", ["plain", "heavy", "wobbling", "persistent", "gaps"])
def test_steady_correlations_seldom_get_a_clock(kind):
    def data(seed):
        z = slow_noise(500, 7, 0.7 * (kind == "persistent"), seed)
        values = z[:, 1:] + z[:, :1]
        if kind == "heavy":
            values /= np.sqrt(np.mean(normals(500, 4, seed) ** 2, axis=1, keepdims=True))
        values[:200, 0] *= np.nan if kind == "gaps" else 1
        return values * np.exp(0.4 * slow_noise(500, 6, 0.98, seed) * (kind == "wobbling"))

    assert sum(any(each.of_correlation > 0.9 for each in clocks(data(seed))) for seed in range(10)) <= 1


def test_a_step_of_volatility_is_not_one_of_correlation():
    values = equicorrelated(np.full(500, 0.4), 6).to_numpy(copy=True)
    values[LATE, 0] *= 2.5
    (found,) = clocks(values)
    assert found.of_volatility > 0.9 and found.of_correlation < 0.5
    assert abs(np.corrcoef(found.course.mean, LATE)[0, 1]) > 0.95


def test_one_pair_among_many_is_found_and_the_others_are_left_alone():
    values = normals(500, 20)
    values[LATE, 7] = 0.7 * values[LATE, 3] + np.sqrt(0.51) * values[LATE, 7]
    change = change_along(Scores.of(values, 1), slope_weights(1.0 * LATE[:, None])[0], np.zeros(20)).matrix
    assert abs(change[3, 7] - 0.7) < 0.2
    change[3, 7] = change[7, 3] = 0
    assert np.sqrt(np.mean(change**2)) < 0.03  # where two sample correlations have 0.09


@pytest.mark.slow
@settings(max_examples=8)
@given(st.integers(0, 1000), st.floats(-12, 12))
def test_clocks_do_not_depend_on_units(seed, power):
    values = equicorrelated(0.1 + 0.6 * LATE, 4, seed).to_numpy()
    first, second = clocks(values)[0], clocks(values * 10.0 ** (power * np.arange(4) / 3))[0]
    np.testing.assert_allclose(first.course.mean, second.course.mean, atol=1e-3)


def test_a_scale_follows_a_moving_size_and_leaves_a_steady_one():
    truth = 0.5 * slow_noise(1000, 1, 0.99) * [0, 1]
    found = own_log_scales(normals(1000, 2) * np.exp(truth), 1)
    assert found[:, 0].std() < 0.03 and np.corrcoef(found[:, 1], truth[:, 1])[0, 1] > 0.8


@pytest.mark.slow
def test_a_short_smooth_field_seldom_gets_a_clock():
    places = np.indices((10, 10)).reshape(2, -1).T
    sizes, modes = np.linalg.eigh(np.exp(-np.sum((places[:, None] - places) ** 2, axis=2) / 12))
    root = modes * np.sqrt(sizes.clip(1e-4))
    assert sum(bool(clocks(normals(150, 100, seed) @ root.T)) for seed in range(10)) <= 1


@pytest.mark.slow
def test_a_strong_change_in_a_wide_panel_has_no_echo():
    def count(seed):
        values = normals(400, 100, seed)
        values[200:, :25] = (values[200:, :25] + normals(200, 1, seed)) / np.sqrt(2)
        return len(clocks(values))

    assert [count(seed) for seed in (2, 3, 4)] == [1, 1, 1]
