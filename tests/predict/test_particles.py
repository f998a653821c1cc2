"""The particle filter against exact filters, where those exist."""

from itertools import product

import numpy as np
from scipy import stats
from support import ar1_correlation, assert_mean

from tvchol.compiled.streams import new_streams
from tvchol.predict.latents import Latents, Parameters
from tvchol.predict.particles import Particles, Predictions, filter_dates

PHI, SCALE, ROOT_RATIO, NOISE = 0.9, 0.6, 0.3, 0.5


def run(y, x, weight, size, seed=0, stay=(0.5, 1.0), volatility=(0.0, 0.0), dof=np.inf):
    """From the slab, with levels N(0.5, 1) and stationary deviations."""
    dates, count = x.shape
    per_coefficient = (np.full((1, count), value) for value in (ROOT_RATIO * SCALE, SCALE, PHI, *stay))
    per_row = (np.array([value]) for value in (np.log(NOISE), *volatility, dof))
    parameters = Parameters(*per_coefficient, *per_row, ROOT_RATIO, np.zeros(count), 0.0, 0.002)
    latents = Latents(np.ones((size, count), bool), np.zeros((size, count + 1), int), *np.zeros((2, size)))
    mean = np.tile(np.repeat([0.5, 0.0], count), (size, 1))
    particles = Particles(latents, mean, np.tile(np.eye(2 * count), (size, 1, 1)), np.full(size, 1 / size))
    out = Predictions(np.zeros((dates, count)), np.zeros((dates, count, count), np.float32), *np.zeros((2, dates)))
    filter_dates(parameters, particles, y, x, weight, new_streams([np.random.SeedSequence(seed)]), out)
    return out


def test_it_is_the_exact_kalman_filter_when_nothing_switches():
    generator = np.random.default_rng(0)
    y, x, weight = generator.normal(size=15), generator.normal(size=(15, 3)), generator.uniform(0.5, 2, 15)
    weight[[4, 5]] = 0
    found, path = run(y, x, weight, 32), 1 + SCALE**2 * ar1_correlation(PHI, 15)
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
