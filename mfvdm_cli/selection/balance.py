"""Thinning the views that are far more common than the rest; see "Even views" in docs/select.md.

A common view is spread over many sharp classes, whereas a class of rare views is a blur of many. So the size
of a class says little about how common its view is. The density of picks around each class is instead
estimated with a kernel. The kernel is the inner product of two averages' fine detail, which equals the mean
inner product of their members' detail.
"""

import numpy as np

from mfvdm_cli.imaging.fourier import normalise_rows
from mfvdm_cli.imaging.resample import resample
from mfvdm_cli.steerable.basis import build_fourier_bessel_basis
from mfvdm_cli.steerable.clustering import compute_squared_distances

# The views are compared in a box of this size, in which the particle has this radius.
_BOX = 48
_RADIUS_PX = 18
# The detail that is compared ends at this share of the typical class's resolution, as a frequency. Closer to
# that resolution, a sharp class would pass for a common one.
_RESOLVED_SHARE = 0.8
# That end is kept within this range of periods across the particle.
_MIN_PERIODS = 5
_MAX_PERIODS = 14
# The detail begins at this share of its band. Coarser features hardly change with the view.
_OUTLINE_SHARE = 0.43
# A view is thinned to this multiple of the typical density. The density of even views varies by as much.
_ALLOWED_DENSITY = 1.5


def balance_views(
    images: np.ndarray, radius_px: float, resolution_px: float, views: np.ndarray, scores: np.ndarray
) -> np.ndarray:
    """Thin the most common views, and return the (n,) flags of the picks to keep.

    Each pick shows the one of the (K, box, box) `images` that its entry in the (n,) `views` names. Those
    images show a particle of `radius_px`, and are typically resolved to `resolution_px`. Within a view, the
    picks with the lowest (n,) `scores` are dropped first.
    """
    used_views, views, counts = np.unique(views, return_inverse=True, return_counts=True)
    detail, frequencies = _extract_detail(images[used_views], radius_px, resolution_px)
    quotas = np.ceil(counts * _choose_kept_shares(detail, frequencies, counts))

    by_view_then_best_first = np.lexsort((-scores, views))
    first_place_of_view = np.repeat(np.cumsum(counts) - counts, counts)
    ranks_in_view = np.empty(len(views), int)
    ranks_in_view[by_view_then_best_first] = np.arange(len(views)) - first_place_of_view
    return ranks_in_view < quotas[views]


def _extract_detail(
    images: np.ndarray, radius_px: float, resolution_px: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the (K, C) coefficients of the views' fine detail, and their (C,) angular frequencies."""
    periods = np.clip(_RESOLVED_SHARE * 2 * radius_px / resolution_px, _MIN_PERIODS, _MAX_PERIODS)
    band = periods * _BOX / (2 * _RADIUS_PX)
    basis = build_fourier_bessel_basis(_BOX, _RADIUS_PX + 2, float(band))
    spectra = basis.disc.transform(resample(images, _BOX, radius_px / _RADIUS_PX))
    detail = basis.expand(spectra, np.zeros((len(images), 2)))
    mean_rings = np.arange(len(basis.ring_shares), dtype=np.float32) @ basis.ring_shares
    is_detail = (mean_rings > _OUTLINE_SHARE * band) & (basis.frequencies > 0)
    # Amplitudes fall with the frequency, so each coefficient is weighted by its ring.
    detail *= mean_rings * is_detail
    return detail, basis.frequencies


def _choose_kept_shares(detail: np.ndarray, frequencies: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return the (K,) share to keep of each view's picks, from its (K, C) detail and its (K,) pick count."""
    correlations = 1 - compute_squared_distances(normalise_rows(detail), frequencies, mirrors=True) / 2
    # A search over rotations finds this much correlation between any two views.
    chance = min(np.quantile(correlations, 0.25), 0.9)
    nearness = np.clip((correlations - chance) / (1 - chance), 0, 1) ** 3
    np.fill_diagonal(nearness, 1)
    norms = np.linalg.norm(detail, axis=1).astype(np.float64) + 1e-30
    densities = norms * (nearness @ (norms * counts))
    # In the median, each view counts for the part of the sphere of views that it stands for. If it counted
    # for its picks, the preferred view would pass for the typical one.
    areas = counts / (nearness @ counts)
    typical_density = np.quantile(densities, 0.5, weights=areas, method="inverted_cdf")
    return np.minimum(_ALLOWED_DENSITY * typical_density / densities, 1)
