"""Pairs of series whose covariance nothing tells: they share no date, and no other series ties them together."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from tvchol.design.design import SHORT_HISTORY, Design
from tvchol.design.form import Form, graph_of
from tvchol.errors import listing
from tvchol.pilot.search import tamed

_CLEAR = 3.0  # standard errors of a correlation that ties two series


def _are_tied_by_the_model(design: Design) -> NDArray:
    """Whether their covariance can be other than zero, in every ordering."""
    tied, loadings = np.ones((len(design.scale),) * 2, bool), np.ones((1, *design.factors.pilot_loading.shape))
    for at, regressor in enumerate(design.slots.regressor):
        links, graph = (regressor[None] >= 0) / (1.0 + regressor.shape[1]), graph_of(regressor, design.order(at))
        tied &= Form(graph, links, np.ones(links.shape[:2]), loadings, np.eye(loadings.shape[2])[None]).block()[0] > 0
    return tied


def strangers(design: Design, innovations: NDArray) -> NDArray | None:
    """(N, N) which pairs they are, or None if there are none."""
    seen = ~np.isnan(innovations)
    gappy = seen[:, ~seen.all(axis=0)].astype(np.float32)
    if (gappy.T @ gappy).all():
        return None
    x, present = np.nan_to_num(tamed(innovations)).astype(np.float32), seen.astype(np.float32)
    group = connected_components((x.T @ x) ** 2 > _CLEAR**2 * (x.T**2 @ x**2), directed=False)[1]
    is_long = seen.sum(axis=0) >= SHORT_HISTORY  # a short series can show no tie, and has wide bands for that
    are_apart = (group[:, None] != group) & np.outer(is_long, is_long)
    found = (present.T @ present == 0) & (are_apart | ~_are_tied_by_the_model(design))
    return found if found.any() else None


def strangers_problem(pairs: NDArray | None, names: pd.Index) -> str | None:
    if pairs is None:
        return None
    named = listing((f"{names[first]} and {names[second]}" for first, second in np.argwhere(np.triu(pairs))), 4)
    return (
        f"Some series share no date, and no other series ties them together: {named}. Nothing tells their "
        "correlation, so it is NaN, as is the band of their covariance. Matrices and portfolios take them as unrelated."
    )
