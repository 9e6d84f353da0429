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
TILE = 8  # rows and columns that are transposed at once
ROUNDER = 1.5 * 2**23  # added to a float32, it leaves the nearest integer in the lowest bits
_CACHE_LINE_BYTES = 64


class _Lanes(types.Type):
    def __init__(self, count: int) -> None:
        super().__init__(name=f"Lanes{count}")
        self.count = count


FLOATS = _Lanes(LANES)
PART_FLOATS = _Lanes(PART_LANES)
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
        address = address_of(context, builder, signature, arguments)
        column = VECTOR(None)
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


@intrinsic
def transpose_tile(
    _: Any, source: Any, starts: Any, row: Any, offset: Any, out: Any, at: Any, step: Any
) -> Any:
    """TILE floats from `offset` beyond each of `starts[row:][:TILE]`, as the columns of `out` from flat `at`.

    The rows of `out` lie `step` floats apart. Unchecked.
    """
    kind = ir.VectorType(ir.FloatType(), TILE)
    places = ir.VectorType(ir.IntType(32), TILE)
    # Of single values, of pairs and of halves: the shuffles that every processor is quickest at.
    shuffles = (
        (1, [0, 8, 1, 9, 4, 12, 5, 13], [2, 10, 3, 11, 6, 14, 7, 15]),
        (2, [0, 1, 8, 9, 4, 5, 12, 13], [2, 3, 10, 11, 6, 7, 14, 15]),
        (4, [0, 1, 2, 3, 8, 9, 10, 11], [4, 5, 6, 7, 12, 13, 14, 15]),
    )

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        given, firsts, result = (
            context.make_array(signature.args[n])(context, builder, arguments[n]).data for n in (0, 1, 4)
        )
        (first, shift) = arguments[2:4]
        (to, gap) = arguments[5:]
        lines = []
        for number in range(TILE):
            start = builder.load(builder.gep(firsts, [builder.add(first, first.type(number))]))
            address = builder.bitcast(builder.gep(given, [builder.add(start, shift)]), kind.as_pointer())
            lines.append(builder.load(address, align=4))
        for reach, *orders in shuffles:
            lines = [
                builder.shuffle_vector(lines[n & ~reach], lines[n | reach], places(orders[bool(n & reach)]))
                for n in range(TILE)
            ]
        for number, line in zip((0, 2, 1, 3, 4, 6, 5, 7), lines, strict=True):
            address = builder.gep(result, [builder.add(to, builder.mul(gap, gap.type(number)))])
            builder.store(line, builder.bitcast(address, kind.as_pointer()), align=4)

    return types.void(source, starts, types.intp, types.intp, out, types.intp, types.intp), emit


def _reduction(combine: Callable[[Any, Any, Any], Any]) -> Any:
    @intrinsic
    def operation(_: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            sums = arguments[0]
            width = LANES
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
        integers = ir.VectorType(ir.IntType(32), LANES)
        rounder = VECTOR([ROUNDER] * LANES)
        powers = builder.fmul(arguments[0], VECTOR([1 / math.log(2)] * LANES))
        whole = builder.fadd(powers, rounder)
        rest = builder.fsub(powers, builder.fsub(whole, rounder))
        series = VECTOR([0.0] * LANES)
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
# of the lanes
highest = _reduction(_larger)
total = _reduction(lambda builder, a, b: builder.fadd(a, b))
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
