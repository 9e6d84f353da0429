"""Splitting one map into states, or breaking its symmetry, along the differences between its particles.

Each image less its projection shows one view of a difference map. The principal components of those
difference maps are found by power iteration, with the poses held fixed. See "Several maps" and "Symmetry" in
docs/maps.md.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.cluster.vq import kmeans, vq
from scipy.special import softmax

from mfvdm_cli.imaging.fourier import compute_power
from mfvdm_cli.imaging.geometry import find_in_plane_angles_deg
from mfvdm_cli.imaging.spectra import Spectra
from mfvdm_cli.matching.likelihood import CONTRAST_PRECISION
from mfvdm_cli.parallel import Mapper, cut_into_blocks
from mfvdm_cli.steerable.rotation import invert_angles, sum_aligned_coefficients
from mfvdm_cli.volume.backprojection import ProjectionOperator, mask_with_sphere
from mfvdm_cli.volume.directions import SpacePoses, draw_view_lattice

_IMAGES_PER_TASK = 1024
# Each image is assigned to the nearest of this many views on a half sphere. They lie 8 degrees apart, which
# hardly matters to a difference map of low resolution.
_VIEW_COUNT = 300
_ITERATIONS = 25
# This share of its shell's mean weight is added to each Fourier term's weight, to damp the poorly seen terms.
_WEIGHT_DAMPING = 0.2
# In the last iteration of symmetry breaking, one standard deviation of an image's scores is worth this much
# in log odds.
_FINAL_LOG_ODDS_PER_SIGMA = 3
# Loadings are clipped at this many standard deviations, so that a few odd picks cannot make a component.
_MAX_LOADING_SIGMAS = 3


def split_states(
    operator: ProjectionOperator,
    volume: np.ndarray,
    spectra: Spectra,
    poses: SpacePoses,
    count: int,
    rng: np.random.Generator,
    mapper: Mapper,
) -> tuple[np.ndarray, np.ndarray]:
    """Divide the images of a map into `count` states, by k-means on `count - 1` principal components.

    Return the (count, size, size, size) difference that each state adds to the map, and the (count,) share
    of the images that it has.
    """
    residuals = _ViewResiduals(operator, volume, spectra, poses, rng, mapper)
    frames = residuals.frames
    image_count = len(spectra)
    # A loading says how much of one component an image shows.
    loadings = rng.standard_normal((image_count, count - 1))
    for _ in range(_ITERATIONS):
        for component in range(count - 1):
            difference = residuals.fit_difference(operator, frames, loadings[None, :, component])
            loadings[:, component] = residuals.score(operator.project(difference, frames))
        loadings = _orthonormalise(loadings)

    centroids, _ = kmeans(loadings, count, iter=5, seed=rng)
    states, _ = vq(loadings, centroids)
    memberships = states == np.arange(count)[:, None]
    differences = [residuals.fit_difference(operator, frames, is_member[None]) for is_member in memberships]
    shares = (memberships.sum(axis=1) + 1) / (image_count + count)
    return np.array(differences), shares


def find_asymmetric_part(
    operator: ProjectionOperator,
    volume: np.ndarray,
    spectra: Spectra,
    poses: SpacePoses,
    rng: np.random.Generator,
    mapper: Mapper,
) -> np.ndarray:
    """Find the (size, size, size) difference map that a map lacks because the operator's group was imposed.

    Each image has G poses that the symmetric map cannot tell apart. The search alternates between fitting
    the difference map and choosing, for each image, the pose that fits it best.
    """
    residuals = _ViewResiduals(operator, volume, spectra, poses, rng, mapper)
    operator_in_c1 = operator.drop_symmetry()
    order = len(operator.group)
    frames = residuals.frames @ operator.group[:, None]  # (G, D, 3, 3)
    scores = rng.standard_normal((order, len(spectra)))
    for step in range(_ITERATIONS):
        # The choices start soft and harden. The first steps are then a power iteration, which an image's own
        # noise cannot hold back.
        standard_scores = scores / (scores.std(axis=0).mean() + 1e-30)
        log_odds = standard_scores * _FINAL_LOG_ODDS_PER_SIGMA * (step + 1) / _ITERATIONS
        difference = residuals.fit_difference(operator_in_c1, frames, softmax(log_odds, axis=0))
        projections = operator_in_c1.project(difference, frames.reshape(-1, 3, 3))
        scores = np.array([residuals.score(templates) for templates in np.split(projections, order)])
    is_best_pose = scores == scores.max(axis=0)
    return residuals.fit_difference(operator_in_c1, frames, is_best_pose)


def _orthonormalise(loadings: np.ndarray) -> np.ndarray:
    """Standardise (n, components) loadings, clip their outliers, and make the components orthogonal."""
    standardised = (loadings - loadings.mean(axis=0)) / (loadings.std(axis=0) + 1e-30)
    orthonormal, _ = np.linalg.qr(np.clip(standardised, -_MAX_LOADING_SIGMAS, _MAX_LOADING_SIGMAS))
    return orthonormal * np.sqrt(len(loadings))


class _ResidualBatch(NamedTuple):
    """The residuals of n images."""

    views: np.ndarray  # (n,) each image's nearest view on the lattice
    residuals: np.ndarray  # (n, C) the image less its projection, aligned with that view
    gains: np.ndarray  # (n, C) the image's CTF power


def _subtract_projections(
    operator: ProjectionOperator, volume: np.ndarray, frames: np.ndarray, batch: tuple[Spectra, SpacePoses]
) -> _ResidualBatch:
    """Subtract from each image its projection, and align the rest with the nearest of (D, 3, 3) frames."""
    spectra, poses = batch
    basis = operator.basis
    values, ctf_power = spectra.read(len(basis.functions))
    coefficients = basis.expand(values, poses.origins_px)
    gains = ctf_power @ basis.ring_shares
    projections = operator.project(volume, poses.frames)
    # This is each image's likeliest contrast under the prior of "The mixture" in docs/method.md.
    products = np.sum(coefficients * projections.conj(), axis=1).real
    energies = np.sum(gains * compute_power(projections), axis=1)
    contrasts = (products + CONTRAST_PRECISION) / (energies + CONTRAST_PRECISION)
    coefficients -= contrasts[:, None] * gains * projections

    # The nearest view may be a symmetry copy of one on the lattice, or its opposite, which is a mirror image.
    rows = np.arange(len(spectra))
    copies = (frames @ operator.group[:, None]).reshape(-1, 3, 3)
    cosines = poses.frames[:, 2] @ copies[:, 2].T
    nearest = np.abs(cosines).argmax(axis=1)
    mirrored = cosines[rows, nearest] < 0
    view_to_image_rad = np.radians(find_in_plane_angles_deg(poses.frames, copies[nearest], mirrored))
    image_to_view_rad = invert_angles(mirrored, view_to_image_rad)
    aligned = sum_aligned_coefficients(
        coefficients, basis.frequencies, len(rows), rows, rows, mirrored, image_to_view_rad
    )
    return _ResidualBatch(nearest % len(frames), aligned, gains)


class _ViewResiduals:
    """The residuals of n images around a map, each aligned with the nearest of D views on a lattice.

    Images of one view can be summed before they are back-projected, which makes an iteration cheap.
    """

    def __init__(
        self,
        operator: ProjectionOperator,
        volume: np.ndarray,
        spectra: Spectra,
        poses: SpacePoses,
        rng: np.random.Generator,
        mapper: Mapper,
    ) -> None:
        self.frames = draw_view_lattice(_VIEW_COUNT, operator.group, rng)
        tasks = [
            (spectra[rows], poses.take(rows)) for rows in cut_into_blocks(len(spectra), _IMAGES_PER_TASK)
        ]
        batches = mapper(partial(_subtract_projections, operator, volume, self.frames), tasks)
        self._views, residuals, gains = map(np.concatenate, zip(*batches, strict=True))
        count = len(self._views)
        # This (D, n) matrix sums the images of each view.
        self._sum_by_view = sparse.csr_array(
            (np.ones(count, np.float32), (self._views, np.arange(count))), shape=(len(self.frames), count)
        )
        # What all images of a view share is an error of the map, and no difference between particles.
        view_means = self._sum_by_view @ residuals / (self._sum_by_view @ gains + 1)
        residuals -= view_means[self._views] * gains
        # Neighbouring molecules vary too, and add to the noise of some coefficients, which then count less.
        variances = np.mean(compute_power(residuals) / gains, axis=0) / operator.basis.freedoms + 1e-9
        self._residuals = residuals / variances
        self._gains = gains / variances

    def fit_difference(
        self, operator: ProjectionOperator, frames: np.ndarray, amounts: np.ndarray
    ) -> np.ndarray:
        """Fit the smooth (size, size, size) difference map that explains the residuals best.

        `frames` holds G copies of the lattice, as (G, D, 3, 3), or as (D, 3, 3) if G is 1. The (G, n)
        `amounts` say how much of the difference each image shows in its view of each copy.
        """
        amounts = amounts.astype(np.float32)[..., None]
        sums = np.concatenate([self._sum_by_view @ (self._residuals * amount) for amount in amounts])
        gains = np.concatenate([self._sum_by_view @ (self._gains * amount**2) for amount in amounts])
        residual, weights = operator.back_project(frames.reshape(-1, 3, 3), sums, gains)
        damped_weights = weights + _WEIGHT_DAMPING * operator.average_in_shells(weights)
        low_pass = np.exp(-((operator.shell_radii / operator.basis.band) ** 2))
        return mask_with_sphere(operator.to_volume(residual / damped_weights * low_pass), operator.radius)

    def score(self, templates: np.ndarray) -> np.ndarray:
        """Return the (n,) inner product of each residual with its own view among the (D, C) templates."""
        own_templates = templates[self._views]
        return np.einsum("nc,nc->n", self._residuals.view(np.float32), own_templates.view(np.float32))
