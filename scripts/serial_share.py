"""The time that a run spends outside the workers, and a model of more cores, for benchmark.py."""

import time
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import click

from mfvdm_cli.classes import accumulation, partition
from mfvdm_cli.files.relion import class2d
from mfvdm_cli.matching import extend, finishing, link, rare, train
from mfvdm_cli.matching.learning import Learner
from mfvdm_cli.matching.schedule import Schedule
from mfvdm_cli.pipeline import average, prepare, run

CORES = 2, 16, 64
MODELLED_IMAGES = 3_170_000
# In a large set these see only a sample or the classes, so their time does not grow with it.
ON_A_SAMPLE = (
    (prepare, "survey"),
    (prepare, "first_conditioning"),
    (train, "principal_components"),
    (train, "learnt_in_rounds"),
    (Learner, "learn"),
    (Learner, "polish"),
    (Learner, "model"),
    (Learner, "needs_finer_detail"),
    (link, "likeliest_partners"),
    (finishing, "judged"),
    (extend, "judged"),
    (extend, "learnt_afresh"),
    (rare, "learnt_afresh"),
    (rare, "judged"),
    (partition, "cell_centres"),
    (partition, "path_lengths"),
    (partition, "_viable_groups"),
    (accumulation, "first_sums"),
    (class2d, "write_values"),
    (average, "write_contact_sheet"),
    (run, "write_report"),
)


class Span(NamedTuple):
    kind: str  # "serial", "tasks", or "beside" for work on one further thread
    on_sample: bool
    seconds: list[float]


class Stopwatch:
    """Times every task of a runtime with one thread. All else counts as serial, as does a lone task.

    The times are the CPU's, so that other jobs and waits for a disk do not count.
    """

    def __init__(self, runtime, patches):
        self.spans = []
        self.fold_tasks = []
        self._on_sample = False
        self._map = runtime.map
        self._beside = runtime.beside
        patches.enter_context(mock.patch.object(runtime, "map", self.map))
        patches.enter_context(mock.patch.object(runtime, "beside", self.beside))
        for owner, name in ON_A_SAMPLE:
            patches.enter_context(mock.patch.object(owner, name, self.on_sample(getattr(owner, name))))
        patches.enter_context(mock.patch.object(Learner, "_match_rows", self.counting(Learner._match_rows)))
        self.spans.append(Span("serial", True, [time.thread_time()]))  # Python has started and imported.
        self._last = time.thread_time()

    def _lap(self):
        last = self._last
        self._last = time.thread_time()
        return self._last - last

    def _end_serial(self):
        self.spans.append(Span("serial", self._on_sample, [self._lap()]))

    def map(self, function, items, label=""):
        if len(items) <= 1:
            return self._map(function, items, label)
        self.spans.append(span := Span("tasks", self._on_sample, []))

        def timed(place):
            self._end_serial()
            result = function(items[place])  # threads make their own items
            span.seconds.append(self._lap())
            return result

        return self._map(timed, range(len(items)), label)

    def beside(self, work):
        self._end_serial()
        future = self._beside(work)
        self.spans.append(Span("beside", False, [self._lap()]))
        return future

    def on_sample(self, function):
        def call(*arguments, **keywords):
            self._end_serial()
            outer = self._on_sample
            self._on_sample = True
            result = function(*arguments, **keywords)
            self._end_serial()
            self._on_sample = outer
            return result

        return call

    def counting(self, match_rows):
        def call(learner, *arguments):
            sums = match_rows(learner, *arguments)
            self.fold_tasks += [len(sums)] * bool(sums)
            return sums

        return call

    def modelled(self, growth, cores):
        """A step lasts as long as its longest task at least. Memory and disks are taken to keep up."""
        now = beside_ends = 0.0
        for kind, on_sample, seconds in self.spans:
            whole = sum(seconds) * (1 if on_sample else growth)
            if kind == "tasks":
                now += max(whole / cores, *seconds)
            elif kind == "beside" and cores > 1:  # Each waits for the one before.
                now = max(now, beside_ends)
                beside_ends = now + whole
            else:
                now += whole
        return max(now, beside_ends)

    def report(self, images):
        self._end_serial()
        whole = self.modelled(1, 1)
        serial, beside = (
            sum(s.seconds[0] for s in self.spans if s.kind == kind) for kind in ("serial", "beside")
        )
        fixed = sum(span.seconds[0] for span in self.spans if span.kind == "serial" and span.on_sample)
        click.echo(f"\nserial share: {serial / whole:.1%}, or {serial:.1f} s of {whole:.1f} s (measured)")
        click.echo(
            f"of that, in starting and on samples: {fixed:.1f} s; beside the workers: {beside:.1f} s more"
        )
        if self.fold_tasks:
            click.echo(f"tasks of a fold: {min(self.fold_tasks)} to {max(self.fold_tasks)}")
        if (counters := Path("/proc/self/io")).exists():
            read_kb, written_kb = (int(word) / images / 1e3 for word in counters.read_text().split()[1:4:2])
            click.echo(f"for each image: {read_kb:.0f} kB read and {written_kb:.0f} kB written")
        click.echo(f"{'model':22}{'1 core':>10}" + "".join(f"{f'{cores} cores':>20}" for cores in CORES))
        for count in (images, MODELLED_IMAGES) if images > Schedule.large_set else (images,):
            one, *more = (self.modelled(count / images, cores) for cores in (1, *CORES))
            cells = "".join(f"{f'{seconds:,.0f} s, {one / seconds:.1f}x':>20}" for seconds in more)
            click.echo(f"{f'{count:,} images':22}{one:8,.0f} s{cells}")
