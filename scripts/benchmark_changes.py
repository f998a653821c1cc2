"""How much of a change the bare call finds, and whether its bands hold it, beside two sample correlations.

Run it under another version with --out, and give that file as --against, to compare losses and times.
"""

import argparse
import json
import runpy
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from benchmark_accuracy import kullback_leibler
from benchmark_paths import factorstochvol_path
from benchmarks.changes import Truth, borrowed, correlation, truth

import tvchol

CLEAR = 5  # standard errors
_MOST_FOR_THE_PEER = 8000  # values


def _shown(case: Truth, path: np.ndarray) -> float:
    """The change, by a path of correlations."""
    changed = case.changed[case.kept]
    return np.sum((path[changed].mean(axis=0) - path[~changed].mean(axis=0)) * case.direction)


def of_the_peer(case: Truth) -> dict[str, float]:
    """factorstochvol, with the better of two counts of factors. It takes no gaps, and is slow on large panels."""
    if np.isnan(case.data).any() or case.data.size > _MOST_FOR_THE_PEER or case.clearness < CLEAR:
        return {}
    centred, counts = case.data - case.data.mean(axis=0), {1 + case.data.shape[1] // 6, min(4, case.data.shape[1] - 1)}
    paths = [factorstochvol_path(centred, case.kept[0], case.kept[1] - case.kept[0], count) for count in counts]
    best = min(
        (path for path in paths if path is not None), key=partial(kullback_leibler, case.covariance), default=None
    )
    return (
        {}
        if best is None
        else {"peer": _shown(case, correlation(best)), "peer loss": kullback_leibler(case.covariance, best)}
    )


def scored(case: Truth, with_periods: bool) -> dict[str, Any]:
    data, changed, started = pd.DataFrame(case.data), case.changed, time.process_time()
    fit = tvchol.fit(data, dates=list(case.kept), seed=1, progress=False)
    seconds, some = time.process_time() - started, slice(None, None, 1 + data.shape[1] // 20)
    total, path = np.zeros((2, *case.covariance.shape))
    for draws in (draws.values for draws in fit.covariance().isel(draw=some)):
        total, path = total + draws.mean(axis=0) / 4, path + correlation(draws).mean(axis=0) / 4
    found = {
        "name": case.name,
        "class": ("clear" if case.clearness >= CLEAR else "faint")
        if case.expected
        else ("volatility" if "volatility" in case.name else "none"),
        "course": case.course,
        "expected": case.expected,
        "path": _shown(case, path),
        "samples": np.nansum((data[changed].corr() - data[~changed].corr()).to_numpy() * case.direction),
        "loss": kullback_leibler(case.covariance, total),
        "seconds": seconds,
    }
    if with_periods:
        change = fit.difference(
            ~changed, changed, lambda c: np.sum(correlation(c) * case.direction, axis=(-2, -1)), (0.05, 0.95)
        ).compute()
        low, high = change["quantiles"].values
        found |= {"difference": float(change["mean"]), "covered": bool(low <= case.expected <= high)}
    return found


def _rmse(errors: pd.Series) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def report(table: pd.DataFrame, other: pd.DataFrame | None) -> None:
    for name, of_class in table.groupby("class"):
        path, error = of_class["path"], of_class.get("difference", of_class["path"]) - of_class["expected"]
        print(
            f"{name}, {len(of_class)} truths: the path shows {path.mean():.2f} (in size {path.abs().mean():.2f}); "
            f"the difference {(error + of_class['expected']).mean():.2f}, with an RMSE of {_rmse(error):.3f} (sample "
            f"correlations {_rmse(of_class['samples'] - of_class['expected']):.3f}), and its band holds "
            f"{of_class.get('covered', path * np.nan).mean():.0%}"
        )
    steps = table[(table["class"] == "clear") & (table["course"] == "step")]
    print(f"Of {len(steps)} clear steps the path shows {steps['path'].mean():.2f}")
    if "peer" in table:
        both = table.dropna(subset="peer")
        print(
            f"Of {len(both)} clear changes factorstochvol shows {both['peer'].mean():.2f}, and the path "
            f"{both['path'].mean():.2f}. Its loss is "
            f"{np.exp(np.log(both['peer loss'] / both['loss']).mean()):.2f} times the path's"
        )
    if other is not None:
        both = table.merge(other, on="name", suffixes=("", " other"))
        ratios = {name: np.log(both[name] / both[f"{name} other"]) for name in ("loss", "seconds")}
        print(
            f"Over the other version, on {len(both)} truths: loss {np.exp(ratios['loss'].mean()):.2f}, "
            f"time {np.exp(ratios['seconds'].mean()):.2f}. Its path shows "
            f"{both['path other'][both['class'] == 'clear'].mean():.2f} of a clear change"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=30, help="truths from each generator")
    parser.add_argument("--generator", help="a Python file with another truth(seed), whose truths are added")
    parser.add_argument("--peers", action="store_true", help="add factorstochvol on the clear changes")
    parser.add_argument("--path-only", action="store_true", help="leave out the differences of periods")
    parser.add_argument("--out", type=Path, help="a file for a line of JSON on each truth; those in it are kept")
    parser.add_argument("--against", type=Path, help="such a file from another version")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    other = options.generator and runpy.run_path(options.generator)["truth"]
    tvchol.fit(truth(0).data, seed=1, progress=False)  # which loads the kernels
    lines = list(map(json.loads, options.out.read_text().splitlines())) if options.out and options.out.exists() else []
    for seed in range(options.seed, options.seed + options.count):
        for case in [truth(seed), *([borrowed(other(seed))] if other else [])]:
            if all(line["name"] != case.name for line in lines):
                lines.append(scored(case, not options.path_only) | (of_the_peer(case) if options.peers else {}))
                if options.out:
                    options.out.write_text("".join(json.dumps(line) + "\n" for line in lines))
    report(pd.DataFrame(lines), options.against and pd.read_json(options.against, lines=True))
