"""Effective draws per CPU second, tuning included, for tvchol and its peers."""

import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

import tvchol
from tvchol.sampler.convergence import rhat_and_ess

STRIDE = 10  # beta is judged at every tenth date

_SHRINK_TVP = """
files <- commandArgs(TRUE); y <- as.matrix(read.table(files[1])); set.seed(1); seconds <- 0; kept <- NULL
for (row in 2:ncol(y)) {
  data <- data.frame(y = y[, row], y[, 1:(row - 1), drop = FALSE])
  used <- system.time(fit <- shrinkTVP::shrinkTVP(y ~ . - 1, data, display_progress = FALSE))
  seconds <- seconds + used[1] + used[2]
  paths <- if (is.list(fit$beta)) fit$beta else list(fit$beta)
  for (path in paths) kept <- cbind(kept, unclass(path)[, seq(2, nrow(y) + 1, by = 10)])
}
write.table(kept, files[2], row.names = FALSE, col.names = FALSE); cat(seconds)
"""
_SHRINK_TVP_ROW = """
files <- commandArgs(TRUE); x <- as.matrix(read.table(files[1])); set.seed(1)
data <- data.frame(y = x[, ncol(x)], x[, -ncol(x)])
used <- system.time(
  fit <- shrinkTVP::shrinkTVP(y ~ . - 1, data, sv = TRUE, niter = 5000, nburn = 1000, display_progress = FALSE))
kept <- do.call(cbind, lapply(fit$beta, function(path) unclass(path)[, seq(2, nrow(x) + 1, by = 10)]))
write.table(kept, files[2], row.names = FALSE, col.names = FALSE); cat(used[1] + used[2])
"""
_FACTOR_STOCHVOL = """
files <- commandArgs(TRUE); y <- scale(as.matrix(read.table(files[1])), scale = FALSE); set.seed(1)
used <- system.time(
  fit <- factorstochvol::fsvsample(y, factors = FACTORS, draws = 3000, burnin = 500, runningstore = 1, quiet = TRUE))
kept <- apply(factorstochvol::cormat(fit)[, , , 1], 3, function(matrix) matrix[lower.tri(matrix)])
write.table(t(kept), files[2], row.names = FALSE, col.names = FALSE); cat(used[1] + used[2])
"""


def _rates(draws: np.ndarray, seconds: float) -> tuple[float, float, float]:
    """CPU seconds, and the median and 5th percentile of effective draws a second."""
    return seconds, *np.percentile(rhat_and_ess(draws)[1], (50, 5)) / seconds


def with_tvchol(panel: np.ndarray, model: tvchol.Model, sampler: str) -> tuple[float, float, float]:
    """The default run."""
    tvchol.regress(panel[:, 1], panel[:, :1], model=model, sampler=sampler, draws=1, thin=1, tune=1)  # compile
    started = time.process_time()
    trees = [
        tvchol.regress(panel[:, row], panel[:, :row], model=model, sampler=sampler, seed=row)
        for row in range(1, panel.shape[1])
    ]
    seconds = time.process_time() - started
    return _rates(np.concatenate([tree["posterior"]["beta"].values[:, :, ::STRIDE] for tree in trees], axis=3), seconds)


def with_statsmodels(panel: np.ndarray, draws: int = 200) -> tuple[float, float, float] | None:
    """Only the states, with every parameter known: a ceiling for any sampler built on this smoother."""
    try:
        from statsmodels.tsa.statespace.mlemodel import MLEModel
    except ImportError:
        return None
    paths, started = [], time.process_time()
    for row in range(1, panel.shape[1]):
        model = MLEModel(panel[:, row], k_states=row, initialization="stationary")
        model["design"], model["obs_cov"] = panel[:, :row].T[None], [[0.0625]]
        model["transition"], model["selection"], model["state_cov"] = (
            0.97 * np.eye(row),
            np.eye(row),
            0.003 * np.eye(row),
        )
        smoother, states = model.simulation_smoother(), []
        for _ in range(draws):
            smoother.simulate()
            states.append(smoother.simulated_state[:, ::STRIDE].copy())
        paths.append(states)
    return _rates(np.concatenate(paths, axis=1)[None], time.process_time() - started)


def run_r(package: str, program: str, panel: np.ndarray, folder: Path) -> float | None:
    """The number that an R program prints, or None if R lacks the package."""
    if (
        not shutil.which("Rscript")
        or subprocess.run(["Rscript", "-e", f"library({package})"], capture_output=True).returncode
    ):
        return None
    np.savetxt(folder / "panel.txt", panel)
    (folder / "run.R").write_text(program)
    command = [
        "env",
        "OPENBLAS_NUM_THREADS=1",
        "Rscript",
        *(str(folder / name) for name in ("run.R", "panel.txt", "draws.txt")),
    ]
    return float(subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()[-1])


def _rates_in_r(package: str, program: str, panel: np.ndarray) -> tuple[float, float, float] | None:
    with tempfile.TemporaryDirectory() as folder:
        seconds = run_r(package, program, panel, Path(folder))
        return None if seconds is None else _rates(np.loadtxt(Path(folder, "draws.txt"))[None], seconds)


def with_shrink_tvp(panel: np.ndarray) -> tuple[float, float, float] | None:
    """With its defaults: 10,000 iterations, half discarded."""
    return _rates_in_r("shrinkTVP", _SHRINK_TVP, panel)


def row_with_tvchol(panel: np.ndarray) -> tuple[float, float, float]:
    """The last series on the others."""
    tvchol.regress(panel[:, 1], panel[:, :1], draws=1, thin=1, tune=1)  # compile
    started = time.process_time()
    beta = tvchol.regress(panel[:, -1], panel[:, :-1], seed=1)["posterior"]["beta"].values
    return _rates(beta[:, :, ::STRIDE], time.process_time() - started)


def row_with_shrink_tvp(panel: np.ndarray) -> tuple[float, float, float] | None:
    """With stochastic volatility, and a smaller share of the iterations discarded than by default."""
    return _rates_in_r("shrinkTVP", _SHRINK_TVP_ROW, panel)


def with_factor_stochvol(panel: np.ndarray, factors: int) -> tuple[float, float, float] | None:
    return _rates_in_r("factorstochvol", _FACTOR_STOCHVOL.replace("FACTORS", str(factors)), panel)
