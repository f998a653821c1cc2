"""A covariance estimator and a prior for skfolio's optimisers."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np

from tvchol.base.settings import CHAINS, DRAWS
from tvchol.base.types import Table
from tvchol.model import Model

try:
    from skfolio.moments import BaseCovariance
    from skfolio.prior import EmpiricalPrior, FactorModel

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
        random_state: The seed. With None it is drawn from NumPy's global generator.
        holding: As for `Fit.track`: the dates for which a portfolio is kept.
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
        holding: int | None = None,
        nearest: bool = False,
        higham: bool = False,
        higham_max_iteration: int = 100,
    ) -> None:
        super().__init__(nearest=nearest, higham=higham, higham_max_iteration=higham_max_iteration)
        self.model, self.horizon, self.particles, self.random_state = model, horizon, particles, random_state
        self.chains, self.draws, self.thin, self.tune, self.orderings = chains, draws, thin, tune, orderings
        self.holding = holding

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

    @property
    def factor_model_(self) -> FactorModel | None:
        """`covariance_` as skfolio's `FactorModel`, whose specific part holds the links. None without factors."""
        if len(self.fit_._stored.store.blocks) == 1:
            return None
        covariance, form = self.covariance_, self.tracker_.factor_form().reindex(row=self._names)
        alive, among = np.isfinite(covariance.diagonal()), form["factor_covariance"].values
        loadings = np.where(alive[:, None], form["loadings"], np.nan)
        # The form is that of one ordering and one date, so it may claim a little more than a mean of several has.
        claimed = np.linalg.eigvals(
            loadings[alive].T @ np.linalg.solve(covariance[np.ix_(alive, alive)], loadings[alive]) @ among
        )
        among = among * min(1, (1 - 1e-6) / claimed.real.max())
        specific = covariance - loadings @ among @ loadings.T
        is_linked = np.nanmax(np.abs(specific - np.diag(specific.diagonal()))) > 1e-9 * np.nanmin(specific.diagonal())
        return FactorModel(
            observations=np.arange(self.tracker_._track.origin.dates),
            asset_names=getattr(self, "feature_names_in_", np.array([f"x{at}" for at in range(len(alive))])),
            factor_names=np.array([f"factor {number}" for number in form["factor"].values]),
            loading_matrix=loadings,
            factor_covariance=among,
            factor_mu=np.zeros(len(among)),
            idio_covariance=(specific + specific.T) / 2 if is_linked else specific.diagonal().copy(),
            **dict.fromkeys(
                ("factor_families", "exposures", "factor_returns", "idio_mu", "idio_returns", "idio_variances")
            ),
        )


class DynamicPrior(EmpiricalPrior):
    """skfolio's `EmpiricalPrior`, with the same arguments, whose distribution also has the `factor_model`.

    Its covariance estimator is a `DynamicCovariance`, by default one with the default settings.

    Examples:
        >>> import tvchol.skfolio
        >>> estimator = tvchol.skfolio.DynamicCovariance(tvchol.Model(factors=1), random_state=1)
        >>> prior = tvchol.skfolio.DynamicPrior(covariance_estimator=estimator).fit(tvchol.demo_data().loc["2007"])
        >>> prior.return_distribution_.factor_model.loading_matrix.shape
        (8, 1)
    """

    def get_metadata_routing(self) -> Any:
        """skfolio's own knows nothing of a default estimator, so that could not be sent `active_mask`."""
        estimator = self.covariance_estimator or DynamicCovariance()
        return EmpiricalPrior(self.mu_estimator, estimator).get_metadata_routing()

    def _initialize(self) -> None:
        super()._initialize()
        if self.covariance_estimator is None:
            self.covariance_estimator_ = DynamicCovariance()

    def _fit(self, *arguments: Any, **options: Any) -> Self:
        super()._fit(*arguments, **options)
        if not self.is_log_normal and (model := getattr(self.covariance_estimator_, "factor_model_", None)):
            distribution: Any = self.return_distribution_  # type: ignore[has-type]
            self.return_distribution_ = replace(distribution, factor_model=replace(model, idio_mu=distribution.mu))
        return self
