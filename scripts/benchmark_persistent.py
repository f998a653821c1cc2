"""Fits with lags, beside statsmodels' VAR. Give the files for the parts that you want."""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.tsa.api import VAR

import tvchol
from tvchol import Model

HORIZON, WINDOW, TEST_DATES = 10, 200, 60
PLAIN = {"coefficients": "constant", "volatility": "constant", "errors": "normal", "common_scale": False}


def least_squares_total(values: np.ndarray) -> float:
    """Diebold and Yilmaz's total connectedness, from a VAR with four lags."""
    fit = VAR(values).fit(4)
    shares = np.sum((fit.ma_rep(HORIZON - 1) @ fit.sigma_u) ** 2, axis=0) / fit.sigma_u.diagonal()
    return 100 * (1 - np.mean(shares.diagonal() / shares.sum(axis=1)))


def connectedness(panel: pd.DataFrame) -> None:
    values = panel.to_numpy()
    constant = tvchol.fit(panel, model=Model(lags=4, **PLAIN), dates=[panel.index[-1]], seed=1, progress=False)
    print(f"Total connectedness, constant model: {constant.connectedness(HORIZON)['total'].values[0]:.2f}")
    reference = VAR(values).fit(4)
    with warnings.catch_warnings(action="ignore", category=FutureWarning):  # statsmodels is renaming `seed`
        again = np.mean([least_squares_total(reference.simulate_var(len(panel), seed=seed)) for seed in range(200)])
    print(f"  least squares: {least_squares_total(values):.2f}; on panels simulated from that fit: {again:.2f}")
    dynamic = tvchol.fit(panel, model=Model(lags=4), dates="ME", seed=1, progress=False)
    total = dynamic.connectedness(HORIZON)["total"].to_series().rename("tvchol").to_frame()
    total["windows"] = [
        least_squares_total(values[end - WINDOW : end]) if end >= WINDOW else np.nan
        for end in panel.index.get_indexer(total.index) + 1
    ]
    print(total.groupby(total.index.year).mean().T.round(1).to_string())


def scores(panel: pd.DataFrame) -> None:
    """The peers are fitted again for each date, and tvchol is not."""
    first, values, peers = len(panel) - TEST_DATES, panel.to_numpy(), []
    fit = tvchol.fit(panel.iloc[:first], model=Model(lags=2), seed=1, progress=False)
    for date in range(first, len(panel)):
        var, past = VAR(values[:date]).fit(2), values[:date]
        laws = (var.forecast(past[-2:], 1)[0], var.sigma_u), (past[-1], np.cov(np.diff(past, axis=0).T))
        peers.append([stats.multivariate_normal.logpdf(values[date], *law) for law in laws])
    ours = fit.filter(panel.iloc[first:])["log_score"].mean()
    print("Log score: tvchol {:.2f}, constant VAR {:.2f}, random walk {:.2f}".format(ours, *np.mean(peers, axis=0)))


def _crps(draws: np.ndarray, outcome: np.ndarray) -> np.ndarray:
    ordered, ranks = np.sort(draws, axis=0), np.linspace(-1, 1, len(draws))[:, None, None]
    return np.abs(draws - outcome).mean(axis=0) - (ranks * ordered).mean(axis=0)


def intervals(panel: pd.DataFrame) -> None:
    """Both are fitted again every fourth date. In between, tvchol filters, and least squares is fitted again too."""
    values, found, generator = panel.to_numpy(), [], np.random.default_rng(0)
    for date in range(len(panel) - TEST_DATES, len(panel)):
        if (len(panel) - date) % 4 == 0:
            fit = tvchol.fit(panel.iloc[:date], model=Model(lags=2), seed=1, dates="latest", progress=False)
            tracker = fit.track(particles=1024)
        var, outcome = VAR(values[:date]).fit(2), np.vstack([values[date:], np.full((12, panel.shape[1]), np.nan)])[:12]
        size = np.sqrt(np.einsum("hii->hi", var.mse(12)))
        theirs = var.forecast(values[date - 2 : date], 12) + size * generator.normal(size=(4096, *size.shape))
        ours = tracker.forecast(12, paths=4096)["paths"].values
        low, high = np.quantile(ours, (0.05, 0.95), axis=0)
        covered = np.where(np.isnan(outcome), np.nan, (low < outcome) & (outcome < high))
        found.append([covered, _crps(ours, outcome), _crps(theirs, outcome)])
        tracker.update(panel.iloc[[date]])
    table = pd.DataFrame(
        np.nanmean(found, axis=(0, 3)), ["90% intervals cover", "CRPS", "CRPS of least squares"], range(1, 13)
    )
    print(table[[1, 4, 12]].round(3).to_string())
    whole = tvchol.fit(panel, model=Model(lags=2), seed=1, dates=8, progress=False)
    print(f"Explosive draws: {float(whole.impulse_response(0)['explosive'].mean()):.1%}")


def cost(panel: pd.DataFrame) -> None:
    tvchol.fit(panel.iloc[:, :2], model=Model(lags=2), seed=1, progress=False)  # compile
    for lags in (0, 2):
        started = time.process_time()
        with warnings.catch_warnings(action="default" if lags else "ignore"):
            fit = tvchol.fit(panel, model=Model(lags=lags), dates=50, seed=1, progress=False)
        print(
            f"lags={lags}: {time.process_time() - started:.0f} CPU s, worst R-hat {fit.diagnostics()['rhat'].max():.3f}"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--connectedness", metavar="FILE", help="daily log variances of a few markets")
    parser.add_argument("--scores", metavar="FILE", help=f"macro series; the last {TEST_DATES} dates are predicted")
    parser.add_argument("--intervals", metavar="FILE", help="the same, predicted up to 12 dates ahead")
    parser.add_argument("--cost", metavar="FILE", help="a wide panel, to fit with two lags and without")
    options = parser.parse_args()
    for part in (connectedness, scores, intervals, cost):
        if file := getattr(options, part.__name__):
            part(tvchol.read_table(file, quiet=True))
