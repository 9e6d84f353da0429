"""Between a map and the templates that it implies, in both directions."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from mfvdm_cli.kernels.compiled import kernel
from mfvdm_cli.steerable.basis import Basis
from mfvdm_cli.volume.projection import make_projector
from mfvdm_cli.volume.regridding import regridded

_EDGE = 0.15  # of the radius, over which a map fades out


@lru_cache(maxsize=4)
def voxel_radii(size: int) -> np.ndarray:
    """(size, size, size) distance of each voxel from the centre, in widths of the map."""
    steps = ((np.arange(size, dtype=np.float32) - size // 2) / size) ** 2
    return np.sqrt(steps[:, None, None] + steps[:, None] + steps)


@lru_cache(maxsize=4)
def frequency_radii(size: int) -> np.ndarray:
    """(size, size, size // 2 + 1) of each term of a real FFT, in cycles per voxel."""
    whole = fft.fftfreq(size).astype(np.float32) ** 2
    half = fft.rfftfreq(size).astype(np.float32) ** 2
    return np.sqrt(whole[:, None, None] + whole[:, None] + half)


def in_sphere(volume: np.ndarray, radius: float) -> np.ndarray:
    """The map with its solvent at zero, fading out towards `radius`, which is in widths of the map."""
    outside = np.clip((voxel_radii(len(volume)) / radius - 1) / _EDGE + 1, 0, 1)
    solvent = outside * (1 - outside) + 1e-9
    return (volume - np.vdot(volume, solvent) / solvent.sum()) * (1 + np.cos(np.pi * outside)) / 2


@kernel
def _spread(
    frames: np.ndarray, in_plane: np.ndarray, values: np.ndarray, weights: np.ndarray, grid: np.ndarray
) -> None:
    """Share (D, P) values and weights among the eight nearest terms of a real FFT, in (D, G, 3, 3) frames.

    This is ten times as fast as a non-uniform FFT, and its errors go with the residual, which is small.
    """
    size = len(grid)
    last = grid.shape[2] - 2
    for view in range(len(frames)):
        for frame in frames[view]:
            for point in range(in_plane.shape[1]):
                u = in_plane[0, point]
                v = in_plane[1, point]
                value = values[view, point]
                if u * frame[0, 0] + v * frame[1, 0] < 0:
                    u = -u
                    v = -v
                    value = value.conjugate()
                x = u * frame[0, 0] + v * frame[1, 0]
                y = u * frame[0, 1] + v * frame[1, 1] + np.float32(size)
                z = u * frame[0, 2] + v * frame[1, 2] + np.float32(size)
                i = min(int(x), last)
                j = int(y)
                k = int(z)
                x = x - np.float32(i)
                y = y - np.float32(j)
                z = z - np.float32(k)
                for up in range(2):
                    along_z = z if up else np.float32(1) - z
                    section = k + up - size if k + up >= size else k + up
                    for on in range(2):
                        share = along_z * (y if on else np.float32(1) - y)
                        row = j + on - size if j + on >= size else j + on
                        for side in range(2):
                            part = share * (x if side else np.float32(1) - x)
                            grid[section, row, i + side, 0] += part * value.real
                            grid[section, row, i + side, 1] += part * value.imag
                            grid[section, row, i + side, 2] += part * weights[view, point]


class BackProjectedResidual(NamedTuple):
    """Images less their projections, as real FFTs of one padded grid, in whitened units."""

    residual: np.ndarray  # complex: the weights times the change that would fit them best
    weights: np.ndarray  # one over the variance of that change, but for a constant


@dataclass(frozen=True)
class ProjectionOperator:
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

    def back_project(
        self, frames: np.ndarray, residuals: np.ndarray, gains: np.ndarray
    ) -> BackProjectedResidual:
        """From (D, C) sums of images less their templates, and how much of the template each sum held."""
        basis = self.basis
        disc = self.basis.disc
        count = len(self.basis.functions)
        padded = self.padded
        shares = basis.ring_shares * basis.freedoms + 1e-9
        ring_gains = gains @ (shares / shares.sum(axis=1, keepdims=True)).T
        values = basis.evaluate(residuals)
        weights = ring_gains[:, disc.rings[:count]].astype(np.float32)
        values[:, 0] = weights[:, 0] = 0
        in_plane = (padded / self.size * np.array([disc.kx[:count], disc.ky[:count]])).astype(np.float32)
        grid = np.zeros((padded, padded, padded // 2 + 1, 4), np.float32)
        copies = np.ascontiguousarray(frames[:, None] @ self.group, np.float32)
        _spread(copies, in_plane, values, weights, grid)
        grid[:, :, 1:-1] /= 2  # the inverse transform counts these planes twice
        sums, response = (
            fft.irfftn(part, (padded,) * 3, norm="forward")
            for part in (grid.view(np.complex64)[..., 0], grid[..., 2])
        )
        scale = np.float32(np.sqrt(2) * (basis.box / self.size) ** 3 / basis.box)  # as in a projection
        for_sums, for_response = self._windows
        return BackProjectedResidual(
            fft.rfftn(sums * for_sums), np.maximum(scale * fft.rfftn(response * for_response).real, 0)
        )

    @cached_property
    def _windows(self) -> tuple[np.ndarray, np.ndarray]:
        """On the padded grid. The first keeps the support, and undoes the spreading there.

        The second makes the weights those of the nearest circulant matrix.
        """
        places = fft.fftfreq(self.padded).astype(np.float32)
        sharp = np.sinc(places) ** -2
        taper = (1 - 2 * np.abs(places)) * np.sinc(places) ** -2
        inside = fft.ifftshift(voxel_radii(self.padded)) * self.padded < (1 + _EDGE) * self.radius * self.size
        return inside * sharp * sharp[:, None] * sharp[:, None, None], taper * taper[:, None] * taper[
            :, None, None
        ]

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
