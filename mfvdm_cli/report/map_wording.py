"""What the report and the command line say about 3D maps.

`index` counts the maps from 0. Give `unit="px"` if the pixel size is unknown. The section "The verdict" of
docs/maps.md says when a map is trusted.
"""

from typing import NamedTuple

import numpy as np

from mfvdm_cli.imaging.geometry import convert_frames_to_euler
from mfvdm_cli.report.map_views import estimate_view_density, get_directional_resolutions, sample_kept_views
from mfvdm_cli.report.wording import format_count
from mfvdm_cli.volume.coverage import USABLE_SAMPLING, measure_fourier_sampling, spread_over_half_sphere
from mfvdm_cli.volume.reconstruction import Reconstruction
from mfvdm_cli.volume.symmetry import is_subgroup, point_group

NONE_TRUSTED = "No trustworthy map was found"
HAND_SENTENCE = (
    "The hand is unknown: a map and its mirror image explain the images equally well. Compare the map with a "
    "known structure, or refine it until its helices show their hand."
)


class _Fault(NamedTuple):
    """The words for one reason not to trust a map."""

    label: str
    reason: str  # This follows the word "because".
    advice: str


_FAULTS_BY_VERDICT = {
    "few_particles": _Fault(
        "few particles",
        "too few particles fit it",
        "Check that the class averages show a molecule, and pick more particles.",
    ),
    "wrong_symmetry": _Fault(
        "wrong symmetry",
        "a map in {better_group} explains the particles better",
        "Try --symmetry auto.",
    ),
    "unproven_symmetry": _Fault(
        "unproven symmetry",
        "the particles fit other symmetries about as well as the one that was imposed",
        "Add particles, use a larger --working-box, or leave out --symmetry.",
    ),
    "one_view": _Fault(
        "too few views",
        "the views cover too little of Fourier space",
        "Collect with the stage tilted, or change the grid or the buffer. If the molecule is symmetric, give "
        "--symmetry.",
    ),
    "no_detail": _Fault(
        "no detail",
        "its two half maps agree only on an outline",
        "Check the pixel size and CTF with mfvdm info, remove junk with mfvdm select, or add particles.",
    ),
    "poor_fit": _Fault(
        "poor fit",
        "its projections do not explain the classes",
        "The classes may show junk, a filament or several species. Remove junk with mfvdm select, try more "
        "--maps, or leave out --symmetry if you are not sure of it.",
    ),
    "starts_differ": _Fault(
        "starts differ",
        "only one of the independent starts led to it",
        "Try another --seed, more classes, or --symmetry if you know it.",
    ),
}
# Views are called missing if they cover less than this share of Fourier space.
_FULL_COVERAGE = 0.9
# The resolution is called uneven if that of the worst directions is over this many times that of the best.
_UNEVEN_RESOLUTION_RATIO = 1.5
# A direction in Fourier space is thinly sampled below this share of what evenly spread views would give it.
_THIN_SAMPLING = 0.6
# A view is crowded above this many times the density of evenly spread views.
_CROWDED_DENSITY = 2.5
# A direction within this angle of an axis of the map is named after the axis.
_NEAR_AXIS_DEG = 15
_DIRECTIONS = spread_over_half_sphere(600)


def format_title(reconstruction: Reconstruction) -> str:
    """Word the title of a reconstruction, such as "2 maps from 10,000 particles"."""
    maps = format_count(len(reconstruction.maps), "map", "maps")
    particles = format_count(len(reconstruction.labels), "particle", "particles")
    return f"{maps} from {particles}"


def _count_fitting_particles(reconstruction: Reconstruction, index: int) -> int:
    return int(np.count_nonzero(reconstruction.kept & (reconstruction.labels == index)))


def format_kept_label(reconstruction: Reconstruction, index: int) -> str:
    """Say how many particles `select` keeps of a map, which is none unless the map is trusted."""
    count = _count_fitting_particles(reconstruction, index)
    if reconstruction.reliable[index]:
        return f"{format_count(count, 'particle', 'particles')} kept"
    return f"no particle is kept, though {format_count(count, 'fits', 'fit')} it"


def format_verdict_label(reconstruction: Reconstruction, index: int, unit: str = "Å") -> str:
    """Give a map's verdict in a few words, for a heading. An untrusted map claims no resolution."""
    if reconstruction.reliable[index]:
        return f"trusted, {reconstruction.resolutions_angstrom[index]:.1f} {unit}"
    fault = _FAULTS_BY_VERDICT[reconstruction.verdicts[index]]
    return f"not trusted: {fault.label}"


def describe_map_verdict(reconstruction: Reconstruction, index: int, unit: str = "Å") -> str:
    """Say whether a map is trusted. If it is not, say why not and what to try."""
    is_only_map = len(reconstruction.maps) == 1
    name = "The map" if is_only_map else f"Map {index + 1}"
    if reconstruction.reliable[index]:
        count = _count_fitting_particles(reconstruction, index)
        share = count / len(reconstruction.labels)
        return (
            f"{name} is trusted. It reaches {reconstruction.resolutions_angstrom[index]:.1f} {unit} with "
            f"{format_count(count, 'particle', 'particles')}, {share:.0%} of all."
        )
    fault = _FAULTS_BY_VERDICT[reconstruction.verdicts[index]]
    reason = fault.reason.format(better_group=_name_better_group(reconstruction))
    if is_only_map:
        return f"{NONE_TRUSTED}. The best one fails because {reason}. {fault.advice}"
    sentence = f"{name} is not trusted, because {reason}. {fault.advice}"
    # If no map at all is trusted, that is said once, before the first map's verdict.
    if index == 0 and not reconstruction.reliable.any():
        return f"{NONE_TRUSTED}. {sentence}"
    return sentence


def _name_better_group(reconstruction: Reconstruction) -> str:
    """Name the best point group that was tried and does not contain the imposed one."""
    for score in reconstruction.group_ranking:
        if not is_subgroup(reconstruction.symmetry, score.symmetry):
            return score.symmetry
    return "another group"


def describe_group_ranking(reconstruction: Reconstruction) -> str:
    """Say how other point groups fared against the imposed one. This is empty if no other was tried."""
    imposed = reconstruction.symmetry
    scores = [
        f"{name} {gain:+.2f} ± {error:.2f}"
        for name, gain, error, _ in reconstruction.group_ranking
        if name != imposed
    ]
    if not scores:
        return ""
    return (
        f"Compared with {imposed}, the other groups that were tried change the log likelihood of a held-out "
        f"particle as follows, where higher is better: {', '.join(scores)}."
    )


def describe_starts(reconstruction: Reconstruction) -> str:
    """Say whether independent starts of the reconstruction came to the same result."""
    agreeing = reconstruction.agreeing_starts
    count = reconstruction.start_count
    if count == 1:
        return "There was only one start, so no other confirms its result."
    if agreeing < 2:
        return f"The starts did not agree: of {count} independent starts, only one reached this result."
    how_many = f"all {count}" if agreeing == count else f"{agreeing} of {count}"
    return f"The starts agreed: {how_many} independent starts reached this result."


def describe_imposed_symmetry(reconstruction: Reconstruction, index: int) -> str:
    """Say which point group was imposed, and suggest a larger one if the map shows it."""
    imposed = reconstruction.symmetry
    shown = str(reconstruction.suggested_symmetries[index])
    imposed_order = len(point_group(imposed))
    opening = "No symmetry was imposed" if imposed_order == 1 else f"{imposed} symmetry was imposed"
    shows_larger_group = len(point_group(shown)) > imposed_order
    if shows_larger_group and reconstruction.reliable[index]:
        return f"{opening}, but the map shows {shown}. To impose it, run again with --symmetry {shown}."
    if shows_larger_group:
        return f"{opening}. The map seems to show {shown}; if the molecule has that, try --symmetry {shown}."
    if imposed_order == 1:
        return f"{opening}, and the map shows none."
    return f"{opening}."


def describe_orientations(reconstruction: Reconstruction, index: int, unit: str = "Å") -> str:
    """Say whether the particles have a preferred orientation, how that harms the map, and what is lacking."""
    views = sample_kept_views(reconstruction, index)
    if not len(views):
        return "No particle fits the map, so its views are unknown."
    # The views already include their symmetry copies.
    sampling = measure_fourier_sampling(views, point_group("C1"), _DIRECTIONS)
    coverage = np.mean(sampling >= USABLE_SAMPLING)
    resolutions_angstrom = get_directional_resolutions(reconstruction, index)
    # The resolution in any single direction is noisy, so the extremes are left out.
    best_angstrom, worst_angstrom = np.quantile(resolutions_angstrom, [0.05, 0.95])
    is_uneven = worst_angstrom > _UNEVEN_RESOLUTION_RATIO * best_angstrom

    advice = ""
    if coverage < _FULL_COVERAGE:
        finding = "The particles have a preferred orientation, and some directions are missing."
        advice = _explain_smearing(sampling, lacking="missing")
    elif is_uneven and sampling.min() < _THIN_SAMPLING:
        finding = "The particles have a preferred orientation, but no direction is missing."
        advice = _explain_smearing(sampling, lacking="rare")
    elif is_uneven:
        weak_direction = _name_direction(reconstruction.directions, resolutions_angstrom >= worst_angstrom)
        finding = f"No view is missing, but the map is weaker along {weak_direction}."
    elif np.quantile(estimate_view_density(views, _DIRECTIONS), 0.99) > _CROWDED_DENSITY:
        finding = "Some views are preferred, but none that the map needs is missing."
    else:
        finding = "No orientation is preferred."

    sentences = [
        finding,
        f"The views cover {coverage:.0%} of Fourier space, and the resolution is {best_angstrom:.1f} to "
        f"{worst_angstrom:.1f} {unit}, depending on the direction.",
    ]
    if advice:
        sentences.append(advice)
    if reconstruction.verdicts[index] not in ("trusted", "one_view"):
        sentences.append("This holds only if the map is right.")
    return " ".join(sentences)


def _explain_smearing(sampling: np.ndarray, lacking: str) -> str:
    """Say along which direction the map is smeared, from the (D,) sampling of each of `_DIRECTIONS`."""
    is_least_sampled = sampling <= max(USABLE_SAMPLING, np.quantile(sampling, 0.05))
    direction = _name_direction(_DIRECTIONS, is_least_sampled)
    return (
        f"The map is smeared along {direction}, because views at right angles to that are {lacking}. Tilting "
        "the stage would add them."
    )


def _name_direction(directions: np.ndarray, is_marked: np.ndarray) -> str:
    """Name the middle of the widest patch that the (D,) `is_marked` forms among (D, 3) directions."""
    marked = directions[is_marked]
    # The middle is the marked direction that lies furthest from every unmarked one.
    cosines_to_nearest_unmarked = np.abs(marked @ directions[~is_marked].T).max(axis=1, initial=0)
    middle = marked[cosines_to_nearest_unmarked.argmin()]
    if np.abs(middle).max() > np.cos(np.radians(_NEAR_AXIS_DEG)):
        axis = "xyz"[np.abs(middle).argmax()]
        return f"its {axis} axis"
    # Rot and tilt depend only on a frame's last row, so any rows will do for the other two.
    rot_deg, tilt_deg, _ = convert_frames_to_euler(np.tile(middle, (3, 1)))
    return f"the direction at rot {round(rot_deg)}°, tilt {round(tilt_deg)}°"
