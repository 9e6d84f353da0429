"""Simulated pickers, which choose places on a square, periodic micrograph."""

import numpy as np
from scipy import fft, ndimage
from scipy.spatial import KDTree

# A careless picker picks each site so often: never, once or twice.
_CHANCES_OF_PICKS = 0.08, 0.9, 0.02
# Its picks of bare ice lie at least this many diameters from every site.
_LEAST_GAP_IN_DIAMETERS = 0.55


def pick_carelessly(
    sites_px: np.ndarray, empty_share: float, diameter_px: float, side_px: int, rng: np.random.Generator
) -> np.ndarray:
    """Pick most of the (m, 2) sites, and add picks in the gaps between them. Returns (n, 2) x, y."""
    picks_px = np.repeat(sites_px, rng.choice(3, len(sites_px), p=_CHANCES_OF_PICKS), axis=0)
    empty_count = round(len(picks_px) * empty_share / (1 - empty_share))
    tries_px = rng.uniform(0, side_px, (30 * empty_count, 2))
    gaps_px = KDTree(sites_px % side_px, boxsize=side_px).query(tries_px)[0]
    in_gaps_px = tries_px[gaps_px > _LEAST_GAP_IN_DIAMETERS * diameter_px]
    return np.vstack([picks_px, in_gaps_px[:empty_count]])


def make_blob_template(diameter_px: float, box: int) -> np.ndarray:
    """Make the (1, box, box) Laplacian of a Gaussian, which responds to bright blobs of this diameter."""
    y, x = np.indices((box, box)) - box // 2
    exponents = (x**2 + y**2) / (2 * (diameter_px / 3.5) ** 2)
    return ((1 - exponents) * np.exp(-exponents))[None]


def pick_by_templates(
    micrograph: np.ndarray, templates: np.ndarray, count: int, diameter_px: float
) -> np.ndarray:
    """Return the (n, 2) x, y of at most `count` places where one of the (t, box, box) templates fits best.

    Like real pickers, it works on pixels that are binned by two. The micrograph's side must be even.
    """
    side_px = len(micrograph) // 2
    spectrum = fft.rfft2(_bin_by_two(micrograph))
    best_correlations = np.full((side_px, side_px), -np.inf)
    for template in templates:
        binned = _bin_by_two(template - template.mean())
        kernel_spectrum = fft.rfft2(binned / np.linalg.norm(binned), (side_px, side_px))
        correlations = fft.irfft2(spectrum * kernel_spectrum.conj(), (side_px, side_px))
        best_correlations = np.maximum(best_correlations, correlations)

    window_px = 2 * round(0.25 * diameter_px) + 1
    is_peak = best_correlations == ndimage.maximum_filter(best_correlations, window_px, mode="wrap")
    y, x = np.nonzero(is_peak)
    best_first = np.argsort(-best_correlations[y, x])[:count]
    # A peak marks the corner of the template, and the pick is its middle.
    return 2.0 * np.column_stack([x, y])[best_first] + templates.shape[-1] // 2


def _bin_by_two(image: np.ndarray) -> np.ndarray:
    side_px = len(image) // 2
    return image[: 2 * side_px, : 2 * side_px].reshape(side_px, 2, side_px, 2).sum(axis=(1, 3))
