"""A map's Fourier transform on a few spheres, where turning and shifting it is cheap."""

from dataclasses import dataclass, replace
from functools import cached_property

import finufft
import numpy as np
from scipy.spatial.transform import Rotation

from mfvdm_cli.volume.regridding import regridded

# Sphere s has s waves across the molecule. The first holds only its outline.
_FEWEST_WAVES = 2
_MOST_WAVES = 12
_REDUCED_RADIUS_PX = 13
_OFF_CENTRE_PX = 3
_EDGE_PX = 2  # of the reduced grid
_NUDGE_RAD = 0.02
_LAYERS_PER_DEVIATION = 16

# Gauss's rule on the half sphere z > 0. The other half holds the complex conjugates.
_HEIGHTS, _AREAS = (values[13:] for values in np.polynomial.legendre.leggauss(26))
TILTS_RAD = np.arccos(_HEIGHTS)  # (T,)
AZIMUTHS_RAD = np.arange(50) * (2 * np.pi / 50)  # (A,)
ROOT_AREAS = np.sqrt(_AREAS / len(AZIMUTHS_RAD)).astype(np.float32)[:, None]  # (T, 1); all squares sum to 1
_DIRECTIONS = np.stack(
    np.broadcast_arrays(
        np.outer(np.sin(TILTS_RAD), np.cos(AZIMUTHS_RAD)),
        np.outer(np.sin(TILTS_RAD), np.sin(AZIMUTHS_RAD)),
        _HEIGHTS[:, None],
    ),
    -1,
)


def transform_at(volume: np.ndarray, waves: np.ndarray, centre_px: np.ndarray) -> np.ndarray:
    """(n,) a map's transform at (n, 3) radians per voxel, x, y, z, with its phase origin at `centre_px`."""
    x, y, z = waves = np.ascontiguousarray(waves.T, np.float32)
    density = np.ascontiguousarray(volume, np.complex64)
    values = finufft.nufft3d2(z, y, x, density, eps=2e-3, isign=-1, upsampfac=1.25, spread_sort=0, nthreads=1)
    phases = centre_px.astype(np.float32) @ waves
    return values * (np.cos(phases) + 1j * np.sin(phases))


@dataclass(frozen=True)
class FourierBall:
    """A map that is ready to be compared. Make it with `fourier_ball`. Lengths are in its own voxels."""

    density: np.ndarray  # (size, size, size) float32, masked, on the reduced grid
    zoom: float  # a reduced voxel's side
    middle_px: np.ndarray  # (3,) x, y, z: the centre of mass, which moves with the molecule
    waves: np.ndarray  # (S, T, A, 3) radians per voxel
    gains: np.ndarray  # (S,) float32

    def whole_samples(self, turn: np.ndarray, centre_px: np.ndarray) -> np.ndarray:
        """(S, T, A) complex64, weighted, of the map with p sent to turn @ (p - centre_px)."""
        waves = self.waves.reshape(-1, 3) @ (turn * self.zoom).astype(np.float32)
        values = transform_at(self.density, waves, centre_px / self.zoom)
        return values.reshape(self.waves.shape[:-1]) * self.gains[:, None, None] * ROOT_AREAS

    def samples(self, turn: np.ndarray, centre_px: np.ndarray) -> np.ndarray:
        """The `whole_samples` less the spherical average, at unit length."""
        values = self.whole_samples(turn, centre_px)
        values -= (values.real * ROOT_AREAS).sum(axis=(1, 2), keepdims=True) * ROOT_AREAS
        return values / (np.linalg.norm(values) or 1)

    def without_outline(self) -> "FourierBall":
        """The map less its average over ellipsoids of its own proportions."""
        places = _places(len(self.density)).reshape(3, -1) - self.middle_px[:, None] / self.zoom
        density = self.density.ravel()
        mass = _mass(density)
        moments = (places * mass) @ places.T / (mass.sum() or 1) + 0.01 * np.eye(3)
        radii = np.sqrt((places * (np.linalg.inv(moments) @ places)).sum(axis=0))
        layers = (radii * _LAYERS_PER_DEVIATION).astype(int)
        counts = np.bincount(layers)
        layer_radii, levels = (
            np.bincount(layers, v)[counts > 0] / counts[counts > 0] for v in (radii, density)
        )
        rest = (density - np.interp(radii, layer_radii, levels)).astype(np.float32)
        return replace(self, density=rest.reshape(self.density.shape))

    @cached_property
    def at_rest(self) -> np.ndarray:
        """The `samples` about the centre of mass."""
        return self.samples(np.eye(3), self.middle_px)

    @cached_property
    def motions(self) -> np.ndarray:
        """(6, 2 S T A) from a change of `at_rest`, as reals, to the turn and the shift that made it."""
        turns = Rotation.from_rotvec(_NUDGE_RAD * np.eye(3)).as_matrix()
        steps = [(turn, np.zeros(3)) for turn in turns] + [
            (np.eye(3), step) for step in -_NUDGE_RAD * np.eye(3)
        ]
        changes = [self.samples(turn, self.middle_px + step) - self.at_rest for turn, step in steps]
        slopes = np.array(changes).reshape(6, -1).view(np.float32) / _NUDGE_RAD
        # A body of revolution does not change with a turn about its axis.
        return np.linalg.pinv(slopes @ slopes.T, 1e-5, hermitian=True) @ slopes


def fourier_ball(volume: np.ndarray, radius_px: float) -> FourierBall:
    """Prepare a cubic [z, y, x] map whose molecule lies within `radius_px` of about its centre."""
    zoom = max(radius_px / _REDUCED_RADIUS_PX, 1)
    reach = min(radius_px + _OFF_CENTRE_PX, len(volume) / 2 - 1) / zoom
    size = 2 * int(np.ceil(min(reach + _EDGE_PX, len(volume) / 2 / zoom)))
    density = regridded(volume, size, zoom)
    places = _places(size)
    mask = np.clip(1 - (np.linalg.norm(places, axis=0) - reach) / _EDGE_PX, 0, 1)
    density = (density - np.median(density[mask < 1])) * mask  # or the mask itself would be compared
    density /= np.abs(density).max() or 1
    mass = _mass(density)
    middle_px = zoom * np.tensordot(places, mass, 3).astype(np.float64) / (mass.sum() or 1)
    counts = np.arange(_FEWEST_WAVES, min(_MOST_WAVES + 1, max(radius_px, 3)))  # below the Nyquist frequency
    # A molecule's amplitudes fall about as the inverse square, so this lets every sphere count alike.
    # The last ones fade out, as they hold most of the noise.
    gains = counts**2 * np.exp(-((counts / _MOST_WAVES) ** 4))
    waves = np.multiply.outer(np.pi * counts / radius_px, _DIRECTIONS)
    return FourierBall(density, zoom, middle_px, waves.astype(np.float32), gains.astype(np.float32))


def _places(size: int) -> np.ndarray:
    """(3, size, size, size) x, y and z of each voxel."""
    return np.indices((size,) * 3, np.float32)[::-1] - size // 2


def _mass(density: np.ndarray) -> np.ndarray:
    """Noise in the solvent must not pull at the centre."""
    return np.maximum(density - 0.15 * density.max(), 0)


def overlap(first: np.ndarray, second: np.ndarray) -> float:
    """The inner product of two sets of samples: their correlation, if both are of unit length."""
    return float(np.vdot(first, second).real)
