"""Adding up the results of many tasks, as far as possible on the workers that computed them.

A task's sums can be far larger than its input, so a worker in another process should add those of its own
tasks before it sends them. But floating-point sums depend on their order, and results must not depend on
how the tasks were bundled. So the terms are always added along the same binary tree: term 0 to term 1, term
2 to term 3, then those two sums, and so on. A worker adds whichever whole branches it holds.
"""

import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, Generic, NamedTuple, TypeVar

from mfvdm_cli.parallel import Item, Mapper, OnDemand, Result, Stored

Term = TypeVar("Term")  # Anything that can be added with +.


class Branch(NamedTuple):
    """The sum of `size` consecutive terms of one total. `size` is a power of two that divides `first`."""

    total: int
    first: int
    size: int
    value: Any


def join_branches(branches: Iterable[Branch]) -> list[Branch]:
    """Add up consecutive branches for as long as two of them are the halves of a larger one."""
    joined: list[Branch] = []
    for branch in branches:
        while joined and _are_halves(joined[-1], branch):
            left = joined.pop()
            branch = Branch(left.total, left.first, 2 * left.size, left.value + branch.value)
        joined.append(branch)
    return joined


def _are_halves(left: Branch, right: Branch) -> bool:
    is_left_half = left.first % (2 * left.size) == 0
    is_beside = (right.total, right.first) == (left.total, left.first + left.size)
    return is_left_half and is_beside and left.size == right.size


@dataclass(frozen=True)
class Summed(Generic[Item, Result, Term]):
    """A function that returns a result and a term, in the form that lets a worker add up the terms."""

    function: Callable[[Item], tuple[Result, Term]]

    def __call__(self, task: tuple[int, int, Item]) -> tuple[Result, list[Branch]]:
        """Compute one item, which comes with the number of its total and its place among that one's terms."""
        total, place, item = task
        result, term = self.function(item)
        return result, [Branch(total, place, 1, term)]

    @staticmethod
    def condense(outputs: list[tuple[Result, list[Branch]]]) -> list[tuple[Result, list[Branch]]]:
        """Add up the branches of consecutive tasks. The sums travel with the last task's result."""
        joined = join_branches(branch for _, branches in outputs for branch in branches)
        *earlier_results, last_result = (result for result, _ in outputs)
        return [*((result, []) for result in earlier_results), (last_result, joined)]


def sum_tasks(
    mapper: Mapper,
    function: Callable[[Item], tuple[Result, Term]],
    items: Sequence[Item],
    term_counts: Sequence[int],
    store: Callable[[int, Result], None] | None = None,
    label: str = "",
) -> list[Term | None]:
    """Compute a result and a term for each item, and add the terms into one or more totals.

    Each total takes the next so many items as `term_counts` says, and is None if that is 0. The results go
    to `store`, as in `parallel.fill`.
    """
    places = [(total, place) for total, count in enumerate(term_counts) for place in range(count)]
    tasks = OnDemand(lambda index: (*places[index], items[index]), range(len(items)))

    def store_result(index: int, output: tuple[Result, list[Branch]]) -> list[Branch]:
        result, branches = output
        if store is not None:
            store(index, result)
        return branches

    branches_by_task = mapper(Stored(Summed(function), tasks, store_result), range(len(items)), label)
    values_by_total: list[list[Term]] = [[] for _ in term_counts]
    for branch in join_branches(branch for branches in branches_by_task for branch in branches):
        values_by_total[branch.total].append(branch.value)
    return [reduce(operator.add, values) if values else None for values in values_by_total]
