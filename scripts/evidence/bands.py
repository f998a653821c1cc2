"""Whether the bands of a fit with factors hold what they claim.

The factors are estimates from the sample, so no prior generates such data, and ranks need not be exactly uniform.
The truth here has two factors with moving variances, moving variances of its own, one link, and Student-t errors.
"""

import warnings

import numpy as np
from scipy.signal import lfilter

import tvchol

DATES, SERIES, STRIDE = 400, 20, 20
LIMITS = {0.5: (0.4, 0.65), 0.9: (0.8, 0.97)}  # of each band's coverage


def _truth(generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    swings = lfilter([0.2], [1, -0.98], generator.normal(size=(DATES + 200, SERIES + 2)), axis=0)[200:]
    root = np.hstack([generator.normal((0.9, 0), (0.25, 0.5), (SERIES, 2)), np.eye(SERIES)])
    root[5, 2] = 0.7
    root = root * np.exp(0.3 * swings)[:, None]
    errors = generator.standard_t(10, (DATES, SERIES + 2, 1)) * np.sqrt(0.8)
    return (root @ errors)[..., 0], (root @ root.mT)[::STRIDE]


def _measures(covariance: np.ndarray) -> dict[str, np.ndarray]:
    size, (rows, cols) = np.sqrt(np.einsum("...ii->...i", covariance)), np.triu_indices(SERIES, 1)
    return {
        "correlations": covariance[..., rows, cols] / size[..., rows] / size[..., cols],
        "volatilities": size,
        "equal weights": covariance.sum(axis=(-2, -1)),
    }


def coverages(sets: int) -> dict[tuple[str, float], np.ndarray]:
    """For each measure and band, the share that it covers in each set."""
    found: dict[tuple[str, float], list[float]] = {}
    for seed in range(sets):
        data, truth = _truth(np.random.default_rng([5, seed]))
        with warnings.catch_warnings(action="ignore"):
            fit = tvchol.fit(data, model=tvchol.Model(factors=2), dates=STRIDE, seed=seed, progress=False)
        draws = _measures(fit.covariance().values)
        for name, values in _measures(truth).items():
            rank = np.mean(draws[name] < values, axis=(0, 1))
            for band in LIMITS:
                found.setdefault((name, band), []).append(np.mean(np.abs(rank - 0.5) < band / 2))
    return {key: np.array(own) for key, own in found.items()}


def holds(band: float, shares: np.ndarray) -> bool:
    """Within the limits, but for two standard errors."""
    (low, high), error = LIMITS[band], 2 * shares.std(ddof=1) / np.sqrt(len(shares))
    return bool(low - error <= shares.mean() <= high + error)
