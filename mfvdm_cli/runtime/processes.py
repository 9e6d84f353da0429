"""Ordered mapping over several processes of one machine.

Tasks hold Python's lock for about a tenth of their time, so one process cannot keep a whole node busy. Here
each thread of the main process hands its tasks to a thread of a worker process, through a pair of sockets.
"""

import os
import subprocess
import sys
import threading
import traceback
import uuid
from collections.abc import Callable, Generator, Sequence
from contextlib import closing, suppress
from multiprocessing.connection import Connection, Pipe
from pathlib import Path
from queue import SimpleQueue
from typing import Any

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.parallel import Item, Local, Result, Stored
from mfvdm_cli.runtime.parcels import Parcel, pickled_parts
from mfvdm_cli.runtime.tasks import bundles, computed
from mfvdm_cli.runtime.threads import Threads

# The most in a lone process, and in each of several.
_THREADS_ALONE = 8
_THREADS_EACH = 4
_LARGEST_SHARED_BYTES = 2**26  # Every process would hold a copy.
_MOST_BUNDLED = 8


def process_count(threads: int) -> int:
    return 1 if threads <= _THREADS_ALONE else -(-threads // _THREADS_EACH)


class Processes(Threads):
    """The workers start with the first map that fills all threads. Narrower maps stay in this process."""

    def __init__(self, threads: int, processes: int, shared_folder: Callable[[bool], Path | None]) -> None:
        """`shared_folder` is as for a `Cluster`."""
        super().__init__(threads)
        self._processes = processes
        self._shared_folder = shared_folder
        self._workers: list[subprocess.Popen[bytes]] = []
        self._idle: SimpleQueue[Connection] = SimpleQueue()

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> Generator[Result, None, None]:
        work = Stored.of(function, items)
        is_wide = len(items) >= self._count
        parts = pickled_parts(work.function) if is_wide and not isinstance(function, Local) else []
        if not 0 < sum(part.nbytes for part in parts) <= _LARGEST_SHARED_BYTES:
            yield from super().map(function, items)
            return
        self._start_workers()
        name = uuid.uuid4().hex
        folder = self._shared_folder(True)
        shared = Parcel.of_parts(parts, lambda: folder)

        def remote(rows: slice) -> list[Result]:
            sent = Parcel.of(list(work.items[rows]), lambda: folder)
            answer = self._answer(name, folder, sent, shared)
            results = answer.value()
            sent.discard()
            answer.discard()
            return [work.store(*pair) for pair in enumerate(results, rows.start)]

        try:
            with closing(super().map(remote, bundles(len(items), self._count, _MOST_BUNDLED))) as answers:
                for results in answers:
                    yield from results
        finally:
            shared.discard()

    def close(self) -> None:
        super().close()
        for worker in self._workers:
            worker.kill()
        for worker in self._workers:
            worker.wait()

    def _start_workers(self) -> None:
        command = [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"]
        for number in range(len(self._workers), self._processes):
            ours, theirs = zip(*(Pipe() for _ in range(number, self._count, self._processes)), strict=True)
            handles = [end.fileno() for end in theirs]
            self._workers.append(
                subprocess.Popen(
                    [*command, *map(str, handles)],
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.DEVNULL,
                    env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
                    pass_fds=handles,
                    process_group=0,  # Ctrl-C is for the main process, which then ends its workers.
                )
            )
            for own, other in zip(ours, theirs, strict=True):
                other.close()
                self._idle.put(own)

    def _answer(self, *task: Any) -> Parcel:
        connection = self._idle.get()
        try:
            connection.send(task)
            answer = connection.recv()
        except (EOFError, OSError) as error:
            raise MfvdmError(
                "A worker process was killed, most likely for lack of memory. Give the job more memory, or "
                "add --processes 1, and run again."
            ) from error
        finally:
            self._idle.put(connection)
        if isinstance(answer, Exception):
            raise answer
        return answer


def serve() -> None:
    """A worker: one thread for each socket among its arguments."""
    for handle in sys.argv[1:]:
        threading.Thread(target=_serve_one, args=[Connection(int(handle))]).start()


def _serve_one(connection: Connection) -> None:
    try:
        with suppress(EOFError, OSError):
            while True:
                connection.send(_outcome(connection.recv()))
    finally:
        os._exit(0)  # The main process has gone, or must not be left waiting.


def _outcome(task: tuple[Any, ...]) -> Parcel | Exception:
    try:
        return computed(*task)
    except Exception as error:
        error.add_note("In a worker process:\n" + "".join(traceback.format_tb(error.__traceback__)))
        return error
