"""Judging the picks of a classification by a known molecule, for `select --reference`.

The classes are compared with the molecule first. Only if some class clearly shows it is each pick scored.
See "A known molecule" in docs/select.md.
"""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.particles.source import Particles, ReadOptions, open_particles
from mfvdm_cli.files.relion.model import RELIABLE_LABEL
from mfvdm_cli.files.selections.class_averages import Averages
from mfvdm_cli.matching.junk import convert_to_particle_scores
from mfvdm_cli.matching.origin_search import Reach
from mfvdm_cli.pipeline.known_molecule import KnownMolecule, read_known_molecule
from mfvdm_cli.pipeline.prepare import prepare
from mfvdm_cli.preparation.options import PrepareOptions
from mfvdm_cli.preparation.prepared import Prepared
from mfvdm_cli.report.reference_sheet import write_reference_sheet
from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.selection.judging import ClassifiedPicks, Comparison, ReferenceJudge
from mfvdm_cli.selection.known_views import KnownViews, lay_views_on_classes
from mfvdm_cli.store.result_files import ResultFiles, clip_diameter_angstrom
from mfvdm_cli.volume.inputs import ImageGeometry

# From this score on, a pick is at least as likely to show the reference as to show something else.
MIN_REFERENCE_SCORE = 0.5
# Detail is compared up to so many periods across the particle. Finer detail would need many more views.
_COMPARED_PERIODS = 16


class PickVerdicts(NamedTuple):
    """How each of n picks compares with the reference."""

    scores: np.ndarray  # (n,) from 0 to 1, and above a half for a pick that shows the molecule.
    views: np.ndarray  # (n,) the index of each pick's likeliest view among the reference's views.


@dataclass(frozen=True)
class Judgement:
    """The outcome of comparing n picks in K classes with a reference."""

    comparison: Comparison
    picks: PickVerdicts | None  # It is None unless some class shows the reference.
    views: KnownViews
    radius_px: float  # The radius of the particles, in the pixels of the views.
    matches: np.ndarray  # (K, box, box) each class's best view of the reference, aligned to the class.
    is_ruled_out: bool  # The classes are clear enough to show that they are something else.


def open_reference(path: Path, log: Callable[[str], None]) -> KnownMolecule:
    """Read and check the reference before any long work, and say what was read."""
    molecule = read_known_molecule(path)
    log(molecule.description)
    return molecule


def judge_by_reference(
    files: ResultFiles, molecule: KnownMolecule, root: str | None, runtime: Runtime
) -> Judgement:
    """Compare the classes of a result with the molecule and, if they show it, judge every pick.

    `root` is the value of `--root`, which says where the stacks have moved to.
    """
    for warning in molecule.warnings:
        runtime.warn(warning)
    particles = _open_classified_particles(files, root)
    molecule.check_scale(particles.box * particles.pixel_size_angstrom)
    diameter_angstrom = files.diameter_angstrom
    if diameter_angstrom is not None:
        diameter_angstrom = clip_diameter_angstrom(diameter_angstrom, particles)
    options = PrepareOptions(diameter_angstrom=diameter_angstrom)
    prepared = prepare(particles, options, runtime, trust_origins=True)

    with runtime.timed("reference"):
        judge, views = _make_judge(files, molecule, prepared, runtime)
        runtime.log(f"Comparing {len(files.classes)} classes with {len(views.images)} views of the reference")
        comparison = judge.compare(len(files.classes))
        verdicts = None
        if comparison.is_recognised:
            runtime.log(_describe_best_correlation(comparison))
            log_odds, likeliest_views = judge.log_odds(comparison)
            verdicts = PickVerdicts(
                scores=prepared.for_every_row(convert_to_particle_scores(log_odds)),
                views=prepared.for_every_row(likeliest_views),
            )
        # The sign gives the views the contrast of the classes.
        matches = comparison.sign * lay_views_on_classes(views.images, comparison.likeness)

    is_reliable = files.classes.flags(RELIABLE_LABEL) if RELIABLE_LABEL in files.classes else None
    is_ruled_out = comparison.rules_out(is_reliable)
    return Judgement(comparison, verdicts, views, prepared.radius_px, matches, is_ruled_out)


def show_judgement(
    sheet_path: Path,
    reference: Path,
    judgement: Judgement,
    averages: Averages,
    class_numbers: np.ndarray,
    min_score: float,
) -> np.ndarray:
    """Draw each class beside its best view, and return the (K,) share of its picks that show the reference.

    `class_numbers` is (n,), and counts from 1. If no pick shows the reference, not even by a `min_score` that
    the user has lowered, the sheet is still drawn, and an error then says why nothing can be selected.
    """
    comparison = judgement.comparison
    pick_count = len(class_numbers)
    if judgement.picks is None:
        shows_reference = np.zeros(pick_count, bool)
    else:
        shows_reference = judgement.picks.scores >= min(min_score, MIN_REFERENCE_SCORE)
    class_count = len(averages.images)
    member_counts = np.bincount(class_numbers - 1, minlength=class_count)
    showing_counts = np.bincount(class_numbers - 1, weights=shows_reference, minlength=class_count)
    shares = showing_counts / np.maximum(member_counts, 1)

    name = reference.absolute().name
    if shows_reference.any():
        title = f"{shows_reference.sum():,} of {pick_count:,} picks show {name}"
    elif judgement.is_ruled_out:
        title = f"The sample is not {name}"
    else:
        title = f"These classes cannot tell whether the sample is {name}"
    legend = (
        f"Each class, and on its right the best view. Chance gives a correlation of {comparison.chance:.2f}."
    )
    correlations = comparison.likeness.correlations
    write_reference_sheet(sheet_path, (title, legend), averages, judgement.matches, correlations, shares)
    if not shows_reference.any():
        raise MfvdmError(_explain_why_nothing_is_kept(judgement, reference, sheet_path))
    return shares


def _make_judge(
    files: ResultFiles, molecule: KnownMolecule, prepared: Prepared, runtime: Runtime
) -> tuple[ReferenceJudge, KnownViews]:
    """Draw the molecule's views on the grid of the prepared images, and set up their comparison."""
    rng = np.random.default_rng(runtime.seed)
    reach = Reach(prepared.radius_px, prepared.max_shift_px)
    geometry = ImageGeometry(prepared.conditioning, prepared.finest_angstrom, reach, prepared.basis)
    last_ring = min(geometry.band_of(_COMPARED_PERIODS), prepared.box // 2)
    operator = geometry.operator(last_ring, "C1")
    views = molecule.views(prepared.box, prepared.pixel_size_angstrom, rng)
    if not views.images.any():
        raise MfvdmError(
            f"{molecule.path} is {molecule.width_angstrom:,.0f} Å across, and has nothing within the "
            "width of the images around its centre. Give the part that was picked."
        )
    picks = _gather_classified_picks(files, prepared)
    return ReferenceJudge(picks, views, operator, reach, runtime.map, rng), views


def _explain_why_nothing_is_kept(judgement: Judgement, reference: Path, sheet_path: Path) -> str:
    """Say why no pick was kept, and claim no more than the classes show."""
    comparison = judgement.comparison
    finding = _describe_best_correlation(comparison)
    if judgement.is_ruled_out:
        return (
            f"The sample is something else than {reference}, so no particles were written. "
            f"{finding}. Look at {sheet_path}. If the pairs differ only in size, check both "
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
        f"{finding}. {reason}. Look at {sheet_path}. Classify again with more particles or "
        "fewer classes, or select without --reference."
    )


def _describe_best_correlation(comparison: Comparison) -> str:
    return (
        f"The best class correlates with the reference by {comparison.likeness.correlations.max():.2f}, "
        f"where chance gives {comparison.chance:.2f} "
        f"and recognising the molecule needs {comparison.needed_correlation:.2f}"
    )


def _open_classified_particles(files: ResultFiles, root: str | None) -> Particles:
    """Open the result's particles. Their CTF is ignored if the classification ignored it."""
    ignores_ctf = files.read_setting("rlnDoCorrectCtf") == 0
    particles = open_particles(files.data_path, ReadOptions(root, no_ctf=ignores_ctf))
    if not particles.pixel_size_known:
        raise MfvdmError(
            f"{files.data_path} has no pixel size, so a reference cannot be scaled to it. Classify again "
            "with --pixel-size."
        )
    return particles


def _gather_classified_picks(files: ResultFiles, prepared: Prepared) -> ClassifiedPicks:
    """Give each usable image its class, its pose in that class, and a half set."""
    rows = prepared.particles.tables.rows
    labels = files.read_class_numbers(rows) - 1
    psi_rad = np.radians(rows.numbers("rlnAnglePsi"))
    # Copies share their noise, so they must be in the same half set.
    _, molecule_numbers = np.unique(prepared.copies, return_inverse=True)
    halves = molecule_numbers % 2
    return ClassifiedPicks(
        prepared.spectra, labels[prepared.rows], psi_rad[prepared.rows], prepared.picks_px, halves
    )
