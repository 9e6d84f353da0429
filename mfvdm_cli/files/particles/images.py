"""Reading the images of many stacks onto one grid."""

import math
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.formats.mrc_header import HEADER_BYTES, Layout, parse_header, voxel_sides_angstrom
from mfvdm_cli.files.limits import MAX_BOX, MIN_BOX
from mfvdm_cli.files.opening import opened
from mfvdm_cli.files.particles.screening import usable_images
from mfvdm_cli.imaging.resample import resample

_PIXELS_AT_ONCE = 2**18  # 1 MB of floats, which stays in cache from the read to the resampling


@dataclass(frozen=True, slots=True)
class Stack:
    """A file of square images."""

    path: Path
    layout: Layout
    pixel_size_angstrom: float  # the header's; 0 if it has none, or the 1 that programs write for none


def open_stack(path: Path) -> Stack:
    """Check a stack's header against the limits and against the file's size."""
    with opened(path) as stream:
        data, size_bytes = stream.read(HEADER_BYTES), os.fstat(stream.fileno()).st_size
    if data.startswith((b"\x1f\x8b\x08", b"BZh")):
        raise MfvdmError(f"{path} is compressed, and stacks are read in place. Unpack it first.")
    header, layout = parse_header(data, path)
    if layout.rows != layout.columns or not MIN_BOX <= layout.rows <= MAX_BOX:
        raise MfvdmError(
            f"{path} holds images of {layout.columns} x {layout.rows} px, but particles must be square and "
            f"{MIN_BOX} to {MAX_BOX} px wide. Give a stack of extracted particles."
        )
    layout.check_size(path, size_bytes)
    pixel_size = float(voxel_sides_angstrom(header)[0])
    return Stack(path, layout, pixel_size if 0.01 <= pixel_size <= 1000 and pixel_size != 1 else 0.0)


def common_grid(boxes: np.ndarray, pixel_sizes_angstrom: np.ndarray) -> tuple[int, float]:
    """The box and pixel size that every image fills: the narrowest field at the coarsest sampling."""
    width_angstrom, coarsest = (boxes * pixel_sizes_angstrom).min(), float(pixel_sizes_angstrom.max())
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

        Those with NaN, no variance or a wild pixel are not, and come back as zeros.
        """
        box = box or self.box
        images, usable = np.empty((len(rows), box, box), np.float32), np.empty(len(rows), bool)
        numbers, indices, groups = self.stack_numbers[rows], self.indices[rows], self.groups[rows]
        order = np.lexsort((indices, groups, numbers))
        changes = np.flatnonzero(np.diff(numbers[order]) | np.diff(groups[order])) + 1
        for alike in np.split(order, changes) if len(order) else ():
            stack, zoom = self.stacks[numbers[alike[0]]], self.zooms[groups[alike[0]]] * self.box / box
            step = max(_PIXELS_AT_ONCE // stack.layout.rows**2, 1)
            # Plain reads, because mapped pages count against a job's memory and a lost one is fatal.
            buffer = np.empty((min(step, len(alike)), stack.layout.section_bytes), np.uint8)
            with opened(stack.path) as stream:
                for start in range(0, len(alike), step):
                    some = alike[start : start + step]
                    raw = _read_sections(stream.fileno(), stack, indices[some], buffer[: len(some)])
                    usable[some] = good = usable_images(raw)
                    raw[~good] = 0
                    images[some] = resample(raw, box, float(zoom))
        return images, usable


def _read_sections(descriptor: int, stack: Stack, indices: np.ndarray, buffer: np.ndarray) -> np.ndarray:
    """(m, box, box) float32, with one system call for each run of consecutive images."""
    layout = stack.layout
    starts = [0, *(np.flatnonzero(np.diff(indices) != 1) + 1).tolist()]
    for start, stop in zip(starts, [*starts[1:], len(indices)], strict=True):
        rest = buffer[start:stop].reshape(-1).data
        offset = layout.offset_bytes + int(indices[start]) * layout.section_bytes
        while len(rest):
            if not (size := os.preadv(descriptor, [rest], offset)):
                raise MfvdmError(f"{stack.path} has become shorter since it was opened. Restore it.")
            rest, offset = rest[size:], offset + size
    return layout.decode(buffer)
