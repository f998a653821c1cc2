"""The pilot's recursions from date to date, which Python would take a minute over in a long panel."""

import math

import numpy as np

from tvchol.compiled.jit import Array, kernel


@kernel
def _fill_averages(
    today: Array, rate: float, cap: float, floors: tuple[float, float], starts: Array, out: Array
) -> None:
    for date in range(len(today)):
        for at in range(today.shape[1]):
            if not math.isnan(starts[date]):
                out[date, at] = starts[date]
            recent, value = out[date, at], today[date, at]
            moved = recent + rate * (min(value, cap * max(recent, floors[0])) - recent)
            out[date + 1, at] = max(recent if math.isnan(value) or math.isnan(moved) else moved, floors[1])


def capped_averages(
    today: Array, first: Array, rate: float, cap: float, floors: tuple[float, float], starts: Array | None = None
) -> Array:
    """(T + 1, ...) exponential averages of the dates before each. A gap counts for nothing.

    A date counts for at most `cap` times the average or the first floor, and no average falls below the second floor.
    Where `starts` (T,) is not NaN, the average begins again from that value.
    """
    out, starts = np.empty((len(today) + 1, first.size)), np.full(len(today), np.nan) if starts is None else starts
    out[0] = first.ravel()
    flat = np.array(today, float, order="C").reshape(len(today), first.size)
    _fill_averages(flat, float(rate), float(cap), (float(floors[0]), float(floors[1])), starts, out)
    return out.reshape(len(out), *first.shape)


@kernel
def state_chances(likelihoods: Array, transition: Array) -> tuple[float, Array, Array]:
    """A hidden Markov model that starts from even odds, for `likelihoods` (T, states).

    Returns its log likelihood, each date's chances of the states, and the expected count of each transition.
    """
    dates, count = likelihoods.shape
    chance, ahead, moves = np.empty((dates, count)), np.empty((dates + 1, count)), np.zeros((count, count))
    ahead[0], total = 1 / count, 0.0
    for date in range(dates):
        seen = 0.0
        for i in range(count):
            seen += ahead[date, i] * likelihoods[date, i]
        for i in range(count):
            chance[date, i] = ahead[date, i] * likelihoods[date, i] / seen
        for j in range(count):
            coming = 0.0
            for i in range(count):
                coming += chance[date, i] * transition[i, j]
            ahead[date + 1, j] = coming
        total += math.log(seen)
    for date in range(dates - 2, -1, -1):
        for i in range(count):
            smoothed = 0.0
            for j in range(count):
                both = chance[date, i] * transition[i, j] / ahead[date + 1, j] * chance[date + 1, j]
                moves[i, j], smoothed = moves[i, j] + both, smoothed + both
            chance[date, i] = min(smoothed, 1.0)
    return total, chance, moves
