"""From the arguments of `fit` and `open` to a Fit."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal, overload

import xarray as xr

from tvchol.base.labels import kept_dates
from tvchol.base.limits import check_orderings
from tvchol.base.settings import CHAINS, DRAWS, Settings, seed_or_new
from tvchol.base.types import Cluster, Dates, Names, Table
from tvchol.design.basis import given_order
from tvchol.design.jumps import warn_of_jumps
from tvchol.design.strangers import strangers_problem
from tvchol.engine.dispatch import connected, one_blas_thread
from tvchol.engine.plan import time_text
from tvchol.engine.run import Remaining, Request, announce_plan, remaining, sample_blocks
from tvchol.engine.workers import check_versions
from tvchol.errors import overhearing, warn
from tvchol.model import DEFAULT_MODEL, Model, check_model
from tvchol.objects.choice import chosen_model
from tvchol.objects.compiling import FOR_A_FIT, compile_kernels
from tvchol.objects.fitted import Fit
from tvchol.panel.checks import check_panel, warn_if_turned, warn_of_fields
from tvchol.panel.exog import fitted_exog
from tvchol.panel.frame import as_panel, fingerprint
from tvchol.panel.geometry import described
from tvchol.panel.memory import Reading
from tvchol.panel.schedule import fitted_schedule
from tvchol.results import findings
from tvchol.results.describe import misfit_problems
from tvchol.results.diagnostics import convergence_problem
from tvchol.results.residuals import fit_findings
from tvchol.store.header import Header
from tvchol.store.location import Location
from tvchol.store.read import Stored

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
    check_model(model)
    settings, (table, geometry, masked) = Settings(chains, draws, thin, tune, orderings), described(data, time_dim)
    panel = as_panel(table)
    check_orderings(settings.orderings, panel.shape[1])
    if time_dim is None and not isinstance(data, xr.Dataset):
        warn_if_turned(data, panel)
    check_panel(panel)
    warn_of_fields(panel)
    positions = given_order(panel.columns, order)
    names = None if positions is None else [str(name) for name in panel.columns[positions]]
    outside, reading = fitted_exog(exog, panel.index), Reading.of(table, panel)
    if reading.altered:
        geometry = replace(geometry, units=[None] * len(geometry.names))
    exog_fingerprint = None if exog is None else fingerprint(outside)
    timetable, schedule = fitted_schedule(panel.index, model, covariates, breaks)
    request = Request(
        panel=panel,
        exog=outside,
        schedule=schedule,
        location=Location(store, storage_options),
        header=Header(
            model, settings, seed_or_new(seed), fingerprint(panel), names, exog_fingerprint, reading, timetable
        ),
        seed_given=seed is not None,
        order=positions,
        kept=kept_dates(panel.index, dates),
        redo=None if redo is False else redo,
        overwrite=overwrite,
        dry_run=dry_run,
        progress=progress,
        geometry=geometry,
    )
    if masked:
        request.tell(f"{masked} cells are always missing, and are left out.")
    with connected(client) as cluster:
        stored = _stages(request, cluster)
    if stored is None:
        return None
    result = Fit(stored)
    if problem := convergence_problem(result.diagnostics(), stored.settings):
        warn(problem)
    return result


def _repeat_warnings(stored: Stored) -> None:
    """Those of the design. A store of an earlier release has not kept them, but its data still show the worst."""
    if (kept := stored.header.warnings) is None:
        warn_of_jumps(stored.inputs.jumps, stored.panel)
    for message in misfit_problems(stored) if kept is None else kept:
        warn(message)


def _stages(request: Request, client: Any) -> Stored | None:
    """From checked arguments to a finished store, or None after a dry run."""
    left = remaining(request)
    if stored := left.stored:
        _repeat_warnings(stored)
    if stored and not (left.tasks or left.lost_labels):
        request.tell(f"{request.location} already holds this fit, finished.")
        return None if request.dry_run else stored
    if (stored := _sampled(request, left, client)) is None:
        return None
    if note := strangers_problem(stored.strangers, stored.names):
        request.tell(note)
    warn_of_findings(stored, client)
    return stored


def warn_of_findings(stored: Stored, client: Any) -> None:
    if found := fit_findings(stored, client):
        warn(f"The model misses something in these data. {findings.as_text(found, 'fit')}")


def _sampled(request: Request, left: Remaining, client: Any) -> Stored | None:
    if client is not None:
        check_versions(client)
        if not client.nthreads():
            request.tell("The cluster has no workers yet; waiting for them.")
    with one_blas_thread(), overhearing() as said:
        blocks = left.stored.as_blocks() if left.stored else chosen_model(request, client).blocks()
        if not left.stored:
            warn_of_jumps(blocks[0].inputs.jumps, request.panel)
    request = replace(request, header=replace(request.header, warnings=said))
    plan = announce_plan(request, left, blocks, client)
    if client is None and not request.dry_run:
        compile_kernels(FOR_A_FIT, request.tell)
    if request.progress or request.dry_run:
        request.tell(time_text(plan, client, may_compile=not request.dry_run))
    return None if request.dry_run else sample_blocks(request, blocks, client)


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
    stored = Stored(Location("" if store is None else store, storage_options))
    if message := stored.unfinished_message():
        warn(message)
    return Fit(stored)
