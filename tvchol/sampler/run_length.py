"""How long a row tunes and how far it thins, where the user has not said.

A first choice is made on sweeps that are then discarded, by the first four chains alone. If the draws then fail
their check, the same chains run twice as far, and every second draw is kept. Nothing adapts after tuning.
"""

import math
from collections.abc import Callable

from tvchol.base.settings import CHAINS, DRAWS, LEAST_THIN, LEAST_TUNE, MOST_THIN, Settings
from tvchol.compiled.lanes import LANES
from tvchol.sampler.chains import Chains
from tvchol.sampler.convergence import RHAT_LIMIT, least_ess
from tvchol.sampler.monitor import Monitor
from tvchol.sampler.record import Draws, extended

_LOOKS = 40  # at the chains, in one trial
_TRIALS = 4  # each twice as long as the last
_TRUSTED_ESS = 20  # below this a trial is too short to tell how slowly the chains mix
_USUAL_SLOWNESS = 16  # sweeps to an effective draw; a row that mixes faster needs no longer trial
_WANTED_ESS = 60  # of the slowest statistic, from the default chains and draws; low, as a run is easily extended
_LEAST_ROOM = 1.5  # a run is doubled while that takes it no more than a third past its bound
_HELD_BYTES = 100e6  # of draws on knots
_BLIND_THIN = 10  # where tuning is too short for a trial


def _trial(chains: Chains, stride: int) -> tuple[float, float]:
    """Tune on. Returns the least effective sample size, and the sweeps that one effective draw takes."""
    ess = least_ess(chains.tune(_LOOKS * stride, stride))
    return ess, LANES * _LOOKS * stride / ess


def _tune(chains: Chains, settings: Settings) -> int:
    """Tune, and return the thinning."""
    if settings.tune is None:
        chains.tune(LEAST_TUNE - _LOOKS)
        for trial in range(_TRIALS):
            ess, slowness = _trial(chains, 2**trial)
            if not ess < min(_TRUSTED_ESS, LANES * _LOOKS * 2**trial / _USUAL_SLOWNESS):
                break
    else:
        stride = 0 if settings.thin else settings.tune // (2 * _LOOKS)
        chains.tune(settings.tune - stride * _LOOKS)
        slowness = _trial(chains, stride)[1] if stride else math.nan
    if settings.thin or math.isnan(slowness):
        return settings.thin or _BLIND_THIN
    return min(max(math.ceil(slowness * _WANTED_ESS / (CHAINS * DRAWS)), LEAST_THIN), MOST_THIN)


def _by_monitor(monitor: Monitor, _: Draws) -> dict[str, float]:
    return monitor.verdict()


def run(
    chains: Chains,
    settings: Settings,
    block: int,
    write: Callable[[Draws, int], None],
    judge: Callable[[Monitor, Draws], dict[str, float]] = _by_monitor,
    most_thin: float = MOST_THIN,
) -> dict[str, float]:
    """Tune and draw. Returns the verdict, and the `thin` and `tune` that were used.

    The draws go to `write` in numbered blocks of `block` draws. A block may come again, to replace the earlier one.
    `judge` sees the last of them.
    """
    thin, rewind = _tune(chains, settings), chains.bookmark()
    # Knots take less room than dates, so the draws can mostly wait until it is known that they stand.
    passed = 0 if chains.draw_bytes() * settings.draws <= _HELD_BYTES else (settings.draws - 1) // block

    def from_the_start() -> tuple[Monitor, Draws]:
        rewind()
        monitor = Monitor(settings.draws)
        for number in range(passed):
            write(chains.draw(block, thin, monitor), number)
        return monitor, chains.draw(settings.draws - passed * block, thin, monitor)

    monitor, last = from_the_start()
    while (
        (verdict := judge(monitor, last))["rhat"] > RHAT_LIMIT
        and settings.may_extend
        and thin * _LEAST_ROOM <= most_thin
    ):
        thin *= 2
        # Both ways give the same draws. The first is faster, but needs the earlier ones at hand.
        if not passed and settings.draws % 2 == 0 and monitor.stride == 1:
            monitor.halve()
            last = extended(last, chains.draw(settings.draws // 2, thin, monitor))
        else:
            monitor, last = from_the_start()
    for number, first in enumerate(range(0, last.phase.shape[1], block), passed):
        write(last.part(draws=slice(first, first + block)), number)
    return verdict | {"thin": thin, "tune": chains.discarded}
