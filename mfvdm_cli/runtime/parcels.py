"""Packs values for sending to another process or node. Large values travel through a shared folder."""

import io
import pickle
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, Protocol

# A value above this size is sent as a file. Dask's scheduler would copy it several times, and hold on to it.
LARGEST_MESSAGE_BYTES = 2**17


class SharedFolderGetter(Protocol):
    """How a pool of workers asks for the folder through which large parcels travel."""

    def __call__(self, *, create: bool) -> Path | None:
        """Return a folder that all workers see, or None. With `create`, try to make it if there is none."""


def pickle_in_parts(value: object) -> list[memoryview]:
    """Pickle a value without copying its arrays. Return the pickle, and then a view of each array's bytes."""
    arrays: list[pickle.PickleBuffer] = []
    head = pickle.dumps(value, pickle.HIGHEST_PROTOCOL, buffer_callback=arrays.append)
    return [memoryview(head), *(array.raw() for array in arrays)]


def count_pickled_bytes(value: object) -> int:
    """Count the bytes that sending this value would take."""
    return sum(part.nbytes for part in pickle_in_parts(value))


class Parcel:
    """A pickled value and its arrays, ready to be sent.

    This is not a dataclass, because Dask would search the fields of one for tasks and keys.
    """

    def __init__(self, sizes: tuple[int, ...], content: bytes | Path) -> None:
        """Keep the parts' `sizes` in bytes, and their `content`: the parts joined, or a file of them."""
        self.sizes = sizes
        self.content = content

    @classmethod
    def pack(cls, value: object, get_folder: Callable[[], Path | None]) -> "Parcel":
        """Pack a value. A large one is written to a file in the shared folder that `get_folder` returns.

        `get_folder` is called only for a large value. If there is no such folder, or no room in it, the
        parcel holds the bytes itself.
        """
        return cls.pack_parts(pickle_in_parts(value), get_folder)

    @classmethod
    def pack_parts(cls, parts: list[memoryview], get_folder: Callable[[], Path | None]) -> "Parcel":
        """Pack a value that `pickle_in_parts` has already pickled, as `pack` does."""
        sizes = tuple(part.nbytes for part in parts)
        folder = get_folder() if sum(sizes) > LARGEST_MESSAGE_BYTES else None
        if folder is not None:
            path = folder / f"{uuid.uuid4().hex}.parcel"
            parcel = cls(sizes, path)
            try:
                with path.open("wb") as file:
                    file.writelines(parts)
                return parcel
            except OSError:
                parcel.discard()
        return cls(sizes, b"".join(parts))

    def value(self) -> Any:
        """Unpack the value. Its arrays are writable, and start on cache lines, which suits the kernels."""
        import numpy as np

        from mfvdm_cli.files.scratch import explain_lost_scratch, lost_scratch
        from mfvdm_cli.kernels.lanes import allocate_aligned_zeros

        parts = [allocate_aligned_zeros((size,), np.uint8).data for size in self.sizes]
        if isinstance(self.content, Path):
            with explain_lost_scratch(self.content), self.content.open("rb") as file:
                sizes_read = tuple(file.readinto(part) for part in parts)
                if sizes_read != self.sizes:
                    raise lost_scratch(self.content, "is cut short")
        else:
            stream = io.BytesIO(self.content)
            for part in parts:
                stream.readinto(part)
        return pickle.loads(parts[0], buffers=parts[1:])

    def discard(self) -> None:
        """Delete the parcel's file, if it has one."""
        if isinstance(self.content, Path):
            with suppress(OSError):
                self.content.unlink()
