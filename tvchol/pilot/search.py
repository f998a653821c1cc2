"""The search for structure in errors that should be white: directions and pairs that stand out on some dates.

It designs the rows, teaches the filter and checks a fit. Limits come from the same errors with their dates shuffled,
as textbook ones fail under moving volatility and heavy tails. Only what is large enough to matter is put to that test.

Each series is divided by its own size at the time, and each date by its own. The statistics are the largest of: the
first eigenvalue in windows of 30 to 240 dates, the change of each pair's correlation in windows of 60 dates or more,
the peaks of periodograms, and the correlation of the principal components with the next date's. One counts if it is
four standard deviations above the same statistic on 19 shuffles.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from tvchol.base.labels import even_grid, pieces
from tvchol.base.spread import Run, by_series, if_several, in_turn
from tvchol.pilot.sizes import tamed

WINDOWS, LEAST_SERIES = (30, 60, 120, 240), 6
_LEAST_EXCESS = 1.17  # of a window's eigenvalue over that with shuffled dates; weak factors that come and go give 1.1
_LASTING_EXCESS = 1.7  # of the eigenvalue of all the dates, over that of noise
_SHUFFLES, _DEVIATIONS = 19, 4.0  # the largest of many statistics passes that about once in a hundred times
_MOST_OF_PAIRS = 0.45  # of a factor's correlations, in each member's closest tie. Three members give 0.5
_LEAST_CHANGE = 0.35  # of a pair's correlation
_CALM_SERIES = 3  # imagined beside the others, so that a small panel keeps the differences between its dates
_BLOCK, _SHUFFLED_SERIES = 256, 100  # in a task of the search for pairs, and in the panel that gives its limit
_BATCH_VALUES, _CACHED_VALUES = 4e6, 4e4  # of windows held at a time, and of pairs


class Found(NamedTuple):
    series: NDArray  # positions, the most involved first
    dates: slice
    ratio: float  # of the data's volatility to the model's, in the portfolio that shows it best
    size: Any = None  # a direction's loadings, a correlation or a period


def shuffled_dates(values: NDArray, generator: Generator) -> NDArray:
    return generator.permutation(values)


def shuffled_series(values: NDArray, generator: Generator) -> NDArray:
    return generator.permuted(values, axis=0)


def flipped_dates(values: NDArray, generator: Generator) -> NDArray:
    """Which keeps each date's size in its place."""
    return values * generator.choice([-1, 1], (len(values), 1))


def _on_shuffled(shared: tuple[Callable, NDArray, Callable], seed: int) -> Any:
    statistic, values, shuffled = shared
    return statistic(shuffled(values, np.random.default_rng(seed)))


def by_chance(statistic: Callable, values: NDArray, run: Run, shuffled: Callable = shuffled_dates) -> tuple[Any, Any]:
    """A statistic's usual value on shuffled values, and one that it seldom passes."""
    found = np.array(run(_on_shuffled, (statistic, values, shuffled), range(_SHUFFLES)))
    return found.mean(axis=0), found.mean(axis=0) + _DEVIATIONS * found.std(axis=0, ddof=1)


def evened(values: NDArray, calm_series: float = _CALM_SERIES) -> NDArray:
    """Each date over its own size, so that a few wild dates cannot pass for structure. The values have unit size."""
    square, count = np.nansum(values**2, axis=-1), np.sum(~np.isnan(values), axis=-1)
    return values / np.sqrt((square + calm_series) / (count + calm_series))[..., None]


def whitened(errors: NDArray) -> NDArray:
    values = tamed(errors)
    before = np.nan_to_num(np.vstack([0 * values[:1], values[:-1]]))
    values = values - before * np.nansum(values * before, axis=0) / (np.sum(before**2, axis=0) + 1)
    return (values / np.sqrt(np.nanmean(values**2, axis=0) + 1e-300)).astype(np.float32)


def prepared(errors: NDArray, run: Run) -> NDArray:
    """Tamed and evened, and without the autocorrelation that shuffling would destroy."""
    return evened(by_series(run, whitened, errors)).astype(np.float32)


def _spans(dates: int, lengths: Sequence[int], series: int) -> Iterator[NDArray]:
    """The dates of overlapping windows, as (windows, length). The last of each length ends with the data."""
    for length in lengths:
        starts = even_grid(dates - length + 1, -(-3 * (dates - length) // length) + 1)
        yield from (
            starts[part, None] + np.arange(length) for part in pieces(len(starts), _BATCH_VALUES / length / series)
        )


def unit_columns(windows: NDArray, given: NDArray | None = None, least: float = 0.5) -> NDArray:
    """(W, L, N), net of `given` within each window. A series that has less than a share of the dates is zero."""
    enough: Any = True
    if (gaps := np.isnan(windows)).any():
        enough, windows = np.mean(~gaps, axis=-2, keepdims=True) >= least, np.where(gaps, 0, windows)
    if given is not None and given.shape[-1]:
        basis = np.linalg.qr(given)[0]
        windows = windows - basis @ (basis.mT @ windows)
    return windows * (enough / np.sqrt(np.einsum("...tn,...tn->...n", windows, windows)[..., None, :] + 1e-12))


def leading(windows: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Of unit columns (W, L, N): the first eigenvalue, that over the largest of noise, and its vector."""
    is_wide = windows.shape[2] > windows.shape[1]
    power = windows @ windows.mT if is_wide else windows.mT @ windows
    for _ in range(2):
        power = power @ power
        power /= np.trace(power, axis1=1, axis2=2)[:, None, None] + 1e-30
    vector = power[np.arange(len(power)), power.diagonal(axis1=1, axis2=2).argmax(axis=1), :, None]
    for _ in range(6):
        vector = power @ (vector / (np.abs(vector).max(axis=1, keepdims=True) + 1e-30))
    vector = windows.mT @ vector if is_wide else vector
    vector /= np.linalg.norm(vector, axis=1, keepdims=True) + 1e-30
    value, series = np.sum((windows @ vector) ** 2, axis=(1, 2)), windows.any(axis=1).sum(axis=1)
    return value, value / (1 + np.sqrt(series / windows.shape[1])) ** 2, vector[..., 0]


def factor_in(window: NDArray, value: float, vector: NDArray, market: NDArray | None = None) -> NDArray:
    """The loadings that this eigenvalue shows, less its bias. If few series have one, the others get none.

    A window that is net of a factor with the loadings `market` has lost some of this one, which is given back.
    """
    dates, series = len(window), int(window.any(axis=0).sum())
    noise, shape = max((series - value) / max(series - 1, 1), 0.02), series / dates
    middle = value / noise + 1 - shape
    spike = (middle + np.sqrt(max(middle**2 - 4 * value / noise, 0))) / 2 - 1  # Baik, Ben Arous and Peche's, inverted
    for _ in range(2):
        score = window @ vector
        z = window.T @ score * np.sqrt(dates / noise / (score @ score + 1e-30))
        if market is not None:
            tried = np.linspace(-1, 1, 201)[:, None] * np.abs(z).max() / np.abs(market).mean() * market
            z = z - tried[np.sum(np.exp(-((z - tried) ** 2) / 4), axis=1).argmax()]
        vector = thinned(z, 0.01, 0.99)
    return vector * np.sqrt(max(spike, 0) * noise / (vector @ vector + 1e-300))


def thinned(z: NDArray, least: float, most: float) -> NDArray:
    """Each times its chance of being more than noise, in a mixture of a standard normal and a share of a wider one."""
    z = z.astype(float)
    squares = z**2
    share, spread = min(0.5, most), squares.mean() + 1
    for _ in range(20):
        chance = 1 / (1 + (1 - share) / share * math.sqrt(spread) * np.exp(squares * ((1 / spread - 1) / 2)))
        total = chance.sum()
        share, spread = min(max(total / len(z), least), most), max(chance @ squares / total, 2)
    return z * chance


def _worst_of(shared: tuple[NDArray, int], spans: NDArray) -> tuple[float, NDArray]:
    both, series = shared
    excess = leading(unit_columns(both[spans, :series], both[spans, series:]))[1]
    return float(excess.max()), spans[excess.argmax()]


def _worst_window(both: NDArray, series: int, run: Run = in_turn) -> tuple[float, NDArray]:
    """`both` holds the errors of so many series, and then what they are taken net of."""
    batches = list(_spans(len(both), [length for length in WINDOWS if 2 * length <= len(both)], series))
    found = (run if both.size > _BATCH_VALUES / 4 else in_turn)(_worst_of, (both, series), batches)
    return max([(0.0, np.arange(0)), *found], key=lambda each: each[0])


def _excess(both: NDArray, series: int) -> float:
    return _worst_window(both, series)[0]


def _lively_dates(scores: NDArray, variance: float) -> slice:
    """The run of dates on which the scores most favour that variance over 1."""
    sums = np.append(0, np.cumsum(scores**2 * (1 - 1 / variance) - np.log(variance)))
    stop = int(np.argmax(sums - np.minimum.accumulate(sums)))
    return slice(int(sums[: stop + 1].argmin()), stop)


def involved(loadings: NDArray) -> NDArray:
    order = np.argsort(-np.abs(loadings), kind="stable")
    return order[np.abs(loadings[order]) >= 0.5 * np.abs(loadings).max()]


def without(values: NDArray, loadings: NDArray) -> NDArray:
    return values - np.outer(np.nan_to_num(values) @ loadings, loadings / (loadings @ loadings + 1e-300))


def brief_factors(values: NDArray, scores: NDArray, run: Run, most: int) -> list[Found]:
    """Directions that are far larger in some window than in the others.

    `values` are prepared. Each window is taken net of the `scores`, since loadings that drift need no new factor.
    """
    both, series, found, limit = np.hstack([values, scores.astype(np.float32)]), values.shape[1], list[Found](), None
    while series >= LEAST_SERIES and len(found) < most:
        excess, span = _worst_window(both, series, run)
        if limit is None and excess > _LEAST_EXCESS:
            usual, rare = by_chance(partial(_excess, series=series), both, run)
            limit = max(_LEAST_EXCESS * max(usual, 1), rare)
        if limit is None or excess <= limit:
            break
        filled, dates = np.nan_to_num(both[:, :series]), slice(span[0], span[-1] + 1)
        for is_last in (False, True):
            window = unit_columns(both[None, dates, :series], both[None, dates, series:])
            (value,), _, (vector,) = leading(window)
            lively = _lively_dates(filled @ vector, value)
            dates = dates if is_last or lively.stop - lively.start < WINDOWS[0] // 2 else lively
        loadings = factor_in(window[0], value, vector)
        found.append(Found(involved(loadings), dates, float(np.sqrt(1 + loadings @ loadings)), loadings))
        both[:, :series] = without(both[:, :series], loadings)
    return found


def _is_of_pairs(window: NDArray, loadings: NDArray) -> bool:
    """Whether links would hold it better than a factor."""
    members = np.argsort(-np.abs(loadings))[:_SHUFFLED_SERIES]
    ties = (parts := window[:, members] * loadings[members]).T @ parts * (1 - np.eye(len(members)))
    return bool(ties.max(axis=1).sum() >= _MOST_OF_PAIRS * ties.sum())


def factors_on(
    values: NDArray, scores: NDArray, market: NDArray | None, periods: list[NDArray], most: int
) -> list[tuple[NDArray, NDArray]]:
    """The same where the dates are known: each factor's mask among the `periods`, and its loadings."""
    found, periods = list[tuple[NDArray, NDArray]](), [dates for dates in periods if dates.sum() >= WINDOWS[0] // 2]
    orders = np.array([np.arange(len(values)), *map(np.random.default_rng(0).permutation, [len(values)] * 4)])
    while values.shape[1] >= LEAST_SERIES and periods and len(found) < most:
        windows = [unit_columns(values[orders[:, dates]], scores[orders[:, dates]]) for dates in periods]
        tried = list(map(leading, windows))
        excess = [value[0] / value[1:].mean() for value, _, _ in tried]  # over that of as many dates from anywhere
        if excess[best := int(np.argmax(excess))] < _LEAST_EXCESS:
            break
        (value, *_), _, (vector, *_) = tried[best]
        if _is_of_pairs(windows[best][0], loadings := factor_in(windows[best][0], value, vector, market)):
            break
        found.append((periods[best], loadings))
        values = without(values, vector)
    return found


def _overall(values: NDArray) -> float:
    return float(leading(unit_columns(values[None], least=0.1))[1][0])


def lasting_factor(values: NDArray, factors: int, run: Run) -> list[Found]:
    """A direction that is too large over all the dates. Taking out so many `factors` leaves the rest a little large."""
    if len(values) < WINDOWS[0] or values.shape[1] < LEAST_SERIES:
        return []
    window = unit_columns(values[None], least=0.1)
    (value,), (excess,), (vector,) = leading(window)
    if (
        excess * (1 - factors / values.shape[1]) < _LASTING_EXCESS
        or excess < by_chance(_overall, values, run, shuffled_series)[1]
    ):
        return []
    loadings = factor_in(window[0], value, vector)
    return [Found(involved(loadings), slice(0, len(values)), float(np.sqrt(1 + loadings @ loadings)), loadings)]


def _twice_fisher_z(correlation: NDArray) -> NDArray:
    """By a logarithm, which NumPy vectorises on more CPUs than arctanh."""
    return np.log((1 + correlation) / (1 - correlation))


def _changes(values: NDArray, rows: slice) -> NDArray:
    """(5, rows): each row's most changed pair with an earlier one: z, partner, first date, length, correlation."""
    earlier, places, dates = values[:, : rows.stop], np.arange(rows.start, rows.stop), len(values)
    seen, filled = (~np.isnan(earlier)).astype(np.float32), np.nan_to_num(earlier)
    shared, squares = seen[:, rows].T @ seen, (filled[:, rows].T ** 2 @ seen) * (seen[:, rows].T @ filled**2)
    usual = (filled[:, rows].T @ filled / np.sqrt(squares + 1e-12)).clip(-0.99, 0.99)
    best, usual_z, at = np.zeros((5, len(places))), _twice_fisher_z(usual), np.arange(len(places))
    for length in sorted({length for length in (*WINDOWS[1:], dates // 2) if WINDOWS[1] <= length <= dates // 2}):
        weight = np.sqrt(length / (4 - 4 * length / np.maximum(shared, 2 * length))) * (
            np.arange(rows.stop) < places[:, None]
        )
        for span in (span for spans in _spans(dates, [length], rows.stop) for span in spans):
            window, (z, partner, change, now) = unit_columns(earlier[span], least=0.8), np.zeros((4, len(places)))
            products = window[:, rows].T @ window
            for part in pieces(len(places), _CACHED_VALUES / rows.stop):
                some = products[part].clip(-0.99, 0.99)
                sizes = np.abs(_twice_fisher_z(some) - usual_z[part]) * weight[part] * (some != 0)
                worst = at[: len(some)], sizes.argmax(axis=1)
                z[part], partner[part], now[part] = sizes[worst], worst[1], some[worst]
                change[part] = some[worst] - usual[part][worst]
            z *= np.where(np.abs(change) > _LEAST_CHANGE, 1, -1)  # negative if it is small
            found = np.array([z, partner, 0 * at + span[0], 0 * at + length, now])
            best = np.where(np.abs(z) > np.abs(best[0]), found, best)
    return best


def _largest_change(values: NDArray) -> float:
    return float(np.abs(_changes(values, slice(0, values.shape[1]))[0]).max())


def moving_pairs(values: NDArray, run: Run) -> list[Found]:
    """Pairs whose correlation in some window is far from their usual one, the clearest first. `values` are prepared."""

    def expected(series: int) -> float:
        return np.sqrt(2 * np.log(series**2 * len(values) / WINDOWS[1] + 2))

    blocks, series = pieces(values.shape[1], _BLOCK), values.shape[1]
    z, partner, first, length, correlation = np.hstack(if_several(run, _changes, values, blocks[::-1])[::-1])
    if z.max() < expected(series):
        return []
    some = even_grid(series, _SHUFFLED_SERIES)
    limit = max(by_chance(_largest_change, values[:, some], run)[1] / expected(len(some)), 1) * expected(series)
    return [
        Found(
            np.array([partner[row], row], int),
            slice(int(first[row]), int(first[row] + length[row])),
            float(np.sqrt(1 - abs(correlation[row]))),
            correlation[row],
        )
        for row in np.argsort(-z, kind="stable")
        if z[row] > limit
    ]


def components(values: NDArray, count: int) -> NDArray:
    """(T, count) the leading principal components, of unit variance."""
    block = values @ np.random.default_rng(0).normal(size=(values.shape[1], min(count + 5, *values.shape)))
    for _ in range(4):
        block = np.linalg.qr(values @ (values.T @ block))[0]
    vectors, sizes, _ = np.linalg.svd(block.T @ values, full_matrices=False)
    return np.sqrt(len(values)) * (block @ vectors)[:, :count][:, sizes[:count] > 1e-3 * sizes[0]]
