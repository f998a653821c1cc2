"""Peers for wide panels. For each of its settings, a peer gives the covariances of the dates after `train`."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.signal import lfilter

from benchmarks.shrinkage import nonlinear_shrinkage

Path = Iterator[np.ndarray]
_LEAST_RESPONSE = 0.03  # to a squared return


def _unit(covariance: np.ndarray) -> np.ndarray:
    return covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))


def sound_garch(series: pd.Series):
    """A GARCH(1, 1) with t errors that must respond to shocks. One fitted to a calm may not, and misses a crisis."""
    from arch.univariate import GARCH, ConstantMean, StudentsT

    class Responsive(GARCH):
        def bounds(self, resids):
            level, _, persistence = super().bounds(resids)
            return [level, (_LEAST_RESPONSE, 1.0), persistence]

    model = ConstantMean(series, volatility=Responsive(), distribution=StudentsT(), rescale=False)
    start = np.array([series.mean(), 0.02 * series.var(), 0.06, 0.92, 8.0])
    return model.fit(disp="off", show_warning=False, starting_values=start)


def _recursion(inputs: np.ndarray, decay: float, first: np.ndarray) -> np.ndarray:
    """x[t] = inputs[t - 1] + decay x[t - 1]"""
    return lfilter([1], [1, -decay], np.vstack([first, inputs[:-1]]), axis=0)


def ewma(returns: np.ndarray, train: int) -> Iterator[Path]:
    """Hundreds of series make it singular, so it is shrunk towards its diagonal."""

    def path(half_life: int, share: float) -> Path:
        decay, covariance = 0.5 ** (1 / half_life), np.cov(returns[:train].T)
        for date, today in enumerate(returns):
            if date >= train:
                yield (1 - share) * covariance + share * np.diag(covariance.diagonal())
            covariance = decay * covariance + (1 - decay) * np.outer(today, today)

    return (path(half_life, share) for half_life in (125, 500) for share in (0.05, 0.3))


def shrinkage(returns: np.ndarray, train: int) -> Iterator[Path]:
    def path(window: int) -> Path:
        return (nonlinear_shrinkage(returns[date - window : date]) for date in range(train, len(returns)))

    return map(path, (250, train))


def moving_shrinkage(returns: np.ndarray, train: int) -> Iterator[Path]:
    """Exponentially weighted volatilities, and the shrunk correlations of the returns over those."""

    def path(half_life: int) -> Path:
        decay = 0.5 ** (1 / half_life)
        size = np.sqrt(_recursion((1 - decay) * returns**2, decay, returns[:train].var(axis=0)))
        even = (returns / size).clip(-5, 5)
        for date in range(train, len(returns)):
            yield _unit(nonlinear_shrinkage(even[date - train : date])) * np.outer(size[date], size[date])

    return map(path, (10, 21, 63))


def dcc_nl(returns: np.ndarray, train: int) -> Iterator[Path]:
    """Engle, Ledoit and Wolf's: a shrunk target, and a likelihood over neighbouring pairs."""
    size = np.empty(returns.shape)
    for at, own in enumerate(returns.T):
        _, level, response, decay, _ = sound_garch(pd.Series(own[:train])).params
        size[:, at] = np.sqrt(_recursion(level + response * own[:, None] ** 2, decay, own[:train].var())[:, 0])
    even = returns / size
    target, first, second = _unit(nonlinear_shrinkage(even[:train])), even[:train, :-1], even[:train, 1:]

    def misfit(both: np.ndarray) -> float:
        a, b = both[0], both[1] - both[0]
        parts = ((first**2, 1.0), (second**2, 1.0), (first * second, target.diagonal(1)))
        one, other, cross = (_recursion((1 - a - b) * mean + a * own, b, mean + 0 * own[0]) for own, mean in parts)
        r = cross / np.sqrt(one * other)
        return np.mean(np.log1p(-(r**2)) + (first**2 + second**2 - 2 * r * first * second) / (1 - r**2))

    a, kept = minimize(misfit, [0.01, 0.97], bounds=[(1e-4, 0.1), (0.5, 0.999)], method="Nelder-Mead").x

    def path() -> Path:
        moving = target
        for date, today in enumerate(even):
            if date >= train:
                yield _unit(moving) * np.outer(size[date], size[date])
            moving = (1 - kept) * target + a * np.outer(today, today) + (kept - a) * moving

    return iter([path()])


PEERS = {"EWMA": ewma, "nonlinear shrinkage": shrinkage, "with moving volatilities": moving_shrinkage, "DCC-NL": dcc_nl}
