"""How numerical code hands out work, without knowing whether threads, processes or a cluster will do it.

The code cuts its rows into blocks, and calls `mapper(function, items)` with one item for each block. The
blocks never depend on the number of workers, so the results do not either. The mappers are in `runtime/`.
"""

import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Generic, Protocol, TypeVar

if TYPE_CHECKING:
    import numpy as np

Item = TypeVar("Item")
Result = TypeVar("Result")

# The poses or neighbour lists of this many particles stay in the CPU's cache while they are worked on.
CACHED_ROWS = 2**14


class Mapper(Protocol):
    """Something that applies a function to many items, perhaps in parallel."""

    def __call__(
        self, function: Callable[[Item], Result], items: Sequence[Item], label: str = ""
    ) -> Iterator[Result]:
        """Apply `function` to each item, and yield the results in the order of the items.

        Unless it is `Local`, the function must pickle. So it is a module's function, or a `functools.partial`
        of one that holds the large arrays which all items share. It must be safe to run twice for one item.
        A map that a task on this process's threads starts is done by that thread alone. `label` names the
        progress bar.
        """


def serial_map(
    function: Callable[[Item], Result], items: Sequence[Item], label: str = ""
) -> Iterator[Result]:
    """Apply `function` to each item on the calling thread. This is the simplest `Mapper`."""
    return map(function, items)


@dataclass(frozen=True)
class OnDemand(Sequence[Item]):
    """The items `make(key)`, each of which is made only when its turn comes.

    Making them all at once would copy the data of the whole particle set. Threads make their own items, in
    any order, and while earlier results are being stored. So `make` must change nothing, not even the state
    of a random generator, and must read no row that those results change.
    """

    make: Callable[[Any], Item]
    keys: Sequence[Any]

    def __len__(self) -> int:
        return len(self.keys)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return OnDemand(self.make, self.keys[index])
        return self.make(self.keys[index])

    def __iter__(self) -> Iterator[Item]:
        return map(self.make, self.keys)


@dataclass(frozen=True)
class Deferred(Generic[Result]):
    """Values for `count` rows that are too large to hold at once, so a worker computes those that it needs.

    The values of some rows are `compute(source(rows))`, where `rows` is a slice or an array.
    """

    count: int
    source: Callable[[Any], Any]  # This returns the little data that a worker must be sent for these rows.
    compute: Callable[[Any], Result]  # This runs on the worker, so it must pickle.

    def __len__(self) -> int:
        return self.count


@dataclass(frozen=True)
class Local(Generic[Item, Result]):
    """A function that a mapper must run on this process's own threads.

    Use it for work that is too quick to be worth sending away, or that reads or writes this process's arrays.
    """

    function: Callable[[Item], Result]

    def __call__(self, item: Item) -> Result:
        """Apply the function to one item."""
        return self.function(item)


@dataclass(frozen=True)
class Stored(Generic[Item, Result]):
    """Work in two parts: any worker computes an item's result, and a thread of this process stores it."""

    function: Callable[[Item], Result]
    items: Sequence[Item]
    store: Callable[[int, Result], Any]  # This takes the item's index and its result.

    def __call__(self, index: int) -> Any:
        """Do both parts for the item at `index`, on the calling thread."""
        result = self.function(self.items[index])
        return self.store(index, result)

    @classmethod
    def of(cls, function: Callable[[Any], Any], items: Sequence[Any]) -> "Stored[Any, Any]":
        """Split what a mapper was given into the part that can go to another process and the part that stays.

        For a plain function, the part that stays only passes the result on.
        """
        if isinstance(function, Stored):
            return function
        return Stored(function, items, store=lambda index, result: result)


def fill(
    mapper: Mapper,
    function: Callable[[Item], Result],
    items: Sequence[Item],
    store: Callable[[int, Result], None],
    label: str = "",
) -> None:
    """Compute `function(item)` for each item, and call `store(index, result)` with it.

    `store` is called on many threads at once and in any order, so each item must write to rows of its own.
    """
    for _ in mapper(Stored(function, items, store), range(len(items)), label):
        pass


def call_side_by_side(mapper: Mapper, *functions: Callable[[], Any]) -> list[Any]:
    """Call functions that take no arguments on this process's threads, and return their results in order.

    The slowest should come first, so that the threads end together.
    """
    return list(mapper(Local(operator.call), functions))


def map_blocks(
    mapper: Mapper, function: Callable[[slice], Result], count: int, size: int = CACHED_ROWS
) -> list[Result]:
    """Cut `count` rows into blocks of at most `size`, and return the result of `function` for each.

    The function runs on this process's threads. If there are no rows, it is called once, with an empty block.
    """
    row_blocks = cut_into_blocks(count, size) or [slice(0, 0)]
    return list(mapper(Local(function), row_blocks))


def map_and_join_blocks(
    mapper: Mapper, function: Callable[[slice], tuple["np.ndarray", ...]], count: int, size: int
) -> tuple["np.ndarray", ...]:
    """Call a function that returns several small arrays as `map_blocks` does, and concatenate each array."""
    import numpy as np

    arrays_by_block = map_blocks(mapper, function, count, size)
    return tuple(np.concatenate(pieces) for pieces in zip(*arrays_by_block, strict=True))


def build_by_rows(
    mapper: Mapper, function: Callable[[slice], "np.ndarray"], count: int, size: int = CACHED_ROWS
) -> "np.ndarray":
    """Build an array of `count` rows, block by block, on this process's threads.

    `function` takes a slice of at most `size` rows, and returns those rows of the array.
    """
    import numpy as np

    if count <= size:
        return function(slice(0, count))
    first_row = function(slice(0, 1))
    whole = np.empty((count, *first_row.shape[1:]), first_row.dtype)

    def fill_block(rows: slice) -> None:
        whole[rows] = function(rows)

    map_blocks(mapper, fill_block, count, size)
    return whole


def cut_into_blocks(count: int, size: int) -> list[slice]:
    """Cut `count` rows into consecutive slices of at most `size`."""
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def cut_into_even_blocks(count: int, size: int) -> list[slice]:
    """Cut `count` rows into slices of nearly equal length, and at most `size`.

    The length is chosen to give an even number of slices, so that neither of two workers waits long.
    """
    pair_count = _divide_rounding_up(max(count, 1), 2 * size)
    length = _divide_rounding_up(count, 2 * pair_count)
    return cut_into_blocks(count, max(length, 1))


def _divide_rounding_up(numerator: int, denominator: int) -> int:
    return (numerator + denominator - 1) // denominator
