"""Finding the rotational symmetry that a class average shows, as a view along a symmetry axis does.

An image with n-fold symmetry has power only at the angular frequencies that are multiples of n.
"""

from typing import TYPE_CHECKING

import numpy as np

from mfvdm_cli.classes.turning import POLAR_RINGS, compute_angular_harmonics
from mfvdm_cli.imaging.fourier import compute_power

if TYPE_CHECKING:
    from mfvdm_cli.classes.result import Classification

# The symmetries C2 to C12 are tested.
_FOLDS = np.arange(2, 13)
# Each fold must exceed its correlation here. The bar is highest for C2, since any elongated blob is nearly
# two-fold. It falls for higher folds, since a mean over more rotated copies is less often high by chance.
_LEAST_CORRELATIONS = np.maximum(0.88 / np.sqrt(_FOLDS - 1), 0.35)
# The highest fold that reaches this share of the best correlation is chosen, because the divisors of the true
# fold always do about as well as it does.
_SHARE_OF_BEST = 0.9
# The axis is sought on a grid of 3 by 3 points x + iy around the middle of the box, in particle radii.
_TRIED_CENTRES = 0.04 * (np.arange(-1, 2) + 1j * np.arange(-1, 2)[:, None]).ravel()
# Discs of these sizes are tried, in particle radii. The top view of a barrel is narrow, and has neighbouring
# particles within its mask.
_TRIED_RADII = 0.6, 1.0


def find_symmetry_orders(result: "Classification") -> np.ndarray:
    """Return the (K,) order of each class's rotational symmetry; 1 for unreliable classes and filaments."""
    if result.filament:
        return np.ones(len(result.averages), int)
    radius_px = result.diameter_angstrom / result.pixel_size_angstrom / 2
    return np.where(result.reliable, find_symmetry_folds(result.averages, radius_px), 1)


def find_symmetry_folds(averages: np.ndarray, radius_px: float) -> np.ndarray:
    """Find how many times each of (K, box, box) centred averages repeats in a full turn; 1 if it does not."""
    correlations = _measure_fold_correlations(averages, radius_px)
    correlations *= correlations > _LEAST_CORRELATIONS
    is_near_best = correlations > _SHARE_OF_BEST * correlations.max(axis=1, keepdims=True)
    return np.where(is_near_best, _FOLDS, 1).max(axis=1)


def _measure_fold_correlations(averages: np.ndarray, radius_px: float) -> np.ndarray:
    """Measure the mean correlation of each average with its rotated copies under C2, C3 and so on.

    Returns (K, folds), each at the centre and the radius that suit it best.
    """
    class_count = len(averages)
    trials = []
    for centre in _TRIED_CENTRES:
        centres_px = np.full(class_count, centre * radius_px)
        for radius in _TRIED_RADII:
            trials.append(compute_angular_harmonics(averages, centres_px, radius * radius_px))
    powers = compute_power(np.array(trials)).reshape(len(trials), class_count, -1, POLAR_RINGS).sum(axis=3)

    # Each angular frequency is weighted by its number, which stresses the edges met on a way round the
    # centre. Frequency 1 is left out, because a slight tilt adds it.
    frequencies = np.arange(powers.shape[2])
    powers = powers * frequencies * (frequencies > 1)
    is_multiple_of_fold = frequencies[:, None] % _FOLDS == 0
    symmetric_shares = powers @ is_multiple_of_fold / (powers.sum(axis=2, keepdims=True) + 1e-30)

    # That share is the mean correlation with all n rotated copies. The unrotated one is now taken out.
    return (_FOLDS * symmetric_shares.max(axis=0) - 1) / (_FOLDS - 1)
