"""The one form of a covariance, and its algebra. Any number of draws or dates lead each array.

    Sigma = Phi F Phi' + (I - B)^-1 diag(d) (I - B)^-T

The plain model has no factors, so its Phi and F have no columns.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tvchol.design import substitution
from tvchol.design.substitution import COEFFICIENTS, COVARIANCE, PRECISION, Graph

MOST_SOLVED = 200  # series; with more, `least_variance` is quicker than whole matrices
# In the order of a Form's arrays.
FORM_DIMS = {
    "link": ("row", "slot"),
    "residual_variance": ("row",),
    "loadings": ("row", "factor"),
    "factor_covariance": ("factor", "other_factor"),
}
BY_PRODUCTS = 32  # series, from which BLAS is the quickest way to their block among many more
_LEAST_KEPT = 0.1  # of the scores' variance in any direction. It is part of the store's format
_MOST_STEPS, _TOLERANCE = 500, 1e-11


def graph_of(regressor: NDArray, order: NDArray, rows: NDArray | None = None) -> Graph:
    """Among `rows`, which are ascending; by default among all."""
    rows = np.arange(len(order)) if rows is None else rows
    source, place = order.argsort()[rows].argsort(), np.full(len(order) + 1, -1)  # the last serves an unused slot's -1
    place[rows[source]] = np.arange(len(rows))
    slots = regressor[rows[source]]
    return Graph(source, place[rows], place[slots], np.sum(slots >= 0, axis=1))


def less_noise(covariance: NDArray, noise: NDArray, least: float = _LEAST_KEPT) -> NDArray:
    """The factors' covariance from their scores'. It stays positive definite."""
    root = np.linalg.cholesky(covariance)
    inverse = np.linalg.inv(root)
    share, found = inverse @ noise @ inverse.mT, covariance - noise
    large = np.trace(share, axis1=-2, axis2=-1) > 1 - least
    values, vectors = np.linalg.eigh(share[large])
    kept = root[large] @ (vectors * np.sqrt((1 - values).clip(least))[:, None])
    found[large] = kept @ kept.mT
    return (found + found.mT) / 2


class Form(NamedTuple):
    graph: Graph
    links: NDArray  # (n, N, S) B, by slot. Or (n, links) as `Graph.packed` has them, so one wide row widens no other
    variance: NDArray  # (n, N) d
    loadings: NDArray  # (n, N, K) Phi
    factor_covariance: NDArray  # (n, K, K) F

    @classmethod
    def plain(cls, graph: Graph, links: NDArray, variance: NDArray) -> "Form":
        none = np.zeros((*variance.shape, 0))
        return cls(graph, np.ascontiguousarray(links), np.array(variance, float, order="C"), none, none[:, :0])

    def part(self, which: slice | NDArray) -> "Form":
        return Form(self.graph, *(array[which] for array in self[1:]))  # type: ignore[call-overload]

    def linked(self) -> Iterator[tuple[int, NDArray]]:
        """Each row that has links, with their series, in the order's sequence."""
        source, _, parents, counts = self.graph
        return ((source[at], source[parents[at, : counts[at]]]) for at in np.flatnonzero(counts))

    @property
    def _lines(self) -> tuple[NDArray, NDArray]:
        """The links as the kernels take them."""
        if self.links.ndim == 2:
            return self.links, self.graph.packed
        count, rows, slots = self.links.shape
        return self.links.reshape(count, rows * slots), self.graph.source * slots

    def links_by_slot(self) -> NDArray:
        """(n, N, S)"""
        (links, first), slots = self._lines, np.arange(self.graph.parents.shape[1])
        places = np.where(slots < self.graph.counts[:, None], first[:, None] + slots, -1)
        return np.pad(links, ((0, 0), (0, 1)))[:, places[self.graph.place]]

    def _substituted(self, x: NDArray, inverse: bool, transpose: bool) -> NDArray:
        x = np.array(np.broadcast_to(x, (*self.variance.shape, x.shape[-1])), float, order="C")
        substitution.substitute(*self._lines, self.graph, x, inverse, transpose)
        return x

    def spread(self, x: NDArray) -> NDArray:
        """(I - B)^-1 x, for columns x (n, N, m)."""
        return self._substituted(x, inverse=True, transpose=False)

    def gather(self, x: NDArray) -> NDArray:
        """(I - B)^-T x"""
        return self._substituted(x, inverse=True, transpose=True)

    def unlink(self, x: NDArray) -> NDArray:
        """(I - B) x"""
        return self._substituted(x, inverse=False, transpose=False)

    def effective(self, row_loadings: NDArray, pilot: NDArray) -> NDArray:
        """The series' coefficients on factors or lags, from the rows' own:  pilot + (I - B)^-1 (own - pilot)."""
        found = np.subtract(row_loadings, pilot, dtype=float, order="C")
        substitution.substitute(*self._lines, self.graph, found, True, False)
        return np.add(found, pilot, out=found)

    def times(self, x: NDArray) -> NDArray:
        """Sigma x"""
        common = self.loadings @ (self.factor_covariance @ (self.loadings.mT @ x))
        return common + self.spread(self.variance[..., None] * self.gather(x))

    def variance_of(self, weights: NDArray) -> NDArray:
        """(n,): w' Sigma w, for one w (N,)."""
        specific, common = self.gather(weights[:, None])[..., 0], np.einsum("i,nik->nk", weights, self.loadings)
        shared = np.einsum("nk,nkl,nl->n", common, self.factor_covariance, common)
        return np.einsum("ni,ni->n", np.square(specific, out=specific), self.variance) + shared

    def _own_precision_times(self, x: NDArray) -> NDArray:
        return self._substituted(self.unlink(x) / self.variance[..., None], inverse=False, transpose=True)

    def _woodbury(self) -> NDArray:
        """G (n, N, K), such that Sigma^-1 is the links' own precision less G G'."""
        scaled = self._own_precision_times(self.loadings)
        root = np.linalg.cholesky(np.linalg.inv(self.factor_covariance) + self.loadings.mT @ scaled)
        return scaled @ np.linalg.inv(root).mT

    def solve(self, x: NDArray) -> NDArray:
        """Sigma^-1 x"""
        common = self._woodbury()
        return self._own_precision_times(x) - common @ (common.mT @ x)

    def _matrices(self, kind: int, chosen: NDArray | None) -> NDArray:
        places = self.graph.place if chosen is None else self.graph.place[chosen]
        if kind == COVARIANCE and BY_PRODUCTS <= len(places) <= len(self.graph.place) / 8:
            units = 1.0 * (self.graph.place[:, None] == places)
            root = self.gather(units) * np.sqrt(self.variance)[..., None]
            return root.mT @ root
        out = np.empty((len(self.variance), len(places), len(places)))
        substitution.fill_matrices(kind, *self._lines, self.variance, self.graph, places, out)
        return out

    def coefficients(self, chosen: NDArray) -> NDArray:
        """(n, k, k) of B."""
        return self._matrices(COEFFICIENTS, chosen)

    def block(self, chosen: NDArray | None = None, inverse: bool = False) -> NDArray:
        """(n, k, k) of Sigma, or of its inverse; by default the whole."""
        found, rows = (
            self._matrices(PRECISION if inverse else COVARIANCE, chosen),
            slice(None) if chosen is None else chosen,
        )
        if self.loadings.any():
            root = (
                self._woodbury()[:, rows]
                if inverse
                else self.loadings[:, rows] @ np.linalg.cholesky(self.factor_covariance)
            )
            found += (-1 if inverse else 1) * (root @ root.mT)  # exactly symmetric, as NumPy sees the transpose
        return found

    def variances(self, chosen: NDArray) -> NDArray:
        """(n, k) of the diagonal."""
        found, loadings = np.empty((len(self.variance), len(chosen))), self.loadings[:, chosen]
        substitution.fill_variances(*self._lines, self.variance, self.graph, self.graph.place[chosen], found)
        return found + np.einsum("nik,nik->ni", loadings @ self.factor_covariance, loadings)

    def with_uncertain_links(self, spread: NDArray) -> "Form":
        """The covariance of series whose links are independent of them, with the covariances (n, N, S, S)."""
        variance = self.variance.copy()
        substitution.add_slope_variance(*self._lines, variance, self.graph, spread)
        return self._replace(variance=variance)


def least_variance(times: Callable[[NDArray], NDArray], near: Form, held: NDArray) -> NDArray:
    """Sigma^-1 1 over the series that are `held` (n, N), and 0 elsewhere, by conjugate gradients.

    Sigma is a mean of several forms, and so is known only by `times`. The form `near` it speeds the search.
    """

    def dot(left: NDArray, right: NDArray) -> NDArray:
        return np.sum(left * right, axis=1, keepdims=True)

    mask = held[..., None].astype(float)
    near = near._replace(variance=np.where(held, near.variance, 1e8 * near.variance))  # which takes them out of it
    found, left, direction, size = 0 * mask, mask, 0 * mask, np.ones((len(mask), 1, 1))
    for _ in range(_MOST_STEPS):
        step, before = mask * near.solve(left), size
        size = dot(left, step)
        direction = step + size / (before + 1e-300) * direction
        image = mask * times(direction)
        length = size / (dot(direction, image) + 1e-300)
        found, left = found + length * direction, left - length * image
        if np.abs(left).max(initial=0) < _TOLERANCE:
            break
    return found[..., 0]


def solved_over(covariance: NDArray, held: NDArray) -> NDArray:
    """The same from whole matrices."""
    both = held[..., None] & held[..., None, :]
    return np.linalg.solve(np.where(both, covariance, np.eye(held.shape[-1])), 1.0 * held[..., None])[..., 0]


def normalised(solved: NDArray) -> NDArray:
    """Weights that sum to 1, or zeros where nothing is held."""
    return solved / np.where(solved.any(axis=-1), solved.sum(axis=-1), 1)[..., None]
