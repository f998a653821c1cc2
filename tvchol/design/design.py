"""What is settled before sampling: the units, each kind of term, and which terms have a path."""

from collections.abc import Iterator, Mapping
from dataclasses import Field, dataclass, fields
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tvchol.base.tuning import Tuning
from tvchol.pilot.trends import mean_paths
from tvchol.terms.composites import Composites
from tvchol.terms.drivers import Drivers
from tvchol.terms.factors import Factors
from tvchol.terms.kind import MIXED, Inputs, Kind, Task, stored, stored_fields, used
from tvchol.terms.known import Known
from tvchol.terms.lag_moves import LagMoves
from tvchol.terms.lags import Lags
from tvchol.terms.slots import Slots

SHORT_HISTORY = 60  # dates


class Terms(NamedTuple):
    """A row's regressors, those with a path first."""

    weights: NDArray  # (terms, inputs)
    moving: int
    place: NDArray  # (terms,) along all the kinds' places


@dataclass(frozen=True)
class Design:
    """The kinds stand in the order of their places and of their inputs. A new one goes last."""

    drivers: Drivers
    slots: Slots
    composites: Composites
    lags: Lags
    factors: Factors
    lag_moves: LagMoves
    known: Known
    centre: NDArray = stored("row", "mean of the series", "{}")
    scale: NDArray = stored("row", "standard deviation of the series less its pilot mean and factors", "{}")
    has_path: NDArray = stored("chain row term", "whether a term's coefficient moves")
    borrows: NDArray = stored("row", "whether the priors are centred on the pilot, as for a short series or a basket")
    tuning: Tuning = stored("constant", "tuned constants by which this fit's inputs and forecasts are computed", MIXED)
    shared_tail: NDArray = stored("one", "1 / the degrees of freedom of a t weight that all errors share on a date")
    copied: NDArray = stored(
        "spell spell_part", "values that count as gaps: row, first date, end, and the row repeated"
    )
    mean_term: NDArray = stored(
        "move_of_mean move_part", "moves of the means: row, degree of a Legendre trend, date of a shift, size", MIXED
    )

    @classmethod
    def of(cls, variables: Mapping[str, NDArray]) -> "Design":
        """From its stored fields, by name. Those that are empty may be left out."""
        variables = dict.fromkeys(("pilot_covariance", "pilot_block"), np.zeros((0, 0))) | dict(variables)
        slots, scale = Slots(**{each.name: variables[each.name] for each in stored_fields(Slots)}), variables["scale"]
        known: dict[str, Any] = {"copied": np.zeros((0, 4), int), "mean_term": np.zeros((0, 4))}
        known |= {name: np.zeros(slots.position.shape) for name in ("carry", "redundancy")} | vars(
            Composites.none(slots)
        )
        known |= vars(Lags.none(scale**2)) | vars(Factors.none(len(scale))) | vars(LagMoves.none(len(scale)))
        known |= vars(Known.none(*slots.position.shape)) | dict(variables)
        for name, like in {"product_centre": "product_feature", "driver_centre": "driver_unit"}.items():
            known[name] = variables.get(name, np.zeros(known[like].shape))
        known["tuning"] = Tuning(*map(float, variables["tuning"]))
        parts = {part.name: part.type(*(known[each.name] for each in fields(part.type))) for part in _parts()}
        return cls(**{each.name: known[each.name] for each in stored_fields(cls)}, **parts)

    def variables(self) -> dict[str, NDArray]:
        records = self, *(getattr(self, part.name) for part in _parts())
        return {
            each.name: np.asarray(getattr(record, each.name)) for record in records for each in stored_fields(record)
        }

    @property
    def kinds(self) -> list[Kind]:
        return [part for part in vars(self).values() if isinstance(part, Kind)]

    def tasks(self) -> Iterator[Task]:
        return map(Task._make, np.ndindex(self.slots.position.shape))

    def is_sound(self) -> bool:
        """Kernels index by these arrays without bounds checks, so a design from a file is checked first."""
        series, slots = len(self.scale), self.slots
        if not all(np.isfinite(array).all() for array in self.variables().values()):
            return False
        if (np.sort(slots.position) != np.arange(series)).any() or slots.regressor.max() >= series:
            return False
        if self.known.product_feature.max(initial=-1) >= self.known.count:
            return False
        return self.lags.predictor.max(initial=-1) < len(self.lags.predictor_scale) and all(
            ((sources < 0) | (position[sources] < position[:, None])).all()
            for position, sources in zip(slots.position, slots.regressor, strict=True)
        )

    def residual_sizes(self) -> NDArray:
        """(N,): the pilot's standard deviation of each series less its mean and factors, in the user's units."""
        return self.scale * np.sqrt([self.slots.block(Task(0, row))[-1, -1] for row in range(len(self.scale))])

    def order(self, ordering: int) -> NDArray:
        return self.slots.position[ordering].argsort()

    def regressors(self, ordering: int, row: int) -> NDArray:
        return used(self.slots.regressor[ordering, row])

    def predictors(self, row: int) -> NDArray:
        return used(self.lags.predictor[row])

    def inputs(self, task: Task) -> dict[str, Inputs]:
        """Those whose coefficients are stored. The products with known values follow them."""
        return {kind.DIM: kind.inputs(self, task) for kind in self.kinds if kind.COEFFICIENT}

    def all_inputs(self, task: Task) -> dict[str, Inputs]:
        return self.inputs(task) | {Known.DIM: self.known.inputs(self, task)}

    def centres(self, features: NDArray) -> NDArray:
        """(T, N) the means, but for the lags and outside regressors."""
        return self.centre + self.known.means(features)

    def fitted_centres(self, features: NDArray) -> NDArray:
        """The same on the fitted dates, with the trends and shifts. Later dates keep the level of the last."""
        return self.centres(features) + mean_paths(self.mean_term, (len(features), len(self.scale)))

    def columns(self) -> dict[str, slice]:
        """Where each kind's stored coefficients lie among a row's."""
        return spans({kind.COEFFICIENT: kind.width for kind in self.kinds if kind.COEFFICIENT})

    def sweep_sizes(self) -> tuple[NDArray, NDArray]:
        """(O, N): about how many terms each row has, and how many of them have a path."""
        terms = np.sum(self.slots.regressor >= 0, axis=2) + self.has_path.shape[2] - self.slots.width
        return terms, self.has_path.sum(axis=2)

    def input_columns(self, task: Task) -> NDArray:
        owns = zip(self.columns().values(), self.inputs(task).values(), strict=True)
        return np.concatenate([span.start + np.arange(len(inputs.source)) for span, inputs in owns])

    def input_values(self, task: Task, columns: Mapping[str, NDArray]) -> NDArray:
        """(T, inputs), from each kind's columns on some dates. The slots come first."""
        return np.hstack([columns[dim][:, inputs.source] for dim, inputs in self.inputs(task).items()])

    def terms(self, task: Task) -> Terms:
        inputs = spans({dim: len(inputs.source) for dim, inputs in self.all_inputs(task).items()})
        weights = np.zeros((self.has_path.shape[2], max(span.stop for span in inputs.values())))
        for kind, places in zip(self.kinds, spans({kind.DIM: kind.width for kind in self.kinds}).values(), strict=True):
            of_kind = kind.weights(self, task)
            weights[places][: len(of_kind), inputs[kind.ON]] = of_kind
        place = np.flatnonzero(weights.any(axis=1))
        has_path = self.has_path[task][place]
        place = place[np.argsort(~has_path, kind="stable")]
        return Terms(weights[place], int(has_path.sum()), place)


def _parts() -> list[Any]:
    return [part for part in fields(Design) if not part.metadata]


def spans(sizes: Mapping[str, int]) -> dict[str, slice]:
    """Where each lies when they are joined."""
    ends = np.cumsum(list(sizes.values())).tolist()
    return {name: slice(end - size, end) for (name, size), end in zip(sizes.items(), ends, strict=True)}


KINDS: list[type[Kind]] = [part.type for part in _parts() if issubclass(part.type, Kind)]
STORED: list[Field] = [each for record in (Design, *(part.type for part in _parts())) for each in stored_fields(record)]
