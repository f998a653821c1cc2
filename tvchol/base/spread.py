"""Work that grows with the panel, in parts that may run anywhere. The parts never depend on what runs them."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tvchol.base.labels import pieces

Run = Callable[[Callable[[Any, Any], Any], Any, Sequence[Any]], list[Any]]  # function(shared, item) for each item

GROUP = 128  # series in a task


def in_turn(function: Callable[[Any, Any], Any], shared: Any, items: Sequence[Any]) -> list[Any]:
    return [function(shared, item) for item in items]


def if_several(run: Run, function: Callable[[Any, Any], Any], shared: Any, items: Sequence[Any]) -> list[Any]:
    """One item is not worth sending."""
    return (run if len(items) > 1 else in_turn)(function, shared, items)


def _each(work: tuple[Callable[[Any, Any], Any], Any], items: Sequence[Any]) -> list[Any]:
    return in_turn(*work, items)


def in_groups(run: Run, function: Callable[[Any, Any], Any], shared: Any, items: Sequence[Any]) -> list[Any]:
    """Like `run`, for items that are too small to be a task each."""
    groups = [items[part] for part in pieces(len(items), GROUP)]
    return [result for group in if_several(run, _each, (function, shared), groups) for result in group]


def _on_members(function: Callable[[NDArray], Any], item: tuple[NDArray, list[NDArray]]) -> list[Any]:
    values, members = item
    return [function(values[:, columns]) for columns in members]


def by_members(run: Run, function: Callable[[NDArray], Any], values: NDArray, members: Sequence[NDArray]) -> list[Any]:
    """Of a few series each, with the series along the last axis. A task gets only those that it names."""
    groups = [members[part] for part in pieces(len(members), GROUP)]
    named = (np.unique(np.concatenate(group)) for group in groups)
    items = [
        (values[:, columns], list(map(columns.searchsorted, group)))
        for columns, group in zip(named, groups, strict=True)
    ]
    return [result for group in if_several(run, _on_members, function, items) for result in group]


def _applied(function: Callable[[NDArray], Any], values: NDArray) -> Any:
    return function(values)


def by_series(run: Run, function: Callable[[NDArray], Any], values: NDArray) -> NDArray:
    """Of a function that treats each series alone, with the series along the last axis. A task gets only its own."""
    groups = [values[..., part] for part in pieces(values.shape[-1], GROUP)] or [values]
    return np.concatenate(if_several(run, _applied, function, groups), axis=-1)


def as_a_whole(run: Run, function: Callable[[NDArray], Any], values: NDArray) -> Any:
    """One task, for many passes over a wide panel that are each shorter than a round trip to the workers."""
    return (run if values.shape[-1] > GROUP else in_turn)(_applied, function, [values])[0]
