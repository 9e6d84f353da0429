"""Orienting class averages with no reference, by annealing.

A class enters the matcher as one image. Its weight starts so low that many poses fit it, and rises until
one is left. At each step every class takes a pose drawn by its likelihood, and the maps follow.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mfvdm_cli.classes.half_sums import HalfSums
from mfvdm_cli.imaging.fourier import half_disc, power
from mfvdm_cli.imaging.geometry import haar_frames
from mfvdm_cli.matching.junk import OUTLINE_RINGS, far_ends, shows_filament
from mfvdm_cli.matching.likelihood import Matcher, Origins
from mfvdm_cli.matching.mixture import Mixture
from mfvdm_cli.matching.origin_search import lattice_spacing_px
from mfvdm_cli.matching.poses import Matches
from mfvdm_cli.volume.axes import find_axes
from mfvdm_cli.volume.backprojection import ProjectionOperator, in_sphere
from mfvdm_cli.volume.directions import SpacePoses, distinct_frames, likeliest_poses, turned_frames
from mfvdm_cli.volume.regridding import regridded
from mfvdm_cli.volume.superposition import moved
from mfvdm_cli.volume.symmetry import point_group

FEWEST_CLASSES = 3  # for each map: two views fix no third axis
_STEPS = 32
_ENERGIES = 20.0, 250.0  # first and last, of a class's view-dependent part, in units of the noise
_FIRST_BAND = 0.5  # of the last; the outline is settled before the detail
# so far into the annealing, so much of the band holds all that counts
_EARLY = 0.5
_EARLY_BAND = 0.8
_VIEWS = 124  # 13 degrees apart
_SHIFT_SIGMA = 0.01  # in widths of the box: classes are centred on their mass, as projections are
_CONTRASTS = 0.5, 1.5  # least and most, against the mean class
_DAMPING = 0.2  # of a shell's mean weight; a few dozen classes leave gaps that must not fill with noise
_FADING = 0.3  # of what lies in such a gap, at each step
_RESUMED = 0.4  # how far on the annealing goes on from poses that are roughly right


@dataclass(frozen=True)
class ClassImages:
    """K averages of conditioned images."""

    spectra: np.ndarray  # (K, P)
    weights: np.ndarray  # (K,) float32
    sign: int  # of the molecule's density against the solvent
    frames: np.ndarray | None = None  # (K, 3, 3) a guess at their poses
    families: np.ndarray | None = None  # (K,) the molecule that each shows, from 1, or 0 if unknown

    @classmethod
    def from_sums(
        cls, sums: HalfSums, counts: np.ndarray, averages: np.ndarray, frames: np.ndarray | None = None
    ) -> "ClassImages":
        """For classes of (K,) members. Their (K, box, box) filtered averages give the sign."""
        disc = half_disc(sums.box)
        spectra = disc.transform(sums.images.sum(axis=1))
        spectra /= np.array([disc.from_rings(gains + 1) for gains in sums.ctf_power.sum(axis=1)])
        weights = np.sqrt(counts / counts.mean()).astype(np.float32)
        return cls(spectra, weights, 1 if np.sum(averages**3) >= 0 else -1, frames)

    def of_families(self, count: int) -> list[np.ndarray]:
        """The rows of each of the largest families; empty unless so many have enough classes for a map."""
        families = np.zeros(0, int) if self.families is None else self.families
        parts = [np.flatnonzero(families == family) for family in np.unique(families[families > 0])]
        parts = [rows for rows in parts if len(rows) >= FEWEST_CLASSES]
        return parts[:count] if len(parts) >= count else []

    def shows_filament(self, box: int) -> bool:
        """A sphere cut from one would pass for a molecule."""
        outlines = half_disc(box).images(self.spectra[:, : half_disc(box).size_to(OUTLINE_RINGS)])
        return shows_filament(far_ends(outlines), self.weights**2)


class Start(NamedTuple):
    volumes: np.ndarray  # (M, size, size, size)
    poses: SpacePoses  # of the K classes
    correlations: np.ndarray  # (K,) of each class with its projection

    def fit(self, classes: ClassImages) -> float:
        return float(np.average(self.correlations, weights=classes.weights))


def _updated_maps(
    operator: ProjectionOperator,
    classes: ClassImages,
    volumes: np.ndarray,
    poses: SpacePoses,
    contrasts: np.ndarray,
) -> np.ndarray:
    """The maps, moved towards the classes in these poses."""
    own = operator.basis.expand(classes.spectra, poses.origins_px)
    volumes = np.array([regridded(volume, operator.size) for volume in volumes])
    for label in np.unique(poses.labels):
        rows = np.flatnonzero(poses.labels == label)
        frames = poses.frames[rows]
        scales = contrasts[rows, None]
        weights = classes.weights[rows, None] * scales
        residuals = weights * (own[rows] - scales * operator.templates(volumes[label], frames))
        gains = np.broadcast_to(weights * scales, residuals.shape)
        residual, sampling = operator.back_project(frames, residuals, gains)
        spectrum = operator.spectrum(volumes[label])
        damping = _DAMPING * operator.shell_means(sampling)
        spectrum += (residual - _FADING * damping * spectrum) / (sampling + damping)
        density = classes.sign * in_sphere(operator.volume(spectrum), operator.radius)
        volumes[label] = classes.sign * np.maximum(density, 0)
    return volumes


def _view_dependent_parts(
    operator: ProjectionOperator, classes: ClassImages, coefficients: np.ndarray
) -> np.ndarray:
    """(K, C) coefficients less the round blob that all of them share, which says nothing of a view."""
    blob = np.average(coefficients.real, axis=0, weights=classes.weights) * (operator.basis.frequencies == 0)
    return coefficients - np.outer(coefficients.real @ blob / max(blob @ blob, 1e-30), blob)


def _matched(
    operator: ProjectionOperator,
    classes: ClassImages,
    volumes: np.ndarray,
    origins_px: np.ndarray,
    progress: float,
    last_band: int,
    rng: np.random.Generator,
) -> tuple[Matches, np.ndarray, np.ndarray]:
    """The classes' matches, the (K, T, 2) origins at which those peak, and the (D, 3, 3) frames tried."""
    basis = operator.basis
    rings = np.arange(operator.basis.disc.ring_count)
    band = last_band * (_FIRST_BAND + (1 - _FIRST_BAND) * progress)
    gains = (np.exp(-((rings / band) ** 4) / 2) @ basis.ring_shares).astype(np.float32)
    own = basis.expand(classes.spectra, origins_px) * gains
    energies = power(_view_dependent_parts(operator, classes, own)).sum(axis=1, keepdims=True)
    energies += np.median(energies) / 4 + 1e-20  # a round view must not pass for a very clear one
    exposures = (_ENERGIES[0] * (_ENERGIES[1] / _ENERGIES[0]) ** progress / energies).astype(np.float32)
    frames = distinct_frames(_VIEWS, operator.group, rng)
    templates = np.concatenate([operator.templates(volume, frames) for volume in volumes]) * gains
    scale = np.sqrt(exposures.mean())  # the matcher expects exposures of about 1
    mixture = Mixture(
        basis,
        templates * scale,
        np.full(len(templates), 1 / len(templates), np.float32),
        np.full(3, 1 / 3),
        np.ones(len(gains), np.float32),
        _SHIFT_SIGMA * basis.box,
    )
    matcher = Matcher(mixture, lattice_spacing_px(basis.box, basis.band), False)
    origins = Origins(np.arange(len(own)), origins_px, own * exposures / scale)
    ctf_power = np.repeat(exposures / scale**2, len(rings), axis=1)
    poses = matcher.poses(origins, ctf_power, np.zeros_like(origins_px), rng)
    return matcher.matches(origins, poses, ctf_power), poses.peaks_px, frames


def oriented(
    operator: ProjectionOperator, classes: ClassImages, volumes: np.ndarray, rng: np.random.Generator
) -> Start:
    """Each class's best pose in finished maps."""
    origins_px = np.zeros((len(classes.spectra), 2), np.float32)
    rows = np.arange(len(classes.spectra))
    for _ in range(4):  # each is one step towards the class's centre
        matches, _, frames = _matched(operator, classes, volumes, origins_px, 1, operator.basis.band, rng)
        origins_px = matches.origins_px
    poses = likeliest_poses(matches, frames, operator.group)
    own = operator.basis.expand(classes.spectra, poses.origins_px)
    seen = np.array([operator.templates(volume, poses.frames) for volume in volumes])[poses.labels, rows]
    own, seen = (_view_dependent_parts(operator, classes, part) for part in (own, seen))
    lengths = np.linalg.norm(own, axis=1) * np.linalg.norm(seen, axis=1)
    return Start(volumes, poses, np.sum(own * seen.conj(), axis=1).real / np.maximum(lengths, 1e-30))


def annealed(
    operator: ProjectionOperator,
    classes: ClassImages,
    maps: int,
    poses: SpacePoses,
    begin: float,
    rng: np.random.Generator,
) -> Start:
    """From these poses, `begin` of the way into the annealing."""
    volumes = np.zeros((maps, *(operator.size,) * 3), np.float32)
    rows = np.arange(len(classes.spectra))
    contrasts = np.ones(len(rows), np.float32)
    band = operator.basis.band
    early = replace(operator, basis=operator.basis.within(math.ceil(_EARLY_BAND * band))[0])
    for progress in np.linspace(begin, 1, round(_STEPS * (1 - begin))):
        now = early if progress < _EARLY else operator
        volumes = _updated_maps(now, classes, volumes, poses, contrasts)
        matches, peaks_px, frames = _matched(now, classes, volumes, poses.origins_px, progress, band, rng)
        drawn = rows, (matches.weights / rng.standard_exponential(matches.weights.shape)).argmax(axis=1)
        labels, views = np.divmod(matches.templates[drawn], len(frames))
        frames = turned_frames(frames[views], matches.mirrored[drawn], matches.angles_rad[drawn])
        poses = SpacePoses(labels, frames, peaks_px[drawn], matches.weights[drawn])
        contrasts = np.clip(matches.contrasts[drawn] / (matches.contrasts[drawn].mean() + 1e-9), *_CONTRASTS)
    return oriented(operator, classes, _updated_maps(operator, classes, volumes, poses, contrasts), rng)


def symmetrised(
    operator: ProjectionOperator,
    classes: ClassImages,
    volumes: np.ndarray,
    symmetry: str,
    rng: np.random.Generator,
) -> Start:
    """Maps that formed with no group, put on its axes and annealed on under it."""
    radius_px = operator.radius * operator.size
    operator = replace(operator, group=point_group(symmetry))
    placed = np.array([moved(volume, find_axes(volume, radius_px, symmetry)[0]) for volume in volumes])
    poses = oriented(replace(operator, group=operator.group[:1]), classes, placed, rng).poses
    return annealed(operator, classes, len(volumes), poses, _RESUMED, rng)


class Plan(NamedTuple):
    """How one start begins."""

    seed: int
    is_free: bool  # the group is imposed only once the map has formed without it
    frames: np.ndarray | None = None  # (K, 3, 3) a guess, in place of random ones
    by_family: bool = False  # each map forms from one family's classes alone


def one_start(
    operator: ProjectionOperator, classes: ClassImages, maps: int, symmetry: str, plan: Plan
) -> tuple[Start, Start | None]:
    """The start, and how it stood before the group was imposed, if it formed without."""
    rng = np.random.default_rng(plan.seed)
    count = len(classes.spectra)
    if plan.by_family:
        parts = [
            ClassImages(classes.spectra[rows], classes.weights[rows], classes.sign)
            for rows in classes.of_families(maps)
        ]
        own = [one_start(operator, part, 1, symmetry, plan._replace(by_family=False))[0] for part in parts]
        return oriented(operator, classes, np.concatenate([start.volumes for start in own]), rng), None
    frames, begin = (haar_frames(count, rng), 0.0) if plan.frames is None else (plan.frames, _RESUMED)
    poses = SpacePoses(rng.permutation(count) % maps, frames, np.zeros((count, 2), "f4"), np.zeros(count))
    if plan.is_free and len(operator.group) > 1:
        free = annealed(replace(operator, group=operator.group[:1]), classes, maps, poses, begin, rng)
        return symmetrised(operator, classes, free.volumes, symmetry, rng), free
    return annealed(operator, classes, maps, poses, begin, rng), None


def start_in_group(
    operator: ProjectionOperator, classes: ClassImages, seed: int, task: tuple[str, np.ndarray | None]
) -> Start:
    """In the task's group, from its maps, or as one map from random poses if it has none."""
    symmetry, volumes = task
    if volumes is None:
        return one_start(
            replace(operator, group=point_group(symmetry)), classes, 1, symmetry, Plan(seed, False)
        )[0]
    return symmetrised(operator, classes, volumes, symmetry, np.random.default_rng(seed))
