"""Error and coverage of the default model on the paper's examples, against a sample and a kernel covariance.

--peers adds R's shrinkTVP and shrinkDTVP with their defaults, on the same sets.
"""

import argparse
import tempfile
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from benchmarks.efficiency import run_r
from benchmarks.paper_examples import load_sets, recover

import tvchol

BANDWIDTHS = (5, 7, 10, 14, 20, 28, 40, 56, 80)
ERROR_VARIANCE = 0.0625  # in example 2
_PEER = """
files <- commandArgs(TRUE); x <- as.matrix(read.table(files[1])); set.seed(1)
fit <- shrinkTVP::METHOD(y ~ . - 1, data.frame(y = x[, ncol(x)], x[, -ncol(x), drop = FALSE]), display_progress = FALSE)
dated <- function(path) unclass(path)[, tail(seq_len(ncol(path)), nrow(x))]  # without any starting state
paths <- lapply(if (is.list(fit$beta)) fit$beta else list(fit$beta), dated)
found <- apply(do.call(cbind, paths), 2, function(draws) c(mean(draws), quantile(draws, c(0.025, 0.975))))
write.table(found, files[2], row.names = FALSE, col.names = FALSE); cat(0)
"""


def kullback_leibler(truth: np.ndarray, estimate: np.ndarray) -> float:
    """From N(0, truth) to N(0, estimate), averaged over dates. Infinite for an estimate that is singular."""
    if (np.linalg.cond(estimate) > 1e12).any():
        return np.inf
    ratio = np.linalg.solve(estimate, truth)
    return float(np.mean(np.trace(ratio, axis1=1, axis2=2) - np.linalg.slogdet(ratio)[1] - truth.shape[1]) / 2)


def kernel_covariance(data: np.ndarray, bandwidth: float) -> np.ndarray:
    dates = np.arange(len(data))
    weights = np.exp(-0.5 * ((dates[:, None] - dates) / bandwidth) ** 2)
    return np.einsum("st,ti,tj->sij", weights / weights.sum(axis=1, keepdims=True), data, data)


def covered(draws: np.ndarray, truth: np.ndarray) -> np.ndarray:
    low, high = np.quantile(draws, (0.025, 0.975), axis=(0, 1))
    return (low <= truth) & (truth <= high)


def panel_scores(data: dict[str, np.ndarray], model: tvchol.Model, seed: int) -> dict[str, float]:
    result, panel = recover(data, model, seed=seed), data["Y"]
    mixing = np.linalg.inv(np.eye(panel.shape[1]) - data["B"])
    truth, draws = ERROR_VARIANCE * mixing @ mixing.swapaxes(1, 2), result.fit.covariance().values
    inside, size, lower = (covered(result.draws, result.truth), np.abs(result.truth), np.tril_indices(panel.shape[1]))
    kinds = {"zero": size == 0, "up to 0.25": (size > 0) & (size <= 0.25), "above 0.25": size > 0.25}
    return {
        "RMSE of beta": result.rmse(),
        "coverage of beta": inside.mean(),
        **{f"  where |beta| is {name}": inside[kind].mean() for name, kind in kinds.items()},
        "coverage of Sigma": covered(draws, truth)[:, *lower].mean(),
        "KL loss, posterior mean": kullback_leibler(truth, draws.mean(axis=(0, 1))),
        "KL loss, best kernel": min(kullback_leibler(truth, kernel_covariance(panel, width)) for width in BANDWIDTHS),
        "KL loss, sample covariance": kullback_leibler(truth, np.cov(panel.T)),
    }


def _peer_regression(method: str, table: np.ndarray) -> np.ndarray:
    """Of the last column on the others: the mean and the 95% band, as (3, time, coefficient)."""
    with tempfile.TemporaryDirectory() as folder:
        if run_r("shrinkTVP", _PEER.replace("METHOD", method), table, Path(folder)) is None:
            raise SystemExit("--peers needs R with shrinkTVP.")
        return np.loadtxt(Path(folder, "draws.txt")).reshape(3, -1, len(table)).swapaxes(1, 2)


def peer_scores(method: str, data: dict[str, np.ndarray]) -> tuple[float, float]:
    """The RMSE and the coverage of beta."""
    if "X" in data:
        truth, tables = data["beta"], [np.column_stack([data["X"], data["y"]])]
    else:
        series = data["Y"].shape[1]
        truth, tables = data["B"][:, *np.tril_indices(series, -1)], [data["Y"][:, : n + 1] for n in range(1, series)]
    mean, low, high = np.concatenate([_peer_regression(method, table) for table in tables], axis=2)
    return np.sqrt(np.mean((mean - truth) ** 2)), np.mean((low <= truth) & (truth <= high))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder of example1_*.npz and example2_*.npz; by default simulate")
    parser.add_argument("--peers", action="store_true")
    folder = (options := parser.parse_args()).data
    errors = [recover(data, tvchol.Model(), seed=seed).rmse() for seed, data in enumerate(load_sets(1, folder))]
    print(f"Example 1, default model: RMSE of beta {np.mean(errors):.3f}\n\nExample 2, with 95% bands:")
    models = {
        "default": tvchol.Model(),
        "paper's NMIG": tvchol.Model.paper("nmig", 2),
    }
    scores = {
        name: pd.DataFrame([panel_scores(data, model, seed) for seed, data in enumerate(load_sets(2, folder))]).mean()
        for name, model in models.items()
    }
    print(pd.DataFrame(scores).round(3).to_string(), flush=True)
    for method, example in product(("shrinkTVP", "shrinkDTVP") * options.peers, (1, 2)):
        error, inside = np.mean([peer_scores(method, data) for data in load_sets(example, folder)], axis=0)
        print(f"{method}, example {example}: RMSE of beta {error:.3f}, coverage {inside:.3f}", flush=True)


if __name__ == "__main__":
    main()
