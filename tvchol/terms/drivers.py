"""The drivers of variance: indices of past moves, so that the rows stay independent given the data.

index[t + 1] = decay index[t] + (1 - decay) today[t]

own      today = the size of the series' pilot residual, scaled to a mean of 1 and capped
common   today = the mean of those sizes over the series
market   today = the size of the first principal component, or of the first factor
losses   today = its fall; the driver is this index over the last, from -1 to 1
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tvchol.base.tuning import Tuning
from tvchol.model import Model
from tvchol.pilot.covariance import row_dots
from tvchol.pilot.movement import running_average
from tvchol.pilot.recursions import capped_averages
from tvchol.terms.kind import Task, stored
from tvchol.terms.parts import Moves, Parts

DRIVERS = ("common", "market", "losses", "own")
_SHARED_MEMORY, _SIGNIFICANT = 0.8, 2.5


@dataclass(frozen=True)
class Drivers:
    """Terms of the log variance. They have no coefficient in the mean, so of a Kind they need only stored fields."""

    pilot_weight: NDArray = stored("chain row", "weight of the size of a residual in the common scale")
    market_weight: NDArray = stored("row", "weight in the first principal component")
    carry: NDArray = stored("chain row", "share of the date before that is taken from a row's data", is_sparse=True)
    redundancy: NDArray = stored("chain row", "a date counts as 1 / (1 + this) of an independent one", is_sparse=True)

    def is_persistent(self, task: Task) -> bool:
        """Its past moves then foretell the next ones' signs, and are no measure of its variance."""
        return bool(self.carry[task] or self.redundancy[task])


class Indices(NamedTuple):
    """Any leading axes, such as dates or paths, are shared."""

    common: NDArray
    market: NDArray
    losses: NDArray
    own: NDArray  # (..., N)

    @classmethod
    def first(cls, series: int) -> "Indices":
        return cls(np.array(1.0), np.array(1.0), np.array(0.0), np.ones(series))


def active_drivers(model: Model) -> NDArray:
    """Which of DRIVERS the model has. Without `drivers`, the common one has the fixed weight 1."""
    learnt = model.drivers and model.volatility == "stochastic"
    return np.array([model.common_scale, learnt and model.common_scale, learnt and model.common_scale, learnt])


def driver_values(indices: Indices, row: int, model: Model) -> NDArray:
    """z as (..., DRIVERS). A weight of 1 makes the error's standard deviation follow index^common_power."""
    common, market, own = (
        2 * model.common_power * np.log(np.array(index))
        for index in (indices.common, indices.market, indices.own[..., row])
    )
    return np.stack([common, market, 2 * indices.losses / indices.market, own], axis=-1) * active_drivers(model)


def row_drivers(
    design: Parts, task: Task, indices: Indices, features: NDArray, model: Model, place: int | None = None
) -> NDArray:
    """All of a row's: DRIVERS, and then the known features. `place` is its place in `indices`, if not its row."""
    values = driver_values(indices, task.row if place is None else place, model) * (
        not design.drivers.is_persistent(task)
    )
    known = design.known.drivers(task, features)
    shape = np.broadcast_shapes(values.shape[:-1], known.shape[:-1])
    return np.concatenate([np.broadcast_to(each, (*shape, each.shape[-1])) for each in (values, known)], axis=-1)


def driver_names(features: int) -> list[str]:
    return [*DRIVERS, *(f"known {at + 1}" for at in range(features))]


def _mean_size(sizes: NDArray, pilot_weight: NDArray) -> NDArray:
    """NaN on a date without observations."""
    counted = ~np.isnan(sizes) & (pilot_weight > 0)
    with np.errstate(invalid="ignore"):
        return np.where(counted, sizes, 0).sum(axis=-1) / counted.sum(axis=-1)


def _residual_weights(residuals: NDArray, left_out: NDArray) -> NDArray:
    """Weights that standardise each series' residuals, and give their mean size a mean of 1."""
    weight = 1 / np.sqrt(np.nanmean(residuals**2, axis=0))
    if not left_out.all():
        weight[left_out] = 0
    return weight / np.nanmean(_mean_size(np.abs(residuals) * weight, weight))


def market_moves(values: NDArray, market_weight: NDArray) -> NDArray:
    """From the series that are there; NaN if they are too few."""
    present = row_dots(~np.isnan(values), np.abs(market_weight)) / max(np.abs(market_weight).sum(), 1e-300)
    return row_dots(np.nan_to_num(values), market_weight) / np.where(present > 0.25, present, np.nan)


def choose_drivers(
    values: NDArray, residuals: list[NDArray], market: NDArray, stale: NDArray, persistence: NDArray
) -> Drivers:
    """`residuals` are the pilot's, by ordering, and `market` holds the weights of the first principal component."""
    weight = np.array([_residual_weights(each, stale) for each in residuals])
    size = np.nanmean(np.abs(market_moves(values, market))) if market.any() else 1  # else the first factor serves
    return Drivers(weight, market / size, *persistence)


def moves(
    values: NDArray, scores: NDArray, features: NDArray, design: Parts, ordering: int, unshared: Any = 0.0
) -> tuple[NDArray, NDArray]:
    """The residuals' sizes (n, N) and the market's moves (n,), from standardised innovations and the factors.

    `unshared` is added to each residual, and reaches no other. What the known `features` explain is taken out.
    """
    sizes = np.multiply(
        np.abs(design.slots.residuals(values, ordering) + unshared), design.drivers.pilot_weight[ordering], order="C"
    )
    market = design.factors.market(
        scores, values, lambda innovations: market_moves(innovations, design.drivers.market_weight)
    )
    if not design.known.count:
        return sizes, market
    known = design.known.sizes(features, ordering)
    return sizes / known, market / np.mean(known, axis=-1)


def next_indices(
    indices: Indices, sizes: NDArray, market: NDArray, pilot_weight: NDArray, model: Model, tuning: Tuning
) -> Indices:
    """One step of `index_paths`, along any leading axes."""

    def updated(index: NDArray, today: NDArray, rate: float = 1 - model.common_decay) -> NDArray:
        return np.where(np.isnan(today), index, index + rate * (today - index))

    if model.drivers:
        sizes = np.minimum(sizes, tuning.index_cap * np.maximum(indices.own, 1))
    limit = tuning.index_cap * np.maximum(indices.market, 1)
    market = np.minimum(np.maximum(market, -limit), limit)
    own_index = updated(
        indices.own, np.where(pilot_weight > 0, sizes, np.nan), tuning.own_memory * (1 - model.common_decay)
    )
    return Indices(
        np.maximum(updated(indices.common, _mean_size(sizes, pilot_weight)), tuning.least_index),
        np.maximum(updated(indices.market, np.abs(market)), tuning.least_index),
        updated(indices.losses, -market),
        np.maximum(own_index, tuning.least_index),
    )


def own_paths(
    sizes: NDArray, weight: NDArray, first: NDArray, starts: NDArray, model: Model, tuning: Tuning
) -> tuple[NDArray, NDArray]:
    """The own indices (T + 1, N), and the sizes as they count in the common one. NaN marks those that do not."""
    cap, counted = tuning.index_cap if model.drivers else np.inf, np.where(weight > 0, sizes, np.nan)
    rate, floors = tuning.own_memory * (1 - model.common_decay), (1, tuning.least_index)
    own = capped_averages(counted, first, rate, cap, floors, np.where(starts, 1.0, np.nan))
    return own, np.minimum(counted, cap * np.maximum(own[:-1], 1))


def shared_paths(
    mean_size: NDArray, market: NDArray, first: Indices, starts: NDArray, model: Model, tuning: Tuning
) -> list[NDArray]:
    """The common index, the market's and its losses, each (T + 1,)."""
    rate, cap, floors = 1 - model.common_decay, tuning.index_cap, (1, tuning.least_index)
    of_market = capped_averages(np.abs(market), first.market, rate, cap, floors, again := np.where(starts, 1.0, np.nan))
    limit = cap * np.maximum(of_market[:-1], 1)
    losses = capped_averages(-market.clip(-limit, limit), first.losses, rate, np.inf, (1, -np.inf), 0 * again)
    return [capped_averages(mean_size, first.common, rate, np.inf, floors, again), of_market, losses]


def index_paths(dated: Moves, design: Parts, ordering: int, model: Model, first: Indices) -> tuple[Indices, Indices]:
    """The indices for each date, from earlier dates only, and those for the date after the last."""
    sizes, market = moves(dated.cleaned, dated.scores, dated.known.values, design, ordering, dated.own_jumps)
    weight, rules = design.drivers.pilot_weight[ordering], (dated.known.starts, model, design.tuning)
    own, counted = own_paths(sizes, weight, first.own, *rules)
    every = *shared_paths(_mean_size(counted, weight), market, first, *rules), own
    return Indices(*(path[:-1] for path in every)), Indices(*(np.array(path[-1]) for path in every))


class Driving(NamedTuple):
    """One ordering's drivers on the fitted dates."""

    indices: Indices
    after: Indices  # for the date after the last
    prior_mean: NDArray  # (DRIVERS,) of their weights


def volatility_is_shared(own_index: NDArray) -> bool:
    """Whether the series' surprises in size are predicted by the other series' earlier ones."""
    surprise = np.diff(np.log(own_index), axis=0)
    surprise -= surprise.mean(axis=0)
    earlier = running_average(surprise, _SHARED_MEMORY)[:-1]
    products = np.sum(surprise[1:] * (earlier.sum(axis=1, keepdims=True) - earlier), axis=1)
    return bool(products.sum() > _SIGNIFICANT * np.sqrt(products @ products))


def prior_means(is_shared: bool) -> NDArray:
    return np.array([name == "common" and is_shared for name in DRIVERS], float)


def fitted_driving(dated: Moves, design: Parts, ordering: int, model: Model) -> Driving:
    """Where the panel as a whole shows shared volatility, a row starts from the belief that it shares it.

    One row's calm sample understates how closely it will follow the others in a crisis.
    """
    indices, after = index_paths(dated, design, ordering, model, Indices.first(len(design.scale)))
    return Driving(indices, after, prior_means(not model.drivers or volatility_is_shared(indices.own)))
