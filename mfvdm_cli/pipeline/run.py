"""From particles to classes and a report, resuming what an earlier call left unfinished."""

import functools
import hashlib
import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

import mfvdm_cli
from mfvdm_cli.classes.result import Classification
from mfvdm_cli.files.atomic import made_folder, require_writable
from mfvdm_cli.files.graphs.graph_file import GraphFile, read_graph, write_graph
from mfvdm_cli.files.ownership import locked_folder
from mfvdm_cli.files.particles.source import Particles
from mfvdm_cli.pipeline.average import CLASS_FILES, PICTURE, check_average_options, classify, write_classes
from mfvdm_cli.pipeline.neighbors import find_neighbors
from mfvdm_cli.pipeline.prepare import Prepared, PrepareOptions, prepare
from mfvdm_cli.pipeline.refine import check_refine_options, refine_particles
from mfvdm_cli.report.page import write_report
from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.runtime.resume import RunFolder, Stage

_INITIAL, _REFINED, _REPORT = "initial.npz", "refined.npz", "report.html"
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
    require_writable(folder)
    runtime.shared_folder = folder
    with made_folder(folder), locked_folder(folder, runtime.warn):
        _Run(particles, folder, options, runtime).finish(overwrite, follow_changes)
    return folder / PICTURE


@dataclass
class _Run:
    particles: Particles
    folder: Path
    options: RunOptions
    runtime: Runtime

    def finish(self, overwrite: bool, follow_changes: bool) -> None:
        first, second, last = stages = self._stages()
        record = RunFolder(self.folder, stages, self.runtime)
        record.start(overwrite, self.particles.input_paths, follow_changes)
        for stage, compute in (first, self._initial), (second, self._refined):
            if not record.is_finished(stage):
                with record.computing(stage):
                    graph_file = compute()
                with record.writing(stage):
                    write_graph(self.folder / stage.outputs[0], graph_file, overwrite=True)
                del graph_file  # the next stage reads the file, as it would after a kill
        if not record.is_finished(last):
            refined = read_graph(self.folder / _REFINED)
            with record.computing(last):
                classification = self._classification(refined)
            with record.writing(last):
                self._write_classes(refined, classification)

    def _stages(self) -> list[Stage]:
        options = self.options
        reading = asdict(self.particles.options)
        del reading["root"], reading["passthrough"]  # paths may move; the fingerprint covers what they hold
        from_the_start = _by_flag(reading | asdict(options.preparing) | {"seed": self.runtime.seed}) | {
            "the particle table": self.particles.fingerprint(stacks=False),
            "a stack": self.particles.fingerprint(),
            "mfvdm itself": _program_digest(),
        }
        return [
            Stage("neighbors", (_INITIAL,), from_the_start),
            Stage("refine", (_REFINED,), _by_flag({**options.diffusion, "rounds": options.rounds})),
            Stage(
                "average", (*CLASS_FILES, _REPORT), _by_flag({"classes": options.classes, "box": options.box})
            ),
        ]

    @functools.cached_property
    def _prepared(self) -> Prepared:
        return prepare(self.particles, self.options.preparing, self.runtime)

    def _initial(self) -> GraphFile:
        return find_neighbors(self._prepared, self.runtime)

    def _refined(self) -> GraphFile:
        initial, options = read_graph(self.folder / _INITIAL), self.options
        return refine_particles(
            self._prepared, initial, self.runtime, diffusion=options.diffusion, rounds=options.rounds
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
        settings = {
            "classes": len(classification.averages),
            "box": classification.averages.shape[-1],
            "seed": self.runtime.seed,
            "threads": self.runtime.threads,
        }
        write_report(
            self.folder / _REPORT,
            folder=self.folder,
            particles=self.particles,
            classification=classification,
            refined=refined,
            warnings=self.runtime.warnings,
            settings=settings | refined.settings,
            timings=self.runtime.timings,
        )


def _by_flag(values: Mapping[str, Any]) -> dict[str, Any]:
    """Keyed as the command line spells them, which is how a message about a change names them."""

    def flag(name: str) -> str:
        return _IRREGULAR_FLAGS.get(name) or "--" + re.sub("_(angstrom|kv)$", "", name).replace("_", "-")

    return {flag(name): value for name, value in values.items() if value is not None}


@functools.cache
def _program_digest() -> str:
    """Of the source, since an install from git can change without a new version number."""
    digest = hashlib.sha256(mfvdm_cli.__version__.encode())
    for path in sorted(Path(mfvdm_cli.__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]
