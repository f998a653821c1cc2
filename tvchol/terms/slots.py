"""Slots: the earlier series that a series is regressed on, as standardised innovations."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tvchol.base.spread import Run, by_members, in_groups
from tvchol.model import Model
from tvchol.pilot import movement
from tvchol.pilot.covariance import best_regressors, row_dots, significant_share, static_slopes
from tvchol.pilot.links import local_moments
from tvchol.terms.kind import Evidence, Inputs, Kind, Task, padded, stored, used
from tvchol.terms.parts import Parts

MOST_MOVING = 2  # of a row's links

Partners = Mapping[int, list[int]]  # for each series, those with which its correlation moves, the clearest first


@dataclass(frozen=True)
class Slots(Kind):
    DIM, ON, COEFFICIENT = "slot", "slot", "beta"

    pilot_covariance: NDArray = stored("row col", "covariance of the standardised innovations in the static pilot")
    position: NDArray = stored("chain row", "place of the series in the Cholesky order")
    regressor: NDArray = stored(
        "chain row slot", "position along row of the series that a slot multiplies; -1 if unused"
    )
    pilot_slopes: NDArray = stored("chain row slot", "coefficients of the static pilot, on standardised series")
    pilot_block: NDArray = stored(
        "chain row member other_member", "with factors: the pilot's covariance of links and row"
    )

    @property
    def width(self) -> int:
        return self.regressor.shape[2]

    def block(self, task: Task) -> NDArray:
        """The pilot's covariance of a row's regressors, and last of the series itself."""
        members = np.append(used(self.regressor[task]), task[1])
        if self.pilot_block.size:
            return self.pilot_block[task][: len(members), : len(members)]
        return self.pilot_covariance[np.ix_(members, members)]

    def noise(self, task: Task) -> float:
        """The variance that the pilot's regression leaves."""
        block = self.block(task)
        return block[-1, -1] - self.pilot_slopes[task][: len(block) - 1] @ block[:-1, -1].copy()

    def source(self, task: Task) -> NDArray:
        return used(self.regressor[task])

    def inputs(self, design: Parts, task: Task) -> Inputs:
        source = self.source(task)
        return Inputs(source, self.block(task)[:-1, :-1].copy(), design.scale[source], np.zeros(len(source)))

    def weights(self, design: Parts, task: Task) -> NDArray:
        if task.row in design.factors.basket_row:  # its weights stand: beside factors, the data cannot fix them all
            return np.zeros((0, len(used(self.regressor[task]))))
        return np.eye(len(used(self.regressor[task]))) - design.composites.netting(self, task)

    def residuals(self, values: NDArray, ordering: int) -> NDArray:
        """Of the pilot's regressions. A gap stays a gap, and its prediction serves later rows."""
        residuals, order = values.copy(), self.position[ordering].argsort()
        filled = np.where(np.isnan(values), 0, values)
        for row in order[self.regressor[ordering, order, 0] >= 0]:
            source = used(self.regressor[ordering, row])
            fitted = row_dots(filled[:, source], self.pilot_slopes[ordering, row, : len(source)])
            residuals[:, row] = values[:, row] - fitted
            filled[:, row] = np.where(np.isnan(values[:, row]), fitted, values[:, row])
        return residuals

    def moving(self, design: Parts, task: Task, evidence: Evidence, model: Model) -> NDArray:
        if task.row in design.factors.basket_row:
            return np.zeros(0, bool)
        if not len(source := self.source(task)):
            return np.zeros(0, bool)
        sure = movement.strongest(self.pilot_slopes[task][: len(source)], self.block(task)[:-1, :-1])
        x = np.nan_to_num(evidence.columns[self.DIM])
        return movement.with_paths(
            model, evidence.residual, x, x @ design.composites.on(self, task).T, sure, evidence.is_tight
        )


def regressor_counts(series: int, model: Model) -> NDArray:
    """How many regressors each place in an ordering has."""
    return np.arange(series).clip(max=series if model.max_regressors is None else model.max_regressors)


def earlier_partners(moving: Partners, row: int, position: NDArray) -> NDArray:
    return np.array([other for other in moving.get(row, ()) if position[other] < position[row]][:MOST_MOVING], int)


class _Choice(NamedTuple):
    covariance: NDArray
    denoised: NDArray | None
    overlaps: NDArray  # a series can be regressed only on those that it has met
    position: NDArray
    counts: NDArray
    dates: int
    moving: Partners


def _regressors(choice: _Choice, task: tuple[int, int]) -> tuple[NDArray, NDArray]:
    covariance, denoised, row, position = choice.covariance, choice.denoised, task[1], choice.position[task[0]]
    place, order = int(position[row]), position.argsort()
    best, most = order[:place], int(choice.counts[place])
    best = best[choice.overlaps[row, best]]
    first = np.intersect1d(earlier_partners(choice.moving, row, position), best)[:most]
    if most < len(best) and denoised is None:
        best = best_regressors(covariance, row, best, most, first)
    elif most < len(best) and denoised is not None:
        clear = best_regressors(covariance, row, best, most, first, significant_share(place, choice.dates))
        best = best_regressors(denoised, row, best, most, clear)
    chosen = order[np.sort(position[best])]
    return chosen, static_slopes(covariance, row, chosen)


def choose_slots(
    covariance: NDArray,
    denoised: NDArray | None,
    orders: list[NDArray],
    seen: NDArray,
    model: Model,
    run: Run,
    moving: Partners,
) -> Slots:
    """Series whose tie to it moves or that clearly help, and then those that best measure the factors.

    Chance links would overfit.
    """
    position, counts = np.argsort(orders, axis=1).astype(np.int32), regressor_counts(len(covariance), model)
    dates, present = int(np.median(seen.sum(axis=0))), seen.astype(np.float32)
    choice = _Choice(covariance, denoised, present.T @ present > 0, position, counts, dates, moving)
    chosen, slopes = map(list, zip(*in_groups(run, _regressors, choice, list(np.ndindex(position.shape))), strict=True))
    tables = _tables(chosen, slopes, position)
    return Slots(covariance, position, tables[0], tables[1], np.zeros((*position.shape, 0, 0)))


def _tables(chosen: list[NDArray], slopes: list[NDArray], position: NDArray) -> list[NDArray]:
    """With at least one slot, as Zarr has no chunks of length zero."""
    tables = padded(chosen, np.int32(-1), least=1), padded(slopes, 0.0, least=1)
    return [table.reshape(*position.shape, -1) for table in tables]


def _basket_block(values: NDArray, row: int, members: list[int], weights: NDArray) -> NDArray:
    """With independent members, as in the model. Their sample covariance lacks the directions of the factors."""
    sizes, slopes = np.sqrt(np.nanmean(values[:, [*members, row]] ** 2, axis=0)), weights[members]
    sizes[-1] = np.sqrt(np.nanmean((values[:, row] - values[:, members] @ slopes) ** 2))
    root = np.diag(sizes)
    root[-1, :-1] = slopes * sizes[:-1]
    return root @ root.T


def _with_slopes(block: NDArray) -> tuple[NDArray, NDArray]:
    """Of its last series on the others."""
    block = block + 1e-9 * block[-1, -1] * np.eye(len(block))
    return block, static_slopes(block, len(block) - 1, np.arange(len(block) - 1))


def _linked(values: NDArray) -> tuple[NDArray, NDArray]:
    return _with_slopes(local_moments(values, np.arange(values.shape[1])))


def linked_slots(
    values: NDArray, links: list[list[NDArray]], orders: list[NDArray], baskets: Mapping[int, NDArray], run: Run
) -> Slots:
    """Beside factors. `links` holds each series' regressors by ordering, and `baskets` some series' known slopes."""
    position, chosen = (
        np.argsort(orders, axis=1).astype(np.int32),
        [regressors for each in links for regressors in each],
    )
    size = max(1, *map(len, chosen)) + 1
    blocks, slopes = np.zeros((len(chosen), size, size)), []
    members = [np.append(regressors, row) for each in links for row, regressors in enumerate(each)]
    linked = iter(by_members(run, _linked, values, [involved for involved in members if involved[-1] not in baskets]))
    for room, (*others, row) in zip(blocks, members, strict=True):
        block, of_row = (
            _with_slopes(_basket_block(values, row, others, baskets[row])) if row in baskets else next(linked)
        )
        room[: len(block), : len(block)] = block
        slopes.append(of_row)
    tables = _tables(chosen, slopes, position)
    return Slots(np.zeros((0, 0)), position, tables[0], tables[1], blocks.reshape(*position.shape, size, size))
