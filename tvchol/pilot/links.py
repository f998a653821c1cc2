"""The few earlier series that a series still moves with, once the factors are taken out."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tvchol.base.labels import even_grid, pieces
from tvchol.base.spread import Run, if_several
from tvchol.pilot.covariance import best_regressors, significant_share, static_slopes

MOST_LINKS, MOST_NEIGHBOURS, NEAR = 6, 20, 32  # that a row picks, that it takes in a smooth field, and that it looks at
_TRIED, _TRAINED, _DATES_A_NEIGHBOUR, _DOF = 64, 0.75, 6, 6.0  # rows, and the share of their dates that is fitted
_NEARLY_AS_GOOD = 0.01  # in a row's log score
SCREENED, _BLOCK = 12, 256  # candidates for a row, and rows whose products are held at a time


class Links(NamedTuple):
    regressors: list[NDArray]  # by series, in the order's sequence
    gains: NDArray  # by place, in a date's log likelihood, less what chance would give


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
    found, screened = [(np.arange(0), 0.0)] * len(sizes), max(SCREENED, 2 * most)
    for at, (row, size) in enumerate(zip(range(block.start, block.stop), sizes, strict=True)):
        if not row:
            continue
        members = np.append(np.sort(np.argpartition(-size[:row], min(screened, row) - 1)[:screened]), row)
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
        return Links([order[:0]] * len(order), np.zeros(len(order)))
    part = presence.T[order].astype(np.float32) if shared.size and np.isnan(values).any() else None
    search = _Search(values.T[order].astype(np.float32), shared[order], part, most)
    found = [row for block in if_several(run, _links_of, search, pieces(len(order), _BLOCK)) for row in block]
    return Links([order[found[place][0]] for place in order.argsort()], np.array([gain for _, gain in found]))


def picked(moments: NDArray, most: int, candidates: int, dates: int) -> NDArray:
    """Those that clearly help the last series of `moments`, which were screened from so many `candidates`."""
    last = len(moments) - 1
    return best_regressors(moments, last, np.arange(last), most, (), significant_share(candidates, dates))


def _scores_ahead(values: NDArray, most: int, candidates: int) -> NDArray:
    """(1 + most,) of the last series on its last dates, from the others that are `picked`, and from the first few."""
    values = np.nan_to_num(values[~np.isnan(values[:, -1])])
    past, later = np.split(values, [dates := int(_TRAINED * len(values))])
    moments, scores = past.T @ past + 1e-9 * dates * np.eye(values.shape[1]), []
    for taken in (picked(moments, min(most, MOST_LINKS), candidates, dates), *map(np.arange, range(1, most + 1))):
        slopes = static_slopes(moments, len(moments) - 1, taken)
        variance = np.sum((past[:, -1] - past[:, taken] @ slopes) ** 2) / (dates - 2 * len(taken)) + 1e-300
        squares = (later[:, -1] - later[:, taken] @ slopes) ** 2 / variance
        scores.append(-np.log(variance) / 2 - (_DOF + 1) / 2 * np.log1p(squares / (_DOF - 2)).mean())
    return np.array(scores)


def neighbour_count(values: NDArray, rows: NDArray, near: NDArray, most: int, candidates: int) -> int:
    """How many of its nearest a row should take, by how well a few rows then predict. 0 if picking does better.

    In a smooth field all near series help, and picking among such near-copies only fits noise.
    """
    most = min(most, near.shape[1], len(values) // _DATES_A_NEIGHBOUR)
    usable = np.flatnonzero((near >= 0).all(axis=1) & (np.mean(np.isnan(values[:, rows]), axis=0) < 0.25))
    if not (most and len(usable)):
        return 0
    tried = usable[even_grid(len(usable), _TRIED)]
    scores = np.mean([_scores_ahead(values[:, [*near[at], rows[at]]], most, candidates) for at in tried], axis=0)
    return int(np.argmax(scores > scores.max() - _NEARLY_AS_GOOD))
