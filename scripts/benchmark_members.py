"""Minimum variance on an index's changing members, from the second year on: `tvchol backtest` and its peers.

The peers are updated every day, hold the stocks that tvchol may hold, and get their best setting in hindsight.
They need the `skfolio` extra.
"""

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from benchmarks.shrinkage import nonlinear_shrinkage
from skfolio.moments import EWCovariance

import tvchol
from tvchol.base.limits import LEAST_DATES
from tvchol.cli.main import main as command

YEAR = 252


def _holdings(panel: pd.DataFrame) -> Iterator[tuple[int, np.ndarray]]:
    seen = panel.notna().to_numpy()
    for day in range(YEAR, len(panel)):
        split = day // YEAR * YEAR
        yield day, seen[day] & (seen[split - YEAR : split].sum(axis=0) >= LEAST_DATES)


def _earned(covariance: np.ndarray, returns: np.ndarray) -> float:
    weights = np.linalg.solve(covariance, np.ones(len(returns)))
    return weights @ returns / weights.sum()


def with_ewma(panel: pd.DataFrame, half_life: int) -> np.ndarray:
    """Hundreds of stocks make it singular, so it is also shrunk towards its diagonal, by the best of a few shares."""
    values, earned = panel.to_numpy(), []
    estimator = EWCovariance(half_life, min_observations=LEAST_DATES, nearest=False)
    estimator.partial_fit(values[:YEAR])
    for day, held in _holdings(panel):
        held = held & np.isfinite(estimator.covariance_.diagonal())
        found = estimator.covariance_[np.ix_(held, held)]
        shrunk = ((1 - share) * found + share * np.diag(found.diagonal()) for share in (0, 0.1, 0.3, 0.5))
        earned.append([_earned(each, values[day, held]) for each in shrunk])
        estimator.partial_fit(values[day : day + 1])
    return min(np.transpose(earned), key=np.std)


def with_shrinkage(panel: pd.DataFrame, window: int) -> list[float]:
    """A gap counts as no move, and each variance is that of the stock's own dates."""
    values, earned = panel.to_numpy(), []
    for day, held in _holdings(panel):
        held = held & (np.isfinite(values[max(day - window, 0) : day]).sum(axis=0) > 1)
        past = values[max(day - window, 0) : day, held]
        filled = np.nan_to_num(past) / np.sqrt(np.isfinite(past).mean(axis=0))
        earned.append(_earned(nonlinear_shrinkage(filled), values[day, held]))
    return earned


def with_moving_shrinkage(panel: pd.DataFrame, half_life: int) -> list[float]:
    """Exponentially weighted volatilities, and the shrunk correlations of a year's returns over those, each month."""
    values, earned = panel.to_numpy(), []
    size = np.sqrt((panel**2).ewm(halflife=half_life, ignore_na=True).mean().shift(1).replace(0, np.nan)).to_numpy()
    for day, held in _holdings(panel):
        if day % (YEAR // 12) == 0:
            past = (values[day - YEAR : day] / size[day - YEAR : day]).clip(-5, 5)
            known, correlation = np.isfinite(past).sum(axis=0) >= 8, np.eye(panel.shape[1])
            found = nonlinear_shrinkage(np.nan_to_num(past[:, known]) / np.sqrt(np.isfinite(past[:, known]).mean(0)))
            correlation[np.ix_(known, known)] = found / np.sqrt(np.outer(found.diagonal(), found.diagonal()))
        held = held & np.isfinite(size[day])
        covariance = correlation[np.ix_(held, held)] * np.outer(size[day, held], size[day, held])
        earned.append(_earned(covariance, values[day, held]))
    return earned


def with_tvchol(file: str) -> pd.Series:
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "daily.csv")
        flags = f"--factors auto --train {YEAR} --refit {YEAR} --seed 1 --out"
        if command(["backtest", file, *flags.split(), str(out)]):
            raise SystemExit(1)
        daily = pd.read_csv(out).query("model == 'tvchol'")
    return daily.drop_duplicates("time")["minimum_variance_return"]


def report(name: str, earned) -> None:
    print(f"{name}: volatility {np.nanstd(earned) * np.sqrt(YEAR):.2f} over {len(earned)} days", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", help="daily returns in percent, blank where a stock is no member")
    file = parser.parse_args().file
    panel = tvchol.read_table(file)
    for half_life in (125, 500):
        report(f"EWCovariance, half-life {half_life}", with_ewma(panel, half_life))
    for window in (YEAR, 4 * YEAR):
        report(f"nonlinear shrinkage, window {window}", with_shrinkage(panel, window))
    for half_life in (10, 21):
        report(f"the same with moving volatilities, half-life {half_life}", with_moving_shrinkage(panel, half_life))
    report("tvchol", with_tvchol(file))
