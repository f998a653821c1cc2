"""Logs and normal variates for arrays of double precision, computed in single.

A vector holds twice as many such numbers, and their series are half as long. An error of 1e-7 is nothing in a variate.
The loops are plain, and LLVM vectorises them. No multiply-add is fused, so a saved filter goes on alike on every CPU.
"""

import math
from typing import Any

import numpy as np

from tvchol.compiled.jit import Array, helper, inlined

_single, _word = np.float32, np.int32
_ROOT_HALF_BITS, _MANTISSA = 0x3F3504F3, 0x007FFFFF


@inlined
def _log(value: float) -> Any:
    shifted = _word(_single(value).view(_word) - _ROOT_HALF_BITS)
    fraction = _word((shifted & _MANTISSA) + _ROOT_HALF_BITS).view(_single)
    ratio = (fraction - _single(1)) / (fraction + _single(1))
    square = ratio * ratio
    series = _single(2) + square * (_single(2 / 3) + square * (_single(2 / 5) + square * _single(2 / 7)))
    return _single(_word(shifted >> 23)) * _single(math.log(2)) + ratio * series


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
