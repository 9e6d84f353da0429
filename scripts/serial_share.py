"""Measures the time that a run spends outside the workers, for `benchmark.py --serial`.

The run is made on one thread, and every task is timed. `node_model.py` predicts from those times how long the
run would take on more cores, and on a much larger set.
"""

import time
from unittest import mock

import click
from node_model import Span

from mfvdm_cli.classes import accumulation, partition
from mfvdm_cli.files.relion import class2d
from mfvdm_cli.matching import discovery, finishing, link, rounds, train
from mfvdm_cli.matching.learning import Learner
from mfvdm_cli.pipeline import average, prepare, run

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
    (discovery, discovery.learn_afresh),
    (discovery, discovery.judge_templates),
    (discovery, discovery.judge_added_templates),
    (partition, partition.place_cell_centres),
    (partition, partition.compute_path_lengths),
    (partition, partition._group_into_viable_classes),
    (accumulation, accumulation.sum_first_members),
    (class2d, class2d.write_star),
    (average, average.write_contact_sheet),
    (run, run.write_report),
)


class Stopwatch:
    """Times every task of a runtime that has one thread. All else counts as serial, as does a lone task.

    The times are CPU times, so other jobs and waits for a disk do not count.
    """

    def __init__(self, runtime, patches, prober=None):
        """Start timing `runtime`. The ExitStack `patches` undoes the changes that this makes.

        A `node_model.Prober` is shown every map. The time that it takes is not counted.
        """
        self._prober = prober
        self.spans = []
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
        patch(Learner, Learner.match_fold.__name__, self._count_fold_tasks(Learner.match_fold))
        # The time so far went into starting Python and importing, which does not grow with the set either.
        self.spans.append(Span("serial", is_on_sample=True, seconds=[time.thread_time()]))
        self._lap_start = time.thread_time()

    def _end_lap(self):
        """Return the seconds since the last lap ended."""
        now = time.thread_time()
        seconds = now - self._lap_start
        self._lap_start = now
        return seconds

    def _end_serial_span(self):
        self.spans.append(Span("serial", self._is_on_sample, [self._end_lap()]))

    def _map(self, function, items, label=""):
        if len(items) <= 1:
            return self._plain_map(function, items, label)
        self._end_serial_span()
        results = []
        seconds = []
        # Threads make their own items, so making one is part of the task.
        for result in self._plain_map(function, items, label):
            results.append(result)
            seconds.append(self._end_lap())
        task_kind = None if self._prober is None else self._prober.probe(function, items, seconds)
        self.spans.append(Span("tasks", self._is_on_sample, seconds, task_kind))
        self._end_lap()
        return iter(results)

    def _beside(self, work):
        self._end_serial_span()
        future = self._plain_beside(work)
        self.spans.append(Span("beside", is_on_sample=False, seconds=[self._end_lap()]))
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

    def _count_fold_tasks(self, match_fold):
        """Wrap the matching of a cross-validation fold, to note how many tasks it is cut into."""

        def call(*arguments, **keywords):
            sums = match_fold(*arguments, **keywords)
            is_shared_out = self.spans[-1].kind == "tasks"
            self._task_counts_of_folds.append(len(self.spans[-1].seconds) if is_shared_out else 1)
            return sums

        return call

    def report(self):
        """Print the serial share of the run that has just ended."""
        self._end_serial_span()
        total_seconds = sum(sum(span.seconds) for span in self.spans)
        serial_spans = [span for span in self.spans if span.kind == "serial"]
        serial_seconds = sum(span.seconds[0] for span in serial_spans)
        fixed_seconds = sum(span.seconds[0] for span in serial_spans if span.is_on_sample)
        beside_seconds = sum(span.seconds[0] for span in self.spans if span.kind == "beside")
        click.echo(
            f"\nserial share: {serial_seconds / total_seconds:.1%}, "
            f"or {serial_seconds:.1f} s of {total_seconds:.1f} s (measured)"
        )
        click.echo(f"serial time that does not grow with the set: {fixed_seconds:.1f} s")
        click.echo(f"further time in the background, beside the workers: {beside_seconds:.1f} s")
        task_counts = self._task_counts_of_folds
        if task_counts:
            click.echo(f"tasks of a fold: {min(task_counts)} to {max(task_counts)}")
