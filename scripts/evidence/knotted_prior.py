"""Exact draws of the prior on knots, for Geweke's test. Paths come back by date."""

import numpy as np

from tvchol import Model
from tvchol.model import spike_loading
from tvchol.sampler.prior_draws import draw_coefficients, draw_noise


def _gaps(edges: np.ndarray) -> np.ndarray:
    return np.diff((edges[:-1] + edges[1:]) / 2)


def _autoregression(persistence: np.ndarray, edges: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    paths = generator.normal(size=(*persistence.shape, len(edges) - 1))
    for k, gap in enumerate(_gaps(edges)):
        paths[..., k + 1] = persistence**gap * paths[..., k] + np.sqrt(1 - persistence ** (2 * gap)) * paths[..., k + 1]
    return paths.repeat(np.diff(edges), axis=-1)


def coefficients(
    model: Model, copies: int, count: int, edges: np.ndarray, generator: np.random.Generator, moving: int
) -> dict:
    """Across a gap, the weights of staying and of one switch sum to less than 1. A copy that takes neither goes."""
    drawn, is_kept = draw_coefficients(model, copies, count, len(edges) - 1, generator, moving), np.ones(copies, bool)
    slab = drawn["slab"][:, :moving]
    for k, gap in enumerate(_gaps(edges)):
        stay = np.where(slab[..., k], drawn["stay_slab"][:, :moving], drawn["stay_spike"][:, :moving])
        beyond_staying = generator.random(stay.shape) - stay**gap
        slab[..., k + 1] = slab[..., k] ^ (beyond_staying > 0)
        is_kept &= (beyond_staying <= gap * (1 - stay) * stay ** ((gap - 1) / 2)).all(axis=1)
    slab, deviation = drawn["slab"].repeat(np.diff(edges), -1), _autoregression(drawn["persistence"], edges, generator)
    beta = np.where(slab, 1, spike_loading(model)) * drawn["level"][..., None]
    beta += np.where(slab, drawn["slab_scale"][..., None], drawn["spike_scale"][..., None]) * deviation
    kept = {
        name: each[is_kept] for name, each in (drawn | {"beta": beta, "slab": slab, "deviation": deviation}).items()
    }
    if is_kept.all():
        return kept
    more = coefficients(model, copies - is_kept.sum(), count, edges, generator, moving)
    return {name: np.concatenate([each, more[name]]) for name, each in kept.items()}


def noise(model: Model, copies: int, edges: np.ndarray, generator: np.random.Generator) -> dict:
    drawn = draw_noise(model, copies, edges[-1], generator)
    deviation = _autoregression(drawn["persistence"], edges, generator)
    variance = np.exp(drawn["level"][:, None] + drawn["slab_scale"][:, None] * deviation)
    error = generator.normal(size=variance.shape) * np.sqrt(variance / drawn["precision"])
    return drawn | {"deviation": deviation, "variance": variance, "error": error}
