"""A result folder that follows its particle table.

This module decides whether the results in the folder can be carried on or have to be started again, runs the
update, and writes its files.
"""

from dataclasses import replace

import numpy as np

from mfvdm_cli.errors import OptionError
from mfvdm_cli.files.atomic import refuse_existing
from mfvdm_cli.files.graphs.graph_file import write_graph
from mfvdm_cli.files.live.state import (
    STAMP_NAME,
    STATE_NAME,
    CannotUpdate,
    LiveState,
    locate_image_cache,
    read_state,
    write_state,
)
from mfvdm_cli.files.live.taken_rows import take_particle_rows
from mfvdm_cli.files.particles.source import Particles, ReadOptions
from mfvdm_cli.pipeline.average import check_average_options
from mfvdm_cli.pipeline.live.arrival_order import restore_table_order, set_up_update
from mfvdm_cli.pipeline.live.messages import describe_outcome, describe_task
from mfvdm_cli.pipeline.live.step import UpdateResult
from mfvdm_cli.pipeline.live.update import compute_update
from mfvdm_cli.pipeline.refine import check_refine_options
from mfvdm_cli.pipeline.run import OUTPUTS, RunOptions, define_stages, run_stages, write_results
from mfvdm_cli.report.page import LivePage
from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.store.flags import collect_flags, describe_first_change, inherit_options
from mfvdm_cli.store.guard import guard_outputs
from mfvdm_cli.store.live_state import (
    TooFewKnownRows,
    adopt_plain_run,
    has_classes,
    repair_cached_images,
    require_consistent,
    require_unedited,
)
from mfvdm_cli.store.record import INITIAL, REFINED, RUN_STAGES
from mfvdm_cli.store.result_folder import ResultFolder


class _ClassesOutgrown(CannotUpdate):
    """So few of the table's rows have a class that a relearning could not carry the class numbers on."""


class LiveFolder:
    """A result folder that is updated from its table, once or many times.

    Options that are not given are taken from the run in the folder. With `overwrite`, the first update starts
    afresh if the results in the folder cannot be carried on.
    """

    def __init__(
        self,
        folder: ResultFolder,
        reading: ReadOptions,
        options: RunOptions,
        runtime: Runtime,
        *,
        overwrite: bool,
    ) -> None:
        self._folder = folder
        self._runtime = runtime
        self._overwrite = overwrite
        earlier_flags = folder.get_flags(RUN_STAGES)
        self.reading = inherit_options(reading, earlier_flags)
        self.options = inherit_options(options, earlier_flags)
        self._stages = define_stages(
            self.reading, self.options, {"--seed": runtime.seed}, further_outputs=[STATE_NAME]
        )
        check_refine_options(self.options.diffusion, self.options.rounds, skip_diffusion=False)
        if self.options.rounds == 0:
            raise OptionError("--rounds 0 learns no templates for --update to go on from; give 1 or more.")
        self._state: LiveState | None = None
        self._arrived_before_restart = 0
        try:
            self._state = self._read_stored_state()
        except CannotUpdate:
            if not overwrite:
                raise

    @property
    def arrived_count(self) -> int:
        """How many rows have been taken in so far, including removed ones. A new start does not lower it."""
        since_start = 0 if self._state is None else self._state.history.row_counts[-1]
        return self._arrived_before_restart + since_start

    def locate_known_rows(self, particles: Particles) -> np.ndarray:
        """Find each row of the folder's outputs in the table `particles`, and give -1 for a missing one.

        The result is empty if the folder has no classes that can be carried on.
        """
        no_rows = np.zeros(0, int)
        if not has_classes(self._folder):
            return no_rows
        try:
            state = self._state or self._read_stored_state() or self._adopt_plain_run()
            self._state = state
            comparison = state.taken.compared_with(particles, self._folder.path)
        except CannotUpdate:
            return no_rows  # `update` will meet the same obstacle, and either say so or start again.
        return comparison.places[np.argsort(state.places)]

    def update(self, particles: Particles, *, may_restart: bool = False) -> bool:
        """Bring the results up to date with the table `particles`, and tell whether anything was written.

        If the table has outgrown its classes, they are given up and a new run is made. With `may_restart`,
        that also happens if the table has lost all or nearly all of their rows.
        """
        # Only the first update may overwrite. A watch must not throw its classes away later on.
        overwrite = self._overwrite
        self._overwrite = False
        outputs = [self._folder.path / name for name in OUTPUTS]
        guard_outputs(outputs, overwrite=True, inputs=particles.input_paths, renewing=True)
        refuse_existing(self._folder.list_unrecorded_files([STAMP_NAME]), overwrite)

        earlier_warning_count = len(self._runtime.warnings)
        try:
            if has_classes(self._folder):
                return self._carry_on(self._load_checked_state(overwrite=overwrite), particles)
        except CannotUpdate as obstacle:
            is_outgrown = isinstance(obstacle, _ClassesOutgrown)
            has_lost_its_rows = isinstance(obstacle, TooFewKnownRows)
            overwrite = overwrite or is_outgrown or (may_restart and has_lost_its_rows)
            if not overwrite:
                raise
            # The warnings of this attempt are about the classes that are now given up.
            del self._runtime.warnings[earlier_warning_count:]
            self._runtime.log(f"Starting again, with new class numbers: {obstacle.reason}")
        return self._start_afresh(particles, overwrite=overwrite)

    def _start_afresh(self, particles: Particles, *, overwrite: bool) -> bool:
        """Make a plain run, and then a first update, which caches what later updates need."""
        check_average_options(particles, self.options.classes, self.options.box)
        self._arrived_before_restart = self.arrived_count
        self._state = None
        # Without `overwrite`, the folder has no classes. The files of a run that was stopped before it had
        # any may be replaced unasked.
        run_stages(
            particles, self._folder, self.options, self._runtime, overwrite=overwrite, follow_changes=True
        )
        return self._carry_on(self._adopt_plain_run(), particles)

    def _carry_on(self, state: LiveState, particles: Particles) -> bool:
        """Update the classes that `state` describes, and tell whether there was anything to write."""
        path = self._folder.path
        runtime = self._runtime
        history = state.history
        comparison = state.taken.compared_with(particles, path)
        require_consistent(path, comparison, particles)
        staying_particles = take_particle_rows(particles, comparison.places[comparison.staying])
        cached_images = repair_cached_images(
            path, state.kept.of(comparison.staying), staying_particles, runtime
        )
        lasting_warnings = history.notes + comparison.rewritten_warnings(particles)
        for warning in lasting_warnings:
            runtime.warn(warning)

        table_digest = particles.fingerprint(stacks=False)
        new_count = len(comparison.new)
        is_same_table = table_digest == history.table_digest and not new_count
        if is_same_table and all(self._folder.is_finished(name) for name in RUN_STAGES):
            return False

        step = set_up_update(path, state, cached_images, comparison, particles, self.options, runtime)
        if step.outgrows_its_classes:
            raise _ClassesOutgrown(
                path,
                f"the {step.classified_count:,} earlier rows are too few to show where the classes of "
                f"{particles.count:,} rows lie",
            )
        for line in describe_task(state, comparison, step):
            runtime.log(line)
        result = restore_table_order(step, compute_update(step), comparison, particles)

        arrived_count = history.row_counts[-1] + new_count
        new_history = replace(
            result.state.history,
            notes=lasting_warnings,
            row_counts=sorted({*history.row_counts, arrived_count}),
            updates=history.updates + 1,
            table_digest=table_digest,
        )
        self._state = replace(result.state, history=new_history)
        self._write(particles, result._replace(state=self._state))
        for line in describe_outcome(step, self._state):
            runtime.log(line)
        return True

    def _read_stored_state(self) -> LiveState | None:
        """Read the state that the last update left, if there is one.

        This also checks that the options are those with which any classes in the folder were made.
        """
        folder = self._folder
        state = None
        if folder.is_live and (folder.path / STATE_NAME).exists():
            state = read_state(folder.path)

        # The earlier flags are filled up with the defaults, since older records lack some of today's options.
        earlier_flags = folder.get_flags(RUN_STAGES)
        earlier_reading = inherit_options(ReadOptions(), earlier_flags)
        earlier_options = inherit_options(RunOptions(), earlier_flags)
        if has_classes(folder):
            before = collect_flags(earlier_reading, earlier_options)
            change = describe_first_change(before, collect_flags(self.reading, self.options))
            if change:
                raise CannotUpdate(folder.path, change, "Leave the option out")
        return state

    def _load_checked_state(self, *, overwrite: bool) -> LiveState:
        """Return the state of the classes in the folder, after checking that its files may be replaced."""
        state = self._state or self._read_stored_state()
        require_unedited(self._folder)
        refuse_existing(self._folder.list_unrecorded_files(OUTPUTS), overwrite)
        return state or self._adopt_plain_run()

    def _adopt_plain_run(self) -> LiveState:
        options = self.options
        return adopt_plain_run(
            self._folder.path, self.reading, options.box, normalize=options.preparing.normalize
        )

    def _write(self, particles: Particles, result: UpdateResult) -> None:
        """Replace the graphs, the state, the class files and the report, all at once."""
        state, graphs, classification = result
        path = self._folder.path
        runtime = self._runtime
        history = state.history
        # The report shows single picks from the cache, which the state lists in the order of arrival.
        cached_images = state.kept.of(np.argsort(state.places))
        cached_particles = cached_images.in_place_of_stacks(particles, locate_image_cache(path))
        page = LivePage(
            history.series, state.book.since, cached_particles, cached_images.rows, history.updates
        )
        classification = replace(classification, run_id=history.run_id)
        with self._folder.writing(*self._stages) as staging:
            with runtime.timed("writing"):
                write_graph(staging / INITIAL, graphs.initial, destination=path / INITIAL)
                write_graph(staging / REFINED, graphs.refined, destination=path / REFINED)
                write_state(staging, state)
            write_results(staging, path, particles, classification, graphs.refined, runtime, page)
