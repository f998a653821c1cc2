"""The mean and covariance of several dates ahead."""

from functools import reduce

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from tvchol.base.labels import pieces
from tvchol.base.limits import MOST_WHOLE, is_small
from tvchol.design.design import Design
from tvchol.design.form import FORM_DIMS
from tvchol.engine.dispatch import one_blas_thread
from tvchol.errors import InputError
from tvchol.pilot.covariance import row_dots
from tvchol.predict.filter.panel import Stepped, check_room, forecast_of
from tvchol.predict.holding import averaged
from tvchol.predict.lagged import Outlook, with_mean
from tvchol.predict.one_step import lazy_matrices
from tvchol.predict.paths import drawn_fields, simulate_paths
from tvchol.predict.predictive import Predictive, mixture, pooled_times


def _without_mean(ahead: Predictive) -> Outlook:
    covariance = ahead.form.block()
    return Outlook(ahead.mean, covariance, covariance.cumsum(axis=0))  # the steps are uncorrelated


def outlooks(stepped: Stepped, exog: NDArray) -> list[Outlook]:
    """`exog` has a row for each step."""
    design = stepped[0].state.design
    check_room(design, len(exog))
    with one_blas_thread():
        return [
            with_mean(stepped, at, exog)
            if design.lags.predictor.size
            else _without_mean(forecast_of(stepped, at, ahead=True).of_innovations())
            for at in range(len(design.slots.position))
        ]


def coming(stepped: Stepped, exog: NDArray) -> list[Predictive]:
    """By ordering: every step ahead, or with lags the first alone, as later ones depend on it."""
    design, recent, found = stepped[0].state.design, stepped[0].state.recent, []
    exog, lags = exog[:1] if recent.values.size else exog, design.lags
    past = np.tile(np.append(1.0, recent.values), (len(exog), 1))
    x = np.hstack([past, exog - lags.predictor_centre[past.shape[1] :]])[:, : len(lags.predictor_centre)]
    unknown = np.concatenate([[0], recent.variance.ravel(), np.zeros(exog.shape[1])])
    pilot_mean = row_dots(lags.pilot_alpha, x[:, lags.predictor])
    gap_variance = row_dots(lags.pilot_alpha**2, unknown[lags.predictor]) / design.scale**2
    for at in range(len(design.slots.position)):
        ahead = forecast_of(stepped, at, ahead=True).part(slice(len(exog)))
        found.append(ahead.predictive(x, pilot_mean, gap_variance))
    return found


@one_blas_thread()
def to_optimise_on(stepped: Stepped, exog: NDArray) -> list[Predictive]:
    """By ordering, for the next date: its prediction, or with a holding period the average that ends with it."""
    state, first = stepped[0].state, [each.part(slice(1)) for each in coming(stepped, exog)]
    return [
        averaged(average, part, state.holding)[1] for average, part in zip(state.held, first, strict=False)
    ] or first


def block_of(parts: list[Predictive], chosen: NDArray | None = None) -> NDArray:
    """The covariance of the chosen series, summed over the dates."""
    rows, dates = slice(None) if chosen is None else chosen, pieces(len(parts[0].mean), 1)
    sums = (reduce(np.add, (part.form.part(date).block(chosen)[0] for date in dates)) for part in parts)
    return mixture(zip((part.mean.sum(axis=0)[rows] for part in parts), sums, strict=True))[1]


@one_blas_thread()
def total_covariance(stepped: Stepped, exog: NDArray, chosen: NDArray) -> NDArray:
    """Of the chosen series' sums over the steps."""
    if len(exog) == 1 or not stepped[0].state.design.lags.width:
        return block_of(coming(stepped, exog), chosen)
    found = mixture((part.mean.sum(axis=0), part.running_covariance[-1]) for part in outlooks(stepped, exog))[1]
    return found[np.ix_(chosen, chosen)]


@one_blas_thread()
def total_moments(stepped: Stepped, exog: NDArray, weights: NDArray) -> tuple[NDArray, NDArray]:
    """Of the sum of the steps: the mean, and the covariance times the weights. Only lags need whole matrices."""
    design = stepped[0].state.design
    if not design.lags.width or (len(exog) == 1 and design.factors.width):
        steps = coming(stepped, exog)
        return np.mean([step.mean.sum(axis=0) for step in steps], 0), pooled_times(steps, weights[:, None]).sum(
            axis=(0, 2)
        )
    parts = outlooks(stepped, exog)
    mean, covariance = mixture((part.mean.sum(axis=0), part.running_covariance[-1]) for part in parts)
    return mean, covariance @ weights


def keeps_form(design: Design, horizon: int) -> bool:
    """Whether a forecast has too many series for whole matrices. Refuses one that cannot do without them."""
    series, is_possible = len(design.scale), horizon == 1 or not design.lags.width
    if not (is_possible or is_small(1, series)):
        raise InputError(
            f"With lags, each later step of {series:,} series would take whole matrices. Forecast one date ahead, "
            "or fit them with lags=0."
        )
    return is_possible and series > MOST_WHOLE and design.factors.width > 0


def forecast_dataset(
    stepped: Stepped, exog: NDArray, paths: int, names: pd.Index, after: str, is_held: bool = False
) -> xr.Dataset:
    design, is_held = stepped[0].state.design, is_held and bool(stepped[0].state.held)
    if keeps_form(design, len(exog)):
        steps = coming(stepped, exog)
        mean, covariance = np.mean([each.mean for each in steps], axis=0), lazy_matrices(steps)
        covariance = lazy_matrices(to_optimise_on(stepped, exog)).repeat(len(exog), axis=0) if is_held else covariance
        running = covariance.cumsum(axis=0)
    else:
        parts, steps = outlooks(stepped, exog), []
        mean, covariance = mixture((part.mean, part.covariance) for part in parts)
        running = mixture((part.mean.cumsum(axis=0), part.running_covariance) for part in parts)[1]
    if is_held and not steps:
        covariance = np.repeat(block_of(to_optimise_on(stepped, exog))[None], len(exog), axis=0)
        running = running if len(exog) > 1 and stepped[0].state.model.lag_count else covariance.cumsum(axis=0)
    forecast = xr.Dataset(
        {
            "covariance": (("horizon", "row", "col"), covariance),
            "total_covariance": (("row", "col"), running[-1]),
            "running_covariance": (("horizon", "row", "col"), running),
            "mean": (("horizon", "row"), mean),
        },
        {"horizon": np.arange(1, len(exog) + 1), "row": names, "col": names},
        {"after": after, "seed": stepped[0].state.seed}
        | ({"holding": int(stepped[0].state.holding)} if is_held else {}),
    )
    if steps:
        forms = zip(FORM_DIMS.items(), steps[0].form[1:], strict=True)
        forecast = forecast.assign({name: (("horizon", *dims), values) for (name, dims), values in forms})
        forecast = forecast.assign_coords(linked_to=(("row", "slot"), design.slots.regressor[0]))
    if paths:
        found = drawn_fields(steps, paths, stepped[0].state.seed) if steps else simulate_paths(stepped, exog, paths)
        forecast["paths"] = ("path", "horizon", "row"), found
    return forecast
