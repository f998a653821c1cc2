"""One regression's unknowns, drawn from the prior with NumPy. It shares no code with the kernels it tests."""

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from tvchol.model import Model


def autoregression(persistence: NDArray, dates: int, generator: Generator) -> NDArray:
    """AR(1) paths with unit stationary variance, along a new last axis."""
    paths = generator.normal(size=(*persistence.shape, dates))
    for t in range(1, dates):
        paths[..., t] = persistence * paths[..., t - 1] + np.sqrt(1 - persistence**2) * paths[..., t]
    return paths


def _variances(model: Model, slab_share: NDArray, generator: Generator) -> tuple[NDArray, NDArray, NDArray]:
    """Q and the spike and slab variances, by the paper's Table 1."""
    r, nu, size = model.spike_ratio, model.inverse_gamma_shape, slab_share.shape
    shape = model.gamma_shape if model.prior == "normal-gamma" else 1.0
    heavy_slab = model.prior in ("nmig", "laplace-t")
    slab_constant = 1.0 if model.prior == "ssvs" else 1 / (nu - 1) if heavy_slab else 2 * shape
    spike_constant = 2.0 if model.prior == "laplace-t" else slab_constant
    f = spike_constant * (1 - slab_share) * r + slab_constant * slab_share
    mixing = model.scale_prior[1] / f / generator.gamma(model.scale_prior[0], size=size)
    if model.prior == "ssvs":
        slab = mixing
    elif heavy_slab:
        slab = mixing / generator.gamma(nu, size=size)
    else:
        slab = generator.gamma(shape, 2 * mixing)
    return mixing, generator.exponential(2 * r * mixing) if model.prior == "laplace-t" else r * slab, slab


def draw_coefficients(model: Model, copies: int, count: int, dates: int, generator: Generator) -> dict[str, NDArray]:
    """Independent copies of `count` coefficients: parameters are (copies, count), paths (copies, count, dates)."""
    size = (copies, count)
    stay_spike, stay_slab = (
        generator.beta(*model.stay_spike_prior, size),
        generator.beta(*model.stay_slab_prior, size),
    )
    mixing, spike_variance, slab_variance = _variances(
        model, (1 - stay_spike) / (2 - stay_spike - stay_slab), generator
    )
    slab = np.empty((*size, dates), bool)
    chance = np.full(size, 0.5)
    for t in range(dates):
        slab[..., t] = generator.random(size) < chance
        chance = np.where(slab[..., t], stay_slab, 1 - stay_spike)
    persistence = generator.beta(*model.persistence_prior, size)
    deviation = autoregression(persistence, dates, generator)
    global_variance = (model.level_scale * generator.standard_cauchy(copies)) ** 2
    level_variance = model.level * global_variance[:, None] * generator.standard_cauchy(size) ** 2
    level = generator.normal(0, np.sqrt(level_variance))
    beta = np.sqrt(np.where(slab, 1, model.spike_ratio)) * level[..., None]
    beta += np.sqrt(np.where(slab, slab_variance[..., None], spike_variance[..., None])) * deviation
    return {
        "beta": beta,
        "slab": slab,
        "deviation": deviation,
        "level": level,
        "level_variance": level_variance,
        "global_variance": global_variance,
        "spike_scale": np.sqrt(spike_variance),
        "slab_scale": np.sqrt(slab_variance),
        "persistence": persistence,
        "mixing_scale": mixing,
        "stay_spike": stay_spike,
        "stay_slab": stay_slab,
    }


def draw_noise(model: Model, copies: int, dates: int, generator: Generator) -> dict[str, NDArray]:
    """Independent copies of a row's errors: parameters are (copies,), paths (copies, dates)."""
    persistence = generator.beta(*model.volatility_persistence_prior, copies)
    deviation = autoregression(persistence, dates, generator)
    if model.volatility == "stochastic":
        level = generator.normal(model.log_variance_mean, model.log_variance_sd, copies)
        scale = np.abs(generator.normal(0, model.volatility_scale, copies))
    else:
        with np.errstate(divide="ignore"):
            level = np.log(model.variance_prior[1]) - np.log(generator.gamma(model.variance_prior[0], size=copies))
        scale = np.zeros(copies)
    dof, precision = np.full(copies, np.inf), np.ones((copies, dates))
    if model.errors == "student":
        dof = 2 + generator.exponential(model.excess_dof_mean, copies)
        precision = generator.gamma(dof[:, None] / 2, 2 / (dof[:, None] - 2), (copies, dates))
    with np.errstate(over="ignore"):
        variance = np.exp(level[:, None] + scale[:, None] * deviation)
    return {
        "variance": variance,
        "error": generator.normal(size=variance.shape) * np.sqrt(variance / precision),
        "level": level,
        "slab_scale": scale,
        "persistence": persistence,
        "deviation": deviation,
        "dof": dof,
        "precision": precision,
    }
