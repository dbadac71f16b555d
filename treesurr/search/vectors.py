"""Short vectors of doubles for kernels, on which one instruction does the work of several.

The compiler does not vectorize loops as short as a variable's nine cuts, so the kernels say it
outright. Each lane gets the ordinary IEEE operation, and so the same result on any processor.
These functions exist only inside kernels. An index is a tuple, is not checked, and may not be
negative; a vector runs along the last axis of a C-ordered array.
"""

# mypy: allow-untyped-calls

import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

Vector: TypeAlias = Any
LANES = 8


class _VectorType(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"Vector{width}")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _VectorType) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.DoubleType(), kind.width))


def _address(context: Any, builder: Any, signature: Any, args: Any, width: int) -> Any:
    """The address of the vector at `array[index]`, which are the first two arguments."""
    array_type, index_types = signature.args[:2]
    index = [
        context.cast(builder, value, kind, types.intp)
        for value, kind in zip(cgutils.unpack_tuple(builder, args[1]), index_types, strict=True)
    ]
    array = context.make_array(array_type)(context, builder, args[0])
    pointer = cgutils.get_item_pointer(context, builder, array_type, array, index)
    return builder.bitcast(pointer, ir.VectorType(ir.DoubleType(), width).as_pointer())


def _loader(width: int) -> Any:
    def load(_: Any, array: Any, index: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.load(_address(context, builder, signature, args, width), align=8)

        return _VectorType(width)(array, index), emit

    return intrinsic(load)


load_four, load_lanes = _loader(4), _loader(LANES)


def _store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write the vector at `array[index]` and after."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args, vector.width), align=8)

    return types.none(array, index, vector), emit


def _lane(_: Any, vector: Any, position: Any) -> Any:
    """The number in one lane."""
    return types.float64(vector, types.intp), lambda _, b, __, args: b.extract_element(*args)


def _repeated(_: Any, number: Any) -> Any:
    """The number in every one of LANES lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = ir.Constant(context.get_value_type(signature.return_type), None)
        for position in range(LANES):
            vector = builder.insert_element(vector, args[0], ir.IntType(32)(position))
        return vector

    return _VectorType(LANES)(types.float64), emit


def _larger(_: Any, old: Any, new: Any) -> Any:
    """`new` where it is above `old`, and otherwise `old`. So a NaN in `new` is passed over."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", args[1], args[0]), args[1], args[0])

    return old(old, new), emit


def _if_at_least(_: Any, count: Any, least: Any, value: Any) -> Any:
    """`value` where `count` ≥ `least`, and otherwise −∞."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        never = ir.Constant(args[2].type, [-math.inf] * value.width)
        return builder.select(builder.fcmp_ordered(">=", args[0], args[1]), args[2], never)

    return value(count, least, value), emit


store: Any = intrinsic(_store)
lane: Any = intrinsic(_lane)
repeated: Any = intrinsic(_repeated)
larger: Any = intrinsic(_larger)
if_at_least: Any = intrinsic(_if_at_least)


def _define(operation: Callable[[Any, Any], Any], instruction: str) -> None:
    def typed(_: Any, left: Any, right: Any) -> Any:
        return left(left, right), lambda _, builder, __, args: getattr(builder, instruction)(*args)

    apply: Any = intrinsic(typed)

    @overload(operation, jit_options={"forceinline": True})
    def _(left: Any, right: Any) -> Any:
        def on_vectors(left: Any, right: Any) -> Any:
            return apply(left, right)

        return on_vectors if isinstance(left, _VectorType) and left == right else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
