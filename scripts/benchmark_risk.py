"""Risk out of sample, and what a tracker's day costs. Each file is fitted on its first 1,000 days.

The peer, a GJR-GARCH with skewed t errors that is fitted to the portfolio itself, needs the `benchmark` extra.
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import tvchol

TRAIN, LEVELS, SETTLING = 1000, np.array([0.01, 0.05]), 60


def _pinball(earned: np.ndarray, at_risk: np.ndarray) -> np.ndarray:
    gap = earned[:, None] + at_risk
    return np.mean(gap * (LEVELS - (gap < 0)), axis=0)


def gjr_value_at_risk(earned: np.ndarray) -> np.ndarray:
    from arch import arch_model

    size = earned[:TRAIN].std()
    model = arch_model(earned / size, p=1, o=1, q=1, dist="skewt")
    fitted = model.fit(last_obs=TRAIN, disp="off")
    volatility = np.sqrt(fitted.forecast(start=TRAIN - 1).variance.to_numpy()[-(len(earned) - TRAIN) - 1 : -1])
    return -size * (fitted.params["mu"] + volatility * model.distribution.ppf(LEVELS, fitted.params.iloc[-2:]))


def _square(daily, volatility: str, first: int = 0) -> float:
    return float(((daily["portfolio_return"] / daily[volatility])[first:] ** 2).mean())


def tracker_costs(fit: tvchol.Fit, new: pd.DataFrame) -> dict[str, float]:
    """The newcomer is a series' own dates in reverse, which is like a series but no copy of one."""
    tracker, times = fit.track(), []
    for _, day in new[:5].iterrows():
        started = time.perf_counter()
        tracker.update(day)
        times.append(time.perf_counter() - started)
    started = time.process_time()
    tracker.add(pd.DataFrame({"newcomer": fit.data.iloc[::-1, 0].to_numpy()}, fit.data.index))
    added = time.process_time() - started
    with tempfile.TemporaryDirectory() as folder:
        tracker.save(folder)
        size = sum(path.stat().st_size for path in Path(folder).rglob("*") if path.is_file())
    return {"update, s": np.median(times), "add, CPU s": added, "state, MB": size / 1e6}


def report(file: str, model: tvchol.Model, stores: Path, with_costs: bool) -> dict[str, float]:
    panel = tvchol.read_table(file, quiet=True)
    new, series, started = panel.iloc[TRAIN:], panel.shape[1], time.process_time()
    fit = tvchol.fit(panel.iloc[:TRAIN], stores / Path(file).stem, model=model, dates="latest", seed=1, progress=False)
    costs = {"fit, CPU s": time.process_time() - started} | (tracker_costs(fit, new) if with_costs else {})
    equal = fit.filter(new, weights=np.full(series, 1 / series), levels=LEVELS, calibrate=False)
    calmest = np.array([np.linalg.solve(matrix, np.ones(series)) for matrix in equal["covariance"].values])
    calmest /= calmest.sum(axis=1, keepdims=True)
    least, earned = fit.filter(new, weights=calmest, levels=LEVELS, calibrate=False), equal["portfolio_return"].values
    found = {
        "days": len(new),
        "factors": fit.factors().shape[1] if "factors" in fit.tree else 0,
        "R-hat": fit.diagnostics()["rhat"].max(),
        "log score": float(equal["log_score"].mean()),
        "z²": _square(equal, "portfolio_volatility"),
    }
    for name in ("value_at_risk", "calibrated_value_at_risk"):
        beyond = 100 * np.mean(-earned[:, None] > equal[name].values, axis=0)
        found |= {
            f"beyond {level:.0%}{', calibrated' * (name[0] == 'c')}": at
            for level, at in zip(LEVELS, beyond, strict=True)
        }
    theirs = _pinball(earned, gjr_value_at_risk(panel.mean(axis=1).to_numpy()))
    ratios = _pinball(earned, equal["calibrated_value_at_risk"].values) / theirs
    found |= {f"pinball over GJR's, {level:.0%}": ratio for level, ratio in zip(LEVELS, ratios, strict=True)}
    found |= {
        "least variance: volatility": float(least["portfolio_return"].std()) * np.sqrt(252),
        "turnover": np.abs(np.diff(calmest, axis=0)).sum(axis=1).mean(),
        "its z²": _square(least, "portfolio_volatility", SETTLING),
        "its z², calibrated": _square(least, "calibrated_volatility", SETTLING),
    }
    print(Path(file).stem, "; ".join(f"{name} {value:.5g}" for name, value in (found | costs).items()), flush=True)
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", help="daily returns in percent, without gaps")
    parser.add_argument("--plain", action="store_true", help="without factors, in place of factors='auto'")
    parser.add_argument("--stores", type=Path, help="a folder that keeps the fits, so that a second run resumes")
    parser.add_argument("--costs", action="store_true", help="also time a tracker's day, and adding a series")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        model, stores = tvchol.Model(factors=0 if options.plain else "auto"), options.stores or Path(scratch)
        table = pd.DataFrame([report(file, model, stores, options.costs) for file in options.files])
    pooled = table.filter(regex="beyond|pinball").mul(table["days"], axis=0).sum() / table["days"].sum()
    print("All days:", "; ".join(f"{name} {value:.3f}" for name, value in pooled.items()))
