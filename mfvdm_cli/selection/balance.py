"""Thinning the views that are far commoner than the rest.

A common view is spread over many sharp classes, and a class of rare views is a blur of many. So the size of
a class says little, and the density of picks around it is estimated with a kernel: the product of two
averages' fine detail, which is the mean product of their members'.
"""

import numpy as np

from mfvdm_cli.imaging.fourier import unit_rows
from mfvdm_cli.imaging.resample import resample
from mfvdm_cli.steerable.basis import fourier_bessel
from mfvdm_cli.steerable.clustering import squared_distances

_BOX = 48
_RADIUS_PX = 18
_PERIODS = 5, 14  # across the particle, the least and the most at which the band of detail may end
_RESOLVED_SHARE = 0.8  # of the typical class's resolution; near it, a sharp class would pass for a common one
_OUTLINE_SHARE = 0.43  # of the band; coarser features hardly change with the view
_ALLOWED = 1.5  # times the typical density; that of even views varies by so much


def kept_shares(images: np.ndarray, counts: np.ndarray, radius_px: float, resolution_px: float) -> np.ndarray:
    """(K,) of the (K,) picks of (K, box, box) views, which are typically resolved to `resolution_px`."""
    band = np.clip(_RESOLVED_SHARE * 2 * radius_px / resolution_px, *_PERIODS) * _BOX / (2 * _RADIUS_PX)
    basis = fourier_bessel(_BOX, _RADIUS_PX + 2, float(band))
    rings = np.arange(len(basis.ring_shares), dtype=np.float32) @ basis.ring_shares
    spectra = basis.disc.transform(resample(images, _BOX, radius_px / _RADIUS_PX))
    detail = basis.expand(spectra, np.zeros((len(images), 2)))
    detail *= rings * (rings > _OUTLINE_SHARE * band) * (basis.frequencies > 0)
    correlations = 1 - squared_distances(unit_rows(detail), basis.frequencies, mirrors=True) / 2
    unrelated = min(np.quantile(correlations, 0.25), 0.9)  # a search finds this much between any two views
    near = np.clip((correlations - unrelated) / (1 - unrelated), 0, 1) ** 3
    np.fill_diagonal(near, 1)
    lengths = np.linalg.norm(detail, axis=1).astype(np.float64) + 1e-30
    densities = lengths * (near @ (lengths * counts))
    # Each view votes for the part of all views that it stands for, and not for its picks.
    typical = np.quantile(densities, 0.5, weights=counts / (near @ counts), method="inverted_cdf")
    return np.minimum(_ALLOWED * typical / densities, 1)


def balanced(
    images: np.ndarray, radius_px: float, resolution_px: float, views: np.ndarray, scores: np.ndarray
) -> np.ndarray:
    """(n,) bool: the picks to keep. (n,) `views` are places in `images`; the lowest (n,) scores go first."""
    seen, views, counts = np.unique(views, return_inverse=True, return_counts=True)
    quotas = np.ceil(counts * kept_shares(images[seen], counts, radius_px, resolution_px))
    ranks = np.empty(len(views), int)
    ranks[np.lexsort((-scores, views))] = np.arange(len(views)) - np.repeat(
        np.cumsum(counts) - counts, counts
    )
    return ranks < quotas[views]
