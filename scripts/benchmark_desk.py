"""Minimum variance as a desk would hold it, beside its peers; and a tracker's size over the years.

Each file is fitted on its first 1,000 dates. A peer gets its best setting in hindsight, for each figure.
It needs the `benchmark` extra, and `skfolio` for its solver.
"""

import argparse
import tempfile
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from benchmarks.peers import PEERS
from scipy.linalg import cho_factor, cho_solve

import tvchol

TRAIN, MONTH = 1000, 21


def _long_only(covariance: np.ndarray) -> np.ndarray:
    import cvxpy

    weights = cvxpy.Variable(len(covariance), nonneg=True)
    cvxpy.Problem(cvxpy.Minimize(cvxpy.quad_form(weights, cvxpy.psd_wrap(covariance))), [weights.sum() == 1]).solve(
        "CLARABEL"
    )
    return weights.value


def figures(covariances: Iterable[np.ndarray], new: np.ndarray) -> dict[str, float]:
    """Minus the log score, annual volatilities, and the sum of the weights' absolute changes at a rebalancing."""
    daily, long_only, scores = [], [], []
    for date, covariance in enumerate(covariances):
        root = cho_factor(covariance)
        solved, whitened = cho_solve(root, np.column_stack([np.ones(len(covariance)), new[date]])).T
        daily.append(solved / solved.sum())
        scores.append(np.log(np.sqrt(2 * np.pi) * root[0].diagonal()).sum() + new[date] @ whitened / 2)
        if date % MONTH == 0:
            long_only.append(_long_only(covariance))
    found = {"Gaussian loss": np.mean(scores)}
    for name, weights, kept in (
        ("daily", daily, 1),
        ("monthly", daily[::MONTH], MONTH),
        ("long-only", long_only, MONTH),
    ):
        found[name] = np.sum(np.repeat(weights, kept, axis=0)[: len(new)] * new, axis=1).std() * np.sqrt(252)
        found[f"{name} turnover"] = np.abs(np.diff(weights, axis=0)).sum(axis=1).mean()
    return found


def _filtered(fit: tvchol.Fit, new: pd.DataFrame, holding: int | None) -> Iterator[np.ndarray]:
    covariance = fit.filter(new, holding=holding)["covariance"]
    for start in range(0, len(new), 50):
        yield from covariance[start : start + 50].values


def portfolios(file: str, stores: Path, peers: list[str]) -> None:
    panel, model = tvchol.read_table(file, quiet=True), tvchol.Model(factors="auto")
    fit = tvchol.fit(panel.iloc[:TRAIN], stores / Path(file).stem, model=model, dates="latest", seed=1, progress=False)
    methods = {f"tvchol, holding={own}": [_filtered(fit, panel.iloc[TRAIN:], own)] for own in (None, MONTH)}
    centred = (panel - panel.iloc[:TRAIN].mean()).to_numpy()
    print(Path(file).stem)
    for name in (*methods, *peers):
        paths = methods.get(name) or PEERS[name](centred, TRAIN)
        table = pd.DataFrame([figures(path, centred[TRAIN:]) for path in paths])
        found = {what: table[what][table[what.removesuffix(" turnover")].idxmin()] for what in table}
        print(f"  {name}:", ", ".join(f"{what} {value:.3f}" for what, value in found.items()), flush=True)


def years(series: int = 40, dates: int = 2000, every: int = 50) -> None:
    """The oldest member makes way for a new one."""
    generator, count = np.random.default_rng(0), series + dates // every
    common = generator.normal(size=(TRAIN + dates, 2)) @ generator.normal([[1], [0]], 0.4, (2, count))
    panel, sizes = pd.DataFrame(common + generator.normal(size=common.shape)), []
    fit = tvchol.fit(
        panel.iloc[:TRAIN, :series], model=tvchol.Model(factors="auto"), dates="latest", seed=1, progress=False
    )
    tracker = fit.track()
    with tempfile.TemporaryDirectory() as folder:
        for swap, start in enumerate(range(TRAIN, TRAIN + dates, every)):
            tracker.add(panel.iloc[start - 100 : start, [series + swap]])
            tracker.drop(swap)
            tracker.update(panel.iloc[start : start + every])
            tracker.save(folder)
            sizes.append(sum(path.stat().st_size for path in Path(folder).rglob("*") if path.is_file()) / 1e6)
    print(
        f"{series} series with a swap every {every} of {dates} dates: "
        f"from {sizes[0]:.1f} MB to {sizes[-1]:.1f} MB, at most {max(sizes):.1f}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", help="daily returns in percent, without gaps. With none, the years are run")
    parser.add_argument("--stores", type=Path, help="a folder that keeps the fits, so that a second run resumes")
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        for file in options.files:
            portfolios(file, options.stores or Path(scratch), options.peers)
    if not options.files:
        years()
