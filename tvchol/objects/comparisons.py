"""A fit's results about periods, and what differs between them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from tvchol.base.settings import DERIVED, QUANTILES, QUANTITIES
from tvchol.base.types import Dates, Names
from tvchol.errors import InputError, listing, one_of
from tvchol.objects.covariances import Covariances
from tvchol.panel.weights import fixed_weights
from tvchol.results import lagged, views
from tvchol.results.meanings import with_meaning
from tvchol.results.periods import Periods, path_mean
from tvchol.results.selection import Selection

What = str | Callable[[np.ndarray], ArrayLike]


def title_of(what: What) -> str:
    return f"function {getattr(what, '__name__', '').strip('<>')} of the covariance" if callable(what) else what


def check_options(what: What, options: dict[str, Any], *allowed: str) -> None:
    if unknown := options.keys() - allowed:
        kind = f"{'A function' if callable(what) else what} takes the option{'s' * (len(allowed) > 1)}"
        raise InputError(f"{kind} {listing(allowed)}, and not {listing(unknown)}.")


class Comparisons(Covariances):
    def _period_draws(
        self, what: What, series: Names | None, options: dict[str, Any]
    ) -> Callable[[Dates], xr.DataArray]:
        """From any period to the draws of a result's mean over it."""
        names, of = self._stored.names, options.get("of")
        if callable(what):
            check_options(what, options, "of")
            return Periods("function", lambda time: self._selected(time, series, of).through(what)).draws
        one_of("what", what, (*QUANTITIES, *DERIVED, "portfolio", "connectedness"))
        if what == "portfolio":
            check_options(what, options, "weights", "annualize", "of")
            weights = fixed_weights(options.get("weights"), names)
            held = names[weights != 0]
            return Periods(what, lambda time: self._selected(time, held, of), weights, options.get("annualize")).draws

        def path(time: Dates) -> xr.DataArray:
            if what == "connectedness":
                return lagged.connectedness_draws(self._selected(time, series, "innovations"), **options)
            return getattr(self, what)(time=time, series=series, **options)

        def select(time: Dates) -> Selection:
            return self._selected(time, series, of).by_groups(options.get("groups"), what)

        if what not in (*QUANTITIES, "beta"):  # the covariance alone does not tell these
            return lambda time: path_mean(path(time))
        path("latest")  # which checks the options
        on = self._benchmark(options["on"]) if "on" in options else None
        return Periods(what, select, on, options.get("annualize"), path).draws

    @with_meaning
    def _period_mean(self, what: What, time: Dates, series: Names | None = None, **options: object) -> xr.Dataset:
        draws = self._period_draws(what, series, options)(time)
        return views.draw_summary(draws, ())[["mean"]].assign_attrs(what=title_of(what))

    @with_meaning
    def difference(
        self,
        first: Dates,
        second: Dates,
        what: What = "correlation",
        quantiles: Sequence[float] = QUANTILES,
        series: Names | None = None,
        **options: object,
    ) -> xr.Dataset:
        """The change from one date or period to another, with its uncertainty.

        A period of 20 dates or more is estimated from its own dates, without the prior's pull, so its figure can lie
        beyond the smoothed path. One of four or fewer has the path's figure, and the two are blended in between.

        Args:
            first: A date; or a window or a boolean mask of dates, which counts by its mean.
            second: The same, for the later one.
            what: As for `summary`; "portfolio", for a volatility; or "connectedness".
            quantiles: The probabilities of the band.
            series: Names of series, or coordinates. By default all.
            **options: For that method, such as `groups` or `weights`. "connectedness" takes `horizon`, and a `measure`
                like "net".

        Returns:
            `mean`, `sd`, `quantiles` and the `probability` of a rise, with the dimensions of one date's `what`.

        Examples:
            >>> fit.difference(slice("2007-01", "2007-06"), "latest")["probability"].dims
            ('row', 'col')
        """
        draws = self._period_draws(what, series, options)
        return views.difference(draws(first), draws(second), quantiles).assign_attrs(what=title_of(what))
