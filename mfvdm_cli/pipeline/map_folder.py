"""The command `reconstruct`, which writes a folder of 3D maps and resumes what an earlier call left.

This module looks after the options and the files. `pipeline.reconstruct` computes the maps.
"""

import os
from dataclasses import dataclass, field, replace
from pathlib import Path

from mfvdm_cli.errors import OptionError
from mfvdm_cli.files.particles.source import ReadOptions
from mfvdm_cli.files.relion.initial_model import list_initial_model_names, write_initial_model
from mfvdm_cli.pipeline.class_folder import ClassFolder, open_class_folder
from mfvdm_cli.pipeline.map_links import link_reports
from mfvdm_cli.pipeline.prepare import prepare
from mfvdm_cli.pipeline.reconstruct import reconstruct_maps
from mfvdm_cli.preparation.options import PrepareOptions
from mfvdm_cli.report import map_wording
from mfvdm_cli.report.links import link_to
from mfvdm_cli.report.map_page import write_map_report
from mfvdm_cli.report.map_sheet import write_map_picture
from mfvdm_cli.report.stamps import read_classes_digest
from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.store.flags import collect_flags
from mfvdm_cli.store.record import PROGRAM_CAUSE, REPORT, Stage, digest_program
from mfvdm_cli.store.result_files import clip_diameter_angstrom
from mfvdm_cli.store.result_folder import ResultFolder
from mfvdm_cli.volume.reconstruction import Reconstruction
from mfvdm_cli.volume.symmetry import AUTO, point_group

MAX_MAPS = 8
# The name of the stage in the folder's record, and the key under which it has the classes' fingerprint.
MAP_STAGE = "reconstruct"
CLASSES_CAUSE = "the classification"
# Under this key, the record says which classes were used. None means the reliable classes of the folder
# above, as for `run --map`. The other values mean classes that the user chose there, or another folder's.
SOURCE_CAUSE = "the source of the classes"
_CHOSEN = "chosen"
ELSEWHERE = "elsewhere"

_PICTURE = "maps.png"
# The default limit on the working box, in pixels. A first map seldom reaches the Nyquist limit of this box.
_DEFAULT_WORKING_BOX = 128


@dataclass(frozen=True)
class MapOptions:
    """The options of `reconstruct`. None leaves a choice to the classification or to the data."""

    symmetry: str = "C1"  # A point group such as "D2", or "auto". It is stored in capitals.
    maps: int = 1  # The number of maps among which the particles are divided.
    classes: tuple[int, ...] | None = None  # The 2D classes to orient, from 1; by default the reliable ones.
    reading: ReadOptions = field(default_factory=ReadOptions)
    preparing: PrepareOptions = field(default_factory=PrepareOptions)

    def __post_init__(self) -> None:
        if self.symmetry.upper() != AUTO:
            point_group(self.symmetry)  # This refuses an unknown group.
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
    """Make first 3D maps from the 2D classification in `result`, and return the path of the first map.

    The maps, the particles' poses and a report are written into `folder`. A call that was stopped is resumed.
    If the input or an option has changed since an earlier call, `overwrite` allows its files to be replaced,
    and `follow_changes` allows it for those that nobody has edited.
    """
    folder = Path(folder)
    with runtime.timed("reading"):
        classes = open_class_folder(Path(result), options.classes, options.maps, options.reading)
    if folder.resolve() == classes.model_path.parent.resolve():
        raise OptionError(f"-o is {folder}, which holds the classes themselves. Choose another folder.")
    class_report = classes.model_path.with_name(REPORT)
    classes_digest = read_classes_digest(class_report)
    stage = _define_stage(folder, classes, options, runtime.seed)
    inputs = [*classes.particles.input_paths, classes.model_path, classes.optimiser_path]

    with ResultFolder.held(folder, runtime) as held:
        # An earlier call may have made more maps than this one, and the further ones would mislead.
        all_map_files = list_initial_model_names(MAX_MAPS)
        stages_to_do = held.start(
            [stage], inputs, overwrite, follow_changes=follow_changes, akin=all_map_files
        )
        if stages_to_do:
            with held.computing(stage):
                preparing = _complete_prepare_options(options.preparing, classes)
                prepared = prepare(classes.particles, preparing, runtime, trust_origins=True)
                reconstruction = reconstruct_maps(
                    prepared, classes, runtime, symmetry=options.symmetry, maps=options.maps
                )
            with held.writing(stage) as staging:
                _write_results(staging, folder, classes, classes_digest, reconstruction, options, runtime)

    # An update may have replaced the classes while the map was made.
    is_outdated = read_classes_digest(class_report) != classes_digest
    link_reports(class_report, folder / REPORT, runtime, is_outdated=is_outdated)
    return folder / list_initial_model_names(options.maps)[0]


def _define_stage(folder: Path, classes: ClassFolder, options: MapOptions, seed: int) -> Stage:
    """List the files of a reconstruction, and everything that decides them, for the folder's record."""
    is_inside_class_folder = folder.resolve().parent == classes.model_path.parent.resolve()
    if not is_inside_class_folder:
        source = ELSEWHERE
    elif options.classes:
        source = _CHOSEN
    else:
        source = None
    map_options = {"symmetry": options.symmetry, "maps": options.maps, "seed": seed}
    causes = collect_flags(classes.particles.options, options.preparing, map_options)
    causes |= {
        CLASSES_CAUSE: classes.fingerprint(),
        SOURCE_CAUSE: source,
        "--classes": classes.numbers,
        PROGRAM_CAUSE: digest_program(),
    }
    return Stage(MAP_STAGE, (*list_initial_model_names(options.maps), _PICTURE, REPORT), causes)


def _complete_prepare_options(given: PrepareOptions, classes: ClassFolder) -> PrepareOptions:
    """Fill in the working box and the classification's diameter, unless the user has given them."""
    diameter_angstrom = given.diameter_angstrom
    if diameter_angstrom is None and classes.diameter_angstrom is not None:
        diameter_angstrom = clip_diameter_angstrom(classes.diameter_angstrom, classes.particles)
    working_box = given.working_box or _DEFAULT_WORKING_BOX
    return replace(given, working_box=working_box, diameter_angstrom=diameter_angstrom)


def _write_results(
    staging: Path,
    folder: Path,
    classes: ClassFolder,
    classes_digest: str,
    reconstruction: Reconstruction,
    options: MapOptions,
    runtime: Runtime,
) -> None:
    """Write the maps, their picture and the report into `staging`, from where they will go to `folder`."""
    particles = classes.particles
    unit = "Å" if particles.pixel_size_known else "px"
    with runtime.timed("writing"):
        write_initial_model(staging, particles, reconstruction, destination=folder)
        write_map_picture(staging / _PICTURE, reconstruction, unit)

    class_report = classes.model_path.with_name(REPORT)
    settings: dict[str, object] = {
        "symmetry": options.symmetry,
        "maps": options.maps,
        "seed": runtime.seed,
        "threads": runtime.threads,
    }
    write_map_report(
        staging / REPORT,
        particles=particles,
        reconstruction=reconstruction,
        warnings=list(runtime.warnings),
        settings=settings,
        timings=runtime.timings,
        classes_link=link_to(class_report, folder / REPORT) if os.path.isfile(class_report) else "",
        classes_digest=classes_digest,
    )
    _log_verdicts(reconstruction, unit, runtime)


def _log_verdicts(reconstruction: Reconstruction, unit: str, runtime: Runtime) -> None:
    """Say of each map whether it can be trusted and, if so, what its views and its symmetry are."""
    for index, is_reliable in enumerate(reconstruction.reliable):
        verdict = map_wording.describe_map_verdict(reconstruction, index, unit)
        if is_reliable:
            runtime.log(verdict)
            runtime.log(map_wording.describe_orientations(reconstruction, index, unit))
            runtime.log(map_wording.describe_imposed_symmetry(reconstruction, index))
        else:
            runtime.warn(verdict)
    ranking = map_wording.describe_group_ranking(reconstruction)
    if ranking:
        runtime.log(ranking)
    if reconstruction.reliable.any():
        runtime.log(map_wording.HAND_SENTENCE)
