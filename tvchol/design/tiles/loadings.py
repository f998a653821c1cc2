"""A tile's pilot mean and loadings, and the factors' scores from the sums over all tiles.

That is one round of alternating least squares over the whole panel, from the sample's scores.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tvchol.design.dated import fitted_innovations
from tvchol.design.tiles.means import weighted_slopes
from tvchol.design.tiles.shared import Shared
from tvchol.pilot.factor_analysis import LEAST_NOISE
from tvchol.terms.factors import inverted
from tvchol.terms.lags import Innovations, Lags, Recent, complete_dates, rough_lags, shrunk_slopes

_OTHER_WEIGHT = 0.5  # of the prior of a neighbour's lag, beside a series' own


def tile_lags(
    shared: Shared, anomalies: NDArray, members: NDArray, closest: NDArray
) -> tuple[Lags, NDArray, Innovations]:
    """Each row takes 1, its own lags, the first of its `closest` among the members, and the outside regressors.

    Returns the tile's own part: of the pilot, with the whole panel's numbers for the candidates; its innovations; and
    what they rest on.
    """
    basis, (count, near), width = shared.basis, closest.shape, len(members)
    lags, exog, starts = basis.model.lag_count, basis.exog.to_numpy(), basis.schedule.starts
    x = np.hstack([np.ones((len(exog), 1)), rough_lags(anomalies, lags), exog - exog.mean(axis=0)])
    size, outside = np.sqrt(np.mean(x**2, axis=0)) + 1e-300, 1 + lags * width + np.arange(exog.shape[1])
    chosen: NDArray = np.zeros((width, 1 + lags + near * (lags > 0) + len(outside)), np.int32)
    alpha, noise = np.zeros(chosen.shape), np.nanvar(anomalies, axis=0)
    is_other = np.isin(np.arange(chosen.shape[1]), 1 + lags + np.arange(near * (lags > 0)))
    weight = np.where(is_other, _OTHER_WEIGHT, 1.0)
    for row, dates in enumerate(complete_dates(anomalies[:, :count], lags, starts).T):
        chosen[row, 1:] = np.concatenate(
            [1 + row + width * np.arange(lags), 1 + closest[row, : near * (lags > 0)], outside]
        )
        inputs, y, is_free = x[np.ix_(dates, chosen[row])], anomalies[dates, row], np.ones(len(weight), bool)
        if shared.carried is not None:
            alpha[row, 1 : 1 + lags], is_free[1 : chosen.shape[1] - len(outside)] = shared.carried, False
        unit = (weight / size[chosen[row]])[is_free]
        slopes, noise[row] = shrunk_slopes(inputs[:, is_free] * unit, y - inputs @ alpha[row], is_other[is_free])
        alpha[row, is_free] = slopes * unit
    centres = np.append(np.zeros(1 + lags * width), exog.mean(axis=0))
    pilot = Lags(chosen, alpha, noise, centres, size, np.tile(weight, (width, 1)))
    values, found, _ = fitted_innovations(pilot, anomalies, basis.exog, basis.features, basis.model, basis.tuning)
    numbers: NDArray = np.concatenate(
        [[0], *(1 + members + lag * shared.series for lag in range(lags)), outside + lags * (shared.series - width)]
    )
    order = np.argsort(numbers[chosen[:count]], axis=1)
    source, alpha, weights = (
        np.take_along_axis(each[:count], order, 1) for each in (chosen, alpha, pilot.predictor_weight)
    )
    own = replace(
        pilot,
        predictor=numbers[source.astype(int)].astype(np.int32),
        pilot_alpha=alpha,
        pilot_noise=noise[:count],
        predictor_weight=weights,
    )
    recent = Recent(*(each[:, :count] for each in found.recent))
    return own, values[:, :count], Innovations(x[:, :0], found.mean[:, :count], found.gap_variance[:, :count], recent)


class Sums(NamedTuple):
    """Over series, with l their loadings and w their weights."""

    whole: NDArray  # (K, K) w l l'
    lacking: NDArray  # (T, K, K) the same over those that a date lacks; or a single 0
    pull: NDArray  # (T, K) w l y


def tile_loadings(shared: Shared, innovations: NDArray, counts: NDArray) -> tuple[NDArray, NDArray, Sums]:
    """With the series' weights in the scores."""
    weight, size, gaps = (
        shared.date_weight / shared.date_weight.mean(),
        np.nanstd(innovations, axis=0),
        np.isnan(innovations),
    )
    usual, spread = shared.usual_loading
    loadings = weighted_slopes(shared.scores, innovations / size, weight, (usual, spread)) * size[:, None]
    left, whole = (
        np.nanmean(each**2 * weight[:, None], axis=0)
        for each in (innovations - shared.scores @ loadings.T, innovations)
    )
    score_weight = counts / np.maximum(left, LEAST_NOISE * whole)
    scaled, gappy = loadings * score_weight[:, None], gaps.any(axis=0)
    lacking = (
        np.tensordot(1.0 * gaps[:, gappy], scaled[gappy, :, None] * loadings[gappy, None], 1)
        if gappy.any()
        else np.zeros((1, 1, 1))
    )
    return loadings, score_weight, Sums(scaled.T @ loadings, lacking, np.nan_to_num(innovations) @ scaled)


class Scored(NamedTuple):
    scores: NDArray  # (T, K) of unit size
    measured: NDArray  # the same, with gaps
    inverse: NDArray  # (T or 1, K, K) V, as terms/factors.py has it
    size: NDArray  # (K,) that multiplies the tiles' loadings

    @classmethod
    def of(cls, shared: Shared, sums: Sums) -> "Scored":
        whitener = np.linalg.inv(np.linalg.cholesky(sums.whole))
        inverse, is_measured = inverted(sums.whole - sums.lacking, whitener, shared.basis.tuning)
        scores = (inverse @ sums.pull[..., None])[..., 0]
        size = np.sqrt(np.mean(scores**2, axis=0))
        return cls(scores / size, np.where(is_measured, scores / size, np.nan), inverse / np.outer(size, size), size)

    def shares(self, loadings: NDArray, weight: NDArray) -> NDArray:
        """h (T or 1, N)"""
        squares = (loadings[:, :, None] * loadings[:, None]).reshape(len(loadings), -1)
        return self.inverse.reshape(len(self.inverse), -1) @ squares.T * weight
