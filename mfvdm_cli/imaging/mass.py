"""Where the molecule lies in an average: its outline, its centre of mass and how far it reaches.

Places are complex numbers, x + iy, counted from the middle of the box.
"""

import numpy as np
from scipy import ndimage

from mfvdm_cli.imaging.fourier import pixel_radii

OUTLINE_SHARE = 0.15  # The share of the peak density that lies above the noise of a blurred average.
_BLUR_PERIODS = 5  # So many periods per radius show the outline, without the detail inside it.
_CORE = 0.8  # No neighbour reaches so far in, as a share of the radius.


def make_outline_blur(ring_count: int, radius: float) -> np.ndarray:
    """Return (rings,) gains that leave the outline of a particle whose `radius` is in widths of the box."""
    return np.exp(-((np.arange(ring_count) * radius / _BLUR_PERIODS) ** 2))


def light_on_dark(averages: np.ndarray) -> np.ndarray:
    """Give (K, box, box) averages the sign of contrast in which the molecule is bright."""
    return averages * np.sign(np.sum(averages**3))


def isolate_particle(image: np.ndarray, radius_px: float) -> np.ndarray:
    """Return the (box, box) density above the outline, without the neighbours.

    A neighbour is an island that lies wholly outside the particle's core. The densest island is never one,
    wherever it lies.
    """
    mass = np.maximum(image - OUTLINE_SHARE * image.max(), 0)
    islands = ndimage.label(mass > 0)[0]
    is_own = np.zeros(islands.max() + 1, bool)
    is_own[islands[pixel_radii(len(image)) < _CORE * radius_px]] = True
    is_own[islands.flat[image.argmax()]] = True
    return mass * is_own[islands]


def pixel_places(box: int) -> np.ndarray:
    """Return the (box, box) place of each pixel."""
    y, x = np.indices((box, box)) - box // 2
    return x + 1j * y


def find_mass_centres_px(masses: np.ndarray) -> np.ndarray:
    """Return the (K,) centre of each of (K, box, box) masses; the middle of the box for an empty one."""
    moments = np.sum(masses * pixel_places(masses.shape[-1]), axis=(1, 2))
    return moments / np.maximum(masses.sum(axis=(1, 2)), 1e-30)
