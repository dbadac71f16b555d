"""Short vectors for kernels, on which one instruction does the work of several.

The compiler does not vectorize loops as short as a variable's nine cuts, so the kernels say it
outright. Each lane gets the ordinary integer or IEEE operation, and so the same result on any
processor. These functions exist only inside kernels. An index is a tuple, is not checked, and may
not be negative; a vector runs along the last axis of a C-ordered array, and has its type of number.
"""

# mypy: allow-untyped-calls, allow-untyped-decorators

import math
import operator
from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

Vector: TypeAlias = Any
intrinsic: Any = extending.intrinsic  # callers leave out the first argument, the typing context
LANES = 16
LINE = 64  # bytes in a line of the processor's cache


def aligned(shape: tuple[int, ...], dtype: Any, value: float = 0) -> Any:
    """As `np.full`, but starting on a cache line, so that no vector straddles two."""
    buffer = np.empty(math.prod(shape) * np.dtype(dtype).itemsize + LINE, np.uint8)
    array = np.ndarray(shape, dtype, buffer, -buffer.ctypes.data % LINE)
    array.fill(value)
    return array


class _VectorType(types.Type):
    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"Vector{width}_{dtype}")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _VectorType) -> None:
        number = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(number, kind.width))


def _address(context: Any, builder: Any, signature: Any, args: Any, vector: Any) -> Any:
    """The address of the vector at `array[index]`, which are the first two arguments."""
    array_type, index_types = signature.args[:2]
    index = [
        context.cast(builder, value, kind, types.intp)
        for value, kind in zip(cgutils.unpack_tuple(builder, args[1]), index_types, strict=True)
    ]
    array = context.make_array(array_type)(context, builder, args[0])
    pointer = cgutils.get_item_pointer(context, builder, array_type, array, index)
    return builder.bitcast(pointer, context.get_value_type(vector).as_pointer())


def _picked(builder: Any, vector: Any, positions: Iterable[int]) -> Any:
    """A vector of the numbers in these lanes."""
    lanes = list(positions)
    order = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes)
    return builder.shuffle_vector(vector, vector, order)


def _select_larger(builder: Any, old: Any, new: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", new, old), new, old)


def _loader(width: int) -> Any:
    def load(_: Any, array: Any, index: Any) -> Any:
        vector = _VectorType(array.dtype, width)

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.load(_address(context, builder, signature, args, vector), align=4)

        return vector(array, index), emit

    return intrinsic(load)


load_four, load_lanes, load_thrice = _loader(4), _loader(LANES), _loader(3 * LANES)


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write the vector at `array[index]` and after."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args, vector), align=4)

    return types.none(array, index, vector), emit


@intrinsic
def lane(_: Any, vector: Any, position: Any) -> Any:
    """The number in one lane."""
    return vector.dtype(vector, types.intp), lambda _, b, __, args: b.extract_element(*args)


@intrinsic
def zeros_like(_: Any, vector: Any) -> Any:
    return vector(vector), lambda _, __, ___, args: ir.Constant(args[0].type, None)


@intrinsic
def where_bits(_: Any, bits: Any, number: Any) -> Any:
    """LANES lanes that hold `number` where that bit of `bits` is 1, and otherwise 0."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        zeros = ir.Constant(ir.VectorType(args[1].type, LANES), None)
        first = builder.insert_element(zeros, args[1], ir.IntType(32)(0))
        flags = builder.bitcast(args[0], ir.VectorType(ir.IntType(1), LANES))
        return builder.select(flags, _picked(builder, first, [0] * LANES), zeros)

    return _VectorType(number, LANES)(types.uint16, number), emit


@intrinsic
def last_lanes(_: Any, vector: Any) -> Any:
    """Each run of LANES lanes, filled with the number in its last."""
    positions = [position | (LANES - 1) for position in range(vector.width)]
    return vector(vector), lambda _, builder, __, args: _picked(builder, args[0], positions)


@intrinsic
def thirds(_: Any, vector: Any) -> Any:
    """The three runs of LANES lanes."""
    result = types.UniTuple(_VectorType(vector.dtype, LANES), 3)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        runs = [_picked(builder, args[0], range(k * LANES, (k + 1) * LANES)) for k in range(3)]
        return context.make_tuple(builder, result, runs)

    return result(vector), emit


@intrinsic
def as_singles(_: Any, vector: Any) -> Any:
    """Integers, rounded to single precision."""
    result = _VectorType(types.float32, vector.width)
    return result(vector), lambda c, b, _, args: b.sitofp(args[0], c.get_value_type(result))


@intrinsic
def larger(_: Any, old: Any, new: Any) -> Any:
    """`new` where it is above `old`, and otherwise `old`. So a NaN in `new` is passed over."""
    return old(old, old), lambda _, builder, __, args: _select_larger(builder, *args)


@intrinsic
def largest(_: Any, vector: Any) -> Any:
    """The largest number in any lane, passing over NaN."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        half = vector.width
        best = _select_larger(builder, ir.Constant(args[0].type, [-math.inf] * half), args[0])
        while half := half // 2:
            low, high = (_picked(builder, best, range(at, at + half)) for at in (0, half))
            best = _select_larger(builder, low, high)
        return builder.extract_element(best, ir.IntType(32)(0))

    return vector.dtype(vector), emit


@intrinsic
def if_at_least(_: Any, count: Any, least: Any, value: Any) -> Any:
    """`value` where the integer `count` ≥ `least`, and otherwise −∞."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        never = ir.Constant(args[2].type, [-math.inf] * value.width)
        return builder.select(builder.icmp_signed(">=", args[0], args[1]), args[2], never)

    return value(count, count, value), emit


def _define(operation: Any, instruction: str) -> None:
    """Give vectors an operator. Unlike an overload, this leaves no function to be compiled."""

    @type_callable(operation)
    def typing(_: Any) -> Any:
        return lambda left, right: left if isinstance(left, _VectorType) and left == right else None

    @lower_builtin(operation, _VectorType, _VectorType)
    def emit(_: Any, builder: Any, signature: Any, args: Any) -> Any:
        prefix = "f" if isinstance(signature.return_type.dtype, types.Float) else ""
        return getattr(builder, prefix + instruction)(*args)


_define(operator.add, "add")
_define(operator.sub, "sub")
_define(operator.mul, "mul")
_define(operator.truediv, "div")
