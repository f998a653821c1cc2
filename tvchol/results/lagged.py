"""Lazy, labelled results about the conditional mean."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from typing import NamedTuple

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from tvchol.base.labels import even_grid, label_text, merged, pieces
from tvchol.base.limits import BLOCK_BYTES, check_memory, checked_horizon
from tvchol.engine.dispatch import one_blas_thread
from tvchol.errors import InputError, one_of, warn
from tvchol.results import dynamics, seasons
from tvchol.results.dynamics import System
from tvchol.results.lazy import date_groups
from tvchol.results.quantities import Quantity, make_quantity
from tvchol.results.selection import Selection, quantile_levels
from tvchol.store.layout import READ_BYTES
from tvchol.store.read import Stored

_MEASURES = {
    "table": ("row", "col"),
    "total": (),
    "to": ("row",),
    "from": ("row",),
    "net": ("row",),
    "pairwise": ("row", "col"),
}
_OF_A_SYSTEM = "alpha", "beta", "loading", "variance"
_MANY_EXPLOSIVE, _JUDGED_DRAWS, _MOST_JUDGED_STATES = 0.2, 100, 200
Arrays = dict[str, NDArray]


def _systems(stored: Stored, dates: NDArray, horizon: int, draws: range) -> Iterator[tuple[int, Iterator[System]]]:
    """For each date, its position in the panel and these of its draws, counted across the chains, in batches."""
    settings, every, lengths = stored.settings, slice(None), seasons.cycle_lengths(stored)
    quantity = make_quantity("covariance", stored.design, np.arange(len(stored.names)))
    drawn = [
        dict(
            zip(
                _OF_A_SYSTEM,
                block.read_dates(_OF_A_SYSTEM, np.arange(len(block.names)), every, every, dates),
                strict=True,
            )
        )
        for block in stored.store.blocks
    ]
    size, has_seasons = (
        dynamics.batch_size(len(stored.names), stored.model.lag_count, horizon),
        stored.design.known.count,
    )
    effects = cache(lambda ordering: [seasons.Effects.of(block, ordering) for block in stored.store.blocks])

    def system(ordering: int, at: int, part: slice, offset: int = 0) -> System:
        chains, place = settings.chains_of(ordering), stored.kept_places[dates[at]]
        arrays = [{name: merged(values[chains, :, at], 2)[part] for name, values in block.items()} for block in drawn]
        if offset:
            change = seasons.feature_change(stored, lengths, place, offset)
            arrays = [
                effect.moved(block, part, change) for effect, block in zip(effects(ordering), arrays, strict=True)
            ]
        (series, *later), common = arrays, np.zeros((len(arrays[0]["variance"]), 0, 0))
        for factors in later:
            common = stored.factor_covariance(factors["beta"], factors["variance"], place)
        form = quantity.form(ordering, series["beta"], series["variance"], series["loading"], common)
        return dynamics.system(stored.design, form, series["alpha"])

    def batches(at: int) -> Iterator[System]:
        for ordering in range(settings.orderings):
            count = settings.chains * settings.draws
            start, stop = np.clip(np.array([draws.start, draws.stop]) - ordering * count, 0, count)
            for part in (slice(first, min(first + size, stop)) for first in range(start, stop, size)):
                found, moved = system(ordering, at, part), partial(system, ordering, at, part)
                yield found._replace(period=round(max(lengths)), moved=moved) if lengths and has_seasons else found

    for at, place in enumerate(stored.kept_places[dates]):
        yield place, batches(at)


def _block(stored: Stored, dates: NDArray, horizon: int, of_draws: Callable, of_date: Callable, draws: range) -> Arrays:
    """Arrays with the dates leading."""
    found = []
    with one_blas_thread():
        for place, systems in _systems(stored, dates, horizon, draws):
            parts = [of_draws(stored, place, system) for system in systems]
            found.append(of_date({name: np.concatenate([part[name] for part in parts]) for name in parts[0]}))
    return {name: np.stack([date[name] for date in found]) for name in found[0]}


def _lazy(
    selection: Selection, shapes: dict[str, tuple[int, ...]], horizon: int, *steps: Callable, draws: range | None = None
) -> dict[str, da.Array]:
    stored, settings = selection.stored, selection.stored.settings
    read_bytes = 4 * settings.orderings * settings.chains * settings.draws * len(stored.names) * stored.row_values
    most = min(READ_BYTES / read_bytes, BLOCK_BYTES / sum(8 * np.prod(shape) for shape in shapes.values()))
    groups, source = date_groups(selection.dates, stored.chunk_dates, most), dask.delayed(stored, traverse=False)
    draws = draws or range(settings.orderings * settings.chains * settings.draws)
    check_memory(16.0 * (horizon + 2) * len(stored.names) ** 2, "Ask for a shorter horizon.")
    blocks = [(dask.delayed(_block)(source, group, horizon, *steps, draws), len(group)) for group in groups]
    return {
        name: da.concatenate([da.from_delayed(block[name], (count, *shape), float) for block, count in blocks])
        for name, shape in shapes.items()
    }


def _by_chain(selection: Selection, values: da.Array, *dims: str) -> xr.DataArray:
    labelled = selection.labelled(values, "time", "chain", "draw", *dims).transpose("chain", "draw", ...)
    return selection.with_orderings(labelled)


def _chain_shape(stored: Stored) -> tuple[int, int]:
    return stored.settings.chains * stored.settings.orderings, stored.settings.draws


def _split_chains(draws: Arrays, shape: tuple[int, int]) -> Arrays:
    return {name: values.reshape(*shape, *values.shape[1:]).astype(float, copy=False) for name, values in draws.items()}


def _means(stored: Stored, place: int, found: System, chosen: NDArray) -> Arrays:
    centre = stored.design.centres(stored.inputs.known.values[[place]])
    return {"mean": (centre + found.phi @ stored.inputs.lagged.predictors[place])[:, chosen]}


def mean(selection: Selection) -> xr.DataArray:
    stored, chosen, shape = selection.stored, selection.chosen, _chain_shape(selection.stored)
    if stored.design.lags.width:
        steps = partial(_means, chosen=chosen), partial(_split_chains, shape=shape)
        values = _lazy(selection, {"mean": (*shape, len(chosen))}, 0, *steps)["mean"]
    else:
        centres = stored.design.fitted_centres(stored.inputs.known.values)[stored.kept_places[selection.dates]]
        values = da.broadcast_to(da.from_array(centres[:, None, None, chosen]), (len(centres), *shape, len(chosen)))
    return _by_chain(selection, values, "row").rename("mean")


def _mean_coefficients(stored: Stored, place: int, found: System, chosen: NDArray) -> Arrays:
    """The intercept takes up what the cycles and covariates add to the means, on this date and at each lag."""
    phi, design, dates = found.phi[:, chosen], stored.design, np.arange(place, place - stored.model.lag_count - 1, -1)
    known, centre = design.known.means(stored.inputs.known.values[dates.clip(0)]), design.lags.predictor_centre.copy()
    centre[1 : 1 + known[1:].size] += known[1:].ravel()
    phi[..., 0] += (design.centre + known[0])[chosen] - phi @ centre
    return {"phi": phi}


def predictor_names(stored: Stored) -> list[str]:
    lags = [f"{name} lag {lag}" for lag in range(1, stored.model.lag_count + 1) for name in stored.names]
    return ["intercept", *lags, *map(str, stored.exog.columns)]


def mean_coefficients(selection: Selection) -> xr.DataArray:
    stored, chosen, shape = selection.stored, selection.chosen, _chain_shape(selection.stored)
    if not stored.design.lags.width:
        raise InputError("This fit has no lags and no outside regressors. Use mean().")
    names, steps = (
        predictor_names(stored),
        (partial(_mean_coefficients, chosen=chosen), partial(_split_chains, shape=shape)),
    )
    values = _lazy(selection, {"phi": (*shape, len(chosen), len(names))}, 0, *steps)["phi"]
    return _by_chain(selection, values, "row", "predictor").assign_coords(predictor=names).rename("mean_coefficients")


def explosive_problem(stored: Stored, date: int) -> str | None:
    """From some of the draws at one of the kept dates."""
    if not 0 < len(stored.names) * stored.model.lag_count <= _MOST_JUDGED_STATES:
        return None
    with one_blas_thread():
        ((_, systems),) = _systems(stored, np.array([date]), 1, range(_JUDGED_DRAWS))
        share = np.concatenate([dynamics.moving_average(each, stored.model.lag_count, 1)[1] for each in systems]).mean()
    if share < _MANY_EXPLOSIVE:
        return None
    return (
        f"On {label_text(stored.kept_times[date])}, about {share:.0%} of the draws have explosive lag coefficients. "
        "Responses and connectedness damp those to a root of 1, and of='series' leaves them out. That is to be "
        "expected of series that trend; if yours should not, fit their differences."
    )


def _warn_of_explosive(selection: Selection) -> None:
    dates = selection.dates[even_grid(len(selection.dates), 3)]
    if problem := next(filter(None, (explosive_problem(selection.stored, date) for date in dates[::-1])), None):
        warn(problem)


class Shocks(NamedTuple):
    order: NDArray | None  # for Cholesky's
    unit: bool
    cumulative: bool


def _responses(stored: Stored, _: int, found: System, steps: slice, shocks: Shocks, chosen: NDArray) -> Arrays:
    psi, explosive = dynamics.moving_average(found, stored.model.lag_count, steps.stop)
    psi = (psi.cumsum(axis=1) if shocks.cumulative else psi)[:, steps, chosen]
    return {
        "response": psi @ dynamics.impacts(found.covariance, *shocks[:2])[:, None, :, chosen],
        "explosive": explosive,
    }


def impulse_response(selection: Selection, horizon: int, kind: str, size: str, cumulative: bool) -> xr.DataArray:
    """A block holds as many steps as fit in it, then draws, then chains."""
    one_of("kind", kind, ("generalized", "cholesky"))
    one_of("size", size, ("sd", "unit"))
    shocks = Shocks(selection.stored.order if kind == "cholesky" else None, size == "unit", bool(cumulative))
    horizon, chosen, (chains, draws) = checked_horizon(horizon, 0), selection.chosen, _chain_shape(selection.stored)
    most_steps = BLOCK_BYTES // (8 * len(chosen) ** 2)
    most_draws = most_steps // (horizon + 1)

    def block(some_chains: slice, some_draws: slice, steps: slice) -> dict[str, da.Array]:
        shape = some_chains.stop - some_chains.start, some_draws.stop - some_draws.start
        shapes = {"response": (*shape, steps.stop - steps.start, len(chosen), len(chosen)), "explosive": shape}
        work = partial(_responses, steps=steps, shocks=shocks, chosen=chosen), partial(_split_chains, shape=shape)
        first = some_chains.start * draws + some_draws.start
        return _lazy(selection, shapes, steps.stop, *work, draws=range(first, first + shape[0] * shape[1]))

    blocks = [
        [[block(some, part, steps) for steps in pieces(horizon + 1, most_steps)] for part in pieces(draws, most_draws)]
        for some in pieces(chains, most_draws // draws)
    ]
    found = {
        "response": da.block([[[[[each["response"]]] for each in part] for part in some] for some in blocks]),
        "explosive": da.block([[part[0]["explosive"] for part in some] for some in blocks]),
    }
    _warn_of_explosive(selection)
    response = _by_chain(selection, found["response"], "horizon", "row", "shock")
    explosive = _by_chain(selection, found["explosive"] > 0)
    return (
        response.assign_coords(horizon=np.arange(horizon + 1), explosive=explosive)
        .rename("impulse_response")
        .assign_attrs(size=size)
    )


def _of_series(stored: Stored, _: int, found: System, quantity: Quantity) -> Arrays:
    matrices, is_explosive = dynamics.stationary_covariance(found, stored.model.lag_count)
    matrices[is_explosive] = np.eye(matrices.shape[1])
    values = np.array(quantity.of_covariance(matrices))
    values[is_explosive] = np.nan
    return {"values": values, "explosive": is_explosive}


def draws_of(selection: Selection, name: str, parameter: NDArray | None = None) -> xr.DataArray:
    stored, shape = selection.stored, _chain_shape(selection.stored)
    if not selection.is_stationary:
        return selection.draws(name, parameter)
    quantity = selection.source(name, parameter).quantity
    check_memory(48.0 * (len(stored.names) * stored.model.lag_count) ** 2, "Fit fewer series or lags.")
    steps = partial(_of_series, quantity=quantity), partial(_split_chains, shape=shape)
    found = _lazy(selection, {"values": (*shape, *quantity.shape), "explosive": shape}, 0, *steps)
    _warn_of_explosive(selection)
    draws = selection.where_known(_by_chain(selection, found["values"], *quantity.dims), name)
    return (
        draws.assign_coords(explosive=_by_chain(selection, found["explosive"] > 0))
        .rename(name)
        .assign_attrs(of="series")
    )


def _measures(stored: Stored, _: int, found: System, horizon: int) -> Arrays:
    psi, explosive = dynamics.moving_average(found, stored.model.lag_count, horizon)
    return dynamics.connectedness(found, psi) | {"explosive": explosive}


def _with_system(stored: Stored, place: int, found: System, horizon: int) -> Arrays:
    return _measures(stored, place, found, horizon) | {"covariance": found.covariance, "phi": found.phi}


def _summarised(draws: Arrays, levels: NDArray, lags: int, horizon: int) -> Arrays:
    """The floor is the total of series with no ties at all, if they were known as roughly as these are."""
    found = System(draws.pop("covariance"), draws.pop("phi"))
    size = np.sqrt(np.diagonal(found.covariance, axis1=1, axis2=2))
    mean, floor = System((found.covariance / size[:, None] / size[..., None]).mean(0), found.phi.mean(0)), []
    for part in pieces(len(size), dynamics.batch_size(size.shape[1], lags, horizon)):
        apart = dynamics.without_ties(System(found.covariance[part], found.phi[part]), mean)
        floor.append(dynamics.connectedness(apart, dynamics.moving_average(apart, lags, horizon)[0])["total"])
    draws["floor"] = np.concatenate(floor)
    banded = (*_MEASURES, "floor") if len(levels) else ()
    bands = {f"{name}_quantiles": np.quantile(draws[name], levels, axis=0) for name in banded}
    return {name: values.mean(axis=0) for name, values in draws.items()} | bands


def connectedness_draws(selection: Selection, horizon: int = 10, measure: str = "total") -> xr.DataArray:
    one_of("measure", measure, _MEASURES)
    dims, shape, horizon = _MEASURES[measure], _chain_shape(selection.stored), checked_horizon(horizon)
    shapes = {measure: (*shape, *[len(selection.stored.names)] * len(dims))}
    values = _lazy(
        selection, shapes, horizon, partial(_measures, horizon=horizon), partial(_split_chains, shape=shape)
    )[measure]
    for axis in range(3, 3 + len(dims)):
        values = da.take(values, selection.chosen, axis)
    return _by_chain(selection, values, *dims).rename(measure)


def with_margins(table: pd.DataFrame) -> pd.DataFrame:
    """As Diebold and Yilmaz print it. The corner of From and To is the total."""
    diagonal = table.to_numpy().diagonal()
    given, taken = table.sum() - diagonal, table.sum(axis=1) - diagonal
    margins = pd.DataFrame(
        [[*given, taken.mean()], [*(given - taken), np.nan]], ["To", "Net"], [*table.columns, "From"]
    )
    return pd.concat([table.assign(From=taken), margins]).rename_axis(index=None, columns=None)


def connectedness(selection: Selection, horizon: int, quantiles: Sequence[float]) -> xr.Dataset:
    horizon, levels, series = checked_horizon(horizon), quantile_levels(quantiles), len(selection.chosen)
    if series < 2:
        raise InputError("Connectedness needs at least two series.")
    check_memory(
        16.0 * np.prod(_chain_shape(selection.stored)) * series**2 * (3 + selection.stored.model.lag_count),
        "Fit fewer series or draws.",
    )
    _warn_of_explosive(selection)
    dims = _MEASURES | {"floor": ()}
    dims |= {f"{name}_quantiles": ("quantile", *along) for name, along in dims.items() if len(levels)}
    dims["explosive"] = ()
    shapes = {
        name: tuple(len(levels) if dim == "quantile" else series for dim in along) for name, along in dims.items()
    }
    found = _lazy(
        selection,
        shapes,
        horizon,
        partial(_with_system, horizon=horizon),
        partial(_summarised, levels=levels, lags=selection.stored.model.lag_count, horizon=horizon),
    )
    result = xr.Dataset({name: selection.labelled(found[name], "time", *along) for name, along in dims.items()})
    result = result.assign_coords(quantile=levels).transpose("quantile", ...) if len(levels) else result
    return result.assign_attrs(horizon=horizon)
