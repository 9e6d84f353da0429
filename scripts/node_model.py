"""Predicts a run's time on several cores from a run on one, for `benchmark.py --model`.

Tasks slow each other down: they share caches, memory and Python's lock, and worker processes must be sent
their data. So a few tasks of each kind are repeated, alone and side by side, and the model charges all tasks
of that kind with the measured slowdown. It speaks of a whole node only if it predicts this machine well.
"""

import functools
import math
import time
from typing import NamedTuple

import click

from mfvdm_cli.matching.schedule import Schedule
from mfvdm_cli.runtime.processes import Processes
from mfvdm_cli.runtime.threads import Threads

POOLS = ("threads", "processes")
NODE_CORES = 64
NODE_IMAGES = 3_170_000
# The model counts as sound if it predicts both pools on this machine within this share.
ALLOWED_ERROR = 0.1
# The tasks that are repeated take about this long on each core, but each core gets the second number at
# least.
PROBE_SECONDS = 0.4
PROBE_TASKS_PER_CORE = 4


class Span(NamedTuple):
    """One stretch of a run on one thread."""

    # The kind is "serial" for work on the main thread, "tasks" for work that the workers share, and "beside"
    # for work in the background on one further thread.
    kind: str
    is_on_sample: bool  # Such work does not grow with the set.
    seconds: list[float]  # There is one entry for each task. The other kinds have only one.
    task_kind: tuple[str, int] | None = None  # The key of its tasks in `Prober.slowdowns`, if they have one.


class Prober:
    """Measures how much longer tasks take beside each other than alone, on threads and on processes."""

    def __init__(self, cores, get_shared_folder, resources):
        """Start both pools with this many cores. The ExitStack `resources` ends them."""
        self.cores = cores
        self.slowdowns = {}  # For each kind of task, this maps a pool's name to a factor on the tasks' time.
        self.start_seconds = 0.0  # Worker processes need this long to start and to load their machine code.
        self._pools = {"threads": Threads(cores), "processes": Processes(cores, cores, get_shared_folder)}
        for pool in self._pools.values():
            resources.callback(pool.close)

    def probe(self, function, items, seconds):
        """Measure the slowdown of a map whose tasks took these seconds, if they are of a new kind.

        Returns the kind, which is its key in `slowdowns`.
        """
        mean_seconds = sum(seconds) / len(seconds)
        # Tasks of one function are of one kind if their times agree within a factor of about three.
        kind = name_function(function), round(math.log(max(mean_seconds, 1e-4)))
        if kind in self.slowdowns:
            return kind
        count_per_core = max(round(PROBE_SECONDS / max(mean_seconds, 1e-4)), PROBE_TASKS_PER_CORE)
        sample = items[: self.cores * count_per_core]
        first_seconds = _time_map(self._pools["processes"].map, function, sample)
        alone_before = _time_map(map, function, sample)
        pool_seconds = {name: _time_map(pool.map, function, sample) for name, pool in self._pools.items()}
        alone_seconds = (alone_before + _time_map(map, function, sample)) / 2
        busy_cores = min(self.cores, len(sample))
        self.slowdowns[kind] = {name: pool_seconds[name] * busy_cores / alone_seconds for name in POOLS}
        self.start_seconds += first_seconds - pool_seconds["processes"]
        return kind


def name_function(function):
    """Return the name of the plain function inside a task's wrappers."""
    while isinstance(function, functools.partial) or hasattr(function, "function"):
        function = function.func if isinstance(function, functools.partial) else function.function
    return getattr(function, "__qualname__", type(function).__name__)


def _time_map(map_function, function, items):
    start = time.perf_counter()
    for _ in map_function(function, items):
        pass
    return time.perf_counter() - start


def predict_seconds(spans, slowdowns, pool, cores, growth=1):
    """Predict the time on `cores` cores of a pool, for a set that is `growth` times as large.

    A step lasts at least as long as its longest task. The start of worker processes is not included.
    """
    now = 0.0
    background_end = 0.0
    for span in spans:
        work_seconds = sum(span.seconds) * (1 if span.is_on_sample else growth)
        if span.kind == "tasks":
            slowdown = slowdowns[span.task_kind][pool] if cores > 1 else 1
            now += slowdown * max(work_seconds / cores, *span.seconds)
        elif span.kind == "beside" and cores > 1:
            # Work in the background starts only when the last such work has ended.
            now = max(now, background_end)
            background_end = now + work_seconds
        else:
            now += work_seconds
    return max(now, background_end)


def scale_spans(spans, total_seconds):
    """Stretch or shrink all spans alike, so that they add up to the time of a plain run on one thread.

    They were timed between the repeated tasks, which push the run's own data out of the processor's caches.
    """
    factor = total_seconds / sum(sum(span.seconds) for span in spans)
    return [span._replace(seconds=[factor * seconds for seconds in span.seconds]) for span in spans]


def report(spans, prober, measured_seconds, image_count):
    """Print the slowdowns, the model against each pool's measured seconds, and if it is sound, a node."""
    spans = scale_spans(spans, measured_seconds["one thread"])
    _print_slowdowns(spans, prober)
    start_seconds = {"threads": 0, "processes": max(prober.start_seconds, 0)}
    click.echo(f"\n{f'{prober.cores} cores':14}{'model s':>10}{'measured s':>12}{'error':>8}")
    errors = []
    for pool in POOLS:
        seconds = start_seconds[pool] + predict_seconds(spans, prober.slowdowns, pool, prober.cores)
        errors.append(seconds / measured_seconds[pool] - 1)
        click.echo(f"{pool:14}{seconds:10.1f}{measured_seconds[pool]:12.1f}{errors[-1]:+8.0%}")

    if max(map(abs, errors)) > ALLOWED_ERROR:
        click.echo(f"No node is modelled, since the model misses this machine by over {ALLOWED_ERROR:.0%}.")
        return
    # Only a large set is trained on a sample, so a smaller one says nothing about millions of images.
    counts = [image_count, NODE_IMAGES] if image_count >= Schedule.large_set else [image_count]
    for count in counts:
        seconds = predict_seconds(spans, prober.slowdowns, "processes", NODE_CORES, count / image_count)
        click.echo(f"{count:,} images on {NODE_CORES} cores: {start_seconds['processes'] + seconds:,.0f} s")
    click.echo(f"That holds only if {NODE_CORES} cores slow each other no more than {prober.cores} do.")


def _print_slowdowns(spans, prober):
    """Print the slowdowns of the functions that take most of the time, averaged over their tasks."""
    sums_by_name = {}
    for span in spans:
        if span.kind == "tasks":
            sums = sums_by_name.setdefault(span.task_kind[0], dict.fromkeys(("alone", *POOLS), 0.0))
            sums["alone"] += sum(span.seconds)
            for pool in POOLS:
                sums[pool] += sum(span.seconds) * prober.slowdowns[span.task_kind][pool]
    click.echo(f"\n{'tasks':32}{'CPU s':>8}  slowdown on {prober.cores} threads, processes")
    for name, sums in sorted(sums_by_name.items(), key=lambda item: -item[1]["alone"])[:10]:
        factors = ", ".join(f"{sums[pool] / sums['alone']:.2f}" for pool in POOLS)
        click.echo(f"{name[-30:]:32}{sums['alone']:8.1f}  {factors}")
