"""PART_LANES int32 sums of products of int16 pairs, which most processors form twice as fast as float32 ones.

Vectors that are scaled to a length of FULL_LENGTH cannot overflow an inner product, which then has four
good digits. The sums are exact, so every processor gives the same. LLVM picks the instructions.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

from mfvdm_cli.kernels.lanes import (
    PART_FLOATS,
    PART_LANES,
    ROUNDER,
    address_of,
    aligned_zeros,
    repeated,
)

FULL_LENGTH = 32000.0  # leaves room for rounding below 2**15
_INT16 = ir.IntType(16)
_INT32 = ir.IntType(32)
_WORDS = ir.VectorType(_INT32, PART_LANES)


class _Words(types.Type):
    """Each lane is a sum or a pair."""

    def __init__(self) -> None:
        super().__init__(name="Words")


_TYPE = _Words()


@register_model(_Words)
class _WordsModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _WORDS)


def paired_panels(vectors: np.ndarray, width: int) -> np.ndarray:
    """(panels, D / 2, width, 2) int16 from (m, D) scaled vectors, padded with zeros, for `load_pairs`."""
    count, size = vectors.shape
    padded = np.zeros((count + -count % width, size + size % 2), np.int16)
    padded[:count, :size] = np.rint(vectors)
    pairs = padded.view(np.int32).reshape(len(padded) // width, width, padded.shape[1] // 2)
    panels = aligned_zeros((len(pairs), pairs.shape[2], width, 2), np.int16)
    panels.view(np.int32)[..., 0] = pairs.transpose(0, 2, 1)
    return panels


def _pointer(kind: Any, context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.bitcast(address_of(context, builder, signature, arguments), kind.as_pointer())


@intrinsic
def load_pairs(_: Any, array: Any, offset: Any) -> Any:
    """The pairs from flat `offset` on, in a contiguous int16 array. Unchecked."""
    return _TYPE(array, types.intp), lambda *call: call[1].load(_pointer(_WORDS, *call), align=2)


@intrinsic
def spread_pair(_: Any, array: Any, offset: Any) -> Any:
    """The one pair at flat `offset`, in every lane. Unchecked."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = _pointer(_INT32, context, builder, signature, arguments)
        return repeated(builder, builder.load(pointer, align=2), PART_LANES)

    return _TYPE(array, types.intp), emit


@intrinsic
def store_rounded_pairs(_: Any, array: Any, offset: Any, first: Any, second: Any) -> Any:
    """Put two parts of float lanes, which must fit, into an int16 array as pairs. Unchecked."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        rounder = arguments[2].type([ROUNDER] * PART_LANES)
        low, high = (builder.bitcast(builder.fadd(part, rounder), _WORDS) for part in arguments[2:])
        low = builder.and_(low, _WORDS([0xFFFF] * PART_LANES))
        high = builder.shl(high, _WORDS([16] * PART_LANES))
        builder.store(
            builder.or_(low, high), _pointer(_WORDS, context, builder, signature, arguments), align=2
        )

    return types.void(array, types.intp, PART_FLOATS, PART_FLOATS), emit


@intrinsic
def store_high_halves(_: Any, array: Any, offset: Any, first: Any, second: Any) -> Any:
    """Put two sums, each over 2**16 and rounded down, into an int16 array as pairs. Unchecked."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        low = builder.lshr(arguments[2], _WORDS([16] * PART_LANES))
        high = builder.and_(arguments[3], _WORDS([-(2**16)] * PART_LANES))
        builder.store(
            builder.or_(low, high), _pointer(_WORDS, context, builder, signature, arguments), align=2
        )

    return types.void(array, types.intp, _TYPE, _TYPE), emit


@intrinsic
def sums_of(_: Any, value: Any) -> Any:
    """`value` in every lane."""
    return _TYPE(types.int32), lambda _, builder, __, values: repeated(builder, values[0], PART_LANES)


@intrinsic
def as_floats(_: Any, sums: Any) -> Any:
    floats = ir.VectorType(ir.FloatType(), PART_LANES)
    return PART_FLOATS(_TYPE), lambda context, builder, signature, values: builder.sitofp(values[0], floats)


@intrinsic
def dot(_: Any, sums: Any, first: Any, second: Any) -> Any:
    """`sums` plus, in each lane, the inner product of two pairs."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        narrow, wide = (ir.VectorType(kind, 2 * PART_LANES) for kind in (_INT16, _INT32))
        products = builder.mul(*(builder.sext(builder.bitcast(x, narrow), wide) for x in arguments[1:]))
        halves = (_WORDS(list(range(start, 2 * PART_LANES, 2))) for start in range(2))
        return builder.add(
            arguments[0], builder.add(*(builder.shuffle_vector(products, products, half) for half in halves))
        )

    return _TYPE(_TYPE, _TYPE, _TYPE), emit


def _lanewise(combine: Callable[[Any, Any, Any], Any]) -> Any:
    @intrinsic
    def operation(_: Any, a: Any, b: Any) -> Any:
        return _TYPE(_TYPE, _TYPE), lambda context, builder, signature, values: combine(builder, *values)

    return operation


larger = _lanewise(lambda builder, a, b: builder.select(builder.icmp_signed(">", a, b), a, b))


def _define(python_operator: Any, instruction: str) -> None:
    operation = _lanewise(lambda builder, a, b: getattr(builder, instruction)(a, b))

    @overload(python_operator)
    def _(a, b):  # type: ignore[no-untyped-def]  # numba wants the two signatures to match to the letter
        return (lambda a, b: operation(a, b)) if a == _TYPE and b == _TYPE else None


_define(operator.add, "add")
_define(operator.sub, "sub")
