"""Short vectors for kernels, on which one instruction does the work of several.

The compiler does not vectorize loops as short as a variable's nine cuts, so the kernels say it
outright. Each lane gets the ordinary integer or IEEE operation, and so the same result on any
processor. These functions exist only inside kernels. An index is a tuple, is not checked, and may
not be negative; a vector runs along the last axis of a C-ordered array, and has its type of number.
"""

import ctypes
import math
import operator
from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

# mypy: allow-untyped-calls, allow-untyped-decorators


Vector: TypeAlias = Any
intrinsic: Any = extending.intrinsic  # callers leave out the first argument, the typing context
LANES = 16
LINE = 64  # bytes in a line of the processor's cache


def aligned(shape: tuple[int, ...], dtype: Any, value: float = 0) -> Any:
    """As `np.full`, but starting on a cache line, so that no vector straddles two."""
    buffer = np.empty(math.prod(shape) * np.dtype(dtype).itemsize + LINE, np.uint8)
    address = ctypes.addressof(ctypes.c_char.from_buffer(buffer.data))
    array = np.ndarray(shape, dtype, buffer, -address % LINE)
    array.fill(value)
    return array


class _VectorType(types.Type):
    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"Vector{width}_{dtype}")


def _padded_width(width: int) -> int:
    """The next power of two. In a loop, the compiler takes a vector of any other width apart."""
    return 1 << (width - 1).bit_length()


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _VectorType) -> None:
        number = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(number, _padded_width(kind.width)))


def _address(context: Any, builder: Any, signature: Any, args: Any, width: int) -> Any:
    """The address of the vector at `array[index]`, which are the first two arguments."""
    array_type, index_types = signature.args[:2]
    index = [
        context.cast(builder, value, kind, types.intp)
        for value, kind in zip(cgutils.unpack_tuple(builder, args[1]), index_types, strict=True)
    ]
    array = context.make_array(array_type)(context, builder, args[0])
    number = context.get_value_type(array_type.dtype)
    pointer = cgutils.get_item_pointer(context, builder, array_type, array, index)
    return builder.bitcast(pointer, ir.VectorType(number, width).as_pointer())


def _picked(builder: Any, vector: Any, positions: Iterable[int], more: Any = None) -> Any:
    """A vector of the numbers in these lanes, which go on into `more`."""
    lanes = list(positions)
    order = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes)
    return builder.shuffle_vector(vector, more or vector, order)


def _joined(builder: Any, parts: list[Any]) -> Any:
    """Two, four or eight vectors of one width, end to end."""
    while len(parts) > 1:
        pairs = zip(parts[::2], parts[1::2], strict=True)
        parts = [_picked(builder, a, range(2 * a.type.count), b) for a, b in pairs]
    return parts[0]


def _mixed(builder: Any, one: Any, other: Any, pattern: Iterable[int]) -> Any:
    """In each run of four lanes, those that `pattern` names: 0 to 3 of `one`, 4 to 7 of `other`."""
    lanes = [run + k % 4 + k // 4 * LANES for run in range(0, LANES, 4) for k in pattern]
    return _picked(builder, one, lanes, other)


def _select_larger(builder: Any, old: Any, new: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", new, old), new, old)


def _padded(builder: Any, vector: Any) -> Any:
    width = vector.type.count
    lanes = [min(position, width) for position in range(_padded_width(width))]
    return _picked(builder, vector, lanes, vector.type(None))


def _loader(width: int) -> Any:
    def load(_: Any, array: Any, index: Any) -> Any:
        vector = _VectorType(array.dtype, width)

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            address = _address(context, builder, signature, args, width)
            return _padded(builder, builder.load(address, align=4))

        return vector(array, index), emit

    return intrinsic(load)


load_two, load_four, load_lanes, load_thrice = map(_loader, (2, 4, LANES, 3 * LANES))


@intrinsic
def load_across(_: Any, array: Any, index: Any) -> Any:
    """`array[i : i + LANES, …, k : k + 3]` for the index (i, …, k), as three runs of LANES."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address, parts = _address(context, builder, signature, args, 4), []
        strides = context.make_array(array)(context, builder, args[0]).strides
        for _ in range(LANES):
            parts.append(builder.load(address, align=4))
            address = cgutils.pointer_add(builder, address, builder.extract_value(strides, 0))
        # Transposed four by four, for which every processor has instructions.
        a, b, c, d = (_joined(builder, parts[k::4]) for k in range(4))
        front = [_mixed(builder, *two, (0, 4, 1, 5)) for two in ((a, b), (c, d))]
        back = [_mixed(builder, *two, (2, 6, 3, 7)) for two in ((a, b), (c, d))]
        plan = (front, (0, 1, 4, 5)), (front, (2, 3, 6, 7)), (back, (0, 1, 4, 5))
        runs = [_mixed(builder, two[0], two[1], pattern) for two, pattern in plan]
        return _joined(builder, [*runs, a.type(None)])

    return _VectorType(array.dtype, 3 * LANES)(array, index), emit


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write the vector at `array[index]` and after."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, signature, args, vector.width)
        builder.store(_picked(builder, args[2], range(vector.width)), address, align=4)

    return types.none(array, index, vector), emit


@intrinsic
def lane(_: Any, vector: Any, position: Any) -> Any:
    """The number in one lane."""
    return vector.dtype(vector, types.intp), lambda _, b, __, args: b.extract_element(*args)


@intrinsic
def vector_of(_: Any, numbers: Any) -> Any:
    """A tuple of two or four numbers of one type, as a vector."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = context.get_value_type(signature.return_type)(None)
        for position, number in enumerate(cgutils.unpack_tuple(builder, args[0])):
            vector = builder.insert_element(vector, number, ir.IntType(32)(position))
        return vector

    return _VectorType(numbers.dtype, numbers.count)(numbers), emit


@intrinsic
def zeros_like(_: Any, vector: Any) -> Any:
    return vector(vector), lambda _, __, ___, args: ir.Constant(args[0].type, None)


@intrinsic
def from_lane(_: Any, position: Any, number: Any) -> Any:
    """LANES integers: the largest of 32 bits before the lane `position`, and then `number`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = context.get_value_type(signature.return_type)
        first, rest = (
            _picked(builder, builder.insert_element(kind(None), arg, arg.type(0)), [0] * LANES)
            for arg in args
        )
        is_before = builder.icmp_signed("<", kind(list(range(LANES))), first)
        return builder.select(is_before, kind([2**31 - 1] * LANES), rest)

    return _VectorType(types.int32, LANES)(types.int32, types.int32), emit


@intrinsic
def last_lanes(_: Any, vector: Any) -> Any:
    """Each run of LANES lanes, filled with the number in its last."""
    positions = [position | (LANES - 1) for position in range(_padded_width(vector.width))]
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
def in_lanes(_: Any, number: Any) -> Any:
    """The number in each of LANES lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        empty = context.get_value_type(signature.return_type)(None)
        first = builder.insert_element(empty, args[0], ir.IntType(32)(0))
        return _picked(builder, first, [0] * LANES)

    return _VectorType(number, LANES)(number), emit


def _converter(dtype: Any) -> Any:
    def convert(_: Any, vector: Any) -> Any:
        result = _VectorType(dtype, vector.width)
        return result(vector), lambda c, b, _, args: b.sitofp(args[0], c.get_value_type(result))

    return intrinsic(convert)


# Integers, which are taken to have a sign, as floating-point numbers.
as_singles, as_doubles = _converter(types.float32), _converter(types.float64)


@intrinsic
def count_bits(_: Any, words: Any) -> Any:
    """The number of bits that are 1 in a word of 64, or in each lane of a vector of them."""
    is_vector = isinstance(words, _VectorType)

    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        name = f"llvm.ctpop.v{words.width}i64" if is_vector else "llvm.ctpop.i64"
        kind = ir.FunctionType(args[0].type, [args[0].type])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)

    return (words if is_vector else types.int64)(words), emit


@intrinsic
def larger(_: Any, old: Any, new: Any) -> Any:
    """`new` where it is above `old`, and otherwise `old`. So a NaN in `new` is passed over."""

    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        best = _select_larger(builder, *args)
        if not isinstance(old, _VectorType):
            return best
        # Or else writing it back over `old` becomes a masked store, which is slow on some AMDs.
        name = f"llvm.arithmetic.fence.v{best.type.count}f{old.dtype.bitwidth}"
        kind = ir.FunctionType(best.type, [best.type])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [best])

    return old(old, old), emit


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
def if_above(_: Any, count: Any, limit: Any, value: Any) -> Any:
    """`value` where the integer `count` is above `limit`, and otherwise −∞."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        never = ir.Constant(args[2].type, [-math.inf] * value.width)
        return builder.select(builder.icmp_signed(">", args[0], args[1]), args[2], never)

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
_define(operator.and_, "and_")
_define(operator.xor, "xor")
