"""From a graph and its images to class averages."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from mfvdm_cli.classes.accumulation import Accumulated, accumulate
from mfvdm_cli.classes.assigning import (
    assign_by_edges,
    assign_by_fit,
    class_certainties,
    class_families,
    default_class_count,
    without_verdicts,
)
from mfvdm_cli.classes.assignment import MAX_CLASSES
from mfvdm_cli.classes.ranking import likely_cause
from mfvdm_cli.classes.result import Classification
from mfvdm_cli.classes.summary import summarised
from mfvdm_cli.errors import MfvdmError, OptionError
from mfvdm_cli.files.atomic import whole_files
from mfvdm_cli.files.graphs.graph_file import GraphFile
from mfvdm_cli.files.particles.source import Particles
from mfvdm_cli.files.relion.class2d import CLASS2D_ENDINGS, write_class2d
from mfvdm_cli.files.relion.micrographs import MICROGRAPHS_NAME, write_micrographs
from mfvdm_cli.matching.picker_bias import picker_warning
from mfvdm_cli.matching.train import train_briefly
from mfvdm_cli.parallel import serial_map
from mfvdm_cli.preparation.prepared import Prepared
from mfvdm_cli.report.pick_strips import PickStrip, pick_strips
from mfvdm_cli.report.sheet import write_contact_sheet
from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.store.fits import saved_fit
from mfvdm_cli.store.graphs import usable_graph, usable_origins

PICTURE = "classes.png"
CLASS_FILES = (*(f"run{ending}" for ending in CLASS2D_ENDINGS), MICROGRAPHS_NAME, PICTURE)
MIN_BOX = 8
MAX_BOX = 2048


def check_average_options(particles: Particles, classes: int | None, box: int | None) -> None:
    if classes is not None and not 1 <= classes <= min(MAX_CLASSES, particles.count):
        most = min(MAX_CLASSES, particles.count)
        raise OptionError(f"--classes is {classes}; with {particles.count:,} particles, give 1 to {most}.")
    if box is not None and not MIN_BOX <= box <= MAX_BOX:
        raise OptionError(f"--box is {box}; give {MIN_BOX} to {MAX_BOX}.")


def require_angles(graph_file: GraphFile) -> None:
    if not graph_file.has_angles:
        raise MfvdmError(
            "This graph came from --method dm and has no angles to average with. Use another method."
        )


def classify(
    prepared: Prepared,
    refined: GraphFile,
    runtime: Runtime,
    *,
    classes: int | None = None,
    box: int | None = None,
    keep_junk: bool = False,
) -> Classification:
    """Class averages of `box` pixels (the input's by default), and a class and pose for every particle."""
    particles = prepared.particles
    check_average_options(particles, classes, box)
    require_angles(refined)
    wanted = classes or default_class_count(len(prepared.rows))
    box = box or particles.box
    filament = refined.settings.get("filament") is True or prepared.helical
    with runtime.timed("partition"):
        (origins_px, radius_px) = usable_origins(prepared, refined)
        fit = saved_fit(prepared, refined)
        if refined.graph.scores is None:
            scores = train_briefly(
                prepared, usable_graph(prepared, refined), origins_px, radius_px, runtime
            ).scores(runtime.map)
        else:
            scores = refined.graph.scores[prepared.rows]
        sorting = np.maximum(scores, keep_junk), wanted, len(prepared.rows) < particles.count, runtime
        views = without_verdicts(fit) if fit and keep_junk else fit
        if views is None:
            assignment = assign_by_edges(
                prepared, usable_graph(prepared, refined), origins_px, radius_px, *sorting
            )
        else:
            assignment = assign_by_fit(prepared, views, *sorting)
        certainties = class_certainties(views, assignment)
        families = class_families(fit, assignment)
    if (count := len(assignment.kinds)) < (classes or 0):
        runtime.warn(f"--classes is {classes}, but the picks that show a molecule can fill only {count}.")
    runtime.log(f"Averaging {count} class{'es' * (count != 1)}")
    if fit is not None and (warning := picker_warning(fit)):
        runtime.warn(warning)
    with runtime.timed("averages"):
        summed = accumulate(prepared, assignment, certainties, filament, min(box, particles.box), runtime)
        summed = with_doubles(prepared, summed, scores)
        result = summarised(prepared, summed, scores, certainties, families, box, filament)
    return for_every_row(prepared, result, summed.assignment.origins, count - 1, runtime)


def with_doubles(prepared: Prepared, summed: Accumulated, scores: np.ndarray) -> Accumulated:
    poses = summed.assignment
    doubles = prepared.doubles(poses.origins * prepared.box, scores, poses.radius * prepared.box)
    return summed._replace(assignment=replace(poses, doubles=poses.doubles | doubles))


def for_every_row(
    prepared: Prepared, result: Classification, origins: np.ndarray, spare: int, runtime: Runtime
) -> Classification:
    """The images that were set aside join the class `spare`. Warn if nothing was found."""
    arrays = {
        name: prepared.for_every_row(getattr(result, name))
        for name in ("psi_deg", "particle_scores", "doubles")
    }
    arrays["labels"] = prepared.for_every_row(result.labels, spare)
    result = replace(result, origins_angstrom=prepared.origins_angstrom(origins * prepared.box), **arrays)  # type: ignore[arg-type]
    if not result.reliable.any():
        runtime.warn(f"No class is reliable: {likely_cause(result, prepared.particles.ctf is not None)}")
    return result


def write_classes(
    folder: Path,
    particles: Particles,
    classification: Classification,
    destination: Path | None = None,
    runtime: Runtime | None = None,
    strips: Sequence[PickStrip] | None = None,
) -> None:
    """Write RELION's Class2D files, the yields and the sheet, all or none, to be moved to `destination`.

    The sheet's `strips` of picks are read from the particles' stacks, unless they are given.
    """
    if strips is None:
        strips = pick_strips(particles, classification)
    with whole_files(folder) as staging:
        write_class2d(
            staging,
            particles,
            classification,
            destination=destination or folder,
            mapper=runtime.map if runtime else serial_map,
        )
        write_micrographs(staging / MICROGRAPHS_NAME, particles, classification)
        unit = "Å" if particles.pixel_size_known else "px"
        write_contact_sheet(staging / PICTURE, classification, unit, strips)
