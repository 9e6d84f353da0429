"""Comparing the half sets of a filament's classes in patches of Fourier space, and not in whole rings.

A filament's signal lies on the equator and on a few layer lines. A ring can therefore be resolved by the
equator alone, while nothing is resolved along the axis. And a strong layer line can lie beyond rings that
hold only noise. Filaments lie along x here.
"""

import numpy as np
from scipy import ndimage

from mfvdm_cli.imaging.fourier import HalfDisc, compute_power

# A patch is a Gaussian with these widths in cycles per box, across the filament and along it.
_PATCH_CYCLES = 4.0, 0.6
# It holds about so many independent numbers: two for each frequency, less what the mask takes.
_PATCH_TERMS = 0.6 * 2 * 4 * np.pi * _PATCH_CYCLES[0] * _PATCH_CYCLES[1]
# All classes of a filament have their layer lines in the same places. A patch holds signal if the classes
# together show that by this many standard deviations.
_LEAST_SIGMAS = 5
# A single class resolves such a patch if its own correlation exceeds chance by this many.
_CLASS_SIGMAS = 2


def correlate_patches(disc: HalfDisc, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Correlate the (K, P) spectra of two half sets in a patch around each frequency, and return (K, P)."""
    products = _sum_patches(disc, (first * second.conj()).real)
    first_norms = np.sqrt(_sum_patches(disc, compute_power(first)))
    second_norms = np.sqrt(_sum_patches(disc, compute_power(second)))
    return products / np.maximum(first_norms * second_norms, 1e-30)


def keep_significant_patches(correlations: np.ndarray) -> np.ndarray:
    """Return the (K, P) correlations where the classes together show signal, and 0 elsewhere."""
    # Under Fisher's transformation, a chance correlation is Gaussian.
    sigmas = np.arctanh(np.clip(correlations, -0.99, 0.99)) * np.sqrt(_PATCH_TERMS)
    joint_sigmas = sigmas.sum(axis=0) / np.sqrt(len(sigmas))
    return np.maximum(correlations, 0) * (joint_sigmas > _LEAST_SIGMAS)


def find_axial_resolutions(disc: HalfDisc, products: np.ndarray, correlations: np.ndarray) -> np.ndarray:
    """Return the (K,) highest frequency along the axis, in cycles per box, that each class resolves.

    It takes the (K, P) products of the two half sets, and their significant correlations.
    """
    # A strong line spreads into the patches beyond it, so its falling flank does not count.
    is_rising = np.diff(_spread_on_plane(disc, _sum_patches(disc, products)), axis=2, prepend=0) >= 0
    is_resolved = is_rising & (_spread_on_plane(disc, correlations) > _CLASS_SIGMAS / np.sqrt(_PATCH_TERMS))
    return np.max(is_resolved * np.arange(disc.ring_count), axis=(1, 2), initial=1)


def _sum_patches(disc: HalfDisc, values: np.ndarray) -> np.ndarray:
    """Sum (K, P) real values over the patch around each frequency."""
    sums = ndimage.gaussian_filter(_spread_on_plane(disc, values), (0, *_PATCH_CYCLES), mode="constant")
    return sums[:, disc.ky + disc.box // 2, disc.kx]


def _spread_on_plane(disc: HalfDisc, values: np.ndarray) -> np.ndarray:
    """Lay (K, P) real values out as (K, box, rings), by their frequency across the filament and along it."""
    plane = np.zeros((len(values), disc.box, disc.ring_count), np.float32)
    plane[:, disc.ky + disc.box // 2, disc.kx] = values
    return plane
