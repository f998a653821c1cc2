"""Two groups of subjects compared, with the subject as the unit."""

from itertools import combinations
from math import comb

import numpy as np
from numpy.typing import NDArray

_SHUFFLES = 2000
_BATCH_VALUES = 4_000_000


def _welch(values: NDArray, second: NDArray) -> tuple[NDArray, NDArray]:
    """The second group's mean less the first's, and its standard error, for each row of memberships."""
    seen, filled, means, variances = ~np.isnan(values), np.nan_to_num(values), [], []
    with np.errstate(invalid="ignore", divide="ignore"):
        for members in (1.0 - second, 1.0 * second):
            means.append(members @ filled / (count := members @ seen))
            variances.append((members @ filled**2 / count - means[-1] ** 2).clip(0) / (count - 1))
    return means[1] - means[0], np.sqrt(variances[0] + variances[1])


def _scores(values: NDArray, second: NDArray) -> NDArray:
    difference, error = _welch(values, second)
    return np.nan_to_num(np.abs(difference) / (error + 1e-9))


def _relabellings(second: NDArray) -> NDArray:
    """All of them if they are few. The observed one is among them."""
    if comb(len(second), int(second.sum())) <= _SHUFFLES:
        return np.array(
            [np.isin(range(len(second)), chosen) for chosen in combinations(range(len(second)), second.sum())]
        )
    return np.vstack([second, np.random.default_rng(0).permuted(np.tile(second, (_SHUFFLES - 1, 1)), axis=1)])


def contrast(values: NDArray, second: NDArray, levels: NDArray) -> tuple[NDArray, NDArray, NDArray, float]:
    """For values (subject, entry): the difference, its quantiles, its p-value, and the least p-value that can occur.

    Each entry's t is held against the largest of all entries under shuffled labels, as in Westfall and Young's method.
    So p-values and bands hold for all the entries at once, however they are correlated.
    """
    count = np.sum(~np.isnan(values), axis=0).clip(1)
    centred = values - (centre := np.nansum(values, axis=0) / count)
    size = np.sqrt(np.nansum(centred**2, axis=0) / count)
    size[size < 1e-6 * np.abs(centre)] = 0  # such as a correlation's diagonal
    centred, labels = centred / np.where(size > 0, size, np.inf), _relabellings(second)
    batches = np.array_split(labels, min(1 + len(labels) * values.shape[1] // _BATCH_VALUES, len(labels)))
    largest = np.sort(np.concatenate([_scores(centred, batch).max(axis=1) for batch in batches]))
    (difference,), (error,) = _welch(centred, second[None])
    p_value = 1 - np.searchsorted(largest, _scores(centred, second[None])[0] * (1 - 1e-9)) / len(largest)
    reach = np.sign(levels - 0.5) * np.quantile(largest, np.abs(2 * levels - 1), method="inverted_cdf")
    least = (1 + (2 * second.sum() == len(second))) / len(largest)
    return difference * size, (difference + reach[:, None] * error) * size, p_value + 0 * error, least
