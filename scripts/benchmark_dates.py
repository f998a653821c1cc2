"""Whether `changes` lists a step and dates it, and how many of the pairs that `difference` flags have changed.

The peer is ruptures. Each of its costs gets the lowest penalty at which it raises no more false alarms than one in ten,
chosen on these very truths.
"""

import argparse
import runpy
import warnings
from typing import Any

import numpy as np
import pandas as pd
from benchmark_changes import CLEAR
from benchmarks.changes import Truth, borrowed, correlation, truth

import tvchol

NEAR, FALSE_ALARMS, MOST_BREAKS = 0.05, 0.1, 4  # the first is a share of the dates
RUN = {"dates": "latest", "draws": 5, "thin": 1, "tune": 10, "seed": 1, "progress": False}  # neither result reads draws


def _peer(case: Truth) -> dict[str, list[tuple[float, int]]]:
    """For each cost, its breaks in turn, each with its gain over a penalty of the usual form."""
    import ruptures

    data = pd.DataFrame(case.data)
    size = data.abs().rolling(41, center=True, min_periods=1).mean()
    plain, z = ((each / each.std()).fillna(0).clip(-4, 4).to_numpy() for each in (data, data / size))
    (dates, series), found = z.shape, {}
    modes = z @ np.linalg.svd(z, full_matrices=False)[2][:6].T
    pairs = (z[:, :, None] * z[:, None])[:, *np.triu_indices(series, 1)] if series <= 60 else modes**2
    signals = {"normal": plain[:, :30], "normal, scaled": z[:, :30], "normal, modes": modes, "l2, products": pairs}
    for name, signal in (signals | {"rank, products": pairs[:, :15], "rbf": z}).items():
        width, cost = signal.shape[1], name.partition(",")[0]
        search = ruptures.Binseg(cost, min_size=max(15, 2 * width * (cost == "normal")), jump=max(dates // 150, 1))
        search, breaks, found[name] = search.fit(signal / signal.std(axis=0)), [dates], []
        free = {"normal": width * (width + 1) / 2, "rbf": 0}.get(cost, width)
        for count in range(1, MOST_BREAKS + 1):
            try:
                more = search.predict(count)
            except ruptures.exceptions.BadSegmentationParameters:
                break
            gain = search.cost.sum_of_costs(breaks) - search.cost.sum_of_costs(more)
            found[name] += [((gain - free) / np.sqrt(max(free, 1)), date) for date in set(more) - set(breaks)]
            breaks = more
    return found


def scored(case: Truth, with_peer: bool) -> dict[str, Any]:
    fit, near = tvchol.fit(pd.DataFrame(case.data), **RUN), NEAR * len(case.data)
    lines = fit.changes().query("kind == 'correlation'")
    steps = case.steps if case.clearness >= CLEAR and case.course in ("step", "spell") else []
    held = [lines.eval(f"earliest <= {step} <= latest").any() for step in steps]
    flagged = np.triu(fit.difference(~case.changed, case.changed)["q_value"].values < 0.1, 1)
    path, changed = correlation(case.covariance), case.changed[case.kept]
    is_still = np.abs(path[changed].mean(axis=0) - path[~changed].mean(axis=0)) < 1e-9
    return {
        "name": case.name,
        "is_still": np.ptp(path, axis=0).max() < 1e-9,
        "lines": len(lines),
        "steps": steps,
        "near": near,
        "held": held,
        "listed": [
            is_held or (abs(lines["date"] - step) <= near).any() for step, is_held in zip(steps, held, strict=True)
        ],
        "flagged": flagged.sum(),
        "wrongly": (flagged & is_still).sum(),
        "peer": _peer(case) if with_peer and (len(steps) or not case.expected) else {},
    }


def report(table: pd.DataFrame) -> None:
    still, listed, held = table[table["is_still"]], *(np.concatenate(table[name]) > 0 for name in ("listed", "held"))
    flagged, wrongly = table["flagged"], table["wrongly"]
    print(
        f"Of {len(listed)} clear steps {listed.mean():.0%} are listed, and {held[listed].mean():.0%} of their "
        f"intervals hold the date.\nOf {len(still)} truths with no change of correlation, "
        f"{(still['lines'] > 0).mean():.0%} get such a line.\nOf {flagged.sum()} pairs with a q_value under 0.1, "
        f"{wrongly.sum() / flagged.sum():.1%} have not changed; as a mean over the truths, "
        f"{(wrongly / flagged.clip(1)).mean():.1%}."
    )
    for cost in still["peer"].iloc[0]:
        penalty = np.quantile([max(each[cost], default=[-np.inf])[0] for each in still["peer"]], 1 - FALSE_ALARMS)
        found = [
            any(gain > penalty and abs(date - step) <= line.near for gain, date in line.peer[cost])
            for line in table.itertuples()
            for step in line.steps
        ]
        print(f"ruptures, {cost}: {np.mean(found):.0%} are listed")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=60, help="truths from each generator")
    parser.add_argument("--generator", help="a Python file with another truth(seed), whose truths are added")
    parser.add_argument("--peers", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    other, seeds = options.generator and runpy.run_path(options.generator)["truth"], range(options.count)
    cases = [truth(options.seed + seed) for seed in seeds] + [
        borrowed(other(options.seed + seed)) for seed in seeds if other
    ]
    report(pd.DataFrame([scored(case, options.peers) for case in cases]))
