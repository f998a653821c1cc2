"""A result's mean over a period, without the prior's pull.

A good path shrinks: on each date it leans on the others, so its mean over a period understates how that period differs.
The period's own dates have no such bias. They give the answer where there are enough, and the path where there are few.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from tvchol.base.labels import even_grid, is_mask, pieces, time_positions
from tvchol.base.limits import is_small
from tvchol.base.once import once
from tvchol.clocks.scales import own_log_scales, span_of
from tvchol.clocks.scores import completed
from tvchol.design.substitution import normalise
from tvchol.errors import InputError
from tvchol.panel.weights import annual_factors
from tvchol.pilot.persistence import filtered
from tvchol.results.lagged import draws_of
from tvchol.results.reductions import GroupMeans, Reduction
from tvchol.results.samples import Sample, clear_autocorrelations, say_of
from tvchol.results.selection import Selection, on_parts, tiles_of
from tvchol.store.read import Stored

_LEAST_DRAWS, _TASK_VALUES = 400, 4e6
_PATH_DATES, _ANCHOR_DATES, _ANCHOR_DRAWS, _PARTS = 24, 6, 5, 8  # that stand for a period
_DATES_A_SERIES, _LEAST_STEP = 50, 0.05  # from which a function is taken of the sample's matrix itself
_GROUPED_SERIES = 600  # by which a wide fit's groups are known
_MOST_INVERTED, _SPAN_SERIES, _ALIKE = 300, 50, 0.15
_OF_INVERSE, _OF_SIZES = ("precision", "partial_correlation", "coefficients"), ("covariance", "volatility", "portfolio")
Estimator = Callable[[Sample, NDArray], NDArray]  # from random weights to twice as many draws


def _volatilities(sample: Sample, weights: NDArray) -> NDArray:
    return sample.sizes(weights) * np.sum(sample.scale * sample.seen, axis=0) / sample.seen.sum(axis=0).clip(1)


def _matrices(sample: Sample, weights: NDArray, has_sizes: bool, otherwise: NDArray | None = None) -> NDArray:
    """A pair with few dates leans on the correlations `otherwise`."""
    found, diagonal = sample.correlations(sample, weights), np.arange(sample.z.shape[1])
    if otherwise is not None:
        found = otherwise + say_of(sample.independent(sample)) * (found - otherwise)
    found[:, diagonal, diagonal] = 1
    sizes = 1 + say_of(sample.independent()) ** (otherwise is not None) * (sample.sizes(weights) - 1)
    return found * sizes[:, None] * sizes[..., None] if has_sizes else found


def _against_last(sample: Sample, weights: NDArray, is_beta: bool) -> NDArray:
    """Of each series but the last, with that one."""
    some, last = sample.part(series=slice(-1)), sample.part(series=slice(-1, None))
    found, sizes = some.correlations(last, weights)[..., 0], sample.sizes(weights)
    return found * sizes[:, :-1] / sizes[:, -1:] * np.mean(some.scale / last.scale, axis=0) if is_beta else found


def _by_one_step(function: Callable[[NDArray], NDArray], anchor: NDArray, sample: Sample, weights: NDArray) -> NDArray:
    """Any function of the covariance, continued in a line from the fit's correlations `anchor` to the sample's.

    The sample's matrix itself would bias a function such as the inverse, unless it has far more dates than series.
    """
    step = np.clip(sample.independent().min() / (_DATES_A_SERIES * len(anchor)), _LEAST_STEP, 0.9)
    moved = np.concatenate([[anchor], anchor + step * (_matrices(sample, weights, True, anchor) - anchor)])
    parts, total = np.array_split(sample.scale, min(_PARTS, len(sample.z))), np.zeros(())
    for part in parts:
        size = np.sqrt(np.mean(part**2, axis=0))
        total = total + function(moved * np.outer(size, size)) * len(part) / len(sample.z)
    return total[0] + (total[1:] - total[0]) / step


def _of_whole(name: str, chosen: NDArray, order: NDArray, covariance: NDArray) -> NDArray:
    if name == "coefficients":
        root, chosen = np.linalg.cholesky(covariance[:, order[:, None], order]), order.argsort()[chosen]
        found = np.tril(-np.linalg.inv(root) * root.diagonal(axis1=1, axis2=2)[..., None], -1)
    elif (found := np.linalg.inv(covariance)).size and name == "partial_correlation":
        normalise(found, -1.0)
    return found[:, chosen[:, None], chosen]


def _reduced(reduction: Reduction | None, function: Callable[..., NDArray], *arguments: Any) -> NDArray:
    return function(*arguments) if reduction is None else reduction.of_values(function(*arguments))


@dataclass(frozen=True)
class _Draws:
    """A date has the same random weight in every period, so periods that overlap are compared rightly."""

    seed: int
    length: int  # of the panel
    dates: NDArray

    def __call__(self, estimator: Estimator, sample: Sample, numbers: range) -> NDArray:
        generators = (np.random.default_rng([6, self.seed, number]) for number in numbers)
        return estimator(sample, np.array([each.exponential(size=self.length)[self.dates] for each in generators]))


class _Recipe(NamedTuple):
    """Of the sample of any series."""

    is_stationary: bool
    carry: float
    is_plain: bool  # as for a covariance, whose mean is that of the products themselves
    span: int = 1
    last: NDArray | None = None  # (T, 1) a portfolio or a benchmark, as one more series

    def values(self, stored: Stored, rows: NDArray) -> NDArray:
        found = stored.without_jumps(rows, self.is_stationary)
        return filtered(found, self.carry, np.ones(len(found), bool)) if self.carry else found

    def earned(self, stored: Stored, held: tuple[NDArray, NDArray]) -> tuple[NDArray, NDArray]:
        """By these series with these weights, and how many of them each date has."""
        size = np.sqrt(np.nanmean((values := self.values(stored, held[0])) ** 2, axis=0))
        return completed(values / size) * size @ held[1], np.sum(~np.isnan(values), axis=1)

    def sample(self, stored: Stored, rows: NDArray) -> Sample:
        """Of all the dates."""
        values = self.values(stored, rows) if self.last is None else np.hstack([self.values(stored, rows), self.last])
        scale = np.exp(own_log_scales(values, self.span))
        scale *= np.sqrt(np.nanmean((values / scale) ** 2, axis=0))
        memory = clear_autocorrelations(values / scale)
        return Sample(values, 0 * scale + 1, memory) if self.is_plain else Sample(values / scale, scale, memory)

    def independent(self, dates: NDArray, stored: Stored, rows: NDArray) -> NDArray:
        return _independent(self.sample(stored, rows).part(dates), self.last is not None)


def _independent(sample: Sample, is_against_last: bool) -> NDArray:
    """The dates of each series, alone or beside the last."""
    if not is_against_last:
        return sample.independent()
    return sample.part(series=slice(-1)).independent(sample.part(series=slice(-1, None)))[:, 0]


def _of_tile(
    stored: Stored, recipe: _Recipe, draws: _Draws, estimator: Estimator, rows: NDArray, count: int
) -> NDArray:
    sample = recipe.sample(stored, rows).part(draws.dates)
    parts = [
        draws(estimator, sample, range(count // 2)[part]) for part in pieces(count // 2, _TASK_VALUES / sample.z.size)
    ]
    # Each draw has its mirror image in the same place in every tile.
    return np.concatenate([np.split(part, 2)[half] for half in (0, 1) for part in parts])


def path_mean(draws: xr.DataArray) -> xr.DataArray:
    draws = draws.drop_vars("explosive", errors="ignore")
    return draws.mean("time", keep_attrs=True) if "time" in draws.dims else draws.drop_vars("time")


def dates_of_period(stored: Stored, time: Any) -> NDArray:
    """Positions among all the dates. A mask may also be one of the dates with draws."""
    if is_mask(time) and not isinstance(time, pd.Series) and np.shape(time) == stored.kept_times.shape:
        return stored.kept_places[time_positions(stored.kept_times, time)]
    return time_positions(stored.times, time)


class Periods:
    """Of one result, whose series `select` chooses on any dates."""

    def __init__(
        self,
        name: str,
        select: Callable[[Any], Selection],
        on: NDArray | None = None,
        annualize: Any = None,
        path: Callable[[Any], xr.DataArray] | None = None,
    ) -> None:
        """`on` holds all the series' weights in a portfolio or a benchmark. `path` gives the draws on any dates."""

        def plain_path(time: Any) -> xr.DataArray:
            kind, weights = ("covariance", None) if on is None else (name, on[self._selection.chosen])
            draws = draws_of(selection := select(time), kind, weights)
            return draws if annualize is None else draws * selection.annual_factors(annualize)

        self._name, self._path, self._on, self._selection = name, path or plain_path, on, select("latest")
        self._stored, self._one = self._selection.stored, path_mean(self._path("latest"))
        if self._stored.is_wide and isinstance(groups := self._selection.reduction, GroupMeans):
            some = groups.sampled(_GROUPED_SERIES)
            self._selection.chosen, self._selection.reduction = (
                self._selection.chosen[some],
                replace(groups, members=groups.members[some]),
            )
        self._annual = annual_factors(annualize, self._stored.times)
        total = self._one.sizes["chain"] * self._one.sizes["draw"]
        self._count = total * -(-_LEAST_DRAWS // total)
        self._count *= 1 + self._count % 2

    @property
    def _members(self) -> NDArray:
        return np.arange(len(self._stored.names)) if self._name in _OF_INVERSE else self._selection.chosen

    @once
    def _recipe(self) -> "_Recipe":
        stored, carry = self._stored, self._stored.persistence[0][0]
        is_filtered = self._name.endswith("correlation") and carry.min() > 0 and np.ptp(carry) < _ALIKE
        # The rows found that such a filter keeps the correlations.
        recipe = _Recipe(self._selection.is_stationary, carry.mean() * is_filtered, self._name == "covariance")
        recipe = recipe._replace(span=span_of(recipe.values(stored, even_grid(len(stored.names), _SPAN_SERIES))))
        if self._on is None:
            return recipe
        held = np.flatnonzero(self._on)
        parts = [(rows, self._on[rows]) for rows in (tiles_of(stored, held) if stored.is_wide else [held])]
        earned, there = np.sum(on_parts(stored, recipe.earned, parts), axis=0)
        return recipe._replace(last=np.where(there > len(held) / 2, earned, np.nan)[:, None])

    @once
    def _sample(self) -> Sample:
        return self._recipe.sample(self._stored, self._members[: 0 if self._name == "portfolio" else None])

    def _kept(self, dates: NDArray, most: int) -> pd.Index:
        """Those with draws among the dates, or else the nearest."""
        places = pd.Index(self._stored.kept_places)
        inside = places.get_indexer(dates)
        found = inside[inside >= 0] if (inside >= 0).any() else np.unique(places.get_indexer(dates, "nearest"))
        return self._stored.kept_times[found[even_grid(len(found), most)]]

    def _anchor(self, dates: NDArray) -> da.Array:
        selection = Selection(self._stored, self._kept(dates, _ANCHOR_DATES), self._stored.names[self._members])
        found = draws_of(selection, "covariance").isel(draw=slice(_ANCHOR_DRAWS)).mean(("chain", "draw", "time")).data
        return found / da.outer(size := da.sqrt(da.diagonal(found)), size)

    def _estimator(self, dates: NDArray, sample: Sample) -> tuple[Any, NDArray]:
        """It may be delayed. With it come the independent dates of each entry."""
        name, reduction, count = self._name, self._selection.reduction, sample.independent()
        if name in ("volatility", "portfolio"):
            estimator: Any = partial(_reduced, reduction, _volatilities)
        elif self._on is not None:
            estimator = partial(_against_last, is_beta=name == "beta")
            count = _independent(sample, True)
        elif name in ("correlation", "covariance"):
            estimator, count = partial(_matrices, has_sizes=name == "covariance"), sample.independent(sample)
            if reduction is not None and (count < np.median(count) / 2).any():
                usual = _matrices(self._sample, np.ones((1, len(self._sample.z))), False)[0]
                estimator = partial(estimator, otherwise=usual)
            estimator = partial(_reduced, reduction, estimator)
        else:
            whole = (
                partial(_of_whole, name, self._selection.chosen, self._stored.order)
                if name in _OF_INVERSE
                else np.asarray
            )
            estimator = dask.delayed(partial)(_by_one_step, partial(_reduced, reduction, whole), self._anchor(dates))
        is_one = reduction is not None or name in (*_OF_INVERSE, "portfolio")
        return estimator, np.median(count) if is_one else count

    def _own_draws(self, estimator: Any, sample: Sample, dates: NDArray, shape: tuple[int, ...]) -> da.Array:
        series, task = sample.z.shape[1], dask.delayed(_Draws(self._stored.header.seed, len(self._sample.z), dates))
        values = len(self._sample.z) + series * (len(dates) + (series if self._on is None else 1))
        shared, parts = dask.delayed(sample, traverse=False), []
        for part in pieces(self._count // 2, _TASK_VALUES / (series if self._name in _OF_SIZES[1:] else values)):
            size = 2 * (part.stop - part.start), *shape
            found = task(estimator, shared, range(part.start, part.stop)).reshape(size)
            parts.append(da.from_delayed(found, size, float))
        return da.concatenate(parts)

    def _own_at_once(self, dates: NDArray) -> tuple[da.Array, NDArray]:
        """With the independent dates of each entry."""
        if self._name != "portfolio" and not is_small(1, len(self._members)):
            raise InputError(
                f"A period's {self._name} of {len(self._members):,} series would take whole matrices. Choose some with "
                "series=, or give groups= or on=."
            )
        estimator, count = self._estimator(dates, sample := self._sample.part(dates))
        return self._own_draws(estimator, sample, dates, self._one.shape[2:]), count

    @property
    def _is_by_tiles(self) -> bool:
        is_by_series = self._name == "volatility" or (self._on is not None and self._name != "portfolio")
        return self._stored.is_wide and is_by_series and self._selection.reduction is None

    def _own_by_tiles(self, dates: NDArray) -> tuple[da.Array, NDArray]:
        stored, tiles = self._stored, tiles_of(self._stored, self._members)
        estimator = _volatilities if self._on is None else partial(_against_last, is_beta=self._name == "beta")
        given = stored, self._recipe, _Draws(stored.header.seed, len(stored.times), dates), estimator
        task = partial(dask.delayed(_of_tile), *(dask.delayed(each, traverse=False) for each in given))
        parts = [da.from_delayed(task(rows, self._count), (self._count, len(rows)), float) for rows in tiles]
        counts = on_parts(stored, partial(self._recipe.independent, dates), tiles)
        return da.concatenate(parts, axis=1), np.concatenate(counts)

    def _path_draws(self, time: Any) -> da.Array:
        found = path_mean(self._path(time)).data
        found = found.reshape(-1, *found.shape[2:])
        if (repeats := self._count // len(found)) == 1:
            return found
        chunks = tuple(repeats * size for size in found.chunks[0]), *found.chunks[1:]
        return found.map_blocks(np.repeat, repeats, 0, chunks=chunks, dtype=float)

    def draws(self, time: Any) -> xr.DataArray:
        """As (chain, draw, ...), for any one date or period."""
        stored = self._stored
        dates = dates_of_period(stored, time)
        if not dates.ndim or (self._name in _OF_INVERSE and len(stored.names) > _MOST_INVERTED):
            found = self._path_draws(
                time if not dates.ndim else self._kept(dates, _ANCHOR_DATES if stored.is_wide else _PATH_DATES)
            )
        else:
            own, count = (self._own_by_tiles if self._is_by_tiles else self._own_at_once)(dates := np.unique(dates))
            found = own = own * self._annual[dates].mean()
            if (say := say_of(count)).min() < 1:
                path = self._path_draws(self._kept(dates, _ANCHOR_DATES if stored.is_wide else _PATH_DATES))
                found = path if not say.any() else _blended(path, own, say)
        result = self._one.isel(chain=[0], draw=np.zeros(self._count, int)).drop_vars(
            ["draw", "ordering"], errors="ignore"
        )
        return self._selection.where_known(result.copy(data=found[None]), self._name).assign_attrs(self._one.attrs)


def _blended(path: da.Array, own: da.Array, say: NDArray) -> da.Array:
    """Their errors go together, so the spreads are blended as the means are."""
    means = path.mean(axis=0), own.mean(axis=0)
    return (
        (1 - say) * means[0] + say * means[1] + np.sqrt(1 - say) * (path - means[0]) + np.sqrt(say) * (own - means[1])
    )
