"""Runs a function over many items on the threads of this process, and returns the results in order."""

import threading
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from itertools import islice
from typing import Any

from mfvdm_cli.parallel import Item, Result

# When a map ends early, running tasks get this long to finish. They should stop writing before their caller
# cleans up, but a long task must not hold up Ctrl-C.
_GRACE_SECONDS = 3.0
# So many tasks are submitted in advance for each thread, so that no thread waits for work.
_TASKS_AHEAD_PER_THREAD = 2


def submit_in_order(
    submit: Callable[[Item], Any], items: Sequence[Item], look_ahead: int, pending: deque[Any]
) -> Generator[Any, None, None]:
    """Submit the items one by one, and yield their futures in order.

    At most `look_ahead` items are submitted beyond the one that is yielded, because results take memory. The
    futures that are still open are kept in `pending`, so that the caller can cancel them.
    """
    waiting = iter(items)
    pending.extend(map(submit, islice(waiting, look_ahead)))
    while pending:
        pending.extend(map(submit, islice(waiting, 1)))
        yield pending[0]
        pending.popleft()


class Threads:
    """A pool of threads. It lasts for the whole run, since a run maps hundreds of times."""

    def __init__(self, count: int) -> None:
        self._thread_count = count
        self._this_thread = threading.local()
        self._pool = ThreadPoolExecutor(count, thread_name_prefix="mfvdm", initializer=self._mark_own_thread)

    def _mark_own_thread(self) -> None:
        self._this_thread.is_in_pool = True

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> Generator[Result, None, None]:
        """Apply `function` to each item, and yield the results in the order of the items."""
        # A task that waited for the pool would wait for ever once all the pool's threads did so.
        is_within_task = getattr(self._this_thread, "is_in_pool", False)
        if self._thread_count == 1 or len(items) == 1 or is_within_task:
            yield from map(function, items)
            return
        pending: deque[Future[Result]] = deque()

        def compute(index: int) -> Result:
            # The item is looked up here, so that the pool's threads make the items of an `OnDemand`.
            return function(items[index])

        def submit(index: int) -> Future[Result]:
            return self._pool.submit(compute, index)

        look_ahead = _TASKS_AHEAD_PER_THREAD * self._thread_count
        try:
            for future in submit_in_order(submit, range(len(items)), look_ahead, pending):
                yield future.result()
        finally:
            # Only a task that has not started can be cancelled.
            started = [future for future in pending if not future.cancel()]
            wait(started, timeout=_GRACE_SECONDS)

    def close(self) -> None:
        """Cancel the tasks that have not started, and end the threads without waiting for them."""
        self._pool.shutdown(wait=False, cancel_futures=True)
