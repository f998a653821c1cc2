"""One-step-ahead results for new dates, from the rows' predictions."""

import uuid
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy.special import logsumexp

from tvchol.base.labels import pieces, time_coordinate
from tvchol.base.limits import BLOCK_BYTES
from tvchol.design.jumps import warn_of_jumps
from tvchol.engine.dispatch import one_blas_thread
from tvchol.panel.activity import is_alive, warn_of_inactive
from tvchol.panel.weights import dated_weights, tail_levels
from tvchol.predict.density import log_density
from tvchol.predict.filter.panel import Stepped
from tvchol.predict.moments import mixture
from tvchol.predict.predictive import OrderingForecast, Predictive
from tvchol.predict.risk.drift import Drift
from tvchol.predict.risk.tails import dated_risk


class Portfolio(NamedTuple):
    weights: NDArray  # (T, N)
    levels: NDArray
    drift: Drift


def portfolio_on(new: pd.DataFrame, weights: Any, levels: Any, drift: Drift) -> Portfolio | None:
    if weights is None:
        return None
    return Portfolio(dated_weights(weights, new.columns, new.index), tail_levels(levels), drift)


class OneStep(NamedTuple):
    parts: list[Predictive]  # by ordering
    mean: NDArray
    covariance: Any  # with factors it is lazy, so that it need not be held


def _matrices(parts: list[Predictive]) -> NDArray:
    with one_blas_thread():
        return mixture((part.mean, part.form.block(np.arange(part.mean.shape[1]))) for part in parts)[1]


def _lazy_matrices(parts: list[Predictive]) -> Any:
    (dates, series), name, graph = parts[0].mean.shape, f"covariance-{uuid.uuid4().hex}", {}
    if not dates:
        return np.zeros((0, series, series))
    blocks = pieces(dates, BLOCK_BYTES // (8 * series**2))
    for at, block in enumerate(blocks):
        graph[name, at, 0, 0] = (partial(_matrices, [part.part(block) for part in parts]),)
    lengths = tuple(block.stop - block.start for block in blocks)
    return da.Array(graph, name, (lengths, (series,), (series,)), meta=np.empty((0, 0, 0)))


def one_step(stepped: Stepped) -> OneStep:
    design, new, parts = stepped.state.design, stepped.new, []
    diagonal, lagged = np.arange(len(design.scale)), new.dated.lagged
    predicted = (OrderingForecast.of(stepped, at, ahead=False) for at in range(len(design.slots.position)))
    if stepped.head:
        parts = [each.predictive(lagged.predictors, lagged.mean, new.gap_variance, None) for each in predicted]
        return OneStep(parts, np.mean([part.mean for part in parts], axis=0), _lazy_matrices(parts))

    def in_units(each: OrderingForecast) -> tuple[NDArray, NDArray]:
        moments = each.moments(lagged.predictors)
        parts.append(each.predictive(lagged.predictors, lagged.mean, new.gap_variance, moments))
        moments.covariance[:, diagonal, diagonal] += new.gap_variance
        return parts[-1].mean, np.multiply(moments.covariance, np.outer(design.scale, design.scale), moments.covariance)

    return OneStep(parts, *mixture(map(in_units, predicted)))


def _log_scores(stepped: Stepped, parts: list[Predictive], values: NDArray) -> NDArray:
    """(ordering, T)"""
    if stepped.head:
        return np.array([log_density(part, values) for part in parts])
    joint = np.zeros((len(parts), len(values)))
    for task, predicted in stepped.seen.items():
        observed = ~np.isnan(stepped.new.dated.values[:, task.row])
        joint[task.ordering] += predicted.log_density - observed * np.log(stepped.state.design.scale[task.row])
    return joint


@one_blas_thread()
def filtered(
    stepped: Stepped, new: pd.DataFrame, portfolio: Portfolio | None, found: OneStep | None = None
) -> xr.Dataset:
    parts, mean, covariance = found or one_step(stepped)
    warn_of_jumps(stepped.new.dated.jumps, new)
    joint, orderings = _log_scores(stepped, parts, new.to_numpy()), len(parts)
    result = xr.Dataset(
        {
            "covariance": (("time", "row", "col"), covariance),
            "log_score": ("time", logsumexp(np.ascontiguousarray(joint.T), axis=1) - np.log(orderings)),
            "ordering_log_score": (("ordering", "time"), joint),
            "mean": (("time", "row"), mean),
        },
        {"row": new.columns, "col": new.columns, "ordering": np.arange(orderings)},
        {"seed": stepped.state.seed},
    )
    if portfolio is not None:
        alive = is_alive(stepped.absent[:-1]) | new.notna().to_numpy()
        warn_of_inactive(portfolio.weights, alive, new.columns)
        result.update(dated_risk(portfolio.drift.moved(parts), new.to_numpy(), portfolio.weights, portfolio.levels))
        result.attrs["drift"] = portfolio.drift.name
    return result.assign_coords(time_coordinate(new.index))
