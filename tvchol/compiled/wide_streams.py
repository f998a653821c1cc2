"""Random numbers of single precision for whole arrays of dates, from the lanes' streams."""

from tvchol.compiled.jit import Array, helper
from tvchol.compiled.lanes import LANES, WIDE_DATES, Lanes, load, reinterpret, sqrt, store, where
from tvchol.compiled.streams import gamma, next_word
from tvchol.compiled.wide import (
    SINGLE_ONE,
    any_of,
    load_wide,
    normal_pair,
    split_words,
    store_wide,
    wide_exp,
    wide_log,
    widen,
)

_JUST_BELOW_ONE = 1 - 2.0**-24


@helper
def draw_uniforms(streams: Array, out: Array) -> None:
    """Strictly between 0 and 1. Here and below, the arrays' lengths are `padded`."""
    state = load(streams, 0), load(streams, 1), load(streams, 2), load(streams, 3)
    for i in range(len(out) // WIDE_DATES):
        first, state = next_word(*state)
        second, state = next_word(*state)
        store_wide(out, i, reinterpret((split_words(first, second) >> 9) | SINGLE_ONE) - _JUST_BELOW_ONE)
    for i in range(4):
        store(streams, i, state[i])


@helper
def draw_normals(streams: Array, out: Array) -> None:
    draw_uniforms(streams, out)
    for i in range(0, len(out) // WIDE_DATES, 2):
        first, second = normal_pair(load_wide(out, i), load_wide(out, i + 1))
        store_wide(out, i, first)
        store_wide(out, i + 1, second)


@helper
def draw_gammas(streams: Array, shape: Lanes, may_be_small: bool, out: Array, uniforms: Array, by_lane: Array) -> None:
    """Gamma(shape, rate 1) on every date. A shape below 1 needs `may_be_small`. The last two are buffers.

    One round of Marsaglia and Tsang's method runs in vectors, and the few rejections are drawn singly.
    """
    raised, vectors = where(shape < 1.0, shape + 1.0, shape), len(out) // WIDE_DATES
    mode, slope = widen(raised - 1 / 3), widen(1.0 / sqrt(9.0 * raised - 3.0))
    draw_normals(streams, out)
    draw_uniforms(streams, uniforms)
    for i in range(vectors):
        x = load_wide(out, i)
        root = 1.0 + slope * x
        cube = root * root * root
        bound = 0.5 * x * x + mode * (1.0 - cube + wide_log(cube))
        store_wide(out, i, where((cube > 1e-30) & (wide_log(load_wide(uniforms, i)) < bound), mode * cube, -1.0))
    store(by_lane, 0, raised)
    for i in range(vectors):
        if any_of(load_wide(out, i) < 0.0):
            for t in range(WIDE_DATES * i, WIDE_DATES * (i + 1)):
                for lane in range(LANES):
                    if out[t, lane] < 0:
                        out[t, lane] = gamma(streams, lane, by_lane[lane])
    if may_be_small:
        draw_uniforms(streams, uniforms)
        power = widen(where(shape < 1.0, 1.0 / shape, 0.0))
        for i in range(vectors):
            store_wide(out, i, load_wide(out, i) * wide_exp(power * wide_log(load_wide(uniforms, i))))
