"""The long form of the evidence that the samplers are right. It takes ten to twenty minutes.

Geweke's test compares draws of the prior with chains that alternate a sweep and fresh data, for five priors on both
samplers and for variants of the default model. Enumeration compares each sampler's P(slab) with the exact sum over all
regimes of a tiny problem. Agreement compares the two samplers' posterior means. Calibration tests that the truth's rank
among the draws is uniform; it leaves out the pilot, which is no part of the prior. With factors, the coverage of bands
is checked instead.
"""

import argparse
from pathlib import Path

import numpy as np
from evidence import bands, calibration, geweke, ngar
from evidence.agreement import agreement_scores
from evidence.enumeration import enumeration_scores
from matplotlib.figure import Figure
from scipy import stats

from tvchol.plots.style import COLOURS


def rank_figure(counts: dict[str, np.ndarray]) -> Figure:
    figure = Figure((12, 7.5), layout="constrained")
    grid = figure.subplots(-(-len(counts) // 4), 4, sharey=True).ravel()
    for ax in grid[len(counts) :]:
        ax.remove()
    for ax, (name, bins) in zip(grid, counts.items(), strict=False):
        ax.bar(range(len(bins)), bins, color=COLOURS[0], width=0.9)
        for edge in stats.binom.interval(0.99, bins.sum(), 1 / len(bins)):
            ax.axhline(edge, color="black", linestyle="--", linewidth=0.8)
        ax.set(title=name, xticks=[0, len(bins) - 1], xticklabels=["lowest", "highest"])
    figure.suptitle("Rank of the truth among the draws; 99% of bars should end between the lines")
    return figure


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("output/ranks.png"), help="the rank plots")
    out, passed = parser.parse_args().out, []

    def report(name: str, scores) -> None:
        scores = np.abs(np.ravel(scores))
        passed.append(scores.max() < geweke.LIMIT)
        print(
            f"{'ok    ' if passed[-1] else 'FAILED'} {name}: "
            f"largest of {len(scores)} is {scores.max():.1f} standard errors",
            flush=True,
        )

    for case in geweke.CASES:
        report(f"Geweke, {case}", list(geweke.geweke(case, chains=1000, steps=100, seed=1).values()))
    report("Geweke, the rival NGAR sampler", list(ngar.geweke_scores(1000, 30, seed=1).values()))
    for sampler in ("fast", "gerlach"):
        report(f"enumeration, {sampler}", enumeration_scores(sampler, chains=64, sweeps=20_000))
    report("agreement on example 1", agreement_scores(dates=200, chains=24, sweeps=2000, tune=1000))

    for (name, band), shares in bands.coverages(30).items():
        passed.append(bands.holds(band, shares))
        print(f"{'ok    ' if passed[-1] else 'FAILED'} with factors, {band:.0%} bands of {name}: {shares.mean():.0%}")

    counts = calibration.rank_counts(420)
    for name, p_value in calibration.p_values(counts).items():
        passed.append(p_value > calibration.LEAST_P_VALUE)
        print(f"{'ok    ' if passed[-1] else 'FAILED'} calibration, {name}: p = {p_value:.2f}")
    out.parent.mkdir(parents=True, exist_ok=True)
    rank_figure(counts).savefig(out, dpi=90)
    return 0 if all(passed) else 1


if __name__ == "__main__":
    raise SystemExit(main())
