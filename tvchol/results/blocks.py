"""The work inside the lazy arrays' tasks: read some draws, then rebuild or summarise them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tvchol.base.labels import merged, pieces
from tvchol.design.form import Form
from tvchol.results.accumulate import add_moments, gather
from tvchol.results.quantities import Quantity, make_quantity
from tvchol.store.read import Stored

_SORT_BYTES, _BAND_BYTES = 130e6, 200e6  # of draws held for sorting: of a whole matrix, and of a band in float32
_COSTLY_BANDS = 4  # times as large, where each must build the whole matrices again
_SORTED_ENTRIES = 128  # at a time, so that they stay in the cache


@dataclass(frozen=True, repr=False)
class Source:
    stored: Stored
    quantity: Quantity

    def of_some(self, places: NDArray) -> "Source":
        """For a quantity whose entries are each of one or two of its series, whatever the others are."""
        stored, name, parameter = self.stored, self.quantity.name, self.quantity.parameter
        parameter = parameter[np.ix_(places, places)] if parameter.size else parameter
        return Source(stored, make_quantity(name, stored.design, self.quantity.chosen[places], parameter, stored.order))


Drawn = tuple[NDArray, ...]  # the arguments of `Quantity.form`, with (chain, draw, time) in place of the draws


def read_draws(source: Source, chains: slice, draws: slice, dates: NDArray) -> Drawn:
    """`dates` are positions within one stored chunk."""
    return source.stored.form_arrays(source.quantity.rows, source.quantity.graphs, chains, draws, dates)


def rebuild(source: Source, drawn: Drawn, ordering: int, draws: slice, dates: slice) -> NDArray:
    arrays = [array[:, draws, dates] for array in drawn]
    values = source.quantity.compute(ordering, *(merged(array, 3) for array in arrays))
    return values.reshape(*arrays[0].shape[:3], *source.quantity.shape)


def at_date(source: Source, drawn: Drawn, ordering: int, date: int) -> list[NDArray]:
    """One ordering's draws."""
    arrays = (array[source.stored.settings.chains_of(ordering), :, date] for array in drawn)
    return [merged(array, 2) for array in arrays]


def _by_date(source: Source, drawn: Drawn) -> Iterator[Iterable[NDArray]]:
    """For each date, all its draws in batches (draws, entries). Small ones are computed for several dates at once."""
    settings, quantity = source.stored.settings, source.quantity

    def batches(dates: slice) -> Iterator[NDArray]:
        for ordering in range(settings.orderings):
            arrays = [merged(np.moveaxis(array[settings.chains_of(ordering), :, dates], 2, 0), 3) for array in drawn]
            for part in pieces(len(arrays[0]), quantity.batch):
                values = quantity.compute(ordering, *(array[part] for array in arrays))
                yield values.reshape(len(values), -1)

    for dates in pieces(drawn[1].shape[2], quantity.batch // (settings.chains * drawn[1].shape[1])):
        if (count := dates.stop - dates.start) == 1:
            yield batches(dates)
        else:
            yield from zip(*(values.reshape(count, -1, values.shape[1]) for values in batches(dates)), strict=True)


def moments(source: Source, drawn: Drawn) -> NDArray:
    """The mean and standard deviation over all draws, as (2, time, ...)."""
    (chains, draws, dates, _), shape = drawn[1].shape, source.quantity.shape
    count, out = chains * draws, np.zeros((dates, 2, int(np.prod(shape))))
    for sums, batches in zip(out, _by_date(source, drawn), strict=True):
        origin = None  # the first draw; moments about it do not cancel
        for values in batches:
            origin = values[0].copy() if origin is None else origin
            add_moments(values, origin, sums)
        shift = sums[0] / count
        sums[1] = np.sqrt((sums[1] - count * shift**2).clip(0) / (count - 1)) if count > 1 else np.nan
        sums[0] = origin + shift
    return out.swapaxes(0, 1).reshape(2, dates, *shape)


def quantiles_of(sample: NDArray, levels: NDArray) -> NDArray:
    """From (draws, entries) to (level, entries)."""
    ranks, out = levels * (len(sample) - 1), np.empty((len(levels), sample.shape[1]))
    below, above = np.floor(ranks).astype(int), np.ceil(ranks).astype(int)
    for some in pieces(sample.shape[1], _SORTED_ENTRIES):
        ordered = sample[:, some].T.copy()
        ordered.sort(axis=1)
        low, high = ordered[:, below].astype(float), ordered[:, above]
        out[:, some] = (low + (ranks - below) * (high - low)).T
    return out


def statistics_of(draws: NDArray, levels: NDArray) -> NDArray:
    """From (chain, draw, ...): the mean, the standard deviation and the quantiles."""
    sample = merged(draws, 2).reshape(-1, np.prod(draws.shape[2:], dtype=int))
    spread = sample.std(axis=0, ddof=1) if len(sample) > 1 else np.nan * sample[0]
    return np.reshape([sample.mean(axis=0), spread, *quantiles_of(sample, levels)], (-1, *draws.shape[2:]))


def statistics(source: Source, drawn: Drawn, levels: NDArray) -> NDArray:
    """The same as (statistic, time, ...), from one rebuilding."""
    found = [statistics_of(np.vstack(list(batches))[None], levels) for batches in _by_date(source, drawn)]
    return np.stack(found, axis=1).reshape(2 + len(levels), len(found), *source.quantity.shape)


def some_statistics(_: Source, found: NDArray, part: slice) -> NDArray:
    return found[part]


def quantiles(source: Source, drawn: Drawn, levels: NDArray) -> NDArray:
    """Quantiles over all draws, as (level, time, ...)."""
    (chains, draws, dates, _), quantity = drawn[1].shape, source.quantity
    numbers = np.arange(np.prod(quantity.shape, dtype=int)).reshape(quantity.shape)
    twin = (np.maximum(numbers, numbers.T) if quantity.symmetric else numbers).ravel()
    distinct = np.flatnonzero(twin == numbers.ravel())
    out, room = np.empty((len(levels), dates, numbers.size)), np.empty((chains * draws, len(distinct)))
    for date, batches in enumerate(_by_date(source, drawn)):
        filled = 0
        for values in batches:
            gather(values, distinct, room, filled)
            filled += len(values)
        out[:, date, distinct] = quantiles_of(room, levels)
    return out[:, :, twin].reshape(len(levels), dates, *quantity.shape)


def bands_of(source: Source) -> list[slice]:
    """The rows of a matrix whose draws are too many to sort at once, in bands that are not. Else none."""
    settings, quantity, side = source.stored.settings, source.quantity, len(source.quantity.chosen)
    count = settings.orderings * settings.chains * settings.draws
    if len(quantity.dims) < 2 or quantity.reduction or 8 * count * side**2 / (1 + quantity.symmetric) <= _SORT_BYTES:
        return []
    return pieces(side, _BAND_BYTES * (1 if quantity.has_cheap_bands else _COSTLY_BANDS) / (4 * count * side))


def _forms(source: Source, drawn: Drawn, batch: float) -> Iterator[Form]:
    """Of the first date."""
    for ordering in range(source.stored.settings.orderings):
        arrays = at_date(source, drawn, ordering, 0)
        for part in pieces(len(arrays[0]), batch):
            yield source.quantity.form(ordering, *(array[part] for array in arrays))


def volatilities(source: Source, drawn: Drawn) -> NDArray:
    """(draws, chosen) on one date, if its bands need them."""
    quantity = source.quantity
    if quantity.name != "correlation":
        return np.zeros((int(np.prod(drawn[1].shape[:2])), 0))
    batch = _SORT_BYTES / (8 * len(quantity.rows) ** 2)
    return np.sqrt(np.vstack([form.variances(quantity.places) for form in _forms(source, drawn, batch)]))


def band_quantiles(source: Source, drawn: Drawn, volatility: NDArray, rows: slice, levels: NDArray) -> NDArray:
    """(level, rows, columns) on one date. The sample is held in float32, as the draws are."""
    quantity, filled = source.quantity, 0
    shape = rows.stop - rows.start, rows.stop if quantity.symmetric else len(quantity.chosen)
    room = np.empty((len(volatility), *shape), np.float32)
    for form in _forms(source, drawn, quantity.batch):
        span = slice(filled, filled := filled + len(form.variance))
        room[span] = quantity.band(form, rows, volatility[span]) if quantity.symmetric else quantity.of(form)[:, rows]
    return quantiles_of(room.reshape(len(room), -1), levels).reshape(len(levels), *shape)


def joined_bands(source: Source, *bands: NDArray) -> NDArray:
    """(level, 1, row, col)"""
    if not source.quantity.symmetric:
        return np.concatenate(bands, axis=1)[:, None]
    out = np.empty((len(bands[0]), *source.quantity.shape))
    for band in bands:
        start, stop = band.shape[2] - band.shape[1], band.shape[2]
        out[:, start:stop, :start], out[:, :start, start:stop] = band[..., :start], band[..., :start].mT
        out[:, start:stop, start:stop] = np.tril(band[..., start:]) + np.tril(band[..., start:], -1).mT
    return out[:, None]


def read_inclusion(source: Source, dates: NDArray) -> NDArray:
    """P(slab) as (time, k, k), from the running means; 0 for a coefficient that is fixed at zero."""
    stored, quantity = source.stored, source.quantity
    span = slice(int(dates.min()), int(dates.max()) + 1)
    shares = stored.read("posterior_mean/inclusion", quantity.rows, time=span)[:, dates - dates.min()]
    total = np.zeros((len(dates), *quantity.shape))
    for ordering in range(stored.settings.orderings):
        mean = shares[stored.settings.chains_of(ordering)].mean(axis=0)
        total += quantity.of(Form.plain(quantity.graphs[ordering], mean, np.ones(mean.shape[:2])))
    return total / stored.settings.orderings
