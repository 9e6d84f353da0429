"""Judging a classification's picks by a known molecule: a map, an atomic model or earlier classes."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.particles.source import Particles, ReadOptions, open_particles
from mfvdm_cli.files.relion.model import RELIABLE_LABEL
from mfvdm_cli.files.selections.class_averages import Averages
from mfvdm_cli.matching.junk import particle_scores
from mfvdm_cli.matching.origin_search import Reach
from mfvdm_cli.pipeline.known_molecule import KnownMolecule, read_known_molecule
from mfvdm_cli.pipeline.prepare import Prepared, PrepareOptions, prepare
from mfvdm_cli.report.reference_sheet import write_reference_sheet
from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.selection.judging import ClassifiedPicks, Comparison, ReferenceJudge
from mfvdm_cli.selection.known_views import KnownViews, laid_views
from mfvdm_cli.store.result_files import ResultFiles, allowed_diameter_angstrom
from mfvdm_cli.volume.inputs import ImageGeometry

SHOWN_SCORE = 0.5
_PERIODS = 16  # across the particle, that are compared: finer detail would need many more views


class PickVerdicts(NamedTuple):
    scores: np.ndarray  # (n,) from 0 to 1; a pick that shows the molecule passes a half
    views: np.ndarray  # (n,) places in the known views


@dataclass(frozen=True)
class Judgement:
    """n picks in K classes against a reference."""

    comparison: Comparison
    picks: PickVerdicts | None  # None unless some class shows the reference
    views: KnownViews
    radius_px: float  # of the particles, in the views' pixels
    matches: np.ndarray  # (K, box, box) each class's best view, laid on it
    is_ruled_out: bool  # the classes are clear enough to show that they are something else


def open_reference(path: Path, log: Callable[[str], None]) -> KnownMolecule:
    """Read and check the reference before any long work, and say what was read."""
    molecule = read_known_molecule(path)
    log(molecule.description)
    return molecule


def judge_by_reference(
    files: ResultFiles, molecule: KnownMolecule, root: str | None, runtime: Runtime
) -> Judgement:
    """Compare the classes with the molecule and, if they show it, judge every pick."""
    for warning in molecule.warnings:
        runtime.warn(warning)
    particles = _open_classified(files, root)
    molecule.check_scale(particles.box * particles.pixel_size_angstrom)
    diameter = files.diameter_angstrom and allowed_diameter_angstrom(files.diameter_angstrom, particles)
    prepared = prepare(particles, PrepareOptions(diameter_angstrom=diameter), runtime, trust_origins=True)
    with runtime.timed("reference"):
        rng = np.random.default_rng(runtime.seed)
        reach = Reach(prepared.radius_px, prepared.max_shift_px)
        geometry = ImageGeometry(prepared.conditioning, prepared.finest_angstrom, reach, prepared.basis)
        operator = geometry.operator(min(geometry.band_of(_PERIODS), prepared.box // 2), "C1")
        views = molecule.views(prepared.box, prepared.pixel_size_angstrom, rng)
        if not views.images.any():
            raise MfvdmError(
                f"{molecule.path} is {molecule.width_angstrom:,.0f} Å across, and has nothing within the "
                "width of the images around its centre. Give the part that was picked."
            )
        judge = ReferenceJudge(_picks(files, prepared), views, operator, reach, runtime.map, rng)
        runtime.log(f"Comparing {len(files.classes)} classes with {len(views.images)} views of the reference")
        comparison = judge.compare(len(files.classes))
        verdicts = None
        if comparison.is_recognised:
            runtime.log(_evidence(comparison))
            log_odds, seen = judge.log_odds(comparison)
            verdicts = PickVerdicts(*map(prepared.for_every_row, (particle_scores(log_odds), seen)))
        matches = comparison.sign * laid_views(views.images, comparison.likeness)
    is_judged = files.classes.flags(RELIABLE_LABEL) if RELIABLE_LABEL in files.classes else None
    return Judgement(
        comparison, verdicts, views, prepared.radius_px, matches, comparison.rules_out(is_judged)
    )


def show_judgement(
    sheet_path: Path, reference: Path, judgement: Judgement, averages: Averages, class_numbers: np.ndarray
) -> np.ndarray:
    """Draw the sheet, and return the (K,) share of each class that shows the reference. Some must."""
    comparison = judgement.comparison
    name = reference.absolute().name
    count = len(class_numbers)
    shown = np.zeros(count, bool) if judgement.picks is None else judgement.picks.scores >= SHOWN_SCORE
    members, showing = (np.bincount(class_numbers - 1, part, len(averages.images)) for part in (None, shown))
    if shown.any():
        title = f"{shown.sum():,} of {count:,} picks show {name}"
    elif judgement.is_ruled_out:
        title = f"The sample is not {name}"
    else:
        title = f"These classes cannot tell whether the sample is {name}"
    key = (
        f"Each class, and on its right the best view. Chance gives a correlation of {comparison.chance:.2f}."
    )
    shares = showing / np.maximum(members, 1)
    correlations = comparison.likeness.correlations
    write_reference_sheet(sheet_path, (title, key), averages, judgement.matches, correlations, shares)
    if not shown.any():
        raise MfvdmError(_refusal(judgement, reference, sheet_path))
    return shares


def _refusal(judgement: Judgement, reference: Path, sheet_path: Path) -> str:
    """Say why no pick was kept, and claim no more than the classes show."""
    comparison = judgement.comparison
    if judgement.is_ruled_out:
        return (
            f"The sample is something else than {reference}, so no particles were written. "
            f"{_evidence(comparison)}. Look at {sheet_path}. If the pairs differ only in size, check both "
            "pixel sizes. If the molecule is rare, classify again with more classes or more particles."
        )
    if comparison.is_recognised:
        reason = "No single pick is likelier to show it than something else"
    elif comparison.matching.any():
        reason = "That is well above chance, but proves nothing"
    else:
        reason = "These classes hold too little sure detail to show even the right molecule"
    return (
        f"The data cannot tell whether the sample is {reference}, so no particles were written. "
        f"{_evidence(comparison)}. {reason}. Look at {sheet_path}. Classify again with more particles or "
        "fewer classes, or select without --reference."
    )


def _evidence(comparison: Comparison) -> str:
    return (
        f"The best class correlates with the reference by {comparison.likeness.correlations.max():.2f}, "
        f"where chance gives {comparison.chance:.2f} and a match needs {comparison.needed_correlation:.2f}"
    )


def _open_classified(files: ResultFiles, root: str | None) -> Particles:
    particles = open_particles(
        files.data_path, ReadOptions(root, no_ctf=files.setting("rlnDoCorrectCtf") == 0)
    )
    if not particles.pixel_size_known:
        raise MfvdmError(
            f"{files.data_path} has no pixel size, so a reference cannot be scaled to it. Classify again "
            "with --pixel-size."
        )
    return particles


def _picks(files: ResultFiles, prepared: Prepared) -> ClassifiedPicks:
    rows = prepared.particles.tables.rows
    labels = files.class_numbers(rows) - 1
    psi_rad = np.radians(rows.numbers("rlnAnglePsi"))
    halves = np.unique(prepared.copies, return_inverse=True)[1] % 2
    return ClassifiedPicks(
        prepared.spectra, labels[prepared.rows], psi_rad[prepared.rows], prepared.picks_px, halves
    )
