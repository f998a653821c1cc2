"""A covariance estimator for scikit-learn, and for libraries built on it such as nilearn."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tvchol.base.settings import CHAINS, DRAWS
from tvchol.base.types import Table
from tvchol.errors import InputError
from tvchol.model import Model

try:
    from sklearn.covariance import EmpiricalCovariance
    from sklearn.utils.validation import check_is_fitted, validate_data

    from tvchol.objects.estimator import Tracking
except ImportError as error:
    raise ImportError("tvchol.sklearn needs the extra of that name: pip install '.[sklearn]' in a clone.") from error


class DynamicCovariance(Tracking, EmpiricalCovariance):
    """`covariance_`, `precision_` and `location_` predict the dates that follow the data.

    `fit_` and `tracker_` are tvchol's own objects. The methods' examples go on from the one below.

    Args:
        model: By default `Model(factors="auto")`.
        horizon: Over several dates, the prediction is for one of them on average.
        chains: As for `tvchol.fit`.
        draws: As for `tvchol.fit`.
        thin: As for `tvchol.fit`.
        tune: As for `tvchol.fit`.
        orderings: As for `tvchol.fit`.
        particles: As for `Fit.track`.
        random_state: The seed. With None it is drawn from NumPy's global generator.
        holding: As for `Fit.track`: the dates for which a portfolio is kept.

    Examples:
        >>> import tvchol.sklearn
        >>> returns = tvchol.demo_data()[["USD", "JPY"]]
        >>> estimator = tvchol.sklearn.DynamicCovariance(random_state=1).fit(returns.loc[:"2007"])
    """

    store_precision, assume_centered = True, False

    def __init__(
        self,
        model: Model | None = None,
        *,
        horizon: int = 1,
        chains: int = CHAINS,
        draws: int = DRAWS,
        thin: int | None = None,
        tune: int | None = None,
        orderings: int = 1,
        particles: int | None = None,
        random_state: int | np.random.RandomState | None = None,
        holding: int | None = None,
    ) -> None:
        self.model, self.horizon, self.particles, self.random_state = model, horizon, particles, random_state
        self.chains, self.draws, self.thin, self.tune, self.orderings = chains, draws, thin, tune, orderings
        self.holding = holding

    def _misfits(self, X: Any) -> tuple[NDArray, NDArray]:
        """Each date's squared distance and normal log density, over the series that it has. NaN if it has none."""
        check_is_fitted(self)
        centred = validate_data(self, X, reset=False, dtype=float, ensure_all_finite="allow-nan") - self.location_
        patterns, which = np.unique(~np.isnan(centred), axis=0, return_inverse=True)
        distance, density = np.full((2, len(centred)), np.nan)
        for number in np.flatnonzero(patterns.any(axis=1)):
            dates, seen = which == number, patterns[number]
            root = np.linalg.cholesky(self.covariance_[np.ix_(seen, seen)])
            distance[dates] = np.sum(np.linalg.solve(root, centred[np.ix_(dates, seen)].T) ** 2, axis=0)
            density[dates] = -(distance[dates] + seen.sum() * np.log(2 * np.pi)) / 2 - np.log(root.diagonal()).sum()
        return distance, density

    def score(self, X_test: Table, y: object = None) -> float:
        """The mean normal log density of a date's observed values, under `location_` and `covariance_`.

        Args:
            X_test: Dates by series. NaN marks a gap.
            y: Not used.

        Returns:
            The mean over the dates.

        Examples:
            >>> score = estimator.score(returns.loc["2008-02"])
        """
        if np.isnan(density := self._misfits(X_test)[1]).all():
            raise InputError("X_test has no value to score.")
        return float(np.nanmean(density))

    def mahalanobis(self, X: Table) -> NDArray:
        """Each date's squared distance from `location_`, over the series that it has.

        Args:
            X: Dates by series. NaN marks a gap.

        Returns:
            One distance for each date.

        Examples:
            >>> estimator.mahalanobis(returns.iloc[-5:]).shape
            (5,)
        """
        return self._misfits(X)[0]
