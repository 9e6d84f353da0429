"""Makes the C library keep freed memory, so that the next batch of images can reuse it."""

import ctypes
import sys

# These are glibc's codes for two parameters of `mallopt`.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
# Arrays below this size come from the heap, and so can be reused. It is the most that glibc accepts.
_LARGEST_HEAP_ARRAY_BYTES = 2**25
# The heap keeps this much free memory before it gives any back.
_KEPT_FREE_BYTES = 2**27


def keep_freed_memory() -> None:
    """Stop glibc from returning each batch's arrays to the operating system, which must then zero them again.

    The setting lasts as long as the process. So the command line and the workers call this, but the Python
    interface does not, since it runs inside somebody else's program.
    """
    if sys.platform != "linux":
        return
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None)
    if mallopt is not None:
        mallopt(_M_MMAP_THRESHOLD, _LARGEST_HEAP_ARRAY_BYTES)
        mallopt(_M_TRIM_THRESHOLD, _KEPT_FREE_BYTES)
