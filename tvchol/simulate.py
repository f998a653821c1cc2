"""Data with a known truth: the paper's two examples at any size, and draws from the prior."""

import numpy as np
import xarray as xr
from numpy.random import Generator
from numpy.typing import NDArray

from tvchol.base.tuning import FOR_NEW_FITS
from tvchol.errors import InputError, whole_number
from tvchol.model import Model
from tvchol.sampler.prior_draws import autoregression, draw_coefficients, draw_driver_weights, draw_noise
from tvchol.terms.drivers import DRIVERS, Indices, active_drivers, driver_values, next_indices

__all__ = ["example1", "example2", "from_prior"]


def example1(dates: int = 200, regressors: int = 5, *, seed: int | None = None) -> xr.Dataset:
    """The paper's first example: one regression.

    The five patterns repeat when there are more regressors, and stretch with the number of dates.

    Args:
        dates: How many.
        regressors: How many.
        seed: Fixes the result.

    Returns:
        `y` (time), and `X` and the true `beta` (time, regressor).

    Examples:
        >>> import tvchol
        >>> tvchol.simulate.example1(seed=0)["X"].shape
        (200, 5)
    """
    generator = _generator(seed, dates=dates, regressors=regressors)
    share, beta = np.arange(1, dates + 1) / dates, np.zeros((dates, regressors))
    for j in range(regressors):
        wander = 0.5 * autoregression(np.array(0.97), dates, generator)
        if j % 5 == 0:
            beta[:, j] = 2 + wander
        elif j % 5 == 1:  # starts near 2 and decays towards 0
            beta[:, j] = np.where(share <= 0.5, 2 * 0.97 ** np.arange(dates) + wander, 0)
        elif j % 5 == 2:
            beta[((share > 0.1) & (share <= 0.25)) | ((share > 0.6) & (share <= 0.75)), j] = -2
    x = generator.normal(size=beta.shape)
    return xr.Dataset(
        {
            "y": ("time", (x * beta).sum(axis=1) + generator.normal(size=dates)),
            "X": (("time", "regressor"), x),
            "beta": (("time", "regressor"), beta),
        },
        {"time": np.arange(dates), "regressor": [f"x{j + 1}" for j in range(regressors)]},
    )


def example2(dates: int = 240, series: int = 10, *, seed: int | None = None) -> xr.Dataset:
    """The paper's second example: a panel.

    Each coefficient is equally likely to wander, to wander until half way, to be -0.5 in two spells,
    or to be zero. The variances of late series grow quickly with their number.

    Args:
        dates: How many.
        series: How many.
        seed: Fixes the result.

    Returns:
        `data` (time, series), and the true `beta` and `covariance` (time, row, col) and `variance` (time, row).

    Examples:
        >>> import tvchol
        >>> tvchol.simulate.example2(seed=0)["covariance"].shape
        (240, 10, 10)
    """
    generator = _generator(seed, dates=dates, series=series)
    share = np.arange(1, dates + 1) / dates
    spells = ((share > 1 / 8) & (share <= 3 / 8)) | ((share > 5 / 8) & (share <= 7 / 8))
    rows, cols = np.tril_indices(series, -1)
    wander = np.sqrt(0.15 / 1.98) * autoregression(np.full(len(rows), 0.98), dates, generator)
    pattern = generator.integers(4, size=(len(rows), 1))
    beta = np.zeros((dates, series, series))
    beta[:, rows, cols] = np.choose(pattern, [wander, wander * (share <= 0.5), -0.5 * spells, 0.0]).T
    return _panel(beta, np.full((dates, series), 0.0625), generator.normal(0, 0.25, (dates, series)))


def from_prior(model: Model, dates: int = 200, series: int = 5, *, seed: int | None = None) -> xr.Dataset:
    """A panel drawn from the model's prior, in the layout of `example2`.

    Under `max_regressors` a row depends on its nearest predecessors. The drivers follow the
    true errors, and there are no composites, as there is no sample to fit a pilot to.
    The default priors are vague, so expect
    extreme values unless `level_scale` and `log_variance_sd` are set small.

    Args:
        model: Without factors, lags or cycles.
        dates: How many.
        series: How many.
        seed: Fixes the result.

    Returns:
        `data` (time, series), and the true `beta` and `covariance` (time, row, col) and `variance` (time, row).

    Examples:
        >>> import tvchol
        >>> tvchol.simulate.from_prior(tvchol.Model(), 50, 3, seed=0)["data"].shape
        (50, 3)
    """
    if model.factors not in ("auto", 0, None):
        raise InputError("from_prior draws no factors, as they are estimates from a sample. Use factors=0.")
    if model.periods:
        raise InputError("from_prior draws no cycles, as their prior is chosen from the data. Leave them out.")
    if model.lag_count:
        raise InputError("from_prior draws no lags, as most draws would be explosive. Use a model with lags=0.")
    generator = _generator(seed, dates=dates, series=series)
    beta = np.zeros((dates, series, series))
    for row in range(1, series):
        count = row if model.max_regressors is None else min(row, model.max_regressors)
        beta[:, row, row - count : row] = draw_coefficients(model, 1, count, dates, generator)["beta"][0].T
    noise = draw_noise(model, series, dates, generator)
    if not np.isfinite(noise["variance"]).all():
        raise InputError(f"variance_prior={model.variance_prior} is too vague to draw from. Try (5, 1.5).")
    scale = _driven_scale(model, noise, generator)
    return _panel(beta, scale**2 * noise["variance"].T, scale * noise["error"].T)


def _driven_scale(model: Model, noise: dict[str, NDArray], generator: Generator) -> NDArray:
    """(dates, series): what the drivers multiply each error by."""
    series, dates = noise["error"].shape
    weights = draw_driver_weights(model, series, len(DRIVERS), generator)["weight"]
    weights[:, DRIVERS.index("common")] += not model.drivers
    scale, indices = np.ones((dates, series)), Indices.first(series)
    for t in range(dates if active_drivers(model).any() else 0):
        scale[t] = np.exp([weights[row] @ driver_values(indices, row, model) / 2 for row in range(series)])
        moves = scale[t] * noise["error"][:, t] * np.exp(-noise["level"] / 2) / np.sqrt(2 / np.pi)
        indices = next_indices(
            indices, np.abs(moves), moves.sum() / np.sqrt(series), np.ones(series), model, FOR_NEW_FITS
        )
    return scale


def _generator(seed: int | None, **sizes: int) -> Generator:
    for name, size in sizes.items():
        whole_number(name, size, 1)
    return np.random.default_rng(seed if seed is None else whole_number("seed", seed, 0))


def _panel(beta: NDArray, variance: NDArray, errors: NDArray) -> xr.Dataset:
    dates, series = variance.shape
    names, mixing = [f"y{i + 1}" for i in range(series)], np.linalg.inv(np.eye(series) - beta)
    return xr.Dataset(
        {
            "data": (("time", "series"), np.einsum("tij,tj->ti", mixing, errors)),
            "beta": (("time", "row", "col"), beta),
            "variance": (("time", "row"), variance),
            "covariance": (("time", "row", "col"), (mixing * variance[:, None]) @ mixing.swapaxes(1, 2)),
        },
        {"time": np.arange(dates), "series": names, "row": names, "col": names},
    )
