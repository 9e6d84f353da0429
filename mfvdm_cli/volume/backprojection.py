"""Projecting a map into templates, and back-projecting what the images hold beyond those templates.

A map is never rebuilt from the images alone. The differences between the images and the present map's
projections are back-projected, and correct the map. See "Refinement" in docs/maps.md.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from mfvdm_cli.kernels.compiled import kernel
from mfvdm_cli.steerable.basis import Basis
from mfvdm_cli.volume.projection import make_projector
from mfvdm_cli.volume.regridding import regrid_map

# The spherical mask fades out over this share of its radius.
_MASK_EDGE_SHARE = 0.15


@lru_cache(maxsize=4)
def compute_voxel_radii(size: int) -> np.ndarray:
    """Return the (size, size, size) distance of each voxel from the map's centre, in widths of the map."""
    squares = ((np.arange(size, dtype=np.float32) - size // 2) / size) ** 2
    return np.sqrt(squares[:, None, None] + squares[:, None] + squares)


@lru_cache(maxsize=4)
def compute_frequency_radii(size: int) -> np.ndarray:
    """Return the (size, size, size // 2 + 1) frequency of each term of a real FFT, in cycles per voxel."""
    squares_along_yz = fft.fftfreq(size).astype(np.float32) ** 2
    squares_along_x = fft.rfftfreq(size).astype(np.float32) ** 2
    return np.sqrt(squares_along_yz[:, None, None] + squares_along_yz[:, None] + squares_along_x)


def mask_with_sphere(volume: np.ndarray, radius: float) -> np.ndarray:
    """Subtract a map's solvent level, and fade the map to zero at `radius`, in widths of the map.

    The solvent level is the mean density within the mask's soft edge.
    """
    # This is 0 inside the sphere, and rises to 1 across its soft edge.
    edge_depth = np.clip((compute_voxel_radii(len(volume)) / radius - 1) / _MASK_EDGE_SHARE + 1, 0, 1)
    solvent_weights = edge_depth * (1 - edge_depth) + 1e-9
    solvent_level = np.vdot(volume, solvent_weights) / solvent_weights.sum()
    return (volume - solvent_level) * (1 + np.cos(np.pi * edge_depth)) / 2


@kernel
def _insert_slices(
    frames: np.ndarray, in_plane: np.ndarray, values: np.ndarray, weights: np.ndarray, grid: np.ndarray
) -> None:
    """Add central slices to the grid of a real FFT, sharing each point among its eight nearest terms.

    Each of D slices has P `values` and `weights` at the (2, P) frequencies `in_plane`, which are in steps of
    the grid. It is inserted in each of its G frames of the (D, G, 3, 3) `frames`. The last axis of `grid`
    receives the real part, the imaginary part and the weight.

    Trilinear insertion is ten times as fast as a non-uniform FFT. Its errors are in proportion to the
    values, which are residuals and therefore small.
    """
    size = len(grid)
    last_column = grid.shape[2] - 2
    for view in range(len(frames)):
        for frame in frames[view]:
            for point in range(in_plane.shape[1]):
                u = in_plane[0, point]
                v = in_plane[1, point]
                value = values[view, point]
                # A real FFT stores only x >= 0, so a point beyond that is replaced by its Friedel mate.
                if u * frame[0, 0] + v * frame[1, 0] < 0:
                    u = -u
                    v = -v
                    value = value.conjugate()
                # Negative frequencies along y and z lie at the far end of the grid.
                x = u * frame[0, 0] + v * frame[1, 0]
                y = u * frame[0, 1] + v * frame[1, 1] + np.float32(size)
                z = u * frame[0, 2] + v * frame[1, 2] + np.float32(size)
                i = min(int(x), last_column)
                j = int(y)
                k = int(z)
                x_fraction = x - np.float32(i)
                y_fraction = y - np.float32(j)
                z_fraction = z - np.float32(k)
                for dz in range(2):
                    section_share = z_fraction if dz else np.float32(1) - z_fraction
                    section = k + dz - size if k + dz >= size else k + dz
                    for dy in range(2):
                        row_share = section_share * (y_fraction if dy else np.float32(1) - y_fraction)
                        row = j + dy - size if j + dy >= size else j + dy
                        for dx in range(2):
                            share = row_share * (x_fraction if dx else np.float32(1) - x_fraction)
                            grid[section, row, i + dx, 0] += share * value.real
                            grid[section, row, i + dx, 1] += share * value.imag
                            grid[section, row, i + dx, 2] += share * weights[view, point]


class BackProjectedResidual(NamedTuple):
    """The back-projection of images less their templates, as real FFTs on the padded grid.

    The units are those of the whitened images. `residual / weights` is the change of the map that would fit
    the images best.
    """

    residual: np.ndarray  # complex
    weights: np.ndarray  # One over the variance of that change, up to a constant factor.


@dataclass(frozen=True)
class ProjectionOperator:
    """The link between maps and prepared images, which are whitened and weighted by their CTF.

    It works up to the band of its basis, under one point group. Maps are as wide as the images.
    """

    basis: Basis
    to_signal: np.ndarray  # (rings,) the filter that undoes the whitening; see `Conditioning.to_signal`
    radius: float  # The maps are zero beyond this radius, in widths of the box.
    group: np.ndarray  # (G, 3, 3)

    @property
    def size(self) -> int:
        """The side, in voxels, of a map that is just fine enough to hold the band."""
        return min(2 * fft.next_fast_len(self.basis.band + 1, real=True), self.basis.box)

    @property
    def radius_px(self) -> float:
        """The radius of the maps' support, in voxels of a map of `size`."""
        return self.radius * self.size

    @property
    def padded_size(self) -> int:
        """The side of the padded grid: about twice the support's diameter, so that nothing wraps round."""
        return max(2 * fft.next_fast_len(int(2 * self.radius * self.size), real=True), self.size)

    @cached_property
    def shell_radii(self) -> np.ndarray:
        """The frequency of each term of a real FFT on the padded grid, in cycles per box."""
        return compute_frequency_radii(self.padded_size) * self.size

    def drop_symmetry(self) -> "ProjectionOperator":
        """Return the same operator in C1."""
        return replace(self, group=self.group[:1])

    def project(self, volume: np.ndarray, frames: np.ndarray) -> np.ndarray:
        """Return the (D, C) templates of a map in (D, 3, 3) frames. They are whitened, and have no CTF."""
        spectra = make_projector(volume, self.basis.box).spectra(frames, len(self.basis.functions))
        return self.basis.expand(spectra * self._image_whitening, np.zeros((len(frames), 2)))

    def back_project(
        self, frames: np.ndarray, residuals: np.ndarray, gains: np.ndarray
    ) -> BackProjectedResidual:
        """Back-project the residuals of D views in their (D, 3, 3) frames and in all symmetry copies.

        A view's row of the (D, C) `residuals` is the sum of its images less their templates. The (D, C)
        `gains` say how much of the template that sum held: the images' summed CTF power and contrast².
        """
        grid = self._grid_slices(frames, residuals, gains)
        shape = (self.padded_size,) * 3
        residual_map = fft.irfftn(grid.view(np.complex64)[..., 0], shape, norm="forward")
        point_spread = fft.irfftn(grid[..., 2], shape, norm="forward")
        # A projection carries this same factor.
        scale = np.float32(np.sqrt(2) * (self.basis.box / self.size) ** 3 / self.basis.box)
        residual = fft.rfftn(residual_map * self._residual_window)
        weights = np.maximum(scale * fft.rfftn(point_spread * self._point_spread_window).real, 0)
        return BackProjectedResidual(residual, weights)

    def average_in_shells(self, weights: np.ndarray) -> np.ndarray:
        """Replace each weight on the padded grid by the mean of its shell, which is never quite zero.

        From the band outwards, terms get the mean of the last shell that is full.
        """
        shells = self._shell_numbers.ravel()
        means = np.bincount(shells, weights.ravel()) / np.maximum(np.bincount(shells), 1)
        means[-1] = means[-2]
        return means.astype(np.float32)[self._shell_numbers] + np.float32(1e-12)

    def to_spectrum(self, volume: np.ndarray) -> np.ndarray:
        """Transform a map of any size to its whitened real FFT on the padded grid."""
        before = self.padded_size // 2 - self.size // 2
        after = self.padded_size - self.size - before
        padded = np.pad(regrid_map(volume, self.size), (before, after))
        return fft.rfftn(fft.ifftshift(padded)) / self._map_unwhitening

    def to_volume(self, spectrum: np.ndarray) -> np.ndarray:
        """Transform a whitened real FFT on the padded grid back to a (size, size, size) map."""
        padded = fft.fftshift(fft.irfftn(spectrum * self._map_unwhitening, (self.padded_size,) * 3))
        start = self.padded_size // 2 - self.size // 2
        inner = slice(start, start + self.size)
        return padded[inner, inner, inner]

    def _grid_slices(self, frames: np.ndarray, residuals: np.ndarray, gains: np.ndarray) -> np.ndarray:
        """Return the padded grid with the views' slices inserted, laid out as `_insert_slices` fills it."""
        basis = self.basis
        disc = basis.disc
        point_count = len(basis.functions)
        padded_size = self.padded_size
        # A ring's gain is the mean over the basis functions that have energy in that ring.
        energies = basis.ring_shares * basis.freedoms + 1e-9
        ring_gains = gains @ (energies / energies.sum(axis=1, keepdims=True)).T
        values = basis.evaluate(residuals)
        weights = ring_gains[:, disc.rings[:point_count]].astype(np.float32)
        # The images have lost their mean, so they say nothing about the zero frequency.
        values[:, 0] = 0
        weights[:, 0] = 0
        cycles_per_box = np.array([disc.kx[:point_count], disc.ky[:point_count]])
        in_plane = (padded_size / self.size * cycles_per_box).astype(np.float32)
        # A fourth, unused number for each term lets the first two be viewed as one complex number.
        grid = np.zeros((padded_size, padded_size, padded_size // 2 + 1, 4), np.float32)
        symmetry_copies = np.ascontiguousarray(frames[:, None] @ self.group, np.float32)
        _insert_slices(symmetry_copies, in_plane, values, weights, grid)
        # The inverse real FFT counts these planes twice.
        grid[:, :, 1:-1] /= 2
        return grid

    @cached_property
    def _image_whitening(self) -> np.ndarray:
        """The (P,) filter that whitens a projection's spectrum, and drops its mean as the images' is."""
        gains = 1 / self.basis.disc.from_rings(self.to_signal)[: len(self.basis.functions)]
        gains[0] = 0
        return gains

    @cached_property
    def _map_unwhitening(self) -> np.ndarray:
        """The filter `to_signal` at each term of the padded grid."""
        return np.interp(self.shell_radii, np.arange(len(self.to_signal)), self.to_signal).astype(np.float32)

    @cached_property
    def _shell_numbers(self) -> np.ndarray:
        """The nearest whole shell of each term of the padded grid, but at most the band."""
        return np.minimum(np.rint(self.shell_radii).astype(np.intp), self.basis.band)

    @cached_property
    def _residual_window(self) -> np.ndarray:
        """The real-space window that keeps the maps' support, and applies the gridding correction there.

        Trilinear insertion multiplies a map by sinc² along each axis, and the correction undoes that.
        """
        positions = fft.fftfreq(self.padded_size).astype(np.float32)
        correction = np.sinc(positions) ** -2
        support_px = (1 + _MASK_EDGE_SHARE) * self.radius * self.size
        is_inside = fft.ifftshift(compute_voxel_radii(self.padded_size)) * self.padded_size < support_px
        return is_inside * correction * correction[:, None] * correction[:, None, None]

    @cached_property
    def _point_spread_window(self) -> np.ndarray:
        """The real-space window for the point spread function: the gridding correction times a triangle.

        The triangle makes the weights those of the circulant matrix that is nearest to the true normal
        equations, so that a division in Fourier space nearly solves them.
        """
        positions = fft.fftfreq(self.padded_size).astype(np.float32)
        taper = (1 - 2 * np.abs(positions)) * np.sinc(positions) ** -2
        return taper * taper[:, None] * taper[:, None, None]
