"""The few earlier series that a series still moves with, once the factors are taken out."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tvchol.base.labels import pieces
from tvchol.base.spread import Run, if_several
from tvchol.pilot.covariance import best_regressors, significant_share

MOST_LINKS = 6
SCREENED, _BLOCK = 12, 256  # candidates for a row, and rows whose products are held at a time


class Links(NamedTuple):
    regressors: list[NDArray]  # by series, in the order's sequence
    gain: float  # in a date's log likelihood, less what chance would give


def local_moments(values: NDArray, members: NDArray) -> NDArray:
    """Of these series, on the dates of the last one."""
    block = values[:, members].astype(float, copy=False)
    block = np.nan_to_num(block[~np.isnan(block[:, -1])])
    return block.T @ block / len(block)


class _Search(NamedTuple):
    """The series stand in the order's sequence."""

    values: NDArray  # (N, T)
    shared: NDArray
    presence: NDArray | None  # (N, T); None where it is 1 throughout
    most: int


def _links_of(search: _Search, block: slice) -> list[tuple[NDArray, float]]:
    """Each row's links, by their places, and their gain."""
    values, shared, presence, most = search
    filled, dates = np.nan_to_num(values[: block.stop]), np.sum(~np.isnan(values[block]), axis=1)
    part = None if presence is None else np.nan_to_num(presence[: block.stop])
    together = 1 if part is None else part[block] @ part.T / dates[:, None]
    sizes = np.abs(filled[block] @ filled.T / dates[:, None] + together * (shared[block] @ shared[: block.stop].T))
    found = [(np.arange(0), 0.0)] * len(sizes)
    for at, (row, size) in enumerate(zip(range(block.start, block.stop), sizes, strict=True)):
        if not row:
            continue
        members = np.append(np.sort(np.argpartition(-size[:row], min(SCREENED, row) - 1)[:SCREENED]), row)
        moments = local_moments(values.T, members) + 1e-9 * np.eye(len(members))
        moments += (1 if presence is None else local_moments(presence.T, members)) * (
            shared[members] @ shared[members].T
        )
        least, last = significant_share(row, dates[at]), len(members) - 1
        taken = np.sort(best_regressors(moments, last, np.arange(last), min(most, dates[at] // 10), (), least))
        explained = moments[last, taken] @ np.linalg.solve(moments[np.ix_(taken, taken)], moments[taken, last])
        loss = np.log1p(-explained / moments[last, last]) + len(taken) * least / 2
        found[at] = members[taken], -loss * dates[at] / values.shape[1] / 2
    return found


def choose_links(values: NDArray, shared: NDArray, presence: NDArray, order: NDArray, most: int, run: Run) -> Links:
    """`values` are residuals of unit variance. `shared shared'` is what the scores took from their covariance.

    That is with all the series there. `presence` (T, N) multiplies a series' part in it by date; NaN marks a gap.
    """
    if not most:
        return Links([order[:0]] * len(order), 0.0)
    part = presence.T[order].astype(np.float32) if shared.size and np.isnan(values).any() else None
    search = _Search(values.T[order].astype(np.float32), shared[order], part, most)
    found = [row for block in if_several(run, _links_of, search, pieces(len(order), _BLOCK)) for row in block]
    return Links([order[found[place][0]] for place in order.argsort()], sum(gain for _, gain in found))
