"""Comparing the templates of filaments by sliding one along the other.

A helix looks the same from another side as it does further along its axis. So the templates of one form
overlap like the pieces of a panorama, even if no two of them look alike when their centres coincide.
"""

import numpy as np
from scipy import fft

from mfvdm_cli.imaging.fourier import compute_power
from mfvdm_cli.matching.mixture import Mixture

# Templates are compared within a rectangle of this half length and half width, in radii of the mask.
_HALF_LENGTH_RADII = 0.85
_HALF_WIDTH_RADII = 0.7
# Two of them must overlap over this share of that length.
_LEAST_OVERLAP = 0.4
# They may lie apart by these numbers of pixels across the axis.
_OFFSETS_ACROSS_PX = (-1, 0, 1)
# They are blurred by a Gaussian of this width, since one form shows a fine repeat at some defoci but not
# others.
_BLUR_PX = 0.7
# The axis is tried in so many directions, and the equator is this many cycles per box thick.
_AXIS_DIRECTIONS = 180
_EQUATOR_WIDTH_CYCLES = 0.6


def measure_sliding_mismatches(mixture: Mixture, radius_px: float) -> np.ndarray:
    """Return the (M, M) mismatches between templates where they overlap best, with either side or end first.

    A mismatch is the squared difference over the sum of the squares, so it lies between 0 and 2. The
    templates are not scaled, because the mass per length tells forms apart. From a template to itself, the
    mismatch is infinite.
    """
    basis = mixture.basis
    spectra = basis.evaluate(_lay_along_x(mixture))
    cycles_per_px = basis.disc.radii[: spectra.shape[1]] / basis.box
    spectra *= np.exp(-2 * (np.pi * _BLUR_PX * cycles_per_px) ** 2).astype(np.float32)
    # With an odd number of pixels around the centre, reversing an axis leaves the centre in place.
    distances_px = np.abs(np.arange(basis.box) - basis.box // 2)
    rows = distances_px < _HALF_WIDTH_RADII * radius_px
    columns = distances_px < _HALF_LENGTH_RADII * radius_px

    def render(offset_px: float) -> np.ndarray:
        phases = basis.disc.shift_phases(np.array([[0, offset_px]]), spectra.shape[1])
        return basis.disc.images(spectra * phases)[:, rows][:, :, columns]

    fixed = render(0)
    likenesses = np.full((len(fixed), len(fixed)), -1.0)
    for offset_px in _OFFSETS_ACROSS_PX:
        moved = render(offset_px)
        for flipped in moved, moved[:, ::-1], moved[:, :, ::-1], moved[:, ::-1, ::-1]:
            likenesses = np.maximum(likenesses, _slide(fixed, flipped))
    mismatches = 1 - np.maximum(likenesses, likenesses.T)
    return np.maximum(mismatches, 0) + np.diag(np.full(len(mismatches), np.inf))


def _lay_along_x(mixture: Mixture) -> np.ndarray:
    """Rotate each template so that its equator, the strongest line of its transform, lies along y."""
    basis = mixture.basis
    size = len(basis.functions)
    frequencies = basis.disc.kx[:size] + 1j * basis.disc.ky[:size]
    radii = np.abs(frequencies)
    # A layer line can outweigh the equator at high frequency, and the innermost rings show only the mask.
    powers = compute_power(basis.evaluate(mixture.templates)) * (radii > 1.5) / (1 + radii**2)
    directions_rad = np.linspace(0, np.pi, _AXIS_DIRECTIONS, endpoint=False)
    cycles_along = np.outer(frequencies, np.exp(-1j * directions_rad)).real
    is_on_equator = np.exp(-((cycles_along / _EQUATOR_WIDTH_CYCLES) ** 2) / 2)
    axes_rad = directions_rad[(powers @ is_on_equator).argmax(axis=1)]
    return (mixture.templates * np.exp(1j * np.outer(axes_rad, basis.frequencies))).astype(np.complex64)


def _slide(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the (M, M) best likeness, over shifts along x, of two sets of (M, rows, length) images.

    The likeness is twice the product over the sum of the squares, all taken where the images overlap.
    """
    length = first.shape[2]
    longest_shift = int((1 - _LEAST_OVERLAP) * length)
    shifts = np.arange(-longest_shift, longest_shift + 1)
    period = length + longest_shift
    first_waves = fft.rfft(first, period).transpose(2, 0, 1)
    second_waves = fft.rfft(second, period).transpose(2, 1, 0)
    cross_spectra = np.ascontiguousarray(first_waves) @ second_waves.conj().copy()
    products = fft.irfft(cross_spectra, period, axis=0)[shifts]

    # At a shift s, column x of the first image lies on column x - s of the second.
    partners = np.arange(length) - shifts[:, None]
    overlaps = ((partners >= 0) & (partners < length)).astype(np.float32)
    first_energies = overlaps @ np.sum(first**2, axis=1).T
    second_energies = overlaps[::-1] @ np.sum(second**2, axis=1).T
    return 2 * np.max(products / (first_energies[:, :, None] + second_energies[:, None] + 1e-20), axis=0)
