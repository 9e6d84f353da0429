"""The one way in which inner loops are compiled."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core.caching import FunctionCache

# No "nnan" or "ninf": kernels use -inf for "nothing yet".
_FAST_MATH = {"contract", "reassoc", "nsz", "arcp"}


class _ForgivingCache(FunctionCache):
    """A full disk or quota under the cache must cost a compilation next time, not this run."""

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):
            super().save_overload(sig, data)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first call, release the GIL, and keep the machine code wherever a cache can be written."""
    compiled = numba.njit(nogil=True, fastmath=_FAST_MATH, error_model="numpy")(function)
    with suppress(RuntimeError):  # a read-only install and a read-only home
        compiled._cache = _ForgivingCache(function)
    return compiled
