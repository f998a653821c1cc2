"""From a clock's course to dated changes: each lasting rise or fall, with the interval in which it happened."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from tvchol.clocks.course import Course

_LEAST_SWING = 0.4  # of the course's range
_ENDS = 0.05, 0.95  # of an interval
_SETTLED = 0.25  # of a swing: the dates that are nearer to its ends stand for before and after


class Swing(NamedTuple):
    """Positions of dates. `date` is the first that is more like what follows."""

    date: int
    earliest: int
    latest: int
    before: slice
    after: slice
    chance: float


def swing_of(done: NDArray, start: int, chance: float) -> Swing:
    """`done` rises from 0 to 1, from the position `start` on. For a step it is the chance that it has happened."""
    levels = 0.5, *_ENDS, _SETTLED, 1 - _SETTLED
    date, earliest, latest, left, settled = (start + np.searchsorted(done, levels).clip(1, len(done) - 1)).tolist()
    return Swing(date, earliest, latest, slice(start, left), slice(settled, start + len(done)), chance)


def _turns(path: NDArray, least: float) -> list[int]:
    """The highs and lows in turn, each at least so far from the last."""
    first = int(np.argmax(np.maximum.accumulate(path) - np.minimum.accumulate(path) >= least))
    sign = 1 if path[first] > path[0] else -1
    turns = [int(np.argmin(sign * path[: first + 1])), first]
    for at in range(first + 1, len(path)):
        if (moved := sign * (path[at] - path[turns[-1]])) > 0:
            turns[-1] = at
        elif moved <= -least:
            turns, sign = [*turns, at], -sign
    return turns


def swings(course: Course, chance: float) -> list[Swing]:
    """`chance` is that of the clock. A swing's is less, as far as the course leaves it in doubt."""
    path, spread, found = course.mean, np.sqrt(course.versions.var(axis=0).mean()) + 1e-9, []
    for first, last in pairwise(_turns(path, _LEAST_SWING * np.ptp(path))):
        size = abs(path[last] - path[first])
        sure = course.sudden * size / np.ptp(path) + (1 - course.sudden) * (2 * ndtr(size / spread / np.sqrt(2)) - 1)
        done = np.sort((path[first : last + 1] - path[first]) / (path[last] - path[first]))
        found.append(swing_of(done, first, chance * sure))
    return found


def _is_same(vague: Swing, sharp: Swing) -> bool:
    """A step within a far slower change is one of its own."""
    reach = min(vague.latest - vague.earliest, 3 * (sharp.latest - sharp.earliest)) / 2
    return abs(vague.date - sharp.date) < reach


def distinct(found: Sequence[Swing], dates: int, least: int) -> list[Swing]:
    """By date, one for each change that several clocks share. A level of under the `least` dates does not last.

    Each is compared up to its neighbours, so that it is not credited with their work.
    """
    kept = list[Swing]()
    for each in sorted(found, key=lambda swing: (swing.latest - swing.earliest + least) / swing.chance**2):
        start = max((other.date for other in kept if other.date <= each.date), default=0)
        stop = min((other.date for other in kept if other.date > each.date), default=dates)
        if min(each.date - start, stop - each.date) >= least and not any(_is_same(each, other) for other in kept):
            kept.append(each)
    kept, compared = sorted(kept), []
    starts, stops = [0, *(each.date for each in kept)], [*(each.date for each in kept[1:]), dates]
    for each, start, stop in zip(kept, starts, stops, strict=False):
        # A side that would have too few dates reaches up to the change itself.
        before = slice(start, each.before.stop if each.before.stop - start >= least else each.date)
        after = slice(each.after.start if stop - each.after.start >= least else each.date, stop)
        compared.append(each._replace(before=before, after=after))
    return compared
