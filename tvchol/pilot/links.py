"""The few earlier series that a series still moves with, once the factors are taken out."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tvchol.pilot.covariance import best_regressors, significant_share

MOST_LINKS = 6
SCREENED, _BLOCK = 12, 256  # candidates for a row, and rows whose products are held at a time


class Links(NamedTuple):
    regressors: list[NDArray]  # by series, in the order's sequence
    gain: float  # in a date's log likelihood, less what chance would give


def local_moments(values: NDArray, members: NDArray) -> NDArray:
    """Of these series, on the dates of the last one."""
    block = values[:, members]
    block = np.nan_to_num(block[~np.isnan(block[:, -1])])
    return block.T @ block / len(block)


def choose_links(values: NDArray, shared: NDArray, presence: NDArray, order: NDArray, most: int) -> Links:
    """`values` are residuals of unit variance. `shared shared'` is what the scores took from their covariance.

    That is with all the series there. `presence` (T, N) multiplies a series' part in it by date; NaN marks a gap.
    """
    seen, filled = ~np.isnan(values), np.nan_to_num(values[:, order]).astype(np.float32)
    dates, place = seen.sum(axis=0), order.argsort()
    part = np.nan_to_num(presence[:, order]).astype(np.float32) if not seen.all() and shared.size else None
    chosen, gain = [order[:0]] * len(order), 0.0
    for first in range(0, len(order) if most else 0, _BLOCK):
        rows = order[first : first + _BLOCK]
        products = filled[:, first : first + _BLOCK].T @ filled[:, : first + _BLOCK] / dates[rows, None]
        together = (
            1 if part is None else part[:, first : first + _BLOCK].T @ part[:, : first + _BLOCK] / dates[rows, None]
        )
        sizes = np.abs(products + together * (shared[rows] @ shared[order[: first + _BLOCK]].T))
        for row, size in zip(rows, sizes, strict=True):
            if not (earlier := int(place[row])):
                continue
            best = np.argpartition(-size[:earlier], min(SCREENED, earlier) - 1)[:SCREENED]
            members = np.append(order[np.sort(best)], row)
            block = local_moments(values, members) + 1e-9 * np.eye(len(members))
            block += (1 if part is None else local_moments(presence, members)) * (shared[members] @ shared[members].T)
            least, last = significant_share(earlier, dates[row]), len(members) - 1
            taken = np.sort(best_regressors(block, last, np.arange(last), min(most, dates[row] // 10), (), least))
            explained = block[last, taken] @ np.linalg.solve(block[np.ix_(taken, taken)], block[taken, last])
            chosen[row] = members[taken]
            gain -= (np.log1p(-explained / block[last, last]) + len(taken) * least / 2) * seen[:, row].mean() / 2
    return Links(chosen, gain)
