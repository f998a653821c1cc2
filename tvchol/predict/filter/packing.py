"""The filter's state as named arrays and back, so that it can be saved without pickling.

A name is a field's path through the records, such as "rows.cloud.weight". It stands for one array for each row,
ordering or panel. A field that a saved state lacks takes its default, so a new field needs one and nothing more.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any, get_type_hints

import numpy as np
from numpy.typing import NDArray

from tvchol.design.blocks import BLOCKS, model_of, prefix_of, seed_of
from tvchol.design.design import Design
from tvchol.model import Model
from tvchol.panel.schedule import Schedule
from tvchol.predict.filter.panel import BlockState, PanelState
from tvchol.predict.filter.start import RowState
from tvchol.predict.holding import Held
from tvchol.predict.learning import Memory
from tvchol.terms.drivers import Indices
from tvchol.terms.factors import Standing
from tvchol.terms.lags import Recent

Named = Mapping[str, list[NDArray]]


def _fields(kind: Any) -> dict[str, Any]:
    """Empty for what is not a record."""
    return get_type_hints(kind) if hasattr(kind, "_fields") else {}


def _leaves(name: str, value: Any) -> Iterator[tuple[str, NDArray]]:
    if isinstance(value, list):
        for each in value:
            yield from _leaves(name, each)
    elif hasattr(value, "_fields"):
        for field in value._fields:
            yield from _leaves(f"{name}.{field}", getattr(value, field))
    else:
        yield name, np.asarray(value)


def packed(state: PanelState) -> dict[str, list[NDArray]]:
    return {prefix_of(block.name, ".") + name: arrays for block in state for name, arrays in _packed(block).items()}


def _packed(state: BlockState) -> dict[str, list[NDArray]]:
    assert isinstance(state.rows, dict)
    rows, named = [state.rows[task] for task in sorted(state.rows)], defaultdict(list)
    parts: dict[str, Any] = {f"design.{name}": values for name, values in state.design.variables().items()}
    parts |= {
        "indices": state.indices,
        "recent": state.recent,
        "largest": state.largest,
        "absent": state.absent,
        "sizes": state.sizes,
        "standing": state.standing,
        "memory": state.memory,
        "learns": state.learns,
        "past": state.past,
        "holding": state.holding,
        "held": list(state.held),
        "rows": rows,
    }
    for part, value in parts.items():
        for name, array in _leaves(part, value):
            named[name].append(array)
    return named


def _records(name: str, kind: Any, named: Named) -> list[Any]:
    """Every record of that name; none if the state lacks it."""
    if not (fields := _fields(kind)):
        return [kind(array) if kind in (float, bool) else array for array in named.get(name, ())]
    found = {field: values for field, hint in fields.items() if (values := _records(f"{name}.{field}", hint, named))}
    return [kind(**dict(zip(found, values, strict=True))) for values in zip(*found.values(), strict=True)]


def unpacked(named: Named, model: Model, seed: int) -> PanelState:
    state = []
    for block in BLOCKS:
        prefix = prefix_of(block, ".")
        if of_block := {name.removeprefix(prefix): named[name] for name in named if name.startswith(prefix)}:
            state.append(_unpacked(block, of_block, model_of(block, model), seed_of(block, seed)))
    return state


def _unpacked(block: str, named: Named, model: Model, seed: int) -> BlockState:
    design = Design.of({name.removeprefix("design."): named[name][0] for name in named if name.startswith("design.")})
    (recent,) = _records("recent", Recent, named)
    if not design.is_sound():
        raise ValueError("its design is not as written")
    rows = dict(zip(design.tasks(), _records("rows", RowState, named), strict=True))
    (largest,), (absent,), (sizes,) = named["largest"], named["absent"], named["sizes"]
    indices, learns = _records("indices", Indices, named), any(_records("learns", bool, named))
    (standing,) = _records("standing", Standing, named) or [Standing.first(len(absent))]
    (memory,) = _records("memory", Memory, named) or [Memory.empty(len(indices), len(absent))]
    (past,) = _records("past", Schedule, named) or [Schedule.blank(0)]
    holding, held = max(_records("holding", float, named), default=1.0), _records("held", Held, named)
    return BlockState(
        name=block,
        design=design,
        model=model,
        seed=seed,
        indices=indices,
        recent=recent,
        largest=largest,
        rows=rows,
        absent=absent,
        sizes=sizes,
        standing=standing,
        memory=memory,
        learns=learns,
        past=past,
        holding=holding,
        held=held,
    )
