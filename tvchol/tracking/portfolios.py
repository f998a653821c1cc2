"""A user's weights and means, in the terms of a tracker whose series come and go."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tvchol.base.labels import label_text
from tvchol.base.settings import LEVELS
from tvchol.errors import InputError, listing
from tvchol.panel.weights import active_weights, dated_weights, fixed_weights, named_numbers, tail_levels
from tvchol.predict.filter.panel import Stepped
from tvchol.predict.forecast import coming
from tvchol.predict.predictive import pooled_times
from tvchol.predict.risk.calibration import Book, Record
from tvchol.predict.risk.drift import Drift, chosen_drift
from tvchol.predict.risk.tails import one_step_tail
from tvchol.tracking.track import Track


def _without_freed(track: Track, named: Any) -> Any:
    if not (track.origin.freed and isinstance(named, Mapping | pd.Series | pd.DataFrame)):
        return named
    freed = set(map(str, track.origin.freed))
    kept = [name for name in named.keys() if str(name) not in freed]  # noqa: SIM118
    return {name: named[name] for name in kept} if isinstance(named, Mapping) else named[kept]


def named_weights(track: Track, weights: Any) -> Any:
    """A list has a weight for each series that is not dropped."""
    if isinstance(weights, Mapping | pd.Series | pd.DataFrame | None) or not track.origin.dropped:
        kept = _without_freed(track, weights)
        if kept is not weights and (
            lost := [name for name, weight in weights.items() if name not in kept and np.any(weight)]
        ):
            raise InputError(f"{listing(lost)} was dropped too long ago to be held. Add it again, with its history.")
        return kept
    if np.ndim(weights) == 2:
        return pd.DataFrame(weights, columns=track.names).reindex(columns=track.seen.columns, fill_value=0).to_numpy()
    return pd.Series(fixed_weights(weights, track.names), track.names)


def drift_of(track: Track, drift: Any) -> Drift:
    if pd.api.types.is_list_like(drift) and not isinstance(drift, Mapping | pd.Series):
        drift = pd.Series(named_numbers(drift, track.names, "drift")[1], track.names)
    return chosen_drift(_without_freed(track, drift), track.seen.columns, track.origin.with_level)


def less_benchmark(track: Track, weights: Any, benchmark: Any) -> Any:
    if benchmark is None:
        return weights
    if weights is None:
        raise InputError("A benchmark needs the portfolio's weights too.")
    return active_weights(weights, benchmark, track.names, track.seen.columns.append(pd.Index(track.origin.freed)))


def next_weights(track: Track, weights: Any) -> NDArray:
    """Of a frame by date, the last row."""
    if isinstance(weights := named_weights(track, weights), pd.DataFrame):
        weights = dated_weights(weights, track.seen.columns, weights.index.sort_values()[-1:])[0]
    return fixed_weights(weights, track.seen.columns)


def last_weights(track: Track, weights: Any) -> pd.Series | None:
    """Those held on the last date seen; None if they begin later."""
    with suppress(InputError):
        found = dated_weights(named_weights(track, weights), track.seen.columns, track.seen.index[-1:])[0]
        return pd.Series(found, track.seen.columns) if found.any() else None
    return None


def _book(track: Track, weights: Any, first: pd.Series) -> Book:
    last = last_weights(track, weights) if isinstance(weights, pd.DataFrame) else None
    return Book(first, np.ndim(weights) == 2, label_text(track.time), last)


def kept_record(track: Track, weights: Any) -> Record:
    book = _book(track, weights, pd.Series(next_weights(track, weights), track.seen.columns))
    at = book.place_among(track.origin.records)
    return Record() if at is None else track.origin.records[at]


def record_of(track: Track, weights: Any, drift: Drift, ahead: tuple[Stepped, NDArray], levels: Any = LEVELS) -> Record:
    """The one that `update` has kept up to this date. Failing that, what these weights would have had."""
    kept, held = kept_record(track, weights), next_weights(track, weights)
    is_current = bool(kept.days) and kept.days[-1]["time"] == label_text(track.time)
    if is_current or not (track.core.forecasts and held.any()):
        return kept
    parts, tails = drift.moved([part.part(slice(1)) for part in coming(*ahead)]), tail_levels(levels)
    tail, mean = one_step_tail(parts, held, tails), np.mean([part.mean[0] @ held for part in parts])
    volatility = np.sqrt(held @ pooled_times(parts, held[:, None])[0, :, 0])
    losses = (np.array([tail.value_at_risk, tail.expected_shortfall]) + mean) / volatility
    found = track.core.record_in_hindsight(pd.Series(held, track.seen.columns), drift, tails, losses)
    return found if found.dates else kept


def last_day(track: Track, weights: Any) -> dict[str, Any] | None:
    """The last date's figures, if they were recorded for these very weights."""
    record, held = kept_record(track, weights), last_weights(track, weights)
    if held is None or not record.days or record.days[-1]["time"] != label_text(track.time):
        return None
    return record.days[-1] if held[held != 0].rename(str).to_dict() == record.weights else None
