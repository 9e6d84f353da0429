"""Runs a function over many items on the workers of a Dask cluster, and returns the results in order.

Dask waits for ever on a silent port, a missing scheduler file or a cluster that has lost its workers. Much of
this module turns those waits into errors that say what to do.
"""

import copy
import functools
import json
import logging
import os
import threading
import time
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError, Future
from contextlib import ExitStack, contextmanager, suppress
from itertools import cycle
from pathlib import Path
from typing import Any

from mfvdm_cli import __version__
from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.parallel import Item, Local, Result, Stored
from mfvdm_cli.runtime.parcels import LARGEST_MESSAGE_BYTES, Parcel, SharedFolderGetter
from mfvdm_cli.runtime.tasks import bundle_items, compute_bundle
from mfvdm_cli.runtime.threads import Threads, submit_in_order

# How long to wait for the scheduler, or for its file.
CONNECT_SECONDS = 5.0
# How long to wait for a first worker to join.
FIRST_WORKER_SECONDS = 15.0
# How long to wait once all workers have died. Dask's nanny, or a batch queue, may yet replace one.
LAST_WORKER_SECONDS = 60.0
# How long to wait for the scheduler to list its workers. It answers late while it passes on gigabytes.
_ANSWER_SECONDS = 300.0
_POLL_SECONDS = 0.2
# So many tasks are submitted in advance for each worker thread, which hides the round trip to the scheduler.
_TASKS_AHEAD_PER_THREAD = 4
# At most this many items make one task. They are bundled because each task costs Dask some 10 ms.
_LARGEST_BUNDLE = 32


class Cluster:
    """A connection to a Dask scheduler. Closing it leaves the cluster running."""

    def __init__(self, address: str, get_shared_folder: SharedFolderGetter, threads: int) -> None:
        """Connect to the scheduler at `address`. This process does `Local` work on `threads` threads."""
        self._threads = Threads(threads)
        self._address = address
        self._get_shared_folder = get_shared_folder
        self._resources = ExitStack()
        self._client = self._resources.enter_context(_open_quiet_client(address))

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> Generator[Result, None, None]:
        """Apply `function` to each item, and yield the results in the order of the items."""
        if len(items) <= 1 or isinstance(function, Local):
            yield from self._threads.map(function, items)
            return
        work = Stored.of(function, items)
        pending: deque[Any] = deque()
        # These files are kept until the map ends, because a task runs again if its worker dies.
        parcels_in_files: list[Parcel] = []

        def pack(value: object) -> Parcel:
            parcel = Parcel.pack(value, lambda: self._get_shared_folder(create=True))
            if isinstance(parcel.content, Path):
                parcels_in_files.append(parcel)
            return parcel

        try:
            slots = self.wait_for_worker_slots(LAST_WORKER_SECONDS)
            submit_items = self._make_submitter(pack(work.function), slots)

            def submit_bundle(bundle: slice) -> Any:
                return submit_items(pack(list(work.items[bundle])))

            bundles = bundle_items(len(items), len(slots), _LARGEST_BUNDLE)
            look_ahead = _TASKS_AHEAD_PER_THREAD * len(slots)
            futures = submit_in_order(submit_bundle, bundles, look_ahead, pending)
            for future, bundle in zip(futures, bundles, strict=True):
                packed_results = self._fetch_result(future)
                results = packed_results.value()
                packed_results.discard()
                yield from (work.store(index, result) for index, result in enumerate(results, bundle.start))
        finally:
            # Dask drops the tasks whose futures are gone.
            pending.clear()
            for parcel in parcels_in_files:
                parcel.discard()

    def wait_for_worker_slots(self, patience_seconds: float) -> list[str]:
        """Wait until the cluster has a worker, and list each worker's address once for each of its threads.

        The workers take turns in the list, so that a few tasks are spread over all of them.
        """
        deadline = time.monotonic() + patience_seconds
        threads_by_worker = self._count_worker_threads()
        while not threads_by_worker:
            if time.monotonic() >= deadline:
                raise MfvdmError(
                    f"The Dask scheduler at {self._address} has had no workers for {patience_seconds:.0f} s. "
                    f"Start some with 'dask worker {self._address}' and run again."
                )
            time.sleep(_POLL_SECONDS)
            threads_by_worker = self._count_worker_threads()
        slots = []
        for turn in range(max(threads_by_worker.values())):
            slots += [address for address, threads in threads_by_worker.items() if threads > turn]
        return slots

    def require_same_version(self) -> None:
        """Refuse a cluster on which some worker has another version of mfvdm, or none."""

        # A nested function is pickled whole, so it runs even on a worker that lacks mfvdm.
        def installed_version() -> str:
            try:
                import mfvdm_cli
            except ImportError:
                return "no mfvdm"
            return f"mfvdm {mfvdm_cli.__version__}"

        for worker, found in self._ask_workers(installed_version).items():
            if found != f"mfvdm {__version__}":
                raise MfvdmError(
                    f"The Dask worker at {worker} has {found}, and this is mfvdm {__version__}. "
                    "Start the workers from the same environment."
                )

    def require_visible(self, folder: Path, shown: Path) -> None:
        """Refuse a `folder` that some worker cannot see. The message names it as `shown`."""
        for worker, sees_folder in self._ask_workers(os.path.isdir, folder).items():
            if not sees_folder:
                raise MfvdmError(
                    f"The Dask worker at {worker} cannot see the temporary files in {shown}. "
                    "Name a folder on a shared file system with --scratch."
                )

    def require_no_fault(self, find_fault: Callable[[], str | None]) -> None:
        """Run `find_fault` on every worker, and refuse the cluster if it returns a message on any."""
        for worker, fault in self._ask_workers(find_fault).items():
            if fault:
                raise MfvdmError(f"The Dask worker at {worker} cannot be used. {fault}")

    def close(self) -> None:
        """End the local threads, and disconnect from the scheduler."""
        self._threads.close()
        with suppress(OSError, CancelledError):
            self._resources.close()

    def _count_worker_threads(self) -> dict[str, int]:
        with self._report_lost_connection():
            if self._client.status != "running":
                raise ConnectionError
            return self._client.nthreads(callback_timeout=_ANSWER_SECONDS)

    def _ask_workers(self, question: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
        """Call `question` on every worker, and return the answers by address. Failed calls are left out."""
        with self._report_lost_connection():
            return self._client.run(question, *arguments, on_error="ignore")

    def _make_submitter(self, packed_function: Parcel, slots: list[str]) -> Callable[[Parcel], Any]:
        """Return a function that submits a packed list of items as one task, and returns its future."""
        map_id = uuid.uuid4().hex
        workers_in_turn = cycle(slots)
        function_argument = packed_function
        content = packed_function.content
        if isinstance(content, bytes) and len(content) > LARGEST_MESSAGE_BYTES:
            # Even with no shared folder, large arrays should be sent only once. They go as a task, and not by
            # `scatter`: the scheduler can repeat a task if the workers that held its result die.
            function_argument = self._submit(functools.partial(copy.copy, packed_function))

        def submit_items(items: Parcel) -> Any:
            task = functools.partial(compute_bundle, map_id, self._get_shared_folder(create=False), items)
            # Left alone, Dask would crowd all tasks on the worker that already has the function.
            worker = next(workers_in_turn)
            return self._submit(task, function_argument, workers=[worker], allow_other_workers=True)

        return submit_items

    def _submit(self, task: Callable[..., Any], *arguments: Any, **placement: Any) -> Any:
        with self._report_lost_connection(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(task, *arguments, key=f"mfvdm-{uuid.uuid4().hex}", **placement)

    def _fetch_result(self, future: Any) -> Any:
        """Return a task's result, or raise the error that the task raised."""
        from distributed import KilledWorker

        with self._report_lost_connection():
            try:
                return self._wait_for_result(future)
            except Exception as error:
                if future.status != "error":
                    raise
                # The task's own error is raised outside this block, lest it pass for a lost connection.
                task_error = error
        if isinstance(task_error, KilledWorker):
            raise MfvdmError(
                "One task killed several Dask workers in turn, most likely for lack of memory. "
                "Raise the workers' --memory-limit or lower their --nthreads, and run again."
            ) from task_error
        raise task_error

    def _wait_for_result(self, future: Any) -> Any:
        """Wait for a task, and check now and then that some worker is left. Dask would wait for ever."""
        timeout_seconds = 2.0
        while True:
            try:
                return future.result(timeout=timeout_seconds)
            except TimeoutError:
                if future.status == "error":
                    raise
                self.wait_for_worker_slots(LAST_WORKER_SECONDS)
                # A time-out drops any transfer that is under way, so each try must be longer than the last.
                timeout_seconds *= 2

    @contextmanager
    def _report_lost_connection(self) -> Iterator[None]:
        from distributed.client import ClosedClientError

        try:
            yield
        except (OSError, CancelledError, ClosedClientError) as error:
            raise MfvdmError(
                f"Lost the Dask scheduler at {self._address}. Restart the cluster and run again."
            ) from error


def connect(
    scheduler: str | Path,
    log: Callable[[str], None],
    get_shared_folder: SharedFolderGetter,
    threads: int,
) -> Cluster:
    """Join the cluster at an address, or the one that wrote a scheduler file, and check its workers."""
    address = _read_address(scheduler) if isinstance(scheduler, Path) else scheduler
    cluster = Cluster(address, get_shared_folder, threads)
    try:
        slots = cluster.wait_for_worker_slots(FIRST_WORKER_SECONDS)
        cluster.require_same_version()
        log(f"Dask at {address}: {len(set(slots))} workers, {len(slots)} threads")
    except BaseException:
        cluster.close()
        raise
    return cluster


@contextmanager
def _open_quiet_client(address: str) -> Iterator[Any]:
    """Connect a Dask client, and silence Dask's own log for as long as it is open."""
    try:
        import distributed
    except ImportError as error:
        raise MfvdmError(
            "A cluster needs Dask, which is not installed: pip install 'dask[distributed]'"
        ) from error

    # Dask logs a traceback for each error that it then raises. Each of these loggers has a level of its own.
    loggers = [logging.getLogger(name) for name in ("distributed", "distributed.client")]
    levels_before = {logger: logger.level for logger in loggers}
    for logger in loggers:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        client = _connect_client(distributed, address)
        try:
            yield client
        finally:
            client.close(timeout=CONNECT_SECONDS)
    finally:
        for logger, level in levels_before.items():
            logger.setLevel(level)


def _connect_client(distributed: Any, address: str) -> Any:
    """Connect on a thread that can be abandoned, because Dask waits for ever on a port that stays silent."""
    outcome: Future[Any] = Future()

    def attempt() -> None:
        try:
            outcome.set_result(distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False))
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=attempt, daemon=True).start()
    try:
        return outcome.result(timeout=2 * CONNECT_SECONDS)
    except Exception as error:
        raise MfvdmError(
            f"No Dask scheduler answers at {address}. Check that one is running, and that the address "
            "has the form tcp://HOST:PORT."
        ) from error


def _read_address(scheduler_file: Path) -> str:
    """Read the address from a scheduler file. Wait only briefly for it, where Dask would wait for ever."""
    deadline = time.monotonic() + CONNECT_SECONDS
    while True:
        try:
            return str(json.loads(scheduler_file.read_bytes())["address"])
        except OSError as error:
            fault = error.strerror
        except (ValueError, KeyError, TypeError):
            fault = "It holds no address"
        if time.monotonic() >= deadline:
            raise MfvdmError(
                f"Cannot use the scheduler file {scheduler_file}: {fault}. "
                f"Write it with 'dask scheduler --scheduler-file {scheduler_file}'."
            )
        time.sleep(_POLL_SECONDS)
