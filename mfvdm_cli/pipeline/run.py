"""From particles to classes and a report, resuming what an earlier call left unfinished."""

import functools
import hashlib
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

import mfvdm_cli
from mfvdm_cli.classes.result import Classification
from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.atomic import made_folder, require_writable
from mfvdm_cli.files.graphs.graph_file import GraphFile, as_read, read_graph, write_graph
from mfvdm_cli.files.live.state import finish_commit, has_state, remove_state
from mfvdm_cli.files.ownership import locked_folder
from mfvdm_cli.files.particles.source import Particles, ReadOptions
from mfvdm_cli.pipeline.average import CLASS_FILES, PICTURE, check_average_options, classify, write_classes
from mfvdm_cli.pipeline.neighbors import find_neighbors
from mfvdm_cli.pipeline.prepare import Prepared, PrepareOptions, prepare
from mfvdm_cli.pipeline.refine import check_refine_options, refine_particles
from mfvdm_cli.report.page import write_report
from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.runtime.resume import RECORD_NAME, TABLE_CAUSE, RunFolder, Stage

INITIAL, REFINED, REPORT = "initial.npz", "refined.npz", "report.html"
OUTPUTS = (INITIAL, REFINED, *CLASS_FILES, REPORT)
_IRREGULAR_FLAGS = {"spherical_aberration_mm": "--cs", "reweight_rounds": "--reweight"}


@dataclass(frozen=True)
class RunOptions:
    """The stages' options. None leaves the choice to the data."""

    classes: int | None = None
    box: int | None = None  # of the averages
    rounds: int | None = None
    preparing: PrepareOptions = field(default_factory=PrepareOptions)
    diffusion: Mapping[str, Any] = field(default_factory=dict)  # as for `refine_particles`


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
    folder = Path(folder)
    # Refuse now what the later stages would refuse after hours.
    check_refine_options(options.diffusion, options.rounds, skip_diffusion=False)
    check_average_options(particles, options.classes, options.box)
    with held_folder(folder, runtime):
        if is_live(folder) and not overwrite:
            raise MfvdmError(
                f"{folder} holds a run that has been updated. Add --update to go on with it, choose another "
                "output with -o, or add --overwrite to classify all rows afresh."
            )
        run_stages(particles, folder, options, runtime, overwrite, follow_changes)
    return folder / PICTURE


@contextmanager
def claimed_folder(folder: Path, runtime: Runtime) -> Iterator[None]:
    """Make and lock an output folder, which workers on other nodes can then share."""
    require_writable(folder)
    runtime.shared_folder = folder
    with made_folder(folder), locked_folder(folder, runtime.warn):
        yield


@contextmanager
def held_folder(folder: Path, runtime: Runtime) -> Iterator[None]:
    """Claim the folder of a run, and put in place what a killed update had finished."""
    with claimed_folder(folder, runtime):
        finish_commit(folder, folder / RECORD_NAME)
        yield


def is_live(folder: Path) -> bool:
    """Whether the results are an update's. That removes the stages' record, so a record is of a later run."""
    return has_state(folder) and not (folder / RECORD_NAME).exists()


def run_stages(
    particles: Particles,
    folder: Path,
    options: RunOptions,
    runtime: Runtime,
    overwrite: bool,
    follow_changes: bool,
) -> None:
    """`run` in a folder that is held."""
    _Run(particles, folder, options, runtime).finish(overwrite, follow_changes)
    remove_state(folder)


@dataclass
class _Run:
    particles: Particles
    folder: Path
    options: RunOptions
    runtime: Runtime
    _new_graphs: dict[str, GraphFile] = field(default_factory=dict)  # the last one made, by its file's name

    def finish(self, overwrite: bool, follow_changes: bool) -> None:
        first, second, last = stages = self._stages()
        record = RunFolder(self.folder, stages, self.runtime)
        record.start(overwrite, self.particles.input_paths, follow_changes)
        try:
            for stage, compute in (first, self._initial), (second, self._refined):
                if not record.is_finished(stage):
                    self._make_graph(record, stage, compute)
            if not record.is_finished(last):
                refined = self._taken_graph(REFINED)
                with record.computing(last):
                    classification = self._classification(refined)
                with record.writing(last):
                    self._write_classes(refined, classification)
        finally:
            record.wait()  # even when stopped: the folder is ours only until then

    def _make_graph(self, record: RunFolder, stage: Stage, compute: Callable[[], GraphFile]) -> None:
        path = self.folder / stage.outputs[0]
        with record.computing(stage):
            graph_file = compute()
        record.write_beside(stage, functools.partial(write_graph, path, graph_file, overwrite=True))
        self._new_graphs = {path.name: as_read(path, graph_file)}

    def _taken_graph(self, name: str) -> GraphFile:
        """The same whether this call made it or an earlier one. The taker alone holds it, and may free it."""
        graph_file, self._new_graphs = self._new_graphs.get(name), {}
        return graph_file or read_graph(self.folder / name)

    def _stages(self) -> list[Stage]:
        first, second, last = stage_flags(self.particles.options, self.options)
        from_the_start = first | {
            "--seed": self.runtime.seed,
            TABLE_CAUSE: self.particles.fingerprint(stacks=False),
            "a stack": self.particles.fingerprint(),
            "mfvdm itself": program_digest(),
        }
        return [
            Stage("neighbors", (INITIAL,), from_the_start),
            Stage("refine", (REFINED,), second),
            Stage("average", (*CLASS_FILES, REPORT), last),
        ]

    @functools.cached_property
    def _prepared(self) -> Prepared:
        return prepare(self.particles, self.options.preparing, self.runtime)

    def _initial(self) -> GraphFile:
        return find_neighbors(self._prepared, self.runtime)

    def _refined(self) -> GraphFile:
        return refine_particles(
            self._prepared,
            self._taken_graph(INITIAL),
            self.runtime,
            diffusion=self.options.diffusion,
            rounds=self.options.rounds,
        )

    def _classification(self, refined: GraphFile) -> Classification:
        def compute() -> dict[str, np.ndarray]:
            options = self.options
            return vars(
                classify(self._prepared, refined, self.runtime, classes=options.classes, box=options.box)
            )

        # Kept, so that a disk that fills during the writing costs no computation.
        arrays = self.runtime.checkpoint("the classes", compute)
        values: dict[str, Any] = {
            name: value if value.ndim else value.item() for name, value in arrays.items()
        }
        return Classification(**values)

    def _write_classes(self, refined: GraphFile, classification: Classification) -> None:
        with self.runtime.timed("writing"):
            write_classes(self.folder, self.particles, classification)
        write_report(
            self.folder / REPORT,
            folder=self.folder,
            particles=self.particles,
            classification=classification,
            refined=refined,
            warnings=self.runtime.warnings,
            settings=shown_settings(classification, refined, self.runtime),
            timings=self.runtime.timings,
        )


def shown_settings(classification: Classification, refined: GraphFile, runtime: Runtime) -> dict[str, Any]:
    """Those that the report lists."""
    classes, box = classification.averages.shape[:2]
    return {
        "classes": classes,
        "box": box,
        "seed": runtime.seed,
        "threads": runtime.threads,
    } | refined.settings


def stage_flags(reading: ReadOptions, options: RunOptions) -> list[dict[str, Any]]:
    """Each stage's options, keyed as the command line spells them, which is how a message names them."""
    first = asdict(reading) | asdict(options.preparing)
    del first["root"], first["passthrough"]  # paths may move; the fingerprint covers what they hold
    stages = (
        first,
        {**options.diffusion, "rounds": options.rounds},
        {"classes": options.classes, "box": options.box},
    )
    return [{flag_of(name): value for name, value in stage.items() if value is not None} for stage in stages]


def flag_of(name: str) -> str:
    return _IRREGULAR_FLAGS.get(name) or "--" + re.sub("_(angstrom|kv)$", "", name).replace("_", "-")


@functools.cache
def program_digest() -> str:
    """Of the source, since an install from git can change without a new version number."""
    digest = hashlib.sha256(mfvdm_cli.__version__.encode())
    for path in sorted(Path(mfvdm_cli.__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]
