"""The path's log score on real dates that the fit never saw, beside a tuned kernel.

A tenth of the dates are blanked, in runs of five. Both methods get the same means, and the Student t tails that suit
them best. The kernel has one width for volatilities and one for correlations, which it shrinks towards those of all
dates and towards none. The blanked dates choose all four, which flatters it.
"""

import argparse
import warnings
from collections.abc import Iterator
from itertools import product

import numpy as np
from scipy.special import gammaln

import tvchol

RUN, EVERY = 5, 50
WIDTHS, TOWARDS_ALL, TOWARDS_NONE = (5, 10, 20, 40, 80, 160, 1e9), (0, 0.5, 0.8), (0, 0.003, 0.01, 0.03, 0.1, 0.3)
TAILS = np.array([[4], [6], [10], [20], [50], [1000]])


def log_scores(values: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Of each date."""
    count, (sign, size) = values.shape[1], np.linalg.slogdet(covariance)
    distance = np.sum(values * np.linalg.solve(covariance, values[..., None])[..., 0], axis=1)
    constant = gammaln((TAILS + count) / 2) - gammaln(TAILS / 2) - count / 2 * np.log(np.pi * (TAILS - 2))
    scores = constant - size / 2 - (TAILS + count) / 2 * np.log1p(np.abs(distance) / (TAILS - 2))
    return np.where((sign > 0) & (distance > 0), max(scores, key=np.mean), -np.inf)


def kernels(values: np.ndarray, is_held: np.ndarray) -> Iterator[np.ndarray]:
    """The covariances of the held dates, for each setting."""
    seen, apart = values[~is_held], np.arange(len(values))[:, None] - np.flatnonzero(~is_held)

    def weights(width: float) -> np.ndarray:
        found = np.exp(-((apart / width) ** 2) / 2)
        return found / found.sum(axis=1, keepdims=True)

    def unit(matrices: np.ndarray) -> np.ndarray:
        root = np.sqrt(matrices.diagonal(axis1=-2, axis2=-1))
        return matrices / root[..., None] / root[..., None, :]

    for of_sizes in WIDTHS:
        size = np.sqrt(weights(of_sizes) @ seen**2) + 1e-12
        even, scale = seen / size[~is_held], size[is_held, :, None] * size[is_held, None]
        for width in WIDTHS[2:]:
            local, usual = (
                unit(np.array([even.T * each @ even for each in weights(width)[is_held]])),
                unit(even.T @ even),
            )
            for to_all, to_none in product(TOWARDS_ALL, TOWARDS_NONE):
                yield scale * ((1 - to_none) * ((1 - to_all) * local + to_all * usual) + to_none * np.eye(len(usual)))


def compare(file: str, dates: int, series: int) -> None:
    data = tvchol.read_table(file, quiet=True).iloc[-dates:].dropna(axis=1)
    data = data.iloc[:, :: -(-data.shape[1] // series)]
    is_held = (np.arange(len(data)) + EVERY // 2) % EVERY < RUN
    data.attrs, held = {}, list(data.index[is_held])
    fit = tvchol.fit(data.mask(is_held[:, None] & data.notna()), seed=1, progress=False)
    values = data.to_numpy() - fit.mean().mean(("chain", "draw")).values
    ours = log_scores(values[is_held], fit.summary("covariance", (), held)["mean"].values)
    theirs = max((log_scores(values[is_held], each) for each in kernels(values, is_held)), key=np.mean)
    lead = (ours - theirs)[: len(ours) // RUN * RUN].reshape(-1, RUN).mean(axis=1)
    print(
        f"{file}: {data.shape[1]} series, {len(data)} dates. tvchol {ours.mean():.2f}, kernel {theirs.mean():.2f}: "
        f"a lead of {np.mean(ours - theirs):.2f} with a standard error of {lead.std(ddof=1) / np.sqrt(len(lead)):.2f}",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", help="panels or grids")
    parser.add_argument("--dates", type=int, default=1200, help="the last so many are used")
    parser.add_argument("--series", type=int, default=45, help="at most, evenly spread")
    options = parser.parse_args()
    warnings.simplefilter("ignore", tvchol.TvcholWarning)
    for path in options.files:
        compare(path, options.dates, options.series)
