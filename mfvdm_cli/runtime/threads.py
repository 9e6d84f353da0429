"""Ordered mapping over the threads of one machine."""

from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from itertools import islice
from typing import Any

from mfvdm_cli.parallel import Item, Result

_GRACE_SECONDS = 3.0


def in_order(
    submit: Callable[[Item], Any], items: Sequence[Item], look_ahead: int, pending: deque[Any]
) -> Generator[Any, None, None]:
    """Yield a future for each item, with at most `look_ahead` more in `pending`: results take memory."""
    waiting = iter(items)
    pending.extend(map(submit, islice(waiting, look_ahead)))
    while pending:
        pending.extend(map(submit, islice(waiting, 1)))
        yield pending[0]
        pending.popleft()


class Threads:
    """A pool that lasts for the whole run, since a run maps hundreds of times."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._pool = ThreadPoolExecutor(count, thread_name_prefix="mfvdm")

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> Generator[Result, None, None]:
        if self._count == 1 or len(items) == 1:
            yield from map(function, items)
            return
        pending: deque[Future[Result]] = deque()

        def task(place: int) -> Result:
            return function(items[place])  # here, so that items on demand are made by the workers

        def submit(place: int) -> Future[Result]:
            return self._pool.submit(task, place)

        try:
            for future in in_order(submit, range(len(items)), 2 * self._count, pending):
                yield future.result()
        finally:
            # Tasks should stop writing before their caller cleans up, but a long one must not hold up Ctrl-C.
            wait([future for future in pending if not future.cancel()], timeout=_GRACE_SECONDS)

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)
