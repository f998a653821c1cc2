"""Choosing the model: by the pilot, and for a small panel by two short fits."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tvchol.base.settings import CHAINS, Settings
from tvchol.design.basis import make_basis
from tvchol.design.pilots import Pilot, choose_pilot, needs_trial
from tvchol.engine.dispatch import as_tasks, one_blas_thread
from tvchol.engine.run import Request, sample_blocks
from tvchol.errors import InputError, collecting
from tvchol.objects.compiling import ALL, compile_kernels
from tvchol.panel.checks import check_panel
from tvchol.panel.frame import fingerprint
from tvchol.predict.filter.panel import init, step
from tvchol.predict.one_step import filtered
from tvchol.store.location import Location

_SHORT = Settings(CHAINS, draws=25, thin=2, tune=60)
_FITTED_SHARE, _MOST_DATES, _LEAST_DATES, _PARTICLES = 0.5, 1500, 100, 256
_LEAD = 0.5  # standard errors by which the plain model must lead, as factors give truer bands where they tie


def _static_choice(request: Request, client: Any = None) -> Pilot:
    header = request.header
    arguments = header.model, request.order, header.settings.orderings, header.seed
    return choose_pilot(make_basis(request.panel, request.exog, request.schedule, *arguments, as_tasks(client)))


def _scores(request: Request, factors: int) -> NDArray:
    """Of the later dates, from a fit of the earlier ones."""
    panel, exog = request.panel.iloc[-_MOST_DATES:], request.exog.iloc[-_MOST_DATES:]
    split, schedule = int(_FITTED_SHARE * len(panel)), request.schedule.part(slice(-_MOST_DATES, None))
    panel = panel.loc[:, panel.iloc[:split].count() >= split // 4]
    check_panel(past := panel.iloc[:split])
    model = replace(request.header.model, factors=factors)
    header = replace(request.header, model=model, settings=_SHORT, fingerprint=fingerprint(past), exog_fingerprint=None)
    given = past, exog.iloc[:split], schedule.part(slice(split))
    short = Request(*given, Location(), header, True, None, np.array([split - 1]), None, False, False, False)
    state, new = (
        init(sample_blocks(short, _static_choice(short).blocks(), None), True, None, _PARTICLES),
        panel.iloc[split:],
    )
    stepped = step(state, new.to_numpy(), exog.iloc[split:].to_numpy(), schedule.part(slice(split, None)))
    return filtered(stepped, new, None)["log_score"].values


def _factors_predict_as_well(request: Request, count: int) -> bool:
    """Where there are too few dates to tell, the pilot's word for the factors stands."""
    if len(request.panel) < _LEAST_DATES:
        return True
    request.tell(f"Trying {count} factors against none, in two short fits.")
    compile_kernels(ALL, request.tell)
    try:
        with collecting():
            gain = _scores(request, count) - _scores(request, 0)
    except InputError:  # the earlier dates alone cannot be fitted
        return True
    return bool(gain.mean() > -_LEAD * gain.std() / np.sqrt(len(gain)))


@one_blas_thread()
def chosen_model(request: Request, client: Any) -> Pilot:
    pilot = _static_choice(request, client)
    return Pilot(pilot.basis) if needs_trial(pilot) and not _factors_predict_as_well(request, pilot.count) else pilot
