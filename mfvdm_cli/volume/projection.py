"""Projections of a density map, by the Fourier slice theorem.

The transform of a projection is a central slice through the map's transform, and a non-uniform FFT evaluates
that slice.
"""

from dataclasses import dataclass

import finufft
import numpy as np

from mfvdm_cli.imaging.fourier import get_half_disc
from mfvdm_cli.volume.regridding import regrid_map

# This is the relative error of the non-uniform FFT. A tenth of it takes twice as long, and no image shows the
# difference.
_NUFFT_TOLERANCE = 1e-2


@dataclass(frozen=True)
class Projector:
    """A map that is ready to be projected into images of one size. Make it with `make_projector`."""

    density: np.ndarray  # (size, size, size) complex64 [z, y, x], centred on voxel size // 2
    voxel_size_px: float  # The side of a voxel, in pixels of the images.
    box: int  # The side of the images.

    def spectra(self, frames: np.ndarray, size: int | None = None) -> np.ndarray:
        """Compute the spectra of the map's projections in (n, 3, 3) frames.

        The (n, size) result holds the first `size` points of the half disc, or by default all of them. A
        projection is the integral of the density along the view, with the depth measured in pixels.
        """
        disc = get_half_disc(self.box)
        size = size or len(disc.radii)
        # The points beyond the map's own Nyquist frequency stay zero.
        nyquist_ring = self.box / self.voxel_size_px / 2
        point_count = min(disc.size_to(nyquist_ring + 0.5), size)
        cycles_per_box = np.array([disc.kx[:point_count], disc.ky[:point_count]])
        radians_per_voxel_per_ring = 2 * np.pi * self.voxel_size_px / self.box
        in_plane = (cycles_per_box * radians_per_voxel_per_ring).astype(np.float32)
        x, y, z = ((frames[:, :2, axis].astype(np.float32) @ in_plane).ravel() for axis in range(3))
        slices = finufft.nufft3d2(
            z, y, x, self.density, eps=_NUFFT_TOLERANCE, isign=-1, upsampfac=1.25, spread_sort=0, nthreads=1
        )
        # Each point of the half disc but the origin also stands for its Friedel mate.
        friedel_factors = np.where(disc.radii[:point_count] > 0, np.sqrt(2), 1)
        scales = friedel_factors * self.voxel_size_px**3 / self.box
        spectra = np.zeros((len(frames), size), np.complex64)
        spectra[:, :point_count] = slices.reshape(len(frames), point_count) * scales.astype(np.float32)
        return spectra

    def images(self, frames: np.ndarray) -> np.ndarray:
        """Compute the map's (n, box, box) float32 projections in (n, 3, 3) frames."""
        return get_half_disc(self.box).images(self.spectra(frames))


def make_projector(
    volume: np.ndarray, box: int | None = None, voxel_size_px: float | None = None
) -> Projector:
    """Prepare a cubic [z, y, x] map for projection into images of `box` pixels.

    By default the images have as many pixels a side as the map has voxels, and the map's width fills them.
    """
    size = len(volume)
    box = box or size
    voxel_size_px = voxel_size_px or box / size
    # Every batch of projections pays for an FFT of the map, so detail that the images cannot hold is dropped.
    needed_size = int(np.ceil(size * voxel_size_px)) + 2
    if needed_size < size:
        volume = regrid_map(volume, needed_size)
        voxel_size_px = voxel_size_px * size / needed_size
    return Projector(np.ascontiguousarray(volume, np.complex64), voxel_size_px, box)
