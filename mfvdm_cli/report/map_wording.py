"""What the report and the command line say about maps. Give `unit="px"` if the pixel size is unknown."""

import numpy as np

from mfvdm_cli.imaging.geometry import euler_from_frames
from mfvdm_cli.report.map_views import directional_resolutions, kept_views, view_density
from mfvdm_cli.report.wording import counted
from mfvdm_cli.volume.coverage import USABLE_SAMPLING, fourier_sampling, half_sphere
from mfvdm_cli.volume.reconstruction import Reconstruction
from mfvdm_cli.volume.symmetry import is_subgroup, point_group

NONE_TRUSTED = "No trustworthy map was found"
HAND_SENTENCE = (
    "The hand is unknown: a map and its mirror image explain the images equally well. Compare with a known "
    "structure, or refine until helices show."
)
# For each verdict: a label, the reason, and what to try.
_FAULTS = {
    "few_particles": (
        "few particles",
        "too few particles fit it",
        "Check that the class averages show a molecule, and pick more particles.",
    ),
    "wrong_symmetry": (
        "wrong symmetry",
        "a map in {groups} explains the particles better",
        "Try --symmetry auto.",
    ),
    "unproven_symmetry": (
        "unproven symmetry",
        "the particles do not tell its symmetry from others",
        "Add particles, use a larger --working-box, or leave out --symmetry.",
    ),
    "one_view": (
        "too few views",
        "the views cover too little of Fourier space",
        "Collect with the stage tilted, or change the grid or the buffer. If the molecule is symmetric, give "
        "--symmetry.",
    ),
    "no_detail": (
        "no detail",
        "the two halves of the particles share only an outline",
        "Check the pixel size and CTF with mfvdm info, remove junk with mfvdm select, or add particles.",
    ),
    "poor_fit": (
        "poor fit",
        "its projections do not explain the classes",
        "The classes may show junk, a filament or several species. Remove junk with mfvdm select, try more "
        "--maps, or leave out a --symmetry that is in doubt.",
    ),
    "starts_differ": (
        "starts differ",
        "no second start found it",
        "Try another --seed, more classes, or --symmetry if you know it.",
    ),
}
_FULL_COVERAGE = 0.9
_MOST_SPREAD = 1.5  # of the worse directions' resolution over the better ones'
_THIN_SAMPLING = 0.6  # of the even one
_CROWDED_DENSITY = 2.5  # of the even one
_DIRECTIONS = half_sphere(600)


def map_title(reconstruction: Reconstruction) -> str:
    maps = counted(len(reconstruction.maps), "map", "maps")
    return f"{maps} from {counted(len(reconstruction.labels), 'particle', 'particles')}"


def kept_count(reconstruction: Reconstruction, index: int) -> int:
    return int(np.count_nonzero(reconstruction.kept & (reconstruction.labels == index)))


def kept_label(reconstruction: Reconstruction, index: int) -> str:
    """Say how many particles `select` keeps of a map, which is none unless the map is trusted."""
    count = kept_count(reconstruction, index)
    if reconstruction.reliable[index]:
        return f"{counted(count, 'particle', 'particles')} kept"
    return f"no particle is kept, though {counted(count, 'fits', 'fit')} it"


def verdict_label(reconstruction: Reconstruction, index: int, unit: str = "Å") -> str:
    """A few words for a heading. An untrusted map claims no resolution."""
    if reconstruction.reliable[index]:
        return f"trusted, {reconstruction.resolutions_angstrom[index]:.1f} {unit}"
    return f"not trusted: {_FAULTS[reconstruction.verdicts[index]][0]}"


def verdict_sentence(reconstruction: Reconstruction, index: int, unit: str = "Å") -> str:
    """Whether the map of a zero-based index is trusted; if not, why not and what to try."""
    is_alone = len(reconstruction.maps) == 1
    name = "The map" if is_alone else f"Map {index + 1}"
    if reconstruction.reliable[index]:
        count = kept_count(reconstruction, index)
        return (
            f"{name} is trusted. It reaches {reconstruction.resolutions_angstrom[index]:.1f} {unit} with "
            f"{counted(count, 'particle', 'particles')}, {count / len(reconstruction.labels):.0%} of all."
        )
    _, reason, advice = _FAULTS[reconstruction.verdicts[index]]
    reason = reason.format(groups=_better_group(reconstruction))
    if is_alone:
        return f"{NONE_TRUSTED}. The best one fails because {reason}. {advice}"
    sentence = f"{name} is not trusted, because {reason}. {advice}"
    return sentence if reconstruction.reliable.any() or index else f"{NONE_TRUSTED}. {sentence}"


def _better_group(reconstruction: Reconstruction) -> str:
    others = (
        name for name, *_ in reconstruction.group_ranking if not is_subgroup(reconstruction.symmetry, name)
    )
    return next(others, "another group")


def ranking_sentence(reconstruction: Reconstruction) -> str:
    """The groups that competed with the imposed one; empty if there were none."""
    others = [score for score in reconstruction.group_ranking if score.symmetry != reconstruction.symmetry]
    listed = ", ".join(f"{name} {gain:+.2f} ± {error:.2f}" for name, gain, error, _ in others)
    return listed and f"Log likelihood of a held-out particle, against {reconstruction.symmetry}: {listed}."


def starts_sentence(reconstruction: Reconstruction) -> str:
    """Whether independent starts came to the same result."""
    agreeing = reconstruction.agreeing_starts
    count = reconstruction.start_count
    if count == 1:
        return "There was only one start, so no other confirms its result."
    if agreeing < 2:
        return f"The starts did not agree: of {count} independent starts, only one reached this result."
    share = f"all {count}" if agreeing == count else f"{agreeing} of {count}"
    return f"The starts agreed: {share} independent starts reached this result."


def symmetry_sentence(reconstruction: Reconstruction, index: int) -> str:
    """The group that was imposed, and a larger one if the map shows it."""
    imposed = reconstruction.symmetry
    shown = str(reconstruction.suggested_symmetries[index])
    order = len(point_group(imposed))
    start = "No symmetry was imposed" if order == 1 else f"{imposed} symmetry was imposed"
    if len(point_group(shown)) > order:
        if not reconstruction.reliable[index]:
            return (
                f"{start}. The map seems to show {shown}; if the molecule has that, try --symmetry {shown}."
            )
        return f"{start}, but the map shows {shown}. To impose it, run again with --symmetry {shown}."
    return f"{start}, and the map shows none." if order == 1 else f"{start}."


def orientation_sentence(reconstruction: Reconstruction, index: int, unit: str = "Å") -> str:
    """Whether orientation is preferred, whether that harms the map, and which views are missing."""
    views = kept_views(reconstruction, index)
    if not len(views):
        return "No particle fits the map, so its views are unknown."
    sampling = fourier_sampling(views, point_group("C1"), _DIRECTIONS)
    coverage = np.mean(sampling >= USABLE_SAMPLING)
    resolutions = directional_resolutions(reconstruction, index)
    best, worst = np.quantile(resolutions, [0.05, 0.95])  # a single cone is noisy
    facts = (
        f"the views cover {coverage:.0%} of Fourier space, and the resolution is {best:.1f} to {worst:.1f} "
        f"{unit}, by direction"
    )
    is_spread = worst > _MOST_SPREAD * best
    if coverage < _FULL_COVERAGE or (is_spread and sampling.min() < _THIN_SAMPLING):
        thin = _middle_name(_DIRECTIONS, sampling <= max(USABLE_SAMPLING, np.quantile(sampling, 0.05)))
        lacking = "missing" if coverage < _FULL_COVERAGE else "rare"
        sentence = (
            f"Orientation is preferred: {facts}. The map is smeared along {thin}, and the "
            f"{lacking} views are those at right angles to that. Tilting the stage would add them."
        )
    elif is_spread:
        weak = _middle_name(reconstruction.directions, resolutions >= worst)
        sentence = f"No view is missing, but the map is weaker along {weak}: {facts}."
    elif np.quantile(view_density(views, _DIRECTIONS), 0.99) > _CROWDED_DENSITY:
        sentence = f"Some views are preferred, but none that the map needs is missing: {facts}."
    else:
        sentence = f"No orientation is preferred: {facts}."
    is_sure = reconstruction.verdicts[index] in ("trusted", "one_view")
    return sentence if is_sure else f"{sentence} This holds only if the map is right."


def _middle_name(directions: np.ndarray, marked: np.ndarray) -> str:
    """In words, the middle of the widest patch that (D,) `marked` makes among (D, 3) directions."""
    nearness = np.abs(directions[marked] @ directions[~marked].T).max(axis=1, initial=0)
    middle = directions[marked][nearness.argmin()]
    if np.abs(middle).max() > np.cos(np.radians(15)):
        return f"its {'xyz'[np.abs(middle).argmax()]} axis"
    rot_deg, tilt_deg, _ = euler_from_frames(np.tile(middle, (3, 1)))
    return f"the direction at rot {round(rot_deg)}°, tilt {round(tilt_deg)}°"
