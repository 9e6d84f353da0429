"""A map's Fourier transform, sampled on a few concentric spheres, where rotating and shifting it is cheap.

Maps are superposed, and searched for symmetry, in this form; see "Comparing maps" in docs/maps.md. Samples
have the shape (S, T, A), for S spheres, T tilts and A azimuths.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import finufft
import numpy as np
from scipy.spatial.transform import Rotation

from mfvdm_cli.volume.regridding import regrid_map

# There is one sphere for each whole number of periods across the molecule within this range. A single period
# would hold only the outline.
_MIN_PERIODS = 2
_MAX_PERIODS = 12
# A large map is binned until the molecule has this radius, which just holds the last sphere.
_BINNED_RADIUS_PX = 13
# The mask leaves room for a molecule that lies this far off centre, in the map's own voxels.
_OFF_CENTRE_PX = 3
# The mask fades out over this many binned voxels.
_MASK_EDGE_PX = 2
# Derivatives are taken over this step, in radians for a rotation and in voxels for a shift.
_DERIVATIVE_STEP = 0.02
# The outline is averaged in this many layers for each standard deviation of the molecule's mass.
_LAYERS_PER_DEVIATION = 16
# Only the density above this share of the highest counts as mass, so that noise in the solvent does not pull
# at the centre.
_MASS_THRESHOLD = 0.15

# The samples follow Gauss's quadrature rule on the half sphere z > 0. The other half holds their complex
# conjugates.
_TILT_COUNT = 13
_AZIMUTH_COUNT = 50
_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(2 * _TILT_COUNT)
_HEIGHTS = _GAUSS_NODES[_TILT_COUNT:]
TILTS_RAD = np.arccos(_HEIGHTS)  # (T,)
AZIMUTHS_RAD = np.arange(_AZIMUTH_COUNT) * (2 * np.pi / _AZIMUTH_COUNT)  # (A,)
# (T, 1) the square root of the share of the half sphere that each sample stands for. Samples are multiplied
# by it, so that their plain inner product is an integral over the sphere.
ROOT_AREAS = np.sqrt(_GAUSS_WEIGHTS[_TILT_COUNT:] / _AZIMUTH_COUNT).astype(np.float32)[:, None]
# (T, A, 3) the unit vector x, y, z of each sample.
_DIRECTIONS = np.stack(
    np.broadcast_arrays(
        np.outer(np.sin(TILTS_RAD), np.cos(AZIMUTHS_RAD)),
        np.outer(np.sin(TILTS_RAD), np.sin(AZIMUTHS_RAD)),
        _HEIGHTS[:, None],
    ),
    axis=-1,
)


@dataclass(frozen=True)
class FourierBall:
    """A map that is ready to be compared. Make it with `make_fourier_ball`.

    Lengths are in voxels of the original map, and positions are x, y, z from its centre.
    """

    density: np.ndarray  # (size, size, size) float32, binned and masked
    binning: float  # The side of a binned voxel.
    mass_centre_px: np.ndarray  # (3,) the centre of mass, which moves with the molecule
    wave_vectors: np.ndarray  # (S, T, A, 3) in radians per voxel
    sphere_gains: np.ndarray  # (S,) float32, the weight of each sphere

    def sample(self, rotation: np.ndarray, centre_px: np.ndarray) -> np.ndarray:
        """Return (S, T, A) weighted complex64 samples of the map after it has been moved.

        The move takes each point p to rotation @ (p - centre_px).
        """
        wave_vectors = self.wave_vectors.reshape(-1, 3) @ (rotation * self.binning).astype(np.float32)
        values = evaluate_transform(self.density, wave_vectors, centre_px / self.binning)
        return values.reshape(self.wave_vectors.shape[:-1]) * self.sphere_gains[:, None, None] * ROOT_AREAS

    def sample_normalised(self, rotation: np.ndarray, centre_px: np.ndarray) -> np.ndarray:
        """Sample as `sample` does, subtract the spherical average, and scale the rest to unit length."""
        samples = self.sample(rotation, centre_px)
        sphere_means = (samples.real * ROOT_AREAS).sum(axis=(1, 2), keepdims=True)
        samples -= sphere_means * ROOT_AREAS
        return samples / (np.linalg.norm(samples) or 1)

    def subtract_outline(self) -> "FourierBall":
        """Return the map less its average over ellipsoids that have the molecule's own proportions."""
        positions = _compute_voxel_positions(len(self.density)).reshape(3, -1)
        positions = positions - self.mass_centre_px[:, None] / self.binning
        density = self.density.ravel()
        mass = _threshold_mass(density)
        covariance = (positions * mass) @ positions.T / (mass.sum() or 1) + 0.01 * np.eye(3)
        # These radii are in standard deviations of the mass, so they are constant on each ellipsoid.
        radii = np.sqrt((positions * (np.linalg.inv(covariance) @ positions)).sum(axis=0))
        layers = (radii * _LAYERS_PER_DEVIATION).astype(int)
        voxel_counts = np.bincount(layers)
        is_filled = voxel_counts > 0
        layer_radii = np.bincount(layers, radii)[is_filled] / voxel_counts[is_filled]
        layer_densities = np.bincount(layers, density)[is_filled] / voxel_counts[is_filled]
        remainder = (density - np.interp(radii, layer_radii, layer_densities)).astype(np.float32)
        return replace(self, density=remainder.reshape(self.density.shape))

    @cached_property
    def unrotated_samples(self) -> np.ndarray:
        """The (S, T, A) normalised samples of the map as it lies, about its centre of mass."""
        return self.sample_normalised(np.eye(3), self.mass_centre_px)

    @cached_property
    def inverse_jacobian(self) -> np.ndarray:
        """The (6, 2 S T A) matrix that finds the small motion behind a change of `unrotated_samples`.

        It takes the change as real numbers, and gives a rotation vector in radians and a shift in voxels.
        """
        moved_samples = []
        for rotation in Rotation.from_rotvec(_DERIVATIVE_STEP * np.eye(3)).as_matrix():
            moved_samples.append(self.sample_normalised(rotation, self.mass_centre_px))
        for shift_px in _DERIVATIVE_STEP * np.eye(3):
            moved_samples.append(self.sample_normalised(np.eye(3), self.mass_centre_px - shift_px))
        changes = np.array(moved_samples) - self.unrotated_samples
        jacobian = changes.reshape(6, -1).view(np.float32) / _DERIVATIVE_STEP
        # A pseudo-inverse is needed, since a body of revolution does not change when it turns about its axis.
        return np.linalg.pinv(jacobian @ jacobian.T, 1e-5, hermitian=True) @ jacobian


def make_fourier_ball(volume: np.ndarray, radius_px: float) -> FourierBall:
    """Prepare a cubic [z, y, x] map for comparison. Its molecule of `radius_px` must lie near the centre."""
    binning = max(radius_px / _BINNED_RADIUS_PX, 1)
    mask_radius = min(radius_px + _OFF_CENTRE_PX, len(volume) / 2 - 1) / binning
    size = 2 * int(np.ceil(min(mask_radius + _MASK_EDGE_PX, len(volume) / 2 / binning)))
    density = regrid_map(volume, size, binning)

    positions = _compute_voxel_positions(size)
    mask = np.clip(1 - (np.linalg.norm(positions, axis=0) - mask_radius) / _MASK_EDGE_PX, 0, 1)
    # The solvent must be at zero, or the mask itself would be compared.
    solvent_level = np.median(density[mask < 1])
    density = (density - solvent_level) * mask
    density /= np.abs(density).max() or 1
    mass = _threshold_mass(density)
    mass_centre_px = binning * np.tensordot(positions, mass, 3).astype(np.float64) / (mass.sum() or 1)

    # The Nyquist frequency has `radius_px` periods across the molecule, and the spheres stay below it.
    periods = np.arange(_MIN_PERIODS, min(_MAX_PERIODS + 1, max(radius_px, 3)))
    # A molecule's amplitudes fall about as the inverse square of the frequency, so these gains let every
    # sphere count alike. The last spheres fade out, because they hold most of the noise.
    gains = periods**2 * np.exp(-((periods / _MAX_PERIODS) ** 4))
    wave_vectors = np.multiply.outer(np.pi * periods / radius_px, _DIRECTIONS)
    return FourierBall(
        density, binning, mass_centre_px, wave_vectors.astype(np.float32), gains.astype(np.float32)
    )


def evaluate_transform(volume: np.ndarray, wave_vectors: np.ndarray, centre_px: np.ndarray) -> np.ndarray:
    """Evaluate a map's Fourier transform at (n, 3) wave vectors x, y, z, in radians per voxel.

    The (n,) values have their phase origin at `centre_px`, which is x, y, z from the map's centre.
    """
    components = np.ascontiguousarray(wave_vectors.T, np.float32)
    x, y, z = components
    density = np.ascontiguousarray(volume, np.complex64)
    values = finufft.nufft3d2(z, y, x, density, eps=2e-3, isign=-1, upsampfac=1.25, spread_sort=0, nthreads=1)
    phases_rad = centre_px.astype(np.float32) @ components
    return values * (np.cos(phases_rad) + 1j * np.sin(phases_rad))


def measure_overlap(first: np.ndarray, second: np.ndarray) -> float:
    """Return the inner product of two sets of samples, which is their correlation if both are normalised."""
    return float(np.vdot(first, second).real)


def _compute_voxel_positions(size: int) -> np.ndarray:
    """Return the (3, size, size, size) x, y and z of each voxel, from the map's centre."""
    return np.indices((size,) * 3, np.float32)[::-1] - size // 2


def _threshold_mass(density: np.ndarray) -> np.ndarray:
    """Return the part of the density that stands clear of the noise in the solvent."""
    return np.maximum(density - _MASS_THRESHOLD * density.max(), 0)
