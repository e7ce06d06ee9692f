"""Vectors of single-precision numbers for kernels.

numba vectorises loops only when it can prove that they are safe, and pays for the proof at run time, which costs more
than the short loops of a search. These are LLVM's own vectors, which it splits into whatever registers the processor
has. Offsets are not checked, and must not be negative.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

WIDE = 16  # two AVX2 registers or one of AVX-512
NARROW = 4  # the species of one site, or four of them at a time


class _Vector(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(name=f"float32x{width}")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(ir.FloatType(), vector.width))


def padded(count: int, width: int = WIDE) -> int:
    """Return the least multiple of `width` that holds `count` numbers."""
    return -(-count // width) * width


def aligned(*shape: int) -> np.ndarray:
    """Return zeros whose vectors do not straddle cache lines, which would make every load two."""
    count = math.prod(shape)
    room = np.zeros(count + WIDE, dtype=np.float32)
    first = -(room.ctypes.data // room.itemsize) % WIDE
    return room[first : first + count].reshape(shape)


def _is_flat(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float32 and array.layout == "C"


def _pointer(context: Any, builder: Any, signature: Any, args: Any, vector: _Vector) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), context.get_value_type(vector).as_pointer())


def _loader(width: int) -> Any:
    def load(_: Any, array: Any, offset: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.load(_pointer(context, builder, signature, args, signature.return_type), align=4)

        return (_Vector(width)(array, types.intp), generate) if _is_flat(array) else None

    return intrinsic(load)


def _spreader(width: int) -> Any:
    def spread(_: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            empty = ir.Constant(context.get_value_type(signature.return_type), ir.Undefined)
            first = builder.insert_element(empty, args[0], ir.IntType(32)(0))
            return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(ir.IntType(32), width), None))

        return _Vector(width)(types.float32), generate

    return intrinsic(spread)


load, load_narrow = _loader(WIDE), _loader(NARROW)
spread, spread_narrow = _spreader(WIDE), _spreader(NARROW)


@intrinsic
def store(_: Any, array: Any, offset: Any, vector: Any) -> Any:
    """Write a vector to a flat array."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _pointer(context, builder, signature, args, vector), align=4)
        return context.get_dummy_value()

    return (types.none(array, types.intp, vector), generate) if _is_flat(array) else None


@intrinsic
def not_above(_: Any, left: Any, right: Any) -> Any:
    """Return an integer whose bit i is set where ``left[i] <= right[i]``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("<=", *args), ir.IntType(left.width))
        return builder.zext(bits, ir.IntType(64))

    return types.int64(left, right), generate


def _least(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", left, right), left, right)


@intrinsic
def pick(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """Return ``then[i]`` where ``left[i] <= right[i]``, and ``otherwise[i]`` elsewhere."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<=", *args[:2]), *args[2:])

    return then(left, right, then, otherwise), generate


@intrinsic
def least_element(_: Any, vector: Any) -> Any:
    """Return the least number of a vector."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value, half = args[0], vector.width // 2
        while half:
            halves = (ir.Constant(ir.VectorType(ir.IntType(32), half), [*range(i, i + half)]) for i in (0, half))
            value = _least(builder, *(builder.shuffle_vector(value, value, part) for part in halves))
            half //= 2
        return builder.extract_element(value, ir.IntType(32)(0))

    return types.float32(vector), generate


@intrinsic
def first_bit(_: Any, bits: Any) -> Any:
    """Return the position of the lowest set bit."""
    return bits(bits), lambda context, builder, signature, args: builder.cttz(args[0], ir.IntType(1)(0))


@intrinsic
def count_bits(_: Any, bits: Any) -> Any:
    """Return the number of set bits."""
    return bits(bits), lambda context, builder, signature, args: builder.ctpop(args[0])


def _elementwise(emit: Callable[..., Any], *operators: Callable[..., Any]) -> Any:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        return left(left, right), lambda context, builder, signature, args: emit(builder, *args)

    def for_vectors(left: Any, right: Any) -> Any:
        return (lambda left, right: apply(left, right)) if isinstance(left, _Vector) and left == right else None

    for function in operators:
        overload(function, strict=False)(for_vectors)
    return apply


least = _elementwise(_least)
_elementwise(ir.IRBuilder.fadd, operator.add, operator.iadd)
_elementwise(ir.IRBuilder.fsub, operator.sub, operator.isub)
_elementwise(ir.IRBuilder.fmul, operator.mul)
_elementwise(ir.IRBuilder.fdiv, operator.truediv)
