"""Values serialised for transfer within a cluster. Large ones go through a shared folder."""

import io
import pickle
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

LARGEST_MESSAGE_BYTES = 2**17  # the scheduler would copy a larger one several times, and hold it


def pickled_parts(value: object) -> list[memoryview]:
    """The arrays stay where they lie, so that this copies none of them."""
    arrays: list[pickle.PickleBuffer] = []
    head = pickle.dumps(value, pickle.HIGHEST_PROTOCOL, buffer_callback=arrays.append)
    return [memoryview(head), *(array.raw() for array in arrays)]


def pickled_bytes(value: object) -> int:
    return sum(part.nbytes for part in pickled_parts(value))


class Parcel:
    """A pickle and its arrays. No dataclass, since Dask would search that for tasks and keys."""

    def __init__(self, sizes: tuple[int, ...], content: bytes | Path) -> None:
        # the former in bytes
        self.sizes = sizes
        self.content = content

    @classmethod
    def of(cls, value: object, folder: Callable[[], Path | None]) -> "Parcel":
        """`folder` is asked only for a large value. Without one, or room in it, the value is sent as is."""
        return cls.of_parts(pickled_parts(value), folder)

    @classmethod
    def of_parts(cls, parts: list[memoryview], folder: Callable[[], Path | None]) -> "Parcel":
        sizes = tuple(part.nbytes for part in parts)
        if sum(sizes) > LARGEST_MESSAGE_BYTES and (place := folder()) is not None:
            parcel = cls(sizes, path := place / f"{uuid.uuid4().hex}.parcel")
            with suppress(OSError):
                with path.open("wb") as file:
                    file.writelines(parts)
                return parcel
            parcel.discard()
        return cls(sizes, b"".join(parts))

    def value(self) -> Any:
        """With writable arrays that start on cache lines, as the kernels like them."""
        import numpy as np

        from mfvdm_cli.files.scratch import lost_scratch, using_scratch
        from mfvdm_cli.kernels.lanes import aligned_zeros

        parts = [aligned_zeros((size,), np.uint8).data for size in self.sizes]
        if isinstance(self.content, Path):
            with using_scratch(self.content), self.content.open("rb") as file:
                if tuple(map(file.readinto, parts)) != self.sizes:
                    raise lost_scratch(self.content, "is cut short")
        else:
            stream = io.BytesIO(self.content)
            for part in parts:
                stream.readinto(part)
        return pickle.loads(parts[0], buffers=parts[1:])

    def discard(self) -> None:
        if isinstance(self.content, Path):
            with suppress(OSError):
                self.content.unlink()
