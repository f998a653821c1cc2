"""What a kind of term declares. The design, the store's layout, the units and the tracker's arrays follow from it.

A row's *inputs* are columns of data, and its *terms* are combinations of them, each with a coefficient.
Shapes use O orderings and N series, which keep the user's positions throughout.
"""

from collections.abc import Iterable, Mapping
from dataclasses import Field, dataclass, field, fields
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tvchol.model import Model
from tvchol.terms.parts import Parts

MIXED = "differ by entry"  # as units


class Task(NamedTuple):
    ordering: int
    row: int


def stored(dims: str, meaning: str, units: str = "1", *, name: str | None = None, is_sparse: bool = False) -> Any:
    """A field that a store holds. One with `chain` has an ordering's values there, repeated for each of its chains.

    In `units`, {} stands for those of the data. A `name` is for a field that has the name of a dimension.
    A sparse one is not stored while it is all zero.
    """
    return field(
        metadata={"dims": tuple(dims.split()), "meaning": meaning, "units": units, "name": name, "is_sparse": is_sparse}
    )


def stored_name(entry: Field) -> str:
    return entry.metadata["name"] or entry.name


def stored_fields(record: Any) -> list[Field]:
    return [entry for entry in fields(record) if entry.metadata]


class Inputs(NamedTuple):
    """One row's inputs of one kind."""

    source: NDArray  # which of the kind's columns they are
    moments: NDArray  # their second moments in the pilot
    size: NDArray  # of one unit of each, in the user's units
    pilot: NDArray  # their coefficients in what was taken from the series to leave its innovation


class Evidence(NamedTuple):
    """What can show that a row's coefficients move."""

    residual: NDArray  # (T,) of the pilot, with zeros in the gaps
    columns: Mapping[str, NDArray]  # (T, ...) the row's inputs of each kind, by its DIM
    is_tight: bool = False  # whether the others explain nearly all of the series


@dataclass(frozen=True)
class Kind:
    """A kind's module also has the function that chooses it. `design` is the Design that it is part of."""

    DIM: ClassVar[str]  # along which a row's terms of this kind lie, and its inputs if it has any
    ON: ClassVar[str]  # the DIM of the inputs that its terms combine
    COEFFICIENT: ClassVar[str] = ""  # the stored coefficients of its own inputs, if it has any
    LIMIT: ClassVar[float | None] = None  # a soft bound on its terms' coefficients, in place of the model's

    @property
    def width(self) -> int:
        """The most terms that a row has."""
        raise NotImplementedError

    def source(self, task: Task) -> NDArray | None:
        """Which of the kind's columns a row takes. None if all rows take them all, and so can share one copy."""
        return None

    def inputs(self, design: Parts, task: Task) -> Inputs:
        return Inputs(np.zeros(0, int), np.zeros((0, 0)), np.zeros(0), np.zeros(0))

    def weights(self, design: Parts, task: Task) -> NDArray:
        """(terms, inputs of ON)"""
        raise NotImplementedError

    def moving(self, design: Parts, task: Task, evidence: Evidence, model: Model) -> NDArray:
        """Which of a row's terms get a path. The design has all but `has_path` by then."""
        return np.full(len(self.weights(design, task)), model.coefficients == "dynamic" and not evidence.is_tight)


def used(sources: NDArray) -> NDArray:
    """A row's sources come first, and -1 fills the rest."""
    return sources[sources >= 0]


def padded(lines: list[NDArray], fill: Any, least: int = 0) -> NDArray:
    """One array, filled up to its longest line."""
    table = np.full((len(lines), max(least, *map(len, lines))), fill)
    for row, line in zip(table, lines, strict=True):
        row[: len(line)] = line
    return table


def own_columns(kinds: Iterable[Kind], task: Task, columns: Mapping[str, NDArray]) -> dict[str, NDArray]:
    """A row's inputs of those kinds whose columns differ from row to row."""
    return {kind.DIM: columns[kind.DIM][:, source] for kind in kinds if (source := kind.source(task)) is not None}


def common_columns(kinds: Iterable[Kind], columns: Mapping[str, NDArray]) -> dict[str, NDArray]:
    return {kind.DIM: columns[kind.DIM] for kind in kinds if kind.COEFFICIENT and kind.source(Task(0, 0)) is None}
