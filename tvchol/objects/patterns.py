"""A fit's results about the whole matrix."""

from __future__ import annotations

from collections.abc import Sequence

import xarray as xr

from tvchol.base.settings import QUANTILES
from tvchol.base.types import Dates, Names, Weights
from tvchol.objects.covariances import Covariances
from tvchol.results import patterns
from tvchol.results.meanings import with_meaning


class Patterns(Covariances):
    @with_meaning
    def modes(
        self,
        count: int = 3,
        time: Dates = None,
        series: Names | None = None,
        *,
        what: str = "correlation",
        quantiles: Sequence[float] = QUANTILES,
        weights: Weights | None = None,
        of: str | None = None,
    ) -> xr.Dataset:
        """The leading eigenvalues and eigenvectors of each date's matrix: its principal components, or EOFs.

        Mode k is the one that is most like the whole sample's mode k, and has its sign. So shares may cross, and no
        mode depends on `count`.
        Above 40 series modes come from products with the factor form, and a weak one's share can be a little low.

        Args:
            count: How many.
            time: A date, a list or a slice of dates, or "latest". By default all that have draws.
            series: Names of series, or coordinates. By default all.
            what: "correlation" or "covariance".
            quantiles: The probabilities of the band.
            weights: As for `covariance`. Each series is multiplied by the root of its weight.
            of: As for `covariance`.

        Returns:
            The means of `share` (time, mode), an eigenvalue over the sum of all, and of `pattern` (time, mode, row),
            whose draws have unit length. Their bands are `share_quantiles` and `pattern_quantiles`.

        Examples:
            >>> fit.modes(2)["pattern"].dims
            ('time', 'mode', 'row')
        """
        return patterns.modes(self._selected(time, series, of), count, what, quantiles, weights)

    @with_meaning
    def states(
        self,
        count: int = 2,
        series: Names | None = None,
        *,
        quantiles: Sequence[float] = QUANTILES,
        of: str | None = None,
    ) -> xr.Dataset:
        """Recurring patterns of correlation. It computes at once, and warns if two differ by no more than noise.

        A fitted path blurs a sudden change. So clusters of the fit's correlations are only the first guess, beside
        those of two moving averages. A hidden Markov model of the innovations then decides each date, within up to 20
        principal components. A state's correlation is that of its dates, with Fisher's band, which takes the dates as
        known. The noise is measured on the same data with shuffled dates.

        Args:
            count: How many. They are numbered from 1, by their share of the dates.
            series: Names of series, or coordinates. By default all.
            quantiles: The probabilities of the bands.
            of: As for `covariance`.

        Returns:
            `probability` (time, state) on every date, and each state's `correlation` (state, row, col) with
            `correlation_quantiles`. Each change has its `change_date`, `change_quantiles`, `change_from` and
            `change_to`. The attribute `distinct` is 1 if all the states differ by more than noise, and else 0.

        Examples:
            >>> fit.states(2)["probability"].dims
            ('time', 'state')
        """
        return patterns.states(self._selected(None, series, of), count, quantiles)
