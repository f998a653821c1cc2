"""Tables 2 and 3 of Uribe and Lopes, and the figures of their first example."""

import argparse
from pathlib import Path

import numpy as np
from benchmarks.paper_examples import Recovery, load_sets, recover
from matplotlib.figure import Figure
from scipy.stats import gaussian_kde

import tvchol
from tvchol.plots.style import COLOURS

# The RMSE of the posterior mean and of the median, as printed, on the authors' own simulations.
PUBLISHED = {
    1: {"nmig": (0.3522, 0.3543), "normal-gamma": (0.3636, 0.3641), "laplace": (0.3425, 0.3441)},
    2: {"nmig": (0.2472, 0.2863), "normal-gamma": (0.2398, 0.2820), "laplace": (0.2401, 0.2842)},
}


def path_figure(results: dict[str, Recovery]) -> Figure:
    truth = results["laplace"].truth
    figure, dates = Figure((9, 1.6 * truth.shape[1]), layout="constrained"), np.arange(1, len(truth) + 1)
    for j, ax in enumerate(figure.subplots(truth.shape[1], sharex=True)):
        ax.plot(dates, truth[:, j], color="black", linewidth=1, label="truth")
        for colour, (prior, result) in zip(COLOURS, results.items(), strict=False):
            ax.plot(dates, np.median(result.draws[..., j], axis=(0, 1)), color=colour, linewidth=1.2, label=prior)
        ax.set(ylabel=rf"$\beta_{j + 1}$", xlim=(1, len(truth)), ylim=(-3, 3.5))
    ax.set_xlabel("t")
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside upper center", ncols=4, title="Posterior medians", frameon=False
    )
    return figure


def density_figure(result: Recovery) -> Figure:
    figure = Figure((10, 4), layout="constrained")
    for t, row in zip((10, 40), figure.subplots(2, result.truth.shape[1]), strict=True):
        for j, ax in enumerate(row):
            draws = result.draws[:, :, t - 1, j].ravel()
            grid = np.linspace(draws.min(), draws.max(), 300)
            ax.fill_between(grid, gaussian_kde(draws)(grid), color=COLOURS[0], alpha=0.6, linewidth=0)
            ax.axvline(result.truth[t - 1, j], color="black", linewidth=1)
            ax.set(title=rf"$\beta_{j + 1}$ at t = {t}", yticks=[], ylim=(0, None))
    figure.suptitle("Posterior densities under the Laplace prior; the line is the truth")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("output"), help="a folder for the figures")
    parser.add_argument("--data", type=Path, help="a folder of example1_*.npz and example2_*.npz; by default simulate")
    parser.add_argument("--replications", type=int, default=5)
    parser.add_argument(
        "--draws", type=int, default=125, help="a chain; 125 makes the paper's 5,000 kept sweeps in all"
    )
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    for example, published in PUBLISHED.items():
        sets, firsts = load_sets(example, arguments.data, arguments.replications), {}
        print(f"\nTable {example + 1}: example {example}, mean RMSE over {len(sets)} replications\n")
        print("| prior | mean | paper's | median | paper's | guessing zero |\n" + "|---" * 6 + "|")
        for prior, (paper_mean, paper_median) in published.items():
            results = [
                recover(data, tvchol.Model.paper(prior, example), seed=seed, draws=arguments.draws)
                for seed, data in enumerate(sets)
            ]
            mean, median, zero = np.mean(
                [(r.rmse(), r.rmse(np.median), np.sqrt(np.mean(r.truth**2))) for r in results], axis=0
            )
            print(f"| {prior} | {mean:.3f} | {paper_mean:.3f} | {median:.3f} | {paper_median:.3f} | {zero:.3f} |")
            firsts[prior] = results[0]
        if example == 1:
            path_figure(firsts).savefig(arguments.out / "example1-paths.png", dpi=90)
            density_figure(firsts["laplace"]).savefig(arguments.out / "example1-densities.png", dpi=90)
    print(f"\nFigures are in {arguments.out}")


if __name__ == "__main__":
    main()
