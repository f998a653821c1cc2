"""Sixteen numbers of single precision in one vector: four dates, each with its lanes.

They serve the work that visits every date and has no recursion. `date_array` makes their arrays, (dates, LANES).
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from tvchol.compiled.jit import Array, helper, inlined
from tvchol.compiled.lanes import (
    BITS,
    FLOATS,
    LANES,
    WIDE,
    WIDE_BITS,
    WIDE_DATES,
    WIDE_MASK,
    Lanes,
    Vector,
    address,
    intrinsic,
    reinterpret,
    splat,
    sqrt,
    where,
)
from tvchol.compiled.vector_math import clamp

Wide = Any  # in annotations
LARGEST_EXPONENT = 80.0
SINGLE_ONE = 0x3F800000  # its bits

_ROOT_HALF, _MANTISSA, _TWO_TO_23 = 0x3F3504F3, 0x007FFFFF, 0x4B000000
# Adding this rounds to an integer and leaves it, with the exponent's bias, in the lowest bits.
_ROUNDER = 1.5 * 2.0**23 + 127
_LOG_2, _LOG_2_HIGH, _LOG_2_LOW = math.log(2), 0.693359375, -2.12194440e-4  # the second's multiples are exact


@helper
def padded(dates: int) -> int:
    """To whole pairs of vectors, as normals come in pairs."""
    return -(-dates // (2 * WIDE_DATES)) * 2 * WIDE_DATES


def aligned(shape: tuple[int, ...], fill: float, dtype: Any) -> Array:
    """On a cache-line boundary, so that no vector straddles two lines."""
    memory = np.full(math.prod(shape) + 16, fill, dtype)
    start = -memory.ctypes.data % 64 // memory.itemsize
    return memory[start : start + math.prod(shape)].reshape(shape)


def date_array(dates: int, fill: float = 0.0) -> Array:
    return aligned((padded(dates), LANES), fill, np.float32)


def _picked(builder: Any, first: Any, second: Any, places: Iterable[int]) -> Any:
    chosen = list(places)
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(ir.IntType(32), len(chosen)), chosen))


def _is_single(array: Any) -> bool:
    return isinstance(array, types.Array) and array.layout == "C" and array.dtype == types.float32


@intrinsic
def load_wide(_: Any, array: Any, index: Any) -> Any:
    """The index-th four dates."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(address(context, builder, signature, values, WIDE.count), align=4)

    return (WIDE(array, index), emit) if _is_single(array) else None


@intrinsic
def store_wide(_: Any, array: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], address(context, builder, signature, values, WIDE.count), align=4)
        return context.get_dummy_value()

    return (types.none(array, index, WIDE), emit) if _is_single(array) else None


@intrinsic
def load_shared(_: Any, array: Any, index: Any) -> Any:
    """The index-th four dates of an array without lanes, each in all its lanes."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        dates = builder.load(address(context, builder, signature, values, WIDE_DATES), align=4)
        return _picked(builder, dates, dates, (at // LANES for at in range(WIDE.count)))

    return (WIDE(array, index), emit) if _is_single(array) else None


@intrinsic
def _load_four(_: Any, array: Any, indices: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        form = types.none(array, indices.dtype)
        places = (address(context, builder, form, [values[0], builder.extract_value(values[1], at)]) for at in range(4))
        a, b, c, d = (builder.load(place, align=4) for place in places)
        first, second = (_picked(builder, *pair, range(2 * LANES)) for pair in ((a, b), (c, d)))
        return _picked(builder, first, second, range(WIDE.count))

    return (WIDE(array, indices), emit) if _is_single(array) else None


@inlined
def load_through(array: Array, places: Array, index: int) -> Wide:
    """For the index-th four dates t, the lanes at places[t]."""
    first = np.uint64(WIDE_DATES * index)  # unsigned, which spares the test for an index from the end
    second, third, fourth = first + np.uint64(1), first + np.uint64(2), first + np.uint64(3)
    return _load_four(array, (places[first], places[second], places[third], places[fourth]))


@intrinsic
def widen(_: Any, lanes: Any) -> Any:
    """The same lanes on all four dates."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        single = builder.fptrunc(values[0], context.get_value_type(Vector(types.float32)))
        return _picked(builder, single, single, (at % LANES for at in range(WIDE.count)))

    return WIDE(FLOATS), emit


@intrinsic
def fold(_: Any, value: Any) -> Any:
    """Each lane's sum over the four dates."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        dates = (_picked(builder, values[0], values[0], range(at * LANES, (at + 1) * LANES)) for at in range(4))
        a, b, c, d = (builder.fpext(date, context.get_value_type(FLOATS)) for date in dates)
        return builder.fadd(builder.fadd(a, b), builder.fadd(c, d))

    return FLOATS(WIDE), emit


@intrinsic
def any_of(_: Any, mask: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        bits = builder.bitcast(values[0], ir.IntType(WIDE.count))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(WIDE_MASK), emit


@intrinsic
def split_words(_: Any, first: Any, second: Any) -> Any:
    """Two 64-bit words in each lane, as four of 32 bits."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        low, high = (builder.bitcast(value, ir.VectorType(ir.IntType(32), 2 * LANES)) for value in values)
        return _picked(builder, low, high, (start + 2 * lane for start in (0, 1, 8, 9) for lane in range(LANES)))

    return WIDE_BITS(BITS, BITS), emit


@inlined
def zeros() -> Wide:
    return widen(splat(0.0))


@inlined
def wide_exp(x: Wide) -> Wide:
    """e^x to 2e-7, with x held to LARGEST_EXPONENT either way."""
    x = clamp(x, -LARGEST_EXPONENT, LARGEST_EXPONENT)
    rounded = x * (1 / _LOG_2) + _ROUNDER
    power = rounded - _ROUNDER
    rest = x - power * _LOG_2_HIGH - power * _LOG_2_LOW
    square = rest * rest
    series = (1 / 2 + rest * (1 / 6)) + square * (1 / 24 + rest * (1 / 120) + square * (1 / 720))
    return (1.0 + (rest + square * series)) * reinterpret(reinterpret(rounded) << 23)


@inlined
def _as_number(bits: Wide) -> Wide:
    """Of whole numbers below 2^23."""
    return reinterpret(bits | _TWO_TO_23) - 2.0**23


@inlined
def wide_log(x: Wide) -> Wide:
    """log x to 2e-7, for x from 1e-37 to 1e38."""
    shifted = reinterpret(x) + (SINGLE_ONE - _ROOT_HALF)
    fraction = reinterpret((shifted & _MANTISSA) + _ROOT_HALF)
    ratio = (fraction - 1.0) / (fraction + 1.0)
    square = ratio * ratio
    series = 2.0 + square * (2 / 3 + square * (2 / 5 + square * (2 / 7)))
    return (_as_number(shifted >> 23) - 127.0) * _LOG_2 + ratio * series


@inlined
def new_product() -> tuple[Wide, Wide]:
    """A running product of factors of at least 1. Its powers of two are counted apart, so it cannot overflow."""
    return zeros() + 1.0, reinterpret(zeros())


@inlined
def multiplied(product: tuple[Wide, Wide], factor: Wide) -> tuple[Wide, Wide]:
    bits = reinterpret(product[0] * where(factor < 1e37, factor, 1e37))
    return reinterpret((bits & _MANTISSA) | SINGLE_ONE), product[1] + ((bits + (2**32 - SINGLE_ONE)) >> 23)


@inlined
def log_of(product: tuple[Wide, Wide]) -> Lanes:
    return fold(wide_log(product[0])) + _LOG_2 * fold(_as_number(product[1]))


@inlined
def normal_pair(first: Wide, second: Wide) -> tuple[Wide, Wide]:
    """From two uniforms, by Box and Muller's method."""
    radius, angle = sqrt(-2.0 * wide_log(first)), (second - 0.5) * (math.pi / 2)
    square = angle * angle
    cos = 1.0 + square * (-1 / 2 + square * (1 / 24 + square * (-1 / 720 + square * (1 / 40320))))
    sin = angle * (1.0 + square * (-1 / 6 + square * (1 / 120 - square * (1 / 5040))))
    cos, sin = cos * cos - sin * sin, (sin + sin) * cos  # a quarter of the angle, doubled twice
    return radius * (cos * cos - sin * sin), radius * ((sin + sin) * cos)
