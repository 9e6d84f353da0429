"""The MRC header, read as leniently as RELION reads it, and the pixels that follow it."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from mrcfile.dtypes import HEADER_DTYPE

from mfvdm_cli.errors import MfvdmError

HEADER_BYTES = 1024
FOUR_BIT_MODE = 101
MODES = {0: "int8", 1: "int16", 2: "float32", 6: "uint16", 12: "float16", FOUR_BIT_MODE: "uint8"}
SIGNED_MODES = (0, 1)  # which some programs fill with unsigned values
_COMPLEX_MODES = (3, 4)
_LIKE_ROUGHNESS = 0.02  # values that fill their whole range evenly differ by this much either way
_HEADER_TYPES = {"<": HEADER_DTYPE.newbyteorder("<"), ">": HEADER_DTYPE.newbyteorder(">")}


@dataclass(frozen=True, slots=True)
class Layout:
    """Where and how a file holds its (sections, rows, columns) pixels."""

    sections: int
    rows: int
    columns: int
    mode: int
    dtype: np.dtype
    offset_bytes: int

    @property
    def section_bytes(self) -> int:
        if self.mode == FOUR_BIT_MODE:
            return self.rows * ((self.columns + 1) // 2)
        return self.rows * self.columns * self.dtype.itemsize

    @property
    def departs_from_mode(self) -> bool:
        return self.mode in SIGNED_MODES and self.dtype.kind == "u"

    def as_written(self, sample: np.ndarray, highest: float) -> "Layout":
        """Signed or unsigned, by a sample of the uint8 bytes and, where that is silent, the header's maximum.

        Read the wrong way, values jump by their whole range wherever they cross its middle.
        """
        unsigned = np.dtype(self.dtype.str.replace("i", "u"))
        as_signed, as_unsigned = (
            np.abs(np.diff(sample.view(dtype).astype(np.int32))).sum() for dtype in (self.dtype, unsigned)
        )
        if abs(as_signed - as_unsigned) <= _LIKE_ROUGHNESS * as_signed:
            is_unsigned = highest > np.iinfo(self.dtype).max
        else:
            is_unsigned = as_unsigned < as_signed
        return replace(self, dtype=unsigned) if is_unsigned else self

    def check_size(self, path: Path, found_bytes: int) -> None:
        needed_bytes = self.offset_bytes + self.sections * self.section_bytes
        if found_bytes < needed_bytes:
            raise MfvdmError(
                f"{path} is cut short: {self.sections:,} images of {self.columns} x {self.rows} px need "
                f"{needed_bytes:,} bytes, and it has {found_bytes:,}. Copy or write it again."
            )

    def decode(self, data: np.ndarray) -> np.ndarray:
        """(m, rows, columns) float32 from the uint8 bytes of whole sections; a view where they are floats."""
        if self.mode == FOUR_BIT_MODE:
            pixels = np.stack([data & 15, data >> 4], axis=-1)
            pixels = pixels.reshape(-1, self.rows, self.columns + self.columns % 2)[..., : self.columns]
        else:
            pixels = data.view(self.dtype).reshape(-1, self.rows, self.columns)
        return _widened(pixels) if pixels.dtype == np.float16 else pixels.astype(np.float32, copy=False)


def _widened(halves: np.ndarray) -> np.ndarray:
    """float16 to float32 by moving the bits, because NumPy's cast takes longer than the read."""
    bits = halves.view(np.int16).astype(np.int32)
    bits <<= 13
    bits &= ~0x70000000  # copies of the sign
    values = bits.view(np.float32)
    values *= np.float32(2.0**112)  # the difference between the exponents' biases
    is_finite = values.max() < 2**16 and values.min() > -(2**16)
    return values if is_finite else halves.astype(np.float32)


def parse_header(data: bytes, path: Path) -> tuple[np.void, Layout]:
    """The header's fields and the layout they describe. The byte order is the one that makes sense."""
    if len(data) < HEADER_BYTES:
        raise MfvdmError(f"{path} has only {len(data)} bytes, less than an MRC header. Copy it again.")
    readings = {order: np.frombuffer(data, dtype, 1)[0] for order, dtype in _HEADER_TYPES.items()}
    sane = [order for order, header in readings.items() if _is_sane(header)]
    if not sane:
        header = readings["<"]
        raise MfvdmError(
            f"{path} is damaged or is not an MRC file: its header gives {header['nx']} x {header['ny']} x "
            f"{header['nz']} px, mode {header['mode']} and {header['nsymbt']} further bytes. Check the file."
        )
    order = min(sane, key=lambda order: readings[order]["nx"])  # mode 0 reads the same both ways
    header = readings[order]
    mode = int(header["mode"])
    if mode in _COMPLEX_MODES:
        raise MfvdmError(f"{path} holds complex numbers (MRC mode {mode}). Give images in real space.")
    dtype = np.dtype(MODES[mode]).newbyteorder("<" if order == "<" else ">")
    sizes = int(header["nz"]), int(header["ny"]), int(header["nx"])
    return header, Layout(*sizes, mode, dtype, HEADER_BYTES + int(header["nsymbt"]))


def _is_sane(header: np.void) -> bool:
    known_mode = header["mode"] in MODES or header["mode"] in _COMPLEX_MODES
    return bool(known_mode and min(header["nx"], header["ny"], header["nz"]) > 0 and header["nsymbt"] >= 0)


def voxel_sides_angstrom(header: np.void) -> np.ndarray:
    """(3,) along x, y and z; zero where the header does not say."""
    lengths = np.array(header["cella"].tolist(), np.float64)
    samples = np.array([header["mx"], header["my"], header["mz"]], np.float64)
    with np.errstate(all="ignore"):
        sides = lengths / samples
        return np.where((sides > 1e-3) & (sides < 1e5), sides.round(6), 0.0)
