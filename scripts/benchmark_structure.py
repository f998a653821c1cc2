"""Structure that comes and goes: each figure over its truth, beside a rolling window and an EWMA.

Every panel has a market factor and 500 fitted dates.
Risk is the model's own, not calibrated. The peers see earlier dates only, but inside a fit the window is centred.
"""

import argparse
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import stats

import tvchol

DATES, WINDOW, DECAY = 500, 60, 0.97
RUN = {"draws": 50, "thin": 2, "tune": 100, "seed": 1, "progress": False}
Figures = dict[tuple[str, str], float]


class Panel:
    def __init__(self, series: int, seed: int) -> None:
        self.series, self.generator = series, np.random.default_rng([seed, series])
        self.beta, places = self.generator.uniform(0.7, 1.3, series), self.generator.permutation(series)
        self.sector = 1.0 * (places < max(series // 10, 10))
        self.long_short = self.sector / self.sector.sum() - (1 - self.sector) / (1 - self.sector).sum()

    def normal(self, *shape: int) -> np.ndarray:
        return self.generator.normal(size=shape)

    def draw(self, dates: int, own: np.ndarray | float = 1.0, sector: np.ndarray | float = 0.0) -> pd.DataFrame:
        common = self.normal(dates, 1) * self.beta + (sector * self.normal(dates))[:, None] * self.sector
        return pd.DataFrame(common + own * self.normal(dates, self.series))

    def sector_volatility(self, own: np.ndarray | float = 1.0) -> float:
        return np.sqrt((self.long_short @ self.beta) ** 2 + np.sum((own * self.long_short) ** 2) + 1)


def fitted(data: pd.DataFrame, dates: object = "latest") -> tvchol.Fit:
    return tvchol.fit(data, model=tvchol.Model(factors="auto"), dates=dates, **RUN)


def peers(name: str, earned: pd.Series, read: Callable[[pd.Series], float], centred: bool = False) -> Figures:
    """`read` takes a path of volatilities."""
    squares = earned**2
    rolling = squares.rolling(WINDOW, WINDOW // 2, center=centred).mean()
    return {
        (name, "rolling window"): read(rolling**0.5),
        (name, "EWMA"): read(squares.ewm(alpha=1 - DECAY).mean() ** 0.5),
    }


def _brief(panel: Panel, name: str, first: int) -> Figures:
    length = int(panel.generator.integers(40, 51))
    first = min(first, DATES - length)
    data = panel.draw(DATES, sector=1.0 * np.isin(np.arange(DATES), range(first, first + length)))
    middle, truth = first + length // 2, panel.sector_volatility()
    found = fitted(data, [50, middle]).portfolio(panel.long_short).compute()
    low, _, high = found["quantiles"].values[:, 1]
    return {
        (name, "tvchol"): found["mean"].values[1] / truth,
        (f"{name}: 90% band covers", "tvchol"): low <= truth <= high,
        (f"{name}: on a calm date", "tvchol"): found["mean"].values[0] / np.sqrt(truth**2 - 1),
    } | peers(name, data @ panel.long_short, lambda path: path[middle] / truth, centred=True)


def inside(panel: Panel) -> Figures:
    return _brief(panel, "brief factor inside the fit", 250)


def end(panel: Panel) -> Figures:
    return _brief(panel, "brief factor at its end", DATES)


def pairs(panel: Panel) -> Figures:
    """A residual correlation goes from 0.8 to -0.8, and another series has a near twin."""
    noise, tie = panel.normal(DATES, panel.series), np.where(np.arange(DATES) < DATES // 2, 0.8, -0.8)
    noise[:, 20] = tie * noise[:, 5] + 0.6 * noise[:, 20]
    data = pd.DataFrame(panel.normal(DATES, 1) + noise)
    data[25] = data[8] + 1e-3 * panel.normal(DATES)
    fit, name = fitted(data, 50), "error of a pair's change of 0.8"
    change = fit.difference(slice(0, 200), slice(300, None), series=[5, 20])["mean"].values[0, 1]
    found = {
        (name, "tvchol"): abs(change + 0.8),
        ("twin's spread", "tvchol"): float(fit.track().risk({8: 1, 25: -1}, calibrate=False)["volatility"]) / 1e-3,
    }
    for peer, path in {
        "rolling window": data[5].rolling(WINDOW, center=True),
        "EWMA": data[5].ewm(alpha=1 - DECAY),
    }.items():
        path = path.corr(data[20])
        found[name, peer] = abs(path[300::50].mean() - path[50:201:50].mean() + 0.8)
    return found | peers("twin's spread", data[8] - data[25], lambda path: path.iloc[-1] / 1e-3)


def index(panel: Panel) -> Figures:
    members, weights, name = (
        panel.draw(DATES),
        panel.generator.uniform(0.5, 1.5, panel.series),
        "index's tracking error",
    )
    weights /= weights.sum()
    members[panel.series], hedge = members @ weights + 0.03 * panel.normal(DATES), np.append(-weights, 1)
    found = fitted(members, [250]).portfolio(hedge)["mean"].values[0] / 0.03
    return {(name, "tvchol"): found} | peers(name, members @ hedge, lambda path: path[250] / 0.03, centred=True)


def tails(panel: Panel) -> Figures:
    data, name = panel.draw(DATES) * np.sqrt(2 / panel.generator.chisquare(4, (DATES, 1))), "1% shortfall under a t(4)"
    neutral = np.arange(panel.series) % 2 - 0.5
    neutral -= panel.beta * (neutral @ panel.beta) / (panel.beta @ panel.beta)
    quantile = -stats.t.ppf(0.01, 4)
    truth = stats.t.pdf(quantile, 4) / 0.01 * (4 + quantile**2) / 3 * np.linalg.norm(neutral) / np.sqrt(2)
    found = fitted(data).track().risk(neutral, levels=[0.01], calibrate=False)["expected_shortfall"].item() / truth
    return {(name, "tvchol"): found} | peers(
        name, data @ neutral, lambda path: 2.665 * path.iloc[-1] / truth
    )  # as normals


def _mean_correlation(covariance: np.ndarray, others: np.ndarray) -> float:
    size = np.sqrt(covariance.diagonal()[others])
    return (covariance[np.ix_(others, others)] / np.outer(size, size))[np.triu_indices(len(size), 1)].mean()


def later(panel: Panel) -> Figures:
    """A truth that the model suits. After the fit a factor begins, or the quietest series breaks away."""
    own, others = np.where(np.arange(panel.series) == 3, 0.2, 1), np.arange(panel.series) != 3
    fit, name = fitted(past := panel.draw(DATES, own)), "new factor, 60 to 140 dates on"
    new, truth = panel.draw(140, own, sector=1.0), panel.sector_volatility(own)
    found = {
        ("fits with any finding", "tvchol"): len(fit.check()) > 0,
        (name, "tvchol"): fit.filter(new.to_numpy(), weights=panel.long_short, particles=256, calibrate=False)[
            "portfolio_volatility"
        ]
        .values[60:]
        .mean()
        / truth,
    }
    earned = pd.concat([past, new], ignore_index=True) @ panel.long_short
    found |= peers(name, earned, lambda path: path[DATES + 59 : -1].mean() / truth)
    new, name = panel.draw(120, own := np.where(others, 1, 2)), "error of the others' correlation after a breakaway"
    truth = _mean_correlation(np.outer(panel.beta, panel.beta) + np.diag(own**2), others)
    estimates = {"tvchol": fit.filter(new.to_numpy(), particles=256)["covariance"].values[60:].mean(axis=0)}
    for peer, weights in {
        "rolling window": np.arange(120) >= 120 - WINDOW,
        "EWMA": DECAY ** np.arange(120)[::-1],
    }.items():
        estimates[peer] = np.cov(new.T, aweights=weights)
    return found | {(name, who): abs(_mean_correlation(each, others) - truth) for who, each in estimates.items()}


def members(panel: Panel) -> Figures:
    """Five times all the series are replaced, after 80 dates. Then the market's volatility triples for 40."""
    count, market = (
        panel.series,
        panel.normal(DATES + 440, 1) * np.where(np.arange(DATES + 440) < DATES + 400, 1, 3)[:, None],
    )
    data = pd.DataFrame(market * np.tile(panel.beta, 6) + panel.normal(len(market), 6 * count))
    living, ratios, earned = data.columns[:count], [], data.mean(axis=1)
    tracker = fitted(data.loc[: DATES - 1, living]).track(particles=256)

    def truth(size: float) -> float:
        return np.sqrt((size * panel.beta.mean()) ** 2 + 1 / count)

    for turn in range(1, 6):
        dates, new = data.iloc[DATES + 80 * (turn - 1) : DATES + 80 * turn], data.columns[count * turn :][:count]
        tracker.update(dates[living])
        tracker.add(dates[new])
        tracker.drop(living)
        living = new
        ratios.append(float(tracker.risk(np.full(count, 1 / count), calibrate=False)["volatility"]) / truth(1))
    tracker.update(data.loc[DATES + 400 :, living])
    found = {(f"after {turn} changes of all members", "tvchol"): ratio for turn, ratio in enumerate(ratios, 1)}
    found["then in a crisis", "tvchol"] = float(
        tracker.risk(np.full(count, 1 / count), calibrate=False)["volatility"]
    ) / truth(3)
    return found | peers("then in a crisis", earned, lambda path: path.iloc[-1] / truth(3))


CASES = {case.__name__: case for case in (inside, end, pairs, index, tails, later, members)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, nargs="+", default=(30, 200))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    options = parser.parse_args()
    warnings.simplefilter("ignore", tvchol.TvcholWarning)
    for series in options.series:
        for case in options.cases:
            runs = [CASES[case](Panel(series, options.first_seed + seed)) for seed in range(options.seeds)]
            for (name, who), values in pd.DataFrame(runs, dtype=float).items():
                print(
                    f"{series} series, {name}, {who}: {values.mean():.3f} ({values.min():.2f} to {values.max():.2f})",
                    flush=True,
                )
