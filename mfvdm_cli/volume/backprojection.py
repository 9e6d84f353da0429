"""Between a map and the templates that it implies, in both directions."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import finufft
import numpy as np
from scipy import fft

from mfvdm_cli.parallel import blocks
from mfvdm_cli.steerable.basis import Basis
from mfvdm_cli.volume.projection import make_projector
from mfvdm_cli.volume.regridding import regridded

_OPTIONS = {"eps": 3e-2, "dtype": "complex64", "upsampfac": 1.25, "spread_sort": 0, "nthreads": 1}
_POINTS = 2**22  # spread at a time
_EDGE = 0.15  # of the radius, over which a map fades out


@lru_cache(maxsize=4)
def voxel_radii(size: int) -> np.ndarray:
    """(size, size, size) distance of each voxel from the centre, in widths of the map."""
    steps = ((np.arange(size, dtype=np.float32) - size // 2) / size) ** 2
    return np.sqrt(steps[:, None, None] + steps[:, None] + steps)


@lru_cache(maxsize=4)
def frequency_radii(size: int) -> np.ndarray:
    """(size, size, size // 2 + 1) of each term of a real FFT, in cycles per voxel."""
    whole, half = fft.fftfreq(size).astype(np.float32) ** 2, fft.rfftfreq(size).astype(np.float32) ** 2
    return np.sqrt(whole[:, None, None] + whole[:, None] + half)


def in_sphere(volume: np.ndarray, radius: float) -> np.ndarray:
    """The map with its solvent at zero, fading out towards `radius`, which is in widths of the map."""
    outside = np.clip((voxel_radii(len(volume)) / radius - 1) / _EDGE + 1, 0, 1)
    solvent = outside * (1 - outside) + 1e-9
    return (volume - np.vdot(volume, solvent) / solvent.sum()) * (1 + np.cos(np.pi * outside)) / 2


class Misfit(NamedTuple):
    """What images say against a map, as real FFTs of one padded grid, in units of the whitened images."""

    residual: np.ndarray  # complex: the weights times the change that would fit them best
    weights: np.ndarray  # one over the variance of that change, but for a constant


@dataclass(frozen=True)
class Camera:
    """How maps appear in conditioned images, as far as a basis reaches. Maps are as wide as the images."""

    basis: Basis
    to_signal: np.ndarray  # (rings,) see `Conditioning`
    radius: float  # of the maps' support, in widths of the box
    group: np.ndarray  # (G, 3, 3)

    @property
    def size(self) -> int:
        """Of a map that holds the band."""
        return min(2 * fft.next_fast_len(self.basis.band + 1, real=True), self.basis.box)

    @property
    def padded(self) -> int:
        """Of a grid on which no two voxels of the support are neighbours by wrapping round."""
        return max(2 * fft.next_fast_len(int(2 * self.radius * self.size), real=True), self.size)

    @cached_property
    def shells(self) -> np.ndarray:
        """The radius of each term of the padded grid, in cycles per box."""
        return frequency_radii(self.padded) * self.size

    @cached_property
    def _whitening(self) -> np.ndarray:
        gains = 1 / self.basis.disc.from_rings(self.to_signal)[: len(self.basis.functions)]
        gains[0] = 0  # images have lost their mean
        return gains

    @cached_property
    def _colouring(self) -> np.ndarray:
        return np.interp(self.shells, np.arange(len(self.to_signal)), self.to_signal).astype(np.float32)

    @cached_property
    def _whole_shells(self) -> np.ndarray:
        return np.minimum(np.rint(self.shells).astype(np.intp), self.basis.band)

    def shell_means(self, weights: np.ndarray) -> np.ndarray:
        """At each term of the padded grid, the mean weight in its shell, or in the last full one."""
        shells = self._whole_shells.ravel()
        means = np.bincount(shells, weights.ravel()) / np.maximum(np.bincount(shells), 1)
        means[-1] = means[-2]
        return means.astype(np.float32)[self._whole_shells] + np.float32(1e-12)

    def templates(self, volume: np.ndarray, frames: np.ndarray) -> np.ndarray:
        """(D, C) for (D, 3, 3) frames."""
        spectra = make_projector(volume, self.basis.box).spectra(frames, len(self.basis.functions))
        return self.basis.expand(spectra * self._whitening, np.zeros((len(frames), 2)))

    def misfit(self, frames: np.ndarray, residuals: np.ndarray, gains: np.ndarray) -> Misfit:
        """From (D, C) sums of images less their templates, and how much of the template each sum held."""
        basis, disc, count, padded = self.basis, self.basis.disc, len(self.basis.functions), self.padded
        shares = basis.ring_shares * basis.freedoms + 1e-9
        ring_gains = gains @ (shares / shares.sum(axis=1, keepdims=True)).T
        scale = np.float32(np.sqrt(2) * (basis.box / self.size) ** 3 / basis.box)  # as in a projection
        values = np.array(
            [basis.evaluate(residuals), scale * ring_gains[:, disc.rings[:count]]], np.complex64
        )
        values[:, :, 0] = 0
        in_plane = (2 * np.pi / self.size * np.array([disc.kx[:count], disc.ky[:count]])).astype(np.float32)
        plan, sums = finufft.Plan(1, (padded,) * 3, 2, isign=1, modeord=1, **_OPTIONS), np.float32(0)
        for rows in blocks(len(frames), max(_POINTS // (count * len(self.group)), 1)):
            copies = (frames[rows] @ self.group[:, None]).astype(np.float32)
            plan.setpts(*((copies[..., :2, axis] @ in_plane).ravel() for axis in (2, 1, 0)))
            sums = sums + plan.execute(np.tile(values[:, rows], (1, len(self.group), 1)).reshape(2, -1)).real
        # With this taper the weights are those of the nearest circulant matrix, and never negative.
        taper = 1 - 2 * np.abs(fft.fftfreq(padded)).astype(np.float32)
        weights = fft.rfftn(sums[1] * taper * taper[:, None] * taper[:, None, None]).real
        inside = fft.ifftshift(voxel_radii(padded)) * padded < (1 + _EDGE) * self.radius * self.size
        return Misfit(fft.rfftn(sums[0] * inside), np.maximum(weights, 0))

    def spectrum(self, volume: np.ndarray) -> np.ndarray:
        """A map of any size, whitened, on the padded grid."""
        before = self.padded // 2 - self.size // 2
        padded = np.pad(regridded(volume, self.size), (before, self.padded - self.size - before))
        return fft.rfftn(fft.ifftshift(padded)) / self._colouring

    def volume(self, spectrum: np.ndarray) -> np.ndarray:
        """The way back from `spectrum`."""
        whole = fft.fftshift(fft.irfftn(spectrum * self._colouring, (self.padded,) * 3))
        inner = slice(start := self.padded // 2 - self.size // 2, start + self.size)
        return whole[inner, inner, inner]
