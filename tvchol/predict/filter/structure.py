"""One ordering's predictions, with the structure that `predict/learning.py` finds in the errors before each date."""

import numpy as np
from numpy.typing import NDArray

from tvchol.predict import learning
from tvchol.predict.filter.row import NewDates
from tvchol.predict.learning import Memory
from tvchol.predict.predictive import Learnt, OrderingForecast, Predictive


def _errors(forecast: OrderingForecast, rows: Predictive, new: NewDates) -> NDArray:
    design, dated = forecast.design, new.dated
    expected = rows.mean - forecast.centres - dated.lagged.mean
    expected += ((rows.form.loadings - design.factors.pilot_loading) @ dated.scores[..., None])[..., 0]
    return learning.row_errors(rows, dated.cleaned * design.scale - expected, design.tuning)


def followed(
    memory: Memory,
    learns: bool,
    seen: OrderingForecast | None,
    coming: OrderingForecast | None,
    new: NewDates,
    values: NDArray,
    alive: NDArray,
) -> tuple[Memory, Predictive | None, Learnt | None]:
    """The memory after the new dates, their predictions, and what is learnt for the date after them."""
    some = seen or coming
    assert some is not None
    design, first, (errors, watched, left), predicted, learnt = some.design, len(memory.errors), memory, None, None
    tuning = design.tuning
    market = design.drivers.market_weight / design.scale + design.factors.market_weights()
    if seen:
        predicted = rows = seen.predictive(new.dated.lagged.predictors, new.dated.lagged.mean, new.gap_variance)
        fresh, earned = _errors(seen, rows, new), np.full((len(values), 2), np.nan)
        errors = np.vstack([errors, fresh])
    if learns:
        room = 1 - design.factors.width / len(design.scale)
        factors = learning.new_factors(errors, first, tuning, room)
    if seen and learns:
        earlier = factors.part(slice(-1))
        fresh, weights = (
            learning.unexplained(fresh, earlier),
            learning.watched_weights(rows.with_learnt(earlier), market * seen.counted, alive[:-1], tuning),
        )
        earned = learning.watched_errors(weights, values - new.dated.jumps.unshared * design.scale - rows.mean, tuning)
        predicted = rows.with_learnt(
            learning.with_watched(earlier, rows, weights, np.vstack([watched, earned]), first, tuning)
        )
    if seen:
        watched, left = np.vstack([watched, earned]), np.vstack([left, fresh])
    if coming and learns:
        rows, last = coming.of_innovations(), factors.part(slice(-1, None))
        weights = learning.watched_weights(rows.with_learnt(last), market * coming.counted, alive[-1:], tuning)
        learnt = learning.with_watched(last, rows, weights, watched, len(watched), tuning)
    return Memory(*(array[-int(tuning.remembered_errors) :] for array in (errors, watched, left))), predicted, learnt
