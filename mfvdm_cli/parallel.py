"""How numerics hand out work without knowing whether threads or a cluster will do it."""

from collections.abc import Callable, Iterator, Sequence
from typing import Protocol, TypeVar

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


def blocks(count: int, size: int) -> list[slice]:
    """Cut `count` rows into consecutive slices of at most `size`."""
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def even_blocks(count: int, size: int) -> list[slice]:
    """An even number of like slices of at most `size`, so that of two workers neither waits long."""
    return blocks(count, max(-(-count // (2 * -(-max(count, 1) // (2 * size)))), 1))
