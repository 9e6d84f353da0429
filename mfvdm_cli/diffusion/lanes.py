"""Arrays laid out for the kernels that compute on `steerable.lanes`, and the sum across lanes."""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from mfvdm_cli.steerable.lanes import WIDTH

LANES = WIDTH
_CACHE_LINE_BYTES = 64


def aligned_zeros(shape: tuple[int, ...]) -> np.ndarray:
    """Float32 zeros that start on a cache line, so that no load straddles two."""
    size = math.prod(shape)
    spare = np.zeros(size + LANES, np.float32)
    start = -spare.ctypes.data % _CACHE_LINE_BYTES // spare.itemsize
    return spare[start : start + size].reshape(shape)


def whole_lanes(count: int) -> int:
    """`count` rounded up to a multiple of LANES."""
    return -(-count // LANES) * LANES


def lanes_of(array: np.ndarray) -> np.ndarray:
    """A view of float32 rows in items of LANES values, which NumPy copies much faster than short rows."""
    return array.view(f"V{LANES * array.itemsize}")


@intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums, width = arguments[0], LANES
        while width := width // 2:
            halves = ir.VectorType(ir.IntType(32), width)
            low = builder.shuffle_vector(sums, sums, halves(list(range(width))))
            high = builder.shuffle_vector(sums, sums, halves(list(range(width, 2 * width))))
            sums = builder.fadd(low, high)
        return builder.extract_element(sums, ir.IntType(32)(0))

    return types.float32(value), emit
