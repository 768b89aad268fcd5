"""Sixteen float64 in one value, for kernels, with +, -, * and / among them and with numbers.

The solver's loops are too short and too tangled for the compiler to vectorise by itself. LLVM
lowers these operations to whatever vector width the processor has.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model
from numpy.typing import NDArray

LANES = 16
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="cbm_lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_lanes = _LanesType()


def aligned_zeros(*shape: int) -> NDArray[np.float64]:
    """Zeros that start on a cache line, so that no vector straddles two."""
    size = math.prod(shape)
    spare = np.zeros(size + 8)
    return spare[-spare.ctypes.data // 8 % 8 :][:size].reshape(shape)


def _lanewise(result: Any, operands: tuple[Any, ...], emit: Callable[..., Any]) -> Any:
    """An intrinsic's signature and code, with plain numbers spread over all lanes."""

    def spread(builder: Any, value: Any) -> Any:
        if value.type == _VECTOR:
            return value
        one = builder.insert_element(_VECTOR(None), value, ir.IntType(32)(0))
        return builder.shuffle_vector(one, one, ir.VectorType(ir.IntType(32), LANES)(None))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return emit(builder, *(spread(builder, value) for value in arguments))

    return result(*(kind if kind == _lanes else types.float64 for kind in operands)), generate


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), _VECTOR.as_pointer())


@intrinsic
def load(typing: Any, array: Any, start: Any) -> Any:
    """`load(array, start)`: `array.flat[start:start + LANES]` of a contiguous array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _lanes(array, types.intp), generate


@intrinsic
def store(typing: Any, array: Any, start: Any, value: Any) -> Any:
    """`store(array, start, value)`: `array.flat[start:start + LANES] = value`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)

    return types.void(array, types.intp, _lanes), generate


@intrinsic
def full(typing: Any, number: Any) -> Any:
    """`full(number)`: that number in every lane."""
    return _lanewise(_lanes, (number,), lambda builder, value: value)


@intrinsic
def minimum(typing: Any, a: Any, b: Any) -> Any:
    """`minimum(a, b)`."""

    def emit(builder: Any, a: Any, b: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", a, b), a, b)

    return _lanewise(_lanes, (a, b), emit)


@intrinsic
def maximum(typing: Any, a: Any, b: Any) -> Any:
    """`maximum(a, b)`."""
    return _lanewise(_lanes, (a, b), _larger)


@intrinsic
def largest(typing: Any, a: Any) -> Any:
    """`largest(a)`: the greatest lane."""
    return _lanewise(types.float64, (a,), lambda builder, a: _fold(builder, a, _larger))


@intrinsic
def total(typing: Any, a: Any) -> Any:
    """`total(a)`: the sum of the lanes."""
    return _lanewise(types.float64, (a,), lambda builder, a: _fold(builder, a, ir.IRBuilder.fadd))


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _fold(builder: Any, value: Any, combine: Callable[..., Any]) -> Any:
    while half := value.type.count // 2:
        picks = ir.VectorType(ir.IntType(32), half)
        low, high = (picks(list(range(start, start + half))) for start in (0, half))
        halves = (builder.shuffle_vector(value, value, lanes) for lanes in (low, high))
        value = combine(builder, *halves)
    return builder.extract_element(value, ir.IntType(32)(0))


@intrinsic
def where_equal(typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`where_equal(a, b, then, otherwise)`."""

    def emit(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered("==", a, b), then, otherwise)

    return _lanewise(_lanes, (a, b, then, otherwise), emit)


@intrinsic
def differing(typing: Any, a: Any, b: Any) -> Any:
    """`differing(a, b)`: an integer with one bit set for each lane in which they differ."""

    def emit(builder: Any, a: Any, b: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_unordered("!=", a, b), ir.IntType(LANES))
        return builder.zext(bits, ir.IntType(64))

    return _lanewise(types.int64, (a, b), emit)


def _define(operation: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(typing: Any, a: Any, b: Any) -> Any:
        def emit(builder: Any, a: Any, b: Any) -> Any:
            return getattr(builder, instruction)(a, b, flags=["contract"])

        return _lanewise(_lanes, (a, b), emit)

    @overload(operation, jit_options={"forceinline": True})
    def select(a, b):  # type: ignore[no-untyped-def]  # Numba compares the two signatures
        return (lambda a, b: apply(a, b)) if _lanes in (a, b) else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
