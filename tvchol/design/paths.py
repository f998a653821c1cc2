"""The few paths along which a row's coefficients move. Composites move all of them at once, and most terms none."""

import numpy as np
from numpy.typing import NDArray

from tvchol.design.design import Design
from tvchol.design.row import Row
from tvchol.model import Model
from tvchol.terms.kind import Task

_NEGLIGIBLE = 1e-7  # a direction's size beside the largest, which single precision cannot tell


def column_units(design: Design, task: Task) -> NDArray:
    """(columns,): the coefficient, in the user's units, at which an input explains as much as the row's variance."""
    units = np.ones(max(span.stop for span in design.columns().values()))
    size = design.scale[task.row] * np.sqrt(design.slots.block(task)[-1, -1])
    for span, inputs in zip(design.columns().values(), design.inputs(task).values(), strict=True):
        units[span][: len(inputs.source)] = size / (inputs.size * np.sqrt(inputs.moments.diagonal()))
    return units


def path_weights(fitted: tuple[Design, Model], task: Task) -> NDArray:
    """(paths, columns). Over `column_units` they are orthonormal, so that a path is of the order of 1 or less."""
    units = column_units(fitted[0], task)
    directions = Row(*fitted, task).directions() / units
    directions /= np.linalg.norm(directions, axis=1, keepdims=True).clip(1e-300)
    basis = np.eye(len(units))[moves := directions.any(axis=0)]
    if len(basis) > 1:
        _, sizes, rotation = np.linalg.svd(directions[:, moves], full_matrices=False)
        rank = np.sum(sizes > _NEGLIGIBLE * sizes[0])
        basis = basis if rank == len(basis) else rotation[:rank] @ basis
    return basis * units
