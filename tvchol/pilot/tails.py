"""Dates that are wild for all the series at once."""

import numpy as np
from numpy.typing import NDArray

from tvchol.base.spread import Run, by_series, in_turn

_LEAST_DATES, _MOST_INVERSE_DOF = 100, 0.3


def _log_squares(errors: NDArray) -> NDArray:
    """Centred. A zero counts as a gap."""
    sizes = np.where(errors == 0, np.nan, np.abs(errors))
    logs = 2 * np.log(sizes / np.nanmean(sizes, axis=0) + 1e-3)
    return logs - np.nanmean(logs, axis=0)


def shared_inverse_dof(errors: NDArray, run: Run = in_turn) -> float:
    """Of a t weight that all series share on a date; 0 unless it is clear.

    The covariance of two series' log squares is the variance of the log weight, plus what the date before foretells.
    """
    logs = by_series(run, _log_squares, errors[:, np.any(np.abs(errors) > 0, axis=0)])
    logs, count = np.where(np.isnan(logs), 0, logs), np.sum(~np.isnan(logs), axis=1)
    total, usable = logs.sum(axis=1), (count[1:] > 1) & (count[:-1] > 1)
    if usable.sum() < _LEAST_DATES:
        return 0.0
    today = (total**2 - np.sum(logs**2, axis=1))[1:][usable] / (count * (count - 1))[1:][usable]
    lasting = (total[1:] * total[:-1] - np.sum(logs[1:] * logs[:-1], axis=1))[usable] / (count[1:] * (count[:-1] - 1))[
        usable
    ]
    excess = today - lasting.mean().clip(0)
    if excess.mean() < 3 * excess.std() / np.sqrt(len(excess)):
        return 0.0
    return min((np.sqrt(1 + 2 * excess.mean()) - 1) / 2, _MOST_INVERSE_DOF)  # as trigamma(dof / 2) is near 2 x (1 + x)
