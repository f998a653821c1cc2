"""A mean that moves: a polynomial trend and lasting shifts, where they stand out from a series' own swings.

A term is a pair (degree, 0) for a Legendre polynomial, or (0, date) for a step.
"""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial.legendre import legval
from numpy.typing import NDArray

from tvchol.base.spread import Run, in_groups
from tvchol.pilot.search import components
from tvchol.pilot.sizes import size_around

Term = tuple[int, int]
_DEGREES, _MOST_TERMS, _COMPONENTS, _ORDER = 3, 6, 3, 4
_LEAST_DATES, _LEAST_SIDE = 40, 0.03  # of a series; and the share of them on either side of a shift
# Twice the log likelihood that a term must gain. A shift pays for its date too, and any term for its series.
_TREND_COST, _SHIFT_COST, _SHARED_COST = 13.0, 10.0, 4.0
_EXACT = 1e-14  # a share of the variance that is only rounding
_LEAST_SHARE, _CLIP = 0.01, 4.0  # of the variance that a term must explain; standard deviations


def shape_of(term: Term, dates: int) -> NDArray:
    """It is 0 on the last date."""
    degree, date = term
    return legval(np.linspace(-1, 1, dates), np.eye(degree + 1)[-1]) - 1 if degree else -1.0 * (np.arange(dates) < date)


def _left(y: NDArray, weight: NDArray, terms: Sequence[Term]) -> tuple[NDArray, NDArray]:
    """The weighted residual, clipped, and the terms' sizes."""
    x = np.column_stack([np.ones(len(y)), *(shape_of(term, len(y)) for term in terms)]) * weight[:, None]
    sizes, target = np.zeros(x.shape[1]), y * weight
    for _ in range(2):
        left = target - x @ sizes
        limit = _CLIP * 1.25 * np.abs(left).sum() / np.count_nonzero(weight)
        sizes += np.linalg.lstsq(x, left.clip(-limit, limit) if sizes.any() else left, rcond=1e-9)[0]
    return (target - x @ sizes).clip(-limit, limit), sizes[1:]


def _misfit(left: NDArray) -> float:
    """The log of what an autoregression leaves, so that slow swings are no evidence."""
    lagged = np.lib.stride_tricks.sliding_window_view(np.pad(left, (_ORDER, 0)), _ORDER + 1)
    moments = lagged.T @ lagged + (1e-9 * (left @ left) + 1e-300) * np.eye(_ORDER + 1)
    return float(-np.log(np.linalg.inv(moments)[-1, -1]))


def _best_shift(left: NDArray, weight: NDArray) -> list[Term]:
    sums, before, count = np.cumsum(left * weight), np.cumsum(weight**2), np.cumsum(weight > 0)
    is_inside = np.minimum(count, count[-1] - count) >= max(_LEAST_SIDE * count[-1], _LEAST_DATES / 4)
    score = is_inside * sums**2 / (before * (1 - before / before[-1]) + 1e-300)
    return [(0, int(score.argmax()) + 1)] * bool(score.any())


def moving_mean(given: tuple[Sequence[Term], int], values: NDArray) -> dict[Term, float]:
    """Each term's size. `given` holds the terms that the panel shares, and its number of series."""
    (shared, series), seen, terms = given, ~np.isnan(values), list[Term]()
    steps = np.diff(values, prepend=np.nan)
    if (dates := int(seen.sum())) < _LEAST_DATES or np.count_nonzero(np.nan_to_num(steps)) < dates / 4:
        return {}
    size, y = size_around(steps), np.nan_to_num(values - np.nanmean(values))
    weight = seen / np.maximum(size / np.median(size), 1)  # dates that are quiet by chance must not count for more
    left, sizes = _left(y, weight, terms)
    while len(terms) < _MOST_TERMS:
        trends = [(degree, 0) for degree in range(1, _DEGREES + 1)]
        costs = dict.fromkeys(trends, _TREND_COST) | dict.fromkeys(
            _best_shift(left, weight), _SHIFT_COST + 2 * np.log(dates)
        )
        costs = {term: cost + 2 * np.log(series) for term, cost in costs.items()} | dict.fromkeys(shared, _SHARED_COST)
        best, now = (0.0, (0, 0)), _misfit(left)
        for term in sorted(costs.keys() - {*terms}):
            shape = weight * ((raw := shape_of(term, len(y))) - raw @ weight**2 / (weight @ weight))
            if (shape @ left) ** 2 > (term not in shared) * _LEAST_SHARE * (shape @ shape) * (left @ left):
                best = max(best, (dates * (now - _misfit(_left(y, weight, [*terms, term])[0])) - costs[term], term))
        if best[0] <= 0:
            break
        left, sizes = _left(y, weight, terms := [*terms, best[1]])
    is_exact = left @ left < _EXACT * (y * weight) @ (y * weight)  # such as a counter, of which nothing would be left
    return {} if is_exact else dict(zip(terms, sizes, strict=True))


def shared_terms(values: NDArray) -> list[Term]:
    """Those that the leading components show."""
    series, unit = values.shape[1], np.nan_to_num((values - np.nanmean(values, axis=0)) / np.nanstd(values, axis=0))
    leading = components(unit, min(_COMPONENTS, series - 1)).T if series > 1 and len(values) >= _LEAST_DATES else ()
    return sorted({term for component in leading for term in moving_mean(((), _COMPONENTS), component)})


def mean_terms(values: NDArray, run: Run) -> NDArray:
    """(n, 4): a series, a term and its size. The shared terms are offered to every series."""
    found = in_groups(run, moving_mean, (shared_terms(values), values.shape[1]), list(values.T))
    return np.array([(row, *term, size) for row, sizes in enumerate(found) for term, size in sizes.items()]).reshape(
        -1, 4
    )


def mean_paths(terms: NDArray, shape: tuple[int, ...]) -> NDArray | float:
    """(T, N) how far the means lie from those of the last date."""
    found = np.zeros(shape) if len(terms) else 0.0
    for row, degree, date, size in terms:
        found[:, int(row)] += size * shape_of((int(degree), int(date)), shape[0])  # type: ignore[index]
    return found
