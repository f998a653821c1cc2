"""Cycles, covariates and contrasts against known truths."""

import argparse
import warnings

import numpy as np
from benchmark_accuracy import kullback_leibler
from benchmarks.truths import simulate, stride
from scipy.ndimage import uniform_filter1d

import tvchol

NO_CYCLE = ("constant10", "ccc10", "factor10", "chain10", "dcc10", "factor40")
WIDTHS = (3, 5, 7, 9, 11, 15, 21, 31, 61)


def _fit(data: np.ndarray, cycles: tuple = (), factors: str | None = None, **options: object) -> tvchol.Fit:
    return tvchol.fit(data, model=tvchol.Model(cycles=cycles, factors=factors), seed=1, progress=False, **options)


def correlated(correlation: np.ndarray, series: int, seed: int) -> np.ndarray:
    values = np.random.default_rng([seed, series]).normal(size=(len(correlation), series + 1))
    return np.sqrt(correlation)[:, None] * values[:, :1] + np.sqrt(1 - correlation)[:, None] * values[:, 1:]


def _scored(fit: tvchol.Fit, truth: np.ndarray) -> tuple[float, float]:
    found = fit.summary("correlation", (0.05, 0.95)).isel(row=0, col=1).compute()
    low, high = found["quantiles"].values
    return float(np.sqrt(np.mean((found["mean"].values - truth) ** 2))), float(
        np.mean((low <= truth) & (truth <= high))
    )


def _report(text: str, found: list) -> None:
    print(
        text.format(*(f"{own.mean():.3f} ({own.min():.3f} to {own.max():.3f})" for own in np.transpose(found))),
        flush=True,
    )


def season(seeds: range) -> None:
    truth, found = 0.4 + 0.4 * np.cos(2 * np.pi * np.arange(480) / 12), []
    for data in (correlated(truth, 3, seed) for seed in seeds):
        by_month = np.array([np.corrcoef(data[month::12].T)[0, 1] for month in range(12)])
        found.append([*_scored(_fit(data, (12,)), truth), np.sqrt(np.mean((by_month - truth[:12]) ** 2))])
    _report("Seasonal correlation: RMSE {}, coverage {}; by calendar month {}", found)


def loud(seeds: range) -> None:
    size, found = np.where(np.arange(650) % 5 == 4, 2.0, 1.0), []
    for seed in seeds:
        data, weights = correlated(np.full(650, 0.5), 28, seed) * size[:, None], np.full(28, 1 / 28)
        fit, truth = _fit(data[:500], (5,), "auto"), np.sqrt(0.5 + 0.5 / 28) * size
        fitted = fit.portfolio(weights)["mean"].values / truth[:500]
        ahead = fit.filter(data[500:], weights=weights)["portfolio_volatility"].values / truth[500:]
        found.append([fitted[4::5].mean(), ahead[4::5].mean(), ahead[size[500:] == 1].mean()])
    _report("Every fifth date twice as wild, over the truth: fitted {}, predicted {}; the other dates {}", found)


def task(seeds: range) -> None:
    blocks, found, windows = np.arange(400) // 10 % 2, [], []
    for data in (correlated(truth := 0.1 + 0.6 * blocks, 4, seed) for seed in seeds):
        found.append(_scored(_fit(data, covariates=np.array(["rest", "task"])[blocks]), truth))
        moments = [uniform_filter1d(data[:, [0, 0, 1]] * data[:, [0, 1, 1]], width, axis=0).T for width in WIDTHS]
        windows.append([np.sqrt(np.mean((ab / np.sqrt(aa * bb) - truth) ** 2)) for aa, ab, bb in moments])
    best = np.transpose(windows)[np.mean(windows, axis=0).argmin()]
    _report("A task's blocks: RMSE {}, coverage {}; the best window {}", np.column_stack([found, best]))


def absent(seeds: range) -> None:
    ratios = []
    for kind in NO_CYCLE:
        losses = []
        for data, truth in (simulate(kind, seed) for seed in seeds[:3]):
            fits = (_fit(data, cycles, "auto", dates=stride(data.shape[1])) for cycles in ((), (12,)))
            losses.append([kullback_leibler(truth, fit.summary(quantiles=())["mean"].values) for fit in fits])
        ratios.append([np.sum(losses, axis=0)[1] / np.sum(losses, axis=0)[0]])
        print(f"  {kind}: {ratios[-1][0]:.3f}", flush=True)
    _report("The loss with a cycle that is not there, over that without: {}", ratios)


def shuffled(seeds: range) -> None:
    """Each subject has a correlation of its own, and the labels have nothing to do with it."""
    generator = np.random.default_rng(seeds[0])
    panels = {at: correlated(np.full(150, generator.uniform(0.1, 0.6)), 6, seeds[0] + at) for at in range(16)}
    fits = tvchol.fit_each(panels, dates=30, draws=25, seed=1, progress=False)
    found = [float(fits.contrast(generator.permutation(16) % 2)["p_value"].min()) for _ in range(100)]
    print(f"Under shuffled labels, {np.mean(np.less_equal(found, 0.05)):.0%} of 100 contrasts flag any pair at 5%")


if __name__ == "__main__":
    parts = {"season": season, "loud": loud, "task": task, "absent": absent, "shuffled": shuffled}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--seed", type=int, default=3000, help="of the first set")
    parser.add_argument("--sets", type=int, default=10)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for part in options.only:
        parts[part](range(options.seed, options.seed + options.sets))
