"""The search on arrays: it finds what is planted, and seldom anything else."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_mean, normals

from tvchol.base.spread import in_turn
from tvchol.engine.dispatch import as_tasks
from tvchol.pilot import cycles, search, sizes
from tvchol.pilot.baskets import find_baskets
from tvchol.pilot.tails import shared_inverse_dof
from tvchol.results import timing

SECTOR, NO_SCORES = 1.0 * (np.arange(30) < 10), np.zeros((500, 0))


def prepared(values):
    return search.prepared(values, in_turn)


def unkind(seed, series=20):
    """White, but with heavy tails, dates that are wild for all, volatility that wanders, and gaps."""
    generator = np.random.default_rng(seed)
    swing = np.exp(0.06 * generator.normal(size=(500, series + 1)).cumsum(axis=0))
    values = generator.standard_t(6, (500, series)) * swing[:, 1:] * swing[:, :1]
    values = np.where(
        generator.random(values.shape) < 0.03, np.nan, values / np.sqrt(generator.gamma(4, 0.25, (500, 1)))
    )
    values[:200, 0] = np.nan
    return values


@settings(max_examples=20)
@given(st.integers(0, 999), st.integers(5, 40), st.integers(5, 40))
def test_the_leading_direction_is_the_correlations(seed, dates, series):
    window = search.unit_columns((normals(dates, series, seed) + 2 * normals(dates, 1, seed))[None])
    (value,), _, (vector,) = search.leading(window)
    values, vectors = np.linalg.eigh(window[0].T @ window[0])
    assert value == pytest.approx(values[-1], rel=1e-4) and abs(vector @ vectors[:, -1]) > 0.999


def test_white_errors_seldom_give_anything():
    def found(values):
        ready, tamed = prepared(values), sizes.tamed(values)
        structure = search.brief_factors(ready, NO_SCORES, in_turn, 1), search.moving_pairs(ready, in_turn)
        timed = cycles.cycle(tamed, in_turn), timing.leaders(tamed, in_turn), timing.spikes(values, in_turn)
        return any(
            [*structure, *timed, search.lasting_factor(ready, 0, in_turn), find_baskets(values, np.ones(20, bool))]
        )

    assert sum(found(unkind(seed)) for seed in range(30)) <= 3


def test_a_brief_factor_is_found_with_its_dates_and_loadings_and_a_drifting_loading_is_not():
    spell, market = np.isin(np.arange(500), range(300, 360))[:, None], normals(500, 1, seed=1)
    (found,) = search.brief_factors(prepared(normals(500, 30) + spell * normals(500, 1) * SECTOR), market, in_turn, 4)
    assert (
        abs(found.dates.start - 300) < 15
        and abs(found.dates.stop - 360) < 15
        and set(found.series[:10]) == set(range(10))
    )
    assert abs(np.corrcoef(found.size, SECTOR)[0, 1]) > 0.9
    drifted = prepared(normals(500, 30) + np.linspace(-1.3, 1.3, 500)[:, None] * market * SECTOR)
    assert not search.brief_factors(drifted, market, in_turn, 4) and search.brief_factors(
        drifted, NO_SCORES, in_turn, 4
    )


@pytest.mark.slow
def test_tasks_find_the_pair_that_one_thread_finds_across_blocks(monkeypatch, client):
    values, tie = normals(500, 30), np.where(np.arange(500) < 250, 0.7, -0.7)
    values[:, 27] = tie * values[:, 2] + 0.7 * values[:, 27]
    (whole,) = search.moving_pairs(prepared(values), in_turn)
    monkeypatch.setattr(search, "_BLOCK", 8)
    for run in (as_tasks(None), as_tasks(client)):
        (found,) = search.moving_pairs(prepared(values), run)
        assert (
            list(found.series) == [2, 27]
            and found.dates == whole.dates
            and abs(found.size) == pytest.approx(0.7, abs=0.1)
        )


@pytest.mark.parametrize("dof", [4, 8])
def test_a_shared_weights_degrees_of_freedom_are_recovered(dof):
    weights = np.random.default_rng(0).chisquare(dof, (20, 1000, 1))
    found = [shared_inverse_dof(normals(1000, 30, seed) / np.sqrt(own)) for seed, own in enumerate(weights)]
    assert_mean(found, 1 / dof)
    assert shared_inverse_dof(np.random.default_rng(0).standard_t(dof, (1000, 30))) == 0


@settings(max_examples=10)
@given(st.integers(0, 999), st.integers(4, 30))
def test_a_basket_has_its_members_weights_wherever_it_stands(seed, members):
    generator = np.random.default_rng(seed)
    values = (normals(400, 31, seed) + normals(400, 1, seed)) * generator.uniform(0.5, 2, 31)
    row, *others = generator.permutation(31)
    weights = np.isin(np.arange(31), others[:members]) * generator.uniform(0.5, 1.5, 31) / members
    values[:, row] = values @ weights + 0.01 * generator.normal(size=400)
    (basket,) = find_baskets(values, np.ones(31, bool))
    assert basket.row == row and np.abs(basket.weights - weights).max() < 0.005
