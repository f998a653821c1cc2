"""One-step-ahead results for new dates, from the rows' predictions."""

import uuid
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy.special import logsumexp

from tvchol.base.labels import pieces, time_coordinate
from tvchol.base.limits import BLOCK_BYTES, MOST_WHOLE
from tvchol.design.form import MOST_SOLVED, solved_over
from tvchol.design.jumps import probable_splits, warn_of_jumps
from tvchol.engine.dispatch import one_blas_thread
from tvchol.panel.activity import is_alive, warn_of_inactive
from tvchol.panel.weights import dated_weights, tail_levels
from tvchol.predict.density import log_density
from tvchol.predict.filter.panel import Stepped, check_room
from tvchol.predict.predictive import Predictive, mixture, pooled_least_variance, pooled_times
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
    averages: Sequence[Predictive] = ()  # behind `covariance`, if there is a holding period

    def least_variance(self, held: NDArray) -> NDArray:
        """The weights over their predicted variance."""
        parts = list(self.averages or self.parts)
        if held.shape[1] > MOST_SOLVED:
            solved = pooled_least_variance(parts, held)
        else:
            solved = solved_over(self.covariance if isinstance(self.covariance, np.ndarray) else _matrices(parts), held)
        if not self.averages:
            return solved
        variance = np.sum(solved * pooled_times(self.parts, solved[..., None])[..., 0], axis=1, keepdims=True)
        return solved * solved.sum(axis=1, keepdims=True) / (variance + 1e-300)


def _matrices(parts: list[Predictive]) -> NDArray:
    with one_blas_thread():
        return mixture((part.mean, part.form.block()) for part in parts)[1]


def _columns(parts: list[Predictive], date: NDArray, columns: NDArray) -> NDArray:
    units = 1.0 * (np.arange(parts[0].mean.shape[1])[:, None] == columns)
    with one_blas_thread():
        return pooled_times([part.part(date) for part in parts], units)


def lazy_matrices(parts: list[Predictive]) -> Any:
    """(T, N, N). Those of very many series come a few columns at a time."""
    (dates, series), name, graph = parts[0].mean.shape, f"covariance-{uuid.uuid4().hex}", {}
    if not dates:
        return np.zeros((0, series, series))
    if series > MOST_WHOLE:
        columns, shared = (
            da.arange(series, chunks=int(BLOCK_BYTES // (32 * series))),
            dask.delayed(parts, name, traverse=False),
        )
        given = shared, None, da.arange(dates, chunks=1), "t", columns, "j"
        return da.blockwise(
            _columns,
            "tij",
            *given,
            new_axes={"i": series},
            meta=np.empty((0, 0, 0)),
            name=f"block-{name}",
            align_arrays=False,
        )
    blocks = pieces(dates, BLOCK_BYTES // (8 * series**2))
    for at, block in enumerate(blocks):
        graph[name, at, 0, 0] = (partial(_matrices, [part.part(block) for part in parts]),)
    lengths = tuple(block.stop - block.start for block in blocks)
    return da.Array(graph, name, (lengths, (series,), (series,)), meta=np.empty((0, 0, 0)))


def one_step(stepped: Stepped) -> OneStep:
    design, new = stepped[0].state.design, stepped[0].new
    lagged, diagonal = new.dated.lagged, np.arange(len(design.scale))
    parts, averages = stepped[0].predicted, list(stepped[0].averages)
    mean = np.mean([part.mean for part in parts], axis=0)
    if design.factors.width:
        return OneStep(parts, mean, lazy_matrices(averages or parts), averages)
    check_room(design, len(new.gap_variance))
    if averages:
        return OneStep(parts, mean, _matrices(averages), averages)
    # A gap in a series' lags widens its own forecast, and reaches no other.
    forms = (part.form._replace(variance=(part.form.variance - lagged.gap_variance).clip(0)) for part in parts)
    mean, covariance = mixture((part.mean, form.block()) for part, form in zip(parts, forms, strict=True))
    covariance[:, diagonal, diagonal] += lagged.gap_variance
    return OneStep(parts, mean, covariance)


def _log_scores(stepped: Stepped, parts: list[Predictive], values: NDArray) -> NDArray:
    """(ordering, T)"""
    if stepped[0].state.design.factors.width:
        return np.array([log_density(part, values) for part in parts])
    joint = np.zeros((len(parts), len(values)))
    for task, predicted in stepped[0].seen.items():
        observed = ~np.isnan(stepped[0].new.dated.values[:, task.row])
        joint[task.ordering] += predicted.log_density - observed * np.log(stepped[0].state.design.scale[task.row])
    for scores, part in zip(joint, parts, strict=True):  # the rows' densities know nothing of a factor that was learnt
        if len(dates := np.flatnonzero(part.form.loadings.any(axis=(1, 2)))):
            scores[dates] = log_density(part.part(dates), values[dates])
    return joint


@one_blas_thread()
def filtered(
    stepped: Stepped, new: pd.DataFrame, portfolio: Portfolio | None, found: OneStep | None = None, scored: bool = True
) -> xr.Dataset:
    """Unless `scored`, the log scores are zeros."""
    parts, mean, covariance, _ = found or one_step(stepped)
    warn_of_jumps(stepped[0].new.dated.jumps, new)
    orderings = len(parts)
    joint = _log_scores(stepped, parts, new.to_numpy()) if scored else np.zeros((orderings, len(new)))
    result = xr.Dataset(
        {
            "covariance": (("time", "row", "col"), covariance),
            "log_score": ("time", logsumexp(np.ascontiguousarray(joint.T), axis=1) - np.log(orderings)),
            "ordering_log_score": (("ordering", "time"), joint),
            "mean": (("time", "row"), mean),
        },
        {"row": new.columns, "col": new.columns, "ordering": np.arange(orderings)},
        {"seed": stepped[0].state.seed},
    )
    if portfolio is not None:
        alive = is_alive(stepped[0].absent[:-1]) | new.notna().to_numpy()
        warn_of_inactive(portfolio.weights, alive, new.columns)
        result.update(dated_risk(portfolio.drift.moved(parts), new.to_numpy(), portfolio.weights, portfolio.levels))
        splits = probable_splits(stepped[0].new.dated.jumps, new.to_numpy())
        result["is_split"] = "time", np.any(splits & (portfolio.weights != 0), axis=1)
        result.attrs["drift"] = portfolio.drift.name
    return result.assign_coords(time_coordinate(new.index))
