"""Error and coverage of the default model on the paper's examples, against a sample and a kernel covariance."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import tvchol
from benchmarks.paper_examples import load_sets, recover

BANDWIDTHS = (5, 7, 10, 14, 20, 28, 40, 56, 80)
ERROR_VARIANCE = 0.0625  # in example 2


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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder of example1_*.npz and example2_*.npz; by default simulate")
    folder = parser.parse_args().data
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
    print(pd.DataFrame(scores).round(3).to_string())


if __name__ == "__main__":
    main()
