"""The mean that risk is measured from.

The sample mean of returns is mostly noise, and over a horizon it grows faster than their spread. So returns get none.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tvchol.errors import InputError, listing
from tvchol.panel.weights import named_numbers
from tvchol.predict.predictive import Predictive


class Drift(NamedTuple):
    by_series: NDArray  # (N,) for one date; NaN keeps the model's mean
    name: str  # for the outputs

    def instead_of(self, mean: NDArray, dates: int = 1) -> NDArray:
        """`mean` (..., N) is the model's, summed over so many dates."""
        return np.where(np.isnan(self.by_series), mean, dates * self.by_series)

    def moved(self, parts: Sequence[Predictive]) -> list[Predictive]:
        """The orderings' distributions, with this as the mean of their mixture."""
        pooled, kept = np.mean([part.mean for part in parts], axis=0), np.isnan(self.by_series)
        return [part._replace(mean=np.where(kept, part.mean, part.mean - pooled + self.by_series)) for part in parts]


def chosen_drift(drift: Any, names: pd.Index, with_level: Sequence[Any]) -> Drift:
    """From the argument `drift`."""
    if drift is None or isinstance(drift, str):
        if drift not in (None, "none", "fitted"):
            raise InputError(f"drift must be None, 'none', 'fitted' or numbers by series, not {drift!r}.")
        kept = names.isin(with_level) if drift is None else np.full(len(names), drift == "fitted")
        name = "fitted" if kept.all() else f"fitted for {listing(names[kept])} only" if kept.any() else "none"
        return Drift(np.where(kept, np.nan, 0.0), name)
    if isinstance(drift, bool):
        raise InputError(f"drift={drift} is unclear. Write 'fitted' or 'none'.")
    is_one = not isinstance(drift, Mapping) and np.isscalar(drift)
    positions, numbers = named_numbers([drift] * len(names) if is_one else drift, names, "drift")
    by_series = chosen_drift(None, names, with_level).by_series
    by_series[positions] = numbers
    return Drift(by_series, "given")
