"""A coefficient's whole spike-and-slab path, given its deviations: a two-state hidden Markov model.

Across a gap of n dates, a regime with the staying probability w stays with the weight w^n, and switches with
n (1 - w) w^((n - 1) / 2). Those are the daily chain's for no switch and for one near the middle, so w keeps its Beta.
"""

from tvchol.compiled.jit import Array, helper
from tvchol.compiled.lanes import WIDE_DATES, Lanes, load, splat, store, where
from tvchol.compiled.vector_math import exp, log
from tvchol.compiled.wide import LARGEST_EXPONENT, load_wide, padded, store_wide, wide_exp
from tvchol.compiled.wide_streams import draw_uniforms
from tvchol.sampler.knots import Knots
from tvchol.sampler.state import State
from tvchol.sampler.workspace import Transitions, Workspace


@helper
def _fill_switching(knots: Knots, stay_spike: Lanes, stay_slab: Lanes, out: Array) -> None:
    """For each gap: the four weights, and the odds that they give the slab before a slab and before a spike."""
    spike_rate, slab_rate = log(stay_spike), log(stay_slab)
    for g in range(len(knots.gaps)):
        gap = knots.gaps[g]
        spike_half, slab_half = exp(0.5 * (gap - 1) * spike_rate), exp(0.5 * (gap - 1) * slab_rate)
        rests, enters = spike_half * spike_half * stay_spike, gap * (1.0 - stay_spike) * spike_half
        stays, leaves = slab_half * slab_half * stay_slab, gap * (1.0 - stay_slab) * slab_half
        for at, value in enumerate((rests, enters, stays, leaves, stays / enters, leaves / rests)):
            store(out, 6 * g + at, value)


@helper
def draw_regimes(
    streams: Array, knots: Knots, stay_spike: Lanes, stay_slab: Lanes, first: Lanes, work: Workspace, out: Array
) -> None:
    """By forward filtering and backward sampling. `work.by_knot` holds each knot's log likelihood ratio for the slab,
    and `first` is the prior odds of the slab on the first date."""
    odds, table, count, noise = work.slab_odds, work.switching, len(knots.gap_of), work.noise
    _fill_switching(knots, stay_spike, stay_slab, table)
    for i in range(padded(count) // WIDE_DATES):
        store_wide(noise, i, wide_exp(load_wide(work.by_knot, i)))
    # Unnormalised probabilities, so that no step waits for a division.
    on, off = first, splat(1.0)
    for k in range(count):
        on *= load(noise, k)
        store(odds, k, on / off)
        at = 6 * int(knots.gap_of[k])
        on, off = load(table, at + 2) * on + load(table, at + 1) * off, load(table, at + 3) * on + load(table, at) * off
        if k & 3 == 3:
            on, off = on / off, splat(1.0)

    draw_uniforms(streams, noise[: padded(count)])
    tilt = splat(1.0)
    for k in range(count - 1, -1, -1):
        chance, at = load(noise, k), 6 * int(knots.gap_of[max(k - 1, 0)])
        is_slab = chance < (1.0 - chance) * load(odds, k) * tilt
        tilt = where(is_slab, load(table, at + 4), load(table, at + 5))
        store(out, k, where(is_slab, 1.0, 0.0))


@helper
def update_regimes(state: State, j: int, spike_loading: float, work: Workspace, held: bool, stationary: bool) -> None:
    """Draw K; if `held`, put it in the slab.

    The first date has the chain's stationary odds if `stationary`, and else even odds.
    Reads `work.loading`, `work.response` and the path's parameters; writes its regimes.
    """
    paths = state.coefficients
    deviation, slab = paths.deviation[j], paths.slab[j]
    level, spike_scale, slab_scale = (load(paths.level, j), load(paths.spike_scale, j), load(paths.slab_scale, j))
    spike_level = spike_loading * level
    for k in range(len(slab)):
        response, loading = load(work.response, k), load(work.loading, k)
        in_spike = response - loading * (spike_level + spike_scale * load(deviation, k))
        in_slab = response - loading * (level + slab_scale * load(deviation, k))
        store(work.by_knot, k, splat(LARGEST_EXPONENT) if held else 0.5 * (in_spike * in_spike - in_slab * in_slab))

    stay_spike, stay_slab = load(state.stay_spike, j), load(state.stay_slab, j)
    first = (1.0 - stay_spike) / (1.0 - stay_slab) if stationary else splat(1.0)
    draw_regimes(state.streams, paths.knots, stay_spike, stay_slab, first, work, slab)


@helper
def count_transitions(knots: Knots, slab: Array, counts: Transitions, keep: float) -> None:
    """counts <- keep * counts + this path's: the powers of w and of 1 - w in its weight"""
    last, span = len(slab) - 1, 0.0
    in_slab = exits = exit_dates = entry_dates = splat(0.0)
    for k in range(last):
        gap, here, after = knots.gaps[knots.gap_of[k]], load(slab, k), load(slab, k + 1)
        leaves = here - here * after
        span, in_slab, exits = span + gap, in_slab + gap * here, exits + leaves
        exit_dates, entry_dates = exit_dates + gap * leaves, entry_dates + gap * (after - here * after)
    entries = exits - load(slab, 0) + load(slab, last)
    rests, stays = span - in_slab - 0.5 * (entry_dates + entries), in_slab - 0.5 * (exit_dates + exits)
    for at, value in enumerate((rests, entries, stays, exits)):
        store(counts[at], 0, keep * load(counts[at], 0) + value)
