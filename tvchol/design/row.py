"""One row's regression, from the panel to the named arrays that the store holds."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tvchol.compiled.lanes import LANES
from tvchol.design.dated import Dated
from tvchol.design.design import Design
from tvchol.model import Model
from tvchol.pilot import gaps
from tvchol.sampler.chains import Chains
from tvchol.sampler.record import Draws
from tvchol.sampler.start import Regression
from tvchol.terms.drivers import Driving, active_drivers, row_drivers
from tvchol.terms.factors import Factors
from tvchol.terms.kind import Task, common_columns, own_columns
from tvchol.terms.slots import Slots

_TRIAL_SWEEPS = 60  # to tune, and again to average, where gaps make the dates' weights depend on the paths


def _borrowing(model: Model, noise: float, terms: int) -> Model:
    """Priors that are about as wide as series differ from each other, where the usual ones are vague."""
    return replace(
        model,
        coefficient_limit=max(0.6 / np.sqrt(max(terms, 1)), 0.15),
        log_variance_mean=float(np.log(noise)),
        log_variance_sd=0.6,
        volatility_scale=0.5,
        variance_prior=(4.0, 3.0 * noise),
    )


class Common(NamedTuple):
    """The data that all the rows of a block read. They do not grow with the series."""

    columns: dict[str, NDArray]
    driving: list[Driving]  # by ordering, without the series' own indices
    features: NDArray


class RowData(NamedTuple):
    """The data that one row alone reads, by date."""

    values: NDArray
    mean: NDArray  # the pilot's, from the lags
    columns: dict[str, NDArray]
    driver: NDArray  # the index of its own past moves
    tied: NDArray


class BlockData:
    """A block's data, which it cuts up for its rows."""

    def __init__(self, design: Design, dated: Dated, driving: list[Driving], panel: NDArray) -> None:
        self.kinds, self.dated, self.columns, self.driving, self.panel = (
            design.kinds,
            dated,
            dated.columns,
            driving,
            panel,
        )
        shared = [own._replace(indices=own.indices._replace(own=np.zeros(0))) for own in driving]
        self.common = Common(common_columns(self.kinds, self.columns), shared, dated.known.values)

    def of(self, task: Task) -> RowData:
        by_series = self.dated.values, self.dated.lagged.mean, self.driving[task.ordering].indices.own, self.panel
        values, mean, index, raw = (array[:, task.row].copy() for array in by_series)
        columns = own_columns(self.kinds, task, self.columns)
        return RowData(values, mean, columns, index, ties(raw))


class Row:
    def __init__(self, design: Design, model: Model, task: Task) -> None:
        self.design, self.model, self.task, scale = design, model, task, design.scale[task.row]
        self.terms, self.inputs, self.regressors = design.terms(task), design.inputs(task), design.regressors(*task)
        self.slots, self.variance_unit = design.slots.width, scale**2
        # The store has a column for each place of each kind of input, in the user's units.
        self.columns = design.columns()
        column = design.input_columns(task)
        units = scale / np.concatenate([own.size for own in self.inputs.values()])
        self.matrix = np.zeros((len(self.terms.place), max(span.stop for span in self.columns.values())))
        self.matrix[:, column] = self.terms.weights[:, : len(units)] * units
        # What each product with a known feature adds to the columns, for a feature of 1.
        self.feature, on_inputs = design.known.products(task, len(units))
        self.folding, self.products = (
            np.zeros((len(on_inputs), self.matrix.shape[1])),
            slice(len(self.matrix) - len(on_inputs), None),
        )
        self.folding[:, column] = on_inputs * units
        self.driven = np.append(active_drivers(model), design.known.driver_unit[task] > 0)
        # Where each input's coefficient has the centre of its prior, in the sampler's units and in the store's columns.
        self.pilot = np.concatenate([own.pilot for own in self.inputs.values()]) / scale
        self.centre, self.offset = 0 * self.pilot, np.zeros(self.matrix.shape[1])
        if design.borrows[task.row]:
            self.centre = self.pilot.copy()
            self.centre[: len(self.regressors)] = design.slots.pilot_slopes[task][: len(self.regressors)]
            self.model, self.offset[column] = (
                _borrowing(model, design.slots.noise(task), len(units)),
                self.centre * units,
            )
        # Of the terms' parameters, only the slots' are stored in the user's units.
        is_slot = self.terms.place < self.slots
        self.term_units = np.ones(len(is_slot))
        self.term_units[is_slot] = units[self.terms.place[is_slot]]

    def regression(self, data: RowData, common: Common, seed: np.random.SeedSequence) -> Regression:
        design, row, columns = self.design, self.task.row, common.columns | data.columns
        filled = gaps.filled_regressors(columns[Slots.DIM], self.inputs[Slots.DIM].moments)
        values = np.hstack([filled.values if dim == Slots.DIM else columns[dim] for dim in self.inputs])
        seen, slopes = ~np.isnan(data.values), design.slots.pilot_slopes[self.task][: len(self.regressors)]
        noise, driving = design.slots.noise(self.task), common.driving[self.task.ordering]
        explained = data.mean + columns[Factors.DIM] @ design.factors.pilot_loading[row]
        indices = driving.indices._replace(own=data.driver[:, None])
        regression = Regression(
            response=data.values + explained / design.scale[row] - values @ self.centre,
            regressors=self.terms.weights @ design.known.with_products(self.task, values, common.features).T,
            inverse_scale=gaps.inverse_scale(filled, seen, np.tile(slopes, (len(seen), 1)), np.full(len(seen), noise)),
            moving=self.terms.moving,
            drivers=row_drivers(design, self.task, indices, common.features, self.model, 0)[:, self.driven].T,
            driver_mean=np.append(driving.prior_mean, np.zeros(design.known.count))[self.driven],
            tied=data.tied,
            limits=np.array([kind.LIMIT or np.nan for kind in design.kinds for _ in range(kind.width)])[
                self.terms.place
            ],
        )
        if not any(seen[dates].any() for dates, _, _ in filled.unknown):
            return regression
        trial = Chains(regression, self.model, LANES, seed)
        trial.tune(_TRIAL_SWEEPS)
        trial.sample(_TRIAL_SWEEPS)
        means = trial.means(self.terms.weights, 1.0)
        beta = design.known.maps(self.task, values.shape[1], common.features) @ means["beta"].mean(axis=0)[..., None]
        beta, variance = beta[..., 0] + self.centre, means["variance"].mean(axis=0)
        return regression._replace(inverse_scale=gaps.inverse_scale(filled, seen, beta, variance))

    def folded(self, beta: NDArray, levels: NDArray, features: NDArray) -> NDArray:
        """Coefficients (..., T, columns), with what the products add to them. `levels` are (..., terms)."""
        if not len(self.feature):
            return beta
        effects = np.eye(features.shape[1])[self.feature].T * levels[..., None, self.products] @ self.folding
        return beta + features.astype(beta.dtype) @ effects.astype(beta.dtype)

    def means(self, chains: Chains, features: NDArray) -> dict[str, NDArray]:
        means = chains.means(self.matrix, self.variance_unit)
        return self.split(means | {"beta": self.folded(means["beta"], chains.mean_levels(), features)})

    def split(self, named: dict[str, NDArray]) -> dict[str, NDArray]:
        """Part the columns into each kind's coefficients."""
        if self.offset.any():
            named = named | {"beta": named["beta"] + self.offset.astype(np.float32)}
        inclusion = {name: named[name][..., : self.slots] for name in named.keys() & {"inclusion"}}
        return (
            named
            | inclusion
            | {"columns": named["beta"]}
            | {name: named["beta"][..., span] for name, span in self.columns.items()}
        )

    def by_place(self, values: NDArray) -> NDArray:
        """From (..., terms) to (..., all the kinds' places), with zeros where there is no term."""
        spread = np.zeros((*values.shape[:-1], self.design.has_path.shape[2]))
        spread[..., self.terms.place] = values
        return spread

    def named(self, block: Draws, features: NDArray) -> dict[str, NDArray]:
        """`features` are those of the draws' dates."""
        terms = block.term_parameters(self.term_units)
        per_term = {name: self.by_place(values) for name, values in terms.items()}
        weights = np.zeros((*block.variance.shape[:2], len(self.driven)))
        weights[..., self.driven] = block.driver_weight
        return {
            **self.split({"beta": self.folded(block.beta, terms["level"], features), "variance": block.variance}),
            **{name: values[..., : self.slots] for name, values in per_term.items()},
            **block.row_parameters(),
            "term_state": np.stack([values[..., self.slots :] for values in per_term.values()], axis=-1),
            "driver_weight": weights,
        }


def ties(values: NDArray) -> NDArray:
    """Where a series is exactly zero, or exactly as on the date before."""
    tied = values == 0
    tied[1:] |= values[1:] == values[:-1]
    return tied


def column_units(design: Design, task: Task) -> NDArray:
    """(columns,): the coefficient, in the user's units, at which an input explains as much as the row's variance."""
    units, size = (
        np.ones(max(span.stop for span in design.columns().values())),
        design.scale[task.row] * np.sqrt(design.slots.block(task)[-1, -1]),
    )
    for span, own in zip(design.columns().values(), design.inputs(task).values(), strict=True):
        units[span][: len(own.source)] = size / (own.size * np.sqrt(own.moments.diagonal()))
    return units
