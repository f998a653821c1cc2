"""The covariance to optimise on, for a portfolio that is kept for many dates: an exponential average of the forecasts.

Much of a forecast's change from one date to the next is noise, or is over before the portfolio is. An optimiser would
trade on all of it. The half-life is the holding period. The average stays a form, which keeps it cheap.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tvchol.design.form import Form
from tvchol.predict.predictive import Predictive

_SPARE = 8  # directions beside the fit's factors, for learnt ones and for loadings that have moved


class Held(NamedTuple):
    """One ordering's average. NaN marks a series that has none yet."""

    root: NDArray  # (N, M) of the factors' part
    links: NDArray  # (N, S)
    variance: NDArray  # (N,)
    dates: float

    @classmethod
    def empty(cls, series: int, factors: int) -> "Held":
        return cls(np.full((series, factors + _SPARE), np.nan), np.zeros((series, 0)), np.full(series, np.nan), 0.0)

    def of(self, rows: NDArray) -> "Held":
        """Of these series, where -1 is a new one."""
        arrays = self.root, self.links, self.variance
        root, links, variance = (
            np.concatenate([array, np.full((1, *array.shape[1:]), np.nan)])[rows] for array in arrays
        )
        return Held(root, links, variance, self.dates)

    def _after(self, root: NDArray, links: NDArray, variance: NDArray, holding: float) -> "Held":
        rate, size = max(1 - 0.5 ** (1 / holding), 1 / (self.dates + 1)), np.sqrt(variance)[:, None]
        old, known = self.root.copy(), ~np.isnan(self.root[:, 0])
        if not known.all():  # a newcomer stands to the old factors as it does to today's
            old[~known] = root[~known] @ np.linalg.lstsq((root / size)[known], (old / size)[known], rcond=1e-6)[0]
        both = np.hstack([np.sqrt(1 - rate) * old, np.sqrt(rate) * root])
        both = both @ np.linalg.eigh((both / size).T @ (both / size))[1][:, ::-1]
        kept, rest = np.hsplit(both * np.where(np.sum(both / size, axis=0) < 0, -1, 1), [old.shape[1]])
        weight = np.where(np.isnan(self.variance), 1, rate)
        before = np.pad(np.nan_to_num(self.links), ((0, 0), (0, links.shape[1] - self.links.shape[1])))
        variance = weight * variance + (1 - weight) * np.nan_to_num(self.variance) + np.sum(rest**2, axis=1)
        return Held(kept, before + weight[:, None] * (links - before), variance, self.dates + 1)


def averaged(held: Held, found: Predictive, holding: float) -> tuple[Held, Predictive]:
    """The average after these dates, and their predictions with each date's average as the form."""
    form, by_date = found.form, []
    for date, root in enumerate(form.loadings @ np.linalg.cholesky(form.factor_covariance)):
        by_date.append(held := held._after(root, form.links[date], form.variance[date], holding))
    if not by_date:
        return held, found
    root, links, variance = (np.array([average[at] for average in by_date]) for at in range(3))
    unit = np.tile(np.eye(root.shape[2]), (len(root), 1, 1))
    return held, found._replace(form=Form(form.graph, links, variance, root, unit))
