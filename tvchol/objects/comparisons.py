"""A fit's results about periods, and what differs between them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from tvchol.base.labels import periods_of, time_coordinate, time_positions
from tvchol.base.settings import DERIVED, QUANTILES, QUANTITIES
from tvchol.base.types import Dates, Groups, Names, Weights
from tvchol.errors import InputError, listing, one_of
from tvchol.objects.covariances import Covariances
from tvchol.panel.weights import fixed_weights
from tvchol.results import lagged, views
from tvchol.results.changes import changes_of_fit
from tvchol.results.meanings import with_meaning
from tvchol.results.periods import Periods, path_mean
from tvchol.results.selection import Selection

What = str | Callable[[np.ndarray], ArrayLike]

_ENDS = {"start": 0, "end": -1}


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
            return self._selected(time, series, of).by_groups(options.get("groups"), what, options.get("weights"))

        if what not in (*QUANTITIES, "beta"):  # the covariance alone does not tell these
            return lambda time: path_mean(path(time))
        path("latest")  # which checks the options
        on = self._benchmark(options["on"]) if options.get("on") is not None else None
        return Periods(what, select, on, options.get("annualize"), path).draws

    def _by_period(
        self, what: What, every: str | int, time: Dates, series: Names | None, options: dict[str, Any]
    ) -> xr.DataArray:
        times, draws = self._stored.times, self._period_draws(what, series, options)
        chosen = np.unique(time_positions(times, time))
        firsts = periods_of(times[chosen], every)
        parts = np.split(chosen, firsts.to_numpy()[1:])
        each = [draws(pd.Series(True, times[part])) for part in parts]
        found = xr.concat(each, "time", coords="minimal", compat="override", join="override")
        ends = {name: time_coordinate(times[[part[at] for part in parts]])["time"].values for name, at in _ENDS.items()}
        found = found.assign_coords(time_coordinate(firsts.index.rename(None))).transpose("chain", "draw", "time", ...)
        return found.assign_coords({name: ("time", values) for name, values in ends.items()})

    @with_meaning
    def _period_summary(
        self, what: What, time: Dates, quantiles: Sequence[float] = (), series: Names | None = None, **options: object
    ) -> xr.Dataset:
        draws = self._period_draws(what, series, options)(time)
        return views.draw_summary(draws, quantiles).assign_attrs(what=title_of(what))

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
            **options: For that method, such as `groups` or `on`. "connectedness" takes `horizon`, and a `measure`
                like "net".

        Returns:
            `mean`, `sd`, `quantiles` and the `probability` of a rise, with the dimensions of one date's `what`. Of the
            entries whose `q_value` is under 0.1, at most a tenth are expected not to have changed.

        Examples:
            >>> fit.difference(slice("2007-01", "2007-06"), "latest")["probability"].dims
            ('row', 'col')
        """
        draws = self._period_draws(what, series, options)
        return views.difference(draws(first), draws(second), quantiles).assign_attrs(what=title_of(what))

    def difference_table(
        self, first: Dates, second: Dates, what: What = "correlation", series: Names | None = None, **options: object
    ) -> pd.DataFrame:
        """The same as `difference`, as a table that sorts and exports. It computes at once.

        Args:
            first: As for `difference`.
            second: As for `difference`.
            what: As for `difference`.
            series: Names of series, or coordinates. By default all.
            **options: As for `difference`.

        Returns:
            A frame with a line for each pair or series, the surest change first. After the labels come `before`,
            `after`, the `change` with its 90% band from `low` to `high`, the `probability` of a rise and `q_value`.

        Examples:
            >>> fit.difference_table(slice("2007-01", "2007-06"), slice("2007-07", None)).shape
            (6, 9)
        """
        draws = self._period_draws(what, series, options)
        return views.difference_table(
            draws(first), draws(second), str(what).endswith(("correlation", "covariance", "precision"))
        )

    def changes(
        self,
        series: Names | None = None,
        *,
        groups: Groups | None = None,
        weights: Weights | None = None,
        of: str | None = None,
    ) -> pd.DataFrame:
        """The lasting changes of correlation, volatility and mean, the largest first. It computes at once.

        Args:
            series: Names of series, or coordinates, to search alone. By default all.
            groups: To name groups and give their means, as for `covariance`.
            weights: As for `covariance`.
            of: As for `covariance`.

        Returns:
            A frame with a line for each change, and none if none was found. `kind` is "correlation", "volatility" or
            "mean". `date` is the first of the new level, within a 90% interval from `earliest` to `latest`; for a
            gradual change that is the time that it took. `series` are those involved, the most involved first. One
            alone, for a correlation, means that series with the others. `before` and `after` are their mean values,
            from the last change of that kind and up to the next. `probability` allows for the search over dates and
            series.

        Examples:
            >>> fit.changes().columns.tolist()
            ['kind', 'date', 'earliest', 'latest', 'series', 'before', 'after', 'probability']
        """
        return changes_of_fit(self._selected(None, series, of).by_groups(groups, "correlation", weights))
