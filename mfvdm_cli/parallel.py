"""How numerics hand out work without knowing whether threads or a cluster will do it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


class Mapper(Protocol):
    """Applies `function` to each item and yields the results in the items' order.

    The function must pickle (a module's function, or a `functools.partial` of one that holds the large
    shared arrays) and may be run twice for one item. It must not map in turn. `label` names the progress bar.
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


def blocks(count: int, size: int) -> list[slice]:
    """Cut `count` rows into consecutive slices of at most `size`."""
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def even_blocks(count: int, size: int) -> list[slice]:
    """An even number of like slices of at most `size`, so that of two workers neither waits long."""
    return blocks(count, max(-(-count // (2 * -(-max(count, 1) // (2 * size)))), 1))
