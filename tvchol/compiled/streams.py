"""Random numbers: one xoshiro256++ stream (Blackman and Vigna) in each lane.

`streams` is a (4, LANES) array of 64-bit words. The `fill_` functions advance all lanes at once;
the scalar draws advance one lane. No lane's numbers depend on what another lane does.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from tvchol.compiled.jit import Array, helper, inlined
from tvchol.compiled.lanes import LANES, load, reinterpret, sqrt, store, where
from tvchol.compiled.single import make_normal, take_logs
from tvchol.compiled.vector_math import ONE_BITS, clamp

_JUST_BELOW_ONE = 1 - 2.0**-53


def new_streams(seeds: Sequence[np.random.SeedSequence]) -> Array:
    return np.stack([seed.generate_state(4, np.uint64) for seed in seeds], axis=1)


@inlined
def next_word(a: Any, b: Any, c: Any, d: Any) -> tuple[Any, Any]:
    """64 random bits and the next state, for scalars or lanes."""
    word = np.uint64
    total = a + d
    bits = ((total << word(23)) | (total >> word(41))) + a
    c, d = c ^ a, d ^ b
    return bits, (a ^ d, b ^ c, c ^ (b << word(17)), (d << word(45)) | (d >> word(19)))


@helper
def fill_uniform(streams: Array, out: Array) -> None:
    """Fill (n, LANES) with uniforms that are strictly between 0 and 1."""
    state = load(streams, 0), load(streams, 1), load(streams, 2), load(streams, 3)
    for i in range(len(out)):
        bits, state = next_word(*state)
        store(out, i, reinterpret((bits >> 12) | ONE_BITS) - _JUST_BELOW_ONE)
    for i in range(4):
        store(streams, i, state[i])


@helper
def fill_normal(streams: Array, out: Array) -> None:
    """Fill (n, LANES), for even n, with standard normals, in single precision."""
    fill_uniform(streams, out)
    make_normal(out[: len(out) // 2], out[len(out) // 2 :])


@helper
def uniform(streams: Array, lane: int) -> float:
    bits, state = next_word(streams[0, lane], streams[1, lane], streams[2, lane], streams[3, lane])
    streams[0, lane], streams[1, lane], streams[2, lane], streams[3, lane] = state
    return ((bits >> np.uint64(12)) + 0.5) * 2.0**-52


@helper
def normal(streams: Array, lane: int) -> float:
    """Marsaglia's polar method."""
    while True:
        x, y = 2 * uniform(streams, lane) - 1, 2 * uniform(streams, lane) - 1
        square = x * x + y * y
        if square < 1:
            return x * math.sqrt(-2 * math.log(square) / square)


@helper
def gamma(streams: Array, lane: int, shape: float) -> float:
    """Gamma(shape, rate 1), by Marsaglia and Tsang's method."""
    boost = 1.0
    if shape < 1:
        boost = max(uniform(streams, lane) ** (1 / shape), 1e-290)
        shape += 1
    mode = shape - 1 / 3
    while True:
        x = normal(streams, lane)
        root = 1 + x / math.sqrt(9 * mode)
        cube = root * root * root
        # Written so that a NaN shape ends the loop.
        if not (root <= 0 or math.log(uniform(streams, lane)) > x * x / 2 + mode * (1 - cube + math.log(cube))):
            return mode * cube * boost


@helper
def fill_gamma(streams: Array, shape: Array, out: Array, normals: Array, first: Array, second: Array) -> None:
    """out[t] ~ Gamma(shape[t], rate 1). The others are buffers, `normals` of even length.

    One round of the method above runs in lanes. The few rejections, and shapes below 1, are drawn singly.
    """
    fill_normal(streams, normals)
    fill_uniform(streams, out)
    take_logs(out, first)
    for t in range(len(out)):
        root = 1.0 + load(normals, t) / sqrt(clamp(9.0 * load(shape, t) - 3.0, 1.0, 1e300))
        store(out, t, clamp(root * root * root, 1e-30, 1e30))
    take_logs(out, second)
    for t in range(len(out)):
        x, cube, mode = load(normals, t), load(out, t), load(shape, t) - 1 / 3
        accept = (cube > 1e-30) & (load(first, t) < 0.5 * x * x + mode * (1.0 - cube + load(second, t)))
        accept = accept & (load(shape, t) > 1.0)
        store(out, t, where(accept, mode * cube, -1.0))
    for t in range(len(out)):
        for lane in range(LANES):
            if out[t, lane] < 0:
                out[t, lane] = gamma(streams, lane, shape[t, lane])


@helper
def beta(streams: Array, lane: int, a: float, b: float) -> float:
    """Beta(a, b), kept off 0 and 1."""
    first = gamma(streams, lane, a)
    return min(max(first / (first + gamma(streams, lane, b)), 1e-12), 1 - 1e-12)


@helper
def _drop(offset: float, up: float, down: float) -> float:
    """How far the log density of log GIG lies below its peak, at an offset from the mode."""
    return up * (math.expm1(offset) - offset) + down * (math.expm1(-offset) + offset)


@helper
def _shoulder(up: float, down: float) -> tuple[float, float]:
    """An offset at which the log density has fallen by about 1, and the fall there."""
    offset = min(math.sqrt(2 / (up + down)), 1.0)
    while _drop(offset, up, down) < 0.5:
        offset *= 1.5
    return offset, _drop(offset, up, down)


@helper
def generalized_inverse_gaussian(streams: Array, lane: int, p: float, g: float, h: float) -> float:
    """A draw from the density proportional to x^(p-1) exp(-(g x + h / x) / 2).

    The density of log x is log-concave. So it lies under a flat top between two shoulders, and
    beyond each under the exponential through the peak and that shoulder.
    """
    root = math.sqrt(p * p + g * h)
    mode = (p + root) / g if p > 0 else h / (root - p)
    up, down = g * mode / 2, h / mode / 2
    right, right_drop = _shoulder(up, down)
    left, left_drop = _shoulder(down, up)
    right_mass = right / right_drop * math.exp(-right_drop)
    left_mass = left / left_drop * math.exp(-left_drop)
    while True:
        place = uniform(streams, lane) * (left + right + left_mass + right_mass)
        offset, envelope = place - left, 0.0
        if place > left + right + left_mass:
            envelope = right_drop - math.log(uniform(streams, lane))
            offset = right * envelope / right_drop
        elif place > left + right:
            envelope = left_drop - math.log(uniform(streams, lane))
            offset = -left * envelope / left_drop
        if not math.log(uniform(streams, lane)) > envelope - _drop(offset, up, down):
            return mode * math.exp(offset)
