"""Modes and states: patterns of the whole matrix."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.cluster.vq import kmeans2
from scipy.special import ndtri

from tvchol.base.labels import even_grid, time_coordinate
from tvchol.base.limits import MOST_WHOLE, check_memory
from tvchol.base.spread import in_turn
from tvchol.clocks.scales import log_scales, span_of
from tvchol.engine.dispatch import as_tasks, connected, one_blas_thread
from tvchol.errors import InputError, ignoring, one_of, warn, whole_number
from tvchol.pilot.sizes import smoothed, tamed
from tvchol.results import blocks
from tvchol.results.lazy import date_groups, dates_in_a_read, dates_together
from tvchol.results.reductions import Modes, Times
from tvchol.results.samples import clear_autocorrelations
from tvchol.results.selection import Selection, on_parts, quantile_levels, tiles_of
from tvchol.results.switching import Switching, closest_pair, switching
from tvchol.results.views import summary_of
from tvchol.store.read import Stored

_MOST_DIRECTIONS, _DATES_A_DIRECTION = 20, 15  # in which states are sought
_STARTING_DATES, _STARTING_DRAWS, _STARTING_WINDOWS = 300, 5, (8.0, 25.0)
_LEAST_DATES, _LEAST_PRESENT = 20, 0.8  # for each state; and the share of dates of a series that has a say
_SHUFFLES, _NOISE = 5, 3.5  # of the dates, and the standard deviations by which a split must beat theirs


class _States(NamedTuple):
    probability: NDArray
    gain: float  # of the two that are closest, over their merger
    alike: list[int]  # their numbers, if that is no more than noise


_known_states: WeakKeyDictionary[Stored, dict[tuple, _States]] = WeakKeyDictionary()


def without_jumps(selection: Selection) -> NDArray:
    """(T, chosen) the values whose covariance is meant."""
    return selection.stored.without_jumps(selection.chosen, selection.is_stationary)


def _directions(values: NDArray, count: int) -> NDArray:
    """(N, count) leading right singular vectors, mostly positive."""
    if count > min(values.shape):
        values = np.vstack([values, 1e-9 * np.eye(count, values.shape[1])])
    vectors = np.linalg.svd(values, full_matrices=False)[2][:count].T
    return vectors * np.where(np.linspace(1.001, 1, len(vectors)) @ vectors**3 < 0, -1, 1)


def _weighted(how: tuple[bool, str], stored: Stored, series: tuple[NDArray, NDArray]) -> NDArray:
    values = stored.without_jumps(series[0], how[0])
    return np.nan_to_num(tamed(values) if how[1] == "correlation" else values) * series[1]


def _along(how: tuple[bool, str], paths: NDArray, stored: Stored, series: tuple[NDArray, NDArray]) -> NDArray:
    return paths.T @ _weighted(how, stored, series)


def _sample_modes(selection: Selection, count: int, what: str, roots: NDArray) -> NDArray:
    """(chosen, count). Those of very many series are sought among the leading paths of some."""
    stored, chosen, how = selection.stored, selection.chosen, (selection.is_stationary, what)
    some = np.sort(np.random.default_rng(0).permutation(len(chosen))[: MOST_WHOLE if stored.is_wide else None])
    values = _weighted(how, stored, (chosen[some], roots[some]))
    if len(some) < len(chosen):
        paths = np.linalg.svd(values, full_matrices=False)[0][:, : count + _MOST_DIRECTIONS]
        parts = [(chosen[tile], roots[tile]) for tile in tiles_of(stored, np.arange(len(chosen)))]
        values = np.hstack(on_parts(stored, partial(_along, how, paths), parts))
    return _directions(values, count)


def modes(
    selection: Selection, count: int, what: str, quantiles: Sequence[float], weights: Any = None, by_size: bool = False
) -> xr.Dataset:
    one_of("what", what, ("correlation", "covariance"))
    if whole_number("count", count, 1) > len(selection.chosen):
        raise InputError(f"count is {count}, and {len(selection.chosen)} series have only as many modes.")
    roots = selection.weights(weights) ** 0.5
    with one_blas_thread():
        selection.reduction = Modes(_sample_modes(selection, count, what, roots), roots, by_size)
    summary, found = summary_of(selection, what, quantiles), {}
    for source, suffix in {"mean": "", "quantiles": "_quantiles"}.items():
        if source in summary:
            found[f"share{suffix}"] = summary[source].isel(entry=-1)
            found[f"pattern{suffix}"] = summary[source].isel(entry=slice(-1)).rename(entry="row")
    return xr.Dataset(found, attrs={"matrix": what}).assign_coords(
        mode=np.arange(1, count + 1), row=selection.labels["row"]
    )


@dataclass(frozen=True)
class _Projected:
    """The matrix within a few directions."""

    directions: NDArray
    dims: tuple[str, ...] = ("direction", "other_direction")

    @property
    def shape(self) -> tuple[int, ...]:
        return self.directions.shape[1:] * 2

    def of_values(self, values: NDArray) -> NDArray:
        return self.directions.T @ values @ self.directions

    def of_products(self, times: Times, _: NDArray) -> NDArray:
        return self.directions.T @ times(self.directions)


def _mean_of_some_draws(source: blocks.Source, dates: NDArray) -> NDArray:
    drawn = blocks.read_draws(source, slice(None), slice(_STARTING_DRAWS), dates)
    return blocks.moments(source, drawn)[0]


def _posterior_paths(selection: Selection, directions: NDArray) -> NDArray:
    """(T, entries) of the fit's correlations, carried from some of its dates with draws to all."""
    stored, selection.reduction = selection.stored, _Projected(directions)
    dates, source = even_grid(len(stored.kept_times), _STARTING_DATES), selection.source("correlation")
    with connected(None) as client:
        run = as_tasks(None if stored.store.location.memory is not None else client)
        means = np.concatenate(
            run(_mean_of_some_draws, source, date_groups(dates, dates_together(source), dates_in_a_read(source)))
        )
    places = stored.kept_places[dates]
    nearest = np.searchsorted((places[1:] + places[:-1]) / 2, np.arange(len(stored.times)))
    return means.reshape(len(dates), -1)[nearest]


def _clusters(paths: NDArray, count: int) -> NDArray:
    paths = paths + 1e-9 * np.random.default_rng(0).normal(size=paths.shape)  # as equal dates would stall its start
    with ignoring("One of the clusters is empty"):
        tries = [kmeans2(paths, count, minit="++", seed=seed) for seed in range(4)]
    return min(tries, key=lambda each: np.sum((paths - each[0][each[1]]) ** 2))[1]


def _best_split(scores: NDArray, count: int, *paths: NDArray) -> Switching:
    """From clusters of these paths, and of the scores' products in windows."""
    products = (scores[:, :, None] * scores[:, None]).reshape(len(scores), -1)
    starts = [*paths, *(smoothed(products, dates) for dates in _STARTING_WINDOWS)]
    return max(
        (switching(scores, _clusters(start, count), count) for start in starts), key=lambda model: model.log_likelihood
    )


def _gain_by_chance(scores: NDArray) -> float:
    """The most that one more state gains if none lasts. It grows with the directions, so it is measured."""
    shuffled = (np.random.default_rng(seed).permutation(scores) for seed in range(_SHUFFLES))
    gains = np.clip([closest_pair(order, _best_split(order, 2))[0] for order in shuffled], 1, None)
    return float(gains.mean() + _NOISE * max(gains.std(ddof=1), np.sqrt(gains.mean())))


def _correlations(values: NDArray, probability: NDArray, levels: NDArray) -> tuple[NDArray, NDArray]:
    """Of each state's dates, with Fisher's bands."""
    seen, filled, found, bands = 1.0 * ~np.isnan(values), np.nan_to_num(values), [], []
    memory = clear_autocorrelations(values)
    for weight in probability.T:
        squares, dates = (filled.T**2 * weight) @ seen, (seen.T * weight) @ seen / (1 + 2 * memory.T @ memory).clip(1)
        with np.errstate(invalid="ignore", divide="ignore"):
            correlation = ((filled.T * weight) @ filled / np.sqrt(squares * squares.T)).clip(-1, 1)
            found.append((correlation + correlation.T) / 2)
            bands.append(
                np.tanh(np.arctanh(found[-1]) + ndtri(levels)[:, None, None] / np.sqrt((dates - 3).clip(1e-3)))
            )
    return np.array(found), np.stack(bands, axis=1)


def _changes(probability: NDArray, levels: NDArray) -> NDArray:
    """For each change of the likeliest state: its date, the two states, and the dates by which it has these chances."""
    labels = probability.argmax(axis=1)
    edges = [0, *(np.flatnonzero(np.diff(labels)) + 1), len(labels)]
    middles, found = [(start + stop - 1) // 2 for start, stop in pairwise(edges)], []
    for date, (first, last) in zip(edges[1:-1], pairwise(middles), strict=True):
        before, after = probability[first : last + 1, labels[[date - 1, date]]].T
        chance = np.sort(after / (before + after + 1e-300))
        found.append(
            [date, *labels[[date - 1, date]], *(first + np.searchsorted(chance, levels).clip(max=last - first))]
        )
    return np.array(found, int).reshape(-1, 3 + len(levels))


def _decided(selection: Selection, values: NDArray, count: int) -> _States:
    """Clusters of the fit's correlations are a first guess. The data then decide, as a path blurs a change."""
    present = np.mean(~np.isnan(values), axis=0)
    has_weight = present >= _LEAST_PRESENT * np.sort(present)[-min(2, len(present))]
    if has_weight.sum() < 2 or len(values) < _LEAST_DATES * count:
        raise InputError(f"{count} states need two series and {_LEAST_DATES * count} dates.")
    filled = np.nan_to_num(values) * has_weight
    filled *= np.sum(filled != 0, axis=1, keepdims=True) > has_weight.sum() / 2
    most = min(has_weight.sum(), _MOST_DIRECTIONS, max(len(values) // _DATES_A_DIRECTION // count, 2))
    scores = filled @ (directions := _directions(filled, most))
    found = _best_split(scores, count, _posterior_paths(selection, directions))
    order, (gain, pair) = np.argsort(-found.probability.sum(axis=0), kind="stable"), closest_pair(scores, found)
    of_pair = scores[np.isin(found.probability.argmax(axis=1), pair)]  # a third state's dates would help any split
    is_distinct = len(of_pair) >= _LEAST_DATES and gain > _gain_by_chance(of_pair)
    return _States(found.probability[:, order], gain, [] if is_distinct else sorted(order.argsort()[list(pair)] + 1))


@one_blas_thread()
def states(selection: Selection, count: int, quantiles: Sequence[float]) -> xr.Dataset:
    times, levels, count = selection.stored.times, quantile_levels(quantiles), whole_number("count", count, 2)
    check_memory(16.0 * count * (2 + len(levels)) * len(selection.chosen) ** 2, "Choose fewer series.")
    values = without_jumps(selection)
    values = tamed(log_scales(values, span_of(values), in_turn).divided(values))
    known = _known_states.setdefault(selection.stored, {})
    if (key := (count, selection.chosen.tobytes(), selection.is_stationary)) not in known:
        known[key] = _decided(selection, values, count)
    probability, gain, alike = known[key]
    if alike:
        advice = "Ask for fewer." if count > 2 else "The correlations may well be constant, or drift."
        warn(f"States {alike[0]} and {alike[1]} differ by no more than noise, so their dates mean little. {advice}")
    (correlation, bands), changes = _correlations(values, probability, levels), _changes(probability, levels)
    stamps, names = time_coordinate(times)["time"].values, selection.labels["row"]
    variables: dict[str, Any] = {
        "probability": (("time", "state"), probability.copy()),
        "correlation": (("state", "row", "col"), correlation),
        "correlation_quantiles": (("quantile", "state", "row", "col"), bands),
        "change_date": ("change", stamps[changes[:, 0]]),
        "change_from": ("change", changes[:, 1] + 1),
        "change_to": ("change", changes[:, 2] + 1),
        "change_quantiles": (("quantile", "change"), stamps[changes[:, 3:].T]),
    }
    labels = {"state": np.arange(1, count + 1), "row": names, "col": names, "quantile": levels}
    found = xr.Dataset(variables, labels, {"distinct": int(not alike), "gain": gain})
    return found.assign_coords(time_coordinate(times))
