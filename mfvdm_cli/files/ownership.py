"""Locks on output folders, and temporary folders that do not outlast their process for long.

Both rest on `flock`, which the operating system releases however a process dies. A temporary folder whose
lock is free has therefore been abandoned, and the next run may remove it.
"""

import errno
import fcntl
import glob
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from mfvdm_cli.errors import MfvdmError

# The folder, within a locked one, that collects the files which will replace its results.
STAGING_NAME = ".mfvdm-next"
# A temporary folder is called PREFIX + host + "@" + random letters. It holds its lock and a folder "files".
_TEMPORARY_PREFIX = ".mfvdm-temporary-"
_LOCK_NAME = ".mfvdm-lock"


class FolderBusy(MfvdmError):
    """Another process holds the folder's lock."""


@contextmanager
def lock_folder(folder: Path, warn: Callable[[str], None]) -> Iterator[None]:
    """Keep other runs out of `folder` for the length of the block."""
    with _hold_lock(folder) as is_locked:
        if not is_locked:
            warn(f"The file system of {folder} has no locks. Take care that no second run writes there.")
        yield


@contextmanager
def make_temporary_folder(parent: Path) -> Iterator[Path]:
    """Yield an empty folder below `parent`, and remove it at the end.

    If the process is killed, the next call for the same `parent` removes it.
    """
    remove_abandoned(parent)
    while True:
        holder = Path(tempfile.mkdtemp(prefix=f"{_TEMPORARY_PREFIX}{_get_host_name()}@", dir=parent))
        had_lock = False
        try:
            with _hold_lock(holder):
                had_lock = True
                try:
                    (holder / "files").mkdir()
                    yield holder / "files"
                    return
                finally:
                    shutil.rmtree(holder / "files", ignore_errors=True)
        except (FolderBusy, FileNotFoundError):
            # Until it is locked, another process may take the new folder for abandoned. Then try again.
            if had_lock:
                raise
        finally:
            with suppress(OSError):
                holder.rmdir()


def remove_abandoned(parent: Path, *, of_any_host: bool = False) -> None:
    """Remove this user's temporary folders in `parent` whose processes have died.

    Those of other hosts are spared by default, because some cluster file systems do not share locks between
    hosts.
    """
    host = "*" if of_any_host else glob.escape(_get_host_name())
    for holder in list(parent.glob(f"{_TEMPORARY_PREFIX}{host}@*")):
        with suppress(OSError, FolderBusy):
            if holder.is_symlink() or holder.stat().st_uid != os.getuid():
                continue
            with _hold_lock(holder) as is_locked:
                if is_locked:
                    shutil.rmtree(holder / "files", ignore_errors=True)
            if is_locked:
                holder.rmdir()


def remove_temporary_names(message: str) -> str:
    """Remove the names of temporary folders from the paths in a message.

    A staged file then goes by the path that it would have had in the end, which is the one the user knows.
    """
    temporary_part = rf"/{re.escape(_TEMPORARY_PREFIX)}[^/]*@\w+(/files)?"
    staging_part = rf"/{re.escape(STAGING_NAME)}\b"
    return re.sub(f"{temporary_part}|{staging_part}", "", message)


@contextmanager
def _hold_lock(folder: Path) -> Iterator[bool]:
    """Lock `folder` for the length of the block. Yield False if the file system has no locks."""
    path = folder / _LOCK_NAME
    while True:
        with open(path, "ab") as file:
            is_locked = _take_lock(file, folder)
            if not _is_same_file(path, file):
                # The previous holder removed the lock file after we opened it and before we locked it.
                continue
            try:
                yield is_locked
            finally:
                path.unlink(missing_ok=True)
            return


def _take_lock(file: BinaryIO, folder: Path) -> bool:
    """Lock `file` without waiting. Return False if the file system has no locks, and raise if it is taken."""
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno not in (errno.EAGAIN, errno.EACCES):
            return False
        raise FolderBusy(
            f"Another run is writing {folder}. Wait for it, or choose another with -o."
        ) from None
    return True


def _is_same_file(path: Path, file: BinaryIO) -> bool:
    """Tell whether `path` still leads to the open `file`."""
    try:
        return os.path.samestat(path.stat(), os.fstat(file.fileno()))
    except FileNotFoundError:
        return False


def _get_host_name() -> str:
    return os.uname().nodename
