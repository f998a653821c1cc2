"""Forecasts several steps ahead, and simulated paths."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tvchol.compiled.streams import new_streams
from tvchol.design.common_scale import activity, next_index, pilot_residuals
from tvchol.engine.task import Task
from tvchol.errors import whole_number
from tvchol.labels import label_text
from tvchol.panel.checks import warn_of_prices
from tvchol.predict.filter import Filtered, check_room, run_filters
from tvchol.predict.latents import Latents, Simulated, simulate_date
from tvchol.predict.moments import predictive_covariance
from tvchol.predict.new_data import continuation
from tvchol.predict.row import PARTICLES
from tvchol.store.read import Stored

_SCALE_BATCHES = 4  # of simulated paths, from which the common scale's future is estimated


def _simulate(stored: Stored, filtered: Filtered, ordering: int, horizon: int, batch: int) -> tuple[NDArray, NDArray]:
    """A batch of standardised paths (PARTICLES, step, N), and the sums of exp(h) and s^2 exp(h) as (2, step, N).

    The rows move together, because each date's common scale depends on all of them.
    """
    design, model, series = stored.design, stored.model, len(stored.names)
    streams = new_streams([np.random.SeedSequence([2, filtered.seed], spawn_key=(ordering, batch))])
    rows = {}
    for row in design.order(ordering):
        ending = filtered.rows[Task(ordering, row)].ending
        assert ending is not None
        rows[row] = (ending.parameters, Latents(*(array.copy() for array in ending.latents)), ending.states.copy())
    paths, sums = np.zeros((PARTICLES, horizon, series)), np.zeros((2, horizon, series))
    index, out = np.full(PARTICLES, filtered.common_index[ordering, -1]), Simulated(*np.empty((3, PARTICLES)))
    for step in range(horizon):
        today, common = paths[:, step], index**model.common_power
        for row, state in rows.items():
            simulate_date(*state, np.ascontiguousarray(today[:, design.regressors(ordering, row)]), streams, out)
            today[:, row] = out.fitted + common * out.error
            sums[:, step, row] = out.variance.sum(), out.variance @ common**2
        if model.common_scale:
            residuals = pilot_residuals(
                today, design.order(ordering), design.regressor[ordering], design.pilot_slopes[ordering]
            )
            index = next_index(index, activity(residuals, design.pilot_weight[ordering]), model)
    return paths, sums


def forecast_panel(
    stored: Stored, horizon: int, paths: int, new_data: Any, adapt: bool, seed: int | None, client: Any
) -> xr.Dataset:
    horizon, paths = whole_number("horizon", horizon, 1), whole_number("paths", paths, 0)
    new = stored.panel.iloc[:0] if new_data is None else continuation(stored.panel, new_data)
    warn_of_prices(new)
    orderings, series = stored.settings.orderings, len(stored.names)
    check_room(stored, horizon, 24 * (paths + PARTICLES) * horizon * series)
    filtered = run_filters(stored, new, horizon, adapt, seed, client)

    # Path i comes from ordering i mod O, so that any number of them is an even mixture.
    simulated, common_variance = np.empty((paths, horizon, series)), np.empty((orderings, horizon, series))
    for ordering in range(orderings):
        own, sums = simulated[ordering::orderings], np.zeros((2, horizon, series))
        scale_batches = _SCALE_BATCHES if horizon > 1 and stored.model.common_scale else 1
        for batch in range(max(scale_batches, -(-len(own) // PARTICLES))):
            drawn, batch_sums = _simulate(stored, filtered, ordering, horizon, batch)
            part = own[batch * PARTICLES : (batch + 1) * PARTICLES]
            part[:] = drawn[: len(part)]
            sums += batch_sums * (batch < scale_batches)  # asking for paths must not change the covariance
        common_variance[ordering] = sums[1] / sums[0]

    covariance = predictive_covariance(stored, filtered.rows, common_variance)
    forecast = xr.Dataset(
        {
            "covariance": (("horizon", "row", "col"), covariance),
            "total_covariance": (("row", "col"), covariance.sum(axis=0)),  # the steps are uncorrelated
        },
        {"horizon": np.arange(1, horizon + 1), "row": stored.names, "col": stored.names},
        {"after": label_text((new if len(new) else stored.panel).index[-1]), "seed": filtered.seed},
    )
    if paths:
        forecast["paths"] = ("path", "horizon", "row"), stored.design.centre + stored.design.scale * simulated
    return forecast
