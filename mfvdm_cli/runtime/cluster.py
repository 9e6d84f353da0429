"""Ordered mapping over the workers of a Dask cluster that share a file system."""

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
from itertools import cycle, zip_longest
from pathlib import Path
from typing import Any

from mfvdm_cli import __version__
from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.parallel import Item, Local, Result, Stored
from mfvdm_cli.runtime.parcels import LARGEST_MESSAGE_BYTES, Parcel
from mfvdm_cli.runtime.tasks import bundles, computed
from mfvdm_cli.runtime.threads import Threads, in_order

CONNECT_SECONDS = 5.0
FIRST_WORKER_SECONDS = 15.0
LAST_WORKER_SECONDS = 60.0  # time for a nanny or a queue to replace a worker that died
_ANSWER_SECONDS = 300.0  # a scheduler that is passing on gigabytes answers late
_POLL_SECONDS = 0.2
_TASKS_AHEAD_PER_THREAD = 4  # hides the round trip to the scheduler
_MOST_BUNDLED = 32  # items in one task, which costs Dask some 10 ms


class Cluster:
    """A connection to a scheduler. Closing it leaves the cluster running."""

    def __init__(self, address: str, shared_folder: Callable[[bool], Path | None], threads: int) -> None:
        """`shared_folder` gives one that the workers see, if there is one; and makes it, if it is needed.

        So many `threads` of this process do the `Local` work.
        """
        self._threads = Threads(threads)
        self._address = address
        self._shared_folder = shared_folder
        self._resources = ExitStack()
        self._client = self._resources.enter_context(_quiet_client(address))

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> Generator[Result, None, None]:
        if len(items) <= 1 or isinstance(function, Local):
            yield from self._threads.map(function, items)
            return
        work = Stored.of(function, items)
        pending: deque[Any] = deque()
        sent: list[Parcel] = []  # kept to the end, since a task runs again if its worker dies

        def packed(value: object) -> Parcel:
            parcel = Parcel.of(value, lambda: self._shared_folder(True))
            sent.extend([parcel] * isinstance(parcel.content, Path))
            return parcel

        try:
            slots = self.worker_slots(LAST_WORKER_SECONDS)
            submit = self._submitter(packed(work.function), slots)
            groups = bundles(len(items), len(slots), _MOST_BUNDLED)
            futures = in_order(
                lambda rows: submit(packed(list(work.items[rows]))),
                groups,
                _TASKS_AHEAD_PER_THREAD * len(slots),
                pending,
            )
            for future, rows in zip(futures, groups, strict=True):
                results = (parcel := self._result(future)).value()
                parcel.discard()
                yield from (work.store(*pair) for pair in enumerate(results, rows.start))
        finally:
            pending.clear()  # Dask drops the tasks whose futures are gone
            for parcel in sent:
                parcel.discard()

    def worker_slots(self, patience_seconds: float) -> list[str]:
        """A worker's address for each of its threads, the workers taking turns."""
        deadline = time.monotonic() + patience_seconds
        while not (threads := self._worker_threads()):
            if time.monotonic() >= deadline:
                raise MfvdmError(
                    f"The Dask scheduler at {self._address} has had no workers for {patience_seconds:.0f} s. "
                    f"Start some with 'dask worker {self._address}' and run again."
                )
            time.sleep(_POLL_SECONDS)
        turns = zip_longest(*([address] * count for address, count in threads.items()))
        return [address for turn in turns for address in turn if address is not None]

    def require_same_version(self) -> None:
        def installed_version() -> str:  # nested, so that it travels by value to a worker that lacks mfvdm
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
        for worker, sees in self._ask_workers(os.path.isdir, folder).items():
            if not sees:
                raise MfvdmError(
                    f"The Dask worker at {worker} cannot see the temporary files in {shown}. "
                    "Name a folder on a shared file system with --scratch."
                )

    def require_no_fault(self, find_fault: Callable[[], str | None]) -> None:
        for worker, fault in self._ask_workers(find_fault).items():
            if fault:
                raise MfvdmError(f"The Dask worker at {worker} cannot be used. {fault}")

    def close(self) -> None:
        self._threads.close()
        with suppress(OSError, CancelledError):
            self._resources.close()

    def _worker_threads(self) -> dict[str, int]:
        with self._connection_faults():
            if self._client.status != "running":
                raise ConnectionError
            return self._client.nthreads(callback_timeout=_ANSWER_SECONDS)

    def _ask_workers(self, question: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
        with self._connection_faults():
            return self._client.run(question, *arguments, on_error="ignore")

    def _submitter(self, function: Parcel, slots: list[str]) -> Callable[[Parcel], Any]:
        name = uuid.uuid4().hex
        turns = cycle(slots)
        shared = function
        if isinstance(function.content, bytes) and len(function.content) > LARGEST_MESSAGE_BYTES:
            # With no shared folder, large arrays still travel only once. They go as a task, not by `scatter`:
            # the scheduler keeps a task's recipe and can make it again when the workers that held it die.
            shared = self._submit(functools.partial(copy.copy, function))

        def submit(items: Parcel) -> Any:
            task = functools.partial(computed, name, self._shared_folder(False), items)
            # Left alone, Dask would crowd the tasks on the worker that has the function.
            return self._submit(task, shared, workers=[next(turns)], allow_other_workers=True)

        return submit

    def _submit(self, task: Callable[..., Any], *arguments: Any, **placement: Any) -> Any:
        with self._connection_faults(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(task, *arguments, key=f"mfvdm-{uuid.uuid4().hex}", **placement)

    def _result(self, future: Any) -> Any:
        from distributed import KilledWorker

        with self._connection_faults():
            try:
                return self._await(future)
            except Exception as error:
                if future.status != "error":
                    raise
                fault = error  # the task's own, which must not pass for a lost connection
        if isinstance(fault, KilledWorker):
            raise MfvdmError(
                "One task killed several Dask workers in turn, most likely for lack of memory. "
                "Raise the workers' --memory-limit or lower their --nthreads, and run again."
            ) from fault
        raise fault

    def _await(self, future: Any) -> Any:
        """Dask would wait for ever once the last worker is gone."""
        timeout_seconds = 2.0
        while True:
            try:
                return future.result(timeout=timeout_seconds)
            except TimeoutError:
                if future.status == "error":
                    raise
                self.worker_slots(LAST_WORKER_SECONDS)
                timeout_seconds *= 2  # a time-out drops a transfer under way, so each try gets longer

    @contextmanager
    def _connection_faults(self) -> Iterator[None]:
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
    shared_folder: Callable[[bool], Path | None],
    threads: int,
) -> Cluster:
    """Join the cluster at an address, or the one that wrote a scheduler file, and check its workers."""
    address = _read_address(scheduler) if isinstance(scheduler, Path) else scheduler
    cluster = Cluster(address, shared_folder, threads)
    try:
        slots = cluster.worker_slots(FIRST_WORKER_SECONDS)
        cluster.require_same_version()
        log(f"Dask at {address}: {len(set(slots))} workers, {len(slots)} threads")
    except BaseException:
        cluster.close()
        raise
    return cluster


@contextmanager
def _quiet_client(address: str) -> Iterator[Any]:
    try:
        import distributed
    except ImportError as error:
        raise MfvdmError(
            "A cluster needs Dask, which is not installed: pip install 'dask[distributed]'"
        ) from error

    # Dask logs tracebacks for the faults that it then raises, on loggers that each have their own level.
    names = ("distributed", "distributed.client")
    levels_before = {logger: logger.level for logger in map(logging.getLogger, names)}
    for logger in levels_before:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        client = _new_client(distributed, address)
        try:
            yield client
        finally:
            client.close(timeout=CONNECT_SECONDS)
    finally:
        for logger, level in levels_before.items():
            logger.setLevel(level)


def _new_client(distributed: Any, address: str) -> Any:
    """Connect on a thread that can be left behind: Dask waits for ever on a port that stays silent."""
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
    """Dask itself would wait for this file for ever."""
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
