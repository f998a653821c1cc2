"""Single moves of the fast sampler against dense Gaussian algebra and enumeration."""

from itertools import product

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats
from support import assert_mean, assert_normal_moments

from tvchol import Model
from tvchol.compiled.lanes import LANES, splat, store
from tvchol.sampler.chains import Chains
from tvchol.sampler.kalman import Dynamics, draw_path, filter_path, integrate_shift
from tvchol.sampler.knots import Knots
from tvchol.sampler.levels import update_levels
from tvchol.sampler.regimes import update_regimes
from tvchol.sampler.start import Regression, coefficient_paths
from tvchol.sampler.state import blank_state
from tvchol.sampler.volatility import MIXTURE
from tvchol.sampler.workspace import new_workspace

RATIO = 0.09
ROOT_RATIO = 0.3


def new_chains(dates, count, generator, static=0):
    x = generator.normal(size=(count, dates)) + generator.normal(size=dates)
    y = x[0] + generator.normal(size=dates)
    return (
        y,
        x,
        Chains(
            Regression.plain(y, x, np.ones(dates))._replace(moving=count - static),
            Model(spike_ratio=RATIO, spike="scaled"),
            LANES,
            np.random.SeedSequence(0),
        ),
    )


@numba.njit
def filter_and_draw(work, knots, slab, scale, phi, prior_mean, prior_variance, shift, summary, deviation):
    dynamics = Dynamics(splat(ROOT_RATIO * scale), splat(scale), splat(phi))
    evidence = filter_path(work, knots, slab, ROOT_RATIO, dynamics, work.moments[0])
    fit, mean, sd = integrate_shift(evidence, splat(prior_mean), splat(prior_variance))
    store(summary, 0, fit)
    store(summary, 1, mean)
    store(summary, 2, sd)
    draw_path(work, knots, splat(0.0) > 0.0, splat(phi), splat(shift), deviation)


def on_random_knots(count, generator):
    """A state and a workspace with so many knots, and the dates of the blocks' centres."""
    edges = np.append(0, generator.choice([1, 1, 2, 5], count).cumsum())
    chains = new_chains(edges[-1], 1, generator)[2]
    state = blank_state(chains.data, 1, Model(), (Knots.at(edges),) * 2, chains.states[0].streams)
    return state, new_workspace(chains.data, chains.prior, state), (edges[:-1] + edges[1:]) / 2


@pytest.mark.slow
@settings(max_examples=40)
@given(st.integers(0, 10**6), st.integers(2, 40), st.floats(1e-3, 30), st.floats(0.01, 0.999))
def test_the_filter_and_the_backward_draw_match_dense_algebra(seed, count, scale, phi):
    generator = np.random.default_rng(seed)
    state, work, centres = on_random_knots(count, generator)
    work.loading[:], work.target[:] = generator.normal(size=(2, count, LANES))
    work.loading[count // 2] = 0  # a gap
    slab, summary = generator.integers(2, size=(count, LANES)).astype(float), np.empty((3, LANES))
    correlation = phi ** np.abs(centres[:, None] - centres)

    def path(noise):
        work.noise[:count], deviation = noise[:, None], np.empty((count, LANES))
        filter_and_draw(work, state.coefficients.knots, slab, scale, phi, 0.4, 2.0, 0.7, summary, deviation)
        return deviation

    # The draw is linear in its noise, so its mean and covariance can be read off exactly.
    mean = path(np.zeros(count))
    root = np.array([path(unit) - mean for unit in np.eye(count)])
    for lane in range(LANES):
        exposure, target = work.loading[:, lane] * np.where(slab[:, lane], 1, ROOT_RATIO), work.target[:, lane]
        link = correlation * scale * exposure
        given_level = scale * exposure[:, None] * link + np.eye(count)
        fit = stats.multivariate_normal.logpdf(target, 0.4 * exposure, given_level + 2 * np.outer(exposure, exposure))
        solved = np.linalg.solve(given_level, exposure)
        precision = 1 / 2 + exposure @ solved
        expected = fit + count / 2 * np.log(2 * np.pi), (0.4 / 2 + target @ solved) / precision, precision**-0.5
        np.testing.assert_allclose(summary[:, lane], expected, rtol=1e-7, atol=1e-8)
        gain = link @ np.linalg.inv(given_level)
        np.testing.assert_allclose(mean[:, lane], gain @ (target - 0.7 * exposure), atol=1e-7)
        np.testing.assert_allclose(root[..., lane].T @ root[..., lane], correlation - gain @ link.T, atol=1e-7)


@numba.njit
def regime_draws(state, work, count):
    draws = np.empty((count, *state.coefficients.slab[0].shape))
    for draw in draws:
        update_regimes(state, 0, ROOT_RATIO, work, False, False)
        draw[:] = state.coefficients.slab[0]
    return draws


@pytest.mark.slow
def test_the_regime_path_matches_enumeration():
    generator, count = np.random.default_rng(1), 10
    state, work, centres = on_random_knots(count, generator)
    (x, y, deviation), paths, gaps = generator.normal(size=(3, count)), state.coefficients, np.diff(centres)
    paths.deviation[0], paths.level[:], paths.slab_scale[:], paths.spike_scale[:] = deviation[:, None], 0.8, 0.5, 0.15
    state.stay_spike[:], state.stay_slab[:], work.loading[:], work.response[:] = 0.7, 0.85, x[:, None], y[:, None]
    draws = regime_draws(state, work, 10_000).swapaxes(1, 2).reshape(-1, count)

    every = np.array(list(product((0, 1), repeat=count)))
    stay = np.array([0.7, 0.85])[every[:, :-1]]
    weights = np.where(np.diff(every) == 0, stay**gaps, gaps * (1 - stay) * stay ** ((gaps - 1) / 2)).prod(axis=1)
    weights *= stats.norm.pdf(y, x * np.where(every, 1, ROOT_RATIO) * (0.8 + 0.5 * deviation)).prod(axis=1)
    assert_mean(draws[:, :, None] * draws[:, None], (every.T * weights) @ every / weights.sum())


@numba.njit
def level_draws(prior, data, state, work, count):
    draws = np.empty((count, *state.coefficients.level.shape))
    for draw in draws:
        state.coefficients.level_variance[:] = 0.3
        update_levels(prior, data, state, work, 1)
        draw[:] = state.coefficients.level
    return draws


@pytest.mark.slow
@pytest.mark.parametrize("static", [0, 4])
def test_the_joint_level_draw_matches_dense_algebra(static):
    generator = np.random.default_rng(2)
    y, x, chains = new_chains(300, 6, generator, static)  # several tiles in both directions, and dates to a knot
    chains.tune(5)
    state = chains.states[0]
    paths, draws = state.coefficients, level_draws(chains.prior, chains.data, state, chains.work, 10_000)
    for lane in range(LANES):
        design, moving = x.copy(), 6 - static
        slab, deviation = (
            each[..., lane].repeat(paths.knots.lengths, axis=1) for each in (paths.slab, paths.deviation)
        )
        design[:moving] *= np.where(slab, 1, ROOT_RATIO)
        target = y - (design[:moving] * paths.slab_scale[:moving, [lane]] * deviation).sum(axis=0)
        weighted = design * state.root_precision[:, lane] ** 2
        covariance = np.linalg.inv(weighted @ design.T + np.diag(1 / 0.3 + paths.bound[:, lane]))
        assert_normal_moments(draws[..., lane], covariance @ weighted @ target, covariance)


@pytest.mark.parametrize("moment", [0, 1, 2])
def test_the_mixture_has_the_moments_of_a_log_chi_square(moment):
    exact = integrate.quad(lambda z: z**moment * np.exp(z) * stats.chi2.pdf(np.exp(z), 1), -80, 6, limit=200)[0]
    assert sum(p * stats.norm.moment(moment, m, np.sqrt(v)) for p, m, v in MIXTURE) == pytest.approx(exact, rel=1e-3)


def test_the_residual_does_not_drift_from_its_definition():
    y, x, chains = new_chains(250, 3, np.random.default_rng(3), static=1)
    chains.tune(3000)
    state = chains.states[0]
    fitted = np.einsum("jt,jtl->tl", x, coefficient_paths(state.coefficients, ROOT_RATIO))
    np.testing.assert_allclose(state.residual, y[:, None] - fitted, atol=1e-10)
