"""Composites: a row's regressors' estimates of the common factors.

A common factor is spread thinly over many series. One coefficient on the predecessors' estimate of it
is far better determined than one on each of them.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tvchol.base.spread import Run, in_groups
from tvchol.pilot.factor_analysis import FactorModel
from tvchol.terms.kind import Kind, Task, stored, used
from tvchol.terms.parts import Parts
from tvchol.terms.slots import Slots

_COLLINEAR = 0.92  # the share of a typical regressor's variance that the composites explain


@dataclass(frozen=True)
class Composites(Kind):
    DIM, ON = "composite", "slot"

    composite: NDArray = stored("chain row estimate slot", "weights on the slots that estimate a factor; 0 if unused")
    is_netted: NDArray = stored("chain row", "whether the slots are taken net of the composites")

    @classmethod
    def none(cls, slots: Slots) -> "Composites":
        return cls(np.zeros((*slots.position.shape, 0, slots.width)), np.zeros(slots.position.shape, bool))

    @property
    def width(self) -> int:
        return self.composite.shape[2]

    def on(self, slots: Slots, task: Task) -> NDArray:
        weights = self.composite[task][:, : len(used(slots.regressor[task]))]
        return weights[weights.any(axis=1)]

    def weights(self, design: Parts, task: Task) -> NDArray:
        return self.on(design.slots, task)

    def netting(self, slots: Slots, task: Task) -> NDArray | float:
        return _explained(self.on(slots, task), slots.block(task)[:-1, :-1].copy()) if self.is_netted[task] else 0.0


def _explained(weights: NDArray, block: NDArray) -> NDArray:
    """(slots, slots): each slot's regression on the composites, as weights on the slots."""
    link = weights @ block
    return np.linalg.lstsq(link @ weights.T, link, rcond=1e-10)[0].T @ weights


def _weights(factors: FactorModel, block: NDArray, regressors: NDArray, most: int) -> NDArray:
    """(composites, regressors): for at most half as many factors as regressors, each as large as a regressor."""
    weights = factors.score_weights(regressors)[: min(most, len(regressors) // 2)]
    variance = np.einsum("ki,ij,kj->k", weights, block, weights)
    weights, variance = weights[variance > 1e-12], variance[variance > 1e-12]
    return weights * np.sqrt(block.trace() / max(len(block), 1) / variance)[:, None]


def _of_row(shared: tuple[FactorModel, int], row: tuple[NDArray, NDArray]) -> tuple[NDArray, bool]:
    """Its weights, and whether its slots are netted. `row` holds its regressors' covariance and positions."""
    (factors, most), (block, regressors) = shared, row
    if not len(weights := _weights(factors, block, regressors, most)):
        return weights, False
    # Near-copies, such as yields, would trade their paths back and forth too slowly. Their spreads do not.
    return weights, np.median((_explained(weights, block) @ block).diagonal() / block.diagonal()) > _COLLINEAR


def choose_composites(factors: FactorModel, slots: Slots, most: int, run: Run) -> Composites:
    composite, is_netted = np.zeros((*slots.position.shape, most, slots.width)), np.zeros(slots.position.shape, bool)
    tasks = list(map(Task._make, np.ndindex(is_netted.shape)))
    rows = [(slots.block(task)[:-1, :-1].copy(), slots.source(task)) for task in tasks]
    for task, (weights, is_netted[task]) in zip(tasks, in_groups(run, _of_row, (factors, most), rows), strict=True):
        composite[task][: len(weights), : weights.shape[1]] = weights
    return Composites(composite, is_netted)
