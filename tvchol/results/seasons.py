"""A draw's model on the dates around its own, if nothing moved but the cycles.

A date's stored coefficients and variances hold the cycles' share then. The draw's weights give it for any other date.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tvchol.base.labels import merged
from tvchol.design.row import Row
from tvchol.panel.calendar import dates_in_cycles
from tvchol.panel.schedule import HARMONICS, harmonics
from tvchol.sampler.record import PER_TERM
from tvchol.store.read import Stored
from tvchol.terms.drivers import DRIVERS
from tvchol.terms.kind import Task


def cycle_lengths(stored: Stored) -> list[float]:
    """In dates."""
    return [dates_in_cycles(stored.times)[cycle] if isinstance(cycle, str) else cycle for cycle in stored.model.periods]


def feature_change(stored: Stored, lengths: list[float], place: int, offset: int) -> NDArray:
    """From the date at `place` to the one `offset` dates on, with the covariates held."""
    schedule = stored.schedule.part(slice(place, place + 1))
    values, first = schedule.values.copy(), schedule.values.shape[1] - 2 * HARMONICS * len(lengths)
    for at, (cycle, length) in enumerate(zip(stored.model.periods, lengths, strict=True)):
        columns, date = slice(first + 2 * HARMONICS * at, first + 2 * HARMONICS * (at + 1)), place + offset
        if isinstance(cycle, str):  # its dates need not be evenly spaced, so take the data's own, whole cycles away
            beyond = date - np.clip(date, 0, len(stored.times) - 1)
            date -= int(np.sign(beyond) * np.round(np.ceil(abs(beyond) / length) * length))
            values[:, columns] = stored.schedule.values[np.clip(date, 0, len(stored.times) - 1), columns]
        else:
            values[:, columns] = harmonics((schedule.position + offset) / length)
    there, here = (
        stored.design.known.features(known).values[0] for known in (schedule._replace(values=values), schedule)
    )
    return there - here


class Effects(NamedTuple):
    """Of the known features on one block's rows, for the draws of one ordering."""

    levels: NDArray  # (n, N, products)
    feature: NDArray  # (N, products)
    folding: NDArray  # (N, products, columns)
    on_log_variance: NDArray  # (n, N, features)
    columns: dict[str, slice]

    @classmethod
    def of(cls, block: Stored, ordering: int) -> "Effects":
        design, known, chains = block.design, block.design.known, block.settings.chains_of(ordering)
        rows = np.arange(len(design.scale))
        weights = merged(block.read("posterior/driver_weight", rows, chain=chains), 2)[..., len(DRIVERS) :]
        levels, folding = (
            np.zeros((*weights.shape[:2], 0)),
            np.zeros((len(rows), known.width, block.row_values - 1)),
        )
        if known.width:
            terms = merged(block.read("last_state/term_state", rows, chain=chains), 2)
            levels = terms[:, :, -known.width :, list(PER_TERM).index("level")]
            for row in range(len(rows)):
                of_row = Row(design, block.model, Task(ordering, row)).folding
                folding[row, : len(of_row)] = of_row
        return cls(
            levels, known.product_feature[ordering], folding, weights * known.driver_unit[ordering], design.columns()
        )

    def moved(self, arrays: dict[str, NDArray], draws: slice, change: NDArray) -> dict[str, NDArray]:
        """These draws' coefficients and `variance`, once the features have changed."""
        added = np.einsum("nip,ipc->nic", self.levels[draws] * change[self.feature], self.folding)
        found = {name: values + added[..., self.columns[name]] for name, values in arrays.items() if name != "variance"}
        return found | {"variance": arrays["variance"] * np.exp(self.on_log_variance[draws] @ change)}
