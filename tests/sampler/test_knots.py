import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tvchol
from tvchol.compiled.half import LARGEST_HALF
from tvchol.sampler.by_date import Movement
from tvchol.sampler.chains import Chains
from tvchol.sampler.knots import Knots
from tvchol.sampler.start import Regression


def tuned(beta, noise, seed=0, model=tvchol.Model(), **options):  # noqa: B008
    x, error = np.random.default_rng(seed).normal(size=(2, len(beta)))
    regression = Regression.plain(beta * x + noise * error, x[None], np.ones(len(beta)))
    chains = Chains(regression, model, 4, np.random.SeedSequence(seed), **options)
    chains.tune(110)
    return chains


@given(st.integers(1, 3000), st.integers(0, 5), st.integers(0, 10**6))
def test_knots_cover_the_dates_end_on_a_single_one_and_are_only_ever_split(dates, power, seed):
    knots = Knots.spaced(dates, 2**power)
    paths = np.random.default_rng(seed).standard_t(2, (2, len(knots.starts)))
    finer = knots.refined(paths, np.ones(paths.shape)) or knots
    for each in (knots, finer):
        assert (
            each.lengths.sum() == dates
            and each.lengths[-1] == 1 <= each.lengths.min() <= each.lengths.max() <= 2**power
        )
        np.testing.assert_array_equal(each.gaps[each.gap_of[:-1]], np.diff(each.starts + each.lengths / 2))
    assert np.isin(knots.edges, finer.edges).all()


@pytest.mark.parametrize("date", [400, 407, 411])
def test_a_sharp_break_is_dated_sharply_and_the_quiet_dates_keep_long_blocks(date):
    chains = tuned(np.where(np.arange(1000) < date, 0.0, 2.0), 0.3)
    chains.sample(200)
    path = chains.means(np.eye(1), 1.0)["beta"].mean(axis=0)[:, 0]
    assert np.abs(np.flatnonzero(path > 1).min() - date) <= 2 and path[date - 4] < 0.3 and path[date + 4] > 1.6
    assert len(chains.states[0].coefficients.knots.starts) < 400


def test_a_constant_coefficient_needs_few_knots_and_the_papers_model_has_none():
    assert len(tuned(np.ones(1000), 1.0).states[0].coefficients.knots.starts) < 100
    state = tuned(np.ones(1000), 1.0, model=tvchol.Model.paper()).states[0]
    assert len(state.coefficients.knots.starts) == len(state.log_variance.knots.starts) == 1000


def test_knots_agree_with_every_date_on_a_moving_path():
    truth, found = np.sin(np.arange(1000) / 60), []
    for knots in (True, False):
        draws = tuned(truth, 1.0, model=tvchol.Model(knots=knots)).draw(200, 3).coefficients(np.ones(1))[..., 0]
        found.append((draws.mean(axis=(0, 1)), draws.std(axis=(0, 1))))
    (mean, sd), (exact_mean, exact_sd) = found
    assert np.sqrt(np.mean(((mean - exact_mean) / exact_sd) ** 2)) < 0.25 and 0.9 < sd.mean() / exact_sd.mean() < 1.1


def test_the_draws_of_some_dates_are_those_of_all():
    dates, truth = np.array([0, 3, 250, 251, 498, 499]), np.sin(np.arange(500) / 60)
    every, some = (tuned(truth, 1.0, dates=chosen).draw(9, 1) for chosen in (None, dates))
    assert some.beta.shape[3] <= 2 * len(dates)
    np.testing.assert_array_equal(some.coefficients(np.ones(1)), every.coefficients(np.ones(1))[:, :, dates])


def test_distances_are_rounded_to_half_precision_as_numpy_does():
    halves = np.arange(0x7C00, dtype=np.uint16).view(np.float16).astype(np.float32)
    values = np.concatenate([halves, (halves[1:] + halves[:-1]) / 2, -np.geomspace(1e-9, 1e9, 10**5), [0]], dtype="f4")
    out, none = np.empty((1, 1, 1, len(values) - 1), np.float16), np.zeros((1, 0, len(values)))
    position = np.arange(len(values), dtype=float)
    Movement(
        values[None, None, None], position, np.zeros((1, 1)), none[None, ..., :1].mT, none, np.arange(1)
    ).distances(out)
    np.testing.assert_array_equal(out.ravel(), values[:-1].clip(-LARGEST_HALF, LARGEST_HALF).astype(np.float16))
