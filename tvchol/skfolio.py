"""A covariance estimator for skfolio's priors and optimisers."""

from typing import Any

from tvchol.estimator import Tracking
from tvchol.model import Model
from tvchol.settings import CHAINS, DRAWS

try:
    from skfolio.moments import BaseCovariance
    from sklearn.utils.validation import validate_data
except ImportError as error:
    raise ImportError("tvchol.skfolio needs the extra of that name: pip install '.[skfolio]' in a clone.") from error


class DynamicCovariance(Tracking, BaseCovariance):
    """`covariance_` predicts the dates that follow the data. The arguments are as in `tvchol.sklearn`.

    `nearest`, `higham` and `higham_max_iteration` are skfolio's own. A prediction is positive definite as it is.
    """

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
        random_state: Any = None,
        nearest: bool = False,
        higham: bool = False,
        higham_max_iteration: int = 100,
    ) -> None:
        super().__init__(nearest=nearest, higham=higham, higham_max_iteration=higham_max_iteration)
        self.model, self.horizon, self.particles, self.random_state = model, horizon, particles, random_state
        self.chains, self.draws, self.thin, self.tune, self.orderings = chains, draws, thin, tune, orderings

    def fit(self, X: Any, y: Any = None) -> "DynamicCovariance":
        """Sample the posterior from dates by series, oldest first."""
        return self._take(X, afresh=True)

    def partial_fit(self, X: Any, y: Any = None) -> "DynamicCovariance":
        """The first call fits. Later calls take the new dates only, and advance the tracker."""
        return self._take(X, afresh=not hasattr(self, "tracker_"))

    def _take(self, X: Any, afresh: bool) -> "DynamicCovariance":
        values = validate_data(self, X, reset=afresh, dtype=float, ensure_all_finite="allow-nan")
        self.location_, covariance = self._learn(values, afresh)
        self._set_covariance(covariance)  # a fresh array, which skfolio may scale in place
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags
