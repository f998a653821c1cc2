"""What is made of each draw's matrix: the user's function, means by group, or the leading modes.

One that has `of_products` needs only the matrix's diagonal and its products with a few columns, so a wide panel is
never built whole.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from tvchol.errors import InputError, listing
from tvchol.panel.geometry import Geometry

Times = Callable[[NDArray], NDArray]  # from columns (..., N, m) to each draw's matrix times them, (n, N, m)

_SPARE_COLUMNS, _CHECKED_STEPS, _TOLERANCE = 2, (3, 5, 8, 12), 2e-3  # of the search for modes; the last is relative


class Reduction(Protocol):
    @property
    def dims(self) -> tuple[str, ...]: ...
    @property
    def shape(self) -> tuple[int, ...]: ...
    def of_values(self, values: NDArray) -> NDArray: ...


@dataclass(frozen=True)
class Function:
    function: Callable[[NDArray], Any]
    dims: tuple[str, ...]
    shape: tuple[int, ...]

    @classmethod
    def of(cls, function: Callable[[NDArray], Any], example: NDArray) -> "Function":
        """`example` is a few covariances. An axis of the result that is as long as theirs stands for the series."""
        series, shape = example.shape[1], np.shape(function(example.copy()))
        if shape[:1] != (len(example),):
            raise InputError(
                f"The function gave the shape {shape} for covariances of the shape {example.shape}. It must keep "
                "their leading axes, as lambda c: c[..., 0, 1] or numpy.linalg.det do."
            )
        of_series = iter(("row", "col"))
        dims = (next(of_series, f"dim_{at}") if size == series else f"dim_{at}" for at, size in enumerate(shape[1:]))
        return cls(function, tuple(dims), shape[1:])

    def of_values(self, values: NDArray) -> NDArray:
        return np.ascontiguousarray(self.function(values), float).reshape(len(values), *self.shape)


@dataclass(frozen=True)
class GroupMeans:
    """Over the pairs of different series, so a group of one has no mean within it."""

    members: NDArray  # (N, groups) weights, and 0 for the others
    dims: tuple[str, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.members.shape[1:] * len(self.dims)

    def sampled(self, count: int) -> NDArray:
        """About so many series at random, as many from each group."""
        order, most = np.random.default_rng(0).permutation(len(self.members)), max(count // self.members.shape[1], 10)
        is_member = self.members[order] > 0
        return np.sort(order[np.any(is_member & (is_member.cumsum(axis=0) <= most), axis=1)])

    def of_values(self, values: NDArray) -> NDArray:
        if values.ndim == 2:
            return values @ self.members / self.members.sum(axis=0)
        return self.of_products(lambda x: values @ x, values.diagonal(axis1=1, axis2=2))

    def of_products(self, times: Times, diagonal: NDArray) -> NDArray:
        members = self.members
        sums = members.T @ times(members) - (members.T * diagonal[:, None]) @ members
        pairs = np.outer(members.sum(axis=0), members.sum(axis=0)) - members.T @ members
        return sums / np.where(pairs > 1e-12 * members.sum(axis=0) ** 2, pairs, np.nan)


def group_members(groups: Any, geometry: Geometry, names: pd.Index) -> pd.DataFrame:
    """(series, group) booleans, in the order in which the groups first appear."""
    if isinstance(groups, Mapping) and groups and all(map(pd.api.types.is_list_like, groups.values())):
        places = {group: geometry.positions(names, members) for group, members in groups.items()}
        return pd.DataFrame({group: np.isin(np.arange(len(names)), rows) for group, rows in places.items()}, names)
    if isinstance(groups, str):
        labels = pd.Series(geometry.coordinate(groups, names), names)
    elif isinstance(groups, xr.DataArray):
        labels = geometry.by_series(groups, names)
    elif isinstance(groups, Mapping | pd.Series) and len(groups):
        labels = pd.Series(
            [members for _, members in groups.items()], names[geometry.positions(names, list(groups.keys()))]
        )
    else:
        raise InputError(
            f"groups must be a coordinate's name, or a mapping of series to groups, not {listing([groups])}."
        )
    if labels.isna().all():
        raise InputError("No series is in a group.")
    return pd.DataFrame({group: labels.reindex(names) == group for group in labels.dropna().unique()})


@dataclass(frozen=True)
class Modes:
    """Each mode's pattern, and then its share. A draw's modes take the order and signs that best match `reference`."""

    reference: NDArray  # (N, modes)
    roots: NDArray  # (N,) of the series' weights
    by_size: bool = False  # whether they go in the order of their shares instead
    dims: tuple[str, ...] = ("mode", "entry")

    @property
    def shape(self) -> tuple[int, ...]:
        return self.reference.shape[1], len(self.reference) + 1

    def _chosen(self, values: NDArray, cosines: NDArray) -> NDArray:
        """(n, modes): for each reference in turn, the most similar eigenvector that is left.

        So no mode depends on those after it, or on how many there are. Size breaks near ties, as among weak modes.
        """
        held, chosen = cosines ** (0 if self.by_size else 4) * values.clip(0)[:, None], []
        for at in range(self.reference.shape[1]):
            chosen.append(held[:, at].argmax(axis=1))
            held[np.arange(len(held)), :, chosen[-1]] = -1
        return np.column_stack(chosen)

    def _labelled(self, values: NDArray, vectors: NDArray, trace: NDArray) -> NDArray:
        signs = np.where(np.sum(self.reference * vectors, axis=1, keepdims=True) < 0, -1, 1)
        return np.concatenate([(signs * vectors).mT, (values / trace[:, None])[..., None]], axis=2)

    def _eigenpairs(self, matrices: NDArray, reference: NDArray) -> tuple[NDArray, NDArray]:
        values, vectors = np.linalg.eigh(matrices)
        chosen = self._chosen(values, reference.mT @ vectors)
        return np.take_along_axis(values, chosen, 1), np.take_along_axis(vectors, chosen[:, None], 2)

    def of_values(self, values: NDArray) -> NDArray:
        values = values * np.outer(self.roots, self.roots)
        return self._labelled(*self._eigenpairs(values, self.reference), values.trace(axis1=1, axis2=2))

    def of_products(self, times: Times, diagonal: NDArray) -> NDArray:
        """By block Lanczos. Random columns beside the reference find a mode that is there on some dates only."""
        series, generator = len(self.reference), np.random.default_rng(0)
        start = np.linalg.qr(np.hstack([self.reference, generator.normal(size=(series, _SPARE_COLUMNS))]))[0]
        if (most := min(_CHECKED_STEPS[-1], series // start.shape[1])) < _CHECKED_STEPS[0]:
            return self.of_values(times(np.eye(series)))
        basis, roots = np.broadcast_to(start, (len(diagonal), *start.shape)), self.roots[:, None]
        images = newest = roots * times(roots * basis)
        for step in range(2, most + 1):
            for _ in range(2):
                newest = np.linalg.qr(newest - basis @ (basis.mT @ newest))[0]
            basis, newest = np.concatenate([basis, newest], axis=2), roots * times(roots * newest)
            images = np.concatenate([images, newest], axis=2)
            if step in (*_CHECKED_STEPS, most):
                values, turn = self._eigenpairs(basis.mT @ images, basis.mT @ self.reference)
                left = np.linalg.norm(images @ turn - basis @ turn * values[:, None], axis=1)
                if (left < _TOLERANCE * values).all():
                    break
        return self._labelled(values, basis @ turn, diagonal @ self.roots**2)
