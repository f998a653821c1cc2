"""What is settled before sampling, and the terms of each row's regression."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class PilotMean(NamedTuple):
    """The fields of a Design of the same names."""

    predictor: NDArray
    pilot_alpha: NDArray
    pilot_noise: NDArray
    predictor_centre: NDArray
    predictor_scale: NDArray


class Terms(NamedTuple):
    """A row's regressors, those with a path first. Each is a combination of its slots and then its predictors."""

    weights: NDArray  # (terms, inputs)
    moving: int
    place: NDArray  # (terms,) along the store's slots, composites and predictors


@dataclass(frozen=True)
class Design:
    """Shapes use O orderings, N series, S slots, C composites, and R of the X predictors for a row.

    Series keep the user's positions throughout. The predictors are 1, each lag of all series, and the outside
    regressors, centred but in the user's units. A fit without lags or outside regressors has none.
    """

    centre: NDArray  # (N,)
    scale: NDArray  # (N,) of the innovations: the series less its pilot mean
    pilot_covariance: NDArray  # (N, N) of the standardised innovations, as are the next pilot arrays
    position: NDArray  # (O, N) each series' place in the ordering
    regressor: NDArray  # (O, N, S) the series that a slot multiplies, or -1; used slots come first
    pilot_slopes: NDArray  # (O, N, S)
    pilot_weight: NDArray  # (O, N) of |residual| in the common scale
    market_weight: NDArray  # (N,)
    composite: NDArray  # (O, N, C, S) weights on the slots; zeros where a row has fewer
    is_netted: NDArray  # (O, N) whether the row's slots are taken net of its composites
    has_path: NDArray  # (O, N, S + C + R)
    predictor: NDArray  # (N, R) or -1; used ones come first
    pilot_alpha: NDArray  # (N, R) their coefficients in the pilot mean, in the user's units
    pilot_noise: NDArray  # (N,) the variance that the pilot mean leaves, in the user's units
    predictor_centre: NDArray  # (X,)
    predictor_scale: NDArray  # (X,)

    @property
    def pilot_mean(self) -> PilotMean:
        return PilotMean(*(getattr(self, name) for name in PilotMean._fields))

    def is_sound(self) -> bool:
        """Kernels index by these arrays without bounds checks, so a design from a file is checked first."""
        series = len(self.scale)
        if not all(np.isfinite(array).all() for array in vars(self).values()):
            return False
        if (np.sort(self.position) != np.arange(series)).any() or self.regressor.max() >= series:
            return False
        return self.predictor.max(initial=-1) < len(self.predictor_scale) and all(
            ((slots < 0) | (position[slots] < position[:, None])).all()
            for position, slots in zip(self.position, self.regressor, strict=True)
        )

    def order(self, ordering: int) -> NDArray:
        return self.position[ordering].argsort()

    def regressors(self, ordering: int, row: int) -> NDArray:
        slots = self.regressor[ordering, row]
        return slots[slots >= 0]

    def predictors(self, row: int) -> NDArray:
        return self.predictor[row, self.predictor[row] >= 0]

    def dense_pilot_alpha(self) -> NDArray:
        """(N, X)"""
        dense, used = np.zeros((len(self.scale), len(self.predictor_scale))), self.predictor >= 0
        dense[np.nonzero(used)[0], self.predictor[used]] = self.pilot_alpha[used]
        return dense

    def explained(self, ordering: int, row: int) -> NDArray:
        """(slots, slots): each slot's regression on the row's composites, as weights on the slots."""
        slots = self.regressors(ordering, row)
        composites = self.composite[ordering, row, :, : len(slots)]
        composites = composites[composites.any(axis=1)]
        link = composites @ self.pilot_covariance[np.ix_(slots, slots)]
        return np.linalg.lstsq(link @ composites.T, link, rcond=1e-10)[0].T @ composites

    def terms(self, ordering: int, row: int) -> Terms:
        slots, predictors = len(self.regressors(ordering, row)), self.predictors(row)
        composites, (most_composites, most_slots) = self.composite[ordering, row, :, :slots], self.composite.shape[2:]
        weights = np.zeros((self.has_path.shape[2], slots + len(predictors)))
        first_predictor = most_slots + most_composites
        weights[:slots, :slots], weights[most_slots:first_predictor, :slots] = np.eye(slots), composites
        if self.is_netted[ordering, row]:
            weights[:slots, :slots] -= self.explained(ordering, row)
        weights[first_predictor:][: len(predictors), slots:] = np.diag(1 / self.predictor_scale[predictors])
        place = np.flatnonzero(weights.any(axis=1))
        has_path = self.has_path[ordering, row, place]
        place = place[np.argsort(~has_path, kind="stable")]
        return Terms(weights[place], int(has_path.sum()), place)


def without_extensions(parts: dict[str, NDArray]) -> dict[str, NDArray]:
    """The fields that a store may lack, as they are with no composites, predictors or market."""
    orderings, series, slots = parts["regressor"].shape
    return {
        "market_weight": np.zeros(series),
        "composite": np.zeros((orderings, series, 0, slots)),
        "is_netted": np.zeros((orderings, series), bool),
        "has_path": parts["regressor"] >= 0,
        "predictor": np.zeros((series, 0), np.int32),
        "pilot_alpha": np.zeros((series, 0)),
        "pilot_noise": parts["scale"] ** 2,
        "predictor_centre": np.zeros(0),
        "predictor_scale": np.zeros(0),
    }


def row_dots(left: NDArray, right: NDArray) -> NDArray:
    """Dot products along the last axis. Unlike BLAS, it rounds a date alike whatever dates come with it."""
    return np.multiply(left, right, order="C").sum(axis=-1)
