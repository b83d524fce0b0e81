"""What kernels need and numba lacks: four doubles in one vector register, and prefetching.

Numba vectorises only along a loop. The pass over the samples keeps thirteen running sums, which as
scalars do not fit in the registers; as four vectors they do. LLVM lowers these operations to
whatever the processor has.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

_VECTOR = ir.VectorType(ir.DoubleType(), 4)
_LANE = ir.IntType(32)
_AHEAD = 2048  # bytes


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("mpmap.lanes")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_LANES, _DOUBLE = _Lanes(), types.float64


def _operation(definition: Callable[..., Any]) -> Callable[..., Any]:
    """Kernels call it without its first argument, and get the code that it generates."""
    return intrinsic(definition)


def _packed(builder: Any, values: Any) -> Any:
    vector = _VECTOR(ir.Undefined)
    for lane, value in enumerate(values):
        vector = builder.insert_element(vector, value, _LANE(lane))
    return vector


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), _VECTOR.as_pointer())


@_operation
def pack(typing: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    return _LANES(*[_DOUBLE] * 4), lambda context, builder, _, values: _packed(builder, values)


@_operation
def lane(typing: Any, vector: Any, index: Any) -> Any:
    return _DOUBLE(_LANES, types.int32), lambda context, builder, _, v: builder.extract_element(*v)


@_operation
def add_scaled(typing: Any, total: Any, factor: Any, vector: Any) -> Any:
    """total + factor x vector."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        product = builder.fmul(_packed(builder, [values[1]] * 4), values[2], flags=["contract"])
        return builder.fadd(values[0], product, flags=["contract"])

    return _LANES(_LANES, _DOUBLE, _LANES), generate


@_operation
def is_finite(typing: Any, vector: Any) -> Any:
    """Whether all four are."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        zeros = builder.fsub(values[0], values[0])
        invalid = builder.bitcast(builder.fcmp_unordered("uno", zeros, zeros), ir.IntType(4))
        return cgutils.is_null(builder, invalid)

    return types.boolean(_LANES), generate


@_operation
def load(typing: Any, array: Any, index: Any) -> Any:
    """array[index : index + 4] of a contiguous float64 array, with no check of bounds."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=8)

    return _LANES(array, types.uint64), generate


@_operation
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    """The opposite of `load`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, array, *values[:2]), align=8)

    return types.void(array, types.uint64, _LANES), generate


@_operation
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Start to load what lies some way beyond array[index], even if that is beyond the array.

    A processor's own prefetcher falls behind a loop whose branches it mispredicts.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        byte = builder.bitcast(_address(context, builder, array, *values), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [byte.type, _LANE, _LANE, _LANE])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for_reading, in_every_cache, data = _LANE(0), _LANE(3), _LANE(1)
        ahead = builder.gep(byte, [_LANE(_AHEAD)])
        builder.call(function, [ahead, for_reading, in_every_cache, data])

    return types.void(array, types.uint64), generate
