"""A covariance estimator for skfolio's priors and optimisers."""

from __future__ import annotations

from typing import ClassVar, Self

import numpy as np

from tvchol.base.settings import CHAINS, DRAWS
from tvchol.base.types import Table
from tvchol.model import Model

try:
    from skfolio.moments import BaseCovariance

    from tvchol.objects.estimator import Tracking
except ImportError as error:
    raise ImportError("tvchol.skfolio needs the extra of that name: pip install '.[skfolio]' in a clone.") from error


class DynamicCovariance(Tracking, BaseCovariance):
    """`covariance_` predicts the dates that follow the data. The methods' examples go on from the one below.

    An asset that is not active, or has fewer than ten returns, has NaN in its row and column. Without `active_mask`,
    one counts as active until it has had no return for over ten dates.

    Args:
        model: By default `Model(factors="auto")`.
        horizon: Over several dates, the prediction is for one of them on average.
        chains: As for `tvchol.fit`.
        draws: As for `tvchol.fit`.
        thin: As for `tvchol.fit`.
        tune: As for `tvchol.fit`.
        orderings: As for `tvchol.fit`.
        particles: As for `Fit.track`.
        random_state: The seed.
        nearest: skfolio's own. A prediction is positive definite as it is.
        higham: skfolio's own.
        higham_max_iteration: skfolio's own.

    Examples:
        >>> import tvchol.skfolio
        >>> returns = tvchol.demo_data()[["USD", "JPY"]]
        >>> estimator = tvchol.skfolio.DynamicCovariance(random_state=1).fit(returns.loc[:"2007"])
    """

    _takes_gaps = True
    __metadata_request__fit: ClassVar[dict[str, bool]] = {"active_mask": True}
    __metadata_request__partial_fit: ClassVar[dict[str, bool]] = {"active_mask": True}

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
        nearest: bool = False,
        higham: bool = False,
        higham_max_iteration: int = 100,
    ) -> None:
        super().__init__(nearest=nearest, higham=higham, higham_max_iteration=higham_max_iteration)
        self.model, self.horizon, self.particles, self.random_state = model, horizon, particles, random_state
        self.chains, self.draws, self.thin, self.tune, self.orderings = chains, draws, thin, tune, orderings

    def fit(self, X: Table, y: object = None, *, active_mask: Table | None = None) -> Self:
        """Sample the posterior.

        Args:
            X: Dates by series. Without dates in its index, it must be oldest first.
            y: Not used.
            active_mask: Of X's shape. It tells a holiday from a date before or after a listing.

        Returns:
            The estimator, whose `covariance_` is series by series.

        Examples:
            >>> estimator.fit(returns.loc[:"2007"]).covariance_.shape
            (2, 2)
        """
        return self._take(X, True, active_mask)

    def partial_fit(self, X: Table, y: object = None, *, active_mask: Table | None = None) -> Self:
        """The first call fits. Later calls advance the tracker, and add the assets that have listed.

        Args:
            X: Dates by series. Without dates in its index, it must be oldest first.
            y: Not used.
            active_mask: Of X's shape. It tells a holiday from a date before or after a listing.

        Returns:
            The estimator.

        Examples:
            >>> covariance = estimator.partial_fit(returns.loc["2008-01"]).covariance_
        """
        return self._take(X, not hasattr(self, "tracker_"), active_mask)
