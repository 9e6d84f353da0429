"""A folder that follows its table: what may go on, and what is written when."""

from contextlib import suppress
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
    images_path,
    read_state,
    write_state,
)
from mfvdm_cli.files.live.taken_rows import some_rows
from mfvdm_cli.files.particles.source import Particles, ReadOptions
from mfvdm_cli.pipeline.average import check_average_options
from mfvdm_cli.pipeline.live.arrival_order import in_table_order, step_in_arrival_order
from mfvdm_cli.pipeline.live.messages import outcome_lines, task_lines
from mfvdm_cli.pipeline.live.step import Updated
from mfvdm_cli.pipeline.live.update import updated as updated_by
from mfvdm_cli.pipeline.refine import check_refine_options
from mfvdm_cli.pipeline.run import OUTPUTS, RunOptions, run_stages, stages_of, write_results
from mfvdm_cli.report.page import LivePage
from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.store.flags import first_change, flags_of, inherited
from mfvdm_cli.store.guard import guard_outputs
from mfvdm_cli.store.live_state import (
    OtherRows,
    adopted,
    has_classes,
    require_consistent,
    require_unedited,
    sound_images,
)
from mfvdm_cli.store.record import INITIAL, REFINED, RUN_STAGES
from mfvdm_cli.store.result_folder import ResultFolder


class _Outgrown(CannotUpdate):
    """So few rows have a class that a relearning could not carry the class numbers on."""


class LiveFolder:
    """Options that are not given are those of the run in the folder."""

    def __init__(
        self,
        folder: ResultFolder,
        reading: ReadOptions,
        options: RunOptions,
        runtime: Runtime,
        overwrite: bool,
    ) -> None:
        self._folder = folder
        self._runtime = runtime
        self._overwrite = overwrite
        earlier = folder.flags(RUN_STAGES)
        self.reading = inherited(reading, earlier)
        self.options = inherited(options, earlier)
        self._stages = stages_of(self.reading, self.options, {"--seed": runtime.seed}, STAMP_NAME, STATE_NAME)
        check_refine_options(self.options.diffusion, self.options.rounds, skip_diffusion=False)
        if self.options.rounds == 0:
            raise OptionError("--rounds 0 learns no templates for --update to go on from; give 1 or more.")
        self._state: LiveState | None = None
        self._arrived_before_restart = 0
        try:
            self._state = self._stored_state()
        except CannotUpdate:
            if not overwrite:
                raise

    @property
    def arrived(self) -> int:
        """How many rows have been taken in so far, removed ones too. A new start does not lower it."""
        since_start = 0 if self._state is None else self._state.history.row_counts[-1]
        return self._arrived_before_restart + since_start

    def places_in(self, particles: Particles) -> np.ndarray:
        """For each row of the folder's outputs, its place in this table or -1. Empty if there are none."""
        with suppress(CannotUpdate):  # `take` will say why, or start again.
            if has_classes(self._folder):
                state = self._state = self._state or self._stored_state() or self._adopted()
                return state.taken.compared_with(particles, self._folder.path).places[
                    np.argsort(state.places)
                ]
        return np.zeros(0, int)

    def take(self, particles: Particles, may_restart: bool = False) -> bool:
        """Bring the results up to these rows, and say whether any was written.

        Classes that the table has outgrown are given up. With `may_restart`, so are classes that have lost
        all their rows.
        """
        # a watch must not start again later on
        overwrite = self._overwrite
        self._overwrite = False
        outputs = [self._folder.path / name for name in (*OUTPUTS, STAMP_NAME)]
        guard_outputs(outputs, overwrite=True, inputs=particles.input_paths, renewing=True)
        refuse_existing(self._folder.unrecorded([STAMP_NAME]), overwrite)
        earlier_warnings = len(self._runtime.warnings)
        try:
            if has_classes(self._folder):
                return self._go_on(self._state_before(overwrite), particles)
        except CannotUpdate as obstacle:
            if isinstance(obstacle, _Outgrown) or (may_restart and isinstance(obstacle, OtherRows)):
                overwrite = True
            if not overwrite:
                raise
            del self._runtime.warnings[earlier_warnings:]  # These are about the classes that are given up.
            self._runtime.log(f"Starting again, with new class numbers: {obstacle.reason}")
        check_average_options(particles, self.options.classes, self.options.box)
        self._arrived_before_restart = self.arrived
        self._state = None
        # Only the files of a run that was stopped before it had classes are replaced unasked.
        run_stages(particles, self._folder, self.options, self._runtime, overwrite, follow_changes=True)
        return self._go_on(self._adopted(), particles)

    def _go_on(self, state: LiveState, particles: Particles) -> bool:
        path = self._folder.path
        runtime = self._runtime
        history = state.history
        require_consistent(path, found := state.taken.compared_with(particles, path), particles)
        staying = some_rows(particles, found.places[found.staying])
        kept = sound_images(path, state.kept.of(found.staying), staying, runtime)
        for note in (notes := history.notes + found.rewritten_warnings(particles)):
            runtime.warn(note)
        digest = particles.fingerprint(stacks=False)
        new = len(found.new)
        if digest == history.table_digest and not new and all(map(self._folder.is_finished, RUN_STAGES)):
            return False
        step = step_in_arrival_order(path, state, kept, found, particles, self.options, runtime)
        if step.outgrows_its_classes:
            raise _Outgrown(
                path,
                f"the {step.classified_count:,} earlier rows are too few to show where the classes of "
                f"{particles.count:,} lie",
            )
        for line in task_lines(state, found, step):
            runtime.log(line)
        updated = in_table_order(step, updated_by(step), found, particles)
        history = replace(
            updated.state.history,
            notes=notes,
            row_counts=sorted({*history.row_counts, history.row_counts[-1] + new}),
            updates=history.updates + 1,
            table_digest=digest,
        )
        self._state = replace(updated.state, history=history)
        self._write(particles, updated._replace(state=self._state))
        for line in outcome_lines(step, self._state):
            runtime.log(line)
        return True

    def _stored_state(self) -> LiveState | None:
        """The last update's, if there is one. The options must be those of any classes in the folder."""
        folder = self._folder
        earlier = self._folder.flags(RUN_STAGES)
        state = read_state(folder.path) if folder.is_live and (folder.path / STATE_NAME).exists() else None
        before = flags_of(inherited(ReadOptions(), earlier), inherited(RunOptions(), earlier))
        if has_classes(folder) and (change := first_change(before, flags_of(self.reading, self.options))):
            raise CannotUpdate(folder.path, change, "Leave the option out")
        return state

    def _state_before(self, overwrite: bool) -> LiveState:
        """That of the run in the folder."""
        state = self._state or self._stored_state()
        require_unedited(self._folder)
        refuse_existing(self._folder.unrecorded(OUTPUTS), overwrite)
        return state or self._adopted()

    def _adopted(self) -> LiveState:
        return adopted(self._folder.path, self.reading, self.options.box, self.options.preparing.normalize)

    def _write(self, particles: Particles, updated: Updated) -> None:
        (state, graphs, classification) = updated
        path = self._folder.path
        runtime = self._runtime
        kept = state.kept.of(np.argsort(state.places))
        history = state.history
        members = kept.in_place_of_stacks(particles, images_path(path))
        page = LivePage(history.series, state.book.since, members, kept.rows, history.updates)
        classification = replace(classification, run_id=history.run_id)
        with self._folder.writing(*self._stages) as staging:
            with runtime.timed("writing"):
                for name, graph_file in zip((INITIAL, REFINED), graphs, strict=True):
                    write_graph(staging / name, graph_file, destination=path / name)
                write_state(staging, state)
            write_results(staging, path, particles, classification, graphs.refined, runtime, page)
