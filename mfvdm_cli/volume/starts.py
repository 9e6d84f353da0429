"""Orienting class averages without a reference, by simulated annealing.

Each class average is matched to the maps' projections as if it were one particle image. Its signal-to-noise
ratio is first taken to be so low that many poses fit it, and is then raised until only one pose is left. At
each step, every class takes a pose that is drawn by its likelihood, and the maps are updated from those
poses. One such run is a *start*. See "Starts" in docs/maps.md.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mfvdm_cli.classes.half_sums import HalfSums
from mfvdm_cli.imaging.fourier import compute_power, get_half_disc
from mfvdm_cli.imaging.geometry import draw_uniform_frames
from mfvdm_cli.matching.cell_draws import Origins
from mfvdm_cli.matching.junk import OUTLINE_RINGS, measure_far_ends, shows_filament
from mfvdm_cli.matching.lattice import choose_lattice_spacing_px
from mfvdm_cli.matching.likelihood import Matcher
from mfvdm_cli.matching.mixture import Mixture
from mfvdm_cli.matching.poses import Matches
from mfvdm_cli.volume.axes import find_axes
from mfvdm_cli.volume.backprojection import ProjectionOperator, mask_with_sphere
from mfvdm_cli.volume.directions import SpacePoses, draw_view_lattice, estimate_poses, rotate_frames_in_plane
from mfvdm_cli.volume.regridding import regrid_map
from mfvdm_cli.volume.superposition import move_map
from mfvdm_cli.volume.symmetry import point_group

# Each map needs this many classes, because two views do not fix the third axis.
FEWEST_CLASSES = 3

# The annealing's progress runs from 0 to 1 in this many steps.
_ANNEALING_STEPS = 32
# From poses that are roughly right, the annealing resumes at this progress.
_RESUMED_PROGRESS = 0.4
# The view-dependent part of each class is given this energy at the first and at the last step, in units of
# the noise's variance. The energy plays the part of an inverse temperature.
_FIRST_ENERGY = 20.0
_LAST_ENERGY = 250.0
# The low-pass filter starts at this share of the last band, so that the outline is settled before the detail.
_FIRST_BAND_SHARE = 0.5
# Until this progress, this share of the band holds all that the filter lets through, which saves time.
_EARLY_PROGRESS = 0.5
_EARLY_BAND_SHARE = 0.8
# This many views on a half sphere lie 13 degrees apart.
_VIEW_COUNT = 124
# The prior on a class's shift, in widths of the box, is narrow. Classes are centred on their mass, as
# projections are.
_SHIFT_SIGMA_IN_WIDTHS = 0.01
# A class's contrast, relative to the mean of all, is kept within this range.
_MIN_CONTRAST = 0.5
_MAX_CONTRAST = 1.5
# A few dozen classes leave gaps in Fourier space, which must not fill with noise. So this share of its
# shell's mean weight is added to each term's weight, and this share of what lies in a gap fades at each step.
_GAP_DAMPING = 0.2
_GAP_FADING = 0.3
# A class is matched to finished maps this many times. Each time is one step towards its centre.
_CENTRING_STEPS = 4


@dataclass(frozen=True)
class ClassImages:
    """K class averages of the prepared images, whitened and corrected for the CTF."""

    spectra: np.ndarray  # (K, P)
    weights: np.ndarray  # (K,) float32, the square root of each class's size over the mean size
    sign: int  # 1 if the molecule is brighter than the solvent, and -1 if it is darker.
    frames: np.ndarray | None = None  # (K, 3, 3) a guess at the classes' orientations
    families: np.ndarray | None = None  # (K,) the molecule that each class shows, from 1, or 0 if unknown

    @classmethod
    def from_sums(
        cls, sums: HalfSums, counts: np.ndarray, averages: np.ndarray, frames: np.ndarray | None = None
    ) -> "ClassImages":
        """Average the half sums of classes that have (K,) `counts` members.

        The skewness of the (K, box, box) filtered `averages` tells whether the molecule is bright or dark.
        """
        disc = get_half_disc(sums.box)
        spectra = disc.transform(sums.images.sum(axis=1))
        spectra /= np.array([disc.from_rings(ctf_power + 1) for ctf_power in sums.ctf_power.sum(axis=1)])
        weights = np.sqrt(counts / counts.mean()).astype(np.float32)
        sign = 1 if np.sum(averages**3) >= 0 else -1
        return cls(spectra, weights, sign, frames)

    def split_by_family(self, count: int) -> list[np.ndarray]:
        """Return the classes' rows for each of the first `count` families that have enough for a map.

        Families are numbered from the largest. The list is empty if there are fewer such families.
        """
        if self.families is None:
            return []
        usable_families = []
        for family in np.unique(self.families[self.families > 0]):
            rows = np.flatnonzero(self.families == family)
            if len(rows) >= FEWEST_CLASSES:
                usable_families.append(rows)
        return usable_families[:count] if len(usable_families) >= count else []

    def shows_filament(self, box: int) -> bool:
        """Tell whether most particles lie in classes that show a filament.

        This must be checked first, because a sphere that is cut from a filament would pass for a molecule.
        """
        disc = get_half_disc(box)
        outlines = disc.images(self.spectra[:, : disc.size_to(OUTLINE_RINGS)])
        return shows_filament(measure_far_ends(outlines), self.weights**2)


class Start(NamedTuple):
    """M maps, and the poses in them of the K classes."""

    volumes: np.ndarray  # (M, size, size, size)
    poses: SpacePoses
    correlations: np.ndarray  # (K,) of each class with its projection, without the radial part that all share

    def measure_fit(self, classes: ClassImages) -> float:
        """Return the weighted mean correlation of the classes with their projections."""
        return float(np.average(self.correlations, weights=classes.weights))


class StartPlan(NamedTuple):
    """How one start begins."""

    seed: int
    begins_in_c1: bool  # The point group is imposed only once the maps have formed without it.
    frames: np.ndarray | None = None  # (K, 3, 3) a guess at the orientations, in place of random ones
    by_family: bool = False  # Each map forms from the classes of one family alone.


class GroupTask(NamedTuple):
    """A start in another point group."""

    symmetry: str
    volumes: np.ndarray | None  # The maps to continue from. None starts a single map from random poses.


class _ClassMatches(NamedTuple):
    """The T weighted poses of each of K classes at one step."""

    matches: Matches
    peaks_px: np.ndarray  # (K, T, 2) the origin at which each pose fits best
    frames: np.ndarray  # (D, 3, 3) the lattice of views that was tried


def run_start(
    operator: ProjectionOperator, classes: ClassImages, map_count: int, symmetry: str, plan: StartPlan
) -> tuple[Start, Start | None]:
    """Anneal `map_count` maps from the classes, in the operator's point group, which is named `symmetry`.

    If the maps formed in C1 before a larger group was imposed, the second result is how they stood then.
    Otherwise it is None.
    """
    rng = np.random.default_rng(plan.seed)
    if plan.by_family:
        volumes = _start_each_family(operator, classes, map_count, symmetry, plan)
        return orient_classes(operator, classes, volumes, rng), None

    class_count = len(classes.spectra)
    if plan.frames is None:
        frames = draw_uniform_frames(class_count, rng)
        progress = 0.0
    else:
        frames = plan.frames
        progress = _RESUMED_PROGRESS
    poses = SpacePoses(
        labels=rng.permutation(class_count) % map_count,
        frames=frames,
        origins_px=np.zeros((class_count, 2), np.float32),
        probabilities=np.zeros(class_count),
    )
    if plan.begins_in_c1 and len(operator.group) > 1:
        start_in_c1 = _anneal(operator.drop_symmetry(), classes, map_count, poses, progress, rng)
        return _impose_symmetry(operator, classes, start_in_c1.volumes, symmetry, rng), start_in_c1
    return _anneal(operator, classes, map_count, poses, progress, rng), None


def start_in_group(operator: ProjectionOperator, classes: ClassImages, seed: int, task: GroupTask) -> Start:
    """Run one start in the task's point group, in place of the operator's own."""
    if task.volumes is not None:
        return _impose_symmetry(operator, classes, task.volumes, task.symmetry, np.random.default_rng(seed))
    operator = replace(operator, group=point_group(task.symmetry))
    plan = StartPlan(seed, begins_in_c1=False)
    start, _ = run_start(operator, classes, map_count=1, symmetry=task.symmetry, plan=plan)
    return start


def orient_classes(
    operator: ProjectionOperator, classes: ClassImages, volumes: np.ndarray, rng: np.random.Generator
) -> Start:
    """Find each class's best pose in finished (M, size, size, size) maps, and its correlation there."""
    basis = operator.basis
    class_count = len(classes.spectra)
    origins_px = np.zeros((class_count, 2), np.float32)
    for _ in range(_CENTRING_STEPS):
        found = _match_classes(operator, classes, volumes, origins_px, rng, progress=1, last_band=basis.band)
        origins_px = found.matches.origins_px
    poses = estimate_poses(found.matches, found.frames, operator.group)

    centred_classes = basis.expand(classes.spectra, poses.origins_px)
    projections_by_map = np.array([operator.project(volume, poses.frames) for volume in volumes])
    projections = projections_by_map[poses.labels, np.arange(class_count)]
    centred_classes = _remove_common_radial_part(operator, classes, centred_classes)
    projections = _remove_common_radial_part(operator, classes, projections)
    products = np.sum(centred_classes * projections.conj(), axis=1).real
    norms = np.linalg.norm(centred_classes, axis=1) * np.linalg.norm(projections, axis=1)
    return Start(volumes, poses, products / np.maximum(norms, 1e-30))


def _start_each_family(
    operator: ProjectionOperator, classes: ClassImages, map_count: int, symmetry: str, plan: StartPlan
) -> np.ndarray:
    """Return (map_count, size, size, size) maps, each annealed from the classes of one family."""
    family_plan = plan._replace(by_family=False)
    volumes = []
    for rows in classes.split_by_family(map_count):
        family = ClassImages(classes.spectra[rows], classes.weights[rows], classes.sign)
        start, _ = run_start(operator, family, map_count=1, symmetry=symmetry, plan=family_plan)
        volumes.append(start.volumes)
    return np.concatenate(volumes)


def _impose_symmetry(
    operator: ProjectionOperator,
    classes: ClassImages,
    volumes: np.ndarray,
    symmetry: str,
    rng: np.random.Generator,
) -> Start:
    """Put maps that formed without a point group on its axes, and resume their annealing in that group."""
    operator = replace(operator, group=point_group(symmetry))
    on_axes = []
    for volume in volumes:
        placement, _ = find_axes(volume, operator.radius_px, symmetry)
        on_axes.append(move_map(volume, placement))
    poses = orient_classes(operator.drop_symmetry(), classes, np.array(on_axes), rng).poses
    return _anneal(operator, classes, len(volumes), poses, _RESUMED_PROGRESS, rng)


def _anneal(
    operator: ProjectionOperator,
    classes: ClassImages,
    map_count: int,
    poses: SpacePoses,
    first_progress: float,
    rng: np.random.Generator,
) -> Start:
    """Build maps from the classes in these poses, and anneal from `first_progress` to the end."""
    size = operator.size
    volumes = np.zeros((map_count, size, size, size), np.float32)
    contrasts = np.ones(len(classes.spectra), np.float32)
    last_band = operator.basis.band
    early_basis, _ = operator.basis.within(math.ceil(_EARLY_BAND_SHARE * last_band))
    early_operator = replace(operator, basis=early_basis)
    step_count = round(_ANNEALING_STEPS * (1 - first_progress))
    for progress in np.linspace(first_progress, 1, step_count):
        step_operator = early_operator if progress < _EARLY_PROGRESS else operator
        volumes = _update_maps(step_operator, classes, volumes, poses, contrasts)
        found = _match_classes(
            step_operator, classes, volumes, poses.origins_px, rng, progress=progress, last_band=last_band
        )
        poses, contrasts = _draw_poses(found, rng)
    volumes = _update_maps(operator, classes, volumes, poses, contrasts)
    return orient_classes(operator, classes, volumes, rng)


def _draw_poses(found: _ClassMatches, rng: np.random.Generator) -> tuple[SpacePoses, np.ndarray]:
    """Draw one pose for each class by its probability, and return the poses and their (K,) contrasts."""
    matches = found.matches
    # The largest of the weights, each divided by an exponential variate, is a draw in proportion to them.
    choices = (matches.weights / rng.standard_exponential(matches.weights.shape)).argmax(axis=1)
    drawn = (np.arange(len(choices)), choices)
    labels, views = np.divmod(matches.templates[drawn], len(found.frames))
    frames = rotate_frames_in_plane(found.frames[views], matches.mirrored[drawn], matches.angles_rad[drawn])
    poses = SpacePoses(labels, frames, found.peaks_px[drawn], matches.weights[drawn])
    contrasts = matches.contrasts[drawn]
    relative_contrasts = contrasts / (contrasts.mean() + 1e-9)
    return poses, np.clip(relative_contrasts, _MIN_CONTRAST, _MAX_CONTRAST)


def _update_maps(
    operator: ProjectionOperator,
    classes: ClassImages,
    volumes: np.ndarray,
    poses: SpacePoses,
    contrasts: np.ndarray,
) -> np.ndarray:
    """Move the maps towards the classes in these poses, and keep their density masked and of one sign."""
    centred_classes = operator.basis.expand(classes.spectra, poses.origins_px)
    volumes = np.array([regrid_map(volume, operator.size) for volume in volumes])
    for label in np.unique(poses.labels):
        rows = np.flatnonzero(poses.labels == label)
        frames = poses.frames[rows]
        class_contrasts = contrasts[rows, None]
        class_weights = classes.weights[rows, None] * class_contrasts
        projections = class_contrasts * operator.project(volumes[label], frames)
        class_residuals = class_weights * (centred_classes[rows] - projections)
        gains = np.broadcast_to(class_weights * class_contrasts, class_residuals.shape)
        residual, weights = operator.back_project(frames, class_residuals, gains)

        spectrum = operator.to_spectrum(volumes[label])
        damping = _GAP_DAMPING * operator.average_in_shells(weights)
        spectrum += (residual - _GAP_FADING * damping * spectrum) / (weights + damping)
        bright_density = classes.sign * mask_with_sphere(operator.to_volume(spectrum), operator.radius)
        volumes[label] = classes.sign * np.maximum(bright_density, 0)
    return volumes


def _remove_common_radial_part(
    operator: ProjectionOperator, classes: ClassImages, coefficients: np.ndarray
) -> np.ndarray:
    """Project out of (K, C) coefficients the round blob that they all share, which says nothing of a view."""
    is_round = operator.basis.frequencies == 0
    blob = np.average(coefficients.real, axis=0, weights=classes.weights) * is_round
    blob_amounts = coefficients.real @ blob / max(blob @ blob, 1e-30)
    return coefficients - np.outer(blob_amounts, blob)


def _choose_exposures(
    operator: ProjectionOperator, classes: ClassImages, coefficients: np.ndarray, progress: float
) -> np.ndarray:
    """Return the (K, 1) inverse noise variances that give each class the energy of this annealing step."""
    view_dependent_parts = _remove_common_radial_part(operator, classes, coefficients)
    energies = compute_power(view_dependent_parts).sum(axis=1, keepdims=True)
    # A round view has hardly any such energy. Without a floor it would pass for a very clear one.
    energies += np.median(energies) / 4 + 1e-20
    wanted_energy = _FIRST_ENERGY * (_LAST_ENERGY / _FIRST_ENERGY) ** progress
    return (wanted_energy / energies).astype(np.float32)


def _match_classes(
    operator: ProjectionOperator,
    classes: ClassImages,
    volumes: np.ndarray,
    origins_px: np.ndarray,
    rng: np.random.Generator,
    *,
    progress: float,
    last_band: int,
) -> _ClassMatches:
    """Match the classes, near their (K, 2) origins, to the maps' projections on a new lattice of views.

    The annealing's `progress`, from 0 to 1, sets the noise that is assumed, and a low-pass filter that opens
    up to the ring `last_band`.
    """
    basis = operator.basis
    rings = np.arange(basis.disc.ring_count)
    band = last_band * (_FIRST_BAND_SHARE + (1 - _FIRST_BAND_SHARE) * progress)
    low_pass = (np.exp(-((rings / band) ** 4) / 2) @ basis.ring_shares).astype(np.float32)
    filtered_classes = basis.expand(classes.spectra, origins_px) * low_pass
    exposures = _choose_exposures(operator, classes, filtered_classes, progress)

    frames = draw_view_lattice(_VIEW_COUNT, operator.group, rng)
    templates = np.concatenate([operator.project(volume, frames) for volume in volumes]) * low_pass
    # An exposure takes the place of an image's CTF power, which the matcher expects to be about 1. So the
    # mean exposure is moved into the templates.
    scale = np.sqrt(exposures.mean())
    template_shares = np.full(len(templates), 1 / len(templates), np.float32)
    kind_shares = np.full(3, 1 / 3)
    variances = np.ones(len(low_pass), np.float32)
    shift_sigma_px = _SHIFT_SIGMA_IN_WIDTHS * basis.box
    mixture = Mixture(basis, templates * scale, template_shares, kind_shares, variances, shift_sigma_px)

    matcher = Matcher(mixture, choose_lattice_spacing_px(basis.box, basis.band), at_peaks=False)
    origins = Origins(np.arange(len(filtered_classes)), origins_px, filtered_classes * exposures / scale)
    ctf_power = np.repeat(exposures / scale**2, len(rings), axis=1)
    poses = matcher.poses(origins, ctf_power, np.zeros_like(origins_px), rng)
    return _ClassMatches(matcher.matches(origins, poses, ctf_power), poses.peaks_px, frames)
