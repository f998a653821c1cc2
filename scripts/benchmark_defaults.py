"""The bare call beside the best call by hand, on wide, persistent, band-passed, seasonal and trending truths."""

import argparse
import warnings
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from benchmarks.truths import CHANGING_KINDS, KINDS, simulate
from scipy.signal import butter, lfilter, sosfiltfilt

import tvchol
from tvchol import Model
from tvchol.design.basis import make_basis
from tvchol.panel.schedule import Schedule

DATES, KEPT = 600, np.arange(10, 600, 20)
CASES = "wide", "persistent", "unequally persistent", "band-passed", "seasonal", "trending", "shifted"
CASES += "wide persistent", "persistent seasonal trending"


def truth(case: str, seed: int, changes: bool) -> tuple[pd.DataFrame, np.ndarray]:
    """Monthly data, and the correlations of their anomalies on the kept dates."""
    generator, series = np.random.default_rng([seed, CASES.index(case), changes]), 40 if "wide" in case else 5
    share = np.arange(DATES) / DATES
    size = np.where(share > generator.uniform(0.3, 0.7), 1.5, 0.6) if changes else np.full(DATES, 0.8)
    loadings = size[:, None] * generator.uniform(0.6, 1.4, series)
    values = loadings * generator.normal(size=(DATES, 1)) + generator.normal(size=(DATES, series))
    covariance = loadings[KEPT, :, None] * loadings[KEPT, None] + np.eye(series)
    if "persistent" in case:
        carry = generator.uniform(0.4, 0.9, series) if "unequally" in case else np.full(series, 0.85)
        values = np.column_stack([lfilter([1], [1, -each], x) for each, x in zip(carry, values.T, strict=True)])
        covariance = covariance / (1 - np.outer(carry, carry))
    if "band" in case:
        values = sosfiltfilt(butter(4, [0.04, 0.4], "band", output="sos"), values, axis=0)
    values = values / values.std(axis=0)
    values += (
        ("seasonal" in case) * 1.5 * np.cos(2 * np.pi * (np.arange(DATES)[:, None] / 12 + generator.random(series)))
    )
    values += ("trending" in case) * np.outer(share, generator.normal(0, 4, series))
    values += ("shifted" in case) * np.outer(share > 0.8, generator.normal(1.2, 0.3, series))
    scale = np.sqrt(covariance.diagonal(axis1=1, axis2=2))
    return pd.DataFrame(values, pd.date_range("1970", periods=DATES, freq="MS")), covariance / scale[:, None] / scale[
        ..., None
    ]


def by_hand(case: str, data: pd.DataFrame) -> Iterator[tuple[pd.DataFrame, dict[str, Any]]]:
    """What one who knows the kind of truth would try."""
    time = np.linspace(-1, 1, DATES)
    known = np.column_stack([time**0, *[time] * ("trending" in case), *[time > 0.6] * ("shifted" in case)])
    data = data - known @ np.linalg.lstsq(known, data, rcond=None)[0]
    settings = {"cycles": ["year"] * ("seasonal" in case), "detrend": False, "lags": 0}
    for factors in (1,) if "wide" in case else (0, 1):
        model = settings | {"factors": factors}
        yield data, {"model": Model(**model | {"lags": int("persistent" in case)})}
        if "band" in case:
            yield data.iloc[::2], {"model": Model(**model)}


def scored(data: pd.DataFrame, correlation: np.ndarray, options: dict[str, Any]) -> tuple[float, float]:
    """The RMSE of the series' correlations, and the share that their 90% bands hold."""
    dates, pairs = (
        list(pd.date_range("1970", periods=DATES, freq="MS")[KEPT]),
        np.triu_indices(min(data.shape[1], 12), 1),
    )
    fit = tvchol.fit(data, dates=dates, seed=1, progress=False, **options)
    found = fit.summary("correlation", (0.05, 0.95), series=list(data.columns[:12]), of="series").compute()
    wanted, (low, high) = correlation[:, *pairs], found["quantiles"].values[..., *pairs]
    return np.sqrt(np.nanmean((found["mean"].values[:, *pairs] - wanted) ** 2)), np.mean(
        (low <= wanted) & (wanted <= high)
    )


def needless(seeds: range) -> None:
    found = []
    for kind, seed in product([kind for kind in KINDS + CHANGING_KINDS if "cycle" not in kind], seeds):
        panel = pd.DataFrame(values := simulate(kind, seed)[0], pd.bdate_range("2000", periods=len(values)))
        basis = make_basis(panel, panel.iloc[:, :0], Schedule.blank(len(panel)), Model(), None, 1, 0)
        found.append([basis.forecast_lags, len(basis.model.periods), len(basis.mean_terms)])
    lags, cycles, trends = np.count_nonzero(found, axis=0)
    print(f"Of {len(found)} truths that need none, {lags} gain lags, {cycles} a cycle and {trends} a moving mean")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=2, help="seeds of each truth, with a step and without")
    parser.add_argument("--cases", nargs="*", choices=CASES, default=CASES)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    seeds = range(arguments.seed, arguments.seed + arguments.count)
    for case in arguments.cases:
        bare, hand = [], []
        for data, correlation in (truth(case, seed, changes) for seed in seeds for changes in (False, True)):
            bare.append(scored(data, correlation, {}))
            hand.append([scored(other, correlation, options) for other, options in by_hand(case, data)])
        (error, covered), (best, held) = np.mean(bare, axis=0), min(np.mean(hand, axis=0).tolist())
        print(
            f"{case}: RMSE {error:.3f}, {error / best:.2f} of the best by hand; bands hold {covered:.0%} ({held:.0%})",
            flush=True,
        )
    needless(range(arguments.seed, arguments.seed + 5))
