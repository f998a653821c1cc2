"""Numba types for numbers side by side, so that kernels read like scalar maths.

Numba does not vectorise a loop over chains inside a recursion. This type maps straight to an LLVM
vector, which LLVM lowers to whatever the CPU has. Arrays that hold lanes are C-contiguous, with a
last axis of length LANES. Lanes compute in double precision, whichever precision their array has.
The operators here also serve the wider vectors of wide.py.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

LANES = 4
WIDE_DATES = 4  # in a wide vector, each with its lanes

Lanes = Any  # in annotations: a vector of floats, bits or truth values, in compiled code only
intrinsic: Any = extending.intrinsic  # its own annotation counts the typing context among a caller's arguments


class Vector(types.Type):
    def __init__(self, scalar: types.Type, count: int = LANES) -> None:
        self.scalar, self.count = scalar, count
        super().__init__(f"Lanes({scalar}, {count})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.scalar).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.count))


class _Registers(types.Type):
    def __init__(self) -> None:
        super().__init__("Registers")


@register_model(_Registers)
class _RegistersModel(models.PrimitiveModel):
    def __init__(self, manager: Any, registers: _Registers) -> None:
        super().__init__(manager, registers, ir.VectorType(ir.DoubleType(), LANES).as_pointer())


FLOATS, BITS, _MASK = Vector(types.float64), Vector(types.uint64), Vector(types.boolean)
WIDE, WIDE_BITS, WIDE_MASK = (Vector(each, LANES * WIDE_DATES) for each in (types.float32, types.uint32, types.boolean))
_FUSE = ("contract",)  # allow fused multiply-adds, and no other reordering


def _widen(context: Any, builder: Any, value: Any, given: Any, vector: Vector) -> Any:
    """The value itself if it is a vector, else a copy of the scalar in every lane."""
    if given == vector:
        return value
    blank = ir.Constant(context.get_value_type(vector), ir.Undefined)
    first = builder.insert_element(blank, context.cast(builder, value, given, vector.scalar), ir.IntType(32)(0))
    return builder.shuffle_vector(first, blank, ir.Constant(ir.VectorType(ir.IntType(32), vector.count), None))


def _define(operation: Callable, vector: Vector, emit: Callable, result: Vector | None = None) -> None:
    """Give a binary operator to a vector type; either side may be a scalar."""

    @type_callable(operation)
    def _type(_: Any) -> Callable:
        def typer(left: Any, right: Any) -> Any:
            fits = all(side == vector or isinstance(side, types.Number) for side in (left, right))
            return (result or vector) if fits and vector in (left, right) else None

        return typer

    def _lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        sides = zip(values, signature.args, strict=True)
        return emit(builder, *(_widen(context, builder, value, given, vector) for value, given in sides))

    for pair in ((vector, vector), (vector, types.Number), (types.Number, vector)):
        lower_builtin(operation, *pair)(_lower)


for _floats, _bits, _mask in ((FLOATS, BITS, _MASK), (WIDE, WIDE_BITS, WIDE_MASK)):
    for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
        for _prefix in ("", "i"):
            _define(
                getattr(operator, _prefix + _name),
                _floats,
                lambda builder, a, b, name=_instruction: getattr(builder, name)(a, b, flags=_FUSE),
            )
    _define(operator.lt, _floats, lambda builder, a, b: builder.fcmp_ordered("<", a, b), _mask)
    _define(operator.gt, _floats, lambda builder, a, b: builder.fcmp_ordered(">", a, b), _mask)
    _define(operator.and_, _mask, ir.IRBuilder.and_)
    _define(operator.add, _bits, ir.IRBuilder.add)
    _define(operator.and_, _bits, ir.IRBuilder.and_)
    _define(operator.or_, _bits, ir.IRBuilder.or_)
    _define(operator.xor, _bits, ir.IRBuilder.xor)
    _define(operator.lshift, _bits, ir.IRBuilder.shl)
    _define(operator.rshift, _bits, ir.IRBuilder.lshr)


def address(context: Any, builder: Any, signature: Any, values: Any, count: int = LANES) -> Any:
    """Of the vector of `count` numbers that a call's first two arguments name: an array and an index."""
    array, vectors = signature.args[0], values[0]
    if not isinstance(array, _Registers):
        data = context.make_array(array)(context, builder, values[0]).data
        vectors = builder.bitcast(data, context.get_value_type(Vector(array.dtype, count)).as_pointer())
    return builder.gep(vectors, [context.cast(builder, values[1], signature.args[1], types.intp)])


def _held(array: Any) -> Vector | None:
    """The kind of vector in an array, if it has any."""
    if isinstance(array, types.Array) and array.layout == "C":
        return {types.float64: FLOATS, types.float32: FLOATS, types.uint64: BITS}.get(array.dtype)
    return FLOATS if isinstance(array, _Registers) else None


@intrinsic(prefer_literal=True)
def registers(_: Any, count: Any) -> Any:
    """A constant number of zeros, for `load` and `store` within one function. Unlike an array they need no memory."""

    def emit(context: Any, builder: Any, *_: Any) -> Any:
        block = ir.ArrayType(context.get_value_type(FLOATS), count.literal_value)
        return builder.bitcast(cgutils.alloca_once_value(builder, block(None)), block.element.as_pointer())

    return (_Registers()(count), emit) if isinstance(count, types.IntegerLiteral) else None


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """The index-th vector of an array, counting through all its leading axes."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        found, wanted = builder.load(address(context, builder, signature, values), align=4), signature.return_type
        return found if found.type == (kind := context.get_value_type(wanted)) else builder.fpext(found, kind)

    vector: Any = _held(array)
    return (vector(array, index), emit) if vector is not None else None


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write the vector that `load` reads."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        given, place = _widen(context, builder, values[2], value, vector), address(context, builder, signature, values)
        is_single = getattr(array, "dtype", None) == types.float32
        builder.store(
            builder.fptrunc(given, context.get_value_type(Vector(array.dtype))) if is_single else given, place, align=4
        )
        return context.get_dummy_value()

    vector: Any = _held(array)
    return (types.none(array, index, value), emit) if vector is not None else None


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """A number in every lane."""
    return FLOATS(value), lambda context, builder, _, values: _widen(context, builder, values[0], value, FLOATS)


@intrinsic
def where(_: Any, mask: Any, yes: Any, no: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        sides = (
            _widen(context, builder, value, given, vector) for value, given in zip(values[1:], (yes, no), strict=True)
        )
        return builder.select(values[0], *sides)

    vector = WIDE if mask == WIDE_MASK else FLOATS
    return vector(mask, yes, no), emit


@intrinsic
def sqrt(_: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        form, name = ir.FunctionType(values[0].type, [values[0].type]), f"v{value.count}f{value.scalar.bitwidth}"
        return builder.call(cgutils.get_or_insert_function(builder.module, form, f"llvm.sqrt.{name}"), values)

    return value(value), emit


@intrinsic
def reinterpret(_: Any, value: Any) -> Any:
    """Floats as their bits, or bits as floats."""
    other = {FLOATS: BITS, BITS: FLOATS, WIDE: WIDE_BITS, WIDE_BITS: WIDE}[value]
    return other(value), lambda context, builder, _, values: builder.bitcast(values[0], context.get_value_type(other))


@intrinsic
def polynomial(_: Any, x: Any, coefficients: Any) -> Any:
    """c[0] + c[1] x + c[2] x^2 + ..., by Estrin's scheme, whose chain of dependent steps is short."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        power, scalars = values[0], cgutils.unpack_tuple(builder, values[1])
        terms = [_widen(context, builder, scalar, types.float64, FLOATS) for scalar in scalars]
        while len(terms) > 1:
            pairs = zip(terms[::2], terms[1::2], strict=False)
            merged = [builder.fadd(low, builder.fmul(high, power, flags=_FUSE), flags=_FUSE) for low, high in pairs]
            terms, power = merged + terms[2 * len(merged) :], builder.fmul(power, power)
        return terms[0]

    return FLOATS(FLOATS, coefficients), emit
