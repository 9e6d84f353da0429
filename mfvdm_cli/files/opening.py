"""Opening a user's file so that whatever goes wrong becomes one message."""

import stat
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedReader
from pathlib import Path

from mfvdm_cli.errors import MfvdmError


@contextmanager
def open_regular_file(path: Path, max_bytes: int | None = None) -> Iterator[BufferedReader]:
    """Open a file for reading bytes, after checking that it is a regular file, not empty and not too large.

    A system error or a lack of memory within the block becomes an `MfvdmError` that names the file.
    """
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            kind = "a folder" if stat.S_ISDIR(status.st_mode) else "a pipe or device"
            raise MfvdmError(f"{path} is {kind}. Give the path of a file.")
        if status.st_size == 0:
            raise MfvdmError(f"{path} is empty. Copy or write it again.")
        if max_bytes is not None and status.st_size > max_bytes:
            raise MfvdmError(
                f"{path} has {status.st_size:,} bytes; the limit is {max_bytes:,}. Split it into parts."
            )
        with path.open("rb") as stream:
            yield stream
    except OSError as error:
        raise MfvdmError(f"Cannot read {path}: {error.strerror or error}. Check the file.") from error
    except MemoryError:
        raise MfvdmError(f"There is not enough memory to read {path}. Allow more, or split it.") from None
