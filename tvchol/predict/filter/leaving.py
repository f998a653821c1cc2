"""Fewer series in a running filter."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from tvchol.design.design import STORED, Design
from tvchol.predict.filter.panel import BlockState
from tvchol.terms.factors import Standing
from tvchol.terms.kind import Task
from tvchol.terms.lags import Recent

_LEAST_LEFT = 0.02  # of what the series tell of a factor


def needed(design: Design, wanted: NDArray) -> NDArray:
    """The wanted series, and all that they depend on. With lags or outside regressors, that is every one."""
    kept, factors = np.append(wanted | bool(design.lags.width), True), design.factors
    while not kept[sources := design.slots.regressor[:, kept[:-1]]].all():
        kept[sources] = True
    told, whole = (
        factors.pilot_loading.T
        * (size * factors.score_weight if factors.score_weight.size else 0)
        @ factors.pilot_loading
        for size in (kept[:-1], 1)
    )
    return kept[:-1] | (np.linalg.eigvals(np.linalg.solve(whole, told)).real < _LEAST_LEFT).any()


def _design_of(design: Design, rows: NDArray) -> Design:
    variables, place = design.variables(), np.full(len(design.scale) + 1, -1)
    taken = {"row": rows, "col": rows, "basket": np.flatnonzero(np.isin(design.factors.basket_row, rows))}
    for entry in STORED:
        for axis, dim in enumerate(entry.metadata["dims"][: variables[entry.name].ndim]):
            if dim in taken and variables[entry.name].shape[axis]:
                variables[entry.name] = variables[entry.name].take(taken[dim], axis)
    place[rows] = np.arange(len(rows))
    variables |= {name: place[variables[name]].astype(variables[name].dtype) for name in ("regressor", "basket_row")}
    return Design.of(variables | {"position": variables["position"].argsort().argsort()})


def with_only(state: BlockState, rows: NDArray) -> BlockState:
    """No row that stays may depend on one that goes."""
    assert isinstance(state.rows, dict)
    design, memory = _design_of(state.design, rows), state.memory
    return replace(
        state,
        design=design,
        rows={task: state.rows[Task(task.ordering, int(rows[task.row]))] for task in design.tasks()},
        indices=[index._replace(own=index.own[rows]) for index in state.indices],
        recent=Recent(*(array[:, rows] for array in state.recent)),
        largest=state.largest[rows],
        absent=state.absent[rows],
        sizes=state.sizes.take(rows, 1),
        standing=Standing(*(array[rows] for array in state.standing)),
        memory=memory._replace(errors=memory.errors.take(rows, 2), left=memory.left.take(rows, 2)),
        held=[average.of(rows) for average in state.held],
    )
