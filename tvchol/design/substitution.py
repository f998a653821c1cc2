"""The compiled part of a form: what follows from B and d, using that B is sparse and triangular in its ordering.

covariance = (I - B)^-1 diag(d) (I - B)^-T        precision = (I - B)' diag(1 / d) (I - B)

A draw's `beta` is one line, in which the slots of the row at place i begin at first[i].
"""

import math
from typing import NamedTuple

import numpy as np

from tvchol.compiled.jit import Array, helper, kernel
from tvchol.compiled.lanes import LANES, load, registers, splat, store

COVARIANCE, PRECISION, COEFFICIENTS = range(3)
TILE = 4 * LANES  # columns or draws that are summed at once, in four independent vectors
_SKIPPED = 6  # the log of the places in a stretch


class Graph(NamedTuple):
    """Which of n rows each is regressed on. Places count along the ordering."""

    source: Array  # (n,) the row at each place
    place: Array  # (n,) the inverse
    parents: Array  # (n, slots) by place: the place that each slot multiplies; -1 if that row is not among the n
    counts: Array  # (n,) by place: used slots

    @property
    def packed(self) -> Array:
        """(n,) by place: where its slots begin if the unused ones are left out."""
        return np.cumsum(self.counts) - self.counts


@kernel
def substitute(beta: Array, first: Array, graph: Graph, x: Array, inverse: bool, transpose: bool) -> None:
    """x (draws, n, m) <- (I - B) x, with the matrix inverted or transposed."""
    count, sign, columns = len(graph.source), 1.0 if inverse else -1.0, x.shape[2]
    for draw in range(len(x) if columns else 0):
        vector = x[draw]
        for step in range(count):
            i = count - 1 - step if inverse == transpose else step
            row, parents, slopes = np.uintp(graph.source[i]), graph.parents[i], beta[draw, first[i] :]
            if columns == 1 and transpose:  # a portfolio's exposures, for which a loop would cost more than its work
                exposure = sign * vector[row, 0]
                for slot in range(graph.counts[i]):
                    vector[np.uintp(graph.source[np.uintp(parents[slot])]), 0] += exposure * slopes[slot]
                continue
            for slot in range(graph.counts[i]):
                parent, slope = np.uintp(graph.source[np.uintp(parents[slot])]), sign * slopes[slot]
                target, given = (parent, row) if transpose else (row, parent)
                for column in range(columns):
                    vector[target, column] += slope * vector[given, column]


@helper
def _covariance_by_rows(beta: Array, begins: Array, variance: Array, graph: Graph, spread: Array, full: Array) -> None:
    """Row i is the rows of its parents, weighted by beta: n^2 slots / 2 steps in all.

    Unless `spread` is empty, a variance first gains trace(Cov[beta] Cov[parents]).
    """
    vectors = full.shape[1] // LANES
    for i in range(len(graph.source)):
        slopes, parents, count = beta[begins[i] :], graph.parents[i], graph.counts[i]
        for a in range(count if len(spread) else 0):
            for b in range(count):
                variance[graph.source[i]] += spread[graph.source[i], a, b] * full[parents[a], parents[b]]
        for start in range(0, -(-i // LANES), 4):
            first = second = third = fourth = splat(0.0)
            for slot in range(count):
                slope, at = slopes[slot], parents[slot] * vectors + start
                first += slope * load(full, at)
                second += slope * load(full, at + 1)
                third += slope * load(full, at + 2)
                fourth += slope * load(full, at + 3)
            at = i * vectors + start
            store(full, at, first)
            store(full, at + 1, second)
            store(full, at + 2, third)
            store(full, at + 3, fourth)
        row, total = full[i], np.float64(variance[graph.source[i]])
        for slot in range(count):
            total += slopes[slot] * row[parents[slot]]
        row[i] = total
        for j in range(i):
            full[j, i] = row[j]


@helper
def _covariance_of_few(
    beta: Array, first: Array, variance: Array, graph: Graph, chosen: Array, loadings: Array, out: Array
) -> None:
    """Only the chosen rows of (I - B)^-1, by back substitution: k n slots steps."""
    for a in range(len(out)):
        row = loadings[a]
        row[:] = 0.0
        row[chosen[a]] = 1.0
        for i in range(chosen[a], -1, -1):
            weight, slopes, parents = row[i], beta[first[i] :], graph.parents[i]
            for slot in range(graph.counts[i] if weight != 0 else 0):
                row[np.uintp(parents[slot])] += weight * slopes[slot]
        for b in range(a + 1):
            total = 0.0
            for i in range(min(chosen[a], chosen[b]) + 1):
                total += row[i] * loadings[b, i] * variance[graph.source[i]]
            out[a, b] = out[b, a] = total


@helper
def _from_factor_rows(
    kind: int, beta: Array, first: Array, variance: Array, graph: Graph, output: Array, out: Array
) -> None:
    """B itself, or the precision as a sum of outer products of the rows of I - B."""
    out[:] = 0.0
    for i in range(len(graph.source)):
        slopes, parents, solved = beta[first[i] :], graph.parents[i], output[i]
        weight = 1 / np.float64(variance[graph.source[i]])
        if kind == PRECISION and solved >= 0:
            out[solved, solved] += weight
        for slot in range(graph.counts[i]):
            a = output[parents[slot]] if parents[slot] >= 0 else -1
            if a < 0:
                continue
            if kind == COEFFICIENTS:
                if solved >= 0:
                    out[solved, a] = slopes[slot]
                continue
            scaled = weight * slopes[slot]
            if solved >= 0:
                out[solved, a] = out[a, solved] = out[solved, a] - scaled
            for other in range(slot + 1):
                if parents[other] >= 0 and output[np.uintp(parents[other])] >= 0:
                    one, two = np.uintp(a), np.uintp(output[np.uintp(parents[other])])
                    out[one, two] = out[two, one] = out[one, two] + scaled * slopes[other]


@kernel
def fill_matrices(
    kind: int, beta: Array, first: Array, variance: Array, graph: Graph, chosen: Array, out: Array
) -> None:
    """out (draws, k, k) for the `chosen` places, from beta (draws, links) and variance (draws, n)."""
    places, few = len(graph.source), 8 * len(chosen) <= len(graph.source)
    work = np.zeros((0 if kind != COVARIANCE else len(chosen) if few else places, -(-places // TILE) * TILE))
    output, known = np.full(places, -1), np.zeros((0, 0, 0), np.float32)
    for a in range(len(chosen)):
        output[chosen[a]] = a
    for draw in range(len(out)):
        if kind != COVARIANCE:
            _from_factor_rows(kind, beta[draw], first, variance[draw], graph, output, out[draw])
        elif few:
            _covariance_of_few(beta[draw], first, variance[draw], graph, chosen, work, out[draw])
        else:
            _covariance_by_rows(beta[draw], first, variance[draw], graph, known, work)
            for a in range(len(chosen)):
                row, taken = work[chosen[a]], out[draw, a]
                for b in range(len(chosen)):
                    taken[b] = row[np.uintp(chosen[b])]


@kernel
def add_slope_variance(beta: Array, first: Array, variance: Array, graph: Graph, spread: Array) -> None:
    """Each variance gains what slopes with the covariance spread (draws, n, slots, slots) add to its row's error."""
    work = np.zeros((len(graph.source), -(-len(graph.source) // TILE) * TILE))
    for draw in range(len(beta)):
        _covariance_by_rows(beta[draw], first, variance[draw], graph, spread[draw], work)


@helper
def _next_reached(is_reached: Array, is_near: Array, place: int) -> int:
    """The last before this place, or -1. `is_near` tells which stretches hold any, and forgets those passed."""
    for stretch in range(place >> _SKIPPED, -1, -1):
        if is_near[stretch]:
            for i in range(min(place, (stretch + 1) << _SKIPPED) - 1, (stretch << _SKIPPED) - 1, -1):
                if is_reached[i]:
                    return i
            is_near[stretch] = False
    return -1


@kernel
def fill_variances(beta: Array, first: Array, variance: Array, graph: Graph, chosen: Array, out: Array) -> None:
    """out (draws, k): the covariance's diagonal, for a tile of draws at once.

    A row of (I - B)^-1 is visited only where it is not zero.
    """
    places, is_reached = len(graph.source), np.zeros(len(graph.source), np.bool_)
    slopes, variances, weight = np.zeros((beta.shape[1], TILE)), np.zeros((places, TILE)), np.zeros((places, TILE))
    total, is_near = np.empty(TILE), np.zeros((places >> _SKIPPED) + 1, np.bool_)
    for start in range(0, len(out), TILE):
        count = min(TILE, len(out) - start)
        for i in range(places):
            for draw in range(count):
                variances[i, draw] = variance[start + draw, graph.source[i]]
                for slot in range(graph.counts[i]):
                    slopes[first[i] + slot, draw] = beta[start + draw, first[i] + slot]
        for a in range(len(chosen)):
            weight[chosen[a]], is_reached[chosen[a]], total[:] = 1.0, True, 0.0
            i, is_near[chosen[a] >> _SKIPPED] = chosen[a], True
            while i >= 0:
                is_reached[i] = False
                here = registers(4)
                for part in range(4):
                    value = load(weight, 4 * i + part)
                    store(here, part, value)
                    store(total, part, load(total, part) + value * value * load(variances, 4 * i + part))
                    store(weight, 4 * i + part, splat(0.0))
                for slot in range(graph.counts[i]):
                    parent, at = graph.parents[i, slot], 4 * (first[i] + slot)
                    is_reached[np.uintp(parent)] = is_near[np.uintp(parent >> _SKIPPED)] = True
                    for part in range(4):
                        added = load(here, part) * load(slopes, at + part)
                        store(weight, 4 * parent + part, load(weight, 4 * parent + part) + added)
                i = _next_reached(is_reached, is_near, i)
            for draw in range(count):
                out[start + draw, a] = total[draw]


@kernel
def normalise(matrices: Array, sign: float) -> None:
    """A covariance becomes a correlation, and with the sign -1 a precision becomes a partial correlation."""
    roots = np.empty(matrices.shape[1])
    for out in matrices:
        for a in range(len(out)):
            roots[a] = 1 / math.sqrt(out[a, a])
        for a in range(len(out)):
            for b in range(len(out)):
                out[a, b] = min(max(sign * out[a, b] * (roots[a] * roots[b]), -1.0), 1.0)
            out[a, a] = 1.0
