"""Modes, group means and states against known truths."""

import argparse
import subprocess
import sys
import tempfile
import warnings
from itertools import permutations

import numpy as np
from benchmarks.truths import simulate, stride
from benchmarks.whole_fit import factor_panel
from scipy.cluster.vq import kmeans2
from scipy.ndimage import uniform_filter1d

import tvchol

KINDS = ("factor10", "crisis10", "ccc10", "chain10", "wishart10", "dcc10", "factor40")
STATES = ((6, 2, 60, 0.4), (12, 3, 40, 0.4), (30, 3, 25, 0.3))  # series, states, mean spell, correlation in a block
WIDTHS, DATES, AUTO = (10, 20, 30, 45, 60, 90), 600, tvchol.Model(factors="auto")
_MODES = """
import resource, sys, time, tvchol
started = time.process_time()
tvchol.open(sys.argv[1]).modes(3).compute()
print(f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB, {time.process_time() - started:.0f} CPU s")
"""


def _covered(bands: np.ndarray, truth: np.ndarray) -> float:
    return float(np.mean((bands[0] <= truth) & (truth <= bands[-1])))


def coverage(seeds: range) -> None:
    """Of the first mode's share, and of the mean correlations within and between the two halves of the series."""
    means = []
    for kind in KINDS:
        found = []
        for data, truth in (simulate(kind, seed) for seed in seeds):
            series, size = data.shape[1], np.sqrt(np.einsum("tii->ti", truth))
            truth, half = truth / size[:, None] / size[..., None], np.arange(series) * 2 // series
            fit = tvchol.fit(data, model=AUTO, dates=stride(series), seed=1, progress=False)
            members = np.eye(2)[half]
            groups = members.T @ (truth - np.eye(series)) @ members / (members.T @ (1 - np.eye(series)) @ members)
            bands = fit.summary("correlation", groups=dict(enumerate(half)))["quantiles"].values
            share = fit.modes(1)["share_quantiles"].values[..., 0]
            found.append([_covered(share, np.linalg.eigvalsh(truth)[:, -1] / series), _covered(bands, groups)])
        means.append(np.mean(found, axis=0))
        print("{:<10} 90% bands cover: share {:.0%}, group means {:.0%}".format(kind, *means[-1]), flush=True)
    print("mean       share {:.0%}, group means {:.0%}".format(*np.mean(means, axis=0)))


def switching_panel(series: int, count: int, spell: int, size: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Each state puts the series into two blocks of its own. Tails are t(8), and volatilities wander."""
    generator = np.random.default_rng([seed, series])
    steps = (generator.random(DATES) < 1 / spell) * generator.integers(1, max(count, 2), DATES)
    state, blocks = steps.cumsum() % count, [generator.permutation(series) % 2 for _ in range(count)]
    common = np.take_along_axis(generator.normal(size=(DATES, 2)), np.array(blocks)[state], 1)
    values = np.sqrt(size) * common + np.sqrt(1 - size) * generator.normal(size=(DATES, series))
    swing = np.exp(0.3 * np.sin(np.arange(DATES)[:, None] / generator.uniform(30, 90, series)))
    return state, values * swing / np.sqrt(generator.gamma(4, 1 / 4, (DATES, 1)))


def _right(labels: np.ndarray, state: np.ndarray, count: int) -> float:
    return max(float(np.mean(np.array(order)[labels] == state)) for order in permutations(range(count)))


def _windows(data: np.ndarray, width: int, count: int) -> np.ndarray:
    moments = uniform_filter1d(data[:, :, None] * data[:, None], width, axis=0)
    size, upper = np.sqrt(np.einsum("tii->ti", moments)), np.triu_indices(data.shape[1], 1)
    paths = (moments / size[:, None] / size[..., None])[:, *upper]
    tries = [kmeans2(paths, count, minit="++", seed=seed) for seed in range(10)]
    return min(tries, key=lambda each: np.sum((paths - each[0][each[1]]) ** 2))[1]


def states(seeds: range) -> None:
    for series, count, spell, size in STATES:
        ours, theirs, distinct, false = [], [], [], []
        for seed in seeds:
            state, data = switching_panel(series, count, spell, size, seed)
            found = tvchol.fit(data, model=AUTO, dates=10, seed=1, progress=False).states(count)
            ours.append(_right(found["probability"].values.argmax(axis=1), state, count))
            theirs.append([_right(_windows(data, width, count), state, count) for width in WIDTHS])
            constant = switching_panel(series, 1, spell, size, seed)[1]
            null = tvchol.fit(constant, model=AUTO, dates=10, seed=1, progress=False).states(2)
            distinct.append(found.attrs["distinct"])
            false.append(null.attrs["distinct"])
        print(
            f"{series} series, {count} states, spells of {spell}: {np.mean(ours):.0%} of dates right; k-means on "
            f"windows of the best width {np.mean(theirs, axis=0).max():.0%}. Called distinct: {sum(distinct)} "
            f"of {len(seeds)}, and {sum(false)} with a constant truth",
            flush=True,
        )


def wide(_: range) -> None:
    """Short chains, as they change neither the sizes of the draws nor the work."""
    with tempfile.TemporaryDirectory() as store:
        tvchol.fit(factor_panel(200, 2000), store, model=AUTO, dates=4, thin=1, tune=20, seed=1, progress=False)
        used = subprocess.run([sys.executable, "-c", _MODES, store], capture_output=True, text=True, check=True).stdout
    print(f"Three modes of 2,000 series on 50 dates: {used.strip()}")


if __name__ == "__main__":
    parts = {"coverage": coverage, "states": states, "wide": wide}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--seed", type=int, default=2000, help="of the first set")
    parser.add_argument("--sets", type=int, default=3)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for part in options.only:
        parts[part](range(options.seed, options.seed + options.sets))
