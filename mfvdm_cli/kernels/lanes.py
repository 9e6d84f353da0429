"""A vector of sixteen float32 values, its *lanes*, that compiled kernels can compute with as if it were one.

Numba's own vectoriser will not keep a block of running sums in registers, which costs the busiest kernels
most of their speed. The vectors here are plain LLVM vectors, which LLVM splits to suit any processor. A
kernel gets one from `load`, `spread` or `constant`, computes with +, - and *, and writes it back with
`store`.

Eight such sums overflow the registers of a processor without AVX-512. Kernels that need so many use the
functions that end in `_part`, whose vectors have PART_LANES lanes. They go through the same data in the same
order, a part at a time.

Most functions here are numba *intrinsics*, which only kernels can call. An intrinsic returns its signature
and a function `emit` that writes the LLVM instructions. Callers leave out its first parameter. Offsets count
the values of a contiguous array as if it were flat, and no intrinsic checks any bounds.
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

_CPU_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
LANES = 16
# The workers of a cluster may differ in this number, so the layout of shared data must never depend on it.
PART_LANES = LANES if "+avx512f" in _CPU_FEATURES else LANES // 2
TILE = 8  # `transpose_tile` transposes a square with so many rows and columns.
# Adding this to a float32 of magnitude below 2**22 leaves the nearest integer in the lowest bits of the sum.
ROUNDING_OFFSET = 1.5 * 2**23
_CACHE_LINE_BYTES = 64
_INT32 = ir.IntType(32)
_FLOAT32_FRACTION_BITS = 23
_EXPONENTIAL_SERIES_DEGREE = 6  # This gives six good digits.

# Given an LLVM builder and two vectors, such a function writes the instructions that combine them.
Combine = Callable[[Any, Any, Any], Any]


class _Lanes(types.Type):
    """Numba's type for a vector of `count` float32 values."""

    def __init__(self, count: int) -> None:
        super().__init__(name=f"Lanes{count}")
        self.count = count


_FLOATS = _Lanes(LANES)
PART_FLOATS = _Lanes(PART_LANES)
_LLVM_FLOATS = ir.VectorType(ir.FloatType(), LANES)


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    """Tells numba to hold a `_Lanes` as an LLVM vector."""

    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, ir.VectorType(ir.FloatType(), numba_type.count))


def allocate_aligned_zeros(shape: tuple[int, ...], dtype: type = np.float32) -> np.ndarray:
    """Allocate zeros that start on a cache line, so that no load of a whole vector straddles two lines."""
    size = math.prod(shape)
    oversized: np.ndarray = np.zeros(size + _CACHE_LINE_BYTES, dtype)
    bytes_to_next_line = -oversized.ctypes.data % _CACHE_LINE_BYTES
    start = bytes_to_next_line // oversized.itemsize
    return oversized[start : start + size].reshape(shape)


def round_up_to_lanes(count: int) -> int:
    """Round `count` up to a multiple of LANES."""
    return count + -count % LANES


def view_as_lanes(array: np.ndarray) -> np.ndarray:
    """View an array's last axis as items of LANES values, which NumPy copies faster than short rows."""
    return array.view(f"V{LANES * array.itemsize}")


def emit_address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Emit the address of an element, for an intrinsic whose first arguments are an array and an offset."""
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(data, [arguments[1]])


def emit_broadcast(builder: Any, value: Any, count: int) -> Any:
    """Emit a vector that holds `value` in each of its `count` lanes."""
    zeros = ir.VectorType(value.type, count)(None)
    in_first_lane = builder.insert_element(zeros, value, _INT32(0))
    always_first_lane = ir.VectorType(_INT32, count)(None)
    return builder.shuffle_vector(in_first_lane, in_first_lane, always_first_lane)


def _define_sources(vector_type: _Lanes) -> tuple[Any, Any, Any]:
    """Define the intrinsics `load`, `spread` and `constant` for vectors of one length."""

    @intrinsic
    def load(_: Any, array: Any, offset: Any) -> Any:
        """Load the consecutive values from `offset` on, of a float32 array."""

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            address = emit_address(context, builder, signature, arguments)
            pointer = builder.bitcast(address, context.get_value_type(vector_type).as_pointer())
            return builder.load(pointer, align=4)

        return vector_type(array, types.intp), emit

    @intrinsic
    def spread(_: Any, array: Any, offset: Any) -> Any:
        """Load the one value at `offset` of a float32 array into every lane."""

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            value = builder.load(emit_address(context, builder, signature, arguments))
            return emit_broadcast(builder, value, vector_type.count)

        return vector_type(array, types.intp), emit

    @intrinsic
    def constant(_: Any, value: Any) -> Any:
        """Put `value` into every lane."""

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return emit_broadcast(builder, arguments[0], vector_type.count)

        return vector_type(types.float32), emit

    return load, spread, constant


load, spread, constant = _define_sources(_FLOATS)
load_part, spread_part, constant_part = _define_sources(PART_FLOATS)


@intrinsic
def load_strided(_: Any, array: Any, offset: Any) -> Any:
    """Load every LANES-th value from `offset` on, which is a column of an array with rows of LANES values."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = emit_address(context, builder, signature, arguments)
        column = _LLVM_FLOATS(None)
        for lane in range(LANES):
            value = builder.load(builder.gep(address, [_INT32(lane * LANES)]))
            column = builder.insert_element(column, value, _INT32(lane))
        return column

    return _FLOATS(array, types.intp), emit


@intrinsic
def store(_: Any, array: Any, offset: Any, value: Any) -> Any:
    """Store a vector of either length as the consecutive values from `offset` on, in a float32 array."""
    if not isinstance(value, _Lanes):
        return None  # Numba then reports that the types do not fit.

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = emit_address(context, builder, signature, arguments)
        vector = arguments[2]
        builder.store(vector, builder.bitcast(address, vector.type.as_pointer()), align=4)

    return types.void(array, types.intp, value), emit


# A tile is transposed in three rounds, which interleave single values, pairs and halves of two rows. Every
# processor is quick at these shuffles. Each round lists how far apart the two rows are, and which of their
# sixteen values go to the first and to the second.
_TRANSPOSE_ROUNDS = (
    (1, [0, 8, 1, 9, 4, 12, 5, 13], [2, 10, 3, 11, 6, 14, 7, 15]),
    (2, [0, 1, 8, 9, 4, 5, 12, 13], [2, 3, 10, 11, 6, 7, 14, 15]),
    (4, [0, 1, 2, 3, 8, 9, 10, 11], [4, 5, 6, 7, 12, 13, 14, 15]),
)
_COLUMNS_AFTER_ROUNDS = (0, 2, 1, 3, 4, 6, 5, 7)  # The rounds leave the tile's columns in this order.


def _emit_transposition(builder: Any, rows: list[Any]) -> list[Any]:
    """Emit the shuffles that turn the rows of a tile into its columns, in the order _COLUMNS_AFTER_ROUNDS."""
    lane_order = ir.VectorType(_INT32, TILE)
    for distance, to_first, to_second in _TRANSPOSE_ROUNDS:
        shuffled = []
        for number in range(TILE):
            first = rows[number & ~distance]
            second = rows[number | distance]
            order = to_second if number & distance else to_first
            shuffled.append(builder.shuffle_vector(first, second, lane_order(order)))
        rows = shuffled
    return rows


@intrinsic
def transpose_tile(
    _: Any, source: Any, starts: Any, row: Any, offset: Any, out: Any, at: Any, step: Any
) -> Any:
    """Copy TILE rows of TILE floats from `source` into the columns of a square in `out`.

    Row i begins at `starts[row + i] + offset` in `source`. The square begins at `at` in `out`, and its rows
    lie `step` floats apart.
    """
    row_pointer = ir.VectorType(ir.FloatType(), TILE).as_pointer()

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def get_data(place: int) -> Any:
            return context.make_array(signature.args[place])(context, builder, arguments[place]).data

        source_data = get_data(0)
        starts_data = get_data(1)
        out_data = get_data(4)
        _, _, first_row, source_offset, _, out_offset, out_step = arguments
        rows = []
        for number in range(TILE):
            start = builder.load(builder.gep(starts_data, [builder.add(first_row, first_row.type(number))]))
            address = builder.gep(source_data, [builder.add(start, source_offset)])
            rows.append(builder.load(builder.bitcast(address, row_pointer), align=4))
        for number, column in zip(_COLUMNS_AFTER_ROUNDS, _emit_transposition(builder, rows), strict=True):
            place = builder.add(out_offset, builder.mul(out_step, out_step.type(number)))
            builder.store(column, builder.bitcast(builder.gep(out_data, [place]), row_pointer), align=4)

    return types.void(source, starts, types.intp, types.intp, out, types.intp, types.intp), emit


def _define_reduction(combine: Combine) -> Any:
    """Define an intrinsic that combines all LANES lanes of a vector into one float32, half against half."""

    @intrinsic
    def operation(_: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            vector = arguments[0]
            width = LANES
            while width > 1:
                width //= 2
                lane_order = ir.VectorType(_INT32, width)
                low = builder.shuffle_vector(vector, vector, lane_order(list(range(width))))
                high = builder.shuffle_vector(vector, vector, lane_order(list(range(width, 2 * width))))
                vector = combine(builder, low, high)
            return builder.extract_element(vector, _INT32(0))

        return types.float32(value), emit

    return operation


def define_permutation(order: list[int]) -> Any:
    """Define an intrinsic that reorders a vector of LANES lanes, so that lane i gets lane `order[i]`."""
    lane_order = ir.VectorType(_INT32, LANES)(order)

    @intrinsic
    def operation(_: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.shuffle_vector(arguments[0], arguments[0], lane_order)

        return _FLOATS(_FLOATS), emit

    return operation


@intrinsic
def compute_exponential(_: Any, value: Any) -> Any:
    """Compute exp in every lane, to six digits. The values must lie between -80 and 80."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        # exp(x) is 2 to the power x / log(2). That power is split into the nearest integer and a remainder.
        rounding_offset = _LLVM_FLOATS([ROUNDING_OFFSET] * LANES)
        powers = builder.fmul(arguments[0], _LLVM_FLOATS([1 / math.log(2)] * LANES))
        offset_integers = builder.fadd(powers, rounding_offset)
        remainders = builder.fsub(powers, builder.fsub(offset_integers, rounding_offset))

        # A Taylor series gives 2 to the power of the remainder.
        series = _LLVM_FLOATS([0.0] * LANES)
        for order in range(_EXPONENTIAL_SERIES_DEGREE, -1, -1):
            coefficient = _LLVM_FLOATS([math.log(2) ** order / math.factorial(order)] * LANES)
            product = builder.fmul(series, remainders, flags=("contract",))
            series = builder.fadd(product, coefficient, flags=("contract",))

        # The integer is added to the exponent bits of that result.
        integers = ir.VectorType(_INT32, LANES)
        shift = integers([_FLOAT32_FRACTION_BITS] * LANES)
        exponents = builder.shl(builder.bitcast(offset_integers, integers), shift)
        return builder.bitcast(builder.add(builder.bitcast(series, integers), exponents), _LLVM_FLOATS)

    return _FLOATS(_FLOATS), emit


@intrinsic
def conjugate(_: Any, value: Any) -> Any:
    """Take a vector as eight complex numbers, and negate their imaginary parts."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fmul(arguments[0], _LLVM_FLOATS([1.0, -1.0] * (LANES // 2)))

    return _FLOATS(_FLOATS), emit


def define_lanewise(combine: Combine) -> Any:
    """Define an intrinsic that combines two vectors of the same type, lane by lane."""

    @intrinsic
    def operation(_: Any, first: Any, second: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return combine(builder, *arguments)

        vector_type = first
        return vector_type(vector_type, vector_type), emit

    return operation


def _emit_maximum(builder: Any, first: Any, second: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", first, second), first, second)


def _emit_sum(builder: Any, first: Any, second: Any) -> Any:
    return builder.fadd(first, second)


def _emit_alternation(builder: Any, first: Any, second: Any) -> Any:
    lane_order = ir.VectorType(_INT32, LANES)([lane + LANES * (lane % 2) for lane in range(LANES)])
    return builder.shuffle_vector(first, second, lane_order)


maximum = define_lanewise(_emit_maximum)  # It takes the larger of two vectors in each lane.
highest = _define_reduction(_emit_maximum)  # It gives the largest of one vector's lanes.
total = _define_reduction(_emit_sum)  # It gives the sum of one vector's lanes.

# These take a vector as eight complex numbers, each with its real part before its imaginary part.
swap_parts = define_permutation([lane ^ 1 for lane in range(LANES)])
join_parts = define_lanewise(_emit_alternation)  # It joins one vector's real parts to another's imaginary.
repeat_real_parts = define_permutation([lane & ~1 for lane in range(LANES)])
repeat_imaginary_parts = define_permutation([lane | 1 for lane in range(LANES)])


def _overload_operator(python_operator: Any, instruction: str) -> None:
    """Let kernels use a Python operator on two vectors. A product may be fused with the following sum."""

    def combine(builder: Any, first: Any, second: Any) -> Any:
        return getattr(builder, instruction)(first, second, flags=("contract",))

    operation = define_lanewise(combine)

    # Numba wants this signature and the lambda's to match to the letter, so neither has annotations.
    @overload(python_operator)
    def _(a, b):  # type: ignore[no-untyped-def]
        if isinstance(a, _Lanes) and a == b:
            return lambda a, b: operation(a, b)
        return None


_overload_operator(operator.add, "fadd")
_overload_operator(operator.sub, "fsub")
_overload_operator(operator.mul, "fmul")
