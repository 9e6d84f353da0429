"""The prepared images' Fourier transforms, in scratch files that every worker can read.

A set of particles therefore never has to fit in memory. Each image is one record of fixed size: a float32
scale, the float32 power of its CTF in each Fourier ring, and then the real and imaginary parts of its Fourier
coefficients as int16 multiples of the scale.
"""

import os
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.scattered import read_piece
from mfvdm_cli.imaging.fourier import get_half_disc
from mfvdm_cli.kernels.compiled import kernel

# A file system lets only one writer into a file at a time, so a large set is spread over several files. They
# take turns to hold a stripe of this many consecutive rows.
_STRIPE_ROWS = 128
# A set gets one further file for every `_FILE_ROWS` rows, up to `_MAX_FILES` in all.
_FILE_ROWS = 2**16
_MAX_FILES = 16


@kernel
def _read_records(
    descriptors: np.ndarray, offsets: np.ndarray, values: np.ndarray, ctf_power: np.ndarray
) -> bool:
    """Read the records that start at the (n,) byte `offsets` of the (n,) open files `descriptors`.

    This fills the (n, 2 P) `values` with the real and imaginary parts of each record's first P coefficients,
    and the (n, rings) `ctf_power`. Return False if a record cannot be read.
    """
    header_bytes = 4 * (1 + ctf_power.shape[1])
    buffer = np.empty(header_bytes + 2 * values.shape[1], np.uint8)
    floats = buffer[:header_bytes].view(np.float32)
    integers = buffer[header_bytes:].view(np.int16)
    for row in range(len(offsets)):
        if read_piece(descriptors[row], offsets[row], buffer) < len(buffer):
            return False
        scale = floats[0]
        row_values = values[row]
        if scale == 0:
            # No record is written with a scale of 0. This is a hole in a file that was deleted and remade.
            return False
        for ring in range(ctf_power.shape[1]):
            ctf_power[row, ring] = floats[1 + ring]
        for part in range(len(row_values)):
            row_values[part] = np.float32(integers[part]) * scale
    return True


@kernel
def _round_records(values: np.ndarray, scales: np.ndarray, integers: np.ndarray) -> None:
    """Round each row of the (n, 2 P) float32 `values` to int16, scaled so that its largest value just fits.

    The results go into the last 2 P columns of `integers`, and the (n,) `scales` turn them back into floats.
    """
    for row in range(len(values)):
        row_values = values[row]
        bits = values[row].view(np.int32)
        out = integers[row, -values.shape[1] :]
        largest = np.int32(0)
        # Without their sign bit, floats have the same order as their bits. An integer maximum vectorises.
        for part in range(len(row_values)):
            largest = max(largest, np.int32(bits[part] & 0x7FFFFFFF))
        scales[row] = np.maximum(np.int32(largest).view(np.float32), 1e-12) / 32767
        gain = np.float32(1) / scales[row]
        for part in range(len(row_values)):
            out[part] = np.int32(np.rint(row_values[part] * gain))


@contextmanager
def explain_lost_scratch(path: Path) -> Iterator[None]:
    """Turn the loss of a temporary file, or of its folder, into advice."""
    try:
        yield
    except FileNotFoundError as error:
        raise lost_scratch(path, "has been deleted") from error


def lost_scratch(path: Path, fault: str) -> MfvdmError:
    """Make the error for a temporary file that is no longer as it was written."""
    return MfvdmError(
        f"The temporary file {path} {fault}. Some systems clear their temporary folder while jobs run. "
        "Repeat the command with --scratch and a folder that is left alone; a stopped run resumes."
    )


@lru_cache(maxsize=8)
def _make_record_type(box: int) -> np.dtype:
    disc = get_half_disc(box)
    return np.dtype([("scale", "f4"), ("ctf", "f4", disc.ring_count), ("values", "i2", 2 * len(disc.kx))])


@lru_cache(maxsize=4 * _MAX_FILES)
def _name_file(first_path: Path, file_number: int) -> Path:
    if file_number == 0:
        return first_path
    return first_path.with_stem(f"{first_path.stem}-{file_number}")


def _remove_files(paths: list[Path]) -> None:
    for path in paths:
        path.unlink(missing_ok=True)


class _Lease:
    """An object that removes files once nothing refers to it. A worker's copy of it removes nothing."""

    def __init__(self, paths: list[Path], record_count: int) -> None:
        self.record_count = record_count  # How many records of the files have been given out.
        weakref.finalize(self, _remove_files, paths)


@dataclass(frozen=True)
class ScratchSpectra:
    """A handle on n images in the scratch files, which implements `imaging.spectra.Spectra`.

    Values are stored in 16 bits with a scale for each image, which is far finer than their noise.
    """

    path: Path  # The first of the files.
    box: int
    rows: np.ndarray  # (n,) the numbers of the images' records. At first, these are their rows in the set.
    files: int = 1  # How many files the whole set is spread over.
    lease: _Lease | None = None
    ring_gains: np.ndarray | None = None  # (rings,) A filter on the CTFs that is applied as images are read.

    @classmethod
    def temporary(cls, path: Path, box: int, count: int) -> "ScratchSpectra":
        """Make a handle on `count` images, whose files last as long as it or any slice of it does."""
        file_count = min(1 + count // _FILE_ROWS, _MAX_FILES)
        store = cls(path, box, np.arange(count), file_count)
        paths = [_name_file(path, number) for number in range(file_count)]
        return replace(store, lease=_Lease(paths, count))

    def make_room(self, count: int) -> "ScratchSpectra":
        """Return a handle on `count` unused records of the same files. A worker must not call this."""
        assert self.lease is not None
        first_record = self.lease.record_count
        self.lease.record_count += count
        return replace(self, rows=first_record + np.arange(count))

    def _locate_records(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the (n,) number of each image's file, and the (n,) offset of its record there in bytes."""
        stripes, row_in_stripe = np.divmod(self.rows.astype(np.int64), _STRIPE_ROWS)
        stripe_in_file, file_numbers = np.divmod(stripes, self.files)
        row_in_file = stripe_in_file * _STRIPE_ROWS + row_in_stripe
        return file_numbers, row_in_file * self._record_type.itemsize

    @property
    def _record_type(self) -> np.dtype:
        return _make_record_type(self.box)

    @property
    def size_bytes(self) -> int:
        """The disk space that these images take."""
        return len(self.rows) * self._record_type.itemsize

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, rows: slice | np.ndarray) -> "ScratchSpectra":
        return replace(self, rows=self.rows[rows])

    def write(self, spectra: np.ndarray, ctf_power: np.ndarray) -> None:
        """Store these images' (n, P) complex `spectra` on the half disc, and their (n, rings) `ctf_power`."""
        records = np.empty(len(spectra), self._record_type)
        scales = np.empty(len(spectra), np.float32)
        values = np.ascontiguousarray(spectra, np.complex64).view(np.float32)
        _round_records(values, scales, records.view(np.int16).reshape(len(records), -1))
        records["scale"] = scales
        records["ctf"] = ctf_power
        self._write_records(records)

    def _write_records(self, records: np.ndarray) -> None:
        """Write the (n,) records, with one call for each run of them that is contiguous on disk."""
        file_numbers, offsets = self._locate_records()
        follows_a_jump = np.diff(offsets, prepend=-1) != records.itemsize
        is_in_another_file = np.diff(file_numbers, prepend=-1) != 0
        run_starts = np.flatnonzero(follows_a_jump | is_in_another_file)
        runs = np.split(records, run_starts[1:])
        for number in np.unique(file_numbers):
            path = _name_file(self.path, int(number))
            # A plain write reports a full disk, whereas a write to a mapped page would kill the process.
            with (
                explain_lost_scratch(path),
                open(os.open(path, os.O_WRONLY | os.O_CREAT, 0o600), "wb") as file,
            ):
                for run in np.flatnonzero(file_numbers[run_starts] == number):
                    file.seek(offsets[run_starts[run]])
                    file.write(runs[run].view(np.uint8).data)

    def read(self, size: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Read the (n, size) complex64 spectra and the (n, rings) power of their CTFs.

        `size` keeps only the half disc's first, and so lowest, frequencies. Every one of these images must
        have been written before.
        """
        disc = get_half_disc(self.box)
        spectra = np.empty((len(self), len(disc.kx[:size])), np.complex64)
        ctf_power = np.empty((len(self), disc.ring_count), np.float32)
        file_numbers, offsets = self._locate_records()
        descriptors = np.zeros(self.files, np.intc)
        with explain_lost_scratch(self.path), ExitStack() as open_files:
            for number in np.flatnonzero(np.bincount(file_numbers)).tolist():
                descriptor = os.open(_name_file(self.path, number), os.O_RDONLY)
                open_files.callback(os.close, descriptor)
                descriptors[number] = descriptor
            if not _read_records(descriptors[file_numbers], offsets, spectra.view(np.float32), ctf_power):
                raise lost_scratch(self.path, "is cut short or unreadable")
        if self.ring_gains is not None:
            floats = spectra.view(np.float32)
            floats *= np.repeat(disc.from_rings(self.ring_gains)[:size], 2)
            ctf_power *= self.ring_gains**2
        return spectra, ctf_power
