"""A reconstruction as a folder of files, resuming what an earlier call left unfinished."""

import os
from dataclasses import dataclass, field, replace
from pathlib import Path

from mfvdm_cli.errors import OptionError
from mfvdm_cli.files.particles.source import Particles, ReadOptions
from mfvdm_cli.files.relion.initial_model import initial_model_names, write_initial_model
from mfvdm_cli.pipeline.class_folder import ClassFolder, open_class_folder
from mfvdm_cli.pipeline.map_links import link_reports
from mfvdm_cli.pipeline.prepare import PrepareOptions, prepare
from mfvdm_cli.pipeline.reconstruct import reconstruct_maps
from mfvdm_cli.report import map_wording
from mfvdm_cli.report.links import link_to
from mfvdm_cli.report.map_page import write_map_report
from mfvdm_cli.report.map_sheet import write_map_picture
from mfvdm_cli.report.stamps import read_classes_digest
from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.store.flags import flags_of
from mfvdm_cli.store.record import PROGRAM_CAUSE, REPORT, Stage, program_digest
from mfvdm_cli.store.result_files import allowed_diameter_angstrom
from mfvdm_cli.store.result_folder import ResultFolder
from mfvdm_cli.volume.reconstruction import Reconstruction
from mfvdm_cli.volume.symmetry import AUTO, point_group

MAX_MAPS = 8
MAP_STAGE = "reconstruct"
CLASSES_CAUSE = "the classification"
# None: the reliable ones of the folder above
SOURCE_CAUSE = "the source of the classes"
ELSEWHERE = "elsewhere"
_PICTURE = "maps.png"
_LARGEST_BOX = 128  # unless asked for more: a first map seldom reaches the Nyquist limit of this


@dataclass(frozen=True)
class MapOptions:
    """None leaves the choice to the classification or the data."""

    symmetry: str = "C1"
    maps: int = 1
    classes: tuple[int, ...] | None = None  # to orient, counted from 1
    reading: ReadOptions = field(default_factory=ReadOptions)
    preparing: PrepareOptions = field(default_factory=PrepareOptions)

    def __post_init__(self) -> None:
        if self.symmetry.upper() != AUTO:
            point_group(self.symmetry)
        object.__setattr__(self, "symmetry", self.symmetry.upper())
        if not 1 <= self.maps <= MAX_MAPS:
            raise OptionError(f"--maps is {self.maps}; give 1 to {MAX_MAPS}.")


def reconstruct(
    result: Path | str,
    folder: Path | str,
    options: MapOptions,
    runtime: Runtime,
    overwrite: bool = False,
    *,
    follow_changes: bool = False,
) -> Path:
    """From the classification in `result`, write maps, poses and a report into `folder`.

    Returns the first map's path. `follow_changes` replaces an earlier call's unedited files when the input or
    an option has changed.
    """
    folder = Path(folder)
    names = initial_model_names(options.maps)
    with runtime.timed("reading"):
        classes = open_class_folder(Path(result), options.classes, options.maps, options.reading)
    if folder.resolve() == classes.paths[0].parent.resolve():
        raise OptionError(f"-o is {folder}, which holds the classes themselves. Choose another folder.")
    particles = classes.particles
    class_report = classes.paths[0].with_name(REPORT)
    classes_digest = read_classes_digest(class_report)
    own = {"symmetry": options.symmetry, "maps": options.maps, "seed": runtime.seed}
    is_within = folder.resolve().parent == classes.paths[0].parent.resolve()
    causes = flags_of(particles.options, options.preparing, own) | {
        CLASSES_CAUSE: classes.fingerprint(),
        SOURCE_CAUSE: ELSEWHERE if not is_within else options.classes and "chosen",
        "--classes": classes.numbers,
        PROGRAM_CAUSE: program_digest(),
    }
    stage = Stage(MAP_STAGE, (*names, _PICTURE, REPORT), causes)
    inputs = [*particles.input_paths, *classes.paths]
    with ResultFolder.held(folder, runtime) as held:
        if held.start(
            [stage], inputs, overwrite, follow_changes=follow_changes, akin=initial_model_names(MAX_MAPS)
        ):
            with held.computing(stage):
                prepared = prepare(
                    particles, _preparing(classes, options.preparing), runtime, trust_origins=True
                )
                found = reconstruct_maps(
                    prepared, classes, runtime, symmetry=options.symmetry, maps=options.maps
                )
            with held.writing(stage) as staging:
                settings = own | {"threads": runtime.threads}
                _write(staging, folder, particles, found, settings, class_report, classes_digest, runtime)
    # An update may have replaced the classes while the map was made.
    is_outdated = read_classes_digest(class_report) != classes_digest
    link_reports(class_report, folder / REPORT, runtime, is_outdated=is_outdated)
    return folder / names[0]


def _preparing(classes: ClassFolder, given: PrepareOptions) -> PrepareOptions:
    found = classes.diameter_angstrom and allowed_diameter_angstrom(
        classes.diameter_angstrom, classes.particles
    )
    return replace(
        given,
        working_box=given.working_box or _LARGEST_BOX,
        diameter_angstrom=given.diameter_angstrom or found,
    )


def _write(
    staging: Path,
    folder: Path,
    particles: Particles,
    found: Reconstruction,
    settings: dict[str, object],
    class_report: Path,
    classes_digest: str,
    runtime: Runtime,
) -> None:
    unit = "Å" if particles.pixel_size_known else "px"
    with runtime.timed("writing"):
        write_initial_model(staging, particles, found, destination=folder)
        write_map_picture(staging / _PICTURE, found, unit)
    write_map_report(
        staging / REPORT,
        particles=particles,
        reconstruction=found,
        warnings=list(runtime.warnings),
        settings=settings,
        timings=runtime.timings,
        classes_link=link_to(class_report, folder / REPORT) if os.path.isfile(class_report) else "",
        classes_digest=classes_digest,
    )
    for index, is_reliable in enumerate(found.reliable):
        (runtime.log if is_reliable else runtime.warn)(map_wording.verdict_sentence(found, index, unit))
        if is_reliable:
            runtime.log(map_wording.orientation_sentence(found, index, unit))
            runtime.log(map_wording.symmetry_sentence(found, index))
    if ranking := map_wording.ranking_sentence(found):
        runtime.log(ranking)
    if found.reliable.any():
        runtime.log(map_wording.HAND_SENTENCE)
