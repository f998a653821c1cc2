"""The pilot's covariance as it moves with known paths: clocks, cycles and covariates alike."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tvchol.base.spread import Run
from tvchol.clocks.matrix import change_along
from tvchol.clocks.scales import log_scales, size_slopes, slope_weights, span_of
from tvchol.clocks.scores import Scores, kept_shares, relative_change

MOST_SERIES = 300  # beyond which each row finds its own effects, as whole matrices would cost more than the rows


class Changes(NamedTuple):
    correlation: NDArray  # (N, N)
    size: NDArray  # (N,)
    matrices: dict[int, NDArray]  # the correlations' change for one unit of each feature that has one
    slopes: NDArray  # (features, N) of the log sizes
    log_scale: NDArray  # (T, N) what the sizes do beside that, and beside their common size

    def covariance(self, feature: int, value: float) -> NDArray:
        """With the other features at their means."""
        root, relative, vectors = relative_change(self.correlation, self.matrices[feature])
        moved = root @ vectors * np.sqrt(kept_shares(value, relative))
        moved *= (self.size * np.exp(value * self.slopes[feature]))[:, None]
        return moved @ moved.T


def changes_of(values: NDArray, live: NDArray, features: NDArray, trust: NDArray, run: Run) -> Changes:
    """Series that are not `live` stay apart and unchanged. A feature's matrix is multiplied by its `trust`."""
    series, span, matrices = len(live), span_of(values := values[:, live]), dict[int, NDArray]()
    slopes, log_scale, size = np.zeros((features.shape[1], series)), np.zeros((len(values), series)), np.ones(series)
    slopes[:, live] = size_slopes(values, features)
    scales = log_scales(even := values / np.exp(features @ slopes[:, live]), span, run)
    log_scale[:, live], size[live] = scales.own, np.sqrt(np.nanmean(even**2, axis=0))
    if not trust.any() or not 0 < live.sum() <= MOST_SERIES:
        return Changes(np.zeros((0, 0)), size, matrices, slopes, log_scale)
    scores, weights, both = Scores.of(scales.divided(even), span), slope_weights(features), np.ix_(live, live)
    correlation = np.eye(series)
    correlation[both] = scores.correlation + (1e-9 + 0.1 * min(live.sum() / len(values), 1) ** 2) * np.eye(live.sum())
    for feature in np.flatnonzero(trust).tolist():
        matrices[feature] = np.zeros((series, series))
        if live.sum() > 1:
            found = change_along(scores, weights[feature], slopes[feature, live])
            matrices[feature][both] = trust[feature] * found.matrix
    return Changes(correlation, size, matrices, slopes, log_scale)
