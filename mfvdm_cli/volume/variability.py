"""Splitting one map into states, or breaking its symmetry, by the changes that particles differ in most.

These are the principal components of a volume that each image shows one projection of. They come from power
iteration, with the poses held fixed.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.cluster.vq import kmeans, vq
from scipy.special import softmax

from mfvdm_cli.imaging.fourier import power
from mfvdm_cli.imaging.geometry import in_plane_angles_deg
from mfvdm_cli.imaging.spectra import Spectra
from mfvdm_cli.matching.likelihood import CONTRAST_PRECISION
from mfvdm_cli.parallel import Mapper, blocks
from mfvdm_cli.steerable.rotation import inverse_angles, rotated_sums
from mfvdm_cli.volume.backprojection import ProjectionOperator, in_sphere
from mfvdm_cli.volume.directions import SpacePoses, distinct_frames

_BATCH = 1024
_VIEWS = 300  # 8 degrees apart, which a change of low resolution hardly notices
_ITERATIONS = 25
_DAMPING = 0.2  # of a shell's mean weight
_SHARPEST = 3  # in log odds for one standard deviation of an image's scores
_WILDEST = 3  # standard deviations, so that a few odd picks get no component of their own


class _Residuals(NamedTuple):
    views: np.ndarray  # (n,) each image's nearest on a lattice
    values: np.ndarray  # (n, C) the image less its projection, laid on that view
    gains: np.ndarray  # (n, C)


def _residuals(
    operator: ProjectionOperator, volume: np.ndarray, frames: np.ndarray, batch: tuple[Spectra, SpacePoses]
) -> _Residuals:
    (spectra, poses) = batch
    basis = operator.basis
    values, ctf_power = spectra.read(len(basis.functions))
    own = basis.expand(values, poses.origins_px)
    gains = ctf_power @ basis.ring_shares
    seen = operator.templates(volume, poses.frames)
    rows = np.arange(len(spectra))
    products = np.sum(own * seen.conj(), axis=1).real
    energies = np.sum(gains * power(seen), axis=1)
    own -= ((products + CONTRAST_PRECISION) / (energies + CONTRAST_PRECISION))[:, None] * gains * seen
    copies = (frames @ operator.group[:, None]).reshape(-1, 3, 3)
    cosines = poses.frames[:, 2] @ copies[:, 2].T
    nearest = np.abs(cosines).argmax(axis=1)
    mirrored = cosines[rows, nearest] < 0
    back_rad = inverse_angles(
        mirrored, np.radians(in_plane_angles_deg(poses.frames, copies[nearest], mirrored))
    )
    turned = rotated_sums(own, basis.frequencies, len(rows), rows, rows, mirrored, back_rad)
    return _Residuals(nearest % len(frames), turned, gains)


class _Changes:
    """Between small changes of a map and the residuals of n images, each laid on its nearest of D views."""

    def __init__(
        self,
        operator: ProjectionOperator,
        volume: np.ndarray,
        spectra: Spectra,
        poses: SpacePoses,
        rng: np.random.Generator,
        mapper: Mapper,
    ) -> None:
        self.frames = distinct_frames(_VIEWS, operator.group, rng)
        batches = [(spectra[rows], poses.of(rows)) for rows in blocks(len(spectra), _BATCH)]
        parts = mapper(partial(_residuals, operator, volume, self.frames), batches)
        self.views, values, gains = map(np.concatenate, zip(*parts, strict=True))
        count = len(self.views)
        self._by_view = sparse.csr_array(
            (np.ones(count, np.float32), (self.views, np.arange(count))), (len(self.frames), count)
        )
        values -= (self._by_view @ values / (self._by_view @ gains + 1))[self.views] * gains
        # Neighbouring molecules vary too, and add to the noise of some components.
        variances = np.mean(power(values) / gains, axis=0) / operator.basis.freedoms + 1e-9
        self.values = values / variances
        self.gains = gains / variances

    def volume(self, operator: ProjectionOperator, frames: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The change that fits, if the residuals hold (G, n) `weights` of it in (G, D, 3, 3) frames."""
        weights = weights.astype(np.float32)[..., None]
        sums = np.concatenate([self._by_view @ (self.values * row) for row in weights])
        gains = np.concatenate([self._by_view @ (self.gains * row**2) for row in weights])
        residual, sampling = operator.back_project(frames.reshape(-1, 3, 3), sums, gains)
        damped = sampling + _DAMPING * operator.shell_means(sampling)
        smoothing = np.exp(-((operator.shells / operator.basis.band) ** 2))
        return in_sphere(operator.volume(residual / damped * smoothing), operator.radius)

    def products(self, templates: np.ndarray) -> np.ndarray:
        """(n,) of each residual with the one of (D, C) templates that has its view."""
        return np.einsum("nc,nc->n", self.values.view(np.float32), templates[self.views].view(np.float32))


def split_states(
    operator: ProjectionOperator,
    volume: np.ndarray,
    spectra: Spectra,
    poses: SpacePoses,
    count: int,
    rng: np.random.Generator,
    mapper: Mapper,
) -> tuple[np.ndarray, np.ndarray]:
    """(count, size, size, size) what each state adds to the map, and (count,) its share of the images."""
    changes = _Changes(operator, volume, spectra, poses, rng, mapper)
    n = len(spectra)
    frames = changes.frames
    loadings = rng.standard_normal((n, count - 1))
    for _ in range(_ITERATIONS):
        for column in loadings.T:
            column[:] = changes.products(
                operator.templates(changes.volume(operator, frames, column[None]), frames)
            )
        loadings = (loadings - loadings.mean(axis=0)) / (loadings.std(axis=0) + 1e-30)
        loadings = np.linalg.qr(np.clip(loadings, -_WILDEST, _WILDEST))[0] * np.sqrt(n)
    members = vq(loadings, kmeans(loadings, count, iter=5, seed=rng)[0])[0] == np.arange(count)[:, None]
    volumes = np.array([changes.volume(operator, frames, row[None]) for row in members])
    return volumes, (members.sum(axis=1) + 1) / (n + count)


def asymmetric_part(
    operator: ProjectionOperator,
    volume: np.ndarray,
    spectra: Spectra,
    poses: SpacePoses,
    rng: np.random.Generator,
    mapper: Mapper,
) -> np.ndarray:
    """What a map lacks for having the operator's group, found by giving each image one of its G poses."""
    changes = _Changes(operator, volume, spectra, poses, rng, mapper)
    free = replace(operator, group=operator.group[:1])
    frames = changes.frames @ operator.group[:, None]
    scores = rng.standard_normal((len(frames), len(spectra)))
    for step in range(_ITERATIONS):
        # Soft choices leave the first steps a power iteration, which an image's own noise cannot hold back.
        weights = softmax(
            scores / (scores.std(axis=0).mean() + 1e-30) * _SHARPEST * (step + 1) / _ITERATIONS, axis=0
        )
        seen = free.templates(changes.volume(free, frames, weights), frames.reshape(-1, 3, 3))
        scores = np.array([changes.products(part) for part in np.split(seen, len(frames))])
    return changes.volume(free, frames, scores == scores.max(axis=0))
