"""Spells in which one series holds another's values, or a multiple of them, as when a history is filled from a proxy.

Such dates say nothing of the series itself, and its row would take the end of the spell for a huge rise in variance.
A spell that lasts to the end is left as it is, since the coming dates may well be like it.
"""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tvchol.base.labels import label_text
from tvchol.base.limits import LEAST_DATES
from tvchol.errors import listing, warn

_WINDOW = 16  # dates. Windows overlap by half, so a spell of 24 holds a whole one
# Of a series' moves: what a copy leaves, and the least that its own dates do. The tightest real pegs leave 1e-3.
_ROUNDING, _APART = 2e-4, 0.05
_OTHER_SIZE = 0.2  # in the log, by which the first series must be more unlike itself to count as the copy


def _candidates(values: NDArray) -> dict[tuple[int, int], slice]:
    """Pairs that have the same shape in a window, with the first such. They are neighbours along any projection."""
    found, direction = dict[tuple[int, int], slice](), np.cos(np.arange(_WINDOW) ** 2) / np.sqrt(_WINDOW)
    for dates in (slice(at, at + _WINDOW) for at in range(0, len(values) - _WINDOW + 1, _WINDOW // 2)):
        window = values[dates]
        usable = np.flatnonzero(np.sum(np.abs(np.diff(window, axis=0)) > 0, axis=0) == _WINDOW - 1)
        shapes = window[:, usable] - window[:, usable].mean(axis=0)
        shapes /= np.linalg.norm(shapes, axis=0) * np.where(direction @ shapes < 0, -1, 1)
        order = np.argsort(direction @ shapes)
        for step in (1, 2):  # another series may lie between them by chance
            is_alike = np.linalg.norm(shapes[:, order[step:]] - shapes[:, order[:-step]], axis=0) < _ROUNDING
            for pair in zip(usable[order[step:][is_alike]], usable[order[:-step][is_alike]], strict=True):
                found.setdefault((min(pair), max(pair)), dates)
    return found


def _copied(first: NDArray, second: NDArray, window: slice) -> NDArray:
    """The dates of the spells that have ended."""
    slope = first[window] @ second[window] / (first[window] @ first[window])
    left, place = np.abs(second - slope * first) / np.diff(second[window]).std(), np.arange(len(first))
    differs = left > 2 * _ROUNDING
    run = differs.cumsum()
    is_copied = ~differs & (np.bincount(run, left >= 0)[run] > _WINDOW) & (place < place[differs].max(initial=0))
    remainder = left[~is_copied & (left >= 0)]
    return is_copied & (len(remainder) >= LEAST_DATES and np.median(remainder) > _APART)


def copied_spells(values: NDArray, fixed: int = 0) -> NDArray:
    """(spells, 4): the series, its first date, the date after its last, and the series whose values it holds.

    The first `fixed` series are never taken for the copy.
    """
    values, spells = values.copy(), []
    for pair, window in sorted(_candidates(values).items()) if values.shape[1] > 1 else ():
        both = values[:, pair]
        if (
            pair[1] < fixed
            or np.isnan(both[window]).any()
            or not (copied := _copied(both[:, 0], both[:, 1], window)).any()
        ):
            continue
        unlike = np.abs(np.log(np.nanstd(both[copied], axis=0) / np.nanstd(both[~copied], axis=0)))
        source, copy = pair[::-1] if unlike[0] > unlike[1] + _OTHER_SIZE and pair[0] >= fixed else pair
        values[copied, copy] = np.nan
        edges = np.flatnonzero(np.diff(copied, prepend=False, append=False)).reshape(-1, 2)
        spells += [(copy, *dates, source) for dates in edges]
    return np.array(spells, int).reshape(-1, 4)


def without_copies(values: NDArray, spells: NDArray) -> NDArray:
    values = values.copy() if len(spells) else values
    for series, start, stop, _ in spells:
        values[start:stop, series] = np.nan
    return values


def warn_of_copies(spells: NDArray, times: pd.Index, names: pd.Index) -> None:
    if len(spells):
        named = (
            f"{names[series]} repeats {names[source]} from {label_text(times[start])} to {label_text(times[stop - 1])}"
            for series, start, stop, source in spells
        )
        warn(
            f"{listing(named, 4)}, as if filled in from it. Those values are taken for gaps. "
            "If it is the other series that was filled in, blank that one's."
        )
