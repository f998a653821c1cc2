"""A path from one noisy value a date. It is either two levels with sudden switches, or smooth; the data weigh them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.fft import dct, idct
from scipy.special import expit, logit, logsumexp, ndtri, softmax

from tvchol.pilot.recursions import state_chances

VERSIONS = 20
_SWITCHES, _ROUNDS = np.array([1.0, 3.0, 9.0]), 4  # expected over all the dates; and of the search for the levels
_SLOWEST, _FASTEST = 1.5, 40.0  # half-waves over all the dates, at which a smooth path's power falls off
_POWERS = np.geomspace(1, 3000, 12)  # of its slowest wave, over the noise
_SOFT_LIMIT = 2.0  # standard deviations, from which a date's value counts less
_COST_OF_LEVELS = 1.5  # in the log likelihood, as they are fitted where a smooth path's size is averaged over


class Course(NamedTuple):
    mean: NDArray  # (T,)
    versions: NDArray  # (VERSIONS, T) equally likely. On each date they spread as the posterior does
    trust: float = 1.0  # a slope on it is too steep by 1 / this, as it follows the same dates' noise a little
    sudden: float = 1.0  # the chance that it has two levels

    def standardised(self) -> "Course":
        mean, versions = ((each - self.mean.mean()) / (self.mean.std() + 1e-300) for each in (self.mean, self.versions))
        return Course(mean, versions, self.trust, self.sudden)


def _quantiles(count: int) -> NDArray:
    return (np.arange(count)[:, None] + 0.5) / max(count, 1)


def two_levels(chance: NDArray, count: int = VERSIONS) -> Course:
    """From each date's chance of the upper one."""
    return Course(chance, 1.0 * (chance > _quantiles(count)))


def log_ratios(values: NDArray, chance: NDArray) -> NDArray:
    """Each date's log likelihood ratio of the upper level, by a logistic regression of that level's chance.

    Least squares would take a quiet date of a loud spell for strong evidence against it.
    """
    x = np.column_stack([np.ones(len(values)), (values - values.mean()) / (values.std() + 1e-300)])
    odds, weights = logit((chance.sum() + 0.5) / (len(chance) + 1)), np.zeros(2)
    for _ in range(8):
        fitted = expit(odds + x @ weights)
        weights += np.linalg.solve(
            x.T * (fitted * (1 - fitted)) @ x + np.eye(2), x.T @ (chance - fitted) - weights
        ).clip(-1, 1)
    return x @ weights


def _hidden(logs: NDArray) -> tuple[float, NDArray]:
    """A hidden Markov model with these log likelihoods (T, 2): its own, and each date's chance of the upper level."""
    likelihoods = np.exp(logs - (best := logs.max(axis=1, keepdims=True))).clip(1e-30)
    transitions = (np.where(np.eye(2), 1 - rate, rate) for rate in _SWITCHES / len(logs))
    totals, chances, _ = zip(*(state_chances(likelihoods, each) for each in transitions), strict=True)
    return float(logsumexp(totals) + best.sum() - np.log(len(totals))), softmax(totals) @ np.array(chances)[..., 1]


def _switching(values: NDArray, chance: NDArray) -> tuple[float, NDArray, NDArray]:
    """For noise whose mean over many dates is as if it had unit variance: the log Bayes factor, chances and levels."""
    for _ in range(_ROUNDS):
        levels = np.array([weight @ values / (weight.sum() + 1) for weight in (1 - chance, chance)])
        factor, chance = _hidden(values[:, None] * levels - levels**2 / 2)
    independent = min(np.var(values - levels[0] - np.diff(levels) * chance), 1)
    return factor - _COST_OF_LEVELS, _hidden(np.outer(independent * log_ratios(values, chance), [0, 1]))[1], levels


def _smooth(waves: NDArray) -> tuple[float, NDArray, float]:
    """A Gaussian process, from the cosine transform: its log Bayes factor, mean and standard deviation."""
    halves = np.arange(1, min(int(4 * _FASTEST), len(waves)))
    reach = np.geomspace(_SLOWEST, min(_FASTEST, len(waves) / 8), 9)[:, None]
    spectra = np.vstack([(1 + (halves / reach) ** 2) ** -2.0, np.exp(-((halves / reach) ** 4))])
    ratio = (_POWERS[:, None, None] * spectra).reshape(-1, len(halves))
    logs = (ratio / (1 + ratio) @ waves[halves] ** 2 - np.log1p(ratio).sum(axis=1)) / 2
    kept, found = softmax(logs) @ (ratio / (1 + ratio)), np.zeros(len(waves))
    found[halves] = kept * waves[halves]
    return float(logsumexp(logs) - np.log(len(logs))), idct(found, norm="ortho"), np.sqrt(kept.sum() / len(waves))


def course_of(values: NDArray, guess: NDArray, span: int) -> Course:
    values = np.arcsinh((values - values.mean()) / (_SOFT_LIMIT * values.std() + 1e-300))
    waves, first = dct(values - values.mean(), norm="ortho"), min(30, len(values) // 4)
    noise = np.sqrt(np.mean(waves[first : max(len(values) // span, 2 * first)] ** 2)) + 1e-300
    of_switches, chance, (low, high) = _switching((values - values.mean()) / noise, 1.0 * (guess > guess.mean()))
    of_smooth, smooth, spread = _smooth(waves / noise)
    share = softmax([of_switches, of_smooth])[0]
    sudden = two_levels(chance, count := round(share * VERSIONS))
    versions = low + (high - low) * sudden.versions, smooth + spread * ndtri(_quantiles(VERSIONS - count))
    mean = share * (low + (high - low) * chance) + (1 - share) * smooth
    trust = mean.var() / (np.mean((mean - mean.mean()) * values) / noise + 1e-300)
    return Course(mean, np.vstack(versions), float(np.clip(trust, 0, 1)), float(share))
