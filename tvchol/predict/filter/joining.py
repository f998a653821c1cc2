"""One more series in a running filter. Only its own rows are sampled."""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tvchol.base.limits import LEAST_DATES
from tvchol.base.settings import CHAINS, DRAWS, Settings
from tvchol.design.dated import fitted_inputs
from tvchol.design.design import SHORT_HISTORY
from tvchol.design.jumps import Jumps
from tvchol.design.newcomer import with_newcomer
from tvchol.design.row import Row, RowData
from tvchol.engine.dispatch import one_blas_thread
from tvchol.panel.activity import absences, is_alive
from tvchol.panel.copies import copied_spells, without_copies
from tvchol.panel.schedule import Schedule
from tvchol.predict.filter.panel import BlockState
from tvchol.predict.filter.start import Posterior, init_row
from tvchol.sampler import run_length
from tvchol.sampler.chains import Chains
from tvchol.sampler.record import Draws
from tvchol.terms.drivers import fitted_driving, row_drivers
from tvchol.terms.factors import Standing
from tvchol.terms.kind import Task
from tvchol.terms.lags import Recent

_RUN = Settings(CHAINS, DRAWS, thin=2, tune=120)
_WARM_UP = 100  # dates before its first, on which the drivers settle


def _sampled(row: Row, data: RowData, history: NDArray, seed: int) -> Posterior:
    trial, seeds = np.random.SeedSequence([4, seed], spawn_key=row.task).spawn(2)
    chains, blocks = (
        Chains(row.regression(data, trial), row.model, CHAINS, seeds, dates=np.array([len(history) - 1])),
        list[Draws](),
    )
    run_length.run(chains, _RUN, DRAWS, lambda block, _: blocks.append(block))
    variance = chains.means(row.matrix, row.variance_unit)["variance"][:, ~np.isnan(history)].mean()
    return Posterior.of(row, row.named(blocks[0], data), variance)


@one_blas_thread()
def joined(state: BlockState, seen: NDArray, history: NDArray, adapt: bool, particles: int | None) -> BlockState:
    """`seen` (T, N) are the last dates that the state has taken, and `own` the newcomer's values on them."""
    assert isinstance(state.rows, dict)
    both = np.column_stack([seen, history])
    history = without_copies(both, copied_spells(both, seen.shape[1]))[:, -1]
    first = min(max(np.flatnonzero(~np.isnan(history))[0] - _WARM_UP, 0), len(history) - LEAST_DATES)
    panel, model, alive = pd.DataFrame(np.column_stack([seen, history])[first:]), state.model, is_alive(state.absent)
    others, history, none = panel.iloc[:, :-1], history[first:], panel.iloc[:, :0]
    says = 1.0 * (state.standing.waiting <= 0)
    schedule = state.past if state.design.known.count else Schedule.blank(len(history)).then(state.past)
    schedule = schedule.part(slice(-len(history), None))
    before = fitted_inputs(state.design, others, none, schedule, model, says)
    design = with_newcomer(state.design, model, others.to_numpy(), before, alive, history)
    left = (history - design.centre[-1] - before.scores @ design.factors.pilot_loading[-1]) / design.scale[-1]
    lagged = before.lagged._replace(mean=np.zeros(panel.shape))
    jumps = Jumps(*(np.pad(each, ((0, 0), (0, 1))) for each in before.jumps))
    dated = before._replace(values=np.column_stack([before.values, left]), lagged=lagged, jumps=jumps)
    waiting = SHORT_HISTORY - np.sum(~np.isnan(history)) if state.learns else np.inf
    if (
        waiting <= 0 and design.factors.score_weight.any()
    ):  # its row must see the scores as they will be, with it in them
        dated = fitted_inputs(design, panel, none, schedule, model, np.append(says, 1))
    rows, indices, series = dict(state.rows), [], len(design.scale)
    for ordering, now in enumerate(state.indices):
        task, driving = Task(ordering, series - 1), fitted_driving(dated, design, ordering, model)
        data = RowData.of(design, task, dated, driving, panel.to_numpy())
        posterior = _sampled(Row(design, model, task), data, history, state.seed)
        rows[task] = init_row(
            posterior,
            row_drivers(design, task, driving.indices, dated.known.values, model),
            adapt,
            state.seed,
            particles,
            len(rows) + 1,
        )
        indices.append(now._replace(own=np.append(now.own, driving.after.own[-1])))
    return replace(
        state,
        design=design,
        rows=rows,
        indices=indices,
        recent=Recent(*np.zeros((2, 0, series))),
        largest=np.append(
            state.largest, max(np.nanmax(left**2), design.tuning.least_ceiling * design.slots.noise(task))
        ),
        sizes=np.column_stack([state.sizes, np.full(2, np.sqrt(design.lags.pilot_noise[-1]) / design.scale[-1])]),
        standing=Standing(*map(np.append, state.standing, (1.0, waiting, 0.0))),
        memory=state.memory.with_newcomer(),
        held=[average.of(np.append(np.arange(series - 1), -1)) for average in state.held],
        absent=np.append(state.absent, absences(panel.to_numpy())[-1, -1]),
    )
