"""How much of Fourier space a set of views fills; see "Coverage" in docs/maps.md."""

import numpy as np

# A direction that gets less than this share of what even views would give it is as good as missing.
USABLE_SAMPLING = 0.2
# An image samples the directions whose cosine with its view is below this, which are those within 6 degrees
# of its plane. That is one Fourier voxel, at a resolution of a tenth of the diameter. It is also the share
# of all directions that one image samples.
_SLICE_HALF_THICKNESS = 0.1
# The sampling is estimated from at most this many views, and the coverage from this many directions.
_MAX_VIEWS = 8000
_DIRECTION_COUNT = 600


def spread_over_half_sphere(count: int) -> np.ndarray:
    """Return (count, 3) unit vectors x, y, z that a golden spiral spreads evenly over the half with z > 0."""
    heights = (np.arange(count) + 0.5) / count
    azimuths_rad = np.arange(count) * np.pi * (3 - 5**0.5)
    radii = np.sqrt(1 - heights**2)
    return np.column_stack([radii * np.cos(azimuths_rad), radii * np.sin(azimuths_rad), heights])


def view_sample(views: np.ndarray, group: np.ndarray, most: int) -> np.ndarray:
    """Draw a fixed random sample from (n, 3) viewing directions and their symmetry copies.

    The result is (m, 3), where m is at most `most`.
    """
    copy_count = len(views) * len(group)
    drawn = np.random.default_rng(0).choice(copy_count, min(copy_count, most), replace=False)
    rows, rotations = np.divmod(drawn, len(group))
    return np.einsum("ni,nij->nj", views[rows], group[rotations])


def measure_fourier_sampling(views: np.ndarray, group: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Measure how often (n, 3) views and their symmetry copies sample each of (D, 3) Fourier directions.

    An image samples the directions at right angles to its view. The (D,) result is scaled so that evenly
    spread views give 1 everywhere.
    """
    sample = view_sample(views, group, _MAX_VIEWS).astype(np.float32)
    is_in_slice = np.abs(directions.astype(np.float32) @ sample.T) < _SLICE_HALF_THICKNESS
    even_count = _SLICE_HALF_THICKNESS * max(len(sample), 1)
    return np.count_nonzero(is_in_slice, axis=1) / even_count


def measure_fourier_coverage(views: np.ndarray, group: np.ndarray) -> float:
    """Measure the share of Fourier directions that (n, 3) views and their symmetry copies sample usably.

    No view gives 0, and one view gives 0.1. Even views give 1, and so do side views all around one axis.
    """
    sampling = measure_fourier_sampling(views, group, spread_over_half_sphere(_DIRECTION_COUNT))
    return float(np.mean(sampling >= USABLE_SAMPLING))
