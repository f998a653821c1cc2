"""A static factor model fitted to the dates themselves, so that nothing grows with the square of the series.

x[t] = L f[t] + noise,        f ~ N(0, I),        Var noise = diag(psi)
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

MOST_FACTORS = 20  # that are chosen unasked
LEAST_NOISE = 0.03  # of a series' variance, or one series would become a factor
_MARGIN = 1.15  # over Marchenko and Pastur's edge, which assumes that the noise's variance never changes
_ROUNDS, _LAST_ROUNDS = 12, 25
_KRYLOV_STEPS = 12
_MOST_GENERATIONS, _LEAST_OWN_DATES = 20, 10


class FactorModel(NamedTuple):
    loadings: NDArray  # (N, K) the strongest factor first
    noise: NDArray  # (N,)

    @property
    def covariance(self) -> NDArray:
        return self.loadings @ self.loadings.T + np.diag(self.noise)

    def score_weights(self, series: NDArray) -> NDArray:
        """E[factors | these series] = (I + L' L / noise)^-1 L' (series / noise)"""
        scaled = self.loadings[series].T / self.noise[series]
        return np.linalg.solve(np.eye(len(scaled)) + scaled @ self.loadings[series], scaled)

    def log_likelihood(self) -> float:
        """Of a date, over that of independent series."""
        information = self.loadings.T / self.noise @ self.loadings
        total = np.log(self.noise + np.sum(self.loadings**2, axis=1)).sum()
        return (total - np.log(self.noise).sum() - np.linalg.slogdet(np.eye(len(information)) + information)[1]) / 2


class _Data(NamedTuple):
    x: NDArray  # (T, N) of unit variance, with zeros in the gaps
    seen: NDArray  # (T, N) ones and zeros
    whole: NDArray  # (N,) whether a series has no gaps
    counts: NDArray  # (N,) whether it has a say in the factors
    least_noise: float


def _outer(rows: NDArray) -> NDArray:
    return (rows[:, :, None] * rows[:, None]).reshape(len(rows), -1)


def _posterior(data: _Data, model: FactorModel) -> tuple[NDArray, NDArray]:
    """The mean (T, K) and covariance (T or 1, K, K) of the factors."""
    scaled, count = model.loadings * np.sqrt(data.counts / model.noise)[:, None], model.loadings.shape[1]
    information = (np.eye(count) + scaled[data.whole].T @ scaled[data.whole])[None]
    if not data.whole.all():
        information = information + (data.seen[:, ~data.whole] @ _outer(scaled[~data.whole])).reshape(-1, count, count)
    spread = np.linalg.inv(information)
    return (spread @ (data.x @ (model.loadings * (data.counts / model.noise)[:, None]))[..., None])[..., 0], spread


def _improved(data: _Data, model: FactorModel) -> FactorModel:
    """One round of the EM algorithm. Rescaling the factors to unit variance makes it converge far sooner."""
    (mean, spread), count = _posterior(data, model), model.loadings.shape[1]
    cross, dates, gappy = data.x.T @ mean, data.seen.sum(axis=0), ~data.whole
    moments = mean.T @ mean + len(mean) * spread.mean(axis=0)
    loadings = np.linalg.solve(moments, cross.T).T
    if gappy.any():
        seen_moments = (data.seen[:, gappy].T @ (_outer(mean) + spread.reshape(len(spread), -1))).reshape(
            -1, count, count
        )
        # A short series leans on what is usual for the others, or it would be fitted exactly.
        usual, ridge = np.median(model.loadings, axis=0), 1 / (model.loadings.var(axis=0) + 0.01)
        loadings[gappy] = np.linalg.solve(seen_moments + np.diag(ridge), (cross[gappy] + ridge * usual)[..., None])[
            ..., 0
        ]
        cross[gappy] = 2 * cross[gappy] - (seen_moments @ loadings[gappy, :, None])[..., 0]
    noise = (1 - np.sum(loadings * cross, axis=1) / dates).clip(data.least_noise)
    return FactorModel(loadings @ np.linalg.cholesky(moments / len(mean)), noise)


def _next_factor(data: _Data, model: FactorModel) -> tuple[float, NDArray]:
    """The largest eigenvalue of psi^-1/2 S psi^-1/2 that the factors leave, and its vector."""
    root, dates = np.sqrt(model.noise), data.seen.sum(axis=0)
    left = data.x - _posterior(data, model)[0] @ model.loadings.T * data.seen if model.loadings.size else data.x
    left = left * (data.counts / root / np.sqrt(dates))
    basis = np.linalg.qr(left.T @ np.random.default_rng(0).normal(size=(len(left), min(2, len(root)))))[0]
    block = basis
    for _ in range(min(_KRYLOV_STEPS, len(root) // 2)):
        basis = np.linalg.qr(np.hstack([basis, left.T @ (left @ block)]))[0]
        block = basis[:, -2:]
    _, values, vectors = np.linalg.svd(left @ basis, full_matrices=False)
    return float(values[0] ** 2), basis @ vectors[0]


def _with_other_generations(data: _Data, model: FactorModel, loadings: NDArray) -> NDArray:
    """An eigenvector lives on one set of series that share dates. Those that replace them start from their own."""
    for _ in range(_MOST_GENERATIONS):
        information = data.seen @ (loadings**2 * data.counts)
        blind = (information < 0.05 * information.max()) & (data.seen @ data.counts > 1)
        new = data.counts & (data.seen[blind].sum(axis=0) > np.maximum(0.5 * data.seen.sum(axis=0), _LEAST_OWN_DATES))
        if new.sum() < 2:
            break
        value, vector = _next_factor(data._replace(counts=new), model)
        vector *= np.sign(vector.sum() * loadings.sum() + 1e-300)
        loadings = np.where(new, vector * np.sqrt(model.noise * max(value - 1, 0.1)), loadings)
    return loadings


def fit_factor_model(
    values: NDArray, count: int | None, counts: NDArray, most: int | None = None, least_noise: float = LEAST_NOISE
) -> FactorModel:
    """With `count` factors, or with as many as stand out from the noise. Only the series in `counts` make them."""
    size, seen = np.sqrt(np.nanmean(values**2, axis=0)), ~np.isnan(values)
    data = _Data(np.nan_to_num(values / size), seen.astype(float), seen.all(axis=0), counts, least_noise)
    series, dates = int(counts.sum()), np.median(seen.sum(axis=0))
    model = FactorModel(np.zeros((len(size), 0)), np.ones(len(size)))
    most = min(MOST_FACTORS, series // 3) if most is None else most
    for _ in range(int(min(most, dates // 10)) if count is None else count):
        value, vector = _next_factor(data, model)
        if count is None and value < _MARGIN * (1 + np.sqrt(series / dates)) ** 2:
            break
        added = _with_other_generations(data, model, vector * np.sqrt(model.noise * max(value - 1, 0.1)))
        model = model._replace(loadings=np.column_stack([model.loadings, added]))
        for _ in range(_ROUNDS):
            model = _improved(data, model)
    for _ in range(_LAST_ROUNDS if model.loadings.size else 0):
        model = _improved(data, model)
    loadings = model.loadings @ np.linalg.eigh(model.loadings.T * (counts / model.noise) @ model.loadings)[1][:, ::-1]
    signs = np.where(np.sum(loadings**3, axis=0) < 0, -1, 1)
    return FactorModel(loadings * signs * size[:, None], model.noise * size**2)
