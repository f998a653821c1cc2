"""A walk-forward test: fit on the past, predict each next date, and refit now and then."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from tvchol.base.labels import span_text, time_coordinate
from tvchol.base.limits import LEAST_DATES
from tvchol.base.settings import LEVELS, seed_or_new
from tvchol.base.spread import in_turn
from tvchol.base.types import Cluster, DatedWeights, Dates, Means, Table
from tvchol.errors import InputError, whole_number
from tvchol.model import DEFAULT_MODEL, Model, check_model
from tvchol.objects.windows import BacktestJob, Window, run_windows
from tvchol.panel.activity import active, warn_of_inactive
from tvchol.panel.checks import warn_if_turned
from tvchol.panel.exog import fitted_exog, on_dates
from tvchol.panel.frame import as_panel
from tvchol.panel.geometry import described
from tvchol.panel.levels import series_with_level
from tvchol.panel.memory import Reading
from tvchol.panel.mending import mended
from tvchol.panel.schedule import coded, given_starts
from tvchol.panel.weights import dated_weights, tail_levels
from tvchol.pilot.persistence import panel_lags
from tvchol.predict.risk import scores
from tvchol.predict.risk.drift import chosen_drift
from tvchol.results.meanings import dressed
from tvchol.store.location import Location
from tvchol.store.windows import Windows

if TYPE_CHECKING:
    from tvchol.plots.risk import BacktestPlots

_FIT_OPTIONS = ("chains", "draws", "thin", "tune", "order", "orderings")


class Backtest:
    """From `tvchol.backtest`, for tvchol and for an exponentially weighted average (EWMA).

    `daily` holds every date's results, as `Fit.filter` names them, and `summary` the totals.

    Examples:
        >>> import tvchol
        >>> returns = tvchol.demo_data().loc["2008", ["USD", "JPY"]]
        >>> result = tvchol.backtest(returns, train=200, seed=1, progress=False)
        >>> result.daily["value_at_risk"].dims
        ('model', 'time', 'level')
    """

    def __init__(self, daily: xr.Dataset) -> None:
        self.daily = daily
        self.summary = scores.summary(daily)

    @property
    def plot(self) -> BacktestPlots:
        """The figures, as methods."""
        from tvchol.plots.risk import BacktestPlots  # matplotlib is slow to import

        return BacktestPlots(self.daily)

    def __repr__(self) -> str:
        times = self.daily.indexes["time"]
        tested = int(self.summary["dates_tested"].min())
        count = len(times) if tested == len(times) else f"{tested} tested of {len(times)}"
        table = scores.summary_table(self.summary).to_string(float_format="{:.4g}".format)
        drift = f"; drift: {self.daily.attrs['drift']}" if "drift" in self.daily.attrs else ""
        return f"tvchol backtest of {count} dates, {span_text(times)}{drift}\n{table}"


def backtest(
    data: Table,
    train: int = 1000,
    refit: int | None = 250,
    weights: DatedWeights | None = None,
    *,
    levels: Sequence[float] = LEVELS,
    expanding: bool = False,
    model: Model = DEFAULT_MODEL,
    exog: Table | None = None,
    seed: int | None = None,
    client: Cluster = None,
    progress: bool = True,
    store: str | os.PathLike[str] | None = None,
    drift: Means = None,
    covariates: Table | None = None,
    breaks: Dates = None,
    holding: int | None = None,
    calibrate: bool = True,
    **options: object,
) -> Backtest:
    """Predict every date after the first `train` from earlier dates only, beside an EWMA with t tails.

    Args:
        data: As for `fit`.
        train: The dates that each fit sees.
        refit: The dates between fits; None fits once.
        weights: The portfolio whose value-at-risk is tested, fixed or as a frame by date. By default equal weights of
            the series that are alive. A series takes part from the first fit that has ten of its dates.
        levels: The tail probabilities.
        expanding: Let each fit see all earlier dates.
        model: As for `fit`.
        exog: As for `fit`.
        seed: As for `fit`.
        client: As for `fit`.
        progress: Report each window on standard error.
        store: A folder that keeps each finished window, so that repeating the call resumes it.
        drift: The mean that both models measure risk from, as for `Tracker.risk`.
        covariates: As for `fit`.
        breaks: As for `fit`.
        holding: As for `Fit.track`. tvchol's minimum-variance portfolio then trades less.
        calibrate: Correct both models' risk figures by how they fared on earlier dates.
        **options: `chains`, `draws`, `thin`, `tune`, `order` and `orderings`, as for `fit`.

    Returns:
        A `Backtest`, with `daily` results (model, time, ...) and their `summary` (model, ...).

    Examples:
        >>> import tvchol
        >>> returns = tvchol.demo_data().loc["2008", ["USD", "JPY"]]
        >>> result = tvchol.backtest(returns, train=200, seed=1, progress=False)
        >>> result.summary["exceedances"].dims
        ('model', 'level')
    """
    check_model(model)
    holding = None if holding is None else whole_number("holding", holding, 1)
    if unknown := options.keys() - set(_FIT_OPTIONS):
        raise InputError(
            f"backtest takes {', '.join(_FIT_OPTIONS)} for its fits, but not {', '.join(sorted(unknown))}."
        )
    table, geometry = described(data)
    panel, train = mended(as_panel(table)), whole_number("train", train, LEAST_DATES)
    warn_if_turned(table if isinstance(data, xr.Dataset) else data, panel.index, panel.shape[1])
    if len(panel) < train + 2:
        raise InputError(f"The data has {len(panel)} dates, which leaves too few to test after train={train}.")
    step, held = len(panel) if refit is None else whole_number("refit", refit, 1), None
    alive, kept = active(panel.to_numpy()), None if store is None else Windows(Location(store))
    if weights is not None:
        held = np.vstack(
            [np.zeros((train, panel.shape[1])), dated_weights(weights, panel.columns, panel.index[train:])]
        )
        warn_of_inactive(held, alive, panel.columns)
    outside = None if exog is None else fitted_exog(exog, panel.index)
    seed = seed_or_new(kept.seed if kept and seed is None else seed)
    first_dates = panel.where(panel.notna().cumsum() <= train)  # of each series, so that later ones decide nothing
    has_lags = model.lag_count or (
        model.lags == "auto" and panel_lags(panel.iloc[:train].dropna(axis=1, how="all").to_numpy(), in_turn)
    )
    with_level = series_with_level(first_dates, Reading.of(data, panel), bool(has_lags) or exog is not None)
    chosen = chosen_drift(drift, panel.columns, with_level)
    numbers = None if covariates is None else on_dates(coded(covariates)[0], panel.index, "covariates")
    starts = None if breaks is None else given_starts(panel.index, breaks)
    job = BacktestJob(
        panel=panel,
        exog=outside,
        covariates=numbers,
        starts=starts,
        weights=held,
        active=alive,
        levels=tail_levels(levels),
        drift=chosen,
        options=options | {"model": model, "seed": seed},
        holding=holding,
        geometry=geometry,
    )
    windows = [Window(0 if expanding else at - train, at, at + step) for at in range(train, len(panel), step)]
    daily = xr.concat(run_windows(job, windows, kept, client, progress), "time", data_vars="all")
    daily = daily.assign_coords(model=["tvchol", "ewma"], level=job.levels, row=panel.columns)
    times = time_coordinate(panel.index[train:])
    daily = scores.with_calibration(daily.assign_coords(times), calibrate).assign_coords(times)
    return Backtest(
        dressed(daily, geometry, panel.columns).assign_attrs(seed=seed, drift=chosen.name, calibrated=int(calibrate))
    )
