"""Tasks for worker processes and Dask workers. A task is a bundle of consecutive items of one map."""

import functools
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mfvdm_cli.runtime.allocator import keep_freed_memory
from mfvdm_cli.runtime.blas import pin_blas
from mfvdm_cli.runtime.parcels import Parcel
from mfvdm_cli.summing import Summed

# Every task has a fixed cost, so bundles do not shrink below this size unless a worker would be left idle.
_SMALLEST_BUNDLE = 2

# In a worker, this holds the function of the latest map under that map's ID. The worker's threads share it.
_unpacked_functions: dict[str, Callable[[Any], Any]] = {}
_unpacking_lock = threading.Lock()


def bundle_items(item_count: int, worker_threads: int, largest_bundle: int) -> list[slice]:
    """Cut `item_count` items into bundles of consecutive items.

    The bundles are made in rounds of one for each worker thread. A round takes half of the items that are
    left, as far as `largest_bundle` allows. So the last bundles are small, and the workers finish together.
    """
    items_per_thread = max(item_count // worker_threads, 1)
    smallest_bundle = min(items_per_thread, _SMALLEST_BUNDLE)
    bundles = []
    round_start = 0
    while round_start < item_count:
        items_left = item_count - round_start
        size = max(items_left // (2 * worker_threads), smallest_bundle)
        size = min(size, largest_bundle)
        # A worker can add up the results of a bundle best if its size is a power of two; see `summing.py`.
        size = 2 ** (size.bit_length() - 1)
        round_stop = min(round_start + size * worker_threads, item_count)
        for first in range(round_start, round_stop, size):
            bundles.append(slice(first, min(first + size, round_stop)))
        round_start = round_stop
    return bundles


def compute_bundle(map_id: str, shared_folder: Path | None, items: Parcel, packed_function: Parcel) -> Parcel:
    """Apply a map's function to a list of items, and pack the list of results. This runs in a worker.

    The function may hold large arrays, so it is unpacked only once for each `map_id`. Large results are
    written to `shared_folder`, if there is one.
    """
    with _unpacking_lock:
        _set_up_worker_once()
        if map_id not in _unpacked_functions:
            _unpacked_functions.clear()
            _unpacked_functions[map_id] = packed_function.value()
        function = _unpacked_functions[map_id]
    results = [function(item) for item in items.value()]
    if isinstance(function, Summed):
        results = function.condense(results)
    return Parcel.pack(results, lambda: shared_folder)


@functools.cache
def _set_up_worker_once() -> None:
    pin_blas()
    keep_freed_memory()
