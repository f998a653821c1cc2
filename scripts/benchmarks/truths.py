"""Panels whose covariance path is known, and shapes of one correlation."""

from pathlib import Path

import numpy as np

DATES = 750
KINDS = ("constant10", "factor10", "factor40", "crisis10", "blocks10", "ccc10", "chain10", "wishart10", "dcc10")
LARGE_KINDS = ("factor100", "market100", "crisis100", "blocks100", "chain100")
CHANGING_KINDS = ("brief20", "pairs20", "cycle10")
PERIOD = 12


def stride(series: int) -> int:
    """Between the dates at which the truth is kept."""
    return 25 if series >= 100 else 10


def _ar1(generator, persistence, *shape):
    """Unit variance, as (DATES, *shape)."""
    path = generator.normal(size=(DATES, *shape))
    for t in range(1, DATES):
        path[t] = persistence * path[t - 1] + np.sqrt(1 - persistence**2) * path[t]
    return path


def _equal(correlation, series):
    return np.multiply.outer(correlation, 1 - np.eye(series)) + np.eye(series)


def _dcc(generator, series):
    target, variance = _equal(0.4, series), np.ones(series)
    moving, data, path = target, [], []
    for _ in range(DATES):
        size = np.sqrt(variance / moving.diagonal())
        path.append(moving * np.outer(size, size))
        data.append(np.linalg.cholesky(path[-1]) @ generator.normal(size=series))
        standard = data[-1] / np.sqrt(variance)
        moving = 0.01 * target + 0.02 * np.outer(standard, standard) + 0.97 * moving
        variance = 0.02 + 0.07 * data[-1] ** 2 + 0.91 * variance
    return np.array(data), np.array(path)


def _market(generator, series):
    """A market with drifting loadings, six sectors, five close pairs and t(6) errors. All variances share one swing."""
    swing, places = 0.5 * _ar1(generator, 0.985, 1), np.arange(series)
    loadings = np.zeros((DATES, series, 12))
    loadings[:, :, 0] = generator.normal(1, 0.3, series) + 0.2 * _ar1(generator, 0.995, series)
    loadings[:, places, 1 + generator.integers(6, size=series)] = generator.normal(0.6, 0.15, series)
    loadings[:, generator.permutation(series)[:10], 7 + np.arange(10) // 2] = 1.0
    sizes = np.exp((swing + 0.5 * _ar1(generator, 0.98, 12)) / 2)
    own = np.exp((swing + generator.normal(0, 0.4, series) + 0.5 * _ar1(generator, 0.97, series)) / 2)
    root = np.concatenate([loadings * sizes[:, None], own[:, None] * np.eye(series)], axis=2)
    errors = generator.standard_t(6, (DATES, series + 12, 1)) / np.sqrt(1.5)
    return (root @ errors)[..., 0], root @ root.swapaxes(1, 2)


def _covariance_path(kind, series, generator):
    share, places = np.arange(DATES) / DATES, np.arange(series)
    if kind == "constant":
        return _equal(np.full(DATES, 0.5), series)
    if kind == "factor":
        loadings = generator.normal((0.8, 0), (0.25, 0.5), (series, 2))
        noise = np.exp(-0.5 + 0.6 * _ar1(generator, 0.97, series))[:, None] * np.eye(series)
        return loadings * np.exp(0.8 * _ar1(generator, 0.98, 1, 2)) @ loadings.T + noise
    if kind == "crisis":
        during = (share >= 0.4) & (share < 0.6)
        return _equal(np.where(during, 0.7, 0.25), series) * np.where(during, 4, 1)[:, None, None]
    if kind == "blocks":
        block = np.where(share[:, None] < 0.5, places < series // 2, places % 2)
        return 0.6 * (block[:, None] == block[:, :, None]) + 0.4 * np.eye(series)
    if kind == "brief":  # a third of the series share a factor of their own for 60 dates
        during, members = (share >= 0.6) & (share < 0.68), generator.permutation(series) < series // 3
        return _equal(0.3, series) + 2.0 * during[:, None, None] * np.outer(members, members)
    if kind == "pairs":  # beside a market, three pairs' own correlations swing from -0.7 to 0.7
        path = np.tile(0.5 + np.eye(series), (DATES, 1, 1))
        for first, second in generator.permutation(series)[:6].reshape(3, 2):
            swing = 0.7 * np.sin(2 * np.pi * (1.5 * share + generator.random()))
            path[:, first, second] = path[:, second, first] = 0.5 + swing
        return path
    if kind == "cycle":
        return _equal(0.4 + 0.3 * np.cos(2 * np.pi * np.arange(DATES) / PERIOD), series)
    if kind == "ccc":
        size = np.exp(0.35 * _ar1(generator, 0.98, series))
        return _equal(0.5, series) * size[:, None] * size[:, :, None]
    if kind == "chain":
        places = generator.permutation(series)
        return (0.45 + 0.4 * np.sin(3 * np.pi * share))[:, None, None] ** np.abs(places - places[:, None])
    root = _ar1(generator, 0.995, series, series + 2)
    return root @ root.swapaxes(1, 2) / (series + 2) + 0.3 * np.eye(series)


def simulate(name: str, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Data (DATES, N), and their covariance at the dates that `stride` gives."""
    kind, generator = (
        name.rstrip("0123456789"),
        np.random.default_rng([seed, (KINDS + LARGE_KINDS + CHANGING_KINDS).index(name)]),
    )
    series = int(name.removeprefix(kind))
    if kind in ("dcc", "market"):
        data, path = (_dcc if kind == "dcc" else _market)(generator, series)
    else:
        path = _covariance_path(kind, series, generator)
        data = (np.linalg.cholesky(path) @ generator.normal(size=(DATES, series, 1)))[..., 0]
    return data, path[:: stride(series)]


def load_truths(name: str, folder: Path | None, count: int, seed: int = 0) -> list[tuple[np.ndarray, np.ndarray]]:
    """From NAME.npz, with `data (set, date, series)` and `covariance (set, date, row, col)`; or simulated."""
    if folder is None:
        return [simulate(name, seed + number) for number in range(count)]
    file = np.load(folder / f"{name}.npz")
    return list(zip(file["data"].astype(float), file["covariance"].astype(float), strict=True))
