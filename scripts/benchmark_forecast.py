"""Out-of-sample comparison of tvchol with DCC-t, CM-IEWMA, EWMA and shrinkage. Needs the `benchmark` extra.

Every method is fitted on the first rows of FILE, centred by their mean, and then predicts each later
day from earlier days only, without a refit. A peer without tails of its own gets a t whose scale and
degrees of freedom are fitted on the test days, which flatters it.
"""

import argparse
import tempfile
import time
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from benchmarks.peers import sound_garch
from benchmarks.shrinkage import nonlinear_shrinkage
from scipy import optimize, special
from sklearn.covariance import ledoit_wolf

import tvchol

DAYS_A_YEAR = 252
DECAYS = (0.94, 0.97, 0.98, 0.99, 0.995, 0.998, 0.999)
HALF_LIVES = ((10, 21), (21, 63), (63, 125), (125, 250), (250, 500))  # of CM-IEWMA's volatilities and correlations
WINDOWS = (125, 250, 500, 1000)  # days behind a shrinkage estimate


class Forecasts(NamedTuple):
    covariance: np.ndarray  # (day, N, N)
    log_score: np.ndarray  # (day,)


def _distance(covariance: np.ndarray, returns: np.ndarray) -> np.ndarray:
    return np.einsum("ti,ti->t", returns, np.linalg.solve(covariance, returns[..., None])[..., 0])


def with_tails(covariance: np.ndarray, returns: np.ndarray) -> Forecasts:
    distance = _distance(covariance, returns)
    size, log_determinant = returns.shape[1], np.linalg.slogdet(covariance)[1]

    def scores(logs: np.ndarray) -> np.ndarray:
        scale, excess = np.exp(logs)
        dof, spread = 2 + excess, scale * excess
        constant = special.gammaln((dof + size) / 2) - special.gammaln(dof / 2) - size * np.log(np.pi * spread) / 2
        return constant - log_determinant / 2 - (dof + size) / 2 * np.log1p(distance / spread)

    best = optimize.minimize(lambda logs: -scores(logs).mean(), [0.0, 1.5], bounds=[(-3, 3), (-2, 6)]).x
    return Forecasts(covariance, scores(best))


def with_tvchol(panel: pd.DataFrame, train: int, orderings: int, seed: int) -> Forecasts:
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        # Which dates keep their draws has no bearing on a forecast.
        options = {"model": tvchol.Model(factors="auto"), "orderings": orderings, "dates": "latest"}
        fit = tvchol.fit(panel.iloc[:train], folder, seed=seed, progress=False, **options)
        fitted = time.perf_counter()
        result = fit.filter(panel.iloc[train:])
        print(f"orderings={orderings}: fit {fitted - started:.1f} s, filter {time.perf_counter() - fitted:.1f} s")
        return Forecasts(result["covariance"].values, result["log_score"].values)


def with_dcc(panel: pd.DataFrame, train: int) -> Forecasts:
    import pymgarch

    method = "composite" if panel.shape[1] > 30 else "full"
    marginals = [sound_garch(own) for _, own in panel.iloc[:train].items()]
    fit = pymgarch.DCC(dist="t").fit(panel.iloc[:train], marginals, compute_se=False, method=method)
    result = fit.filter(panel)
    return Forecasts(np.asarray(result.conditional_covariances)[train:], result.llt[train:])


def _best(candidates: Iterable[Forecasts]) -> Forecasts:
    """On the test days, which flatters the peer."""
    return max(candidates, key=lambda forecasts: forecasts.log_score.mean())


def with_ewma(returns: np.ndarray, train: int, decay: float) -> Forecasts:
    covariance, path = np.atleast_2d(np.cov(returns[:train].T)), []
    for today in returns:
        path.append(covariance)
        covariance = decay * covariance + (1 - decay) * np.outer(today, today)
    return with_tails(np.array(path[train:]), returns[train:])


def with_cm_iewma(panel: pd.DataFrame, train: int) -> Forecasts:
    """Johansson and others' combination of iterated EWMAs. Its estimate for a day includes that day."""
    from cvx.covariance.combination import from_ewmas

    combination = from_ewmas(panel / 100, HALF_LIVES, min_periods_vola=20, min_periods_cov=3 * panel.shape[1])
    days = panel.index[train - 1 : -1]
    path = [1e4 * result.covariance.to_numpy() for result in combination.solve(window=10, times=days)]
    return with_tails(np.array(path), panel.to_numpy()[train:])


def linear_shrinkage(window: np.ndarray) -> np.ndarray:
    return ledoit_wolf(window, assume_centered=True)[0]


def with_window(estimate: Callable[[np.ndarray], np.ndarray], returns: np.ndarray, train: int) -> Forecasts:
    days, windows = range(train, len(returns)), [size for size in WINDOWS if size > returns.shape[1]]
    paths = ([estimate(returns[max(day - size, 0) : day]) for day in days] for size in windows)
    return _best(with_tails(np.array(path), returns[train:]) for path in paths)


def standard_error(values: np.ndarray) -> float:
    """Of the mean, by Newey and West."""
    centred, lags = values - values.mean(), int(len(values) ** (1 / 3))
    variance = centred @ centred + 2 * sum(
        (1 - k / (lags + 1)) * centred[k:] @ centred[:-k] for k in range(1, lags + 1)
    )
    return np.sqrt(variance) / len(values)


def table_line(forecasts: Forecasts, ours: Forecasts, returns: np.ndarray) -> str:
    covariance, gain = forecasts.covariance, forecasts.log_score - ours.log_score
    gaussian = -(np.linalg.slogdet(2 * np.pi * covariance)[1] + _distance(covariance, returns)) / 2
    weights = np.linalg.solve(covariance, np.ones((returns.shape[1], 1)))[..., 0]
    weights /= weights.sum(axis=1, keepdims=True)
    volatility = (weights * returns).sum(axis=1).std() * np.sqrt(DAYS_A_YEAR)
    difference = "" if forecasts is ours else f"{gain.mean():+.2f} ({standard_error(gain):.2f})"
    return (
        f"{forecasts.log_score.mean():.2f} | {difference} | {gaussian.mean():.2f} | {volatility:.2f} "
        f"| {np.abs(np.diff(weights, axis=0)).sum(axis=1).mean():.2f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", help="daily returns in percent, without gaps")
    parser.add_argument("--train", type=int, default=1000)
    parser.add_argument("--orderings", type=int, default=1, help="also fit this many pooled orderings; 1 skips that")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    panel, train = tvchol.read_table(arguments.file), arguments.train
    if panel.isna().any(axis=None) or len(panel) <= train + 1:
        parser.error(f"the file needs more than {train + 1} rows and no gaps, which the other methods cannot handle")
    panel -= panel.iloc[:train].mean()

    methods = {"tvchol": with_tvchol(panel, train, 1, arguments.seed)}
    if arguments.orderings > 1:
        methods[f"tvchol, {arguments.orderings} orderings"] = with_tvchol(
            panel, train, arguments.orderings, arguments.seed
        )
    methods["DCC-t"] = with_dcc(panel, train)
    methods["CM-IEWMA"] = with_cm_iewma(panel, train)
    returns = panel.to_numpy()
    methods["EWMA"] = _best(with_ewma(returns, train, decay) for decay in DECAYS)
    methods["linear shrinkage"] = with_window(linear_shrinkage, returns, train)
    methods["nonlinear shrinkage"] = with_window(nonlinear_shrinkage, returns, train)

    print("| method | log score | difference (s.e.) | Gaussian score | portfolio volatility | turnover |")
    print("|---" * 6 + "|")
    for name, forecasts in methods.items():
        print(f"| {name} | {table_line(forecasts, methods['tvchol'], returns[train:])} |")


if __name__ == "__main__":
    main()
