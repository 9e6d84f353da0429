"""Reading many pieces of a file, such as scattered images of a stack, without holding Python's global lock.

Compiled kernels call the C library's `pread`, so that several threads can read at once. The file is not
mapped into memory: mapped pages would cost more to fault in than to copy, would count against a job's memory
limit, and would kill the process if the file were lost.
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
    """Fill a uint8 `buffer` from the byte `offset` of an open file. Return how many bytes could be read."""
    done = 0
    while done < len(buffer):
        count = _pread(descriptor, buffer.ctypes.data + np.uintp(done), len(buffer) - done, offset + done)
        if count <= 0:
            break
        done += count
    return done


@kernel
def _read_until_failure(descriptor: int, offsets: np.ndarray, buffer: np.ndarray) -> int:
    """Fill each row of `buffer` from its offset. Return the offset of the first unreadable byte, or -1."""
    start = 0
    piece_bytes = buffer.shape[1]
    for stop in range(1, len(offsets) + 1):
        # Pieces that follow each other in the file are read in one call.
        if stop == len(offsets) or offsets[stop] != offsets[stop - 1] + piece_bytes:
            done = read_piece(descriptor, offsets[start], buffer[start:stop].reshape(-1))
            if done < (stop - start) * piece_bytes:
                return offsets[start] + done
            start = stop
    return -1


def read_pieces(descriptor: int, offsets: np.ndarray, buffer: np.ndarray) -> bool:
    """Fill an (m, size) uint8 `buffer` from the (m,) int64 byte `offsets` of an open file.

    Return False if the file is too short. Any other failure raises an `OSError`.
    """
    failed_offset = _read_until_failure(descriptor, offsets, buffer)
    if failed_offset < 0:
        return True
    # A kernel cannot see the system's error number. Reading again from Python raises that error, if any.
    os.pread(descriptor, 1, failed_offset)
    return False


@kernel
def _advise(descriptor: int, offsets: np.ndarray, size_bytes: int, advice: int) -> None:
    for offset in offsets:
        _fadvise(descriptor, offset, size_bytes, advice)


def announce_pieces(descriptor: int, offsets: np.ndarray, size_bytes: int) -> None:
    """Ask the system to fetch the pieces at the (m,) int64 byte `offsets` while the first are worked on."""
    if not hasattr(os, "POSIX_FADV_WILLNEED"):
        return
    # The system reads ahead by itself where one piece follows another.
    follows_a_jump = np.diff(offsets, prepend=-1) != size_bytes
    _advise(descriptor, offsets[follows_a_jump], size_bytes, os.POSIX_FADV_WILLNEED)
