"""Reading the images of many stacks onto one grid."""

import math
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.formats.mrc_header import (
    HEADER_BYTES,
    SIGNED_MODES,
    Layout,
    parse_header,
    voxel_sides_angstrom,
)
from mfvdm_cli.files.limits import MAX_BOX, MIN_BOX
from mfvdm_cli.files.opening import opened
from mfvdm_cli.files.particles.foreign import refuse_foreign_format
from mfvdm_cli.files.particles.screening import screen_images
from mfvdm_cli.files.scattered import announce_pieces, read_pieces
from mfvdm_cli.imaging.resample import resample
from mfvdm_cli.imaging.spectra import spread_rows
from mfvdm_cli.parallel import blocks

_PIXELS_AT_ONCE = 2**18  # 1 MB of floats, which stays in cache from the read to the resampling
_SIGN_SAMPLE = (4, 2**13)  # places in a stack, and the bytes at each, that tell signed from unsigned


@dataclass(frozen=True, slots=True)
class Stack:
    """A file of square images."""

    path: Path
    layout: Layout
    pixel_size_angstrom: float  # the header's; 0 if it has none, or the 1 that programs write for none


def open_stack(path: Path) -> Stack:
    """Check a stack's header against the limits and against the file's size."""
    try:
        return _open_mrc_stack(path)
    except MfvdmError:
        refuse_foreign_format(path)
        raise


def _open_mrc_stack(path: Path) -> Stack:
    with opened(path) as stream:
        data = stream.read(HEADER_BYTES)
        size_bytes = os.fstat(stream.fileno()).st_size
    if data.startswith((b"\x1f\x8b\x08", b"BZh")):
        raise MfvdmError(f"{path} is compressed, and stacks are read in place. Unpack it first.")
    header, layout = parse_header(data, path)
    if layout.rows != layout.columns or not MIN_BOX <= layout.rows <= MAX_BOX:
        raise MfvdmError(
            f"{path} holds images of {layout.columns} x {layout.rows} px, but particles must be square and "
            f"{MIN_BOX} to {MAX_BOX} px wide. Give a stack of extracted particles."
        )
    layout.check_size(path, size_bytes)
    if layout.mode in SIGNED_MODES:
        layout = layout.as_written(_sample_bytes(path, layout), float(header["dmax"]))
    pixel_size = float(voxel_sides_angstrom(header)[0])
    return Stack(path, layout, pixel_size if 0.01 <= pixel_size <= 1000 and pixel_size != 1 else 0.0)


def _sample_bytes(path: Path, layout: Layout) -> np.ndarray:
    """uint8, from the middle row onwards of a few images, since a mask leaves the first rows blank."""
    places, size_bytes = _SIGN_SAMPLE
    start_bytes = layout.offset_bytes + layout.rows // 2 * layout.columns * layout.dtype.itemsize
    size_bytes = min(size_bytes, layout.offset_bytes + layout.section_bytes - start_bytes)
    with opened(path) as stream:
        parts = [
            os.pread(stream.fileno(), size_bytes, start_bytes + int(section) * layout.section_bytes)
            for section in spread_rows(layout.sections, places)
        ]
    return np.frombuffer(b"".join(parts), np.uint8)


def common_grid(boxes: np.ndarray, pixel_sizes_angstrom: np.ndarray) -> tuple[int, float]:
    """The box and pixel size that every image fills: the narrowest field at the coarsest sampling."""
    width_angstrom = (boxes * pixel_sizes_angstrom).min()
    coarsest = float(pixel_sizes_angstrom.max())
    if boxes.min() == boxes.max() and width_angstrom / coarsest > boxes[0] - 1:  # calibrations of one camera
        return int(boxes[0]), float(pixel_sizes_angstrom.min())
    return 2 * math.floor(width_angstrom / coarsest / 2 + 0.01), coarsest


@dataclass(frozen=True)
class ImageReader:
    """Reads any rows of a particle table. It holds no open file, so it pickles and threads may share it."""

    stacks: tuple[Stack, ...]
    stack_numbers: np.ndarray  # (n,) int32
    indices: np.ndarray  # (n,) int32, zero-based within the stack
    groups: np.ndarray  # (n,) int32
    zooms: np.ndarray  # (groups,) the common pixel size over the group's
    box: int

    def __getitem__(self, rows: slice | np.ndarray) -> "ImageReader":
        """A reader of some rows alone, which is light enough to send with each task."""
        used, numbers = np.unique(self.stack_numbers[rows], return_inverse=True)
        stacks = tuple(self.stacks[number] for number in used)
        return ImageReader(stacks, numbers, self.indices[rows], self.groups[rows], self.zooms, self.box)

    def __len__(self) -> int:
        return len(self.indices)

    def read(self, rows: np.ndarray, box: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """(m, box, box) float32 images of the common field of view, and (m,) which are usable.

        Hot pixels are mended. Images with NaN, no variance or other wild pixels come back as zeros.
        """
        return self.read_and_count(rows, box)[:2]

    def read_and_count(
        self, rows: np.ndarray, box: int | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """As `read`, and (m,) the number of hot pixels that were mended."""
        box = box or self.box
        images = np.empty((len(rows), box, box), np.float32)
        usable = np.empty(len(rows), bool)
        mended = np.zeros(len(rows), np.uint8)
        numbers = self.stack_numbers[rows]
        indices = self.indices[rows]
        groups = self.groups[rows]
        order = np.lexsort((indices, groups, numbers))
        changes = np.flatnonzero(np.diff(numbers[order]) | np.diff(groups[order])) + 1
        for alike in np.split(order, changes) if len(order) else ():
            stack = self.stacks[numbers[alike[0]]]
            zoom = self.zooms[groups[alike[0]]] * self.box / box
            for part, raw in _read_sections(stack, indices[alike]):
                some = alike[part]
                usable[some], mended[some] = screen_images(raw)
                images[some] = resample(raw, box, float(zoom))
        return images, usable, mended


def _read_sections(stack: Stack, indices: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """A few of the `indices` at a time, with their (m, box, box) float32 images, which the next overwrite."""
    layout = stack.layout
    step = max(_PIXELS_AT_ONCE // stack.layout.rows**2, 1)
    offsets = layout.offset_bytes + indices.astype(np.int64) * layout.section_bytes
    buffer = np.empty((min(step, len(indices)), layout.section_bytes), np.uint8)
    with opened(stack.path) as stream:
        announce_pieces(stream.fileno(), offsets, layout.section_bytes)
        for part in blocks(len(indices), step):
            if not read_pieces(stream.fileno(), offsets[part], pieces := buffer[: part.stop - part.start]):
                raise MfvdmError(f"{stack.path} has become shorter since it was opened. Restore it.")
            yield part, layout.decode(pieces)
