"""Which terms of a large row get a path. The others keep a level, which costs far less and adds less noise."""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dtbtrs

from tvchol.model import Model
from tvchol.pilot.sizes import tamed

_STRONGEST = 2  # slots that get a path whatever the test says
_SIGNIFICANT = 3.0
_TIGHT_CAUTION, _LACKING_CAUTION = 1.4, 1.5
_DECAY = 0.98
_SHORTEST_SPELL, _SPELL_GROWTH, _SIGNIFICANT_SPELL = 30, 1.3, 3.8  # the last is for the largest of many spells


def running_average(values: NDArray, decay: float) -> NDArray:
    """An exponential one, of the dates up to each. As a banded system, since scipy.signal is slow to import."""
    bands = np.array([[1.0], [-decay]]).repeat(len(values), axis=1)
    return dtbtrs(bands, (1 - decay) * values, uplo="L", diag="U")[0] if values.size else values


def _has_spell(scores: NDArray, caution: float) -> NDArray:
    """Whether some run of dates has a mean of its own, as after a break. The scores have mean zero."""
    (dates, count), length = scores.shape, float(_SHORTEST_SPELL)
    sums, spread = np.vstack([np.zeros(count), scores.cumsum(axis=0)]), scores.var(axis=0)
    found = np.zeros(count, bool)
    while (size := int(length)) <= dates // 2:
        variance = spread * size * (1 - size / dates)
        found |= ((sums[size:] - sums[:-size]) ** 2 > (caution * _SIGNIFICANT_SPELL) ** 2 * variance).any(axis=0)
        length *= _SPELL_GROWTH
    return found


def persists(scores: NDArray, standard_errors: float) -> NDArray:
    """Whether each column is predicted by its own recent past, that clearly. The scores have mean zero."""
    products = scores[1:] * running_average(scores, _DECAY)[:-1]
    return products.sum(axis=0) > standard_errors * np.sqrt(np.sum(products**2, axis=0))


def shows_movement(residual: NDArray, regressors: NDArray, given: NDArray, caution: float = 1.0) -> NDArray:
    """A score test: where a coefficient moves, regressor times residual is predicted by its own recent past,
    or stands out in one spell.

    Each regressor is taken net of `given`, whose coefficients move anyway.
    """
    net = regressors - given @ np.linalg.lstsq(given, regressors, rcond=1e-8)[0]
    scores = tamed(net) * tamed(residual)[:, None]
    scores -= scores.mean(axis=0)
    return persists(scores, caution * _SIGNIFICANT) | _has_spell(scores, caution)


def clearest_moves(residual: NDArray, candidates: NDArray, most: int) -> NDArray:
    """Of candidates that a row lacks, those whose tie to it moves, and so may be nil on average. All are tamed."""
    scores = candidates * residual[:, None]
    scores -= scores.mean(axis=0)
    return np.flatnonzero(persists(scores, _LACKING_CAUTION * _SIGNIFICANT) | _has_spell(scores, _LACKING_CAUTION))[
        :most
    ]


def with_paths(
    model: Model, residual: NDArray, regressors: NDArray, given: NDArray, sure: NDArray, is_tight: bool
) -> NDArray:
    """For each regressor, whether it gets a path. The `sure` ones do, unless all coefficients are constant.

    A path can switch off, and in a tight row that small chance would be most of the forecast's variance.
    """
    count = regressors.shape[1]
    if model.coefficients == "constant":
        return np.zeros(count, bool)
    if is_tight:
        return shows_movement(residual, regressors, given, _TIGHT_CAUTION)
    if model.max_paths is None or count <= model.max_paths or not model.level or sure.all():
        return np.ones(count, bool)
    return sure | shows_movement(residual, regressors, given)


def strongest(slopes: NDArray, covariance: NDArray) -> NDArray:
    """The slots whose removal would cost the most."""
    gain = slopes**2 / np.linalg.inv(covariance).diagonal()
    return np.isin(np.arange(len(slopes)), np.argsort(-gain, kind="stable")[:_STRONGEST])
