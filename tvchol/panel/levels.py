"""Which series have a level, and which are returns, whose sample mean is mostly noise."""

from typing import Any

import numpy as np
import pandas as pd

from tvchol.panel.memory import Reading

# A mean is a level if it is this many standard errors beyond what a run of luck gives to returns.
_LUCKY_MEAN, _STANDARD_ERRORS = 0.3, 5.0  # the first in standard deviations
_ONE_SIGNED_DATES = 60  # without a change of sign, as in rainfall


def series_with_level(panel: pd.DataFrame, reading: Reading, has_lags: bool) -> list[Any]:
    """The names of those that are not returns, and so keep their mean. Outside regressors count as lags."""
    if has_lags:
        return panel.columns.tolist()
    if reading.prices or reading.differences:
        return []
    count = panel.count()
    is_far = panel.mean().abs() > (_LUCKY_MEAN + _STANDARD_ERRORS / np.sqrt(count)) * panel.std()
    is_one_signed = (count >= _ONE_SIGNED_DATES) & (panel.min() * panel.max() >= 0)
    return panel.columns[is_far | is_one_signed].tolist()
