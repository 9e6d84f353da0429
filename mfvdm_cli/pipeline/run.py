"""From particles to classes and a report, resuming what an earlier call left unfinished."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from mfvdm_cli.classes.result import Classification
from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.graphs.graph_file import GraphFile, as_read, read_graph, write_graph
from mfvdm_cli.files.live.state import STAMP_NAME
from mfvdm_cli.files.particles.source import Particles, ReadOptions
from mfvdm_cli.matching.schedule import Schedule
from mfvdm_cli.pipeline.average import CLASS_FILES, PICTURE, check_average_options, classify, write_classes
from mfvdm_cli.pipeline.closing import note_binning
from mfvdm_cli.pipeline.neighbors import find_neighbors
from mfvdm_cli.pipeline.prepare import Prepared, PrepareOptions, prepare
from mfvdm_cli.pipeline.refine import check_refine_options, refine_particles
from mfvdm_cli.report.page import LivePage, write_report
from mfvdm_cli.report.pick_strips import pick_strips
from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.store.flags import flags_of
from mfvdm_cli.store.record import (
    INITIAL,
    PROGRAM_CAUSE,
    REFINED,
    REPORT,
    RUN_STAGES,
    TABLE_CAUSE,
    Stage,
    program_digest,
)
from mfvdm_cli.store.result_folder import ResultFolder

OUTPUTS = (INITIAL, REFINED, *CLASS_FILES, REPORT, STAMP_NAME)
STEPS = ("Centring the picks and finding neighbours", "Learning the views", "Making the class averages")


@dataclass(frozen=True)
class RunOptions:
    """The stages' options. None leaves the choice to the data."""

    classes: int | None = None
    box: int | None = None  # of the averages
    rounds: int | None = None
    preparing: PrepareOptions = field(default_factory=PrepareOptions)
    diffusion: Mapping[str, Any] = field(default_factory=dict)  # as for `refine_particles`
    keep_junk: bool = False


def run(
    particles: Particles,
    folder: Path | str,
    options: RunOptions,
    runtime: Runtime,
    overwrite: bool = False,
    *,
    follow_changes: bool = False,
) -> Path:
    """Write both graphs, the class files and the report into `folder`, and return the picture's path.

    `follow_changes` replaces an earlier run's unedited files when the input or an option has changed.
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
        run_stages(particles, held, options, runtime, overwrite, follow_changes)
    return held.path / PICTURE


def stages_of(
    reading: ReadOptions, options: RunOptions, causes: Mapping[str, Any], *more: str
) -> list[Stage]:
    """`causes` bear on the first stage besides its options, and the last may write `more` files."""
    first, second, last = RUN_STAGES
    return [
        Stage(first, (INITIAL,), {**flags_of(reading, options.preparing), **causes}),
        Stage(second, (REFINED,), flags_of(options.diffusion, {"rounds": options.rounds})),
        Stage(
            last,
            tuple(dict.fromkeys([*CLASS_FILES, REPORT, STAMP_NAME, *more])),
            flags_of(
                {"classes": options.classes, "box": options.box, "keep_junk": options.keep_junk or None}
            ),
        ),
    ]


def run_stages(
    particles: Particles,
    folder: ResultFolder,
    options: RunOptions,
    runtime: Runtime,
    overwrite: bool,
    follow_changes: bool,
) -> None:
    """`run` in a folder that is held."""
    causes = {
        "--seed": runtime.seed,
        **flags_of({"schedule": None if runtime.schedule == Schedule() else repr(runtime.schedule)}),
        TABLE_CAUSE: particles.fingerprint(stacks=False),
        "a stack": particles.fingerprint(),
        PROGRAM_CAUSE: program_digest(),
    }
    first, second, last = stages = stages_of(particles.options, options, causes)
    to_do = folder.start(stages, particles.input_paths, overwrite, follow_changes=follow_changes)
    prepared = functools.cache(lambda: prepare(particles, options.preparing, runtime))
    graphs = _Graphs(folder)
    if first in to_do:
        runtime.step(STEPS[0])
        with folder.computing(first):
            graphs.put(first, find_neighbors(prepared(), runtime))
    if second in to_do:
        runtime.step(STEPS[1])
        with folder.computing(second):
            diffusion = options.diffusion
            rounds = options.rounds
            graphs.put(
                second,
                refine_particles(
                    prepared(), graphs.take(INITIAL), runtime, diffusion=diffusion, rounds=rounds
                ),
            )
    if last in to_do:
        runtime.step(STEPS[2])
        refined = graphs.take(REFINED)
        with folder.computing(last):
            classification = _classification(prepared, refined, options, runtime)
        # Removing a large set's temporary files takes as long as writing its results.
        removal = runtime.beside(prepared.cache_clear)
        try:
            with folder.writing(last) as staging:
                write_results(staging, folder.path, particles, classification, refined, runtime)
        finally:
            removal.result()
    folder.wait()


@dataclass
class _Graphs:
    """Hands a graph from one stage to the next while it is being written."""

    folder: ResultFolder
    _newest: dict[str, GraphFile] = field(default_factory=dict)  # by its file's name

    def put(self, stage: Stage, graph_file: GraphFile) -> None:
        path = self.folder.path / stage.outputs[0]
        self.folder.write_beside(
            stage, lambda staging: write_graph(staging / path.name, graph_file, destination=path)
        )
        self._newest = {path.name: as_read(path, graph_file)}

    def take(self, name: str) -> GraphFile:
        """The same whether this call made it or an earlier one. The taker alone holds it, and may free it."""
        graph_file = self._newest.get(name)
        self._newest = {}
        return graph_file or read_graph(self.folder.path / name)


def _classification(
    prepared: Callable[[], Prepared], refined: GraphFile, options: RunOptions, runtime: Runtime
) -> Classification:
    """As a checkpoint, so that a disk that fills during the writing costs no computation."""

    def compute() -> dict[str, np.ndarray]:
        result = classify(
            prepared(),
            refined,
            runtime,
            classes=options.classes,
            box=options.box,
            keep_junk=options.keep_junk,
        )
        return {name: value for name, value in vars(result).items() if value is not None}

    arrays: dict[str, Any] = runtime.checkpoint("the classes", compute)
    return Classification(**{name: value if value.ndim else value.item() for name, value in arrays.items()})


def write_results(
    staging: Path,
    folder: Path,
    particles: Particles,
    classification: Classification,
    refined: GraphFile,
    runtime: Runtime,
    live: LivePage | None = None,
) -> None:
    """Write the class files and the report into `staging`, from where they will go to `folder`."""
    note_binning(classification, particles, runtime)
    with runtime.timed("writing"):
        if live is None:
            strips = pick_strips(particles, classification)
        else:  # An update reads no stack of earlier rows.
            strips = pick_strips(live.members, classification, live.member_rows)
        write_classes(staging, particles, classification, folder, runtime, strips)
    classes, box = classification.averages.shape[:2]
    write_report(
        staging / REPORT,
        folder=folder,
        particles=particles,
        classification=classification,
        refined=refined,
        warnings=runtime.warnings,
        settings={"classes": classes, "box": box, "seed": runtime.seed, "threads": runtime.threads}
        | refined.settings,
        timings=runtime.timings,
        live=live,
        strips=strips,
    )
