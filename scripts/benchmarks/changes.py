"""Random truths in which correlations or volatilities change, or nothing does.

Series load on a few sources. An event moves the loadings along a course in time, so every matrix is a covariance.
Beside the events there may be heavy tails, volatility of each series' own, gaps and persistence.
"""

from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

SHAPES = (2, 100), (2, 400), (2, 5000), (3, 160), (3, 1000), (4, 600), (5, 300), (5, 2000), (6, 150), (8, 500)
SHAPES += (8, 1000), (10, 300), (12, 600), (15, 400), (20, 250), (30, 400), (60, 300)
WIDEST, WIDEST_EVERY = (200, 300), 50
EVENTS = "strength", "group", "breakaway", "pair", "shuffle"
COURSES = "step", "step", "spell", "ramp", "wave"
_KEPT = 50  # dates, about


class Truth(NamedTuple):
    name: str
    data: np.ndarray  # (date, series)
    kept: np.ndarray  # the dates of `covariance`
    covariance: np.ndarray  # (kept, row, col)
    changed: np.ndarray  # (date,) the period that is compared with the rest
    direction: np.ndarray  # (row, col) weights, by which the change of the correlations is `expected`
    expected: float
    clearness: float  # standard errors at which two sample correlations show it; 0 if no correlation changes
    course: str  # of the first event, or "none"
    steps: np.ndarray  # the dates on which its correlations jump


def correlation(covariance: np.ndarray) -> np.ndarray:
    size = np.sqrt(covariance.diagonal(axis1=-2, axis2=-1))
    return covariance / size[..., None] / size[..., None, :]


def _loadings(generator, series):
    """On sources of unit variance. Each series also has noise of its own, of variance 1."""
    kind = generator.choice(["market", "sectors", "ring", "ties"])
    if kind == "market":
        return generator.uniform(0.4, 1.2, (series, 1))
    if kind == "sectors":
        sector = np.eye(count := 2 + series // 15)[generator.integers(count, size=series)]
        return np.hstack([generator.uniform(0.3, 0.9, (series, 1)), generator.uniform(0.5, 1.1) * sector])
    if kind == "ring":
        apart = np.abs(np.arange(series)[:, None] - np.arange(series))
        return generator.uniform(0.8, 1.5) * np.exp(-np.minimum(apart, series - apart) / generator.uniform(1, 2))
    ties = np.zeros((series, series))
    for column in ties.T:
        column[generator.permutation(series)[:2]] = generator.choice([1, 1, -1], 2) * generator.uniform(0.6, 1.3)
    return ties


def _course(generator, kind, dates):
    share = np.arange(dates) / dates
    if kind == "step":
        return 1.0 * (share > generator.uniform(0.15, 0.85))
    if kind == "spell":
        return 1.0 * (np.abs(share - generator.uniform(0.2, 0.8)) < generator.uniform(0.06, 0.15))
    if kind == "ramp":
        return ((share - generator.uniform(0.35, 0.65)) / generator.uniform(0.3, 1) + 0.5).clip(0, 1)
    return 0.5 + 0.5 * np.sin(2 * np.pi * (share * generator.uniform(1, 3) + generator.random()))


def _event(generator, kind, loadings):
    """What it adds to the loadings, whose last column is free for it."""
    series, added = len(loadings), np.zeros(loadings.shape)
    members = generator.permutation(series)
    if kind == "strength":
        return loadings * generator.choice([-0.6, 0.9])
    if kind == "shuffle" and series > 3:
        return loadings[members] * np.where(np.arange(series) % 4, 1, -1)[:, None] - loadings
    if kind in ("breakaway", "shuffle"):
        added[members[0]] = -generator.uniform(1, 2) * loadings[members[0]]
    elif kind == "pair":
        added[members[:2], -1] = generator.uniform(1, 2) * np.array([1, generator.choice([1, -1])])
    else:
        added[members[: max(series // 3, 2)], -1] = generator.uniform(0.9, 1.6)
    return added


def _slow_noise(generator, shape, carry):
    noise = generator.normal(size=(shape[0] + 300, shape[1]))
    return lfilter([np.sqrt(1 - carry**2)], [1, -carry], noise, axis=0)[300:]


def truth(seed: int) -> Truth:
    """Of every six, one has no event, and one has only a change of volatility."""
    generator = np.random.default_rng([50, seed])
    series, dates = WIDEST if seed % WIDEST_EVERY == 2 else SHAPES[seed % len(SHAPES)]
    usual, count = _loadings(generator, series), 0 if seed % 6 < 2 else generator.choice([1, 1, 2, 3])
    loadings, names = np.pad(usual, ((0, 0), (0, 3)))[None], []
    kinds = generator.choice(COURSES, max(count, 1))
    courses = [_course(generator, kind, dates) for kind in kinds]
    for at, course in enumerate(courses[:count]):
        names.append(generator.choice(EVENTS))
        added = _event(generator, names[-1], np.pad(usual, ((0, 0), (0, at + 1))))
        loadings = loadings + course[:, None, None] * np.pad(added, ((0, 0), (0, 2 - at)))
    loadings = np.broadcast_to(loadings, (dates, *loadings.shape[1:]))
    total = np.sqrt(1 + np.sum(loadings**2, axis=2))
    size, watched = total.copy() if generator.random() < 0.4 else np.ones(total.shape), np.arange(series) % 3 == 1
    if seed % 6 == 1:
        names.append("volatility")
        size[:, watched] *= generator.uniform(1.7, 2.5) ** courses[0][:, None]
    chances = {"wobbling": 0.4, "heavy": 0.3, "persistent": 0.2, "gaps": 0.25}
    background = [name for name, chance in chances.items() if generator.random() < chance]
    carry = generator.uniform(0.4, 0.8) * ("persistent" in background)
    sources = _slow_noise(generator, (dates, loadings.shape[2] + series), carry)
    z = (np.einsum("tik,tk->ti", loadings, sources[:, series:]) + sources[:, :series]) / total
    if "heavy" in background and not carry:
        z *= np.sqrt(3 / generator.chisquare(5, (dates, 1)))
    if "wobbling" in background:
        size *= np.exp(0.3 * _slow_noise(generator, size.shape, 0.98))
    data = z * size
    if "gaps" in background:
        data[generator.random(data.shape) < 0.05] = np.nan
        data[: dates // 10, -1] = np.nan

    kept, changed = np.arange(dates // _KEPT // 2, dates, dates // _KEPT), courses[0] > 0.5
    path = correlation(loadings[kept] @ loadings[kept].mT + np.eye(series))
    change = path[changed[kept]].mean(axis=0) - path[~changed[kept]].mean(axis=0)
    if moves := bool(np.abs(change).max() > 0.01):
        direction = change / np.sum(change**2)
    else:
        pairs = (watched[:, None] | watched) & ~np.eye(series, dtype=bool)
        direction = pairs * path[0] / np.sum(pairs * np.abs(path[0])).clip(1e-9)
    score = np.einsum("ti,ij,tj->t", z, direction, z) - z**2 @ np.sum(direction * path.mean(axis=0), axis=1)
    variance = sum(score[part].var() / part.sum() for part in (changed, ~changed)) * (1 + carry**2) / (1 - carry**2)
    return Truth(
        name=" ".join([str(seed), f"{series}x{dates}", *map("/".join, zip(names, kinds, strict=False)), *background]),
        data=data,
        kept=kept,
        covariance=path * size[kept, :, None] * size[kept, None],
        changed=changed,
        direction=direction,
        expected=1.0 * moves,
        clearness=moves / np.sqrt(variance + 1e-300),
        course=str(kinds[0]) if names else "none",
        steps=np.flatnonzero(np.abs(np.diff(courses[0])) > 0.9)[: 2 * moves] + 1,
    )


def borrowed(case) -> Truth:
    """From another generator's record, which has the covariance of every date and its course in its name."""
    kept, path = np.arange(5, len(case.data), 10), correlation(case.covariance)
    jumps = np.abs(np.sum(np.diff(path, axis=0) * case.direction, axis=(1, 2)))
    course = "none" if "nothing" in case.name else case.name.split()[4]
    parts = case.changed, case.direction, case.expected, case.clearness
    return Truth(case.name, case.data, kept, case.covariance[kept], *parts, course, np.flatnonzero(jumps > 0.5) + 1)
