"""A numba type for LANES numbers side by side, so that kernels read like scalar maths.

Numba does not vectorise a loop over chains inside a recursion. This type maps straight to an LLVM
vector, which LLVM lowers to whatever the CPU has. Arrays that hold lanes are C-contiguous, with a
last axis of length LANES.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

LANES = 4

Lanes = Any  # in annotations: a vector of floats, bits or truth values, in compiled code only
intrinsic: Any = extending.intrinsic  # its own annotation counts the typing context among a caller's arguments


class _Vector(types.Type):
    def __init__(self, scalar: types.Type) -> None:
        self.scalar = scalar
        super().__init__(f"Lanes({scalar})")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        element = manager.lookup(vector.scalar).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, LANES))


class _Registers(types.Type):
    def __init__(self) -> None:
        super().__init__("Registers")


@register_model(_Registers)
class _RegistersModel(models.PrimitiveModel):
    def __init__(self, manager: Any, registers: _Registers) -> None:
        super().__init__(manager, registers, ir.VectorType(ir.DoubleType(), LANES).as_pointer())


_FLOATS, _BITS, _MASK = _Vector(types.float64), _Vector(types.uint64), _Vector(types.boolean)
_FUSE = ("contract",)  # allow fused multiply-adds, and no other reordering


def _widen(context: Any, builder: Any, value: Any, given: Any, vector: _Vector) -> Any:
    """The value itself if it is a vector, else a copy of the scalar in every lane."""
    if given == vector:
        return value
    blank = ir.Constant(context.get_value_type(vector), ir.Undefined)
    first = builder.insert_element(blank, context.cast(builder, value, given, vector.scalar), ir.IntType(32)(0))
    return builder.shuffle_vector(first, blank, ir.Constant(ir.VectorType(ir.IntType(32), LANES), None))


def _define(operation: Callable, vector: _Vector, emit: Callable, result: _Vector | None = None) -> None:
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


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _prefix in ("", "i"):
        _define(
            getattr(operator, _prefix + _name),
            _FLOATS,
            lambda builder, a, b, name=_instruction: getattr(builder, name)(a, b, flags=_FUSE),
        )
_define(operator.lt, _FLOATS, lambda builder, a, b: builder.fcmp_ordered("<", a, b), _MASK)
_define(operator.gt, _FLOATS, lambda builder, a, b: builder.fcmp_ordered(">", a, b), _MASK)
_define(operator.and_, _MASK, ir.IRBuilder.and_)
_define(operator.add, _BITS, ir.IRBuilder.add)
_define(operator.and_, _BITS, ir.IRBuilder.and_)
_define(operator.or_, _BITS, ir.IRBuilder.or_)
_define(operator.xor, _BITS, ir.IRBuilder.xor)
_define(operator.lshift, _BITS, ir.IRBuilder.shl)
_define(operator.rshift, _BITS, ir.IRBuilder.lshr)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array, vectors = signature.args[0], values[0]
    if not isinstance(array, _Registers):
        data = context.make_array(array)(context, builder, values[0]).data
        vectors = builder.bitcast(data, context.get_value_type(_Vector(array.dtype)).as_pointer())
    return builder.gep(vectors, [context.cast(builder, values[1], signature.args[1], types.intp)])


def _held(array: Any) -> _Vector | None:
    """The kind of vector in an array, if it has any."""
    if isinstance(array, types.Array) and array.layout == "C" and _Vector(array.dtype) in (_FLOATS, _BITS):
        return _Vector(array.dtype)
    return _FLOATS if isinstance(array, _Registers) else None


@intrinsic(prefer_literal=True)
def registers(_: Any, count: Any) -> Any:
    """A constant number of zeros, for `load` and `store` within one function. Unlike an array they need no memory."""

    def emit(context: Any, builder: Any, *_: Any) -> Any:
        block = ir.ArrayType(context.get_value_type(_FLOATS), count.literal_value)
        return builder.bitcast(cgutils.alloca_once_value(builder, block(None)), block.element.as_pointer())

    return (_Registers()(count), emit) if isinstance(count, types.IntegerLiteral) else None


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """The index-th vector of an array, counting through all its leading axes."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=8)

    vector: Any = _held(array)
    return (vector(array, index), emit) if vector is not None else None


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write the vector that `load` reads."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        widened = _widen(context, builder, values[2], value, vector)
        builder.store(widened, _address(context, builder, signature, values), align=8)
        return context.get_dummy_value()

    vector: Any = _held(array)
    return (types.none(array, index, value), emit) if vector is not None else None


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """A number in every lane."""
    return _FLOATS(value), lambda context, builder, _, values: _widen(context, builder, values[0], value, _FLOATS)


@intrinsic
def where(_: Any, mask: Any, yes: Any, no: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.select(
            values[0],
            _widen(context, builder, values[1], yes, _FLOATS),
            _widen(context, builder, values[2], no, _FLOATS),
        )

    return _FLOATS(_MASK, yes, no), emit


@intrinsic
def sqrt(_: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        form = ir.FunctionType(values[0].type, [values[0].type])
        return builder.call(cgutils.get_or_insert_function(builder.module, form, f"llvm.sqrt.v{LANES}f64"), values)

    return _FLOATS(_FLOATS), emit


@intrinsic
def reinterpret(_: Any, value: Any) -> Any:
    """Floats as their bits, or bits as floats."""
    other = _BITS if value == _FLOATS else _FLOATS
    return other(value), lambda context, builder, _, values: builder.bitcast(values[0], context.get_value_type(other))


@intrinsic
def polynomial(_: Any, x: Any, coefficients: Any) -> Any:
    """c[0] + c[1] x + c[2] x^2 + ..., by Estrin's scheme, whose chain of dependent steps is short."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        power, scalars = values[0], cgutils.unpack_tuple(builder, values[1])
        terms = [_widen(context, builder, scalar, types.float64, _FLOATS) for scalar in scalars]
        while len(terms) > 1:
            pairs = zip(terms[::2], terms[1::2], strict=False)
            merged = [builder.fadd(low, builder.fmul(high, power, flags=_FUSE), flags=_FUSE) for low, high in pairs]
            terms, power = merged + terms[2 * len(merged) :], builder.fmul(power, power)
        return terms[0]

    return _FLOATS(_FLOATS, coefficients), emit
