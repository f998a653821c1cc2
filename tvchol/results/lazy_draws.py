"""A Dask array of draws that knows how it was made, and so can skip work."""

from collections.abc import Callable
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from tvchol.results.blocks import Source
from tvchol.results.lazy import lazy_draws, lazy_summary

_TIME = 2  # the axes are chain, draw, time, and then the result's own


class Recipe(NamedTuple):
    source: Source
    narrowed: Callable[[NDArray], Source] | None  # to some of its series, if all the result's own axes are theirs
    picks: tuple[NDArray, ...]  # along each axis of the whole. One that has no dimension takes its axis away
    axes: tuple[int, ...]  # those that are left, in their order

    def _needed(self) -> tuple[Source, list[NDArray]]:
        """And the picks from what it gives on the picked dates."""
        dates, along = self.picks[_TIME], self.picks[_TIME + 1 :]
        source, series = self.source, np.unique(np.concatenate([np.zeros(0, int), *map(np.ravel, along)]))
        if self.narrowed and 0 < len(series) < len(source.quantity.chosen):
            source, along = self.narrowed(series), tuple(map(series.searchsorted, along))
        return source, [np.arange(dates.size).reshape(dates.shape), *along]

    def draws(self) -> da.Array:
        source, picks = self._needed()
        found = _picked(lazy_draws(source, self.picks[_TIME].ravel()), [*self.picks[:_TIME], *picks])
        return found.transpose(np.argsort(np.argsort(self.axes)).tolist())

    def has_all_draws(self) -> bool:
        return all(map(np.array_equal, self.picks[:_TIME], map(np.arange, self.source.stored.settings.all_draws)))

    def quantiles(self, levels: NDArray) -> da.Array:
        """(level, ...)"""
        source, picks = self._needed()
        found = _picked(lazy_summary(source, self.picks[_TIME].ravel(), levels)[1], [np.arange(len(levels)), *picks])
        return found.transpose(0, *(1 + np.argsort(np.argsort([at for at in self.axes if at >= _TIME]))).tolist())


def _picked(array: da.Array, picks: list[NDArray]) -> da.Array:
    for axis, pick in reversed(list(enumerate(picks))):
        if not np.array_equal(pick, np.arange(array.shape[axis])):
            array = array[(slice(None),) * axis + (pick if np.ndim(pick) else int(pick),)]
    return array


def _is_position(key: Any) -> bool:
    is_array = isinstance(key, np.ndarray) and key.ndim == 1 and key.dtype.kind in "iu"
    return is_array or isinstance(key, slice | np.integer) or type(key) is int


class LazyDraws(da.Array):
    """A selection builds only the series and dates that it has, and quantiles do not gather all of a date's draws.

    Any operation but those and a transposition gives a plain Dask array.
    """

    recipe: Recipe
    first_name: str  # which changes if the array is written to

    @classmethod
    def of(cls, source: Source, dates: NDArray, narrowed: Callable[[NDArray], Source] | None) -> "LazyDraws":
        chains, draws, *along = map(np.arange, (*source.stored.settings.all_draws, *source.quantity.shape))
        return cls._from(Recipe(source, narrowed, (chains, draws, dates, *along), tuple(range(3 + len(along)))))

    @classmethod
    def _from(cls, recipe: Recipe, draws: da.Array | None = None) -> "LazyDraws":
        draws = recipe.draws() if draws is None else draws
        found: Any = cls(draws.dask, draws.name, draws.chunks, meta=draws._meta)
        found.recipe, found.first_name = recipe, draws.name
        return found

    def __getitem__(self, keys: Any) -> Any:
        given, keys = keys, keys if isinstance(keys, tuple) else (keys,)
        keys = keys[:-1] if keys and keys[-1] is Ellipsis else keys
        is_plain = all(map(_is_position, keys)) and sum(isinstance(key, np.ndarray) for key in keys) < 2
        if self.name != self.first_name or not is_plain or not np.broadcast_to(False, self.shape)[keys].size:
            return super().__getitem__(given)
        picks = list(self.recipe.picks)
        for axis, key in zip(self.recipe.axes, keys, strict=False):
            picks[axis] = np.asarray(picks[axis][key])
        axes = tuple(axis for axis in self.recipe.axes if picks[axis].ndim)
        return LazyDraws._from(self.recipe._replace(picks=tuple(picks), axes=axes))

    def transpose(self, *axes: Any) -> Any:
        found = super().transpose(*axes)
        if self.name != self.first_name or len(axes) != 1 or axes[0] is None:
            return found
        return LazyDraws._from(self.recipe._replace(axes=tuple(self.recipe.axes[at] for at in axes[0])), found)

    def __array_function__(self, function: Any, types: Any, arguments: tuple, options: dict[str, Any]) -> Any:
        if function is np.transpose and len(arguments) == 2:
            return self.transpose(arguments[1])
        if function in (np.quantile, np.nanquantile) and len(arguments) == 1 and self.name == self.first_name:
            levels, over = np.asarray(options["q"], float), np.atleast_1d(options.get("axis") or ()).astype(int)
            is_plain = options.keys() <= {"q", "axis", "method"} and options.get("method", "linear") == "linear"
            is_over_draws = sorted(np.array(self.recipe.axes)[over]) == [0, 1] and self.recipe.has_all_draws()
            if is_plain and is_over_draws and levels.ndim == 1 and (abs(levels - 0.5) <= 0.5).all():
                return self.recipe.quantiles(levels)
        plain = tuple(da.Array if each is LazyDraws else each for each in types)
        return da.Array.__array_function__(self.copy(), function, plain, arguments, options)
