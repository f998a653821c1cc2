"""The filter's state as a few flat arrays and back, so that it can be saved without pickling."""

from collections.abc import Iterator
from dataclasses import fields
from typing import Any, get_type_hints

import numpy as np
from numpy.typing import NDArray

from tvchol.design.design import Design
from tvchol.design.drivers import Indices
from tvchol.design.lags import Recent
from tvchol.engine.row import Task
from tvchol.model import Model
from tvchol.predict.panel import PanelState
from tvchol.predict.start import RowState

_KINDS = ("float64", "uint64", "int32", "bool")
_MOST_AXES = 4


def _leaves(value: Any) -> Iterator[NDArray]:
    if isinstance(value, tuple | list):
        for part in value:
            yield from _leaves(part)
    else:
        yield np.asarray(value)


def packed(state: PanelState) -> dict[str, NDArray]:
    """One array for each kind of number, and `layout`: each leaf's kind and shape, in the order of the records."""
    assert isinstance(state.rows, dict)
    design = [getattr(state.design, field.name) for field in fields(Design)]
    leaves = list(
        _leaves([design, state.indices, state.recent, state.largest, [state.rows[t] for t in sorted(state.rows)]])
    )
    layout = [[_KINDS.index(leaf.dtype.name), *leaf.shape, *[-1] * (_MOST_AXES - leaf.ndim)] for leaf in leaves]
    flat = {kind: np.concatenate([leaf.ravel() for leaf in leaves if leaf.dtype == kind]) for kind in _KINDS}
    return flat | {"layout": np.array(layout)}


def _unpacked_leaves(arrays: dict[str, NDArray]) -> Iterator[NDArray]:
    used = dict.fromkeys(_KINDS, 0)
    for number, *sizes in arrays["layout"].tolist():
        kind, shape = _KINDS[number], [size for size in sizes if size >= 0]
        start, used[kind] = used[kind], used[kind] + int(np.prod(shape))
        yield arrays[kind][start : used[kind]].reshape(shape).copy()


def _record(kind: Any, leaves: Iterator[NDArray]) -> Any:
    if kind in (float, bool):
        return kind(next(leaves))
    if not hasattr(kind, "_fields"):
        return next(leaves)
    return kind(*(_record(hint, leaves) for hint in get_type_hints(kind).values()))


def unpacked(arrays: dict[str, NDArray], model: Model, seed: int) -> PanelState:
    leaves = _unpacked_leaves(arrays)
    design = Design(*(next(leaves) for _ in fields(Design)))
    if not design.is_sound():
        raise ValueError("its design is not as written")
    indices, recent, largest = (
        [_record(Indices, leaves) for _ in design.position],
        _record(Recent, leaves),
        next(leaves),
    )
    rows = {Task(*task): _record(RowState, leaves) for task in np.ndindex(design.position.shape)}
    return PanelState(design, model, seed, indices, recent, largest, rows)
