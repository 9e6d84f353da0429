"""Inner products in 16-bit integers, which most processors form twice as fast as those in float32.

A vector here has PART_LANES lanes of 32 bits. Each lane holds either a *pair* of int16 values or an int32
*sum*. `add_pair_products` multiplies two vectors of pairs and adds both products to a vector of sums. LLVM
picks the processor's best instruction for that.

Data are first scaled to a Euclidean length of FULL_LENGTH. An inner product then cannot overflow, and has
four good digits. Integer sums are exact, so every processor gives the same result.

As in `lanes.py`, the intrinsics are for kernels only. They take flat offsets into contiguous arrays, and
check no bounds.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

from mfvdm_cli.kernels.lanes import (
    PART_FLOATS,
    PART_LANES,
    ROUNDING_OFFSET,
    define_lanewise,
    emit_address,
    emit_broadcast,
)

FULL_LENGTH = 32000.0  # This is a little below 2**15, the limit of int16, to leave room for rounding.
# A sum that starts from this value is rounded to the nearest by `store_high_halves`, and not down.
HALF_FOR_ROUNDING = 2**15
_INT16 = ir.IntType(16)
_INT32 = ir.IntType(32)
_LLVM_WORDS = ir.VectorType(_INT32, PART_LANES)


class _Words(types.Type):
    """Numba's type for a vector in which each lane is an int32 sum or a pair of int16 values."""

    def __init__(self) -> None:
        super().__init__(name="Words")


_WORDS = _Words()


@register_model(_Words)
class _WordsModel(models.PrimitiveModel):
    """Tells numba to hold a `_Words` as an LLVM vector."""

    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _LLVM_WORDS)


def _emit_pointer(llvm_type: Any, context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Emit the address of an intrinsic's array at its offset, as a pointer to `llvm_type`."""
    return builder.bitcast(emit_address(context, builder, signature, arguments), llvm_type.as_pointer())


def _fill_words(value: int) -> Any:
    """Return the LLVM constant that has `value` in every lane."""
    return _LLVM_WORDS([value] * PART_LANES)


@intrinsic
def load_pairs(_: Any, array: Any, offset: Any) -> Any:
    """Load the consecutive pairs from `offset` on, of an int16 array."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = _emit_pointer(_LLVM_WORDS, context, builder, signature, arguments)
        return builder.load(pointer, align=2)

    return _WORDS(array, types.intp), emit


@intrinsic
def spread_pair(_: Any, array: Any, offset: Any) -> Any:
    """Load the one pair at `offset` of an int16 array into every lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = _emit_pointer(_INT32, context, builder, signature, arguments)
        return emit_broadcast(builder, builder.load(pointer, align=2), PART_LANES)

    return _WORDS(array, types.intp), emit


@intrinsic
def store_rounded_pairs(_: Any, array: Any, offset: Any, first: Any, second: Any) -> Any:
    """Round two vectors of PART_LANES floats, and store them as pairs. The values must fit into int16."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        _, _, first_floats, second_floats = arguments
        rounding_offset = first_floats.type([ROUNDING_OFFSET] * PART_LANES)
        first_bits = builder.bitcast(builder.fadd(first_floats, rounding_offset), _LLVM_WORDS)
        second_bits = builder.bitcast(builder.fadd(second_floats, rounding_offset), _LLVM_WORDS)
        low_halves = builder.and_(first_bits, _fill_words(0xFFFF))
        high_halves = builder.shl(second_bits, _fill_words(16))
        pairs = builder.or_(low_halves, high_halves)
        builder.store(pairs, _emit_pointer(_LLVM_WORDS, context, builder, signature, arguments), align=2)

    return types.void(array, types.intp, PART_FLOATS, PART_FLOATS), emit


@intrinsic
def store_high_halves(_: Any, array: Any, offset: Any, first: Any, second: Any) -> Any:
    """Divide two vectors of sums by 2**16, round them down, and store them as pairs in an int16 array."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        _, _, first_sums, second_sums = arguments
        low_halves = builder.lshr(first_sums, _fill_words(16))
        high_halves = builder.and_(second_sums, _fill_words(-(2**16)))
        pairs = builder.or_(low_halves, high_halves)
        builder.store(pairs, _emit_pointer(_LLVM_WORDS, context, builder, signature, arguments), align=2)

    return types.void(array, types.intp, _WORDS, _WORDS), emit


@intrinsic
def start_sums(_: Any, value: Any) -> Any:
    """Start a vector of sums, with the integer `value` in every lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return emit_broadcast(builder, arguments[0], PART_LANES)

    return _WORDS(types.int32), emit


@intrinsic
def convert_to_floats(_: Any, sums: Any) -> Any:
    """Convert a vector of sums to a vector of PART_LANES floats."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.sitofp(arguments[0], ir.VectorType(ir.FloatType(), PART_LANES))

    return PART_FLOATS(_WORDS), emit


@intrinsic
def add_pair_products(_: Any, sums: Any, first: Any, second: Any) -> Any:
    """Return `sums` plus, in each lane, the inner product of the pair in `first` with that in `second`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        # LLVM recognises this sequence, and turns it into one instruction where the processor has it.
        old_sums, first_pairs, second_pairs = arguments
        value_count = 2 * PART_LANES
        narrow = ir.VectorType(_INT16, value_count)
        wide = ir.VectorType(_INT32, value_count)
        first_values = builder.sext(builder.bitcast(first_pairs, narrow), wide)
        second_values = builder.sext(builder.bitcast(second_pairs, narrow), wide)
        products = builder.mul(first_values, second_values)
        even = builder.shuffle_vector(products, products, _LLVM_WORDS(list(range(0, value_count, 2))))
        odd = builder.shuffle_vector(products, products, _LLVM_WORDS(list(range(1, value_count, 2))))
        return builder.add(old_sums, builder.add(even, odd))

    return _WORDS(_WORDS, _WORDS, _WORDS), emit


def _emit_maximum(builder: Any, first: Any, second: Any) -> Any:
    return builder.select(builder.icmp_signed(">", first, second), first, second)


maximum_of_sums = define_lanewise(_emit_maximum)  # It takes the larger of two vectors of sums in each lane.


def _overload_operator(python_operator: Any, instruction: str) -> None:
    """Let kernels use a Python operator on two vectors of sums."""

    def combine(builder: Any, first: Any, second: Any) -> Any:
        return getattr(builder, instruction)(first, second)

    operation = define_lanewise(combine)

    # Numba wants this signature and the lambda's to match to the letter, so neither has annotations.
    @overload(python_operator)
    def _(a, b):  # type: ignore[no-untyped-def]
        if a == _WORDS and b == _WORDS:
            return lambda a, b: operation(a, b)
        return None


_overload_operator(operator.add, "add")
_overload_operator(operator.sub, "sub")
