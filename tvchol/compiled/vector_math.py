"""exp and log in lanes, to about 1e-14. The C library has only scalar forms."""

import math

from tvchol.compiled.jit import inlined
from tvchol.compiled.lanes import Lanes, polynomial, reinterpret, where

_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(12))
_ATANH_SERIES = tuple(2 / (2 * k + 1) for k in range(9))

_LOG_2 = math.log(2)
# log 2 in two parts; the first is short, so that its product with an exponent is exact.
_LOG_2_HIGH, _LOG_2_LOW = 0.693145751953125, 1.4286068203094172e-06
# Adding this rounds to an integer and leaves it, with the exponent's bias, in the lowest bits.
_ROUNDER = 1.5 * 2.0**52 + 1023

ONE_BITS = 0x3FF0000000000000
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_TWO_TO_52_BITS = 0x4330000000000000
_MANTISSA = 0x000FFFFFFFFFFFFF


@inlined
def clamp(x: Lanes, low: float, high: float) -> Lanes:
    x = where(x < low, low, x)
    return where(x > high, high, x)


@inlined
def exp(x: Lanes) -> Lanes:
    """e^x, with x held to [-708, 709] so that the result is neither zero nor infinite."""
    x = clamp(x, -708.0, 709.0)
    rounded = x * (1 / _LOG_2) + _ROUNDER
    power = rounded - _ROUNDER
    rest = x - power * _LOG_2_HIGH - power * _LOG_2_LOW
    return polynomial(rest, _EXP_SERIES) * reinterpret(reinterpret(rounded) << 52)


@inlined
def log(x: Lanes) -> Lanes:
    """log x, for finite x of at least 2.3e-308. It splits x into 2^k f, with f near 1."""
    shifted = reinterpret(x) + (ONE_BITS - _ROOT_HALF_BITS)
    power = reinterpret((shifted >> 52) | _TWO_TO_52_BITS) - (2.0**52 + 1023)
    fraction = reinterpret((shifted & _MANTISSA) + _ROOT_HALF_BITS)
    ratio = (fraction - 1.0) / (fraction + 1.0)
    return power * _LOG_2 + ratio * polynomial(ratio * ratio, _ATANH_SERIES)
