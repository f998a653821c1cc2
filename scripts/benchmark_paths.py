"""Error and coverage of the covariance path where the truth is known, beside a kernel at its best bandwidth.

--peers adds DCC, from the `benchmark` extra, and R's factorstochvol if it is installed. That gets the number of
factors that is best on the first set. DCC uses earlier dates only, and the others all dates.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from benchmark_accuracy import BANDWIDTHS, kernel_covariance, kullback_leibler
from benchmarks.efficiency import run_r
from benchmarks.peers import sound_garch
from benchmarks.truths import CHANGING_KINDS, KINDS, LARGE_KINDS, load_truths, stride

import tvchol

# The numbers of factors that the peer may choose from, up to half the series. Wide runs are slow, and have fewer.
_USUAL_FACTORS = 1, 2, 3, 5, 8
_PEER_FACTORS = {"factor100": (2, 3), "crisis100": (1, 2), "blocks100": (2, 3, 4)}
_PEER_FACTORS |= dict.fromkeys(("market100", "chain100"), (4, 7, 12))
_FACTOR_STOCHVOL = """
files <- commandArgs(TRUE); y <- as.matrix(read.table(files[1])); set.seed(1)
fit <- factorstochvol::fsvsample(y, factors = FACTORS, draws = 2000, burnin = 1000, runningstore = 4, quiet = TRUE)
path <- sapply(seq(FIRST, nrow(y), by = STRIDE), function(date) factorstochvol::runningcovmat(fit, date))
write.table(t(path), files[2], row.names = FALSE, col.names = FALSE); cat(0)
"""


def _covered(draws: np.ndarray, truth: np.ndarray) -> float:
    low, high = np.quantile(draws, (0.05, 0.95), axis=(0, 1))
    return float(np.mean((low <= truth) & (truth <= high)))


def _variances(covariance: np.ndarray) -> np.ndarray:
    return np.einsum("...ii->...i", covariance)


def _correlations(covariance: np.ndarray) -> np.ndarray:
    (rows, cols), size = np.tril_indices(covariance.shape[-1], -1), np.sqrt(_variances(covariance))
    return covariance[..., rows, cols] / size[..., rows] / size[..., cols]


def scores(data: np.ndarray, truth: np.ndarray, orderings: int, factors: int | str = "auto") -> dict[str, float]:
    dates, model = list(range(0, len(data), stride(data.shape[1]))), tvchol.Model(factors=factors)
    fit = tvchol.fit(data, model=model, dates=dates, orderings=orderings, seed=1, progress=False)
    draws = fit.covariance(dates).values
    return {
        "factors": fit.tree["constant_data"].sizes["factor"] if "factors" in fit.tree else 0,
        "loss": kullback_leibler(truth, draws.mean(axis=(0, 1))),
        "kernel's loss": min(kullback_leibler(truth, kernel_covariance(data, width)[dates]) for width in BANDWIDTHS),
        "RMSE of correlations": np.sqrt(np.mean((_correlations(draws).mean(axis=(0, 1)) - _correlations(truth)) ** 2)),
        "correlations covered": _covered(_correlations(draws), _correlations(truth)),
        "variances covered": _covered(_variances(draws), _variances(truth)),
        "warned of links": (fit.check()["kind"] == "links").any(),
        "equal weights covered": _covered(draws.sum(axis=(-2, -1)), truth.sum(axis=(-2, -1))),
    }


def dcc_loss(data: np.ndarray, truth: np.ndarray) -> float:
    """The lower of two: with free marginals, and with ones that must respond to shocks."""
    import pymgarch

    panel, method = pd.DataFrame(data), "composite" if data.shape[1] > 30 else "full"
    marginals = None, [sound_garch(own) for _, own in panel.items()]
    fits = (pymgarch.DCC().fit(panel, own, compute_se=False, method=method) for own in marginals)
    return min(
        kullback_leibler(truth, np.asarray(own.conditional_covariances)[:: stride(data.shape[1])]) for own in fits
    )


def factorstochvol_path(data: np.ndarray, first: int, step: int, factors: int) -> np.ndarray | None:
    """Its mean covariances on evenly spaced dates, if it is installed."""
    program = _FACTOR_STOCHVOL.replace("FACTORS", str(factors)).replace("STRIDE", str(step))
    with tempfile.TemporaryDirectory() as folder:
        if run_r("factorstochvol", program.replace("FIRST", str(first + 1)), data, Path(folder)) is None:
            return None
        return np.loadtxt(Path(folder, "draws.txt")).reshape(-1, data.shape[1], data.shape[1])


def factorstochvol_loss(data: np.ndarray, truth: np.ndarray, factors: int) -> float:
    path = factorstochvol_path(data, 0, stride(data.shape[1]), factors)
    return np.nan if path is None else kullback_leibler(truth, path)


def peer_losses(kind: str, sets: list[tuple[np.ndarray, np.ndarray]]) -> dict[str, float]:
    counts = (count for count in _PEER_FACTORS.get(kind, _USUAL_FACTORS) if 2 * count <= sets[0][0].shape[1])
    first = {count: factorstochvol_loss(*sets[0], count) for count in counts}
    best = min(first, key=first.__getitem__)
    losses = [first[best], *(factorstochvol_loss(*pair, best) for pair in sets[1:])]
    dcc = np.mean([dcc_loss(*pair) for pair in sets])
    return {"factorstochvol's loss": np.mean(losses), "its factors": best, "DCC's loss": dcc}


def shape_error(correlation: np.ndarray, seed: int) -> float:
    first, second = np.random.default_rng(seed).normal(size=(2, len(correlation)))
    data = np.column_stack([first, correlation * first + np.sqrt(1 - correlation**2) * second])
    mean = tvchol.fit(data, seed=seed, progress=False).summary("correlation")["mean"].values[:, 0, 1]
    return float(np.sqrt(np.mean((mean - correlation) ** 2)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder with KIND.npz; by default simulate")
    parser.add_argument("--sets", type=int, default=3, help="simulated sets of each kind")
    parser.add_argument("--orderings", type=int, default=1)
    parser.add_argument(
        "--kinds", nargs="+", choices=KINDS + LARGE_KINDS + CHANGING_KINDS, default=KINDS + CHANGING_KINDS
    )
    parser.add_argument("--factors", default="auto", help="auto, or a count")
    parser.add_argument("--seed", type=int, default=0, help="of the first simulated set")
    parser.add_argument("--peers", action="store_true")
    parser.add_argument("--shapes", help="instead, a CSV file: dates, then a path of one correlation in each column")
    options = parser.parse_args()
    if options.shapes:
        for name, path in pd.read_csv(options.shapes, index_col=0).items():
            print(name, f"RMSE {np.mean([shape_error(path.to_numpy(), seed) for seed in range(options.sets)]):.3f}")
    for kind in () if options.shapes else options.kinds:
        sets = load_truths(kind, options.data, options.sets, options.seed)
        factors = int(options.factors) if options.factors.isdigit() else options.factors
        mean = pd.DataFrame([scores(*pair, options.orderings, factors) for pair in sets]).mean().to_dict()
        mean |= peer_losses(kind, sets) if options.peers else {}
        print(f"{kind:<11}", ", ".join(f"{name} {value:.3f}" for name, value in mean.items()), flush=True)
