"""The stage `average`, which turns a graph and its images into class averages.

Its steps are those of "Classes: `average`" in docs/method.md.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from mfvdm_cli.classes.accumulation import Accumulated, accumulate
from mfvdm_cli.classes.assigning import (
    assign_by_edges,
    assign_by_fit,
    choose_class_count,
    clear_verdicts,
    find_class_families,
    measure_class_certainties,
)
from mfvdm_cli.classes.assignment import MAX_CLASSES, Assignment
from mfvdm_cli.classes.ranking import explain_doubt
from mfvdm_cli.classes.result import Classification
from mfvdm_cli.classes.summary import summarise_classes
from mfvdm_cli.errors import MfvdmError, OptionError
from mfvdm_cli.files.atomic import write_whole_files
from mfvdm_cli.files.graphs.graph_file import GraphFile
from mfvdm_cli.files.particles.source import Particles
from mfvdm_cli.files.relion.class2d import CLASS2D_ENDINGS, write_class2d
from mfvdm_cli.files.relion.micrographs import (
    MICROGRAPHS_NAME,
    count_micrograph_yields,
    list_micrograph_names,
    write_micrographs,
)
from mfvdm_cli.matching.fit import Fit
from mfvdm_cli.matching.picker_bias import check_picker_bias
from mfvdm_cli.matching.train import train_briefly
from mfvdm_cli.matching.verdict.judging import judge_picks
from mfvdm_cli.parallel import serial_map
from mfvdm_cli.preparation.prepared import Prepared
from mfvdm_cli.report.fault_wording import describe_confined_classes
from mfvdm_cli.report.pick_strips import PickStrip, pick_strips
from mfvdm_cli.report.sheet import write_contact_sheet
from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.store.fits import load_border_log_odds, load_saved_fit
from mfvdm_cli.store.graphs import load_neighbors, load_origins_and_radius
from mfvdm_cli.store.measures import correct_as_in_graph, load_micrograph_measures

# The name of the contact sheet, and those of all files that `write_classes` writes.
PICTURE = "classes.png"
CLASS_FILES = (*(f"run{ending}" for ending in CLASS2D_ENDINGS), MICROGRAPHS_NAME, PICTURE)
# The range of `--box`, which is the width of the averages in pixels.
_MIN_BOX = 8
_MAX_BOX = 2048
# A warning names at most so many classes and families that come from a few micrographs.
_MOST_CONFINED_NAMED = 5
_CONFINED_ADVICE = "That may be a contaminant, or a fault of those micrographs; look at them."


def check_average_options(particles: Particles, classes: int | None, box: int | None) -> None:
    """Refuse values of `--classes` and `--box` that are out of range. None stands for the default."""
    most_classes = min(MAX_CLASSES, particles.count)
    if classes is not None and not 1 <= classes <= most_classes:
        raise OptionError(
            f"--classes is {classes}; with {particles.count:,} particles, give 1 to {most_classes}."
        )
    if box is not None and not _MIN_BOX <= box <= _MAX_BOX:
        raise OptionError(f"--box is {box}; give {_MIN_BOX} to {_MAX_BOX}.")


def require_angles(graph_file: GraphFile) -> None:
    """Refuse a graph that has no in-plane angles, since its images could not be aligned for averaging."""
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
    """Divide the particles into classes, align each to its class, and compute the class averages.

    `classes` is the number of classes to aim for; by default it grows with the number of particles. The
    averages are `box` pixels wide, or by default as wide as the input. With `keep_junk`, junk is aligned and
    classified like any other pick. The result has a class and a pose for every row of the input.
    """
    particles = prepared.particles
    check_average_options(particles, classes, box)
    require_angles(refined)
    prepared = correct_as_in_graph(prepared, refined)
    wanted_count = classes or choose_class_count(len(prepared.rows))
    box = box or particles.box
    is_filament = refined.settings.get("filament") is True or prepared.helical

    with runtime.timed("partition"):
        origins_px, radius_px = load_origins_and_radius(prepared, refined)
        fit = load_saved_fit(prepared, refined)
        scores, border_log_odds = _load_or_compute_scores(prepared, refined, origins_px, radius_px, runtime)
        # Junk is kept by treating every pick as a molecule and every template as a view of one.
        sorting_scores = np.ones_like(scores) if keep_junk else scores
        sorting_fit = clear_verdicts(fit) if fit is not None and keep_junk else fit
        assignment = _assign_classes(
            prepared, refined, sorting_fit, sorting_scores, origins_px, radius_px, wanted_count, runtime
        )
        certainties = measure_class_certainties(sorting_fit, assignment)
        families = find_class_families(fit, assignment, scores)

    class_count = len(assignment.kinds)
    _announce_classes(class_count, classes, fit, runtime)
    with runtime.timed("averages"):
        largest_box = min(box, particles.box)
        summed = accumulate(prepared, assignment, certainties, is_filament, largest_box, runtime)
        summed = summed._replace(assignment=mark_duplicates(prepared, summed, scores))
        result = summarise_classes(
            prepared, summed, scores, certainties, families, box, is_filament, border_log_odds=border_log_odds
        )
    worst_class = class_count - 1
    return finish_classification(prepared, result, summed.assignment.origins, worst_class, refined, runtime)


def mark_duplicates(prepared: Prepared, summed: Accumulated, scores: np.ndarray) -> Assignment:
    """Return the assignment in `summed`, with each pick marked whose molecule a better pick also shows.

    The final origins tell which picks are centred on one molecule, and the (m,) `scores` which is best.
    """
    assignment = summed.assignment
    origins_px = assignment.origins * prepared.box
    radius_px = assignment.radius * prepared.box
    is_duplicate = prepared.doubles(origins_px, scores, radius_px)
    return replace(assignment, doubles=assignment.doubles | is_duplicate)


def finish_classification(
    prepared: Prepared,
    result: Classification,
    origins: np.ndarray,
    set_aside_class: int,
    graph_file: GraphFile,
    runtime: Runtime,
) -> Classification:
    """Extend a classification from the m usable images to all rows, and warn if no molecule is sure.

    `origins` is (m, 2), in widths of the box. The images that were set aside keep the input's origins, score
    0, and join the class with the index `set_aside_class`. The measures of the micrographs are taken from the
    graph.
    """
    assert result.doubles is not None
    result = replace(
        result,
        labels=prepared.for_every_row(result.labels, set_aside_class),
        psi_deg=prepared.for_every_row(result.psi_deg),
        origins_angstrom=prepared.origins_angstrom(origins * prepared.box),
        particle_scores=prepared.for_every_row(result.particle_scores),
        doubles=prepared.for_every_row(result.doubles),
        micrograph_measures=load_micrograph_measures(graph_file).table,
    )
    doubt = explain_doubt(result, has_ctf=prepared.particles.ctf is not None)
    if doubt:
        runtime.warn(doubt)
    micrographs, yields = count_micrograph_yields(prepared.particles, result)
    sentences = describe_confined_classes(list_micrograph_names(micrographs), yields, result)
    if sentences:
        runtime.warn(" ".join([*sentences[:_MOST_CONFINED_NAMED], _CONFINED_ADVICE]))
    return result


def write_classes(
    folder: Path,
    particles: Particles,
    classification: Classification,
    destination: Path | None = None,
    runtime: Runtime | None = None,
    strips: Sequence[PickStrip] | None = None,
) -> None:
    """Write RELION's Class2D files, the table of micrographs and the contact sheet into `folder`.

    Either all of the files appear or none does, and they replace any earlier ones. If they will be moved
    afterwards, `destination` is where to, so that the paths inside them hold there. The sheet shows `strips`
    of single picks, which are read from the particles' stacks unless they are given.
    """
    if strips is None:
        strips = pick_strips(particles, classification)
    mapper = serial_map if runtime is None else runtime.map
    unit = "Å" if particles.pixel_size_known else "px"
    with write_whole_files(folder) as staging:
        write_class2d(staging, particles, classification, destination=destination or folder, mapper=mapper)
        write_micrographs(staging / MICROGRAPHS_NAME, particles, classification)
        write_contact_sheet(staging / PICTURE, classification, unit, strips)


def _load_or_compute_scores(
    prepared: Prepared, refined: GraphFile, origins_px: np.ndarray, radius_px: float, runtime: Runtime
) -> tuple[np.ndarray, float]:
    """Return the (m,) scores of the usable images, and the log odds that a score of 0.5 stands for.

    If the graph has none, as after `neighbors` or `refine --rounds 0`, a brief training supplies them.
    """
    if refined.graph.scores is not None:
        return refined.graph.scores[prepared.rows], load_border_log_odds(refined)
    brief_fit = train_briefly(prepared, load_neighbors(prepared, refined), origins_px, radius_px, runtime)
    assert brief_fit.assessment is not None
    return judge_picks(prepared, brief_fit, runtime).scores, brief_fit.assessment.border_log_odds


def _assign_classes(
    prepared: Prepared,
    refined: GraphFile,
    fit: Fit | None,
    scores: np.ndarray,
    origins_px: np.ndarray,
    radius_px: float,
    class_count: int,
    runtime: Runtime,
) -> Assignment:
    """Give each usable image a class and a first pose: from the fit, or else from the graph's edges."""
    # Images that were set aside need a class of junk to go to, even if no other pick does.
    has_set_aside = len(prepared.rows) < prepared.particles.count
    if fit is not None:
        return assign_by_fit(prepared, fit, scores, class_count, has_set_aside, runtime)
    graph = load_neighbors(prepared, refined)
    return assign_by_edges(
        prepared, graph, origins_px, radius_px, scores, class_count, has_set_aside, runtime
    )


def _announce_classes(count: int, asked_count: int | None, fit: Fit | None, runtime: Runtime) -> None:
    """Say how many classes there will be. Warn of fewer than were asked for, and of picked noise."""
    if asked_count is not None and count < asked_count:
        runtime.warn(f"--classes is {asked_count}, but the picks that show a molecule can fill only {count}.")
    noun = "class" if count == 1 else "classes"
    runtime.log(f"Averaging {count} {noun}")
    if fit is not None:
        warning = check_picker_bias(fit)
        if warning:
            runtime.warn(warning)
