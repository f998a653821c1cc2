"""The search for a panel's clocks: first steps in the volatilities, then whatever the correlations follow."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, logit, logsumexp

from tvchol.base.labels import even_grid
from tvchol.base.spread import Run
from tvchol.clocks.course import Course, course_of
from tvchol.clocks.evidence import Evidence
from tvchol.clocks.matrix import change_along
from tvchol.clocks.scales import log_scales, size_slopes, slope_weights, span_of
from tvchol.clocks.scores import Scores, pairwise_correlation
from tvchol.clocks.shapes import LEAST_BLOCKS, Shapes, beside, block_edges, block_means, slow_waves
from tvchol.clocks.volatility import redated, volatility_step
from tvchol.pilot.persistence import autocorrelations, filtered

MOST_SEARCHED = 200  # series
_MOST_OF_VOLATILITY, _MOST_OF_CORRELATION, _ROUNDS = 2, 3, 2
_LEAST_OF_VOLATILITY, _LEAST_OF_CORRELATION = 2.0, 0.5  # log Bayes factors
_WANDERING, _SURELY_SUDDEN = 3.2, 0.99  # a z-score, and a chance
_SHARP, _CLEAN = 0.93, 0.98  # the trust from which a step, and any course, is followed all the same
_LEAST_TRUST = 0.55  # below which a course is mostly noise
_ABOVE_NOISE = 1.5
_LEAST_NEW = 0.25  # of a clock's variance, beside the earlier ones
_CHANCE_WITH_VOLATILITY = 0.25  # that the correlations change when a volatility steps, before the data are seen


class Clock(NamedTuple):
    course: Course  # of unit variance
    of_correlation: float  # the chance that the correlations follow it
    of_volatility: float  # the chance that it is a step in the volatilities; 0 if it was not found as one


class Clocks(NamedTuple):
    every: list[Clock]
    wandering: float = 0.0  # a z-score for what the correlations do beside their clearest clock

    @property
    def followed(self) -> list[Course]:
        """By the rows. Where correlations wander in many ways, the rows' own paths follow that better than a few do."""
        is_calm = self.wandering < _WANDERING
        courses = (each.course for each in self.every)
        return [
            each for each in courses if is_calm or each.trust > (_SHARP if each.sudden > _SURELY_SUDDEN else _CLEAN)
        ]


def with_paths(known: NDArray, clocks: Sequence[Clock]) -> NDArray:
    return np.column_stack([known, *(each.course.mean for each in clocks)])


def _is_new(course: Course, known: NDArray) -> bool:
    left = course.mean - (known - known.mean(axis=0)) @ (slope_weights(known) @ course.mean)
    return bool(left.var() > _LEAST_NEW)


def _clear_modes(values: NDArray) -> int:
    """How many stand well above the noise. A spell of fewer dates than that seems to differ in all of them."""
    dates, series = values.shape
    sizes = np.linalg.eigvalsh(pairwise_correlation(values))[-min(series, dates - 1) :]
    return int(np.sum(sizes > _ABOVE_NOISE * np.median(sizes) * (1 + np.sqrt(series / dates)) ** 2))


def _dates_behind(path: NDArray) -> NDArray:
    """Of paths (..., T). For two levels it is about the dates of the rarer one."""
    squares = (path - path.mean(axis=-1, keepdims=True)) ** 2
    return squares.sum(axis=-1) ** 2 / (np.sum(squares**2, axis=-1) + 1e-300)


def _prewhitened(values: NDArray) -> NDArray:
    """By one filter for all, which keeps their correlations and makes more dates independent."""
    carry, seen = float(np.median(autocorrelations(values)[0])), ~np.isnan(values)
    before = np.vstack([np.full((1, values.shape[1]), np.nan), values[:-1]])
    return np.where(seen & np.isnan(before), values, filtered(values, carry, np.ones(len(values), bool)))


def _refined(scores: Scores, guess: NDArray, known: NDArray, values: NDArray) -> Course | None:
    """The change from the path, and the path from the change, in turn. None if left-out dates do not bear it out."""
    course = Course(guess, guess[None]).standardised()
    for _ in range(_ROUNDS):
        weights = slope_weights(paths := np.column_stack([known, course.mean]))
        score = change_along(scores, weights[-1], size_slopes(values, paths)[-1]).score
        score -= (known - known.mean(axis=0)) @ (weights[:-1] @ score)
        if not score.any() or not _is_new(course := course_of(score, course.mean, scores.span).standardised(), known):
            return None
    return course


def _of_volatility(values: NDArray, known: NDArray, edges: NDArray, span: int, to_list: bool = False) -> list[Clock]:
    found, values = list[Clock](), values / np.exp(known @ size_slopes(values, known))
    while len(found) < _MOST_OF_VOLATILITY:
        factor, course = volatility_step(values, edges, paths := with_paths(known, found), span, to_list)
        if factor < _LEAST_OF_VOLATILITY or not _is_new(course := course.standardised(), paths):
            break
        found.append(Clock(course, 0.0, expit(factor)))
    return found


def _scores_beside(values: NDArray, paths: NDArray, clocks: int, span: int, run: Run) -> Scores:
    """Without what the sizes do along the `paths`, nor what the correlations do along the last so many."""
    even = values / np.exp(paths @ (slopes := size_slopes(values, paths)))
    scores, weights = Scores.of(log_scales(even, span, run).divided(even), span), slope_weights(paths)
    for at in range(len(weights) - clocks, len(weights)):
        scores = scores.without(change_along(scores, weights[at], slopes[at]).matrix, paths[:, at])
    return scores


def _with_correlations(
    steps: list[Clock], values: NDArray, known: NDArray, edges: NDArray, span: int, run: Run
) -> list[Clock]:
    """Steps of volatility, with the chance that the correlations step too. If they do, they help to date it."""
    scores, found = _scores_beside(values, paths := with_paths(known, steps), 0, span, run), []
    evidence, blocks = Evidence(scores, edges, Shapes.of(len(edges) - 1).paths, run), block_means(paths, edges)
    for at, (course, _, chance) in enumerate(steps, known.shape[1]):
        (factor,) = evidence.log_factors(beside(blocks.T[[at]], np.delete(blocks, at, axis=1)))
        change = change_along(scores, slope_weights(paths)[at], sizes := size_slopes(values, paths)[at]).matrix
        if factor > 0:
            course = redated(course, edges, scores.log_ratios(change, sizes, course.mean), span).standardised()
        found.append(Clock(course, expit(factor + logit(_CHANCE_WITH_VOLATILITY)), chance))
    return found


def _searched(values: NDArray) -> tuple[NDArray, NDArray, int]:
    """With the edges of their blocks, and their span."""
    if (span := span_of(values := values[:, even_grid(values.shape[1], MOST_SEARCHED)])) > 1:
        span = span_of(values := _prewhitened(values))
    return values, block_edges(len(values), span), span


def lasting_volatility(values: NDArray, known: NDArray) -> list[Clock]:
    """Every lasting change of the sizes, also those that need no clock."""
    values, edges, span = _searched(values)
    return _of_volatility(values, known, edges, span, to_list=True) if len(edges) > LEAST_BLOCKS else []


def find_clocks(
    values: NDArray, known: NDArray, has_volatility: bool, run: Run, least_factor: float = _LEAST_OF_CORRELATION
) -> Clocks:
    """`values` have a mean of zero. What the `known` paths (T, k) explain needs no clock."""
    values, edges, span = _searched(values)
    if len(edges) <= LEAST_BLOCKS:
        return Clocks([])
    found, least = _of_volatility(values, known, edges, span) if has_volatility else [], _clear_modes(values)
    found = [each for each in found if _dates_behind(each.course.mean) >= least]
    if values.shape[1] < 2:
        return Clocks(found)
    shapes, wandering, sized = Shapes.of(len(edges) - 1, with_ramp=True, with_waves=True), [], len(found)
    found = _with_correlations(found, values, known, edges, span, run) if found else found
    while len(found) < sized + _MOST_OF_CORRELATION:
        scores = _scores_beside(values, paths := with_paths(known, found), len(found), span, run)
        evidence, left = Evidence(scores, edges, shapes.paths, run), beside(shapes.paths, block_means(paths, edges))
        wandering.append(evidence.of_all(slow_waves(block_means(paths, edges))))
        is_new = left.var(axis=1) > _LEAST_NEW * shapes.paths.var(axis=1)
        is_long = _dates_behind(shapes.paths) * edges[1] >= least
        factors = np.where(
            is_new & is_long, evidence.log_factors(left, is_later=bool(found)) + np.log(shapes.prior), -np.inf
        )
        if (factor := logsumexp(factors)) < least_factor:
            break
        course = _refined(scores, shapes.paths[factors.argmax()].repeat(np.diff(edges)), paths, values)
        if course is None or course.trust < _LEAST_TRUST or _dates_behind(course.mean) < least:
            break
        found.append(Clock(course, expit(factor), 0.0))
    if sized and found[sized:]:  # a later clock may explain what a step of volatility seemed to
        again = _with_correlations(found[:sized], values, with_paths(known, found[sized:]), edges, span, run)
        found[:sized] = [each._replace(course=old.course) for each, old in zip(again, found, strict=False)]
    return Clocks(found, wandering[:2][-1])
