"""From the rows' predictions to the panel's mean and covariance."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tvchol.compiled.jit import Array, kernel
from tvchol.design.design import Design
from tvchol.predict.filter.particles import RowForecast
from tvchol.terms.kind import Task


class Moments(NamedTuple):
    """Of one ordering's standardised innovations."""

    mean: Array  # (T, N)
    covariance: Array  # (T, N, N)
    parameter_variance: Array  # (T, N) what the uncertainty of its coefficients adds to a row's error variance


@kernel
def _add_row(row: int, regressors: Array, x: Array, predicted: RowForecast, out: Moments) -> None:
    """A row's coefficients are independent of its inputs v, which are the regressors and then x.

    So its variance is  E[beta]' Cov[v] E[beta] + trace(Cov[beta] E[v v']) + E[d].
    """
    count = len(regressors)
    inputs, cross = np.empty(count + x.shape[1]), np.empty(out.mean.shape[1])
    for t in range(len(x)):
        beta, spread, covariance = predicted.beta_mean[t], predicted.beta_covariance[t], out.covariance[t]
        cross[:], explained, parameter_variance = 0.0, 0.0, 0.0
        for a in range(len(inputs)):
            inputs[a] = out.mean[t, regressors[a]] if a < count else x[t, a - count]
        for a in range(len(inputs)):
            out.mean[t, row] += beta[a] * inputs[a]
            for b in range(len(inputs)):
                parameter_variance += spread[a, b] * inputs[a] * inputs[b]
        for a in range(count):
            parent, slope = covariance[regressors[a]], beta[a]
            for other in range(len(cross)):
                cross[other] += slope * parent[other]
            for b in range(count):
                parameter_variance += spread[a, b] * parent[regressors[b]]
        for a in range(count):
            explained += beta[a] * cross[regressors[a]]
        for other in range(len(cross)):
            covariance[row, other] = covariance[other, row] = cross[other]
        out.parameter_variance[t, row] = max(parameter_variance, 0.0)
        covariance[row, row] = explained + out.parameter_variance[t, row] + predicted.variance[t]


def ordering_moments(design: Design, ordering: int, rows: dict[Task, RowForecast], predictors: NDArray) -> Moments:
    dates, series = len(predictors), len(design.scale)
    out = Moments(np.zeros((dates, series)), np.zeros((dates, series, series)), np.zeros((dates, series)))
    for row in design.order(ordering):
        x = np.ascontiguousarray(predictors[:, design.predictors(row)])
        _add_row(row, design.regressors(ordering, row), x, rows[Task(ordering, row)], out)
    return out


def mixture(parts: Iterable[tuple[NDArray, NDArray]]) -> tuple[NDArray, NDArray]:
    """The mean and covariance of an equal mixture, from each part's. It sums into the first covariance."""
    means, total = [], None
    for mean, covariance in parts:
        means.append(mean)
        total = covariance if total is None else np.add(total, covariance, out=total)
    assert total is not None
    pooled = sum(means[1:], means[0]) / len(means)
    for gap in (mean - pooled for mean in means):
        if gap.any():
            total += gap[..., :, None] * gap[..., None, :]
    total /= len(means)
    return pooled, total


def mean_coefficients(
    design: Design, ordering: int, rows: dict[Task, RowForecast], date: int
) -> tuple[NDArray, NDArray]:
    """E B (N, N) and the expected shift of the pilot's coefficients (N, X), in standardised units."""
    series = len(design.scale)
    b, shift = np.zeros((series, series)), np.zeros((series, len(design.lags.predictor_scale)))
    for row in range(series):
        regressors, beta = design.regressors(ordering, row), rows[Task(ordering, row)].beta_mean[date]
        b[row, regressors], shift[row, design.predictors(row)] = (
            beta[: len(regressors)],
            beta[len(regressors) :][: len(design.predictors(row))],
        )
    return b, shift
