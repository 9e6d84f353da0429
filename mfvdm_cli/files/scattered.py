"""Reading many pieces of a file without Python's lock.

Mapped pages would cost more to fault in than to copy, count against a job's memory, and be fatal if lost.
"""

import os

import numpy as np
from numba import types

from mfvdm_cli.kernels.compiled import kernel

_pread = types.ExternalFunction("pread", types.intp(types.intc, types.uintp, types.uintp, types.int64))
_fadvise = types.ExternalFunction(
    "posix_fadvise", types.intc(types.intc, types.int64, types.int64, types.intc)
)


@kernel
def read_piece(descriptor: int, offset: int, buffer: np.ndarray) -> int:
    """Fill a uint8 `buffer` from `offset` on. Returns how many bytes could be read."""
    done = 0
    while done < len(buffer):
        count = _pread(descriptor, buffer.ctypes.data + np.uintp(done), len(buffer) - done, offset + done)
        if count <= 0:
            break
        done += count
    return done


@kernel
def _first_gap(descriptor: int, offsets: np.ndarray, buffer: np.ndarray) -> int:
    start = 0
    size = buffer.shape[1]
    for stop in range(1, len(offsets) + 1):
        if stop == len(offsets) or offsets[stop] != offsets[stop - 1] + size:
            done = read_piece(descriptor, offsets[start], buffer[start:stop].reshape(-1))
            if done < (stop - start) * size:
                return offsets[start] + done
            start = stop
    return -1


def read_pieces(descriptor: int, offsets: np.ndarray, buffer: np.ndarray) -> bool:
    """Fill (m, size) uint8 from (m,) int64 offsets. False if the file is too short."""
    if (gap := _first_gap(descriptor, offsets, buffer)) >= 0:
        os.pread(descriptor, 1, gap)  # raises the system's own error, which a kernel cannot see
    return gap < 0


@kernel
def _advise(descriptor: int, offsets: np.ndarray, size_bytes: int, advice: int) -> None:
    for offset in offsets:
        _fadvise(descriptor, offset, size_bytes, advice)


def announce_pieces(descriptor: int, offsets: np.ndarray, size_bytes: int) -> None:
    """Let the disk fetch all the pieces at (m,) int64 offsets at once, while the first are worked on."""
    if hasattr(os, "POSIX_FADV_WILLNEED"):  # The system reads ahead by itself where pieces follow each other.
        _advise(
            descriptor,
            offsets[np.diff(offsets, prepend=-1) != size_bytes],
            size_bytes,
            os.POSIX_FADV_WILLNEED,
        )
