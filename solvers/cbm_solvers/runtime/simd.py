"""Vectors for kernels: 16 float64 or 32 float32 in one value, with +, -, * and /.

Our innermost loops are too short and too tangled for the compiler to vectorise by itself. LLVM
lowers these operations to whatever vector width the processor has.
"""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

from cbm_gym.runtime.arrays import Array

LANES = 16
SINGLE_LANES = 32

# Callers leave out an intrinsic's first argument, which a type checker cannot know.
intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = extending.intrinsic


class _Lanes(types.Type):
    def __init__(self, number: Any, vector: Any) -> None:
        self.number, self.vector = number, vector
        super().__init__(name=f"cbm_lanes_{number}")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        super().__init__(manager, kind, kind.vector)


_LANES_OF = {
    types.float64: _Lanes(types.float64, ir.VectorType(ir.DoubleType(), LANES)),
    types.float32: _Lanes(types.float32, ir.VectorType(ir.FloatType(), SINGLE_LANES)),
}


def aligned_zeros(*shape: int, dtype: type[np.floating[Any]] = np.float64) -> Array:
    """Zeros that start on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    spare = np.zeros(size + 64, np.uint8)
    return spare[-spare.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def _lanewise(operands: tuple[Any, ...], emit: Callable[..., Any], result: Any = None) -> Any:
    """An intrinsic's signature and code, with plain numbers spread over all lanes."""
    given = [kind for kind in operands if isinstance(kind, _Lanes)]
    lanes = given[0] if given else _LANES_OF[operands[0]]

    def spread(builder: Any, value: Any) -> Any:
        if value.type == lanes.vector:
            return value
        one = builder.insert_element(lanes.vector(None), value, ir.IntType(32)(0))
        everywhere = ir.VectorType(ir.IntType(32), lanes.vector.count)(None)
        return builder.shuffle_vector(one, one, everywhere)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return emit(builder, *(spread(builder, value) for value in arguments))

    arguments = (kind if kind == lanes else lanes.number for kind in operands)
    return (result or lanes)(*arguments), generate


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = signature.args[0]
    data = context.make_array(array)(context, builder, arguments[0]).data
    vector = _LANES_OF[array.dtype].vector
    return builder.bitcast(builder.gep(data, [arguments[1]]), vector.as_pointer())


@intrinsic
def load(typing: Any, array: Any, start: Any) -> Any:
    """`load(array, start)`: the lanes from `array.flat[start]` on, of a contiguous array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return _LANES_OF[array.dtype](array, types.intp), generate


@intrinsic
def store(typing: Any, array: Any, start: Any, value: Any) -> Any:
    """`store(array, start, value)`: the reverse of `load`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)

    return types.void(array, types.intp, _LANES_OF[array.dtype]), generate


@intrinsic
def pick(typing: Any, array: Any, places: Any) -> Any:
    """`pick(array, places)`: in each lane, the entry of `array.flat` that the lane names."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data, value = context.make_array(array)(context, builder, arguments[0]).data, arguments[1]
        whole = builder.fptosi(value, ir.VectorType(ir.IntType(64), value.type.count))
        for lane in map(ir.IntType(32), range(value.type.count)):  # faster than x86's own gather
            entry = builder.load(builder.gep(data, [builder.extract_element(whole, lane)]))
            value = builder.insert_element(value, entry, lane)
        return value

    return places(array, places), generate


@intrinsic
def prefetch(typing: Any, array: Any, start: Any) -> Any:
    """`prefetch(array, start)`: call for what `load` would read. It may lie outside the array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bytes_at, number = ir.IntType(8).as_pointer(), ir.IntType(32)
        address = builder.bitcast(_address(context, builder, signature, arguments), bytes_at)
        kind = ir.FunctionType(ir.VoidType(), [bytes_at, number, number, number])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for line in (address, builder.gep(address, [number(64)])):
            builder.call(function, [line, number(0), number(2), number(1)])  # to read, in L2, data

    return types.void(array, types.intp), generate


def _operation(emit: Callable[..., Any], operands: int) -> Callable[..., Any]:
    """An intrinsic that works lane by lane. Numba reads the count of operands off a signature."""
    signatures: dict[int, Any] = {
        1: lambda typing, a: _lanewise((a,), emit),
        2: lambda typing, a, b: _lanewise((a, b), emit),
        3: lambda typing, a, b, c: _lanewise((a, b, c), emit),
        4: lambda typing, a, b, c, d: _lanewise((a, b, c, d), emit),
    }
    return intrinsic(signatures[operands])


def _call(function: str, builder: Any, *values: Any) -> Any:
    vector = values[0].type
    name = f"llvm.{function}.v{vector.count}{vector.element.intrinsic_name}"
    kind = ir.FunctionType(vector, [vector] * len(values))
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _where(order: str, builder: Any, a: Any, b: Any, *choices: Any) -> Any:
    """The first of the `choices` where a `order` b, else the second. By default they are a, b."""
    return builder.select(builder.fcmp_ordered(order, a, b), *(choices or (a, b)))


full = _operation(lambda builder, number: number, 1)  # that float in every lane
sqrt = _operation(partial(_call, "sqrt"), 1)
multiply_add = _operation(partial(_call, "fmuladd"), 3)  # a·b + c, always rounded in one way
minimum = _operation(partial(_where, "<"), 2)
maximum = _operation(partial(_where, ">"), 2)
where_equal = _operation(partial(_where, "=="), 4)  # (a, b, then, otherwise)
where_at_most = _operation(partial(_where, "<="), 4)


@intrinsic
def largest(typing: Any, a: Any) -> Any:
    """`largest(a)`: the greatest lane."""
    return _lanewise((a,), partial(_fold, combine=partial(_where, ">")), a.number)


@intrinsic
def total(typing: Any, a: Any) -> Any:
    """`total(a)`: the sum of the lanes."""
    return _lanewise((a,), partial(_fold, combine=ir.IRBuilder.fadd), a.number)


def _fold(builder: Any, value: Any, combine: Callable[..., Any]) -> Any:
    while half := value.type.count // 2:
        picks = ir.VectorType(ir.IntType(32), half)
        low, high = (picks(list(range(start, start + half))) for start in (0, half))
        halves = (builder.shuffle_vector(value, value, lanes) for lanes in (low, high))
        value = combine(builder, *halves)
    return builder.extract_element(value, ir.IntType(32)(0))


@intrinsic
def differing(typing: Any, a: Any, b: Any) -> Any:
    """`differing(a, b)`: an integer with one bit set for each lane in which they differ."""

    def emit(builder: Any, a: Any, b: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_unordered("!=", a, b), ir.IntType(a.type.count))
        return builder.zext(bits, ir.IntType(64))

    return _lanewise((a, b), emit, types.int64)


@intrinsic
def first_lane(typing: Any, bits: Any) -> Any:
    """`first_lane(bits)`: the number of the lowest bit that is set."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(1))

    return types.uint64(types.int64), generate


def _define(operation: Callable[..., Any], instruction: str) -> None:
    apply = _operation(partial(getattr(ir.IRBuilder, instruction), flags=["contract"]), 2)

    @overload(operation, jit_options={"forceinline": True})
    def select(a, b):  # type: ignore[no-untyped-def]  # Numba compares the two signatures
        ours = isinstance(a, _Lanes) or isinstance(b, _Lanes)
        return (lambda a, b: apply(a, b)) if ours else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
