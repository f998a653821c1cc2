"""What the estimators for scikit-learn and skfolio share: a fit, and a tracker that carries it on."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tvchol import api
from tvchol.errors import InputError
from tvchol.limits import LEAST_DATES
from tvchol.model import DEFAULT_MODEL


class Tracking:
    """A mixin. The class that uses it sets `model`, `horizon`, `random_state` and the sampling options."""

    def _learn(self: Any, X: NDArray, afresh: bool) -> tuple[NDArray, NDArray]:
        """Fit, or advance the tracker. Returns the mean and covariance of a coming date, averaged over the horizon."""
        if afresh:
            if len(X) < LEAST_DATES:
                raise InputError(f"The first call needs at least {LEAST_DATES} dates, and got n_samples={len(X)}.")
            options = {name: getattr(self, name) for name in ("chains", "draws", "thin", "tune", "orderings")}
            model = DEFAULT_MODEL if self.model is None else self.model
            self.fit_ = api.fit(
                X, model=model, seed=_seed(self.random_state), dates="latest", progress=False, **options
            )
            self.tracker_ = self.fit_.track(particles=self.particles)
        else:
            self.tracker_.update(X)
        ahead = self.tracker_.forecast(self.horizon)
        return ahead["mean"].values.mean(axis=0), ahead["total_covariance"].values / self.horizon


def _seed(random_state: Any) -> Any:
    return int(random_state.randint(2**31)) if isinstance(random_state, np.random.RandomState) else random_state
