"""How numerics hand out work without knowing whether threads or a cluster will do it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Generic, Protocol, TypeVar

if TYPE_CHECKING:
    import numpy as np

Item = TypeVar("Item")
Result = TypeVar("Result")

CACHED_ROWS = 2**14  # of a set's poses or lists; work on so many stays in the cache


class Mapper(Protocol):
    """Applies `function` to each item and yields the results in the items' order.

    The function must pickle (a module's function, or a `functools.partial` of one that holds the large
    shared arrays), unless it is `Local`, and may be run twice for one item. It must not map in turn. `label`
    names the progress bar.
    """

    def __call__(
        self, function: Callable[[Item], Result], items: Sequence[Item], label: str = ""
    ) -> Iterator[Result]: ...


def serial_map(
    function: Callable[[Item], Result], items: Sequence[Item], label: str = ""
) -> Iterator[Result]:
    """The mapper that does all work on the calling thread."""
    return map(function, items)


@dataclass(frozen=True)
class OnDemand(Sequence[Item]):
    """The items `make(key)`, each made when its turn comes: together they would copy a whole set.

    Threads make their own items, in any order and while earlier results are being taken in. So `make` must
    change nothing, not even a random generator, and read no row that those results change.
    """

    make: Callable[[Any], Item]
    keys: Sequence[Any]

    def __len__(self) -> int:
        return len(self.keys)

    def __getitem__(self, index: Any) -> Any:
        return (
            OnDemand(self.make, self.keys[index]) if isinstance(index, slice) else self.make(self.keys[index])
        )

    def __iter__(self) -> Iterator[Item]:
        return map(self.make, self.keys)


@dataclass(frozen=True)
class Deferred(Generic[Result]):
    """Values for `count` rows that are never held whole: the worker that needs some computes them."""

    count: int
    source: Callable[[Any], Any]  # for a slice or an array of rows, the little that a worker must be sent
    compute: Callable[[Any], Result]  # from that; it must pickle, as a mapper's function does

    def __len__(self) -> int:
        return self.count


@dataclass(frozen=True)
class Local(Generic[Item, Result]):
    """A function for the threads of this process alone: it is quick, or works on this process's arrays."""

    function: Callable[[Item], Result]

    def __call__(self, item: Item) -> Result:
        return self.function(item)


@dataclass(frozen=True)
class Stored(Generic[Item, Result]):
    """A function of an item's place. Any worker computes the result; a thread of this process keeps it."""

    function: Callable[[Item], Result]
    items: Sequence[Item]
    store: Callable[[int, Result], Any]

    def __call__(self, place: int) -> Any:
        return self.store(place, self.function(self.items[place]))

    @classmethod
    def of(cls, function: Callable[[Any], Any], items: Sequence[Any]) -> "Stored[Any, Any]":
        """What a mapper was given, in the parts that go to another process and the part that stays."""
        return function if isinstance(function, Stored) else Stored(function, items, lambda _, result: result)


def fill(
    mapper: Mapper,
    function: Callable[[Item], Result],
    items: Sequence[Item],
    store: Callable[[int, Result], None],
    label: str = "",
) -> None:
    """Call `store(place, result)` for each item, on many threads and in any order: each has its own rows."""
    for _ in mapper(Stored(function, items, store), range(len(items)), label):
        pass


def for_blocks(
    mapper: Mapper, function: Callable[[slice], Result], count: int, size: int = CACHED_ROWS
) -> list[Result]:
    """A `Local` function of each block of `count` rows. No rows make one empty block."""
    return list(mapper(Local(function), blocks(count, size) or [slice(0, 0)]))


def joined_blocks(
    mapper: Mapper, function: Callable[[slice], tuple["np.ndarray", ...]], count: int, size: int
) -> tuple["np.ndarray", ...]:
    """As `for_blocks`, with each of the function's small arrays joined."""
    import numpy as np

    return tuple(map(np.concatenate, zip(*for_blocks(mapper, function, count, size), strict=True)))


def by_rows(
    mapper: Mapper, function: Callable[[slice], "np.ndarray"], count: int, size: int = CACHED_ROWS
) -> "np.ndarray":
    """One array of the rows that a `Local` function gives for each block."""
    import numpy as np

    if count <= size:
        return function(slice(0, count))
    like = function(slice(0, 1))
    whole = np.empty((count, *like.shape[1:]), like.dtype)
    for_blocks(mapper, lambda rows: whole.__setitem__(rows, function(rows)), count, size)
    return whole


def blocks(count: int, size: int) -> list[slice]:
    """Cut `count` rows into consecutive slices of at most `size`."""
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def even_blocks(count: int, size: int) -> list[slice]:
    """An even number of like slices of at most `size`, so that of two workers neither waits long."""
    return blocks(count, max(-(-count // (2 * -(-max(count, 1) // (2 * size)))), 1))
