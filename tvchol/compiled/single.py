"""exp, log and normal variates for whole arrays, in single precision.

A vector holds twice as many such numbers, and their series are half as long. They serve where an error of
1e-7 cannot add up: random variates, and the terms of a probability that is only used to choose.
The loops are plain, and LLVM vectorises them. No multiply-add is fused, so every CPU rounds them alike.
"""

import math
from typing import Any

import numpy as np

from tvchol.compiled.jit import Array, helper, inlined

LARGEST_EXPONENT = 80.0

_single, _word = np.float32, np.int32
_ROOT_HALF_BITS, _MANTISSA = 0x3F3504F3, 0x007FFFFF
# Adding this rounds to an integer and leaves it, with the exponent's bias, in the lowest bits.
_ROUNDER = 1.5 * 2.0**23 + 127
_LOG_2_HIGH, _LOG_2_LOW = 0.693359375, -2.12194440e-4  # the first's product with an exponent is exact


@inlined
def _exp(value: float) -> Any:
    x = min(max(_single(value), _single(-LARGEST_EXPONENT)), _single(LARGEST_EXPONENT))
    rounded = _single(x * _single(1 / math.log(2)) + _single(_ROUNDER))
    power = rounded - _single(_ROUNDER)
    rest = x - power * _single(_LOG_2_HIGH) - power * _single(_LOG_2_LOW)
    high = _single(1 / 24) + rest * (_single(1 / 120) + rest * _single(1 / 720))
    series = _single(1) + rest * (_single(1) + rest * (_single(1 / 2) + rest * (_single(1 / 6) + rest * high)))
    return series * _word(rounded.view(_word) << 23).view(_single)


@inlined
def _log(value: float) -> Any:
    shifted = _word(_single(value).view(_word) - _ROOT_HALF_BITS)
    fraction = _word((shifted & _MANTISSA) + _ROOT_HALF_BITS).view(_single)
    ratio = (fraction - _single(1)) / (fraction + _single(1))
    square = ratio * ratio
    series = _single(2) + square * (_single(2 / 3) + square * (_single(2 / 5) + square * _single(2 / 7)))
    return _single(_word(shifted >> 23)) * _single(math.log(2)) + ratio * series


@helper
def exponentiate(values: Array, out: Array) -> None:
    """out <- e^values, with the values held to LARGEST_EXPONENT either way. The two must not overlap."""
    for i in range(values.size):
        out.flat[i] = _exp(values.flat[i])


@helper
def take_logs(values: Array, out: Array) -> None:
    """out <- log values, for values from 1e-37 to 1e38. The two must not overlap."""
    for i in range(values.size):
        out.flat[i] = _log(values.flat[i])


@inlined
def _normal_pair(first: float, second: float) -> tuple[Any, Any]:
    radius, angle = np.sqrt(_single(-2) * _log(first)), (_single(second) - _single(0.5)) * _single(math.pi / 2)
    square = angle * angle
    cos = _single(1) - square * (
        _single(1 / 2) - square * (_single(1 / 24) - square * (_single(1 / 720) - square * _single(1 / 40320)))
    )
    sin = angle * (_single(1) - square * (_single(1 / 6) - square * (_single(1 / 120) - square * _single(1 / 5040))))
    cos, sin = cos * cos - sin * sin, _single(2) * sin * cos  # a quarter of the angle, doubled twice
    return radius * (cos * cos - sin * sin), radius * _single(2) * sin * cos


@helper
def make_normal(first: Array, second: Array) -> None:
    """Turn two arrays of uniforms into independent standard normals, by Box and Muller's method."""
    for i in range(first.size):
        first.flat[i], second.flat[i] = _normal_pair(first.flat[i], second.flat[i])
