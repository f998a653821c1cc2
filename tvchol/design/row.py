"""One row's regression, from the panel to the named arrays that the store holds."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tvchol.compiled.lanes import LANES
from tvchol.design.dated import Dated
from tvchol.design.design import Design
from tvchol.model import Model
from tvchol.pilot import gaps
from tvchol.pilot.persistence import filtered
from tvchol.sampler.by_date import Movement
from tvchol.sampler.chains import Chains
from tvchol.sampler.record import Draws
from tvchol.sampler.start import Regression
from tvchol.terms.drivers import Driving, Indices, active_drivers, row_drivers
from tvchol.terms.factors import Factors
from tvchol.terms.kind import Task, common_columns, own_columns
from tvchol.terms.slots import Slots

_STRIDE = 7  # through the versions of the clocks, so that few draws spread over them too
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


def _slowed(model: Model, dates: float) -> Model:
    """With priors on the pace of change that count so many dates as one."""
    names = "persistence_prior", "volatility_persistence_prior", "stay_spike_prior", "stay_slab_prior"
    slower: dict[str, Any] = {name: (dates * getattr(model, name)[0], getattr(model, name)[1]) for name in names}
    return replace(model, **slower)


class RowData(NamedTuple):
    """All the data that one row reads, by date."""

    values: NDArray
    mean: NDArray  # the pilot's, from the lags
    columns: dict[str, NDArray]  # its inputs of each kind
    indices: Indices  # with its own series' alone
    driver_mean: NDArray
    features: NDArray
    tied: NDArray
    log_scale: NDArray  # (T, 1 + slots) its own and its regressors'; or empty
    clock_versions: NDArray

    @classmethod
    def of(cls, design: Design, task: Task, dated: Dated, driving: Driving, panel: NDArray) -> "RowData":
        """From the data of all the series."""
        by_series = dated.values, dated.lagged.mean, driving.indices.own, panel
        values, mean, index, raw = (array[:, task.row].copy() for array in by_series)
        columns = common_columns(design.kinds, every := dated.columns) | own_columns(design.kinds, task, every)
        indices = driving.indices._replace(own=index[:, None])
        members = [task.row, *design.regressors(*task)] if dated.log_scale.size else []
        known = dated.known.values, ties(raw), dated.log_scale[:, members], dated.clock_versions
        return cls(values, mean, columns, indices, driving.prior_mean, *known)

    def versions(self, dates: NDArray, draws: NDArray) -> tuple[NDArray, NDArray]:
        """The features as (version, feature, dates), and each draw's version. All rows share a draw's clocks."""
        _, clocks, count = self.clock_versions.shape if self.clock_versions.size else (0, 0, 1)
        used, version = np.unique(draws * _STRIDE % count, return_inverse=True)
        found = np.repeat(self.features[dates].T[None], len(used), axis=0)
        if clocks:
            found[:, -clocks:] += self.clock_versions[dates][..., used].T
        return found, version


class Row:
    def __init__(self, design: Design, model: Model, task: Task) -> None:
        self.design, self.model, self.task, scale = design, model, task, design.scale[task.row]
        self.terms, self.inputs, self.regressors = design.terms(task), design.inputs(task), design.regressors(*task)
        self.slots, self.variance_unit = design.slots.width, scale**2
        # The store has a column for each place of each kind of input, in the user's units.
        self.columns = design.columns()
        column = design.input_columns(task)
        units = scale / np.concatenate([kind.size for kind in self.inputs.values()])
        self.matrix = np.zeros((len(self.terms.place), max(span.stop for span in self.columns.values())))
        self.matrix[:, column] = self.terms.weights[:, : len(units)] * units
        # What each product with a known feature adds to the columns, for a feature of 1.
        self.feature, on_inputs = design.known.products(task, len(units))
        self.folding, self.products = (
            np.zeros((len(on_inputs), self.matrix.shape[1])),
            slice(len(self.matrix) - len(on_inputs), None),
        )
        self.folding[:, column] = on_inputs * units
        self.product_centre = design.known.product_centre[task][: len(self.feature)]
        self.driven = np.append(active_drivers(model), design.known.driver_unit[task] > 0)
        # Where each input's coefficient has the centre of its prior, in the sampler's units and in the store's columns.
        self.pilot = np.concatenate([kind.pilot for kind in self.inputs.values()]) / scale
        self.centre, self.offset = 0 * self.pilot, np.zeros(self.matrix.shape[1])
        if design.borrows[task.row]:
            self.centre = self.pilot.copy()
            self.centre[: len(self.regressors)] = design.slots.pilot_slopes[task][: len(self.regressors)]
            self.model, self.offset[column] = (
                _borrowing(model, design.slots.noise(task), len(units)),
                self.centre * units,
            )
        self.carry, self.date_weight = design.drivers.carry[task], 1 / (1 + design.drivers.redundancy[task])
        if self.date_weight < 1:
            self.model = _slowed(self.model, 1 / self.date_weight)
        # Of the terms' parameters, only the slots' are stored in the user's units.
        is_slot = self.terms.place < self.slots
        self.term_units = np.ones(len(is_slot))
        self.term_units[is_slot] = units[self.terms.place[is_slot]]

    def _multiplier(self, data: RowData, inputs: int) -> NDArray | float:
        """(T, inputs) on each coefficient: the row's scale, over its regressor's."""
        if not data.log_scale.size:
            return 1.0
        logs = np.zeros((len(data.values), inputs))
        logs[:, : len(self.regressors)] = data.log_scale[:, :1] - data.log_scale[:, 1:]
        logs[:, inputs - self.design.factors.width :] = data.log_scale[:, :1]
        return np.exp(logs)

    def _centred(self, levels: NDArray) -> NDArray:
        """From the sampler's levels (..., terms), in which the products' are distances from their centres."""
        return levels + np.pad(self.product_centre, (self.products.start, 0))

    def regression(self, data: RowData, seed: np.random.SeedSequence) -> Regression:
        design, row, columns = self.design, self.task.row, data.columns
        filled = gaps.filled_regressors(columns[Slots.DIM], self.inputs[Slots.DIM].moments)
        values = np.hstack([filled.values if dim == Slots.DIM else columns[dim] for dim in self.inputs])
        values = values * (multiplier := self._multiplier(data, values.shape[1]))
        seen, slopes = ~np.isnan(data.values), design.slots.pilot_slopes[self.task][: len(self.regressors)]
        noise = design.slots.noise(self.task)
        explained = data.mean + columns[Factors.DIM] @ design.factors.pilot_loading[row]
        response, inputs = data.values + explained / design.scale[row] - values @ self.centre, values
        if self.carry:
            response, inputs = filtered(response, self.carry, seen), filtered(values, self.carry, seen)
        regressors = self.terms.weights @ design.known.with_products(self.task, inputs, data.features).T
        regression = Regression(
            response=response - self.product_centre @ regressors[self.products],
            regressors=regressors,
            date_weight=self.date_weight,
            inverse_scale=gaps.inverse_scale(filled, seen, np.tile(slopes, (len(seen), 1)), np.full(len(seen), noise)),
            moving=self.terms.moving,
            drivers=row_drivers(design, self.task, data.indices, data.features, self.model, 0)[:, self.driven].T,
            driver_mean=np.append(data.driver_mean, design.known.driver_centre[self.task])[self.driven],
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
        beta = means["beta"].mean(axis=0) + np.pad(self.product_centre, (values.shape[1], 0))
        beta = design.known.maps(self.task, values.shape[1], data.features) @ beta[..., None]
        beta, variance = (beta[..., 0] + self.centre) * multiplier, means["variance"].mean(axis=0)
        return regression._replace(inverse_scale=gaps.inverse_scale(filled, seen, beta, variance))

    def level_doubt(self, dates: int) -> float:
        """The standard error that the filter hides from the log variance: the series' own rests on fewer dates."""
        return float(np.sqrt(4 * self.carry**2 / (1 - self.carry**2) / (self.date_weight * dates)))

    def means(self, chains: Chains, features: NDArray) -> dict[str, NDArray]:
        """What a store holds of the chains' running sums, by its names."""
        means, rates = chains.means(self.matrix, self.variance_unit), chains.acceptance()
        known = features @ self._effects(chains.mean_levels(), features.shape[1])
        return rates | {
            "coefficients": means["beta"] + known + self.offset,
            "variance": means["variance"],
            "inclusion": means["inclusion"][..., : len(self.regressors)],
            "scale_acceptance": self.by_place(rates["scale_acceptance"])[:, : self.slots],
        }

    def directions(self) -> NDArray:
        """(n, columns): its coefficients move only along these."""
        return np.vstack([self.matrix[: self.terms.moving], self.folding])

    def clock_directions(self) -> NDArray:
        """(n, all inputs): how the pilot's coefficients move with one unit of each clock."""
        feature, on_inputs = self.design.known.products(self.task, len(self.pilot))
        moves = np.pad(self.product_centre[:, None] * on_inputs, ((0, 0), (0, len(feature))))
        return moves[self.design.known.is_clock[feature]]

    def by_place(self, values: NDArray) -> NDArray:
        """From (..., terms) to (..., all the kinds' places), with zeros where there is no term."""
        spread = np.zeros((*values.shape[:-1], self.design.has_path.shape[2]))
        spread[..., self.terms.place] = values
        return spread

    def _drivers(self, data: RowData, dates: NDArray, features: NDArray) -> NDArray:
        """(version, the drivers that it has, dates), for these versions of the features."""
        indices = Indices(*(index[dates] for index in data.indices))
        found = row_drivers(self.design, self.task, indices, features.swapaxes(1, 2), self.model, 0)
        return found.swapaxes(1, 2)[:, self.driven]

    def _effects(self, levels: NDArray, features: int) -> NDArray:
        """(..., feature, columns): what a feature of 1 adds to the coefficients, at these levels (..., terms)."""
        return np.eye(features)[self.feature].T * self._centred(levels)[..., None, self.products] @ self.folding

    def named(self, block: Draws, data: RowData, first: int = 0) -> dict[str, NDArray]:
        """The parameters, and the paths on the last date, of the draws from the one numbered `first` on."""
        terms, last = block.term_parameters(self.term_units), np.array([len(data.values) - 1])
        terms["level"] = self._centred(terms["level"])
        per_term = {name: self.by_place(values) for name, values in terms.items()}
        weights = np.zeros((*block.phase.shape, len(self.driven)))
        weights[..., self.driven] = block.driver_weight
        features, version = data.versions(last, first + np.arange(block.phase.shape[1]))
        values = np.concatenate([block.beta[..., -1], block.per_term[:, :, 0, self.terms.moving :]], axis=2)
        known = np.einsum(
            "cdfk,df->cdk", self._effects(block.per_term[:, :, 0], features.shape[1]), features[version, :, 0]
        )
        driven = np.sum(block.driver_weight * self._drivers(data, last, features)[version, :, 0], axis=2)
        return {
            "coefficients": (values @ self.matrix + known + self.offset)[:, :, None],
            "variance": np.exp(block.log_variance[..., -1] + driven)[..., None] * self.variance_unit,
            **{name: values[..., : self.slots] for name, values in per_term.items()},
            **block.row_parameters(self.variance_unit),
            "term_state": np.stack([values[..., self.slots :] for values in per_term.values()], axis=-1),
            "driver_weight": weights,
        }

    def movement(self, block: Draws, data: RowData, dates: NDArray, first: int, projection: NDArray) -> NDArray:
        """(chain, draw, date, path), as store/draws.py defines it: on the block's `dates`, from the last of them."""
        out = np.empty((1 + projection.shape[1], *block.phase.shape, len(dates) - 1), np.float16)
        features, version = data.versions(dates, first + np.arange(block.phase.shape[1]))
        drivers, weights = self._drivers(data, dates, features), block.driver_weight[:, :, None]
        Movement(block.log_variance[:, :, None], block.position[1], block.phase, weights, drivers, version).distances(
            out[:1]
        )
        by_knot = (self.matrix[: self.terms.moving] @ projection).T.astype(np.float32) @ block.beta
        effects = (self._effects(block.per_term[:, :, 0], features.shape[1]) @ projection).swapaxes(2, 3)
        Movement(by_knot, block.position[0], block.phase, effects, features, version).distances(out[1:])
        return np.moveaxis(out, 0, -1)


def ties(values: NDArray) -> NDArray:
    """Where a series is exactly zero, or exactly as on the date before."""
    tied = values == 0
    tied[1:] |= values[1:] == values[:-1]
    return tied
