"""From the rows' predictions to the panel's covariance."""

import numpy as np
from numpy.typing import NDArray

from tvchol.engine.task import Task
from tvchol.predict.row import RowResult
from tvchol.store.read import Stored


def predictive_covariance(stored: Stored, rows: dict[Task, RowResult], common_variance: NDArray) -> NDArray:
    """E[y y'] as (date, N, N) in the user's units, averaged over the orderings.

    A row's coefficients are independent of the series before it. So with S the covariance of its
    regressors, its variance is E[beta]' S E[beta] + trace(Cov[beta] S) + E[d].
    `common_variance (ordering, date, N)` multiplies the rows' own variances.
    """
    design, (orderings, dates, series) = stored.design, common_variance.shape
    pooled = np.zeros((dates, series, series))
    for ordering in range(orderings):
        covariance = np.zeros_like(pooled)
        for row in design.order(ordering):
            regressors, predicted = design.regressors(ordering, row), rows[Task(ordering, row)].predictions
            of_regressors = covariance[:, regressors]
            cross = (predicted.beta_mean[:, None] @ of_regressors)[:, 0]
            covariance[:, row] = covariance[:, :, row] = cross
            covariance[:, row, row] = (
                np.einsum("tj,tj->t", predicted.beta_mean, cross[:, regressors])
                + np.einsum("tij,tij->t", predicted.beta_covariance, of_regressors[:, :, regressors]).clip(0)
                + predicted.variance * common_variance[ordering, :, row]
            )
        pooled += covariance
    pooled *= np.outer(design.scale, design.scale) / orderings
    return pooled
