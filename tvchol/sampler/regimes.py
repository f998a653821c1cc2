"""A coefficient's whole spike-and-slab path, given its deviations: a two-state hidden Markov model."""

from tvchol.compiled.jit import Array, helper
from tvchol.compiled.lanes import Lanes, load, splat, store, where
from tvchol.compiled.single import exponentiate
from tvchol.compiled.streams import fill_uniform
from tvchol.compiled.vector_math import clamp
from tvchol.sampler.state import State, Transitions, Workspace

CERTAIN = 80.0  # log odds that outweigh any prior; eight of them in a row still fit a float


@helper
def draw_regimes(
    streams: Array, stay_spike: Lanes, stay_slab: Lanes, first: Lanes, work: Workspace, out: Array
) -> None:
    """By forward filtering and backward sampling. `work.target` holds each date's log likelihood ratio for the slab,
    and `first` is the prior odds of the slab on the first date."""
    odds, enter, leave = work.slab_odds, 1.0 - stay_spike, 1.0 - stay_slab
    exponentiate(work.target, odds)
    # Unnormalised probabilities, so that no step waits for a division.
    on, off = first, splat(1.0)
    for t in range(len(out)):
        on *= load(odds, t)
        store(odds, t, on / off)
        on, off = stay_slab * on + enter * off, leave * on + stay_spike * off
        if t & 7 == 7:
            on, off = on / off, splat(1.0)

    fill_uniform(streams, work.noise)
    before_slab, before_spike = stay_slab / enter, leave / stay_spike
    tilt = splat(1.0)
    for t in range(len(out) - 1, -1, -1):
        chance = load(work.noise, t)
        is_slab = chance < (1.0 - chance) * load(odds, t) * tilt
        tilt = where(is_slab, before_slab, before_spike)
        store(out, t, where(is_slab, 1.0, 0.0))


@helper
def update_regimes(state: State, j: int, spike_loading: float, work: Workspace, held: bool, stationary: bool) -> None:
    """Draw K; if `held`, put it in the slab.

    The first date has the chain's stationary odds if `stationary`, and else even odds.
    Reads `work.loading` and the path's parameters; writes its regimes.
    `state.residual` must leave coefficient j out.
    """
    paths = state.coefficients
    deviation, slab = paths.deviation[j], paths.slab[j]
    level, spike_scale, slab_scale = (load(paths.level, j), load(paths.spike_scale, j), load(paths.slab_scale, j))
    spike_level = spike_loading * level
    dates, least = len(slab), CERTAIN if held else -CERTAIN

    for t in range(dates):
        target, loading = load(state.residual, t) * load(state.root_precision, t), load(work.loading, t)
        in_spike = target - loading * (spike_level + spike_scale * load(deviation, t))
        in_slab = target - loading * (level + slab_scale * load(deviation, t))
        store(work.target, t, clamp(0.5 * (in_spike * in_spike - in_slab * in_slab), least, CERTAIN))

    stay_spike, stay_slab = load(state.stay_spike, j), load(state.stay_slab, j)
    first = (1.0 - stay_spike) / (1.0 - stay_slab) if stationary else splat(1.0)
    draw_regimes(state.streams, stay_spike, stay_slab, first, work, slab)


@helper
def take_out(state: State, j: int, regressor: Array, spike_loading: float) -> None:
    """From a residual that leaves coefficient j out, to the full one."""
    paths = state.coefficients
    deviation, slab = paths.deviation[j], paths.slab[j]
    level, spike_scale, slab_scale = (load(paths.level, j), load(paths.spike_scale, j), load(paths.slab_scale, j))
    spike_level = spike_loading * level
    for t in range(len(slab)):
        is_slab = load(slab, t) > 0.5
        value = where(is_slab, level, spike_level) + where(is_slab, slab_scale, spike_scale) * load(deviation, t)
        store(state.residual, t, load(state.residual, t) - regressor[t] * value)


@helper
def count_transitions(slab: Array, counts: Transitions, keep: float) -> None:
    """counts <- keep * counts + this path's"""
    from_slab = stays = splat(0.0)
    last = len(slab) - 1
    for t in range(last):
        from_slab += load(slab, t)
        stays += load(slab, t) * load(slab, t + 1)
    entries = from_slab - load(slab, 0) + load(slab, last) - stays
    store(counts.stays_in_spike, 0, keep * load(counts.stays_in_spike, 0) + last - from_slab - entries)
    store(counts.enters_slab, 0, keep * load(counts.enters_slab, 0) + entries)
    store(counts.stays_in_slab, 0, keep * load(counts.stays_in_slab, 0) + stays)
    store(counts.leaves_slab, 0, keep * load(counts.leaves_slab, 0) + from_slab - stays)
