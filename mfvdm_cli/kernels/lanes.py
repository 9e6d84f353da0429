"""Sixteen float32 values that compiled kernels treat as one.

Numba's own vectoriser will not keep a block of running sums in registers, which costs the hot kernels
most of their speed. These are plain LLVM vectors, which LLVM splits to suit any processor.

Eight such sums overflow the registers of a processor without AVX-512. Kernels that need so many take the
lanes a part at a time, with the same data in the same order.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, models, overload, register_model

_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
LANES = 16
PART_LANES = LANES if "+avx512f" in _FEATURES else LANES // 2  # never part of a layout: workers may differ
ROUNDER = 1.5 * 2**23  # added to a float32, it leaves the nearest integer in the lowest bits
_CACHE_LINE_BYTES = 64


class _Lanes(types.Type):
    def __init__(self, count: int) -> None:
        super().__init__(name=f"Lanes{count}")
        self.count = count


FLOATS, PART_FLOATS = _Lanes(LANES), _Lanes(PART_LANES)
VECTOR = ir.VectorType(ir.FloatType(), LANES)


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, ir.VectorType(ir.FloatType(), numba_type.count))


def aligned_zeros(shape: tuple[int, ...], dtype: type = np.float32) -> np.ndarray:
    """Zeros that start on a cache line, so that no load straddles two."""
    size = math.prod(shape)
    spare: np.ndarray = np.zeros(size + _CACHE_LINE_BYTES, dtype)
    start = -spare.ctypes.data % _CACHE_LINE_BYTES // spare.itemsize
    return spare[start : start + size].reshape(shape)


def whole_lanes(count: int) -> int:
    """`count` rounded up to a multiple of LANES."""
    return -(-count // LANES) * LANES


def lanes_of(array: np.ndarray) -> np.ndarray:
    """A view of float32 rows in items of LANES values, which NumPy copies much faster than short rows."""
    return array.view(f"V{LANES * array.itemsize}")


def address_of(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """For an intrinsic whose first arguments are an array and a flat offset."""
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(data, [arguments[1]])


def repeated(builder: Any, value: Any, count: int) -> Any:
    first = builder.insert_element(ir.VectorType(value.type, count)(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), count)(None))


def _sources(kind: _Lanes) -> tuple[Any, Any, Any]:
    @intrinsic
    def load(_: Any, array: Any, offset: Any) -> Any:
        """The values from flat `offset` on, in a contiguous float32 array. Unchecked."""

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            address = address_of(context, builder, signature, arguments)
            return builder.load(builder.bitcast(address, context.get_value_type(kind).as_pointer()), align=4)

        return kind(array, types.intp), emit

    @intrinsic
    def spread(_: Any, array: Any, offset: Any) -> Any:
        """The one value at flat `offset`, in every lane. Unchecked."""

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            value = builder.load(address_of(context, builder, signature, arguments))
            return repeated(builder, value, kind.count)

        return kind(array, types.intp), emit

    @intrinsic
    def constant(_: Any, value: Any) -> Any:
        """`value` in every lane."""
        return kind(types.float32), lambda _, builder, __, values: repeated(builder, values[0], kind.count)

    return load, spread, constant


load, spread, constant = _sources(FLOATS)
load_part, spread_part, constant_part = _sources(PART_FLOATS)


@intrinsic
def strided(_: Any, array: Any, offset: Any) -> Any:
    """The column from flat `offset` on, in rows of 16 values. Unchecked."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, column = address_of(context, builder, signature, arguments), VECTOR(None)
        for lane in range(LANES):
            value = builder.load(builder.gep(address, [ir.IntType(32)(lane * LANES)]))
            column = builder.insert_element(column, value, ir.IntType(32)(lane))
        return column

    return FLOATS(array, types.intp), emit


@intrinsic
def store(_: Any, array: Any, offset: Any, value: Any) -> Any:
    """The reverse of `load` and `load_part`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = address_of(context, builder, signature, arguments)
        builder.store(arguments[2], builder.bitcast(address, arguments[2].type.as_pointer()), align=4)

    return (types.void(array, types.intp, value), emit) if isinstance(value, _Lanes) else None


def _reduction(combine: Callable[[Any, Any, Any], Any]) -> Any:
    @intrinsic
    def operation(_: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            sums, width = arguments[0], LANES
            while width := width // 2:
                halves = ir.VectorType(ir.IntType(32), width)
                low = builder.shuffle_vector(sums, sums, halves(list(range(width))))
                high = builder.shuffle_vector(sums, sums, halves(list(range(width, 2 * width))))
                sums = combine(builder, low, high)
            return builder.extract_element(sums, ir.IntType(32)(0))

        return types.float32(value), emit

    return operation


def permutation(order: list[int]) -> Any:
    """The operation that gives lane i the value of lane `order[i]`."""
    places = ir.VectorType(ir.IntType(32), LANES)(order)

    @intrinsic
    def operation(_: Any, value: Any) -> Any:
        return FLOATS(FLOATS), lambda _, builder, __, values: builder.shuffle_vector(*values, *values, places)

    return operation


@intrinsic
def exponential(_: Any, value: Any) -> Any:
    """exp of values from -80 to 80, to six digits."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        integers, rounder = ir.VectorType(ir.IntType(32), LANES), VECTOR([ROUNDER] * LANES)
        powers = builder.fmul(arguments[0], VECTOR([1 / math.log(2)] * LANES))
        whole = builder.fadd(powers, rounder)
        rest, series = builder.fsub(powers, builder.fsub(whole, rounder)), VECTOR([0.0] * LANES)
        for order in range(6, -1, -1):
            term = VECTOR([math.log(2) ** order / math.factorial(order)] * LANES)
            series = builder.fadd(builder.fmul(series, rest, flags=("contract",)), term, flags=("contract",))
        exponents = builder.shl(builder.bitcast(whole, integers), integers([23] * LANES))
        return builder.bitcast(builder.add(builder.bitcast(series, integers), exponents), VECTOR)

    return FLOATS(FLOATS), emit


def _lanewise(combine: Callable[[Any, Any, Any], Any]) -> Any:
    @intrinsic
    def operation(_: Any, a: Any, b: Any) -> Any:
        return a(a, a), lambda context, builder, signature, values: combine(builder, *values)

    return operation


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


maximum = _lanewise(_larger)
highest, total = _reduction(_larger), _reduction(lambda builder, a, b: builder.fadd(a, b))  # of the lanes
# For eight complex numbers:
swapped = permutation([lane ^ 1 for lane in range(LANES)])
real_twice = permutation([lane & ~1 for lane in range(LANES)])
imaginary_twice = permutation([lane | 1 for lane in range(LANES)])


def _define(python_operator: Any, instruction: str) -> None:
    operation = _lanewise(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=("contract",)))

    @overload(python_operator)
    def _(a, b):  # type: ignore[no-untyped-def]  # numba wants the two signatures to match to the letter
        return (lambda a, b: operation(a, b)) if isinstance(a, _Lanes) and a == b else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
