"""Measures the time that a run spends outside the workers, for `benchmark.py --serial`.

The run is made on one thread, and every task is timed. From those times, a model predicts how long the run
would take on more cores, and on a much larger set.
"""

import time
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import click

from mfvdm_cli.classes import accumulation, partition
from mfvdm_cli.files.relion import class2d
from mfvdm_cli.matching import extend, finishing, link, rare, rounds, train
from mfvdm_cli.matching.learning import Learner
from mfvdm_cli.matching.schedule import Schedule
from mfvdm_cli.pipeline import average, prepare, run

MODELLED_CORES = (2, 16, 64)
MODELLED_IMAGES = 3_170_000
# In a large set, these functions see only a sample or the classes, so their time does not grow with the set.
# Each is listed with the module or class in which its callers look it up.
FUNCTIONS_ON_A_SAMPLE = (
    (prepare, prepare.survey),
    (prepare, prepare.fit_first_conditioning),
    (train, train.find_principal_components),
    (train, train.learn_in_rounds),
    (train, train.run_em),
    (rounds, rounds.run_em),
    (finishing, finishing.run_em),
    (Learner, Learner.model),
    (Learner, Learner.needs_finer_detail),
    (link, link.find_likeliest_partners),
    (finishing, finishing.measure_fit),
    (finishing, finishing.apply_measures),
    (extend, extend.judge_added_templates),
    (extend, extend.learn_afresh),
    (rare, rare.learn_afresh),
    (rare, rare.judge_templates),
    (partition, partition.place_cell_centres),
    (partition, partition.compute_path_lengths),
    (partition, partition._group_into_viable_classes),
    (accumulation, accumulation.sum_first_members),
    (class2d, class2d.write_star),
    (average, average.write_contact_sheet),
    (run, run.write_report),
)


class Span(NamedTuple):
    """One stretch of a run."""

    # The kind is "serial" for work on the main thread, "tasks" for work that the workers share, and "beside"
    # for work in the background on one further thread.
    kind: str
    is_on_sample: bool  # Such work does not grow with the set.
    seconds: list[float]  # There is one entry for each task. The other kinds have only one.


class Stopwatch:
    """Times every task of a runtime that has one thread. All else counts as serial, as does a lone task.

    The times are CPU times, so other jobs and waits for a disk do not count.
    """

    def __init__(self, runtime, patches):
        """Start timing `runtime`. The ExitStack `patches` undoes the changes that this makes."""
        self._spans = []
        self._task_counts_of_folds = []
        self._is_on_sample = False
        self._plain_map = runtime.map
        self._plain_beside = runtime.beside

        def patch(owner, name, replacement):
            patches.enter_context(mock.patch.object(owner, name, replacement))

        patch(runtime, "map", self._map)
        patch(runtime, "beside", self._beside)
        for owner, function in FUNCTIONS_ON_A_SAMPLE:
            patch(owner, function.__name__, self._mark_as_on_sample(function))
        patch(Learner, Learner._match_rows.__name__, self._count_fold_tasks(Learner._match_rows))
        # The time so far went into starting Python and importing, which does not grow with the set either.
        self._spans.append(Span("serial", is_on_sample=True, seconds=[time.thread_time()]))
        self._lap_start = time.thread_time()

    def _end_lap(self):
        """Return the seconds since the last lap ended."""
        now = time.thread_time()
        seconds = now - self._lap_start
        self._lap_start = now
        return seconds

    def _end_serial_span(self):
        self._spans.append(Span("serial", self._is_on_sample, [self._end_lap()]))

    def _map(self, function, items, label=""):
        if len(items) <= 1:
            return self._plain_map(function, items, label)
        span = Span("tasks", self._is_on_sample, [])
        self._spans.append(span)

        def time_task(index):
            self._end_serial_span()
            # Threads make their own items, so making one is part of the task.
            result = function(items[index])
            span.seconds.append(self._end_lap())
            return result

        return self._plain_map(time_task, range(len(items)), label)

    def _beside(self, work):
        self._end_serial_span()
        future = self._plain_beside(work)
        self._spans.append(Span("beside", is_on_sample=False, seconds=[self._end_lap()]))
        return future

    def _mark_as_on_sample(self, function):
        """Wrap a function, so that all time within it counts as work on a sample."""

        def call(*arguments, **keywords):
            self._end_serial_span()
            was_on_sample = self._is_on_sample
            self._is_on_sample = True
            result = function(*arguments, **keywords)
            self._end_serial_span()
            self._is_on_sample = was_on_sample
            return result

        return call

    def _count_fold_tasks(self, match_rows):
        """Wrap the matching of a cross-validation fold, to note how many tasks it is cut into."""

        def call(*arguments, **keywords):
            sums_by_task = match_rows(*arguments, **keywords)
            if sums_by_task:
                self._task_counts_of_folds.append(len(sums_by_task))
            return sums_by_task

        return call

    def _model_seconds(self, growth, cores):
        """Predict the run's time on `cores` cores, for a set that is `growth` times as large.

        A step lasts at least as long as its longest task. Memory and disks are assumed to keep up.
        """
        now = 0.0
        background_end = 0.0
        for span in self._spans:
            work_seconds = sum(span.seconds)
            if not span.is_on_sample:
                work_seconds *= growth
            if span.kind == "tasks":
                now += max(work_seconds / cores, *span.seconds)
            elif span.kind == "beside" and cores > 1:
                # Work in the background starts only when the last such work has ended.
                now = max(now, background_end)
                background_end = now + work_seconds
            else:
                now += work_seconds
        return max(now, background_end)

    def report(self, image_count):
        """Print the serial share of the run that has just ended, and the model of more cores."""
        self._end_serial_span()
        total_seconds = self._model_seconds(growth=1, cores=1)
        serial_spans = [span for span in self._spans if span.kind == "serial"]
        serial_seconds = sum(span.seconds[0] for span in serial_spans)
        fixed_seconds = sum(span.seconds[0] for span in serial_spans if span.is_on_sample)
        beside_seconds = sum(span.seconds[0] for span in self._spans if span.kind == "beside")
        click.echo(
            f"\nserial share: {serial_seconds / total_seconds:.1%}, "
            f"or {serial_seconds:.1f} s of {total_seconds:.1f} s (measured)"
        )
        click.echo(f"serial time that does not grow with the set: {fixed_seconds:.1f} s")
        click.echo(f"further time in the background, beside the workers: {beside_seconds:.1f} s")
        task_counts = self._task_counts_of_folds
        if task_counts:
            click.echo(f"tasks of a fold: {min(task_counts)} to {max(task_counts)}")
        _print_bytes_per_image(image_count)

        core_headings = [f"{cores} cores".rjust(20) for cores in MODELLED_CORES]
        click.echo(f"{'model':22}{'1 core':>10}" + "".join(core_headings))
        self._print_model(image_count, growth=1)
        # Only a large set is trained on a sample, so a smaller one says nothing about millions of images.
        if image_count > Schedule.large_set:
            self._print_model(MODELLED_IMAGES, growth=MODELLED_IMAGES / image_count)

    def _print_model(self, image_count, growth):
        one_core_seconds = self._model_seconds(growth, cores=1)
        line = f"{image_count:,} images".ljust(22) + f"{one_core_seconds:8,.0f} s"
        for cores in MODELLED_CORES:
            seconds = self._model_seconds(growth, cores)
            line += f"{seconds:,.0f} s, {one_core_seconds / seconds:.1f}x".rjust(20)
        click.echo(line)


def _print_bytes_per_image(image_count):
    """Print how much this process has read and written, if Linux's counters are there."""
    path = Path("/proc/self/io")
    if not path.exists():
        return
    counters = dict(line.split(": ") for line in path.read_text().splitlines())
    read_kb = int(counters["rchar"]) / image_count / 1e3
    written_kb = int(counters["wchar"]) / image_count / 1e3
    click.echo(f"for each image: {read_kb:.0f} kB read and {written_kb:.0f} kB written")
