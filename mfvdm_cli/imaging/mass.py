"""Finding where the molecule lies in an average: its outline and its centre of mass.

Places are complex numbers, x + iy, in pixels from the centre of the box.
"""

import numpy as np
from scipy import ndimage

from mfvdm_cli.imaging.fourier import compute_pixel_radii

# The outline of a blurred average is drawn at this share of its peak density, which lies above the noise.
OUTLINE_SHARE = 0.15
# The blur falls to 1 / e at this many periods per particle radius. That shows the outline, without the detail
# inside it.
_BLUR_PERIODS = 5
# The particle's core is a disc of this share of its radius. No neighbour reaches so far in.
_CORE_SHARE = 0.8
# When an average is centred, density counts only up to this share of its peak. An end that many members have
# lost to the edge of their box is faint, and would otherwise be pushed out of the middle.
_DENSITY_CAP = 0.15


def make_outline_blur(ring_count: int, radius: float) -> np.ndarray:
    """Return the (rings,) gains of a blur that leaves only the outline of a particle.

    `radius` is the particle's, in widths of the box.
    """
    return np.exp(-((np.arange(ring_count) * radius / _BLUR_PERIODS) ** 2))


def light_on_dark(averages: np.ndarray) -> np.ndarray:
    """Give (K, box, box) averages the sign of contrast in which the molecule is bright.

    All of them get the same sign. It is that of their skewness, since molecules hold the most extreme values.
    """
    # The cube is written as a product, because NumPy's power of negative floats is very slow.
    cubes = averages * averages * averages
    return averages * np.sign(np.sum(cubes))


def isolate_particle(image: np.ndarray, radius_px: float) -> np.ndarray:
    """Return the (box, box) density above the outline, without the neighbours.

    A neighbour is an island that lies wholly outside the particle's core. The heaviest island is never one,
    wherever it lies.
    """
    mass = np.maximum(image - OUTLINE_SHARE * image.max(), 0)
    islands, island_count = ndimage.label(mass > 0)
    is_in_core = compute_pixel_radii(len(image)) < _CORE_SHARE * radius_px
    is_own_island = np.zeros(island_count + 1, bool)
    is_own_island[islands[is_in_core]] = True
    is_own_island[np.bincount(islands.ravel(), mass.ravel()).argmax()] = True
    return mass * is_own_island[islands]


def cap_densities(masses: np.ndarray) -> np.ndarray:
    """Cut off the peaks of (K, box, box) masses, so that their faint parts count when they are centred."""
    return np.minimum(masses, _DENSITY_CAP * masses.max(axis=(1, 2), keepdims=True))


def compute_pixel_positions(box: int) -> np.ndarray:
    """Return the (box, box) place of each pixel, as x + iy."""
    y, x = np.indices((box, box)) - box // 2
    return x + 1j * y


def find_mass_centres_px(masses: np.ndarray) -> np.ndarray:
    """Compute the (K,) centres, as x + iy, of (K, box, box) masses. An empty box gives 0."""
    moments = np.sum(masses * compute_pixel_positions(masses.shape[-1]), axis=(1, 2))
    return moments / np.maximum(masses.sum(axis=(1, 2)), 1e-30)
