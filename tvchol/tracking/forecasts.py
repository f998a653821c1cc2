"""What a tracker says of the coming dates: forecasts, risk and stress."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from tvchol.base.labels import label_text
from tvchol.base.limits import checked_horizon
from tvchol.base.types import Benchmark, DatedWeights, Means, Table, Weights
from tvchol.design.form import FORM_DIMS
from tvchol.errors import whole_number
from tvchol.panel.activity import warn_of_inactive
from tvchol.panel.schedule import Given
from tvchol.panel.weights import annual_factors, labelled_matrix, named_numbers, tail_levels
from tvchol.predict.filter import panel
from tvchol.predict.forecast import (
    coming,
    forecast_dataset,
    keeps_form,
    to_optimise_on,
    total_covariance,
    total_moments,
)
from tvchol.predict.paths import simulate_paths
from tvchol.predict.risk.calibration import LOSSES
from tvchol.predict.risk.tails import one_step_tail, simulated_tail
from tvchol.results.factor_form import labelled_form, renumbered
from tvchol.tracking.portfolios import drift_of, less_benchmark, next_weights, record_of
from tvchol.tracking.track import Track

RISK_PATHS = 20_000


def risk(
    track: Track,
    weights: DatedWeights,
    horizon: int,
    levels: Sequence[float],
    *,
    annualize: float | bool | None = None,
    paths: int = RISK_PATHS,
    exog: Table | None = None,
    drift: Means = None,
    covariates: Table | None = None,
    benchmark: Benchmark = None,
    calibrate: bool = True,
) -> xr.Dataset:
    weights = less_benchmark(track, weights, benchmark)
    track = track.holding_also(weights)
    names, tails, paths = track.seen.columns, tail_levels(levels), whole_number("paths", paths, 100)
    held = next_weights(track, weights)
    factor = annual_factors(annualize, track.seen.index)[-1]
    chosen, (stepped, future) = (
        drift_of(track, drift),
        track.ahead(horizon, Given(exog, covariates), paths * (horizon != 1)),
    )
    record = record_of(track, weights, chosen, (stepped, future), tails)
    fitted, shared = total_moments(stepped, future, held)
    mean = chosen.instead_of(fitted, horizon)
    if horizon == 1:
        tail = one_step_tail(chosen.moved(coming(stepped, future)), held, tails)
    else:
        returns = simulate_paths(stepped, future, paths, summed=True)[:, 0]
        tail = simulated_tail(returns + (mean - fitted), held, tails)
    warn_of_inactive(held, track.alive(), names)
    shares = held * shared / np.sqrt(held @ shared)
    shares *= factor / np.sqrt(horizon) if annualize else 1
    variables = {name: (("level", "row")[: values.ndim], values) for name, values in tail._asdict().items()}
    losses = record.figures(float(mean @ held), tails, tail.value_at_risk, tail.expected_shortfall)
    variables |= {f"calibrated_{name}": (("level",), loss) for name, loss in zip(LOSSES, losses, strict=True)}
    sizes = {"calibrated_volatility": shares.sum() * record.multiplier}
    if calibrate:
        shares *= record.multiplier
        for name, loss in zip(LOSSES, losses, strict=True):  # each series' part is scaled around its mean
            parts = getattr(tail, f"{name}_contribution") + held * mean
            parts *= ((loss + held @ mean) / parts.sum(axis=1))[:, None]
            variables |= {name: (("level",), loss), f"{name}_contribution": (("level", "row"), parts - held * mean)}
    sizes["volatility"] = shares.sum()
    attributes = {
        "after": label_text(track.time),
        "horizon": horizon,
        "record_dates": record.dates,
        "drift": chosen.name,
        "calibrated": int(calibrate),
    }
    found = {**sizes, "volatility_contribution": ("row", shares), **variables}
    return track.shown(xr.Dataset(found, {"level": tails, "row": names}, attributes), held != 0)


def stress(
    track: Track,
    moves: Weights | None,
    horizon: int,
    *,
    exog: Table | None,
    drift: Means,
    covariates: Table | None,
    weights: DatedWeights | None,
    benchmark: Benchmark,
    covariance: Table | None,
    calibrate: bool,
) -> xr.Dataset:
    weights = less_benchmark(track, weights, benchmark)
    track = track.holding_also(weights)
    held = np.zeros(track.seen.shape[1]) if weights is None else next_weights(track, weights)
    rows = np.flatnonzero(track.seen.columns.isin(track.names) | (held != 0))
    chosen, ahead = drift_of(track, drift), track.ahead(horizon, Given(exog, covariates))
    if covariance is None:
        panel.check_room(track.series.design, 1)
        matrix = total_covariance(*ahead, rows)
    else:
        rows, matrix = labelled_matrix(covariance, track.seen.columns, rows, held != 0)
        matrix = horizon * matrix
    names, mean = track.seen.columns[rows], chosen.instead_of(total_moments(*ahead, held)[0], horizon)[rows]
    if moves is not None:
        given, sizes = named_numbers(moves, names, "moves")
        slopes = np.linalg.solve(matrix[np.ix_(given, given)], matrix[given]).T
        mean, matrix = mean + slopes @ (sizes - mean[given]), matrix - slopes @ matrix[given]
        mean[given], matrix[given], matrix[:, given] = sizes, 0, 0
    found: dict[str, Any] = {"mean": ("row", mean), "sd": ("row", np.sqrt(matrix.diagonal().clip(0)))}
    found["covariance"] = ("row", "col"), (matrix + matrix.T) / 2
    if weights is not None:
        warn_of_inactive(held, track.alive(), track.seen.columns)
        found |= {"gain": held[rows] @ mean, "gain_contribution": ("row", held[rows] * mean)}
        multiplier = record_of(track, weights, chosen, ahead).multiplier if calibrate and covariance is None else 1
        found["portfolio_sd"] = multiplier * np.sqrt(max(held[rows] @ matrix @ held[rows], 0))
    attributes = {"after": label_text(track.time), "horizon": horizon, "drift": chosen.name}
    return xr.Dataset(found, {"row": names, "col": names}, attributes)


def forecast(track: Track, horizon: int, *, paths: int, exog: Table | None, covariates: Table | None) -> xr.Dataset:
    paths = whole_number("paths", paths, 0)
    if is_dense := not keeps_form(track.series.design, checked_horizon(horizon)):
        panel.check_room(track.series.design, 1, 16.0 * paths * horizon * track.seen.shape[1])
    ahead = track.ahead(horizon, Given(exog, covariates), paths * is_dense)
    return track.shown(forecast_dataset(*ahead, paths, track.seen.columns, label_text(track.time), is_held=True))


def factor_form(track: Track, *, exog: Table | None, covariates: Table | None) -> xr.Dataset:
    track.series.design.factors.require("factor_form", "forecast()['covariance']")
    first, design = to_optimise_on(*track.ahead(1, Given(exog, covariates)))[0], track.series.design
    variables = {
        name: (dims, values[0]) for (name, dims), values in zip(FORM_DIMS.items(), first.form[1:], strict=True)
    }
    loaded = np.flatnonzero(first.form.loadings[0].any(axis=0))
    found = xr.Dataset({**variables, "mean": ("row", first.mean[0])}, attrs={"after": label_text(track.time)})
    kept, regressor = track.seen.columns.isin(track.names), design.slots.regressor[0]
    for row, parents in list(first.form.linked())[::-1]:
        kept[parents] |= kept[row]
    found = found.assign_coords(active=("row", track.alive())).isel(
        row=np.flatnonzero(kept), factor=loaded, other_factor=loaded
    )
    places = np.where(regressor < 0, -1, kept.cumsum()[regressor] - 1)
    found = labelled_form(found, track.seen.columns, places, np.flatnonzero(kept))
    return found if track.series.held else renumbered(found, track.origin.factor_numbers)
