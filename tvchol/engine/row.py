"""One row's regression, from the panel to the named arrays that the store holds."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tvchol.compiled.lanes import LANES
from tvchol.design import gaps
from tvchol.design.design import Design
from tvchol.design.drivers import DRIVERS, Driving, active_drivers, driver_values
from tvchol.design.regressions import Inputs
from tvchol.model import Model
from tvchol.sampler.chains import Chains
from tvchol.sampler.record import IN_UNITS, PER_ROW, PER_TERM, Draws
from tvchol.sampler.start import Regression

_TRIAL_SWEEPS = 60  # to tune, and again to average, where gaps make the dates' weights depend on the paths


class Task(NamedTuple):
    ordering: int
    row: int


class Row:
    def __init__(self, design: Design, model: Model, task: Task) -> None:
        self.design, self.model, self.task = design, model, task
        self.terms, self.regressors = design.terms(*task), design.regressors(*task)
        self.predictors, scale = design.predictors(task.row), design.scale[task.row]
        self.slots, count = design.regressor.shape[2], len(self.regressors)
        self.slot_units, self.variance_unit = scale / design.scale[self.regressors], scale**2
        # From terms to the store's slots and then its predictors, in the user's units.
        self.matrix = np.zeros((len(self.terms.place), self.slots + design.predictor.shape[1]))
        self.matrix[:, :count] = self.terms.weights[:, :count] * self.slot_units
        self.matrix[:, self.slots :][:, : len(self.predictors)] = self.terms.weights[:, count:] * scale

    def regression(self, inputs: Inputs, driving: Driving, tied: NDArray, seed: np.random.SeedSequence) -> Regression:
        design, row, count = self.design, self.task.row, len(self.regressors)
        filled = gaps.filled_regressors(inputs.values, design.pilot_covariance, self.regressors)
        seen, slopes = ~np.isnan(inputs.values[:, row]), design.pilot_slopes[self.task][:count]
        noise = design.pilot_covariance[row, row] - slopes @ design.pilot_covariance[self.regressors, row]
        regression = Regression(
            response=inputs.values[:, row] + inputs.lagged.mean[:, row] / design.scale[row],
            regressors=self.terms.weights @ np.hstack([filled.values, inputs.lagged.predictors[:, self.predictors]]).T,
            inverse_scale=gaps.inverse_scale(filled, seen, np.tile(slopes, (len(seen), 1)), np.full(len(seen), noise)),
            moving=self.terms.moving,
            drivers=driver_values(driving.indices, row, self.model)[:, active_drivers(self.model)].T,
            driver_mean=driving.prior_mean[active_drivers(self.model)],
            tied=tied,
        )
        if not any(seen[dates].any() for dates, _, _ in filled.unknown):
            return regression
        trial = Chains(regression, self.model, LANES, seed)
        trial.tune(_TRIAL_SWEEPS)
        trial.sample(_TRIAL_SWEEPS)
        means = trial.means(self.terms.weights, 1.0)
        beta, variance = means["beta"].mean(axis=0), means["variance"].mean(axis=0)
        return regression._replace(inverse_scale=gaps.inverse_scale(filled, seen, beta, variance))

    def split(self, named: dict[str, NDArray]) -> dict[str, NDArray]:
        """Part the columns into slots and predictors."""
        by_slot = {name: named[name][..., : self.slots] for name in ("beta", "inclusion") if name in named}
        return named | by_slot | {"alpha": named["beta"][..., self.slots :]}

    def by_place(self, values: NDArray) -> NDArray:
        """From (..., terms) to (..., slots + composites + predictors), with zeros where there is no term."""
        spread = np.zeros((*values.shape[:-1], self.design.has_path.shape[2]))
        spread[..., self.terms.place] = values
        return spread

    def named(self, block: Draws) -> dict[str, NDArray]:
        per_term, weights = self.by_place(block.per_term), np.zeros((*block.variance.shape[:2], len(DRIVERS)))
        per_term[: len(IN_UNITS), ..., : len(self.regressors)] *= self.slot_units
        weights[..., active_drivers(self.model)] = block.driver_weight
        return {
            **self.split({"beta": block.beta, "variance": block.variance}),
            **dict(zip(PER_TERM, per_term[..., : self.slots], strict=True)),
            **dict(zip(PER_ROW, block.per_row, strict=True)),
            "term_state": np.moveaxis(per_term[..., self.slots :], 0, -1),
            "driver_weight": weights,
        }


def ties(values: NDArray) -> NDArray:
    """Where a series is exactly zero, or exactly as on the date before."""
    tied = values == 0
    tied[1:] |= values[1:] == values[:-1]
    return tied
