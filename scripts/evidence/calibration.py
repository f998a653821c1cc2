"""Simulation-based calibration: with data from the prior, the truth's rank among the draws is uniform.

The panel and the lags run through `tvchol.fit`, so they cover the store and the reassembly too. What is
estimated from the sample is off there, as it is no part of the prior: standardising, the composites, the limit
on coefficients and the scales of the drivers. The drivers are calibrated on one row, with their scales known.
"""

import warnings
from collections import defaultdict
from dataclasses import replace
from itertools import product

import numpy as np
from scipy import stats

import tvchol
from tvchol.base.tuning import FOR_NEW_FITS
from tvchol.sampler.chains import Chains
from tvchol.sampler.prior_draws import draw_coefficients, draw_driver_weights, draw_noise
from tvchol.sampler.start import Regression
from tvchol.terms.drivers import DRIVERS, Indices, driver_values, next_indices

_FROM_SAMPLE = {
    "common_scale": False,
    "standardize": False,
    "composites": 0,
    "coefficient_limit": None,
    "drivers": False,
}
MODEL = tvchol.Model(**_FROM_SAMPLE, level_scale=0.2, log_variance_sd=0.7, scale_prior=(3, 0.3))
LAGGED = replace(MODEL, lags=1, scale_prior=(3, 0.05))
DRIVEN = replace(
    MODEL, knots=False, drivers=True, common_scale=True, driver_scale=0.6, volatility_scale=0.5, common_decay=0.7
)
THIN, TUNE = 60, 500
DATES, SERIES, CHAINS, DRAWS, BINS = 40, 3, 4, 5, 7
LEAST_P_VALUE = 0.001
ENTRIES = {
    "beta[2,1] at t = 1": ("coefficients", 0, 1, 0),
    "beta[3,1] at t = 20": ("coefficients", 19, 2, 0),
    "beta[3,2] at t = 40": ("coefficients", 39, 2, 1),
    "Sigma[1,1] at t = 20": ("covariance", 19, 0, 0),
    "Sigma[3,2] at t = 20": ("covariance", 19, 2, 1),
    "Sigma[3,3] at t = 40": ("covariance", 39, 2, 2),
}


def _fit(data, model: tvchol.Model, seed: int) -> tvchol.Fit:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tvchol.TvcholWarning)  # R-hat means little from five draws
        return tvchol.fit(
            data, model=model, chains=CHAINS, draws=DRAWS, thin=THIN, tune=TUNE, seed=seed, progress=False
        )


def _panel(seed: int) -> dict[str, tuple]:
    """Each entry's draws and its truth."""
    truth = tvchol.simulate.from_prior(MODEL, DATES, SERIES, seed=seed).rename(beta="coefficients")
    fit = _fit(truth["data"], MODEL, seed)
    draws = {what: getattr(fit, what)().values for what in ("coefficients", "covariance")}
    return {name: (draws[what][:, :, *entry], truth[what].values[*entry]) for name, (what, *entry) in ENTRIES.items()}


def _lags(seed: int) -> dict[str, tuple]:
    """An autoregression. Leaving out series that explode is a choice by the data alone, so it biases nothing."""
    generator, y = np.random.default_rng([1, seed]), np.array([np.inf])
    while np.abs(y).max() > 1e3:
        beta, noise = (
            draw_coefficients(LAGGED, 1, 2, DATES, generator)["beta"][0],
            draw_noise(LAGGED, 1, DATES, generator),
        )
        y = np.ones(DATES)
        for t in range(1, DATES):
            y[t] = beta[0, t] + beta[1, t] * y[t - 1] + noise["error"][0, t]
    fit = _fit(y, LAGGED, seed)
    return {
        "lag coefficient at t = 20": (fit.posterior["alpha"].values[:, :, 19, 0, 1], beta[1, 19]),
        "mean at t = 40": (fit.mean(DATES - 1).values, y[-1] - noise["error"][0, -1]),
    }


def _drivers(seed: int) -> dict[str, tuple]:
    """One row, whose own errors feed the drivers, beside a second series that is only noise."""
    generator, dates = np.random.default_rng([2, seed]), 4 * DATES
    noise, weights = draw_noise(DRIVEN, 1, dates, generator), draw_driver_weights(DRIVEN, 1, 4, generator)["weight"][0]
    z, y, indices = np.zeros((dates, 4)), np.zeros(dates), Indices.first(2)
    for t in range(dates):
        z[t] = driver_values(indices, 0, DRIVEN)
        y[t] = noise["error"][0, t] * np.exp(weights @ z[t] / 2)
        today = np.array([np.tanh(y[t] / 3) * 3, generator.normal()])  # bounded, or feedback could explode
        indices = next_indices(indices, np.abs(today), today.sum(), np.ones(2), DRIVEN, FOR_NEW_FITS)
    regression = Regression.plain(y, np.zeros((0, dates)), np.ones(dates))._replace(
        drivers=z.T, driver_mean=np.zeros(4)
    )
    chains = Chains(regression, DRIVEN, CHAINS, np.random.SeedSequence(seed), dates=np.array([dates - 1]))
    chains.tune(TUNE)
    draws = chains.draw(DRAWS, THIN)
    found = {
        f"weight of the driver {name}": (draws.driver_weight[..., at], weights[at]) for at, name in enumerate(DRIVERS)
    }
    return found | {
        "driven variance at the end": (draws.variances(z[-1:].T), noise["variance"][0, -1] * np.exp(weights @ z[-1]))
    }


PARTS = {"panel": _panel, "lags": _lags, "drivers": _drivers}


def rank_counts(replications: int, parts=PARTS) -> dict[str, np.ndarray]:
    """For each entry, how often the truth's rank fell in each of BINS equal bins."""
    counts = defaultdict(lambda: np.zeros(BINS, int))
    for part, seed in product(parts, range(replications)):
        for name, (draws, truth) in PARTS[part](seed).items():
            counts[name][np.sum(draws < truth) * BINS // (CHAINS * DRAWS + 1)] += 1
    return dict(counts)


def p_values(counts: dict[str, np.ndarray]) -> dict[str, float]:
    return {name: float(stats.chisquare(bins).pvalue) for name, bins in counts.items()}
