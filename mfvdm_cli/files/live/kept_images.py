"""The cache of images that lets an update work without the stacks of earlier rows.

The cache is one file without a header. It is divided into slots, each of which holds one binned image.
"""

import os
import zlib
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from mfvdm_cli.files.atomic import explain_write_errors
from mfvdm_cli.files.formats.mrc_header import MODES, Layout
from mfvdm_cli.files.opening import open_regular_file
from mfvdm_cli.files.particles.images import ImageReader, Stack
from mfvdm_cli.files.particles.source import Particles
from mfvdm_cli.imaging.background import standardize
from mfvdm_cli.parallel import Mapper, cut_into_blocks

# The MRC modes of float16 and float32, in which images are cached. float16 cannot hold every grey scale, so
# images are standardised before they are stored in it.
HALVES = 12
SINGLES = 2
# The checksum of an image that has none on record. A state of format 1 recorded none.
UNCHECKED = -1
# How many images one task reads.
_BATCH_IMAGES = 128


@dataclass(frozen=True)
class KeptImages:
    """The index of the cache: which of n rows have their image in it, and in which slot."""

    box: int
    mode: int  # HALVES or SINGLES.
    slots: np.ndarray  # (n,) int32: each row's slot, or -1 if its image is not cached.
    checksums: np.ndarray  # (n,) int64: the CRC-32 of each cached image's bytes, or UNCHECKED.
    # The slots of rows that have just been removed. The state on disk still refers to them, so they must not
    # be overwritten before that is replaced.
    reserved: tuple[int, ...] = ()

    @property
    def rows(self) -> np.ndarray:
        """The indices of the rows whose images are cached."""
        return np.flatnonzero(self.slots >= 0)

    @property
    def layout(self) -> Layout:
        """The layout of the cache's file, as if it were an MRC stack without a header."""
        dtype = np.dtype(MODES[self.mode]).newbyteorder("<")
        slot_count = int(self.slots.max(initial=-1)) + 1
        return Layout(slot_count, self.box, self.box, self.mode, dtype, offset_bytes=0)

    def of(self, rows: np.ndarray) -> "KeptImages":
        """Return the index of only these rows. The slots of all others become reserved."""
        other_slots = np.delete(self.slots, rows)
        reserved = tuple(other_slots[other_slots >= 0].tolist())
        return replace(self, slots=self.slots[rows], checksums=self.checksums[rows], reserved=reserved)

    def in_place_of_stacks(self, particles: Particles, path: Path) -> Particles:
        """Return the particles at the cache's box, with the cached rows read from the cache at `path`."""
        reader = particles.images
        cached_rows = self.rows
        binning = particles.box / self.box
        # The cache becomes one further stack, in one further optics group that needs no resampling.
        stacks = (*reader.stacks, Stack(path.absolute(), self.layout, pixel_size_angstrom=0.0))
        zooms = np.append(reader.zooms * binning, 1)
        stack_numbers = reader.stack_numbers.copy()
        stack_numbers[cached_rows] = len(reader.stacks)
        indices = reader.indices.copy()
        indices[cached_rows] = self.slots[cached_rows]
        groups = reader.groups.copy()
        groups[cached_rows] = len(reader.zooms)
        return replace(
            particles,
            pixel_size_angstrom=particles.pixel_size_angstrom * binning,
            images=ImageReader(stacks, stack_numbers, indices, groups, zooms, self.box),
        )

    def renewed(self, particles: Particles, rows: np.ndarray, path: Path, mapper: Mapper) -> "KeptImages":
        """Make the cache at `path` hold exactly these rows of `particles`, and return its new index.

        Only slots that this index does not use are written, so it stays valid if the update is killed.
        """
        slots = np.full(particles.count, -1, np.int32)
        slots[: len(self.slots)] = self.slots
        entering_rows = rows[slots[rows] < 0]
        used_slots = np.append(self.slots[self.rows], self.reserved)
        free_slots = np.setdiff1d(np.arange(len(used_slots) + len(entering_rows)), used_slots)
        slots[entering_rows] = free_slots[: len(entering_rows)]
        is_wanted = np.isin(np.arange(len(slots)), rows)
        slots[~is_wanted] = -1
        checksums = np.pad(self.checksums, (0, len(slots) - len(self.slots)), constant_values=UNCHECKED)
        return KeptImages(self.box, self.mode, slots, checksums).copied(
            particles, entering_rows, path, mapper
        )

    def copied(self, particles: Particles, rows: np.ndarray, path: Path, mapper: Mapper) -> "KeptImages":
        """Copy these rows' images from their stacks to their slots. Return the index with their checksums."""
        layout = self.layout
        checksums = self.checksums.copy()
        batches = [rows[block] for block in cut_into_blocks(len(rows), _BATCH_IMAGES)]
        readers = [particles.images[batch] for batch in batches]
        image_batches = mapper(partial(_read_for_cache, layout), readers, "Keeping")
        with explain_write_errors(path):
            path.parent.mkdir(exist_ok=True)
        # The file is opened without truncating it, since the other slots must stay.
        with explain_write_errors(path), open(os.open(path, os.O_WRONLY | os.O_CREAT, 0o666), "wb") as file:
            for batch, images in zip(batches, image_batches, strict=True):
                for row, image in zip(batch.tolist(), images, strict=True):
                    file.seek(int(self.slots[row]) * layout.section_bytes)
                    file.write(image.data)
                    checksums[row] = zlib.crc32(image.data)
            file.flush()
            os.fsync(file.fileno())
        return replace(self, checksums=checksums)

    def inspected(self, path: Path) -> tuple["KeptImages", np.ndarray]:
        """Check the cache at `path` for damage.

        Return the index with the checksums that the images have now, and the rows whose images may be
        damaged. An image with no checksum on record is suspect if it holds NaN or infinity, or as many zero
        bytes in a row as one line of pixels takes.
        """
        layout = self.layout
        checksums = self.checksums.copy()
        suspects = []
        line_of_zeros = bytes(layout.section_bytes // self.box)
        rows_in_file_order = self.rows[np.argsort(self.slots[self.rows])]
        with open_regular_file(path) as stream:
            for row in rows_in_file_order.tolist():
                stream.seek(int(self.slots[row]) * layout.section_bytes)
                image = stream.read(layout.section_bytes)
                checksums[row] = zlib.crc32(image)
                if self.checksums[row] != UNCHECKED:
                    is_suspect = checksums[row] != self.checksums[row]
                else:
                    is_suspect = (
                        line_of_zeros in image or not np.isfinite(np.frombuffer(image, layout.dtype)).all()
                    )
                if is_suspect:
                    suspects.append(row)
        return replace(self, checksums=checksums), np.array(sorted(suspects), int)


def _read_for_cache(layout: Layout, reader: ImageReader) -> np.ndarray:
    """Read all of a reader's images, at the box and in the type of the cache."""
    images, _ = reader.read(np.arange(len(reader)), layout.rows)
    if layout.mode == HALVES:
        images = standardize(images)
    return np.ascontiguousarray(images, layout.dtype)
