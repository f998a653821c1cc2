"""How long a row tunes and how far it thins, where the user has not said.

Both are settled on sweeps that are then discarded, and by the first four chains alone, so they do not
depend on `chains`, `draws` or `dates`. The stored draws come from a sampler that no longer adapts.
"""

import math
from collections.abc import Callable

from tvchol.compiled.lanes import LANES
from tvchol.sampler.chains import Chains
from tvchol.sampler.convergence import RHAT_LIMIT
from tvchol.sampler.monitor import Monitor
from tvchol.settings import CHAINS, DRAWS, LEAST_THIN, LEAST_TUNE, MOST_THIN, Settings

_LOOKS = 50  # at the chains, in one trial
_TRIALS = 6  # each twice as long as the last
_TRUSTED_ESS = 20  # below this a trial is too short to tell how slowly the chains mix
_WANTED_ESS = 110  # of the slowest statistic, from the default chains and draws
_BLIND_THIN = 10  # where tuning is too short for a trial


def _trial(chains: Chains, stride: int) -> tuple[float, float]:
    """Tune on. Returns the least effective sample size, and the sweeps that one effective draw takes."""
    monitor = Monitor(chains.data, LANES, _LOOKS)
    for _ in range(_LOOKS):
        chains.tune(stride)
        monitor.add(chains.states[:1])
    ess = monitor.verdict()["ess"]
    return ess, LANES * _LOOKS * stride / ess


def _tune(chains: Chains, settings: Settings) -> int:
    """Tune, and return the thinning."""
    if settings.tune is None:
        chains.tune(LEAST_TUNE - 2 * _LOOKS)
        for trial in range(1, _TRIALS + 1):
            ess, slowness = _trial(chains, 2**trial)
            if not ess < _TRUSTED_ESS:
                break
    else:
        stride = 0 if settings.thin else settings.tune // (2 * _LOOKS)
        chains.tune(settings.tune - stride * _LOOKS)
        slowness = _trial(chains, stride)[1] if stride else math.nan
    if settings.thin or math.isnan(slowness):
        return settings.thin or _BLIND_THIN
    return min(max(math.ceil(slowness * _WANTED_ESS / (CHAINS * DRAWS)), LEAST_THIN), MOST_THIN)


def run(
    chains: Chains,
    settings: Settings,
    draw: Callable[[int, Monitor], None],
    judge: Callable[[Monitor], dict[str, float]] = Monitor.verdict,
) -> dict[str, float]:
    """Tune, then call `draw(thin, monitor)`. Returns the verdict, and the `thin` and `tune` that were used.

    If both are free and the draws fail the check after all, they count as tuning, and `draw` is called again.
    """
    thin = _tune(chains, settings)
    # R-hat from fewer draws is too noisy to act on.
    may_repeat = settings.thin is None and settings.tune is None and settings.chains * settings.draws >= CHAINS * DRAWS
    while True:
        monitor = chains.monitor(settings.draws)
        draw(thin, monitor)
        verdict = judge(monitor)
        if not (may_repeat and verdict["rhat"] > RHAT_LIMIT and thin < MOST_THIN):
            return verdict | {"thin": thin, "tune": chains.discarded}
        chains.tune(0)
        thin = min(2 * thin, MOST_THIN)
