"""A task for another process: a bundle of a map's items, and how a worker computes it."""

import functools
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mfvdm_cli.runtime.allocator import keep_freed_memory
from mfvdm_cli.runtime.blas import pin_blas
from mfvdm_cli.runtime.parcels import Parcel

_FEWEST_BUNDLED = 2


def bundles(count: int, slots: int, most: int) -> list[slice]:
    """Groups of consecutive items. Each round takes half of the rest, so that workers finish together."""
    groups = []
    start = 0
    fewest = min(max(count // slots, 1), _FEWEST_BUNDLED)
    while start < count:
        size = min(max((count - start) // (2 * slots), fewest), most)
        stop = min(start + size * slots, count)
        groups += [slice(first, min(first + size, stop)) for first in range(start, stop, size)]
        start = stop
    return groups


@functools.cache
def _set_up_worker() -> None:
    pin_blas()
    keep_freed_memory()


_OPENING = threading.Lock()
_opened: dict[str, Callable[[Any], Any]] = {}  # The latest function, which a worker's threads share.


def computed(name: str, folder: Path | None, items: Parcel, packed_function: Parcel) -> Parcel:
    """The results for a list of items. A function is unpacked once for each `name`."""
    with _OPENING:
        _set_up_worker()
        if name not in _opened:
            _opened.clear()
            _opened[name] = packed_function.value()
        function = _opened[name]
    return Parcel.of([function(item) for item in items.value()], lambda: folder)
