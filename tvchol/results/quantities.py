"""What can be computed from a draw: which rows it needs, its dimensions, and how to compute it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tvchol.base.labels import pieces
from tvchol.base.limits import is_small
from tvchol.design.design import Design
from tvchol.design.form import BY_PRODUCTS, Form, graph_of
from tvchol.design.substitution import TILE, Graph, normalise
from tvchol.errors import InputError
from tvchol.results.reductions import Reduction
from tvchol.terms.kind import used

_MATRICES = ("covariance", "correlation", "precision", "partial_correlation")
_OF_INVERSE, _OF_LINKS = ("precision", "partial_correlation"), ("coefficients", "relevance")
_ON = ("beta", "correlation_on")
_BATCH_BYTES = 2e6  # of matrices built at a time, so that they are still in the cache when they are used
_MOST_WHOLE = 40  # series


@dataclass(frozen=True, repr=False)
class Quantity:
    """One of the matrices, "volatility", "relevance", "portfolio" (its volatility), "beta" or "correlation_on".

    "relevance" is 1 where a coefficient's size exceeds `parameter (k, k)`; a portfolio's `parameter` is its
    weights, and those of the last two are the benchmark's.
    """

    name: str
    chosen: NDArray  # positions of the series
    rows: NDArray  # the rows to read, ascending
    graphs: list[Graph]  # among those, for each ordering
    pilot_loading: NDArray  # of those
    parameter: NDArray
    order: NDArray | None = None  # for coefficients that must come from the covariance, as the rows have others
    reduction: Reduction | None = None  # what is made of it

    @property
    def dims(self) -> tuple[str, ...]:
        if self.reduction:
            return self.reduction.dims
        return () if self.name == "portfolio" else ("row",) if self.name in ("volatility", *_ON) else ("row", "col")

    @property
    def shape(self) -> tuple[int, ...]:
        return self.reduction.shape if self.reduction else (len(self.chosen),) * len(self.dims)

    @property
    def symmetric(self) -> bool:
        return self.name in _MATRICES and not self.reduction

    @cached_property
    def places(self) -> NDArray:
        """Of the chosen series, among the rows."""
        return np.searchsorted(self.rows, self.chosen)

    @cached_property
    def batch(self) -> int:
        side = len(self.chosen if self.order is None else self.order)
        is_whole = self.name in (*_MATRICES, *_OF_LINKS) and not self._is_by_products
        matrix = (
            side * max(side, len(self.rows) * (side >= BY_PRODUCTS))
            if is_whole
            else side * min(side, 64) * self._is_by_products
        )
        draws = max(int(_BATCH_BYTES // (8 * (matrix + len(self.rows) * (1 + self.pilot_loading.shape[1])))), 1)
        return draws if is_whole else -(-draws // TILE) * TILE

    def form(self, ordering: int, beta: NDArray, variance: NDArray, loading: NDArray, common: NDArray) -> Form:
        """From draws of the rows, and of the factors' covariance."""
        form = Form.plain(self.graphs[ordering], beta, variance)
        return form._replace(loadings=form.effective(loading, self.pilot_loading), factor_covariance=common)

    def compute(self, ordering: int, *drawn: NDArray) -> NDArray:
        """(draws, *shape), from the arguments of `form`."""
        if len(parts := pieces(len(drawn[0]), self.batch)) == 1:
            return self.of(self.form(ordering, *drawn))
        out = np.empty((len(drawn[0]), *self.shape))
        for part in parts:
            out[part] = self.of(self.form(ordering, *(array[part] for array in drawn)))
        return out

    @property
    def _is_by_products(self) -> bool:
        """Whether the reduction can do without the matrix, and it is wide enough for that to pay."""
        return hasattr(self.reduction, "of_products") and self.has_cheap_bands and len(self.chosen) > _MOST_WHOLE

    def of(self, form: Form) -> NDArray:
        if self.reduction is None:
            return self._unreduced(form)
        if not self._is_by_products:
            return self.reduction.of_values(self._unreduced(form))
        diagonal = form.variances(self.places)
        scale = (diagonal**-0.5 if self.name == "correlation" else np.ones(diagonal.shape))[..., None]

        def times(x: NDArray) -> NDArray:
            padded = np.zeros((*form.variance.shape, x.shape[-1]))
            padded[:, self.places] = scale * x
            return scale * form.times(padded)[:, self.places]

        return self.reduction.of_products(times, diagonal * scale[..., 0] ** 2)  # type: ignore[attr-defined]

    def of_covariance(self, matrices: NDArray) -> NDArray:
        """From the whole covariances of all the series."""
        whole = np.linalg.inv(matrices) if self.name in _OF_INVERSE else matrices
        values = np.ascontiguousarray(whole[:, self.chosen[:, None], self.chosen])
        if self.name.endswith("correlation"):
            normalise(values, -1.0 if self.name in _OF_INVERSE else 1.0)
        elif self.name == "volatility":
            values = np.sqrt(values.diagonal(axis1=1, axis2=2))
        elif self.name == "portfolio":
            values = np.sqrt(values @ self.parameter @ self.parameter)
        elif self.name in _ON:
            values = self._on_benchmark(values @ self.parameter, lambda: whole[:, self.chosen, self.chosen])
        return self.reduction.of_values(values) if self.reduction else values

    def _unreduced(self, form: Form) -> NDArray:
        if self.name in _MATRICES:
            matrices = form.block(self.places, inverse=self.name in _OF_INVERSE)
            if self.name.endswith("correlation"):
                normalise(matrices, -1.0 if self.name in _OF_INVERSE else 1.0)
            return matrices
        if self.name in _OF_LINKS:
            found = self._coefficients(form)
            return 1.0 * (np.abs(found) > self.parameter) if self.name == "relevance" else found
        if self.name == "volatility":
            return np.sqrt(form.variances(self.places))
        weights = np.zeros(len(self.rows))
        weights[self.places] = self.parameter
        if self.name == "portfolio":
            return np.sqrt(form.variance_of(weights))
        shared = form.times(weights[:, None])[:, self.places, 0]
        return self._on_benchmark(shared, lambda: form.variances(self.places))

    def _on_benchmark(self, shared: NDArray, variances: Callable[[], NDArray]) -> NDArray:
        """From each series' covariance with it."""
        variance = (shared @ self.parameter)[:, None]
        return shared / variance if self.name == "beta" else (shared / np.sqrt(variance * variances())).clip(-1, 1)

    @property
    def has_cheap_bands(self) -> bool:
        """Whether some rows of the matrix cost less than all of it."""
        return self.name in ("covariance", "correlation")

    def band(self, form: Form, rows: slice, volatility: NDArray) -> NDArray:
        """Those rows of a symmetric matrix, up to the last one's diagonal. `volatility` is the chosen series'."""
        if not self.has_cheap_bands:
            return self.of(form)[:, rows, : rows.stop]
        columns = 1.0 * (np.arange(len(self.rows))[:, None] == self.places[rows])
        found = form.times(columns)[:, self.places[: rows.stop]].mT
        if self.name == "correlation":
            found = (found / volatility[:, rows, None] / volatility[:, None, : rows.stop]).clip(-1, 1)
            found[:, np.arange(found.shape[1]), np.arange(rows.start, rows.stop)] = 1
        return found

    def _coefficients(self, form: Form) -> NDArray:
        if self.order is None or (np.array_equal(self.rows[form.graph.source], self.order) and not form.loadings.size):
            return form.coefficients(self.places)
        return self._implied(form.block(self.rows.searchsorted(self.order)))

    def _implied(self, ordered: NDArray) -> NDArray:
        """B = I - diag(R) R^-1, for the Cholesky factor R of the covariances in `order`."""
        root, chosen = np.linalg.cholesky(ordered), pd.Index(self.order).get_indexer(self.chosen)
        found = np.tril(-np.linalg.inv(root) * root.diagonal(axis1=1, axis2=2)[..., None], -1)
        return found[:, chosen[:, None], chosen]


def _needed_rows(name: str, design: Design, chosen: NDArray) -> NDArray:
    """A covariance needs the series' ancestors, and a precision their children and all that load on a factor."""
    needed = np.isin(np.arange(len(design.scale)), chosen)
    if name in _OF_INVERSE:
        needed |= np.isin(design.slots.regressor, chosen).any(axis=(0, 2)) | design.factors.pilot_loading.any(axis=1)
    elif name not in _OF_LINKS:
        # Closed under every ordering at once, since all orderings read the same rows.
        new = chosen
        while len(new := np.unique((parents := used(design.slots.regressor[:, new]))[~needed[parents]])):
            needed[new] = True
    return np.flatnonzero(needed)


def are_derived(design: Design, order: NDArray | None) -> bool:
    """Whether the coefficients in that order must come from the covariance, as the rows have others."""
    return bool(design.factors.width or (design.slots.position.argsort() != order).any())


def make_quantity(
    name: str,
    design: Design,
    chosen: NDArray,
    parameter: NDArray | None = None,
    order: NDArray | None = None,
    reduction: Reduction | None = None,
) -> Quantity:
    """Coefficients and their relevance are those of `order`, if it is given, and else each ordering's own."""
    if name not in _OF_LINKS or not are_derived(design, order):
        order = None
    if order is not None:  # later series play no part
        order = order[: order.argsort()[chosen].max() + 1]
    if order is not None and not is_small(1, len(order)):
        raise InputError(
            f"Coefficients on {len(order):,} earlier series would take a whole matrix. factor_form() has each series' "
            "links and loadings, and partial_correlation(series=...) tells which are tied directly."
        )
    rows = _needed_rows(name, design, chosen) if order is None else _needed_rows("covariance", design, order)
    graphs = [graph_of(slots, design.order(at), rows) for at, slots in enumerate(design.slots.regressor)]
    parameter = np.zeros(0) if parameter is None else parameter
    return Quantity(name, chosen, rows, graphs, design.factors.pilot_loading[rows], parameter, order, reduction)
