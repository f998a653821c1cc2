"""The particle filter against exact filters, where those exist."""

from itertools import product

import numpy as np
import pytest
from scipy import stats
from scipy.special import gammaln
from support import ar1_correlation, assert_mean

from tvchol.compiled.streams import new_streams
from tvchol.predict.filter.cloud import Cloud, ErrorParameters, Latents, Rules, TermParameters
from tvchol.predict.filter.particles import Observations, RowForecast, filter_dates
from tvchol.predict.filter.start import in_lanes

PHI, SCALE, ROOT_RATIO, NOISE = 0.9, 0.6, 0.3, 0.5


def run(y, x, weight, size, seed=0, stay=(0.5, 1.0), volatility=(0.0, 0.0), dof=np.inf, static=0, is_rounded=False):
    """From the slab, with levels N(0.5, 1) and stationary deviations. The weights enter as a driver."""
    dates, inputs = x.shape
    count, ratio = inputs - static, gammaln((dof + 1) / 2) - gammaln(dof / 2) if dof < np.inf else 0.0
    terms = TermParameters(*(np.full((1, count), value) for value in (ROOT_RATIO * SCALE, SCALE, PHI, *stay)))
    errors = ErrorParameters(*(np.array([[value]]) for value in (np.log(NOISE), *volatility, dof, ratio, 1.0)))
    rules = Rules(
        terms,
        errors,
        np.eye(count, inputs),
        np.zeros(count),
        np.zeros((inputs, inputs)),
        0.0,
        1.0,
        ROOT_RATIO,
        0.002,
        dof < np.inf,
        is_rounded,
    )
    first = np.repeat([0.5, 0.0], count), np.eye(2 * count)[np.tril_indices(2 * count)], np.ones(count), [0], [0]
    parts = (
        kind(*(in_lanes(np.tile(row, (size, 1))) for row in rows))
        for kind, rows in ((TermParameters, terms), (ErrorParameters, errors), (Latents, first))
    )
    is_static, streams = 1.0 * (np.arange(inputs) >= count), new_streams(np.random.SeedSequence(seed).spawn(4))
    cloud = Cloud(*parts, np.full((size // 4, 4), 1 / size), 0.5 * is_static, np.diag(is_static), streams)
    drivers, nothing = -2 * np.log(np.where(weight > 0, weight, 1))[:, None], np.zeros((0, inputs, inputs))
    seen = Observations(np.where(weight > 0, y, np.nan), x, drivers, np.zeros(dates), np.full(dates, -1), nothing)
    out = RowForecast(np.zeros((dates, inputs)), np.zeros((dates, inputs, inputs), np.float32), *np.zeros((6, dates)))
    filter_dates(rules, cloud, seen, out)
    return out


@pytest.mark.parametrize("static", [0, 3])
def test_it_is_the_exact_kalman_filter_when_nothing_switches(static):
    generator = np.random.default_rng(0)
    y, x, weight = generator.normal(size=15), generator.normal(size=(15, 3)), generator.uniform(0.5, 2, 15)
    weight[[4, 5]] = 0
    found, path = run(y, x, weight, 32, static=static), 1 + (static == 0) * SCALE**2 * ar1_correlation(PHI, 15)
    for t in range(15):
        past = np.flatnonzero(weight[:t])
        link = x[past].T * path[t, past]
        gain = link @ np.linalg.inv(x[past] @ x[past].T * path[np.ix_(past, past)] + np.diag(NOISE / weight[past] ** 2))
        mean, covariance = 0.5 + gain @ (y[past] - 0.5 * x[past].sum(axis=1)), path[t, t] * np.eye(3) - gain @ link.T
        np.testing.assert_allclose(found.beta_mean[t], mean, atol=1e-10)
        np.testing.assert_allclose(found.beta_covariance[t], covariance, atol=1e-6)
        if weight[t]:
            sd = np.sqrt(x[t] @ covariance @ x[t] + NOISE / weight[t] ** 2)
            np.testing.assert_allclose(found.log_density[t], stats.norm.logpdf(y[t], x[t] @ mean, sd))
    assert not found.log_density[[4, 5]].any()


def test_the_likelihood_under_switching_matches_enumeration():
    y, x = np.array([2.5, -0.1, 0.2, 0.1, -2.2, 3.0]), np.array([1.2, -1.5, 1.8, 1.1, -0.9, 1.4])
    transition, exact = np.array([[0.7, 0.3], [0.2, 0.8]]), 0.0
    for slab in map(np.array, product((0, 1), repeat=6)):
        loading = x * np.where(slab, 1, ROOT_RATIO)
        covariance = np.outer(loading, loading) * (1 + SCALE**2 * ar1_correlation(PHI, 6)) + NOISE * np.eye(6)
        exact += transition[[1, *slab[:-1]], slab].prod() * stats.multivariate_normal.pdf(y, 0.5 * loading, covariance)
    runs = [run(y, x[:, None], np.ones(6), 64, seed, stay=(0.7, 0.8)) for seed in range(1500)]
    assert_mean(np.exp([found.log_density.sum() for found in runs]), exact)


def test_volatility_and_a_jump_under_t_errors_match_a_grid_filter():
    y, grid, (spread, phi), dof = np.array([0.3, -1.4, 12.0, 0.9, -0.2]), np.linspace(-7, 7, 1401), (0.8, 0.85), 5.0
    step = stats.norm.pdf(grid, phi * grid[:, None], spread * np.sqrt(1 - phi**2)) * (grid[1] - grid[0])
    mass, variances = 1.0 * (np.arange(1401) == 700), []
    for value in y:
        mass = mass @ step
        variances.append(NOISE * mass @ np.exp(grid) / mass.sum())
        mass *= stats.t.pdf(value, dof, scale=np.sqrt(NOISE * np.exp(grid) * (dof - 2) / dof))
    runs = [run(y, np.zeros((5, 0)), np.ones(5), 4096, seed, volatility=(spread, phi), dof=dof) for seed in range(100)]
    assert_mean(np.exp([found.log_density.sum() for found in runs]), mass.sum())
    assert_mean([found.variance[1:] for found in runs], variances[1:])


def test_rounding_to_single_precision_does_not_add_up():
    generator = np.random.default_rng(0)
    x = generator.normal(size=(3000, 3)) + 30 * generator.normal(size=(3000, 1))  # near-copies
    y = x.sum(axis=1) + generator.normal(size=3000)
    exact, rounded = (run(y, x, np.ones(3000), 8, is_rounded=each) for each in (False, True))
    assert 0 < np.abs(rounded.beta_mean - exact.beta_mean).max() < 1e-3
    assert rounded.log_density.mean() == pytest.approx(exact.log_density.mean(), abs=1e-4)
