"""From the arguments of `fit` and `open` to a Fit."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Literal, overload

from tvchol.base.settings import CHAINS, DRAWS
from tvchol.base.types import Cluster, Dates, Names, Table
from tvchol.errors import warn
from tvchol.model import DEFAULT_MODEL, Model
from tvchol.objects.fitted import Fit
from tvchol.stages.request import Options
from tvchol.stages.run import fitted
from tvchol.store.location import Location
from tvchol.store.migrate import open_store

StorePath = str | os.PathLike[str]


@overload
def fit(
    data: Table,
    store: StorePath | None = None,
    *,
    model: Model = DEFAULT_MODEL,
    chains: int = CHAINS,
    draws: int = DRAWS,
    thin: int | None = None,
    tune: int | None = None,
    seed: int | None = None,
    order: Names | None = None,
    orderings: int = 1,
    dates: Dates = None,
    client: Cluster = None,
    overwrite: bool = False,
    progress: bool = True,
    storage_options: Mapping[str, object] | None = None,
    redo: Names | bool | None = None,
    dry_run: Literal[False] = False,
    exog: Table | None = None,
    time_dim: str | None = None,
    covariates: Table | None = None,
    breaks: Dates = None,
) -> Fit: ...
@overload
def fit(data: Table, store: StorePath | None = None, *, dry_run: bool, **options: object) -> Fit | None: ...
def fit(  # type: ignore[misc]
    data: Table,
    store: StorePath | None = None,
    *,
    model: Model = DEFAULT_MODEL,
    chains: int = CHAINS,
    draws: int = DRAWS,
    thin: int | None = None,
    tune: int | None = None,
    seed: int | None = None,
    order: Names | None = None,
    orderings: int = 1,
    dates: Dates = None,
    client: Cluster = None,
    overwrite: bool = False,
    progress: bool = True,
    storage_options: Mapping[str, object] | None = None,
    redo: Names | bool | None = None,
    dry_run: bool = False,
    exog: Table | None = None,
    time_dim: str | None = None,
    covariates: Table | None = None,
    breaks: Dates = None,
) -> Fit | None:
    """Estimate a covariance matrix for every date. Repeating a call resumes its store.

    Args:
        data: A pandas or polars frame or an array, as dates by series; or a DataArray of any rank or a Dataset, whose
            cells are the series. NaN marks a gap, and cells that are always missing are left out.
        store: A path or an fsspec URL for the draws. None keeps them in memory.
        model: The model's switches and priors.
        chains: Chains for each row. Four cost the same as one.
        draws: Stored draws for each chain.
        thin: Sweeps between stored draws. By default each row chooses, from how well its chains mix.
        tune: Sweeps that adapt the proposals and are then discarded. By default each row chooses.
        seed: Fixes the draws, whatever runs the tasks. With None, one is drawn and recorded.
        order: Every series' name, in the order of the Cholesky decomposition.
        orderings: How many orders to fit and pool: the first, its reverse, then random pairs.
        dates: Where to keep draws of the paths: labels, a stride, or a frequency such as "ME".
        client: A `distributed.Client` or a scheduler's address. Defaults to the active client, else threads.
        overwrite: Replace a tvchol store at that path. Nothing else is ever replaced.
        progress: Report the plan and the progress on standard error.
        storage_options: Passed to fsspec, and never recorded.
        redo: Names of rows to sample again in a store: damaged ones, or unconverged ones, which then run longer.
            True reads every file, and mends what is damaged.
        dry_run: Check the data, print the plan and return None.
        exog: Outside regressors of the mean, on the data's dates. They bring an intercept with them.
        time_dim: The dimension of xarray data along which time runs, if it is not found.
        covariates: Known numbers or categories on the data's dates, which move means, variances and coefficients.
        breaks: The dates that begin a new run, as labels or a mask. No lag or driver reaches across one, and a cycle
            that is given in dates starts again. By default a model with lags takes each long hole for a break.

    Returns:
        The `Fit`, whose methods give the results; or None after a dry run.

    Examples:
        >>> import tvchol
        >>> returns = tvchol.demo_data().loc["2008", ["USD", "JPY"]]
        >>> fit = tvchol.fit(returns, "fx.zarr", seed=1, progress=False)
        >>> fit.covariance().dims
        ('chain', 'draw', 'time', 'row', 'col')
    """
    options = Options(**{name: value for name, value in locals().items() if name not in ("data", "store")})
    return None if (stored := fitted(data, store, options)) is None else Fit(stored)


def open(store: StorePath, *, storage_options: Mapping[str, object] | None = None) -> Fit:
    """Open a store. Its draws are read only when a result needs them.

    Args:
        store: A path or an fsspec URL.
        storage_options: Passed to fsspec for a URL.

    Returns:
        The `Fit` in it.

    Examples:
        >>> import tvchol
        >>> returns = tvchol.demo_data().loc["2008", ["USD", "JPY"]]
        >>> fit = tvchol.fit(returns, "fx.zarr", seed=1, progress=False)
        >>> tvchol.open("fx.zarr").seed
        1
    """
    found = open_store(Location("" if store is None else store, storage_options))
    _ = found.series.kept_places, found.row_names, found.series.geometry, found.series.sizes  # the labels, and no panel
    if message := found.unfinished_message():
        warn(message)
    return Fit(found.series)
