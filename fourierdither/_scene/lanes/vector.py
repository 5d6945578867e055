"""The operations on lanes, which LLVM turns into whichever vector instructions there are."""

from __future__ import annotations

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

from ..._core.compiled import vector_lanes

LANES = vector_lanes()
_VECTOR = ir.VectorType(ir.FloatType(), LANES)
# Lets a product and a sum become one instruction.
_FUSED = ("contract",)
# 2^x from -1/2 to 1/2, through Chebyshev's nodes; the highest power first.
_NODES = np.cos((np.arange(6) + 0.5) * np.pi / 6) / 2
_POWER_SERIES = np.polyfit(_NODES, 2**_NODES, 5).astype(np.float32).tolist()


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


_lanes = _Lanes()


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _declared(builder: Any, kind: ir.FunctionType, name: str) -> ir.Function:
    return builder.module.globals.get(name) or ir.Function(builder.module, kind, name)


def _address(context: Any, builder: Any, kind: Any, array: Any, row: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [row])


@intrinsic
def load(_: Any, array: Any, row: Any) -> Any:
    """Return a row of a contiguous float32 array of shape (rows, LANES)."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, *args), align=4, typ=_VECTOR)

    return _lanes(array, types.intp), emit


@intrinsic
def store(_: Any, array: Any, row: Any, value: Any) -> Any:
    """Write what `load` reads."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, array, *args[:2]), align=4)
        return context.get_dummy_value()

    return types.void(array, types.intp, _lanes), emit


@intrinsic
def spread(_: Any, number: Any) -> Any:
    """Return a number in every lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.insert_element(_VECTOR(None), args[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))

    return _lanes(types.float32), emit


def _element(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [index])


@intrinsic
def load_at(_: Any, array: Any, index: Any) -> Any:
    """Return the values of a contiguous float32 array from any flat index on."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = builder.bitcast(_element(context, builder, array, *args), _VECTOR.as_pointer())
        return builder.load(address, align=4, typ=_VECTOR)

    return _lanes(array, types.intp), emit


@intrinsic
def load_three(_: Any, array: Any, index: Any) -> Any:
    """Like `load_at`, but read only three values, and repeat the first in the other lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        three = ir.VectorType(ir.FloatType(), 3)
        address = builder.bitcast(_element(context, builder, array, *args), three.as_pointer())
        values = builder.load(address, align=4, typ=three)
        order = ir.VectorType(ir.IntType(32), LANES)([0, 1, 2] + [0] * (LANES - 3))
        return builder.shuffle_vector(values, values, order)

    return _lanes(array, types.intp), emit


@intrinsic
def store_at(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write what `load_at` reads."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _element(context, builder, array, *args[:2])
        builder.store(args[2], builder.bitcast(address, _VECTOR.as_pointer()), align=4)
        return context.get_dummy_value()

    return types.void(array, types.intp, _lanes), emit


@intrinsic
def spread_at(_: Any, array: Any, index: Any) -> Any:
    """Return the value at a flat index in every lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        number = builder.load(_element(context, builder, array, *args), typ=ir.FloatType())
        first = builder.insert_element(_VECTOR(None), number, ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))

    return _lanes(array, types.intp), emit


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to bring the value at a flat index into the cache. It may lie beyond the array."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        byte, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [byte, word, word, word])
        address = builder.bitcast(_element(context, builder, array, *args), byte)
        hint = _declared(builder, kind, "llvm.prefetch.p0")
        builder.call(hint, [address, word(0), word(3), word(1)])  # to read, to keep, as data
        return context.get_dummy_value()

    return types.void(array, types.intp), emit


@intrinsic
def root(_: Any, value: Any) -> Any:
    """Return the square roots."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind, name = ir.FunctionType(_VECTOR, [_VECTOR]), f"llvm.sqrt.v{LANES}f32"
        return builder.call(_declared(builder, kind, name), args)

    return _lanes(_lanes), emit


@intrinsic
def power_of_two(_: Any, value: Any) -> Any:
    """Return 2 to the power of values that are not positive, to 2e-7; at least 2^-40."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def constant(number: float) -> ir.Constant:
            return _VECTOR([number] * LANES)

        least, words = constant(-40.0), ir.VectorType(ir.IntType(32), LANES)
        exponent = builder.select(builder.fcmp_ordered(">", args[0], least), args[0], least)
        # Adding 1.5 * 2^23 rounds to a whole number, and leaves it in the lowest bits.
        rounded = builder.fadd(exponent, constant(1.5 * 2**23))
        rest = builder.fsub(exponent, builder.fsub(rounded, constant(1.5 * 2**23)))
        power = constant(_POWER_SERIES[0])
        for term in _POWER_SERIES[1:]:
            power = builder.fmul(power, rest, flags=_FUSED)
            power = builder.fadd(power, constant(term), flags=_FUSED)
        whole = builder.shl(builder.bitcast(rounded, words), words([23] * LANES))
        return builder.bitcast(builder.add(builder.bitcast(power, words), whole), _VECTOR)

    return _lanes(_lanes), emit


@intrinsic
def total(_: Any, value: Any) -> Any:
    """Return the sum over the lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        rest, count = args[0], LANES
        while count > 1:
            count //= 2
            kind = ir.VectorType(ir.IntType(32), count)
            halves = (kind(list(range(first, first + count))) for first in (0, count))
            rest = builder.fadd(*(builder.shuffle_vector(rest, rest, half) for half in halves))
        return builder.extract_element(rest, ir.IntType(32)(0))

    return types.float32(_lanes), emit


@intrinsic
def larger(_: Any, first: Any, second: Any) -> Any:
    """Return the larger of two values in each lane; the second if the first is NaN."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *args), *args)

    return _lanes(_lanes, _lanes), emit


@intrinsic
def if_equal(_: Any, first: Any, second: Any, value: Any) -> Any:
    """Return ``value`` in the lanes where the other two are equal, and zero in the rest."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered("==", *args[:2]), args[2], _VECTOR(None))

    return _lanes(_lanes, _lanes, _lanes), emit


def _define(operation: Any, instruction: str) -> None:
    @intrinsic
    def apply(_: Any, first: Any, second: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return getattr(builder, instruction)(*args, flags=_FUSED)

        return _lanes(_lanes, _lanes), emit

    # numba demands the same annotations on both functions, so neither has any.
    overload(operation)(
        lambda a, b: (lambda a, b: apply(a, b)) if a == _lanes and b == _lanes else None
    )


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
