"""The paper's single dynamic regression, through the sampler that fits every row."""

from __future__ import annotations

from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tvchol.base.labels import even_grid
from tvchol.base.settings import CHAINS, DRAWS, Settings, seed_or_new
from tvchol.base.types import Table
from tvchol.base.version import __version__
from tvchol.engine.dispatch import one_blas_thread
from tvchol.errors import InputError, listing, one_of, warn
from tvchol.model import DEFAULT_MODEL, Model, check_model, unused_outputs
from tvchol.panel.frame import as_panel
from tvchol.panel.mending import mended
from tvchol.sampler import run_length
from tvchol.sampler.chains import Chains
from tvchol.sampler.convergence import RHAT_LIMIT, remedy, rhat_and_ess
from tvchol.sampler.monitor import Monitor
from tvchol.sampler.record import Draws
from tvchol.sampler.start import Regression

_MOST_THIN = 128  # more than a row of a panel has, as nothing else waits for this one


def regress(
    y: Table,
    X: Table,
    *,
    model: Model = DEFAULT_MODEL,
    sampler: str = "fast",
    chains: int = CHAINS,
    draws: int = DRAWS,
    thin: int | None = None,
    tune: int | None = None,
    seed: int | None = None,
) -> xr.DataTree:
    """Sample one dynamic regression, y[t] = X[t] beta[t] + e[t].

    `model.standardize` scales the data but does not centre it, and no intercept is added. Every column
    of X is used, and there is no common scale: both need a panel. A date with a gap is skipped.

    Args:
        y: The response.
        X: The regressors, as dates by columns.
        model: The switches and priors, without factors, lags or cycles.
        sampler: "fast", or "gerlach" for the paper's own, slower scheme, which needs `Model.paper(...)`.
        chains: As for `fit`.
        draws: As for `fit`.
        thin: As for `fit`.
        tune: As for `fit`.
        seed: As for `fit`.

    Returns:
        A tree with the groups of a store. Its `posterior` has `beta` (chain, draw, time, regressor).

    Examples:
        >>> import tvchol
        >>> truth = tvchol.simulate.example1(seed=0)
        >>> tree = tvchol.regress(truth["y"], truth["X"], seed=1)
        >>> tree["posterior/beta"].dims
        ('chain', 'draw', 'time', 'regressor')
    """
    check_model(model)
    one_of("sampler", sampler, ("fast", "gerlach"))
    if sampler == "gerlach" and (model.level or model.volatility != "constant" or model.errors != "normal"):
        raise InputError(
            "sampler='gerlach' serves the paper's model only: level=False, volatility='constant', errors='normal'. "
            "Use Model.paper(...)."
        )
    if sampler == "gerlach":
        model = replace(model, coefficient_limit=None, shared_priors=False, knots=False)  # its steps know of none
    if model.factors not in ("auto", 0, None):
        raise InputError("regress takes no factors, which need a panel. Use tvchol.fit.")
    if model.periods:
        raise InputError("regress takes no cycles. Put sines and cosines among the columns of X, or use tvchol.fit.")
    if model.lag_count:
        raise InputError("regress adds no lags. Put them among the columns of X, or use tvchol.fit.")
    settings, seed = Settings(chains, draws, thin, tune), seed_or_new(seed)
    response, table = _aligned(y, X)
    values, count = table.to_numpy(), table.shape[1]
    used = ~np.isnan(response) & ~np.isnan(values).any(axis=1)
    if used.sum() < 2:
        raise InputError(f"y and X are complete on {used.sum()} dates, and the minimum is 2.")
    size = np.sqrt(np.mean(np.column_stack([response, values])[used] ** 2, axis=0))
    if (size == 0).any():
        raise InputError(f"These are zero on every date: {listing(np.array(['y', *table.columns])[size == 0])}.")
    size = size if model.standardize else np.ones(count + 1)

    moving = count * (model.coefficients == "dynamic")
    regression = Regression.plain(response / size[0], (values / size[1:]).T, used.astype(float))._replace(moving=moving)
    units, blocks = size[0] / size[1:], list[Draws]()

    with one_blas_thread():
        run = Chains(regression, model, settings.chains, np.random.SeedSequence(seed), gerlach=sampler == "gerlach")
        verdict = run_length.run(
            run, settings, settings.draws, lambda block, _: blocks.append(block), _with_coefficients, _MOST_THIN
        )
        means = run.means(np.diag(units), size[0] ** 2)
    _check_convergence(verdict, settings)
    posterior = {
        "beta": blocks[0].coefficients(units),
        "variance": blocks[0].variances(regression.drivers) * size[0] ** 2,
    }
    posterior |= blocks[0].term_parameters(units) | blocks[0].row_parameters(size[0] ** 2)

    labels = {"chain": np.arange(chains), "draw": np.arange(draws), "time": table.index, "regressor": table.columns}

    def dataset(variables: dict[str, Any], *leading: str) -> xr.Dataset:
        arrays = {}
        for name, array in variables.items():
            if name not in unused_outputs(model) and not name.startswith("last_"):
                dims = (*leading, "time") if name in ("beta", "variance", "inclusion", "y", "X") else leading
                dims = (*dims, "regressor")[: array.ndim]
                arrays[name] = xr.DataArray(array, {dim: labels[dim] for dim in dims}, dims)
        return xr.Dataset(arrays)

    attributes = {"tvchol_version": __version__, "model": repr(model), "sampler": sampler, "seed": seed}
    return xr.DataTree.from_dict(
        {
            "/": xr.Dataset(attrs=attributes | asdict(settings) | verdict),
            "posterior": dataset(posterior, "chain", "draw"),
            "posterior_mean": dataset(means, "chain"),
            "sample_stats": dataset(run.acceptance(), "chain"),
            "observed_data": dataset({"y": response}),
            "constant_data": dataset({"X": values}),
        }
    )


def _with_coefficients(monitor: Monitor, draws: Draws) -> dict[str, float]:
    """Here the coefficients are what users read, so they are checked too."""
    verdict = monitor.verdict()
    on_grid = draws._replace(position=draws.position[:, even_grid(draws.position.shape[1], 12)])
    rhat, ess = rhat_and_ess(on_grid.coefficients(np.ones(1)))
    return {
        "rhat": float(np.fmax.reduce(rhat, axis=None, initial=verdict["rhat"])),
        "ess": float(np.fmin.reduce(ess, axis=None, initial=verdict["ess"])),
    }


def _check_convergence(verdict: dict[str, float], settings: Settings) -> None:
    if verdict["rhat"] > RHAT_LIMIT:
        warn(
            f"The chains have not converged: the worst R-hat of the coefficients and the variance is "
            f"{verdict['rhat']:.2f}, above {RHAT_LIMIT}. {remedy(verdict['thin'], verdict['tune'], settings.draws)}"
        )


def _aligned(y: Any, X: Any) -> tuple[np.ndarray, pd.DataFrame]:
    """The response as an array, and the regressors with the dates of whichever has them."""
    response, table = mended(as_panel(y)), mended(as_panel(X))
    if response.shape != (len(table), 1):
        raise InputError(f"y must be one series of {len(table)} dates, as X has, not of shape {response.shape}.")
    if not response.index.equals(table.index):
        plain = pd.RangeIndex(len(table))
        labelled = y if table.index.equals(plain) else X if response.index.equals(plain) else None
        # The labelled one has been sorted by date; the other can follow only if that moved nothing.
        if labelled is None or not pd.Index(getattr(labelled, "index", plain)).is_monotonic_increasing:
            raise InputError("y and X have different dates. Give them the same index, oldest first.")
        if labelled is y:
            table = table.set_axis(response.index)
    return response.to_numpy()[:, 0], table
