"""A panel's lasting changes of correlation, volatility and mean: when, in which series, and from what to what."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, logit, softmax

from tvchol.base.labels import even_grid
from tvchol.base.spread import Run
from tvchol.clocks.course import Course
from tvchol.clocks.matrix import change_along
from tvchol.clocks.scales import log_scales, size_slopes, slope_weights, span_of
from tvchol.clocks.scores import Scores, pairwise_correlation
from tvchol.clocks.search import MOST_SEARCHED, find_clocks, lasting_volatility
from tvchol.clocks.swings import Swing, distinct, swing_of, swings
from tvchol.pilot.trends import mean_paths, mean_terms

LEAST_CHANCE, _LEAST_DATES = 0.45, 10  # of a change that is listed; and on either side of it
_HALF_WEIGHT_DATES = 20
_NAMED = 0.5  # of the largest change, from which a pair or a series counts as having taken part
_AS_FAR = 0.75  # the same, of their mean change, for a series whose own is not shrunk
_INVOLVED = 0.25  # of the most involved series' changes, from which another is named
_LEAST_Z = 1.5  # of the left-out dates' scores on the two sides
_BORNE_OUT = 0.8  # of a change, from which it is taken in full
_LEAST_CORRELATION, _SURE = 0.05, 0.95  # a change that is worth a line if it is that sure; else twice as much
_LEAST_OF_A_STAR = 3  # pairs that one series must be in, to be named alone


class Event(NamedTuple):
    kind: str
    swing: Swing
    series: NDArray  # their positions, or those of groups. The most involved is first
    before: float
    after: float
    size: float  # on a scale from 0 to about 1 for every kind

    @property
    def weight(self) -> float:
        """Its place in a list. A level that holds for a few dates matters less, and its size is partly luck."""
        dates = min(side.stop - side.start for side in (self.swing.before, self.swing.after))
        return self.size * dates / (dates + _HALF_WEIGHT_DATES)


def _largest(change: NDArray) -> NDArray:
    """A mask of the entries that went furthest, in the direction that has the greater weight."""
    change = np.nan_to_num(change)
    change = change * np.sign(np.sum(change**3))
    return (change > 0) & (change >= _NAMED * change.max())


def _ranked(involvement: NDArray) -> NDArray:
    return np.argsort(-involvement, kind="stable")[: np.count_nonzero(involvement)]


def _sides(values: NDArray, swing: Swing) -> tuple[NDArray, NDArray, NDArray]:
    """The dates before and after, of the series that have enough of both; a path that tells them apart; the series."""
    parts = values[swing.before], values[swing.after]
    there = np.flatnonzero(np.all([np.sum(np.abs(part) > 0, axis=0) > len(part) / 4 for part in parts], axis=0))
    return np.vstack(parts)[:, there], np.repeat([[0.0], [1.0]], list(map(len, parts)), axis=0), there


def _with_the_unsearched(z: NDArray, is_after: NDArray, named: NDArray, searched: NDArray, change: float) -> NDArray:
    """Of a wide panel, also those whose correlation with the `named` went as far."""
    centre, moved = np.nanmean(np.nan_to_num(z[:, named]), axis=1), np.zeros(z.shape[1])
    for dates, sign in ((is_after, 1), (~is_after, -1)):
        size = np.sqrt(np.nanmean(z[dates] ** 2, axis=0) * np.nanmean(z[dates][:, named] ** 2))
        moved += sign * np.nanmean(z[dates] * centre[dates, None], axis=0) / size
    return np.append(named, np.setdiff1d(np.flatnonzero(moved / change > _AS_FAR), searched))


def _of_correlation(z: NDArray, swing: Swing, span: int, members: NDArray | None, most: int) -> Iterator[Event]:
    """The pairs are chosen by the shrunk change, so that the noise of many does not flatter a few."""
    z, path, there = _sides(z, swing)
    if len(there) < 2:
        return
    some, is_after = even_grid(len(there), most), path[:, 0] > 0
    sizes = size_slopes(z[:, some], path)[0]
    even = z[:, some] / np.exp(path * sizes)
    before, after = (pairwise_correlation(even[dates]) for dates in (~is_after, is_after))
    change, score = change_along(Scores.of(even, span), weights := slope_weights(path)[0], sizes)
    if score @ weights <= _LEAST_Z * score.std() * np.linalg.norm(weights) * np.sqrt(span):
        return  # as when a clock only echoes a stronger one
    matrices = np.array([change, before, after, np.ones(change.shape)]) * (1 - np.eye(len(some)))
    if members is not None:
        matrices = members[there[some]].T @ matrices @ members[there[some]]
    if not (pairs := _largest(change := matrices[0] / (matrices[3] + 1e-300))).any():
        return
    shrunk, first, second = matrices[:3, pairs].sum(axis=1) / matrices[3, pairs].sum()
    # What left-out dates do not bear out is the luck of having been chosen. The shorter side has more of it.
    luck = (second - first) * np.clip(1 - shrunk / (_BORNE_OUT * (second - first) + 1e-300), 0, 1)
    first, second = first + luck * is_after.mean(), second - luck * (1 - is_after.mean())
    if abs(second - first) < _LEAST_CORRELATION * (1 if swing.chance > _SURE else 2):
        return
    involvement = np.abs(np.sum(pairs * change, axis=1))
    named = _ranked(involvement * (involvement >= _INVOLVED * involvement.max()))
    if members is None and 2 * pairs[named[0]].sum() == pairs.sum() >= 2 * _LEAST_OF_A_STAR:
        named = there[some[named[:1]]]
    elif members is None:
        named = there[_with_the_unsearched(z, is_after, some[named], some, second - first + 1e-300)]
    yield Event("correlation", swing, named, first, second, abs(second - first))


def _of_each(both: NDArray, change: NDArray, members: NDArray | None) -> tuple[NDArray, float, float]:
    """The series or groups with the largest `change`, and their means of the values (2, N) before and after."""
    weights = np.ones(len(change))
    if members is not None:
        weights = members.sum(axis=0)
        both, change = both @ members / (weights + 1e-300), change @ members / (weights + 1e-300)
    named = _ranked(_largest(change) * np.abs(change))
    first, second = both[:, named] @ weights[named] / (weights[named].sum() + 1e-300)
    return named, first, second


def _of_volatility(values: NDArray, swing: Swing, members: NDArray | None) -> Iterator[Event]:
    values, path, there = _sides(values, swing)
    if not len(there):
        return
    both = np.sqrt([np.nanmean(values[path[:, 0] == side] ** 2, axis=0) for side in (0, 1)])
    named, first, second = _of_each(both, size_slopes(values, path)[0], None if members is None else members[there])
    if len(named):
        named = there[named] if members is None else named
        yield Event("volatility", swing, named, first, second, 1 - min(first, second) / max(first, second))


def _shift_swing(values: NDArray, span: int, cost: float) -> Swing:
    """Of one rise of the mean. `cost` is the log of the number of places in which it was sought."""
    seen = ~np.isnan(values)
    centred, before = np.nan_to_num(values - np.nanmean(values)), np.cumsum(seen)[:-1]
    gain = np.cumsum(centred)[:-1].clip(max=0) ** 2 * seen.sum() / (before * (seen.sum() - before)).clip(1)
    gain /= 2 * span * (centred @ centred - gain.max()) / seen.sum() + 1e-300
    return swing_of(np.append(0, np.cumsum(softmax(gain))), 0, expit(gain.max() - cost))


def _of_means(values: NDArray, terms: NDArray, span: int, members: NDArray | None) -> Iterator[Event]:
    """`values` are without the `terms`. All trends that go one way are one gradual change."""
    dates, size, shifts = len(values), np.nanstd(values, axis=0), terms[terms[:, 1] == 0]
    shifts = shifts[np.argsort(shifts[:, 2], kind="stable")]
    together = np.split(shifts, np.flatnonzero(np.diff(shifts[:, 2]) >= _LEAST_DATES * span) + 1)
    for part in filter(len, [terms[terms[:, 1] > 0], *together]):
        means = np.asarray(mean_paths(part, values.shape))
        for sign in (1, -1):
            if not (moved := (sign * (means[-1] - means[0]) / size).clip(0)).any():
                continue
            course, noise = (sign * each / size @ moved for each in (means, np.nan_to_num(values)))
            swing = _shift_swing(course + noise, span, np.log(dates * values.shape[1]))
            if part[0, 1]:
                swing = swing_of(np.sort((course - course.min()) / np.ptp(course)), 0, swing.chance)
            level = np.nanmean(values + mean_paths(terms, values.shape) - means, axis=0)
            named, first, second = _of_each(level + means[[0, -1]], sign * moved, members)
            yield Event("mean", swing, named, first, second, moved.max() / np.hypot(2, moved.max()))


def find_events(
    values: NDArray, known: NDArray, members: NDArray | None, run: Run, most: int = MOST_SEARCHED
) -> list[Event]:
    """The largest first. What the `known` paths (T, k) explain is no change. `members` (N, groups) are weights.

    Dates are sought among at `most` so many series. Any other is named if it changed as they did.
    """
    terms = mean_terms(values, run)
    centred = (levelled := values - mean_paths(terms, values.shape)) - np.nanmean(levelled, axis=0)
    found = list(_of_means(levelled, terms, span := span_of(centred), members))
    searched = centred[:, even_grid(centred.shape[1], most)]
    of_sizes = [(each.course, each.of_volatility) for each in lasting_volatility(searched, known)]
    of_pairs = [
        (each.course, each.of_correlation)
        for each in find_clocks(searched, known, True, run, logit(LEAST_CHANCE)).every
    ]
    centred = centred / np.exp((known - known.mean(axis=0)) @ size_slopes(centred, known))

    def dated(courses: list[tuple[Course, float]]) -> list[Swing]:
        every = (swing for course, chance in courses for swing in swings(course, chance))
        return distinct([each for each in every if each.chance > LEAST_CHANCE], len(values), _LEAST_DATES * span)

    found += [event for swing in dated(of_sizes) for event in _of_volatility(centred, swing, members)]
    if of_correlation := dated(of_pairs):
        z = log_scales(centred, span, run).divided(centred)
        found += [event for swing in of_correlation for event in _of_correlation(z, swing, span, members, most)]
    return sorted((each for each in found if each.swing.chance > LEAST_CHANCE), key=lambda each: -each.weight)
