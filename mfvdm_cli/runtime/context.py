"""The `Runtime`, which gives every stage its workers, seed, temporary folder, messages and checkpoints."""

from __future__ import annotations

import resource
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from mfvdm_cli.errors import MfvdmError, OptionError
from mfvdm_cli.files.ownership import make_temporary_folder
from mfvdm_cli.kernels.notices import compile_listeners
from mfvdm_cli.matching.schedule import Schedule
from mfvdm_cli.parallel import Item, Result
from mfvdm_cli.runtime.blas import limit_blas_to_one_thread
from mfvdm_cli.runtime.cpus import choose_thread_count
from mfvdm_cli.runtime.instructions import find_finufft_fault
from mfvdm_cli.runtime.processes import Processes, choose_process_count
from mfvdm_cli.runtime.progress import Console
from mfvdm_cli.runtime.threads import Threads

if TYPE_CHECKING:
    import numpy as np

    from mfvdm_cli.runtime.cluster import Cluster

    Arrays = dict[str, np.ndarray]
    Checkpointer = Callable[[str, Callable[[], Arrays]], Arrays]


@dataclass(frozen=True)
class Timing:
    """The cost of one stage to this process. Worker processes and Dask's are not counted."""

    name: str
    wall_seconds: float
    cpu_seconds: float
    peak_memory_bytes: int  # This is the peak since the process started, and not that of the stage alone.


class Runtime:
    """The workers, the seed and the other surroundings of a computation.

    Use it as `with Runtime() as runtime:`. Within the block, BLAS is single-threaded in the whole process.

    `scheduler` names a Dask cluster: give the scheduler's address as a string, or its scheduler file as a
    Path. Without one, the work is done on `threads` threads, by default one for each CPU of the job. These
    are spread over `processes` processes. With None, that number follows from the number of threads, as it
    does in the commands. `scratch` is the folder in which to keep temporary files.
    """

    def __init__(
        self,
        threads: int | None = None,
        seed: int = 0,
        quiet: bool = False,
        scheduler: str | Path | None = None,
        scratch: str | Path | None = None,
        schedule: Schedule | None = None,
        verbose: bool = False,
        processes: int | None = 1,
    ) -> None:
        if threads is not None and threads < 1:
            raise OptionError(f"--threads is {threads}; give 1 or more.")
        if processes is not None and processes < 1:
            raise OptionError(f"--processes is {processes}; give 1 or more.")
        if seed < 0:
            raise OptionError(f"--seed is {seed}; give 0 or more.")
        self.threads = choose_thread_count(threads)
        self._process_count = min(processes or choose_process_count(self.threads), self.threads)
        self.seed = seed
        self.schedule = schedule or Schedule()
        self.quiet = quiet
        self.verbose = verbose
        # These are the titles of all the steps that the command will go through, so that `step` can count.
        self.steps: tuple[str, ...] = ()
        self.warnings: list[str] = []
        # Each block that was `timed` adds one entry.
        self.measurements: list[Timing] = []
        # On a Dask cluster, the temporary folder is made here unless `scratch` names another place.
        self.shared_folder = Path()
        self._scheduler = scheduler
        self._scratch_parent = None if scratch is None else Path(scratch)
        self._scratch: Path | None = None
        self._console = Console()
        self._workers: Threads | Cluster | None = None
        self._checkpointer: Checkpointer | None = None
        self._resources = ExitStack()
        self._has_checked_finufft = False
        self._may_share_scratch = True
        self._has_announced_compiling = False

    def __enter__(self) -> Runtime:
        with ExitStack() as resources:
            resources.enter_context(limit_blas_to_one_thread())
            compile_listeners.append(self._announce_compiling)
            resources.callback(compile_listeners.remove, self._announce_compiling)
            self._workers = self._start_workers()
            self._resources = resources.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        workers = self._workers
        self._workers = None
        self._scratch = None
        # The resources include the temporary folder, which is removed after the workers that write to it end.
        with self._resources:
            if workers is not None:
                workers.close()
            self._console.close_bar()

    def map(
        self, function: Callable[[Item], Result], items: Sequence[Item], label: str = ""
    ) -> Iterator[Result]:
        """Apply `function` to each item on the workers, and yield the results in the order of the items.

        This method is a `Mapper`, which says what the function may do. Progress is shown only for work that
        has a label and takes a while.
        """
        self._check_that_finufft_runs()
        with closing(self._require_workers().map(function, items)) as results:
            if label and not self.quiet:
                self._console.break_silence()
                yield from self._console.track(results, len(items), label)
            else:
                yield from results

    def beside(self, work: Callable[[], None]) -> Future[None]:
        """Start `work` in the background, on a further thread. With only one thread, do it at once."""
        if self.threads == 1:
            work()
            finished: Future[None] = Future()
            finished.set_result(None)
            return finished
        pool = ThreadPoolExecutor(1, thread_name_prefix="mfvdm-beside")
        future = pool.submit(work)
        pool.shutdown(wait=False)
        return future

    def log(self, text: str) -> None:
        """Tell the user what is going on, unless the runtime is quiet."""
        if not self.quiet:
            self._console.write(text)

    def detail(self, text: str) -> None:
        """Say something that only those who study the method need to know, if the runtime is verbose."""
        if self.verbose:
            self.log(text)

    def step(self, title: str) -> None:
        """Say that a step begins. If its title is among `steps`, also say which of how many it is."""
        if title in self.steps:
            number = self.steps.index(title) + 1
            self.log(f"Step {number} of {len(self.steps)}: {title}")
        else:
            self.log(title)

    def warn(self, text: str) -> None:
        """Show a warning once, even when quiet, and keep it for the report."""
        if text not in self.warnings:
            self.warnings.append(text)
            self._console.write(f"Warning: {text}")

    @contextmanager
    def timed(self, name: str) -> Iterator[None]:
        """Measure the time and memory that the block takes, and add them to `timings` under `name`."""
        self._check_that_finufft_runs()
        wall_start = time.perf_counter()
        cpu_start = time.process_time()
        yield
        wall_seconds = time.perf_counter() - wall_start
        cpu_seconds = time.process_time() - cpu_start
        self.measurements.append(Timing(name, wall_seconds, cpu_seconds, _measure_peak_memory_bytes()))

    @property
    def timings(self) -> list[Timing]:
        """The cost of each stage. Timed blocks that have the same name are added up."""
        by_name: dict[str, list[Timing]] = {}
        for measurement in self.measurements:
            by_name.setdefault(measurement.name, []).append(measurement)
        return [
            Timing(
                name=name,
                wall_seconds=sum(part.wall_seconds for part in parts),
                cpu_seconds=sum(part.cpu_seconds for part in parts),
                peak_memory_bytes=max(part.peak_memory_bytes for part in parts),
            )
            for name, parts in by_name.items()
        ]

    def scratch_folder(self) -> Path:
        """Return the temporary folder, which every worker sees.

        It is made on the first call, and removed when the runtime ends.
        """
        workers = self._require_workers()
        if self._scratch is None:
            # A node's own temporary folder is of no use to workers on other nodes.
            default = Path(tempfile.gettempdir()) if self._scheduler is None else self.shared_folder
            parent = (self._scratch_parent or default).absolute()
            try:
                parent.mkdir(parents=True, exist_ok=True)
                folder = self._resources.enter_context(make_temporary_folder(parent))
            except OSError as error:
                raise MfvdmError(
                    f"Cannot keep temporary files in {parent}: {error.strerror}. "
                    "Name another folder with --scratch."
                ) from error
            if not isinstance(workers, Threads):
                workers.require_visible(folder, parent)
            self._scratch = folder
        return self._scratch

    def checkpoint(self, name: str, compute: Callable[[], Arrays]) -> Arrays:
        """Return `compute()`. In a run that is being resumed, return what was saved under `name` instead.

        `name` must be unique within the run. Nothing is saved outside a block of `checkpointing`.
        """
        if self._checkpointer is None:
            return compute()
        return self._checkpointer(name, compute)

    @contextmanager
    def checkpointing(self, checkpointer: Checkpointer) -> Iterator[None]:
        """Within the block, pass every call of `checkpoint` to `checkpointer`, which saves or restores it."""
        self._checkpointer = checkpointer
        try:
            yield
        finally:
            self._checkpointer = None

    def _announce_compiling(self, is_kept: bool) -> None:
        """Say once that kernels are being compiled. `is_kept` says whether the cache can store them."""
        if self._has_announced_compiling:
            return
        self._has_announced_compiling = True
        if is_kept:
            outlook = "Later runs reuse it."
        else:
            outlook = "To keep it, set NUMBA_CACHE_DIR to a writable folder."
        self.log(f"Compiling machine code for this CPU along the way, for up to a minute. {outlook}")

    def _check_that_finufft_runs(self) -> None:
        """Refuse to go on if finufft would crash on this CPU, or on that of a Dask worker.

        The check is made only once some stage has imported finufft, since most work does not need it.
        """
        if self._has_checked_finufft or self._workers is None or "finufft" not in sys.modules:
            return
        fault = find_finufft_fault()
        if fault:
            raise MfvdmError(fault)
        if not isinstance(self._workers, Threads):
            self._workers.require_no_fault(find_finufft_fault)
        self._has_checked_finufft = True

    def _start_workers(self) -> Threads | Cluster:
        if self._scheduler is None:
            if self._process_count == 1:
                return Threads(self.threads)
            return Processes(self.threads, self._process_count, self._get_shared_folder)
        from mfvdm_cli.runtime.cluster import connect

        return connect(self._scheduler, self.log, self._get_shared_folder, self.threads)

    def _get_shared_folder(self, *, create: bool) -> Path | None:
        """Return the temporary folder for large parcels, or None if there is none that the workers see.

        That is not an error here. Parcels can travel without a folder, and so a graph without images can be
        diffused on workers that share none.
        """
        if create and self._may_share_scratch:
            try:
                self.scratch_folder()
            except MfvdmError:
                self._may_share_scratch = False
        return self._scratch

    def _require_workers(self) -> Threads | Cluster:
        if self._workers is None:
            raise RuntimeError("A Runtime works only within `with Runtime(...) as runtime:`.")
        return self._workers


def _measure_peak_memory_bytes() -> int:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # macOS counts bytes, and Linux kibibytes.
    return peak if sys.platform == "darwin" else peak * 1024
