"""The length and width of what each class average shows."""

import numpy as np
from scipy import ndimage

from mfvdm_cli.classes.result import Classification
from mfvdm_cli.imaging.fourier import pixel_radii
from mfvdm_cli.imaging.mass import own_mass
from mfvdm_cli.imaging.resample import resample

_BOX = 128  # on which outlines are drawn, so that coarse pixels do not round the sizes
_BLUR = 0.02  # of the radius: smooths the noise and hardly moves an edge
_LEAST_PERIODS = 2  # resolved along the length; with fewer, the outline is the low-pass filter's


def class_sizes_angstrom(result: Classification) -> np.ndarray:
    """(K, 2) length and width: how far each class's outline reaches along its two principal axes.

    Both are 0 for a class that is empty or too blurred to measure. A filament has only a width.
    """
    pixel_angstrom = result.pixel_size_angstrom * result.averages.shape[-1] / _BOX
    radius_px = result.diameter_angstrom / 2 / pixel_angstrom
    images = resample(np.nan_to_num(result.averages, posinf=0, neginf=0), _BOX)
    images = ndimage.gaussian_filter(images, _BLUR * radius_px, axes=(1, 2))
    # The particle may be dark on light.
    voters = images[result.reliable] if result.reliable.any() else images
    images *= np.sign(np.sum(voters[:, pixel_radii(_BOX) < radius_px].astype(np.float64) ** 3))
    sizes = pixel_angstrom * np.array([_extents_px(own_mass(image, radius_px) > 0) for image in images])
    sizes[(sizes[:, 0] < _LEAST_PERIODS * result.resolutions_angstrom) | (result.counts == 0)] = 0
    return sizes * [not result.filament, 1]


def _extents_px(inside: np.ndarray) -> np.ndarray:
    """(2,) of a (box, box) bool shape along its principal axes, the longer first."""
    y, x = np.nonzero(inside)
    if not len(x):
        return np.zeros(2)
    points = x - x.mean() + 1j * (y - y.mean())
    points *= np.exp(-0.5j * np.angle(np.sum(points**2)))
    # The edge lies a little beyond the last pixel inside.
    return np.sort([np.ptp(points.real), np.ptp(points.imag)])[::-1] + 0.5
