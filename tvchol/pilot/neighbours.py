"""Which series lie near which: by their places, or by a sketch of their data. Nothing here holds all pairs."""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from tvchol.base.labels import pieces
from tvchol.base.spread import Run

_FINER = 1.4  # from one spacing of a spread order to the next
_MOST_QUERIED = 2048  # in a task
_MOST_TREE_DIMENSIONS, _MOST_PRODUCTS = 4, 4e6  # and distances that are held at a time


def spread_order(points: NDArray, generator: np.random.Generator) -> NDArray:
    """Each of the points (N, d) is about the furthest from all before it, so the first few already cover the whole."""
    left, taken = generator.permutation(len(points)), list[NDArray]()
    distance, spacing = np.full(len(left), np.inf), float(np.ptp(points, axis=0).max())
    finest = 1e-6 * spacing
    while len(left) and spacing > finest and distance.max() > finest:
        far = np.flatnonzero(distance >= spacing)
        far = far[np.sort(np.unique(np.floor(2 * points[left[far]] / spacing), axis=0, return_index=True)[1])]
        if len(far := np.delete(far, KDTree(points[left[far]]).query_pairs(spacing, output_type="ndarray")[:, 1])):
            taken.append(left[far])
            left, distance = np.delete(left, far), np.delete(distance, far)
            distance = np.minimum(distance, KDTree(points[taken[-1]]).query(points[left])[0])
        spacing /= _FINER
    return np.concatenate([*taken, left])


def _closest(known: NDArray, asked: NDArray, count: int) -> NDArray:
    """The closest first. In a sketch's many dimensions a tree visits every point, and a product is far quicker."""
    if known.shape[1] <= _MOST_TREE_DIMENSIONS:
        return KDTree(known).query(asked, list(range(1, count + 1)))[1]
    half_squares, found = np.sum(known**2, axis=1) / 2, []
    for part in pieces(len(asked), max(int(_MOST_PRODUCTS / len(known)), 1)):
        distance = half_squares - asked[part] @ known.T
        best = np.argpartition(distance, count - 1)[:, :count]
        found.append(np.take_along_axis(best, np.take_along_axis(distance, best, 1).argsort(kind="stable"), 1))
    return np.vstack(found)


def _nearest(points: NDArray, query: tuple[int, int, int, bool]) -> NDArray:
    start, stop, count, are_earlier = query
    known, own = points[: stop if are_earlier else None], np.arange(start, stop)[:, None]
    wanted = min(len(known), max(3 * count, stop * (not start)) if are_earlier else count + 1)
    found = _closest(known, points[start:stop], wanted)
    is_barred = found >= own if are_earlier else found == own
    found = np.take_along_axis(np.where(is_barred, -1, found), is_barred.argsort(axis=1, kind="stable"), axis=1)
    return np.pad(found, ((0, 0), (0, count)), constant_values=-1)[:, :count].astype(np.int32)


def nearest(points: NDArray, count: int, run: Run, order: NDArray | None = None) -> NDArray:
    """(N, count) each point's nearest others, or with an `order` the nearest before it. -1 fills the rest."""
    series, ordered = len(points), np.arange(len(points)) if order is None else order
    # At least half of a task's tree comes before each point that it looks up.
    edges = np.union1d(2 ** np.arange(6, 11), np.arange(0, series + _MOST_QUERIED, _MOST_QUERIED)).clip(max=series)
    queries = [(start, stop, count, order is not None) for start, stop in pairwise(np.unique(edges).tolist())]
    return np.append(ordered, -1).astype(np.int32)[np.vstack(run(_nearest, points[ordered], queries))][
        ordered.argsort()
    ]


def patches(points: NDArray, most: int) -> list[NDArray]:
    """Compact sets of at most so many points, unless more lie in one place."""
    nodes, found = [KDTree(points, leafsize=most).tree], []
    while nodes:
        if isinstance(node := nodes.pop(), KDTree.leafnode):
            found.append(np.sort(node.idx))
        else:
            nodes += [node.greater, node.less]
    return found
