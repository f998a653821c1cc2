"""A likelihood raised to a power has no data for Geweke's test to simulate. Weighted prior draws check it."""

import numpy as np
import pytest
from scipy import stats

from tvchol import Model
from tvchol.sampler.chains import Chains
from tvchol.sampler.prior_draws import draw_coefficients, draw_driver_weights, draw_noise
from tvchol.sampler.start import Regression

DATES, COPIES, DRIVERS = 16, 300_000, 6
PRIORS = {"log_variance_sd": 0.7, "volatility_persistence_prior": (5.0, 1.5), "excess_dof_mean": 4.0}
PRIORS |= {
    "coefficient_limit": None,
    "level_scale": 0.5,
    "persistence_prior": (6.0, 2.0),
    "stay_slab_prior": (8.0, 1.0),
}


def statistics(beta, variance, weight):
    both = np.tanh(beta[..., [0, -1]]), np.log(variance[..., [0, -1]]), weight[..., [0, -1]]
    return np.concatenate([*both, *(np.square(each) for each in both)], axis=-1)


@pytest.mark.slow(but="student-0.2")
@pytest.mark.parametrize(("errors", "weight"), [("student", 0.2), ("student", 0.6), ("normal", 0.3)])
def test_the_sampler_agrees_with_importance_sampling(errors, weight):
    generator, model = np.random.default_rng(0), Model(errors=errors, **PRIORS)
    x, drivers = generator.normal(size=(1, DATES)), generator.normal(size=(DRIVERS, DATES))
    y = 0.8 * x[0] + 2.5 * generator.standard_t(4, DATES) * np.linspace(0.2, 1, DATES)
    beta, noise = (
        draw_coefficients(model, COPIES, 1, DATES, generator)["beta"][:, 0],
        draw_noise(model, COPIES, DATES, generator),
    )
    effects = draw_driver_weights(model, COPIES, DRIVERS, generator)["weight"]
    variance, dof = noise["variance"] * np.exp(effects @ drivers), noise["dof"][:, None]
    scale = np.sqrt(variance * (1 - 2 / dof))
    density = stats.t.logpdf(y, dof, beta * x, scale) if errors == "student" else stats.norm.logpdf(y, beta * x, scale)
    chance = np.exp(weight * (density.sum(axis=1) - density.sum(axis=1).max()))
    values, chance = statistics(beta, variance, effects), chance / chance.sum()
    expected = chance @ values

    regression = Regression(y, x, np.ones(DATES), 1, drivers, np.zeros(DRIVERS), np.zeros(DATES, bool), None, weight)
    chains = Chains(regression, model, 32, np.random.SeedSequence(1))
    chains.tune(300)
    draws = chains.draw(400, 5)
    means = statistics(draws.coefficients(np.ones(1))[..., 0], draws.variances(drivers), draws.driver_weight).mean(
        axis=1, dtype=float
    )
    error = np.sqrt(means.var(axis=0, ddof=1) / len(means) + chance**2 @ (values - expected) ** 2)
    assert np.abs((means.mean(axis=0) - expected) / error).max() < 4.5
    assert np.abs((values.mean(axis=0) - expected) / error).max() > 20  # so the data matter
