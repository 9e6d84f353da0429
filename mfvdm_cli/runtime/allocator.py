"""Keeping freed memory for the next batch."""

import ctypes
import sys

# glibc's names for mallopt's parameters
_TRIM_THRESHOLD = -1
_MMAP_THRESHOLD = -3


def keep_freed_memory() -> None:
    """Stop glibc from returning each batch's arrays to the kernel, which must then zero them again.

    This lasts for the process, so it is for the command line and Dask's workers, and not for a host program.
    """
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None) if sys.platform == "linux" else None
    if mallopt is not None:
        mallopt(_MMAP_THRESHOLD, 2**25)
        mallopt(_TRIM_THRESHOLD, 2**27)
