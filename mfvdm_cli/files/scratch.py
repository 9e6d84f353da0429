"""Prepared spectra in scratch files that every worker can read, so that no set has to fit in memory."""

import os
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.scattered import read_piece
from mfvdm_cli.imaging.fourier import half_disc
from mfvdm_cli.kernels.compiled import kernel

# A file system lets one writer into a file at a time. So a large set is dealt to several files, in stripes.
_STRIPE_ROWS = 128
_FILE_ROWS = 2**16
_MOST_FILES = 16


@kernel
def _read_records(
    descriptors: np.ndarray, offsets: np.ndarray, values: np.ndarray, ctf_power: np.ndarray
) -> bool:
    """Fill (n, 2 size) and (n, rings) floats from the starts of records. False if one cannot be read."""
    head = 4 * (1 + ctf_power.shape[1])
    buffer = np.empty(head + 2 * values.shape[1], np.uint8)
    floats = buffer[:head].view(np.float32)
    integers = buffer[head:].view(np.int16)
    for row in range(len(offsets)):
        if read_piece(descriptors[row], offsets[row], buffer) < len(buffer):
            return False
        scale = floats[0]
        line = values[row]
        if scale == 0:  # No record is written so. It is a hole in a file that was deleted and begun again.
            return False
        for ring in range(ctf_power.shape[1]):
            ctf_power[row, ring] = floats[1 + ring]
        for p in range(len(line)):
            line[p] = np.float32(integers[p]) * scale
    return True


@kernel
def _round_records(values: np.ndarray, scales: np.ndarray, integers: np.ndarray) -> None:
    """(n, 2 P) floats into the ends of the rows of `integers`."""
    for row in range(len(values)):
        line = values[row]
        bits = values[row].view(np.int32)
        out = integers[row, -values.shape[1] :]
        largest = np.int32(0)
        for p in range(len(line)):  # sizes of floats have the order of their bits, which vectorises
            largest = max(largest, np.int32(bits[p] & 0x7FFFFFFF))
        scales[row] = np.maximum(np.int32(largest).view(np.float32), 1e-12) / 32767
        gain = np.float32(1) / scales[row]
        for p in range(len(line)):
            out[p] = np.int32(np.rint(line[p] * gain))


@contextmanager
def using_scratch(path: Path) -> Iterator[None]:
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


def _remove(paths: list[Path]) -> None:
    for path in paths:
        path.unlink(missing_ok=True)


class _Lease:
    """Removes files when the last handle on them goes. A worker's copy removes nothing."""

    def __init__(self, paths: list[Path]) -> None:
        weakref.finalize(self, _remove, paths)


@dataclass(frozen=True)
class ScratchSpectra:
    """A `Spectra`. Values are 16-bit with a scale for each image: far finer than their noise."""

    path: Path  # of the first file
    box: int
    rows: np.ndarray  # (n,) places in the whole set
    files: int = 1
    lease: _Lease | None = None

    @classmethod
    def temporary(cls, path: Path, box: int, count: int) -> "ScratchSpectra":
        """Its files last as long as this handle or any slice of it."""
        store = cls(path, box, np.arange(count), min(1 + count // _FILE_ROWS, _MOST_FILES))
        return replace(store, lease=_Lease([store._path_of(file) for file in range(store.files)]))

    def _path_of(self, file: int) -> Path:
        return self.path.with_stem(f"{self.path.stem}-{file}") if file else self.path

    def _places(self) -> tuple[np.ndarray, np.ndarray]:
        """(n,) each row's file, and its offset there in bytes."""
        stripes, within = np.divmod(self.rows.astype(np.int64), _STRIPE_ROWS)
        turns, files = np.divmod(stripes, self.files)
        return files, (turns * _STRIPE_ROWS + within) * self._record.itemsize

    @property
    def _record(self) -> np.dtype:
        disc = half_disc(self.box)
        return np.dtype([("scale", "f4"), ("ctf", "f4", disc.ring_count), ("values", "i2", 2 * len(disc.kx))])

    @property
    def size_bytes(self) -> int:
        return len(self.rows) * self._record.itemsize

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, rows: slice | np.ndarray) -> "ScratchSpectra":
        return replace(self, rows=self.rows[rows])

    def write(self, spectra: np.ndarray, ctf_power: np.ndarray) -> None:
        """Fill these rows."""
        records = np.empty(len(spectra), self._record)
        scales = np.empty(len(spectra), np.float32)
        values = np.ascontiguousarray(spectra, np.complex64).view(np.float32)
        _round_records(values, scales, records.view(np.int16).reshape(len(records), -1))
        records["scale"] = scales
        records["ctf"] = ctf_power
        # A plain write reports a full disk; a write to a mapped page would kill the process.
        files, offsets = self._places()
        starts = np.flatnonzero(
            (np.diff(offsets, prepend=-1) != records.itemsize) | np.diff(files, prepend=-1)
        )
        runs = np.split(records, starts[1:])
        for number in np.unique(files):
            path = self._path_of(number)
            with using_scratch(path), open(os.open(path, os.O_WRONLY | os.O_CREAT, 0o600), "wb") as file:
                for run in np.flatnonzero(files[starts] == number):
                    file.seek(offsets[starts[run]])
                    file.write(runs[run].view(np.uint8).data)

    def read(self, size: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Only once every row has been written."""
        disc = half_disc(self.box)
        spectra = np.empty((len(self), len(disc.kx[:size])), np.complex64)
        ctf_power = np.empty((len(self), disc.ring_count), np.float32)
        (files, offsets) = self._places()
        descriptors = np.zeros(self.files, np.intc)
        with using_scratch(self.path), ExitStack() as opened:
            for number in np.flatnonzero(np.bincount(files)).tolist():
                descriptors[number] = opened.enter_context(
                    self._path_of(number).open("rb", buffering=0)
                ).fileno()
            if not _read_records(descriptors[files], offsets, spectra.view(np.float32), ctf_power):
                raise lost_scratch(self.path, "is cut short or unreadable")
        return spectra, ctf_power
