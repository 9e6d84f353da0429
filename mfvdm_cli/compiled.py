"""The one way in which inner loops are compiled."""

from collections.abc import Callable
from typing import Any

import numba

# No "nnan" or "ninf": kernels use -inf for "nothing yet".
_FAST_MATH = {"contract", "reassoc", "nsz", "arcp"}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first call, release the GIL, and keep the machine code wherever a cache can be written."""
    options: dict[str, Any] = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # a read-only install and a read-only home
        return numba.njit(**options)(function)
