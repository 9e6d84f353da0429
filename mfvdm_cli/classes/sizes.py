"""Measuring the length and the width of what each class average shows."""

from typing import TYPE_CHECKING

import numpy as np
from scipy import ndimage

from mfvdm_cli.imaging.fourier import compute_pixel_radii
from mfvdm_cli.imaging.mass import isolate_particle
from mfvdm_cli.imaging.resample import resample

if TYPE_CHECKING:
    from mfvdm_cli.classes.result import Classification

# The outlines are drawn on a box of this size, so that coarse pixels do not round the sizes.
_OUTLINE_BOX = 128
# A Gaussian blur of this share of the particle's radius smooths the noise, and hardly moves an edge.
_BLUR_SHARE = 0.02
# A class must be at least this many times as long as its resolution. A shorter outline shows the low-pass
# filter, and not the particle.
_FEWEST_PERIODS = 2


def measure_class_sizes_angstrom(result: "Classification") -> np.ndarray:
    """Measure the (K, 2) length and width of each class's outline, along its two principal axes.

    Both are 0 for a class that is empty or too blurred to measure. A filament's length is 0.
    """
    pixel_size_angstrom = result.pixel_size_angstrom * result.averages.shape[-1] / _OUTLINE_BOX
    radius_px = result.diameter_angstrom / 2 / pixel_size_angstrom
    images = resample(np.nan_to_num(result.averages, posinf=0, neginf=0), _OUTLINE_BOX)
    images = ndimage.gaussian_filter(images, _BLUR_SHARE * radius_px, axes=(1, 2))

    # The particle may be dark on a light background. The skew of the grey values inside it tells which.
    trusted_images = images[result.reliable] if result.reliable.any() else images
    is_inside = compute_pixel_radii(_OUTLINE_BOX) < radius_px
    images *= np.sign(np.sum(trusted_images[:, is_inside].astype(np.float64) ** 3))

    extents_px = [_measure_extents_px(isolate_particle(image, radius_px) > 0) for image in images]
    sizes_angstrom = pixel_size_angstrom * np.array(extents_px)
    is_too_blurred = sizes_angstrom[:, 0] < _FEWEST_PERIODS * result.resolutions_angstrom
    sizes_angstrom[is_too_blurred | (result.counts == 0)] = 0
    if result.filament:
        sizes_angstrom[:, 0] = 0
    return sizes_angstrom


def _measure_extents_px(is_inside: np.ndarray) -> np.ndarray:
    """Measure the two extents of a (box, box) binary shape along its principal axes, the longer one first."""
    y, x = np.nonzero(is_inside)
    if not len(x):
        return np.zeros(2)
    points = x - x.mean() + 1j * (y - y.mean())
    # The sum of the squares of x + iy has twice the angle of the long axis. This turns that axis onto x.
    points *= np.exp(-0.5j * np.angle(np.sum(points**2)))
    longer_first = np.sort([np.ptp(points.real), np.ptp(points.imag)])[::-1]
    # The edge lies a little beyond the last pixel inside.
    return longer_first + 0.5
