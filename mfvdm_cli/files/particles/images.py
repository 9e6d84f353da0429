"""Opening MRC stacks, and reading their images at one common box and pixel size."""

import math
import os
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import BinaryIO

import numpy as np

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.formats.mrc_header import (
    HEADER_BYTES,
    SIGNED_MODES,
    Layout,
    get_voxel_size_angstrom,
    parse_header,
)
from mfvdm_cli.files.limits import MAX_BOX, MIN_BOX
from mfvdm_cli.files.opening import open_regular_file
from mfvdm_cli.files.particles.foreign import refuse_foreign_format
from mfvdm_cli.files.particles.local_copies import LocalCopies
from mfvdm_cli.files.particles.screening import screen_images
from mfvdm_cli.files.scattered import announce_pieces, read_pieces
from mfvdm_cli.files.scratch import lost_scratch
from mfvdm_cli.imaging.detector_pattern import DetectorPattern
from mfvdm_cli.imaging.resample import resample
from mfvdm_cli.imaging.spectra import spread_rows
from mfvdm_cli.parallel import cut_into_blocks

# Images are read in pieces of 1 MB of floats, which stay in the CPU's cache from the read to the resampling.
_PIXELS_AT_ONCE = 2**18
# To tell signed from unsigned values, so many images of a stack are sampled, and so many bytes of each.
_SIGN_SAMPLE_IMAGES = 4
_SIGN_SAMPLE_BYTES = 2**13


@dataclass(frozen=True, slots=True)
class Stack:
    """A file of square images."""

    path: Path
    layout: Layout
    # The header's pixel size. It is 0 if the header has none, or has the 1 that programs write for none.
    pixel_size_angstrom: float


def open_stack(path: Path) -> Stack:
    """Read a stack's header, and check it against the limits and against the file's size."""
    try:
        return _open_mrc_stack(path)
    except MfvdmError:
        # If the file is in another program's format, saying so is more useful than the original error.
        refuse_foreign_format(path)
        raise


def _open_mrc_stack(path: Path) -> Stack:
    with open_regular_file(path) as stream:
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
        layout = layout.with_detected_signedness(_sample_bytes(path, layout), float(header["dmax"]))
    pixel_size_angstrom = float(get_voxel_size_angstrom(header)[0])
    is_credible = 0.01 <= pixel_size_angstrom <= 1000 and pixel_size_angstrom != 1
    return Stack(path, layout, pixel_size_angstrom if is_credible else 0.0)


def _sample_bytes(path: Path, layout: Layout) -> np.ndarray:
    """Read the uint8 bytes of a few images from their middle row on, since a mask blanks the first rows."""
    start_bytes = layout.offset_bytes + layout.rows // 2 * layout.columns * layout.dtype.itemsize
    size_bytes = min(_SIGN_SAMPLE_BYTES, layout.offset_bytes + layout.section_bytes - start_bytes)
    with open_regular_file(path) as stream:
        parts = [
            os.pread(stream.fileno(), size_bytes, start_bytes + int(section) * layout.section_bytes)
            for section in spread_rows(layout.sections, _SIGN_SAMPLE_IMAGES)
        ]
    return np.frombuffer(b"".join(parts), np.uint8)


def choose_common_grid(boxes: np.ndarray, pixel_sizes_angstrom: np.ndarray) -> tuple[int, float]:
    """Choose the box and the pixel size in Å to which images with these (n,) values are resampled.

    Every image must fill the grid, so it has the narrowest field of view at the coarsest sampling.
    """
    width_angstrom = (boxes * pixel_sizes_angstrom).min()
    coarsest_angstrom = float(pixel_sizes_angstrom.max())
    width_px = width_angstrom / coarsest_angstrom
    if boxes.min() == boxes.max() and width_px > boxes[0] - 1:
        # The fields of view differ by under a pixel, as with two calibrations of one camera. The box stays.
        return int(boxes[0]), float(pixel_sizes_angstrom.min())
    # Round down to an even box. The 0.01 keeps a rounding error from costing two pixels.
    return 2 * math.floor(width_px / 2 + 0.01), coarsest_angstrom


@dataclass(frozen=True)
class ImageReader:
    """A reader for the images of any of the n rows of a particle table.

    It holds no open file, so it can be sent to a worker process, and threads may share it.
    """

    stacks: tuple[Stack, ...]
    stack_numbers: np.ndarray  # (n,) int32: each row's position in `stacks`.
    indices: np.ndarray  # (n,) int32: each row's image within its stack, counted from 0.
    groups: np.ndarray  # (n,) int32: each row's optics group, counted from 0.
    zooms: np.ndarray  # (groups,) the common pixel size divided by the group's own.
    box: int  # The common box.
    pattern: DetectorPattern | None = None  # It is subtracted from the images as they are read.
    copies: LocalCopies | None = None  # If there are any, they are filled or read in place of the stacks.

    def __getitem__(self, rows: slice | np.ndarray) -> "ImageReader":
        """Return a reader of only these rows, which is small enough to send with each task."""
        used, stack_numbers = np.unique(self.stack_numbers[rows], return_inverse=True)
        stacks = tuple(self.stacks[number] for number in used)
        pattern = None if self.pattern is None else self.pattern[rows]
        return replace(
            self,
            stacks=stacks,
            stack_numbers=stack_numbers,
            indices=self.indices[rows],
            groups=self.groups[rows],
            pattern=pattern,
        )

    def __len__(self) -> int:
        return len(self.indices)

    @property
    def size_bytes(self) -> int:
        """The space that the images of all rows take in their stacks."""
        section_bytes = np.array([stack.layout.section_bytes for stack in self.stacks], np.int64)
        return int(np.bincount(self.stack_numbers, minlength=len(self.stacks)) @ section_bytes)

    def read(self, rows: np.ndarray, box: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Read the images of m rows as (m, box, box) float32, with an (m,) mask of those that are usable.

        The images show the common field of view, resampled to `box` if that is given. Hot pixels are
        repaired. An image with NaN, no variance or other outlying pixels is not usable, and is all zeros.
        """
        images, usable, _ = self.read_and_count(rows, box)
        return images, usable

    def read_and_count(
        self, rows: np.ndarray, box: int | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Read images as `read` does, and also return the (m,) number of hot pixels repaired in each."""
        box = box or self.box
        if self.pattern is None or not len(rows):
            return self._read_stored(rows, box)
        images, usable, hot_pixel_counts = self._read_stored(rows, max(box, self.pattern.box))
        return resample(self.pattern[rows].subtract_from(images), box), usable, hot_pixel_counts

    def _read_stored(self, rows: np.ndarray, box: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Do as `read_and_count`, but leave any pattern in the images."""
        images = np.empty((len(rows), box, box), np.float32)
        usable = np.empty(len(rows), bool)
        hot_pixel_counts = np.zeros(len(rows), np.uint8)
        stack_numbers = self.stack_numbers[rows]
        indices = self.indices[rows]
        groups = self.groups[rows]
        for batch in _batch_by_stack_and_group(stack_numbers, groups, indices):
            stack = self.stacks[stack_numbers[batch[0]]]
            zoom = self.zooms[groups[batch[0]]] * self.box / box
            for part, raw_images in _read_sections(stack, indices[batch], self.copies):
                positions = batch[part]
                usable[positions], hot_pixel_counts[positions] = screen_images(raw_images)
                images[positions] = resample(raw_images, box, float(zoom))
        return images, usable, hot_pixel_counts


def _batch_by_stack_and_group(
    stack_numbers: np.ndarray, groups: np.ndarray, indices: np.ndarray
) -> list[np.ndarray]:
    """Divide m images into batches of one stack and one optics group, each in the order of its file."""
    if not len(indices):
        return []
    order = np.lexsort((indices, groups, stack_numbers))
    batch_starts = np.flatnonzero(np.diff(stack_numbers[order]) | np.diff(groups[order])) + 1
    return np.split(order, batch_starts)


def _read_sections(
    stack: Stack, indices: np.ndarray, copies: LocalCopies | None
) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield a few images at a time: a slice of `indices`, and those images as (m, box, box) float32.

    One buffer is used throughout, so each yield may overwrite the images of the one before.
    """
    layout = stack.layout
    images_at_once = max(_PIXELS_AT_ONCE // stack.layout.rows**2, 1)
    offsets = layout.offset_bytes + indices.astype(np.int64) * layout.section_bytes
    buffer = np.empty((min(images_at_once, len(indices)), layout.section_bytes), np.uint8)
    source: AbstractContextManager[BinaryIO]
    if copies is not None and copies.is_complete:
        source = copies.open_for_reading(stack.path)
    else:
        source = open_regular_file(stack.path)
    with source as stream:
        announce_pieces(stream.fileno(), offsets, layout.section_bytes)
        for part in cut_into_blocks(len(indices), images_at_once):
            pieces = buffer[: part.stop - part.start]
            if not read_pieces(stream.fileno(), offsets[part], pieces):
                if copies is not None and copies.is_complete:
                    raise lost_scratch(copies.name_copy(stack.path), "is cut short")
                raise MfvdmError(f"{stack.path} has become shorter since it was opened. Restore it.")
            if copies is not None and not copies.is_complete:
                copies.store(stack.path, offsets[part], pieces)
            yield part, layout.decode(pieces)
