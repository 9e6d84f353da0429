"""Keeping local copies of stacks that lie on a network disk, so that each crosses the network only once.

A run reads the stacks again whenever it moves to finer pixels. The first pass over the images therefore
writes what it reads to the temporary folder, if that is a local disk with room to spare. A copy is a sparse
file in which each image has the same offset as in its stack, so images that no row names take no space.
"""

import os
import re
import shutil
import uuid
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from hashlib import sha256
from pathlib import Path
from typing import BinaryIO

import numpy as np

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.scratch import explain_lost_scratch

# Linux lists the mounted file systems here. Without this file, no disk counts as remote.
_MOUNT_TABLE = Path("/proc/self/mounts")
_NETWORK_FILE_SYSTEMS = re.compile(
    r"nfs4?|cifs|smb3|lustre|gpfs|beegfs|ceph|panfs|wekafs|afs|9p|fuse\.(sshfs|glusterfs|ceph|s3fs|rclone)"
)
# A copy on these would use up the job's memory.
_MEMORY_FILE_SYSTEMS = ("tmpfs", "ramfs")
# The copies may take this share of the free space. The rest is for the prepared images, and for other jobs.
_MOST_FREE_SHARE = 0.5


class _Lease:
    """An object that removes a folder once nothing refers to it. A worker's copy of it removes nothing."""

    def __init__(self, folder: Path) -> None:
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)


@dataclass(frozen=True)
class LocalCopies:
    """A temporary folder of copies of stacks. It lasts as long as this object or a successor of it does."""

    folder: Path
    lease: _Lease
    is_complete: bool = False  # Until the copies hold the image of every row, they are written and not read.

    @classmethod
    def start_in(cls, scratch_folder: Path) -> "LocalCopies":
        """Make an empty folder for the copies."""
        folder = scratch_folder / f"{uuid.uuid4().hex}.stacks"
        with explain_lost_scratch(scratch_folder):
            folder.mkdir()
        return cls(folder, _Lease(folder))

    def completed(self) -> "LocalCopies":
        """Return the same copies, marked as ready to be read."""
        return replace(self, is_complete=True)

    def name_copy(self, stack_path: Path) -> Path:
        """Return the path of a stack's copy."""
        return self.folder / sha256(os.fsencode(stack_path)).hexdigest()

    @contextmanager
    def open_for_reading(self, stack_path: Path) -> Iterator[BinaryIO]:
        """Open a stack's copy."""
        path = self.name_copy(stack_path)
        with explain_lost_scratch(path), path.open("rb") as file:
            yield file

    def store(self, stack_path: Path, offsets: np.ndarray, pieces: np.ndarray) -> None:
        """Write the (m, size) bytes of m images to their (m,) offsets in a stack's copy."""
        path = self.name_copy(stack_path)
        try:
            with open(os.open(path, os.O_WRONLY | os.O_CREAT, 0o600), "wb") as file:
                for offset, piece in zip(offsets.tolist(), pieces, strict=True):
                    file.seek(offset)
                    file.write(piece.data)
        except OSError as error:
            raise MfvdmError(
                f"Cannot keep a temporary copy of {stack_path} in {self.folder.parent.parent}: "
                f"{error.strerror}. Name another folder with --scratch."
            ) from error


def is_worth_copying(stack_paths: Sequence[Path], size_bytes: int, scratch_folder: Path) -> bool:
    """Tell whether some stack is on a network disk, and the temporary folder is on a local one with room."""
    file_systems = _read_file_systems()
    scratch_system = _find_file_system(scratch_folder, file_systems)
    if _NETWORK_FILE_SYSTEMS.fullmatch(scratch_system) or scratch_system in _MEMORY_FILE_SYSTEMS:
        return False
    # The stacks of one folder are taken to lie on one disk, which saves following thousands of links.
    one_stack_per_folder = {path.parent: path for path in stack_paths}.values()
    stack_systems = {_find_file_system(path, file_systems) for path in one_stack_per_folder}
    if not any(map(_NETWORK_FILE_SYSTEMS.fullmatch, stack_systems)):
        return False
    return size_bytes <= _MOST_FREE_SHARE * shutil.disk_usage(scratch_folder).free


def _read_file_systems() -> dict[Path, str]:
    """Return the type of file system at each mount point. Of two mounts at one point, the later counts."""
    try:
        lines = _MOUNT_TABLE.read_bytes().splitlines()
    except OSError:
        return {}
    file_systems = {}
    for line in lines:
        _, escaped_point, file_system, *_ = line.split()
        # The table writes spaces and backslashes as octal codes.
        point = re.sub(rb"\\([0-7]{3})", lambda code: bytes([int(code[1], 8)]), escaped_point)
        file_systems[Path(os.fsdecode(point))] = os.fsdecode(file_system)
    return file_systems


def _find_file_system(path: Path, file_systems: dict[Path, str]) -> str:
    """Return the type of file system that holds a path, or an empty text if it is unknown."""
    real_path = path.resolve()
    for point in (real_path, *real_path.parents):
        if point in file_systems:
            return file_systems[point]
    return ""
