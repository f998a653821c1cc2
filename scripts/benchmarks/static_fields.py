"""Static models of a monthly field, with their best settings on the very dates that score them; and a simulation."""

from itertools import product

import dask
import numpy as np
from scipy import stats
from scipy.ndimage import gaussian_filter

_DOFS, _INFLATIONS = (3, 5, 10, 1000), (1, 1.3, 1.7, 2.2, 3)


def _best(errors: np.ndarray, sd: np.ndarray) -> float:
    laws = (stats.t(dof, 0, sd * np.sqrt(more)) for dof, more in product(_DOFS, _INFLATIONS))
    return max(float(law.logpdf(errors).mean()) for law in laws)


def _neighbours(values: np.ndarray, dates: int, regressor: np.ndarray) -> float:
    errors = values.copy()
    for row, sources in enumerate(regressor):
        x = values[:, sources[sources >= 0]]
        errors[:, row] -= x @ np.linalg.lstsq(x[:dates], values[:dates, row], rcond=1e-6)[0]
    return _best(errors[dates:], errors[:dates].std(axis=0))


def _eofs(values: np.ndarray, dates: int, count: int) -> float:
    """A normal factor model."""
    _, sizes, patterns = np.linalg.svd(values[:dates] / (size := values[:dates].std(axis=0)), full_matrices=False)
    loadings, found = patterns[:count].T * sizes[:count] / np.sqrt(dates), []
    for more in (*_INFLATIONS, 5, 10):
        noise = more * (1 - np.sum(loadings**2, axis=1)).clip(1e-4)
        inner, z = np.eye(count) + loadings.T / noise @ loadings, values[dates:] / size
        along = z / noise @ loadings
        distance = np.sum(z**2 / noise, axis=1) - np.sum(along * np.linalg.solve(inner, along.T).T, axis=1)
        found.append(-(distance.mean() + np.linalg.slogdet(inner)[1] + np.log(2 * np.pi * noise * size**2).sum()) / 2)
    return float(max(found) / values.shape[1])


def scores(values: np.ndarray, dates: int, regressor: np.ndarray) -> dict[str, float]:
    """A cell and date, after the first so many `dates`. The monthly means are taken out."""
    month = np.arange(len(values)) % 12
    values = values - np.array([values[:dates][month[:dates] == at].mean(axis=0) for at in range(12)])[month]
    carry = np.sum(values[1:dates] * values[: dates - 1]) / np.sum(values[: dates - 1] ** 2)
    return {
        "the same neighbours": _neighbours(values, dates, regressor),
        "with one lag": _neighbours(values[1:] - carry * values[:-1], dates - 1, regressor),
        "EOFs": max(_eofs(values, dates, count) for count in (10, 20, 40, 60)),
    }


@dask.delayed
def smooth_dates(seed: int, rows: int, dates: int) -> np.ndarray:
    """(dates, rows, 2 rows): smooth noise, rough noise, and a factor that the whole field shares."""
    generator = np.random.default_rng(seed)
    smooth = gaussian_filter(generator.normal(size=(dates, rows, 2 * rows)), (0, 2, 2), mode="wrap")
    common = 0.5 * generator.normal(size=(dates, 1, 1)) * np.sin(np.linspace(0, 3, rows))[:, None]
    return smooth / smooth.std() + 0.2 * generator.normal(size=smooth.shape) + common
