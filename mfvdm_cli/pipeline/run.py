"""The command `run`, which goes from particles to classes and a report.

It runs the stages `neighbors`, `refine` and `average` in one folder, and resumes what an earlier call left
unfinished there.
"""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from mfvdm_cli.classes.result import Classification
from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.graphs.graph_file import GraphFile, convert_as_if_read, read_graph, write_graph
from mfvdm_cli.files.live.state import STAMP_NAME
from mfvdm_cli.files.particles.source import Particles, ReadOptions
from mfvdm_cli.matching.schedule import Schedule
from mfvdm_cli.pipeline.average import CLASS_FILES, PICTURE, check_average_options, classify, write_classes
from mfvdm_cli.pipeline.closing import note_binning
from mfvdm_cli.pipeline.neighbors import find_neighbors
from mfvdm_cli.pipeline.prepare import prepare
from mfvdm_cli.pipeline.refine import check_refine_options, refine_particles
from mfvdm_cli.preparation.options import PrepareOptions
from mfvdm_cli.report.page import LivePage, write_report
from mfvdm_cli.report.pick_strips import pick_strips
from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.store.flags import collect_flags
from mfvdm_cli.store.record import (
    INITIAL,
    PROGRAM_CAUSE,
    REFINED,
    REPORT,
    RUN_STAGES,
    TABLE_CAUSE,
    Stage,
    digest_program,
)
from mfvdm_cli.store.result_folder import ResultFolder

# The files that a run writes, besides the folder's record.
OUTPUTS = (INITIAL, REFINED, *CLASS_FILES, REPORT, STAMP_NAME)

# What the log calls the three stages.
_NEIGHBORS_TITLE = "Centring the picks and finding neighbours"
_REFINE_TITLE = "Refining the poses and the neighbours"
_AVERAGE_TITLE = "Making the class averages"
STEPS = (_NEIGHBORS_TITLE, _REFINE_TITLE, _AVERAGE_TITLE)


@dataclass(frozen=True)
class RunOptions:
    """The options of the stages of a run. None leaves a choice to the data."""

    classes: int | None = None  # The number of classes to aim for.
    box: int | None = None  # The width of the averages, in pixels.
    rounds: int | None = None  # The number of rounds of fitting, as for `refine_particles`.
    preparing: PrepareOptions = field(default_factory=PrepareOptions)
    diffusion: Mapping[str, Any] = field(default_factory=dict)  # Options as for `refine_graph`.
    keep_junk: bool = False  # Junk is then aligned and classified like any other pick.


def run(
    particles: Particles,
    folder: Path | str,
    options: RunOptions,
    runtime: Runtime,
    overwrite: bool = False,
    *,
    follow_changes: bool = False,
) -> Path:
    """Classify the particles, and return the path of the picture of the classes.

    Both graphs, the class files and the report are written into `folder`. A run that was stopped is resumed.
    If the input or an option has changed since an earlier run, `overwrite` allows its files to be replaced,
    and `follow_changes` allows it for those that nobody has edited.
    """
    # Refuse now what the later stages would refuse after hours.
    check_refine_options(options.diffusion, options.rounds, skip_diffusion=False)
    check_average_options(particles, options.classes, options.box)
    unit = "Å" if particles.pixel_size_known else "px"
    options.preparing.check_lengths(particles.box * particles.pixel_size_angstrom, unit)

    with ResultFolder.held(Path(folder), runtime) as held:
        if held.is_live and not overwrite:
            raise MfvdmError(
                f"{held.path} holds a run that has been updated. Add --update to go on with it, choose "
                "another output with -o, or add --overwrite to classify all rows afresh."
            )
        run_stages(particles, held, options, runtime, overwrite=overwrite, follow_changes=follow_changes)
    return held.path / PICTURE


def define_stages(
    reading: ReadOptions,
    options: RunOptions,
    causes: Mapping[str, Any],
    further_outputs: Sequence[str] = (),
) -> list[Stage]:
    """Describe the three stages of a run for the folder's record, each with its files and its options.

    `causes` holds whatever else decides the first stage, and with it the later ones, such as the seed. The
    last stage may also write the `further_outputs`.
    """
    neighbors_name, refine_name, average_name = RUN_STAGES
    neighbors_causes = {**collect_flags(reading, options.preparing), **causes}
    refine_causes = collect_flags(options.diffusion, {"rounds": options.rounds})
    average_causes = collect_flags({"classes": options.classes, "box": options.box})
    if options.keep_junk:  # It is recorded only when it is on, because earlier records lack this flag.
        average_causes |= collect_flags({"keep_junk": options.keep_junk})
    return [
        Stage(neighbors_name, (INITIAL,), neighbors_causes),
        Stage(refine_name, (REFINED,), refine_causes),
        Stage(average_name, (*CLASS_FILES, REPORT, STAMP_NAME, *further_outputs), average_causes),
    ]


def run_stages(
    particles: Particles,
    folder: ResultFolder,
    options: RunOptions,
    runtime: Runtime,
    *,
    overwrite: bool,
    follow_changes: bool,
) -> None:
    """Run the stages that are still to do, in a folder that the caller holds. The flags are as for `run`."""
    causes: dict[str, Any] = {"--seed": runtime.seed}
    if runtime.schedule != Schedule():
        causes["--schedule"] = repr(runtime.schedule)
    causes[TABLE_CAUSE] = particles.fingerprint(stacks=False)
    causes["a stack"] = particles.fingerprint()
    causes[PROGRAM_CAUSE] = digest_program()
    stages = define_stages(particles.options, options, causes)
    to_do = folder.start(stages, particles.input_paths, overwrite, follow_changes=follow_changes)

    neighbors_stage, refine_stage, average_stage = stages
    runner = _StageRunner(particles, folder, options, runtime)
    if neighbors_stage in to_do:
        runner.run_neighbors(neighbors_stage)
    if refine_stage in to_do:
        runner.run_refine(refine_stage)
    if average_stage in to_do:
        runner.run_average(average_stage)
    folder.wait()


def write_results(
    staging: Path,
    folder: Path,
    particles: Particles,
    classification: Classification,
    refined: GraphFile,
    runtime: Runtime,
    live: LivePage | None = None,
) -> None:
    """Write the class files and the report into `staging`, from where they will go to `folder`.

    An update passes `live`, which holds what the report of a live folder needs besides.
    """
    note_binning(classification, particles, runtime)
    with runtime.timed("writing"):
        if live is None:
            strips = pick_strips(particles, classification)
        else:
            # An update reads no stacks of earlier rows, so it shows only picks that it has cached.
            strips = pick_strips(live.members, classification, live.member_rows)
        write_classes(staging, particles, classification, folder, runtime, strips)
    class_count, box = classification.averages.shape[:2]
    settings = {"classes": class_count, "box": box, "seed": runtime.seed, "threads": runtime.threads}
    write_report(
        staging / REPORT,
        folder=folder,
        particles=particles,
        classification=classification,
        refined=refined,
        warnings=runtime.warnings,
        settings=settings | refined.settings,
        timings=runtime.timings,
        live=live,
        strips=strips,
    )


class _StageRunner:
    """Runs the stages of one call, and hands each graph to the next stage while its file is being written."""

    def __init__(
        self, particles: Particles, folder: ResultFolder, options: RunOptions, runtime: Runtime
    ) -> None:
        self._particles = particles
        self._folder = folder
        self._options = options
        self._runtime = runtime
        # The images are prepared when a stage first needs them. A resumed run may not need them at all.
        self._prepare_once = functools.cache(lambda: prepare(particles, options.preparing, runtime))
        self._newest_graph: dict[str, GraphFile] = {}  # At most one, under the name of its file.

    def run_neighbors(self, stage: Stage) -> None:
        self._runtime.step(_NEIGHBORS_TITLE)
        with self._folder.computing(stage):
            initial = find_neighbors(self._prepare_once(), self._runtime)
            self._save_graph(stage, initial)

    def run_refine(self, stage: Stage) -> None:
        self._runtime.step(_REFINE_TITLE)
        with self._folder.computing(stage):
            refined = refine_particles(
                self._prepare_once(),
                self._take_graph(INITIAL),
                self._runtime,
                diffusion=self._options.diffusion,
                rounds=self._options.rounds,
            )
            self._save_graph(stage, refined)

    def run_average(self, stage: Stage) -> None:
        folder = self._folder
        runtime = self._runtime
        runtime.step(_AVERAGE_TITLE)
        refined = self._take_graph(REFINED)
        with folder.computing(stage):
            classification = self._classify_or_resume(refined)
        # Letting go of the prepared images removes their temporary files. For a large set that takes as long
        # as writing the results, so both are done at once.
        removal = runtime.beside(self._prepare_once.cache_clear)
        try:
            with folder.writing(stage) as staging:
                write_results(staging, folder.path, self._particles, classification, refined, runtime)
        finally:
            removal.result()

    def _classify_or_resume(self, refined: GraphFile) -> Classification:
        """Classify under a checkpoint, so that a disk that fills during the writing costs no computation."""
        options = self._options

        def compute_arrays() -> dict[str, np.ndarray]:
            classification = classify(
                self._prepare_once(),
                refined,
                self._runtime,
                classes=options.classes,
                box=options.box,
                keep_junk=options.keep_junk,
            )
            return {name: value for name, value in vars(classification).items() if value is not None}

        arrays = self._runtime.checkpoint("the classes", compute_arrays)
        # A checkpoint holds single numbers as arrays without axes.
        values: dict[str, Any] = {
            name: array if array.ndim else array.item() for name, array in arrays.items()
        }
        return Classification(**values)

    def _save_graph(self, stage: Stage, graph_file: GraphFile) -> None:
        """Start to write a stage's graph, and keep it for the next stage as it will read from its file."""
        path = self._folder.path / stage.outputs[0]

        def write(staging: Path) -> None:
            write_graph(staging / path.name, graph_file, destination=path)

        self._folder.write_beside(stage, write)
        self._newest_graph = {path.name: convert_as_if_read(path, graph_file)}

    def _take_graph(self, name: str) -> GraphFile:
        """Return the graph that the stage before has made, in this call or in an earlier one.

        No reference to it is kept here, so its memory is freed when the caller is done with it.
        """
        graph_file = self._newest_graph.get(name)
        self._newest_graph = {}
        if graph_file is None:
            return read_graph(self._folder.path / name)
        return graph_file
