"""The paper's simulated examples, and how well a model recovers them. Shared by the scripts beside it."""

import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

import tvchol


class Recovery(NamedTuple):
    truth: np.ndarray  # (time, coefficient)
    draws: np.ndarray  # (chain, draw, time, coefficient)
    fit: tvchol.Fit | None

    def rmse(self, estimate=np.mean) -> float:
        return float(np.sqrt(np.mean((estimate(self.draws, axis=(0, 1)) - self.truth) ** 2)))


def load_sets(example: int, folder: Path | None, count: int = 5) -> list[dict[str, np.ndarray]]:
    """Files example1_*.npz (y, X, beta) or example2_*.npz (Y, B) from a folder; without one, fresh simulations."""
    if folder is not None:
        if not (files := sorted(folder.glob(f"example{example}_*.npz"))):
            raise SystemExit(f"{folder} has no file named example{example}_*.npz")
        return [dict(np.load(file)) for file in files]
    if example == 1:
        sets = (tvchol.simulate.example1(seed=seed) for seed in range(count))
        return [{name: data[name].values for name in ("y", "X", "beta")} for data in sets]
    sets = (tvchol.simulate.example2(seed=seed) for seed in range(count))
    return [{"Y": data["data"].values, "B": data["beta"].values} for data in sets]


def recover(data: dict[str, np.ndarray], model: tvchol.Model, **run) -> Recovery:
    if "X" in data:
        tree = tvchol.regress(data["y"], data["X"], model=model, **run)
        return Recovery(data["beta"], tree["posterior"]["beta"].values, None)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*not converged", tvchol.TvcholWarning)  # accuracy is measured directly
        fit = tvchol.fit(data["Y"], model=model, progress=False, **run)
    rows, cols = np.tril_indices(data["Y"].shape[1], -1)
    return Recovery(data["B"][:, rows, cols], fit.coefficients().values[..., rows, cols], fit)
