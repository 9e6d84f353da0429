"""Prepared spectra in a scratch file that every worker can read, so that no set has to fit in memory."""

import os
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from mfvdm_cli.imaging.fourier import half_disc

_KEPT_MAPPED_BYTES = 2**30


@dataclass(frozen=True)
class ScratchSpectra:
    """A `Spectra`. Values are 16-bit with a scale for each image: far finer than their noise."""

    path: Path
    box: int
    rows: np.ndarray  # (n,) places in the file
    _mapping: list[np.ndarray] = field(default_factory=list, repr=False)  # shared by all parts of one file

    def __reduce__(self) -> tuple[type, tuple[Path, int, np.ndarray]]:
        return ScratchSpectra, (self.path, self.box, self.rows)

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
        """Fill these rows, which must be consecutive."""
        values = spectra.view(np.float32)
        records = np.empty(len(values), self._record)
        records["scale"] = np.maximum(np.abs(values).max(axis=1), 1e-12) / 32767
        records["values"] = np.rint(values / records["scale"][:, None])
        records["ctf"] = ctf_power
        # A plain write reports a full disk; a write to a mapped page would kill the process.
        with open(os.open(self.path, os.O_WRONLY | os.O_CREAT, 0o600), "wb") as file:
            file.seek(int(self.rows[0]) * self._record.itemsize)
            file.write(records.view(np.uint8).data)

    def read(self, size: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Only once every row has been written."""
        records = self._mapping[0] if self._mapping else np.asarray(np.memmap(self.path, self._record, "r"))
        # A large file is mapped anew for each read, so that its pages do not pile up in this process.
        if not self._mapping and records.nbytes <= _KEPT_MAPPED_BYTES:
            self._mapping.append(records)
        values = records["values"][self.rows, : None if size is None else 2 * size]
        return (values * records["scale"][self.rows, None]).view(np.complex64), records["ctf"][self.rows]
