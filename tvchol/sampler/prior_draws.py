"""One regression's unknowns, drawn from the prior with NumPy. It shares no code with the kernels it tests."""

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from tvchol.errors import InputError
from tvchol.model import Model, spike_loading
from tvchol.sampler.drivers import WEIGHT_SHAPE
from tvchol.sampler.shared import RATE_SHAPE

_MOST_REJECTIONS = 20_000


def autoregression(persistence: NDArray, dates: int, generator: Generator) -> NDArray:
    """AR(1) paths with unit stationary variance, along a new last axis."""
    paths = generator.normal(size=(*persistence.shape, dates))
    for t in range(1, dates):
        paths[..., t] = persistence * paths[..., t - 1] + np.sqrt(1 - persistence**2) * paths[..., t]
    return paths


def _variances(
    model: Model, slab_share: NDArray, rate: NDArray, generator: Generator
) -> tuple[NDArray, NDArray, NDArray]:
    """Q and the spike and slab variances, by the paper's Table 1."""
    r, nu, size = model.spike_ratio, model.inverse_gamma_shape, slab_share.shape
    shape = model.gamma_shape if model.prior == "normal-gamma" else 1.0
    heavy_slab = model.prior in ("nmig", "laplace-t")
    slab_constant = 1.0 if model.prior == "ssvs" else 1 / (nu - 1) if heavy_slab else 2 * shape
    spike_constant = 2.0 if model.prior == "laplace-t" else slab_constant
    f = spike_constant * (1 - slab_share) * r + slab_constant * slab_share
    mixing = rate / f / generator.gamma(model.scale_prior[0], size=size)
    if model.prior == "ssvs":
        slab = mixing
    elif heavy_slab:
        slab = mixing / generator.gamma(nu, size=size)
    else:
        slab = generator.gamma(shape, 2 * mixing)
    return mixing, generator.exponential(2 * r * mixing) if model.prior == "laplace-t" else r * slab, slab


def _parameters(model: Model, copies: int, count: int, moving: int, generator: Generator) -> dict[str, NDArray]:
    """Before the bound."""
    size, moves = (copies, count), np.arange(count) < moving
    stay_spike, stay_slab = (
        np.ones(size) * generator.beta(*prior, (copies, 1) if model.shared_priors else size).clip(max=1 - 1e-12)
        for prior in (model.stay_spike_prior, model.stay_slab_prior)
    )
    share, rate = (1 - stay_spike) / (2 - stay_spike - stay_slab), np.full(copies, model.scale_prior[1])
    if model.shared_priors:
        share, rate = np.ones(size), generator.gamma(RATE_SHAPE, rate / RATE_SHAPE)
    mixing, spike_variance, slab_variance = _variances(model, share, rate[:, None], generator)
    global_variance = (model.level_scale * generator.standard_cauchy(copies)) ** 2
    level_variance = model.level * global_variance[:, None] * generator.standard_cauchy(size) ** 2
    return {
        "level": generator.normal(0, np.sqrt(level_variance)),
        "level_variance": level_variance,
        "global_variance": global_variance,
        "scale_rate": rate,
        "spike_scale": moves * np.sqrt(spike_variance),
        "slab_scale": moves * np.sqrt(slab_variance),
        "persistence": generator.beta(*model.persistence_prior, size),
        "mixing_scale": mixing,
        "stay_spike": stay_spike,
        "stay_slab": stay_slab,
    }


def draw_coefficients(
    model: Model, copies: int, count: int, dates: int, generator: Generator, moving: int | None = None
) -> dict[str, NDArray]:
    """Independent copies of `count` coefficients: parameters are (copies, count), paths (copies, count, dates).

    The first `moving` have paths. The bound is imposed by rejection, for a response and regressors of size 1.
    """
    moving = count * (model.coefficients == "dynamic") if moving is None else moving
    drawn, wanted = _parameters(model, copies, count, moving, generator), np.arange(copies)
    for _ in range(_MOST_REJECTIONS if model.coefficient_limit else 0):
        size = np.sum(drawn["level"][wanted] ** 2 + drawn["slab_scale"][wanted] ** 2, axis=1)
        wanted = wanted[size > 2 * (model.coefficient_limit or 0) ** 2 * generator.exponential(size=len(wanted))]
        if not len(wanted):
            break
        for name, values in _parameters(model, len(wanted), count, moving, generator).items():
            drawn[name][wanted] = values
    else:
        if model.coefficient_limit:
            raise InputError("The priors lie far beyond coefficient_limit. Raise it, or set it to None.")
    slab, chance = np.empty((copies, count, dates), bool), np.full((copies, count), 0.5)
    if model.shared_priors:
        chance = (1 - drawn["stay_spike"]) / (2 - drawn["stay_spike"] - drawn["stay_slab"])
    for t in range(dates):
        slab[..., t] = generator.random(chance.shape) < chance
        chance = np.where(slab[..., t], drawn["stay_slab"], 1 - drawn["stay_spike"])
    slab[:, moving:] = True
    deviation = autoregression(drawn["persistence"], dates, generator)
    beta = np.where(slab, 1, spike_loading(model)) * drawn["level"][..., None]
    beta += np.where(slab, drawn["slab_scale"][..., None], drawn["spike_scale"][..., None]) * deviation
    return drawn | {"beta": beta, "slab": slab, "deviation": deviation}


def draw_driver_weights(model: Model, copies: int, count: int, generator: Generator) -> dict[str, NDArray]:
    """Less their prior means."""
    variance = generator.gamma(WEIGHT_SHAPE, model.driver_scale**2 / WEIGHT_SHAPE, (copies, count))
    weight = generator.normal(0, np.sqrt(variance)) * model.drivers
    return {"weight": weight, "weight_variance": variance}


def draw_noise(model: Model, copies: int, dates: int, generator: Generator) -> dict[str, NDArray]:
    """Independent copies of a row's errors, before any driver: parameters are (copies,), paths (copies, dates)."""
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
        dof = 2 + generator.gamma(model.excess_dof_shape, model.excess_dof_mean / model.excess_dof_shape, copies)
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
