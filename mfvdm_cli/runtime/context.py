"""What every stage needs of its surroundings: workers, a seed, scratch space, messages and checkpoints."""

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
from mfvdm_cli.files.ownership import temporary_folder
from mfvdm_cli.kernels.notices import compile_listeners
from mfvdm_cli.matching.schedule import Schedule
from mfvdm_cli.parallel import Item, Result
from mfvdm_cli.runtime.blas import single_threaded_blas
from mfvdm_cli.runtime.cpus import thread_count
from mfvdm_cli.runtime.instructions import finufft_fault
from mfvdm_cli.runtime.processes import Processes, process_count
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
    peak_memory_bytes: int  # the most that was resident, from the process's start to the stage's end


class Runtime:
    """Use as `with Runtime() as runtime:`. Within the block, BLAS is single-threaded in the whole process.

    `scheduler` is the address of a Dask scheduler as a string, or its scheduler file as a Path. Without one,
    the threads are spread over so many `processes`; None chooses by their number, as the commands do.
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
        self.threads = thread_count(threads)
        self._processes = min(processes or process_count(self.threads), self.threads)
        self.seed = seed
        self.schedule = schedule or Schedule()
        self.quiet = quiet
        self.verbose = verbose
        self.steps: tuple[str, ...] = ()  # the titles of all that the command will go through, for `step`
        self.warnings: list[str] = []
        self.measurements: list[Timing] = []  # one for each timed block
        self.shared_folder = Path()  # where scratch goes on a cluster, unless it was named
        self._scheduler = scheduler
        self._scratch_parent = None if scratch is None else Path(scratch)
        self._scratch: Path | None = None
        self._console = Console()
        self._workers: Threads | Cluster | None = None
        self._checkpointer: Checkpointer | None = None
        self._resources = ExitStack()
        self._cpus_checked = False
        self._may_share = True
        self._has_compiled = False

    def __enter__(self) -> Runtime:
        with ExitStack() as resources:
            resources.enter_context(single_threaded_blas())
            compile_listeners.append(self._note_compiling)
            resources.callback(compile_listeners.remove, self._note_compiling)
            self._workers = self._start_workers()
            self._resources = resources.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        workers = self._workers
        self._workers = None
        self._scratch = None
        with self._resources:  # scratch goes after the workers that write to it
            if workers is not None:
                workers.close()
            self._console.close_bar()

    def map(
        self, function: Callable[[Item], Result], items: Sequence[Item], label: str = ""
    ) -> Iterator[Result]:
        """A `Mapper`. Progress shows only for work that has a label and takes a while."""
        self._require_fitting_cpus()
        with closing(self._entered_workers().map(function, items)) as results:
            if label and not self.quiet:
                self._console.break_silence()
                yield from self._console.track(results, len(items), label)
            else:
                yield from results

    def beside(self, work: Callable[[], None]) -> Future[None]:
        """Start `work` on a further thread of this process. With one thread, it is done at once."""
        if self.threads == 1:
            work()
            future: Future[None] = Future()
            future.set_result(None)
            return future
        pool = ThreadPoolExecutor(1, thread_name_prefix="mfvdm-beside")
        future = pool.submit(work)
        pool.shutdown(wait=False)
        return future

    def log(self, text: str) -> None:
        """Say what is going on, unless quiet."""
        if not self.quiet:
            self._console.write(text)

    def detail(self, text: str) -> None:
        """Say what only somebody who studies the method needs to know, if verbose."""
        if self.verbose:
            self.log(text)

    def step(self, title: str) -> None:
        """Say that a step begins, and which of how many if it is among `steps`."""
        place = f"Step {self.steps.index(title) + 1} of {len(self.steps)}: " if title in self.steps else ""
        self.log(place + title)

    def warn(self, text: str) -> None:
        """Show a warning once, even when quiet, and keep it for the report."""
        if text not in self.warnings:
            self.warnings.append(text)
            self._console.write(f"Warning: {text}")

    @contextmanager
    def timed(self, name: str) -> Iterator[None]:
        """Add the block's cost to `timings`."""
        self._require_fitting_cpus()
        wall_start = time.perf_counter()
        cpu_start = time.process_time()
        yield
        wall_seconds = time.perf_counter() - wall_start
        cpu_seconds = time.process_time() - cpu_start
        self.measurements.append(Timing(name, wall_seconds, cpu_seconds, _peak_memory_bytes()))

    @property
    def timings(self) -> list[Timing]:
        """The timed blocks, with those of one name added up."""
        by_name: dict[str, list[Timing]] = {}
        for measurement in self.measurements:
            by_name.setdefault(measurement.name, []).append(measurement)
        return [
            Timing(
                name,
                sum(part.wall_seconds for part in parts),
                sum(part.cpu_seconds for part in parts),
                max(part.peak_memory_bytes for part in parts),
            )
            for name, parts in by_name.items()
        ]

    def scratch_folder(self) -> Path:
        """One folder that every worker sees, removed when the runtime ends."""
        workers = self._entered_workers()
        if self._scratch is None:
            # A node's own temporary folder is of no use to workers on other nodes.
            default = Path(tempfile.gettempdir()) if self._scheduler is None else self.shared_folder
            parent = (self._scratch_parent or default).absolute()
            try:
                parent.mkdir(parents=True, exist_ok=True)
                folder = self._resources.enter_context(temporary_folder(parent))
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
        """`compute()`, or within a resumed run what it returned before. `name` must be unique in the run."""
        return compute() if self._checkpointer is None else self._checkpointer(name, compute)

    @contextmanager
    def checkpointing(self, checkpointer: Checkpointer) -> Iterator[None]:
        """Send the block's calls of `checkpoint` to `checkpointer`."""
        self._checkpointer = checkpointer
        try:
            yield
        finally:
            self._checkpointer = None

    def _note_compiling(self, is_kept: bool) -> None:
        if not self._has_compiled:
            self._has_compiled = True
            later = (
                "Later runs reuse it." if is_kept else "To keep it, set NUMBA_CACHE_DIR to a writable folder."
            )
            self.log(f"Compiling machine code for this CPU along the way, for up to a minute. {later}")

    def _require_fitting_cpus(self) -> None:
        """Checked as work begins, and only once a stage has loaded finufft: graphs alone need none."""
        if self._cpus_checked or self._workers is None or "finufft" not in sys.modules:
            return
        if fault := finufft_fault():
            raise MfvdmError(fault)
        if not isinstance(self._workers, Threads):
            self._workers.require_no_fault(finufft_fault)
        self._cpus_checked = True

    def _start_workers(self) -> Threads | Cluster:
        if self._scheduler is None:
            if self._processes == 1:
                return Threads(self.threads)
            return Processes(self.threads, self._processes, self._folder_for_parcels)
        from mfvdm_cli.runtime.cluster import connect

        return connect(self._scheduler, self.log, self._folder_for_parcels, self.threads)

    def _folder_for_parcels(self, needed: bool) -> Path | None:
        """Graphs without images can do without, so workers need not share a folder for them."""
        if needed and self._may_share:
            try:
                self.scratch_folder()
            except MfvdmError:
                self._may_share = False
        return self._scratch

    def _entered_workers(self) -> Threads | Cluster:
        if self._workers is None:
            raise RuntimeError("A Runtime works only within `with Runtime(...) as runtime:`.")
        return self._workers


def _peak_memory_bytes() -> int:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else peak * 1024
