"""Compiled matrices from one draw's B and d, using that B is sparse and triangular in its ordering.

covariance = (I - B)^-1 diag(d) (I - B)^-T        precision = (I - B)' diag(1 / d) (I - B)
"""

import math
from typing import NamedTuple

import numpy as np

from tvchol.compiled.jit import Array, helper, kernel
from tvchol.compiled.lanes import LANES, load, splat, store

COVARIANCE, PRECISION, COEFFICIENTS = range(3)
_TILE = 4 * LANES  # columns summed at once, in four independent vectors


class Structure(NamedTuple):
    """One ordering, cut down to the n rows that were read. Places count along the ordering."""

    source: Array  # (n,) where each place's row lies in the draws
    parents: Array  # (n, slots) the place that each slot multiplies; -1 if it was not read
    counts: Array  # (n,) used slots
    chosen: Array  # (k,) the places of the matrix's series
    output: Array  # (n,) the inverse of `chosen`; -1 for the others


@helper
def _covariance_by_rows(beta: Array, variance: Array, structure: Structure, full: Array, out: Array) -> None:
    """Row i is the rows of its parents, weighted by beta: n^2 slots / 2 steps in all."""
    vectors = full.shape[1] // LANES
    for i in range(len(structure.source)):
        slopes, parents, count = beta[structure.source[i]], structure.parents[i], structure.counts[i]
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
        row, total = full[i], np.float64(variance[structure.source[i]])
        for slot in range(count):
            total += slopes[slot] * row[parents[slot]]
        row[i] = total
        for j in range(i):
            full[j, i] = row[j]
    for a in range(len(out)):
        row = full[structure.chosen[a]]
        for b in range(len(out)):
            out[a, b] = row[np.uintp(structure.chosen[b])]


@helper
def _covariance_of_few(beta: Array, variance: Array, structure: Structure, loadings: Array, out: Array) -> None:
    """Only the chosen rows of (I - B)^-1, by back substitution: k n slots steps."""
    for a in range(len(out)):
        row = loadings[a]
        row[:] = 0.0
        row[structure.chosen[a]] = 1.0
        for i in range(structure.chosen[a], -1, -1):
            weight, slopes, parents = row[i], beta[structure.source[i]], structure.parents[i]
            for slot in range(structure.counts[i] if weight != 0 else 0):
                row[np.uintp(parents[slot])] += weight * slopes[slot]
        for b in range(a + 1):
            total = 0.0
            for i in range(min(structure.chosen[a], structure.chosen[b]) + 1):
                total += row[i] * loadings[b, i] * variance[structure.source[i]]
            out[a, b] = out[b, a] = total


@helper
def _from_factor_rows(kind: int, beta: Array, variance: Array, structure: Structure, out: Array) -> None:
    """B itself, or the precision as a sum of outer products of the rows of I - B."""
    out[:] = 0.0
    for i in range(len(structure.source)):
        slopes, parents, own = beta[structure.source[i]], structure.parents[i], structure.output[i]
        weight = 1 / np.float64(variance[structure.source[i]])
        if kind == PRECISION and own >= 0:
            out[own, own] += weight
        for slot in range(structure.counts[i]):
            a = structure.output[parents[slot]] if parents[slot] >= 0 else -1
            if a < 0:
                continue
            if kind == COEFFICIENTS:
                if own >= 0:
                    out[own, a] = slopes[slot]
                continue
            scaled = weight * slopes[slot]
            if own >= 0:
                out[own, a] = out[a, own] = out[own, a] - scaled
            for other in range(slot + 1):
                b = structure.output[parents[other]] if parents[other] >= 0 else -1
                if b >= 0:
                    out[a, b] = out[b, a] = out[a, b] + scaled * slopes[other]


@helper
def _normalise(out: Array, sign: float, roots: Array) -> None:
    for a in range(len(out)):
        roots[a] = 1 / math.sqrt(out[a, a])
    for a in range(len(out)):
        for b in range(len(out)):
            out[a, b] = min(max(sign * out[a, b] * (roots[a] * roots[b]), -1.0), 1.0)
        out[a, a] = 1.0


@kernel
def fill_matrices(kind: int, normalised: bool, beta: Array, variance: Array, structure: Structure, out: Array) -> None:
    """out (draws, k, k) from beta (draws, n, slots) and variance (draws, n).

    Normalised, a covariance becomes a correlation and a precision a partial correlation.
    """
    places, chosen = len(structure.source), len(structure.chosen)
    few = 8 * chosen <= places
    work = np.zeros((chosen if few or kind != COVARIANCE else places, -(-places // _TILE) * _TILE))
    roots = np.empty(chosen)
    for draw in range(len(out)):
        if kind != COVARIANCE:
            _from_factor_rows(kind, beta[draw], variance[draw], structure, out[draw])
        elif few:
            _covariance_of_few(beta[draw], variance[draw], structure, work, out[draw])
        else:
            _covariance_by_rows(beta[draw], variance[draw], structure, work, out[draw])
        if normalised:
            _normalise(out[draw], 1.0 if kind == COVARIANCE else -1.0, roots)


@kernel
def fill_variances(beta: Array, variance: Array, structure: Structure, weights: Array, out: Array) -> None:
    """out (draws,) <- w' covariance w, as |sqrt(d) (I - B)^-T w|^2, with no matrix built."""
    exposure = np.empty(len(structure.source))
    for draw in range(len(out)):
        exposure[:] = 0.0
        for a in range(len(weights)):
            exposure[structure.chosen[a]] = weights[a]
        out[draw] = 0.0
        for i in range(len(exposure) - 1, -1, -1):
            out[draw] += exposure[i] ** 2 * variance[draw, structure.source[i]]
            for slot in range(structure.counts[i]):
                exposure[structure.parents[i, slot]] += exposure[i] * beta[draw, structure.source[i], slot]


@kernel
def add_moments(draws: Array, origin: Array, sums: Array) -> None:
    """Add the first two moments of (draws, entries) about `origin` to sums (2, entries)."""
    first, second = sums[0], sums[1]
    for draw in draws:
        for entry in range(len(origin)):
            offset = draw[entry] - origin[entry]
            first[entry] += offset
            second[entry] += offset * offset


@kernel
def gather(draws: Array, entries: Array, sample: Array, first: int) -> None:
    """sample[first:] <- draws[:, entries]"""
    for draw in range(len(draws)):
        given, taken = draws[draw], sample[first + draw]
        for at in range(len(entries)):
            taken[at] = given[np.uintp(entries[at])]
