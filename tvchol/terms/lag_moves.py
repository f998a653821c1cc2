"""How the coefficients on lags and outside regressors move, as terms apart from their levels.

A level near 1 must never switch off, and a move that suits a correlation would make a persistent series explode. So the
level is a term without a path, and the move is a second term on the same input, with a prior as tight as that input is
persistent.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tvchol.base.spread import Run, in_groups
from tvchol.model import Model
from tvchol.terms.kind import MIXED, Evidence, Kind, Task, stored, used
from tvchol.terms.lags import Lags, moves_are_apart
from tvchol.terms.parts import Parts

_LIVELINESS = 0.25  # of a move, beside that of a coefficient on another series
_LIMIT = 0.5  # soft bound on a move, in innovations' standard deviations for one of a white input
_LEAST_ROOM, _LEAST_OUTSIDE = 0.1, 0.3  # of that, for a lag and for an input that feeds nothing back


@dataclass(frozen=True)
class LagMoves(Kind):
    DIM, ON = "move", Lags.DIM
    LIMIT = _LIMIT / _LIVELINESS

    move_weight: NDArray = stored("row predictor", "scale of the prior of a coefficient's moves; 0 if it stands", MIXED)

    @classmethod
    def none(cls, series: int) -> "LagMoves":
        return cls(np.zeros((series, 0)))

    @property
    def width(self) -> int:
        return int(np.count_nonzero(self.move_weight, axis=1).max())

    def weights(self, design: Parts, task: Task) -> NDArray:
        count = len(used(design.lags.predictor[task.row]))
        diagonal = np.diag(self.move_weight[task.row, :count] if self.move_weight.size else np.zeros(count))
        return diagonal[diagonal.any(axis=1)]


def _changing(shared: tuple[Lags, Model], item: tuple[Task, Evidence]) -> NDArray:
    return shared[0].changing(item[0].row, item[1], shared[1])


def choose_lag_moves(
    pilot: Lags, predictors: NDArray, evidence: list[tuple[Task, Evidence]], model: Model, run: Run
) -> LagMoves:
    """A coefficient moves if it does in any ordering."""
    if not (pilot.width and moves_are_apart(model)):
        return LagMoves.none(len(pilot.predictor))
    moving = np.zeros(pilot.predictor.shape, bool)
    for (task, _), changing in zip(evidence, in_groups(run, _changing, (pilot, model), evidence), strict=True):
        moving[task.row, : len(changing)] |= changing
    is_lag = np.isin(np.arange(predictors.shape[1]), 1 + np.arange(len(moving) * model.lag_count))
    persistence = np.sum(predictors[1:] * predictors[:-1], axis=0) / np.sum(predictors[:-1] ** 2, axis=0).clip(1e-300)
    room = np.maximum(np.sqrt((1 - persistence**2).clip(0)), np.where(is_lag, _LEAST_ROOM, _LEAST_OUTSIDE))
    return LagMoves(moving * (_LIVELINESS * room / pilot.predictor_scale)[pilot.predictor])
