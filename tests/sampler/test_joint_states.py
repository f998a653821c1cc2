"""The likelihood pieces of the paper's sampler against dense Gaussian algebra."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numba.typed import List
from scipy import linalg, stats
from support import ar1_correlation, assert_normal_moments

from tvchol.compiled.streams import new_streams
from tvchol.sampler.reference import joint_states


def problem(seed, dates, count):
    generator = np.random.default_rng(seed)
    y, z = generator.normal(size=dates), generator.normal(size=(dates, count))
    precision = generator.uniform(0.3, 5, dates) * (np.arange(dates) != 2)
    return y, z, precision, generator.uniform(0.3, 0.99, count)


def dense_posterior(y, z, precision, phi):
    """The mean and covariance of all the states, stacked by date."""
    prior = sum(
        np.kron(ar1_correlation(value, len(y)), np.diag(unit))
        for value, unit in zip(phi, np.eye(len(phi)), strict=True)
    )
    design = linalg.block_diag(*z)
    covariance = np.linalg.inv(np.linalg.inv(prior) + design.T * precision @ design)
    return covariance @ design.T @ (precision * y), covariance


def forward(y, z, precision, phi):
    """Each date's predicted and filtered moments."""
    predicted = np.zeros(len(phi)), np.eye(len(phi))
    for t in range(len(y)):
        filtered = joint_states.observe(y[t], z[t], precision[t], *predicted)
        yield predicted, filtered
        predicted = joint_states.predict(phi, *filtered)


@pytest.mark.slow
@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(1, 8), st.integers(1, 4))
def test_leave_one_out_moments_and_densities(seed, dates, count):
    y, z, precision, phi = problem(seed, dates, count)
    omega, mu = joint_states.future_information(y, z, precision, phi)
    for t, (predicted, _) in enumerate(forward(y, z, precision, phi)):
        mean, covariance = dense_posterior(y, z, precision * (np.arange(dates) != t), phi)
        own = slice(t * count, (t + 1) * count)
        found = joint_states.leave_one_out(*predicted, omega[t], mu[t])
        np.testing.assert_allclose(found[0], mean[own], atol=1e-9)
        np.testing.assert_allclose(found[1], covariance[own, own], atol=1e-9)
        if precision[t]:
            density = stats.norm.logpdf(
                y[t], z[t] @ mean[own], np.sqrt(z[t] @ covariance[own, own] @ z[t] + 1 / precision[t])
            )
            constant = np.log(precision[t] / (2 * np.pi)) / 2
            assert joint_states.log_predictive(y[t], z[t], precision[t], *found) + constant == pytest.approx(density)


@pytest.mark.slow
def test_the_joint_state_draw():
    y, z, precision, phi = problem(0, 5, 2)
    means, covariances = map(List, zip(*(filtered for _, filtered in forward(y, z, precision, phi)), strict=True))
    streams = new_streams([np.random.SeedSequence(0)])
    draws = [joint_states.draw_states(means, covariances, phi, streams, 0).ravel() for _ in range(20_000)]
    assert_normal_moments(np.array(draws), *dense_posterior(y, z, precision, phi))
