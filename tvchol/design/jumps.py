"""Jumps that no other series shares, such as a split or a bad print.

The t errors guard a row against its own series. But a jump among its regressors looks like a coefficient that has
switched off. So a value that is extreme both in itself and given all the others is pulled back before any row learns
from it. A real break shows in values of ordinary size, and passes.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tvchol.base.labels import label_text
from tvchol.base.tuning import Tuning
from tvchol.design.design import Design
from tvchol.errors import listing, warn
from tvchol.model import Model
from tvchol.pilot.recursions import capped_averages
from tvchol.pilot.sizes import MEAN_SIZE
from tvchol.terms.kind import Task

_SUSPICIOUS = 12.0  # recent standard deviations
_SPLITS = np.array([2, 3, 4, 5, 10])


class Jumps(NamedTuple):
    """All (T, N) in the units of the innovations, and 0 where there is no jump."""

    unshared: NDArray  # what to take from a value before others learn from it
    extreme: NDArray  # and before its own row's variance does
    size: NDArray  # in the series' recent standard deviations
    recent: NDArray  # (2, N) after the last date: the mean sizes of the values, and of what the others leave of them

    def where(self) -> NDArray:
        return self.unshared != 0


def guards(model: Model) -> bool:
    return model.errors == "student" and model.standardize


def unexplained(design: Design, values: NDArray) -> NDArray:
    """Each standardised innovation less its mean given all the others, from the pilot's sparse precision."""
    noise, order = np.array([design.slots.noise(Task(0, row)) for row in range(values.shape[1])]), design.order(0)
    residuals = design.slots.residuals(values, 0)
    weight = ~np.isnan(residuals) / noise
    pull, information = np.where(np.isnan(residuals), 0, residuals) * weight, weight.copy()
    # A row is still untouched when its turn comes, as its followers come later.
    for row in order[design.slots.regressor[0, order, 0] >= 0]:
        parents = design.regressors(0, row)
        slopes = design.slots.pilot_slopes[0, row, : len(parents)]
        pull[:, parents] -= pull[:, [row]] * slopes
        information[:, parents] += weight[:, [row]] * slopes**2
    return np.where(np.isnan(values), np.nan, pull / information.clip(1e-300))


def find_jumps(both: NDArray, recent: NDArray, checked: NDArray, tuning: Tuning) -> Jumps:
    """`both` (2, T, N) holds the innovations and what the others leave of them. Only the `checked` series can jump."""
    unshared, extreme, size = np.zeros((3, *both.shape[1:]))
    sizes = np.abs(both).swapaxes(0, 1)
    averages = capped_averages(sizes, recent, tuning.size_rate, tuning.size_cap, (0, 0))
    spread = averages[:-1] / MEAN_SIZE
    ratio, seen = sizes / spread, ~np.isnan(both[0])
    capped = np.ascontiguousarray(np.where(seen, np.minimum(ratio[:, 0], tuning.size_cap), 0) / MEAN_SIZE)
    total, count = capped.sum(axis=1, keepdims=True), seen.sum(axis=1, keepdims=True)
    wildness = np.maximum((total - capped + tuning.calm_series) / (count - seen + tuning.calm_series), 1)
    is_large = (ratio[:, 0] > tuning.jump_alone) & (ratio[:, 1] > tuning.jump_given_others * wildness)
    found = checked & is_large & (both[0] * both[1] > 0)
    today, limits = both[:, found], np.array([[tuning.jump_alone], [tuning.jump_pulled_to]])
    excess = today - np.sign(today) * spread.swapaxes(0, 1)[:, found] * wildness[found] * limits
    unshared[found], extreme[found] = excess[1], np.clip(excess[0] / excess[1], 0, 1) * excess[1]
    size[found] = ratio[:, 0][found] / wildness[found]
    return Jumps(unshared, extreme, size, averages[-1].copy())


def _is_like_a_split(value: float) -> bool:
    """As a log return or a simple one, in fractions or in percent, forwards or in reverse."""
    moves = np.concatenate([-np.log(_SPLITS), np.log(_SPLITS), 1 / _SPLITS - 1, _SPLITS - 1])
    return bool((np.abs(value / np.outer([1, 100], moves) - 1) < 0.08).any())


def probable_splits(jumps: Jumps, values: NDArray) -> NDArray:
    """(T, N): those that the warning names so."""
    found = jumps.size > _SUSPICIOUS
    found[found] = list(map(_is_like_a_split, values[found]))
    return found


def described_jumps(jumps: Jumps, panel: pd.DataFrame) -> list[tuple[float, str]]:
    """The suspicious ones, each with its size."""
    found = []
    for date, row in np.argwhere(jumps.size > _SUSPICIOUS):
        value, size = panel.iat[date, row], jumps.size[date, row]
        details = f"{value:.3g}, {size:.0f} sd" + ", probably a split" * _is_like_a_split(value)
        found.append((size, f"{panel.columns[row]} on {label_text(panel.index[date])} ({details})"))
    return found


def warn_of_described(jumps: list[tuple[float, str]]) -> None:
    if texts := [text for _, text in sorted(jumps, key=lambda each: -each[0])]:
        warn(
            f"These jumps are shared by no other series: {listing(texts, 5)}. They are kept from changing the others' "
            "results. If one is an error in the data, correct it or leave it blank."
        )


def warn_of_jumps(jumps: Jumps, panel: pd.DataFrame) -> None:
    warn_of_described(described_jumps(jumps, panel))
