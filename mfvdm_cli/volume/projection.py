"""Projections of a density map, by the Fourier slice theorem."""

from dataclasses import dataclass

import finufft
import numpy as np

from mfvdm_cli.imaging.fourier import half_disc
from mfvdm_cli.volume.regridding import regridded

# Asking for ten times less error than this takes twice as long, and no image shows the difference.
_TOLERANCE = 1e-2


@dataclass(frozen=True)
class Projector:
    """A map that is ready to be projected into images of one size. Make it with `make_projector`."""

    density: np.ndarray  # (size, size, size) complex64 [z, y, x], centred on voxel size // 2
    voxel_size_px: float  # in pixels of the images
    box: int

    def spectra(self, frames: np.ndarray, size: int | None = None) -> np.ndarray:
        """(n, size) `half_disc(box)` spectra of line integrals, per pixel of depth, for (n, 3, 3) frames."""
        disc = half_disc(self.box)
        size = size or len(disc.radii)
        held = min(disc.size_to(self.box / self.voxel_size_px / 2 + 0.5), size)  # to the map's Nyquist ring
        radians_per_voxel = 2 * np.pi * self.voxel_size_px / self.box
        in_plane = (np.array([disc.kx[:held], disc.ky[:held]]) * radians_per_voxel).astype(np.float32)
        z, y, x = ((frames[:, :2, axis].astype(np.float32) @ in_plane).ravel() for axis in (2, 1, 0))
        slices = finufft.nufft3d2(
            z, y, x, self.density, eps=_TOLERANCE, isign=-1, upsampfac=1.25, spread_sort=0, nthreads=1
        )
        spectra = np.zeros((len(frames), size), np.complex64)
        scale = np.where(disc.radii[:held] > 0, np.sqrt(2), 1) * self.voxel_size_px**3 / self.box
        spectra[:, :held] = slices.reshape(len(frames), held) * scale.astype(np.float32)
        return spectra

    def images(self, frames: np.ndarray) -> np.ndarray:
        """(n, box, box) float32 projections for (n, 3, 3) frames."""
        return half_disc(self.box).images(self.spectra(frames))


def make_projector(
    volume: np.ndarray, box: int | None = None, voxel_size_px: float | None = None
) -> Projector:
    """Prepare a cubic [z, y, x] map. By default it keeps its size, and its width fills the box."""
    size = len(volume)
    box = box or size
    voxel_size_px = voxel_size_px or box / size
    needed = int(np.ceil(size * voxel_size_px)) + 2
    if needed < size:  # every batch pays for an FFT of the map, so drop what the images cannot hold
        volume = regridded(volume, needed)
        voxel_size_px = voxel_size_px * size / needed
    return Projector(np.ascontiguousarray(volume, np.complex64), voxel_size_px, box)
