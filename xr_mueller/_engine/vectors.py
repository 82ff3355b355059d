"""Short vectors of float64 for loops that numba compiles from plain Python.

LLVM does not vectorize a loop over the sixteen elements of one pixel. With these functions, such a pixel is one value,
which has ``+``, and ``/`` by a number. A vector of one lane is a plain float64, so that LLVM can vectorize the loop
over the pixels instead. Arrays are flat and contiguous, and indices are not checked.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic, models, overload, register_model

from xr_mueller._compat.numba import TargetContext, unpack_array, void_value
from xr_mueller._engine.lanes import IR_FLOAT32, IR_FLOAT64
from xr_mueller._engine.registers import INT64, emit_prefetch, shuffle_lanes

Vector = Any
"""In compiled code: a value of the numba type `VectorType`, or a float64."""

_ELEMENT_TYPES = {"float32": IR_FLOAT32, "float64": IR_FLOAT64, "uint8": ir.IntType(8)}

_Intrinsic = tuple[Any, Callable[..., ir.Value]]  # a signature and a code generator, as numba requires


class VectorType(numba.types.Type):
    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        super().__init__(f"float64x{lanes}")


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: object, vector_type: VectorType) -> None:
        super().__init__(manager, vector_type, ir.VectorType(IR_FLOAT64, vector_type.lanes))


def _define_intrinsic(function: Callable[..., _Intrinsic]) -> Callable[..., Any]:
    """Make a function for compiled code from one that takes numba's context and the types of its arguments."""
    return intrinsic(prefer_literal=True)(function)


@_define_intrinsic
def zeros(typing_context: object, lanes: numba.types.IntegerLiteral) -> _Intrinsic:
    """Return a vector of zeros. The number of lanes must be a constant."""
    result = numba.float64 if lanes.literal_value == 1 else VectorType(lanes.literal_value)
    return result(lanes), lambda *_: _widen_type(IR_FLOAT64, result)(None)


@_define_intrinsic
def count_lanes(typing_context: object, vector: numba.types.Type) -> _Intrinsic:
    return numba.int64(vector), lambda *_: INT64(getattr(vector, "lanes", 1))


@_define_intrinsic
def load(
    typing_context: object, array: numba.types.Array, index: object, like: numba.types.Type
) -> _Intrinsic:
    """Return as many values from `index` on as `like` has lanes. The array has floats, or uint8."""

    def generate(
        context: TargetContext, builder: ir.IRBuilder, _: object, arguments: list[ir.Value]
    ) -> ir.Value:
        value = builder.load(_point_at(context, builder, array, arguments[0], arguments[1], like), align=1)
        convert = builder.fpext if isinstance(array.dtype, numba.types.Float) else builder.uitofp
        return convert(value, _widen_type(IR_FLOAT64, like))

    return like(array, numba.int64, like), generate


@_define_intrinsic
def store(
    typing_context: object, array: numba.types.Array, index: object, vector: numba.types.Type
) -> _Intrinsic:
    """Write a vector into an array of floats, from `index` on."""

    def generate(
        context: TargetContext, builder: ir.IRBuilder, _: object, arguments: list[ir.Value]
    ) -> ir.Value:
        rounded = builder.fptrunc(arguments[2], _widen_type(_get_element_type(array), vector))
        builder.store(
            rounded, _point_at(context, builder, array, arguments[0], arguments[1], vector), align=1
        )
        return void_value(context)

    return numba.void(array, numba.int64, vector), generate


@_define_intrinsic
def prefetch(typing_context: object, array: numba.types.Array, index: object) -> _Intrinsic:
    """Start to fetch a value into the second-level cache. An index beyond the array is harmless."""

    def generate(
        context: TargetContext, builder: ir.IRBuilder, _: object, arguments: list[ir.Value]
    ) -> ir.Value:
        pointer = builder.gep(unpack_array(context, builder, array, arguments[0]).data, [arguments[1]])
        emit_prefetch(builder, builder.ptrtoint(pointer, INT64), level=2)
        return void_value(context)

    return numba.void(array, numba.int64), generate


@_define_intrinsic
def _add(typing_context: object, a: VectorType, b: VectorType) -> _Intrinsic:
    return a(a, b), lambda _, builder, __, arguments: builder.fadd(*arguments)


@_define_intrinsic
def _divide(typing_context: object, vector: VectorType, divisor: object) -> _Intrinsic:
    def generate(
        context: TargetContext, builder: ir.IRBuilder, _: object, arguments: list[ir.Value]
    ) -> ir.Value:
        in_first_lane = builder.insert_element(arguments[0], arguments[1], INT64(0))
        return builder.fdiv(
            arguments[0], shuffle_lanes(builder, in_first_lane, in_first_lane, [0] * vector.lanes)
        )

    return vector(vector, numba.float64), generate


# numba requires that the parameters of an overload and of its implementation have the same annotations.
@overload(operator.add)
def _overload_add(a, b):  # type: ignore[no-untyped-def]
    return (lambda a, b: _add(a, b)) if isinstance(a, VectorType) and a == b else None


@overload(operator.truediv)
def _overload_divide(a, b):  # type: ignore[no-untyped-def]
    return (lambda a, b: _divide(a, b)) if isinstance(a, VectorType) else None


def _get_element_type(array: numba.types.Array) -> ir.Type:
    return _ELEMENT_TYPES[str(array.dtype)]


def _widen_type(element: ir.Type, like: numba.types.Type) -> ir.Type:
    """Return LLVM's type for as many such elements as `like` has lanes."""
    return ir.VectorType(element, like.lanes) if isinstance(like, VectorType) else element


def _point_at(
    context: TargetContext,
    builder: ir.IRBuilder,
    array_type: numba.types.Array,
    array: ir.Value,
    index: ir.Value,
    like: numba.types.Type,
) -> ir.Value:
    """Return a pointer to the values of an array from `index` on, as many as `like` has lanes."""
    first = builder.gep(unpack_array(context, builder, array_type, array).data, [index], inbounds=True)
    return builder.bitcast(first, _widen_type(_get_element_type(array_type), like).as_pointer())
