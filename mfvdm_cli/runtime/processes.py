"""Runs a function over many items on several processes of one machine, and returns the results in order.

Tasks hold Python's global lock for a part of their time, so one process cannot keep a whole node
busy. Here each thread of the main process hands its tasks to a thread of a worker process, through a pair of
sockets.
"""

import math
import os
import subprocess
import sys
import threading
import traceback
import uuid
from collections.abc import Callable, Generator, Sequence
from contextlib import closing, suppress
from multiprocessing.connection import Connection, Pipe
from queue import SimpleQueue
from typing import Any

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.parallel import Item, Local, Result, Stored
from mfvdm_cli.runtime.parcels import Parcel, SharedFolderGetter, pickle_in_parts
from mfvdm_cli.runtime.tasks import bundle_items, compute_bundle
from mfvdm_cli.runtime.threads import Threads

# One process can keep this many threads busy. With more threads than that, worker processes are started.
_MAX_THREADS_IN_ONE_PROCESS = 8
_THREADS_PER_WORKER = 4
# A function that holds more data than this stays in the main process, since every worker would hold a copy.
_LARGEST_FUNCTION_BYTES = 2**26
# At most this many items are sent to a worker as one task.
_LARGEST_BUNDLE = 8


def choose_process_count(threads: int) -> int:
    """Choose how many processes to spread this many threads over."""
    if threads <= _MAX_THREADS_IN_ONE_PROCESS:
        return 1
    return math.ceil(threads / _THREADS_PER_WORKER)


class Processes(Threads):
    """A pool of threads that pass their work on to worker processes.

    The workers start with the first map that has an item for every thread. Maps with fewer items are done in
    this process.
    """

    def __init__(self, threads: int, processes: int, get_shared_folder: SharedFolderGetter) -> None:
        super().__init__(threads)
        self._process_count = processes
        self._get_shared_folder = get_shared_folder
        self._workers: list[subprocess.Popen[bytes]] = []
        self._idle_connections: SimpleQueue[Connection] = SimpleQueue()

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> Generator[Result, None, None]:
        """Apply `function` to each item, and yield the results in the order of the items."""
        if len(items) < self._thread_count or isinstance(function, Local):
            yield from super().map(function, items)
            return
        work = Stored.of(function, items)
        function_parts = pickle_in_parts(work.function)
        if sum(part.nbytes for part in function_parts) > _LARGEST_FUNCTION_BYTES:
            yield from super().map(function, items)
            return

        self._start_workers()
        map_id = uuid.uuid4().hex
        folder = self._get_shared_folder(create=True)
        packed_function = Parcel.pack_parts(function_parts, lambda: folder)

        def compute_in_worker(bundle: slice) -> list[Result]:
            packed_items = Parcel.pack(list(work.items[bundle]), lambda: folder)
            packed_results = self._ask_worker(map_id, folder, packed_items, packed_function)
            results = packed_results.value()
            packed_items.discard()
            packed_results.discard()
            return [work.store(index, result) for index, result in enumerate(results, bundle.start)]

        bundles = bundle_items(len(items), self._thread_count, _LARGEST_BUNDLE)
        try:
            with closing(super().map(compute_in_worker, bundles)) as results_by_bundle:
                for results in results_by_bundle:
                    yield from results
        finally:
            packed_function.discard()

    def close(self) -> None:
        """End the threads and the worker processes."""
        super().close()
        for worker in self._workers:
            worker.kill()
        for worker in self._workers:
            worker.wait()

    def _start_workers(self) -> None:
        """Start the workers that are not running yet, and deal the threads out among them."""
        for number in range(len(self._workers), self._process_count):
            thread_numbers = range(number, self._thread_count, self._process_count)
            self._start_worker(len(thread_numbers))

    def _start_worker(self, threads: int) -> None:
        """Start one worker process, with a pair of sockets for each of its threads."""
        socket_pairs = [Pipe() for _ in range(threads)]
        descriptors = [worker_end.fileno() for _, worker_end in socket_pairs]
        command = [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"]
        worker = subprocess.Popen(
            [*command, *map(str, descriptors)],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
            pass_fds=descriptors,
            process_group=0,  # Ctrl-C is for the main process, which then ends its workers.
        )
        self._workers.append(worker)
        for own_end, worker_end in socket_pairs:
            worker_end.close()
            self._idle_connections.put(own_end)

    def _ask_worker(self, *task: Any) -> Parcel:
        """Have an idle worker thread run `compute_bundle(*task)`. Return its result, or raise its error."""
        connection = self._idle_connections.get()
        try:
            connection.send(task)
            answer = connection.recv()
        except (EOFError, OSError) as error:
            raise MfvdmError(
                "A worker process was killed, most likely for lack of memory. Give the job more memory, or "
                "add --processes 1, and run again."
            ) from error
        finally:
            self._idle_connections.put(connection)
        if isinstance(answer, Exception):
            raise answer
        return answer


def serve() -> None:
    """Act as a worker process: start one thread for each socket whose descriptor is on the command line."""
    for descriptor in sys.argv[1:]:
        connection = Connection(int(descriptor))
        threading.Thread(target=_serve_connection, args=[connection]).start()


def _serve_connection(connection: Connection) -> None:
    try:
        with suppress(EOFError, OSError):
            while True:
                # Nothing is named here, so that an idle thread holds on to neither a task nor its results.
                connection.send(_compute_or_catch(connection.recv()))
    finally:
        # Either the main process has gone, or this thread has failed and must not leave it waiting.
        os._exit(0)


def _compute_or_catch(task: tuple[Any, ...]) -> Parcel | Exception:
    """Return a task's results, or else its error with the worker's traceback attached."""
    try:
        return compute_bundle(*task)
    except Exception as error:
        error.add_note("In a worker process:\n" + "".join(traceback.format_tb(error.__traceback__)))
        return error
