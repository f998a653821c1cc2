"""Kalli and Griffin's (2014) normal-gamma autoregressive regression, to compare with.

A coefficient is sqrt(psi[t]) times a unit AR(1). psi is its mean times an autoregressive gamma process g with mean 1:

    count[t] ~ Poisson(rho c g[t]),   g[t + 1] ~ Gamma(shape + count[t], rate c),   c = shape / (1 - rho)

The error variance is one more such process, kept in the last column.
The moves are our own, so their time says nothing about the authors' code.

The paper gives no settings. These agree with a public copy of Kalli and Griffin's MATLAB code, but for the 0.1 and the
2 in the third, which are from Carl Gower's published example. The data are centred, so there is no intercept.

- The persistence of each AR(1) and each psi is Beta(77.6, 2.4); for the error variance, Beta(38, 2).
- The shape of each psi has a density proportional to s / (0.5 + s)^4; for the error variance, Gamma(3, 1).
- The mean of each psi is a gamma whose shape is exponential with mean 0.1, and whose mean has a density proportional to
  (m + 2)^-3.
- The mean of the error variance has a density proportional to (1 + m)^-1.5.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded, solve_banded
from scipy.special import expit, gammaln, logit

_TINY = 1e-100


class Settings(NamedTuple):
    sparsity: float = 0.1  # prior mean of the shape of the means' gamma distribution
    size: float = 1.0  # half the prior mean of that distribution's mean
    persistence: tuple[float, float] = (77.6, 2.4)  # Beta, for each AR(1) and each rho
    variance_persistence: tuple[float, float] = (38.0, 2.0)

    def rho_prior(self, regressors: int) -> np.ndarray:
        return np.array([self.persistence] * regressors + [self.variance_persistence]).T


@dataclass
class State:
    unit: np.ndarray  # (T, p)
    phi: np.ndarray  # (p,)
    g: np.ndarray  # (T, p + 1)
    count: np.ndarray  # (T - 1, p + 1)
    log_mean: np.ndarray  # (p + 1,), as are the next two
    shape: np.ndarray
    rho: np.ndarray
    shared: np.ndarray  # the logs of the shape and mean of the coefficients' means

    @property
    def psi(self) -> np.ndarray:
        return self.g * np.exp(self.log_mean)

    @property
    def beta(self) -> np.ndarray:
        return np.sqrt(self.psi[:, :-1]) * self.unit


def from_prior(rng: np.random.Generator, dates: int, p: int, settings: Settings) -> State:
    star, mean = rng.exponential(settings.sparsity), 2 * settings.size * rng.pareto(2)
    log_mean = np.log(rng.gamma(star + 1, mean / star, p)) + np.log(rng.random(p)) / star
    shape = np.append(0.5 * rng.gamma(2, size=p) / rng.gamma(2, size=p), rng.gamma(3))
    phi, rho = rng.beta(*settings.persistence, p), rng.beta(*settings.rho_prior(p))
    unit, g, count, rate = [rng.normal(size=p)], [rng.gamma(shape, 1 / shape)], [], shape / (1 - rho)
    for _ in range(dates - 1):
        unit.append(phi * unit[-1] + np.sqrt(1 - phi**2) * rng.normal(size=p))
        count.append(rng.poisson(rho * rate * g[-1]))
        g.append(rng.gamma(shape + count[-1], 1 / rate))
    log_mean, shared = np.append(log_mean, np.log(rng.pareto(0.5))), np.log([star, mean])
    return State(np.array(unit), phi, np.maximum(g, _TINY), np.array(count), log_mean, shape, rho, shared)


def _accepts(rng: np.random.Generator, gain: np.ndarray) -> np.ndarray:
    return np.log(rng.random(np.shape(gain))) < gain


def _step(rng: np.random.Generator, value: np.ndarray, log_density) -> np.ndarray:
    """A random walk for each element apart, with a step of random size so that nothing needs tuning."""
    new = value + rng.normal(size=np.shape(value)) * np.exp(rng.uniform(-3.5, 0.7, np.shape(value)))
    return np.where(_accepts(rng, log_density(new) - log_density(value)), new, value)


def _log_gamma(log_value, shape, rate):
    """The density of the log."""
    return shape * (np.log(rate) + log_value) - rate * np.exp(log_value) - gammaln(shape)


def _update_unit(rng: np.random.Generator, state: State, y: np.ndarray, x: np.ndarray) -> None:
    """All the AR(1) paths at once, from their banded precision."""
    (dates, p), psi = x.shape, state.psi
    loading, stiffness = x * np.sqrt(psi[:, :-1] / psi[:, -1:]), 1 / (1 - state.phi**2)
    bands = np.zeros((p + 1, dates, p))
    for gap in range(p):
        bands[p - gap, :, gap:] = loading[:, gap:] * loading[:, : p - gap]
    bands[p] += stiffness
    bands[p, 1:-1] += stiffness * state.phi**2
    bands[0, 1:] = -stiffness * state.phi
    root = cholesky_banded(bands.reshape(p + 1, -1), check_finite=False)
    mean = cho_solve_banded((root, False), (loading * (y / np.sqrt(psi[:, -1]))[:, None]).ravel(), check_finite=False)
    state.unit = (mean + solve_banded((0, p), root, rng.normal(size=x.size), check_finite=False)).reshape(x.shape)


def _update_scales(rng: np.random.Generator, state: State, y: np.ndarray, x: np.ndarray) -> None:
    """Each g[t] is proposed from its prior given the counts; then each process's mean takes a step."""
    rate, counts = state.shape / (1 - state.rho), np.pad(state.count, ((1, 1), (0, 0)))
    rates = np.vstack([state.shape + state.rho * rate, *[rate * (1 + state.rho)] * (len(y) - 2), rate])
    proposed = np.maximum(rng.gamma(state.shape + counts[:-1] + counts[1:], 1 / rates), _TINY)
    residual, variance, (star, mean) = y - np.sum(x * state.beta, axis=1), state.psi[:, -1], np.exp(state.shared)
    for j in range(x.shape[1] + 1):
        is_variance = j == x.shape[1]
        effect = 0.0 if is_variance else x[:, j] * state.unit[:, j]
        residual = residual + effect * np.sqrt(state.g[:, j] * np.exp(state.log_mean[j]))

        def fit(g, log_mean, effect=effect, target=residual, is_variance=is_variance):
            psi = g * np.exp(log_mean)
            return -0.5 * (
                np.log(psi) + target**2 / psi if is_variance else (target - effect * psi**0.5) ** 2 / variance
            )

        def density(log_mean, j=j, is_variance=is_variance):
            prior = (
                log_mean - 1.5 * np.logaddexp(0, log_mean) if is_variance else _log_gamma(log_mean, star, star / mean)
            )
            return prior + fit(state.g[:, j], log_mean).sum()

        taken = _accepts(rng, fit(proposed[:, j], state.log_mean[j]) - fit(state.g[:, j], state.log_mean[j]))
        state.g[taken, j] = proposed[taken, j]
        state.log_mean[j] = _step(rng, state.log_mean[j], density)
        residual = residual - effect * np.sqrt(state.g[:, j] * np.exp(state.log_mean[j]))


def _update_counts(rng: np.random.Generator, state: State) -> None:
    pull = np.log(state.rho * (state.shape / (1 - state.rho)) ** 2) + np.log(state.g[1:]) + np.log(state.g[:-1])
    new = state.count + np.rint(rng.normal(size=pull.shape) * (1 + np.exp(pull / 4))).astype(int)
    now, then = (k * pull - gammaln(k + 1) - gammaln(state.shape + k) for k in (state.count, new.clip(0)))
    state.count = np.where((new >= 0) & _accepts(rng, then - now), new, state.count)


def _update_parameters(rng: np.random.Generator, state: State, settings: Settings) -> None:
    log_g, unit, p = np.log(state.g), state.unit, len(state.phi)

    def process(shape, rho):
        rate = shape / (1 - rho)
        poisson = state.count * np.log(rho * rate) - rho * rate * state.g[:-1]
        return _log_gamma(log_g[0], shape, shape) + (poisson + _log_gamma(log_g[1:], shape + state.count, rate)).sum(0)

    def of_shape(log):
        prior = np.append(2 * log[:-1] - 4 * np.log(0.5 + np.exp(log[:-1])), _log_gamma(log[-1], 3, 1))
        return prior + process(np.exp(log), state.rho)

    def beta(odds, prior):
        return prior[0] * np.log(expit(odds)) + prior[1] * np.log(expit(-odds))

    def of_phi(odds):
        phi = expit(odds)
        misfit = np.log1p(-(phi**2)) + (unit[1:] - phi * unit[:-1]) ** 2 / (1 - phi**2)
        return beta(odds, settings.persistence) - 0.5 * misfit.sum(axis=0)

    def of_shared(star, mean):
        prior = star - np.exp(star) / settings.sparsity + mean - 3 * np.log(np.exp(mean) + 2 * settings.size)
        return prior + _log_gamma(state.log_mean[:-1], np.exp(star), np.exp(star - mean)).sum()

    state.shape = np.exp(_step(rng, np.log(state.shape), of_shape))
    rho_prior = settings.rho_prior(p)
    state.rho = expit(_step(rng, logit(state.rho), lambda at: beta(at, rho_prior) + process(state.shape, expit(at))))
    state.phi = expit(_step(rng, logit(state.phi), of_phi))
    state.shared[0] = _step(rng, state.shared[0], lambda star: of_shared(star, state.shared[1]))
    state.shared[1] = _step(rng, state.shared[1], lambda mean: of_shared(state.shared[0], mean))


def sweep(rng: np.random.Generator, state: State, y: np.ndarray, x: np.ndarray, settings: Settings) -> None:
    _update_unit(rng, state, y, x)
    _update_scales(rng, state, y, x)
    _update_counts(rng, state)
    _update_parameters(rng, state, settings)


def posterior_mean(y: np.ndarray, x: np.ndarray, sweeps: int, seed: int) -> np.ndarray:
    """Of the coefficients, as (T, p), from the second half of the sweeps. The data should be standardised."""
    rng, (dates, p), total = np.random.default_rng(seed), x.shape, np.zeros(x.shape)
    near_one, ones = np.full(p + 1, 0.97), np.ones((dates, p + 1))
    log_mean = np.log([0.01] * p + [0.2])
    state = State(
        0 * x, near_one[1:], ones, 32 * ones[1:].astype(int), log_mean, ones[0].copy(), near_one, np.log([0.1, 0.01])
    )
    for number in range(sweeps):
        sweep(rng, state, y, x, Settings())
        total += state.beta * (number >= sweeps // 2)
    return total / (sweeps - sweeps // 2)


def geweke_scores(chains: int, steps: int, seed: int = 0, believed: Settings | None = None) -> dict[str, float]:
    """Each chain starts in the prior and must stay there. A sampler that has `believed` other settings should not."""
    rng, settings = np.random.default_rng(seed), Settings(2.0, 0.5, (4.0, 2.0), (5.0, 2.0))
    x, changes = rng.normal(size=(5, 2)), []

    def statistics(state: State) -> np.ndarray:
        logs = [np.log(state.g), np.log1p(state.count), state.log_mean, np.log(state.shape), *state.shared]
        parts = [state.beta, state.unit[1:] * state.unit[:-1], state.phi, state.rho, *logs]
        return np.array([np.mean(np.tanh(part / 2) ** power) for part in parts for power in (1, 2)])

    for _ in range(chains):
        state, seen = from_prior(rng, *x.shape, settings), []
        first = statistics(state)
        for _ in range(steps):
            y = np.sum(x * state.beta, axis=1) + np.sqrt(state.psi[:, -1]) * rng.normal(size=len(x))
            sweep(rng, state, y, x, believed or settings)
            seen.append(statistics(state))
        changes.append(np.mean(seen[steps // 2 :], axis=0) - first)
    names = ["beta", "lagged unit", "phi", "rho", "g", "count", "mean", "shape", "shared shape", "shared mean"]
    scores = np.mean(changes, axis=0) / np.std(changes, axis=0) * np.sqrt(chains)
    return dict(zip([name + power for name in names for power in ("", " squared")], scores, strict=True))
