"""Copies of some rows' images, in the slots of one file without a header."""

import os
import zlib
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from mfvdm_cli.files.atomic import writing_to
from mfvdm_cli.files.formats.mrc_header import MODES, Layout
from mfvdm_cli.files.opening import opened
from mfvdm_cli.files.particles.images import ImageReader, Stack
from mfvdm_cli.files.particles.source import Particles
from mfvdm_cli.imaging.background import standardized
from mfvdm_cli.parallel import Mapper, blocks

# MRC's modes. Halves are standardized, since they cannot hold every grey scale
HALVES = 12
SINGLES = 2
UNCHECKED = -1  # in a state of format 1
_BATCH = 128


@dataclass(frozen=True)
class KeptImages:
    box: int
    mode: int
    slots: np.ndarray  # (n,) int32 each row's place in the file, or -1
    checksums: np.ndarray  # (n,) int64 CRC-32 of each kept row's bytes, or UNCHECKED
    reserved: tuple[int, ...] = ()  # the slots of removed rows, which the state on disk still vouches for

    @property
    def rows(self) -> np.ndarray:
        return np.flatnonzero(self.slots >= 0)

    @property
    def layout(self) -> Layout:
        dtype = np.dtype(MODES[self.mode]).newbyteorder("<")
        return Layout(int(self.slots.max(initial=-1)) + 1, self.box, self.box, self.mode, dtype, 0)

    def of(self, rows: np.ndarray) -> "KeptImages":
        """With all other rows removed."""
        freed = np.delete(self.slots, rows)
        reserved = tuple(freed[freed >= 0].tolist())
        return replace(self, slots=self.slots[rows], checksums=self.checksums[rows], reserved=reserved)

    def in_place_of_stacks(self, particles: Particles, path: Path) -> Particles:
        """The particles at this box, with the kept rows' images read from the file at `path`."""
        reader = particles.images
        rows = self.rows
        binning = particles.box / self.box
        numbers = reader.stack_numbers.copy()
        indices = reader.indices.copy()
        groups = reader.groups.copy()
        numbers[rows] = len(reader.stacks)
        indices[rows] = self.slots[rows]
        groups[rows] = len(reader.zooms)
        stacks = *reader.stacks, Stack(path.absolute(), self.layout, 0.0)
        return replace(
            particles,
            pixel_size_angstrom=particles.pixel_size_angstrom * binning,
            images=ImageReader(
                stacks, numbers, indices, groups, np.append(reader.zooms * binning, 1), self.box
            ),
        )

    def renewed(self, particles: Particles, rows: np.ndarray, path: Path, mapper: Mapper) -> "KeptImages":
        """Keep these rows. Only slots that `self` does not use are written, so it stays true."""
        slots = np.full(particles.count, -1, np.int32)
        slots[: len(self.slots)] = self.slots
        entering = rows[slots[rows] < 0]
        used = np.append(self.slots[self.rows], self.reserved)
        slots[entering] = np.setdiff1d(np.arange(len(used) + len(entering)), used)[: len(entering)]
        slots[~np.isin(np.arange(len(slots)), rows)] = -1
        checksums = np.pad(self.checksums, (0, len(slots) - len(self.slots)), constant_values=UNCHECKED)
        return KeptImages(self.box, self.mode, slots, checksums).copied(particles, entering, path, mapper)

    def copied(self, particles: Particles, rows: np.ndarray, path: Path, mapper: Mapper) -> "KeptImages":
        """Write these rows' images from their stacks into their slots."""
        layout = self.layout
        checksums = self.checksums.copy()
        batches = [rows[block] for block in blocks(len(rows), _BATCH)]
        parts = mapper(partial(_copies, layout), [particles.images[batch] for batch in batches], "Keeping")
        with writing_to(path):
            path.parent.mkdir(exist_ok=True)
        with writing_to(path), open(os.open(path, os.O_WRONLY | os.O_CREAT, 0o666), "wb") as file:
            for batch, images in zip(batches, parts, strict=True):
                for row, image in zip(batch.tolist(), images, strict=True):
                    file.seek(int(self.slots[row]) * layout.section_bytes)
                    file.write(image.data)
                    checksums[row] = zlib.crc32(image.data)
            file.flush()
            os.fsync(file.fileno())
        return replace(self, checksums=checksums)

    def inspected(self, path: Path) -> tuple["KeptImages", np.ndarray]:
        """With the checksums that the file has now, and the rows whose images may be damaged.

        Where no checksum is known, a line's length of zero bytes or a value that is no number is suspect.
        """
        layout = self.layout
        checksums = self.checksums.copy()
        suspects = []
        zeros = bytes(layout.section_bytes // self.box)
        with opened(path) as stream:
            for row in self.rows[np.argsort(self.slots[self.rows])].tolist():
                stream.seek(int(self.slots[row]) * layout.section_bytes)
                checksums[row] = zlib.crc32(image := stream.read(layout.section_bytes))
                if self.checksums[row] != UNCHECKED:
                    is_suspect = checksums[row] != self.checksums[row]
                else:
                    is_suspect = zeros in image or not np.isfinite(np.frombuffer(image, layout.dtype)).all()
                if is_suspect:
                    suspects.append(row)
        return replace(self, checksums=checksums), np.array(sorted(suspects), int)


def _copies(layout: Layout, reader: ImageReader) -> np.ndarray:
    images = reader.read(np.arange(len(reader)), layout.rows)[0]
    return np.ascontiguousarray(standardized(images) if layout.mode == HALVES else images, layout.dtype)
