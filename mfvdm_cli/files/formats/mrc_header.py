"""Reading an MRC header as leniently as RELION does, and decoding the pixels that follow it."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from mrcfile.dtypes import HEADER_DTYPE

from mfvdm_cli.errors import MfvdmError

HEADER_BYTES = 1024
# This mode packs two pixels into each byte.
FOUR_BIT_MODE = 101
# The NumPy type of the stored values, for each MRC mode that is read.
MODES = {0: "int8", 1: "int16", 2: "float32", 6: "uint16", 12: "float16", FOUR_BIT_MODE: "uint8"}
# The standard makes these modes signed, but some programs fill them with unsigned values.
SIGNED_MODES = (0, 1)
_COMPLEX_MODES = (3, 4)
# If the signed and unsigned readings differ in roughness by less than this share, the pixels cannot decide
# between them. Values that fill their whole range evenly differ by this much either way.
_ROUGHNESS_TOLERANCE = 0.02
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
        """The size in the file of one section, which is one image of a stack."""
        if self.mode == FOUR_BIT_MODE:
            return self.rows * ((self.columns + 1) // 2)
        return self.rows * self.columns * self.dtype.itemsize

    @property
    def departs_from_mode(self) -> bool:
        """Whether the values are read as unsigned, although the file's mode is a signed one."""
        return self.mode in SIGNED_MODES and self.dtype.kind == "u"

    def with_detected_signedness(self, sample: np.ndarray, header_maximum: float) -> "Layout":
        """Return this layout with an unsigned type, if a file of a signed mode holds unsigned values.

        `sample` holds some of the pixels' bytes as uint8. Read the wrong way, values jump by their whole
        range wherever they cross its middle, so the smoother reading is the right one. If both are about as
        smooth, the header's maximum decides.
        """
        unsigned_type = np.dtype(self.dtype.str.replace("i", "u"))
        signed_roughness = _measure_roughness(sample.view(self.dtype))
        unsigned_roughness = _measure_roughness(sample.view(unsigned_type))
        if abs(signed_roughness - unsigned_roughness) <= _ROUGHNESS_TOLERANCE * signed_roughness:
            is_unsigned = header_maximum > np.iinfo(self.dtype).max
        else:
            is_unsigned = unsigned_roughness < signed_roughness
        return replace(self, dtype=unsigned_type) if is_unsigned else self

    def check_size(self, path: Path, found_bytes: int) -> None:
        """Refuse a file of `found_bytes` that is too short for the pixels that its header promises."""
        needed_bytes = self.offset_bytes + self.sections * self.section_bytes
        if found_bytes < needed_bytes:
            raise MfvdmError(
                f"{path} is cut short: {self.sections:,} images of {self.columns} x {self.rows} px need "
                f"{needed_bytes:,} bytes, and it has {found_bytes:,}. Copy or write it again."
            )

    def decode(self, data: np.ndarray) -> np.ndarray:
        """Convert the uint8 bytes of m whole sections to (m, rows, columns) float32.

        If the file holds float32 in this machine's byte order, the result is a view of `data`.
        """
        if self.mode == FOUR_BIT_MODE:
            # The low half of a byte comes first, and each row is padded to a whole number of bytes.
            pixels = np.stack([data & 15, data >> 4], axis=-1)
            padded_columns = self.columns + self.columns % 2
            pixels = pixels.reshape(-1, self.rows, padded_columns)[..., : self.columns]
        else:
            pixels = data.view(self.dtype).reshape(-1, self.rows, self.columns)
        if pixels.dtype == np.float16:
            return _widen_float16(pixels)
        return pixels.astype(np.float32, copy=False)


def _measure_roughness(pixels: np.ndarray) -> int:
    """Sum the absolute differences between successive integer pixels."""
    return int(np.abs(np.diff(pixels.astype(np.int32))).sum())


def _widen_float16(pixels: np.ndarray) -> np.ndarray:
    """Convert float16 to float32 by moving the bits, because NumPy's cast takes longer than the read."""
    bits = pixels.view(np.int16).astype(np.int32)
    # The mantissa of a float32 is 13 bits longer.
    bits <<= 13
    # Widening the integer has copied the sign into the top three bits of the exponent.
    bits &= ~0x70000000
    values = bits.view(np.float32)
    # The exponents' biases differ by 127 - 15.
    values *= np.float32(2.0**112)
    # NaN and infinity have turned into numbers beyond the range of float16. They need NumPy's cast.
    is_finite = values.max() < 2**16 and values.min() > -(2**16)
    return values if is_finite else pixels.astype(np.float32)


def parse_header(data: bytes, path: Path) -> tuple[np.void, Layout]:
    """Parse the first bytes of an MRC file into the header's fields and the layout that they describe.

    The machine stamp is ignored. The byte order is the one in which the sizes and the mode make sense.
    """
    if len(data) < HEADER_BYTES:
        raise MfvdmError(f"{path} has only {len(data)} bytes, less than an MRC header. Copy it again.")
    readings = {order: np.frombuffer(data, dtype, 1)[0] for order, dtype in _HEADER_TYPES.items()}
    plausible_orders = [order for order, header in readings.items() if _is_plausible(header)]
    if not plausible_orders:
        header = readings["<"]
        raise MfvdmError(
            f"{path} is damaged or is not an MRC file: its header gives {header['nx']} x {header['ny']} x "
            f"{header['nz']} px, mode {header['mode']} and {header['nsymbt']} further bytes. Check the file."
        )
    # Mode 0 reads the same in both orders. The wrong order then shows itself by a huge width.
    order = min(plausible_orders, key=lambda order: readings[order]["nx"])
    header = readings[order]
    mode = int(header["mode"])
    if mode in _COMPLEX_MODES:
        raise MfvdmError(f"{path} holds complex numbers (MRC mode {mode}). Give images in real space.")
    dtype = np.dtype(MODES[mode]).newbyteorder("<" if order == "<" else ">")
    layout = Layout(
        sections=int(header["nz"]),
        rows=int(header["ny"]),
        columns=int(header["nx"]),
        mode=mode,
        dtype=dtype,
        offset_bytes=HEADER_BYTES + int(header["nsymbt"]),
    )
    return header, layout


def _is_plausible(header: np.void) -> bool:
    known_mode = header["mode"] in MODES or header["mode"] in _COMPLEX_MODES
    return bool(known_mode and min(header["nx"], header["ny"], header["nz"]) > 0 and header["nsymbt"] >= 0)


def get_voxel_size_angstrom(header: np.void) -> np.ndarray:
    """Return the (3,) sides of a voxel along x, y and z, with 0 where the header gives no sensible value."""
    lengths = np.array(header["cella"].tolist(), np.float64)
    samples = np.array([header["mx"], header["my"], header["mz"]], np.float64)
    with np.errstate(all="ignore"):
        sides = lengths / samples
        return np.where((sides > 1e-3) & (sides < 1e5), sides.round(6), 0.0)
