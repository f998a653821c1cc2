"""Choosing the model: by the pilot, and for a small panel by two short fits."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from tvchol.base.settings import CHAINS, Settings
from tvchol.base.spread import Run
from tvchol.design.basis import make_basis
from tvchol.design.pilots import Pilot, choose_pilot, needs_trial
from tvchol.engine.dispatch import as_tasks
from tvchol.errors import InputError, collecting
from tvchol.panel.checks import check_panel
from tvchol.predict.filter.panel import init, step
from tvchol.predict.one_step import filtered
from tvchol.stages.compiling import ALL, compile_kernels
from tvchol.stages.trial import short_pass
from tvchol.store.read import Stored

_SHORT = Settings(CHAINS, draws=25, thin=2, tune=60)
_FITTED_SHARE, _MOST_DATES, _LEAST_DATES, _PARTICLES = 0.5, 1500, 100, 256
_LEAD = 0.5  # standard errors by which the plain model must lead, as factors give truer bands where they tie


def _scores(stored: Stored, factors: int) -> NDArray:
    """Of the later dates, from a fit of the earlier ones."""
    panel, exog = stored.panel.iloc[-_MOST_DATES:], stored.exog.iloc[-_MOST_DATES:]
    split, schedule = int(_FITTED_SHARE * len(panel)), stored.schedule.part(slice(-_MOST_DATES, None))
    panel = panel.loc[:, panel.iloc[:split].count() >= split // 4]
    check_panel(past := panel.iloc[:split])
    header = replace(stored.header, model=replace(stored.model, factors=factors), settings=_SHORT, order=None)
    known = past, exog.iloc[:split], schedule.part(slice(split))
    basis = make_basis(*known, header.model, order=None, orderings=1, seed=header.seed, run=as_tasks(None))
    fit, new = short_pass(header, choose_pilot(basis).blocks(), np.array([split - 1])), panel.iloc[split:]
    state = init(fit, adapt=True, seed=None, particles=_PARTICLES)
    stepped = step(state, new.to_numpy(), exog.iloc[split:].to_numpy(), schedule.part(slice(split, None)))
    return filtered(stepped, new, None)["log_score"].values


def _factors_predict_as_well(stored: Stored, count: int, tell: Callable[[str], None]) -> bool:
    """Where there are too few dates to tell, the pilot's word for the factors stands."""
    if len(stored.times) < _LEAST_DATES:
        return True
    tell(f"Trying {count} factors against none, in two short fits.")
    compile_kernels(ALL, tell)
    try:
        with collecting():
            gain = _scores(stored, count) - _scores(stored, 0)
    except InputError:  # the earlier dates alone cannot be fitted
        return True
    return bool(gain.mean() > -_LEAD * gain.std() / np.sqrt(len(gain)))


def chosen_model(stored: Stored, run: Run, tell: Callable[[str], None]) -> Pilot:
    """Of a store that has its panel."""
    header, data = stored.header, (stored.panel, stored.exog, stored.schedule)
    order, orderings = None if header.order is None else stored.order, header.settings.orderings
    pilot = choose_pilot(make_basis(*data, header.model, order=order, orderings=orderings, seed=header.seed, run=run))
    return (
        Pilot(pilot.basis) if needs_trial(pilot) and not _factors_predict_as_well(stored, pilot.count, tell) else pilot
    )
