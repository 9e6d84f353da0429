"""Locks and temporary folders that end with their process, however it dies."""

import errno
import fcntl
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from mfvdm_cli.errors import MfvdmError

_PREFIX = ".mfvdm-temporary-"
_LOCK_NAME = ".mfvdm-lock"


class FolderBusy(MfvdmError):
    """Another process holds the folder's lock."""


class LocksUnsupported(Exception):
    """The file system keeps no locks, as some cluster mounts do not."""


def try_lock(file: BinaryIO) -> bool:
    """Take the lock of `file` unless another holds it. The kernel frees it when its holder dies."""
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            return False
        raise LocksUnsupported from error
    return True


@contextmanager
def locked_folder(folder: Path, warn: Callable[[str], None]) -> Iterator[None]:
    """Keep other runs out of `folder` for the length of the block."""
    path = folder / _LOCK_NAME
    while True:
        with open(path, "ab") as lock:
            try:
                if not try_lock(lock):
                    raise FolderBusy(
                        f"Another run is writing {folder}. Wait for it, or choose another with -o."
                    )
            except LocksUnsupported:
                warn(f"The file system of {folder} has no locks. Take care that no second run writes there.")
            if not _still_names(path, lock):  # its last holder removed it between our open and our lock
                continue
            try:
                yield
            finally:
                path.unlink(missing_ok=True)
            return


def _still_names(path: Path, file: BinaryIO) -> bool:
    try:
        return os.path.samestat(path.stat(), os.fstat(file.fileno()))
    except FileNotFoundError:
        return False


@contextmanager
def temporary_folder(parent: Path) -> Iterator[Path]:
    """An empty folder below `parent`, removed at the end or, after a kill, by the next call."""
    remove_abandoned(parent)
    holder = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=parent))
    try:
        with open(holder / "claim", "wb") as owner:
            with suppress(LocksUnsupported):
                try_lock(owner)
            # Only now may a sweep see it: before, it would have looked abandoned.
            os.rename(holder / "claim", holder / f"owner-{_host()}")
            (holder / "files").mkdir()
            yield holder / "files"
    finally:
        _remove(holder)


def remove_abandoned(parent: Path, *, of_any_host: bool = False) -> None:
    """Remove the temporary folders of dead processes.

    Another host's are spared by default, because some cluster file systems do not share locks between hosts.
    """
    for owner_path in list(parent.glob(f"{_PREFIX}*/owner-*")):
        if not of_any_host and owner_path.name != f"owner-{_host()}":
            continue
        with suppress(OSError, LocksUnsupported):
            with open(owner_path, "r+b") as owner:
                abandoned = try_lock(owner)
            if abandoned:
                _remove(owner_path.parent)


def _host() -> str:
    return os.uname().nodename


def _remove(holder: Path) -> None:
    # The owner's mark goes last, so that a removal cut short is finished by the next sweep.
    shutil.rmtree(holder / "files", ignore_errors=True)
    shutil.rmtree(holder, ignore_errors=True)
